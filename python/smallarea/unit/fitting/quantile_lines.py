"""M-quantile lines at any order, and the residuals that their bootstrap resamples."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.checkpoints import Arrays
from smallarea.unit.fitting.errors import equal_slices
from smallarea.unit.survey_design import SurveyDesign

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


def condensed(rows: Floats, weights: Floats, most: int) -> Floats:
    """Each row's weighted distribution as at most `most` equally likely values, in order."""
    if np.ptp(weights) == 0 and len(weights) <= most:
        return np.sort(rows)
    return equal_slices(rows, weights, min(4 * len(weights), most))


def block_residuals(
    residuals: Floats, own: Floats, design: SurveyDesign, excess: Floats
) -> tuple[Floats, Floats]:
    """Effects and errors, from the `residuals` of the median line and those of the areas' `own`.

    `excess` is what the design adds to the variance of each area's location.
    """
    sizes, area = design.effective_sizes.round(9), design.area
    kept = sizes > (2.5 if np.count_nonzero(sizes > 2.5) >= ENOUGH_AREAS else 1)
    used = kept[area]
    limit = OUTLYING * max(np.median(np.abs(own)[used]) / 0.6745, 1e-300)
    locations = _huber_locations(residuals, design, limit)
    errors = (residuals - locations[area])[used]
    # An area's location follows its own units, which narrows their residuals.
    core, each = np.clip(errors, -limit, limit), sizes[area[used]]
    widened = core * np.sqrt(each / (each - 1))
    noise = (
        np.mean(widened**2) / max(np.mean(errors == core), 0.5) ** 2 / np.maximum(sizes, 1) + excess
    )
    errors += widened - core
    kept |= kept.sum() < 2
    effects = _rescaled_effects(locations[kept], noise[kept])
    errors = condensed(errors[None], design.weights[used], 4 * len(errors))[0]
    return effects, errors - errors.mean() + np.average(residuals, weights=design.weights)


def _huber_locations(residuals: Floats, design: SurveyDesign, limit: float) -> Floats:
    locations = pd.Series(residuals).groupby(design.area).median().to_numpy()
    for _ in range(20):
        pulls = np.clip(residuals - locations[design.area], -limit, limit)
        locations = locations + design.means(pulls)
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
