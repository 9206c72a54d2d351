"""A job for each kind of data that a folder may hold."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from smallarea.cli import recognition as known
from smallarea.cli.recognition import Found, Match
from smallarea.data.columns import find_column
from smallarea.runtime import toml

#: How many predictors a first formula gets.
PREDICTORS = 4


@dataclass
class Draft:
    method: str
    #: Why this method, as a phrase.
    reason: str
    used: list[Found]
    lines: list[str] = field(default_factory=list)

    def section(self, heading: str, **entries: Any) -> None:
        self.lines += ["", heading, *toml.entries(entries)]

    def comment(self, text: str) -> None:
        self.lines.append(f"# {one_line(text)}")


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def _formula(response: Any, predictors: list[Any]) -> str:
    left, *right = (n if n.isidentifier() else f"`{n}`" for n in map(str, [response, *predictors]))
    return f"{left} ~ {' + '.join(right) or 1}"


def _design(survey: Found, area: Any) -> dict[str, Any]:
    """The columns of a survey's design, by option."""
    design = {"id": survey.id, "weight": survey.named(known.WEIGHT, survey.numeric), "area": area}
    design |= {"strata": survey.named(known.STRATA), "psu": survey.named(known.PSU)}
    return {
        key: name
        for key, name in design.items()
        if name is not None and (key == "area" or name != area)
    }


def _add_survey(draft: Draft, survey: Found, design: dict[str, Any], **more: Any) -> None:
    draft.section("[survey]", data=survey.path, **design, **more)
    if "weight" not in design:
        draft.comment('weight = "..."  (the column of design weights, if there is one)')


def _targets(survey: Found, taken: set[Any]) -> list[Any]:
    """The columns most likely to be of interest: amounts first, and the most varied of those."""
    frame = survey.frame
    free = [name for name in frame.columns if name not in taken and not frame[name].hasnans]
    no_target = "|".join([known.ID, known.WEIGHT, known.AREA, known.SERIAL])
    free = [name for name in free if survey.named(no_target, [name]) is None]
    amounts = [name for name in free if name in survey.numeric and frame[name].nunique() > 1]
    amounts.sort(key=lambda n: (survey.named(known.OUTCOME, [n]) is None, -frame[n].nunique()))
    return amounts + [n for n in free[::-1] if n in survey.categorical and n not in survey.numeric]


def _add_indicator(draft: Draft, survey: Found, taken: set[Any]) -> None:
    targets = _targets(survey, taken) or survey.categorical
    if targets:
        kind = "mean" if targets[0] in survey.numeric else "share"
        heading = "[[indicators]]  # A guess. Repeat this block for each figure you want."
        draft.section(heading, kind=kind, column=targets[0])


def microsimulation(files: list[Found]) -> Draft | None:
    """A survey, and tables of counts of its columns."""
    found = {s: [m for table in files if (m := known.match(table, s))] for s in files}
    members = {h: (p, c) for h in files for p in files if (c := known.household_column(p, h))}

    def matches(survey: Found) -> list[Match]:
        units = [survey, *members.get(survey, ())[:1]]
        both = [m for records in units for m in found[records] if m.table not in units]
        return list({m.table: m for m in sorted(both, key=lambda m: not m.doubtful)}.values())

    def merit(survey: Found) -> tuple[int, int, int]:
        sure = {m.variables for m in matches(survey) if not m.doubtful}
        return len(sure), len({m.variables for m in matches(survey)}), len(survey.frame)

    survey = max(files, key=merit)
    if not (tables := matches(survey)):
        return None
    areas = max((m.areas for m in tables), key=len)
    used = [survey, *(m.table for m in tables)]
    draft = Draft("reweight", "a survey and tables of counts by area", used)
    persons, household = members.get(survey, (None, None))
    used += [persons] if persons else []
    variables = {name for m in tables for name in m.variables}
    design = _design(survey, survey.column_within(areas, variables))
    _add_survey(draft, survey, design, persons=persons and persons.path, household=household)
    geography = known.geography_of(areas, [file for file in files if file not in used])
    if geography is not None:
        used.append(geography)
        draft.section("[constraints]", geography=geography.path)
    _add_tables(draft, tables, areas, geography)
    levels = [] if geography is None else list(geography.frame.columns)
    _add_indicator(draft, survey, {*design.values(), *variables, *levels})
    return draft


