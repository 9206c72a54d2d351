"""What the tables do not explain: residuals from the whole survey, and how they cluster by area."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from smallarea.runtime.arrays import Floats, Ints, divide

#: A usual correlation, used only to weigh large groups against small ones.
WORKING_CORRELATION = 0.05
#: A posterior mean already allows for doubt. However wide the posterior, its predictive interval is
#: no longer than Student's with this many degrees of freedom.
FEWEST_DEGREES = 8.0


class Regression:
    """Weighted least squares on the columns of a sparse matrix, which may be redundant."""

    def __init__(self, matrix: sparse.csr_array, weights: Floats) -> None:
        self.matrix, self.weights = matrix, weights
        gram = (matrix.T @ (matrix * weights[:, None])).toarray()
        scale = divide(1.0, np.sqrt(np.diag(gram)), otherwise=0.0)
        inverse, self.rank = linalg.pinvh(
            gram * np.outer(scale, scale), rtol=1e-11, return_rank=True
        )
        self.inverse = inverse * np.outer(scale, scale)

    def coefficients(self, values: Floats) -> Floats:
        return self.inverse @ (self.matrix.T @ (self.weights * values))

    def residuals(self, values: Floats, pool: Ints) -> Floats:
        """Measured from each pool's own mean, and exactly zero if the columns explain all."""
        left = values - self.matrix @ self.coefficients(values)
        left -= divide(np.bincount(pool, self.weights * left), np.bincount(pool, self.weights), 0)[
            pool
        ]
        is_rounding = self.weights @ left**2 <= 1e-18 * (self.weights @ values**2)
        return left * (not is_rounding)


@dataclass(frozen=True)
class Correlation:
    """The share of residual variance that lies between groups."""

    value: float
    degrees_of_freedom: float = np.inf
    #: The moment estimate, which may be negative, and its standard error.
    moment: float = 0.0
    error: float = 0.0


def within_groups(
    residuals: Floats,
    group: Ints,
    pools: int,
    expected: float = np.inf,
    cluster: Ints | None = None,
) -> Correlation | None:
    """Estimated from every pair of records in one group, so groups of one or two still count.

    The moment estimate can be negative, and cutting it at zero would claim that areas do not
    differ. This is its posterior mean on [0, 1], with Satterthwaite's degrees of freedom for its
    spread. The prior is flat, or exponential if a value is `expected`. None if no group has two
    records, or each pool is one group. Pairs in one `cluster` are left out, if there are others.
    """
    cluster = None if cluster is None else cluster[group >= 0]
    residuals, group = residuals[group >= 0], group[group >= 0]
    counts = np.bincount(group)
    groups = counts.sum() ** 2 / max(counts @ counts, 1)
    if not (counts > 1).any() or np.count_nonzero(counts) <= pools:
        return None
    if not residuals.any():
        return Correlation(0.0)
    scaled = residuals / np.sqrt(np.mean(residuals**2))
    products = (np.bincount(group, scaled) ** 2 - np.bincount(group, scaled**2)) / 2
    pairs = counts * (counts - 1) / 2
    if cluster is not None:
        sums, members = (np.bincount(cluster, each)[cluster] for each in (scaled, None))
        if (apart := pairs - np.bincount(group, members - 1) / 2).any():
            products, pairs = products - np.bincount(group, scaled * (sums - scaled)) / 2, apart
    weight = 1 / (1 + (counts - 1) * WORKING_CORRELATION) ** 2
    # Each pool's mean was taken out, and with it a share of what its groups have in common.
    kept = max(1 - pools / groups, 0.1)
    raw = weight @ products / (weight @ pairs)
    estimate = (raw + pools / len(scaled)) / kept

    empirical = np.sum((weight * (products - raw * pairs)) ** 2)
    if_normal = (weight**2) @ (pairs * (1 + np.maximum(counts - 1, 0) * max(raw, 0)) ** 2)
    error = np.sqrt(max(empirical, if_normal)) / (weight @ pairs) / kept
    center = np.clip(estimate - error**2 / max(expected, 1e-12), -4 * error, 1)
    mean, variance = _truncated_moments(float(center), error)
    return Correlation(mean, max(2 * mean**2 / variance, FEWEST_DEGREES), estimate, error)


def _truncated_moments(center: float, spread: float) -> tuple[float, float]:
    """The mean and variance of a normal variable that is held to [0, 1]."""
    ends = (np.array([0.0, 1.0]) - center) / spread
    density = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi)
    mass = special.ndtr(-ends[0]) - special.ndtr(-ends[1])
    shift = (density[0] - density[1]) / mass
    narrowing = (ends[0] * density[0] - ends[1] * density[1]) / mass - shift**2
    return center + spread * shift, spread**2 * max(1 + narrowing, 1e-12)
