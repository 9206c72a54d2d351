"""The expectation of any indicator, where each area's effect is normal given its sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.groups import run_sums
from smallarea.unit.census_part import CensusPart
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.kernel import Draws, Population, Purpose
from smallarea.unit.prediction import Model

#: To follow a simulated predictor from fit to fit, an area needs this many units in all, and this
#: many for each sampled one. A small area is drawn again, in up to this many pairs.
FOLLOWED_UNITS, FOLLOWED_PER_SAMPLED, FOLLOWED_PAIRS = 1_000, 40, 4
#: For any rows, a draw for each fit, and by fit and area the variance of the effect about its own.
#: The fits are the survey's, the same with no area effects, and then each bootstrap replicate's.
Predictive = Callable[[Population], tuple[Draws, Floats]]


def best_prediction(
    model: Model,
    predictive: Predictive,
    part: CensusPart,
    indicators: list[UnitIndicator],
    observed: Floats,
    draws: int,
) -> Arrays:
    """What `Model.predict` returns. Without a closed form, the census is drawn `draws` times."""
    fits, variances = predictive(part.rest)
    actual = part.of_observed(part.plan.sample.values)
    found = np.empty((len(fits), len(part.domains), len(indicators)))
    if at := [i for i, each in enumerate(indicators) if model.is_closed(each)]:
        some, wide = [indicators[i] for i in at], fits.widened(variances)
        found[:2, :, at] = part.by_domain(part.expected(some, wide[:2], actual)[0])
        if len(fits) > 2:
            found[2:, :, at] = part.by_domain(
                part.expected(some, wide[2:], observed, model.bins)[0]
            )
    if at := [i for i, each in enumerate(indicators) if not model.is_closed(each)]:
        some, shape = [indicators[i] for i in at], (1, len(fits) - 2, actual.shape[2])
        by_fit = [actual, actual, np.broadcast_to(observed, shape)][: len(fits)]
        own = _monte_carlo(part, some, fits[:1], variances[0], actual, draws)
        found[..., at] = own + _shifts(part, some, predictive, np.concatenate(by_fit, axis=1))
    return {"estimate": found[:1], "synthetic": found[1:2], "refitted": found[2:]}


def _monte_carlo(
    part: CensusPart,
    indicators: list[UnitIndicator],
    fit: Draws,
    variances: Floats,
    observed: Floats,
    draws: int,
) -> Floats:
    """The survey's own prediction. Area effects, the main noise, take evenly spaced quantiles."""
    scores = np.array([NormalDist().inv_cdf((rank + 0.5) / draws) for rank in range(draws)])
    scores /= scores.std() or 1.0
    shuffles = Purpose.EFFECTS.normals(fit.seed, part.rest.keys, draws).argsort(axis=0)
    effects = fit.effects + np.sqrt(variances) * scores[shuffles]
    noise = {"seed": fit.seed, "streams": Purpose.ERRORS.streams(np.arange(draws))}
    batch = Draws.of(fit.transform, fit.beta, effects, fit.deviations, **noise)
    return part.simulated(indicators, [batch], observed).mean(axis=0)


def _shifts(
    part: CensusPart, indicators: list[UnitIndicator], predictive: Predictive, observed: Floats
) -> Floats:
    """How far each fit's prediction is from the survey's own.

    Every fit is given the same errors, so simulation noise cancels in the difference, and a
    thousand units do the work of many censuses. Effects take the two-point Gauss-Hermite nodes.
    """
    needed = np.maximum(FOLLOWED_UNITS, FOLLOWED_PER_SAMPLED * np.diff(part.sample.offsets))
    thin = part.thinned(needed / 2)
    units = thin.by_domain(run_sums(thin.rest.counts, thin.rest.offsets), 0)
    pairs = divide(thin.by_domain(needed, 0), 2 * units, FOLLOWED_PAIRS)
    pairs = np.clip(np.ceil(pairs), 1, FOLLOWED_PAIRS)
    fits, variances = predictive(thin.rest)
    reach = np.sqrt(variances) * np.sign(Purpose.SIGNS.normals(fits.seed, part.rest.keys, 1))
    total = np.zeros((len(fits), len(pairs), len(indicators)))
    for draw in range(2 * int(pairs.max())):
        streams = Purpose.COMMON_ERRORS.streams(np.full(len(fits), draw))
        batch = replace(fits, effects=floats(fits.effects + (-1) ** draw * reach), streams=streams)
        total += thin.simulated(indicators, [batch], observed, 2 * pairs > draw)
    return thin.add_up(indicators, (total - total[0]) / (2 * pairs[:, None]))
