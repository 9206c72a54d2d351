"""A table of counts as a matrix, with a row an area and a column a cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.data.codes import Codes
from smallarea.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Counts:
    units: Codes
    #: For each variable, its categories: in sorted order, once the table has been read.
    categories: list[Codes]
    #: A row a cell: its category of each variable.
    cells: Ints
    #: A row a unit and a column a cell. NaN is unknown.
    values: Floats
    #: Each unit's total, if the table has one and also has unknown cells.
    totals: Floats | None = None

    def cell_labels(self) -> list[str]:
        parts = [codes.text[at] for codes, at in zip(self.categories, self.cells.T, strict=True)]
        return [", ".join(labels) for labels in zip(*parts, strict=True)]

    def of_rows(self, rows: Any, units: Codes | None = None) -> Counts:
        units = Codes(self.units.labels[rows]) if units is None else units
        totals = None if self.totals is None else self.totals[rows]
        return replace(self, units=units, values=self.values[rows], totals=totals)

    def relabeled(self, variable: int, labels: Sequence[Any]) -> Counts:
        """With a new label for each category of a variable. None drops it, and equals add up."""
        kept = np.array([label is not None for label in labels])
        codes, new = Codes.of([label for label in labels if label is not None], "the categories")
        position = np.full(len(labels), -1)
        position[kept] = new
        cells = self.cells.copy()
        cells[:, variable] = position[cells[:, variable]]
        remain = cells[:, variable] >= 0
        cells, values = cells[remain], self.values if remain.all() else self.values[:, remain]
        distinct, cell = np.unique(cells, axis=0, return_inverse=True)
        if len(distinct) < len(cells):
            sums = np.zeros((len(values), len(distinct)))
            np.add.at(sums.T, cell.ravel(), values.T)
            cells, values = distinct, sums
        categories = [codes if at == variable else old for at, old in enumerate(self.categories)]
        return replace(self, categories=categories, cells=cells, values=values)

    def in_order(self) -> Counts:
        """With categories and cells in an order that the table's own does not affect."""
        categories, columns = [], []
        for codes, at in zip(self.categories, self.cells.T, strict=True):
            order = codes.order()
            order = order[np.bincount(at, minlength=len(codes))[order] > 0]
            rank = np.zeros(len(codes), dtype=np.intp)
            rank[order] = np.arange(len(order))
            categories.append(Codes(codes.labels[order]))
            columns.append(rank[at])
        order = np.lexsort(columns[::-1])
        moved = (order != np.arange(len(order))).any()
        values = self.values[:, order] if moved else self.values
        cells = np.column_stack(columns)[order]
        return replace(self, categories=categories, cells=cells, values=values)
