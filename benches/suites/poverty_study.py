"""Poverty maps.

The data is `workloads.incomes`, a synthetic census that follows the nested-error model in logs, and
the poverty line is 8,000. Each estimate is scored against the census that its survey was drawn
from. The first table is the full workload: 10 million people, 2,000 areas and a survey of 30,000,
with RMSE taken over the areas that have a direct estimate. The second repeats a smaller one (100
areas of about 500 people, a survey of 1,500) with a new census each time. "MSE ratio" is the
stated MSE over the observed one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
from harness import Row, table
from workloads import incomes

FORMULA, LINE, REPLICATES = "income ~ x1 + x2 + x3 + x4", 8_000, 12
HEAD_COUNT = sa.Poverty("income", LINE, name="head count")
GAP = sa.Poverty("income", LINE, alpha=1, name="gap")
OTHERS = sa.Gini("income", name="Gini"), sa.Quantile("income", 0.5, name="median")


def national_rows() -> Iterator[Row]:
    frame, census = incomes()
    survey = sa.Survey(frame, area="area", weight="weight")
    truth = (census["income"] < LINE).groupby(census["area"]).mean()
    results = {
        "empirical_best": sa.empirical_best(FORMULA, survey, census, HEAD_COUNT),
        "ell": sa.ell(FORMULA, survey, census, HEAD_COUNT, draws=100),
        "direct": sa.direct(survey, HEAD_COUNT),
    }
    tables = {name: result.table.set_index("area") for name, result in results.items()}
    best, imputed = (
        truth.between(tables[name]["lower"], tables[name]["upper"]).mean()
        for name in ("empirical_best", "ell")
    )
    met = 0.92 <= best <= 0.97
    yield Row("Head count: `empirical_best` intervals cover", f"{best:.1%}", "92-97%", met)
    yield Row("Head count: `ell` intervals cover", f"{imputed:.1%}")
    rmse = {
        name: np.sqrt(((table["estimate"] - truth)[tables["direct"].index] ** 2).mean())
        for name, table in tables.items()
    }
    ours = rmse.pop("empirical_best")
    yield Row(
        "RMSE of `empirical_best`", f"{ours:.4f}", "below both others", ours < min(rmse.values())
    )
    for name, value in rmse.items():
        yield Row(f"RMSE of `{name}`", f"{value:.4f}")


def draw(rng: np.random.Generator) -> tuple[Any, pd.DataFrame]:
    frame, census = incomes(50_000, 100, 1_500, seed=int(rng.integers(2**31)))
    area, ones = census["area"].to_numpy(), np.ones(len(census))
    truth = {
        indicator.label: indicator.measures(census)[0].values(ones, area, 100)
        for indicator in (HEAD_COUNT, GAP, *OTHERS)
    }
    long = pd.DataFrame(truth).rename_axis("area").reset_index()
    return (sa.Survey(frame, area="area"), census), long.melt(
        "area", var_name="indicator", value_name="truth"
    )


def repeated_table() -> str:
    def best(*indicators: Any, **options: Any) -> Any:
        return lambda *data: sa.empirical_best(
            FORMULA, *data, *indicators, bootstrap=100, draws=50, **options
        )

    methods = {
        "`empirical_best`": best(HEAD_COUNT, GAP, *OTHERS),
        "`empirical_best`, Box-Cox": best(HEAD_COUNT, GAP, transform="box_cox"),
        "`empirical_best`, wild": best(HEAD_COUNT, GAP, bootstrap_method="wild"),
        "`ell`": lambda *data: sa.ell(FORMULA, *data, HEAD_COUNT, GAP, *OTHERS, draws=100),
    }
    scores = sa.compare(methods, draw=draw, replicates=REPLICATES).overall.dropna(subset="rmse")
    lines = [["Method", "Indicator", "RMSE", "Coverage", "MSE ratio"]]
    for row in scores.itertuples():
        figures = f"{row.rmse:.4g}", f"{row.coverage:.1%}", f"{row.mse_ratio:.2f}"
        lines.append([row.method, row.indicator, *figures])
    return table(lines)


def run() -> Iterator[Row | str]:
    yield from national_rows()
    yield repeated_table()
