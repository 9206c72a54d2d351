"""Tables of rates or totals, and which of their rows applies to whom."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smallarea.calibration.categories import range_of
from smallarea.data.codes import Codes
from smallarea.data.columns import complete, find_column, find_name, numbers, rows_named
from smallarea.data.geography import Geography, Level
from smallarea.data.read import read
from smallarea.microsim.ageing.persons import PersonKinds
from smallarea.runtime.arrays import Flags, Floats, Ints, u32
from smallarea.runtime.errors import InputError, listing
from smallarea.runtime.groups import runs

MOST_CELLS = 200_000_000


@dataclass(frozen=True)
class Schedule:
    """A number for each row of conditions."""

    name: str
    conditions: pd.DataFrame
    values: Floats

    @classmethod
    def of_rates(cls, source: Any, name: str) -> Schedule:
        table = cls._read({"rate": [source]} if isinstance(source, Real) else source, name, "rate")
        if (wrong := (table.values < 0) | (table.values > 1)).any():
            raise InputError(
                f"In {name}, the rate is outside 0 to 1 in {rows_named(wrong)}: it is "
                f"{table.values[wrong][0]:g} for {table.describe(int(wrong.argmax()))}. "
                "A rate is the chance in one year, so divide one per thousand by 1,000."
            )
        return table

    @classmethod
    def of_totals(cls, source: Any, event: str) -> Schedule:
        name = f"align['{event}']"
        table = cls._read(source, name, "total", "count", "target", event)
        if (wrong := (table.values < 0) | (table.values % 1 != 0)).any():
            raise InputError(
                f"In {name}, the total for {table.describe(int(wrong.argmax()))} is "
                f"{table.values[wrong][0]:g}, which cannot be met. Give whole numbers of events."
            )
        return table

    @classmethod
    def _read(cls, source: Any, name: str, *headings: str) -> Schedule:
        frame = read(source, name, text=range(64))
        heading = next((x for x in headings if find_column(frame, x) is not None), headings[0])
        values = numbers(frame, heading, name)
        if not len(values):
            raise InputError(f"There are no rows in {name}.")
        conditions = frame.drop(columns=find_column(frame, heading))
        for each in conditions:
            complete(conditions, each, name)
        return cls(name, conditions, values)

    def column(self, name: str) -> pd.Series | None:
        found = find_column(self.conditions, name)
        return None if found is None else self.conditions[found]

    def only(self, rows: Flags, *without: str) -> Schedule:
        dropped = [find_column(self.conditions, x) for x in without if self.column(x) is not None]
        conditions = self.conditions[rows].drop(columns=dropped)
        return replace(self, conditions=conditions, values=self.values[rows])

    def describe(self, row: int) -> str:
        pairs = [f"{name}={values.iloc[row]}" for name, values in self.conditions.items()]
        return ", ".join(pairs) or "everyone"

    def ranges(self, name: str) -> tuple[Floats, Floats] | None:
        """Each row's range of a column of whole numbers, from its low end to before its high."""
        if (values := self.column(name)) is None:
            return None
        codes, position = Codes.of(values, f"'{name}' of {self.name}")
        found = [range_of(text) for text in codes.text]
        if unread := codes.labels[[x is None or x[0] >= x[1] for x in found]].tolist():
            raise InputError(
                f"In {self.name}, '{name}' cannot be {listing(unread)}. Give whole numbers, or "
                "ranges such as '0-4' and '85+'."
            )
        low, high = np.array(found, dtype=float)[position].T
        return low, high

    def level(self, geography: Geography) -> Level | None:
        """The finest level that it has a column for."""
        found = filter(None, (geography.find(name) for name in self.conditions))
        return max(found, key=lambda level: len(level.units), default=None)

    def person_columns(self, geography: Geography) -> list[str]:
        special = ["year", "age", "from", "to"]
        others = [name for name in self.conditions if find_name(special, name) is None]
        return [name for name in others if geography.find(name) is None]


@dataclass(frozen=True)
class Axis:
    """One condition, cut into slots. A row covers a run of them."""

    first: Ints
    count: Ints
    slots: int
    #: The slot of each year, area, age or kind.
    slot: Ints

    @classmethod
    def of_ranges(cls, low: Floats, high: Floats, values: Any) -> Axis:
        cuts = np.unique(np.append(low, high))
        first, end = np.searchsorted(cuts, low), np.searchsorted(cuts, high)
        slot = (np.searchsorted(cuts, values, "right") - 1) % len(cuts)
        return cls(first, end - first, len(cuts), slot)

    @classmethod
    def of_codes(cls, found: Ints, codes: int, slot: Ints) -> Axis:
        """A row whose code was not found applies to nobody."""
        return cls(found, (found >= 0).astype(np.intp), codes, slot)


