"""The log scale, after Zainuddin, Notodiputro and Sadik.

25 areas on a lattice with queen neighbors, and log y = 12.7451 + 0.02111 x + v + e, where x is
normal with mean 10 and variance 1.34, v is SAR with rho = 0.77 and innovation variance 2, and e has
variance 0.34. The paper does not give its sample sizes; here they run from 3 to 10. An area's truth
is its expected y, given v. There are 250 replicates.

The paper scores each estimate against the area's truth averaged over all replicates. That measures
how much v varies, and says little of the estimator. The printed RRMSE would need v to have a
variance near 1, where the stated design gives about 4, so it does not reproduce.

Scored against each replicate's own truth, the published back-transformation is seen to fall short,
because it estimates a geometric mean. The corrected one has a positive mean relative error, as any
unbiased predictor of a skewed quantity does. Figures are means over the areas, in percent.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import area_models as models
import smallarea as sa
from harness import table

SIDE, REPLICATES, UNIT_VARIANCE = 5, 250, 0.34
AREA = np.repeat(np.arange(SIDE**2), 3 + np.arange(SIDE**2) % 8)
X = np.random.default_rng(0).normal(10, np.sqrt(1.34), len(AREA))
#: Table 2 of the paper: mean absolute relative bias, and relative root MSE.
PRINTED = {
    "Direct": "6.0, 143.0",
    "EBLUP": "4.9, 134.7",
    "Log EBLUP, published": "7.0, 130.3",
    "Log spatial EBLUP, published": "7.0, 130.2",
}


def draw(rng: np.random.Generator) -> tuple[tuple[sa.Survey, pd.Series], pd.Series]:
    effect = np.sqrt(2) * models.effects(rng, SIDE, 0.77)
    mean_log = 12.7451 + 0.02111 * X + effect[AREA]
    y = np.exp(mean_log + rng.normal(0, np.sqrt(UNIT_VARIANCE), len(AREA)))
    truth = pd.Series(np.exp(mean_log + UNIT_VARIANCE / 2)).groupby(AREA).mean()
    return (sa.Survey({"area": AREA, "x": X, "y": y}, area="area"), truth), truth


def direct(survey: sa.Survey) -> pd.Series:
    return survey.data.groupby("area")["y"].mean()


def eblup(survey: sa.Survey) -> sa.Estimates:
    areas = survey.data.groupby("area")
    return sa.fay_herriot("y ~ x", areas.mean().assign(v=areas["y"].sem() ** 2), variance="v")


def run() -> Iterator[str]:
    methods = {"Direct": direct, "EBLUP": eblup}
    ways = {"published": {"back_transform": "published", "unit_variance": "area"}, "corrected": {}}
    for way, options in ways.items():
        for name, neighbors in {"": None, " spatial": sa.Neighbors(models.edges(SIDE))}.items():
            fit = partial(sa.log_eblup, "y ~ x", neighbors=neighbors, **options)
            methods[f"Log{name} EBLUP, {way}"] = fit
    kept = {name: [] for name in methods}

    def keeping(name: str, survey: sa.Survey, truth: pd.Series) -> pd.Series | sa.Estimates:
        result = methods[name](survey)
        kept[name].append([result if name == "Direct" else result.table["estimate"], truth])
        return result

    wrapped = {name: partial(keeping, name) for name in methods}
    study = sa.compare(wrapped, draw=draw, replicates=REPLICATES, relative_to="replicate")
    heads = ["Estimator", "Printed: absolute bias, RRMSE", "The paper's way: bias", "Absolute bias"]
    lines = [[*heads, "RRMSE", "Own truth: bias", "RRMSE", "Coverage"]]
    for name, own in study.overall.set_index("method").iterrows():
        estimates, truths = np.array(kept[name]).transpose(1, 0, 2)
        errors = estimates / truths.mean(axis=0) - 1
        bias, spread = errors.mean(axis=0), np.sqrt((errors**2).mean(axis=0))
        figures = [bias.mean(), np.abs(bias).mean(), spread.mean()]
        figures += list(own[["relative_bias", "relative_rmse", "coverage"]])
        cells = ["" if np.isnan(figure) else f"{100 * figure:.1f}" for figure in figures]
        lines.append([name, PRINTED.get(name, ""), *cells])
    yield table(lines)
