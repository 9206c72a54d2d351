"""`AgedPopulation.estimate`: indicators in every year, with the variation between runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import find_column, find_name
from smallarea.data.geography import Level, parents
from smallarea.data.survey import Survey
from smallarea.indicators.binding import Applied, apply, bind, check_indicators, subgroup_columns
from smallarea.indicators.kinds import Indicator, Total
from smallarea.indicators.relative import relative_lines
from smallarea.microsim.ageing.persons import own_columns
from smallarea.microsim.ageing.simulation import FIELDS, AgeingModel, Start, described, starts
from smallarea.microsim.population import BATCH_ROWS
from smallarea.microsim.weights import Weights
from smallarea.numerics.chunks import gather
from smallarea.results.disclosure.exposure import FEW_RECORDS, beside, few_records
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.results.factors import Factors, fingerprint, one_each
from smallarea.results.joint import JointErrors, mapped
from smallarea.results.targets import positions
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, whole_number
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work

#: The columns that are added to the persons: their band of age, and a one to count them by.
AGE_BAND, ONE = "age_band", "(person)"
#: Numbers with more distinct values than this are amounts, not categories.
MOST_CATEGORIES = 1_000
#: The most persons that are held at once, over all the steps of a run.
MOST_HELD = 10_000_000


@dataclass(frozen=True)
class Options:
    """Those of `AgedPopulation.estimate`."""

    by: str | Sequence[str] | None
    level: str | None
    steps: list[int]
    bands: list[int]
    runs: int
    start_error: bool


def band_starts(given: Any) -> list[int]:
    if given is None:
        return []
    return sorted({0, *(whole_number("age_bands", x) for x in np.ravel(given).tolist())})


def _with_added(frame: pd.DataFrame, ages: Any, bands: list[int]) -> pd.DataFrame:
    if not bands:
        return frame.assign(**{ONE: 1})
    labels = pd.Index([*(f"{low}-{high - 1}" for low, high in pairwise(bands)), f"{bands[-1]}+"])
    return frame.assign(**{ONE: 1, AGE_BAND: labels[np.searchsorted(bands, ages, "right") - 1]})


@dataclass(frozen=True)
class Question:
    """What is measured on each run's persons."""

    model: AgeingModel
    #: With only the columns that are needed.
    survey: Survey
    indicators: list[Indicator]
    level: Level
    options: Options
    #: Units of no weight that have every category, so that each part gives the same figures.
    specimens: tuple[pd.DataFrame, pd.DataFrame]

    @classmethod
    def of(
        cls,
        model: AgeingModel,
        survey: Survey,
        indicators: list[Indicator],
        level: Level,
        options: Options,
    ) -> Question:
        by, kinds = subgroup_columns(options.by), model.persons
        needed = [*by, *(name for x in indicators for name in [*x.columns, x.size] if name)]
        for name in needed:
            survey.is_of_persons(name, "person")
        known = {name: codes.labels for name, codes in kinds.states.items()}
        ages = pd.DataFrame({kinds.age_column: np.arange(kinds.ages)})
        known |= dict(_with_added(ages, ages[kinds.age_column], options.bands).items())
        frames, specimens = [], []
        for frame, is_own in ((survey.data, survey.persons is None), (own_columns(survey), True)):
            names = dict.fromkeys(find_column(frame, name) for name in needed)
            frames.append(frame[[name for name in names if name is not None]])
            distinct = {}
            for name, values in frames[-1].items():
                found = pd.Index(known.get(name, values) if is_own else values).dropna().unique()
                is_amount = found.dtype.kind in "iuf" and len(found) > MOST_CATEGORIES
                is_cut = is_amount and find_name(by, name) is None
                distinct[name] = pd.Index([found.min(), found.max()]) if is_cut else found
            rows = np.arange(max([1, *map(len, distinct.values())]))
            columns = {name: x[rows % len(x)] if len(x) else np.nan for name, x in distinct.items()}
            specimens.append(pd.DataFrame(columns, index=rows))
        persons = None if survey.persons is None else frames[1]
        slim = survey.changed(data=frames[0], persons=persons, replicates=None)
        # A run's records are whole copies, with no weights of their own.
        slim = slim.changed(person_weight=None, design_weights=np.ones(len(slim)))
        return cls(model, slim, indicators, level, options, (specimens[0], specimens[1]))

    def applied(self, persons: dict[str, Any]) -> tuple[list[Applied], Ints]:
        """The indicators on a run's persons, and each record's domain. A specimen's is -1."""
        survey, own = self.survey, own_columns(self.survey)
        frame = pd.DataFrame(described(self.model, own, persons), index=range(len(persons["id"])))
        if AGE_BAND in frame and self.options.bands:
            frame = _with_added(frame, persons["age"], self.options.bands)[frame.columns]
        frame = pd.concat([frame, self.specimens[1]], ignore_index=True)
        area = persons["area"]
        if survey.persons is None:
            survey = survey.changed(data=frame)
        else:
            is_first = np.diff(area.astype(np.int64) << 32 | persons["household"], prepend=-1) != 0
            homes, area = survey.data.take(persons["home"][is_first]), area[is_first]
            homes = pd.concat([homes, self.specimens[0]], ignore_index=True)
            spare = len(area) + np.arange(len(self.specimens[1])) % len(self.specimens[0])
            home = np.append(np.cumsum(is_first) - 1, spare)
            survey = survey.changed(data=homes, persons=frame, home=home)
        domain = np.append(self.level.of_area[area], np.full(len(survey) - len(area), -1))
        weights = floats(domain >= 0) if len(area) else np.ones(len(domain))
        return apply(self.indicators, survey, self.options.by, weights), domain

    def subgroups(self) -> list[Codes]:
        """The categories of each column of `by`, which is the persons' if they have it."""
        found = []
        for name in subgroup_columns(self.options.by):
            frame = next(x for x in self.specimens[::-1] if find_column(x, name) is not None)
            values, is_in_order = (
                frame[find_column(frame, name)],
                name == AGE_BAND and bool(self.options.bands),
            )
            found.append(Codes.of(values, f"by='{name}'", sort=not is_in_order)[0])
        return found

    def measured(self, persons: dict[str, Any], domains: Ints, subgroups: list[Codes]) -> Floats:
        """By domain, measure and subgroup: the figure, and its weight in a larger area's."""
        (applied, domain), figures = self.applied(persons), []
        count = int(np.prod([len(codes) for codes in subgroups]))
        place = np.where(domain < 0, len(domains), np.searchsorted(domains, domain))
        groups = (len(domains) + 1) * count
        for each in applied:
            subgroup = np.zeros(len(each.subgroups), dtype=np.intp)
            for codes, labels in zip(subgroups, zip(*each.subgroups, strict=True), strict=True):
                subgroup = subgroup * len(codes) + codes.locate(labels, "by=", "the persons")
            for measure in each.measures:
                group = measure.of_units(place) * count + subgroup[each.member]
                weights = floats(measure.of_units(domain) >= 0)
                values = replace(measure, records=None).values(weights, group, groups)
                below: Any = getattr(measure, "denominator", None)
                sizes = np.bincount(group, measure.sizes * (1 if below is None else below), groups)
                figures.append(np.stack([values, sizes], axis=1).reshape(-1, count, 2)[:-1])
        return np.stack(figures, axis=1).reshape(len(domains), -1, 2)


