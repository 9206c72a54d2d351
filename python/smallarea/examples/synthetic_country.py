"""A small synthetic country. No real person or place is in it."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError

#: For each census table: its categories, and what each adds to log income.
TRAITS = {
    "age": {"16-34": -0.1, "35-49": 0.1, "50-64": 0.1, "65+": -0.15},
    "size": {"1": -0.3, "2": 0.0, "3": 0.1, "4+": 0.15},
    "tenure": {"social": -0.3, "private": -0.05, "owned": 0.15},
    "work": {"none": -0.5, "routine": -0.1, "skilled": 0.15, "professional": 0.5},
}


@dataclass(frozen=True)
class Country:
    #: Every household: id, area, district, age, size, tenure, work, income.
    population: pd.DataFrame
    #: A simple random sample of them, with a `weight`.
    survey: pd.DataFrame
    #: A wide table of counts for each of age, size, tenure and work.
    tables: dict[str, pd.DataFrame]
    #: area, district.
    geography: pd.DataFrame
    #: The areas' outlines, as a GeoJSON feature collection.
    boundaries: dict[str, Any]

    @cached_property
    def persons(self) -> pd.DataFrame:
        """Every household's members: its `id` and `area`, and their `age`, `sex` and `health`.

        The first member is in the household's band of `age`. The second is a partner, and the rest
        are a generation younger.
        """
        rng, homes = np.random.default_rng(len(self.population)), self.population
        home = np.repeat(np.arange(len(homes)), homes["size"].str[0].astype(int))
        place = np.arange(len(home)) - np.searchsorted(home, home)
        band = pd.Index(list(TRAITS["age"])).get_indexer(homes["age"])
        low, width = np.array([20, 35, 50, 65])[band], np.array([15, 15, 15, 30])[band]
        head = (low + width * rng.random(len(homes)) ** (1 + (band == 3))).astype(int)[home]
        partner = np.maximum(head + rng.integers(-4, 5, len(home)), 18)
        child = np.abs(head - rng.integers(22, 42, len(home)))
        age = np.select([place == 0, place == 1], [head, partner], child)
        turn = np.where(
            place < 2,
            rng.integers(2, size=len(homes))[home] + place,
            rng.integers(2, size=len(home)),
        )
        is_poor = rng.random(len(home)) < 0.02 + 0.5 * (age / 100) ** 3
        members = {
            "sex": np.array(["female", "male"])[turn % 2],
            "health": np.where(is_poor, "poor", "good"),
        }
        return homes[["id", "area"]].iloc[home].reset_index(drop=True).assign(age=age, **members)

    def files(self) -> dict[str, str]:
        """The text of each file that an analyst would have."""
        frames = {"survey": self.survey, "geography": self.geography, **self.tables}
        files = {f"{k}.csv": v.to_csv(index=False, lineterminator="\n") for k, v in frames.items()}
        return files | {"boundaries.geojson": json.dumps(self.boundaries)}


def country(side: int = 20, households: int = 500, sample: int = 6_000, seed: int = 0) -> Country:
    """A country of `side` by `side` areas, with about `households` in each.

    Income depends on the tabulated traits, and on an area effect that the tables cannot see.

    >>> country(side=3, households=50, sample=40).tables["tenure"].columns.tolist()
    ['area', 'social', 'private', 'owned']
    >>> country(side=2, households=10)
    Traceback (most recent call last):
    smallarea.runtime.errors.InputError: sample=6000 is more than the country's ... households.
    """
    rng = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(side * side), side)
    names = np.array([f"A{at + 1:03d}" for at in range(side * side)], dtype=object)
    districts = np.array([f"D{at + 1:02d}" for at in row // 5 * -(-side // 5) + column // 5])
    places = np.column_stack([column, row]) / side
    wealth, maturity = _landscape(places, rng), _landscape(places, rng)

    home = np.repeat(
        np.arange(len(names)), rng.integers(households // 2, households * 3 // 2, len(names))
    )
    if sample > len(home):
        raise InputError(f"sample={sample} is more than the country's {len(home):,} households.")
    population = pd.DataFrame({"id": np.arange(len(home)) + 1, "area": names[home]})
    population["district"] = districts[home]
    log_income = 10.35 + rng.normal(0, 0.05, len(names))[home] + rng.normal(0, 0.35, len(home))
    standing, tables = wealth[home] + rng.normal(0, 0.8, len(home)), {}
    for trait, effects in TRAITS.items():
        pull = standing if trait in ("tenure", "work") else maturity[home]
        score = pull * (-1 if trait == "size" else 1) + rng.normal(0, 1.2, len(home))
        code = np.searchsorted(np.quantile(score, np.linspace(0, 1, len(effects) + 1)[1:-1]), score)
        population[trait] = np.array(list(effects), dtype=object)[code]
        log_income += np.array(list(effects.values()))[code]
        counts = np.bincount(home * len(effects) + code, minlength=len(names) * len(effects))
        tables[trait] = pd.DataFrame(counts.reshape(len(names), -1), columns=list(effects))
        tables[trait].insert(0, "area", names)
    population["income"] = np.exp(log_income).round()
    survey = population.iloc[np.sort(rng.choice(len(home), sample, replace=False))]
    survey = survey.assign(weight=round(len(home) / sample, 4)).reset_index(drop=True)
    geography = pd.DataFrame({"area": names, "district": districts})
    return Country(population, survey, tables, geography, _outlines(names, side, rng))


def _landscape(places: Floats, rng: np.random.Generator) -> Floats:
    """A smooth surface with some local noise."""
    centers = rng.random((12, 2))
    bumps = np.exp(-(((places[:, None] - centers) / 0.16) ** 2).sum(axis=2) / 2)
    surface = bumps @ np.resize([1.0, -1.0], 12)
    return 0.7 * (surface - surface.mean()) / (surface.std() or 1) + rng.normal(
        0, 0.25, len(places)
    )


def _outlines(names: np.ndarray, side: int, rng: np.random.Generator) -> dict[str, Any]:
    """An uneven grid, placed in the open sea at zero degrees."""
    grid = np.stack(np.meshgrid(np.arange(side + 1), np.arange(side + 1)), axis=-1)
    corners = ((grid + rng.uniform(-0.3, 0.3, grid.shape)) / 100).round(5)
    features = []
    for at, name in enumerate(names):
        row, column = divmod(at, side)
        steps = [(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]
        ring = [corners[row + up, column + across].tolist() for up, across in steps]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"area": name}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}
