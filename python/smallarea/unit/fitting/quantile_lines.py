"""M-quantile lines at any order, and the residuals that their bootstrap resamples."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.groups import run_sums
from smallarea.unit.sample import Sample

#: A residual beyond this many scales is its unit's alone: neither a line nor an effect follows it.
OUTLYING = 3.0
#: Area effects are taken from areas of three or more units, where there are this many.
ENOUGH_AREAS = 10


def lines_at(fits: Arrays, areas: Ints) -> Floats:
    """By fit, area and term. An area of -1 has no sample, and takes the median line."""
    knots, orders = fits["knots"][0], np.where(areas >= 0, fits["orders"][:, areas], 0.5)
    at = np.clip(np.searchsorted(knots, orders, "right"), 1, len(knots) - 1) - 1
    share = np.clip((orders - knots[at]) / np.diff(knots)[at], 0, 1)[..., None]
    left, right = (fits["coefficients"][np.arange(len(at))[:, None], at + step] for step in (0, 1))
    return left + share * (right - left)


def condensed(rows: Floats, most: int) -> Floats:
    """Each sorted row as the means of at most `most` equal slices.

    >>> condensed(np.array([[0.0, 4, 8, 12]]), 2).tolist()
    [[2.0, 10.0]]
    """
    if (length := rows.shape[1]) <= most:
        return rows
    cuts, places = np.linspace(0, length, most + 1), np.arange(length + 1)
    sums = [np.interp(cuts, places, np.append(0, row.cumsum())) for row in rows]
    return np.diff(sums) * most / length


def block_residuals(residuals: Floats, own: Floats, sample: Sample) -> tuple[Floats, Floats]:
    """Effects and errors, from the `residuals` of the median line and those of the areas' `own`."""
    sizes = sample.sizes
    kept = sizes >= (3 if np.count_nonzero(sizes >= 3) >= ENOUGH_AREAS else 2)
    used = kept[sample.area]
    limit = OUTLYING * max(np.median(np.abs(own)[used]) / 0.6745, 1e-300)
    locations = _huber_locations(residuals, sample, limit)
    errors = (residuals - locations[sample.area])[used]
    # An area's location follows its own units, which narrows their residuals.
    core, each = np.clip(errors, -limit, limit), sizes[sample.area[used]]
    widened = core * np.sqrt(each / (each - 1))
    noise = np.mean(widened**2) / max(np.mean(errors == core), 0.5) ** 2 / sizes
    errors += widened - core
    kept |= kept.sum() < 2
    effects = _rescaled_effects(locations[kept], noise[kept])
    return effects, errors - errors.mean() + residuals.mean()


def _huber_locations(residuals: Floats, sample: Sample, limit: float) -> Floats:
    locations = pd.Series(residuals).groupby(sample.area).median().to_numpy()
    for _ in range(20):
        pulls = np.clip(residuals - locations[sample.area], -limit, limit)
        locations = locations + run_sums(pulls, sample.offsets) / sample.sizes
    return locations


def _rescaled_effects(locations: Floats, noise: Floats) -> Floats:
    """`locations`, with the variance that is left once their sampling `noise` is taken out."""
    locations, variance = locations - locations.mean(), 0.0
    if not locations.any():
        return locations
    squares = locations**2 * len(locations) / (len(locations) - 1)
    total = np.ones(len(locations))
    for _ in range(5):
        variance = max(float(np.average(squares - noise, weights=(total.min() / total) ** 2)), 0.0)
        total = variance + noise
    standard = locations / np.sqrt(total)
    return (standard - standard.mean()) * np.sqrt(variance / standard.var())
