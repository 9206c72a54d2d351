"""Margins read as sheets: from a list, from a dict by variable, or from `Constraints`."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smallarea.calibration.categories import relabeled
from smallarea.data.codes import Codes
from smallarea.data.columns import find_column, find_name
from smallarea.data.constraints import Constraint, Constraints, Table
from smallarea.data.read import File, Source
from smallarea.data.roles import COUNT_NAMES
from smallarea.runtime.errors import InputError
from smallarea.tables.sheets import Coded, Sheet, as_frame, count_column, read_long


def read_margins(
    margins: Any, by: list[str], geography: Source | None, count: str = "count"
) -> tuple[list[Sheet], pd.DataFrame | None]:
    """The margins as sheets, and the geography as a frame."""
    if isinstance(margins, Constraints):
        if geography is not None or len(by) != 1:
            raise InputError("Constraints have their own geography, and one column of areas.")
        return _from_constraints(margins, by[0])
    lookup = None if geography is None else as_frame(geography, "the geography")
    places = [*by, *([] if lookup is None else map(str, lookup.columns[1:]))]
    if isinstance(margins, str) or not isinstance(margins, Mapping | Sequence):
        margins = [margins]
    if not margins:
        raise InputError(
            "Give the margins as a list of long tables, or a dict of tables by variable."
        )
    if isinstance(margins, Mapping):
        return [_keyed(key, source, places, count) for key, source in margins.items()], lookup
    sheets: list[Sheet] = []
    for number, source in enumerate(margins, start=1):
        sheet = read_long(source, f"margin {number}", count).spelled_as(places)
        variables = [name for name in sheet.columns if name not in places]
        path = source.path if isinstance(source, File) else source
        name = Path(path).name if isinstance(path, str | PathLike) else " x ".join(variables)
        name = name or "total"
        taken = any(other.name == name for other in sheets)
        sheets.append(_named(sheet, f"{name} ({number})" if taken else name))
    return sheets, lookup


def _named(sheet: Sheet, name: str) -> Sheet:
    return replace(sheet, name=name, where=f"margin '{name}'")


def _keyed(key: Any, source: Any, places: list[str], count: str) -> Sheet:
    """The key names the table's variables, which a wide table or a bare Series does not."""
    variables = list(key) if isinstance(key, tuple) else str(key).split(",")
    if isinstance(key, int) or not all(isinstance(part, str) for part in variables):
        raise InputError(
            f"Margin {key!r} is keyed by axis, which needs an array as the seed, such as "
            "seed.to_numpy(). With a long table, key the margins by variable."
        )
    variables = [part.strip() for part in variables]
    name = " x ".join(variables)
    where = f"margin '{name}'"
    if isinstance(source, Mapping) and all(np.ndim(value) == 0 for value in source.values()):
        source = pd.Series(source)
    if isinstance(source, pd.Series) and list(source.index.names) == [None] * len(variables):
        source = source.rename_axis(variables)
    if isinstance(source, Table) and places:
        place = find_name(places, source.level or places[0])
        if place is None:
            raise InputError(f"The geography has no level '{source.level}', which {where} is for.")
        return _wide(variables, source, place, source.area)
    frame = as_frame(source, where, count)
    # A wide table may have a category called "n" or "value".
    runs_down = all(find_column(frame, variable) is not None for variable in variables)
    if not places or count_column(frame, count, COUNT_NAMES if runs_down else ()) is not None:
        return _named(read_long(frame, where, count), name)
    place = next((name for name in places if find_column(frame, name) is not None), places[0])
    return _wide(variables, Table(frame), place, find_column(frame, place))


def _wide(variables: list[str], table: Table, place: str, area: Any) -> Sheet:
    alone = Constraints({tuple(variables): replace(table, level=None, area=area)})
    return _from_constraint(alone.tables[0], place)


def _from_constraint(table: Constraint, place: str) -> Sheet:
    if table.options.total or table.options.partial:
        raise InputError(
            f"Table '{table.name}' is partial or a numeric total, but a margin must count "
            "everyone. Add a category for the rest, with remainder=."
        )
    counts = table.counts
    units, cells = counts.values.shape
    columns: dict[str, Coded] = {place: (counts.units, np.repeat(np.arange(units), cells))}
    for variable, codes, at in zip(table.variables, counts.categories, counts.cells.T, strict=True):
        columns[str(variable)] = (codes, np.tile(at, units))
    return _named(Sheet("", "", columns, counts.values.ravel(), table), table.name)


def _from_constraints(constraints: Constraints, area: str) -> tuple[list[Sheet], pd.DataFrame]:
    levels = {level.name: level for level in constraints.geography.levels[1:]}
    places = [t.level.name if t.level.name in levels else area for t in constraints.tables]
    above = {name: level.units.labels[level.of_area] for name, level in levels.items()}
    lookup = pd.DataFrame({area: constraints.areas.labels, **above})
    return list(map(_from_constraint, constraints.tables, places)), lookup


def recoded_for(sheet: Sheet, margins: Sequence[Sheet]) -> Sheet:
    """With its labels put in the margins' categories, where a `Table` has `bands` or `recode`."""
    changed = {}
    for margin, name in itertools.product(margins, sheet.columns):
        if margin.origin is None or name not in margin.columns or name in changed:
            continue
        if (variable := find_name(margin.origin.variables, name)) is None:
            continue
        labels = pd.Series(sheet.columns[name][0].labels, name=name)
        new = relabeled(labels, variable, margin.columns[name][0], margin.origin, margin.where)
        if new is not labels:
            codes, at = Codes.of(new, f"'{name}' in {sheet.where}")
            changed[name] = (codes, at[sheet.columns[name][1]])
    return replace(sheet, columns=sheet.columns | changed) if changed else sheet


def area_columns(by: Any, margins: Any = None) -> list[str]:
    """`by` as a list. Constraints know their own."""
    if by is None:
        return [margins.geography.levels[0].name] if isinstance(margins, Constraints) else []
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"With labeled tables, by= names the column of areas, not {by!r}.")
    return list(dict.fromkeys(names))
