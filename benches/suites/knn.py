"""Calibrated kNN and matching.

Searches find the 5 nearest of 10,000 donors for 1 million recipients on 6 continuous features, with
the time to build the index included. Ours uses the Hassanat distance, and the peers the Manhattan.
SciPy's `cKDTree` and scikit-learn's k-d tree and brute force are timed on every 25th recipient,
and their search time is multiplied by 25; the fastest of the three is the peer. One thread is
measured in CPU time, and two in wall time. Memory is the peak above what the input frames hold.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
import volunteers
from harness import Row, in_fresh_process, memory_mb, reset_peak_memory, timed
from smallarea.numerics.nearest import DonorSearch, Metric
from smallarea.runtime.work import Work

RECIPIENTS, DONORS, WIDTH, K = 1_000_000, 10_000, 6, 5
STRIDE = 25


def run() -> Iterator[Row]:
    yield paper_sized()
    rng = np.random.default_rng(0)
    yield search("normal", rng.standard_normal, threads=1)
    yield search("lognormal", lambda shape: rng.lognormal(size=shape), threads=1)
    yield search("lognormal", lambda shape: rng.lognormal(size=shape), threads=2)
    extra, seconds = in_fresh_process(ten_million)
    what = "Whole run, 10 million recipients, 10,000 donors, 6 features, k = 5, 500 replicates"
    yield Row(what, f"{extra:,.0f} MB, {seconds:.0f} CPU s", "under 1 GB", extra < 1_000)
    yield from matching(rng)


def paper_sized() -> Row:
    people = volunteers.population()
    sample = volunteers.sample(people, volunteers.SAMPLE, np.random.default_rng(0))
    survey, big = sa.Survey(sample, "weight", "id", "area"), volunteers.big_data(people)
    timing = timed(lambda: sa.calibrated_knn(volunteers.FORMULA, survey, people, big, threads=1))
    what = (
        f"Whole run, 173,021 people, {len(timing.value.details['grid'])}-point grid, 500 replicates"
    )
    return Row(what, f"{timing.cpu:.2f} s", "about 1 s", timing.cpu < 1.2)


def search(name: str, draw: Callable[[Any], np.ndarray], threads: int) -> Row:
    from scipy.spatial import cKDTree
    from sklearn.neighbors import NearestNeighbors

    donors, queries = draw((DONORS, WIDTH)), draw((RECIPIENTS, WIDTH))

    def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
        timing = timed(work, repeats=1)
        return timing.cpu if threads == 1 else timing.wall, timing.value

    def peer(build: Callable[[], Any], ask: Callable[[Any, np.ndarray], Any]) -> float:
        building, index = seconds(build)
        return building + STRIDE * seconds(partial(ask, index, queries[::STRIDE].copy()))[0]

    peers = {
        "cKDTree": peer(
            lambda: cKDTree(donors), lambda tree, rows: tree.query(rows, K, p=1, workers=threads)
        )
    }
    for algorithm in ("kd_tree", "brute"):
        model = NearestNeighbors(n_neighbors=K, algorithm=algorithm, p=1, n_jobs=threads)
        peers[f"scikit-learn {algorithm}"] = peer(
            partial(model.fit, donors), partial(with_openmp, threads)
        )
    metric = Metric.plain("hassanat", WIDTH)
    ours = seconds(lambda: DonorSearch(donors, metric).nearest(queries, K, work=Work(threads)))[0]
    best = min(peers, key=peers.__getitem__)
    ratio = peers[best] / ours
    return Row(
        f"Search, {name} features, {threads} thread{'s' * (threads > 1)}",
        f"{ratio:.1f} times as fast: {ours:.1f} s against {peers[best]:.0f} s for {best}",
        "2 times",
        ratio >= 2,
    )


def with_openmp(threads: int, model: Any, rows: np.ndarray) -> Any:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(threads, "openmp"):
        return model.kneighbors(rows)


def ten_million() -> tuple[float, float]:
    """Twelve million people in 5,000 areas, in no order, of whom the big data holds two million."""
    rng, size, held = np.random.default_rng(0), 12_010_000, 2_000_000
    features = {f"x{at}": rng.lognormal(size=size) for at in range(WIDTH)}
    census = pd.DataFrame(
        {"id": rng.permutation(size), "area": rng.integers(5_000, size=size), **features},
        copy=False,
    )
    y = features["x0"] + features["x1"] + rng.normal(size=size)
    rows = np.append(rng.choice(held, 2_000, False), held + rng.choice(size - held, DONORS, False))
    survey = sa.Survey(census.iloc[rows].assign(y=y[rows]), id="id", area="area")
    big = pd.DataFrame({"id": census["id"][:held].to_numpy(), "y": y[:held]})
    gc.collect()
    reset_peak_memory()
    before, formula = memory_mb("VmRSS"), "y ~ " + " + ".join(features)
    timing = timed(lambda: sa.calibrated_knn(formula, survey, census, big, K), repeats=1)
    assert timing.value.parameters["recipients"] == 10_000_000
    return memory_mb() - before, timing.cpu


def matching(rng: np.random.Generator) -> Iterator[Row]:
    for method, counts in (("nearest", (500_000, 20_000)), ("constrained", (5_000, 5_000))):
        recipients, donors = (
            pd.DataFrame(rng.normal(size=(count, 4)), columns=[*"abcd"]).assign(
                w=rng.uniform(1, 9, count), region=rng.integers(3, size=count)
            )
            for count in counts
        )
        options = {"method": method, "weight": "w", "donor_weight": "w", "threads": 1}
        files = recipients, donors.assign(y=donors["a"])
        work = partial(sa.match, *files, [*"abcd", "region"], categorical="region", **options)
        what = f"`match`, {method}, {counts[0]:,} recipients, {counts[1]:,} donors, 5 features"
        yield Row(what, f"{timed(work, repeats=1).cpu:.1f} s")
