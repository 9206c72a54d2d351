"""The files that a job's results are written as."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import smallarea as sa
from smallarea.cli.execute import Runner
from smallarea.cli.job import Arguments, Job
from smallarea.cli.outline import QUESTIONS
from smallarea.cli.pending import UNKNOWN, is_known, kind_of
from smallarea.cli.publish import MANIFEST
from smallarea.results.write import write_table
from smallarea.runtime.errors import InputError, SmallAreaWarning, listing


def output_folder(job: Job, beside: Path) -> Path:
    if (beside / job.output).is_file():
        raise InputError(f"output = '{job.output}' must be a folder, but is a file.")
    return beside / job.output


def extra_names(job: Job) -> list[str]:
    """The file that each [[write]] table names."""
    names = [str(given.get("path", "")) for given in job.write]
    if any(not name or Path(name).name != name or name == MANIFEST for name in names):
        raise InputError("[[write]] needs `path`: a file's name, which goes in the output folder.")
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"More than one [[write]] has the path {listing(sorted(twice))}.")
    return names


def write_results(results: list[Any], runner: Runner, folder: Path) -> None:
    tables: dict[str, pd.DataFrame] = {}
    for result in results:
        tables |= (
            {runner.job.method: result} if isinstance(result, pd.DataFrame) else result.outputs()
        )
        if hasattr(result, "save"):
            result.save(folder / f"{type(result).__name__.lower()}.smallarea")
    for name, answer in runner.answers.items():
        if name.casefold() in map(str.casefold, tables):
            raise InputError(f"save_as='{name}' is the name of one of the result's own files.")
        tables[name] = answer.table
        answer.save(folder / f"{name}.smallarea")
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    for name, given in zip(extra_names(runner.job), runner.job.write, strict=True):
        _write_extra(results, given, runner, folder / name)


def rehearse(runner: Runner) -> None:
    """Check all that follows the job's fits, as far as that goes without them."""
    results, job, attempt = runner.rehearse(), runner.job, runner.binder.findings.attempt
    page = runner.binder.arguments(sa.report, job.report, "[report]", {"result", "path"})
    names = attempt(extra_names, job)

    def tried(write: Callable[[Path], Any], name: str) -> None:
        with TemporaryDirectory() as folder:
            try:
                write(Path(folder, name))
            except InputError as error:
                raise InputError(str(error).replace(folder + os.sep, "")) from None

    if is_known(page):
        attempt(tried, partial(sa.report, results, **page), "report.html")
    if is_known(names) and results[-1] is not UNKNOWN:
        for name, given in zip(names, job.write, strict=True):
            attempt(tried, partial(_write_extra, results, given, runner), name)


def _write_extra(results: list[Any], table: Arguments, runner: Runner, path: Path) -> None:
    """One [[write]] table, whose `result` says which is to write the file."""
    given = {key: value for key, value in table.items() if key != "path"}
    writers = {kind_of(r).__name__.lower(): r for r in results if hasattr(kind_of(r), "write")}
    wanted = given.pop("result", next(reversed(writers), None))
    if wanted not in writers:
        raise InputError(f"[[write]] has no result '{wanted}'. This job has: {', '.join(writers)}.")
    runner.bound(writers[wanted].write, given, "[[write]]")(path)


def write_report(results: list[Any], runner: Runner, path: Path, record: Arguments) -> None:
    assert runner.last is not None
    options = runner.binder.arguments(sa.report, runner.job.report, "[report]", {"result", "path"})
    calls = {given.get("call") for given in runner.job.then if "save_as" not in given}
    # The answer to a question is not what the survey's own estimates and the neighbors describe.
    are_figures = calls.isdisjoint(set(QUESTIONS) - {"intervals"})
    evidence = {"neighbors": runner.last.arguments.get("neighbors")} if are_figures else {}
    if "direct" not in options and are_figures:
        evidence["direct"] = _direct_estimates(results, runner)
    arguments: Any = evidence | options | {"run": record}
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
