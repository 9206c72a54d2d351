"""Binomial, Poisson and BYM2 area models, with their variances integrated out."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from smallarea.area.bym2 import bym2_components
from smallarea.area.components import METHODS
from smallarea.area.independent import Model
from smallarea.area.inputs import Design
from smallarea.area.linearization import converge
from smallarea.area.options import Options
from smallarea.area.predictions import (
    Fitted,
    Prediction,
    coefficient_factors,
    coefficients,
    criteria,
)
from smallarea.area.problem import Part, Problem
from smallarea.numerics.latent import Effect, Graph, LatentModel, SpatialEffect
from smallarea.results.factors import Factors
from smallarea.runtime.methods import Fit

#: The draws that carry a spatial model's joint errors.
DRAWS = 200


def prepare_latent(
    problem: Problem, design: Design, weights: Any, options: Options, pilot: Any
) -> Fit[list[Part]]:
    """With the neighbors' `weights` the effects are BYM2, and otherwise independent.

    `pilot` fits the plain model, which settles any sampling variances that follow the level.
    """
    order = problem.rows.areas.order()
    each = np.arange(len(order))
    effect = Effect(each, len(each)) if weights is None else SpatialEffect(each, Graph(weights))
    fit = partial(_fit, design, effect, order, options)

    def run() -> list[Part]:
        function = problem.original.function
        is_settled = function is None or function.own is None or function.is_rate
        return [fit(problem if is_settled else converge([problem], pilot)[0][0])]

    return run


def _fit(design: Design, effect: Any, order: Any, options: Options, problem: Problem) -> Part:
    original, working, scale = problem.original, problem.response, problem.scale
    seen, is_spatial = original.sampled, isinstance(effect, SpatialEffect)
    given: dict[str, Any]
    if problem.family == "gaussian":
        y, given = working.direct, {"variances": working.variance}
    else:
        sizes = np.where(seen, problem.effective_sizes, 1.0)
        y = original.direct * sizes
        given = {"trials": sizes} if problem.family == "binomial" else {"offset": np.log(sizes)}
    model = LatentModel(
        design.basis[order],
        [effect],
        family=problem.family,
        weights=seen[order] * 1.0,
        **{name: values[order] for name, values in given.items()},
    )
    posterior, back = model.posterior(y[order]), np.argsort(order)
    marginals = posterior.marginals()
    mean, variance = marginals.mean[back], marginals.variance[back]
    ends = tuple(marginals.quantile(share)[back] for share in (0.025, 0.975))
    synthetic = design.basis @ posterior.beta
    prediction = Prediction(mean, synthetic, variance, variance, interval=ends)
    if scale.back_transform == "corrected" and scale.name != "original":
        with np.errstate(over="ignore", invalid="ignore"):
            estimate, mse = (each[back] for each in marginals.moments(scale.inverse))
        prediction = replace(prediction, original_estimate=estimate, original_mse=mse)
    if problem.family != "gaussian":
        problem = problem.about(mean, variance, synthetic)[0]
        working = problem.response
    area_variance = float(posterior.covariances[0].item())
    # Residuals and shrinkage are those of the normal model that matches the fit.
    direct, sampling = (np.where(seen, x, 0.0) for x in (working.direct, working.variance))
    normal = Model(design.basis, direct, sampling, seen, METHODS["reml"])
    unexplained = np.full(len(seen), area_variance)
    exposure = normal.pull(unexplained)[:, None] * design.basis
    beta, table = coefficients(design, posterior.beta, posterior.covariance)
    parameters: dict[str, Any] = {"beta": beta, "area_variance": area_variance, "boundary": False}
    details = {"coefficients": table}
    shared: tuple[Factors, ...] = ()
    if is_spatial:
        details["components"] = bym2_components(posterior)
        parameters["phi"] = float(details["components"]["estimate"].iloc[1])
    else:
        parameters |= criteria(model.fit(y[order]).log_likelihood, len(beta) + 1, int(seen.sum()))
    if options.mse != "none" and is_spatial:
        draws = posterior.draw(DRAWS, options.seed)
        errors = draws.beta @ design.basis[order].T + draws.effects[0][..., 0] - marginals.mean
        shared = (Factors.of_replicates(errors.T[back]),)
    elif options.mse != "none":
        shared = (coefficient_factors(exposure, posterior.covariance),)
    sentence = (
        "The MSE is the posterior variance under weakly informative priors, and intervals are "
        "credible ones; it takes the model to be true and the "
        + ("sampling variances" if problem.family == "gaussian" else "effective sample sizes")
        + " to be known."
    )
    return problem, Fitted(
        prediction,
        normal.influence(unexplained, synthetic),
        parameters,
        details,
        "The MSE was not estimated." if options.mse == "none" else sentence,
        has_mse=options.mse != "none",
        shared=shared,
        regression=None if is_spatial else (posterior.beta, posterior.covariance, exposure),
        has_own_errors=not is_spatial,
    )
