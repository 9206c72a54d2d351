"""Intervals, and the reliability of an estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.errors import InputError

NORMAL_QUANTILE = 1.959963984540054
#: CV limits in percent: below the first is reliable, and above the second is unreliable.
PRESETS = {"25/50": (25.0, 50.0), "16.5/33.3": (16.5, 33.3)}
RATINGS = np.array(["reliable", "caution", "unreliable", "unrated"], dtype=object)


def quantile(degrees_of_freedom: Any = None, confidence: float = 0.95) -> Any:
    """The multiple of the standard error on each side: Student's, or with None the normal."""
    if degrees_of_freedom is None and confidence == 0.95:
        return NORMAL_QUANTILE
    from scipy.special import ndtri, stdtrit

    tail = (1 + confidence) / 2
    if degrees_of_freedom is None:
        return ndtri(tail)
    freedom = np.nan_to_num(np.asarray(degrees_of_freedom, dtype=float), nan=1e6)
    if freedom.size <= 2_000:
        return stdtrit(np.clip(freedom, 1, 1e9), tail)
    # Rounded down to three digits, so that a million areas need only a few hundred quantiles.
    steps = np.floor(200 * np.log10(np.clip(freedom, 1, 1e6)))
    distinct, position = np.unique(steps, return_inverse=True)
    return stdtrit(10 ** (distinct / 200), tail)[position].reshape(freedom.shape)


def symmetric(estimate: Floats, mse: Floats, degrees_of_freedom: Any = None) -> tuple[Any, Any]:
    reach = quantile(degrees_of_freedom) * np.sqrt(mse)
    return estimate - reach, estimate + reach


def wilson(rate: Floats, mse: Floats, degrees_of_freedom: Any = None) -> tuple[Any, Any]:
    """Wilson's interval for a rate, at the sample size that its MSE implies.

    At a rate of 0 or 1 the MSE implies none, and the interval is the symmetric one.
    """
    rate = np.clip(rate, 0, 1)
    pull = divide(quantile(degrees_of_freedom) ** 2 * mse, rate * (1 - rate), otherwise=0.0)
    center = (rate + pull / 2) / (1 + pull)
    reach = np.sqrt(quantile(degrees_of_freedom) ** 2 * mse + pull**2 / 4) / (1 + pull)
    return center - reach, center + reach


def ranges(indicators: pd.Series, bounds: dict[str, tuple[float, float]]) -> Floats:
    """The least and the greatest possible value of each row."""
    position, names = pd.factorize(indicators)
    return floats([bounds.get(x, (-np.inf, np.inf)) for x in names]).reshape(-1, 2)[position].T


def cv(estimate: Floats, mse: Floats) -> Floats:
    """The coefficient of variation. That of a zero is infinite, unless it has no error."""
    return divide(np.sqrt(mse), np.abs(estimate), np.where(mse > 0, np.inf, mse))


def cv_limits(limits: Any) -> tuple[float, float]:
    """A preset's name, or two percentages."""
    try:
        low, high = map(float, limits.split("/") if isinstance(limits, str) else limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 < low <= high or high <= 1:
        raise InputError(
            f"CV limits are two rising percentages such as (10, 30), or one of "
            f"{', '.join(map(repr, PRESETS))}. Got {limits!r}."
        )
    return low, high


def rate(
    cv: Floats, limits: tuple[float, float], complete: bool, doubtful: Any = False
) -> np.ndarray:
    """An MSE that is not `complete` can show an estimate to be poor, but never to be reliable.

    A `doubtful` estimate is at best to be used with caution.
    """
    grade = (100 * cv >= limits[0]).astype(int) + (100 * cv > limits[1])
    grade = np.maximum(grade, doubtful)
    return RATINGS[np.where(np.isnan(cv) | ((grade == 0) & (not complete)), 3, grade)]
