"""Proven lower bounds on the error of any whole-number population."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smallarea.calibration.solver import Targets
from smallarea.microsim.problem import Records
from smallarea.runtime.arrays import Flags, Floats, u32
from smallarea.runtime.work import Work


def whole_size(size: Floats) -> Floats:
    """The nearest whole number, with a half going up."""
    return np.floor(size + 0.5 + 1e-9)


@dataclass(frozen=True)
class Floors:
    #: With no bounds on the weights, apart from any cap on how often a record is used.
    records: Records

    @cached_property
    def is_whole(self) -> Flags:
        """The cells to which every record adds a whole number."""
        matrix = self.records.matrix
        return np.bincount(matrix.indices, matrix.data % 1 != 0, matrix.shape[1]) == 0

    @cached_property
    def _adds_up_to_size(self) -> Flags:
        """For each table, whether every record adds to its cells just what it adds to the size."""
        matrix, table = self.records.matrix, self.records.table_of_cell
        sums = matrix @ np.eye(table.max() + 1)[table]
        return (sums == sums[:, :1]).all(axis=0)

    def rounding(self, targets: Floats, first_cell: int, size: Floats, costs: Floats) -> Floats:
        """The least cost of making each table's counts whole numbers that add up to `size`."""
        cells = slice(first_cell, first_cell + targets.shape[1])
        tables, floor = self.records.table_of_cell[cells], np.zeros(len(targets))
        for table in np.unique(tables[tables > 0]):
            own = np.flatnonzero(tables == table)
            if not self.is_whole[cells][own].all():
                continue
            wanted = targets[:, own]
            rest = np.nan_to_num(wanted - np.round(wanted))
            least = np.abs(rest).sum(axis=1)
            if self._adds_up_to_size[table]:
                # Each further step costs one, less twice the remainder that it moves towards.
                steps = np.nan_to_num(size - np.round(wanted).sum(axis=1))[:, None]
                savings = -np.sort(-2 * np.maximum(np.sign(steps) * rest, 0), axis=1)
                least += np.abs(steps[:, 0]) - (savings * (np.arange(len(own)) < abs(steps))).sum(1)
            floor += least * costs[cells][own[0]]
        return floor

    def after_resizing(self, bound: Floats, moved: Floats, costs: Floats) -> Floats:
        """A fractional bound, less the most that changing sizes by `moved` could save."""
        if not moved.any():
            return bound
        dearest = (abs(self.records.matrix) @ costs).max()
        return np.maximum(bound - moved * dearest, 0)

    def of_areas(self, targets: Targets, totals: Floats, work: Work) -> Floats:
        """A floor under the total absolute error of each area's own tables."""
        own, _, tolerance = targets.levels[0]
        size, cells = whole_size(targets.size), totals.shape[1]
        costs = ((np.arange(cells) > 0) & (np.arange(cells) < own.shape[1])).astype(float)
        bound = np.zeros(len(own))
        # No whole numbers do better than the best fractions.
        unmet = np.flatnonzero(
            (np.abs(totals[:, : own.shape[1]] - own) > tolerance[:, None]).any(1)
        )
        if unmet.size:
            alone = np.pad(own[unmet], [(0, 0), (0, cells - own.shape[1])], constant_values=np.nan)
            parts = {name: getattr(targets, name)[unmet] for name in ("pool", "scale", "size")}
            levels, importance = [(alone, u32([]), tolerance[unmet])], np.ones(cells)
            importance[0] = np.inf
            relaxed = replace(targets, levels=levels, importance=importance, **parts)
            bound[unmet] = self.records.kernel(work).fit(relaxed, work.silent())[1]
        bound = self.after_resizing(bound, np.abs(size - targets.size), costs)
        bound = np.maximum(bound, self.rounding(own, 0, size, costs))
        return self._made_whole(bound, own, size)

    def _made_whole(self, bound: Floats, own: Floats, size: Floats) -> Floats:
        """Whole counts leave a whole error, and complete tables fix whether it is odd or even."""
        cells = own.shape[1]
        if not self.is_whole[:cells].all():
            return bound
        whole = np.ceil(bound * (1 - 1e-9) - 1e-6)
        tables = np.unique(self.records.table_of_cell[1:cells])
        if self._adds_up_to_size[tables].all():
            surplus = size * len(tables) - own[:, 1:].sum(axis=1)
            whole += np.nan_to_num((whole - surplus) % 2)
        return np.where((np.nan_to_num(own[:, 1:]) % 1 == 0).all(axis=1), whole + 0.0, bound)
