"""Synthetic populations with many kinds of effect, and mixed models that should recover them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa

SIDE, VILLAGES, VILLAGE_SIZE = 6, 12, 25
AREAS = SIDE * SIDE


def grid() -> pd.DataFrame:
    cells = np.arange(AREAS)
    steps = np.abs(cells[:, None] // SIDE - cells // SIDE) + np.abs(
        cells[:, None] % SIDE - cells % SIDE
    )
    return pd.DataFrame(1.0 * (steps == 1))


@dataclass(frozen=True)
class World:
    formula: str
    #: The deviation of each kind of effect in the population.
    effects: dict[str, float]
    family: str = "gaussian"
    #: "simple", "clustered" or "informative".
    design: str = "simple"
    #: Columns that the census lacks.
    hidden: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    def population(self, rng: np.random.Generator) -> pd.DataFrame:
        person = np.arange(AREAS * VILLAGES * VILLAGE_SIZE)
        village = person // VILLAGE_SIZE
        area = village // VILLAGES
        x, years = rng.normal(area % 3 - 1, 1), rng.uniform(0.5, 3, len(person))
        groups = {"area": area, "village": village, "region": area // 4, "id": person}
        groups["trade"] = (area + rng.integers(4, size=len(person))) % 15
        eta = -0.5 + 0.4 * x
        for name, deviation in self.effects.items():
            if name == "spatial":
                phases = rng.uniform(0, 2 * np.pi, 2)
                waves = np.sin(area // SIDE * 0.7 + phases[0]) + np.sin(
                    area % SIDE * 0.7 + phases[1]
                )
                eta += deviation * waves
            else:
                group = groups[name.removeprefix("x|")]
                own = rng.normal(0, deviation, group.max() + 1)[group]
                eta += own * (x if "|" in name else 1)
        if self.family == "gaussian":
            y = np.exp(3 + 0.5 * rng.normal(eta))
        else:
            y = (
                rng.binomial(1, expit(eta))
                if self.family == "binomial"
                else rng.poisson(years * np.exp(eta))
            )
        return pd.DataFrame({**groups, "x": x, "years": years, "y": y})

    def survey(self, people: pd.DataFrame, rng: np.random.Generator) -> sa.Survey:
        """About 20 people an area, and none in every sixth."""
        reached = people[people["area"] % 6 != 4]
        if self.design == "clustered":
            picks = rng.random((AREAS, VILLAGES)).argsort(axis=1).ravel() < 3
            chance = np.where(reached["y"] < reached["y"].mean(), 0.35, 0.2)
            taken = picks[reached["village"]] & (rng.random(len(reached)) < chance)
            records = reached.assign(weight=4 / chance)[taken]
            return sa.Survey(records, area="area", weight="weight", psu="village")
        is_favored = (reached["y"] < reached["y"].mean()) & (self.design == "informative")
        chance = np.where(is_favored, 0.1, 0.035 if self.design == "informative" else 0.07)
        records = reached.assign(weight=1 / chance)[rng.random(len(reached)) < chance]
        return sa.Survey(records, area="area", weight="weight")

    def trial(self, seed: int, **options: Any) -> pd.DataFrame:
        """The estimates of each area's mean, with its `truth`."""
        rng = np.random.default_rng(seed)
        people = self.population(rng)
        options = {"family": self.family, **self.options, **options}
        options |= {"transform": "log"} if self.family == "gaussian" else {}
        survey, census = self.survey(people, rng), people.drop(columns=["y", *self.hidden])
        formula = options.pop("formula", self.formula)
        table = sa.mixed_model(formula, survey, census, **options).table
        return table.assign(truth=people.groupby("area")["y"].mean().to_numpy())


NESTED, EXPOSED = {"area": 0.4, "village": 0.5}, "y ~ x + offset(log(years))"
WORLDS = {
    "Regions and areas": World("y ~ x + (1 | region/area)", {"region": 0.5, "area": 0.3}),
    "Slopes by area": World("y ~ x + (x | area)", {"area": 0.4, "x|area": 0.3}),
    "Crossed, binomial": World(
        "y ~ x + (1 | area) + (1 | trade)", {"area": 0.5, "trade": 0.8}, "binomial"
    ),
    "Clusters": World("y ~ x + (1 | area)", NESTED, design="clustered"),
    "Clusters that the census lacks": World(
        "y ~ x + (1 | area)", NESTED, design="clustered", hidden=("village",)
    ),
    "Clusters, binomial": World("y ~ x + (1 | area)", NESTED, "binomial", "clustered"),
    "Clusters and slopes by region": World(
        "y ~ x + (1 | area) + (1 | village) + (x | region)",
        {**NESTED, "region": 0.3, "x|region": 0.2},
        design="clustered",
    ),
    "Informative weights": World("y ~ x + (1 | area)", {"area": 0.4}, design="informative"),
    "Poisson": World(f"{EXPOSED} + (1 | area)", {"area": 0.3}, "poisson"),
    "Poisson, overdispersed": World(
        f"{EXPOSED} + (1 | area) + (1 | id)", {"area": 0.3, "id": 0.7}, "poisson", hidden=("id",)
    ),
    "Poisson, informative weights": World(
        f"{EXPOSED} + (1 | area)", {"area": 0.3}, "poisson", "informative"
    ),
    "Spatial, binomial": World(
        "y ~ x + (1 | area)",
        {"spatial": 0.7, "area": 0.2},
        "binomial",
        options={"neighbors": grid()},
    ),
}


def score(world: World, trials: int, **options: Any) -> dict[str, float]:
    rows = pd.concat([world.trial(seed, **options) for seed in range(trials)])
    error = rows["estimate"] - rows["truth"]
    return {
        "bias": error.mean() / rows["truth"].mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "stated": np.sqrt(rows["mse"].mean() / np.mean(error**2)),
        "covered": rows["truth"].between(rows["lower"], rows["upper"]).mean(),
    }
