"""The highest maximum of the likelihood, within the parameters' limits."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from smallarea.area.correlated.covariance import Likelihood, Model
from smallarea.runtime.arrays import Flags, Floats, divide

#: Up to this many direct estimates, the search always starts from several correlations.
SEVERAL_STARTS = 2_000
ITERATIONS = 100
#: Tolerances are squared distances from the maximum, in standard errors.
ROUGH = 1e-4


@dataclass(frozen=True)
class Maximum:
    point: Likelihood
    converged: bool
    #: The least of the correlations' informations, on the scale of their ranges.
    sharpness: float = np.inf


def maximize(model: Model, direct: Floats, totals: Floats) -> Maximum:
    """`totals` is a positive guess at the variance of each column's effects."""
    count = int(model.observed.sum())
    first, *others = _starts(model, totals)
    best = ascend(Likelihood(model, direct, first), ROUGH)
    if count <= SEVERAL_STARTS or not best.converged or best.sharpness < 400:
        for start in others:
            maximum = ascend(Likelihood(model, direct, start), ROUGH, best.point.values)
            if maximum.point.value > best.point.value + ROUGH:
                best = maximum
    for restart in _off_boundary(best.point):
        maximum = ascend(restart, ROUGH)
        if maximum.point.value > best.point.value + 1e-9:
            best = maximum
    best = ascend(best.point, float(np.clip(1e-19 * count**2, 1e-15, 1e-10)))
    values, (low, high, _) = best.point.values, model.limits
    tidy = np.where(model.meaningful(values), values, np.clip(0, low, high))
    if (tidy == values).all():
        return best
    return Maximum(Likelihood(model, direct, tidy), best.converged)


def _starts(model: Model, totals: Floats) -> list[Floats]:
    starts = []
    for own, shared in [(0.0, 0.0), *itertools.product((0.8, -0.8), repeat=2)]:
        start = model.effects.start(totals, own)
        if model.precision is not None:
            shared = shared if model.rho is None else model.rho / model.precision.reach
            variance = totals.mean() * (1 - shared**2) / (2 if start else 1)
            start += [variance, shared * model.precision.reach if model.rho is None else model.rho]
        starts.append(tuple(start))
    return [np.array(start) for start in dict.fromkeys(starts)]


def _off_boundary(point: Likelihood) -> list[Likelihood]:
    """At a variance of zero its correlation is free, and at some other one it may want to grow."""
    model, restarts = point.model, []
    names = [parameter.name for parameter in model.parameters]
    for index, parameter in enumerate(model.parameters):
        if parameter.reach == np.inf or parameter.low == parameter.high:
            continue
        if point.values[owner := names.index(str(parameter.owner))] > 0:
            continue
        gains = {}
        for share in (-0.95, -0.6, 0.0, 0.6, 0.95):
            values = point.values.copy()
            values[index] = share * parameter.reach
            score, information = Likelihood(model, point.direct, values).derivatives()
            if score[owner] > 0:
                gains[score[owner] ** 2 / information[owner, owner]] = values
        if gains:
            restarts.append(Likelihood(model, point.direct, gains[max(gains)]))
    return restarts


def ascend(point: Likelihood, tolerance: float, known: Floats | None = None) -> Maximum:
    """Newton's method on the average information, or on the true curvature once that is slow.

    It gives up on coming close to `known`, a maximum that has been found already.
    """
    previous, is_slow, (low, high, reach) = np.inf, False, point.model.limits
    for iteration in range(ITERATIONS):
        score, information = point.derivatives()
        held = ((point.values <= low) & (score <= 0)) | ((point.values >= high) & (score >= 0))
        free = point.model.meaningful(point.values) & ~held
        curvature = _curvature(point, score, information, free) if is_slow else information
        step = _newton_step(point, score, curvature, free)
        gain = float(step @ score)
        # Rounding in the score sets a floor under the gain.
        if gain < tolerance or previous / 2 < gain < 1e-8:
            ranged = reach < np.inf
            sharpness = np.diag(information)[ranged] * reach[ranged] ** 2
            return Maximum(point, True, sharpness.min(initial=np.inf))
        if known is not None and gain < 1:
            apart = point.values + step - known
            if apart @ information @ apart < 0.02:
                break
        is_slow = is_slow or iteration >= 10 or previous / 10 < gain < 0.1
        if (higher := _line_search(point, step)) is None:
            return Maximum(point, gain < 1e-6, 0.0)
        point, previous = higher, gain
    return Maximum(point, False)


def _curvature(point: Likelihood, score: Floats, information: Floats, free: Flags) -> Floats:
    """Minus the Hessian, by differences of the score."""
    curvature, reach = information.copy(), point.model.limits[2]
    for index in np.flatnonzero(free & (np.diag(information) > 0)):
        values = point.values.copy()
        step = 1e-4 * min(information[index, index] ** -0.5, reach[index] - abs(values[index]))
        values[index] += step
        moved = Likelihood(point.model, point.direct, values).derivatives()[0]
        curvature[index] = (score - moved) / step
    return np.where(np.outer(free, free), (curvature + curvature.T) / 2, information)


def _newton_step(point: Likelihood, score: Floats, curvature: Floats, free: Flags) -> Floats:
    """Always uphill, and never outwards from a limit."""
    low, high, _ = point.model.limits
    step = np.zeros(len(score))
    if not free.any():
        return step
    scale = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-16 * score**2))[free]
    scale[scale == 0] = 1.0
    sizes, axes = np.linalg.eigh(curvature[np.ix_(free, free)] / np.outer(scale, scale))
    step[free] = axes @ (axes.T @ (score[free] / scale) / np.maximum(np.abs(sizes), 1e-9)) / scale
    outward = ((point.values <= low) & (step < 0)) | ((point.values >= high) & (step > 0))
    return _newton_step(point, score, curvature, free & ~outward) if outward.any() else step


def _line_search(point: Likelihood, step: Floats) -> Likelihood | None:
    model, values = point.model, point.values
    low, high, reach = model.limits
    edge = np.where(step > 0, high, low)
    to_edge = divide(edge - values, step, np.inf)
    # The likelihood bends sharply as a correlation nears its reach.
    room = np.minimum(0.75 * reach, 0.85 * (reach - np.sign(step) * values))
    length = min(1.0, to_edge.min(), divide(room, np.abs(step), np.inf).min())
    rounding = 1e-12 * (abs(point.value) + model.observed.sum())
    for _ in range(25):
        trial = np.where(to_edge <= length, edge, values + length * step)
        try:
            reached = Likelihood(model, point.direct, np.clip(trial, low, high))
            if reached.value >= point.value - rounding:
                return reached
        except np.linalg.LinAlgError:
            pass
        length /= 2.5
    return None
