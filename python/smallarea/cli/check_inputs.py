"""A job's survey and constraints, taken apart where they fail so that each fault is found."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from smallarea.calibration.linking import link
from smallarea.calibration.tables import link_table
from smallarea.cli.arguments import Binder
from smallarea.cli.findings import UNKNOWN, Findings, is_known
from smallarea.cli.job import Arguments
from smallarea.data.constraints import Constraint, Constraints
from smallarea.data.geography import read_geography
from smallarea.data.read import read
from smallarea.data.survey import Survey

#: A survey's options, in groups that can fail apart. Each is tried with those before that passed.
SURVEY_PARTS = (
    ("id",),
    ("weight",),
    ("area",),
    ("strata",),
    ("psu",),
    ("fpc",),
    ("persons", "household"),
    ("replicates", "replicate_scale", "replicate_center"),
)
#: What a group cannot be judged without.
NEEDS = {"fpc": {"strata", "psu"}, "persons": {"id"}}


def bound_arguments(
    findings: Findings,
    binder: Binder,
    function: Callable[..., Any],
    given: Arguments,
    place: str,
    supplied: set[str],
) -> Arguments:
    """`given` as Python values. Those with a problem are `UNKNOWN`."""
    findings.attempt(binder.arguments, function, {}, place, {*supplied, *given})
    bound, everything = {}, set(inspect.signature(function).parameters)
    for name, value in given.items():
        one = findings.attempt(binder.arguments, function, {name: value}, place, everything)
        bound[name] = one if one is UNKNOWN else one[name]
    return bound


def checked_survey(findings: Findings, binder: Binder, given: Arguments) -> Any:
    """The survey, without whichever of its options have problems."""
    arguments = bound_arguments(findings, binder, Survey, given, "[survey]", set())
    if not is_known(arguments.get("data", UNKNOWN)):
        return UNKNOWN
    lost = {name for name, value in arguments.items() if not is_known(value)}
    arguments = {name: value for name, value in arguments.items() if name not in lost}

    def by_parts() -> Any:
        keys = [arguments[name] for name in ("id", "area", "strata", "psu") if name in arguments]
        frame = findings.attempt(read, arguments["data"], "the survey", list(map(str, keys)))
        survey = findings.attempt(Survey, frame)
        sound: Arguments = {}
        for part in SURVEY_PARTS:
            options = {name: arguments[name] for name in part if name in arguments}
            if options and not lost & NEEDS.get(part[0], set()):
                tried = findings.attempt(Survey, frame, **sound, **options)
                if tried is not UNKNOWN:
                    survey, sound = tried, sound | options
                    continue
            lost.update(options)
        return survey

    survey = findings.whole_or_parts(lambda: Survey(**arguments), by_parts)
    # Without its persons, every column of theirs would seem to be missing.
    if survey is UNKNOWN or "persons" in lost:
        return UNKNOWN
    findings.note(f"The survey: {repr(survey).removeprefix('<Survey: ').rstrip('>')}.")
    return survey


def checked_constraints(findings: Findings, binder: Binder, given: Arguments) -> Any:
    """The constraints, with whichever tables have no problem."""
    if not isinstance(given.get("tables"), dict):
        return findings.attempt(binder.shared_input, "constraints", given)
    rest = {name: value for name, value in given.items() if name != "tables"}
    options = bound_arguments(findings, binder, Constraints, rest, "[constraints]", {"tables"})
    tables = {
        binder.table_key(key): findings.attempt(binder.table, key, entry)
        for key, entry in given["tables"].items()
    }
    if "geography" in options:
        options["geography"] = findings.attempt(read_geography, options["geography"])
    if not is_known(options.get("geography")):
        tables = {key: table for key, table in tables.items() if not getattr(table, "level", None)}
    options = {name: value for name, value in options.items() if is_known(value)}
    tables = {key: table for key, table in tables.items() if is_known(table)}
    if given["tables"] and not tables:
        return UNKNOWN
    constraints = findings.whole_or_parts(
        lambda: Constraints(tables, **options), lambda: _sound_tables(findings, tables, options)
    )
    for table in [] if constraints is UNKNOWN else constraints.tables:
        findings.note(_describe(table))
    return constraints


def _sound_tables(findings: Findings, tables: dict[Any, Any], options: Arguments) -> Any:
    """Each table is tried beside the first that reads well, which lists the areas."""
    first: dict[Any, Any] = {}
    sound = set()
    for key in sorted(tables, key=lambda key: tables[key].level is not None):
        if tables[key].level is not None and not first and findings.problems:
            continue
        if findings.attempt(Constraints, first | {key: tables[key]}, **options) is not UNKNOWN:
            first = first or {key: tables[key]}
            sound.add(key)
    kept = {key: table for key, table in tables.items() if key in sound}
    return findings.attempt(Constraints, kept, **options) if kept else UNKNOWN


def _describe(table: Constraint) -> str:
    values = table.counts.values
    unknown = int(np.isnan(values).sum())
    return (
        f"Table '{table.name}': {len(values):,} by {values.shape[1]:,} counts, which add up to "
        f"{np.nansum(values):,.12g}{f', with {unknown:,} unknown' * bool(unknown)}."
    )


def check_link(findings: Findings, survey: Survey, constraints: Constraints) -> None:
    """Match each table's categories with the survey's, and its totals with the first table's."""

    def by_tables() -> None:
        firsts: dict[bool, Constraint] = {}
        areas = constraints.geography.levels[0]
        for table in sorted(constraints.tables, key=lambda table: table.level is not areas):
            linked = findings.attempt(link_table, survey, table)
            if linked is not UNKNOWN and linked.is_complete:
                first = firsts.setdefault(linked.of_persons, table)
                pair = copy.copy(constraints)
                pair.tables = [first] if first is table else [first, table]
                findings.attempt(link, survey, pair, needs_size=False)

    findings.whole_or_parts(lambda: link(survey, constraints), by_tables)
