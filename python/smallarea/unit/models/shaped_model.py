"""The nested-error model shaped to a survey: its zeros, its spread and its errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from smallarea.numerics.learners import Learner
from smallarea.unit.fitting.effects import EffectDraws
from smallarea.unit.fitting.errors import LogLinearSpread, error_pool
from smallarea.unit.fitting.learner import cross_fitted
from smallarea.unit.fitting.shape import Shape
from smallarea.unit.inputs import Inputs
from smallarea.unit.models.latent_model import LatentUnitModel, outcome_effects
from smallarea.unit.models.nested_model import BIN_WIDTH
from smallarea.unit.tabulation import residual_table


def shaped_model(
    inputs: Inputs, shape: Shape, learner: Learner | None, count: int, **settings: Any
) -> tuple[LatentUnitModel, dict[str, Any]]:
    """The model, and its arguments for `tabulate`."""
    sample, design, z, seed = inputs.sample, shape.design, shape.z, inputs.options.seed
    x, weights, options = sample.x, shape.nested.precisions, {}
    if learner is not None:
        learner, found, slope = cross_fitted(
            learner, x, z, shape.fit.effects[sample.area], design, seed
        )
        x, options["offset"] = np.column_stack([x, np.ones(len(z)), found]), slope * found
        if shape.spread is not None:
            gaps = z - slope * found - shape.fit.effects[sample.area]
            spread = LogLinearSpread.fit(
                sample.x, gaps - np.average(gaps, weights=weights), weights
            )
            shape = replace(shape, spread=spread)
    variances = np.ones(len(z)) if shape.spread is None else shape.spread.variances(x)
    terms = x if learner is None else x[:, -2:-1]
    rates, options["relative_variances"] = inputs.sampling_rates, variances
    effects = EffectDraws.fit(terms, z, design, rates, count, seed, **options)
    if learner is not None:
        beta = np.pad(effects.beta, [(0, 0), (sample.x.shape[1], 1)], constant_values=(0, slope))
        effects = replace(effects, beta=beta)
    fitted = effects.fitted(x, with_clusters=inputs.has_clusters)
    _, cluster, unit = effects.variances
    scores = (z - fitted) / np.sqrt(unit * variances + cluster * (not inputs.has_clusters))
    if inputs.keeps_sample:
        gaps = z - effects.fitted(x, with_clusters=False)
        effects = effects.of_unsampled(gaps, inputs.sampled_populations)
    if shape.has_zeros:
        other = (seed + 1) % 2**64
        settings["nonzero"] = outcome_effects(
            inputs, 1.0 * (sample.y != 0), inputs.design, count, other
        )
    model = LatentUnitModel(
        transform=shape.transform,
        replicates=count,
        seed=seed,
        is_normal=shape.is_published,
        bins=(effects.beta.mean(axis=0), BIN_WIDTH * float(np.sqrt(max(unit, cluster / 4)))),
        effects=effects,
        pool=None if shape.is_normal else error_pool(scores, weights),
        spread=shape.spread,
        learner=learner,
        **settings,
    )
    scores = np.where(weights > 0, scores / scores[weights > 0].std(), np.nan)
    return model, model.describe(inputs, residual_table(sample, fitted, scores))
