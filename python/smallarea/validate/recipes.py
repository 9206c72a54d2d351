"""One of the package's methods, written as data so that a job file can study it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

import smallarea
from smallarea.data.codes import Codes
from smallarea.data.formulas import require_safe
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.runtime.errors import InputError
from smallarea.runtime.methods import Fit
from smallarea.runtime.registry import Entry


@dataclass(frozen=True)
class Recipe:
    """One of the package's methods, with its options, to run on each sample."""

    entry: Entry
    options: dict[str, Any]
    indicators: list[Indicator]

    @classmethod
    def of(cls, given: Any, indicators: list[Indicator]) -> Recipe:
        options: dict[str, Any] = {"method": given} if isinstance(given, str) else dict(given)
        entry = Entry(options.pop("method", None))
        # `method` names the function here, so its own argument of that name goes under `options`.
        options |= options.pop("options", {})
        for name, value in options.items():
            for text in value if isinstance(value, list | tuple) else [value]:
                if "formula" in name and isinstance(text, str):
                    require_safe(text)
        return cls(entry, options, indicators)

    def __call__(self, survey: Survey, census: pd.DataFrame, **offered: Any) -> Any:
        return self.prepare(survey, census, **offered)()

    def prepare(self, survey: Survey, census: pd.DataFrame, **offered: Any) -> Fit[Any]:
        parameters = self.entry.parameters
        offered |= {"survey": survey, "census": census, "progress": False}
        if "survey" not in parameters and "variance" in parameters:
            offered |= self._area_level(survey, census)
        given = {name: value for name, value in offered.items() if name in parameters}
        return self.entry.prepare(given | self.options, self.indicators)

    def _area_level(self, survey: Survey, census: pd.DataFrame) -> dict[str, Any]:
        """The census's area means, with the direct estimate in a column called `direct`."""
        direct = smallarea.direct(survey, *self.indicators).table
        if direct["indicator"].nunique() > 1:
            raise InputError(f"A study of '{self.entry.name}' takes one indicator at a time.")
        areas, group = Codes.of(census[survey.area], "the population's areas", sort=True)
        means = census.drop(columns=survey.area).select_dtypes(["number", "bool"])
        means = means.groupby(group).mean()
        usable = direct[direct["mse"] > 0]
        usable = usable.set_axis(areas.find(usable["area"]))
        data = means.assign(area=areas.labels, direct=usable["estimate"], variance=usable["mse"])
        return {"data": data, "area": "area", "variance": "variance"}