@dataclass(frozen=True)
class RateLookup:
    """A value for each year, area, age and kind of person. The offsets add up to its position."""

    #: NaN where no row applies.
    values: Floats
    by_step: Ints
    by_area: Ints
    by_age: Ints
    by_kind: Ints
    width: int


@dataclass(frozen=True)
class Grid:
    """The years, areas and persons that schedules are laid over."""

    years: Ints
    geography: Geography
    persons: PersonKinds

    def lookup(self, schedule: Schedule, values: Floats, rows: Any = slice(None)) -> RateLookup:
        """`values` has one for each row. The cells are the same, whichever `rows` are used."""
        groups = self._axes(schedule)
        axes = [axis for group in groups for axis in group]
        if (size := math.prod(axis.slots for axis in axes)) > MOST_CELLS:
            raise InputError(
                f"The conditions of {schedule.name} cross to {size:,} cells. Use fewer."
            )
        row = np.arange(len(values))[rows]
        cell = np.zeros(len(row), dtype=np.int64)
        for axis in axes:
            count = axis.count[row]
            cell = np.repeat(cell, count) * axis.slots + runs(axis.first[row], count)
            row = np.repeat(row, count)
        table = np.full(size, -1)
        table[cell] = row
        if (twice := np.flatnonzero(table[cell] != row)).size:
            one, other = row[twice[0]], table[cell[twice[0]]]
            raise InputError(
                f"In {schedule.name}, two rows apply to the same persons: those for "
                f"{schedule.describe(one)} and for {schedule.describe(other)}. Remove one."
            )
        lengths = len(self.years), len(self.geography.areas), self.persons.ages, len(self.persons)
        offsets, stride = [np.zeros(length, dtype=np.int64) for length in lengths], size
        for offset, group in zip(offsets, groups, strict=True):
            for axis in group:
                stride //= axis.slots
                offset += axis.slot * stride
        width = math.prod(axis.slots for axis in groups[2] + groups[3])
        by_step, by_area, by_age, by_kind = map(u32, offsets)
        found = np.append(values, np.nan)[table]
        return RateLookup(found, by_step, by_area, by_age, by_kind, width)

    def _axes(self, schedule: Schedule) -> list[list[Axis]]:
        """Those of the year, the area, the age and the kind."""
        axes: list[list[Axis]] = [[], [], [], []]
        for at, name, values in ((0, "year", self.years), (2, "age", np.arange(self.persons.ages))):
            if (ranges := schedule.ranges(name)) is not None:
                axes[at].append(Axis.of_ranges(*ranges, values))
        if (level := schedule.level(self.geography)) is not None:
            name = next(x for x in schedule.conditions if self.geography.find(x) is level)
            where, known = f"'{name}' of {schedule.name}", "the population"
            found = level.units.locate(schedule.conditions[name], where, known)
            axes[1].append(Axis.of_codes(found, len(level.units), level.of_area))
        for heading in schedule.person_columns(self.geography):
            state = self.persons.named(heading)
            codes, digit = self.persons.states[state], self.persons.digit(state)
            found = codes.find(schedule.conditions[heading])
            is_banded = (found < 0).any() and codes.labels.dtype.kind in "iuf"
            if is_banded and (ranges := schedule.ranges(heading)) is not None:
                axes[3].append(Axis.of_ranges(*ranges, codes.labels.to_numpy()[digit]))
            else:
                axes[3].append(Axis.of_codes(found, len(codes), digit))
        return axes

    def sparing(self, rates: RateLookup, ages: Flags, kinds: Flags) -> RateLookup:
        """The same rates, but zero at these ages and for these kinds."""
        width = rates.width
        values = np.pad(rates.values.reshape(-1, width), [(0, 0), (0, 2 * width)]).ravel()
        by_age, by_kind = u32(rates.by_age + width * ages), u32(rates.by_kind + width * kinds)
        return RateLookup(values, 3 * rates.by_step, 3 * rates.by_area, by_age, by_kind, 3 * width)
