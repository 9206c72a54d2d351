"""The area variance of the Fay-Herriot model, for many sets of direct estimates at once.

Arrays have a row for each set (a replicate, or the data itself) and a column for each area.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.numerics.roots import falling_roots
from smallarea.runtime.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Method:
    #: "restricted" or "profile" likelihood, or the "moment" equation.
    criterion: str
    #: The factor that keeps the estimate off zero: "li_lahiri" or "yoshimori_lahiri".
    adjustment: str | None = None
    #: How many more areas than coefficients it needs.
    spare: int = 1


METHODS = {
    "reml": Method("restricted"),
    "ml": Method("profile"),
    "moment": Method("moment"),
    "adjusted_reml": Method("restricted", "li_lahiri", 3),
    "adjusted_ml": Method("profile", "li_lahiri", 3),
    "adjusted_reml_yl": Method("restricted", "yoshimori_lahiri"),
    "adjusted_ml_yl": Method("profile", "yoshimori_lahiri"),
}


@dataclass(frozen=True)
class Sample:
    """The areas that have a direct estimate."""

    basis: Floats
    sampling: Floats
    direct: Floats
    #: Which areas each set uses, if not all.
    keep: Flags | None = None

    def sets(self, which: Ints) -> Sample:
        keep = None if self.keep is None else self.keep[which]
        return Sample(self.basis, self.sampling, self.direct[which], keep)

    @property
    def count(self) -> Floats | int:
        return len(self.sampling) if self.keep is None else self.keep.sum(axis=1)

    def regression(self, variance: Floats) -> Regression:
        return Regression(self, variance)

    def spread(self) -> float:
        """The greatest mean square of any set's residuals by ordinary least squares."""
        count, terms = self.basis.shape
        residuals = self.direct - (self.direct @ self.basis) @ self.basis.T
        return (residuals**2).sum(axis=1).max() / max(count - terms - 1, 1)


class Regression:
    """Weighted least squares at given area variances: one for each set, or one for all."""

    def __init__(self, sample: Sample, variance: Floats) -> None:
        self.sample, self.variance = sample, variance
        self.weights = 1 / (variance[:, None] + sample.sampling)
        if sample.keep is not None:
            self.weights = self.weights * sample.keep
        self._weighted = self.weights[:, None, :] * sample.basis.T
        #: Of the coefficients.
        self.covariance = np.linalg.inv(self._weighted @ sample.basis)
        sums = (self.weights * sample.direct) @ sample.basis
        self.beta = (self.covariance @ sums[:, :, None])[:, :, 0]
        self.residuals = sample.direct - self.beta @ sample.basis.T

    @cached_property
    def lost_trace(self) -> Floats:
        """tr[(X'WX)^-1 X'W^2 X], which is what REML adds to the score of ML."""
        squared = self._weighted @ self._weighted.transpose(0, 2, 1)
        return (self.covariance * squared).sum(axis=(1, 2))

    def total(self, values: Floats) -> Floats:
        """The sum over each set's areas of a smooth function of the sampling variance."""
        return (values if self.sample.keep is None else values * self.sample.keep).sum(axis=1)

    def squares(self, weights: Floats) -> Floats:
        """The residuals' sum of squares, with such a function as the weight."""
        return np.einsum("ij,ij->i", weights * self.residuals, self.residuals)

    def equation(self, method: Method) -> Floats:
        """Positive below the estimate, and negative above it."""
        if method.criterion == "moment":
            return self.squares(self.weights) - (self.sample.count - self.beta.shape[1])
        score = self.squares(self.weights**2) - self.total(self.weights)
        if method.criterion == "restricted":
            score += self.lost_trace
        if method.adjustment is None:
            return score
        if method.adjustment == "li_lahiri":
            return self.variance * score + 2
        total = self.variance * self.total(self.weights)
        slope = self.total(self.weights**2 * self.sample.sampling)
        slope /= np.arctan(total) * (1 + total**2)
        return self.variance * (score + 2 * slope / self.sample.count)

    def log_likelihood(self, method: Method = METHODS["ml"]) -> Floats:
        logs = np.log(2 * np.pi * (self.variance[:, None] + self.sample.sampling))
        value = -(self.total(logs) + self.squares(self.weights)) / 2
        if method.criterion == "restricted":
            value += np.linalg.slogdet(self.covariance)[1] / 2
        if method.adjustment == "li_lahiri":
            value += np.log(self.variance)
        elif method.adjustment is not None:
            value += np.log(np.arctan(self.variance * self.total(self.weights))) / self.sample.count
        return value

    def variance_error(self, method: Method) -> tuple[float, float]:
        """The asymptotic bias and variance of the first set's estimate of the area variance."""
        weights, count = self.weights[0], self.weights.shape[1]
        total, squares = weights.sum(), weights @ weights
        if method.criterion == "moment":
            return 2 * (count * squares - total**2) / total**3, 2 * count / total**2
        pull = 2 / self.variance[0] if method.adjustment == "li_lahiri" else 0.0
        if method.criterion == "profile":
            pull -= self.lost_trace[0]
        return pull / squares, 2 / squares


def fit(sample: Sample, method: Method) -> Regression:
    """The regression at each set's best area variance.

    A likelihood can have several maxima, so the whole range is scanned, every maximum is refined,
    and they compete with each other and with zero.
    """
    grid = _grid(sample, method)
    signs = np.array([sample.regression(at[None]).equation(method) for at in grid])
    step, owner = np.nonzero((signs[:-1] > 0) & (signs[1:] <= 0))
    roots = falling_roots(
        lambda which, at: sample.sets(owner[which]).regression(at).equation(method),
        np.array([grid[step], grid[step + 1]]),
        np.array([signs[step, owner], signs[step + 1, owner]]),
    )
    at_zero = np.flatnonzero(signs[0] <= 0)
    owner, roots = np.r_[owner, at_zero], np.r_[roots, np.full(len(at_zero), grid[0])]
    best = np.full(signs.shape[1], grid[-1])
    if len(owner) > len(best):
        rising = np.argsort(sample.sets(owner).regression(roots).log_likelihood(method))
        owner, roots = owner[rising], roots[rising]
    _, last = np.unique(owner[::-1], return_index=True)
    best[owner[::-1][last]] = roots[::-1][last]
    return sample.regression(best)


def _grid(sample: Sample, method: Method) -> Floats:
    """From zero to beyond any root, in even steps of the logarithm of the least total variance."""
    least, most = sample.sampling.min(), 10 * (sample.spread() + sample.sampling.max())
    ratio = 1.5 if len(sample.sampling) < 20_000 else 2.5
    steps = int(np.clip(np.log(most / least) / np.log(ratio), 4, 80))
    grid = np.geomspace(least, least + most, steps + 1) - least
    grid[0] = 0.0 if method.adjustment is None else 1e-14 * least
    return grid
