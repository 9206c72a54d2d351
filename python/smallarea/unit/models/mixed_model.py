"""The general mixed model: nested, crossed and spatial effects and slopes, in three families."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, listing, together, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import one_blas_thread
from smallarea.unit.bootstrap import NO_MSE, replicates_of
from smallarea.unit.census_part import CensusPart
from smallarea.unit.fitting.errors import LogLinearSpread, error_pool, has_mass_at_zero, is_normal
from smallarea.unit.fitting.mixed_checks import describe, doubts
from smallarea.unit.fitting.mixed_effects import MixedDraws, MixedFit
from smallarea.unit.fitting.mixed_terms import MixedDesign, census_columns
from smallarea.unit.fitting.transform_choice import resolved
from smallarea.unit.indicators import UnitIndicator, depend_on_shape
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.kernel import Draws, Pool, Population
from smallarea.unit.models.latent_model import LOGIT, MOST_UNITS, draw_count
from smallarea.unit.outcomes import line_deviation, outcome_of, require_variation
from smallarea.unit.posterior_model import PosteriorModel
from smallarea.unit.prediction import estimate
from smallarea.unit.residual_shape import warn_if_skewed, warn_of_shape
from smallarea.unit.sample import Sample
from smallarea.unit.transforms import Transform, TransformName

LINKS = {"binomial": LOGIT, "poisson": Transform("poisson")}
#: Closed forms merge units whose predictions are this close, in errors or on the link's scale.
BIN_WIDTH = 0.2
#: With no MSE, the draws behind a linear mean, which is exact, and behind anything else.
LINEAR_DRAWS, POINT_DRAWS = 4, 100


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
    if not (_is_normal(mixed) and all(each.has_closed_form(given) for each in wanted)):
        inputs.require_units()
    is_shaped = depend_on_shape(wanted, given)
    if not replicates and draws is None:
        draws = POINT_DRAWS if is_shaped else LINEAR_DRAWS
    settings: dict[str, Any] = {
        "replicates": draw_count(inputs, wanted, replicates, draws),
        "has_mse": replicates > 0,
    }

    def fit() -> Estimates:
        with one_blas_thread():
            if family == "gaussian":
                is_checked = is_shaped and (check or given.kind == "auto")
                adapts = is_checked and errors == "auto"
                found, model, doubted = _gaussian(
                    mixed, inputs, given, method, is_checked, adapts, settings
                )
            else:
                found, doubted = (
                    MixedFit.of(mixed, inputs, inputs.design, inputs.sample.y, family),
                    "",
                )
                model = MixedModel.of(found, inputs, given, **settings)
            if not (replicates or is_shaped):
                model = replace(model, effects=model.effects.without_noise(), bins=None)
            attributes, doubted = describe(found, inputs), doubted + doubts(found, inputs)
            attributes["parameters"] |= {"draws": model.replicates}
            attributes["parameters"] |= {} if given.is_link else model.transform.parameters()
            attributes |= {
                "uncertainty": model.uncertainty(family) + doubted,
                "complete": not doubted,
            }
            moving = line_deviation(inputs) if family == "binomial" else 0.0
            return estimate(model, inputs, wanted, moving, method="mixed_model", **attributes)[0]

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


def _is_normal(mixed: MixedDesign) -> bool:
    """Whether closed forms can follow the effects: slopes by area, or one level of clusters."""
    slopes = [term for term in mixed.terms if not term.is_intercept]
    finer = [
        t.grouping for t in mixed.terms if t.grouping.in_census and t.grouping.of_areas is None
    ]
    if slopes:
        return not finer and all(term.grouping.of_areas is not None for term in slopes)
    return len(finer) <= 1 and all(grouping.is_nested for grouping in finer)


def _gaussian(
    mixed: MixedDesign,
    inputs: Inputs,
    given: Transform,
    method: str | None,
    is_checked: bool,
    adapts: bool,
    settings: dict[str, Any],
) -> tuple[MixedFit, MixedModel, str]:
    """The plain fit, a model that `adapts` to its residuals' shape, and any doubt of the scale."""
    sample, design, y = inputs.sample, inputs.design, inputs.sample.y
    if has_zeros := adapts and has_mass_at_zero(y):
        design, y = design.within(y != 0), np.where(y == 0, np.median(y[y != 0]), y)
    transform = resolved(given, sample.x, y, design, method or "reml")
    plain = fit = MixedFit.of(mixed, inputs, design, z := transform.forward(y), "gaussian", method)
    residuals, used = z - plain.predictor(), plain.weights > 0
    spread = LogLinearSpread.fit(sample.x, residuals, plain.weights) if adapts else None
    if spread is not None:
        relative = spread.variances(sample.x)
        fit = MixedFit.of(mixed, inputs, design, z, "gaussian", relative_variances=relative)
    model = MixedModel.of(fit, inputs, transform, **settings)
    if adapts:
        gaps = z - fit.predictor([term.grouping.is_absent for term in mixed.terms])
        scores = gaps / np.sqrt(model.effects.noise(mixed.x, relative if spread else 1.0))
        pool = None if is_normal(scores, fit.weights) else error_pool(scores, fit.weights)
        nonzero = None
        if has_zeros:
            other = MixedFit.of(mixed, inputs, inputs.design, 1.0 * (sample.y != 0), "binomial")
            nonzero = other.draw(inputs, model.replicates, (model.seed + 1) % 2**64, model.has_mse)
        if spread or nonzero or pool is not None:
            model = replace(model, pool=pool, spread=spread, nonzero=nonzero, is_normal=False)
    is_rejected, labels = False, (sample.responses[0], transform)
    if is_checked and not (adapts and given.kind == "auto"):
        is_rejected = (
            warn_if_skewed(residuals[used], *labels)
            if spread
            else warn_of_shape(
                residuals[used], sample.x[used] @ plain.point.beta[: mixed.fixed], *labels
            )
        )
    return plain, model, " The survey's residuals reject the transform." * is_rejected


