"""The survey, the census and the big data, put side by side."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.census import Census
from smallarea.data.codes import Codes
from smallarea.data.columns import find_name
from smallarea.data.geography import WHOLE
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey
from smallarea.hybrid.corrections import Covered
from smallarea.hybrid.target import Target
from smallarea.runtime.arrays import Flags, Floats, Ints, floats
from smallarea.runtime.errors import InputError, counted, real_number
from smallarea.runtime.groups import sums_by


@dataclass(frozen=True)
class SamplingFrame:
    """The list of every unit in the population, or only its size."""

    frame: pd.DataFrame | None
    areas: Codes
    #: Each census record's area.
    area_of: Ints
    counts: Floats
    #: The name of the areas' column.
    column: str | None = None

    @classmethod
    def of(
        cls, census: Source | int, id: str | None, area: str | None, features: list[str]
    ) -> SamplingFrame:
        whole = Codes(pd.Index([WHOLE]))
        if isinstance(census, numbers.Real) and area is None:
            size = real_number("census", census, low=1)
            return cls(None, whole, np.zeros(0, np.int8), floats([size]))
        if isinstance(census, numbers.Real):
            raise InputError("Areas need the census's records, not only its size.")
        ids = [id] if id else []
        if area is None:
            if (frame := read(census, "the census", text=ids)).empty:
                raise InputError("The census has no rows.")
            return cls(frame, whole, np.zeros(len(frame), np.int8), floats([len(frame)]))
        opened = Census.open(census, area, codes=ids)
        held = [name for name in [*ids, *features] if find_name(opened.reader.columns, name)]
        frame, area_of = opened.records(held)
        return cls(frame, opened.areas, area_of, floats(opened.rows), area)


@dataclass(frozen=True)
class Sources:
    """Who is in the big data, who else is in the survey, and who is left to impute."""

    survey: Survey
    population: SamplingFrame
    target: Target
    #: For each survey record: its area, and the target's columns.
    area: Ints
    values: Floats
    in_scope: Flags
    covered: Covered
    #: The survey records that lend their values, in an order that rows do not affect.
    donors: Ints
    #: The survey records known to be outside the big data, whose own values are counted.
    observed: Flags
    #: The census rows to impute, and how much of a unit each stands for, if not the whole.
    recipients: Ints
    mass: Floats | None = None
    #: Each survey record's row in the census, if they are linked.
    row_of: Ints | None = None
    parameters: dict[str, Any] = field(default_factory=dict)

    @property
    def is_linked(self) -> bool:
        return self.mass is None

    def by_area(self, terms: Floats) -> Floats:
        """Sums over the observed records."""
        return sums_by(self.area, terms * self.observed[:, None], len(self.population.areas))

    @cached_property
    def missing(self) -> Floats:
        """The number of units to impute in each area."""
        observed = self.by_area(np.ones((len(self.survey), 1)))[:, 0]
        return self.population.counts - self.covered.counts - observed

    @cached_property
    def imputed_total(self) -> tuple[Floats, Floats]:
        """What the integrator leaves for the recipients, and each record's part in its error."""
        if not self.missing.any():
            return np.zeros(self.target.width), np.zeros_like(self.values)
        weights, size = self.survey.weight_values, self.population.counts.sum()
        known = self.covered.totals.sum(axis=0)
        if self.is_linked:
            weights, size = weights * self.observed, size - self.covered.counts.sum()
            known = self.observed @ self.values
        mean = np.average(self.values, axis=0, weights=weights)
        return size * mean - known, (size / weights.sum() * weights)[:, None] * (self.values - mean)

    @property
    def scope_influence(self) -> Floats:
        """Each record's part in the error of the number of recipients who are in scope."""
        weights = self.survey.weight_values * self.observed
        if self.in_scope.all() or not weights.any():
            return np.zeros(len(weights))
        gaps = self.in_scope - np.average(self.in_scope, weights=weights)
        return (self.population.counts - self.covered.counts).sum() / weights.sum() * weights * gaps

    @property
    def known(self) -> Floats:
        return self.covered.totals + self.by_area(self.values)

    @property
    def total(self) -> Floats:
        """The data integrator."""
        return self.known.sum(axis=0) + self.imputed_total[0]

    def sizes(self, totals: Floats) -> Floats:
        """The number of units in scope in each area, given the target's totals there."""
        if self.in_scope.all():
            return self.population.counts
        if self.target.categories is not None:
            return totals[:, : self.target.shown].sum(axis=1)
        outside = self.by_area(floats(~self.in_scope[:, None]))[:, 0] + self.covered.excess
        if self.missing.any():
            weights = self.survey.weight_values * self.observed
            outside += self.missing * np.average(~self.in_scope, weights=weights)
        return self.population.counts - outside

    def require_donors(self, least: int, purpose: str, advice: str = "") -> None:
        if len(self.donors) < least and self.missing.any():
            raise InputError(
                f"There are too few donors: {len(self.donors):,} of the survey's "
                f"{counted(len(self.survey), 'record')} are outside the big data, and {purpose} "
                f"needs {least:,} to stand for the {self.missing.sum():,.0f} units that neither "
                f"source has. {advice or 'Use a larger survey.'}"
            )
