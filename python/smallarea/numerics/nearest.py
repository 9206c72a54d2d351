"""Exact nearest-neighbour search among donors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smallarea import _core
from smallarea.runtime.arrays import Floats, Ints, divide, floats, u32
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import one_of
from smallarea.runtime.executors import spans
from smallarea.runtime.groups import sums_by
from smallarea.runtime.work import Work

if TYPE_CHECKING:
    from scipy import sparse

DISTANCES = ("hassanat", "euclidean", "manhattan", "gower")
#: Queries for one call of the kernel. More would gain no speed, and need more memory.
BATCH = 1 << 16
ONE_THREAD = Work()


@dataclass(frozen=True)
class Metric:
    """A distance between rows of features.

    Hassanat's and Gower's are means over the features; the others are sums.
    """

    name: str
    #: For each column, "number", "category" (the same or different) or "class" (must be the same).
    kinds: tuple[str, ...]
    #: What each column's gaps are divided by. Hassanat's distance has no use for it.
    scales: tuple[float, ...]

    @classmethod
    def plain(cls, name: str, width: int) -> Metric:
        """Columns of numbers, as they are."""
        return cls(one_of("distance", name, DISTANCES), ("number",) * width, (1.0,) * width)

    def subset(self, columns: Sequence[int]) -> Metric:
        kinds, scales = (tuple(part[at] for at in columns) for part in (self.kinds, self.scales))
        return Metric(self.name, kinds, scales)  # type: ignore[arg-type]

    @property
    def terms(self) -> list[tuple[str, float]]:
        number = {"hassanat": "hassanat", "euclidean": "square"}.get(self.name, "absolute")
        others = {"category": ("mismatch", 1.0), "class": ("mismatch", np.inf)}
        pairs = zip(self.kinds, self.scales, strict=True)
        return [others.get(kind, (number, 1 / scale)) for kind, scale in pairs]

    @property
    def divisor(self) -> int:
        counted = sum(kind != "class" for kind in self.kinds)
        return max(counted, 1) if self.name in ("hassanat", "gower") else 1

    def distances(self, sums: Floats) -> Floats:
        """From the kernel's sums of terms."""
        return np.sqrt(sums) if self.name == "euclidean" else sums / self.divisor


