"""Empirical best prediction of any indicator (Molina and Rao)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.errors import (
    InputError,
    together,
    warn,
    whole_number,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import one_blas_thread
from smallarea.unit.bootstrap import NO_MSE, EitherMse, replicates_of
from smallarea.unit.fitting.errors import has_mass_at_zero
from smallarea.unit.fitting.learner import learner_of
from smallarea.unit.fitting.nested import NestedModel
from smallarea.unit.fitting.shape import Shape
from smallarea.unit.indicators import UnitIndicator, depend_on_shape
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.models.latent_model import LOOSE, draw_count
from smallarea.unit.models.nested_model import BootstrapMethod, NestedErrorModel, VarianceMethod
from smallarea.unit.models.shaped_model import shaped_model
from smallarea.unit.prediction import estimate
from smallarea.unit.residual_shape import warn_if_skewed, warn_of_shape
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
    finite_population: bool | None = None,
    mse: EitherMse | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    power: float | None = None,
    method: VarianceMethod = "reml",
    weighted: bool = True,
    clustered: bool = True,
    errors: Literal["auto", "normal"] = "auto",
    learner: Any = None,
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
    transform : {"log", "auto", "box_cox", "rank", "none"}
        The scale of the model. "auto" chooses it, and takes zeros and negative amounts.
    shift : float
        Added to the response before the transform.
    count : str, optional
        The column of how many units each census record stands for.
    census_has_sample : bool
        False if the census leaves out the sampled units, which are then added to it.
    finite_population : bool, optional
        Find the sampled units in a census that has them, by their covariates, and keep their
        observed values. The default is to, with "auto", a `learner` or a `psu`.
    mse : {"bootstrap", "posterior", "none"}, optional
        By default the published bootstrap where its assumptions hold, and otherwise draws of the
        population given the survey. "bootstrap" also fixes the published model.
    bootstrap : int
        Replicates for the MSE, or 0 to skip it.
    seed : int
        For the bootstrap and the draws.
    power : float, optional
        The Box-Cox parameter. By default it is estimated, and again in every replicate.
    method : {"reml", "ml"}
        How the two variances are estimated.
    weighted, clustered : bool
        Use the survey's weights, and its clusters or replicate weights.
    errors : {"auto", "normal"}
        "auto" follows a mass at zero, a spread that changes with the covariates and the residuals'
        own shape, where the survey plainly shows them. With a fixed transform it needs `check`.
    learner : str, dict or regressor, optional
        In place of the linear predictor: "boosting", or any scikit-learn regressor.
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
        Warn if the survey's and the census's covariates differ, or if the residuals reject the
        transform. Then nothing is rated reliable.
    partial_census, levels, geography, threads, executor, progress
        As in `nested_error`.

    Returns
    -------
    Estimates
        A row for each area of the census and each indicator.

    Notes
    -----
    The scales are ``log(y + shift)``, ``((y + shift) ** power - 1) / power`` and the normal score
    of the weighted rank. The power maximizes the likelihood from -1 to 2, and is in `parameters`. A
    simulated value with no inverse gives ``y = -shift``. Under a negative power the model has no
    finite mean, so ``y + shift`` stops at ten times the survey's largest.

    The wild bootstrap draws residuals from units with similar predictions. Its MSE follows heavy
    tails, and a spread that changes with the prediction. The estimate is the same.

    The result's other parts, and its statuses, are those of `nested_error`.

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
    Marhuenda, Molina, Morales and Rao (2017). Journal of the Royal Statistical Society A 180.
    Krennmair and Schmid (2022). Journal of the Royal Statistical Society C 71, 1865-1894.
    Molina and Rao (2010). Canadian Journal of Statistics 38, 369-385.
    Guadarrama, Molina and Rao (2018). Computational Statistics and Data Analysis 121, 20-40.
    """
    sample, is_auto = Sample.of(formula, survey), transform == "auto"
    if finite_population is None:
        finite_population = is_auto or learner is not None or bool(clustered and survey.psu)
    options, replicates = from_arguments(Options, locals()), replicates_of(mse, bootstrap)
    is_wild, machine = bootstrap_method == "wild", learner_of(learner, options.seed)
    if (refits := is_wild or mse == "bootstrap") and (machine or mse == "posterior"):
        raise InputError(
            "The bootstrap refits the linear model, so it takes no learner= or other mse=."
        )
    given, inputs = together(
        lambda: Transform.of(transform, shift, sample.y, sample.responses[0], power),
        lambda: Inputs.of(sample, options, clusters=not refits),
    )
    wanted, design = inputs.amounts(), inputs.design
    settings: dict[str, Any] = {"closed_form": closed_form, "draws": _draws(draws, inputs, wanted)}
    if not (is_auto or (closed_form and all(each.has_closed_form(given) for each in wanted))):
        inputs.require_units()
    NestedModel.of(sample.x, sample.y, design, method)  # Refuses what cannot be fitted.
    is_checked = check and depend_on_shape(wanted, given)
    adapts = (is_auto or is_checked) and errors == "auto" and not refits

    def fitted() -> Estimates:
        has_zeros, of_means = (
            adapts and has_mass_at_zero(sample.y),
            all(i.is_linear for i in wanted),
        )
        shape = Shape.of(inputs, given, method, has_zeros, of_means)
        shape = shape.examined(sample.x) if adapts else shape
        is_trusted = is_auto and adapts and not shape.is_tied
        is_doubtful = check and depend_on_shape(wanted, shape.transform) and not is_trusted
        is_rejected = is_doubtful and _is_rejected(shape, inputs)
        # Without these, the estimates are the published predictor's.
        is_own = is_auto or machine or design.cluster is not None or not shape.is_published
        is_loose = shape.nested.relative_error(shape.fit) > LOOSE
        is_drawn = not refits and bool(
            is_own or (replicates and (design.is_complex or is_loose or mse == "posterior"))
        )
        model: Any = None
        if not (is_own and is_drawn):
            own = {"replicates": replicates * (not is_drawn), "free_power": np.isnan(given.power)}
            model = NestedErrorModel.of(inputs, shape, is_wild, **settings | own)
            closed = all(map(model.is_closed, wanted))
            drawn = {} if closed else {"draws": settings["draws"]}
            attributes = model.describe(inputs, "" if is_drawn else _uncertainty(model), **drawn)
        if is_drawn:
            count = draw_count(inputs, wanted, replicates, draws)
            others = {"closed_form": closed_form, "has_mse": replicates > 0, "predictor": model}
            model, described = shaped_model(inputs, shape, machine, count, **others)
            if is_own:
                attributes = described | {"uncertainty": ""}
                attributes["parameters"] |= {
                    "log_likelihood": float(shape.fit.log_likelihood),
                    "method": method,
                }
            attributes["uncertainty"] = (
                model.uncertainty(shape.assumptions) + attributes["uncertainty"]
            )
        attributes["parameters"] |= shape.transform.parameters()
        if is_rejected:
            attributes["complete"] = False
            attributes["uncertainty"] += " The survey's residuals reject the transform."
        return estimate(model, inputs, wanted, method="empirical_best", **attributes)[0]

    def fit() -> Estimates:
        with one_blas_thread():
            return fitted()

    return fit


def _is_rejected(shape: Shape, inputs: Inputs) -> bool:
    """Warns of residuals that are tied or skewed, or that fan out with no model of their spread."""
    weights, response = shape.nested.precisions, inputs.sample.responses[0]
    residuals, fitted = shape.residuals, inputs.sample.x @ shape.fit.beta
    if shape.is_tied:
        warn(
            f"One value of '{response}' makes up much of the survey, which no transform can spread "
            "out. Ask for means and totals alone with transform='auto', or for a rate use "
            "sa.logit_mixed."
        )
        return True
    if shape.spread is not None:
        return warn_if_skewed(residuals, weights, response, shape.transform)
    return warn_of_shape(residuals, fitted, weights, response, shape.transform)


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
        f"{refitted}. It assumes that the model holds, with {errors} errors, and that the census "
        "is exact."
    )
