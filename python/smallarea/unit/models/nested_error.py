"""The empirical best linear unbiased predictor of area means (Battese, Harter and Fuller)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from smallarea.data.columns import amounts, find_column
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import Estimates
from smallarea.results.intervals import symmetric
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import (
    InputError,
    listing,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.groups import run_sums
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import one_blas_thread
from smallarea.unit.bootstrap import NO_MSE, replicates_of
from smallarea.unit.fitting.nested import NestedModel
from smallarea.unit.fitting.shape import Shape
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.models.latent_model import LOOSE
from smallarea.unit.models.nested_model import BootstrapMethod, NestedErrorModel, VarianceMethod
from smallarea.unit.sample import Sample
from smallarea.unit.tabulation import tabulate
from smallarea.unit.transforms import Transform

LEFT_OUT = "It assumes that the model holds and that the census is exact."


@method
def nested_error(
    formula: str,
    survey: Survey,
    census: Source,
    size: str | None = None,
    method: VarianceMethod = "reml",
    *indicators: Indicator,
    mse: Literal["analytic", "bootstrap", "none"] | None = None,
    weighted: bool = True,
    clustered: bool = True,
    bootstrap: int | None = None,
    bootstrap_method: BootstrapMethod = "parametric",
    seed: int = 0,
    count: str | None = None,
    census_has_sample: bool = True,
    partial_census: bool = False,
    finite_population: bool = True,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Predict each area's mean from a regression on units, with a random effect for the area.

    Parameters
    ----------
    formula : str
        The response and its predictors, as in ``"income ~ age + tenure"``.
    survey : Survey
        With `area`.
    census : path or frame
        Records with the survey's area column and the predictors, or with `size` a row of the
        predictors' means for each area. A Parquet file or folder is read a part at a time.
    size : str, optional
        In a census of means, the column of each area's number of units.
    method : {"reml", "ml"}
        How the two variances are estimated.
    *indicators : Indicator
        The `Mean` (the default) or `Total` of the response. They may come straight after `census`.
    mse : {"analytic", "bootstrap", "none"}, optional
        By default analytic, unless `bootstrap` is given.
    weighted, clustered : bool
        Use the survey's weights, and its clusters or replicate weights. With neither, the model is
        the published one.
    bootstrap : int, optional
        Replicates for a bootstrap MSE, or 0 to skip the MSE.
    bootstrap_method : {"parametric", "wild"}
        Normal errors, or the survey's residuals with random signs.
    seed : int
        For the bootstrap.
    count : str, optional
        The column of how many units each census record stands for.
    census_has_sample : bool
        If False, the census holds only the units that were not sampled.
    partial_census : bool
        The census is meant to cover only some of the sampled areas, so do not warn of the rest.
    finite_population : bool
        Keep the sampled units' observed values. If False, the target is ``mean(x)'beta + u``.
    levels : str or list of str, optional
        Coarser levels to estimate as well: columns of the census or of `geography`, or "all".
        Each one's table is ``details["estimates_<level>"]``.
    geography : path or frame, optional
        The areas, then a column for each level above them.
    check : bool
        Warn if `check_covariates` finds that the survey and the census differ.
    threads, executor, progress
        Where the work runs, and whether it shows a bar.

    Returns
    -------
    Estimates
        A row for each area of the census.

    Notes
    -----
    `parameters` has `beta`, `area_variance`, `unit_variance` and `log_likelihood`, on the model's
    scale. `details` has `coefficients`, up to 5,000 `residuals`, `covariates` (the survey against
    the census), and `areas`, which sets each estimate beside the direct and the synthetic one.

    Every unit-level model has these statuses besides "ok".

    - "unsampled": the estimate rests on the covariates alone, and its MSE includes the whole
      variance between areas.
    - "empty": nobody lives there, so means and rates are NaN.
    - "undefined": the indicator has no value there, as when every `size` is zero.
    - "out of range": the model predicts outside the range that the survey shows, such as a negative
      mean income.

    Examples
    --------
    The towns' sample means are 2 and 8, and each is pulled a little towards 5. Oak has no sample.

    >>> import smallarea as sa
    >>> survey = sa.Survey({"town": ["Ash", "Ash", "Elm", "Elm"], "y": [1, 3, 7, 9]}, area="town")
    >>> towns = {"town": ["Ash", "Elm", "Oak"], "people": 1000}
    >>> sa.nested_error("y ~ 1", survey, towns, size="people").table["estimate"].round(2).tolist()
    [2.17, 7.83, 5.0]

    References
    ----------
    Battese, Harter and Fuller (1988). Journal of the American Statistical Association 83, 28-36.
    Prasad and Rao (1990). Journal of the American Statistical Association 85, 163-171.
    You and Rao (2002). Canadian Journal of Statistics 30, 431-439.
    """
    options, sample = from_arguments(Options, locals()), Sample.of(formula, survey)
    mse = mse or ("analytic" if bootstrap is None else "bootstrap" if bootstrap else "none")
    replicates = replicates_of(mse, 200 if bootstrap is None else bootstrap) * (mse == "bootstrap")
    if bootstrap_method == "wild" and not replicates:
        raise InputError("bootstrap_method='wild' needs bootstrap=, the number of replicates.")
    inputs = Inputs.of(sample, options)
    wanted = inputs.amounts()
    if others := [each.name for each in wanted if not each.is_linear]:
        raise InputError(
            f"nested_error gives means and totals, not {listing(others)}. Use sa.empirical_best."
        )
    NestedModel.of(sample.x, sample.y, inputs.design, method)  # Refuses what cannot be fitted.
    uncertainty = {
        "analytic": f"The MSE is Prasad and Rao's second-order approximation. {LEFT_OUT}",
        "bootstrap": f"The MSE is from {replicates:,} {bootstrap_method} bootstrap replicates. "
        + LEFT_OUT,
        "none": NO_MSE,
    }[mse]

    def fit() -> Estimates:
        with one_blas_thread():
            shape = Shape.of(inputs, Transform("none"), method, has_zeros=False)
            model = NestedErrorModel.of(
                inputs, shape, bootstrap_method == "wild", replicates=replicates
            )
            return _result(model, inputs, wanted, mse, uncertainty + inputs.design.note())

    return fit


