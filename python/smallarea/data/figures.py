"""A table's columns of figures, and how near one comes to a sum of others."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from smallarea.data.precision import Precision
from smallarea.data.signs import sample_of, small_sets
from smallarea.runtime.arrays import Flags, Floats, Ints

#: The most columns among which parts are sought wherever they stand, and by trying every subset.
MOST_FITTED, MOST_TRIED = 300, 12


class Figures:
    def __init__(self, values: Floats) -> None:
        self.all_rows = values
        sample = sample_of(values)
        self.precision = Precision.of(sample)
        unknown = np.isnan(sample)
        # A column with no figure at all is a combination that cannot occur.
        self.values = np.where(unknown.all(axis=0), 0.0, sample)
        self.filled = np.nan_to_num(sample)
        scale = np.abs(self.filled).max(axis=1)
        seen = scale @ ~unknown
        #: Each column's sum, had it no unknown cells.
        self.size = self.filled.sum(axis=0) * scale.sum() / np.where(seen > 0, seen, 1)

    def may_be_sums(self) -> Flags:
        """Rules out at once the columns that no blend of the others comes near."""
        whole = self.values[~np.isnan(self.values).any(axis=1)]
        rows, columns = whole.shape
        if rows < columns + 20:
            return self.size > 0
        gram = whole.T @ whole
        ridge = np.diag(1e-12 * np.diag(gram) + 1e-12)
        error = np.sqrt(1 / np.abs(np.diag(np.linalg.inv(gram + ridge))) / (rows - columns))
        typical = np.abs(whole).mean(axis=0)
        near = self.precision.allowance(typical, columns)
        if self.precision.counts_units:
            near = np.minimum(near, 0.9 * np.sqrt(typical))
        return (self.size > 0) & (error <= near)

    def could_be_sum(self, at: int, parts: Ints) -> bool:
        """Whether the gaps are no more than perturbation leaves, and do not lean one way."""
        gaps = self.values[:, at] - self.values[:, parts].sum(axis=1)
        gaps = gaps[~np.isnan(gaps)]
        if not len(gaps):
            return False
        error, slack = np.sqrt(np.mean(gaps**2)), self.precision.slack(len(parts))
        is_steady = error <= 0.7 * np.nanstd(self.values[:, at])
        leans = abs(gaps.mean()) > 4 * gaps.std() / np.sqrt(len(gaps)) + 0.25 * error
        return bool(error <= 0.7 * slack and is_steady and not leans)

    def nearest_of_few(self, at: int, among: Ints) -> Iterator[tuple[Ints, float]]:
        """The best of every few of `among`, and of all but a few, and the bits spent on each."""
        if not 0 < len(among) <= 60:
            return
        filled, unknown = self.filled[:24], np.isnan(self.values[:24])
        few = small_sets(len(among))
        for sets in (few, 1 - few)[: 1 + (len(among) > MOST_TRIED)]:
            sets = sets[np.abs(sets @ self.size[among] - self.size[at]) <= 0.15 * self.size[at]]
            known = (sets @ unknown[:, among].T == 0) & ~unknown[:, at]
            squares = ((sets @ filled[:, among].T - filled[:, at]) ** 2 * known).sum(axis=1)
            rows = known.sum(axis=1)
            if (rows > 1).any():
                best = np.argmin(np.where(rows > 1, squares / np.maximum(rows - 1, 1), np.inf))
                yield among[sets[best] > 0], math.log2(len(sets))

    def spread(self, at: int, parts: Ints) -> float:
        """How far apart a column and a sum would be, if only the areas' sizes tied them."""
        size = self.filled.sum(axis=1)[:, None]
        pair = np.column_stack([self.values[:, at], self.values[:, parts].sum(axis=1)])
        sides = np.column_stack([pair, self.values[:, parts]])
        known = ~np.isnan(sides).any(axis=1) & (size[:, 0] > 0)
        if not known.any():
            return 0.0
        sides, size = sides[known], size[known]
        squares = ((sides - size * sides.sum(axis=0) / size.sum()) ** 2).mean(axis=0)
        return float(np.sqrt(max(squares[:2].sum(), squares[2:].sum() / 2)))

    def noise(self, at: int, parts: Ints) -> float:
        """The variance of each cell's perturbation, if column `at` is the sum of `parts`."""
        rows = int(np.count_nonzero(~np.isnan(self.values[:, [at, *parts]]).any(axis=1)))
        return self.error(at, parts) / max(rows, 1) / (len(parts) + 1)

    def is_blend(self, at: int, parts: Ints) -> bool:
        """Whether a column follows some of `parts` far more closely than it follows their sum."""
        rows = self.known_rows(np.append(parts, at), len(parts))
        if len(rows) < len(parts) + 8:
            return False
        x, y = self.filled[np.ix_(rows, parts)], self.filled[rows, at]
        whole = x.sum(axis=1, keepdims=True)
        own, plain = (np.var(y - each @ _shares(each, y)) for each in (x, whole))
        return bool(own * len(rows) / (len(rows) - len(parts)) < 0.2 * plain and plain > 1)

    def starts(self, at: int, run: Ints) -> Iterator[Ints]:
        """The first so many columns of `run`, where they are about as large as column `at`."""
        gaps = np.abs(np.cumsum(self.size[run]) - self.size[at])
        for last in np.argsort(gaps, kind="stable")[:3]:
            if gaps[last] <= 0.2 * abs(self.size[at]):
                yield run[: last + 1]

    def fitted(self, at: int, among: Ints) -> Ints:
        """Those of `among` whose sum is nearest to column `at`, as far as a quick search finds."""
        rows = self.known_rows(np.append(among, at), len(among) // 2 + 3)
        if not 0 < len(among) <= min(MOST_FITTED, max(3 * len(rows), MOST_TRIED)):
            return among[:0]
        x, y = self.filled[np.ix_(rows, among)], self.filled[rows, at]
        gram, pull = x.T @ x, x.T @ y
        if len(among) <= MOST_TRIED and len(rows) < 3 * len(among):
            sets = (np.arange(2 ** len(among))[::-1, None] >> np.arange(len(among))) & 1
            return among[sets[np.argmin(((sets @ x.T - y) ** 2).sum(axis=1))] > 0]
        shares = _shares(x, y)
        chosen = shares > 0.5
        if (np.abs(x @ shares - y) > 2 * self.precision.allowance(y, len(among))).mean() > 0.5:
            return among[chosen]
        for _ in among:
            # The change in the squared error from taking or dropping one column, or two.
            sign = np.where(chosen, -1, 1)
            one = np.diag(gram) - 2 * sign * (pull - gram @ chosen)
            change = one[:, None] + one + 2 * np.outer(sign, sign) * gram
            np.fill_diagonal(change, one)
            if change.min() >= -1e-12 * gram.max():
                break
            chosen[list({*np.unravel_index(np.argmin(change), change.shape)})] ^= True
        return among[chosen]

    def known_rows(self, columns: Ints, enough: int) -> Ints:
        """The rows with no unknown cell, or if they are not `enough`, those with the fewest."""
        unknown = np.isnan(self.values[:, columns]).sum(axis=1)
        if np.count_nonzero(unknown == 0) >= min(enough, len(unknown) / 2):
            return np.flatnonzero(unknown == 0)
        return np.flatnonzero(unknown <= np.median(unknown))

    def evidence(self, at: int, parts: Ints, spread: float = 0.0) -> float:
        return self.precision.evidence(self.values[:, at], self.values[:, parts], spread)

    def error(self, at: int, parts: Ints) -> float:
        gaps = self.values[:, at] - self.values[:, parts].sum(axis=1)
        gaps = gaps[np.abs(gaps) > 1e-9 * np.abs(self.values[:, at])]
        return float(gaps @ gaps)

    def gain(self, top: int, old: Ints, new: Ints) -> float:
        """The bits by which `new` is likelier than `old` to be what adds up to `top`."""
        rows = self.known_rows(np.append(np.union1d(old, new), top), 4)
        gaps = [
            self.filled[rows, top] - self.filled[np.ix_(rows, c)].sum(axis=1) for c in (old, new)
        ]
        before, after = (np.mean(g**2) + (0.03 * min(self.precision.step, 1)) ** 2 for g in gaps)
        return float(len(rows) / 2 * np.log2(before / after))

    def adds_up(self, top: int, parts: Ints) -> bool:
        return self.precision.adds_up(self.all_rows[:, top], self.all_rows[:, parts])


def _shares(x: Floats, y: Floats) -> Floats:
    """Least squares, kept from going negative where rows are too few to pin it down."""
    if len(x) >= 3 * x.shape[1]:
        shares, _, rank, _ = np.linalg.lstsq(x, y, rcond=None)
        if rank == x.shape[1] and shares.min() > -0.3:
            return np.asarray(shares, dtype=np.float64)
    from scipy.optimize import nnls

    try:
        return nnls(x, y, maxiter=30 * x.shape[1])[0]
    except RuntimeError:
        return np.zeros(x.shape[1])
