"""What a unit-level model is asked for: its indicators, as figures that the kernels know."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from smallarea.data.columns import find_column, find_name
from smallarea.data.survey import Survey
from smallarea.indicators.binding import check_indicators
from smallarea.indicators.kinds import Indicator, Mean, Poverty, Total
from smallarea.indicators.measures import Bounds, Measure, OrderedMeasure
from smallarea.runtime.errors import InputError, listing, one_of, real_number
from smallarea.unit.sample import Sample
from smallarea.unit.transforms import Transform

#: The kinds that are linear in the response.
LINEAR = ("mean", "total")
#: The kinds whose value at a coarser level follows from the areas' values.
ADDITIVE = (*LINEAR, "poverty")


@dataclass(frozen=True)
class Figure:
    """One column of results."""

    name: str
    bounds: Bounds
    #: The column that weighs units, if any.
    size: str | None
    #: What the Rust kernels call it, or None if they do not know it.
    kind: str | None = None
    parameter: float = 0.0
    line: float = 0.0
    response: int = 0

    @classmethod
    def of(cls, indicator: Indicator, measure: Measure, responses: list[str]) -> Figure:
        figure = cls(measure.name, measure.bounds, indicator.size)
        response = response_in(indicator.columns[0], responses)
        if response is None or len(indicator.columns) > 1:
            return figure
        figure = replace(figure, response=response)
        if isinstance(measure, OrderedMeasure):
            return replace(figure, kind=measure.statistic[0], parameter=measure.statistic[1])
        if type(indicator) is Poverty:
            line, alpha = real_number("line", indicator.line), float(indicator.alpha)
            return replace(figure, kind="poverty", parameter=alpha, line=line)
        linear: dict[type, str] = {Mean: "mean", Total: "total"}
        return replace(figure, kind=linear.get(type(indicator)))

    @property
    def additive(self) -> bool:
        return self.kind in ADDITIVE


def response_in(name: str, responses: list[str]) -> int | None:
    found = find_name(responses, name)
    return None if found is None else responses.index(found)


def chosen_indicators(given: Sequence[Any], sample: Sample, survey: Survey) -> list[Indicator]:
    """The user's indicators, or else the mean of each response."""
    indicators = check_indicators(given) if given else [Mean(name) for name in sample.responses]
    modeled = {find_column(sample.frame, name) for name in sample.responses}
    for indicator in indicators:
        if modeled.isdisjoint(find_column(sample.frame, name) for name in indicator.columns):
            raise InputError(
                f"'{indicator.label}' does not use what the formula predicts, which is "
                f"{listing(sample.responses)}. Put its column before the '~'."
            )
        _require_same_unit(indicator, sample, survey)
    return list(indicators)


def sizes_of(indicators: Sequence[Indicator | Figure]) -> list[str | None]:
    return list(dict.fromkeys(indicator.size for indicator in indicators))


def census_columns(indicators: list[Indicator], responses: list[str]) -> list[str]:
    """What the indicators read besides the responses."""
    names = [name for i in indicators for name in i.columns if response_in(name, responses) is None]
    return sorted({*names, *(i.size for i in indicators if i.size is not None)})


def _require_same_unit(indicator: Indicator, sample: Sample, survey: Survey) -> None:
    """A model counts the rows that hold its response, whatever an indicator's `unit` asks for."""
    of_persons = find_column(survey.data, sample.responses[0]) is None
    unit = one_of("unit", indicator.unit, [None, "household", "person"])
    if unit is not None and (unit == "person") != of_persons:
        row = "record" if survey.persons is None else "person" if of_persons else "household"
        raise InputError(
            f"'{indicator.label}' has unit='{unit}', but the model and the census have a row for "
            f"each {row}. Leave out unit=. To count the members of households, name a column of "
            "household sizes with size=."
        )


def depend_on_shape(figures: Sequence[Figure], transform: Transform) -> bool:
    """Whether the errors' distribution matters, as it does not to a mean with no transform."""
    return any(figure.kind not in LINEAR or transform.kind != "none" for figure in figures)


def measures_of(indicator: Indicator, frame: pd.DataFrame) -> list[Measure]:
    """Sizes are left out, because only the census need have them."""
    return replace(indicator, size=None).measures(frame, "the survey")
