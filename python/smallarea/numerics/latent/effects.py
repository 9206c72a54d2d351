"""The kinds of random effect, and the priors of their variances.

An effect is `factor @ u`, for a lower triangular factor and standardized variables `u`. A point
fit searches over the factor's entries. The posterior is integrated over `free` parameters, which
are log deviations and then whatever else the effect has.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from smallarea.numerics.latent.graph import Graph
from smallarea.runtime.arrays import Floats, Ints

#: A deviation's prior is a gamma with this shape, and with this 99th percentile at its `limit`.
#: Shape 1 is the penalized-complexity prior. Among few groups its 95% intervals cover as little as
#: 92%, and shape 1.5 lifts that to 94%.
PENALIZED, CAUTIOUS = (1.0, 4.605), (1.5, 5.672)
#: The prior chance that less than half of a spatial effect's variance is structured.
MOSTLY_INDEPENDENT = 2 / 3


@dataclass(frozen=True, eq=False)
class Effect:
    """Independent groups, each with an intercept or with correlated coefficients of `columns`."""

    #: Each record's group, below `count`. A group need have no record.
    groups: Ints
    count: int
    columns: Floats | None = None
    #: How many like it each group stands for, within the group that holds it.
    weights: Floats | None = None
    #: A deviation that would be surprising, on the scale of the linear predictor.
    limit: float | None = None

    #: On a logit or log scale. In the Gaussian family it is 4 total deviations.
    LIMIT: ClassVar[float] = 4.0

    @property
    def width(self) -> int:
        return 1 if self.columns is None else self.columns.shape[1]

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """Those of the factor that vary, the diagonal first."""
        below = [(i, j) for i in range(self.width) for j in range(i)]
        return [(i, i) for i in range(self.width)] + below

    def free(self, deviation: float) -> list[float]:
        return [math.log(deviation)] * self.width + [0.0] * (len(self.entries) - self.width)

    def factor(self, free: list[float]) -> list[float]:
        """The correlations are built from partial ones, so any values are valid."""
        left, below = [math.exp(value) for value in free[: self.width]], []
        for (i, _), value in zip(self.entries[self.width :], free[self.width :], strict=True):
            below.append(left[i] * math.tanh(value))
            left[i] /= math.cosh(value)
        return left + below

    def log_prior(self, free: list[float], limit: float) -> float:
        """Gamma deviations, and a correlation matrix that is uniform."""
        partial = zip(self.entries[self.width :], free[self.width :], strict=True)
        return sum(_log_gamma(value, limit, *CAUTIOUS) for value in free[: self.width]) - sum(
            (self.width - j) * math.log(math.cosh(value)) for (_, j), value in partial
        )


@dataclass(frozen=True, eq=False)
class SpatialEffect:
    """The BYM2 effect of Riebler et al. (2016): an independent part plus a structured one."""

    #: Each record's area, as a row of the graph.
    groups: Ints
    graph: Graph
    limit: float | None = None

    LIMIT: ClassVar[float] = 1.0
    width: ClassVar[int] = 2
    entries: ClassVar[list[tuple[int, int]]] = [(0, 0), (1, 1)]

    @property
    def count(self) -> int:
        return self.graph.size

    def free(self, deviation: float) -> list[float]:
        return [math.log(deviation), 0.0]

    def factor(self, free: list[float]) -> list[float]:
        deviation, odds = math.exp(free[0]), self.graph.share(free[1])
        return [deviation * math.sqrt(_expit(-odds)), deviation * math.sqrt(_expit(odds))]

    def log_prior(self, free: list[float], limit: float) -> float:
        """Exponential in the deviation, and in the distance from independent effects."""
        distance = _expit(free[1])
        jacobian = math.log(distance * _expit(-free[1]))
        return _log_gamma(free[0], limit, *PENALIZED) - self._rate * distance + jacobian

    @cached_property
    def _rate(self) -> float:
        from scipy.optimize import brentq
        from scipy.special import exprel

        half = _expit(brentq(self.graph.share, -30, 30))
        return brentq(
            lambda rate: half * exprel(-rate * half) / exprel(-rate) - MOSTLY_INDEPENDENT, -200, 200
        )


def _log_gamma(log_deviation: float, limit: float, shape: float, percentile: float) -> float:
    return shape * log_deviation - percentile * math.exp(log_deviation) / limit


def _expit(value: float) -> float:
    return 1 / (1 + math.exp(-value))


def orthonormal(columns: Floats, weights: Floats) -> Floats | None:
    """The map that gives columns a weighted mean square of 1, or None if they are dependent."""
    count = columns.shape[1]
    root = np.linalg.qr(columns * np.sqrt(weights / weights.sum())[:, None], mode="r")
    if len(root) < count or (np.abs(np.diag(root)) <= 1e-11 * np.hypot.reduce(root, 0)).any():
        return None
    return np.linalg.inv(root * np.sign(np.diag(root))[:, None])
