"""A quasi-Newton search that can resume with the curvature of an earlier one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smallarea.runtime.arrays import Floats

#: A value and its gradient. The value is infinite where there is none.
Objective = Callable[[Floats], tuple[float, Floats]]
MAX_STEPS, MAX_TRIALS = 200, 25
#: A search that rounding stops is still accepted if it expected to gain less than this.
STALLED = 1e-3


@dataclass(frozen=True)
class Minimum:
    point: Floats
    value: float
    gradient: Floats
    #: An estimate of the inverse Hessian.
    inverse: Floats
    converged: bool


def curvature(
    objective: Objective, point: Floats, gradient: Floats, count: int, step: float
) -> tuple[Floats, Floats]:
    """The eigenvalues, made positive, and vectors of the Hessian in the first `count` values."""
    rows = [objective(point + step * unit)[1] - gradient for unit in np.eye(count, len(point))]
    hessian = np.reshape(rows, (count, len(point)))[:, :count] / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.maximum(np.abs(values), 0.25), vectors


def minimize(
    objective: Objective,
    point: Floats,
    inverse: Floats,
    tolerance: float,
    reach: Floats | float = 1.0,
    start: tuple[float, Floats] | None = None,
) -> Minimum:
    """BFGS with Wolfe's weak conditions, until a step is expected to gain less than `tolerance`.

    The first trial of a step moves no coordinate further than its `reach`.
    """
    value, gradient = start or objective(point)
    for _ in range(MAX_STEPS):
        direction = -inverse @ gradient
        slope = gradient @ direction
        if -slope < 2 * tolerance:
            return Minimum(point, value, gradient, inverse, bool(np.isfinite(value)))
        length, low, high, best = 1 / max(1.0, np.abs(direction / reach).max()), 0.0, np.inf, None
        for _ in range(MAX_TRIALS):
            trial, slopes = objective(point + length * direction)
            if trial <= value + 1e-4 * length * slope:
                best, low = (length * direction, trial, slopes), length
                if slopes @ direction >= 0.9 * slope:
                    break
            elif -length * slope < tolerance:
                break
            else:
                high = length
            length = (low + high) / 2 if high < np.inf else 2 * length
        if best is None:
            is_near = bool(-slope < max(STALLED, 10 * tolerance))
            return Minimum(point, value, gradient, inverse, is_near)
        step, change = best[0], best[2] - gradient
        point, value, gradient = point + step, best[1], best[2]
        if (bend := step @ change) > 0:
            moved = inverse @ change
            mixed = np.outer(step, step * ((bend + change @ moved) / (2 * bend)) - moved) / bend
            inverse = inverse + mixed + mixed.T
    return Minimum(point, value, gradient, inverse, False)
