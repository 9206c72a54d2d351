"""Measures evaluated under every area's weights, with their sampling variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from smallarea import _core
from smallarea.calibration.solver import Solution, replicate_weights
from smallarea.data.geography import Level
from smallarea.data.survey import Survey
from smallarea.indicators.measures import CustomMeasure, Measure, OrderedMeasure, RatioMeasure
from smallarea.microsim.fractional import solve_replicate
from smallarea.microsim.problem import CHUNK, REMOTE_CHUNKS, Problem, Records, cut
from smallarea.microsim.relative_lines import lines_of
from smallarea.numerics.chunks import gather
from smallarea.runtime.arrays import Flags, Floats, Ints, floats, u32
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import counted, warn
from smallarea.runtime.executors import spans
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work

#: What the kernel returns for each domain and measure.
FIELDS = ("value", "variance", "residual", "count", "count_squares", "denominator")


@dataclass(frozen=True)
class Question:
    records: Records
    measures: list[Measure]
    sampling: Any


@dataclass(frozen=True)
class Slice:
    """Some domains, and the areas in them."""

    solution: Solution
    domain_of_area: Ints
    #: A row a domain: its fixed cells. None asks for no variance.
    fixed: Flags | None


def question(problem: Problem, survey: Survey, measures: list[Measure]) -> Question:
    design = survey.sampling
    parts = {"cluster": u32(design.cluster), "stratum": u32(design.stratum)}
    sampling = SimpleNamespace(**parts, scale=floats(design.scale), centering=design.centering)
    return Question(problem.records, measures, sampling)


def evaluate(
    asked: Question, solution: Solution, level: Level, fixed: Flags | None, resources: Resources
) -> dict[str, Floats]:
    """Each of `FIELDS`, with a row a domain and a column a measure."""
    length = CHUNK
    if resources.executor is not None:
        length = min(length, -(-len(level.of_area) // REMOTE_CHUNKS))
    of_domain, members = cut(level, length)
    slices, domains = [], []
    for index, areas in enumerate(members):
        own = np.flatnonzero(of_domain == index)
        rows = slice(areas[0], areas[-1] + 1) if np.ptp(areas) + 1 == len(areas) else areas
        part = Solution(solution.multipliers[rows], solution.pool[rows], solution.scale[rows])
        inside = u32(np.searchsorted(own, level.of_area[areas]))
        slices.append(Slice(part, inside, None if fixed is None else fixed[own]))
        domains.append(own)
    sizes = [len(own) for own in domains]
    parts = resources.run(evaluate_slice, asked, slices, "Estimating", sizes=sizes)
    return dict(zip(FIELDS, np.moveaxis(gather(parts, "figures", domains), 2, 0), strict=True))


def evaluate_slice(asked: Question, part: Slice, work: Work) -> Arrays:
    kernel, records = asked.records.kernel(work), len(asked.records.weights)
    domains = int(part.domain_of_area.max()) + 1
    measures = [_for_kernel(measure, records) for measure in asked.measures]
    placed = (u32(part.domain_of_area), domains, part.fixed)
    figures = kernel.estimate(part.solution, placed, asked.sampling, measures, work)
    figures = figures.reshape(domains, len(measures), len(FIELDS))
    custom = [at for at, measure in enumerate(asked.measures) if isinstance(measure, CustomMeasure)]
    if custom:

        def rows(areas: list[int]) -> Floats:
            return kernel.weights(part.solution, areas).reshape(len(areas), -1)

        chosen = [asked.measures[at] for at in custom]
        figures[:, custom, 0] = values_by_domain(chosen, rows, part.domain_of_area)
    return {"figures": figures}


def values_by_domain(
    measures: list[Measure], rows: Callable[[list[int]], Floats], domain_of_area: Ints
) -> Floats:
    """The slow, general route: each domain's weights are worked out in full."""
    order = np.argsort(domain_of_area, kind="stable")
    is_last = np.append(np.diff(domain_of_area[order]) != 0, True)
    evaluators = [_evaluator(measure) for measure in measures]
    values: list[list[float]] = []
    weights: Any = 0.0
    for block in spans(len(order), 8):
        for at, row in zip(block, rows(order[block].tolist()), strict=True):
            weights = weights + row
            if is_last[at]:
                values.append([value_under(weights) for value_under in evaluators])
                weights = 0.0
    return floats(values)


