"""A reweighting problem, ready for the kernel, and cut into chunks that can be solved apart."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from smallarea import _core
from smallarea.calibration.linking import Linked, link
from smallarea.calibration.solver import Link, Targets, make_calibrator
from smallarea.data.constraints import Constraints
from smallarea.data.geography import Level, require_parents
from smallarea.data.survey import Survey
from smallarea.microsim.pools import Pools
from smallarea.runtime.arrays import Floats, Ints, divide, floats, u32
from smallarea.runtime.errors import InputError, counted, listing
from smallarea.runtime.work import Work

#: Areas in a chunk: few enough to checkpoint, and enough to keep every thread busy.
CHUNK = 8_192
#: On an executor the work is cut finer, so that every worker gets some.
REMOTE_CHUNKS = 64


def tolerance(size: Floats) -> Floats:
    """The error that counts as none: a millionth of a record, where arithmetic allows it."""
    return np.maximum(1e-6 * np.minimum(size, 1), 1e-11 * size)


@dataclass(frozen=True)
class Records:
    """The survey's side of the problem, which every chunk shares."""

    matrix: Any
    table_of_cell: Ints
    weights: Floats
    order: Ints
    pool: Ints
    link: Link

    def kernel(self, work: Work) -> _core.Calibrator:
        if "_kernel" not in vars(self):
            parts = (self.matrix, self.table_of_cell, self.weights, self.order, self.pool)
            vars(self)["_kernel"] = make_calibrator(*parts, self.link, work)
        return vars(self)["_kernel"]

    def reweighted(self, weights: Floats, work: Work) -> Records:
        """With other design weights. The kernel's patterns are shared, not found again."""
        other = replace(self, weights=weights)
        vars(other)["_kernel"] = self.kernel(work).reweighted(floats(weights))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True)
class Chunk:
    """Whole units of the top level, so that coarser tables keep their areas together."""

    #: For each level, its units in the chunk.
    units: list[Ints]
    targets: Targets

    @property
    def areas(self) -> Ints:
        return self.units[0]


