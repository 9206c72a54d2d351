"""Questions to area-level models.

The countries and surveys are those of [the study above](#questions-about-several-areas).
Each model is given the result of `direct` and the areas' means of two covariates. The what-if is a
second fit, to the same people's incomes after a payment and a tax. For the spatial models, areas
lie on a lattice of 12 by 8, whose columns are the regions, and gain a spatially correlated effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
from harness import table
from question_study import AREAS, DESIGNS, REGIONS, Trial, World, score

SAMPLES = 40
PLACE = np.column_stack(np.divmod(np.arange(AREAS), REGIONS))
ADJACENT = np.abs(PLACE[:, None] - PLACE).sum(axis=2) == 1
EDGES = pd.DataFrame(np.argwhere(ADJACENT), columns=["from", "to"])


def covariates(world: World) -> pd.DataFrame:
    owners = (world.census["tenure"] == "own").groupby(world.census["area"]).mean()
    return world.areas.assign(owners=owners)


def fitted(
    world: World, model: Callable[..., sa.Estimates], outcomes: tuple[str, ...], **options: Any
) -> Trial:
    estimates = (sa.direct(world.survey, sa.Mean(y, name="y")) for y in outcomes)
    fits = [model("y ~ x + owners", covariates(world), direct=x, **options) for x in estimates]
    truth = world.census.groupby("area")["y"].mean()
    return Trial(fits[0], fits[1] if fits[1:] else None, truth, needs_sizes=True)


def changed(world: World, change: Callable[[pd.DataFrame], pd.DataFrame]) -> World:
    return replace(world, census=change(world.census), sample=change(world.sample))


def rate(world: World) -> Trial:
    def poor(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(y=1 * (frame["y"] < 52))

    return fitted(changed(world, poor), sa.fay_herriot, ("y",))


def spatial(world: World, **options: Any) -> Trial:
    rng = np.random.default_rng(int(1e6 * world.census["y"].iloc[0]))
    weights = ADJACENT / ADJACENT.sum(axis=1, keepdims=True)
    effect = np.linalg.solve(np.eye(AREAS) - 0.8 * weights, rng.normal(0, 2, AREAS))

    def moved(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(y=frame["y"] + effect[frame["area"]])

    return fitted(changed(world, moved), sa.spatial_fay_herriot, ("y",), neighbors=EDGES, **options)


def lognormal(world: World) -> Trial:
    world = changed(world, lambda frame: frame.assign(y=np.exp(frame["y"] / 20)))
    fit = sa.log_eblup("y ~ x + tenure", world.survey, world.census)
    return Trial(fit, truth=world.census.groupby("area")["y"].mean())


CASES: dict[str, tuple[Callable[[World], Trial], tuple[str, ...]]] = {
    "fay_herriot": (partial(fitted, model=sa.fay_herriot, outcomes=("y", "reformed")), DESIGNS),
    "fay_herriot, binomial": (rate, DESIGNS[:2]),
    "spatial_fay_herriot": (spatial, DESIGNS[:2]),
    "spatial_fay_herriot, BYM2": (partial(spatial, structure="bym2"), DESIGNS[1:2]),
    "log_eblup": (lognormal, DESIGNS[:2]),
}


def run(names: tuple[str, ...] = (), samples: int = SAMPLES) -> Iterator[str]:
    scores = {
        (name, design): score(method, design, samples)
        for name, (method, designs) in CASES.items()
        for design in designs
        if not names or name in names
    }
    shares = pd.DataFrame(scores).T
    lines = [["Method", "Survey", *map(str.capitalize, shares)]]
    for key, row in shares.iterrows():
        lines.append([*key, *("" if pd.isna(x) else f"{100 * x:.1f}" for x in row)])
    yield table(lines)
