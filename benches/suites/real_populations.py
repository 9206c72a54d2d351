"""Accuracy and coverage on real populations.

Eleven questions are asked of five real populations, whose areas' true values are known: schools in
California, workers in the US census of 2000, A-level candidates in England, people in Vietnam, and
US voters in 2016 (`benches/populations.py` credits each). Samples of about 15 records an area are
drawn at random, in clusters, or with low values favoured three to one. The survey declares its
weights and clusters.

The RMSE is over that of the textbook EBLUP on the same samples: the geometric mean of the studies,
and the worst study. Coverage is of the 95% intervals. A width of 1 is 3.92 times the real RMSE.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

import populations
import smallarea as sa
from populations import Case

COLUMNS = {
    "rmse_ratio": "RMSE",
    "worst_ratio": "Worst RMSE",
    "covered": "Covered",
    "worst_covered": "Worst covered",
    "reliable_covered": "Reliable rows covered",
    "width": "Width",
}


def given(case: Case) -> tuple[Any, ...]:
    """The arguments of a unit-level method."""
    survey = sa.Survey(case.survey, weight="weight", area="area", psu="cluster")
    indicator = sa.Mean("y") if case.study.line is None else sa.Poverty("y", case.study.line)
    return case.formula, survey, case.census, indicator


def by_outcome(case: Case) -> pd.DataFrame:
    if case.survey["y"].isin((0, 1)).all():
        return sa.logit_mixed(*given(case), threads=1).table
    return sa.empirical_best(*given(case), transform="auto", threads=1).table


#: Each method, with its number of samples.
METHODS: dict[str, tuple[Callable[[Case], pd.DataFrame], int]] = {
    '`empirical_best` with "auto", or `logit_mixed`': (by_outcome, 10),
}


def markdown(rows: list[list[str]]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def run() -> Iterator[str]:
    studies, rows = populations.studies(), [["Method", "Design", *COLUMNS.values(), "CPU a case"]]
    for name, (method, samples) in METHODS.items():
        seconds: list[float] = []

        def timed(case: Case, method: Any = method, seconds: Any = seconds) -> pd.DataFrame:
            start, table = time.process_time(), method(case)
            seconds.append(time.process_time() - start)
            return table

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sa.SmallAreaWarning)
            board = populations.scoreboard(timed, studies, samples)
        for design, row in populations.summary(board).iterrows():
            cells = [
                f"{row[key]:.1%}" if "covered" in key else f"{row[key]:.2f}" for key in COLUMNS
            ]
            mean = sum(seconds) / len(seconds)
            rows.append([f"{name}, {samples} samples", design, *cells, f"{mean:.1f} s"])
    yield markdown(rows)
