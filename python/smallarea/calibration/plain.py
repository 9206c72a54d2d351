"""Plain tables, which count each record once. Their ones take no memory, as a million records may
have many tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from smallarea.runtime.arrays import Floats, Ints

#: The rows that are filled at a time, so that they stay in the cache.
STRETCH = 8_192


@dataclass(frozen=True)
class Plain:
    """A matrix with a one in each row."""

    column: Ints
    width: int

    def tocsr(self) -> sparse.csr_array:
        offsets = np.arange(len(self.column) + 1, dtype=np.int32)
        entries = np.ones(len(self.column)), self.column.astype(np.int32), offsets
        return sparse.csr_array(entries, (len(self.column), self.width))


def is_reached(matrix: sparse.csr_array | Plain, weights: Floats) -> np.ndarray:
    """Whether each column has an entry in a row with a weight."""
    if not isinstance(matrix, Plain):
        return abs(matrix).T @ weights > 0
    # The first records of a large survey mostly reach every cell.
    reached = np.bincount(matrix.column[:STRETCH], weights[:STRETCH], matrix.width) > 0
    return reached if reached.all() else np.bincount(matrix.column, weights, matrix.width) > 0


def side_by_side(matrices: list[sparse.csr_array | Plain]) -> sparse.csr_array:
    """As `sparse.hstack`, and much quicker if all are plain."""
    plain = [matrix for matrix in matrices if isinstance(matrix, Plain)]
    if len(plain) < len(matrices) or len(plain[0].column) * len(plain) >= 2**31:
        joined = sparse.csr_array(sparse.hstack([matrix.tocsr() for matrix in matrices], "csr"))
        joined.sort_indices()
        return joined
    records, starts = len(plain[0].column), np.cumsum([0, *(each.width for each in plain)])
    columns = np.empty((records, len(plain)), np.int32)
    for first in range(0, records, STRETCH):
        rows = slice(first, first + STRETCH)
        for at, matrix in enumerate(plain):
            columns[rows, at] = matrix.column[rows] + np.int32(starts[at])
    offsets = np.arange(0, columns.size + 1, len(plain), dtype=np.int32)
    entries = np.broadcast_to(1.0, columns.size), columns.ravel(), offsets
    joined = sparse.csr_array(entries, (records, int(starts[-1])))
    joined.has_sorted_indices = True
    return joined


def is_plain(matrix: sparse.csr_array) -> bool:
    """Whether `side_by_side` made it of plain tables alone."""
    return bool(matrix.nnz and matrix.data.strides == (0,) and matrix.data[0] == 1)
