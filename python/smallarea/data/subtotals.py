"""Which columns of a table are sums of others, worked out from the figures.

Columns are tried from the smallest up, so that what remains is the finest division. The table's
total, if it has one, then settles whatever the figures of one column left in doubt. Headings are
only evidence: they lower the proof that a sum needs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from smallarea.data.precision import CERTAIN, Precision
from smallarea.data.signs import sample_of
from smallarea.runtime.arrays import Flags, Floats, Ints

#: The most columns among which parts are sought wherever they stand, and by trying every subset.
MOST_FITTED, MOST_TRIED = 300, 12


@dataclass(frozen=True)
class Hints:
    """What the headings say of each column."""

    #: That it is a total of something.
    total: Flags
    #: That it is the total of the whole table.
    whole: Flags
    #: The words of its heading.
    words: list[frozenset[str]]


@dataclass
class Sums:
    #: The columns that are sums of others, with their parts. A repeat has one.
    parts: dict[int, Ints] = field(default_factory=dict)
    #: The column that the categories add up to, or should.
    total: int | None = None
    #: Columns that the total is complete without.
    overlaps: list[int] = field(default_factory=list)
    #: Whether the categories add up. If not, `overlaps` are the columns in doubt.
    is_sound: bool = True

    def kept(self, columns: int) -> Flags:
        aside = [*self.parts, *self.overlaps, *([] if self.total is None else [self.total])]
        return ~np.isin(np.arange(columns), aside)


def find_sums(values: Floats, hints: Hints) -> Sums:
    """`values` has a column a category. NaN is unknown."""
    search = _Search(values, hints)
    top = search.top()
    if search.is_sum_of_all(top):
        return Sums({top: np.delete(np.arange(values.shape[1]), top)}, top)
    if not search.is_sum_of_all(top, exactly=False):
        search.find_certain()
    if search.may_be_total(top) and (sums := search.settle(top)) is not None:
        return sums
    search.find_repeats()
    # With no total to vouch for it, a column that is headed as a total must have its parts.
    unexplained = [int(at) for at in np.flatnonzero(hints.total) if at not in search.parts]
    return Sums(search.parts, next(iter(unexplained), None), is_sound=not unexplained)


class _Search:
    def __init__(self, values: Floats, hints: Hints) -> None:
        self.all_rows, self.hints = values, hints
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
        self.parts: dict[int, Ints] = {}
        self.is_leaf = np.ones(values.shape[1], dtype=bool)
        rows, columns = sample.shape
        #: Scattered parts are slow to find among many columns and few rows, so that needs a sign.
        self.is_worth_searching = (
            columns <= 40
            or rows >= columns + 20
            or hints.total.any()
            or self.may_be_total(self.top())
        )

    def top(self) -> int:
        """The column that would be the table's total."""
        if self.hints.whole.any():
            return int(np.argmax(np.where(self.hints.whole, self.size, -np.inf)))
        return int(np.argmax(self.size * np.where(self.hints.total, 1.02, 1)))

    def is_sum_of_all(self, top: int, exactly: bool = True) -> bool:
        """Whether the table is just a total and its categories."""
        others = np.delete(np.arange(len(self.size)), top)
        if not self.hints.total[top] or np.isnan(self.values).any():
            return False
        return not (exactly and self._error(top, others)) and self._adds_up(top, others)

    def may_be_total(self, top: int) -> bool:
        if top in self.parts or self.hints.total[top]:
            return True
        total = self.values[:, [top]]
        holds_each = not (self.values > total + self.precision.slack(1)).any()
        # Each level of subtotals counts everyone once more, and no table has many.
        holds_each = holds_each and self.size.sum() < 8 * self.size[top]
        return (
            holds_each
            and 3 <= len(self.size) <= MOST_FITTED
            and self.size.sum() > 1.9 * self.size[top]
        )

    def find_certain(self) -> None:
        likely = self._may_be_sums() | self.hints.total
        for at in np.lexsort((-np.arange(len(self.size)), self.hints.total, self.size)):
            if likely[at] and (parts := self._parts_of(at, CERTAIN)) is not None:
                self._set(at, parts)
        # Among sure sums, one with little evidence of its own is likely too, if it is exact.
        for at in np.flatnonzero(likely & self.is_leaf).tolist() if self.parts else ():
            parts = self._parts_of(at, CERTAIN / 4)
            if parts is not None and self._error(at, parts) == 0:
                self._set(at, parts)

    def find_repeats(self) -> None:
        """Without a total, equal columns may be categories of one size, so more must show it."""
        sums, words = bool(self.parts), self.hints.words
        for at in np.flatnonzero(self.is_leaf & self._may_be_sums()).tolist():
            near = np.abs(self.size - self.size[at]) <= 0.2 * self.size[at]
            for other in np.flatnonzero(near & self.is_leaf).tolist() if self.is_leaf[at] else ():
                is_nested = words[at] <= words[other] or words[other] <= words[at]
                if other > at and (
                    is_nested or len(near) <= MOST_TRIED or (sums and len(near) <= MOST_FITTED)
                ):
                    pair = np.array([other])
                    least = CERTAIN / 2 if self._error(at, pair) == 0 else CERTAIN * (2 - sums)
                    # Halves of one number differ by one at most, and perturbed copies by more.
                    is_copy = is_nested or sums or self._error(at, pair) > len(self.values)
                    if is_copy and self._evidence(at, pair) >= least:
                        self._set(*self._as_repeat(at, other))
                        break

    def settle(self, top: int) -> Sums | None:
        """The categories that add up to `top`. None if it is no more than a subtotal."""
        before = dict(self.parts), self.is_leaf.copy()
        self.is_leaf[top] = False
        moves = 0
        while moves < len(self.size) and self._improve(top):
            moves += 1
        leaves = np.flatnonzero(self.is_leaf)
        if top not in self.parts and not self.hints.total[top]:
            # That the largest column is the sum of all the rest is likely from the start.
            least = CERTAIN / 2 if len(leaves) > 3 and self._error(top, leaves) else CERTAIN
            if len(leaves) > 1 and self._evidence(top, leaves) >= least + moves / 2:
                return Sums(self.parts | {top: leaves}, top)
            self.parts, self.is_leaf = before
            return None
        inside = self._fitted(top, leaves[self.size[leaves] != 0])
        outside = np.setdiff1d(leaves[self.size[leaves] != 0], inside)
        is_closer = len(inside) > 0 and self._gain(top, leaves, inside) >= CERTAIN
        is_closer = is_closer and self._adds_up(top, np.setdiff1d(leaves, outside))
        if not is_closer and self._adds_up(top, leaves):
            return Sums(self.parts | {top: leaves}, top)
        if not is_closer and top in before[0] and self.is_leaf[before[0][top]].all():
            inside = before[0][top]
            outside = np.setdiff1d(leaves[self.size[leaves] != 0], inside)
        elif not is_closer:
            outside = outside[:0]
        is_twice = len(outside) > 1 and self._has_another_division(top, inside, leaves)
        allowed = self.precision.allowance(self.values[:, [top]], 1)
        fits = not (self.values[:, outside] > self.values[:, [top]] + allowed).any()
        if self.hints.whole[top] or is_twice or (fits and self._claims_all(top, inside, outside)):
            is_sound = bool(self.hints.whole[top] and is_closer and fits and not is_twice)
            return Sums(self.parts | {top: inside}, top, outside.tolist(), is_sound)
        self.parts, self.is_leaf = before
        return None

    def _claims_all(self, top: int, inside: Ints, outside: Ints) -> bool:
        """Whether a heading says "total" with nothing to show that it means only a group."""
        words = self.hints.words
        if not self.hints.total[top] or not len(outside):
            return False
        own = words[top].intersection(*(words[at] for at in inside))
        is_group = any(all(word not in words[at] for at in outside) for word in own)
        has_sibling = any(
            self.hints.total[at] and np.isin(parts, outside).all()
            for at, parts in self.parts.items()
        )
        return not (is_group or has_sibling)

    def _improve(self, top: int) -> bool:
        """Set aside one doubtful sum, or restore one column, if the total is then much closer."""
        leaves = np.flatnonzero(self.is_leaf)
        rows = self._known_rows(np.append(leaves, top), 4)
        gaps = self.filled[rows, top] - self.filled[rows] @ self.is_leaf
        moved = gaps[:, None] + self.filled[rows] * np.where(self.is_leaf, 1, -1)
        errors = (moved**2).sum(axis=0)
        is_far = np.mean(gaps**2) > self.precision.slack(len(leaves)) ** 2
        for at in np.argsort(errors)[: np.count_nonzero(errors < gaps @ gaps)][:MOST_FITTED]:
            if at == top:
                continue
            gain = self._gain(top, leaves, np.setxor1d(leaves, [at]))
            if self.is_leaf[at]:
                parts = self._parts_of(at, 0.0) if is_far or gain >= CERTAIN / 4 else None
                if parts is not None:
                    self._set(*(self._as_repeat(at, parts[0]) if len(parts) == 1 else (at, parts)))
                    return True
            elif gain >= CERTAIN / (2 if is_far else 1):
                del self.parts[at]
                self.is_leaf[at] = True
                return True
        return False

    def _as_repeat(self, one: int, other: int) -> tuple[int, Ints]:
        """Of two equal columns, the sum is the one that stands where the table's sums do."""
        ahead = sum(np.sign(np.median(parts) - at) for at, parts in self.parts.items())
        pair = sorted((one, other), reverse=bool(ahead < 0))
        words = self.hints.words
        if self.hints.total[pair[1]] > self.hints.total[pair[0]] or words[pair[1]] < words[pair[0]]:
            pair.reverse()
        return pair[0], np.array(pair[1:])

    def _has_another_division(self, top: int, inside: Ints, leaves: Ints) -> bool:
        others = [np.setdiff1d(leaves, inside)]
        others += [self._fitted(top, leaves[leaves != at]) for at in inside[:MOST_TRIED]]
        return any(
            len(np.setdiff1d(other, inside)) > 1
            and self._gain(top, other, inside) < CERTAIN
            and self._evidence(top, other) >= (CERTAIN / 2)
            for other in others
        )

    def _set(self, at: int, parts: Ints) -> None:
        self.parts[int(at)], self.is_leaf[at] = parts, False

    def _may_be_sums(self) -> Flags:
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

    def _parts_of(self, at: int, least: float) -> Ints | None:
        """The columns that add up to column `at`, with `least` bits of evidence or its heading."""
        total, is_headed = self.values[:, at], self.hints.total[at]
        others = np.flatnonzero(
            self.is_leaf & (self.size != 0) & (self.size < 2 * self.size[at] + 1)
        )
        others = others[others != at]
        found: list[tuple[float, int, Ints]] = []
        for parts, choice in self._candidates(at, others):
            if len(parts) < (1 if is_headed or not least else 2):
                continue
            bits = self._evidence(at, parts) - choice
            is_plain = not choice or bits > 0 or len(parts) == 1
            if (least and bits >= least) or (
                (is_headed and is_plain and self.precision.adds_up(total, self.values[:, parts]))
                or (not least and self._could_be_sum(at, parts))
            ):
                found.append((self._error(at, parts), len(found), parts))
                if found[-1][0] == 0:
                    break
        if not found and is_headed:
            rest = np.flatnonzero(self.is_leaf & ~self.hints.total)
            return rest if len(rest) and self._adds_up(at, rest) else None
        return min(found)[2] if found else None

    def _could_be_sum(self, at: int, parts: Ints) -> bool:
        """Whether the gaps are no more than perturbation leaves, and do not lean one way."""
        gaps = self.values[:, at] - self.values[:, parts].sum(axis=1)
        gaps = gaps[~np.isnan(gaps)]
        if not len(gaps):
            return False
        error, slack = np.sqrt(np.mean(gaps**2)), self.precision.slack(len(parts))
        is_steady = error <= 0.7 * np.nanstd(self.values[:, at])
        leans = abs(gaps.mean()) > 4 * gaps.std() / np.sqrt(len(gaps)) + 0.25 * error
        return bool(error <= 0.7 * slack and is_steady and not leans)

    def _candidates(self, at: int, others: Ints) -> Iterator[tuple[Ints, float]]:
        """Sets of columns that might add up to column `at`, and the bits spent in choosing each."""
        for run in (others[others > at], others[others < at][::-1]):
            yield from ((parts, 0.0) for parts in self._starts(at, run))
        if not (self.parts or self.is_worth_searching):
            return
        total = self.values[:32, [at]]
        over = self.values[:32, others] > total + 1.5 * self.precision.allowance(total, len(others))
        within = others[~over.any(axis=0)]
        if not len(within) or self.size[within].sum() < 0.8 * self.size[at]:
            return
        yield within, 1.0
        parts = self._fitted(at, within)
        yield parts, math.log2(math.comb(len(within), len(parts)) + 1)
        if len(self.values) < 2 * len(within):
            # Too few rows for a fit. In a flattened cross-table, parts stand at equal steps.
            for step in range(2, min(len(self.size) // 2, 25) + 1):
                run = within[(within - at) % step == 0]
                for side in (run[run > at], run[run < at][::-1]):
                    yield from ((parts, 6.0) for parts in self._starts(at, side))

    def _starts(self, at: int, run: Ints) -> Iterator[Ints]:
        """The first so many columns of `run`, where they are about as large as column `at`."""
        gaps = np.abs(np.cumsum(self.size[run]) - self.size[at])
        for last in np.argsort(gaps, kind="stable")[:3]:
            if gaps[last] <= 0.2 * abs(self.size[at]):
                yield run[: last + 1]

    def _fitted(self, at: int, among: Ints) -> Ints:
        """Those of `among` whose sum is nearest to column `at`, as far as a quick search finds."""
        rows = self._known_rows(np.append(among, at), len(among) // 2 + 3)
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

    def _known_rows(self, columns: Ints, enough: int) -> Ints:
        """The rows with no unknown cell, or if they are not `enough`, those with the fewest."""
        unknown = np.isnan(self.values[:, columns]).sum(axis=1)
        if np.count_nonzero(unknown == 0) >= min(enough, len(unknown) / 2):
            return np.flatnonzero(unknown == 0)
        return np.flatnonzero(unknown <= np.median(unknown))

    def _evidence(self, at: int, parts: Ints) -> float:
        return self.precision.evidence(self.values[:, at], self.values[:, parts])

    def _error(self, at: int, parts: Ints) -> float:
        gaps = self.values[:, at] - self.values[:, parts].sum(axis=1)
        gaps = gaps[np.abs(gaps) > 1e-9 * np.abs(self.values[:, at])]
        return float(gaps @ gaps)

    def _gain(self, top: int, old: Ints, new: Ints) -> float:
        """The bits by which `new` is likelier than `old` to be what adds up to `top`."""
        rows = self._known_rows(np.append(np.union1d(old, new), top), 4)
        gaps = [
            self.filled[rows, top] - self.filled[np.ix_(rows, c)].sum(axis=1) for c in (old, new)
        ]
        before, after = (np.mean(g**2) + (0.03 * min(self.precision.step, 1)) ** 2 for g in gaps)
        return float(len(rows) / 2 * np.log2(before / after))

    def _adds_up(self, top: int, parts: Ints) -> bool:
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
