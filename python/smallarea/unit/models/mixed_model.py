"""The general mixed model: nested, crossed and spatial effects and slopes, in three families."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from smallarea.data.formulas import response_of, split_formula
from smallarea.data.neighbors import Neighbors
from smallarea.data.random_terms import MixedTerms
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.errors import InputError, listing, together, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import one_blas_thread
from smallarea.unit.bootstrap import replicates_of
from smallarea.unit.fitting.mixed_checks import describe, doubts
from smallarea.unit.fitting.mixed_effects import MixedFit
from smallarea.unit.fitting.mixed_terms import MixedDesign, census_columns
from smallarea.unit.indicators import UnitIndicator, depend_on_shape
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.models.latent_model import LOGIT, draw_count
from smallarea.unit.models.mixed_populations import MixedModel, of_amounts
from smallarea.unit.outcomes import line_deviation, outcome_of, require_variation
from smallarea.unit.prediction import estimate
from smallarea.unit.sample import Sample
from smallarea.unit.transforms import Transform, TransformName

LINKS = {"binomial": LOGIT, "poisson": Transform("poisson")}
#: With no MSE, the draws behind a linear mean, which is exact, and behind anything else.
LINEAR_DRAWS, POINT_DRAWS = 4, 50


@method
def mixed_model(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian",
    transform: TransformName | None = "none",
    neighbors: Neighbors | Source | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    method: Literal["reml", "ml"] | None = None,
    weighted: bool = True,
    clustered: bool = True,
    shift: float = 0,
    power: float | None = None,
    errors: Literal["auto", "normal"] = "auto",
    mse: Literal["posterior", "none"] | None = None,
    draws: int | None = None,
    count: str | None = None,
    census_has_sample: bool = True,
    finite_population: bool = True,
    interpolate: bool = True,
    partial_census: bool = False,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Estimate any indicator under a mixed model with several random effects.

    The coefficients and variances are fitted as in lme4. The estimates and their errors come from
    populations drawn given the survey, each with its own coefficients, variances and effects.

    Parameters
    ----------
    formula : str
        In lme4's notation, as in ``"income ~ age + (1 | region/district) + (0 + age | region)"``.
        ``||`` makes coefficients independent, and ``offset(log(years))`` gives an exposure.
    survey : Survey
        With `area`. A `psu` becomes an effect within areas, unless the formula has it.
    census : path or frame
        Records with the area and the predictors. Where it lacks a column of groups, their effects
        are averaged over. A group that the survey never saw gets a new effect.
    *indicators : Indicator
        Of the response, and by default its mean. The binomial family takes those of `logit_mixed`.
    family : {"gaussian", "binomial", "poisson"}
        For amounts, for an outcome of zeros and ones, or for counts.
    transform : {"none", "log", "auto", "box_cox", "rank"}
        The scale of a Gaussian model.
    neighbors : Neighbors, optional
        Makes the areas' effect spatial (BYM2), so that an area borrows from those around it.
    bootstrap : int
        The fewest populations behind the MSE. With 0 there is none, and the estimates take the
        fitted variances as known.
    method : {"reml", "ml"}, optional
        For the reported fit. Only the Gaussian family has REML, where it is the default.
    mse : {"posterior", "none"}, optional
    draws : int, optional
        The number of populations. By default a small census gets up to 1,000.
    weighted, clustered, shift, power, errors, count, census_has_sample, finite_population
        As in `empirical_best`.
    interpolate, seed, partial_census, levels, geography, threads, executor, progress
        As in `empirical_best`.
    check : bool
        Warn if the covariates differ between survey and census, or if the survey rejects the
        transform, the Poisson variance or the lack of an area effect. Then nothing is reliable.

    Returns
    -------
    Estimates
        `parameters["beta"]` has the coefficients. `details["variances"]` has a row for each group
        and term, and `details["random_effects"]` has the effects' modes.

    Notes
    -----
    `parameters` also has `log_likelihood` (restricted under REML), `family`, `method`, `draws`, the
    transform and, with `neighbors`, the spatial share `phi`. In ``details["variances"]`` the
    errors' group is "Residual". ``details["correlations"]`` has those between a group's terms, and
    ``details["coefficients"]`` has standard errors, which under weights are a sandwich's. Those of
    the random effects are given the coefficients.

    Examples
    --------
    The towns' means have a variance of 16, of which sampling explains 1. So each town moves a
    sixteenth of the way to the mean, which is all that is known of Fir.

    >>> import smallarea as sa
    >>> flats = {"town": ["Ash", "Ash", "Elm", "Elm", "Oak", "Oak"], "rent": [5, 7, 9, 11, 13, 15]}
    >>> towns = {"town": ["Ash", "Elm", "Fir", "Oak"], "flats": 5000}
    >>> survey = sa.Survey(flats, area="town")
    >>> fit = sa.mixed_model("rent ~ (1 | town)", survey, towns, count="flats", bootstrap=0)
    >>> fit.table["estimate"].round(2).tolist()
    [6.25, 10.0, 10.0, 13.75]
    >>> fit.details["variances"]["variance"].round(2).tolist()
    [15.0, 2.0]

    References
    ----------
    Bates, Mächler, Bolker and Walker (2015). Journal of Statistical Software 67(1).
    Rabe-Hesketh and Skrondal (2006). Journal of the Royal Statistical Society A 169, 805-827.
    Riebler, Sørbye, Simpson and Rue (2016). Statistical Methods in Medical Research 25, 1145-1165.
    """
    options, replicates = from_arguments(Options, locals()), replicates_of(mse, bootstrap)
    parts, response = MixedTerms.of(split_formula(formula)[1]), response_of(formula)
    sample = Sample.of(f"`{response}` ~ {parts.fixed}", survey)
    needed, groups = census_columns(parts, sample.area_column)
    draws = None if draws is None else whole_number("draws", draws, least=2)
    given, inputs = together(
        lambda: _scale(family, method, sample, transform, shift, power),
        lambda: Inputs.of(sample, options, needed, clusters=True, optional=groups),
    )
    mixed = MixedDesign.of(parts, inputs, family, neighbors)
    inputs, wanted = _outcome(inputs, family)
    if not (mixed.has_closed_forms and all(each.has_closed_form(given) for each in wanted)):
        inputs.require_units()
    is_shaped = depend_on_shape(wanted, given)
    if not replicates and draws is None:
        draws = POINT_DRAWS if is_shaped else LINEAR_DRAWS
    settings: dict[str, Any] = {
        "replicates": draw_count(inputs, wanted, replicates, draws),
        "has_mse": replicates > 0,
    }

    adapts = errors == "auto"

    def fitted() -> Estimates:
        if family == "gaussian":
            plain, model, doubted = of_amounts(
                mixed, inputs, wanted, given, method, adapts, settings
            )
        else:
            plain, doubted = MixedFit.of(mixed, inputs, inputs.design, inputs.sample.y, family), ""
            found = plain.adapted(inputs) if adapts and replicates else plain
            model = MixedModel.of(found, inputs, given, **settings)
        if not (replicates or is_shaped):
            model = replace(model, effects=model.effects.without_noise(), bins=None)
        attributes, doubted = describe(plain, inputs), doubted + doubts(plain, inputs)
        attributes["parameters"] |= {"draws": model.replicates}
        attributes["parameters"] |= {} if given.is_link else model.fitted_on.parameters()
        attributes |= {"uncertainty": model.uncertainty(family) + doubted, "complete": not doubted}
        moving = line_deviation(inputs) if family == "binomial" else 0.0
        return estimate(model, inputs, wanted, moving, method="mixed_model", **attributes)[0]

    def fit() -> Estimates:
        with one_blas_thread():
            return fitted()

    return fit


