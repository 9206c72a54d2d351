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
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs, Options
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
    weighted: bool = False,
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
    weighted : bool
        Use the survey's weights, in You and Rao's pseudo-EBLUP.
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
    design = NestedModel(sample.x, sample.offsets, method, sample.weights if weighted else None)
    uncertainty = {
        "analytic": f"The MSE is Prasad and Rao's second-order approximation. {LEFT_OUT}",
        "bootstrap": f"The MSE is from {replicates:,} {bootstrap_method} bootstrap replicates. "
        + LEFT_OUT,
        "none": NO_MSE,
    }[mse]

    def fit() -> Estimates:
        scale, is_wild = Transform("none"), bootstrap_method == "wild"
        with one_blas_thread():
            model = NestedErrorModel.of(inputs, design, scale, is_wild, replicates=replicates)
            found = np.stack([_eblup(model, inputs, each, mse) for each in wanted], axis=-1)
            summary = found[0], None if mse == "none" else found[2], None
            attributes = model.describe(inputs, uncertainty)
            return tabulate(inputs, wanted, summary, found[1], method="nested_error", **attributes)

    return fit


def _eblup(model: NestedErrorModel, inputs: Inputs, indicator: UnitIndicator, mse: str) -> Floats:
    """The estimate, the synthetic one and the MSE, each by domain.

    An area's total is ``known + x @ beta + unseen * u``, plus its unseen units' errors.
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
    total = is_finite * seen[:, -1] + x @ fit.beta + unseen * inputs.of_sampled(fit.effects)
    shared, own = np.zeros((len(x), 0)), is_finite * squares * fit.unit_variance
    if mse != "none":
        shared, of_effect = (_analytic if mse == "analytic" else _bootstrap)(
            model, inputs, x, unseen
        )
        own = own + unseen**2 * of_effect
    scale = divide(1.0, inputs.by_domain(whole[:, 0]) if indicator.is_average else 1.0)
    errors = (inputs.by_domain(shared) ** 2).sum(axis=1) + inputs.by_domain(own)
    totals = [inputs.by_domain(values) * scale for values in (total, whole[:, 2:] @ fit.beta)]
    return np.array([*totals, errors * scale**2])


def _analytic(model: NestedErrorModel, inputs: Inputs, x: Floats, unseen: Floats) -> Any:
    """Factors that give ``g2``, and ``g1 + 2 g3`` with Datta and Lahiri's correction under ML."""
    design, fit, of_sampled = model.design, model.fit, inputs.of_sampled
    between, within = fit.area_variance, fit.unit_variance
    gamma, n = of_sampled(fit.shrinkage), of_sampled(design.effective_sizes)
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
