"""A year's whole set of tables, from the few that are projected and the rest of the year before.

A table that is not projected keeps each area's shares, and follows the area's size. Where it has a
variable in common with a projected one, it is raked to that table's margin. That is also how a
projection for districts is shared out among their areas.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.calibration.tables import link_table
from smallarea.data.codes import Codes
from smallarea.data.constraints import Constraint, Constraints, Table, align_counts
from smallarea.data.counts import Counts
from smallarea.data.geography import WHOLE, Geography, Level, parents, require_parents
from smallarea.data.survey import Survey
from smallarea.microsim.uprating import Uprating
from smallarea.results.factors import one_each
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, listing, warn

MOST_SWEEPS = 500
#: A column of ones, by which an area's size is given where no table is left to give it.
EVERYONE = {False: "(household)", True: "(person)"}


@dataclass(frozen=True)
class Dated:
    """A table, and the year whose money its amounts or bands are in."""

    table: Constraint
    year: int
    of_persons: bool
    is_complete: bool

    @classmethod
    def of(cls, table: Constraint, year: int, survey: Survey) -> Dated:
        linked = link_table(survey, table)
        return cls(table, year, linked.of_persons, linked.is_complete)

    @property
    def values(self) -> Floats:
        return self.table.counts.values

    @property
    def sizes(self) -> Floats:
        sums, published = self.values.sum(axis=1), self.table.counts.totals
        return sums if published is None else np.where(np.isnan(sums), published, sums)

    def holding(self, values: Floats) -> Dated:
        counts = self.table.counts
        growth = divide(np.nansum(values, axis=1), np.nansum(counts.values, axis=1), 1.0)
        totals = None if counts.totals is None else counts.totals * growth
        return replace(
            self, table=replace(self.table, counts=replace(counts, values=values, totals=totals))
        )

    def shared_with(self, other: Dated) -> list[str]:
        if self.table.name == other.table.name:
            return self.table.variables
        is_alike = self.is_complete and other.is_complete and self.of_persons == other.of_persons
        return [x for x in self.table.variables if is_alike and x in other.table.variables]


@dataclass(frozen=True)
class Margin:
    """What a carried table is to add up to: a row for each of some units, and a column a group."""

    unit: Ints
    group: Ints
    targets: Floats

    @classmethod
    def between(cls, carried: Constraint, given: Constraint, shared: list[str]) -> Margin | None:
        """None if the two do not have the same categories, or their levels do not nest."""
        ours, theirs = (np.zeros(len(x.counts.cells), dtype=int) for x in (carried, given))
        groups = 1
        for name in shared:
            if name not in given.variables:
                return None
            at, other = carried.variables.index(name), given.variables.index(name)
            known, named = carried.counts.categories[at], given.counts.categories[other]
            found = known.find(named.labels)
            if len(known) != len(named) or (found < 0).any():
                return None
            ours = ours * len(known) + carried.counts.cells[:, at]
            theirs = theirs * len(known) + found[given.counts.cells[:, other]]
            groups *= len(known)
        targets = given.counts.values @ one_each(theirs, groups)
        if np.nan_to_num(np.delete(targets, np.unique(ours), axis=1)).any():
            return None
        if (unit := parents(carried.level, given.level)) is not None:
            return cls(unit, ours, targets)
        if (up := parents(given.level, carried.level)) is None:
            return None
        return cls(
            np.arange(len(carried.level.units)),
            ours,
            Level("", carried.level.units, up).sums(targets),
        )

    def met_by(self, values: Floats, seed: Floats) -> Floats:
        """A group that had nobody is spread as `seed` is. A blank changes nothing."""
        units, groups = (
            one_each(self.unit, len(self.targets)).T,
            one_each(self.group, self.targets.shape[1]),
        )
        is_new = (units @ values @ groups == 0) & (self.targets > 0)
        values = np.where(is_new[self.unit][:, self.group], seed, values)
        factors = np.nan_to_num(divide(self.targets, units @ values @ groups, 1.0), nan=1.0)
        return values * factors[self.unit][:, self.group]


def _raked(carried: Dated, margins: list[Margin]) -> Floats:
    values = carried.values
    # The little that is added lets an empty area or category be filled, if nothing else can be.
    rows, cells = (np.abs(np.nansum(values, axis=axis)) for axis in (1, 0))
    seed = np.outer(rows + 1e-9 * (rows.max() or 1), cells + 1e-9 * (cells.max() or 1))
    for _ in range(MOST_SWEEPS):
        before = values
        for margin in margins:
            values = margin.met_by(values, seed / seed.sum())
        if len(margins) < 2 or np.allclose(values, before, 1e-13, 0, equal_nan=True):
            break
    return values


@dataclass(frozen=True)
class Years:
    """What every year's tables have in common."""

    uprating: Uprating
    #: The first year's, which has the geography.
    first: Constraints

    @cached_property
    def geography(self) -> Geography:
        """With a level for a projection of the whole nation."""
        given = self.first.geography
        return given if given.find(WHOLE) else Geography([*given.levels, Level.whole(given.areas)])

    def read(self, given: Any, year: int) -> list[Dated]:
        """One year's own tables, placed in the first year's geography."""
        if isinstance(given, Constraints):
            tables = [self._placed(table, year) for table in given.tables]
        else:
            tables = [self._placed(x.tables[0], year) for x in map(self._alone, given.items())]
        survey = self.uprating.at(year, {})
        return [Dated.of(table, year, survey) for table in tables]

    def _alone(self, entry: tuple[Any, Any]) -> Constraints:
        key, source = entry
        if not isinstance(source, Table) or source.level is None:
            return Constraints({key: source})
        level = self.geography.level(source.level)
        return Constraints({key: source}, pd.DataFrame({level.name: level.units.labels}))

    def _placed(self, table: Constraint, year: int) -> Constraint:
        units, levels = table.level.units, self.geography.levels
        named = self.geography.find(table.level.name)
        fitting = [
            x
            for x in levels
            if len(x.units) == len(units) and (x.units.find(units.labels) >= 0).all()
        ]
        likeliest = max(levels, key=lambda x: (x.units.find(units.labels) >= 0).sum())
        level = (
            named if named and any(x is named for x in fitting) else next(iter(fitting), likeliest)
        )
        where, known = f"table '{table.name}' of {year}", f"level '{level.name}' of the first year"
        return replace(
            table, level=level, counts=align_counts(table.counts, level.units, where, known)
        )

    def carried(self, before: list[Dated], given: list[Dated], year: int) -> list[Dated]:
        """Every table of a year that has the `given` ones, and follows one that had `before`."""
        areas, margins, kept, replaced = self.geography.levels[0], {}, [], set()
        for old in before:
            related = [(new, shared) for new in given if (shared := old.shared_with(new))]
            found = [Margin.between(old.table, new.table, shared) for new, shared in related]
            covering = [new for new, shared in related if shared == old.table.variables]
            if any(parents(new.table.level, old.table.level) is not None for new in covering):
                continue
            if any(margin is None for margin in found):
                warn(
                    f"Table '{old.table.name}' is not carried forward to {year}, because its "
                    f"categories differ from those of {listing(x.table.name for x, _ in related)}. "
                    "With the same categories, each area would keep its own shares."
                )
                continue
            margins[old.table.name] = [margin for margin in found if margin is not None]
            # A projection that has been shared out says nothing more.
            replaced |= {
                x.table.name
                for x, shared in related
                if set(shared) == set(x.table.variables)
                and parents(old.table.level, x.table.level) is not None
            }
            is_in_new_money = any(self.uprating.find(x) for _, shared in related for x in shared)
            kept.append(replace(old, year=year) if is_in_new_money else old)

        old_sizes = self._sizes(before)
        sizes = {
            kind: self._projected(kind, old_sizes[kind], given, kept, margins) for kind in old_sizes
        }
        growth = {k: divide(x, old_sizes[k], np.nan) for k, x in sizes.items() if x is not None}
        for kind, other in ((False, True), (True, False)):
            if sizes[kind] is None and other in growth:
                typical = old_sizes[kind].sum() / old_sizes[other].sum()
                scaled = old_sizes[kind] * growth[other]
                sizes[kind] = np.where(np.isnan(scaled), typical * sizes[other], scaled)
        new_sizes = {kind: old_sizes[kind] if x is None else x for kind, x in sizes.items()}

        tables = [new for new in given if new.table.name not in replaced]
        for old in kept:
            level, own = old.table.level, margins[old.table.name]
            size, was = (level.sums(x[old.of_persons]) for x in (new_sizes, old_sizes))
            grown = old.holding(old.values * divide(size, was, 0.0)[:, None])
            if old.is_complete:
                whole = Margin(
                    np.arange(len(size)), np.zeros(old.values.shape[1], int), size[:, None]
                )
                own = [*own, whole]
            elif (is_new := (was == 0) & (size > 0)).any():
                grown = grown.holding(np.where(is_new[:, None], np.nan, grown.values))
            tables.append(grown.holding(_raked(grown, own)))
        for kind in (False, True):
            if self._own_sizes(kind, tables) is None and self._own_sizes(kind, before) is not None:
                tables.append(self._size_table(kind, new_sizes[kind], year))
        # The first table of each kind sets the sizes, so those of the areas themselves come first.
        return sorted(tables, key=lambda dated: dated.table.level is not areas)

    def _own_sizes(self, kind: bool, tables: list[Dated]) -> Floats | None:
        areas = self.geography.levels[0]
        own = [
            x.sizes
            for x in tables
            if x.is_complete and x.of_persons == kind and x.table.level is areas
        ]
        return pd.DataFrame(own).bfill().to_numpy()[0] if own else None

    def _in_line(self, sizes: Floats, kind: bool, tables: list[Dated]) -> Floats:
        """Scaled to the totals of the coarser tables."""
        for dated in tables[::-1]:
            if dated.is_complete and dated.of_persons == kind:
                unit = require_parents(self.geography.levels[0], dated.table.level)
                margin = Margin(unit, np.zeros(1, dtype=int), dated.sizes[:, None])
                sizes = margin.met_by(sizes[:, None], np.ones((len(sizes), 1)))[:, 0]
        return sizes

    def _sizes(self, tables: list[Dated]) -> dict[bool, Floats]:
        """Of households and of persons. The survey's ratio stands in where no table tells one."""
        survey, found = self.uprating.survey, {x: self._own_sizes(x, tables) for x in (False, True)}
        persons = survey.weight_values[survey.home] @ survey.person_factors
        ratio = persons / survey.weight_values.sum() or 1.0
        known = next((x * ratio**-kind for kind, x in found.items() if x is not None), None)
        if known is None or np.isnan(known).any():
            raise InputError("The first year needs a table that counts everybody in every area.")
        return {
            kind: self._in_line(known * ratio**kind, kind, tables) if x is None else x
            for kind, x in found.items()
        }

    def _projected(
        self,
        kind: bool,
        sizes: Floats,
        given: list[Dated],
        kept: list[Dated],
        margins: Mapping[str, list[Margin]],
    ) -> Floats | None:
        """The areas' sizes, if any of the `given` tables counts this kind of unit."""
        if not any(new.is_complete and new.of_persons == kind for new in given):
            return None
        if (own := self._own_sizes(kind, given)) is not None:
            return np.where(np.isnan(own), sizes, own)
        # An area grows as its own mix of categories does. The most detailed margin tells that best.
        related = [old for old in kept if margins[old.table.name]]
        related.sort(key=lambda old: -max(x.targets.shape[1] for x in margins[old.table.name]))
        shared_out = [old.holding(_raked(old, margins[old.table.name])) for old in related]
        if (own := self._own_sizes(kind, shared_out)) is not None:
            sizes = np.where(np.isnan(own), sizes, own)
        return self._in_line(sizes, kind, given)

    def _size_table(self, kind: bool, sizes: Floats, year: int) -> Dated:
        name, areas = EVERYONE[kind], self.geography.levels[0]
        counts = Counts(
            areas.units, [Codes(pd.Index([name]))], np.zeros((1, 1), int), sizes[:, None]
        )
        return Dated(
            Constraint(name, [name], Table(None, total=True), areas, counts), year, kind, True
        )

    def inputs(
        self, tables: list[Dated], year: int, reconcile: str | None
    ) -> tuple[Survey, Constraints]:
        """A carried table of amounts is still fitted in the money of its own year."""
        copies, constraints = {}, copy.copy(self.first)
        constraints.tables, constraints.reconcile = [], reconcile
        constraints.geography = self.geography
        for dated in tables:
            table, names = dated.table, {}
            for name in table.variables:
                if dated.year != year and (found := self.uprating.find(name)) is not None:
                    names[name] = f"{name} in {dated.year}"
                    copies[names[name]] = found, dated.year
            options = {x: _renamed(getattr(table.options, x), names) for x in ("bands", "recode")}
            variables = [names.get(name, name) for name in table.variables]
            constraints.tables.append(
                replace(table, variables=variables, options=replace(table.options, **options))
            )
        survey = self.uprating.at(year, copies)
        for kind, key in ((False, "data"), (True, "persons")):
            if any(x.table.name == EVERYONE[kind] for x in tables):
                survey = survey.changed(**{key: getattr(survey, key).assign(**{EVERYONE[kind]: 1})})
        return survey, constraints


def _renamed(option: Any, names: Mapping[str, str]) -> Any:
    """A cross-table's `bands` and `recode` are keyed by column."""
    return (
        {names.get(k, k): v for k, v in option.items()} if isinstance(option, Mapping) else option
    )
