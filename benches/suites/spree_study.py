"""Cross-tables, after Simpson and Tranmer.

The design is that of Table 2 in Simpson and Tranmer (2005), on a synthetic country of
9,363 wards, 253 districts and 26 ward types (`benches/ward_country.py`). A 2% sample informs the
nation and the districts, and a separate 1% sample the types. "Tenure" applies the sample's
proportions to each area's tenure totals, and "IPF" fits to its car totals too. The paper gives
independence the area's own car total in both columns; here, without IPF, it has the nation's.
Each figure is over five countries, each with fresh samples.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
from harness import Row, table
from ward_country import CARS, TENURES, Country, country

REPLICATES = 5
#: Each source's name, level, shrinkage and sampling rate.
SOURCES = [
    ("1. Independence", "independence", True, 0.02),
    ("2. The nation", "national", True, 0.02),
    ("3. District, direct", "district", False, 0.02),
    ("3a. District, multilevel", "district", True, 0.02),
    ("4. Ward type, direct", "type", False, 0.01),
    ("4a. Ward type, multilevel", "type", True, 0.01),
]
VARIATIONS = ["the sample's ward codes", "an earlier census", "none"]
FITS = {"Tenure": False, "IPF": True}


def truth_of(land: Country, level: str) -> pd.DataFrame:
    counts = land.totals(level)
    with np.errstate(invalid="ignore"):
        figures = np.stack([counts, counts / counts.sum(axis=2, keepdims=True)], axis=1)
    keys = {"area": range(len(counts)), "indicator": ["count", "proportion"]}
    keys |= {"tenure": TENURES, "car": CARS}
    cells = pd.MultiIndex.from_product(list(keys.values()), names=list(keys))
    return cells.to_frame(index=False).assign(truth=figures.ravel())


def scores(result: sa.Estimates, truth: pd.DataFrame) -> dict[str, float]:
    table = result.table.assign(truth=truth["truth"])
    assert (table[result.keys].to_numpy() == truth[result.keys].to_numpy()).all()
    errors = ((table["estimate"] - table["truth"]) ** 2).groupby(table["indicator"]).mean()
    cells = table[table["indicator"] == "count"]
    covered = cells["truth"].between(cells["lower"] - 1e-6, cells["upper"] + 1e-6).mean()
    return {**errors, "coverage": covered, "mse": cells["mse"].mean()}


def replicate(rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    land = country(rng)
    samples = {rate: land.sample(rate, rng) for rate in (0.02, 0.01)}
    earlier = land.long(land.earlier)
    for level, (fit, with_car) in itertools.product(["district", "ward"], FITS.items()):
        constraints, truth = land.constraints(with_car, level), truth_of(land, level)
        for name, source, shrink, rate in SOURCES[: 4 if level == "district" else None]:
            for variation in VARIATIONS if level == "ward" else ["none"]:
                sample = samples[rate].drop(columns=["ward"] * (variation != VARIATIONS[0]))
                options = {"source": source, "shrink": shrink}
                options |= {"earlier": earlier} if variation == VARIATIONS[1] else {}
                result = sa.spree(sample, constraints, "car", **options)
                keys = {"level": level, "fit": fit, "source": name, "variation": variation}
                yield keys | scores(result, truth)


def error_table(means: pd.DataFrame, indicator: str, style: str) -> str:
    errors = np.sqrt(means.xs("none", level="variation")[indicator])
    columns = list(itertools.product(["district", "ward"], FITS))
    heads = [f"RMSE of {indicator}s", *(f"{level.title()}s, {fit}" for level, fit in columns)]
    lines = [heads]
    for name, *_ in SOURCES:
        found = [errors.get((*column, name)) for column in columns]
        lines.append([name, *("" if value is None else format(value, style) for value in found)])
    return table(lines)


def run() -> Iterator[Row | str]:
    found = [row for seed in range(REPLICATES) for row in replicate(np.random.default_rng(seed))]
    means = pd.DataFrame(found).groupby(["level", "fit", "source", "variation"]).mean()
    yield error_table(means, "count", ",.0f")
    yield error_table(means, "proportion", ".3f")
    for variation in VARIATIONS:
        yield f"Coverage of the wards' true cells by 95% intervals. Variation from: {variation}."
        for fit, (name, *_) in itertools.product(["IPF", "Tenure"], SOURCES):
            row = means.loc["ward", fit, name, variation]
            result = f"{row['coverage']:.1%}; stated MSE {row['mse'] / row['count']:.2f} of actual"
            target = () if variation == "none" else ("90-98%", 0.9 <= row["coverage"] <= 0.98)
            yield Row(f"{name}; {fit}", result, *target)
