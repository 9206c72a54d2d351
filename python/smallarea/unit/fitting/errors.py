"""The errors' distribution, where the survey shows that it is not one normal distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.runtime.arrays import Floats

#: A departure must have this p-value, and be large enough to matter: in the deviation of the log
#: of the spread, in skewness, or in excess kurtosis.
P_VALUE, SPREAD, SKEWNESS, KURTOSIS = 1e-3, 0.05, 0.2, 0.5
#: Zeros are a mass if they are this many, this share of the survey, and this many times as frequent
#: as any other value.
ZEROS, ZERO_SHARE, ZERO_SPIKE = 10, 0.005, 3.0
POOL = 4_096


def has_mass_at_zero(y: Floats) -> bool:
    zeros = np.count_nonzero(y == 0)
    if min(zeros, len(y) - zeros) < max(ZEROS, ZERO_SHARE * len(y)):
        return False
    counts = np.unique(y[y != 0], return_counts=True)[1]
    # Amounts are often rounded to a few popular values, which do not make a scale of steps.
    return bool(len(counts) > 2 and (zeros >= ZERO_SPIKE * counts.max() or len(counts) > 30))


@dataclass(frozen=True)
class LogLinearSpread:
    """The errors' relative variance is log-linear in the terms, within the survey's range."""

    alpha: Floats
    limits: tuple[float, float]
    constant: float

    @classmethod
    def fit(cls, x: Floats, residuals: Floats, weights: Floats) -> LogLinearSpread | None:
        """A regression of the residuals' size, with a log link. None if it explains too little."""
        from scipy.special import chdtrc

        shares, count = weights / weights.sum(), weights.sum() ** 2 / (weights @ weights)
        centered = x - shares @ x
        lengths = np.sqrt(shares @ centered**2)
        centered = centered / np.where(lengths > 1e-9 * np.abs(x).max(axis=0), lengths, np.inf)
        _, values, axes = np.linalg.svd(centered * np.sqrt(shares)[:, None], full_matrices=False)
        if not (rank := np.count_nonzero(values > 1e-7)) or not residuals.any():
            return None
        basis = centered @ (axes[:rank].T / values[:rank])
        step, sizes = np.zeros(rank), np.abs(residuals)
        for _ in range(12):
            ratios = sizes * np.exp(-basis @ step)
            ratios = np.minimum(ratios / (shares @ ratios), 5.0)
            step += np.clip((shares * ratios) @ basis, -0.5, 0.5)
        statistic = count * (step @ step) / (shares @ (ratios - shares @ ratios) ** 2)
        if chdtrc(rank, statistic) > P_VALUE or np.linalg.norm(step) < SPREAD:
            return None
        logs = 2 * (1 - rank / statistic) * (basis @ step)
        alpha = np.linalg.lstsq(centered, logs, rcond=1e-7)[0] / np.maximum(lengths, 1e-300)
        logs = x @ (alpha := np.where(centered.any(axis=0), alpha, 0.0))
        low, high = np.quantile(logs[weights > 0], [0.005, 0.995])
        return cls(
            alpha, (low, high), low + np.log(shares @ np.exp(np.clip(logs, low, high) - low))
        )

    def variances(self, x: Floats) -> Floats:
        return np.exp(np.clip(x[:, : len(self.alpha)] @ self.alpha, *self.limits) - self.constant)


def is_normal(residuals: Floats, weights: Floats) -> bool:
    """Jarque and Bera's test, on the effective sample size."""
    shares, count = weights / weights.sum(), weights.sum() ** 2 / (weights @ weights)
    scores = _standardized(residuals, shares)
    skewness, kurtosis = shares @ scores**3, shares @ scores**4 - 3
    # The statistic's tail is far longer than its limit's in a small sample.
    limit = -2 * np.log(P_VALUE) * (1 + 20 / np.sqrt(count))
    is_large = abs(skewness) > SKEWNESS or abs(kurtosis) > KURTOSIS
    return not (is_large and count * (skewness**2 / 6 + kurtosis**2 / 24) > limit)


def error_pool(residuals: Floats, weights: Floats) -> Floats:
    """Equally likely errors of mean zero and variance one, with the residuals' weighted shape."""
    return _standardized(equal_slices(residuals[None], weights, POOL)[0], np.full(POOL, 1 / POOL))


def equal_slices(rows: Floats, weights: Floats, count: int) -> Floats:
    """Each row's weighted distribution, as the means of `count` equally likely slices.

    >>> equal_slices(np.array([[8.0, 0, 4]]), np.array([2.0, 1, 1]), 2).tolist()
    [[2.0, 8.0]]
    """
    cuts, sums = np.linspace(0, weights.sum(), count + 1), []
    for row, order in zip(rows, np.argsort(rows), strict=True):
        reached, totals = (np.append(0, v[order].cumsum()) for v in (weights, weights * row))
        sums.append(np.interp(cuts, reached, totals))
    return np.diff(sums) * count / weights.sum()


def _standardized(values: Floats, shares: Floats) -> Floats:
    centered = values - shares @ values
    return centered / (float(shares @ centered**2) ** 0.5 or 1.0)
