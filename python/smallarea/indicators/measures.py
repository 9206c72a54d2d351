"""Indicators turned into arrays: one `Measure` for each figure to estimate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from smallarea import _core
from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats, u32
from smallarea.runtime.errors import InputError
from smallarea.runtime.groups import grouped_order

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-np.inf, np.inf)
#: A name that Rust knows, and its parameter.
Statistic = tuple[str, float]
#: How a larger area's figure follows from its areas': as their sum, their mean weighted by
#: population, or their mean weighted by denominator; in no way; or as only the user knows.
Adds = Literal["total", "mean", "ratio", "no", "unknown"]


@dataclass(frozen=True)
class Line:
    """A poverty line that was estimated from the whole survey, and how a ratio moves with it."""

    value: float
    #: Its derivative by each record's weight.
    influence: Floats
    #: The derivatives by the line, smoothed, of each unit's terms in the ratio.
    numerator: Floats
    denominator: Floats


@dataclass(frozen=True, kw_only=True)
class Measure(ABC):
    """One figure, defined on units: survey records, or the persons inside them.

    Methods take weights and groups with a value a record.
    """

    name: str
    #: The range of the true value.
    bounds: Bounds
    #: How much of the population each unit stands for, apart from its weight. Zero leaves it out.
    sizes: Floats
    #: Each unit's record, or None where the units are the records.
    records: Ints | None = None

    @property
    def adds(self) -> Adds:
        return "no"

    def within(self, units: Flags) -> Self:
        return replace(self, sizes=self.sizes * units)

    def of_units(self, by_record: np.ndarray) -> np.ndarray:
        return by_record if self.records is None else by_record[self.records]

    def by_record(self, per_unit: Any, records: int) -> Floats:
        """`per_unit`, times the units' sizes, summed within each record."""
        sized = self.sizes * per_unit
        return sized if self.records is None else floats(np.bincount(self.records, sized, records))

    def values(self, weights: Floats, group: Ints, groups: int) -> Floats:
        """The figure in each group. NaN where it is undefined."""
        return self.linearize(weights, group, groups)[0]

    @abstractmethod
    def linearize(self, weights: Floats, group: Ints, groups: int) -> tuple[Floats, Floats | None]:
        """The figure in each group, and its derivative by each record's weight, if it has one."""


@dataclass(frozen=True, kw_only=True)
class RatioMeasure(Measure):
    """A ratio of two totals, or with no denominator a total."""

    numerator: Floats
    denominator: Floats | None
    #: `linearize` holds these fixed. A method adds their error with `line_slopes`.
    lines: tuple[Line, ...] = ()

    @property
    def adds(self) -> Adds:
        if self.denominator is None:
            return "total"
        return "mean" if (self.denominator == 1).all() else "ratio"

    def line_slopes(self, weights: Floats, group: Ints, groups: int) -> Floats:
        """The derivative of each group's figure (a row) by each of `lines` (a column)."""
        total = partial(self._totals, weights, group, groups)
        slopes = np.zeros((groups, len(self.lines)))
        for at, line in enumerate(self.lines):
            slopes[:, at] = total(line.numerator)
            if self.denominator is not None:
                below = total(self.denominator)
                moved = divide(total(self.numerator), below, 0.0) * total(line.denominator)
                slopes[:, at] = divide(slopes[:, at] - moved, below, 0.0)
        return slopes

    def _totals(self, weights: Floats, group: Ints, groups: int, per_unit: Floats) -> Floats:
        return floats(np.bincount(group, weights * self.by_record(per_unit, len(weights)), groups))

    def values(self, weights: Floats, group: Ints, groups: int) -> Floats:
        total = partial(self._totals, weights, group, groups)
        above = total(self.numerator)
        return above if self.denominator is None else divide(above, total(self.denominator))

    def linearize(self, weights: Floats, group: Ints, groups: int) -> tuple[Floats, Floats]:
        above = self.by_record(self.numerator, len(weights))
        totals = floats(np.bincount(group, weights * above, groups))
        if self.denominator is None:
            return totals, above
        below = self.by_record(self.denominator, len(weights))
        divisors = np.bincount(group, weights * below, groups)
        ratios = divide(totals, divisors)
        return ratios, divide(above - ratios[group] * below, divisors[group], otherwise=0.0)


class _Ranking(NamedTuple):
    """Units in order of group and then of value."""

    #: By record.
    group: Ints
    offsets: Any
    order: Ints
    #: In that order.
    records: Any
    values: Floats
    sizes: Floats


@dataclass(frozen=True, kw_only=True)
class OrderedMeasure(Measure):
    """A statistic of a weighted distribution, such as a quantile."""

    statistic: Statistic
    observed: Floats
    #: The last one made, since replicates change the weights and not the groups.
    _ranking: list[_Ranking] = field(default_factory=list, init=False, repr=False, compare=False)

    def values(self, weights: Floats, group: Ints, groups: int) -> Floats:
        return self._of_ranked(self._ranked(group, groups), weights, linearize=False)[0]

    def linearize(self, weights: Floats, group: Ints, groups: int) -> tuple[Floats, Floats]:
        ranking = self._ranked(group, groups)
        values, ordered = self._of_ranked(ranking, weights, linearize=True)
        influence = np.empty(len(ordered))
        influence[ranking.order] = ordered
        return values, self.by_record(influence, len(weights))

    def _of_ranked(self, at: _Ranking, weights: Floats, linearize: bool) -> tuple[Floats, Floats]:
        # A copy brings the weights into the cache in order, before they are read at random.
        weights, units = weights.astype(float), (at.records, at.sizes)
        return _core.ordered_statistic(
            self.statistic, at.values, weights, at.offsets, linearize, units
        )

    def _ranked(self, group: Ints, groups: int) -> _Ranking:
        for known in self._ranking[:]:
            if len(known.offsets) == groups + 1 and np.array_equal(known.group, group):
                return known
        of_units = self.of_units(group)
        order = np.argsort(self.observed)
        if (np.diff(self.observed[order]) == 0).any():
            # The quick sort leaves ties in an order that depends on the processor.
            order = np.argsort(self.observed, kind="stable")
        order = order[grouped_order(of_units[order])]
        offsets = u32(np.searchsorted(of_units[order], np.arange(groups + 1)))
        records = order if self.records is None else self.records[order]
        sorted_units = order, u32(records), self.observed[order], floats(self.sizes[order])
        self._ranking[:] = [ranking := _Ranking(group.copy(), offsets, *sorted_units)]
        return ranking


@dataclass(frozen=True, kw_only=True)
class CustomMeasure(Measure):
    """The user's own function. It has no derivative, so its variance needs replicates."""

    function: Callable[[Any, Floats], float]
    observed: np.ndarray | pd.DataFrame

    @property
    def adds(self) -> Adds:
        return "unknown"

    def linearize(self, weights: Floats, group: Ints, groups: int) -> tuple[Floats, None]:
        sized, group = self.of_units(weights) * self.sizes, self.of_units(group)
        present = np.flatnonzero(sized)
        order = present[grouped_order(group[present])]
        members = np.split(order, np.searchsorted(group[order], np.arange(1, groups)))
        return floats([self._call(units, sized[units]) for units in members]), None

    def _call(self, units: Ints, weights: Floats) -> float:
        if not units.size:
            return np.nan
        value = self.function(self.observed.take(units, axis=0), weights)
        try:
            return float(value)
        except (TypeError, ValueError):
            raise InputError(
                f"The function of '{self.name}' must return one number, not {value!r}."
            ) from None
