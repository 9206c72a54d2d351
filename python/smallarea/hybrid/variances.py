"""The sampling error of totals over the survey, and the spread of a bias between areas."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smallarea.data.survey import Survey
from smallarea.numerics.regression import pseudo_inverse
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.groups import sums_by

#: The areas' standard deviation is averaged over these multiples of the units'.
SPREADS = 3 * np.linspace(0.002, 1, 160) ** 2
#: The gamma prior on that multiple. It leans to zero, but gives way to a large spread.
PRIOR_SHAPE, PRIOR_SCALE = 0.6, 1.0


def after_calibration(survey: Survey, terms: Floats) -> Floats:
    """What is left of weighted `terms` (a row a record) once calibration has fixed its totals."""
    for step in reversed(survey.calibrations):
        weighted = step.matrix.multiply(step.before[:, None]).tocsr()
        gram = (weighted.T @ step.matrix).toarray()
        crossed = weighted.T @ divide(terms, step.after[:, None], 0.0)
        slopes = pseudo_inverse(gram) @ crossed
        terms = terms - step.after[:, None] * (step.matrix @ slopes)
    return terms


def design_variance(survey: Survey, terms: Floats) -> Floats:
    """The variance of each column's total. `terms` are weighted, with a row a record."""
    terms = after_calibration(survey, terms)
    if survey.replicates is None:
        return survey.sampling.variance(terms)
    return sum((change @ terms) ** 2 for change in _replicate_changes(survey)) + np.zeros(1)


def design_changes(survey: Survey, replicates: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Relative changes to the weights. The squares of what they do to a total add up to its
    variance. They are the survey's own replicates, or else Rao and Wu's bootstrap of clusters."""
    if survey.replicates is not None:
        yield from _replicate_changes(survey)
        return
    sampling = survey.sampling.leading
    stratum, sampled = sampling.stratum, sampling.sampled
    drawn_in = np.repeat(np.arange(len(sampled)), sampled - 1)
    first, among = (np.cumsum(sampled) - sampled)[drawn_in], sampled[drawn_in]
    scale = np.sqrt(sampling.share / replicates)[stratum]
    growth = divide(sampled, sampled - 1, 0.0)[stratum]
    lonely = np.flatnonzero(sampled[stratum] == 1)
    for _ in range(replicates):
        picks = first + (rng.random(len(first)) * among).astype(np.intp)
        change = growth * np.bincount(picks, minlength=len(stratum)) - 1
        change[lonely] = 2.0 * (rng.random(len(lonely)) < 0.5) - 1
        yield (scale * change)[sampling.cluster]


def plain_changes(survey: Survey, replicates: int, rng: np.random.Generator) -> Iterator[Floats]:
    """As `design_changes`, for records drawn with replacement whatever the design."""
    for _ in range(replicates):
        picks = survey.order[rng.integers(len(survey), size=len(survey))]
        yield (np.bincount(picks, minlength=len(survey)) - 1) / np.sqrt(replicates)


def _replicate_changes(survey: Survey) -> Iterator[Floats]:
    assert survey.replicates is not None
    for index, scale in enumerate(survey.replicates.scales):
        weights = survey.replicates.weights(index, survey.design_weights, survey.sampling)
        yield np.sqrt(scale) * (divide(weights, survey.design_weights, 1.0) - 1)


@dataclass(frozen=True)
class AreaBias:
    """How far each area's mean residual lies from the whole's: a row an area, a column a target.

    An area's own records speak as far as they can, and the rest comes from the spread between
    areas. That spread is averaged over its posterior, so it is never taken to be exactly zero.
    """

    mean: Floats
    mean_square: Floats
    #: The variance of one unit's residual.
    noise: Floats
    #: The standard deviation of `mean_square` that comes of not knowing the spread.
    doubt: Floats

    @classmethod
    def of(
        cls,
        residuals: Floats,
        weights: Floats,
        area: Ints,
        areas: int,
        magnify: Floats | None = None,
    ) -> AreaBias:
        """`magnify` turns each area's mean residual into the bias that is wanted."""
        residuals = residuals - np.average(residuals, axis=0, weights=weights)
        mass = np.bincount(area, weights, areas)
        means = divide(sums_by(area, residuals * weights[:, None], areas), mass[:, None], 0.0)
        # One over each area's effective sample size.
        blur = divide(np.bincount(area, weights**2, areas), mass**2, np.inf)
        whole = np.average(residuals**2, axis=0, weights=weights)
        within = weights @ (residuals - means[area]) ** 2
        freedom = float(mass @ (1 - np.minimum(blur, 1)))
        # A few units' worth of the whole variance steadies it when most areas have one record.
        steady = 3 * weights.mean()
        noise = (within + steady * whole) / (freedom + steady)
        if magnify is not None:
            means, blur = means * magnify[:, None], blur * magnify**2
        moments = [_posterior(means[:, at], blur, noise[at], whole[at]) for at in range(len(noise))]
        mean, mean_square, fourth = np.stack(moments, axis=-1)
        return cls(mean, mean_square, noise, np.sqrt(np.maximum(fourth - mean_square**2, 0)))

    def squared_error(self, counts: Floats) -> Floats:
        """Of totals over `counts` units an area, when the total of all areas is accounted for."""
        own = counts * (1 - divide(counts, counts.sum(), 0.0))
        return own[:, None] * (counts[:, None] * self.mean_square + self.noise)


def _posterior(means: Floats, blur: Floats, noise: float, whole: float) -> Floats:
    """Each area's mean bias, its mean square and the square of that, averaged over the spread."""
    moments = np.zeros((3, len(means)))
    if not whole > 0:
        return moments
    seen, sampling = np.isfinite(blur), noise * blur
    spreads, squares = SPREADS**2 * whole, means**2
    logs = np.log(np.gradient(SPREADS) * SPREADS ** (PRIOR_SHAPE - 1)) - SPREADS / PRIOR_SCALE
    for at, spread in enumerate(spreads):
        total = spread + sampling[seen]
        logs[at] -= (np.log(total) + squares[seen] / total).sum() / 2
    chances = np.exp(logs - logs.max())
    for chance, spread in zip(chances / chances.sum(), spreads, strict=True):
        if chance > 1e-15:
            trust = spread / (spread + sampling)
            moments[0] += chance * trust * means
            square = trust**2 * squares + spread * (1 - trust)
            moments[1:] += chance * square, chance * square**2
    return moments
