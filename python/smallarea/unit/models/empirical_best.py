"""Empirical best prediction of any indicator (Molina and Rao)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.errors import (
    together,
    whole_number,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import one_blas_thread
from smallarea.unit.bootstrap import NO_MSE, BootstrapMse, replicates_of
from smallarea.unit.fitting.nested import NestedModel
from smallarea.unit.indicators import UnitIndicator, depend_on_shape
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.models.nested_model import BootstrapMethod, NestedErrorModel, VarianceMethod
from smallarea.unit.prediction import estimate
from smallarea.unit.residual_shape import warn_of_shape
from smallarea.unit.sample import Sample
from smallarea.unit.transforms import Transform, TransformName

#: By default, a census is drawn until about this many values have been, within these limits.
DRAWN_VALUES, FEWEST_DRAWS, MOST_DRAWS, MOST_PYTHON_DRAWS = 50_000_000, 50, 2_000, 200


@method
def empirical_best(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    transform: TransformName | None = "log",
    shift: float = 0,
    count: str | None = None,
    census_has_sample: bool = True,
    finite_population: bool = False,
    mse: BootstrapMse | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    power: float | None = None,
    method: VarianceMethod = "reml",
    weighted: bool = False,
    bootstrap_method: BootstrapMethod = "parametric",
    draws: int | None = None,
    closed_form: bool = True,
    interpolate: bool = True,
    partial_census: bool = False,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Map poverty, inequality or any other indicator of a variable that the census lacks.

    A nested-error model is fitted to the survey. The estimate is the indicator's expectation over
    the census, given what each area's own sample says about its effect.

    Parameters
    ----------
    formula : str
        The response and its predictors, as in ``"income ~ age + tenure"``.
    survey : Survey
        With `area`.
    census : path or frame
        Records with the survey's area column and the predictors. A Parquet file or folder is read
        a part at a time, so it need not fit in memory.
    *indicators : Indicator
        Of the response, and by default its mean. An indicator's `size`, such as household size, is
        a column of the census.
    transform : {"log", "box_cox", "none"}
        The scale on which the response plus `shift` is normal.
    shift : float
        Added to the response before the transform.
    count : str, optional
        The column of how many units each census record stands for.
    census_has_sample : bool
        False if the census leaves out the sampled units, which are then added to it.
    finite_population : bool
        Find the sampled units in a census that has them, by their covariates, and keep their
        observed values. By default every unit of the census is predicted.
    mse : {"bootstrap", "none"}, optional
        How the MSE is found.
    bootstrap : int
        Replicates for the MSE, or 0 to skip it.
    seed : int
        For the bootstrap and the draws.
    power : float, optional
        The Box-Cox parameter. By default it is estimated, and again in every replicate.
    method : {"reml", "ml"}
        How the two variances are estimated.
    weighted : bool
        Use the survey's weights, in the pseudo-EB of Guadarrama, Molina and Rao.
    bootstrap_method : {"parametric", "wild"}
        Normal errors, or the survey's residuals with random signs.
    draws : int, optional
        Simulated censuses behind an indicator with no closed form. The default falls from 2,000
        for a small census to 50 for a large one.
    closed_form : bool
        If False, simulate every indicator.
    interpolate : bool
        Where units weigh the same, interpolate quantiles as NumPy and R do. If False, use the
        step definition of `Quantile`. They differ only in small populations.
    check : bool
        Warn if the survey's and the census's covariates differ, or if the residuals are skewed or
        fan out.
    partial_census, levels, geography, threads, executor, progress
        As in `nested_error`.

    Returns
    -------
    Estimates
        A row for each area of the census and each indicator.

    Examples
    --------
    Incomes are spread evenly about 4 on the log scale, so half of an unsampled town lies below it.

    >>> import smallarea as sa
    >>> survey = sa.Survey({"town": ["Ash", "Ash", "Elm", "Elm"], "y": [1, 2, 8, 16]}, area="town")
    >>> towns = {"town": ["Ash", "Elm", "Oak"], "people": 1000}
    >>> fit = sa.empirical_best("y ~ 1", survey, towns, sa.Poverty("y", 4), count="people")
    >>> fit.table["estimate"].round(2).tolist()
    [0.95, 0.05, 0.5]

    References
    ----------
    Molina and Rao (2010). Canadian Journal of Statistics 38, 369-385.
    Guadarrama, Molina and Rao (2018). Computational Statistics and Data Analysis 121, 20-40.
    """
    options, sample = from_arguments(Options, locals()), Sample.of(formula, survey)
    replicates, response = replicates_of(mse, bootstrap), sample.responses[0]
    given, inputs = together(
        lambda: Transform.of(transform, shift, sample.y, response, power),
        lambda: Inputs.of(sample, options),
    )
    wanted, parameters = inputs.amounts(), {}
    settings: dict[str, Any] = {"replicates": replicates, "closed_form": closed_form}
    settings["draws"] = _draws(draws, inputs, wanted)
    if not (closed_form and all(each.has_closed_form(given) for each in wanted)):
        inputs.require_units()
        parameters["draws"] = settings["draws"]
    design = NestedModel(sample.x, sample.offsets, method, sample.weights if weighted else None)

    def fit() -> Estimates:
        with one_blas_thread():
            model = NestedErrorModel.of(
                inputs, design, given, bootstrap_method == "wild", **settings
            )
            if check and depend_on_shape(wanted, scale := model.transform):
                fitted = sample.x @ model.fit.beta
                residuals = model.z - fitted - model.fit.effects[sample.area]
                warn_of_shape(residuals, fitted, response, scale)
            reported = model.transform.parameters() | parameters
            attributes = model.describe(inputs, _uncertainty(model), **reported)
            return estimate(model, inputs, wanted, method="empirical_best", **attributes)[0]

    return fit


def _draws(given: int | None, inputs: Inputs, indicators: list[UnitIndicator]) -> int:
    if given is not None:
        return whole_number("draws", given, least=1)
    most = MOST_DRAWS if all(each.summary for each in indicators) else MOST_PYTHON_DRAWS
    return int(np.clip(DRAWN_VALUES / max(inputs.population.sum(), 1), FEWEST_DRAWS, most))


def _uncertainty(model: NestedErrorModel) -> str:
    if not model.replicates:
        return NO_MSE
    kind, errors = ("parametric", "normal") if model.wild is None else ("wild", "symmetric")
    refitted = "model and the Box-Cox power" if model.free_power else "model"
    return (
        f"The MSE is from {model.replicates:,} {kind} bootstrap replicates that refit the "
        f"{refitted}. It assumes that the model holds, with {errors} errors and no clustering "
        "within areas, and that the census is exact."
    )
