"""The log-scale EBLUP and spatial EBLUP of Zainuddin, Notodiputro and Sadik, from unit records."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np
import pandas as pd

from smallarea.area.fay_herriot import Estimation, Mse, prepare_plain, requirements
from smallarea.area.inputs import Design, Rows
from smallarea.area.log_means import LogMeans
from smallarea.area.lognormal import Lognormal, lognormal_of
from smallarea.area.options import (
    Options,
    Structure,
)
from smallarea.area.problem import Part, Problem, neighbor_weights
from smallarea.area.reporting import report
from smallarea.area.scales import Log
from smallarea.area.spatial_fay_herriot import prepare_spatial, spatial_uncertainty
from smallarea.data.census import Census
from smallarea.data.codes import Codes
from smallarea.data.formulas import columns_of, response_of, split_formula
from smallarea.data.neighbors import Neighbors
from smallarea.data.predictors import Predictors, require_full_rank
from smallarea.data.read import Source
from smallarea.data.survey import Survey, as_survey
from smallarea.indicators.binding import check_indicators, require_distinct
from smallarea.indicators.kinds import Indicator, Mean, Total
from smallarea.indicators.measures import Measure
from smallarea.indicators.relative import weighted_measures
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats, Ints, floats
from smallarea.runtime.errors import InputError, listing, real_number, warn
from smallarea.runtime.executors import Executor
from smallarea.runtime.groups import sums_by
from smallarea.runtime.methods import Fit, method


@method
def log_eblup(
    formula: str,
    survey: Survey,
    census: Source | None = None,
    neighbors: Neighbors | Source | None = None,
    method: Estimation = "reml",
    *indicators: Indicator,
    back_transform: Literal["corrected", "published"] = "corrected",
    unit_variance: Literal["pooled", "area"] = "pooled",
    shift: float = 0,
    count: str | None = None,
    size: str | None = None,
    structure: Literal[Structure, "bym2"] = "sar",
    rho: float | None = None,
    exact: bool | None = None,
    mse: Literal[Mse, "nonparametric_bootstrap"] | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Estimate the area means of a skewed variable, by a Fay-Herriot model of its mean logarithm.

    Parameters
    ----------
    formula : str
        The variable on its own scale, and its predictors.
    survey : Survey
        Unit records with an area. Its weights and clusters are used.
    census : path or frame, optional
        The predictors of every area, as records or as a row of means each. Without it the survey's
        own means are used, as in the paper, and only sampled areas are estimated.
    neighbors : Neighbors, optional
        Makes the area effects spatially correlated.
    *indicators : Indicator
        The `Mean` (by default), `Total`, `Quantile` or `Poverty` of the variable, which is taken to
        be lognormal within an area. They may follow the census at once.
    back_transform : {"corrected", "published"}
        The published estimate is of the geometric mean, and so falls short. The corrected one adds
        half the variance within areas, to reach the arithmetic mean.
    unit_variance : {"pooled", "area"}
        Whether the logarithms have one variance within all areas, or each area has its own.
    shift : float
        Added before logs are taken.
    count, size : str, optional
        The census's column of repeat counts, or of each area's population beside its means.
    method, structure, rho, exact, mse, bootstrap, seed, threads, executor, progress
        As in `fay_herriot`, or with neighbors as in `spatial_fay_herriot`.

    Returns
    -------
    Estimates
        `parameters` are on the log scale, and include the pooled `unit_variance`.

    References
    ----------
    Zainuddin, Notodiputro and Sadik (2015), Indonesian Journal of Statistics 20(2), 78-84.

    Examples
    --------
    >>> import smallarea as sa
    >>> records = {"town": list("aabbcc"), "pay": [1, 4, 10, 40, 100, 400]}
    >>> fit = sa.log_eblup("pay ~ 1", sa.Survey(records, area="town"))
    >>> round(fit.parameters["unit_variance"], 3)  # log(4) ** 2 / 2
    0.961
    """
    options = from_arguments(Options, locals())
    if as_survey(survey).area is None:
        raise InputError("log_eblup needs the records as Survey(data, area=...).")
    if neighbors is None:
        uncertainty, spare = requirements(options)
    else:
        uncertainty, spare = spatial_uncertainty(options), 2
    scale, name = Log(shift=real_number("shift", shift)), response_of(formula)
    areas, area_of, terms, means, sizes = _covariates(formula, survey, census, count, size)
    logs = LogMeans.of(survey, name, area_of, len(areas), scale.shift, unit_variance)
    chosen = check_indicators(indicators or [Mean(name, name=name)])
    if back_transform == "published" and not all(isinstance(each, Mean) for each in chosen):
        raise InputError("back_transform='published' gives only a Mean. Use 'corrected'.")
    require_distinct([each.label for each in chosen])
    measures = [
        weighted_measures(x, survey.data, "the survey", survey.weight_values)[0] for x in chosen
    ]
    shapes = [
        lognormal_of(indicator, measure, name, scale.shift, logs.within, sizes)
        for indicator, measure in zip(chosen, measures, strict=True)
    ]
    rows = Rows(pd.DataFrame(index=range(len(areas))), areas, np.arange(len(areas)))
    problem = Problem(rows, scale, *logs.responses(name, scale))
    design = Design.of(terms, means, problem.response.sampled, spare).warn_of_remote(rows)
    weights = neighbor_weights(areas, options)

    def prepare(posed: Problem) -> Fit[Part]:
        if weights is None:
            fit = prepare_plain(posed, design, options, uncertainty)
        else:
            fit = prepare_spatial(posed, design, weights, options, uncertainty)
        return cache(lambda: fit()[0])

    fit_logs, fit_means = prepare(problem), None
    is_published, is_additive = (
        back_transform == "published",
        [isinstance(x, Mean | Total) for x in chosen],
    )
    if not (is_published or logs.has_lognormal_mean) and any(is_additive):
        fit_means = prepare(
            Problem.linearized(rows, scale, logs.arithmetic_means(name), "gaussian")
        )
    omissions = ["the gap between geometric and arithmetic means"] * is_published
    if not (all(is_additive) or (logs.has_lognormal_shape and logs.has_lognormal_mean)):
        omissions.append("the bias of a lognormal shape, which the survey contradicts")
        warn(
            f"'{name}' is not lognormal within the areas, so its quantiles and poverty measures "
            "may be biased, and are not rated reliable. Use direct and then fay_herriot."
        )

    def part(indicator: Indicator, measure: Measure, shape: Lognormal) -> Part:
        is_of_means = fit_means is not None and isinstance(indicator, Mean | Total)
        posed, fitted = fit_means() if fit_means and is_of_means else fit_logs()
        own = replace(posed.original, name=indicator.label, adds=measure.adds, sizes=sizes)
        if not isinstance(indicator, Mean):
            direct = measure.values(survey.weight_values, area_of, len(areas))
            direct = np.where(own.sampled, direct, np.nan)
            own = replace(own, direct=direct, variance=direct * np.nan)
        on_logs = replace(fitted.prediction, original_estimate=None, original_mse=None)
        fitted = replace(fitted, prediction=on_logs)
        if is_published:
            # The paper's equations 11 and 12 take the whole MSE as the lognormal's variance.
            fitted = replace(fitted, prediction=replace(on_logs, g1=on_logs.mse))
        elif is_of_means:
            fitted = fitted.remarking("is of a model of the means, as the values are not lognormal")
        else:
            fitted = shape.shifted(fitted, logs.freedom, _line_error(survey, measure, scale.shift))
        fitted = fitted.remarking(f"leaves out {' and '.join(omissions)}") if omissions else fitted
        fitted = replace(fitted, parameters=fitted.parameters | {"unit_variance": logs.pooled})
        return Problem(rows, shape, own, replace(posed.response, bounds=shape.bounds)), fitted

    return lambda: report(
        list(map(part, chosen, measures, shapes)), design, "log_eblup", not omissions
    )


