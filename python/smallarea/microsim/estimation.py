"""`Weights.estimate`: indicators in every area, with an error that covers the truth."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import find_column
from smallarea.data.geography import Geography, Level
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey
from smallarea.indicators.binding import Request, bind
from smallarea.indicators.measures import CustomMeasure, Line, Measure, OrderedMeasure, RatioMeasure
from smallarea.microsim import relative_lines
from smallarea.microsim.area_weights import AreaWeights
from smallarea.microsim.domains import Domains
from smallarea.microsim.error_model import ErrorModel, check_stated
from smallarea.microsim.evaluation import (
    Refit,
    evaluate,
    question,
    replicate_errors,
    values_by_domain,
)
from smallarea.microsim.few_records import records_behind
from smallarea.microsim.joint_errors import SharedSampling, joint_errors
from smallarea.microsim.mse_parts import Parts
from smallarea.microsim.own_sample import NEEDS_AREAS, OwnSample
from smallarea.microsim.predictive import interval
from smallarea.microsim.relative_lines import LineError, lines_of
from smallarea.microsim.within_areas import AreaEffects
from smallarea.results.disclosure.exposure import few_records
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError, counted, listing, one_of, together
from smallarea.runtime.resources import Resources

#: Each replicate is a whole new fit, so a jackknife that was not asked for by size is a small one.
JACKKNIFE_GROUPS = 40


@dataclass(frozen=True)
class Options:
    """Those of `Weights.estimate`."""

    by: str | Sequence[str] | None
    level: str | None
    data: Source | None
    variance: str
    area_variance: Any
    icc: Any
    spread: str
    own_sample: bool


def checked(
    survey: Survey, geography: Callable[[], Geography], indicators: Sequence[Any], options: Options
) -> tuple[Request, Level, dict[str, Any]]:
    """All that can be refused without weights. `check` may not know the geography, but the rest."""
    request, units, *_ = together(
        lambda: bind(indicators, survey, options.by),
        lambda: geography().level(options.level),
        lambda: one_of("spread", options.spread, ["within", "pooled"]),
        lambda: one_of("own_sample", options.own_sample, [False, True]),
    )
    stated = {"area_variance": options.area_variance, "icc": options.icc}
    check_stated(stated, {measure.name for measure in request.measures})
    custom = [each.name for each in request.measures if isinstance(each, CustomMeasure)]
    if custom and options.own_sample:
        raise InputError(
            f"own_sample=True needs each record's residual, which {listing(custom)} does not have. "
            "Estimate it in a call of its own."
        )
    if options.own_sample and survey.area is None:
        raise InputError(f"{NEEDS_AREAS}. Give the survey its area codes: Survey(..., area=).")
    return request, units, stated


def estimate(
    weights: AreaWeights, indicators: Sequence[Any], options: Options, resources: Resources
) -> Estimates:
    survey = weights.survey if options.data is None else _what_if(weights.survey, options.data)
    request, units, stated = checked(survey, lambda: weights.geography, indicators, options)
    survey = _with_variance(survey, request.measures, options.variance)
    pooled = request.measures
    if (survey.weight_values == 1).all() and any(map(lines_of, pooled)):
        national = relative_lines.national_weights(weights)
        pooled = bind(indicators, survey, options.by, national).measures
        pooled = [relative_lines.calibrated(measure, weights, national) for measure in pooled]
    domains = Domains(units, survey, weights.problem, weights.fitted.totals)
    own = OwnSample.of(domains) if options.own_sample and not domains.are_sampled_whole else None
    model = ErrorModel(domains, stated, pooled, own)
    effects = model.area_effects() if options.spread == "within" else {}
    measures = [
        effects[each.name].removed(each)
        if isinstance(each, OrderedMeasure) and each.name in effects
        else each
        for each in pooled
    ]
    shared = SharedSampling(domains, weights.fitted.spread)
    values, sizes, parts = _evaluated(weights, measures, model, shared, resources)
    if own is not None:
        borrowed = _residual_totals(weights, domains, parts, resources)
    for at, measure in enumerate(pooled):
        is_quantile = isinstance(measure, OrderedMeasure) and measure.statistic[0] == "quantile"
        if own is not None and not (is_quantile and measure.name in effects):
            values[:, at], parts[at] = own.added(values[:, at], parts[at], borrowed[:, at])
        if isinstance(measure, OrderedMeasure) and (found := effects.get(measure.name)):
            values[:, at], parts[at] = model.with_area_effect(
                found, measure, values[:, at], parts[at]
            )
    errors = joint_errors(domains, shared, parts, own, sizes=sizes, adds=request.adds)
    statement = _statement(weights, domains, parts) + _notes(pooled, effects, model)
    result = _assemble(weights, request, domains, values, parts, errors, statement)
    return result._described({"survey": survey, "indicators": indicators})


def _evaluated(
    weights: AreaWeights,
    measures: list[Measure],
    model: ErrorModel,
    shared: SharedSampling,
    resources: Resources,
) -> tuple[Floats, Floats, list[Parts]]:
    """The figures and their weights in a larger area's, with a row a domain, and their errors."""
    domains, problem = model.domains, weights.problem
    asked, solution = question(problem, domains.survey, measures), weights.fitted.solution(problem)
    moments = evaluate(asked, solution, domains.level, domains.misfit[0], resources)
    values, errors = moments["value"].copy(), None

    def values_of(others: list[Measure]) -> Floats:
        plain = replace(asked, measures=others)
        return evaluate(plain, solution, domains.level, None, resources)["value"]

    slopes = relative_lines.slopes(measures, values, values_of)
    if domains.survey.replicates is not None:
        refit = Refit(problem, solution.multipliers, asked, domains.level)
        errors = replicate_errors(refit, domains.survey, values, slopes, resources)
    parts = []
    for at, measure in enumerate(measures):
        own = {name: moment[:, at] for name, moment in moments.items()}
        part = model.parts(measure, own, None if errors is None else errors[:, at])
        if errors is None and slopes[at]:
            part = _with_lines(part, lines_of(measure), slopes[at], shared)
        parts.append(part)
    is_ratio = np.array([measure.adds == "ratio" for measure in measures])
    sizes = np.where(is_ratio, moments["denominator"], moments["count"])
    if weights.selection is not None:
        whole, sizes = _whole_values(weights, measures, domains)
        # What selection did to each estimate is known exactly: it moved it from the fractional one.
        moves = (whole - values).T
        values, parts = whole, [replace(p, selection=d) for p, d in zip(parts, moves, strict=True)]
    return values, sizes, parts


