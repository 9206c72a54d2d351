"""What a result remembers of its inputs, so that a report can say what was measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.meanings import meaning
from smallarea.results.disclosure.exposure import FEW_RECORDS
from smallarea.results.table import EstimateTable, Result


def described(self: Result, arguments: Mapping[str, Any]) -> Result:
    """With `about` filled in from the arguments of the call that made it."""
    about, details = dict(self.about), self.details
    if isinstance(direct := arguments.get("direct"), EstimateTable):
        about = direct.about | about
        if FEW_RECORDS in direct.details:
            # A model may call the indicator by another name.
            few = direct.details[FEW_RECORDS].drop(columns="indicator", errors="ignore")
            details = {FEW_RECORDS: few} | details
    if isinstance(survey := arguments.get("survey"), Survey):
        about["records"] = len(survey)
        about["persons"] = None if survey.persons is None else len(survey.persons)
    given = arguments.get("indicators", ())
    listed = [x for each in given for x in (each if isinstance(each, list | tuple) else [each])]
    meanings = {x.label: meaning(x) for x in listed if isinstance(x, Indicator)}
    about["indicators"] = about.get("indicators", {}) | meanings
    return replace(self, about=about, details=details)
