"""One run of the years in some areas. A run is never stored: it is repeated when it is needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea import _core
from smallarea.data.columns import find_name
from smallarea.data.geography import Geography, Level
from smallarea.microsim.ageing.events import LifeEvent
from smallarea.microsim.ageing.persons import Newborns, PersonKinds, homes_of
from smallarea.microsim.area_weights import AreaWeights
from smallarea.runtime.arrays import Ints, u32
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, counted
from smallarea.runtime.work import Work

#: The columns of the kernel's persons. `home` and `record` are rows of the survey's two tables.
FIELDS = ("area", "id", "household", "home", "record", "kind", "age")


@dataclass(frozen=True)
class AgeingModel:
    events: list[LifeEvent]
    persons: PersonKinds
    newborns: Newborns
    geography: Geography
    #: Its units share totals, so each is aged as a whole.
    shared: Level
    years: int
    base: int
    seed: int

    def run(self, start: Start, number: int, kept: Sequence[int], work: Work) -> Run:
        counts, pyramids, persons, refusal = _core.age(self, start, number, list(kept), work)
        if refusal:
            raise InputError(self._refusal(self.events[refusal[0]], *refusal[1:]))
        return Run(
            counts.reshape(len(start.areas), self.years, len(self.events) + 2),
            pyramids.reshape(self.years + 1, self.persons.sexes, -1).astype(np.int64),
            [dict(zip(FIELDS, rows.reshape(-1, len(FIELDS)).T, strict=True)) for rows in persons],
        )

    def _refusal(self, event: LifeEvent, step: int, *found: int) -> str:
        year = self.base + step
        if event.totals is not None and len(found) == 2:
            row, at_risk = found
            return (
                f"In {event.totals.name}, the total of {event.totals.values[row]:,.0f} for "
                f"{event.totals.describe(row)} cannot be met in year {year}: it can happen to only "
                f"{counted(at_risk, 'person')}, who have a rate above zero."
            )
        (area, age, kind), persons = found, self.persons
        facts = {"area": self.geography.areas.labels[area], "year": year, "age": age}
        for heading in event.columns:
            if (level := self.geography.find(heading)) is not None:
                facts[heading] = level.units.labels[level.of_area[area]]
            elif (name := find_name(persons.states, heading)) is not None:
                facts[name] = persons.states[name].labels[persons.digit(name, kind)]
        return (
            f"No row of {event.source} covers a person with "
            f"{', '.join(f'{name}={value}' for name, value in facts.items())}. Add one, with a "
            "rate of 0 if it never happens. An age or a year may be a range, such as '90+'."
        )


@dataclass(frozen=True)
class Run:
    #: By area and year: the count of each event, then the persons and households at its end.
    counts: Ints
    #: Persons by step, sex and age.
    pyramids: Ints
    #: For each step that was kept, each of `FIELDS`.
    persons: list[dict[str, Any]]


@dataclass(frozen=True)
class Start:
    """Some areas, and how often each holds each survey household."""

    areas: Ints
    keys: Any
    #: Where each run of areas that share totals begins.
    groups: Ints
    rows: Ints
    homes: Ints
    copies: Ints

    def __len__(self) -> int:
        return len(self.areas)


def head_counts(weights: AreaWeights) -> tuple[Ints, Ints]:
    """Each area's persons and households at the start, including any with no members."""
    assert weights.selection is not None
    members = np.bincount(homes_of(weights.survey), minlength=len(weights.survey))
    persons = weights.selection.counts @ members.astype(np.int32)
    return persons.astype(np.int64), weights.selection.spread[:, 0].astype(np.int64)


def starts(weights: AreaWeights, level: Level, persons: float, areas: Any = None) -> Starts:
    """Whole units of `level`, about so many persons at a time: all, or those that hold `areas`."""
    order = np.argsort(level.of_area, kind="stable")
    if areas is not None:
        order = order[np.isin(level.of_area[order], level.of_area[areas])]
    held = np.bincount(level.of_area[order], head_counts(weights)[0][order], len(level.units))
    batch = ((np.cumsum(held) - held) // persons)[level.of_area[order]]
    return Starts(weights, level, np.split(order, np.flatnonzero(np.diff(batch)) + 1))


@dataclass(frozen=True)
class Starts(Sequence[Start]):
    """Each is made when it is asked for, so that the population is not held twice."""

    weights: AreaWeights
    level: Level
    batches: list[Ints]

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, at: Any) -> Any:
        assert self.weights.selection is not None
        areas = self.batches[at]
        counts = self.weights.selection.counts[areas]
        groups = np.flatnonzero(np.diff(self.level.of_area[areas], prepend=-1, append=-2))
        keys = self.weights.geography.areas.keys()[areas]
        return Start(
            u32(areas), keys, *map(u32, (groups, counts.indptr, counts.indices, counts.data))
        )

    @property
    def sizes(self) -> list[int]:
        return [len(areas) for areas in self.batches]


def first_run(model: AgeingModel, start: Start, work: Work) -> Arrays:
    run = model.run(start, 0, [], work)
    return {"counts": run.counts, "pyramids": run.pyramids}


def described(
    model: AgeingModel, frame: pd.DataFrame, persons: dict[str, Any]
) -> dict[str, pd.Series]:
    """The columns of `frame`, which has the survey's persons, for these persons of a run."""
    kinds, columns = model.persons, {}
    for name, values in frame.items():
        if name == kinds.age_column:
            columns[name] = pd.Series(persons["age"].astype(np.int64))
        elif name in kinds.states:
            columns[name] = pd.Series(
                kinds.states[name].labels.take(kinds.digit(name, persons["kind"]))
            )
        else:
            columns[name] = values.take(persons["record"]).reset_index(drop=True)
    return columns
