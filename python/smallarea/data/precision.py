"""How precisely a table is published, and so when figures that agree do so by more than chance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.runtime.arrays import Floats

#: The evidence, in bits, that makes a sum certain when no heading announces it.
CERTAIN = 16.0
#: How many rows are weighed as evidence. More would add nothing.
WEIGHED = 64


@dataclass(frozen=True)
class Precision:
    """
    >>> Precision.of(np.array([0.25, 0.7])).step, Precision.of(np.arange(0, 2000, 100)).step
    (0.01, 100.0)
    """

    #: What every figure is a multiple of.
    step: float = 1.0

    @classmethod
    def of(cls, values: Floats) -> Precision:
        seen = np.abs(values[:: max(len(values) // 2_000, 1)]).ravel()
        seen = seen[(seen > 0) & (seen < 1e15)]
        for places in range(7):
            scaled = seen * 10**places
            if (np.abs(scaled - np.rint(scaled)) <= 2e-7 * np.minimum(scaled, 1e4)).all():
                # A few round numbers do not show that a table was rounded.
                common = 1 if places else np.gcd.reduce(np.rint(seen).astype(np.int64))
                is_rounded = common > 1 and len(np.unique(seen)) >= 12
                return cls(float(common) if is_rounded else 1 / 10**places)
        return cls(1e-7 * float(seen.max()))

    @property
    def counts_units(self) -> bool:
        """Whether the figures are counts, which offices perturb by a few units."""
        return 1 <= self.step < 10

    def slack(self, parts: Any) -> Any:
        """How far rounding or perturbation could leave a total from the sum of its parts."""
        return (max(5, 1.5 * self.step) if self.counts_units else 1.5 * self.step) * np.sqrt(
            parts + 1
        )

    def allowance(self, total: Floats, parts: Any) -> Floats:
        """`slack`, and the little more that a total may be off once it is known to be one."""
        return self.slack(parts) + 0.005 * np.abs(total)

    def adds_up(self, total: Floats, parts: Floats) -> bool:
        """Whether `total` is the sum of all `parts`. An unknown part makes up any shortfall."""
        summed, allowed = parts @ np.ones(parts.shape[1]), self.allowance(total, parts.shape[1])
        if (unknown := np.isnan(summed)).any():
            over = np.nansum(parts[unknown], axis=1) - total[unknown]
            if (over > allowed[unknown]).any():
                return False
        known = ~unknown & ~np.isnan(total)
        gaps, size = (total - summed)[known], np.abs(total[known]).sum()
        if (np.abs(gaps) > allowed[known]).any():
            return False
        # Rounding errs both ways, but a missing category does not.
        is_one_sided = np.count_nonzero(gaps) >= 12 and abs(gaps.sum()) > 0.98 * np.abs(gaps).sum()
        return bool(abs(gaps.sum()) <= (0.005 if is_one_sided else 0.05) * size)

    def evidence(self, total: Floats, parts: Floats, spread: float = 0.0) -> float:
        """Roughly, the bits of coincidence needed for `total` to be so near the sum of `parts`.

        Counts that have nothing to do with each other differ by their square root at least,
        and by `spread` if the table shows that much.
        """
        summed = parts.sum(axis=1)
        known = ~np.isnan(total - summed) & ((total != 0) | (summed != 0))
        total, parts, summed = total[known], parts[known], summed[known]
        gaps = total - summed
        if not len(gaps) or (np.abs(gaps) > 1.5 * self.allowance(total, parts.shape[1])).any():
            return 0.0
        if (np.abs(gaps) <= 1e-9 * np.abs(total)).all():
            whole = parts / min(self.step, 1)
            return coincidence(whole if parts.shape[1] > 1 else whole.T)
        error = float(np.sqrt(np.mean(gaps**2)))
        bias = 4 * gaps.std() / np.sqrt(len(gaps)) + 0.25 * error
        if parts.shape[1] > 1:
            shares = parts.sum(axis=0) / (summed.sum() or 1)
            variety = float(np.sqrt(((parts - np.outer(summed, shares)) ** 2).sum(axis=1).mean()))
        else:
            variety = float(summed.std()) / 2
        # Columns in fixed proportions, as a model makes them, add up in every row or in none.
        if abs(gaps.mean()) > bias or variety < max(error, 0.4 * self.step * parts.shape[1] ** 0.5):
            return 0.0
        chance = np.sqrt(np.abs(total) + np.abs(summed)).mean() if self.step >= 1 else 0.0
        if not self.counts_units and error <= self.slack(parts.shape[1]) / 3:
            chance = max(chance, variety)
        distinct = np.unique(parts @ np.sqrt(np.arange(2, parts.shape[1] + 2)))
        rows = min(len(distinct), 4 * WEIGHED)
        # The margin pays for measuring the error on the same rows.
        bits = rows * max(float(np.log2(max(chance / error, 1))) - 0.7, 0.0)
        if spread <= chance or error > 0.75 * chance:
            return bits
        # Counts of men and of women vary together, so their spread must not pile up over rows.
        return max(bits, min(rows - 1, 12) * (float(np.log2(spread / error)) - 0.7))


def coincidence(parts: Floats) -> float:
    """Roughly, the bits of coincidence needed for each row of `parts` to have a given sum exactly.

    Small and round numbers add up by chance, and rows in the same proportions say the same thing.
    """
    parts = np.abs(parts[np.count_nonzero(parts, axis=1) > 1][:WEIGHED])
    if not len(parts):
        return 0.0
    shares = np.round(parts / parts.sum(axis=1, keepdims=True), 6)
    parts = parts[np.unique(shares, axis=0, return_index=True)[1]]
    whole = np.rint(np.minimum(parts, 1e15)).astype(np.int64)
    units = whole.sum(axis=1) / np.maximum(np.gcd.reduce(whole, axis=1), 1)
    distinct = np.array([len(set(row) - {0}) for row in whole.tolist()])
    return float(np.minimum(np.log2(np.maximum(units, 1)), 4 * distinct).sum())
