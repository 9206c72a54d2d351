"""The files that a job's results are written as."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import smallarea as sa
from smallarea.cli.execute import Runner
from smallarea.cli.folders import MANIFEST
from smallarea.cli.job import Arguments, Job
from smallarea.cli.outline import QUESTIONS
from smallarea.cli.pending import UNKNOWN, is_known, kind_of
from smallarea.results.write import write_table
from smallarea.runtime.errors import InputError, SmallAreaWarning, listing
from smallarea.runtime.output import free_path

REPORT = "report.html"
#: The tables that a result of each kind always has. Its others are known only after the fit.
ALWAYS = {"Estimates": ["estimates"], "Weights": ["fit"], "AgedPopulation": ["events", "pyramid"]}
ALWAYS |= {"FittedTable": ["table", "fit"], "Matches": ["matched", "links", "fit"]}


@dataclass
class Written:
    """The files of a job's results."""

    #: Each result, with each of its tables and that table's file, by name.
    tables: list[tuple[Any, dict[str, tuple[pd.DataFrame, str]]]] = field(default_factory=list)
    answers: dict[str, str] = field(default_factory=dict)
    saved: list[str] = field(default_factory=list)


def extra_names(job: Job, taken: Iterable[str] = ()) -> list[str]:
    """The file that each [[write]] table names."""
    names = [str(given.get("path", "")) for given in job.write]
    if any(not name or Path(name).name != name or name in (MANIFEST, "..") for name in names):
        raise InputError("[[write]] needs `path`: a file's name, which goes in the output folder.")
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"More than one [[write]] has the path {listing(sorted(twice))}.")
    if clashes := sorted(set(names) & {REPORT, *taken}):
        raise InputError(f"[[write]] would replace the run's own {listing(clashes)}. Rename it.")
    return names


def tables_of(result: Any, job: Job) -> dict[str, pd.DataFrame]:
    return {job.method: result} if isinstance(result, pd.DataFrame) else result.outputs()


def write_results(results: list[Any], runner: Runner, folder: Path) -> Written:
    written = Written()

    def as_csv(table: pd.DataFrame, name: str) -> str:
        write_table(table, path := free_path(folder, name, ".csv"))
        return path.name

    def save(result: Any, name: str) -> None:
        result.save(path := free_path(folder, name, ".smallarea"))
        written.saved.append(path.name)

    for result in results:
        tables = tables_of(result, runner.job).items()
        written.tables.append((result, {name: (x, as_csv(x, name)) for name, x in tables}))
        if hasattr(result, "save"):
            save(result, type(result).__name__.lower())
    for name, answer in runner.answers.items():
        if any(name.casefold() == own.casefold() for _, found in written.tables for own in found):
            raise InputError(f"save_as='{name}' is the name of one of the result's own files.")
        written.answers[name] = as_csv(answer.result.table, name)
        save(answer.result, name)
    for name, given in zip(extra_names(runner.job), runner.job.write, strict=True):
        # The folder knows best whether two names that differ in case are one file.
        extra_names(runner.job, [name] * (folder / name).exists())
        write_extra(results, given, runner, folder / name)
    return written


def rehearse(runner: Runner) -> None:
    """Check all that follows the job's fits, as far as that goes without them."""
    results, job, attempt = runner.rehearse(), runner.job, runner.binder.findings.attempt
    page = runner.binder.arguments(sa.report, job.report, "[report]", {"result", "path"})
    kinds = [kind.__name__ for result in results for kind in kind_of(result).__mro__]
    own = [*runner.answers, *(name for kind in kinds for name in ALWAYS.get(kind, []))]
    names = attempt(extra_names, job, [f"{name}.csv" for name in own])

    def tried(write: Callable[[Path], Any], name: str) -> None:
        with TemporaryDirectory() as folder:
            try:
                write(Path(folder, name))
            except InputError as error:
                raise InputError(str(error).replace(folder + os.sep, "")) from None

    if is_known(page):
        attempt(tried, partial(sa.report, results, **page), REPORT)
    if is_known(names) and results[-1] is not UNKNOWN:
        for name, given in zip(names, job.write, strict=True):
            attempt(tried, partial(write_extra, results, given, runner), name)


def writer_of(results: list[Any], table: Arguments) -> Any:
    """The result that a [[write]] table chooses with its key `result`."""
    writers = {kind_of(r).__name__.lower(): r for r in results if hasattr(kind_of(r), "write")}
    wanted = table.get("result", next(reversed(writers), None))
    if not isinstance(wanted, str) or wanted not in writers:
        raise InputError(f"[[write]] has no result '{wanted}'. This job has: {', '.join(writers)}.")
    return writers[wanted]


def write_extra(results: list[Any], table: Arguments, runner: Runner, path: Path) -> None:
    given = {key: value for key, value in table.items() if key not in ("path", "result")}
    runner.bound(writer_of(results, table).write, given, "[[write]]")(path)


def write_report(
    results: list[Any],
    runner: Runner,
    path: Path,
    record: Arguments,
    fixed: Arguments | None = None,
) -> None:
    assert runner.last is not None
    options = runner.binder.arguments(sa.report, runner.job.report, "[report]", {"result", "path"})
    calls = {given.get("call") for given in runner.job.then if "save_as" not in given}
    # The answer to a question is not what the survey's own estimates and the neighbors describe.
    are_figures = calls.isdisjoint(set(QUESTIONS) - {"intervals"})
    evidence = {"neighbors": runner.last.arguments.get("neighbors")} if are_figures else {}
    if "direct" not in options and are_figures:
        evidence["direct"] = _direct_estimates(results, runner)
    arguments: Any = evidence | options | (fixed or {}) | {"run": record}
    sa.report(results, path, **arguments)


def _direct_estimates(results: list[Any], runner: Runner) -> Any:
    """The survey's own estimates of what was estimated from weights, to check those against."""
    weights, asked = results[0], runner.job.estimate
    if len(results) < 2 or not isinstance(weights, sa.Weights) or {"data", "level"} & set(asked):
        return None
    survey = weights.survey
    if survey.area is None or (weights.geography.areas.find(survey.areas[0].labels) < 0).all():
        return None
    assert runner.last is not None
    with warnings.catch_warnings():
        # Thin areas are the reason for the job, and no news.
        warnings.simplefilter("ignore", SmallAreaWarning)
        return sa.direct(survey, *runner.last.indicators, by=asked.get("by"))
