"""What a unit-level model is asked for, in the form that the kernels know."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import find_column, find_name
from smallarea.indicators.binding import check_indicators, require_distinct
from smallarea.indicators.kinds import Indicator, Mean, Poverty, Share, Total
from smallarea.indicators.lines import OfMedian
from smallarea.indicators.measures import Adds, Bounds, Measure, OrderedMeasure
from smallarea.indicators.relative import relative_lines
from smallarea.runtime.arrays import Floats, floats
from smallarea.runtime.errors import InputError, listing, one_of
from smallarea.unit.kernel import Summary
from smallarea.unit.sample import Sample
from smallarea.unit.transforms import Transform


@dataclass(frozen=True)
class UnitIndicator:
    """One measure of one of the user's indicators: a column of results."""

    name: str
    bounds: Bounds
    source: Indicator
    #: Its place among the measures of `source`.
    position: int = 0
    #: How Rust knows it. If None, `source` itself is applied to the simulated values.
    summary: Summary | None = None
    #: Whether it is the summary over the population's weight.
    is_average: bool = False
    response: int = 0
    adds: Adds = "unknown"
    #: The user's own indicator, if it has a line that follows the median. `source` has a number.
    relative: Indicator | None = None
    #: The census column of each unit's poverty line. `summary` is then of values over their lines.
    line_column: str | None = None

    @property
    def is_count(self) -> bool:
        """Whether its total is a number of units below a line."""
        return (
            self.is_additive
            and not self.is_linear
            and self.summary is not None
            and not self.summary[2]
        )

    def at_medians(self, medians: Mapping[str, float]) -> UnitIndicator:
        assert self.relative is not None
        source, summary = _at_medians(self.relative, medians), self.summary
        if summary is not None and type(source) is Poverty and isinstance(source.line, float):
            summary = "poverty", source.line, summary[2]
        return replace(self, source=source, summary=summary)

    @property
    def is_linear(self) -> bool:
        return self.summary is not None and self.summary[0] == "total"

    @property
    def is_additive(self) -> bool:
        """Whether its total over a coarser unit is the sum of the areas' totals."""
        return self.summary is not None and self.summary[0] in ("total", "poverty")

    def has_closed_form(self, transform: Transform) -> bool:
        if self.summary is None or not self.is_additive:
            return False
        if self.line_column is not None and transform.kind not in ("none", "log"):
            return False
        if transform.kind in ("box_cox", "poisson"):
            return self.is_count if transform.kind == "box_cox" else self.is_linear
        return transform.kind not in ("rank", "auto") and self.summary[2] in (0, 1, 2)

    def terms(self, values: Floats) -> Floats:
        """What units with these values add to an additive indicator."""
        if self.summary is None or self.is_linear:
            return values
        _, line, alpha = self.summary
        return floats(np.maximum(1 - values / line, 0) ** alpha if alpha else values < line)


def of_amounts(
    chosen: list[Indicator], rows: pd.DataFrame, where: str, sample: Sample, interpolate: bool
) -> list[UnitIndicator]:
    """`rows` show the indicators' names and ranges."""
    found = []
    for given in chosen:
        if isinstance(given, Share):
            raise InputError(
                f"The model predicts '{given.column}' as an amount, which has no categories. For "
                "the share below a value use sa.Poverty, and for a category use sa.logit_mixed."
            )
        source, names = at_survey_medians(given, sample), given.columns
        line_column = _line_column(source, sample.responses)
        is_plain = len(names) == 1 or line_column is not None
        response = response_in(names[0], sample.responses) if is_plain else None
        for position, measure in enumerate(measures_of(source, rows, where)):
            summary = None if response is None else _summary(source, measure, interpolate)
            average = summary is not None and type(source) in (Mean, Poverty)
            how = position, summary, average, response or 0, measure.adds
            lines = None if source is given else given, line_column
            found.append(UnitIndicator(measure.name, measure.bounds, source, *how, *lines))
    require_distinct([indicator.name for indicator in found])
    return found


def at_survey_medians(indicator: Indicator, sample: Sample) -> Indicator:
    """With each line that follows the median at the survey's own value."""
    medians = {}
    for name, rule in relative_lines(indicator):
        if (response := response_in(name, sample.responses)) is None:
            raise InputError(
                f"The line of '{indicator.label}' follows the median of '{name}', which the "
                "formula does not predict. Give that line as a number."
            )
        line = rule.of(sample.values[:, response], sample.weights * sample.sizes_of(indicator.size))
        medians[name] = line[0] / rule.share
    return _at_medians(indicator, medians) if medians else indicator


def _at_medians(indicator: Indicator, medians: Mapping[str, float]) -> Indicator:
    return indicator.with_lines(lambda name, rule: float(rule.share * medians[name]))


def _line_column(source: Indicator, responses: list[str]) -> str | None:
    """Of a poverty measure whose line is a column that the model does not predict."""
    if type(source) is Poverty and isinstance(source.line, str):
        return source.line if response_in(source.line, responses) is None else None
    return None


def _summary(source: Indicator, measure: Measure, interpolate: bool) -> Summary | None:
    if isinstance(measure, OrderedMeasure):
        return *measure.statistic, float(interpolate and measure.statistic[0] == "quantile")
    if type(source) is Poverty and not isinstance(source.line, OfMedian):
        line = 1.0 if isinstance(source.line, str) else float(source.line)
        return "poverty", line, float(source.alpha)
    return ("total", 0.0, 0.0) if type(source) in (Mean, Total) else None


def measures_of(source: Indicator, rows: pd.DataFrame, where: str = "the survey") -> list[Measure]:
    """Sizes are left out, because only the census need have them."""
    return replace(source, size=None).measures(rows, where)


def response_in(name: str, responses: list[str]) -> int | None:
    found = find_name(responses, name)
    return None if found is None else responses.index(found)


def chosen_indicators(given: Sequence[Any], sample: Sample) -> list[Indicator]:
    """The user's indicators, or else the mean of each response."""
    indicators = check_indicators(given) if given else [Mean(name) for name in sample.responses]
    modeled = {find_column(sample.frame, name) for name in sample.responses}
    for indicator in indicators:
        if modeled.isdisjoint(find_column(sample.frame, name) for name in indicator.columns):
            raise InputError(
                f"'{indicator.label}' does not use what the formula predicts, which is "
                f"{listing(sample.responses)}. Put its column before the '~'."
            )
        _require_same_unit(indicator, sample)
    return list(indicators)


def census_columns(indicators: list[Indicator], responses: list[str]) -> list[str]:
    """What the indicators read besides the responses."""
    names = [name for i in indicators for name in i.columns if response_in(name, responses) is None]
    return sorted({*names, *(i.size for i in indicators if i.size is not None)})


def _require_same_unit(indicator: Indicator, sample: Sample) -> None:
    """A model counts the rows that hold its response, whatever an indicator's `unit` asks for."""
    unit = one_of("unit", indicator.unit, [None, "household", "person"])
    if unit is not None and (unit == "person") != (sample.unit == "person"):
        raise InputError(
            f"'{indicator.label}' has unit='{unit}', but the model and the census have a row for "
            f"each {sample.unit}. Leave out unit=. To count the members of households, name a "
            "column of household sizes with size=."
        )


def depend_on_shape(indicators: Sequence[UnitIndicator], transform: Transform) -> bool:
    """Whether the errors' distribution matters, as it does not to a mean with no transform."""
    return any(not each.is_linear or transform.kind != "none" for each in indicators)
