"""Diagnostics.

Each of 200 synthetic data sets has 100 areas along a line, and is fitted by Fay-Herriot. In the
first column the model is true, so a doubt is a false alarm, and about 1% is intended. In the second
each sampling variance is estimated on 9 degrees of freedom. The others plant one fault each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import smallarea as sa
from harness import table
from smallarea.validate.listening import listening

AREAS, REPLICATES = 100, 200
SETTINGS = [
    "True model",
    "Noisy variances",
    "Estimates 10% high",
    "Skewed effects",
    "Spatial trend",
]


def checks(setting: str, rng: np.random.Generator, neighbors: sa.Neighbors) -> pd.DataFrame:
    x, variance = rng.uniform(0, 10, AREAS), rng.uniform(1, 9, AREAS)
    effect = rng.normal(0, 2, AREAS)
    if setting == "Skewed effects":
        effect = 4 * (rng.exponential(1, AREAS) - 1)
    if setting == "Spatial trend":
        effect += 3 * np.sin(np.arange(AREAS) / 5)
    y = 10 + x + effect + rng.normal(0, np.sqrt(variance))
    if setting == "Noisy variances":
        variance *= rng.chisquare(9, AREAS) / 9
    data = pd.DataFrame({"area": range(AREAS), "y": y, "x": x, "v": variance})
    fit = sa.fay_herriot("y ~ x", data, area="area", variance="v")
    if setting == "Estimates 10% high":
        fit = replace(fit, table=fit.table.assign(estimate=1.1 * fit.table["estimate"]))
    return sa.diagnose(fit, neighbors=neighbors).table


def run() -> Iterator[str]:
    line = sa.Neighbors({"from": range(AREAS - 1), "to": range(1, AREAS)}, symmetric=True)
    rates = {}
    for at, setting in enumerate(SETTINGS):
        rng = np.random.default_rng(at)
        with listening():
            found = pd.concat(checks(setting, rng, line) for _ in range(REPLICATES))
        found = found[found["verdict"] != "note"]
        rates[setting] = (found["verdict"] == "doubt").groupby(found["check"], sort=False).mean()
    rows = pd.DataFrame(rates).map("{:.1%}".format).iterrows()
    yield table([["Check", *SETTINGS], *([f"`{check}`", *row] for check, row in rows)])
