"""The user's tables, turned into events that each happen to a person in a year or do not."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import find_name
from smallarea.data.geography import Level, parents
from smallarea.microsim.ageing.schedules import Grid, RateLookup, Schedule
from smallarea.runtime.arrays import Flags, Floats, Ints, floats, u32
from smallarea.runtime.errors import InputError, alternatives, for_each, listing, together, warn

#: Each vital event's argument, and what it does.
VITAL = {
    "births": ("fertility", "birth"),
    "deaths": ("mortality", "leave"),
    "departures": ("migration", "leave"),
    "arrivals": ("migration", "arrival"),
}
#: A person's marks for the year have a bit for leaving, and one for each column that changes.
GONE, MOST_TRANSITIONS = 1, 15


@dataclass(frozen=True)
class LifeEvent:
    name: str
    effect: str
    rates: RateLookup
    #: What errors call its rates, and the columns that those depend on.
    source: str
    columns: list[str]
    #: It marks a person with these bits, and passes over those who have any `excluded`.
    mark: int = 0
    excluded: int = 0
    #: The new kind of each kind.
    becomes: Ints | None = None
    totals: Schedule | None = None
    #: Each person's row of the totals.
    rows: RateLookup | None = None

    @property
    def alignment(self) -> tuple[RateLookup, Floats] | None:
        return None if self.totals is None or self.rows is None else (self.rows, self.totals.values)

    @property
    def key(self) -> int:
        return int(Codes(pd.Index([self.name])).keys()[0])


@dataclass(frozen=True)
class Tables:
    """All that can be read and checked without the population. Each is by event, or by column."""

    vital: dict[str, Schedule]
    transitions: dict[str, Schedule]
    totals: dict[str, Schedule]

    @classmethod
    def read(cls, vital: Mapping[str, Any], transitions: Any, align: Any) -> Tables:
        for option, given in (("transitions", transitions), ("align", align)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"{option}= must be a dict of tables, each under its name.")
        given = {name: source for name, source in vital.items() if source is not None}
        columns, align = dict(transitions or {}), dict(align or {})
        if len(columns) > MOST_TRANSITIONS:
            raise InputError(f"transitions= can change at most {MOST_TRANSITIONS} columns.")
        rates, changes, totals = together(
            lambda: for_each(lambda name: Schedule.of_rates(given[name], name), given),
            lambda: for_each(lambda name: _read_transitions(columns[name], name), columns),
            lambda: for_each(lambda x: Schedule.of_totals(align[x], x), align),
        )
        events = {event: table for each in rates for event, table in _by_event(each)}
        changes, aligned = dict(zip(columns, changes, strict=True)), {}
        for name, table in zip(align, totals, strict=True):
            if name in vital:
                named = list(_by_event(table, name))
            elif name in changes and table.column("to") is None:
                raise InputError(f"{table.name} needs a column 'to', the state that is entered.")
            else:
                named = [(name, table)]
            for event, own in named:
                if event in aligned or event not in events | changes:
                    raise InputError(
                        f"align= has totals for '{event}', which needs one table of them and one "
                        f"of rates. {alternatives(event, events | changes)}"
                    )
                aligned[event] = own
        return cls(events, changes, aligned)

    def __iter__(self) -> Iterator[Schedule]:
        for tables in (self.vital, self.transitions, self.totals):
            yield from tables.values()

    def first_year(self, years: int) -> int:
        """The earliest that any table names, or else zero."""
        starts = [ranges[0] for table in self if (ranges := table.ranges("year")) is not None]
        named = np.unique(np.concatenate([[], *starts]))
        named = named[np.isfinite(named)]
        if len(named) > years + 1:
            warn(f"The first year is taken to be {named[0]:.0f}. If it is not, give base=.")
        return int(named[0]) if len(named) else 0

    def mothers(self) -> list[Any]:
        """The sexes that the table of fertility gives a rate above zero."""
        table = self.vital["births"]
        return [] if (sex := table.column("sex")) is None else list(sex[table.values > 0].unique())

    def events(self, grid: Grid, female: int | None) -> list[LifeEvent]:
        """In the order that they are decided: those who die do not also leave, or change."""
        events = []
        for name in filter(self.vital.__contains__, VITAL):
            table, effect = self.vital[name], VITAL[name][1]
            rates = grid.lookup(table, table.values)
            if female is not None and name == "births":
                rates = grid.sparing(rates, *_childless(table, grid, female))
            gone = GONE * (effect == "leave")
            event = LifeEvent(name, effect, rates, table.name, list(table.conditions), gone, gone)
            events.append(_aligned(event, self.totals.get(name), grid))
        for at, name in enumerate(sorted(self.transitions)):
            events += _changes(name, self.transitions[name], self.totals.get(name), grid, 2 << at)
        return events

    def shared_level(self, grid: Grid) -> Level:
        """The finest whose units can be aged apart, because no total crosses them."""
        geography = grid.geography
        whole = Level.whole(geography.areas)
        used = [table.level(geography) or whole for table in self.totals.values()]
        finest_first = sorted(geography.levels, key=lambda level: -len(level.units))
        holding = (x for x in finest_first if all(parents(each, x) is not None for each in used))
        return next(holding, whole)


def _read_transitions(source: Any, name: str) -> Schedule:
    table = Schedule.of_rates(source, f"transitions['{name}']")
    if find_name(["age", "sex", *VITAL], name) is not None:
        raise InputError(f"transitions= cannot change '{name}'.")
    if lacking := [heading for heading in ("from", "to") if table.column(heading) is None]:
        raise InputError(
            f"{table.name} needs the columns 'from' and 'to', but lacks {listing(lacking)}."
        )
    return table


def _by_event(table: Schedule, argument: str | None = None) -> Iterator[tuple[str, Schedule]]:
    """Only migration has two events, which its `direction` tells apart."""
    names = [name for name, (given, _) in VITAL.items() if given == (argument or table.name)]
    direction = table.column("direction")
    if extra := [x for x in ("from", "to") if table.column(x) is not None]:
        raise InputError(f"{table.name} cannot have {listing(extra)}, which is for transitions=.")
    if len(names) == 1 or direction is None:
        if len(names) > 1 and argument is None:
            warn(
                "The rates of migration are taken as chances of leaving, and nobody arrives. Give "
                "the table a column 'direction' of 'out' and 'in' to say which is meant."
            )
        yield names[0], table
        return
    way = Codes(pd.Index(["out", "in"])).locate(direction, "'direction'", "'out' and 'in'")
    yield from ((names[at], table.only(way == at, "direction")) for at in np.unique(way))


def _childless(table: Schedule, grid: Grid, female: int) -> tuple[Flags, Flags]:
    """The ages outside the table's span, and the kinds of a sex that it is not about."""
    persons, ages = grid.persons, np.arange(grid.persons.ages)
    low, high = table.ranges("age") or (ages, ages + 1)
    sex, sexes = table.column("sex"), persons.states[persons.sex_column]
    listed = [female] if sex is None else [female, *sexes.find(sex.unique())]
    return (ages < low.min()) | (ages >= high.max()), ~np.isin(persons.sex_of_kind, listed)


