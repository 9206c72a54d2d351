"""Indicators applied to a survey's households and persons, and split by subgroup."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import VALUE_CODES, Codes, ValueCodes
from smallarea.data.columns import amounts, column, find_column, numbers
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator, Ratio
from smallarea.indicators.measures import Adds, Measure
from smallarea.indicators.relative import weighted_measures
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, for_each, listing, one_or_more

#: The column that holds each person's size, times their weight over their household's.
_OWN_WEIGHT = "(own weight)"


@dataclass(frozen=True)
class Request:
    """The figures to estimate in each area."""

    measures: list[Measure]
    #: A row a measure: `indicator`, and a column for each subgroup variable.
    keys: pd.DataFrame

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {measure.name: measure.bounds for measure in self.measures}

    @property
    def adds(self) -> dict[str, Adds]:
        return {measure.name: measure.adds for measure in self.measures}


@dataclass(frozen=True)
class Applied:
    """One indicator's measures, which share their units."""

    measures: list[Measure]
    #: The labels of each subgroup. With no subgroups there is one, with no labels.
    subgroups: list[list[Any]]
    #: Each unit's subgroup.
    member: Ints
    #: Whether units were left out for having no value.
    has_gaps: bool


def check_indicators(indicators: Sequence[Any]) -> list[Indicator]:
    """At least one indicator, given one by one or as a list."""
    if len(indicators) == 1 and isinstance(indicators[0], list | tuple):
        indicators = indicators[0]
    if not indicators:
        raise InputError("Say what to estimate, as in sa.Mean('income') or sa.Share('tenure').")
    for indicator in indicators:
        if not isinstance(indicator, Indicator):
            raise InputError(f"{indicator!r} is not an indicator. Try sa.Mean({indicator!r}).")
    return list(indicators)


def require_distinct(names: Sequence[str]) -> None:
    index = pd.Index(names)
    if index.has_duplicates:
        twice = listing(index[index.duplicated()].unique())
        raise InputError(f"More than one indicator is called {twice}. Tell them apart with name=.")


def subgroup_columns(by: str | Sequence[str] | None) -> list[str]:
    names = one_or_more(by)
    if taken := [name for name in names if name in ("area", "indicator") or names.count(name) > 1]:
        raise InputError(f"by= cannot hold {listing(taken[:1])}: the results have that column.")
    return names


def apply(
    indicators: Sequence[Any],
    survey: Survey,
    by: str | Sequence[str] | None = None,
    weights: Floats | None = None,
) -> list[Applied]:
    """Each indicator's measures on all its units, and the subgroups of the columns `by`.

    `weights` make the records stand for the nation, if the survey's own do not.
    """
    weights = survey.weight_values if weights is None else weights
    by, survey = subgroup_columns(by), survey.without_idle_gaps()

    def one(indicator: Indicator) -> Applied:
        frame, of_persons = _units(indicator, survey, by)
        where, records = ("the persons", survey.home) if of_persons else ("the survey", None)
        frame.attrs = _value_codes(survey)
        sized = indicator
        if of_persons and survey.person_weight is not None:
            sizes = 1.0 if indicator.size is None else amounts(frame, indicator.size, where)
            frame[_OWN_WEIGHT] = sizes * survey.person_factors
            sized = replace(indicator, size=_OWN_WEIGHT)
        measures = weighted_measures(sized, frame, where, weights, records)
        has_gaps = indicator.skip_missing and frame[indicator.columns].isna().any(axis=None)
        return Applied(measures, *_subgroups(frame, by), bool(has_gaps))

    applied = for_each(one, check_indicators(indicators))
    require_distinct([measure.name for each in applied for measure in each.measures])
    return applied


def bind(
    indicators: Sequence[Any],
    survey: Survey,
    by: str | Sequence[str] | None = None,
    weights: Floats | None = None,
) -> Request:
    """Each indicator's measures, once for every subgroup of the columns `by`."""
    measures, keys = [], []
    for each in apply(indicators, survey, by, weights):
        for measure in each.measures:
            for index, subgroup in enumerate(each.subgroups):
                measures.append(measure.within(each.member == index))
                keys.append([measure.name, *subgroup])
    return Request(measures, pd.DataFrame(keys, columns=["indicator", *subgroup_columns(by)]))


def _value_codes(survey: Survey) -> dict[Any, Any]:
    frames = [frame for frame in (survey.data, survey.persons) if frame is not None]
    codes = ValueCodes(x for frame in frames for x in frame.attrs.get(VALUE_CODES, {}).items())
    return {VALUE_CODES: codes} if codes else {}


def _units(indicator: Indicator, survey: Survey, by: list[str]) -> tuple[pd.DataFrame, bool]:
    """The columns that `indicator` needs, with a row a unit, and whether units are persons."""
    personal = {name: survey.is_of_persons(name, indicator.unit) for name in indicator.columns}
    needed = [*personal, *by, *([indicator.size] if indicator.size else [])]
    for name in by if survey.persons is not None else ():
        shared = all(find_column(t, name) is not None for t in (survey.data, survey.persons))
        if (
            shared
            and indicator.unit is None
            and any(personal.values())
            and name != survey.household
        ):
            raise InputError(
                f"Both the households and the persons have a column '{name}'. Rename one, or give "
                f"'{indicator.label}' unit='person' to split by the persons' own."
            )
    # Household income over persons employed: each total is taken over its own units.
    mixed = isinstance(indicator, Ratio) and len(set(personal.values())) > 1
    if indicator.unit == "person" or (any(personal.values()) and not mixed):
        return pd.DataFrame({name: survey.person_column(name) for name in needed}), True
    columns = {}
    for name in needed:
        if personal.get(name):
            values = numbers(survey.persons, name, "the persons", gaps=True)
            columns[name] = pd.Series(
                np.bincount(survey.home, values * survey.person_factors, len(survey))
            )
        elif name not in personal and name not in survey.data and survey.is_of_persons(name):
            raise InputError(
                f"'{name}' describes persons, but '{indicator.label}' counts households. "
                "Give it unit='person' to count each member with their household's value."
            )
        else:
            columns[name] = column(survey.data, name, "the survey")
    return pd.DataFrame(columns), False


def _subgroups(frame: pd.DataFrame, by: list[str]) -> tuple[list[list[Any]], Ints]:
    """The combinations of `by` that occur, and each unit's."""
    if not by:
        return [[]], np.zeros(len(frame), dtype=np.intp)
    coded = [Codes.of(frame[name], f"by='{name}'", sort=True) for name in by]
    member: Ints = np.zeros(len(frame), dtype=np.int64)
    for codes, positions in coded:
        combined = member * len(codes) + positions
        _, first, member = np.unique(combined, return_index=True, return_inverse=True)
    labels = [codes.labels[positions[first]] for codes, positions in coded]
    return [list(row) for row in zip(*labels, strict=True)], member
