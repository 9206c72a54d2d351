"""A job's `publish` folder, and which of its own files are confidential."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from smallarea.cli.execute import Answer, Runner
from smallarea.cli.job import Arguments, Job
from smallarea.cli.outline import QUESTIONS
from smallarea.cli.outputs import REPORT, Written, tables_of, write_extra, write_report, writer_of
from smallarea.results import regions
from smallarea.results.disclosure.messages import Messages, public_job
from smallarea.results.disclosure.rule import LEVEL, Rule, has_withheld, is_withheld
from smallarea.results.disclosure.tables import Tables, released
from smallarea.results.estimates import Estimates
from smallarea.results.write import write_table
from smallarea.runtime.errors import InputError, listing
from smallarea.runtime.output import free_path
from smallarea.validate.listening import listening


def confidential(
    written: Written, results: list[Any], runner: Runner, record: Arguments
) -> list[str]:
    """The files that the rule, with no options, would not let out as they are."""
    rule, names, is_cut = Rule(), list(written.saved), False
    with listening():
        for result, tables in written.tables:
            public = _released(rule, result, {name: table for name, (table, _) in tables.items()})
            changed = [x for x, (table, _) in tables.items() if not _same(table, public.get(x))]
            names += [tables[name][1] for name in changed]
            is_cut |= "estimates" in changed
        for name, file in written.answers.items():
            table = rule.withhold(runner.answers[name].result).table
            names += [file] * (is_cut or not _same(table, runner.answers[name].result.table))
    for given in runner.job.write:
        writer = writer_of(results, given)
        if not _is_table(writer, given):
            names.append(given["path"])
        elif isinstance(writer, Estimates) and not _own_options(given):
            own = next(tables for result, tables in written.tables if result is writer)
            held = own if given["path"].lower().endswith(".xlsx") else {"": own["estimates"]}
            names += [given["path"]] * any(file in names for _, file in held.values())
    public_record = published_record(record, results)
    is_quoted = public_record["warnings"] != record["warnings"]
    is_inline = public_record["job"] != {k: v for k, v in record["job"].items() if k != "scheduler"}
    return sorted(names) + ["run.json"] * (is_quoted or is_inline)


def published_record(record: Arguments, results: list[Any]) -> Arguments:
    job = public_job(record["job"])
    warnings = list(dict.fromkeys(map(Messages(results, job).screened, record["warnings"])))
    kept = {key: value for key, value in record.items() if key != "confidential"}
    return kept | {"job": job, "warnings": warnings, "published": True}


def require_no_inputs(public: Path, inputs: list[Path]) -> None:
    if inside := [path.name for path in inputs if path.resolve().is_relative_to(public.resolve())]:
        raise InputError(f"'{public}' holds the job's input {listing(inside)}. Publish elsewhere.")


def write_public(
    written: Written, results: list[Any], runner: Runner, report: Path, record: Arguments, to: Path
) -> None:
    """One rule covers the whole folder, or one file would show what another withholds."""
    job, last = runner.job, results[-1]
    rule = _strictest(job)
    with listening():
        shown, answers = _with_answers(rule, last, runner)
        for result, tables in written.tables:
            own = {name: table for name, (table, _) in tables.items()}
            is_shown = result is last and isinstance(shown, Estimates)
            public = tables_of(shown, job) if is_shown else _released(rule, result, own)
            for name, table in public.items():
                write_table(
                    table, to / tables[name][1] if name in tables else free_path(to, name, ".csv")
                )
        for name, table in answers.items():
            write_table(table, to / written.answers[name])
        for given in job.write:
            if _is_table(writer_of(results, given), given):
                options = {k: v for k, v in given.items() if k not in ("suppress", "min_n")}
                write_extra([*results[:-1], shown], options, runner, to / given["path"])
        if rule == Rule.of(job.report.get("suppress", False), job.report.get("min_n")):
            shutil.copyfile(report, to / REPORT)
        else:
            options = {"suppress": list(rule.ratings), "min_n": rule.min_n}
            write_report(results, runner, to / REPORT, record, options)


def _released(rule: Rule, result: Any, tables: Tables) -> Tables:
    return tables if isinstance(result, pd.DataFrame) else released(rule, result, tables)


def _same(table: pd.DataFrame, other: pd.DataFrame | None) -> bool:
    return table is other or (other is not None and table.equals(other))


def _own_options(given: Arguments) -> bool:
    return given.get("suppress", False) is not False or given.get("min_n") is not None


def _is_table(writer: Any, given: Arguments) -> bool:
    """Whether a [[write]] is of figures, and not of records or a population."""
    if isinstance(writer, Estimates):
        return "census" not in given
    return type(writer).__name__ == "FittedTable" and not given.get("population")


def _strictest(job: Job) -> Rule:
    """A [[write]] can tighten the report's rule, and only the report can loosen the default."""
    rule = Rule.of(job.report.get("suppress", False), job.report.get("min_n"))
    for given in job.write:
        own = Rule.of(given.get("suppress", False), given.get("min_n"))
        is_tighter = own.min_n is not None and own.min_n >= rule.least
        rule = Rule.of([*rule.ratings, *own.ratings], own.min_n if is_tighter else rule.min_n)
    return rule


def _with_answers(rule: Rule, result: Any, runner: Runner) -> tuple[Any, Tables]:
    """The released result, and the tables of the answers that were set aside.

    Larger areas are withheld as further levels of the result, so that no two tables subtract.
    """
    if not isinstance(result, Estimates):
        return result, {}
    added = dict(_as_levels(result, runner))
    if added and result.errors is not None:
        levels = result.errors.levels | {key: groups for key, (_, groups) in added.items()}
        tables = {
            LEVEL + key: runner.answers[name].result.table for key, (name, _) in added.items()
        }
        errors = replace(result.errors, levels=levels)
        result = replace(result, errors=errors, details=result.details | tables)
    shown = rule.release(result)
    details = dict(shown.details)
    found = {name: details.pop(LEVEL + key) for key, (name, _) in added.items()}
    for name, answer in runner.answers.items():
        if name not in found:
            found[name] = _asked_again(rule, answer, runner).table
    return replace(shown, details=details), found


def _as_levels(result: Estimates, runner: Runner) -> Iterator[tuple[str, tuple[str, pd.Series]]]:
    keys = result.table[result.keys]
    for name, answer in runner.answers.items():
        source = answer.source
        if answer.call == "aggregate" and result.errors and source.table[source.keys].equals(keys):
            given = runner.bound(source.aggregate, answer.arguments, "'aggregate'").keywords
            groups = regions.groups_of(source, given["groups"], given.get("region"))
            nation = pd.Series(regions.NATION, index=keys["area"].unique())
            yield f"\0{name}", (name, nation if groups is None else groups)


def _asked_again(rule: Rule, answer: Answer, runner: Runner) -> Estimates:
    """No question answers with a withheld figure, so it is put to what is left."""
    source = rule.withhold(answer.source)
    if answer.call not in QUESTIONS:
        return rule.withhold(answer.result, also=is_withheld(source.table))
    found = answer.result
    if has_withheld(source.table):
        found = runner.bound(getattr(source, answer.call), answer.arguments, f"'{answer.call}'")()
    # The CV of a difference near zero is large, and says nothing against it.
    return (rule if answer.call == "aggregate" else replace(rule, ratings=())).withhold(found)