@dataclass(frozen=True)
class Neighborhoods:
    """Each query's `k` ranks. A rank points to a level: all the cells at one distance.

    A cell is a set of donors with identical features, or one donor if ties are broken by order.
    """

    #: Each query's row of `level_of`. Identical queries share one.
    of_query: Ints
    level_of: Ints
    #: Level `i` is `cells[offsets[i] : offsets[i + 1]]`.
    offsets: Ints
    cells: Ints
    #: Each donor's cell.
    cell_of: Ints
    #: Each level's. Only `draw` needs them.
    distances: Floats = field(default_factory=lambda: np.zeros(0))
    #: The donors' groups and each query's, if a query ignores the donors of its own group.
    exclusion: tuple[Ints, Ints] | None = None

    def packed(self) -> Arrays:
        """Its structure in as few bytes as will hold it."""
        arrays = {"of_query": self.of_query, "cells": self.cells.reshape(-1, 1)}
        if len(self.cells) == len(self.offsets) - 1 == self.level_of.size:
            arrays["cells"] = self.cells.reshape(self.level_of.shape)
        else:
            arrays |= {"level_of": self.level_of, "offsets": self.offsets}
        return {name: a.astype(np.min_scalar_type(int(a.max()))) for name, a in arrays.items()}

    @classmethod
    def unpacked(cls, arrays: Arrays, cell_of: Ints) -> Neighborhoods:
        parts = {name: array.astype(np.int32) for name, array in arrays.items()}
        cells = parts["cells"]
        if "offsets" not in parts:
            parts["offsets"] = np.arange(cells.size + 1, dtype=np.int32)
            parts["level_of"] = parts["offsets"][:-1].reshape(cells.shape)
        return cls(parts["of_query"], parts["level_of"], parts["offsets"], cells.ravel(), cell_of)

    def means(self, values: Floats, weights: Floats) -> Floats:
        """The weighted mean of `values` (a row a donor) at each rank: row, rank, column."""
        terms = np.column_stack([values * weights[:, None], weights])
        sums = self._level_sums(terms)
        return (sums[:, :-1] / sums[:, -1:])[self.level_of]

    def shares(self, rank_weights: Floats, weights: Floats) -> sparse.csr_array:
        """How much each row takes from each cell, for each unit of a donor's weight."""
        from scipy import sparse

        spread = np.broadcast_to(rank_weights, self.level_of.shape).ravel()
        taken = np.bincount(self.level_of.ravel(), spread, len(self.offsets) - 1)
        each = divide(taken, self._level_sums(weights[:, None])[:, 0], 0.0)
        starts = self.offsets[np.append(self.level_of[:, 0], len(taken))]
        entries = (np.repeat(each, np.diff(self.offsets)), self.cells, starts)
        return sparse.csr_array(entries, shape=(len(self.level_of), self.cell_count))

    def draw(self, uniforms: Floats, weights: Floats) -> tuple[Ints, Floats]:
        """For each query, a donor and its distance: a rank and then a tied donor, both by weight.

        A rank weighs as the mean of the donors tied there. `uniforms` has three columns.
        """
        mass, k = floats(np.bincount(self.cell_of, weights)), self.level_of.shape[1]
        ranks: Any = (uniforms[:, 0] * k).astype(np.intp)
        if k > 1 and np.ptp(weights) > 0:
            sums = self._level_sums(np.column_stack([weights, np.ones(len(weights))]))
            masses = (sums[:, 0] / sums[:, 1])[self.level_of].ravel()
            starts = np.arange(len(self.level_of) + 1) * k
            ranks = _pick(masses, starts, self.of_query, uniforms[:, 0]) % k
        level = self.level_of[self.of_query, ranks]
        cell = self.cells[_pick(mass[self.cells], self.offsets, level, uniforms[:, 1])]
        members = np.argsort(self.cell_of, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(self.cell_of)))
        return members[_pick(weights[members], starts, cell, uniforms[:, 2])], self.distances[level]

    @property
    def cell_count(self) -> int:
        return int(self.cell_of.max()) + 1

    def _level_sums(self, terms: Floats) -> Floats:
        entries = sums_by(self.cell_of, terms, self.cell_count)[self.cells]
        if self.exclusion is not None:
            entries -= self._excluded(terms, *self.exclusion)
        if len(entries) == len(self.offsets) - 1:
            return entries
        return np.add.reduceat(entries, self.offsets[:-1].astype(np.intp))

    def _excluded(self, terms: Floats, groups: Ints, of_queries: Ints) -> Floats:
        """For each entry of `cells`, the sum over its donors that its query ignores."""
        ignored = np.zeros(len(self.level_of), dtype=np.int64)
        ignored[self.of_query] = of_queries
        starts = self.offsets[np.append(self.level_of[:, 0], len(self.offsets) - 1)]
        wanted = np.repeat(ignored, np.diff(starts)) * self.cell_count + self.cells
        keys = groups.astype(np.int64) * self.cell_count + self.cell_of
        keys, pair_of = np.unique(keys, return_inverse=True)
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return sums_by(pair_of, terms, len(keys))[at] * (keys[at] == wanted)[:, None]


def distinct_rows(points: Floats) -> tuple[Ints, Ints]:
    """The first of each set of identical rows, and each row's position among those."""
    position = np.zeros(len(points), dtype=np.int64)
    for values in points.T:
        codes, levels = pd.factorize(values + 0.0)
        position = pd.factorize(position * len(levels) + codes)[0]
    return np.unique(position, return_index=True)[1], position


def _pick(masses: Floats, offsets: Ints, run: Ints, uniforms: Floats) -> Ints:
    """A position in each given run of `masses`, with chances in proportion to them."""
    edges = np.append(0, np.cumsum(masses))
    first, end = offsets[run].astype(np.intp), offsets[run + 1].astype(np.intp)
    points = edges[first] + uniforms * (edges[end] - edges[first])
    return np.clip(np.searchsorted(edges, points, side="right") - 1, first, end - 1)