def _evaluator(measure: Measure) -> Callable[[Floats], float]:
    if not isinstance(measure, OrderedMeasure):
        return lambda weights: measure.values(weights, np.zeros(len(weights), dtype=np.intp), 1)[0]
    order = np.argsort(measure.observed, kind="stable")
    values, sizes = measure.observed[order], measure.sizes[order]
    records = order if measure.records is None else measure.records[order]

    def value_under(weights: Floats) -> float:
        units = np.flatnonzero((weights != 0)[records])
        sized = weights[records[units]] * sizes[units]
        return _core.ordered_statistic(
            measure.statistic, values[units], sized, u32([0, len(units)])
        )[0][0]

    return value_under


def stand_in(measure: Measure) -> Measure:
    """The mean of a custom measure's first numeric column, whose residuals stand in for its own."""
    if not isinstance(measure, CustomMeasure):
        return measure
    columns = np.asarray(measure.observed, dtype=object).reshape(len(measure.sizes), -1).T
    numeric = [column for column in columns if not any(isinstance(x, str) for x in column[:100])]
    values = floats(numeric[0] if numeric else columns[0] == columns[0][0])
    common: Any = {name: getattr(measure, name) for name in ("name", "bounds", "sizes", "records")}
    return RatioMeasure(**common, numerator=values, denominator=np.ones(len(values)))


def _for_kernel(measure: Measure, records: int) -> SimpleNamespace:
    measure, count = stand_in(measure), measure.by_record(1.0, records)
    if isinstance(measure, OrderedMeasure):
        units = np.flatnonzero(measure.sizes)
        units = units[np.argsort(measure.observed[units], kind="stable")]
        return SimpleNamespace(
            statistic=measure.statistic,
            values=measure.observed[units],
            records=u32(units if measure.records is None else measure.records[units]),
            sizes=floats(measure.sizes[units]),
            count=count,
        )
    assert isinstance(measure, RatioMeasure)
    below = None if measure.denominator is None else measure.by_record(measure.denominator, records)
    above = measure.by_record(measure.numerator, records)
    return SimpleNamespace(numerator=above, denominator=below, count=count)


@dataclass(frozen=True)
class Refit:
    problem: Problem
    multipliers: Floats
    asked: Question
    level: Level


def replicate_errors(
    refit: Refit,
    survey: Survey,
    estimates: Floats,
    slopes: list[list[Floats]],
    resources: Resources,
) -> Floats:
    """Domain x measure x replicate, scaled so that their squares add up to the variance.

    Every replicate of `survey` is fitted to every area afresh. `slopes` are by the poverty lines.
    """
    assert survey.replicates is not None
    weights = list(replicate_weights(survey))
    sizes = [1] * len(weights)
    parts = resources.run(refit_replicate, refit, weights, "Refitting replicates", sizes=sizes)
    values = np.array([part.pop("values") for part in parts])
    for at, measure in enumerate(refit.asked.measures):
        for line, slope in zip(lines_of(measure), slopes[at], strict=True):
            moved = [(each - refit.problem.weights) @ line.influence for each in weights]
            values[:, :, at] += np.outer(moved, slope)
    lost = np.isnan(values) & ~np.isnan(estimates)
    if lost.any():
        warn(
            f"{counted(int(lost.any(axis=0).sum()), 'estimate')} rest on so few records that some "
            "replicates have none. Their variance comes from the other replicates."
        )
    share = np.maximum(1 - lost.mean(axis=0), 1 / len(values))
    values = np.where(lost, estimates, values)
    values -= values.mean(axis=0) if survey.replicates.about_mean else estimates
    return np.moveaxis(values, 0, 2) * np.sqrt(survey.replicates.scales / share[..., None])


def refit_replicate(refit: Refit, weights: Floats, work: Work) -> Arrays:
    records, solution = solve_replicate(refit.problem, refit.multipliers, weights, work)
    asked, quietly = replace(refit.asked, records=records), Resources(work.threads, progress=False)
    values = evaluate(asked, solution, refit.level, None, quietly)["value"]
    work.advance(1)
    return {"values": values}
