"""Which rows of a table are larger areas that hold the others, worked out from the figures."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from smallarea.data.precision import CERTAIN, Precision, coincidence
from smallarea.runtime.arrays import Flags, Floats, Ints

#: A column or a shape of code with more values than this does not name levels of geography.
MOST_LEVELS = 12
_NONE: Ints = np.zeros(0, dtype=np.intp)


def summed_rows(values: Floats, kinds: Iterable[Ints] = ()) -> Flags:
    """Which rows are sums of others: a country, or regions among their districts.

    Each of `kinds` sorts the rows into what may be levels, such as by the length of their codes.
    """
    precision, found = Precision.of(values), np.zeros(len(values), dtype=bool)
    if np.isnan(values).any():
        values = values[:, ~np.isnan(values).any(axis=0)]
    if not values.size:
        return found
    for kind in kinds:
        found[~found] = coarser_kinds(
            values[~found] if found.any() else values, kind[~found], precision
        )
    while (rest := np.flatnonzero(~found)).size > 2:
        kept = values[rest] if found.any() else values
        size, more = kept @ np.ones(kept.shape[1]), _NONE
        for noise in (None, precision):
            more = more if len(more) else _heads_of_runs(kept, size, noise)
            if not len(more):
                more = len(kept) - 1 - _heads_of_runs(kept[::-1], size[::-1], noise)
            more = more if len(more) else _grand_total(kept, size, precision)
        if not len(more):
            break
        found[rest[more]] = True
    return found


def kinds_of_code(labels: pd.Index) -> list[Ints]:
    """Ways in which codes may show their level: by length, first characters or closing zeros."""
    import pyarrow as pa
    import pyarrow.compute as pc

    codes = pa.array(labels.astype(str), pa.large_string())
    shapes = [pc.utf8_length(codes), *(pc.utf8_slice_codeunits(codes, 0, n) for n in (1, 3))]
    for zeros in ("00", "000"):
        shapes.append(pc.ends_with(codes, zeros))
    return [np.asarray(shape.dictionary_encode().indices) for shape in shapes]


def coarser_kinds(values: Floats, kind: Ints, precision: Precision) -> Flags:
    """The rows of each kind that has the same population as kinds with more and smaller rows."""
    rows = np.bincount(kind)
    coarser = np.zeros(len(rows), dtype=bool)
    if not 1 < np.count_nonzero(rows) <= MOST_LEVELS:
        return coarser[kind]
    typical = np.bincount(kind, values @ np.ones(values.shape[1])) / np.maximum(rows, 1)
    if typical.max() < 1.3 * typical[rows > 0].min():
        return coarser[kind]
    sums = np.column_stack([np.bincount(kind, column) for column in values.T[:50]])
    for at in np.argsort(typical):
        finer = np.flatnonzero(~coarser & (typical < typical[at]) & (rows > 0))
        sets = ((np.arange(1, 2 ** len(finer))[:, None] >> np.arange(len(finer))) & 1).astype(bool)
        if not len(sets):
            continue
        parts = finer[sets[np.argmin(np.abs(sets @ sums[finer] - sums[at]).sum(axis=1))]]
        cells = values[np.isin(kind, parts), :50]
        if len(cells) >= 1.3 * rows[at]:
            bits = _evidence(sums[at], cells, precision, rows[at])
            coarser[at] = bits >= CERTAIN / 2 + 2 * len(finer)
    return coarser[kind]


def _evidence(total: Floats, rows: Floats, precision: Precision, totals: int = 1) -> float:
    """The bits of coincidence needed for `rows` to add up to `total` as nearly as they do."""
    gaps, slack = np.abs(rows.sum(axis=0) - total), precision.slack(len(rows) + totals - 1)
    if (gaps > slack).any():
        return 0.0
    most = coincidence(rows[:200].T / min(precision.step, 1))
    if (gaps <= 1e-9 * np.abs(total)).all():
        return most
    # By chance, the size would be off by a good part, and each cell by its square root.
    chance = np.sqrt(2 * np.abs(total) * max(precision.step, 1))
    chance[np.argmax(total)] = np.abs(total).max() / 2
    error = max(float(np.sqrt(np.mean(gaps**2))), slack / 5)
    return min(most, float(np.log2(np.maximum(chance / error, 1)).sum()))


def _heads_of_runs(values: Floats, size: Floats, noise: Precision | None) -> Ints:
    """Rows that are the sum of those just below them, if most of the table is arranged so."""
    running, at = np.cumsum(size), np.arange(len(size))
    if noise is not None and size.max() < 20 * noise.slack(values.shape[1]):
        return _NONE
    ends = np.minimum(np.searchsorted(running, running + size), len(size) - 1)
    is_past = running[ends] - running - size > running + size - running[ends - 1]
    ends = np.maximum(ends - is_past, at)
    ends = np.maximum(np.searchsorted(running, running[ends]), at)
    slack = np.full(len(size), 1e-12 * running[-1]) if noise is None else noise.slack(ends - at)
    near = np.abs(running[ends] - running - size) <= slack * np.sqrt(values.shape[1])
    heads = np.flatnonzero(near & (size > 10 * slack) & (ends > at))
    for column in values.T:
        if 2 * (ends[heads] - heads + 1).sum() < len(size):
            return _NONE
        running = np.cumsum(column)
        gaps = np.abs(running[ends[heads]] - running[heads] - column[heads])
        heads = heads[gaps <= slack[heads]]
    several, single = heads[ends[heads] > heads + 1], heads[ends[heads] == heads + 1]
    if (
        2 * (ends[several] - several + 1).sum() < len(size)
        or (several[1:] <= ends[several[:-1]]).any()
    ):
        return _NONE
    runs = [(values[head], values[head + 1 : ends[head] + 1]) for head in several[:20]]
    bits = [_evidence(total, rows, noise or Precision()) for total, rows in runs]
    if sum(bits) < CERTAIN or np.median(bits) < CERTAIN / 2:
        return _NONE
    # A region of one district repeats that district's row.
    before = np.searchsorted(several, single) - 1
    outside = (before < 0) | (single > ends[several[before]])
    return np.union1d(several, single[outside])


def _grand_total(values: Floats, size: Floats, precision: Precision) -> Ints:
    """The row, wherever it stands, that is the sum of all others but for rounding."""
    top = int(np.argmax(size))
    if abs(size.sum() - 2 * size[top]) > 0.02 * size[top]:
        return _NONE
    others = np.delete(values, top, axis=0)
    gaps, slack = np.abs(others.sum(axis=0) - values[top]), precision.slack(len(others))
    # One area among many is hardly ever half of the whole.
    is_plain = len(others) >= 8 and (gaps <= slack).all() and size[top] >= 50 * slack
    bits = coincidence(others.T) if is_plain else _evidence(values[top], others, precision)
    return np.array([top]) if bits >= CERTAIN else _NONE
