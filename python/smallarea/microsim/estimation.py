"""`Weights.estimate`: indicators in every area, with an error that covers the truth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import find_column
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey
from smallarea.indicators.binding import Request, bind
from smallarea.indicators.measures import CustomMeasure, Measure, RatioMeasure
from smallarea.microsim.area_weights import AreaWeights
from smallarea.microsim.domains import Domains
from smallarea.microsim.error_model import ErrorModel, Parts, check_stated
from smallarea.microsim.evaluation import (
    Refit,
    evaluate,
    question,
    replicate_variance,
    values_by_domain,
)
from smallarea.results import intervals
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError, counted, listing, one_of, together
from smallarea.runtime.resources import Resources

#: Each replicate is a whole new fit, so a jackknife that was not asked for by size is a small one.
JACKKNIFE_GROUPS = 40


def estimate(
    weights: AreaWeights,
    indicators: Sequence[Any],
    by: str | Sequence[str] | None,
    level: str | None,
    data: Source | None,
    variance: str,
    stated: dict[str, Any],
    resources: Resources,
) -> Estimates:
    survey = weights.survey if data is None else _what_if(weights.survey, data)
    request, units = together(
        lambda: bind(indicators, survey, by), lambda: weights.geography.level(level)
    )
    measures = request.measures
    check_stated(stated, {measure.name for measure in measures})
    survey = _with_variance(survey, measures, variance)
    problem = weights.problem
    domains = Domains(units, survey, problem, weights.fitted.totals)

    asked = question(problem, survey, measures)
    solution = weights.fitted.solution(problem)
    figures = evaluate(asked, solution, domains.level, domains.misfit[0], resources)
    values, replicated = figures["value"], None
    if survey.replicates is not None:
        refit = Refit(problem, asked, domains.level)
        replicated = replicate_variance(refit, survey, values, resources)
    model = ErrorModel(domains, stated)
    parts = [
        model.parts(
            measure,
            {name: figure[:, at] for name, figure in figures.items()},
            None if replicated is None else replicated[:, at],
        )
        for at, measure in enumerate(measures)
    ]
    mse = np.column_stack([part.mse for part in parts])
    if weights.selection is not None:
        whole = _whole_values(weights, measures, domains)
        # What selection did to each estimate is known exactly: it moved it from the fractional one.
        values, mse = whole, mse + (whole - values) ** 2
    return _assemble(weights, request, domains, values, mse, parts)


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


def _whole_values(weights: AreaWeights, measures: list[Measure], domains: Domains) -> Floats:
    assert weights.selection is not None
    counts, values = weights.selection.counts, np.empty((len(domains), len(measures)))

    def total(measure: Measure, per_unit: Floats) -> Floats:
        return domains.level.sums(counts @ measure.by_record(per_unit, counts.shape[1]))

    others = []
    for at, measure in enumerate(measures):
        if isinstance(measure, RatioMeasure):
            below = 1.0 if measure.denominator is None else total(measure, measure.denominator)
            values[:, at] = divide(total(measure, measure.numerator), below)
        else:
            others.append(at)
    if others:
        chosen = [measures[at] for at in others]
        values[:, others] = values_by_domain(chosen, weights._rows, domains.level.of_area)
    return values


def _assemble(
    weights: AreaWeights,
    request: Request,
    domains: Domains,
    values: Floats,
    mse: Floats,
    parts: list[Parts],
) -> Estimates:
    values = np.where(np.isfinite(values), values, np.nan)
    mse = np.where(np.isnan(values), np.nan, mse)
    freedom = np.column_stack([part.degrees_of_freedom for part in parts])
    lower, upper = intervals.symmetric(values, mse, freedom)
    rates = np.array([measure.bounds == (0, 1) for measure in request.measures])
    lower[:, rates], upper[:, rates] = intervals.wilson(
        values[:, rates], mse[:, rates], freedom[:, rates]
    )

    status = np.where(domains.size == 0, "empty", "ok").astype(object)
    for name in ("relaxed", "stopped"):
        status[domains.level.sums((weights.fit["status"] == name).to_numpy(float)) > 0] = name
    undefined = np.isnan(values) & (domains.size > 0)[:, None]
    by_figure = {
        name: [getattr(part, field) for part in parts]
        for name, field in [("icc", "correlation"), ("area_variance", "area_variance")]
    }
    keys = grid_keys(domains.level.units.labels, request.keys)
    split = {
        name: np.column_stack([getattr(part, name) for part in parts]).ravel() for name in _PARTS
    }
    if weights.selection is not None:
        split["selection"] = np.maximum(mse.ravel() - sum(split.values()), 0)
    return Estimates.build(
        keys,
        values,
        mse,
        n=_own_samples(domains, request.measures).ravel(),
        status=np.where(undefined, "undefined", status[:, None]).ravel(),
        interval=(lower, upper),
        method="reweight" if weights.selection is None else "synthesize",
        uncertainty=_statement(weights, domains, parts),
        complete=all(part.source is not None and part.source.is_fine_enough for part in parts),
        bounds=request.bounds,
        parameters={name: _by_figure(found, request) for name, found in by_figure.items()},
        details={"mse_parts": keys.assign(**split)},
    )


_PARTS = ("sampling", "between", "own", "misfit")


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
    covered += ["the bias from cells that gave way"] * any(part.misfit.any() for part in parts)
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
