"""The transform under which the nested-error model has its highest likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import warn
from smallarea.unit.fitting.nested import NestedModel
from smallarea.unit.survey_design import SurveyDesign
from smallarea.unit.transforms import CEILING, Transform, box_cox

#: Where the Box-Cox power is looked for.
POWERS = np.linspace(-1.0, 2.0, 13)
#: What "auto" tries. A negative power has no mean, so a log with a negative shift stands in.
AUTO_POWERS = (0.15, 0.3, 0.5, 0.7, 1.5, 2.0)
#: The lowest value plus the shift, in units of the median's distance from the lowest.
AUTO_FLOORS = np.geomspace(0.01, 10, 10)
#: Ranks are judged by a curve through this many of their points, so that they cannot fit noise.
RANK_KNOTS = 9


def resolved(
    given: Transform, x: Floats, y: Floats, design: SurveyDesign, method: str = "reml"
) -> Transform:
    """`given`, with whatever it leaves to the data."""
    if given.kind == "rank":
        return Transform.of_ranks(y, design.weights)
    if given.kind != "auto" and not np.isnan(given.power):
        return given
    model = NestedModel.of(x, Transform.of_ranks(y, design.weights).forward(y), design, method)
    if given.kind == "auto":
        return _best(model, y, design.weights)
    logs = np.log(y + given.shift)[None]
    start = POWERS[np.argmax([_likelihood(model, logs, np.array([p]))[0] for p in POWERS])]
    power = float(climb_power(model, logs, start, 1e-7)[0])
    if power in (POWERS[0], POWERS[-1]):
        warn(
            f"The Box-Cox power is estimated at {power:g}, the end of its range, so no power suits "
            "these data well. Try transform='auto', or look for outliers."
        )
    return replace(given, power=power)


def _best(model: NestedModel, y: Floats, weights: Floats) -> Transform:
    """By the Bayesian information criterion. A tie stands for the range that rounds to it."""
    values, position = np.unique(y, return_inverse=True)
    if len(values) < 3:
        return Transform("none")
    low, unit = values[0], np.median(y[y > values[0]]) - values[0]
    shift = 0.0 if low > 0 else AUTO_FLOORS[0] * unit - low
    candidates = [(Transform("none"), 0), *[(Transform("log"), 0)] * bool(low > 0)]
    candidates += [(Transform("log", floor * unit - low), 1) for floor in AUTO_FLOORS.tolist()]
    ceiling = CEILING * (values[-1] + shift)
    candidates += [(Transform("box_cox", shift, power, ceiling), 1) for power in AUTO_POWERS]
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    points = np.concatenate([values, edges])
    curves = [transform.forward(points) for transform, _ in candidates]
    ranks = Transform.of_ranks(y, weights)
    knots = np.unique(
        ranks.inverse(np.linspace(ranks.forward(low), ranks.forward(values[-1]), RANK_KNOTS))
    )
    curves.append(np.interp(points, knots, ranks.forward(knots)))
    candidates.append((ranks, len(knots) - 2))
    scores = []
    for curve, (_, parameters) in zip(curves, candidates, strict=True):
        rises, widths = np.diff(curve[len(values) :]), np.diff(edges)
        # Values that differ only by rounding error have no slope of their own.
        usable = (widths > 1e-9 * unit) & (rises > 0)
        slopes = np.interp(values, values[usable], np.log(rises[usable] / widths[usable]))
        jacobian = model.freedom * np.average(slopes[position], weights=model.precisions)
        scores.append(jacobian - parameters * np.log(model.freedom) / 2)
    fits = model.fit(np.array([curve[position] for curve in curves]))
    return candidates[np.argmax(fits.log_likelihood + scores)][0]


def _likelihood(model: NestedModel, logs: Floats, powers: Floats) -> Floats:
    """Of the data as observed: the second term is the Jacobian."""
    fit, mean = model.fit(box_cox(logs, powers[:, None])), np.average(logs, 1, model.precisions)
    return fit.log_likelihood + model.freedom * (powers - 1) * mean


def climb_power(model: NestedModel, logs: Floats, start: float, tolerance: float) -> Floats:
    """Newton's method on each row's power, from a start near the peak."""
    powers, moving, gap = np.full(len(logs), start), np.arange(len(logs)), 1e-3
    for _ in range(30):
        here = powers[moving]
        low, middle, high = (_likelihood(model, logs[moving], here + d) for d in (-gap, 0, gap))
        step = gap * (high - low) / (2 * np.maximum(2 * middle - low - high, 1e-12))
        powers[moving] = np.clip(here + np.clip(step, -0.25, 0.25), POWERS[0], POWERS[-1])
        # Convergence is quadratic, so what is left is about the square of the last step.
        moving = moving[(powers[moving] - here) ** 2 > tolerance]
        if not moving.size:
            break
    return powers
