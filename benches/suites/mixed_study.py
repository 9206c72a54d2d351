"""Mixed models.

Each row is 60 synthetic populations of 36 areas, with 12 villages of 25 people in each, and a
survey of about 20 people an area that misses every sixth area. The clustered surveys visit three
villages an area. They and the informative ones oversample people with a low outcome. The estimate
is each area's mean, from 200 draws. "Stated" is the root of the mean MSE over the real one.

The last rows are the 11 real studies of `benches/populations.py`, each sampled 8 times, with
`(1 | area)`: the binomial family for a rate, and `transform="auto"` for an amount. The RMSE is over
that of the textbook EBLUP. How the draws follow a survey was chosen after seeing these scores.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

import populations
import smallarea as sa
from harness import Row
from mixed_worlds import WORLDS, score


def estimates(case: populations.Case) -> pd.DataFrame:
    psu = "cluster" if case.design == "clustered" else None
    survey = sa.Survey(case.survey, weight="weight", area="area", psu=psu)
    wanted = [] if case.study.line is None else [sa.Poverty("y", case.study.line)]
    is_rate = wanted or case.survey["y"].isin([0, 1]).all()
    options: Any = {"family": "binomial"} if is_rate else {"transform": "auto"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.SmallAreaWarning)
        given = f"{case.formula} + (1 | area)", survey, case.census, *wanted
        return sa.mixed_model(*given, draws=200, threads=1, **options).table


def run() -> Iterator[Row]:
    for name, world in WORLDS.items():
        found = score(world, 60, draws=200, threads=1)
        result = "Covers {covered:.1%}; bias {bias:+.1%}; stated {stated:.2f}".format(**found)
        yield Row(name, result, "92-97%", 0.92 <= found["covered"] <= 0.97)
    for design, row in populations.summary(populations.scoreboard(estimates, samples=8)).iterrows():
        result = "Covers {covered:.1%}, and at least {worst_covered:.1%}; RMSE {rmse_ratio:.2f}"
        yield Row(f"Real, {design}", result.format(**row), "92-97%", 0.92 <= row["covered"] <= 0.97)
