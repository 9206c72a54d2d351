"""The rows that estimates will have, with no figures, on which `check` tries a job's questions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.cli.job import Arguments
from smallarea.cli.pending import is_known
from smallarea.data.geography import Geography
from smallarea.indicators.binding import bind
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.results.joint import JointErrors
from smallarea.runtime.errors import InputError, Undecided

#: The calls whose refusals depend on a result's rows alone, and never on its figures.
QUESTIONS = ("aggregate", "difference", "minus", "ranks", "exceeds", "intervals")


@dataclass(frozen=True)
class Outline:
    estimates: Estimates
    #: If not, one area stands for those that only the fit will list.
    has_areas: bool

    @classmethod
    def of(
        cls, survey: Any, indicators: Sequence[Any], given: Arguments, geography: Geography | None
    ) -> Outline | None:
        """None if the survey alone does not tell the rows. `given` may have `by` and `level`."""
        try:
            request = bind(indicators, survey, given.get("by"))
            level = geography.level(given.get("level")) if geography else None
        except (InputError, Undecided):
            return None
        keys = grid_keys(["one"] if level is None else level.units.labels, request.keys)
        ones, levels = np.ones(len(keys)), geography.above(level) if geography and level else {}
        errors = JointErrors.of(sizes=ones, adds=request.adds, levels=levels)
        described: Any = {"n": 1, "errors": errors, "method": "", "uncertainty": ""}
        return cls(Estimates.build(keys, ones, ones, **described), level is not None)

    def after(self, question: str, arguments: Arguments) -> Outline | None:
        """The answer's outline, if that can be told."""
        if not self.has_areas:
            if question == "aggregate" and "indicator" not in arguments:
                self.estimates.aggregate("all", how=arguments.get("how"))
            return None
        if question == "minus" and type(arguments.get("baseline")) is not dict:
            # Another result's figures would be mixed with these blanks. The rows stay the same.
            return self
        if not is_known(arguments):
            return None
        return replace(self, estimates=getattr(self.estimates, question)(**arguments))
