"""The Fay-Herriot model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from smallarea.area import bayes, resampling
from smallarea.area.components import METHODS, Method
from smallarea.area.independent import Model, Parameters, analytic, slud_maiti
from smallarea.area.inputs import Design, Rows
from smallarea.area.latent import prepare_latent
from smallarea.area.linearization import Fitter, fit_problems
from smallarea.area.measurement import NoisyModel, read_errors
from smallarea.area.options import (
    ROUGH_STEP,
    BackTransform,
    Criterion,
    Family,
    Options,
    Transform,
    Uncertainty,
    WithoutVariance,
)
from smallarea.area.predictions import (
    Fitted,
    Prediction,
    coefficient_factors,
    coefficients,
    criteria,
)
from smallarea.area.problem import Part, Problem, read_model
from smallarea.area.reporting import report
from smallarea.area.responses import Response
from smallarea.area.ridge import regularized
from smallarea.data.read import Source
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method

Adjusted = Literal["adjusted_reml", "adjusted_ml", "adjusted_reml_yl", "adjusted_ml_yl"]
Estimation = Literal[Criterion, "moment", Adjusted, "bayes"]
Mse = Literal["analytic", "jackknife", "bootstrap", "double_bootstrap", "posterior", "none"]
#: With more direct estimates than this, the analytic MSE is as good as the posterior one.
MANY_AREAS = 2_000


@method
def fay_herriot(
    formula: str,
    data: Source,
    area: str = "area",
    variance: str | None = None,
    method: Estimation = "reml",
    *,
    direct: Estimates | Source | None = None,
    n: str | None = None,
    mse: Mse | None = None,
    transform: Transform | None = None,
    back_transform: Literal[BackTransform, "slud_maiti"] = "corrected",
    shift: float = 0,
    effective_size: str | None = None,
    covariate_variance: Mapping[Any, str] | None = None,
    family: Family | None = None,
    exposure: str | None = None,
    smooth: bool = True,
    ridge: bool | None = None,
    standard_error: str | None = None,
    margin_of_error: str | None = None,
    margin_level: float | None = None,
    cv: str | None = None,
    without_variance: WithoutVariance | None = None,
    bounds: Sequence[float] | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Steady noisy area estimates by pulling them towards a regression.

    Parameters
    ----------
    formula : str
        The direct estimate and its predictors, as in ``"income ~ rent"``.
    data : path or frame
        One row per area. An area whose direct estimate is blank is predicted from its covariates.
    area : str
        Column of area codes.
    variance : str
        Column of sampling variances (squared standard errors), taken as known.
    method : str
        How the area variance is estimated: "reml", "ml", "moment", "bayes", or an adjusted
        likelihood that is never zero: "adjusted_reml" or "adjusted_ml" (Li and Lahiri),
        "adjusted_reml_yl" or "adjusted_ml_yl" (Yoshimori and Lahiri). "moment" solves ``sum(r**2 /
        (variance + v)) = m - p``. Li and Lahiri multiply the likelihood by the variance, and
        Yoshimori and Lahiri by ``arctan(sum(shrinkage)) ** (1 / m)``. "bayes" integrates
        numerically under flat priors, and needs five more sampled areas than coefficients.
    direct : Estimates, optional
        The result of `direct`, in place of `variance` and `n`. The formula's response then names
        one of its indicators, or that indicator's column, and `data` need hold only covariates.
        Sampling variances then follow each area's level and effective sample size.
    smooth : bool
        With False, the variances of `direct` are taken as known, as a column's are.
    family : {"gaussian", "binomial", "poisson"}, optional
        The last two model counts of cases, on the logit or the log scale, so that an area with
        none is evidence. By default it follows the indicator in `direct`, and is otherwise normal.
    exposure : str, optional
        Column of trials, people or expected cases. The response is then the number of cases, and
        the estimate is their rate. With a variance or a margin too, that sets the effective size.
    standard_error, margin_of_error, cv : str, optional
        A column to use in place of `variance`. A CV is a fraction.
    margin_level : float, optional
        The confidence of the margins of error, such as 0.9. The American Community Survey's mark
        for a controlled figure, ``*****`` or -555555555, is read as no sampling error. Any other
        negative error is refused.
    ridge : bool, optional
        Whether three or more coefficients are pulled towards zero, as far as the data leaves them
        in doubt. By default they are with `direct`.
    n : str, optional
        Column of sample sizes, to be shown in the result.
    mse : {"analytic", "jackknife", "bootstrap", "double_bootstrap", "none"}, optional
        By default it is analytic, or "posterior" with `direct`, a `family` or Bayes's method. That
        is the expected squared error given the data, under the priors of "bayes". The jackknife is
        Jiang, Lahiri and Wan's, and beyond 1,000 sampled areas deletes 200 groups in turn. The
        bootstrap is parametric and omits one g3, which the second level of Hall and Maiti restores.
    transform : {"none", "log", "logit", "arcsine"}, optional
        The scale of the model. Give estimates and variances on their own scale all the same. The
        delta method carries a column of variances over. "logit" needs rates strictly between 0 and
        1. `parameters` are on the model's scale, and intervals are made there.
    back_transform : str
        "corrected" gives the expected value, and "naive" inverts the transformation. The log scale
        also has "crude" and "slud_maiti". The first two have the MSE given the data, which for
        "naive" includes the bias. "crude" is ``exp(prediction + mse / 2)``, with the MSE
        ``estimate**2 * mse``. "slud_maiti" is as "corrected", with a second-order MSE averaged over
        the data. With ML that reproduces R's emdi, whose correction for the variance's bias is
        twice the usual one.
    shift : float
        Added before logs are taken.
    effective_size : str, optional
        With a `family` or on the arcsine scale, a column of effective sample sizes to use instead
        of the variances. On the arcsine scale the variance is then ``1 / (4 n)``, which rates of 0
        or 1 need, and angles beyond the first quadrant count as those rates. With `direct`, "n"
        means its sample sizes.
    covariate_variance : dict, optional
        For each term that is measured with error, its column of variances; and for a pair of terms,
        their covariances. The fit is then Ybarra and Lohr's, and the MSE a jackknife. A pair is
        written ``"rent, rain"``.
    without_variance : {"refuse", "unsampled"}, optional
        What to do with a direct estimate whose variance is zero or blank. By default it is refused,
        but one from `direct` is set aside with a warning. That happens only to an area with one
        cluster, whose variance you chose not to pool.
    bounds : pair of float, optional
        The range of the indicator, to which estimates and intervals are cut.
    bootstrap : int, optional
        The number of replicates, 200 by default. On its own it selects the parametric bootstrap.
    seed, threads, executor, progress
        For the replicates.

    Returns
    -------
    Estimates
        A row per area, in the order of `data`. `parameters` has `beta`, `area_variance`,
        `family`, `log_likelihood`, `aic`, `bic` and `boundary`; `details` has `coefficients` and
        `areas`.

    Notes
    -----
    The criteria use the ordinary likelihood, also after REML, and count the variance as a
    parameter. Bayesian fits and those with noisy covariates have none. ``details["areas"]`` has
    `direct`, `direct_variance`, `synthetic`, `effect`, `shrinkage`, the standardized `residual`,
    `leverage` and `cooks_distance`.

    Every area-level model has these statuses besides "ok". The last three are never rated reliable,
    nor are the unsampled rows of a fit on the boundary.

    - "unsampled": there is no direct estimate.
    - "no variance": it had no usable variance, and was set aside.
    - "fully counted": it has no sampling error, and is kept.
    - "cut to range": the estimate fell outside the indicator's range, and was moved to its edge
      with its interval.
    - "extrapolated": a covariate lies outside the sampled areas' range, by twice that range in an
      unsampled area or ten times the others' in a sampled one. A warning names it.
    - "boundary": the effects' variance is zero, so the estimate is the regression's.
    - "stopped": the search for the parameters or the sampling variances did not converge.

    References
    ----------
    Fay and Herriot (1979), Journal of the American Statistical Association 74, 269-277.
    Rao and Molina (2015), Small Area Estimation, 2nd edition, chapter 6.

    Examples
    --------
    Of a total variance of 4, sampling explains 1, so each area moves a quarter of the way to the
    mean.

    >>> import smallarea as sa
    >>> towns = {"town": ["Ash", "Elm", "Oak"], "y": [8, 10, 12], "v": 1.0}
    >>> fit = sa.fay_herriot("y ~ 1", towns, area="town", variance="v")
    >>> fit.table["estimate"].round(2).tolist()
    [8.5, 10.0, 11.5]
    """
    options = from_arguments(Options, locals())
    uncertainty, spare = requirements(options)
    problem, design, _ = read_model(formula, Rows.read(data, area), options, spare)
    fit = prepare_plain(problem, design, options, uncertainty)
    return lambda: report(regularized(fit(), design, options), design, "fay_herriot")


