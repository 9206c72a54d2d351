"""The census tables that a survey is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import find_name
from smallarea.data.counts import Counts
from smallarea.data.files.options import several
from smallarea.data.geography import Geography, Level, read_geography
from smallarea.data.layout import parse_counts
from smallarea.data.read import Source, read_counts
from smallarea.data.reconcile import MODES
from smallarea.data.roles import Context
from smallarea.data.table import Table
from smallarea.data.table_structure import TableStructure
from smallarea.runtime.errors import InputError, alternatives, counted, listing, one_of

__all__ = ["Constraint", "Constraints", "Table"]


@dataclass(frozen=True)
class Constraint:
    """A table that has been read, with its rows in the order of its level's units."""

    name: str
    variables: list[str]
    options: Table
    level: Level
    counts: Counts
    structure: TableStructure | None = None


class Constraints:
    """Tables of counts or totals for every area.

    Parameters
    ----------
    tables : dict
        A path, frame or `Table` for each column of the survey or of its persons, or for each tuple
        of columns. The first table of households (and of persons) sets each area's size.
    geography : path or frame, optional
        First column the smallest area, then one column for each level above.
    reconcile : {None, "scale", "keep"}
        For totals that disagree. None scales away what disclosure rounding leaves, with one
        warning, and refuses more. "scale" scales whatever the gap. "keep" fits the tables as given.

    Examples
    --------
    >>> import smallarea as sa
    >>> sa.Constraints({"car": {"area": ["Ash", "Elm"], "yes": [6, 2], "no": [4, 8]}})
    <Constraints for 2 areas: car (2 cells)>
    """

    def __init__(
        self,
        tables: Mapping[Any, Source | Table],
        geography: Source | None = None,
        reconcile: str | None = None,
    ) -> None:
        self.reconcile = one_of("reconcile", reconcile, MODES)
        if not isinstance(tables, Mapping) or not tables:
            raise InputError("Give the tables as a dict, such as {'tenure': 'tenure.csv'}.")
        lookup = None if geography is None else read_geography(geography)
        levels = ["area"] if lookup is None else list(lookup.columns)
        given = {_name(key): (key, _options(source)) for key, source in tables.items()}
        if len(given) < len(tables):
            raise InputError(f"Two tables have one name, among {listing(given, 12)}.")
        first = _first_of_areas(given, levels)
        listed = None if lookup is None else Codes.of(lookup[levels[0]], "the geography")[0]
        if first is None:
            # Projections may be for larger areas alone. The geography then lists the smallest.
            assert listed is not None
            self.geography = Geography.of(listed, lookup)
        else:
            leading = _parse(*given[first], levels, listed, is_first=True)
            self.geography = Geography.of(leading[1].units, lookup, f"table '{first}'")
        self.tables: list[Constraint] = []
        for name, (key, options) in given.items():
            level = self.geography.level(options.level)
            variables, counts, found = (
                leading if name == first else _parse(key, options, levels, level.units)
            )
            known = f"table '{first}'" if level.units is self.areas else f"level '{level.name}'"
            aligned = align_counts(counts, level.units, f"table '{name}'", known)
            self.tables.append(
                Constraint(name, variables, replace(options, source=None), level, aligned, found)
            )

    @property
    def areas(self) -> Codes:
        return self.geography.areas

    def frame(self, table: Any) -> pd.DataFrame:
        """One table as it was read: a row an area and a column a cell. NaN is unknown."""
        found = self._named(table)
        frame = pd.DataFrame(found.counts.values, columns=found.counts.cell_labels(), copy=True)
        frame.insert(0, found.level.name, found.level.units.labels, allow_duplicates=True)
        return frame

    def structure(self, table: Any) -> TableStructure:
        """How one table was understood: its layout, its categories, and what was set aside and why.

        Parameters
        ----------
        table : str or tuple of str
            Its key.

        Examples
        --------
        >>> import smallarea as sa
        >>> cars = {"area": ["A1", "A2"], "name": ["Ash", "Elm"], "yes": [6, 2], "no": [4, 8]}
        >>> sa.Constraints({"car": cars}).structure("car")
        Table 'car': wide, with 2 areas in 'area'.
        Categories of 'car': 'no', 'yes'.
        Set aside: 'name' (words).
        """
        found = self._named(table)
        return found.structure or TableStructure(
            f"table '{found.name}'", areas=len(found.level.units)
        )

    def _named(self, table: Any) -> Constraint:
        tables = {entry.name: entry for entry in self.tables}
        if (found := tables.get(_name(table))) is None:
            raise InputError(f"There is no table '{table}'. {alternatives(table, tables)}")
        return found

    def __repr__(self) -> str:
        tables = [f"{t.name} ({counted(len(t.counts.cells), 'cell')})" for t in self.tables]
        return f"<Constraints for {counted(len(self.areas), 'area')}: {', '.join(tables)}>"


def _name(key: Any) -> str:
    return " x ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _options(source: Any) -> Table:
    return source if isinstance(source, Table) else Table(source)


def _first_of_areas(given: dict[str, tuple[Any, Table]], levels: list[Any]) -> str | None:
    for name, (_, options) in given.items():
        level = None if options.level is None else find_name(levels, options.level)
        if level == levels[0] or (level is None and options.level in (None, "area")):
            return name
        if level is None:
            advice = (
                alternatives(options.level, levels) if levels[1:] else "Give one with geography=."
            )
            raise InputError(f"The geography has no level '{options.level}'. {advice}")
    return None


def _parse(
    key: Any, options: Table, levels: list[Any], known: Codes | None, is_first: bool = False
) -> tuple[list[str], Counts, TableStructure]:
    columns = key if options.column is None else options.column
    variables: list[Any] = list(columns) if isinstance(columns, list | tuple) else [columns]
    where = f"table '{_name(key)}'"
    if not variables or len(set(variables)) < len(variables):
        raise InputError(f"Name each of the survey's columns once in {where}.")
    area_names = [*several(options.area)] if options.area else [options.level or levels[0], "area"]
    reading = read_counts(options.source, where, area_names)
    found = TableStructure(where)
    context = Context(where, variables, options, found, area_names, levels, known, is_first)
    return variables, parse_counts(reading, context), found


def align_counts(counts: Counts, units: Codes, where: str, known: str) -> Counts:
    if counts.units is units:
        return counts
    advice = "Every table must cover the same areas."
    extra = f"{advice} Leave any others out with Table's option drop_areas=."
    position = units.locate(counts.units.labels, where, known, extra)
    listed = np.bincount(position, minlength=len(units))
    if (listed > 1).any():
        raise InputError(f"In {where}, {listing(units.labels[listed > 1])} appears more than once.")
    if (listed == 0).any():
        raise InputError(
            f"{counted(int((listed == 0).sum()), 'area')} of {known} cannot be found in {where}: "
            f"{listing(units.labels[listed == 0])}. {advice} Give an empty area a row of zeros."
        )
    return counts.of_rows(np.argsort(position), units)
