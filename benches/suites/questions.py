"""Questions about several areas.

Each sample is of a new synthetic country: 96 areas of 400 people, in 8 regions. The survey takes 16
people in every area; or 25 in one area in four; or 5 in each of 384 villages, which fall in the
areas by chance. Figures are the percentage of 95% intervals that cover the truth. Those of ranks
are meant to cover more. "Above at 0.9" is the percentage that are truly above the median area,
among those to which `exceeds` gives 0.85-0.95. The nation has one interval a sample, so its figure
is the roughest. The what-if is a payment and a tax.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import smallarea as sa
from harness import table
from question_study import DESIGNS, Trial, World, score

SAMPLES = 40
BEFORE, AFTER = sa.Mean("y"), sa.Mean("reformed", name="mean(y)")


def paired(estimate: Callable[[sa.Indicator], sa.Estimates], **options: Any) -> Trial:
    return Trial(estimate(BEFORE), estimate(AFTER), **options)


def direct(world: World) -> Trial:
    return paired(partial(sa.direct, world.survey))


def jackknife(world: World) -> Trial:
    return paired(partial(sa.direct, world.survey.jackknife(96)))


def relative_poverty(world: World) -> Trial:
    rates = [
        (world.census[name] < 0.9 * world.census[name].median())
        .groupby(world.census["area"])
        .mean()
        for name in ("y", "reformed")
    ]
    poverty = [sa.Poverty(name, sa.OfMedian(0.9)) for name in ("y", "reformed")]
    return Trial(*(sa.direct(world.survey, each) for each in poverty), *rates)


def greg(world: World) -> Trial:
    return paired(partial(sa.greg, "~ x + tenure", world.survey, world.census))


def synthetic(world: World) -> Trial:
    return paired(partial(sa.synthetic, "~ x + tenure", world.survey, world.census))


def composite(world: World) -> Trial:
    own, model = direct(world), synthetic(world)
    return Trial(sa.composite(own.result, model.result), sa.composite(own.what_if, model.what_if))


def _weights(world: World, method: Callable[..., sa.Weights] = sa.reweight) -> sa.Weights:
    tables = {name: world.census.value_counts(["area", name]) for name in ("tenure", "band")}
    return method(world.survey, sa.Constraints({n: t.reset_index() for n, t in tables.items()}))


def reweight(world: World, method: Callable[..., sa.Weights] = sa.reweight) -> Trial:
    return paired(_weights(world, method).estimate)


def reweighted_poverty(world: World) -> Trial:
    weights, columns = _weights(world), ("y", "reformed")
    results = [weights.estimate(sa.Poverty(name, sa.OfMedian(0.9))) for name in columns]
    poor = world.census[list(columns)].apply(lambda values: values < 0.9 * values.median())
    return Trial(*results, *(poor[name].groupby(world.census["area"]).mean() for name in columns))


def spree(world: World) -> Trial:
    """The share of owners with `y` above 62, from the areas' tables of tenure alone."""
    census, sample = (f.assign(high=f["y"] > 62) for f in (world.census, world.sample))
    margin = census.value_counts(["area", "tenure"]).reset_index()
    result = sa.spree(replace(world, sample=sample).survey, [margin], "high")
    rows = result.table.query("indicator == 'proportion' and tenure == 'own' and high == True")
    truth = census[census["tenure"] == "own"].groupby("area")["high"].mean()
    return Trial(replace(result, table=rows), truth=truth)


def knn(world: World) -> Trial:
    """The big data holds about half of the people, more of those with a high `y`."""
    census = world.census
    big = census[(census["id"] * 0.6180339887 % 1) < 0.4 + 0.2 * (census["y"] > 62)]
    options = {"k": 10, "bootstrap": 200, "statistics": "mean"}
    fits = [
        sa.calibrated_knn(f"{name} ~ band + tenure + x", world.survey, census, big, **options)
        for name in ("y", "reformed")
    ]
    return Trial(*fits)


def unit_level(world: World, method: Callable[..., sa.Estimates] = sa.nested_error) -> Trial:
    """The what-if is a change in the census: a tenth of the renters come to own their homes."""
    census = world.census.drop(columns=["y", "reformed"])
    moves = (census["tenure"] == "rent") & (census["id"] % 10 == 0)
    changed = census.assign(tenure=census["tenure"].mask(moves, "own"))
    fits = [
        method("y ~ x + tenure", world.survey, each, finite_population=False)
        for each in (census, changed)
    ]
    return Trial(*fits, truth_if=(world.census["y"] + 5 * moves).groupby(census["area"]).mean())


#: To add a method, give it a function from a `World` to a `Trial`, and the designs that it serves.
CASES: dict[str, tuple[Callable[[World], Trial], tuple[str, ...]]] = {
    "direct": (direct, ("every area", "villages")),
    "direct, jackknife": (jackknife, ("villages",)),
    "direct, relative poverty": (relative_poverty, ("every area", "villages")),
    "greg": (greg, DESIGNS),
    "synthetic": (synthetic, DESIGNS),
    "composite": (composite, DESIGNS),
    "nested_error": (unit_level, DESIGNS),
    "empirical_best": (
        partial(unit_level, method=partial(sa.empirical_best, transform="none", draws=400)),
        DESIGNS,
    ),
    "calibrated_knn": (knn, DESIGNS),
    "reweight": (reweight, DESIGNS),
    "reweight, relative poverty": (reweighted_poverty, ("one area in four",)),
    "synthesize": (partial(reweight, method=sa.synthesize), ("one area in four",)),
    "spree": (spree, DESIGNS),
}


def run(names: tuple[str, ...] = (), samples: int = SAMPLES) -> Iterator[str]:
    scores = {
        (name, design): score(method, design, samples)
        for name, (method, designs) in CASES.items()
        for design in designs
        if not names or name in names
    }
    shares = pd.DataFrame([dict(each) for each in scores.values()], list(scores))
    lines = [["Method", "Survey", *map(str.capitalize, shares)]]
    for key, row in shares.iterrows():
        lines.append([*key, *("" if pd.isna(x) else f"{100 * x:.1f}" for x in row)])
    yield table(lines)