@dataclass(frozen=True)
class Problem:
    linked: Linked
    pools: Pools
    link: Link
    weights: Floats
    #: The survey's records in an order that does not depend on its rows'.
    order: Ints

    @classmethod
    def of(cls, survey: Survey, constraints: Constraints, how: Link, pool: str | None) -> Problem:
        found = (table.structure for table in constraints.tables)
        left_out = tuple(each.left_out for each in found if each and each.left_out)
        linked = replace(link(survey, constraints), left_out=left_out)
        pools = Pools.of(survey, linked.geography, pool, linked.size)
        return cls(linked, pools, how, survey.weight_values, survey.order)

    @cached_property
    def records(self) -> Records:
        cells = (self.linked.matrix, self.linked.table_of_cell)
        return Records(*cells, self.weights, self.order, self.pools.of_record, self.link)

    @cached_property
    def record_sizes(self) -> Floats:
        return self.linked.matrix[:, [0]].toarray().ravel()

    @cached_property
    def scale(self) -> Floats:
        return self.scale_of(self.weights)

    def scale_of(self, weights: Floats) -> Floats:
        """What takes these design weights to each area's size."""
        sized = self.by_pool(weights * self.record_sizes)
        return floats(divide(self.linked.size, sized[self.pools.of_area], 0.0))

    def by_pool(self, values: Floats) -> Floats:
        """The sum of each pool's records, in an order that the survey's rows do not affect."""
        return floats(self._members @ values)

    @cached_property
    def _members(self) -> sparse.csr_array:
        pool = self.pools.of_record[self.order]
        ends = np.append(0, np.cumsum(np.bincount(pool)))
        records = self.order[np.argsort(pool, kind="stable")]
        return sparse.csr_array((np.ones(len(pool)), records, ends), (len(ends) - 1, len(pool)))

    @cached_property
    def local_chunks(self) -> list[Chunk]:
        """Kept for the replicates, which all cut the problem alike."""
        return self.chunks(remote=False)

    def chunks(self, remote: bool, length: int = CHUNK) -> list[Chunk]:
        levels = self.linked.levels
        top = levels[-1]
        if remote:
            length = min(length, -(-len(top.of_area) // REMOTE_CHUNKS))
        chunk_of_top = cut(top, length)[0]
        members = [_groups(chunk_of_top[require_parents(level, top)]) for level in levels]
        return [self._chunk(list(units)) for units in zip(*members, strict=True)]

    def chunk_around(self, areas: Any) -> Chunk:
        """The least that can be solved on its own to fit one area, or several."""
        levels = self.linked.levels
        inside = np.isin(levels[-1].of_area, levels[-1].of_area[areas])
        return self._chunk([np.unique(level.of_area[inside]) for level in levels])

    @cached_property
    def _levels(self) -> list[tuple[Ints, Floats]]:
        """For each level, its units' parents and tolerances."""
        linked = self.linked
        parents = [require_parents(inner, outer) for inner, outer in pairwise(linked.levels)]
        sizes = [linked.summed(level, linked.size) for level in range(len(linked.levels))]
        return list(zip([*parents, u32([])], map(tolerance, sizes), strict=True))

    def _chunk(self, units: list[Ints]) -> Chunk:
        levels = []
        for at, (parents, tolerances) in enumerate(self._levels):
            own, targets = units[at], self.linked.targets[at]
            is_run = own[-1] - own[0] + 1 == len(own)
            above = np.searchsorted(units[at + 1], parents[own]) if len(parents) else parents
            rows = targets[own[0] : own[-1] + 1] if is_run else targets[own]
            levels.append((floats(rows), u32(above), tolerances[own]))
        importance, areas = floats(self.linked.cells["importance"]), units[0]
        size, scale = floats(levels[0][0][:, 0]), self.scale[areas]
        return Chunk(units, Targets(levels, importance, self.pools.of_area[areas], scale, size))

    def require_attainable_sizes(self) -> None:
        """Refuse bounds that no weights of the right size can keep."""
        low, high = self.link.ratio
        if not low <= 1 <= high:
            raise InputError(
                f"bounds=({low:g}, {high:g}) is impossible: it limits a weight over its design "
                "weight scaled to the area's size, so it must include 1."
            )
        if self.link.absolute is None:
            return
        impossible = np.zeros(len(self.scale), dtype=bool)
        for pool, areas in enumerate(_groups(self.pools.of_area)):
            inside = (self.pools.of_record == pool) & (self.weights > 0)
            areas = areas[self.scale[areas] > 0]
            if areas.size:
                impossible[areas] = ~self._attainable(inside, areas)
        if impossible.any():
            names = self.linked.geography.areas.labels[impossible]
            raise InputError(
                f"absolute_bounds is impossible in {counted(len(names), 'area')}: "
                f"{listing(names)}. No weights within the bounds add up to a size of "
                f"{self.linked.size[impossible][0]:,g}. Widen the bounds."
            )

    def _attainable(self, records: Any, areas: Ints) -> Any:
        order = np.argsort(self.weights[records])
        weights, sizes = self.weights[records][order], self.record_sizes[records][order]
        scale, size = self.scale[areas], self.linked.size[areas]
        mass, count = (np.append(0, np.cumsum(each)) for each in (weights * sizes, sizes))
        (low, high), (least, most) = self.link.ratio, self.link.absolute or (0, 0)
        smallest, largest = least * count[-1], most * count[-1]
        if low > 0:
            cut = np.searchsorted(weights, least / (low * scale))
            smallest = max(least, 0) * count[cut] + low * scale * (mass[-1] - mass[cut])
        if high < np.inf:
            cut = np.searchsorted(weights, most / (high * scale))
            largest = high * scale * mass[cut] + min(most, 1e300) * (count[-1] - count[cut])
        overlap = (low * scale * weights[-1] <= most) & (high * scale * weights[0] >= least)
        return overlap & (smallest <= size * (1 + 1e-12)) & (largest >= size * (1 - 1e-12))


def cut(level: Level, length: int) -> tuple[Ints, list[Ints]]:
    """Whole units in runs of about `length` areas: each unit's run, and each run's areas."""
    held = np.bincount(level.of_area)
    run = np.unique((np.cumsum(held) - held) // length, return_inverse=True)[1]
    return run, _groups(run[level.of_area])


def _groups(group: Ints) -> list[Ints]:
    """The positions that hold each of 0, 1, 2 and so on."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
