"""Mixed models.

The data is synthetic: records in random order, with four covariates and effects for areas and for
clusters within them. Times are CPU seconds on one thread, from arrays of codes to the fitted
variances, coefficients and effects. Both sides maximize the likelihood, by Laplace's approximation
for the binomial family. GPBoost's time is that of the quickest of its solvers.

BYM2 runs from labeled frames to the finished table, with its intervals and joint errors, on the map
of `workloads.lattice`, with 5 to 60 trials an area. Its unit of time is the factorization of the
[spatial benchmark](#area-level-models), and its memory is the peak of a whole fresh process. Faint
effects cost most, because their variance is barely told from zero. The penalized-complexity prior
then leans towards no effect, and intervals are too narrow: on 30 maps of 900 areas with effects as
hard to detect, they cover 88% on average, and from 67% to 99%.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import expit

import smallarea as sa
from harness import Row, in_fresh_process, memory_mb, peer, timed
from smallarea.numerics.latent import Effect, LatentModel
from workloads import lattice

SHARES = {"gaussian": 1 / 3, "binomial": 1 / 2}


def clustered(records: int, clusters: int, areas: int, seed: int = 0) -> pd.DataFrame:
    """The design is the same for every seed."""
    design, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    cluster, x = design.integers(clusters, size=records), design.normal(size=(records, 4))
    area = cluster % areas
    effects = rng.normal(0, 0.5, areas)[area] + rng.normal(0, 0.4, clusters)[cluster]
    eta = x @ [0.5, -0.3, 0.2, 0.1] - 1 + effects
    outcomes = {"gaussian": rng.normal(eta), "binomial": rng.binomial(1, expit(eta))}
    return pd.DataFrame(x).add_prefix("x").assign(area=area, cluster=cluster, **outcomes)


def model_of(records: pd.DataFrame, family: str) -> LatentModel:
    x = np.c_[np.ones(len(records)), records.filter(regex="^x")]
    codes = [records[name].to_numpy() for name in ("area", "cluster")]
    return LatentModel(x, [Effect(each, each.max() + 1) for each in codes], family=family)


def against_gpboost(family: str) -> Iterator[Row]:
    records, name = clustered(50_000, 5_000, 500), f"50,000 records in 5,000 clusters, {family}"
    ours = timed(lambda: model_of(records, family).fit(records[family], "ml"))
    with tempfile.TemporaryDirectory() as folder:
        records.to_csv(file := Path(folder) / "records.csv", index=False)
        runs = peer("gpboost", "gpboost_nested.py", family, file)
    if runs is None:
        yield Row(name, f"{ours.cpu:.3f} s; GPBoost is not installed")
    else:
        best = min(runs, key=lambda run: run["cpu"])
        gap = np.abs(np.ravel(ours.value.covariances) / best["variances"] - 1).max()
        share, gain = ours.cpu / best["cpu"], ours.value.log_likelihood - best["log_likelihood"]
        result = (
            f"{ours.cpu:.3f} s, or {share:.2f} of GPBoost's {best['cpu']:.2f} s ({best['solver']})"
            f". Variances differ by {gap:.1%}, and our log likelihood by {gain:+.3f}"
        )
        yield Row(name, result, f"at most {SHARES[family]:.2f}", share <= SHARES[family])
    formula = f"{family} ~ x0 + x1 + x2 + x3 + (1 | area) + (1 | cluster)"
    given = formula, sa.Survey(records, area="area"), records
    call = partial(sa.mixed_model, *given, family=family, threads=1)
    plain, whole = (timed(partial(call, bootstrap=count), 2).cpu for count in (0, 200))
    result = f"{plain:.2f} s, or {whole:.2f} s with intervals"
    yield Row("All of `mixed_model`, with those records as the census too", result)


def small(family: str) -> Row:
    first, *others = (clustered(1_500, 300, 100, seed) for seed in range(51))
    fit = timed(lambda: model_of(first, family).fit(first[family]), 5)
    model, outcomes = model_of(first, family), [each[family].to_numpy() for each in others]
    refits = timed(lambda: [model.fit(y, start=fit.value) for y in outcomes]).cpu / len(outcomes)
    draws = timed(lambda: model.posterior(first[family]).draw(200, 0)).cpu
    result = f"{fit.cpu * 1e3:.1f} ms, {refits * 1e3:.1f} ms and {draws * 1e3:.0f} ms"
    return Row(f"1,500 records in 300 clusters, {family}: fit, refit, and 200 draws", result)


def bym2(spread: float) -> dict[str, float]:
    """`spread` scales the lattice's spatial effects, on the logit scale."""
    (data, edges), rng = lattice(), np.random.default_rng(0)
    linear = 2 * data["x1"] - data["x2"]
    truth = expit(-2 + 0.2 * linear + spread * (data["truth"] - 10 - linear))
    data["trials"] = rng.integers(5, 61, len(data))
    data["cases"] = rng.binomial(data["trials"], truth)
    options = {"structure": "bym2", "family": "binomial", "exposure": "trials", "threads": 1}
    fit = timed(
        lambda: sa.spatial_fay_herriot("cases ~ x1 + x2", data, neighbors=edges, **options), 1
    )
    memory, table = memory_mb(), fit.value.table
    weights = sparse.csc_array((edges["weight"], (edges["from"], edges["to"])))
    filtered = sparse.eye_array(len(data)) - 0.7 * weights
    k = sparse.csc_matrix(filtered.T @ filtered + sparse.diags_array(1 / data["variance"].values))
    return {
        "cpu": fit.cpu,
        "memory": memory,
        "splu": timed(lambda: splu(k, permc_spec="MMD_AT_PLUS_A")).cpu,
        "coverage": truth.between(table["lower"], table["upper"]).mean(),
    }


def bym2_rows() -> Iterator[Row]:
    for effects, spread in {"strong": 0.4, "faint": 0.05}.items():
        found, name = (
            in_fresh_process(bym2, spread),
            f"Binomial BYM2, 34,225 areas, {effects} effects",
        )
        ratio, memory = found["cpu"] / found["splu"], found["memory"]
        result = f"{found['cpu']:.1f} s, or {ratio:.0f} factorizations"
        yield Row(name, result, "at most 100", ratio <= 100)
        yield Row("The same: memory", f"{memory:,.0f} MB", "under 1 GB", memory < 1000)
        yield Row("The same: intervals that cover the truth", f"{found['coverage']:.1%}")


def run() -> Iterator[Row]:
    for family in SHARES:
        yield from against_gpboost(family)
        yield small(family)
    yield from bym2_rows()
