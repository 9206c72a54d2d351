"""The survey, the census and the big data, read and joined with ids or without."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import column, complete
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey
from smallarea.hybrid import corrections
from smallarea.hybrid import membership as unlinked
from smallarea.hybrid.corrections import Covered, Overlap
from smallarea.hybrid.register import Register
from smallarea.hybrid.sources import SamplingFrame, Sources
from smallarea.hybrid.target import Columns, Target, read_target
from smallarea.numerics.features import Rows
from smallarea.runtime.arrays import Flags, Floats, Ints, floats
from smallarea.runtime.errors import InputError, counted, listing, one_of, warn

MeasurementError = Literal["inverse", "regression"]
Membership = Literal["linked", "em"]
_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


@dataclass(frozen=True)
class Faults:
    """What may be wrong with the big data."""

    measurement_error: str | None = None
    over_coverage: bool = False
    in_scope: str | None = None
    membership: str = "linked"

    def __post_init__(self) -> None:
        one_of("over_coverage", self.over_coverage, [False, True])
        given = [name for name, value in vars(self).items() if value and name != "membership"]
        if given and self.membership == "em":
            raise InputError(f"{given[0]}= needs linked records, so it cannot go with 'em'.")


def combine(
    columns: Columns,
    survey: Survey,
    census: Source | int,
    big_data: Source,
    area: str | None,
    faults: Faults,
    seed: int = 0,
) -> Sources:
    if survey.id is None and faults.membership == "linked":
        raise InputError(
            "The sources are linked by the survey's id. Name its column, which the census and the "
            "big data must have too: Survey(..., id=...). Without ids, give membership='em'."
        )
    population = SamplingFrame.of(census, survey.id, area, columns.features)
    big = read(big_data, "the big data", text=[key for key in (survey.id, area) if key])
    given, survey = survey.data, survey.without_idle_gaps()
    in_scope = _in_scope(survey, faults.in_scope)
    # A record of zero weight may be blank, and is then a unit like any that the survey missed.
    answered = ~in_scope | column(given, columns.target, "the survey").notna().to_numpy()
    if faults.in_scope is not None:
        answered &= column(given, faults.in_scope, "the survey").notna().to_numpy()
    if faults.membership == "em":
        sources = _unlinked(columns, survey, population, big, area, seed)
    else:
        sources = _linked(columns, survey, population, big, in_scope, answered, faults)
    if (sources.missing < 0).any():
        raise InputError(
            f"The population has {population.counts.sum():,.0f} units, but the big data and the "
            f"survey hold {(population.counts - sources.missing).sum():,.0f}. Check its size."
        )
    sources.require_donors(2, "the data integrator")
    return sources


def _in_scope(survey: Survey, name: str | None) -> Flags:
    if name is None:
        return np.ones(len(survey), dtype=bool)
    codes, of_record = Codes.of(complete(survey.data, name, "the survey"), f"'{name}'")
    if wrong := [text for text in codes.text if text.casefold() not in _FLAGS]:
        raise InputError(f"Column '{name}' of the survey must be 1 or 0, not {listing(wrong)}.")
    flags = np.array([_FLAGS[text.casefold()] for text in codes.text])[of_record]
    if not flags.any():
        raise InputError(f"Column '{name}' puts every survey record out of scope.")
    return flags


def _linked(
    columns: Columns,
    survey: Survey,
    population: SamplingFrame,
    big: pd.DataFrame,
    in_scope: Flags,
    answered: Flags,
    faults: Faults,
) -> Sources:
    target, values, reports = read_target(columns, survey, big, in_scope)
    row_of, rows, area_of = _link(survey, population, big, faults.over_coverage)
    shares, parameters = None, {}
    if faults.over_coverage:
        reports, rows, strays = reports[rows >= 0], rows[rows >= 0], int((rows < 0).sum())
        shares = 1 / np.bincount(rows)[rows]
        parameters = {"strays": strays, "repeats": len(rows) - round(shares.sum())}
    held = np.zeros(len(area_of), dtype=bool)
    held[rows] = True
    if shares is None and held.sum() < len(rows):
        twice = column(big, survey.id, "the big data")[np.bincount(rows)[rows] > 1].unique()
        raise InputError(
            f"Each id '{survey.id}' must appear once in the big data, but these appear more often: "
            f"{listing(twice)}. Remove the repeats, or give over_coverage=True to count each once."
        )
    areas, area, in_both = len(population.areas), area_of[row_of].astype(np.intp), held[row_of]
    covered = Covered.exact(
        target.sums(reports, area_of[rows], areas, shares),
        floats(np.bincount(area_of[held], minlength=areas)),
        len(survey),
    )
    reported = _reported(target, reports, shares, rows, row_of, len(area_of))
    overlap = Overlap(survey, target, area, values, reported, in_both & answered, in_scope)
    if faults.measurement_error is None:
        overlap.warn_of_disagreement()
    else:
        model = faults.measurement_error
        covered, overlap = corrections.correct_measurement(covered, overlap, model)
    if faults.in_scope is not None:
        covered = corrections.correct_over_coverage(covered, overlap)
    held[row_of[answered]] = True
    donors = survey.order[(~in_both & (survey.weight_values > 0))[survey.order]]
    if len(donors) and not target.is_flag:
        target = replace(target, low=float(values[donors].min()), high=float(values[donors].max()))
    return Sources(
        survey,
        population,
        target,
        area,
        values,
        in_scope,
        covered,
        donors,
        observed=~in_both & answered,
        recipients=np.flatnonzero(~held).astype(np.int32),
        row_of=row_of,
        parameters=parameters | covered.parameters,
    )


def _link(
    survey: Survey, population: SamplingFrame, big: pd.DataFrame, allow_strays: bool
) -> tuple[Ints, Ints, Ints]:
    """The census row of each survey record and of each big data record, and each row's area.

    With no census, the rows are the big data's and then the rest of the survey's.
    """
    name = survey.id
    own, theirs = survey.data[name], complete(big, name, "the big data")
    if population.frame is None:
        distinct, rows = Codes.of(theirs, f"the big data's id '{name}'")
        row_of = distinct.find(own)
        row_of = np.where(row_of < 0, len(distinct) + np.cumsum(row_of < 0) - 1, row_of)
        return row_of, rows, np.zeros(max(len(distinct), row_of.max() + 1), dtype=np.int8)
    register = Register(column(population.frame, name, "the census"), f"the census's id '{name}'")
    row_of, rows = register.find(own), register.find(theirs)
    _require_found(own, row_of, "the survey", register, "Add them, or remove those records.")
    if not allow_strays or (rows < 0).all():
        advice = "If they are not of the population, give over_coverage=True to leave them out."
        _require_found(theirs, rows, "the big data", register, "" if allow_strays else advice)
    if (twice := own[pd.Index(row_of).duplicated(keep=False)]).size:
        raise InputError(f"The survey's ids {listing(twice)} name the same units of the census.")
    if population.column is not None and population.column == survey.area:
        moved = population.areas.find(survey.data[survey.area]) != population.area_of[row_of]
        if moved.any():
            warn(
                f"The survey and the census give different areas '{survey.area}' for "
                f"{counted(moved.sum(), 'unit')} ({listing(own[moved])}). The census's are used."
            )
    return row_of, rows, population.area_of


def _require_found(ids: pd.Series, rows: Ints, where: str, census: Register, advice: str) -> None:
    if (missed := rows < 0).any():
        raise InputError(
            f"{counted(int(missed.sum()), 'id')} in column '{ids.name}' of {where} cannot be found "
            f"in the census: {listing(ids[missed])}. The census's look like "
            f"{listing(census.ids.iloc[:3])}. {advice}".strip()
        )


def _reported(
    target: Target, reports: np.ndarray, shares: Any, rows: Ints, row_of: Ints, size: int
) -> Floats:
    """The big data's value for each survey record, or zero."""
    sampled = np.zeros(size, dtype=bool)
    sampled[row_of] = True
    hits = np.flatnonzero(sampled[rows])
    record = pd.Index(row_of).get_indexer(rows[hits])
    return target.sums(reports[hits], record, len(row_of), None if shares is None else shares[hits])


