"""The spread between areas, taken out of quantiles and measures of inequality.

An area borrows records from everywhere, and each brings its own area's effect with it. On the scale
of normal scores those effects are taken to add, which is exact for lognormal amounts and asks
nothing of an amount's sign, ties or shape. The transformation of Fuller and Battese (1973) removes
them, and a figure is then averaged over one effect that all of the area's units share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from smallarea.indicators.measures import OrderedMeasure
from smallarea.microsim.between_areas import Correlation, Regression, within_groups
from smallarea.microsim.mse_parts import Parts
from smallarea.microsim.own_sample import OwnSample
from smallarea.microsim.problem import Problem
from smallarea.results.intervals import symmetric
from smallarea.runtime.arrays import Floats, Ints, divide, floats

MOST_CORRELATION = 0.95


@dataclass(frozen=True)
class AreaEffects:
    """One amount's normal scores, and how much of them the units of an area have in common."""

    #: The units that have a weight, in rising order, with their amounts and scores.
    units: Ints
    amounts: Floats
    scores: Floats
    #: The mean residual in each unit's area, and how many records that is from.
    area_means: Floats
    area_records: Floats
    #: That of the records' residuals.
    variance: float
    correlation: Correlation
    #: For each record.
    weights: Floats
    residuals: Floats

    @classmethod
    def of(
        cls, whole: OrderedMeasure, problem: Problem, weights: Floats, known: Ints, group: Ints
    ) -> AreaEffects | None:
        """`whole` has the units of every subgroup, and `known` the cells that domains know."""
        record, mass = (
            whole.of_units(np.arange(len(weights))),
            whole.of_units(weights) * whole.sizes,
        )
        # Ties are spread out in an order that owes nothing to the rows' or the areas'.
        shuffled = np.empty(len(weights))
        shuffled[problem.order] = np.random.default_rng(0).random(len(weights))
        units = np.lexsort((whole.sizes, shuffled[record], whole.observed))
        units = units[mass[units] > 0]
        if len(units) < 2 or np.ptp(whole.observed[units]) == 0:
            return None
        record, mass = record[units], mass[units]
        # With a little weight more, the scores always rise and none becomes an outlier.
        ranked = mass + 0.05 * mass.mean()
        scores = special.ndtri((np.cumsum(ranked) - ranked / 2) / ranked.sum())
        held = floats(np.bincount(record, mass, len(weights)))
        means = divide(np.bincount(record, mass * scores, len(weights)), held, 0.0)
        pool = problem.pools.of_record
        residuals = Regression(problem.linked.matrix[:, known], held).residuals(means, pool)
        group = np.where(held > 0, group.astype(np.intp), -1)
        found = within_groups(residuals, group, len(np.unique(pool[held > 0])))
        if found is None:
            return None
        # A record from outside every area is an area by itself.
        group = np.where(group < 0, group.max() + 1 + np.arange(len(group)), group)
        counts = np.bincount(group)[group]
        area_means = np.bincount(group, residuals)[group] / counts
        area_means -= np.average(area_means, weights=held)
        variance = float(np.average(residuals**2, weights=held))
        amounts, by_unit = whole.observed[units], (area_means[record], floats(counts[record]))
        return cls(units, amounts, scores, *by_unit, variance, found, weights, residuals)

    @cached_property
    def share(self) -> float:
        """The correlation that is acted on: nearer to zero where the survey says little of it."""
        found = self.correlation
        estimate = float(np.clip(found.moment, 0, MOST_CORRELATION))
        return float(divide(estimate**3, estimate**2 + found.error**2, 0.0))

    def removed(self, measure: OrderedMeasure, share: float | None = None) -> OrderedMeasure:
        """The measure on what each unit would have in an area of no effect.

        A quantile is taken of the scores, since it can be turned into an amount afterwards.
        """
        scores = self._scores_within(self.share if share is None else share)
        return self._on(measure, scores if _is_quantile(measure) else self._amounts_at(scores))

    def averaged(
        self,
        measure: OrderedMeasure,
        values: Floats,
        parts: Parts,
        adds_between: bool,
        own: OwnSample | None,
    ) -> tuple[Floats, Parts]:
        """From the `values` of the `removed` measure, their means over the area's own effect."""
        found = self.correlation
        low, high = self._either_side(measure, values, self.share, found.value)
        level = np.nan_to_num((high - low) ** 2 / 4) * adds_between
        parts = replace(
            parts,
            between=parts.between + level,
            between_error=parts.between_error + level**2 / found.degrees_of_freedom,
        )
        if own is not None and _is_quantile(measure):
            values, parts = self._with_own_sample(values, parts, own)
        means = self._mean(measure, values, self.share, 1 - parts.gamma)
        if _is_quantile(measure):
            parts = self._in_amounts(parts, values, means)
        ends = max(self.share - found.error, 0), min(found.value + found.error, MOST_CORRELATION)
        least, most = (self._mean(measure, self._value(self.removed(measure, x)), x) for x in ends)
        return means, replace(parts, narrowing=np.nan_to_num((most - least) / 2 + 0 * means))

    def _with_own_sample(
        self, scores: Floats, parts: Parts, own: OwnSample
    ) -> tuple[Floats, Parts]:
        """A quantile's score moves with the mean score of the area's own sample."""
        level = replace(
            parts,
            residuals=self.residuals,
            correlation=self.correlation.value,
            stretch=divide(1.0, parts.records, 0.0),
            record_variance=np.full(len(scores), self.variance),
        )
        moved, left = own.added(scores, level, np.zeros(len(scores)))
        # A mean says nothing of how far the quantile of a finite population lies from it.
        shape = np.maximum(parts.own - divide(self.variance, parts.records, 0.0), 0)
        kept = left.own + shape * left.gamma * (2 - left.gamma)
        return moved, replace(left, own=kept, residuals=parts.residuals)

    def _in_amounts(self, parts: Parts, scores: Floats, means: Floats) -> Parts:
        """A quantile's interval is symmetric in scores, so it follows the amount's own shape."""
        nodes, masses = special.roots_hermitenorm(9)
        spread = np.sqrt(parts.mse)
        squares = (self._amounts_at(scores + nodes[:, None] * spread) - means) ** 2
        slope = np.nan_to_num(divide(np.sqrt(masses @ squares / masses.sum()), spread, 0.0))
        lower, upper = map(self._amounts_at, symmetric(scores, parts.mse, parts.degrees_of_freedom))
        return replace(
            parts.scaled(slope), ends=(np.minimum(lower, means), np.maximum(upper, means))
        )

    def _mean(
        self, measure: OrderedMeasure, values: Floats, share: float, left: Any = 1.0
    ) -> Floats:
        """`left` is the share of the variance of a quantile's effect that is still unknown."""
        added = share * left if _is_quantile(measure) else share
        low, high = self._either_side(measure, values, share, added)
        if _is_quantile(measure):
            low, high = self._amounts_at(low), self._amounts_at(high)
        return (low + high) / 2

    def _either_side(
        self, measure: OrderedMeasure, values: Floats, removed: float, added: Any
    ) -> list[Floats]:
        """`values` in areas whose effects are one standard deviation below zero, and one above."""
        step = np.sqrt(added * self.variance)
        if _is_quantile(measure):
            return [values - step, values + step]
        scores = self._scores_within(removed)
        center, *sides = (
            self._value(self._on(measure, self._amounts_at(scores + x))) for x in (0, -step, step)
        )
        return [values * np.nan_to_num(divide(side, center, 1.0), nan=1.0) for side in sides]

    def _scores_within(self, share: float) -> Floats:
        kept = np.sqrt((1 - share) / (1 - share + self.area_records * share))
        return self.scores - (1 - kept) * self.area_means

    def _on(self, measure: OrderedMeasure, values: Floats) -> OrderedMeasure:
        observed = np.zeros(len(measure.observed))
        observed[self.units] = values
        return replace(measure, observed=observed)

    def _value(self, measure: OrderedMeasure) -> Floats:
        return measure.values(self.weights, np.zeros(len(self.weights), dtype=np.intp), 1)

    def _amounts_at(self, scores: Floats) -> Floats:
        """Beyond the largest, amounts go on rising, or a long tail would only ever be cut."""
        rise = divide(self.amounts[-1] - self.amounts[-2], self.scores[-1] - self.scores[-2], 0.0)
        beyond = np.clip(scores - self.scores[-1], 0, self.scores[-1] - self.scores[-2])
        return np.interp(scores, self.scores, self.amounts) + rise * beyond


def _is_quantile(measure: OrderedMeasure) -> bool:
    return measure.statistic[0] == "quantile"
