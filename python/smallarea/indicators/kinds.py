"""The indicators that users name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, numbers, rows_named
from smallarea.indicators.lines import OfMedian
from smallarea.indicators.measures import (
    UNBOUNDED,
    Bounds,
    CustomMeasure,
    Measure,
    OrderedMeasure,
    RatioMeasure,
    Statistic,
)
from smallarea.runtime.arrays import Flags, Floats, divide
from smallarea.runtime.errors import InputError, listing, one_of, one_or_more, real_number


@dataclass(frozen=True)
class Indicator(ABC):
    """Something to estimate in every area.

    Parameters
    ----------
    name : str, optional
        Its label in the results.
    size : str, optional
        A column that multiplies each record's weight, such as household size.
    unit : {"household", "person"}, optional
        What is counted. By default, whichever has the column. With "person", members take their
        household's value.
    skip_missing : bool
        Leave out the records with a gap. By default a gap is refused. A `Total` then covers only
        the rest, with a warning, unless `direct` has the areas' sizes.
    """

    _: KW_ONLY
    name: str | None = None
    size: str | None = None
    unit: str | None = None
    skip_missing: bool = False

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The columns that it reads, apart from `size`."""

    @property
    def label(self) -> str:
        return self.name or self._default_name()

    def _default_name(self) -> str:
        return f"{type(self).__name__.lower()}({', '.join(map(str, self.columns))})"

    @abstractmethod
    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        """The measures of a frame with no gaps, in which every unit has size one."""

    def measures(self, frame: pd.DataFrame, where: str = "the survey") -> list[Measure]:
        """The figures that it stands for, on the rows of `frame`."""
        values = pd.DataFrame({name: column(frame, name, where) for name in self.columns})
        values.attrs = frame.attrs
        gaps = values.isna().to_numpy(dtype=bool).any(axis=1)
        if gaps.all() and self.skip_missing:
            raise InputError(
                f"No row of {where} has a value for {listing(self.columns)}, so there is nothing "
                f"to estimate '{self.label}' from."
            )
        if gaps.all() or (gaps.any() and not self.skip_missing):
            name = values.columns[values.isna().any()][0]
            raise InputError(
                f"Column '{name}' of {where} is blank in {rows_named(values[name].isna())}. "
                f"Fill the gaps, or give skip_missing=True to estimate '{self.label}' without them."
            )
        if gaps.any():
            values = values.iloc[np.where(gaps, np.argmin(gaps), np.arange(len(gaps)))]
        sizes = ~gaps * (1.0 if self.size is None else amounts(frame, self.size, where))
        return [replace(m, sizes=m.sizes * sizes) for m in self._measures(values, where)]

    def with_lines(self, line_of: Callable[[str, OfMedian], float]) -> Indicator:
        """Under the same name, with ``line_of(column, line)`` in place of each `OfMedian` line."""
        return self

    def identify(self, frame: pd.DataFrame, where: str) -> Flags:
        """Which rows are poor or deprived, where that is all that the indicator counts."""
        first, *others = self.measures(frame, where)
        if not others and isinstance(first, RatioMeasure) and np.all(first.denominator == 1):
            wrong = pd.unique(first.numerator[~np.isin(first.numerator, (0, 1))])
            if not wrong.size:
                return first.numerator == 1
            cause = f"takes values such as {wrong[0]:g}"
        else:
            cause = "is not one rate"
        raise InputError(
            f"'{self.label}' must say yes or no for each record, but {cause}. Use a column of "
            "zeros and ones, sa.Poverty(column, line) or sa.Share(column, category)."
        )

    def _ratio(
        self, numerator: Any, denominator: Any, bounds: Bounds, name: str | None = None
    ) -> Measure:
        ones = np.ones(len(numerator))
        return RatioMeasure(
            name=name or self.label,
            bounds=bounds,
            sizes=ones,
            numerator=ones * numerator,
            denominator=None if denominator is None else ones * denominator,
        )


def _sign_bounds(*columns: Floats) -> Bounds:
    return (0.0, np.inf) if all((values >= 0).all() for values in columns) else UNBOUNDED


@dataclass(frozen=True)
class ColumnIndicator(Indicator):
    """An indicator of one column."""

    column: str

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def _ordered(self, values: Floats, statistic: Statistic, bounds: Bounds) -> list[Measure]:
        sizes = np.ones(len(values))
        return [
            OrderedMeasure(
                name=self.label, bounds=bounds, sizes=sizes, statistic=statistic, observed=values
            )
        ]


@dataclass(frozen=True)
class Mean(ColumnIndicator):
    """The mean of a column. For a column of zeros and ones, that is a rate."""

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        values = numbers(frame, self.column, where)
        is_rate = np.isin(values, (0, 1)).all()
        return [self._ratio(values, 1.0, (0.0, 1.0) if is_rate else _sign_bounds(values))]


@dataclass(frozen=True)
class Total(ColumnIndicator):
    """The sum of a column."""

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        values = numbers(frame, self.column, where)
        return [self._ratio(values, None, _sign_bounds(values))]


