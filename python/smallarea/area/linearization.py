"""Any area-level model, refitted until its sampling variances agree with its predictions.

A low estimate of a rate or a skewed amount comes with a low variance, and would get more weight for
it. So each variance is a function of the area's level instead. On a transformed scale the estimate
is not transformed, which would bias it and fail at zero. The inverse transformation is linearized
over the area's posterior, as in iterated weighted least squares.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smallarea.area.options import Uncertainty
from smallarea.area.predictions import Fitted
from smallarea.area.problem import Problem
from smallarea.area.responses import Response
from smallarea.runtime.arrays import Floats, divide

STEPS = 60
#: It stops when no prediction moves by this share of its sampling error.
TOLERANCE = 1e-3
#: Fits these responses, a row for each of the data's. With no `Uncertainty` it is a rough step,
#: which may start from the last argument.
Fitter = Callable[[list[Response], Uncertainty | None, Fitted | None], list[Fitted]]


def fit_problems(
    problems: Sequence[Problem], fitter: Fitter, uncertainty: Uncertainty
) -> list[tuple[Problem, Fitted]]:
    """Each problem as it was last linearized, and its fit."""
    problems, ratios, converged = converge(problems, fitter)
    fits = fitter([problem.response for problem in problems], uncertainty, None)
    if not converged:
        warning = (
            "The sampling variances did not converge, so the status is 'stopped'. Use fewer terms, "
            "or another scale."
        )
        fits = [replace(fit, status="stopped", warnings=(*fit.warnings, warning)) for fit in fits]
    return list(zip(problems, map(_at_own_level, problems, fits, ratios), strict=True))


def converge(problems: Sequence[Problem], fitter: Fitter) -> tuple[list[Problem], list[Any], bool]:
    """The problems, the ratios that `Problem.about` gives, and whether they have converged."""
    problems, ratios = list(problems), [np.ones(1)] * len(problems)
    moving = [at for at, problem in enumerate(problems) if problem.original.function]
    fits: list[Any] = [None]
    points: dict[int, Floats] = {}
    for step in range(STEPS if moving else 0):
        fits, moves = fitter([problem.response for problem in problems], None, fits[0]), []
        for at in moving:
            problem, found = problems[at], fits[at].prediction
            point = np.array([found.mean, np.sqrt(found.g1), found.synthetic])
            if step:
                gap = np.abs(point - points[at]) / np.sqrt(problem.response.variance)
                moves.append(gap[:, problem.response.sampled].max())
                # Averaging breaks a cycle, and leaves the fixed point where it is.
                point = point if step < 8 else (point + points[at]) / 2
            points[at] = point
            problems[at], ratios[at] = problem.about(point[0], point[1] ** 2, point[2])
        if step and max(moves) < TOLERANCE:
            return problems, ratios, True
    return problems, ratios, not moving


def _at_own_level(problem: Problem, fitted: Fitted, ratio: Floats) -> Fitted:
    """An area that turns out high has a larger sampling error than its weight assumed."""
    if problem.original.function is None:
        return fitted
    old = fitted.prediction
    added = np.nan_to_num(fitted.influence.shrinkage**2 * problem.response.variance * (ratio - 1))
    factor = np.maximum(1 + divide(added, old.mse, 0.0), 0.5)
    interval = old.interval and tuple(
        old.mean + (end - old.mean) * np.sqrt(factor) for end in old.interval
    )
    spread = None if old.g1_variance is None else old.g1_variance * factor**2
    prediction = replace(old, mse=old.mse * factor, interval=interval, g1_variance=spread)
    sentence = fitted.uncertainty.replace("to be known", "to follow each area's level and sample")
    return replace(fitted, prediction=prediction, uncertainty=sentence)