def _result(
    model: NestedErrorModel, inputs: Inputs, wanted: list[UnitIndicator], mse: str, uncertainty: str
) -> Estimates:
    found, factors = zip(*(_eblup(model, inputs, each, mse) for each in wanted), strict=True)
    estimate, synthetic, sizes, squares, widest = np.stack(found, axis=-1)
    interval, count = symmetric(estimate, np.fmax(squares, widest)), len(inputs.sampled)
    summary = (estimate, None, None) if mse == "none" else (estimate, squares, interval)
    shared = np.stack(factors, axis=1)[:count].reshape(count * len(wanted), -1)
    return tabulate(
        inputs,
        wanted,
        summary,
        synthetic,
        joint={"sizes": sizes[:count], "signatures": np.ones((len(wanted), 1))},
        shared=[np.nan_to_num(shared)] * (mse != "none"),
        method="nested_error",
        **model.describe(inputs, uncertainty),
    )


def _eblup(
    model: NestedErrorModel, inputs: Inputs, indicator: UnitIndicator, mse: str
) -> tuple[Floats, Floats]:
    """By domain: the estimate, the synthetic one, the weight, the MSE and the interval's variance.

    Also returns the factors of the shared error. An area's total is ``known + x @ beta + unseen *
    u``, plus its unseen units' errors.
    """
    sample, moments, fit, size = inputs.sample, inputs.moments, model.fit, indicator.source.size
    whole, sizes = (
        np.column_stack([moments.units, moments.units, moments.totals]),
        np.ones(len(sample)),
    )
    is_finite, has_sample = inputs.options.finite_population, inputs.options.census_has_sample
    if size is not None:
        whole = moments.sized[:, inputs.sizes.index(size)]
        # Without their sizes, the sampled units are predicted with the others.
        is_known = find_column(sample.frame, size) is not None
        sizes = amounts(sample.frame, size, "the survey") if is_known else 0 * sizes
    seen = sizes[:, None] * np.column_stack([np.ones(len(sample)), sizes, sample.x, sample.y])
    seen = inputs.of_sampled(run_sums(seen, sample.offsets))
    whole = whole + (not has_sample) * seen[:, :-1]
    rest = whole - is_finite * seen[:, :-1]
    unseen, squares, x = np.maximum(rest[:, 0], 0), np.maximum(rest[:, 1], 0), rest[:, 2:]
    effects = inputs.of_sampled(fit.effects + is_finite * model.complement)
    total = is_finite * seen[:, -1] + x @ fit.beta + unseen * effects
    shared, own, widest = np.zeros((len(x), 1)), 0 * unseen, 0 * unseen
    if mse != "none":
        shared, own = (_analytic if mse == "analytic" else _bootstrap)(model, inputs, x, unseen)
        widest = _over_variances(model, inputs) if model.design.relative_error(fit) > LOOSE else own
    weights = inputs.by_domain(whole[:, 0])
    scale = divide(1.0, weights) if indicator.is_average else np.ones(len(weights))
    shared, noise = (
        inputs.by_domain(shared) * scale[:, None],
        is_finite * squares * (fit.unit_variance + model.cluster_noise[0]),
    )
    totals = [inputs.by_domain(values) * scale for values in (total, whole[:, 2:] @ fit.beta)]
    errors = [inputs.by_domain(noise + unseen**2 * each) * scale**2 for each in (own, widest)]
    return np.array([*totals, weights, *(errors + (shared**2).sum(axis=1))]), shared


