"""Coefficients pulled towards zero, as far as the areas fail to tell them apart from it.

With tens of areas and several correlated covariates, the error of the coefficients is much of each
estimate's. Those of the standardized terms get one normal prior, whose deviation is integrated out.
Predictions are linear in the coefficients, so this follows any fit and repeats none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smallarea.area.inputs import Design
from smallarea.area.options import Options
from smallarea.area.predictions import Fitted, coefficient_factors, coefficients
from smallarea.area.problem import Part, Problem
from smallarea.runtime.arrays import Floats

#: With fewer terms than this besides the intercept, nothing is gained (Stein, 1956).
LEAST_TERMS = 3
#: On a curved scale, a longer move than this outruns the normal approximation to the likelihood. It
#: comes of a category with no case, whose coefficient only seems to be unknown.
FURTHEST = 3.0


def regularized(parts: list[Part], design: Design, options: Options) -> list[Part]:
    """By default, only for a survey's own direct estimates."""
    ((problem, fitted),) = parts
    is_usual = options.direct is not None and problem.original.function is not None
    wanted = is_usual if options.ridge is None else options.ridge
    return [(problem, _with_ridge(problem, fitted, design) if wanted else fitted)]


def _with_ridge(problem: Problem, fitted: Fitted, design: Design) -> Fitted:
    if fitted.regression is None or "Intercept" not in design.terms:
        return fitted
    beta, covariance, exposure = fitted.regression
    spreads = (design.basis[problem.response.sampled] @ np.linalg.inv(design.to_terms)).std(axis=0)
    standardized = (spreads[:, None] * design.to_terms)[np.array(design.terms) != "Intercept"]
    if len(standardized) < LEAST_TERMS:
        return fitted
    change, after = _posterior(standardized, beta, covariance)
    moves = np.abs(design.basis @ change)[problem.response.sampled]
    if problem.scale.name != "original" and moves.max() > FURTHEST:
        return fitted
    rows = exposure if fitted.places is None else exposure[fitted.places]
    old, scale = fitted.prediction, problem.scale
    mean = old.mean + rows @ change
    mse = np.maximum(old.mse + ((rows @ (after - covariance)) * rows).sum(axis=1), old.mse / 10)
    if problem.effective_sizes is not None and scale.name != "original":
        # On a curved scale, the intercept must move a little more to keep the number of cases.
        seen = problem.response.sampled
        sizes = problem.effective_sizes[seen]
        cases = sizes @ scale.moments(old.mean[seen], old.mse[seen])[0]
        step = np.linalg.solve(design.to_terms, np.array(design.terms) == "Intercept")
        for _ in range(3):
            at = mean[seen], mse[seen]
            slope = sizes @ (scale.slope(*at) * (rows[seen] @ step))
            change = change + step * (cases - sizes @ scale.moments(*at)[0]) / slope
            mean = old.mean + rows @ change
    narrower = np.sqrt(mse / np.maximum(old.mse, 1e-300))
    new = replace(
        old,
        mean=mean,
        synthetic=old.synthetic + design.basis @ change,
        g1=np.minimum(old.g1, mse),
        mse=mse,
        interval=old.interval and tuple(mean + (x - old.mean) * narrower for x in old.interval),
    )
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        ratios = np.divide(scale.moments(mean, mse), scale.moments(old.mean, old.mse))
    for name, ratio in zip(("original_estimate", "original_mse"), ratios, strict=True):
        if (known := getattr(old, name)) is not None:
            new = replace(new, **{name: known * np.nan_to_num(ratio, nan=1.0)})
    series, table = coefficients(design, beta + change, after)
    shared = [
        coefficient_factors(exposure, after) if x.source == "beta" else x for x in fitted.shared
    ]
    return replace(
        fitted,
        prediction=new,
        parameters=fitted.parameters | {"beta": series},
        details=fitted.details | {"coefficients": table},
        shared=tuple(shared),
    )


def _posterior(standardized: Floats, beta: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The change in the coefficients, and their new covariance. The deviation's prior is flat."""
    variances, axes = np.linalg.eigh(standardized @ covariance @ standardized.T)
    variances = np.maximum(variances, 1e-14 * variances[-1])
    found, reach = axes.T @ standardized @ beta, covariance @ standardized.T @ axes
    priors = np.geomspace(variances[0] / 1e4, 1e4 * (variances + found**2).max(), 400)
    totals = priors[:, None] + variances
    logs = (np.log(priors) - (np.log(totals) + found**2 / totals).sum(axis=1)) / 2
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    pulls = found / totals
    gaps = pulls - weights @ pulls
    inner = (gaps.T * weights) @ gaps - np.diag(weights @ (1 / totals))
    return -reach @ (weights @ pulls), covariance + reach @ inner @ reach.T