@dataclass(frozen=True, kw_only=True)
class MixedModel(PosteriorModel):
    """Populations whose units have ``x'beta + z'b`` as their linear predictor."""

    effects: MixedDraws
    #: The standardized errors to resample, if they are not normal.
    pool: Floats | None = None
    spread: LogLinearSpread | None = None
    #: For a mass at zero, the binomial model of any other value.
    nonzero: MixedDraws | None = None

    @classmethod
    def of(
        cls, fit: MixedFit, inputs: Inputs, transform: Transform, replicates: int, has_mse: bool
    ) -> MixedModel:
        seed, terms = inputs.options.seed, fit.mixed.terms
        effects = fit.draw(inputs, replicates, seed, integrated=has_mse)
        width = BIN_WIDTH * np.sqrt(fit.point.residual_variance)
        has_slopes = not all(term.is_intercept for term in terms)
        return cls(
            transform=transform,
            replicates=replicates,
            seed=seed,
            closed_form=True,
            is_normal=_is_normal(fit.mixed),
            bins=None if has_slopes else (effects.beta.mean(axis=0), width),
            has_mse=has_mse,
            effects=effects,
        )

    def extend(self, part: CensusPart) -> CensusPart:
        if part.plan.simulates and np.bincount(part.rest.area, part.rest.counts).max() > MOST_UNITS:
            part = part.thinned(np.full(len(part.areas), MOST_UNITS))
        return replace(part, rest=self.effects.mixed.extended(part.rest))

    def draw(self, rows: Population) -> list[Draws]:
        others: dict[str, Any] = {"pool": None if self.pool is None else Pool.of(self.pool)}
        if self.nonzero is not None:
            others["nonzero"] = [self.nonzero.draws(rows, LOGIT)]
        relative = self.spread and self.spread.variances(rows.x)
        return [self.effects.draws(rows, self.transform, relative, **others)]

    def uncertainty(self, family: str) -> str:
        if not self.has_mse:
            return NO_MSE
        shapes = {
            "errors shaped like the survey's residuals": self.pool is not None,
            "a spread that follows the covariates": self.spread is not None,
            "a logit model of the zeros": self.nonzero is not None,
        }
        assumed = "".join(f", {shape}" for shape, holds in shapes.items() if holds)
        groupings = [term.grouping for term in self.effects.mixed.terms]
        absent = dict.fromkeys(each.name for each in groupings if each.is_absent)
        return (
            f"The MSE and the interval come from {self.replicates:,} populations drawn given the "
            f"survey, each with its own coefficients, variances and effects. They assume the "
            f"{family} model with normal effects{assumed}, and that the census is exact."
        ) + f" The census lacks {listing(absent)}, so those effects are averaged over." * bool(
            absent
        )
