"""Sampling variances as a function of an area's true level, and not of its noisy estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.runtime.arrays import Flags, Floats

#: An area's own variance counts once it has more degrees of freedom than the first, and as much as
#: the function when it has the second more. Before that it follows the estimate's error.
OWN_FROM, OWN_HALF = 50, 100
#: The mean and the variance of each area's true level.
Moments = tuple[Floats, Floats]


@dataclass(frozen=True)
class VarianceFunction:
    """``dispersion * base * V(level)``, where `V` is ``p (1 - p)`` for a rate, or else a power."""

    #: What the area's sample alone says, up to a constant: one over its effective size.
    base: Floats
    is_rate: bool
    #: The areas' own variances and their degrees of freedom, which fit the dispersion. Without
    #: them it is 1.
    own: Floats | None = None
    freedom: Floats | None = None
    #: None to fit it, from 0 to 2.
    power: float | None = None
    #: Whether the model's levels can reach the ends of the range, or stray beyond them.
    is_linear: bool = True

    def variances(
        self, direct: Floats, prior: Moments, posterior: Moments
    ) -> tuple[Floats, Floats]:
        """Each one's expectation before the area's own estimate is seen, and after.

        `direct` is NaN in the rows that have no estimate, whose variance is that of one record.
        """
        seen = ~np.isnan(direct)
        power = self._power(direct, posterior[0], seen)
        before, after = (self.base * self._shape(direct, *at, power) for at in (prior, posterior))
        if self.own is None or self.freedom is None:
            return before, after
        weights = np.where(seen, self.freedom / before, 0.0)
        # A rate's own variance shows its dispersion without any model of its level.
        level = self.base * (direct * (1 - direct) + self.own) if self.is_rate else after
        dispersion = (weights @ self.own) / (weights[seen] @ level[seen])
        before, after = dispersion * before, dispersion * after
        excess = np.maximum(self.freedom - OWN_FROM, 0) * (not self.is_rate)
        share = excess / (excess + OWN_HALF)
        factor = 1 - share + share * self.own / after
        return before * factor, after * factor

    def _shape(self, direct: Floats, mean: Floats, variance: Floats, power: float) -> Floats:
        """The expectation of `V`."""
        typical = np.nanmean(direct)
        if self.is_rate:
            spread = mean * (1 - mean) - variance
            return np.maximum(spread, min(typical, 1 - typical) / 20 if self.is_linear else 1e-12)
        if power == 0:
            return np.ones(len(mean))
        least = np.maximum(np.sqrt(variance) / 2, typical / 100) if self.is_linear else 1e-100
        level = np.maximum(mean, least)
        return (level / typical) ** power * (1 + variance / level**2) ** (power * (power - 1) / 2)

    def _power(self, direct: Floats, level: Floats, seen: Flags) -> float:
        """The slope of a gamma regression of the areas' own variances on their log levels."""
        from scipy.optimize import brentq

        if self.power is not None or self.own is None or self.freedom is None:
            return self.power or 0.0
        if self.is_rate or (direct[seen] < 0).any():
            return 0.0
        logs = np.log(np.maximum(level[seen], np.nanmean(direct) / 20))
        logs -= np.average(logs, weights=self.freedom[seen])
        ratios = (self.freedom * self.own / self.base)[seen]

        def score(power: float) -> float:
            return float((ratios * np.exp(-power * logs)) @ logs)

        if np.ptp(logs) < 1e-9 or score(0) <= 0:
            return 0.0
        return 2.0 if score(2) >= 0 else brentq(score, 0, 2, xtol=1e-12)
