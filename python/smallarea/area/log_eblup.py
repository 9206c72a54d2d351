"""The log-scale EBLUP and spatial EBLUP of Zainuddin, Notodiputro and Sadik, from unit records."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from smallarea.area.fay_herriot import Estimation, Mse, prepare_plain, requirements
from smallarea.area.inputs import Design, Response, Rows
from smallarea.area.lognormal import Lognormal, lognormal_of
from smallarea.area.options import (
    Options,
    Structure,
)
from smallarea.area.problem import Fitted, Problem, neighbor_weights, stacked
from smallarea.area.scales import Log
from smallarea.area.spatial_fay_herriot import MSE_METHODS, prepare_spatial
from smallarea.data.census import Census
from smallarea.data.codes import Codes
from smallarea.data.columns import numbers, rows_named
from smallarea.data.formulas import columns_of, response_of, split_formula
from smallarea.data.neighbors import Neighbors
from smallarea.data.predictors import Predictors, require_full_rank
from smallarea.data.read import Source
from smallarea.data.survey import Survey, as_survey
from smallarea.indicators.binding import check_indicators, require_distinct
from smallarea.indicators.kinds import Indicator, Mean
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError, listing, one_of, real_number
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
    structure: Structure = "sar",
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
        Unit records with an area. Weights are used; strata and clusters are not.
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
        one_of("method", method, ("reml", "ml"))
        uncertainty, spare = options.uncertainty(MSE_METHODS), 2
    scale, name = Log(shift=real_number("shift", shift)), response_of(formula)
    areas, area_of, terms, means, sizes = _covariates(formula, survey, census, count, size)
    logs = LogMeans.of(survey, name, area_of, len(areas), scale.shift, unit_variance)
    chosen = check_indicators(indicators or [Mean(name, name=name)])
    if back_transform == "published" and not all(isinstance(each, Mean) for each in chosen):
        raise InputError("back_transform='published' gives only a Mean. Use 'corrected'.")
    require_distinct([each.label for each in chosen])
    shapes = [lognormal_of(each, name, scale.shift, logs.within, sizes) for each in chosen]
    rows = Rows(pd.DataFrame(index=range(len(areas))), areas, np.arange(len(areas)))
    problem = Problem(rows, scale, *logs.responses(name, scale))
    design = Design.of(terms, means, problem.response.sampled, spare)
    if (weights := neighbor_weights(areas, options)) is None:
        fit_logs = prepare_plain(problem, design, options, uncertainty)
    else:
        fit_logs = prepare_spatial(problem, design, weights, options, uncertainty)
    omissions = ["the clustering of the sample"] * (survey.psu is not None)
    if back_transform == "published":
        omissions.append("the gap between geometric and arithmetic means")

    def estimates(fitted: Fitted, indicator: Indicator, shape: Lognormal) -> Estimates:
        own = replace(problem.original, name=indicator.label)
        if not isinstance(indicator, Mean):
            measure, unknown = indicator.measures(survey.data)[0], np.full(len(areas), np.nan)
            direct = measure.values(survey.weight_values, area_of, len(areas))
            own = replace(own, direct=np.where(own.sampled, direct, np.nan), variance=unknown)
        # The paper's equations 11 and 12 take the whole MSE as the lognormal's variance.
        prediction = replace(fitted.prediction, g1=fitted.prediction.mse)
        if back_transform == "corrected":
            prediction = shape.shifted(fitted.prediction, logs.freedom)
        posed = Problem(rows, shape, own, replace(problem.response, bounds=shape.bounds))
        fitted = replace(fitted, prediction=prediction)
        return posed.estimates(fitted, "log_eblup", complete=not omissions)

    def fit() -> Estimates:
        fitted = fit_logs()
        fitted.parameters["unit_variance"] = logs.pooled
        fitted = fitted.remarking(f"leaves out {' and '.join(omissions)}") if omissions else fitted
        return stacked([estimates(fitted, *each) for each in zip(chosen, shapes, strict=True)])

    return fit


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


@dataclass(frozen=True)
class LogMeans:
    """What the survey says of each area. Means are NaN where it has no record."""

    n: Ints
    #: Kish's effective sample size.
    effective: Floats
    mean: Floats
    mean_log: Floats
    #: The variance of the logarithms within each area, and its degrees of freedom.
    within: Floats
    freedom: Floats
    pooled: float

    @classmethod
    def of(
        cls, survey: Survey, name: str, area_of: Ints, count: int, shift: float, unit_variance: str
    ) -> LogMeans:
        values, weights = numbers(survey.data, name, "the survey"), survey.weights.to_numpy()
        if (outside := values + shift <= 0).any():
            raise InputError(
                f"'{name}' has no logarithm in {rows_named(outside)} of the survey, where it is "
                f"zero or negative. A shift above {0 - values.min():g} would do, such as "
                f"shift={1 - values.min():g}."
            )
        if (weights < 0).any():
            raise InputError("log_eblup cannot use negative weights. Calibrate within bounds.")
        total = np.bincount(area_of, weights, count)

        def mean(of: Floats) -> Floats:
            return divide(np.bincount(area_of, weights * of, count), total)

        logs = np.log(values + shift)
        effective = divide(total**2, np.bincount(area_of, weights**2, count), 0.0)
        gaps = logs - np.nan_to_num(mean(logs))[area_of]
        squares, freedom = effective * np.nan_to_num(mean(gaps**2)), np.maximum(effective - 1, 0)
        least = (1e-12 * np.abs(logs).max()) ** 2
        if freedom.sum() < 1e-9 or squares.sum() <= least * freedom.sum():
            raise InputError(
                f"'{name}' does not vary within any area, so its sampling variance is unknown. "
                "For one figure an area, use fay_herriot with transform='log'."
            )
        pooled = float(squares.sum() / freedom.sum())
        # An area with one record, or with equal ones, would pass for exact.
        own = (unit_variance == "area") & (freedom > 0.5) & (squares > least * freedom)
        within = np.where(own, divide(squares, freedom), pooled)
        n = np.bincount(area_of[weights > 0], minlength=count)
        freedom = np.where(own, freedom, freedom.sum())
        return cls(n, effective, mean(values), mean(logs), within, freedom, pooled)

    def responses(self, name: str, scale: Log) -> tuple[Response, Response]:
        """On the variable's own scale, and on that of the model."""
        variance = divide((self.mean + scale.shift) ** 2 * np.expm1(self.within), self.effective)
        own = Response(name, self.mean, variance, self.n.astype(float), name, scale.bounds)
        return own, replace(own, direct=self.mean_log, variance=divide(self.within, self.effective))