def requirements(options: Options) -> tuple[Uncertainty, int]:
    """How the MSE is found, and how many more direct estimates than coefficients are needed."""
    method, noisy = options.method, options.covariate_variance is not None
    if noisy and method not in ("reml", "moment"):
        raise InputError(
            f"covariate_variance= has its own moment estimator: drop method='{method}'."
        )
    offered = (
        ("jackknife",) if noisy else ("posterior",) if method == "bayes" else get_args(Mse)[:4]
    )
    if options.mse == "posterior" and method == "reml" and not noisy:
        offered = ("posterior",)
    uncertainty = options.uncertainty(offered)
    if options.back_transform == "slud_maiti" and uncertainty.method not in ("analytic", "none"):
        raise InputError("back_transform='slud_maiti' has its own analytic MSE. Use 'corrected'.")
    spare = bayes.SPARE if "posterior" in offered else METHODS[method].spare
    return uncertainty, spare + (uncertainty.method == "jackknife")


def model_of(response: Response, design: Design, method: Method, order: Ints | slice) -> Model:
    sampled = response.sampled
    direct, sampling = (np.where(sampled, x, 0.0) for x in (response.direct, response.variance))
    return Model(design.basis[order], direct[order], sampling[order], sampled[order], method)


def prepare_plain(
    problem: Problem, design: Design, options: Options, uncertainty: Uncertainty
) -> Fit[list[Part]]:
    fitter = plain_fitter(problem, design, options, uncertainty)
    is_usual = options.method in ("reml", "bayes") and options.back_transform != "slud_maiti"
    is_usual &= options.mse != "analytic" and uncertainty.method in (
        "analytic",
        "posterior",
        "none",
    )
    is_usual &= options.covariate_variance is None
    if is_usual and problem.family != "gaussian":
        return prepare_latent(problem, design, None, options, fitter)
    spare = problem.response.sampled.sum() - len(design.terms)
    if is_usual and problem.original.function and uncertainty.method == "analytic":
        # A survey's estimates seldom pin the area variance down well enough for an expansion.
        method = "posterior" if bayes.SPARE <= spare <= MANY_AREAS else "analytic"
        uncertainty = replace(uncertainty, method=method)
    return partial(fit_problems, [problem], fitter, uncertainty)


