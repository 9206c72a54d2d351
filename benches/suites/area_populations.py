"""Area-level models.

Each of the 11 studies in `benches/populations.py` is sampled 10 times under each design. `direct`
is followed by `fay_herriot` on the covariates' area means, with every default. The RMSE is over
that of the textbook unit-level EBLUP on the same samples, and is averaged geometrically over the
studies. Bias is the areas' mean error over their mean truth; with 10 samples, its Monte Carlo error
is about 4 points for the low-scoring schools and 10 for the days off, the rarest rate. The defaults
for coefficients and for overdispersed counts were chosen after seeing these populations' scores.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import populations
import smallarea as sa
from harness import Row

RMSE_TARGETS = {"simple": 1.12, "clustered": 1.08, "informative": 0.88}


def estimates(case: populations.Case, with_size: bool = False) -> pd.DataFrame:
    study, psu = case.study, "cluster" if case.design == "clustered" else None
    terms = pd.get_dummies(case.census[list(study.covariates)], drop_first=True).astype(float)
    means = terms.groupby(case.census["area"]).mean()
    if with_size:
        means["log_size"] = np.log(case.census["area"].value_counts())
    formula = "estimate ~ " + " + ".join(f"`{name}`" for name in means)
    survey = sa.Survey(case.survey, weight="weight", area="area", psu=psu)
    indicator = sa.Mean("y") if study.line is None else sa.Poverty("y", study.line)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.SmallAreaWarning)
        return sa.fay_herriot(formula, means, direct=sa.direct(survey, indicator)).table


def run() -> Iterator[Row]:
    studies = populations.studies()
    board = populations.scoreboard(estimates, studies)
    for design, row in populations.summary(board).iterrows():
        name, target = design.capitalize(), RMSE_TARGETS[design]
        ratio, covered, worst = row["rmse_ratio"], row["covered"], row["worst_covered"]
        yield Row(f"{name}: RMSE ratio", f"{ratio:.3f}", f"at most {target}", ratio <= target)
        yield Row(f"{name}: coverage", f"{covered:.1%}", "93-97%", 0.93 <= covered <= 0.97)
        yield Row(f"{name}: lowest coverage", f"{worst:.1%}", "at least 88%", worst >= 0.88)
        bias = board["bias"].xs(design, level="design")
        rarest, bias = bias["days off"], bias.drop("days off")
        study = bias.abs().idxmax()
        result = f"{bias[study]:+.1%} ({study})"
        yield Row(f"{name}: largest bias", result, "within 10%", abs(bias[study]) <= 0.1)
        yield Row(f"{name}: bias of the rarest rate", f"{rarest:+.1%}")
    schools = [study for study in studies if study.name == "low-scoring schools"]
    for with_size in (False, True):
        board = populations.scoreboard(partial(estimates, with_size=with_size), schools, 40, seed=1)
        name = "Low-scoring schools, 40 samples" + ", with log size as a covariate" * with_size
        biases = (f"{bias:+.1%} {design}" for (_, design), bias in board["bias"].items())
        yield Row(f"{name}: bias", ", ".join(biases))
