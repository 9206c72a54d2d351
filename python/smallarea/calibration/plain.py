"""Plain tables, which count each record once. Their ones take no memory, as a million records may
have many tables."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from smallarea.runtime.arrays import Ints

#: The rows that are filled at a time, so that they stay in the cache.
STRETCH = 8_192


def plain_tables(cells: Ints, width: int) -> sparse.csr_array:
    """From each record's cell in each table, with a row a record and the tables in order."""
    records, tables = cells.shape
    offsets = _one_entry_a_row(records) if tables == 1 else _one_entry_a_row(records) * tables
    entries = np.broadcast_to(1.0, cells.size), cells.astype(np.int32, copy=False).ravel(), offsets
    matrix = sparse.csr_array(entries, (records, width))
    matrix.has_sorted_indices = True
    return matrix


def is_plain(matrix: sparse.csr_array) -> bool:
    return bool(matrix.nnz and matrix.data.strides == (0,) and matrix.data[0] == 1)


def side_by_side(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    """As `sparse.hstack`, and much quicker for tables that have one entry a record."""
    records, starts = matrices[0].shape[0], np.cumsum([0, *(m.shape[1] for m in matrices)])
    rows = _one_entry_a_row(records)
    has_one_each = all(is_plain(m) or np.array_equal(m.indptr, rows) for m in matrices)
    if not has_one_each or records * len(matrices) >= 2**31:
        matrix = sparse.csr_array(sparse.hstack(matrices, "csr"))
        matrix.sort_indices()
        return matrix
    cells = np.empty((records, len(matrices)), np.int32)
    for first in range(0, records, STRETCH):
        stretch = slice(first, first + STRETCH)
        for at, matrix in enumerate(matrices):
            np.add(matrix.indices[stretch], int(starts[at]), out=cells[stretch, at])
    joined = plain_tables(cells, int(starts[-1]))
    if not all(map(is_plain, matrices)):
        joined.data = np.column_stack([matrix.data for matrix in matrices]).ravel()
    return joined


@lru_cache(maxsize=1)
def _one_entry_a_row(records: int) -> Ints:
    """The row offsets that all of a survey's plain tables share."""
    offsets = np.arange(records + 1, dtype=np.int32)
    offsets.flags.writeable = False
    return offsets
