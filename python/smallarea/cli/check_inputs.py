"""A job's survey and constraints, taken apart where they fail so that each fault is found."""

from __future__ import annotations

from typing import Any

import numpy as np

from smallarea.cli.findings import Findings
from smallarea.cli.job import Arguments
from smallarea.cli.pending import UNKNOWN, is_known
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
    ("persons", "household", "person_weight"),
    ("replicates", "replicate_scale", "replicate_center"),
)
#: What a group cannot be judged without.
NEEDS = {"fpc": {"strata", "psu"}, "persons": {"id"}}


def checked_survey(findings: Findings, arguments: Arguments) -> Any:
    """The survey, without whichever of its options have problems."""
    lost = {name for name, value in arguments.items() if not is_known(value)}
    arguments = {name: value for name, value in arguments.items() if name not in lost}
    if "data" in lost:
        return UNKNOWN
    if (survey := findings.attempt(Survey, **arguments)) is UNKNOWN:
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
    # Without its persons, every column of theirs would seem to be missing.
    if survey is UNKNOWN or "persons" in lost:
        return UNKNOWN
    findings.notes.append(f"The survey: {repr(survey).removeprefix('<Survey: ').rstrip('>')}.")
    return survey


def checked_constraints(findings: Findings, options: Arguments) -> Any:
    """The constraints, with whichever tables have no problem."""
    given = options.pop("tables")
    tables = {key: table for key, table in given.items() if is_known(table)}
    if "geography" in options:
        options["geography"] = findings.attempt(read_geography, options["geography"])
    if not is_known(options.get("geography")):
        tables = {key: table for key, table in tables.items() if not table.level}
    options = {name: value for name, value in options.items() if is_known(value)}
    if given and not tables:
        return UNKNOWN
    if (constraints := findings.attempt(Constraints, tables, **options)) is UNKNOWN:
        constraints = _sound_tables(findings, tables, options)
    for table in [] if constraints is UNKNOWN else constraints.tables:
        findings.notes += [_describe(table), *str(table.structure).splitlines()[1:]]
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
