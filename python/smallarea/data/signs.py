"""A quick look at whether any column of a table could be a sum, which spares most the search."""

from __future__ import annotations

import math
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from smallarea.data.precision import CERTAIN, Precision
from smallarea.runtime.arrays import Floats

#: About how many rows are searched. A total is checked in all of them.
SAMPLE = 400


def sample_of(values: Floats) -> Floats:
    return values[:: max(len(values) // max(SAMPLE, 2 * values.shape[1]), 1)]


def shows_sums(values: Floats) -> bool:
    """Whether a column is nearer to a sum of others than unrelated counts would be."""
    sample = sample_of(values)
    if (unknown := np.isnan(sample)).any():
        is_whole = ~unknown[:, ~unknown.all(axis=0)].any(axis=1)
        if is_whole.sum() < min(len(sample), sample.shape[1] + 20):
            return True
        sample = np.nan_to_num(sample[is_whole])
    sample = sample[sample.any(axis=1)][:, sample.any(axis=0)]
    rows, columns = sample.shape
    if columns < 2:
        return False
    precision, size = Precision.of(sample), sample.sum(axis=0)
    typical, whole = np.abs(sample).mean(axis=0), sample.sum(axis=1, keepdims=True)
    spread = np.sqrt(np.maximum((sample - whole * size / (size.sum() or 1)).var(axis=0), typical))

    def is_near(squares: Floats, parts: Floats | int, bits: float, free: Any = rows) -> bool:
        """`squares` has each column's mean squared gap, from a sum that took `bits` to find.

        `free` is its degrees of freedom.
        """
        near = precision.allowance(typical, parts)
        if precision.counts_units:
            # Unrelated counts differ by their square root at least. Tiny ones must agree exactly.
            near = np.minimum(near, np.maximum(0.8 * (np.sqrt(typical) - 1), 1e-3))
            near = np.minimum(near, 0.8 * spread * 2 ** -((CERTAIN / 4 + bits) / free))
        return bool((squares <= near**2).any())

    # A sum's parts are smaller than it is, so one factorization fits each column to all of them.
    order = np.argsort(size)
    fitted = order[: max(rows - 3, 0)]
    squares, free = np.full(columns, np.inf), np.maximum(rows - np.argsort(order), 1)
    if len(fitted) > 1:
        upper = np.linalg.qr(sample[:, fitted], mode="r")
        squares[fitted] = np.diag(upper) ** 2 / free[fitted]
        squares[order[0]] = np.inf
    if is_near(squares, columns, CERTAIN / 4 + np.log2(columns), free):
        return True
    if rows >= columns + 10:
        return False
    # With too few rows for that, parts are sought side by side, a few at a time, or as the rest.
    rest = ((2 * sample - whole) ** 2).mean(axis=0)
    if is_near(rest, columns, 0) or any(is_near(*_beside(sample, way), 2) for way in (1, -1)):
        return True
    if columns > 60:
        return False
    sets, gram = small_sets(columns, 2_000)[1:], sample.T @ sample / rows
    pulls = sets @ gram
    squares = np.diag(gram) - 2 * pulls + (pulls * sets).sum(axis=1, keepdims=True)
    squares = np.where(sets > 0, np.inf, squares).min(axis=0)
    return is_near(squares, 3, np.log2(len(sets)) / 2)


def _beside(values: Floats, way: int) -> tuple[Floats, Floats]:
    """Each column's mean squared gap from the best run of those on one side, and its length."""
    values = values[:, ::way]
    running, at = np.cumsum(values, axis=1), np.arange(values.shape[1])
    sizes = running.sum(axis=0)
    past = np.searchsorted(sizes, sizes + values.sum(axis=0))
    ends = np.clip(np.stack([past - 1, past]), at, at[-1])
    gaps = running[:, ends] - (running + values)[:, None]
    squares = np.where(ends > at, (gaps**2).mean(axis=0), np.inf).min(axis=0)
    return squares[::way], (ends[1] - at)[::way]


@cache
def small_sets(columns: int, most: int = 5_000) -> Floats:
    """A row for each set of no column, of one, of two, and so on while there are at `most`."""
    sets = [np.zeros((1, columns))]
    for size in range(1, columns + 1):
        if sum(map(len, sets)) + math.comb(columns, size) > most:
            break
        sets.append(np.eye(columns)[np.array(list(combinations(range(columns), size)))].sum(1))
    return np.vstack(sets)
