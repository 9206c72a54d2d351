"""A model's draws, held to what the weighted survey says of the whole nation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smallarea.runtime.arrays import Floats
from smallarea.unit.fitting.effects import EffectDraws
from smallarea.unit.fitting.errors import equal_slices
from smallarea.unit.transforms import SCORES, Transform

#: With fewer cases than this for each term, a normal posterior overstates a rare rate.
CASES_PER_TERM = 20
#: With at most this many distinct values, a response takes those values alone.
STEPS = 30


def held_to_rate(effects: EffectDraws, x: Floats, y: Floats) -> EffectDraws:
    """With few cases, shift each draw so that its rate in the sample is as sure as the survey's."""
    from scipy.special import expit, logit

    design = effects.design
    weights = design.shares * design.effective_sizes[design.area]
    rate, total = np.average(y, weights=weights), weights.sum()
    if min(rate, 1 - rate) * total >= CASES_PER_TERM * x.shape[1]:
        return effects
    odds = effects.beta @ x.T + effects.areas[:, design.area]
    if design.cluster is not None:
        odds += effects.clusters[:, design.cluster]

    def rates(shift: Floats) -> tuple[Floats, Floats]:
        chances = expit(odds + shift[:, None])
        mean = np.clip(chances @ weights / total, 1e-12, 1 - 1e-12)
        return logit(mean), (chances * (1 - chances)) @ weights / total / (mean * (1 - mean))

    shift = np.zeros(len(odds))
    drawn = rates(shift)[0]
    deviation = np.linalg.norm(weights * (y - rate)) / total / (rate * (1 - rate))
    targets = (drawn - drawn.mean()) * min(1.0, deviation / (drawn.std() or 1.0))
    targets += logit(rate) - logit(expit(targets + logit(rate)).mean()) + logit(rate)
    for _ in range(4):
        found, slope = rates(shift)
        shift += np.clip((targets - found) / np.maximum(slope, 0.05), -3, 3)
    return replace(effects, areas=effects.areas + shift[:, None], constant=effects.constant + shift)


def quantile_map(drawn: Floats, y: Floats, weights: Floats) -> tuple[Transform, float, float]:
    """The transform that gives the model's values for the sample the survey's own distribution.

    `drawn` has a row a draw. The transform takes its values less a center and over a unit, which
    are also returned.
    """
    order, shares = np.argsort(drawn, axis=None), weights / weights.sum()
    values, below = drawn.ravel()[order], np.cumsum(np.tile(shares, len(drawn))[order]) / len(drawn)
    low, high = np.interp([1e-4, 1 - 1e-4], below, values)
    center, unit = (low + high) / 2, (high - low) / np.ptp(SCORES)
    levels = np.interp(center + unit * SCORES, values, below)
    steps, position = np.unique(y[weights > 0], return_inverse=True)
    masses = np.bincount(position, shares[weights > 0])
    if len(steps) <= STEPS:
        knots = steps[np.minimum(np.searchsorted(masses.cumsum(), levels), len(steps) - 1)]
    else:
        slices = equal_slices(y[None], shares, count := int(np.count_nonzero(weights)))[0]
        knots = np.interp(levels, (np.arange(count) + 0.5) / count, _trimmed(slices))
    return Transform("rank", knots=knots), float(center), float(unit)


def _trimmed(values: Floats) -> Floats:
    """Sorted values, cut where a Pareto tail would reach in one survey out of two.

    A lone value far beyond that would be handed out to every area, as often as the survey has it.
    """
    tail, median = int(2 * np.sqrt(len(values))), np.median(values)
    excess = values[-tail - 1 :] - median
    if tail < 20 or excess[0] <= 0:
        return values
    # Hill's estimate of the tail's index.
    return np.minimum(
        values, median + excess[0] * (2 * tail) ** np.log(excess[1:] / excess[0]).mean()
    )