class DonorSearch:
    """Donors' features, indexed once for any number of searches.

    `exclusion` is a group for each donor and a group for each query, which then ignores the donors
    in it: folds give cross-validation, and a group for every donor gives leave-one-out.

    >>> search = DonorSearch([[0.0], [3.0], [4.0]], Metric.plain("manhattan", 1))
    >>> donors, distances = search.nearest([[1.0]], k=2)
    >>> donors.tolist(), distances.tolist()
    ([[0, 1]], [[1.0, 2.0]])
    """

    def __init__(self, donors: Any, metric: Metric) -> None:
        self.donors, self.metric = floats(donors), metric

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process builds its own index.
        return DonorSearch, (self.donors, self.metric)

    @cached_property
    def _index(self) -> _core.DonorIndex:
        return _core.DonorIndex(self.donors, self.metric.terms, ONE_THREAD)

    @cached_property
    def patterns(self) -> Ints:
        """A number for each donor, which those with identical features share."""
        return self._index.patterns()

    def cells(self, ties: str) -> Ints:
        """Each donor's cell in `neighborhoods`."""
        return np.arange(len(self.donors)) if ties == "first" else self.patterns

    def nearest(
        self,
        queries: Any,
        k: int,
        exclusion: tuple[Ints, Ints] | None = None,
        work: Work = ONE_THREAD,
    ) -> tuple[Ints, Floats]:
        """The `k` nearest donors of each query, and their distances. Ties go to the earlier."""
        donors, distances = np.empty((len(queries), k), np.uint32), np.empty((len(queries), k))
        for span in spans(len(queries), BATCH):
            rows = slice(span.start, span.stop)
            groups = exclusion and (u32(exclusion[0]), u32(exclusion[1][rows]))
            found, sums = self._index.nearest(floats(queries[rows]), k, groups, work)
            donors[rows] = found.reshape(-1, k)
            distances[rows] = self.metric.distances(sums).reshape(-1, k)
        return donors, distances

    def neighborhoods(
        self,
        queries: Any,
        k: int,
        ties: str = "average",
        exclusion: tuple[Ints, Ints] | None = None,
        work: Work = ONE_THREAD,
    ) -> Neighborhoods:
        """The `k` ranks of each query, shared by tied donors or given to the "first" of them."""
        if ties == "first":
            queries, of_query = floats(queries), np.arange(len(queries), dtype=np.int32)
            if exclusion is None:
                firsts, position = distinct_rows(queries)
                queries, of_query = queries[firsts], position.astype(np.int32)
            donors, distances = self.nearest(queries, k, exclusion, work)
            offsets = np.arange(donors.size + 1, dtype=np.int32)
            return Neighborhoods(
                of_query=of_query,
                level_of=offsets[:-1].reshape(-1, k),
                offsets=offsets,
                cells=donors.ravel().view(np.int32),
                distances=distances.ravel(),
                cell_of=self.cells(ties),
            )
        groups = exclusion and (u32(exclusion[0]), u32(exclusion[1]))
        indices, sums = self._index.neighborhoods(floats(queries), k, groups, work)
        of_query, level_of, offsets, cells = (array.view(np.int32) for array in indices)
        distances = self.metric.distances(sums)
        return Neighborhoods(
            of_query, level_of.reshape(-1, k), offsets, cells, self.patterns, distances, exclusion
        )

    def transport(
        self, queries: Any, supply: Floats, demand: Floats, work: Work = ONE_THREAD
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """The least-distance flows from the queries' masses to the patterns'.

        Returns each flow's query, pattern, share of the whole and distance.
        """
        root = self.metric.name == "euclidean"
        query, pattern, share, distance = self._index.transport(
            floats(queries), floats(supply), floats(demand), root, work
        )
        return query, pattern, share, distance / self.metric.divisor
