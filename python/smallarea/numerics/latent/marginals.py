"""Many distributions at once, each a mixture of skewed normals with the same weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.runtime.arrays import Floats
from smallarea.runtime.executors import spans

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
#: Numbers that are worked on at once, to stay in the cache.
BLOCK = 50_000


@dataclass(frozen=True, eq=False)
class Marginals:
    """The arrays have a row for each component. One with a skew is a shifted lognormal.

    >>> one = np.ones((1, 1))
    >>> Marginals(np.ones(1), 10 * one, 4 * one, 0 * one).quantile(0.975).round(2).tolist()
    [13.92]
    """

    weights: Floats
    means: Floats
    variances: Floats
    skews: Floats

    @cached_property
    def mean(self) -> Floats:
        return self.weights @ self.means

    @cached_property
    def variance(self) -> Floats:
        return self.weights @ (self.variances + (self.means - self.mean) ** 2)

    def moments(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The mean and variance of an elementwise `function`, such as an inverse link."""
        found = []
        for at in self._blocks():
            deviation, variation, shape = self._shapes(at)
            center, first, second = function(self.mean[at]), 0.0, 0.0
            for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
                standard = np.expm1(shape * (node - shape / 2)) / variation
                gap = function(self.means[:, at] + deviation * standard) - center
                first += weight * (self.weights @ gap)
                second += weight * (self.weights @ gap**2)
            found.append((center + first, np.maximum(second - first**2, 0)))
        mean, variance = np.hstack(found)
        return mean, variance

    def quantile(self, share: float) -> Floats:
        return np.concatenate([self._quantile(share, at) for at in self._blocks()])

    def _blocks(self) -> list[slice]:
        width = max(1, BLOCK // len(self.weights))
        return [slice(span.start, span.stop) for span in spans(self.means.shape[1], width)]

    def _shapes(self, at: slice) -> tuple[Floats, Floats, Floats]:
        """The deviations, and the lognormals' signed coefficients of variation and shapes."""
        variation = 2 * np.sinh(np.arcsinh(self.skews[:, at] / 2) / 3)
        variation = np.where(np.abs(variation) < 1e-9, 1e-9, variation)
        shape = np.copysign(np.sqrt(np.log1p(variation**2)), variation)
        return np.sqrt(np.maximum(self.variances[:, at], 1e-200)), variation, shape

    def _quantile(self, share: float, at: slice) -> Floats:
        """By Newton's method inside Cantelli's bracket."""
        from scipy.special import ndtr, ndtri

        deviation, variation, shape = self._shapes(at)
        mean, spread = self.mean[at], np.sqrt(np.maximum(self.variance[at], 1e-200))
        low = mean - spread * np.sqrt((1 - share) / share)
        high = mean + spread * np.sqrt(share / (1 - share))
        guess = mean + ndtri(share) * spread
        for _ in range(60):
            rise = np.maximum(variation * (guess - self.means[:, at]) / deviation, -1 + 1e-15)
            z = np.clip(np.log1p(rise) / shape + shape / 2, -30, 30)
            excess = self.weights @ ndtr(z) - share
            if np.abs(excess).max() < 1e-6:
                break
            slopes = np.exp(-(z**2) / 2) * variation / (shape * (1 + rise) * deviation)
            density = self.weights @ slopes / np.sqrt(2 * np.pi)
            low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
            step = guess - excess / np.maximum(density, 1e-9 / spread)
            guess = np.where((step >= low) & (step <= high), step, (low + high) / 2)
        return guess