def _residual_totals(
    weights: AreaWeights, domains: Domains, parts: list[Parts], resources: Resources
) -> Floats:
    """Under each domain's weights. They are zero only where those are linear in the tables."""
    problem, everyone = weights.problem, np.ones(len(domains.survey))
    common: Any = {"name": "", "bounds": (-np.inf, np.inf), "sizes": everyone, "records": None}
    totals: Any = [RatioMeasure(**common, numerator=p.residuals, denominator=None) for p in parts]
    asked, solution = question(problem, domains.survey, totals), weights.fitted.solution(problem)
    return evaluate(asked, solution, domains.level, None, resources)["value"]


def _with_lines(
    part: Parts, lines: Sequence[Line], slopes: list[Floats], shared: SharedSampling
) -> Parts:
    """A sample with too many poor also has too low a median, so the two errors partly cancel."""
    problem, design = shared.domains.problem, shared.domains.survey.sampling
    figure, pool = problem.weights * part.residuals, problem.pools.of_record
    errors, added = [], np.zeros(len(part.sampling))
    for line, slope in zip(lines, slopes, strict=True):
        error = LineError.of(slope, problem.weights * line.influence, figure, pool, design)
        along = shared.basis @ (error.covariances @ shared.of_pools())
        added += slope * (
            slope * error.variance + 2 * np.sqrt(part.sampling * shared.share) * along
        )
        errors.append(error)
    return replace(part, lines=tuple(errors), line=added)