def _line_error(survey: Survey, measure: Measure, shift: float) -> float:
    """The sampling variance of the logarithm of a poverty line that follows the median."""
    for line in getattr(measure, "lines", ()):
        terms = survey.weight_values * line.influence / (line.value + shift)
        return float(survey.sampling.variance(terms[:, None])[0])
    return 0.0


def _covariates(
    formula: str, survey: Survey, source: Source | None, count: str | None, size: str | None
) -> tuple[Codes, Ints, list[str], Floats, Floats | None]:
    """The areas, each record's area, the terms, each area's means of them, and its population."""
    area, where = str(survey.area), "the survey" if source is None else "the census"
    if source is None and (count or size):
        raise InputError("count= and size= name a column of census=, which was not given.")
    if source is None:
        source, count = survey.data.assign(**{"(weight)": survey.weight_values}), "(weight)"
    census = Census.open(source, area, count=count, size=size, where=where)
    # The survey need not have the predictors, so the census itself fixes their encoding.
    frame, home = census.records(columns_of(split_formula(formula)[1]))
    (predictors, x), counts = Predictors.fit(formula, frame, where), census.reader.counts(frame)
    sizes = floats(np.bincount(home, counts))
    if (sizes <= 0).any():
        raise InputError(
            f"These areas have no weight in {where}, and so no means of the predictors: "
            f"{listing(census.areas.labels[sizes <= 0])}. Remove them."
        )
    if not predictors.names:
        raise InputError("The formula has no terms. Use '~ 1' for a common mean.")
    means = sums_by(home, x * counts[:, None]) / sizes[:, None]
    require_full_rank(means, predictors.names, "the table of area means")
    is_counted = where == "the census" and (sizes != 1).any()
    return (
        census.areas,
        census.locate(survey),
        predictors.names,
        means,
        sizes if is_counted else None,
    )
