"""A job's steps, rehearsed without their fits, and carried out."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

from smallarea.cli.arguments import Binder
from smallarea.cli.job import Arguments, Job, Step
from smallarea.cli.outline import QUESTIONS, Outline
from smallarea.cli.pending import UNKNOWN, Pending, is_known, kind_of, result_of
from smallarea.runtime.errors import InputError, alternatives
from smallarea.runtime.methods import Fit
from smallarea.runtime.registry import Entry
from smallarea.validate.listening import listening

SHARED_INPUTS = ("survey", "constraints", "neighbors")
#: What a job may call on a result, under [[then]].
FOLLOW_UPS = ("benchmark", "integerize", "jackknife", "rate", "suppress", *QUESTIONS)


@dataclass(frozen=True)
class Call:
    """A method with all its arguments."""

    entry: Entry
    arguments: Arguments
    indicators: list[Any]

    def prepare(self) -> Fit[Any]:
        return self.entry.prepare(self.arguments, self.indicators)

    def run(self) -> Any:
        return self.prepare()()

    def pending(self) -> Pending:
        """The result, as far as it is known without a fit."""
        if self.entry.name not in ("reweight", "synthesize"):
            # The survey alone does not tell the rows of a projection.
            survey = (
                self.arguments.get("survey", UNKNOWN) if self.entry.name != "project" else UNKNOWN
            )
            outline = partial(Outline.of, survey, self.indicators, {}, None)
            return result_of(self.entry.function, outline=cache(outline))
        survey, tables = (self.arguments[name] for name in ("survey", "constraints"))
        known = {"geography": getattr(tables, "geography", UNKNOWN)} if is_known(tables) else {}
        known["selection"] = None if self.entry.name == "reweight" else UNKNOWN
        return result_of(self.entry.function, survey=survey, **known)


@dataclass(frozen=True)
class Answer:
    """What a [[then]] set aside with `save_as`, and the call that gave it."""

    result: Any
    source: Any
    call: str
    arguments: Arguments


@dataclass
class Runner:
    job: Job
    binder: Binder
    executor: Any = None
    #: The latest call that was made.
    last: Call | None = None
    answers: dict[str, Answer] = field(default_factory=dict)
    _inputs: dict[int, Any] = field(default_factory=dict)

    def run(self) -> list[Any]:
        """The job's result, followed by the estimates made from it, if that is a further step."""
        return self._walk(Call.run)

    def rehearse(self) -> list[Any]:
        """`run` with stand-ins for the results, so that a mistyped key does not cost a long fit."""
        return self._walk(Call.pending)

    def _walk(self, make: Callable[[Call], Any]) -> list[Any]:
        self.binder.results.clear()
        self.answers.clear()
        for name, step in self.job.steps.items():
            self.binder.results[name] = self._step(step, f"[steps.{name}]", make)[-1]
        return self._step(self.job, "The job", make)

    def _step(self, step: Step, place: str, make: Callable[[Call], Any]) -> list[Any]:
        attempt = self.binder.findings.attempt
        indicators = [attempt(self.binder.indicator, given) for given in step.indicators]
        indicators = list(filter(is_known, indicators)) or indicators
        if (entry := attempt(Entry, step.method)) is UNKNOWN:
            for name in SHARED_INPUTS:
                attempt(self._input, name, getattr(step, name))
            return [UNKNOWN]
        self.last = Call(entry, self._arguments(entry, step, place), indicators)
        results = [make(self.last)]
        follow_ups = list(step.then)
        while follow_ups and hasattr(kind_of(results[0]), str(follow_ups[0].get("call"))):
            results[0] = self._follow(results[0], follow_ups.pop(0), step)
        if (indicators and "indicators" not in entry.parameters) or step.estimate:
            results.append(attempt(lambda: self._estimate(results[0], step, indicators)))
        for at, given in enumerate(follow_ups):
            if given.get("call") == "minus" and "baseline" not in given and "data" in step.estimate:
                baseline = partial(self._baseline, results[0], step, indicators, follow_ups[:at])
                given = given | {"baseline": attempt(baseline)}
            results[-1] = self._follow(results[-1], given, step)
        return results

    def _baseline(
        self, weights: Any, step: Step, indicators: list[Any], calls: list[Arguments]
    ) -> Any:
        """The same weights' estimates without the what-if data, after the same calls."""
        estimate = {name: value for name, value in step.estimate.items() if name != "data"}
        result = self._estimate(weights, step.model_copy(update={"estimate": estimate}), indicators)
        for given in calls:
            result = result if "save_as" in given else self._follow(result, given, step)
        return result

    def _arguments(self, entry: Entry, step: Step, place: str) -> Arguments:
        attempt, supplied = self.binder.findings.attempt, self._resources(entry.function)
        for name in SHARED_INPUTS:
            own = getattr(step, name)
            if name in entry.parameters and name not in step.options:
                # A step without its own survey, say, uses the job's.
                if (given := own or getattr(self.job, name)) is not None:
                    supplied[name] = attempt(self._input, name, given)
            elif own is not None and not (step is self.job and self.job.steps):
                self.binder.findings.add(
                    f"{place} has [{name}], which '{entry.name}' would not use."
                )
        where = f"Method '{entry.name}'"
        given = self.binder.arguments(entry.function, step.options, where, set(supplied))
        for name in filter(given.__contains__, entry.choices):
            # Without an option that is not known, the rest can still be checked.
            if is_known(given[name]) and attempt(entry.spelled, name, given[name]) is UNKNOWN:
                del given[name]
        return supplied | {name: given[name] for name in given if name in entry.parameters}

    def _input(self, name: str, given: Arguments | None) -> Any:
        if given is not None and not is_known(self._inputs.get(id(given), UNKNOWN)):
            self._inputs[id(given)] = self.read_input(name, given)
        return self._inputs.get(id(given))

    def read_input(self, name: str, given: Arguments) -> Any:
        return self.binder.shared_input(name, given)

    def _resources(self, function: Callable[..., Any]) -> Arguments:
        offered = {"threads": self.job.threads, "executor": self.executor}
        return {k: v for k, v in offered.items() if k in inspect.signature(function).parameters}

    def _estimate(self, result: Any, step: Step, indicators: list[Any]) -> Any:
        if not callable(getattr(kind_of(result), "estimate", None)):
            raise InputError(f"Method '{step.method}' takes no [[indicators]] or [estimate].")
        found = self._apply(result, "estimate", step.estimate, "[estimate]", *indicators)
        if not is_known(result) and "geography" in result._known:
            inputs = result.survey, indicators, step.estimate, result.geography
            found._known["outline"] = cache(partial(Outline.of, *inputs))
        return found

    def _follow(self, result: Any, given: Arguments, step: Step) -> Any:
        rest, findings = dict(given), self.binder.findings
        name, file = rest.pop("call", None), rest.pop("save_as", None)
        known = [call for call in FOLLOW_UPS if hasattr(kind_of(result), call)]
        if name not in known:
            if result is not UNKNOWN:
                advice = alternatives(name, known if name in FOLLOW_UPS else FOLLOW_UPS) * bool(
                    known
                )
                findings.add(f"[[then]] cannot call '{name}' after '{step.method}'. {advice}")
            return result
        found = self._apply(result, name, rest, f"'{name}'")
        if file is None:
            return found
        taken = {"estimates", "weights", *map(str.casefold, self.answers)}
        if not re.fullmatch(r"\w[\w -]*", str(file)) or str(file).casefold() in taken:
            findings.add(f"save_as needs a plain name of its own, such as 'ranks', not {file!r}.")
        elif kind_of(found).__name__ != "Estimates":
            findings.add(f"save_as is for estimates, which '{name}' does not give.")
        self.answers[str(file)] = Answer(found, result, name, rest)
        return result

    def bound(self, function: Callable[..., Any], given: Arguments, place: str) -> partial[Any]:
        """One of a result's methods with its arguments, apart from any file to write."""
        parameters = inspect.signature(function).parameters
        arguments = self.binder.arguments(function, given, place, {"path"})
        known = {name: value for name, value in arguments.items() if name in parameters}
        return partial(function, **self._resources(function) | known)

    def _apply(self, result: Any, name: str, given: Arguments, place: str, *first: Any) -> Any:
        """Call one of a result's methods. On a stand-in, that checks its arguments."""
        function = self.bound(getattr(result, name), given, place)
        if is_known(result):
            return function(*first)
        # Rounding changes nothing else that is known of weights.
        known = result._known | {"selection": UNKNOWN} if name == "integerize" else {}
        outline, attempt = result._known.get("outline"), self.binder.findings.attempt
        with listening():
            attempt(partial(function, *first))
            if name in QUESTIONS and outline is not None and outline() is not None:
                answer = attempt(lambda: outline().after(name, function.keywords))
                outline = (lambda: answer) if is_known(answer) else None
        return result_of(function.func, **known | {"outline": outline})
