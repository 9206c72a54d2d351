"""Area-level models.

Times are CPU seconds with BLAS on one thread, from labeled frames to the finished table with its
analytic MSE. Memory is the peak of a whole fresh process. The data is `workloads.lattice`, with
queen neighbors and rho = 0.7, or synthetic data of the same form. Peers run at their defaults, on
sizes that they can finish. svy-sae 0.4.1 is timed on a second call, after it has compiled.
Two bootstraps of 200 replicates differ by their Monte Carlo error.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import smallarea as sa
from harness import Row, in_fresh_process, memory_mb, peer, timed
from workloads import lattice

FORMULA = "y ~ x1 + x2"


def independent(areas: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    (x1, x2, effect, error), variance = rng.normal(size=(4, areas)), rng.uniform(0.5, 2, areas)
    y = 10 + 2 * x1 - x2 + effect + np.sqrt(variance) * error
    return pd.DataFrame({"area": range(areas), "x1": x1, "x2": x2, "y": y, "variance": variance})


def plain(data: pd.DataFrame, **options: Any) -> sa.Estimates:
    return sa.fay_herriot(FORMULA, data, area="area", variance="variance", **options)


def spatial(data: pd.DataFrame, edges: pd.DataFrame, **options: Any) -> sa.Estimates:
    return sa.spatial_fay_herriot(FORMULA, data, "area", "variance", sa.Neighbors(edges), **options)


def plain_rows() -> Iterator[Row]:
    plain(independent(100))
    tenth, whole = independent(100_000), independent(1_000_000)
    less, more = timed(lambda: plain(tenth), 2).cpu, timed(lambda: plain(whole), 2).cpu
    yield Row("Fay-Herriot, 1,000,000 areas", f"{more:.2f} s", "a few seconds", more < 5)
    yield Row(
        "The same, over 100,000 areas", f"{more / less:.1f} times", "linear", more < 15 * less
    )
    country = independent(35_000)
    cpu = timed(lambda: plain(country, threads=1, method="bayes"), 1).cpu
    yield Row("Fay-Herriot, 35,000 areas, Bayes", f"{cpu:.2f} s")


def country() -> dict[str, float]:
    data, edges = lattice()
    spatial(*lattice(10))
    fit = timed(lambda: spatial(data, edges, threads=1), 1)
    memory, parameters, table = memory_mb(), fit.value.parameters, fit.value.table
    weights = sparse.csc_array((edges["weight"], (edges["from"], edges["to"])))
    filtered = sparse.eye_array(len(data)) - parameters["rho"] * weights
    k = filtered.T @ filtered / parameters["area_variance"]
    k = sparse.csc_matrix(k + sparse.diags_array(1 / data["variance"].to_numpy()))
    return {
        "cpu": fit.cpu,
        "memory": memory,
        "splu": timed(lambda: splu(k, permc_spec="MMD_AT_PLUS_A")).cpu,
        "coverage": data["truth"].between(table["lower"], table["upper"]).mean(),
    }


def panel() -> dict[str, float]:
    data, edges = lattice(55)
    rng, areas = np.random.default_rng(1), len(data)
    passing, periods = rng.normal(0, 0.6 / np.sqrt(1 - 0.5**2), areas), []
    for period in range(10):
        passing, variance = 0.5 * passing + rng.normal(0, 0.6, areas), rng.uniform(0.5, 2, areas)
        y = data["truth"] + passing + rng.normal(size=areas) * np.sqrt(variance)
        periods.append(data.assign(time=period, y=y, variance=variance))
    rows = pd.concat(periods)
    spatial(*lattice(10))
    options = {"variance": "variance", "neighbors": edges, "threads": 1}
    fit = timed(lambda: sa.temporal_fay_herriot(FORMULA, rows, **options), 1)
    return {"cpu": fit.cpu, "memory": memory_mb()}


def spatial_rows() -> Iterator[Row]:
    found, name = in_fresh_process(country), "Spatial, 34,225 areas"
    ratio = found["cpu"] / found["splu"]
    result = f"{found['cpu']:.1f} s, {ratio:.0f} times one `splu` of K"
    yield Row(name, result, "at most 150 times", ratio <= 150)
    yield Row(f"{name}: memory", f"{found['memory']:,.0f} MB", "under 2 GB", found["memory"] < 2000)
    yield Row(f"{name}: intervals that cover the truth", f"{found['coverage']:.1%}")
    data, edges = lattice(40)
    exact, usual = (spatial(data, edges, exact=x).table["mse"] for x in (True, None))
    gap = (usual / exact - 1).abs().max()
    yield Row("Spatial, 1,600 areas: worst MSE against exact", f"{gap:.3%}", "1%", gap < 0.01)
    found = in_fresh_process(panel)
    result = f"{found['cpu']:.1f} s, {found['memory']:,.0f} MB"
    yield Row("Spatio-temporal, 3,025 areas by 10", result, "under 2 GB", found["memory"] < 2000)


def against(name: str, model: str, side: int, ours: Callable[..., sa.Estimates]) -> Row:
    data, edges = lattice(side)
    measure = f"{name.replace('_', '-')}, {model}, {len(data):,} areas"
    one_thread = mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as folder, one_thread:
        data.to_csv(Path(folder) / "data.csv", index=False)
        edges.to_csv(Path(folder) / "edges.csv", index=False)
        theirs = peer(name, "area_level.py", name, model, folder)
    if theirs is None:
        return Row(measure, "not installed")
    fit = timed(lambda: ours(data, edges))
    gaps = [(fit.value.table[x] / theirs[x] - 1).abs().max() for x in ("estimate", "mse")]
    return Row(
        measure,
        f"{theirs['cpu']:.2f} s and {theirs['memory']:,.0f} MB, against our {fit.cpu:.3f} s: "
        f"{theirs['cpu'] / fit.cpu:,.1f} times. Estimates differ by at most {gaps[0]:.0e} and "
        f"MSEs by {gaps[1]:.0e}, relatively",
    )


def run() -> Iterator[Row]:
    yield from plain_rows()
    yield from spatial_rows()
    yield against("samplics", "plain", 20, lambda data, _: plain(data))
    yield against("svy_sae", "plain", 185, lambda data, _: plain(data))
    yield against(
        "svy_sae", "bootstrap", 185, lambda data, _: plain(data, bootstrap=200, threads=1)
    )
    yield against("saepy", "plain", 40, lambda data, _: plain(data))
    yield against("saepy", "spatial", 40, lambda data, edges: spatial(data, edges, threads=1))
