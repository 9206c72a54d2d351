"""A survey, ready for a unit-level model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, find_column, numbers
from smallarea.data.formulas import columns_of, response_of, split_formula
from smallarea.data.predictors import Predictors
from smallarea.data.survey import Survey, as_survey
from smallarea.runtime.arrays import Floats, Ints, floats
from smallarea.runtime.errors import InputError, listing
from smallarea.runtime.groups import runs
from smallarea.unit.kernel import Keys, Population


@dataclass(frozen=True)
class Sample:
    """The survey's units, grouped by area, in an order that shuffling its rows does not change."""

    responses: list[str]
    #: A row a unit and a column a response.
    values: Floats
    x: Floats
    weights: Floats
    predictors: Predictors
    #: The name of the area column.
    area_column: str
    areas: Codes
    #: Each unit's position in `areas`, rising.
    area: Ints
    #: Area `a` holds the units `offsets[a]:offsets[a + 1]`.
    offsets: Ints
    #: The units' rows, for any other column.
    frame: pd.DataFrame
    #: Each unit's record in the survey.
    records: Ints
    #: What a unit is: a "record", a "household" or a "person".
    unit: str

    @classmethod
    def of(cls, formula: str, survey: Survey, *, several: bool = False) -> Sample:
        """The units are the survey's records, or its persons if they have the response."""
        responses, terms = split_formula(formula)
        if not several:
            response_of(formula)
        elif len(set(responses)) < len(responses):
            raise InputError(f"The formula names a response twice: {listing(responses)}.")
        areas, area = as_survey(survey).areas
        frame, records = _units(survey, responses, columns_of(terms))
        of_records = frame is survey.data
        weights = survey.weight_values[records] * (1 if of_records else survey.person_factors)
        if not weights.all():
            # A record of zero weight may be blank, and then takes no part.
            read = {find_column(frame, name) for name in [*responses, *columns_of(terms)]} - {None}
            used = (weights > 0) | frame[list(read)].notna().all(axis=1).to_numpy()
            if np.isin(area, area[records[used]])[records].all():
                frame, records, weights = frame[used], records[used], weights[used]
        labels = survey.ids.labels[records] if survey.id else None
        values = np.column_stack(
            [numbers(frame, name, "the survey", labels=labels) for name in responses]
        )
        predictors, x = Predictors.fit(formula, frame, "the survey", labels)
        if not predictors.names:
            raise InputError(f"The formula '{formula}' has no terms. For a constant, write '~ 1'.")
        area = area[records]
        order = _sorted_by((survey.order.argsort()[records], weights, *x.T), (*values.T, area))
        return cls(
            responses,
            values[order],
            x[order],
            weights[order],
            predictors,
            str(survey.area),
            areas,
            area[order],
            np.searchsorted(area[order], np.arange(len(areas) + 1)),
            frame.take(order).reset_index(drop=True),
            records[order],
            "record" if survey.persons is None else "household" if of_records else "person",
        )

    def __len__(self) -> int:
        return len(self.area)

    @property
    def y(self) -> Floats:
        """The first response."""
        return np.ascontiguousarray(self.values[:, 0])

    @property
    def sizes(self) -> Ints:
        """The number of units in each sampled area."""
        return np.diff(self.offsets)

    def sizes_of(self, name: str | None) -> Floats:
        """Each unit's size, or one if there is no such column in the survey."""
        if name is None or find_column(self.frame, name) is None:
            return np.ones(len(self))
        return amounts(self.frame, name, "the survey")

    def units_of(self, areas: Ints) -> tuple[Ints, Ints]:
        """The units of `areas`, in which -1 has none, and the offsets that group them."""
        sizes = np.append(self.sizes, 0)[areas]
        return runs(self.offsets[areas], sizes), np.append(0, np.cumsum(sizes))

    def population(self, areas: Ints, keys: Keys) -> Population:
        """The units of `areas`, as the kernels take them."""
        units, offsets = self.units_of(areas)
        ones, frame = np.ones(len(units)), self.frame.take(units)
        return Population(self.x[units], offsets, ones, ones, keys, areas, frame, "the survey")

    def basis(self) -> tuple[Floats, Floats]:
        """The terms made orthogonal with unit mean square, so that their scales do not matter.

        Also returns the matrix that turns their coefficients into those of the terms.
        """
        orthonormal, upper = np.linalg.qr(self.x)
        return floats(orthonormal * len(self) ** 0.5), np.linalg.inv(upper) * len(self) ** 0.5


def _sorted_by(minor: tuple[np.ndarray, ...], major: tuple[np.ndarray, ...]) -> Ints:
    """`np.lexsort((*minor, *major))`, which sorts only the tied rows by every key.

    >>> _sorted_by((np.array([9, 8, 7]),), (np.array([1, 0, 1]),)).tolist()
    [1, 2, 0]
    """
    order = np.lexsort(major)
    as_next = np.logical_and.reduce([np.diff(key[order]) == 0 for key in major])
    tied = np.append(as_next, False) | np.append(False, as_next)
    rows = order[tied]
    order[tied] = rows[np.lexsort([key[rows] for key in (*minor, *major)])]
    return order


def _units(
    survey: Survey, responses: list[str], covariates: list[str]
) -> tuple[pd.DataFrame, Ints]:
    persons = survey.persons
    if persons is None or find_column(survey.data, responses[0]) is not None:
        return survey.data, np.arange(len(survey))
    for name in [*responses, *covariates]:
        survey.is_of_persons(name, "person")
    shared = survey.data.drop(columns=persons.columns, errors="ignore").take(survey.home)
    return pd.concat([persons, shared.reset_index(drop=True)], axis=1), survey.home
