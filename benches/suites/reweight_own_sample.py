"""Reweighting with each area's own sample.

Each of the studies in `benches/populations.py` is sampled 10 times under each design. A covariate
is given only as a table of its categories, or of its quartiles. The RMSE is over that of the
textbook unit-level EBLUP, which has the covariates' exact means, and is averaged geometrically over
the studies. The questions are put to the synthetic country of [the
questions](coverage.md#questions-about-several-areas), 40 times.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import populations
import question_study
import smallarea as sa
from harness import Row, table


def estimates(case: populations.Case, own_sample: bool) -> pd.DataFrame:
    records, tables = case.survey.assign(y=case.study.values(case.survey)), {}
    for name in case.study.covariates:
        known = case.census[name]
        if pd.api.types.is_numeric_dtype(known) and known.nunique() > 4:
            edges = np.unique(known.quantile([0.25, 0.5, 0.75]))
            known, records[name] = (np.searchsorted(edges, x) for x in (known, records[name]))
        tables[name] = pd.crosstab(case.census["area"], known).reset_index()
    psu = "cluster" if case.design == "clustered" else None
    survey = sa.Survey(records, weight="weight", area="area", psu=psu)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.SmallAreaWarning)
        weights = sa.reweight(survey, sa.Constraints(tables))
        return weights.estimate(sa.Mean("y"), own_sample=own_sample).table


def trial(world: question_study.World) -> question_study.Trial:
    census = world.census
    tables = {x: census.value_counts(["area", x]).reset_index() for x in ("band", "tenure")}
    weights = sa.reweight(world.survey, sa.Constraints(tables))
    estimate = partial(weights.estimate, sa.Mean("y"), own_sample=True)
    reform = world.sample[["id"]].assign(y=world.sample["reformed"])
    return question_study.Trial(estimate(), estimate(data=reform))


def run() -> Iterator[Row | str]:
    studies = populations.studies()
    without = populations.scoreboard(
        partial(estimates, own_sample=False), studies, designs=["simple"]
    )
    yield Row("Simple, without it: RMSE ratio", f"{populations.summary(without).iloc[0, 0]:.3f}")
    board = populations.scoreboard(partial(estimates, own_sample=True), studies)
    for design, row in populations.summary(board).iterrows():
        name, ratio, covered = design.capitalize(), row["rmse_ratio"], row["covered"]
        target = ("at most 1.02", ratio <= 1.02) if design == "simple" else ()
        yield Row(f"{name}: RMSE ratio", f"{ratio:.3f}", *target)
        yield Row(f"{name}: coverage", f"{covered:.1%}", "92-97%", 0.92 <= covered <= 0.97)
        yield Row(f"{name}: lowest coverage", f"{row['worst_covered']:.1%}")
        yield Row(f"{name}: coverage of reliable rows", f"{row['reliable_covered']:.1%}")
    scores = pd.DataFrame({x: question_study.score(trial, x, 40) for x in question_study.DESIGNS})
    lines = [["Coverage", *scores.columns]]
    lines += [[name, *(f"{x:.1%}" for x in row)] for name, row in scores.iterrows()]
    yield table(lines)
