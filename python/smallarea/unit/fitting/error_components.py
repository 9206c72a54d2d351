"""The first stage of Elbers, Lanjouw and Lanjouw: error components, then least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.data.predictors import Predictors, require_full_rank
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError
from smallarea.runtime.groups import sums_by
from smallarea.unit.fitting.errors import error_pool
from smallarea.unit.residual_shape import require_residuals
from smallarea.unit.sample import Sample

#: The variance model's ceiling, over the largest squared residual.
HEADROOM = 1.05


@dataclass(frozen=True)
class Regression:
    coefficients: Floats
    #: Times its own transpose, their covariance.
    root: Floats

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.coefficients + rng.standard_normal((count, len(self.root))) @ self.root.T


@dataclass(frozen=True)
class VarianceModel:
    """``log(e**2 / (bound - e**2)) = z'alpha + r``."""

    predictors: Predictors
    alpha: Regression
    bound: float
    residual_variance: float

    def variances(self, z: Floats) -> Floats:
        """The expectation of ``e**2`` to second order. The correction may at most halve it."""
        share = 1 / (1 + np.exp(-z @ self.alpha.coefficients))
        correction = self.residual_variance / 2 * (1 - share) * (1 - 2 * share)
        return self.bound * share * (1 + np.maximum(correction, -0.5))


@dataclass(frozen=True)
class EllFit:
    beta: Regression
    cluster_variance: float
    #: The sampling variance of `cluster_variance`.
    variance_of_variance: float
    unit_variance: float
    unit_freedom: int
    spread: VarianceModel | None
    #: What multiplies `spread`'s variances, or one, to give each unit's.
    scale: float
    #: Residuals of mean zero and variance one, to resample.
    cluster_pool: Floats
    unit_pool: Floats


def fit_ell(
    sample: Sample,
    y: Floats,
    cluster: Ints,
    weights: Floats,
    excess: Any,
    variance_formula: str | None,
) -> tuple[EllFit, Floats]:
    """The fit, and each unit's standardized residual. `cluster` numbers the clusters from zero.

    `excess` is what the survey's design adds to the variance of each one's mean error.
    """
    totals = np.bincount(cluster, weights)
    shares = divide(weights, totals[cluster], 0.0)
    sizes = np.maximum(divide(1.0, np.bincount(cluster, shares**2), 1.0).round(9), 1)
    paired = (sizes[cluster] > 1) & (weights > 0)
    freedom = len(y) - len(sizes) - _varying_terms(sample.x, cluster)
    if np.count_nonzero(totals) < 2 or freedom < 1:
        raise InputError(
            "The two parts of the error cannot be told apart: the survey needs two clusters or "
            "more, and enough of them with more than one unit. Choose larger clusters."
        )
    require_full_rank(sample.x[weights > 0], sample.predictors.names, "the weighted survey")
    plain = _least_squares(sample.x, y, cluster, weights, np.ones(len(y)), 0.0)
    residuals = y - sample.x @ plain.coefficients
    require_residuals(residuals, y)
    effects = floats(np.bincount(cluster, shares * residuals))
    # Taking out a cluster's mean shrinks what is left, most of all in a small cluster.
    errors = (residuals - effects[cluster]) * np.sqrt(divide(sizes, sizes - 1, 0.0))[cluster]
    within = float(np.average(errors[paired] ** 2, weights=weights[paired]))
    noise = np.where(sizes > 1, np.bincount(cluster, shares * errors**2), within) / sizes + excess
    between, variance = _cluster_variance(effects, noise, totals / totals.sum(), sizes)

    spread, relative = None, np.ones(len(y))
    if variance_formula is not None:
        terms = variance_formula.rpartition("~")[2]
        predictors, z = Predictors.fit(f"e ~ {terms}", sample.frame, "the survey")
        spread = _variance_model(predictors, z[paired], errors[paired], weights[paired])
        relative = spread.variances(z)
    scale = within / float(np.average(relative[paired], weights=weights[paired]))
    beta = _least_squares(
        sample.x, y, cluster, weights, scale * relative, between + np.mean(excess)
    )
    standardized = errors / np.sqrt(scale * relative)
    pool = standardized[paired]
    pool = error_pool(pool, weights[paired]) if np.ptp(weights) else _standardized(pool)
    pools = _standardized(effects), pool
    return EllFit(beta, between, variance, within, freedom, spread, scale, *pools), standardized


def _cluster_variance(effects: Floats, noise: Floats, shares: Floats, sizes: Floats) -> Any:
    """The moment estimate and its variance. `noise` is that of each cluster's mean error."""
    spare = shares * (1 - shares)
    estimate = max((shares @ (effects - shares @ effects) ** 2 - spare @ noise) / spare.sum(), 0.0)
    parts = (shares * (estimate + noise)) ** 2 + divide((spare * noise) ** 2, sizes - 1, 0.0)
    return float(estimate), float(2 * parts.sum() / spare.sum() ** 2)


def _variance_model(
    predictors: Predictors, z: Floats, errors: Floats, weights: Floats
) -> VarianceModel:
    require_full_rank(z[weights > 0], predictors.names, "the survey's clusters of two or more")
    # Equal values in a cluster leave a residual of zero, which has no logarithm.
    squares = np.maximum(errors**2, 1e-8 * np.mean(errors**2))
    bound = HEADROOM * float(squares.max())
    logits, each = np.log(squares / (bound - squares)), np.arange(len(z))
    alpha = _least_squares(z, logits, each, weights, np.ones(len(z)), 0.0)
    variance = float(np.average((logits - z @ alpha.coefficients) ** 2, weights=weights))
    variance *= len(z) / max(len(z) - z.shape[1], 1)
    return VarianceModel(
        predictors, Regression(alpha.coefficients, alpha.root * variance**0.5), bound, variance
    )


def _least_squares(
    x: Floats, y: Floats, cluster: Ints, weights: Floats, variances: Floats, between: float
) -> Regression:
    """Generalized least squares, with survey weights in the manner of You and Rao."""
    basis, upper = np.linalg.qr(x)
    precision = weights / variances
    totals = np.bincount(cluster, precision)
    noise = divide(np.bincount(cluster, precision**2 * variances), totals**2, 1.0)
    pull = divide(between / (between + noise), totals, 0.0)
    scores = precision[:, None] * (
        basis - (pull[:, None] * sums_by(cluster, precision[:, None] * basis))[cluster]
    )
    bread = np.linalg.inv(upper) @ np.linalg.inv(scores.T @ basis)
    stacked = np.vstack(
        [np.sqrt(variances)[:, None] * scores, between**0.5 * sums_by(cluster, scores)]
    )
    return Regression(bread @ (scores.T @ y), bread @ np.linalg.cholesky(stacked.T @ stacked))


def _varying_terms(x: Floats, cluster: Ints) -> int:
    basis = np.linalg.qr(x)[0]
    centered = basis - (sums_by(cluster, basis) / np.bincount(cluster)[:, None])[cluster]
    return int((np.linalg.eigvalsh(centered.T @ centered) > 1e-10).sum())


def _standardized(values: Floats) -> Floats:
    return np.sort(divide(values - values.mean(), values.std(), 0.0))