def _what_if(survey: Survey, data: Source) -> Survey:
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if survey.id is None:
        raise InputError("What-if data is matched by id. Give the survey one: Survey(..., id=...).")
    if isinstance(frame, pd.DataFrame) and survey.id not in frame and frame.index.name is None:
        frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.rename_axis(survey.id)
    frame = read(frame, "the what-if data", text=[survey.id])
    if (key := find_column(frame, survey.id)) is None:
        raise InputError(f"The what-if data needs the survey's id column, '{survey.id}'.")
    ids, advice = Codes.distinct(frame[key], "the what-if ids"), "Give one row for each record."
    survey.ids.locate(ids.labels, "the what-if data", "the survey's ids", advice)
    row = ids.locate(survey.ids.labels, "the survey's ids", "the what-if data", advice)
    changed = survey.data.copy(deep=False)
    for name in frame.columns.drop(key):
        of_persons = survey.persons is not None and find_column(survey.persons, name) is not None
        if of_persons and find_column(survey.data, name) is None:
            raise InputError(
                f"'{name}' describes persons, and what-if data has a row for each household. Give "
                "the households' values another name, or reweight a survey with the new persons."
            )
        changed[find_column(changed, name) or name] = frame[name].take(row).set_axis(changed.index)
    # The design stays that of the weights, whatever columns changed.
    _ = survey.sampling, survey.area and survey.areas
    return survey.changed(data=changed)


def _with_variance(survey: Survey, measures: list[Measure], variance: str) -> Survey:
    """The survey, with replicates if and only if they are to be used."""
    one_of("variance", variance, ["auto", "linearization", "replicates"])
    custom = [measure.name for measure in measures if isinstance(measure, CustomMeasure)]
    if variance == "linearization":
        if custom:
            raise InputError(f"{listing(custom)} cannot be linearized. Use variance='replicates'.")
        return survey.changed(replicates=None)
    if survey.replicates is None and (custom or variance == "replicates"):
        return survey.jackknife(min(len(survey.sampling.stratum), JACKKNIFE_GROUPS))
    return survey


def _whole_values(
    weights: AreaWeights, measures: list[Measure], domains: Domains
) -> tuple[Floats, Floats]:
    assert weights.selection is not None
    counts, values = weights.selection.counts, np.empty((len(domains), len(measures)))

    def total(measure: Measure, per_unit: Any) -> Floats:
        return domains.level.sums(counts @ measure.by_record(per_unit, counts.shape[1]))

    others, sizes = [], np.empty_like(values)
    for at, measure in enumerate(measures):
        below: Any = getattr(measure, "denominator", None)
        sizes[:, at] = total(measure, 1.0 if below is None else below)
        if isinstance(measure, RatioMeasure):
            divisor = 1.0 if below is None else sizes[:, at]
            values[:, at] = divide(total(measure, measure.numerator), divisor)
        else:
            others.append(at)
    if others:
        chosen = [measures[at] for at in others]
        values[:, others] = values_by_domain(chosen, weights._rows, domains.level.of_area)
    return values, sizes


def _assemble(
    weights: AreaWeights,
    request: Request,
    domains: Domains,
    values: Floats,
    parts: list[Parts],
    errors: JointErrors,
    statement: str,
) -> Estimates:
    values = np.where(np.isfinite(values), values, np.nan)
    gamma = np.column_stack([np.broadcast_to(part.gamma, len(domains)) for part in parts])
    low, high = np.array([measure.bounds for measure in request.measures], dtype=float).T
    is_cut = (gamma > 0) & ((values < low) | (values > high))
    values = np.where(is_cut, values.clip(low, high), values)
    mse = np.where(np.isnan(values), np.nan, np.column_stack([part.mse for part in parts]))
    ends = map(interval, values.T, parts, (measure.bounds for measure in request.measures))
    lower, upper = np.stack([np.array(pair) for pair in ends], axis=2)
    if not any(part.between.any() or part.own.any() for part in parts):
        rates = [name for name, bounds in request.bounds.items() if bounds == (0, 1)]
        errors = replace(errors, scales=dict.fromkeys(rates, "wilson"))

    status = np.where(domains.size == 0, "empty", "ok").astype(object)
    for name in ("relaxed", "stopped"):
        status[domains.level.sums((weights.fit["status"] == name).to_numpy(float)) > 0] = name
    undefined = np.isnan(values) & (domains.size > 0)[:, None]
    # That of a total is the variance of its mean.
    is_total = np.array([measure.adds == "total" for measure in request.measures])
    sizes, between = errors.sizes.reshape(values.shape), np.array([p.between for p in parts]).T
    between = divide(between, (1 - gamma) ** 2)
    typical = pd.DataFrame(divide(between, np.where(is_total, sizes**2, sizes != 0))).median()
    by_figure = {
        "icc": [part.correlation for part in parts],
        "area_variance": list(typical.fillna(0)),
    }
    keys = grid_keys(domains.level.units.labels, request.keys)
    splits = [part.split for part in parts]
    split = {name: np.column_stack([each[name] for each in splits]).ravel() for name in splits[0]}
    if weights.selection is None:
        del split["selection"]
    details = few_records(keys, records_behind(weights, domains, request.measures))
    if gamma.any():
        details["shrinkage"] = keys.assign(gamma=gamma.ravel())
    else:
        del split["own_sample"]
    by_row = np.where(is_cut & (status == "ok")[:, None], "cut to range", status[:, None])
    return Estimates.build(
        keys,
        values,
        mse,
        n=_own_samples(domains, request.measures).ravel(),
        status=np.where(undefined, "undefined", by_row).ravel(),
        interval=(lower, upper),
        method="reweight" if weights.selection is None else "synthesize",
        degrees_of_freedom=np.column_stack([part.degrees_of_freedom for part in parts]),
        errors=errors,
        uncertainty=statement,
        complete=all(part.source is not None and part.source.is_fine_enough for part in parts),
        bounds=request.bounds,
        parameters={name: _by_figure(found, request) for name, found in by_figure.items()},
        details={"mse_parts": keys.assign(**split)} | details,
    )


