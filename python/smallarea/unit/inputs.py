"""A survey and a census, aligned by area: the inputs of every unit-level model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.census import Census
from smallarea.data.codes import Codes, loosely
from smallarea.data.geography import Geography, Level
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, listing, one_of, warn
from smallarea.runtime.groups import run_sums
from smallarea.runtime.resources import Resources
from smallarea.unit.covariate_balance import balance, warn_of_differences
from smallarea.unit.moments import Moments, from_means, from_records
from smallarea.unit.sample import Sample

#: The level that holds every area.
WHOLE = "all"


@dataclass(frozen=True)
class Inputs:
    """Arrays by area follow `areas`, the census's areas in sorted order."""

    sample: Sample
    #: None if the census was given as area means.
    census: Census | None
    areas: Codes
    #: Each area's position in `sample.areas`, or -1.
    sampled: Ints
    #: Of the census as given.
    moments: Moments
    census_has_sample: bool
    #: The coarser levels that were asked for.
    levels: list[Level]
    #: A row a term: how the survey compares with the census.
    comparison: pd.DataFrame

    @classmethod
    def of(
        cls,
        formula: str,
        survey: Survey,
        census: Source,
        *,
        count: str | None = None,
        size: str | None = None,
        columns: Sequence[str] = (),
        census_has_sample: bool = True,
        partial_census: bool = False,
        levels: str | Sequence[str] | None = None,
        geography: Source | None = None,
        check: bool = True,
        resources: Resources | None = None,
        sample: Sample | None = None,
    ) -> Inputs:
        """Read and check everything, with one pass over the census.

        With `size`, the census is a row of means for each area. `columns` are the census columns
        needed besides the formula's. `sample` saves making it again.
        """
        one_of("census_has_sample", census_has_sample, [True, False])
        sample = sample or Sample.of(formula, survey)
        names = None if levels is None else [levels] if isinstance(levels, str) else list(levels)
        own = [name for name in names or [] if name != WHOLE and geography is None]
        records = None
        if size is None:
            records = Census.open(
                census,
                sample.area_column,
                sample.predictors,
                sample.x,
                count=count,
                columns=columns,
                levels=own,
            )
            areas, places = records.areas, records.places
            sampled = _align(sample, areas, partial_census)
            moments = from_records(records, sample, resources or Resources())
        elif count is not None:
            raise InputError("Give size= for area means or count= for repeated records, not both.")
        else:
            areas, moments, places = from_means(census, size, sample, own)
            sampled = _align(sample, areas, partial_census)
        coarser = _levels(areas, names, places if own else geography)
        comparison = balance(sample, survey, sampled, moments)
        inputs = cls(
            sample, records, areas, sampled, moments, census_has_sample, coarser, comparison
        )
        inputs._require_room()
        if check:
            warn_of_differences(comparison)
        return inputs

    def of_sampled(self, values: Any, otherwise: Any = 0) -> Any:
        """Rows by sampled area, rearranged by census area."""
        values = np.asarray(values)
        return np.concatenate([values, np.full((1, *values.shape[1:]), otherwise)])[self.sampled]

    @property
    def n(self) -> Ints:
        """Each area's sample size."""
        return self.of_sampled(self.sample.sizes)

    @property
    def population(self) -> Floats:
        """Each area's number of units, sampled ones included."""
        return self.moments.units + (0 if self.census_has_sample else self.n)

    @property
    def means(self) -> Floats:
        """Each term's mean over each area's whole population. NaN in an empty area."""
        totals = self.moments.totals
        if not self.census_has_sample:
            totals = totals + self.of_sampled(run_sums(self.sample.x, self.sample.offsets))
        return divide(totals, self.population[:, None])

    def together(self) -> Ints | None:
        """A code for each area, shared by areas that any coarser level joins."""
        if not self.levels:
            return None
        group = np.arange(len(self.areas))
        while True:
            before = group
            for level in self.levels:
                least = np.full(len(level.units), len(group))
                np.minimum.at(least, level.of_area, group)
                group = least[level.of_area]
            if np.array_equal(group, before):
                return group

    def estimates(
        self, names: list[str], estimate: Any, mse: Any, level: Level | None = None, **options: Any
    ) -> Estimates:
        """`Estimates.build` for matrices: a row an area, or unit of `level`, and a column a name.

        A coarser level's table belongs in the areas' details, as ``f"estimates_{level.name}"``.
        """
        n: Any = self.n
        population: Any = self.population
        labels = self.areas.labels
        if level is not None:
            labels = level.units.labels
            n, population = (np.bincount(level.of_area, v, len(labels)) for v in (n, population))
        status = np.select([population == 0, n == 0], ["empty", "unsampled"], "ok").astype(object)
        status = np.repeat(status, len(names))
        if bounds := options.get("bounds"):
            low, high = np.array([bounds.get(name, (-np.inf, np.inf)) for name in names]).T
            table = np.reshape(estimate, (-1, len(names)))
            status[((table < low - 1e-12) | (table > high + 1e-12)).ravel()] = "out of range"
        undefined = ~np.isfinite(np.ravel(estimate))
        if mse is not None:
            undefined |= ~np.isfinite(np.ravel(mse))
        status[undefined & (status != "empty")] = "undefined"
        n = np.repeat(n.astype(np.int64), len(names))
        return Estimates.build(
            grid_keys(labels, names), estimate, mse, n=n, status=status, **options
        )

    def _require_room(self) -> None:
        if (over := self.n > self.population + 1e-6).any():
            at = np.argmax(over)
            raise InputError(
                f"The survey has more units than the census in {listing(self.areas.labels[over])}: "
                f"{self.n[at]:,} against {self.population[at]:,.6g} in the first. If the census "
                "leaves out the sampled units, give census_has_sample=False. If its rows are "
                "counts by pattern or area means, name their column with count= or size=."
            )


