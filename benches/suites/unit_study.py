"""Rates, M-quantiles and Bayesian prediction.

Each replicate is a new synthetic population and survey from `workloads.incomes`, with its 15
sampled people to an area. Coverage is the share of areas whose 95% interval holds the truth, over
all replicates, with a standard error of about half a point. The MSE ratio is the stated MSE over
the actual one.

"Real outliers" gives 3% of the population an extra normal error of deviation 3 in log income, and
estimates mean log income. "Heavy outliers" does the same with 5% and a deviation of 5. "Recording
errors" multiplies 1% of the survey's incomes by 100, leaves the population alone, and estimates
mean income.

The per-area model fits five terms to each area's few people, which is too few for figures that
depend on the spread. Its results say so. Under a log its MSE is infinite, so only its coverage is
given.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
import workloads
from harness import Row

TERMS = "~ x1 + x2 + x3 + x4"
HEAD_COUNT = sa.Poverty("income", 8_000, name="head count")
MEAN, LOG_MEAN = sa.Mean("income", name="mean"), sa.Mean("log_income", name="mean of logs")
FIGURES = HEAD_COUNT, MEAN, sa.Quantile("income", 0.5, name="median")
AREAS, PEOPLE, SAMPLED = 400, 400, 15
Change = Callable[[pd.DataFrame, pd.DataFrame, np.random.Generator], pd.DataFrame]


def unchanged(survey: pd.DataFrame, census: pd.DataFrame, rng: Any) -> pd.DataFrame:
    return survey


def real_outliers(
    share: float, deviation: float, survey: pd.DataFrame, census: pd.DataFrame, rng: Any
) -> pd.DataFrame:
    extra = rng.normal(0, deviation, len(census)) * (rng.random(len(census)) < share)
    census["log_income"] = np.log(census["income"]) + extra
    return census.sample(len(survey), random_state=rng)


def recording_errors(survey: pd.DataFrame, census: pd.DataFrame, rng: Any) -> pd.DataFrame:
    return survey.assign(income=survey["income"] * np.where(rng.random(len(survey)) < 0.01, 100, 1))


def draw(change: Change, figures: Any, rng: np.random.Generator) -> tuple[Any, pd.DataFrame]:
    survey, census = workloads.incomes(AREAS * PEOPLE, AREAS, AREAS * SAMPLED, rng.integers(2**31))
    survey = sa.Survey(change(survey, census, rng), area="area")
    areas, group = np.unique(census["area"], return_inverse=True)
    truths = []
    for measure in (figure.measures(census)[0] for figure in figures):
        truth = measure.values(np.ones(len(census)), group, len(areas))
        truths.append(pd.DataFrame({"area": areas, "indicator": measure.name, "truth": truth}))
    return (survey, census), pd.concat(truths)


def method(function: Any, *figures: Any, **options: Any) -> Callable[..., sa.Estimates]:
    formula = f"{figures[0].column} {TERMS}"
    if function is sa.nested_error:
        return partial(function, formula, **options)
    return lambda survey, census: function(formula, survey, census, *figures, **options)


def study(methods: dict[str, Any], change: Change, figures: Any, replicates: int) -> pd.DataFrame:
    return sa.compare(methods, draw=partial(draw, change, figures), replicates=replicates).overall


def coverage_rows(scores: pd.DataFrame, setting: str = "") -> Iterator[Row]:
    for row in scores.dropna(subset="coverage").itertuples():
        result = f"Covers {row.coverage:.1%}"
        if "per area" not in row.method:
            result += f"; MSE ratio {row.mse_ratio:.2f}; RMSE {row.rmse:,.4g}"
        measure = f"{setting}{row.method}, {row.indicator}"
        yield Row(measure, result, "92-97%", bool(0.92 <= row.coverage <= 0.97))


def contest(scores: pd.DataFrame, setting: str) -> Iterator[Row]:
    rmse = scores.set_index("method")["rmse"]
    for name, ratio in (rmse.drop("EBLUP") / rmse["EBLUP"]).items():
        yield Row(f"{setting}{name}, RMSE over the EBLUP's", f"{ratio:.2f}", "below 1", ratio < 1)


def run() -> Iterator[Row]:
    logged = {"transform": "log", "bootstrap": 40}
    copies = {"transform": "log", "draws": 119, "warmup": 50}
    methods = {
        "`logit_mixed`": method(sa.logit_mixed, HEAD_COUNT, bootstrap=40),
        "`m_quantile`": method(sa.m_quantile, *FIGURES, **logged),
        "`m_quantile`, bias-adjusted": method(
            sa.m_quantile, *FIGURES, bias_adjusted=True, **logged
        ),
        "`bayes_predict`": method(sa.bayes_predict, *FIGURES, **copies),
        "`bayes_predict`, per area": method(sa.bayes_predict, *FIGURES, model="per_area", **copies),
    }
    yield from coverage_rows(study(methods, unchanged, FIGURES, 10))

    methods = {
        "EBLUP": method(sa.nested_error, LOG_MEAN),
        "`m_quantile`": method(sa.m_quantile, LOG_MEAN, bootstrap=40),
    }
    scores = study(methods, partial(real_outliers, 0.03, 3), [LOG_MEAN], 10)
    yield from contest(scores, "Real outliers: ")
    yield from coverage_rows(scores[scores["method"] != "EBLUP"], "Real outliers: ")

    methods["`m_quantile`"] = method(sa.m_quantile, LOG_MEAN, bootstrap=0)
    scores = study(methods, partial(real_outliers, 0.05, 5), [LOG_MEAN], 5)
    yield from contest(scores, "Heavy outliers: ")

    limited = {"transform": "log", "residual_limit": 3, "bootstrap": 0}
    methods = {
        "EBLUP": method(sa.nested_error, MEAN),
        "`m_quantile`": method(sa.m_quantile, MEAN, bootstrap=0),
        "`m_quantile`, log and limited residuals": method(sa.m_quantile, MEAN, **limited),
    }
    yield from contest(study(methods, recording_errors, [MEAN], 5), "Recording errors: ")
