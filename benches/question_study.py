"""A synthetic country with a known truth, and a score for the answers to questions about it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa

AREAS, PEOPLE, VILLAGES, REGIONS = 96, 400, 20, 8
DESIGNS = ("every area", "one area in four", "villages")


@dataclass(frozen=True)
class World:
    """A census, and a survey of it. `reformed` is `y` after a payment and a tax."""

    census: pd.DataFrame
    sample: pd.DataFrame
    design: dict[str, str]

    @classmethod
    def draw(cls, design: str, rng: np.random.Generator) -> World:
        area = np.repeat(np.arange(AREAS), PEOPLE)
        village = area * VILLAGES + np.arange(len(area)) % VILLAGES
        z = rng.normal(size=AREAS)
        x = z[area] + rng.normal(size=len(area))
        owner = rng.random(len(area)) < rng.uniform(0.3, 0.7, AREAS)[area]
        noise = 3 * rng.normal(size=AREAS)[area] + 9 * rng.normal(size=len(area))
        noise += 3 * rng.normal(size=AREAS * VILLAGES)[village] * (design == "villages")
        y = 60 + 4 * x + 5 * owner + noise
        columns = {"area": area, "village": village, "z": z[area], "x": x, "y": y}
        census = pd.DataFrame(columns).rename_axis("id").reset_index()
        census["tenure"] = np.where(owner, "own", "rent")
        census["band"] = np.array(["low", "middle", "high"])[np.digitize(x, [-0.6, 0.6])]
        census["reformed"] = y + 6 * ~owner - 0.2 * np.maximum(y - 60, 0)
        if design == "every area":
            sample, declared = (
                census.groupby("area").sample(16, random_state=rng),
                {"strata": "area"},
            )
        elif design == "one area in four":
            chosen = census[np.isin(area, rng.choice(AREAS, AREAS // 4, replace=False))]
            sample, declared = chosen.groupby("area").sample(25, random_state=rng), {}
        else:
            chosen = census[np.isin(village, rng.choice(AREAS * VILLAGES, 4 * AREAS, False))]
            sample = chosen.groupby("village").sample(5, random_state=rng)
            declared = {"psu": "village"}
        return cls(census, sample.assign(weight=len(census) / len(sample)), declared)

    @cached_property
    def survey(self) -> sa.Survey:
        return sa.Survey(self.sample, weight="weight", id="id", area="area", **self.design)

    @cached_property
    def areas(self) -> pd.DataFrame:
        groups = self.census.groupby("area", as_index=False)
        return groups[["z", "x"]].mean().assign(people=PEOPLE, region=np.arange(AREAS) % REGIONS)


@dataclass(frozen=True)
class Trial:
    """A method's result with one row an area, and if it has one, its what-if from the same fit."""

    result: sa.Estimates
    what_if: sa.Estimates | None = None
    #: By area. By default, the means of `y` and of `reformed`.
    truth: pd.Series | None = None
    truth_if: pd.Series | None = None
    #: Whether the result needs to be told the areas' populations.
    needs_sizes: bool = False


def score(method: Callable[[World], Trial], design: str, samples: int, seed: int = 0) -> pd.Series:
    """The share of intervals that cover, by question, pooled over areas and samples."""
    rng, hits = np.random.default_rng(seed), []
    for _ in range(samples):
        world = World.draw(design, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sa.SmallAreaWarning)
            hits.append(_hits(world, method(world), rng))
    pooled = {name: pd.Series(np.concatenate([x[name] for x in hits])) for name in hits[0]}
    return pd.Series({name: values.mean() for name, values in pooled.items()})


def _hits(world: World, trial: Trial, rng: np.random.Generator) -> dict[str, Any]:
    means, result = world.census.groupby("area")[["y", "reformed"]].mean(), trial.result
    truth = means["y"] if trial.truth is None else trial.truth
    regions = world.areas.set_index("area")["region"]
    sizes = world.areas.set_index("area")["people"] if trial.needs_sizes else None
    known = result.table.dropna(subset="estimate")["area"].astype(int).to_numpy()
    reference, threshold = rng.choice(known), truth.median()
    chances = _by_area(result.exceeds(threshold))["estimate"]
    hits = {
        "areas": _covers(result, truth),
        "at 90%": _covers(result.intervals(0.9), truth),
        "regions": _covers(result.aggregate(regions, sizes), truth.groupby(regions).mean()),
        "nation": _covers(result.aggregate(regions * 0, sizes), pd.Series([truth.mean()])),
        "less one": _covers(
            result.difference(reference), (truth - truth[reference]).drop(reference)
        ),
        "less all": _covers(result.difference("all", sizes), truth - truth.mean()),
        "ranks": _covers(result.ranks(), truth[known].rank(ascending=False)),
        "above at 0.9": (truth[chances.index[chances.between(0.85, 0.95)]] > threshold).to_numpy(),
    }
    if trial.what_if is not None:
        gain = (means["reformed"] if trial.truth_if is None else trial.truth_if) - truth
        change = trial.what_if.minus(result)
        hits["minus"] = _covers(change, gain)
        hits["minus, regions"] = _covers(
            change.aggregate(regions, sizes), gain.groupby(regions).mean()
        )
    return hits


def _by_area(result: sa.Estimates) -> pd.DataFrame:
    return result.table.set_index(result.table["area"].astype(int)).dropna(subset="estimate")


def _covers(result: sa.Estimates, truth: pd.Series) -> np.ndarray:
    table = _by_area(result).join(truth.rename("truth"), how="inner")
    return table["truth"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).to_numpy()
