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

from smallarea.data.figures import MOST_FITTED, MOST_TRIED, Figures
from smallarea.data.precision import CERTAIN
from smallarea.runtime.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Hints:
    """What the headings say of each column."""

    #: That it is a total of something.
    total: Flags
    #: That it is the total of the whole table.
    whole: Flags
    #: The words of its heading.
    words: list[frozenset[str]]
    #: That it is a code, which says nothing.
    cryptic: Flags
    #: Whether the user chose the columns, which settles any doubt.
    are_chosen: bool = False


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
    #: Columns that may be sums or may be near them by chance, with their parts.
    doubts: dict[int, Ints] = field(default_factory=dict)
    #: Pairs of equal columns, of which nothing shows one to be a repeat.
    twins: list[tuple[int, int]] = field(default_factory=list)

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
    certain = dict(search.parts)
    faint = search.find_faint() if certain or not hints.are_chosen else {}
    proof = sum(max(bits, 0) for bits in faint.values())
    has_sums = bool(certain) or proof >= CERTAIN
    if faint and has_sums and search.may_be_total(top) and (sums := search.settle(top)) is not None:
        return sums
    doubts = {}
    for at, bits in faint.items():
        is_exact = len(search.parts[at]) > 1 and not search.error(at, search.parts[at])
        if not (has_sums and bits >= (0 if certain and is_exact else CERTAIN / 2)):
            parts, search.is_leaf[at] = search.parts.pop(at), True
            if bits >= 1 and (has_sums or proof >= CERTAIN / 2):
                doubts[at] = parts
    if doubts and not hints.are_chosen:
        return Sums(search.parts, doubts=doubts)
    twins = search.find_repeats()
    # With no total to vouch for it, a column that is headed as a total must have its parts.
    unexplained = [int(at) for at in np.flatnonzero(hints.total) if at not in search.parts]
    return Sums(search.parts, next(iter(unexplained), None), is_sound=not unexplained, twins=twins)


