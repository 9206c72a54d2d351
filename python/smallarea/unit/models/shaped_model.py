"""The nested-error model shaped to a survey: its zeros, its spread and its errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from smallarea.numerics.learners import Learner
from smallarea.runtime.arrays import Floats
from smallarea.runtime.work import Work
from smallarea.unit import kernel
from smallarea.unit.fitting.calibration import quantile_map
from smallarea.unit.fitting.effects import EffectDraws
from smallarea.unit.fitting.errors import LogLinearSpread, error_pool
from smallarea.unit.fitting.learner import cross_fitted
from smallarea.unit.fitting.shape import Shape
from smallarea.unit.inputs import Inputs
from smallarea.unit.models.latent_model import LatentUnitModel, outcome_effects
from smallarea.unit.prediction import BIN_WIDTH
from smallarea.unit.tabulation import residual_table
from smallarea.unit.transforms import Transform

#: About this many values are drawn for the sample, to find the model's own distribution.
MAPPED_VALUES = 300_000
#: The two parts' area effects are tied together if their correlation is this many standard errors.
COUPLED = 2.5


def shaped_model(
    inputs: Inputs, shape: Shape, learner: Learner | None, count: int, **settings: Any
) -> tuple[LatentUnitModel, dict[str, Any]]:
    """The model, and its arguments for `tabulate`."""
    sample, design, z, seed = inputs.sample, shape.design, shape.z, inputs.options.seed
    x, weights, first = sample.x, shape.nested.precisions, shape.fit.effects[sample.area]
    terms, spread, offset = x, shape.spread, np.zeros(len(z))
    if learner is not None:
        learner, found, slope = cross_fitted(learner, x, z, first, design, seed)
        x, offset = np.column_stack([x, np.ones(len(z)), found]), slope * found
        terms, gaps = x[:, -2:-1], z - offset - first
        spread = spread and LogLinearSpread.fit(
            sample.x, gaps - gaps @ weights / weights.sum(), weights
        )
    width = terms.shape[1]
    if shape.has_zeros:
        given = 1.0 * (sample.y != 0), inputs.design, count, (seed + 1) % 2**64
        settings["nonzero"] = outcome_effects(inputs, *given)
        terms = np.column_stack([terms, *_coupling(settings["nonzero"], shape, terms)])
    variances = np.ones(len(z)) if spread is None else spread.variances(x)
    options = {"offset": offset, "relative_variances": variances}
    effects = EffectDraws.fit(terms, z, design, inputs.sampled_populations, count, seed, **options)
    fitted, gaps = (
        offset + effects.fitted(terms, with_clusters=c) for c in (inputs.has_clusters, False)
    )
    beta, coupling = effects.beta[:, :width], effects.beta[:, width:].sum(axis=1)
    if learner is not None:
        beta = np.pad(beta, [(0, 0), (sample.x.shape[1], 1)], constant_values=(0, slope))
    _, cluster, unit = effects.variances
    scores = (z - fitted) / np.sqrt(unit * variances + cluster * (not inputs.has_clusters))
    model = LatentUnitModel(
        transform=shape.transform,
        replicates=count,
        seed=seed,
        is_normal=shape.is_published,
        bins=(beta.mean(axis=0), BIN_WIDTH * float(np.sqrt(max(unit, cluster / 4)))),
        effects=replace(effects, beta=beta),
        pool=None if shape.is_normal else error_pool(scores, weights),
        spread=spread,
        coupling=coupling,
        learner=learner,
        **settings,
    )
    scores = np.where(weights > 0, scores / scores[weights > 0].std(), np.nan)
    attributes, unit = model.describe(inputs, residual_table(sample, fitted, scores)), 1.0
    if shape.is_mapped:
        model, unit = _mapped(model, inputs, x)
    if inputs.keeps_sample:
        effects = model.effects.of_unsampled((z - gaps) / unit, inputs.sampled_populations)
        model = replace(model, effects=effects)
    return model, attributes


def _coupling(nonzero: EffectDraws, shape: Shape, terms: Floats) -> list[Floats]:
    """The first part's area effects as a term of the second, where the two go together."""
    own, other = shape.fit.effects, nonzero.areas.mean(axis=0)
    if len(own) < terms.shape[1] + 10 or min(own.std(), other.std()) < 1e-9:
        return []
    return [other[shape.design.area]] * bool(
        np.corrcoef(own, other)[0, 1] ** 2 * len(own) > COUPLED**2
    )


def _mapped(model: LatentUnitModel, inputs: Inputs, x: Floats) -> tuple[LatentUnitModel, float]:
    """With the way back to the response's scale taken from the survey, and its unit.

    Where no transform makes the errors normal, their sum with the effects is seldom distributed as
    the data are. Quantile mapping mends that, and leaves the order of areas and units to the model.
    """
    sample, effects = inputs.sample, model.effects
    frame = sample.frame if inputs.has_clusters else sample.frame[[]]
    draws = model.draw(rows := replace(inputs.surveyed, x=x, frame=frame))[0]
    draws = replace(
        draws[: MAPPED_VALUES // len(sample) + 1], transform=Transform("none"), nonzero=[]
    )
    drawn = kernel.values(rows, draws, Work())[2]
    transform, center, unit = quantile_map(drawn, sample.y, effects.design.weights)
    changes = {"effects": effects.rescaled(center, unit), "coupling": model.coupling / unit}
    return replace(model, transform=transform, **changes), unit
