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
from smallarea.area.problem import Part, Problem
from smallarea.area.responses import Response
from smallarea.runtime.arrays import Floats, divide

STEPS = 100
#: It stops when no prediction moves by this share of its sampling error.
TOLERANCE = 1e-3
#: Fits these responses, a row for each of the data's. With no `Uncertainty` it is a rough step,
#: which may start from the last argument.
Fitter = Callable[[list[Response], Uncertainty | None, Fitted | None], list[Fitted]]


def fit_problems(
    problems: Sequence[Problem], fitter: Fitter, uncertainty: Uncertainty
) -> list[Part]:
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
    points, rate = dict.fromkeys(moving, np.zeros(1)), 1.0
    moves = dict(points)
    for step in range(STEPS if moving else 0):
        fits, largest = fitter([problem.response for problem in problems], None, fits[0]), 0.0
        for at in moving:
            problem, found, seen = problems[at], fits[at].prediction, problems[at].response.sampled
            point = np.array([found.mean, np.sqrt(found.g1), found.synthetic])[:, seen]
            move = (point - points[at]) / np.sqrt(problem.response.variance[seen])
            if step > 1:
                is_turning = np.vdot(move, moves[at]) < -0.3 * np.vdot(moves[at], moves[at])
                rate = rate * 0.6 if is_turning else min(rate * 1.1, 1.0)
            points[at], moves[at], largest = point, move, max(largest, np.abs(move).max())
            target, ratios[at] = problem.about(found.mean, found.g1, found.synthetic)
            # The wider the posterior on a curved scale, the less a linearization can be trusted.
            reach = 1 + found.g1[seen].max() * (problem.scale.name != "original")
            problems[at] = _towards(problem, target, rate / reach)
        if step and largest < TOLERANCE * rate:
            return problems, ratios, True
    return problems, ratios, not moving


def _towards(old: Problem, new: Problem, share: float) -> Problem:
    """Part of the way, in precisions and weighted responses, as in expectation propagation."""
    before, after = (1 - share) / old.response.variance, share / new.response.variance
    direct = (before * old.response.direct + after * new.response.direct) / (before + after)
    return replace(
        new, response=replace(new.response, direct=direct, variance=1 / (before + after))
    )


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
