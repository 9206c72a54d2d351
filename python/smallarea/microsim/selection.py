"""Whole records selected for every area, starting from fractional weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse, special

from smallarea import _core
from smallarea.calibration.solver import Link, Solution, Targets
from smallarea.microsim.floors import Floors, whole_size
from smallarea.microsim.fractional import Fitted
from smallarea.microsim.problem import Chunk, Problem, Records
from smallarea.numerics.chunks import gather
from smallarea.runtime.arrays import Flags, Floats, divide, floats, u32
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work

CHUNK = 2_048
#: A total such as income is never met exactly. This share of one record's worth is close enough.
NUMERIC_SLACK = 0.01


@dataclass(frozen=True)
class Search:
    method: str
    start: str
    seed: int
    objective: str = "tae"
    max_uses: int | None = None
    patience: int | None = None
    #: For each cell, the error that is acceptable in its table. None aims at the best possible.
    acceptable: Floats | None = None


@dataclass(frozen=True)
class Selection:
    search: Search
    #: A row an area and a column a record.
    counts: sparse.csr_array
    totals: Floats
    #: A row an area: the counts' sum, sum of squares, least and greatest.
    spread: Floats
    #: A proven floor under each area's total absolute error.
    lower_bounds: Floats
    #: Whether an exact fit is proven out of reach, of the area's own tables or of its group's.
    excused: Flags


@dataclass(frozen=True)
class Task:
    records: Records
    floors: Floors
    search: Search


@dataclass(frozen=True)
class Part:
    """A chunk, with its fractional fit."""

    targets: Targets
    multipliers: Floats
    totals: Floats
    group_bounds: Floats
    keys: np.ndarray


def select(problem: Problem, fitted: Fitted, search: Search, resources: Resources) -> Selection:
    chunks = problem.chunks(remote=resources.executor is not None, length=CHUNK)
    parts = _Parts(chunks, fitted, problem.linked.geography.areas.keys())
    areas = [chunk.areas for chunk in chunks]
    sizes = list(map(len, areas))
    found = resources.run(select_part, _task(problem, search), parts, "Selecting", sizes=sizes)

    lengths, records, counts = (
        np.concatenate([part.pop(name) for part in found])
        for name in ("lengths", "records", "counts")
    )
    matrix = _matrix(lengths, records, counts, len(problem.weights))
    if (np.diff(order := np.concatenate(areas)) < 0).any():
        matrix = matrix[np.argsort(order)]
    names = ("totals", "spread", "lower_bounds", "excused")
    return Selection(search, matrix, **{name: gather(found, name, areas) for name in names})


def trace(problem: Problem, fitted: Fitted, search: Search, chunk: Chunk) -> list[list[float]]:
    """For each area of `chunk`, the cost after every move."""
    part, work = _Parts([chunk], fitted, problem.linked.geography.areas.keys())[0], Work()
    task = _task(problem, search)
    request = _request(task, part, task.floors.of_areas(part.targets, part.totals, work))
    return _core.select(task.records.kernel(work), request, search, True, work)[3]


def free_link(max_uses: int | None) -> Link:
    return Link.of("raking", None, None if max_uses is None else (0, max_uses))


def _task(problem: Problem, search: Search) -> Task:
    records, free = problem.records, free_link(search.max_uses)
    return Task(
        records, Floors(records if records.link == free else replace(records, link=free)), search
    )


class _Parts(Sequence[Part]):
    """Each part is cut out when it is needed, so that the fractional fit is never held twice."""

    def __init__(self, chunks: list[Chunk], fitted: Fitted, keys: np.ndarray) -> None:
        self.chunks, self.fitted, self.keys = chunks, fitted, keys

    def __len__(self) -> int:
        return len(self.chunks)

    def __getitem__(self, index: Any) -> Any:
        chunk, fitted = self.chunks[index], self.fitted
        by_area = (fitted.multipliers[chunk.areas], fitted.totals[chunk.areas])
        return Part(
            chunk.targets, *by_area, fitted.lower_bounds[chunk.units[-1]], self.keys[chunk.areas]
        )


def _matrix(lengths: Any, records: Any, counts: Any, width: int) -> sparse.csr_array:
    offsets = np.append(0, np.cumsum(lengths, dtype=np.int64))
    offsets = offsets.astype(np.int32) if offsets[-1] < 2**31 else offsets
    entries = (counts.view(np.int32), records.view(np.int32), offsets)
    return sparse.csr_array(entries, shape=(len(lengths), width))


def select_part(task: Task, part: Part, work: Work) -> Arrays:
    bounds = task.floors.of_areas(part.targets, part.totals, work)
    request = _request(task, part, bounds)
    lengths, records, counts, _ = _core.select(
        task.records.kernel(work), request, task.search, False, work
    )
    matrix = _matrix(lengths, records, counts, len(task.records.weights))
    area = np.repeat(np.arange(len(lengths)), lengths)
    most = np.zeros(len(lengths))
    most[lengths > 0] = np.maximum.reduceat(counts, matrix.indptr[:-1][lengths > 0])
    least = np.zeros(len(lengths))
    uses_all = (
        lengths == np.bincount(task.records.pool, task.records.weights > 0)[part.targets.pool]
    )
    least[uses_all] = [
        matrix.data[matrix.indptr[at] : matrix.indptr[at + 1]].min()
        for at in np.flatnonzero(uses_all)
    ]
    sums = [np.bincount(area, floats(counts) ** power, len(lengths)) for power in (1, 2)]
    top = _ancestors(part.targets)[-1]
    group_floors = _least_errors(task.floors, part, bounds, np.zeros(part.totals.shape[1]))[1]
    return {
        "lengths": lengths,
        "records": records,
        "counts": counts,
        "totals": (matrix @ task.records.matrix).toarray(),
        "spread": np.column_stack([*sums, least, most]),
        "lower_bounds": bounds,
        "excused": (bounds > 1e-6) | (group_floors[top] > 1e-6),
    }


def _ancestors(targets: Targets) -> list[np.ndarray]:
    """For each level, the unit that each area lies in."""
    units: list[np.ndarray] = [np.arange(len(targets.size))]
    for _, parents, _ in targets.levels[:-1]:
        units.append(parents[units[-1]])
    return units


def _importance(targets: Targets) -> Floats:
    """The size is always met, so it costs nothing."""
    return np.append(0.0, targets.importance[1:])


def _spans(targets: Targets) -> list[slice]:
    """The cells of each level."""
    starts = np.cumsum([0, *(level[0].shape[1] for level in targets.levels)])
    return [slice(start, end) for start, end in pairwise(starts)]


def _request(task: Task, part: Part, bounds: Floats) -> SimpleNamespace:
    targets, tables = part.targets, task.records.table_of_cell
    size, importance, spans = whole_size(targets.size), _importance(targets), _spans(targets)
    acceptable = task.search.acceptable
    if acceptable is None:
        acceptable = floats(NUMERIC_SLACK * ~task.floors.is_whole)
    acceptable = acceptable * importance
    if task.search.objective == "rssz":
        costs = [
            importance[span] * _z_score_costs(level[0], tables[span])
            for level, span in zip(targets.levels, spans, strict=True)
        ]
        goals = np.zeros(len(size)), np.zeros(len(part.group_bounds))
    else:
        costs = [importance[None, span] for span in spans]
        per_table = acceptable / np.bincount(tables)[tables]
        goals = _least_errors(task.floors, part, bounds, per_table)
    own, parents, tolerances = targets.levels[0]
    sized = (np.column_stack([size, own[:, 1:]]), parents, tolerances)
    return SimpleNamespace(
        targets=replace(targets, levels=[sized, *targets.levels[1:]]),
        solution=Solution(part.multipliers, targets.pool, targets.scale),
        totals=part.totals,
        costs=[floats(cost) for cost in costs],
        area_goals=goals[0],
        group_goals=goals[1],
        acceptable=floats(acceptable),
        table_of_cell=u32(tables),
        keys=part.keys,
    )


def _least_errors(
    floors: Floors, part: Part, bounds: Floats, allowed: Floats
) -> tuple[Floats, Floats]:
    """For areas and for groups, the weighted error that cannot be bettered, plus that `allowed`."""
    targets, groups = part.targets, len(part.group_bounds)
    importance, spans = _importance(targets), _spans(targets)
    size, units = whole_size(targets.size), _ancestors(targets)
    moved = floats(np.bincount(units[-1], np.abs(size - targets.size), groups))
    fractional = floors.after_resizing(part.group_bounds, moved, importance)
    summed = np.zeros(groups)
    for at, (span, unit) in enumerate(zip(spans, units, strict=True)):
        wanted = targets.levels[at][0]
        floor = floors.rounding(wanted, span.start, floats(np.bincount(unit, size)), importance)
        if at == 0:
            floor = np.maximum(floor, bounds * importance[span][1:].min(initial=importance.max()))
            floor = np.maximum(floor, fractional) if len(spans) == 1 else floor
            own = floor + allowed[span].sum()
        top = np.zeros(len(wanted), dtype=np.intp)
        top[unit] = units[-1]
        summed += np.bincount(top, floor + allowed[span].sum(), groups)
    # The fractional bound is proven only to about a millionth.
    return own * (1 + 2e-6), np.maximum(summed, fractional) * (1 + 2e-6)


def _z_score_costs(targets: Floats, tables: np.ndarray) -> Floats:
    """What turns squared errors into the relative sum of squared Z-scores (Voas and Williamson)."""
    costs = np.ones_like(targets)
    for table in np.unique(tables):
        wanted = np.abs(np.nan_to_num(targets[:, tables == table]))
        cells = wanted.shape[1]
        share = divide(wanted, wanted.sum(axis=1, keepdims=True), 0.0) if cells > 1 else 0.0
        critical = special.chdtri(max(cells - 1, 1), 0.05)
        costs[:, tables == table] = 1 / (np.maximum(wanted * (1 - share), 1) * critical)
    return costs
