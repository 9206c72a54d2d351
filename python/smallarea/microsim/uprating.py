"""A survey's amounts, in the money of another year."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from smallarea.data.codes import Codes, text_of
from smallarea.data.columns import column, find_column, find_name, numbers
from smallarea.data.read import read
from smallarea.data.survey import Survey
from smallarea.runtime.errors import InputError, for_each, real_number, warn


@dataclass(frozen=True)
class Uprating:
    survey: Survey
    #: By column and year, what the survey's amounts are multiplied by.
    factors: dict[str, dict[int, float]]

    @classmethod
    def of(cls, survey: Survey, given: Any, base: int | None, years: Sequence[int]) -> Uprating:
        if not given:
            return cls(survey, {})
        if not isinstance(given, Mapping):
            raise InputError("uprate= must be a dict by column, as in {'income': 0.02}.")
        if base is None:
            raise InputError("uprate= needs base=, the year that the survey's amounts are from.")

        def checked(name: str) -> tuple[str, dict[int, float]]:
            frame: Any = survey.persons if survey.is_of_persons(name, "person") else survey.data
            numbers(frame, name, "the survey", gaps=True)
            return column(frame, name, "the survey").name, _factors(given[name], name, base, years)

        return cls(survey, dict(for_each(checked, given)))

    def find(self, name: str) -> str | None:
        return find_name(self.factors, name)

    def at(self, year: int, copies: Mapping[str, tuple[str, int]]) -> Survey:
        """The survey in a year. Each of `copies` is a further column: an amount in another year."""
        frames = {"data": self.survey.data, "persons": self.survey.persons}
        wanted = {name: (name, year) for name in self.factors} | dict(copies)
        for key, frame in frames.items():
            if frame is not None:
                frames[key] = changed = frame.copy(deep=False)
                for name, (source, when) in wanted.items():
                    if source in frame:
                        amounts = numbers(frame, source, "the survey", gaps=True)
                        changed[name] = amounts * self.factors[source][when]
        # The design and the order of records stay as they are, whatever columns changed.
        _ = self.survey.sampling, self.survey.order
        return self.survey.changed(**frames)


def _factors(rule: Any, name: str, base: int, years: Sequence[int]) -> dict[int, float]:
    what = f"uprate['{name}']"
    if isinstance(rule, Real):
        rate = real_number(what, rule, low=-0.999)
        if rate >= 1:
            warn(f"{what} is a rise of {rate:.0%} a year. Two percent is written 0.02.")
        return {year: (1 + rate) ** (year - base) for year in years}
    if isinstance(rule, pd.Series) or (
        isinstance(rule, Mapping) and all(isinstance(x, Real) for x in rule.values())
    ):
        rule = {"year": list(rule.keys()), "index": [rule[key] for key in rule.keys()]}  # noqa: SIM118
    frame = read(rule, what)
    if frame.shape[1] != 2:
        raise InputError(f"{what} is a yearly rate, or a table of two columns: year and index.")
    key = find_column(frame, "year") or frame.columns[0]
    index = numbers(frame, frame.columns.drop(key)[0], what)
    if (index <= 0).any():
        raise InputError(f"The index of {what} must be above zero in every year.")
    listed = Codes.distinct(frame[key], f"the years of {what}")
    advice = "An index needs the base year, and each year of the tables."
    first, *later = index[listed.locate([*map(text_of, (base, *years))], "the years", what, advice)]
    return {year: float(value / first) for year, value in zip(years, later, strict=True)}
