"""A model's predictions, brought back to the original scale and labeled as `Estimates`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from smallarea.area.inputs import Design
from smallarea.area.joint_errors import interleaved, joint_errors, own_errors
from smallarea.area.predictions import Fitted, Prediction
from smallarea.area.problem import Part, Problem
from smallarea.area.responses import Response
from smallarea.area.scales import Scale
from smallarea.indicators.measures import UNBOUNDED
from smallarea.results.estimates import Estimates
from smallarea.results.intervals import NORMAL_QUANTILE
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import warn
from smallarea.runtime.frames import widened

#: Rows with these statuses are never rated reliable.
DOUBTS = ("extrapolated", "stopped", "boundary")


def report(parts: Sequence[Part], design: Design, method: str, complete: bool = True) -> Estimates:
    """Several indicators' rows are interleaved, area by area. The first fit describes them all."""
    fitted = parts[0][1]
    for message in dict.fromkeys(text for _, fit in parts for text in fit.warnings):
        warn(message)
    columns = [_columns(*part, design) for part in parts]
    flat = {name: interleaved([each[name] for each in columns]) for name in columns[0]}
    keys = parts[0][0].rows.keys(parts[0][0].original.name)
    if len(parts) > 1:
        names = np.tile([problem.original.name for problem, _ in parts], len(keys))
        keys = (
            keys.loc[keys.index.repeat(len(parts))].reset_index(drop=True).assign(indicator=names)
        )
    estimate, mse, lower, upper, n, status, freedom, own = (
        flat.pop(name)
        for name in ("estimate", "mse", "lower", "upper", "n", "status", "freedom", "own")
    )
    bounds = {p.original.name: p.response.bounds for p, _ in parts}
    return Estimates.build(
        keys,
        estimate,
        mse if fitted.has_mse else None,
        n=n.astype(np.int64) if (n == np.round(n)).all() else n,
        status=status,
        interval=(lower, upper) if fitted.has_mse else None,
        degrees_of_freedom=freedom,
        errors=joint_errors(parts, own),
        method=method,
        uncertainty=fitted.uncertainty,
        parameters=fitted.parameters | {"family": parts[0][0].family},
        details={**fitted.details, "areas": widened(keys, **flat)},
        bounds={name: limits for name, limits in bounds.items() if limits != UNBOUNDED},
        complete=complete,
        doubts=DOUBTS
        + ("unsampled", "cut to range") * any(f.status == "boundary" for _, f in parts),
    )


def _columns(problem: Problem, fitted: Fitted, design: Design) -> dict[str, Any]:
    original, scale, prediction = problem.original, problem.scale, fitted.prediction
    estimate, mse, lower, upper = _back(scale, prediction)
    inside, status = np.clip(estimate, *problem.response.bounds), original.status
    status[original.sampled | (fitted.status == "stopped")] = fitted.status
    # The interval follows a clipped estimate, or it might be cut down to a point.
    moved = np.subtract(inside, estimate, where=np.isfinite(estimate), out=np.zeros(len(inside)))
    status[moved != 0] = "cut to range"
    status[design.is_remote] = "extrapolated"
    lower, upper, own_share = lower + moved, upper + moved, 0.0
    if original.estimated_sizes is not None:
        inside, mse, lower, upper, own_share = _of_finite_areas(original, inside, mse, lower, upper)
        inside = np.clip(inside, *problem.response.bounds)
    variance = np.where(original.sampled, original.variance, np.nan)
    if np.any(exact := original.is_exact):
        inside, lower, upper = (np.where(exact, original.direct, x) for x in (inside, lower, upper))
        mse, variance = np.where(exact, 0.0, mse), np.where(exact, 0.0, variance)
        status[exact] = "fully counted"
    synthetic = scale.inverse(prediction.synthetic)
    with np.errstate(invalid="ignore"):
        effect = scale.inverse(prediction.mean) - synthetic
    return {
        "estimate": inside,
        "mse": mse,
        "lower": lower,
        "upper": upper,
        "n": original.n,
        "status": status,
        "freedom": prediction.freedom,
        "own": own_errors(fitted) + own_share * prediction.mse,
        "direct": original.direct,
        "direct_variance": variance,
        "synthetic": synthetic,
        "effect": effect,
        **vars(fitted.influence),
    }


def _back(scale: Scale, prediction: Prediction) -> tuple[Floats, Floats, Floats, Floats]:
    mean, estimate, mse = prediction.mean, prediction.original_estimate, prediction.original_mse
    with np.errstate(over="ignore", invalid="ignore"):
        if estimate is None:
            estimate = scale.estimate(mean, prediction.g1, prediction.mse)
        if mse is None:
            mse = scale.mse(estimate, mean, prediction.mse)
    if (ends := prediction.interval) is None:
        reach = prediction.multiple() * np.sqrt(prediction.mse)
        ends = mean - reach, mean + reach
    lower, upper = (scale.inverse(end + (scale.center(mean) - mean)) for end in ends)
    return estimate, mse, np.minimum(lower, upper), np.maximum(lower, upper)


def _of_finite_areas(
    response: Response, estimate: Floats, mse: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats, Floats, Floats, Any]:
    """From an area's expected level to the figure of the people who live there.

    The sampled part of them is known, and the rest vary about that level, the more so the fewer
    they are. Also returns the variance that this adds, over the rest of the MSE.
    """
    assert response.estimated_sizes is not None
    seen = response.sampled
    # An area that the survey missed is taken to be among the smaller ones.
    sizes = np.where(
        seen, response.estimated_sizes, np.quantile(response.estimated_sizes[seen], 0.1)
    )
    records = np.where(seen, response.n, 0)
    rest = 1 - np.minimum(records / sizes, 1)
    added = rest * np.nan_to_num(response.variance) * np.maximum(records, 1) / np.maximum(sizes, 1)
    center = rest * estimate + (1 - rest) * np.nan_to_num(response.direct)
    with np.errstate(invalid="ignore", over="ignore"):
        below, above = (
            np.sqrt((rest * (end - estimate)) ** 2 + NORMAL_QUANTILE**2 * added)
            for end in (lower, upper)
        )
    mse = rest**2 * mse
    return center, mse + added, center - below, center + above, divide(added, mse, 0.0)