def _over_variances(model: NestedErrorModel, inputs: Inputs) -> Floats:
    """The squared error of each area's effect, averaged over the posterior of the variances."""
    design, fit = model.design, model.fit
    ratios, weights, within = design.variance_posterior(model.z)
    gamma = 1 - 1 / (1 + np.outer(ratios, inputs.of_sampled(design.sizes)))
    gaps = inputs.of_sampled(design.area_means(model.z - design.x @ fit.beta))
    moves = (gamma - inputs.of_sampled(fit.shrinkage)) * gaps
    return weights @ ((1 - gamma) * (ratios * within)[:, None] + moves**2)


def _analytic(model: NestedErrorModel, inputs: Inputs, x: Floats, unseen: Floats) -> Any:
    """Factors that give ``g2``, and ``g1 + 2 g3`` with Datta and Lahiri's correction under ML."""
    design, fit, of_sampled = model.design, model.fit, inputs.of_sampled
    between, within = fit.area_variance, fit.unit_variance
    gamma, n = of_sampled(fit.shrinkage), of_sampled(design.sizes)
    contrast = np.array([within, -between])
    g3 = n / (n * between + within) ** 3 * (contrast @ design.variance_covariance(fit) @ contrast)
    slopes = np.column_stack([(1 - gamma) ** 2, divide(gamma**2, n, 0.0)])
    lever = x - (unseen * gamma)[:, None] * of_sampled(design.area_means(design.x.T).T)
    own = (1 - gamma) * between + 2 * g3 - slopes @ design.variance_bias(fit)
    return lever @ design.covariance_root(fit), own


def _bootstrap(model: NestedErrorModel, inputs: Inputs, x: Floats, unseen: Floats) -> Any:
    """What no sample can see, such as an unsampled area's effect, adds its variance undrawn."""
    missed = model.refits["effects"] - model.draw(inputs.surveyed)[0].effects
    errors = x @ (model.refits["beta"] - model.fit.beta).T
    errors += unseen[:, None] * inputs.of_sampled(missed.T)
    return errors / np.sqrt(model.replicates), (inputs.n == 0) * model.fit.area_variance
