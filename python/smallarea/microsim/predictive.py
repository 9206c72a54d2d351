"""Intervals for an area's own figure, which cannot be negative and may well be zero."""

from __future__ import annotations

from typing import Any

import numpy as np

from smallarea.indicators.measures import Bounds
from smallarea.microsim.mse_parts import Parts
from smallarea.results import intervals
from smallarea.runtime.arrays import Floats, divide

#: The cube-root approximation to a gamma distribution's quantiles holds up to this skewness.
MOST_SKEWNESS = 2.5


def interval(values: Floats, parts: Parts, bounds: Bounds) -> tuple[Floats, Floats]:
    """The reach of the estimate's error and that of the area's own variation, added in squares.

    The first is Wilson's for a rate. The second is that of a count whose expectation has a gamma
    distribution, or for a rate a beta one, by Wilson and Hilferty's approximation.
    """
    freedom, is_rate = parts.degrees_of_freedom, bounds == (0, 1)
    if parts.ends is not None:
        return parts.ends
    if bounds[0] != 0:
        return intervals.symmetric(values, parts.mse, freedom)
    varied, mean = parts.between + parts.own, np.clip(values, *bounds)
    estimated = np.maximum(parts.mse - varied, 0)
    lower, upper = (intervals.wilson if is_rate else intervals.symmetric)(mean, estimated, freedom)
    lean, room = (1 - 2 * mean, mean * (1 - mean)) if is_rate else (1.0, mean)
    skewness = lean * divide(varied + parts.between, np.sqrt(varied) * room, MOST_SKEWNESS)
    skewness, step = np.clip(skewness, -MOST_SKEWNESS, MOST_SKEWNESS), intervals.quantile(freedom)
    down, up = (np.sqrt(varied) * _gamma_quantile(step, side * skewness) for side in (-1, 1))
    lower, upper = values - np.hypot(mean - lower, down), values + np.hypot(upper - mean, up)
    # There is nothing between no case and one.
    case = np.where(varied > 0, parts.one_case, 0.0)
    lower, upper = _whole_cases(lower, upper, case)
    if is_rate:
        top, bottom = _whole_cases(1 - upper, 1 - lower, case)
        lower, upper = np.minimum(lower, 1 - bottom), np.maximum(upper, 1 - top)
    return lower, upper


def _gamma_quantile(normal: Any, skewness: Floats) -> Floats:
    """Standardized, at the level where a normal variable is `normal`."""
    inner = normal / 6 - skewness / 36
    root = np.maximum(1 + skewness * inner, 0)
    return np.where(root > 0, 2 * inner * (1 + root + root**2), divide(-2, skewness, 0.0))


def _whole_cases(lower: Floats, upper: Floats, case: Floats) -> tuple[Floats, Floats]:
    is_near = upper > case / 2
    return np.where(lower < case / 2, 0.0, lower), np.where(is_near, np.maximum(upper, case), upper)