def _add_tables(
    draft: Draft, tables: list[Match], areas: set[str], geography: Found | None
) -> None:
    draft.section("[constraints.tables]  # The first sets each area's size.")
    keys = set()
    for found in sorted(tables, key=lambda m: (m.doubtful, -len(m.areas))):
        entry: dict[str, Any] = {"path": found.table.path} | (
            {"bands": True} if found.bands else {}
        )
        entry |= found.options
        units = found.areas
        if geography is not None and units != areas:
            levels = [
                name for name in geography.frame.columns[1:] if geography.values(name) == units
            ]
            entry |= {"level": levels[0]} if levels else {}
        key = ", ".join(map(str, found.variables))
        (line,) = toml.entries({key: entry if len(entry) > 1 else entry["path"]})
        if found.doubtful:
            draft.comment(f"The headings are not the values of '{key}'. Give categories or recode.")
        draft.lines.append(f"# {line}" if key in keys else line)
        keys.add(key)


def area_level(files: list[Found]) -> Draft | None:
    """Direct estimates with their variances, and covariates."""
    for data in files:
        frame, variance = data.frame, data.named(known.VARIANCE, data.numeric)
        area = frame.columns[0] if data.named(known.AREA) is None else data.named(known.AREA)
        time = None if frame[area].is_unique else data.named(known.TIME)
        if frame.duplicated([area] if time is None else [area, time]).any():
            continue
        estimate, error = None, {"variance": variance}
        if variance is None:
            if (published := known.published_error(data)) is None:
                continue
            estimate, error = published
        others = [
            n for n in data.numeric if n not in (area, time) and not data.named(known.VARIANCE, [n])
        ]
        others = [n for n in others if estimate is None or not known.is_error(data, n)]
        size = data.named(r"n|ni|sample_?size", others)
        if not (others := [name for name in others if name != size]):
            continue
        stem = re.sub(r"(?i)[_.]?(variance|var|mse)[_.]?", "", str(variance))
        response = (
            estimate
            or find_column(frame[others], stem)
            or data.named(r"y|direct|estimate", others)
            or others[0]
        )
        predictors = [
            n for n in others if n != response and frame[n].nunique() > 1 and not frame[n].hasnans
        ]
        formula = _formula(response, predictors[: min(PREDICTORS, len(frame) // 5)])
        edges = next((f for f in files if {"from", "to"} <= f.headings), None)
        method = "temporal_" if time is not None else "spatial_" if edges else ""
        draft = Draft(f"{method}fay_herriot", "direct estimates with variances", [data])
        draft.section(
            "[options]  # The formula is a guess: the direct estimate ~ its predictors.",
            formula=formula,
            data=data.path,
            area=area,
            time=time,
            **error,
            n=size,
        )
        if "margin_level" in error:
            draft.comment(
                "Check margin_level against the publisher's notes: 0.9 and 0.95 are usual."
            )
        if edges is not None:
            draft.used.append(edges)
            draft.section("[neighbors]", source=edges.path)
        return draft
    return None


def unit_level(files: list[Found]) -> Draft | None:
    """A survey, and a larger census that shares its area and some of its columns."""
    pairs = [(s, c) for s in files for c in files if len(c.frame) > len(s.frame)]
    for survey, census in sorted(pairs, key=lambda pair: -len(pair[0].headings & pair[1].headings)):
        shared = [n for n in survey.frame.columns if find_column(census.frame, n) is not None]
        area = survey.named(known.AREA, shared)
        if area is None or survey.frame[area].is_unique:
            continue
        design = _design(survey, area)
        targets = [n for n in _targets(survey, set(design.values())) if n in survey.numeric]
        response = next(iter([n for n in targets if n not in shared] or targets), None)
        predictors = [n for n in _targets(survey, {*design.values(), response}) if n in shared]
        if response is None or not predictors:
            continue
        draft = Draft("estimate", "a survey and a census with columns in common", [survey, census])
        _add_survey(draft, survey, design)
        draft.section(
            "[options]  # The formula is a guess: what to estimate ~ its predictors.",
            formula=_formula(response, predictors[:PREDICTORS]),
            census=census.path,
        )
        draft.comment('For poverty rates, add [[indicators]]. "~ ." would use every shared column.')
        return draft
    return None


def survey_alone(files: list[Found]) -> Draft | None:
    for survey in sorted(files, key=lambda file: file.named(known.WEIGHT) is None):
        area = survey.named(known.AREA)
        design = _design(survey, area)
        repeats = area is not None and not survey.frame[area].is_unique
        if ("weight" in design or repeats) and _targets(survey, set(design.values())):
            draft = Draft("direct", "a survey, but nothing else that matches it", [survey])
            _add_survey(draft, survey, design)
            _add_indicator(draft, survey, set(design.values()))
            return draft
    return None


DRAFTERS = (microsimulation, area_level, unit_level, survey_alone)