def _by_figure(values: list[float], request: Request) -> float | pd.Series:
    if len(values) == 1:
        return float(values[0])
    return request.keys.assign(value=values).set_index(list(request.keys.columns))["value"]


def _own_samples(domains: Domains, measures: list[Measure]) -> np.ndarray:
    """The units in each figure that were sampled in the domain itself."""
    home = np.full(len(domains.survey), -1) if domains.home is None else domains.home
    shifted = [measure.of_units(home)[measure.sizes > 0] + 1 for measure in measures]
    return np.column_stack([np.bincount(at, minlength=len(domains) + 1)[1:] for at in shifted])


def _statement(weights: AreaWeights, domains: Domains, parts: list[Parts]) -> str:
    replicates, source = domains.survey.replicates, parts[0].source
    how = f"{counted(len(replicates), 'recalibrated replicate')}" if replicates else "linearization"
    covered = [f"sampling error (by {how})"]
    covered += ["the noise of selecting whole records"] * (weights.selection is not None)
    covered += ["the bias from cells that gave way"] * any(part.bias.any() for part in parts)
    if source is None or any(part.source is None for part in parts):
        others = f", with {' and '.join(covered[1:])}" if covered[1:] else ""
        return (
            f"The interval is sampling error only (by {how}){others}: it leaves out how areas "
            "differ in ways that the tables do not show, which is usually far larger, so give the "
            "survey area codes or clusters, or give area_variance= or icc=."
        )
    if source.description:
        covered.append(
            "the variation between areas that the tables do not explain "
            f"(from {source.description})"
        )
    omitted = "error in the tables and bias in the survey"
    if not source.is_fine_enough:
        omitted = f"the variation among smaller areas inside those, as well as {omitted}"
    listed = " and ".join(filter(None, [", ".join(covered[:-1]), covered[-1]]))
    return f"The MSE covers {listed}; it leaves out {omitted}."


def _notes(measures: list[Measure], effects: dict[str, AreaEffects], model: ErrorModel) -> str:
    notes = []
    if model.own_sample is not None:
        notes.append("Each area's own shrunken residual is added, and its noise is included.")
    if any(map(lines_of, measures)):
        has_weights = (model.domains.survey.weight_values != 1).any()
        origin = "the survey's own weights" if has_weights else "all the areas' tables together"
        notes.append(f"The national median is that under {origin}, and its error is included.")
    spreads = dict.fromkeys(m.name for m in measures if not isinstance(m, RatioMeasure))
    if taken := [name for name in spreads if name in effects]:
        notes.append(f"The spread between areas is taken out of {listing(taken)}.")
    if (left := [n for n in spreads if n not in effects]) and not model.domains.are_sampled_whole:
        notes.append(f"The records behind {listing(left)} carry the spread between areas too.")
    return "".join(f" {note}" for note in notes)
