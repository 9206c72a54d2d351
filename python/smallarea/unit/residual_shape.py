"""Checks that there are residuals, and that their shape would not bias a predicted distribution."""

from __future__ import annotations

import numpy as np

from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, warn
from smallarea.unit.transforms import Transform

#: A sign of misfit must be this many standard errors, and large enough to matter.
ERRORS, SKEWNESS, CORRELATION = 5.0, 1.0, 0.15


def warn_if_skewed(residuals: Floats, weights: Floats, response: str, transform: Transform) -> bool:
    skewness = float(np.average(_standardized(residuals, weights) ** 3, weights=weights))
    if abs(skewness) < max(SKEWNESS, ERRORS * np.sqrt(6 * weights @ weights) / weights.sum()):
        return False
    warn(
        f"The residuals of '{response}' have a skewness of {skewness:.1f}, so the model's scale "
        "does not suit them. That can bias the estimates, and no interval shows it. "
        + _advice(transform)
    )
    return True


def warn_if_fanned(
    residuals: Floats, fitted: Floats, weights: Floats, response: str, transform: Transform
) -> bool:
    sizes = np.abs(residuals)
    sizes = np.minimum(sizes, 4 * np.median(sizes))
    if min(sizes.std(), fitted.std()) <= 1e-9 * sizes.mean():
        return False
    products = _standardized(sizes, weights) * _standardized(fitted, weights)
    correlation = float(np.average(products, weights=weights))
    if abs(correlation) < max(CORRELATION, ERRORS * np.linalg.norm(weights) / weights.sum()):
        return False
    warn(
        f"The residuals of '{response}' {'grow' if correlation > 0 else 'shrink'} with its fitted "
        f"values (correlation {correlation:.2f}), but every unit is given the same spread. That "
        f"biases the estimates, and no interval shows it. {_advice(transform)}"
    )
    return True


def _standardized(values: Floats, weights: Floats) -> Floats:
    centered = values - np.average(values, weights=weights)
    return centered / (np.average(centered**2, weights=weights) ** 0.5 or 1.0)


def _advice(transform: Transform) -> str:
    log = "transform='log', or " * (transform.kind == "none")
    return f"Try {log}sa.empirical_best with transform='auto'."


def warn_of_shape(
    residuals: Floats, fitted: Floats, weights: Floats, response: str, transform: Transform
) -> bool:
    """For a model with normal errors. Returns whether it warned."""
    is_skewed = warn_if_skewed(residuals, weights, response, transform)
    return is_skewed or warn_if_fanned(residuals, fitted, weights, response, transform)


def require_residuals(residuals: Floats, y: Floats) -> None:
    if np.ptp(residuals) <= 1e-12 * np.abs(y).max():
        raise InputError(
            "The formula fits the survey exactly, which leaves no variance to estimate. "
            "Check that the response varies, and is not among its own predictors."
        )