def _unlinked(
    columns: Columns,
    survey: Survey,
    population: SamplingFrame,
    big: pd.DataFrame,
    area: str | None,
    seed: int,
) -> Sources:
    in_scope, areas = np.ones(len(survey), dtype=bool), len(population.areas)
    if big.empty:
        raise InputError("The big data has no records.")
    target, values, reports = read_target(columns, survey, big, in_scope)
    tables = [Rows(survey.data, "the survey", survey.order), _all(big, "the big data")]
    own_area, big_area = (_areas_of(table, area, population) for table in tables)
    counts = floats(np.bincount(big_area, minlength=areas))
    if (over := counts > population.counts).any():
        raise InputError(
            f"The big data has more records than the population has units in "
            f"{listing(population.areas.labels[over])}. Remove its repeats and strays."
        )
    covered = Covered.exact(target.sums(reports, big_area, areas), counts, len(survey))
    coded = [unlinked.bands(columns.target, target.categories is not None, *tables)]
    # With no area, nothing is imputed, so the census need not have the features.
    tables += [_all(population.frame, "the census")] if area else []
    coded += [unlinked.bands(n, n in columns.unordered, *tables) for n in columns.features]
    own, theirs = [each[0] for each in coded], [each[1] for each in coded]
    weights = survey.weight_values[survey.order]
    chances, steps = unlinked.chance_missed(
        own, theirs, weights, len(big) / population.counts.sum()
    )
    drawn = unlinked.draw_missed(chances * (weights > 0), own, np.random.default_rng([seed, 1]))
    mass = np.zeros(0)
    if area:
        cells = [population.area_of.astype(np.intp), *(each[2] for each in coded[1:])]
        mass = unlinked.share_missed(cells, [big_area, *theirs[1:]], population.counts - counts)
    ids = survey.ids.labels[survey.order].rename(survey.id)
    return Sources(
        survey,
        population,
        target,
        own_area,
        values,
        in_scope,
        covered,
        donors=survey.order[drawn],
        observed=~in_scope,
        recipients=np.flatnonzero(mass > 0),
        mass=mass,
        parameters={"em_steps": steps, "membership": pd.Series(1 - chances, ids, name="chance")},
    )


def _all(frame: Any, where: str) -> Rows:
    return Rows(frame, where, np.arange(len(frame)))


def _areas_of(table: Rows, area: str | None, population: SamplingFrame) -> Ints:
    if area is None:
        return np.zeros(len(table.frame), dtype=np.intp)
    codes = complete(table.frame, area, table.where)
    return population.areas.locate(codes, f"column '{area}' in {table.where}", "the census")
