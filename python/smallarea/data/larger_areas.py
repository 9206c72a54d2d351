"""Which rows of a table are larger areas that hold the others, worked out from the figures."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.precision import CERTAIN, Precision, coincidence
from smallarea.runtime.arrays import Flags, Floats, Ints

#: A column or a shape of code with more values than this does not name levels of geography.
MOST_LEVELS = 12
#: How many rows of a long table are looked at for signs of larger areas.
SAMPLE = 512
_DRAWS = np.sort(np.arange(1, SAMPLE + 1) * (5**0.5 - 1) / 2 % 1)
_NONE: Ints = np.zeros(0, dtype=np.intp)


def summed_rows(values: Floats, codes: pd.Index, described: list[pd.Series]) -> Flags:
    """Which rows are sums of others: a country, or regions among their districts.

    The shape of the `codes`, or a column of `described`, may sort the rows into levels.
    """
    precision, found = Precision.of(values), np.zeros(len(values), dtype=bool)
    if np.isnan(size := values @ np.ones(values.shape[1])).any():
        values = values[:, ~np.isnan(values).any(axis=0)]
        size = values @ np.ones(values.shape[1])
    if len(size) < 3 or not size.any():
        return found
    sample = _drawn_by_size(np.cumsum(np.abs(size))) if len(size) > SAMPLE else None
    if sample is None or any(
        _may_be_level(kind, np.abs(size[sample]))
        for kind in _kinds(codes[sample], [column.iloc[sample] for column in described])
    ):
        for kind in _kinds(codes, described):
            rest: Any = np.flatnonzero(~found) if found.any() else slice(None)
            found[rest] = coarser_kinds(values[rest], kind[rest], precision)
    while np.count_nonzero(~found) > 2:
        kept, sizes = (values[~found], size[~found]) if found.any() else (values, size)
        down = _may_have_runs(kept, sizes, precision)
        up, more = _may_have_runs(kept[::-1], sizes[::-1], precision), _NONE
        for noise in (None, precision):
            if down and not len(more):
                more = _heads_of_runs(kept, sizes, noise)
            if up and not len(more):
                more = len(kept) - 1 - _heads_of_runs(kept[::-1], sizes[::-1], noise)
            more = more if len(more) else _grand_total(kept, sizes, precision)
        if not len(more):
            break
        found[np.flatnonzero(~found)[more]] = True
    return found


def _drawn_by_size(running: Floats) -> Ints:
    """Larger areas may be few, but hold a good share of everyone, so these rows include them."""
    return np.minimum(np.searchsorted(running, _DRAWS * running[-1]), len(running) - 1)


def _may_be_level(kind: Ints, size: Floats) -> bool:
    """Whether, among rows drawn by size, a kind has a level's share and larger rows."""
    draws, rows = np.bincount(kind), np.bincount(kind, 1 / size)
    is_larger = draws * (rows.sum() - rows) > 1.2 * rows * (len(kind) - draws)
    return len(draws) <= MOST_LEVELS and bool((is_larger & (draws > len(kind) / 20)).any())


def _kinds(labels: pd.Index, described: list[pd.Series]) -> list[Ints]:
    """Ways to sort rows: by a column, or by their codes' length, start or closing zeros."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if labels.dtype.kind in "iu":
        codes = pa.array(labels.to_numpy()).cast(pa.large_string())
    else:
        codes = pa.array(labels.astype(str), pa.large_string())
        codes = codes.combine_chunks() if isinstance(codes, pa.ChunkedArray) else codes
    shapes = [pc.utf8_length(codes), *(pc.utf8_slice_codeunits(codes, 0, n) for n in (1, 3))]
    shapes += [pc.ends_with(codes, zeros) for zeros in ("00", "000")]
    kinds = [pd.factorize(column, use_na_sentinel=False)[0] for column in described]
    kinds += [np.asarray(shape.dictionary_encode().indices) for shape in shapes]
    return [kind for kind in kinds if kind.any()]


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
    # The margin pays for measuring the error on the same cells.
    return min(most, float(np.maximum(np.log2(np.maximum(chance / error, 1)) - 0.7, 0).sum()))


def _ends_of_runs(running: Floats, size: Floats, at: Ints) -> Ints:
    """For each row `at`, the last of those below it whose sum is nearest to its size."""
    goal = running[at] + size[at]
    ends = np.minimum(np.searchsorted(running, goal), len(size) - 1)
    ends = np.maximum(ends - (running[ends] - goal > goal - running[ends - 1]), at)
    return np.maximum(np.searchsorted(running, running[ends]), at)


def _may_have_runs(values: Floats, size: Floats, precision: Precision) -> bool:
    """Whether some of a sample of rows are the sums of those just below them."""
    running = np.cumsum(size)
    at = _drawn_by_size(running) if len(size) > SAMPLE else np.arange(len(size))
    ends = _ends_of_runs(running, size, at)
    slack = precision.slack(ends - at)
    slack = np.where(size[at] > 10 * slack, slack, 1e-12 * running[-1])
    near = np.abs(running[ends] - running[at] - size[at]) <= slack * np.sqrt(values.shape[1])
    heads = (
        (np.abs(values[at[n] + 1 : ends[n] + 1].sum(axis=0) - values[at[n]]) <= slack[n]).all()
        for n in np.flatnonzero(near & (ends > at + 1))
    )
    needed = 10 if len(size) > SAMPLE else 1
    return len(list(islice(filter(None, heads), needed))) == needed


def _heads_of_runs(values: Floats, size: Floats, noise: Precision | None) -> Ints:
    """Rows that are the sum of those just below them, if most of the table is arranged so."""
    running, at = np.cumsum(size), np.arange(len(size))
    if noise is not None and size.max() < 20 * noise.slack(values.shape[1]):
        return _NONE
    ends = _ends_of_runs(running, size, at)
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
