"""Populations drawn from a fitted mixed model, shaped to the survey's residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import listing
from smallarea.runtime.work import Work
from smallarea.unit import kernel
from smallarea.unit.bootstrap import NO_MSE
from smallarea.unit.census_part import CensusPart
from smallarea.unit.fitting.calibration import quantile_map
from smallarea.unit.fitting.errors import LogLinearSpread, error_pool, has_mass_at_zero, is_normal
from smallarea.unit.fitting.mixed_effects import MixedDraws, MixedFit
from smallarea.unit.fitting.mixed_terms import MixedDesign
from smallarea.unit.fitting.shape import Shape
from smallarea.unit.fitting.transform_choice import resolved
from smallarea.unit.indicators import UnitIndicator, depend_on_shape
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Pool, Population
from smallarea.unit.models.latent_model import LOGIT, MOST_UNITS
from smallarea.unit.models.shaped_model import MAPPED_VALUES
from smallarea.unit.posterior_model import PosteriorModel
from smallarea.unit.residual_shape import warn_if_skewed, warn_of_shape
from smallarea.unit.transforms import Transform

#: Closed forms merge units whose predictions are this close, in errors or on the link's scale.
BIN_WIDTH = 0.2


@dataclass(frozen=True, kw_only=True)
class MixedModel(PosteriorModel):
    """Populations whose units have ``x'beta + z'b`` as their linear predictor."""

    effects: MixedDraws
    #: The scale of the fit. `transform` differs if values are mapped to the survey's distribution,
    #: and then takes them less `center` and over `unit`.
    fitted_on: Transform
    center: float = 0.0
    unit: float = 1.0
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
            is_normal=fit.mixed.has_closed_forms,
            bins=None if has_slopes else (effects.beta.mean(axis=0), width),
            has_mse=has_mse,
            effects=effects,
            fitted_on=transform,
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
        found = self.effects.draws(rows, self.transform, relative, **others)
        return [found if (self.center, self.unit) == (0, 1) else self._rescaled(found)]

    def _rescaled(self, draws: Draws) -> Draws:
        terms = [
            term._replace(given=term.given / self.unit, deviations=term.deviations / self.unit)
            for term in draws.terms
        ]
        scaled: Any = {name: getattr(draws, name) / self.unit for name in ("beta", "deviations")}
        return replace(
            draws, effects=(draws.effects - self.center) / self.unit, terms=terms, **scaled
        )

    def mapped(self, inputs: Inputs, weights: Floats) -> MixedModel:
        """With the way back to the response's scale taken from the survey's own distribution."""
        whole = replace(self.effects, complement=0 * self.effects.complement)
        rows = replace(inputs.surveyed, x=self.effects.mixed.x)
        draws = replace(self, effects=whole, nonzero=None).draw(rows)[0]
        draws = replace(draws[: MAPPED_VALUES // len(weights) + 1], transform=Transform("none"))
        drawn = kernel.values(rows, draws, Work())[2]
        transform, center, unit = quantile_map(drawn, inputs.sample.y, weights)
        return replace(self, transform=transform, center=center, unit=unit, is_normal=False)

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


def of_amounts(
    mixed: MixedDesign,
    inputs: Inputs,
    wanted: list[UnitIndicator],
    given: Transform,
    method: str | None,
    adapts: bool,
    settings: dict[str, Any],
) -> tuple[MixedFit, MixedModel, str]:
    """The formula's own fit, a model that `adapts` to the survey, and any doubt of the scale."""
    sample, check, is_auto = inputs.sample, inputs.options.check, given.kind == "auto"
    if not (adapts and (is_auto or (check and depend_on_shape(wanted, given)))):
        transform = resolved(given, sample.x, sample.y, inputs.design, method or "reml")
        z, is_trusted = transform.forward(sample.y), False
        plain = MixedFit.of(mixed, inputs, inputs.design, z, "gaussian", method)
        fit = plain.adapted(inputs) if adapts and settings["has_mse"] else plain
        model = MixedModel.of(fit, inputs, transform, **settings)
    else:
        of_means = all(each.is_linear for each in wanted)
        shape = Shape.of(inputs, given, method or "reml", has_mass_at_zero(sample.y), of_means)
        plain = MixedFit.of(mixed, inputs, shape.design, shape.z, "gaussian", method)
        model, is_trusted = _shaped(plain, shape, inputs, settings), is_auto and not shape.is_tied
    is_doubtful = check and depend_on_shape(wanted, model.fitted_on) and not is_trusted
    is_rejected = is_doubtful and _is_rejected(plain, model, inputs)
    return plain, model, " The survey's residuals reject the transform." * is_rejected


def _shaped(plain: MixedFit, shape: Shape, inputs: Inputs, settings: dict[str, Any]) -> MixedModel:
    """With the spread, the errors and the zeros that the survey shows."""
    sample, mixed = inputs.sample, plain.mixed
    spread = LogLinearSpread.fit(sample.x, plain.z - plain.predictor(), plain.weights)
    options = {"relative_variances": spread.variances(sample.x)} if spread else {}
    fit = plain.adapted(inputs, **options)
    model = MixedModel.of(fit, inputs, shape.transform, **settings)
    gaps = fit.z - fit.predictor([term.grouping.is_absent for term in mixed.terms])
    scores = gaps / np.sqrt(model.effects.noise(mixed.x, *options.values()))
    shape, nonzero = replace(shape, spread=spread, is_normal=is_normal(scores, fit.weights)), None
    if shape.has_zeros:
        other = MixedFit.of(mixed, inputs, inputs.design, 1.0 * (sample.y != 0), "binomial")
        nonzero = other.draw(inputs, model.replicates, (model.seed + 1) % 2**64, model.has_mse)
    model = replace(
        model,
        pool=None if shape.is_normal else error_pool(scores, fit.weights),
        spread=spread,
        nonzero=nonzero,
        is_normal=model.is_normal and shape.is_published,
    )
    return model.mapped(inputs, shape.design.weights) if shape.is_mapped else model


def _is_rejected(fit: MixedFit, model: MixedModel, inputs: Inputs) -> bool:
    residuals, rest = (
        fit.z - fit.predictor(),
        (fit.weights, inputs.sample.responses[0], model.fitted_on),
    )
    if model.spread is not None:
        return warn_if_skewed(residuals, *rest)
    return warn_of_shape(residuals, inputs.sample.x @ fit.point.beta[: fit.mixed.fixed], *rest)
