"""Labeled tables of counts in long form, read from a table or from a survey."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import column, find_column, find_name, numbers
from smallarea.data.constraints import Constraint, Table
from smallarea.data.read import Source, read
from smallarea.data.roles import COUNT_NAMES
from smallarea.data.survey import Survey
from smallarea.results.store import Saveable
from smallarea.runtime.arrays import Flags, Floats, Ints
from smallarea.runtime.errors import InputError, alternatives, counted, listing
from smallarea.tables.demands import LARGEST

#: A column's distinct labels, and each row's position among them.
Coded = tuple[Codes, Ints]
SEED_NAMES = (*COUNT_NAMES, "probability", "proportion", "share")


@dataclass(frozen=True)
class Sheet:
    """A long table: a row a cell."""

    name: str
    #: What errors call it.
    where: str
    columns: dict[str, Coded]
    counts: Floats
    #: The table that it was read as, if it has options.
    origin: Constraint | None = None

    def describe(self, row: int) -> str:
        parts = [
            f"{name} = '{codes.labels[at[row]]}'" for name, (codes, at) in self.columns.items()
        ]
        return ", ".join(parts) or "the total"

    def spelled_as(self, names: Sequence[str]) -> Sheet:
        """With columns that differ from `names` only in case and spaces renamed to them."""
        known = list(dict.fromkeys(names))
        columns = {find_name(known, name) or name: coded for name, coded in self.columns.items()}
        return replace(self, columns=columns) if len(columns) == len(self.columns) else self

    def checked(self, blanks: bool = False) -> Sheet:
        self._refuse(np.isnan(self.counts) & (not blanks), "missing", "Fill the gaps.")
        self._refuse(self.counts < 0, "negative", "Counts must be zero or more.")
        self._refuse(self.counts > LARGEST, "too large", "Use larger units.")
        return self

    def _refuse(self, flags: Flags, fault: str, advice: str) -> None:
        if (rows := np.flatnonzero(flags)).size:
            examples = "; ".join(map(self.describe, rows[:3])) + " and more" * (rows.size > 3)
            raise InputError(
                f"In {self.where}, {counted(rows.size, 'count is', 'counts are')} {fault}: "
                f"{examples}. {advice}"
            )


def as_frame(source: Source, where: str, count: str = "count") -> pd.DataFrame:
    if isinstance(source, pd.Series):
        if None in source.index.names:
            raise InputError(f"As a Series, {where} needs names for the levels of its index.")
        source = source.rename(count).reset_index()
    if isinstance(source, Saveable) and hasattr(source, "table"):
        source = source.table
    if isinstance(source, Table):
        raise InputError(f"Give {where} as a long table. An sa.Table goes in a dict of margins.")
    frame = read(source, where, text=range(64))
    if frame.empty:
        raise InputError(f"There are no rows in {where}.")
    return frame


def coded_columns(frame: pd.DataFrame, names: Sequence[Any], where: str) -> dict[str, Coded]:
    return {str(n): Codes.of(column(frame, n, where), f"'{n}' in {where}") for n in names}


def count_column(frame: pd.DataFrame, count: str, others: Sequence[str] = COUNT_NAMES) -> Any:
    found = (find_column(frame, name) for name in (count, "count", *others))
    return next((name for name in found if name is not None), None)


def read_long(source: Source, where: str, count: str, others: Sequence[str] = COUNT_NAMES) -> Sheet:
    """Every column but the counts is a label."""
    frame = as_frame(source, where, count)
    if (name := count_column(frame, count, others)) is None:
        raise InputError(
            f"There is no column '{count}' in {where}, which has {listing(frame.columns, 8)}. "
            "A long table has a column for each variable and one of counts, which count= names."
        )
    columns = coded_columns(frame, [other for other in frame.columns if other != name], where)
    return Sheet(where, where, columns, numbers(frame, name, where, gaps=True))


def survey_sheet(survey: Survey, variables: Sequence[str]) -> tuple[Sheet, Ints]:
    """A row for each record, or each person if any variable is theirs, and each row's record."""
    of_persons = survey.persons is not None and any(
        find_column(survey.data, name) is None and survey.is_of_persons(name) for name in variables
    )
    record = survey.home if of_persons else np.arange(len(survey))
    columns, survey = {}, survey.without_idle_gaps()
    for name in variables:
        values = (
            survey.person_column(name) if of_persons else column(survey.data, name, "the survey")
        )
        columns[name] = Codes.of(values, f"'{name}' in the survey")
    weights = survey.weight_values[record] * (survey.person_factors if of_persons else 1)
    return Sheet("the survey", "the survey", columns, weights), record


def require_columns(sheet: Sheet, known: Sequence[str], among: str, advice: str = "") -> None:
    for name in sheet.columns:
        if name not in known:
            raise InputError(
                f"There is a column '{name}' in {sheet.where}, but not in {among}. "
                f"{alternatives(name, known)} {advice}".strip()
            )