@dataclass(frozen=True)
class Share(ColumnIndicator):
    """The share of each category, named ``column=category``, or of one `category`."""

    category: Any = None

    def _default_name(self) -> str:
        return str(self.column)

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        categories, codes = Codes.of(frame[self.column], f"'{self.column}'", sort=True)
        wanted: Any = range(len(categories))
        if self.category is not None:
            wanted = categories.locate([self.category], "category=", f"column '{self.column}'")
        named = self.name if self.category is not None else None
        return [
            self._ratio(
                codes == at, 1.0, (0.0, 1.0), named or f"{self.label}={categories.text[at]}"
            )
            for at in wanted
        ]


@dataclass(frozen=True)
class Ratio(Indicator):
    """The total of one column over the total of another."""

    numerator: str
    denominator: str

    @property
    def columns(self) -> list[str]:
        return [self.numerator, self.denominator]

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        above, below = (numbers(frame, name, where) for name in self.columns)
        return [self._ratio(above, below, _sign_bounds(above, below))]


@dataclass(frozen=True)
class Quantile(ColumnIndicator):
    """The value that a share `q` of the population does not exceed."""

    q: float

    def __post_init__(self) -> None:
        if real_number("q", self.q, 0, 1) in (0, 1):
            raise InputError("q must lie strictly between 0 and 1. The median is q=0.5.")

    def _default_name(self) -> str:
        return f"quantile({self.column}, {self.q:g})"

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        values = numbers(frame, self.column, where)
        return self._ordered(values, ("quantile", float(self.q)), _sign_bounds(values))


@dataclass(frozen=True)
class Poverty(ColumnIndicator):
    """The Foster-Greer-Thorbecke measure of values strictly below `line`.

    The line is a number, a column, or a share of the national median such as ``OfMedian(0.6)``.
    `alpha` is 0 for the head count, 1 for the gap and 2 for the severity.
    """

    line: float | str | OfMedian
    alpha: float = 0

    def __post_init__(self) -> None:
        real_number("alpha", self.alpha, low=0)
        if isinstance(self.line, str | OfMedian):
            return
        if real_number("line", self.line) <= 0 and self.alpha:
            raise InputError(f"A poverty gap needs a positive line, not {self.line}.")

    @property
    def columns(self) -> list[str]:
        return [self.column, self.line] if isinstance(self.line, str) else [self.column]

    def _default_name(self) -> str:
        line = self.line if isinstance(self.line, str | OfMedian) else f"{self.line:.10g}"
        alpha = f", alpha={self.alpha:g}" if self.alpha else ""
        return f"poverty({self.column}, {line}{alpha})"

    def with_lines(self, line_of: Callable[[str, OfMedian], float]) -> Indicator:
        if not isinstance(self.line, OfMedian):
            return self
        return replace(self, line=line_of(self.column, self.line), name=self.label)

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        if isinstance(self.line, OfMedian):
            raise InputError(
                f"The line of '{self.label}' needs the nation's weights, which {where} does not "
                "have here. Give line= a number."
            )
        values = numbers(frame, self.column, where)
        line = amounts(frame, self.line, where) if isinstance(self.line, str) else self.line
        if self.alpha and not np.all(line):
            raise InputError(f"A poverty gap needs a positive line, and '{self.line}' holds zeros.")
        depth = (values < line) * np.maximum(1 - divide(values, line, 1.0), 0) ** self.alpha
        return [self._ratio(depth, 1.0, (0.0, 1.0 if depth.max() <= 1 else np.inf))]


@dataclass(frozen=True)
class Gini(ColumnIndicator):
    """The Gini coefficient, from 0 to 1."""

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        values = numbers(frame, self.column, where)
        return self._ordered(values, ("gini", 0.0), (0.0, 1.0 if values.min() >= 0 else np.inf))


@dataclass(frozen=True)
class QuintileRatio(ColumnIndicator):
    """The richest fifth over the poorest (S80/S20), as a ratio `of` their "means" or "totals"."""

    of: str = "means"

    def __post_init__(self) -> None:
        one_of("of", self.of, ["means", "totals"])

    def _default_name(self) -> str:
        return f"quintile_ratio({self.column})"

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        values = numbers(frame, self.column, where)
        return self._ordered(values, (f"quintile_{self.of}", 0.0), _sign_bounds(values))


@dataclass(frozen=True)
class Custom(Indicator):
    """Any ``function(values, weights)`` that returns one number.

    `values` is an array for one `column`, and a frame for a list of them. `bounds` is the range of
    the result, which intervals stay inside.
    """

    column: str | Sequence[str]
    function: Callable[[Any, Floats], float]
    bounds: Bounds = UNBOUNDED

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("Custom takes a column and then a function of (values, weights).")

    @property
    def columns(self) -> list[str]:
        return one_or_more(self.column)

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        observed = frame[self.column].to_numpy() if isinstance(self.column, str) else frame
        return [
            CustomMeasure(
                name=self.label,
                bounds=self.bounds,
                sizes=np.ones(len(frame)),
                function=self.function,
                observed=observed,
            )
        ]