def _align(sample: Sample, areas: Codes, partial: bool) -> Ints:
    """Each census area's position among the sampled ones. Leftovers are named."""
    labels = sample.areas.labels
    found = areas.find(labels)
    if (twice := np.bincount(found[found >= 0], minlength=len(areas)) > 1).any():
        raise InputError(
            f"The survey's areas {listing(labels[np.isin(found, np.flatnonzero(twice))])} are "
            f"spellings of the census's {listing(areas.labels[twice])}. Spell each one way."
        )
    sampled = np.full(len(areas), -1)
    sampled[found[found >= 0]] = np.flatnonzero(found >= 0)
    if (found >= 0).all():
        return sampled
    message = areas.leftovers(
        labels, found, f"the survey's area '{sample.area_column}'", "the census"
    )
    unpadded = {loosely(text).lstrip("0") for text in areas.text[sampled < 0]}
    if any(loosely(text).lstrip("0") in unpadded for text in sample.areas.text[found < 0]):
        raise InputError(f"{message} Some differ only in leading zeros. Write them the same way.")
    if not partial:
        advice = "If the census is meant to cover only some areas, give partial_census=True."
        if (found < 0).all():
            raise InputError(f"{message} No area is in both. {advice}")
        warn(f"{message} These sampled areas help to fit the model, but get no estimate. {advice}")
    return sampled


def _levels(areas: Codes, names: list[str] | None, source: Source | None) -> list[Level]:
    geography = Geography.of(areas, source, "the census")
    levels = []
    for name in [level.name for level in geography.levels[1:]] if names is None else names:
        if name == WHOLE and geography.find(name) is None:
            levels.append(Level(WHOLE, Codes(pd.Index([WHOLE])), np.zeros(len(areas), np.intp)))
            continue
        level = geography.level(name)
        order = level.units.order()
        levels.append(Level(name, Codes(level.units.labels[order]), order.argsort()[level.of_area]))
    return levels
