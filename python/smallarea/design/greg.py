"""Generalized regression estimates: a model's prediction, corrected by the area's own residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from scipy import sparse

from smallarea.data.geography import Level
from smallarea.data.read import Source
from smallarea.data.survey import Survey, as_survey
from smallarea.design.assisted import Column, Model, assemble, joint_errors, read_inputs
from smallarea.design.direct import MIN_RELIABLE_N, Weighting
from smallarea.design.estimators import Estimator, scaled
from smallarea.design.regression import Regression, SyntheticError, synthetic_error
from smallarea.design.variances import Influence, VarianceMethod, Variances
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.measures import RatioMeasure
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.errors import InputError
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources

#: An area gets coefficients of its own if it has this many clusters for each of them.
CLUSTERS_PER_COEFFICIENT = 5


@method
def greg(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    coefficients: Literal["pooled", "area"] = "pooled",
    method: Model = "regression",
    size: str | None = None,
    count: str | None = None,
    region: str | None = None,
    estimator: Weighting = "hajek",
    variance: VarianceMethod = "auto",
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Sharpen direct estimates with known covariates, without relying on the model being true.

    Parameters
    ----------
    formula, survey, census, *indicators, method, size, count, region, levels, geography
        As in `synthetic`.
    coefficients : {"pooled", "area"}
        "pooled" fits the whole sample, which gives the modified direct (survey regression)
        estimator. "area" fits each area's own sample, where it is large enough. That takes five
        clusters for each coefficient, and other areas have the status "pooled coefficients".
    estimator : {"hajek", "horvitz_thompson"}
        Whether an area's weighted residuals are divided by their weights or by its known size.
    variance, threads, executor, progress
        As in `direct`.

    Returns
    -------
    Estimates
        An area with no sample gets the synthetic estimate, and that status. A coarser level's
        estimates are its areas' added up.

    References
    ----------
    Rao and Molina (2015), Small Area Estimation, 2nd edition, sections 2.4 and 2.5.

    Examples
    --------
    The slope is 2, and Ash's sample falls one short of its population's mean of x.

    >>> import smallarea as sa
    >>> data = {"town": ["Ash"] * 4, "x": [0, 0, 2, 2], "y": [0, 2, 4, 6]}
    >>> census = {"town": ["Ash"], "x": [2], "people": [100]}
    >>> fit = sa.greg("y ~ x", sa.Survey(data, area="town"), census, size="people")
    >>> fit.table["estimate"].round(6).tolist()
    [5.0]
    """
    if coefficients == "area" and method == "poststratified":
        raise InputError("coefficients='area' is for method='regression' or 'ratio'.")
    variances = Variances.of(as_survey(survey), variance, Resources(threads, executor, progress))
    model, measures, coarser = read_inputs(
        formula, survey, census, indicators, method, size, count, region, levels, geography
    )
    if estimator != "hajek" and not all(measure.sizes.all() for measure in measures):
        raise InputError(
            "With skip_missing, known sizes would count the gaps' residuals as zeros. Use 'hajek'."
        )
    fits = [Regression(model, variances, measure).checked() for measure in measures]
    return partial(_estimates, fits, coarser, estimator != "hajek", coefficients == "area")


def _estimates(
    fits: list[Regression], levels: list[Level], known_sizes: bool, by_area: bool
) -> Estimates:
    errors = list(map(synthetic_error, fits))
    columns = [
        _with_synthetic(_corrected(fit, known_sizes), error)
        for fit, error in zip(fits, errors, strict=True)
    ]
    columns = [_with_own_coefficients(each, known_sizes) if by_area else each for each in columns]
    text = (
        f"The MSE is the sampling variance of the residuals, by {fits[0].variances.describe()}, "
        "or a variance pooled over the areas where the status says so"
    )
    if any((fit.domains.n == 0).any() for fit in fits):
        complete = all(each.complete for each in columns)
        bias = "includes the average squared bias" if complete else "omits its bias"
        text += f"; an unsampled area has the synthetic estimate, whose MSE {bias}"
    uncertainty = f"{text}; it omits nonresponse and measurement error."
    coarser = {
        level.name: [_added_up(*each, level) for each in zip(columns, errors, strict=True)]
        for level in levels
    }
    joint = joint_errors(columns, errors, levels, all_synthetic=False)
    return assemble(
        columns,
        coarser,
        joint,
        method="greg",
        min_reliable_n=MIN_RELIABLE_N,
        uncertainty=uncertainty,
    )


