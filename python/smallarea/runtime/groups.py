"""Sums over groups of rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from smallarea.runtime.arrays import Floats, Ints, floats

if TYPE_CHECKING:
    from scipy import sparse


def sums_by(group: Ints, terms: Floats, groups: int = 0) -> Floats:
    """The sum of each column of `terms` in each group, of which there are at least `groups`.

    >>> sums_by(np.array([1, 0, 1]), np.array([[1.0], [2.0], [4.0]]), 3).tolist()
    [[2.0], [5.0], [0.0]]
    """
    return floats(np.column_stack([np.bincount(group, column, groups) for column in terms.T]))


def summing(group: Ints, groups: int) -> sparse.csr_array:
    """The matrix that adds rows up to their groups."""
    from scipy import sparse

    entries = (np.ones(len(group)), (group, np.arange(len(group))))
    return sparse.csr_array(entries, shape=(groups, len(group)))


def distinct(codes: Ints) -> tuple[Ints, Ints]:
    """The codes that occur, in order, and each one's place among them. None may be negative.

    >>> [each.tolist() for each in distinct(np.array([5, 2, 5]))]
    [[2, 5], [1, 0, 1]]
    """
    size = int(codes.max(initial=0)) + 1
    if size > 4 * len(codes):
        return np.unique(codes, return_inverse=True)
    is_seen = np.zeros(size, dtype=bool)
    is_seen[codes] = True
    found, place = np.flatnonzero(is_seen), np.empty(size, dtype=np.intp)
    place[found] = np.arange(len(found))
    return found, place[codes]


def grouped_order(group: Ints) -> Ints:
    """A stable sort of codes, 16 bits at a time, which is the width that NumPy sorts by radix.

    >>> grouped_order(np.array([70_000, 3, 70_000, 0])).tolist()
    [3, 1, 0, 2]
    """
    order = np.argsort(group.astype(np.uint16), kind="stable")
    for shift in range(16, int(group.max(initial=0)).bit_length(), 16):
        order = order[np.argsort((group[order] >> shift).astype(np.uint16), kind="stable")]
    return order


def runs(starts: Ints, lengths: Ints) -> Ints:
    """
    >>> runs(np.array([7, 2]), np.array([2, 3])).tolist()
    [7, 8, 2, 3, 4]
    """
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def run_sums(values: Any, offsets: Ints) -> Floats:
    """Sums of the rows `offsets[a]:offsets[a + 1]`, which may be none.

    >>> run_sums(np.array([1.0, 2.0, 4.0]), np.array([0, 2, 2, 3])).tolist()
    [3.0, 0.0, 4.0]
    """
    filled = np.diff(offsets) > 0
    sums = np.zeros((len(filled), *np.shape(values)[1:]))
    if filled.any():
        sums[filled] = np.add.reduceat(values, offsets[:-1][filled], axis=0)
    return sums
