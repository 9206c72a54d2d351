"""Samples drawn again and again from a population whose true values are known."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import column
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey, as_survey
from smallarea.indicators.binding import bind, check_indicators
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import grid_keys
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, listing, real_number

#: The columns that a drawn sample gains.
WEIGHT, STRATUM_SIZE = "sampling_weight", "stratum_size"


@dataclass(frozen=True)
class StudyPopulation:
    """A population with known truth. A call with a generator gives `(survey, census), truth`."""

    units: Survey
    indicators: list[Indicator]
    truth: pd.DataFrame
    #: Each stratum's rows, and how many of them to draw.
    strata: list[tuple[Ints, int]]
    stratum_column: str | None
    sampler: Callable[[pd.DataFrame, np.random.Generator], Survey] | None

    @classmethod
    def of(
        cls,
        source: Source,
        indicators: Sequence[Any],
        area: str | None,
        id: str | None,
        strata: str | None,
        sample: Any,
    ) -> StudyPopulation:
        if area is None or sample is None:
            raise InputError(
                "A study of a population needs area=, its column of area codes, and sample=, "
                "the size of each sample."
            )
        frame = read(source, "the population", text=[key for key in (area, id, strata) if key])
        for key in filter(None, (area, id, strata)):
            column(frame, key, "the population")
        if taken := [name for name in (WEIGHT, STRATUM_SIZE) if name in frame]:
            raise InputError(f"Samples have their own column {listing(taken)}. Rename yours.")
        units, indicators = Survey(frame, id=id, area=area), check_indicators(indicators)
        if callable(sample):
            if strata is not None:
                raise InputError("A function given as sample= does its own stratifying.")
            return cls(units, indicators, _true_values(units, indicators), [], None, sample)
        allocation = _allocate(units, strata, sample)
        return cls(units, indicators, _true_values(units, indicators), allocation, strata, None)

    def __call__(self, rng: np.random.Generator) -> tuple[tuple[Survey, pd.DataFrame], Any]:
        census = self.units.data.copy()
        if self.sampler is not None:
            return (as_survey(self.sampler(census, rng)), census), self.truth
        chosen = [rng.choice(rows, size, replace=False) for rows, size in self.strata]
        taken = np.array([size for _, size in self.strata])
        sizes = np.array([len(rows) for rows, _ in self.strata])
        design = {WEIGHT: (sizes / np.maximum(taken, 1)).repeat(taken)}
        design[STRATUM_SIZE] = sizes.repeat(taken)
        records = census.iloc[np.concatenate(chosen)].assign(**design)
        keys = (self.units.id, self.units.area, self.stratum_column)
        return (Survey(records, WEIGHT, *keys, fpc=STRATUM_SIZE), census), self.truth


def _true_values(units: Survey, indicators: list[Indicator]) -> pd.DataFrame:
    request, (areas, group) = bind(indicators, units), units.areas
    values = [
        measure.values(units.weight_values, group, len(areas)) for measure in request.measures
    ]
    return grid_keys(areas.labels, request.keys).assign(truth=np.column_stack(values).ravel())


def _allocate(units: Survey, strata: str | None, sample: Any) -> list[tuple[Ints, int]]:
    labels = np.full(len(units), "all") if strata is None else column(units.data, strata, "")
    codes, stratum = Codes.of(labels, f"the population's '{strata}'", sort=True)
    sizes = np.bincount(stratum)
    if isinstance(sample, Mapping | pd.Series):
        if strata is None:
            raise InputError("Sample sizes by stratum need strata=, the column of strata.")
        given = pd.Series(sample)
        wanted = np.zeros(len(codes))
        found = codes.locate(given.index, "sample=", f"the population's '{strata}'")
        wanted[found] = [real_number("A sample size", size, low=0) for size in given]
    elif 0 < real_number("sample", sample, low=0) < 1:
        wanted = np.clip(np.round(sample * sizes), 1, sizes)
    else:
        wanted = np.full(len(codes), sample)
    if (wanted % 1).any() or not wanted.any():
        raise InputError(f"sample= is a whole number, or a fraction below 1, not {sample!r}.")
    if (short := wanted > sizes).any():
        where = "The population" if strata is None else f"Stratum {listing(codes.labels[short])}"
        raise InputError(f"{where} has fewer units than sample= asks for. Draw fewer.")
    order = units.order[np.argsort(stratum[units.order], kind="stable")]
    return list(zip(np.split(order, np.cumsum(sizes)[:-1]), map(int, wanted), strict=True))
