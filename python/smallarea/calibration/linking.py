"""A survey and its constraints as one system: a matrix of records, and targets for its columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.calibration.plain import is_reached, side_by_side
from smallarea.calibration.tables import LinkedTable, link_table
from smallarea.data.constraints import Constraints
from smallarea.data.geography import Geography, Level, require_parents
from smallarea.data.reconcile import Reconciliation
from smallarea.data.survey import Survey, as_survey
from smallarea.runtime.arrays import Floats, Ints, floats, u32
from smallarea.runtime.errors import InputError, counted, for_each, listing, warn

SIZE = "(size)"


@dataclass(frozen=True)
class Linked:
    """Cells come level by level, the areas' own first. Cell 0 is the area's size.

    A numeric total is held in units of its `yardstick`, here and in the matrix.
    """

    #: A row a record and a column a cell.
    matrix: sparse.csr_array
    #: A row a cell: level, table, category, importance, yardstick, complete.
    cells: pd.DataFrame
    #: The levels that have tables, each nested in the next.
    levels: list[Level]
    #: For each of them, a row a unit and a column for each of its cells. NaN is unknown.
    targets: list[Floats]
    geography: Geography
    #: A row for each total that disagreed with its area's size.
    reconciled: pd.DataFrame
    #: For each table of which anything was set aside, a sentence that says what and why.
    left_out: tuple[str, ...] = ()

    @property
    def size(self) -> Floats:
        return floats(self.targets[0][:, 0])

    @property
    def table_of_cell(self) -> Ints:
        return u32(pd.factorize(self.cells["table"])[0])

    @property
    def spans(self) -> list[slice]:
        """Each level's cells."""
        ends = np.cumsum([0, *(targets.shape[1] for targets in self.targets)])
        return [slice(int(start), int(end)) for start, end in pairwise(ends)]

    def summed(self, level: int, by_area: np.ndarray) -> Floats:
        """Rows of areas, added up to the units of one of `levels`."""
        return by_area if level == 0 else self.levels[level].sums(by_area)


def link(survey: Survey, constraints: Constraints, *, needs_size: bool = True) -> Linked:
    """Match categories and reconcile totals. Without `needs_size`, the size is no cell."""
    survey = as_survey(survey)
    if not isinstance(constraints, Constraints):
        raise InputError("Expected Constraints. Wrap the tables first: sa.Constraints({...}).")
    tables = for_each(partial(link_table, survey), constraints.tables)
    areas = constraints.geography.levels[0]
    if not any(table.level is areas for table in tables):
        raise InputError("At least one table must describe the smallest areas, to size them.")
    reconciliation = Reconciliation(constraints.reconcile)
    size = None
    for of_persons in (False, True):
        alike = [at for at, t in enumerate(tables) if t.is_complete and t.of_persons == of_persons]
        agreed = _reconcile([tables[at] for at in alike], areas, reconciliation)
        for at, targets in zip(alike, agreed[1:], strict=True):
            tables[at] = replace(tables[at], targets=targets)
        if needs_size and size is None and any(tables[at].level is areas for at in alike):
            size = _size_table(survey, areas, agreed[0], of_persons)
    if needs_size:
        size = size or _size_table(survey, areas, np.full(len(areas.units), np.nan), False)
        _require_sizes(size)
    _warn_of_empty_cells(tables, survey)
    return _assemble(size, tables, constraints.geography, reconciliation.finish())


def _reconcile(tables: list[LinkedTable], areas: Level, how: Reconciliation) -> list[Floats]:
    """Each area's size, and then each table's targets. The first whole row gives the size."""
    own = [table for table in tables if table.level is areas]
    size = np.full(len(areas.units), np.nan)
    published = [table.published for table in own if table.published is not None]
    for totals in [*(table.targets.sum(axis=1) for table in own), *published][::-1]:
        size = np.where(np.isnan(totals), size, totals)

    def agreeing(table: LinkedTable) -> Floats:
        first = (own or tables)[0]
        cells: Any
        if own:
            agreed = table.level.sums(size)
            cells = np.bincount(table.level.of_area) * len(first.labels)
        elif first.level is table.level:
            agreed, cells = first.targets.sum(axis=1), len(first.labels)
        else:
            return table.targets
        names = {"name": table.name, "against": first.name, "units": table.level.units.labels}
        return how.apply(table.targets, agreed, cells=cells, **names)

    return [size, *for_each(agreeing, tables)]


def _size_table(survey: Survey, areas: Level, size: Floats, of_persons: bool) -> LinkedTable:
    each = (
        np.bincount(survey.home, survey.person_factors, len(survey))
        if of_persons
        else np.ones(len(survey))
    )
    matrix = sparse.csr_array(floats(each)[:, None])
    label = "persons" if of_persons else "records"
    return LinkedTable(SIZE, areas, [label], matrix, size[:, None], np.inf, of_persons, True)


def _require_sizes(size: LinkedTable) -> None:
    unknown = np.isnan(size.targets[:, 0])
    if unknown.any():
        raise InputError(
            f"No table gives the size of {counted(int(unknown.sum()), 'area')}: "
            f"{listing(size.level.units.labels[unknown])}. Each area needs one table that counts "
            "everybody and has no blank cell. For a plain total, give the survey a column of ones "
            "and a table of that column's sum."
        )


def _warn_of_empty_cells(tables: list[LinkedTable], survey: Survey) -> None:
    parts = []
    for table in tables:
        reached = is_reached(table.matrix, survey.weight_values)
        wanted = np.nan_to_num(table.targets[:, ~reached]) != 0
        if wanted.any():
            labels = np.array(table.labels)[~reached][wanted.any(axis=0)]
            areas = counted(int(wanted.any(axis=1).sum()), "area")
            parts.append(f"{listing(labels)} of table '{table.name}' ({areas})")
    if parts:
        warn(
            f"No survey record with a weight is in {'; '.join(parts)}. Those counts cannot be "
            "met. Merge each such category with a similar one."
        )


def _assemble(
    size: LinkedTable | None,
    tables: list[LinkedTable],
    geography: Geography,
    reconciled: pd.DataFrame,
) -> Linked:
    used = [level for level in geography.levels[1:] if any(t.level is level for t in tables)]
    levels = [geography.levels[0], *sorted(used, key=lambda level: -len(level.units))]
    for inner, outer in pairwise(levels):
        require_parents(inner, outer)
    # In order of name, so that the order in which they were given cannot change a random search.
    tables = [*filter(None, [size]), *sorted(tables, key=lambda table: table.name)]
    by_level = [[table for table in tables if table.level is level] for level in levels]
    tables = [table for group in by_level for table in group]
    rows = [
        (t.level.name, t.name, label, t.importance, t.yardstick, t.is_complete)
        for t in tables
        for label in t.labels
    ]
    names = ["level", "table", "category", "importance", "yardstick", "complete"]
    matrix = side_by_side(
        [t.matrix if t.yardstick == 1 else t.matrix.tocsr() / t.yardstick for t in tables]
    )
    targets = [floats(np.hstack([t.targets / t.yardstick for t in group])) for group in by_level]
    return Linked(matrix, pd.DataFrame(rows, columns=names), levels, targets, geography, reconciled)
