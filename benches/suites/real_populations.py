"""The scoreboard.

Eleven questions are asked of five real populations, whose areas' true values are known: schools in
California, workers in the US census of 2000, A-level candidates in England, people in Vietnam, and
US voters in 2016 (`benches/populations.py` credits each). Samples of about 15 records an area are
drawn at random, in clusters, or with low values favoured three to one. The survey declares its
weights and clusters, and no method is given an option beyond those named. The defaults were chosen
with these populations in view, so expect somewhat less of others.

The RMSE is over that of the textbook EBLUP on the same samples: the geometric mean of the studies,
and the worst study. Coverage is of the 95% intervals. A width of 1 is 3.92 times the real RMSE.

svy-sae uses its Box-Cox EBP for amounts and its EBLUP for yes-or-no answers. It compiles anew for
each sample, so it has few samples, no bootstrap and so no intervals. R's `sae` and
`emdi` are not on conda-forge or in Debian; the textbook EBLUP is the model of `sae::eblupBHF`.
"""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import populations
import smallarea as sa
from harness import HERE, peer, table
from populations import Case

COLUMNS = {
    "rmse_ratio": "RMSE",
    "worst_ratio": "Worst RMSE",
    "covered": "Covered",
    "worst_covered": "Worst covered",
    "reliable_covered": "Reliable rows covered",
    "width": "Width",
    "answered": "Answered",
}


def given(case: Case) -> tuple[Any, ...]:
    """The arguments of a unit-level method."""
    survey = sa.Survey(case.survey, weight="weight", area="area", psu="cluster")
    indicator = sa.Mean("y") if case.study.line is None else sa.Poverty("y", case.study.line)
    return case.formula, survey, case.census, indicator


def one_call(case: Case) -> pd.DataFrame:
    return sa.estimate(*given(case), threads=1).table


def by_outcome(case: Case) -> pd.DataFrame:
    if case.survey["y"].isin((0, 1)).all():
        return sa.logit_mixed(*given(case), threads=1).table
    return sa.empirical_best(*given(case), transform="auto", threads=1).table


def svy_sae(case: Case) -> pd.DataFrame:
    both, count = pd.concat([case.survey, case.census], ignore_index=True), len(case.survey)
    x = pd.get_dummies(both[list(case.study.covariates)], drop_first=True).astype(float)
    x = x.set_axis([f"x{at}" for at in range(x.shape[1])], axis=1).assign(area=both["area"])
    with tempfile.TemporaryDirectory() as folder:
        x[:count].assign(y=both["y"]).to_parquet(Path(folder) / "survey.parquet", index=False)
        x[count:].to_parquet(Path(folder) / "census.parquet", index=False)
        found = peer("svy_sae", "svy_sae_populations.py", folder, case.study.line)
    estimates = pd.DataFrame(found, columns=["area", "estimate"])
    return estimates.assign(lower=np.nan, upper=np.nan, reliability="")


def scored(method: Callable[[Case], pd.DataFrame], samples: int) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.SmallAreaWarning)
        return populations.scoreboard(method, populations.studies(), samples)


def summary_rows(name: str, board: pd.DataFrame) -> Iterator[list[str]]:
    for design, row in populations.summary(board).iterrows():
        cells = [f"{row[key]:.1%}" if key.endswith("ed") else f"{row[key]:.3f}" for key in COLUMNS]
        if np.isnan(row["width"]):
            cells[2:6] = [""] * 4
        yield [name, str(design), *cells]


def run() -> Iterator[str]:
    board = scored(one_call, 20)
    rows = [["Method", "Design", *COLUMNS.values()], *summary_rows("`estimate`, 20 samples", board)]
    name = '`empirical_best` with "auto", or `logit_mixed`, 10 samples'
    rows += summary_rows(name, scored(by_outcome, 10))
    if (HERE / ".peers" / "svy_sae").exists():
        rows += summary_rows("svy-sae, 1 sample", scored(svy_sae, 1))
    yield table(rows)

    yield "`estimate` in each study: its RMSE and coverage under each design."
    rows = [["Study", *map(str.capitalize, populations.DESIGNS)]]
    for name in board.index.unique(0):
        own = board.loc[name].loc[list(populations.DESIGNS)]
        rows.append([name, *(f"{r.rmse_ratio:.2f}, {r.covered:.1%}" for r in own.itertuples())])
    yield table(rows)