def _corrected(fit: Regression, known_sizes: bool, *, by_area: bool = False) -> Column:
    model, domains = fit.model, fit.domains
    residuals = fit.residual_estimator(total=known_sizes)
    observed = Estimator(replace(fit.measure, denominator=np.ones(len(model.area))), domains)
    assert residuals.influence is not None
    assert observed.influence is not None
    divisor = model.size if known_sizes else domains.size
    factor = divide(1, model.size, 1.0) if known_sizes else np.ones(len(domains))
    gaps = (model.means - fit.sample_sums(model.covariates, divisor)) * (1 / factor)[:, None]
    influence = fit.influence(gaps.tocsr(), residuals.influence.own)
    if by_area and influence.shared is not None:
        influence = Influence((influence.own + influence.shared @ influence.loadings).tocsr())
    own = replace(fit.measure, denominator=None) if known_sizes else observed.measure
    if isinstance(own, RatioMeasure) and own.lines:
        slopes = own.line_slopes(fit.variances.survey.weight_values, model.area, len(domains))
        influence = fit.with_lines(influence, gaps.tocsr(), slopes)
    textbook, of_direct = fit.variances.linear([influence, observed.influence])
    # Residuals vary with the covariates even in an area whose answers are all the same.
    errors = scaled(residuals.errors(textbook, "pooled", observed.degenerate(of_direct)), factor)
    is_pooled = np.array([status.endswith("pooled") for status in errors.status])
    freedom = np.where(is_pooled, fit.variances.degrees_of_freedom, domains.degrees_of_freedom)
    shortfall = np.where(is_pooled | known_sizes, 1.0, domains.shortfall)
    effect = residuals.estimate * factor
    details = {
        "direct": observed.estimate,
        "direct_variance": observed.errors(of_direct, "pooled").mse,
        "synthetic": fit.synthetic,
        "effect": effect,
    }
    column = Column(fit, fit.synthetic + effect, errors.mse, freedom, errors.status, np.nan, True)
    influence = influence.combined(sparse.diags_array(factor))
    design = errors.design | {"unbiased_variance": errors.design["textbook_variance"] * shortfall}
    return replace(column, shortfall=shortfall, details=details, influence=influence, design=design)


def _overlaid(base: Column, where: np.ndarray, **others: Floats | float | str) -> Column:
    changes = {name: np.where(where, new, getattr(base, name)) for name, new in others.items()}
    return replace(base, **changes)  # type: ignore[arg-type]


def _with_synthetic(column: Column, error: SyntheticError) -> Column:
    complete = bool(np.isfinite(error.area_variance) or column.fit.domains.n.all())
    return _overlaid(
        replace(column, area_variance=error.area_variance, complete=complete),
        column.fit.domains.n == 0,
        estimate=column.fit.synthetic,
        mse=error.mse,
        degrees_of_freedom=error.degrees_of_freedom,
        status="synthetic",
    )


def _with_own_coefficients(pooled: Column, known_sizes: bool) -> Column:
    fit = replace(pooled.fit, model=pooled.fit.model.by_own_area())
    own, clusters, width = (
        _corrected(fit, known_sizes, by_area=True),
        fit.domains.clusters,
        len(fit.model.terms),
    )
    enough = fit.determined & (clusters >= CLUSTERS_PER_COEFFICIENT * width) & (own.status == "ok")
    pooled = _overlaid(pooled, pooled.status == "ok", status="pooled coefficients")
    effect = np.where(enough, own.estimate - pooled.fit.synthetic, pooled.details["effect"])
    others = pooled.influence.combined(sparse.diags_array(floats(~enough)))
    alone = own.influence.combined(sparse.diags_array(floats(enough)))
    influence = replace(others, own=others.own + alone.own)
    if alone.shared is not None:
        influence = influence.plus(alone.shared, alone.loadings)
    design = {name: np.where(enough, own.design[name], x) for name, x in pooled.design.items()}
    pooled = replace(pooled, design=design)
    return _overlaid(
        replace(pooled, details=pooled.details | {"effect": effect}, influence=influence),
        enough,
        estimate=own.estimate,
        mse=own.mse,
        degrees_of_freedom=np.maximum(own.degrees_of_freedom - width + 1, 1),
        shortfall=own.shortfall * divide(clusters - 1, clusters - width, 1.0),
        status="ok",
    )


def _added_up(column: Column, error: SyntheticError, level: Level) -> Column:
    """The areas' estimates, averaged over each unit of a level by their populations."""
    areas, fit = column.fit, replace(column.fit, model=column.fit.model.at(level))
    averaging = areas.model.averaging(level)
    share = averaging.sum(axis=0)
    variance, textbook = fit.variances.linear(
        [column.influence.combined(averaging.T), column.influence]
    )
    # An area's own residuals are too small, and with one cluster they are zero.
    sampled, each = areas.domains.n > 0, share**2 * np.nan_to_num(column.mse * column.shortfall)
    variance = np.maximum(variance + level.sums(sampled * (each - share**2 * textbook)), 0)
    # Unsampled areas add their biases: as independent ones, or as shared by their whole unit.
    apart = error.squared_bias(averaging * ~sampled)
    shared = level.sums(share * ~sampled) ** 2 * synthetic_error(fit).area_variance
    mse = variance + np.fmax(apart, shared)
    spread = level.sums(each**2 / column.degrees_of_freedom)
    freedom = np.clip(
        divide(level.sums(each) ** 2, spread, 1.0), 1, fit.variances.degrees_of_freedom
    )
    estimate = np.where(fit.model.size > 0, averaging @ np.nan_to_num(column.estimate), np.nan)
    status = np.where(fit.domains.n > 0, "ok", "synthetic").astype(object)
    mse = np.where(np.isnan(averaging @ np.where(share > 0, column.mse, 0) + estimate), np.nan, mse)
    return Column(fit, estimate, mse, freedom, status, error.area_variance, column.complete)