def measure_runs(question: Question, start: Start, work: Work) -> Arrays:
    """By domain, figure and step: the value in each run, and the mean size."""
    options, domains = question.options, np.unique(question.level.of_area[start.areas])
    persons = start.copies @ np.diff(question.model.persons.first_member).astype(int)[start.homes]
    parts = min(int(persons * len(options.steps) // MOST_HELD) + 1, len(options.steps))
    subgroups, runs = question.subgroups(), []
    for number in range(options.runs):
        found = [
            question.measured(each, domains, subgroups)
            for steps in np.array_split(options.steps, parts)
            for each in question.model.run(start, number, steps.tolist(), work.silent()).persons
        ]
        runs.append(np.stack(found, axis=2))
        work.advance(len(start))
    values, sizes = np.moveaxis(np.stack(runs, axis=-1), -2, 0)
    return {"values": values, "sizes": sizes.mean(axis=-1)}


def estimate(
    weights: Weights,
    model: AgeingModel,
    given: Sequence[Any],
    options: Options,
    resources: Resources,
) -> Estimates:
    survey, geography, own = weights.survey, weights.geography, own_columns(weights.survey)
    indicators = check_indicators(given or [Total(ONE, name="population")])
    if options.bands and AGE_BAND in own:
        raise InputError(f"age_bands= would replace the persons' own column '{AGE_BAND}'.")
    if "time" in (by := subgroup_columns(options.by)):
        raise InputError("by= cannot hold 'time': the results have that column.")
    added = _with_added(own, model.persons.age, options.bands)
    survey = survey.changed(**{"data" if survey.persons is None else "persons": added})
    level = geography.level(options.level)
    question = Question.of(model, survey, indicators, level, options)
    nobody = dict.fromkeys(FIELDS, np.zeros(0, dtype=np.uint32))
    measures = [each for applied in question.applied(nobody)[0] for each in applied.measures]
    labels = product([each.name for each in measures], *(x.labels for x in question.subgroups()))
    figures = pd.DataFrame(labels, columns=["indicator", *by])

    # A part holds whole domains, and whole groups that share totals. A median is the nation's.
    outer = min(model.shared, level, key=lambda each: len(each.units))
    is_nested = all(parents(inner, outer) is not None for inner in (model.shared, level))
    if not is_nested or any(map(relative_lines, indicators)):
        outer = Level.whole(geography.areas)
    chunks = starts(weights, outer, BATCH_ROWS)
    sizes = [size * options.runs for size in chunks.sizes]
    parts = resources.run(measure_runs, question, chunks, "Repeating the years", sizes=sizes)
    domains = [np.unique(level.of_area[areas]) for areas in chunks.batches]
    values, size = (gather(parts, name, domains) for name in ("values", "sizes"))
    occurs = (size != 0).any(axis=(0, 2)) | (not by)
    times = pd.DataFrame({"time": model.base + np.array(options.steps)})
    keys = grid_keys(level.units.labels, figures[occurs].merge(times, how="cross"))
    start = None
    if options.start_error:
        start = _at_start(replace(weights, survey=survey), indicators, options, resources)
    attributes = {
        "bounds": {each.name: each.bounds for each in measures},
        "parameters": {"base": model.base, "runs": options.runs},
    }
    pattern = {
        "fit": fingerprint(model.seed, options.runs, model.persons.members, geography.areas.keys()),
        "adds": {each.name: each.adds for each in measures},
        "sizes": size[:, occurs],
        "levels": geography.above(level),
    }
    runs = values[:, occurs].reshape(-1, options.runs)
    return _assemble(keys, runs, start, pattern, attributes)


def _at_start(
    weights: Weights, indicators: list[Indicator], options: Options, resources: Resources
) -> Estimates | None:
    def exists(indicator: Indicator) -> bool:
        try:
            bind([indicator], weights.survey, options.by)
        except InputError:  # Such as the share in a state that nobody has entered yet.
            return False
        return True

    if not (known := list(filter(exists, indicators))):
        return None
    asked: Any = {"by": options.by, "level": options.level, "spread": "pooled"}
    return weights.estimate(*known, **asked, **vars(resources))


def _assemble(
    keys: pd.DataFrame,
    runs: Floats,
    start: Estimates | None,
    pattern: dict[str, Any],
    attributes: dict[str, Any],
) -> Estimates:
    is_known = np.isfinite(runs)
    count = is_known.sum(axis=1)
    mean = divide(np.where(is_known, runs, 0).sum(axis=1), count)
    # Runs that agree have no variation, whatever rounding does to their mean.
    mean = np.where((runs == runs[:, :1]).all(axis=1), runs[:, 0], mean)
    # What will happen is one more run, and the mean has an error of its own.
    scale = np.sqrt(divide(count + 1, count * (count - 1), 0.0))
    deviations = np.where(is_known, runs - mean[:, None], 0) * scale[:, None]
    between = np.where(count > 1, np.square(deviations).sum(axis=1), np.nan)
    terms = [Factors.of_replicates(deviations * np.sqrt(runs.shape[1]), "runs")]
    status = np.select([count == 0, count < runs.shape[1]], ["undefined", "some runs"], "ok")
    status, carried, n, freedom = status.astype(object), np.zeros(len(keys)), 0, np.inf
    statement = f"The MSE covers the variation between {runs.shape[1]} runs"
    omitted, few = "the error of the population at the start", {}
    if start is not None and start.errors is not None:
        row = positions(keys, start.table, start.keys, "the start")
        before = start.table.iloc[row]
        few = few_records(keys, beside(start, FEW_RECORDS, "records")[row] * (row >= 0))
        carried, n = (np.nan_to_num(before[x].to_numpy()) * (row >= 0) for x in ("mse", "n"))
        picks = one_each(row.clip(0), len(start.table), row >= 0)
        picks.eliminate_zeros()
        terms += mapped(start.errors.matched(start.table).terms, picks)
        freedom = np.nan_to_num(start.errors.freedom[row], nan=np.inf, posinf=np.inf)
        is_unmet = before["status"].isin(["relaxed", "stopped"]).to_numpy() & (row >= 0)
        status = np.where(is_unmet & (status == "ok"), before["status"], status)
        statement += ", and the error that each figure had at the start, carried forward unchanged"
        omitted = "any growth in that error"
        omitted += ", and how areas differ beyond their tables" * (not start.complete)
    mse = between + carried
    spread = divide(between**2, count - 1, 0.0) + carried**2 / freedom
    return Estimates.build(
        keys,
        mean,
        mse,
        n=n,
        status=status,
        degrees_of_freedom=divide(mse**2, spread, np.inf),
        errors=JointErrors.of(*terms, own=0.0, **pattern),
        method="age",
        uncertainty=f"{statement}. It leaves out {omitted}. The rates are taken as given.",
        complete=start is not None and start.complete,
        doubts=("some runs",),
        details={"mse_parts": keys.assign(runs=between, start=carried)} | few,
        **attributes,
    )
