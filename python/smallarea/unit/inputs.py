"""A survey and a census, aligned by area: the inputs of every unit-level model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.census import Census
from smallarea.data.codes import Codes, loosely
from smallarea.data.columns import amounts, column, find_name
from smallarea.data.geography import WHOLE, Level, coarser_levels
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.relative import relative_lines
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, listing, one_of, one_or_more, warn
from smallarea.runtime.executors import Executor
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of
from smallarea.unit.covariate_balance import balance, warn_of_differences
from smallarea.unit.indicators import (
    UnitIndicator,
    census_columns,
    chosen_indicators,
    of_amounts,
    response_in,
)
from smallarea.unit.kernel import Keys, Population
from smallarea.unit.moments import Moments
from smallarea.unit.sample import Sample
from smallarea.unit.survey_design import SurveyDesign

#: An area is simulated whole, at a few tens of bytes a unit.
LARGEST_AREA = 500_000_000
#: From this many units, a census is worth shortcuts whose error is far below the simulation's.
LARGE_CENSUS = 100_000


@dataclass(frozen=True)
class Options:
    """The arguments that mean the same to every unit-level method. `nested_error` explains them."""

    survey: Survey
    census: Source
    indicators: Sequence[Indicator] = ()
    count: str | None = None
    size: str | None = None
    census_has_sample: bool = True
    finite_population: bool = True
    partial_census: bool = False
    levels: str | Sequence[str] | None = None
    geography: Source | None = None
    interpolate: bool = False
    weighted: bool = True
    clustered: bool = True
    check: bool = True
    seed: int = 0
    threads: int | None = None
    executor: Executor | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        vars(self)["seed"] = seed_of(self.seed)
        for name in ("census_has_sample", "finite_population", "weighted", "clustered"):
            one_of(name, getattr(self, name), [True, False])

    @property
    def resources(self) -> Resources:
        return Resources(self.threads, self.executor, self.progress)


@dataclass(frozen=True)
class Inputs:
    """A sample and a census. Arrays by area follow the census's areas, in sorted order."""

    sample: Sample
    design: SurveyDesign
    census: Census
    options: Options
    indicators: list[Indicator]
    #: The census columns that the indicators and the model read, besides the formula's.
    columns: list[str]
    #: Each area's position in `sample.areas`, or -1.
    sampled: Ints
    #: The indicators' columns of sizes, and the moments of the census as given.
    sizes: list[str]
    moments: Moments
    #: The coarser levels that were asked for.
    levels: list[Level]
    #: A row a term: how the survey compares with the census.
    comparison: pd.DataFrame

    @classmethod
    def of(
        cls,
        sample: Sample,
        options: Options,
        columns: Sequence[str] = (),
        *,
        clusters: bool = False,
        optional: Sequence[str] = (),
    ) -> Inputs:
        """Read and check everything, with one pass over the census.

        `columns` are what the model needs of the census, besides the formula's. With `clusters`,
        the column of the survey's clusters is read too, if the census has one, as are the
        `optional` columns.
        """
        design = SurveyDesign.of(sample, options.survey, options.weighted, options.clustered)
        if clusters and design.column and not options.size:
            optional = [*optional, design.column]
        chosen, levels = chosen_indicators(options.indicators, sample), options.levels
        sizes = sorted({each.size for each in chosen if each.size is not None})
        if options.partial_census and (moving := [i.label for i in chosen if relative_lines(i)]):
            raise InputError(
                f"The line of {listing(moving)} follows the nation's median, which a census of "
                "only some areas cannot give. Give the line as a number."
            )
        read = census_columns(chosen, sample.responses)
        for name in [] if options.census_has_sample else read:
            (amounts if name in sizes else column)(sample.frame, name, "the survey")
        names = None if levels is None else one_or_more(levels)
        own = [name for name in names or [] if name != WHOLE and options.geography is None]
        columns, model = [*read, *columns], (sample.area_column, sample.predictors, sample.x)
        stated: dict[str, Any] = {
            "count": options.count,
            "size": options.size,
            "only_parquet": True,
        }
        census = Census.open(
            options.census, *model, **stated, columns=columns, levels=own, optional=optional
        )
        columns += [name for name in optional if find_name(census.reader.columns, name)]
        sampled = _align(sample, census.areas, options.partial_census)
        moments = Moments.of(census, sample, sizes, options.resources)
        coarser = coarser_levels(census.areas, names, census.places if own else options.geography)
        table = balance(sample, options.survey, sampled, moments)
        inputs = cls(
            sample,
            design,
            census,
            options,
            chosen,
            columns,
            sampled,
            sizes,
            moments,
            coarser,
            table,
        )
        inputs._require_room()
        if options.check:
            warn_of_differences(table)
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
        return self.moments.units + (0 if self.options.census_has_sample else self.n)

    @property
    def is_large(self) -> bool:
        return bool(self.population.sum() >= LARGE_CENSUS)

    @property
    def sampled_populations(self) -> Floats:
        """The same by sampled area. One that the census lacks has the sum of its weights."""
        found = np.maximum(np.bincount(self.sample.area, self.sample.weights), self.sample.sizes)
        found[self.sampled[self.sampled >= 0]] = self.population[self.sampled >= 0]
        return found

    @property
    def sampling_rates(self) -> Floats:
        return self.sample.sizes / self.sampled_populations

    @property
    def keeps_sample(self) -> bool:
        """Whether sampled units keep their values, so that only the others are predicted."""
        return self.options.finite_population or not self.options.census_has_sample

    @property
    def has_clusters(self) -> bool:
        """Whether the census's rows say which of the survey's clusters they lie in."""
        return self.design.column in self.columns

    @cached_property
    def keys(self) -> Keys:
        return self.census.areas.keys()

    @cached_property
    def surveyed(self) -> Population:
        """The sample's rows. An area has the census's key, however each table spells it."""
        keys, shared = self.sample.areas.keys(), self.sampled >= 0
        keys[self.sampled[shared]] = self.keys[shared]
        return self.sample.population(np.arange(len(keys)), keys)

    @cached_property
    def domains(self) -> Ints:
        """A row for the areas and one for each level: every area's domain, numbered through all."""
        rows = [np.arange(len(self.sampled))]
        for level in self.levels:
            rows.append(rows[-1].max() + 1 + level.of_area)
        return np.array(rows)

    def by_domain(self, by_area: Any) -> Floats:
        """An array with areas on its first axis, followed by its sums over each level's units."""
        return np.concatenate([by_area, *(level.sums(by_area) for level in self.levels)])

    def together(self) -> Ints | None:
        """A code for each area, shared by areas that any coarser level joins."""
        group = np.arange(len(self.sampled))
        while self.levels:
            before = group
            for level in self.levels:
                least = np.full(len(level.units), len(group))
                np.minimum.at(least, level.of_area, group)
                group = least[level.of_area]
            if np.array_equal(group, before):
                return group
        return None

    def amounts(self, *, is_linear: bool = True) -> list[UnitIndicator]:
        """The indicators, for a model of amounts. One that `is_linear` can use area means."""
        sample, responses = self.sample, self.sample.responses
        of = partial(of_amounts, sample=sample, interpolate=self.options.interpolate)
        others = [
            c for i in self.indicators for c in i.columns if response_in(c, responses) is None
        ]
        if others and self.options.census_has_sample:
            # Only the census need have these columns, so its first rows are lent some responses.
            rows = self.census.reader.read(self.census.parts()[0]).frame
            values = sample.values[np.argsort(sample.y)[np.arange(len(rows)) % len(sample)]]
            found = of(
                self.indicators,
                rows.assign(**dict(zip(responses, values.T, strict=True))),
                "the census",
            )
        else:
            found = of(self.indicators, sample.frame, "the survey")
        is_plain = is_linear and not self.sizes and all(each.is_linear for each in found)
        if self.census.reader.has_means and not is_plain:
            raise InputError(
                "A census of area means (size=) can give only a plain mean or total, with no "
                "transform. Give census records, or counts by pattern with count=."
            )
        return found

    def require_units(self) -> None:
        """For estimates that are made by simulating every unit of the census."""
        if count := self.moments.awkward_count.max():
            raise InputError(
                f"To simulate the census, its counts must be whole numbers below two billion, "
                f"not {count:g}. Round them."
            )
        if (huge := self.moments.units > LARGEST_AREA).any():
            raise InputError(
                f"The areas {listing(self.census.areas.labels[huge])} have over {LARGEST_AREA:,} "
                "units each, too many to simulate one by one. Divide them into smaller areas."
            )

    def _require_room(self) -> None:
        if (over := self.n > self.population + 1e-6).any():
            at, labels = np.argmax(over), self.census.areas.labels
            raise InputError(
                f"The survey has more units than the census in {listing(labels[over])}: "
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
