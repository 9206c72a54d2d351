"""Whole numbers, and a variable that no table constrains.

A synthetic country has 300 areas of about 125 households, with 100 household cells and 50 person
cells. Income depends on a hidden class, on the tabulated columns, on their pairs and on chance. The
survey of 10,000 households is either a simple random sample, or oversamples low incomes so that its
unweighted mean is 0.4 standard deviations too low. Errors are those of the areas' mean incomes, in
standard deviations of income. Raking's fractional weights are the yardstick.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

import smallarea as sa
from harness import Row
from national_workload import CLASSES, HOUSEHOLD_CELLS, PERSON_CELLS

AREAS, RECORDS, HOUSEHOLDS = 300, 10_000, 200_000


def country(tilt: float, seed: int = 0) -> tuple[sa.Survey, dict[str, pd.DataFrame], np.ndarray]:
    """The survey, the tables and each area's true mean income."""
    rng = np.random.default_rng(seed)

    def draw(shares: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (rng.random(len(rows))[:, None] > shares.cumsum(axis=1)[rows, :-1]).sum(axis=1)

    def columns(cells: dict[str, int], group: np.ndarray) -> pd.DataFrame:
        shares = {name: rng.dirichlet(np.full(n, 0.7), CLASSES) for name, n in cells.items()}
        return pd.DataFrame({name: draw(share, group) for name, share in shares.items()})

    area = rng.integers(0, HOUSEHOLDS // 125, HOUSEHOLDS)
    group = draw(rng.dirichlet(np.full(CLASSES, 0.4), HOUSEHOLDS // 125), area)
    homes = columns(HOUSEHOLD_CELLS, group)
    homes["size"] = draw(rng.dirichlet([3, 3.5, 1.6, 1.3, 0.45, 0.2], CLASSES), group)
    home = np.repeat(np.arange(HOUSEHOLDS), homes["size"] + 1)
    persons = columns(PERSON_CELLS, group[home]).assign(id=home)
    income = rng.normal(0, 1, CLASSES)[group] + rng.normal(0, 1.5, HOUSEHOLDS)
    income += sum(rng.normal(0, 0.3, n)[homes[name]] for name, n in HOUSEHOLD_CELLS.items())
    income += rng.normal(0, 0.7, (6, 4))[homes["size"], homes["h7"]]
    income = (income - income.mean()) / income.std()

    tables = {}
    for frame, cells, of in ((homes, HOUSEHOLD_CELLS, area), (persons, PERSON_CELLS, area[home])):
        for name in cells:
            table = pd.crosstab(of[of < AREAS], frame[name][of < AREAS])
            tables[name] = table.rename_axis("area").reset_index()
    chance = np.exp(-tilt * income)
    chance *= RECORDS / chance.sum()
    is_in = rng.random(HOUSEHOLDS) < chance
    records = homes.assign(id=homes.index, income=income, weight=1 / chance)[is_in]
    survey = sa.Survey(records, weight="weight", id="id", persons=persons[is_in[home]])
    return survey, tables, (np.bincount(area, income) / np.bincount(area))[:AREAS]


def run() -> Iterator[Row]:
    for design, tilt in (("Random sample", 0.0), ("Low incomes oversampled", 0.4)):
        survey, tables, truth = country(tilt)
        income = survey.data["income"].to_numpy()
        for label, names in (("household tables", HOUSEHOLD_CELLS), ("all tables", tables)):
            constraints = sa.Constraints({name: tables[name] for name in names})
            for method, weights in (
                ("raking", sa.reweight(survey, constraints, "raking")),
                ("synthesize", sa.synthesize(survey, constraints)),
            ):
                means = [np.average(income, weights=weights.of(area)) for area in range(AREAS)]
                errors, tae = means - truth, weights.fit["tae"].mean()
                rmse = np.sqrt(np.mean(errors**2))
                result = f"bias {errors.mean():+.3f}, RMSE {rmse:.3f}, mean TAE {tae:.1f}"
                yield Row(f"{design}, {label}: {method}", result)