def _scale(
    family: str, method: str | None, sample: Sample, kind: Any, shift: float, power: float | None
) -> Transform:
    if family == "gaussian":
        return Transform.of(kind, shift, sample.y, sample.responses[0], power)
    if kind not in (None, "none") or shift or power is not None or method == "reml":
        raise InputError(
            f"The {family} family has a scale of its own and is fitted by maximum likelihood, so "
            "it takes no transform=, shift=, power= or method='reml'."
        )
    return LINKS[family]


def _outcome(inputs: Inputs, family: str) -> tuple[Inputs, list[UnitIndicator]]:
    sample, name = inputs.sample, inputs.sample.responses[0]
    if family == "binomial":
        y, outcome, wanted = outcome_of(inputs.indicators, sample)
        require_variation(sample, y, outcome)
        return replace(inputs, sample=replace(sample, values=y[:, None])), wanted
    if family == "poisson" and len(odd := sample.y[(sample.y < 0) | (sample.y % 1 != 0)]):
        raise InputError(
            f"The poisson family is for counts, but '{name}' has {listing(np.unique(odd))}. For a "
            "rate, model the count with offset(log(exposure))."
        )
    if not np.ptp(sample.y):
        raise InputError(
            f"'{name}' is {sample.y[0]:g} for every unit, so there is nothing to model."
        )
    return inputs, inputs.amounts()
