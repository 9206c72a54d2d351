"""The Box-Cox power at which the nested-error model has its highest likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import warn
from smallarea.unit.fitting.nested import NestedModel
from smallarea.unit.sample import Sample
from smallarea.unit.transforms import Transform, box_cox

#: Where the Box-Cox power is looked for.
POWERS = np.linspace(-1.0, 2.0, 13)


def with_power(transform: Transform, model: NestedModel, y: Floats) -> Transform:
    """`transform`, with the Box-Cox power of highest likelihood if it has none yet."""
    if not np.isnan(transform.power):
        return transform
    logs = np.log(y + transform.shift)[None]
    start = POWERS[np.argmax([_likelihood(model, logs, np.array([p]))[0] for p in POWERS])]
    power = float(climb_power(model, logs, start, 1e-7)[0])
    if power in (POWERS[0], POWERS[-1]):
        warn(
            f"The Box-Cox power is estimated at {power:g}, the end of its range, so no power suits "
            "these data well. Try another shift, or look for outliers."
        )
    return replace(transform, power=power)


def with_clusters_power(
    transform: Transform, sample: Sample, cluster: Ints, at: int = 0
) -> Transform:
    """The same, for the response `at` of another model, with an effect for each cluster."""
    if not np.isnan(transform.power):
        return transform
    order = np.argsort(cluster, kind="stable")
    model = NestedModel(sample.x[order], np.append(0, np.cumsum(np.bincount(cluster))))
    return with_power(transform, model, sample.values[order, at])


def _likelihood(model: NestedModel, logs: Floats, powers: Floats) -> Floats:
    """Of the data as observed: the second term is the Jacobian."""
    fit = model.fit(box_cox(logs, powers[:, None]))
    return fit.log_likelihood + model.freedom * (powers - 1) * logs.mean(axis=1)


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
