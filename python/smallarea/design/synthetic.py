"""Synthetic estimates: a broad area's relationship, applied to each small area's population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smallarea.data.geography import Level
from smallarea.data.read import Source
from smallarea.data.survey import Survey, as_survey
from smallarea.design.assisted import Column, Model, assemble, joint_errors, read_inputs
from smallarea.design.direct import Weighting
from smallarea.design.regression import Regression, SyntheticError, synthetic_error
from smallarea.design.variances import VarianceMethod, Variances
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import Estimates
from smallarea.runtime.errors import InputError
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources


@method
def synthetic(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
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
    """Estimate each area as if it differed from the others only in its covariates.

    Parameters
    ----------
    formula : str
        The response and its covariates, as in ``"income ~ age + tenure"``.
    survey : Survey
        With an `area`.
    census : path or frame
        The covariates in every area: records, area means with `size`, or counts with `count`.
        Post-strata of one column may also come as a wide table with a column a category.
    *indicators : Indicator
        Means, shares, poverty measures or totals. By default, the mean of the response.
    method : {"regression", "ratio", "poststratified"}
        Weighted least squares; the ratio to one covariate; or a mean for each combination of the
        covariates' categories.
    size, count : str, optional
        The census column with each area's population, or with each row's number of units.
    region : str, optional
        A census column of broad areas, each of which gets its own coefficients.
    estimator : {"hajek", "horvitz_thompson"}
        Whether a ratio or a post-stratum's mean divides by the estimated or the known total.
    levels : str or list of str, optional
        Coarser levels to estimate as well: columns of the census or of `geography`, or "all".
        Each one's table is ``details["estimates_<level>"]``.
    geography : path or frame, optional
        The areas, then a column for each level above them.
    variance, threads, executor, progress
        As in `direct`.

    Returns
    -------
    Estimates
        The MSE includes the squared bias, averaged over the areas.

    Notes
    -----
    A Parquet census is read a few rows at a time. One of means has a column for every term, as in
    ``rooms``, ``log(rooms)`` and ``tenure=rent``. A wide table of post-strata may head a category
    ``rent``, ``tenure_rent`` or ``tenure=rent``. ``parameters["area_variance"]`` is the squared
    bias. An estimate outside the indicator's range is "cut to range".

    References
    ----------
    Rao and Molina (2015), Small Area Estimation, 2nd edition, section 3.2.

    Examples
    --------
    Owners average 30 and renters 10. Elm has three owners to each renter.

    >>> import smallarea as sa
    >>> data = {"town": ["Ash"] * 4, "home": ["own", "own", "rent", "rent"], "y": [20, 40, 5, 15]}
    >>> census = {"town": ["Ash", "Elm"], "own": [50, 75], "rent": [50, 25]}
    >>> survey = sa.Survey(data, area="town")
    >>> sa.synthetic("y ~ home", survey, census, method="poststratified").table["estimate"].tolist()
    [20.0, 25.0]
    """
    known_totals = estimator != "hajek"
    if known_totals and method == "regression":
        raise InputError("estimator='horvitz_thompson' is for method='ratio' or 'poststratified'.")
    variances = Variances.of(as_survey(survey), variance, Resources(threads, executor, progress))
    model, measures, coarser = read_inputs(
        formula, survey, census, indicators, method, size, count, region, levels, geography
    )
    if known_totals and not all(measure.sizes.all() for measure in measures):
        raise InputError(
            "With skip_missing, known totals would count the gaps as zeros. Use 'hajek'."
        )
    fits = [Regression(model, variances, m, known_totals).checked() for m in measures]
    return partial(_estimates, fits, coarser)


def _estimates(fits: list[Regression], levels: list[Level]) -> Estimates:
    errors = list(map(synthetic_error, fits))
    columns = list(map(_column, errors))
    bias = (
        "plus the squared bias averaged over the sampled areas, so intervals hold on average over "
        "the areas and not for an unusual one"
        if all(each.complete for each in columns)
        else "and omits the bias, usually the larger error, because too few areas show it"
    )
    uncertainty = f"The MSE is the sampling variance, by {fits[0].variances.describe()}, {bias}."
    coarser = {level.name: [_at_level(error, level) for error in errors] for level in levels}
    joint = joint_errors(columns, errors, levels, all_synthetic=True)
    return assemble(columns, coarser, joint, method="synthetic", uncertainty=uncertainty)


def _column(error: SyntheticError) -> Column:
    fit, freedom, variance = error.fit, error.degrees_of_freedom, error.area_variance
    status, complete = np.full(len(error.mse), "ok", dtype=object), bool(np.isfinite(variance))
    column = Column(fit, fit.synthetic, error.mse, freedom, status, variance, complete)
    return replace(column, influence=fit.synthetic_influence)


def _at_level(areas: SyntheticError, level: Level) -> Column:
    """The bias is measured on the level's own units too, for neighbors' biases seldom cancel."""
    model = areas.fit.model
    error = synthetic_error(replace(areas.fit, model=model.at(level)))
    mse = np.maximum(error.mse, error.sampling + areas.squared_bias(model.averaging(level)))
    column = _column(error)
    return replace(column, mse=mse, complete=column.complete or error.is_saturated)