def _aligned(event: LifeEvent, totals: Schedule | None, grid: Grid) -> LifeEvent:
    if totals is None or not len(totals.values):
        return event
    rows = grid.lookup(totals, floats(np.arange(len(totals.values))))
    is_lost = ~np.isin(np.arange(len(totals.values)), rows.values) & (totals.values > 0)
    if is_lost.any():
        raise InputError(
            f"In {totals.name}, the total for {totals.describe(int(is_lost.argmax()))} cannot be "
            "met, because there are no such persons. Check its labels."
        )
    years = totals.ranges("year")
    if years and not ((years[0] <= grid.years[:, None]) & (grid.years[:, None] < years[1])).any():
        warn(f"No total of {totals.name} is for a year that is simulated. Check base=.")
    return replace(event, totals=totals, rows=rows)


def _changes(
    heading: str, table: Schedule, totals: Schedule | None, grid: Grid, mark: int
) -> Iterator[LifeEvent]:
    """An event for each state that can be entered, at its rate among those not yet moved."""
    name = grid.persons.named(heading)
    states, digit = grid.persons.states[name], grid.persons.digit(name)

    def coded(given: Schedule, end: str) -> Ints:
        return states.locate(given.column(end), f"'{end}' of {given.name}", f"column '{name}'")

    def by_origin(given: Schedule) -> Schedule:
        if (origins := given.column("from")) is None:
            return given
        return replace(given, conditions=given.conditions.rename(columns={origins.name: name}))

    origin, destination = coded(table, "from"), coded(table, "to")
    table, everything = by_origin(table), np.ones(len(origin), dtype=bool)
    distinct = table.only(everything, "to")
    rows_to = [destination == to for to in np.unique(destination)]
    stacked = np.array([grid.lookup(distinct, table.values, rows).values for rows in rows_to])
    is_covered, stacked = ~np.isnan(stacked).all(axis=0), np.nan_to_num(stacked)
    if (excess := np.flatnonzero(stacked.sum(axis=0) > 1 + 1e-9)).size:
        largest = rows_to[stacked[:, excess[0]].argmax()]
        row = grid.lookup(distinct, floats(np.arange(len(origin))), largest).values[excess[0]]
        raise InputError(
            f"In {table.name}, the rates out of {distinct.describe(int(row))} add up to "
            f"{stacked[:, excess[0]].sum():g}, which is more than 1."
        )
    wanted: Any = None if totals is None else coded(totals, "to")
    moving = np.unique(destination[destination != origin])
    if totals is not None and (lost := ~np.isin(wanted, moving) & (totals.values > 0)).any():
        raise InputError(
            f"In {totals.name}, the total for {totals.describe(int(lost.argmax()))} cannot be met, "
            f"because {table.name} has no rate of entering that state."
        )
    left, no_ages = np.ones(stacked.shape[1]), np.zeros(grid.persons.ages, dtype=bool)
    for to in moving:
        lookup = grid.lookup(distinct, table.values, (destination == to) & (origin != to))
        share = np.nan_to_num(lookup.values)
        rate = np.where(share >= left - 1e-12, share > 0, share / np.maximum(left, 1e-12))
        left = left - share
        lookup = replace(lookup, values=np.where(is_covered, rate, np.nan))
        # A state with no rows out of it is kept for life.
        rates = grid.sparing(lookup, no_ages, ~np.isin(digit, origin[origin != destination]))
        becomes = u32(np.arange(len(digit)) + (to - digit) * grid.persons.stride(name))
        label, columns = f"{name}={states.text[to]}", list(distinct.conditions)
        event = LifeEvent(label, "change", rates, table.name, columns, mark, mark | GONE, becomes)
        own = None if totals is None else by_origin(totals.only(wanted == to))
        yield _aligned(event, own, grid)
