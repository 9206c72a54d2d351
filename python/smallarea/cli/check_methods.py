"""A method's arguments held against its inputs, as far as that goes without fitting."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smallarea._public import METHODS
from smallarea.cli.check_inputs import check_link
from smallarea.cli.execute import GIVE_WEIGHTS
from smallarea.cli.findings import UNKNOWN, Findings, is_known
from smallarea.cli.job import Arguments
from smallarea.data.columns import column, complete, find_column, numbers
from smallarea.data.formulas import columns_of, split_formula
from smallarea.data.neighbors import Neighbors
from smallarea.data.read import File, read
from smallarea.indicators.binding import bind, require_distinct
from smallarea.runtime.errors import InputError, counted

#: The options that name a column, by the argument that has it.
COLUMN_OPTIONS = {
    "data": ("area", "time", "variance", "n", "population", "births", "deaths", "region"),
    "census": ("count", "size"),
}
#: Methods whose indicators read the survey alone.
FROM_SURVEY = (*GIVE_WEIGHTS, "direct")
#: Sources that are no tables.
NOT_TABLES = ("result", "neighbors")


@dataclass
class MethodCheck:
    findings: Findings
    method: str
    function: Callable[..., Any]
    #: The job's, and then the defaults.
    arguments: Arguments
    indicators: list[Any]
    frames: dict[str, Any] = field(default_factory=dict)

    def run(self, estimate: Arguments) -> None:
        """`estimate` has the arguments for the estimates that are made from weights."""
        family = METHODS[self.method].partition(".")[0]
        before = len(self.findings.problems)
        self._choices()
        self._files()
        self._named_columns()
        if "formula" in self.arguments and self.method != "smooth_variances":
            self._formulas(family)
        if self.method in FROM_SURVEY and "data" not in estimate:
            self._indicators(estimate.get("by", self.arguments.get("by")))
        if self.method in GIVE_WEIGHTS:
            self._microsimulation()
        elif len(self.findings.problems) == before and is_known(self.arguments):
            deeper = {"area": self._area_level, "unit": self._unit_level}.get(family)
            if deeper is not None:
                self.findings.attempt(deeper)

    @property
    def survey(self) -> Any:
        survey = self.arguments.get("survey")
        return survey if hasattr(survey, "weight_values") else UNKNOWN

    def _choices(self) -> None:
        """A docstring lists an option's choices, as in ``method : {"reml", "ml"}``."""
        text = inspect.getdoc(self.function) or ""
        for name, listed in re.findall(r"^(\w+) : \{(.*)\}(?:, optional)?$", text, re.MULTILINE):
            value = self.arguments.get(name)
            if isinstance(value, str) and f'"{value}"' not in text:
                self.findings.add(f"{name}='{value}' is not known. Choose from {listed}.")

    def _files(self) -> None:
        area = self.arguments.get("area") or getattr(self.survey, "area", None)
        for name, value in self.arguments.items():
            if name == "neighbors" and value is not None:
                self.arguments[name] = self.findings.attempt(Neighbors.of, value)
            elif name not in NOT_TABLES:
                for source in _files_in(value):
                    frame = self._read(source, name, [area] if isinstance(area, str) else [])
                    if source is value:
                        self.frames[name] = frame

    def _read(self, source: Any, name: str, text: list[str]) -> Any:
        path = Path(getattr(source, "path", source))
        # A saved result is no table, and a Parquet census may be larger than memory.
        if path.suffix == ".smallarea" or (name == "census" and _is_large(path)):
            return UNKNOWN
        frame = self.findings.attempt(read, source, f"the {name.replace('_', ' ')}", text)
        if frame is not UNKNOWN:
            rows, columns = frame.shape
            self.findings.note(
                f"'{path.name}': {counted(rows, 'row')} of {counted(columns, 'column')}."
            )
        return frame

    def _named_columns(self) -> None:
        for source, options in COLUMN_OPTIONS.items():
            if source == "data" and self.method == "smooth_variances":
                continue
            # Direct estimates bring their own periods.
            has_periods = self.arguments.get("direct") is not None
            for value in (self.arguments.get(o) for o in options if o != "time" or not has_periods):
                for name in value if isinstance(value, list) else [value]:
                    if isinstance(name, str):
                        self.findings.attempt(column, self._frame(source), name, f"the {source}")

    def _frame(self, name: str) -> Any:
        return self.frames.get(name, UNKNOWN)

    def _formulas(self, family: str) -> None:
        attempt, given = self.findings.attempt, self.arguments["formula"]
        survey = UNKNOWN if self.survey is UNKNOWN else self.survey.data
        if survey is not UNKNOWN and self.survey.persons is not None:
            survey = UNKNOWN
        for formula in given if isinstance(given, list) else [given]:
            if not is_known(formula) or (
                family in ("hybrid", "design") and not _has_sides(formula)
            ):
                continue
            if (sides := attempt(split_formula, formula)) is UNKNOWN:
                continue
            predictors = attempt(columns_of, sides[1])
            predictors = [] if predictors is UNKNOWN else predictors
            if "data" in self.arguments:
                for name in sides[0] if self.arguments.get("direct") is None else []:
                    attempt(numbers, self._frame("data"), name, "the data", gaps=True)
                self._predictors(self._frame("data"), predictors, "the data")
            elif family in ("unit", "area"):
                for name in sides[0]:
                    attempt(complete, survey, name, "the survey")
                self._predictors(survey if family == "unit" else UNKNOWN, predictors, "the survey")
            if family != "hybrid" and not self.arguments.get("size"):
                self._predictors(self._frame("census"), predictors, "the census")

    def _predictors(self, frame: Any, names: list[str], where: str) -> None:
        area = self.arguments.get("area")
        is_labeled = frame is not UNKNOWN and isinstance(area, str) and find_column(frame, area)
        labels = column(frame, area, where) if is_labeled else None
        for name in names:
            self.findings.attempt(complete, frame, name, where, labels)

    def _indicators(self, by: Any) -> None:
        if self.method == "direct" and not self.indicators:
            self.findings.add("Method 'direct' needs [[indicators]]: what is to be estimated.")
        requests = [self.findings.attempt(bind, [one], self.survey, by) for one in self.indicators]
        names = [name for one in requests if one is not UNKNOWN for name in one.bounds]
        self.findings.attempt(require_distinct, names)

    def _microsimulation(self) -> None:
        from smallarea.calibration.solver import Link
        from smallarea.microsim.problem import Problem

        attempt, given = self.findings.attempt, self.arguments
        constraints, before = given.get("constraints", UNKNOWN), len(self.findings.problems)
        attempt(check_link, self.findings, self.survey, constraints)
        linked = len(self.findings.problems) == before
        how = Link.of("gregwt", None, None)
        if self.method == "reweight" and f'"{given["method"]}"' in str(self.function.__doc__):
            how = attempt(Link.of, given["method"], given["bounds"], given["absolute_bounds"])
        if given["pool"] is not None and self.survey is not UNKNOWN:
            attempt(complete, self.survey.data, given["pool"], "the survey")
        if (
            linked
            and (problem := attempt(Problem.of, self.survey, constraints, how, given["pool"]))
            is not UNKNOWN
        ):
            attempt(problem.require_attainable_sizes)

    def _area_level(self) -> None:
        try:
            vars(self.function)["prepare"](**self.arguments)
        except InputError as error:
            for problem in error.args:
                self.findings.add(problem)

    def _unit_level(self) -> None:
        from smallarea.unit.inputs import Inputs

        given, survey = self.arguments, self.survey
        responses = split_formula(given["formula"])[0]
        if survey is UNKNOWN or len(responses) > 1 or self.method == "logit_mixed":
            return
        if given.get("transform") == "log" and isinstance(given.get("shift"), int | float):
            self.findings.attempt(_require_positive, survey, responses[0], given["shift"])
        names = (
            "count",
            "size",
            "census_has_sample",
            "partial_census",
            "levels",
            "geography",
            "check",
        )
        census = given["census"] if self._frame("census") is UNKNOWN else self._frame("census")
        Inputs.of(given["formula"], survey, census, **{n: given[n] for n in names if n in given})


def _has_sides(formula: Any) -> bool:
    return all(part.strip() for part in str(formula).partition("~"))


def _files_in(value: Any) -> list[Any]:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [source for item in items for source in _files_in(item)]
    return [value] if isinstance(value, os.PathLike | File) else []


def _is_large(path: Path) -> bool:
    return path.is_dir() or (
        path.suffix == ".parquet" and path.is_file() and path.stat().st_size > 2**28
    )


def _require_positive(survey: Any, name: str, shift: float) -> None:
    values = numbers(survey.data, name, "the survey")
    if (low := values + shift <= 0).any():
        raise InputError(
            f"'{name}' has no logarithm in {counted(int(low.sum()), 'record')}, the lowest being "
            f"{values.min():,.6g}. Give a shift above {abs(values.min()):,.6g}."
        )