def plain_fitter(
    problem: Problem, design: Design, options: Options, uncertainty: Uncertainty
) -> Fitter:
    # Replicates must not depend on the order of the rows; nothing else is worth a sort.
    resampled = uncertainty.replicates > 0 or uncertainty.method == "jackknife"
    order = problem.rows.areas.order() if resampled else slice(None)
    method = METHODS.get(options.method, bayes.DENSITY)
    noise: dict[str, Any] = {}
    if options.covariate_variance is not None:
        errors, to_noisy = read_errors(options.covariate_variance, problem.rows, design)
        noise = {"errors": errors[order], "to_noisy": to_noisy}
    if uncertainty.method == "jackknife":
        first = model_of(problem.response, design, method, order)
        resampling.require_deletable(first, problem.rows.labels[order])

    def fit(responses: list[Response], asked: Uncertainty | None, _: Fitted | None) -> list[Fitted]:
        model = model_of(responses[0], design, method, order)
        fitted = _fit(
            NoisyModel(**vars(model), **noise) if noise else model, design, options, asked
        )
        return [fitted if isinstance(order, slice) else fitted.take(np.argsort(order))]

    return fit


def _fit(model: Model, design: Design, options: Options, uncertainty: Uncertainty | None) -> Fitted:
    is_bayes = options.method == "bayes" and uncertainty is not None
    uncertainty = uncertainty or ROUGH_STEP
    scores, remark, count = {}, "", int(model.sampled.sum())
    if isinstance(model, NoisyModel):
        parameters = model.fit(model.direct[None])
        mean, g1 = (part[0] for part in model.predict(parameters, model.direct))
        prediction = Prediction(mean, model.basis @ parameters.beta[0], g1, g1)
        covariance = model.beta_covariance(parameters)
        remark = ", and allows for the errors in the covariates"
    elif is_bayes:
        posterior = bayes.Posterior.of(model.regress())
        variance = np.array([posterior.weights @ posterior.variances])
        parameters = Parameters(posterior.beta[None], variance)
        prediction, covariance = posterior.predict(model), posterior.beta_covariance
    else:
        regression = model.regress()
        parameters = Parameters(regression.beta, regression.variance)
        prediction, covariance = analytic(model, regression), regression.covariance[0]
        scores = criteria(regression.log_likelihood()[0], len(covariance) + 1, count)
        if options.back_transform == "slud_maiti":
            prediction = replace(prediction, original_mse=slud_maiti(model, regression, prediction))
    if uncertainty.method == "jackknife":
        mse, spread = resampling.jackknife(model, parameters, uncertainty)
        spread = spread if prediction.g1_variance is None else prediction.g1_variance
        prediction = replace(prediction, mse=mse, g1_variance=spread)
        groups = resampling.jackknife_groups(model)
        remark = f", over {groups} groups of areas" * (groups < count) + remark
    elif uncertainty.method == "posterior" and not is_bayes:
        found = bayes.Posterior.of(replace(model, method=bayes.DENSITY).regress()).predict(model)
        mse = found.mse + (found.mean - prediction.mean) ** 2
        prediction = replace(prediction, mse=mse, interval=found.interval, g1_variance=None)
    elif uncertainty.replicates:
        prediction = replace(prediction, mse=resampling.bootstrap(model, parameters, uncertainty))
    beta, table = coefficients(design, parameters.beta[0], covariance)
    area_variance = float(parameters.variance[0])
    boundary, unexplained = area_variance == 0, model.unexplained(parameters)[0]
    exposure = model.pull(unexplained)[:, None] * model.basis
    is_doubtful = boundary and uncertainty.method != "posterior"
    warning = (
        "The area variance is estimated as zero, on the boundary, so the regression is taken to "
        "explain every difference between areas, and the MSE may be too small."
    ) + (
        " Try an adjusted likelihood: method='adjusted_reml' (or 'adjusted_reml_yl', or 'bayes'), "
        "which is never zero."
    ) * (options.covariate_variance is None)
    return Fitted(
        prediction,
        model.influence(unexplained, prediction.synthetic),
        {"beta": beta, "area_variance": area_variance, "boundary": boundary, **scores},
        {"coefficients": table},
        uncertainty.describe(remark),
        has_mse=uncertainty.method != "none",
        status="boundary" if is_doubtful else "ok",
        warnings=(warning,) * is_doubtful,
        shared=(coefficient_factors(exposure, covariance),),
        regression=(parameters.beta[0], covariance, exposure),
    )
