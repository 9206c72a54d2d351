"""Joint errors and questions.

`workloads.nation`: 35,000 areas, 20,000 records and 60 cells. Times are CPU time on one thread, as
shares of that of `estimate`. Memory is what the result holds for its errors. The regions are 350
runs of 100 areas, and the what-if adds a tenth to the lower half of incomes.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from unittest import mock

import numpy as np
import pandas as pd

import smallarea as sa
import workloads
from harness import Row, timed
from smallarea.microsim import estimation
from suites.reweight import fit


def run() -> Iterator[Row]:
    case = workloads.nation()
    weights, income = fit(case, "gregwt", None), case.survey["income"]
    reform = case.survey[["id"]].assign(income=income * np.where(income < income.median(), 1.1, 1))
    several = [sa.Mean("income"), sa.Poverty("income", sa.OfMedian(0.6))]
    for label, indicators in [("A mean", several[:1]), ("With relative poverty", several)]:
        yield from _costs(label, weights, indicators, reform)


def _costs(
    label: str, weights: sa.Weights, indicators: list[sa.Indicator], reform: pd.DataFrame
) -> Iterator[Row]:
    with mock.patch.object(estimation, "joint_errors", wraps=estimation.joint_errors) as spy:
        whole = timed(lambda: weights.estimate(*indicators, threads=1), 1)
    result, (domains, _, parts, sample), described = whole.value, *spy.call_args

    def errors() -> object:
        shared = estimation.SharedSampling(domains, weights.fitted.spread)
        return estimation.joint_errors(domains, shared, parts, sample, **described)

    own = timed(errors).cpu
    added, size = own / (whole.cpu - own), len(pickle.dumps(result.errors)) / 1e6
    yield Row(f"{label}: `estimate`", f"{whole.cpu:.2f} s")
    yield Row(f"{label}: joint errors add", f"{added:.0%}", "at most 30%", added <= 0.3)
    yield Row(f"{label}: their memory", f"{size:.0f} MB", "200 MB", size <= 200)
    areas = weights.fit["area"]
    regions = pd.Series(np.arange(len(areas)) // 100, areas)
    after = weights.estimate(*indicators, data=reform)
    questions = {
        "aggregate": lambda: result.aggregate(regions),
        "difference, an area": lambda: result.difference(areas.iloc[0]),
        "difference, the nation": lambda: result.difference("all"),
        "minus": lambda: after.minus(result),
        "ranks": result.ranks,
        "exceeds": lambda: result.exceeds(float(result.table["estimate"].median())),
        "intervals": lambda: result.intervals(0.9),
    }
    for name, question in questions.items():
        share = timed(question, 1).cpu / whole.cpu
        yield Row(f"{label}: {name}", f"{share:.0%}", "under 100%", share < 1)