class _Search(Figures):
    def __init__(self, values: Floats, hints: Hints) -> None:
        super().__init__(values)
        self.hints = hints
        self.parts: dict[int, Ints] = {}
        self.is_leaf = np.ones(values.shape[1], dtype=bool)
        rows, columns = self.values.shape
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
        return not (exactly and self.error(top, others)) and self.adds_up(top, others)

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
        likely = self.may_be_sums() | self.hints.total
        for at in np.lexsort((-np.arange(len(self.size)), self.hints.total, self.size)):
            if likely[at] and (parts := self._parts_of(at, CERTAIN)) is not None:
                self._set(at, parts)

    def find_faint(self) -> dict[int, float]:
        """Set aside sums too small or too short to be certain alone, and give the bits for each.

        They are judged by how much this table's columns vary, and by the noise in its other sums.
        """
        faint: dict[int, float] = {}
        rows, columns = self.values.shape
        if (rows < 4 and not self.parts) or columns > MOST_FITTED:
            return faint
        likely = self.may_be_sums()
        for at in np.argsort(self.size, kind="stable").tolist():
            found = self._faint_parts(at) if likely[at] and self.is_leaf[at] else None
            if found is None:
                continue
            # Any column could have been the sum of a few, but only one that of all the rest.
            if (bits := found[0] - math.log2(columns - len(found[1]))) >= -2:
                at, parts = (
                    self._as_repeat(at, found[1][0]) if len(found[1]) == 1 else (at, found[1])
                )
                self._set(at, parts)
                faint[int(at)] = bits
        noises = [self.noise(at, parts) for at, parts in self.parts.items() if len(parts) > 1]
        most = np.median(noises) * (1 + 8 / math.sqrt(rows)) if noises else -1
        for at in [at for at in faint if self.noise(at, self.parts[at]) > most]:
            del self.parts[at], faint[at]
            self.is_leaf[at] = True
        return faint

    def _faint_parts(self, at: int) -> tuple[float, Ints] | None:
        is_part = np.isin(np.arange(len(self.size)), [p for x in self.parts.values() for p in x])
        over = self.values > self.values[:, [at]] + 1.5 * self.precision.slack(1)
        within = ~over.any(axis=0) & (self.size > 0) & (np.arange(len(self.size)) != at)
        leaves = np.flatnonzero(within & self.is_leaf)
        # A sum that is known stands for its parts, which leaves fewer sets to try.
        heads = np.flatnonzero(within & ~is_part)
        heads = (
            heads[[at not in self._under(head) for head in heads.tolist()]] if len(heads) else heads
        )
        tried = [*self._candidates(at, leaves), *self.nearest_of_few(at, heads)]
        tried += self.nearest_of_few(at, leaves) if len(leaves) > len(heads) else []
        found = [
            (self.evidence(at, parts, self.spread(at, parts)) - choice, parts)
            for parts, choice in tried
            if len(parts) and self.could_be_sum(at, parts)
        ]
        return max(found, key=lambda pair: pair[0], default=None)

    def _under(self, at: int) -> list[int]:
        """The categories that a column stands for."""
        below, seen = [int(at)], set()
        while sums := [x for x in below if x in self.parts and x not in seen]:
            seen.update(sums)
            below = [int(p) for x in below for p in (self.parts[x] if x in sums else [x])]
        return below

    def find_repeats(self) -> list[tuple[int, int]]:
        """Without a total, equal columns may be categories of one size, so more must show it.

        Returns the pairs that are too much alike for chance, and yet are kept.
        """
        sums, words, twins = bool(self.parts), self.hints.words, []
        for at in np.flatnonzero(self.is_leaf & self.may_be_sums()).tolist():
            near = np.abs(self.size - self.size[at]) <= 0.2 * self.size[at]
            for other in np.flatnonzero(near & self.is_leaf).tolist() if self.is_leaf[at] else ():
                is_nested = words[at] <= words[other] or words[other] <= words[at]
                if other > at and (
                    is_nested or len(near) <= MOST_TRIED or (sums and len(near) <= MOST_FITTED)
                ):
                    pair = np.array([other])
                    least = CERTAIN / 2 if self.error(at, pair) == 0 else CERTAIN * (2 - sums)
                    # Halves of one number differ by one at most, and perturbed copies by more.
                    is_copy = is_nested or sums or self.error(at, pair) > len(self.values)
                    if is_copy and self.evidence(at, pair) >= least:
                        self._set(*self._as_repeat(at, other))
                        break
                    if len(np.unique(self.filled[:, at])) >= 8 and (
                        not self.error(at, pair)
                        or self.evidence(at, pair, self.spread(at, pair)) >= CERTAIN
                    ):
                        twins.append((at, other))
        # A model that splits its figures evenly makes twins of many columns.
        return twins if 2 * len(twins) < len(self.size) else []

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
            least = CERTAIN / 2 if len(leaves) > 3 and self.error(top, leaves) else CERTAIN
            if len(leaves) > 1 and self.evidence(top, leaves) >= least + moves / 2:
                return Sums(self.parts | {top: leaves}, top)
            self.parts, self.is_leaf = before
            return None
        inside = self.fitted(top, leaves[self.size[leaves] != 0])
        outside = np.setdiff1d(leaves[self.size[leaves] != 0], inside)
        is_closer = len(inside) > 0 and self.gain(top, leaves, inside) >= CERTAIN
        is_closer = is_closer and self.adds_up(top, np.setdiff1d(leaves, outside))
        if not is_closer and self.adds_up(top, leaves):
            return Sums(self.parts | {top: leaves}, top)
        if not is_closer and top in before[0] and self.is_leaf[under := self._under(top)].all():
            inside = np.array(under, dtype=np.intp)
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
        """Whether a sum may be the whole table's, with nothing to show that it is a group's."""
        hints, words = self.hints, self.hints.words
        if not len(outside) or (hints.are_chosen and not hints.total[top]):
            return False
        own = words[top].intersection(*(words[at] for at in inside))
        is_group = any(all(word not in words[at] for at in outside) for word in own)
        has_sibling = any(
            (hints.total[at] or not hints.total[top]) and np.isin(parts, outside).all()
            for at, parts in self.parts.items()
        )
        return not (is_group or has_sibling) and bool(
            hints.total[top]
            or (hints.cryptic[top] and len(outside) < len(inside))
            or any(self.is_blend(at, inside) for at in outside[:MOST_TRIED])
        )

    def _improve(self, top: int) -> bool:
        """Set aside one doubtful sum, or restore one column, if the total is then much closer."""
        leaves = np.flatnonzero(self.is_leaf)
        rows = self.known_rows(np.append(leaves, top), 4)
        gaps = self.filled[rows, top] - self.filled[rows] @ self.is_leaf
        moved = gaps[:, None] + self.filled[rows] * np.where(self.is_leaf, 1, -1)
        errors = (moved**2).sum(axis=0)
        is_far = np.mean(gaps**2) > self.precision.slack(len(leaves)) ** 2
        for at in np.argsort(errors)[: np.count_nonzero(errors < gaps @ gaps)][:MOST_FITTED]:
            if at == top:
                continue
            gain = self.gain(top, leaves, np.setxor1d(leaves, [at]))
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
        others += [self.fitted(top, leaves[leaves != at]) for at in inside[:MOST_TRIED]]
        return any(
            len(np.setdiff1d(other, inside)) > 1
            and self.gain(top, other, inside) < CERTAIN
            and self.evidence(top, other) >= (CERTAIN / 2)
            for other in others
        )

    def _set(self, at: int, parts: Ints) -> None:
        self.parts[int(at)], self.is_leaf[at] = parts, False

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
            bits = self.evidence(at, parts) - choice
            is_plain = not choice or bits > 0 or len(parts) == 1
            if (least and bits >= least) or (
                (is_headed and is_plain and self.precision.adds_up(total, self.values[:, parts]))
                or (not least and self.could_be_sum(at, parts))
            ):
                found.append((self.error(at, parts), len(found), parts))
                if found[-1][0] == 0:
                    break
        if not found and is_headed:
            rest = np.flatnonzero(self.is_leaf & ~self.hints.total)
            return rest if len(rest) and self.adds_up(at, rest) else None
        return min(found)[2] if found else None

    def _candidates(self, at: int, others: Ints) -> Iterator[tuple[Ints, float]]:
        """Sets of columns that might add up to column `at`, and the bits spent in choosing each."""
        for run in (others[others > at], others[others < at][::-1]):
            yield from ((parts, 0.0) for parts in self.starts(at, run))
        if not (self.parts or self.is_worth_searching):
            return
        total = self.values[:32, [at]]
        over = self.values[:32, others] > total + 1.5 * self.precision.allowance(total, len(others))
        within = others[~over.any(axis=0)]
        if not len(within) or self.size[within].sum() < 0.8 * self.size[at]:
            return
        yield within, 1.0
        parts = self.fitted(at, within)
        yield parts, math.log2(math.comb(len(within), len(parts)) + 1)
        if len(self.values) < 2 * len(within):
            # Too few rows for a fit. In a flattened cross-table, parts stand at equal steps.
            for step in range(2, min(len(self.size) // 2, 25) + 1):
                run = within[(within - at) % step == 0]
                for side in (run[run > at], run[run < at][::-1]):
                    yield from ((parts, 6.0) for parts in self.starts(at, side))
