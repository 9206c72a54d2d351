"""What a mixed model's fit shows: its tables, and any sign that the model does not hold."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from smallarea.numerics.latent import Effect, LatentModel
from smallarea.numerics.regression import coefficient_table
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import listing, warn
from smallarea.unit.fitting.mixed_effects import MixedFit
from smallarea.unit.groupings import coincide
from smallarea.unit.inputs import Inputs
from smallarea.unit.tabulation import residual_table

#: A coefficient has run away if its standard error, for each deviation of its term, is above this.
SEPARATED = 30.0
#: Counts are overdispersed if their variance is this many times a Poisson's, and this many standard
#: errors above it.
DISPERSION, ERRORS = 1.25, 3.0
#: Twice the gain in log likelihood at which areas plainly have effects: a p-value of 1%.
AREAS_DIFFER = 5.41


def describe(fit: MixedFit, inputs: Inputs) -> dict[str, Any]:
    """Arguments for `tabulate`."""
    names, point = inputs.sample.predictors.names, fit.point
    covariance = point.sandwich() if fit.design.is_weighted else point.covariance
    beta, errors = point.beta[: len(names)], np.diag(covariance)[: len(names)]
    parameters: dict[str, Any] = {
        "beta": pd.Series(beta, names, name="beta"),
        "family": fit.family,
        "method": "reml" if point.restricted else "ml",
        "log_likelihood": point.log_likelihood,
    }
    if fit.mixed.terms[0].graph is not None:
        parts = point.roots[0][0] ** 2
        parameters["phi"] = float(divide(parts[1], parts.sum(), 0.0))
    details = {
        "coefficients": coefficient_table(names, beta, errors),
        **_effect_tables(fit),
        "residuals": residual_table(inputs.sample, *_residuals(fit)),
    }
    by_area = {"shrinkage": inputs.of_sampled(fit.shrinkage, 0.0)}
    return {"parameters": parameters, "details": details, "by_area": by_area}


def _effect_tables(fit: MixedFit) -> dict[str, pd.DataFrame]:
    variances, correlations, effects, point = [], [], [], fit.point
    for at, term in enumerate(fit.mixed.terms):
        group, names, covariance = term.grouping.name, term.names, point.covariances[at]
        variances += [(group, name, covariance[i, i]) for i, name in enumerate(names)]
        scaled = divide(covariance, np.sqrt(np.outer(*[np.diag(covariance)] * 2)))
        pairs = combinations(range(len(names)), 2)
        correlations += [(group, names[i], names[j], scaled[i, j]) for i, j in pairs]
        labels = term.grouping.labels.astype(str)
        order = np.argsort(labels, kind="stable")
        columns = {
            "level": np.repeat(labels[order], len(names)),
            "term": np.tile(names, len(order)),
            "effect": point.modes[at][order].ravel(),
            "std_error": np.sqrt(
                np.abs(np.einsum("gii->gi", point.mode_variances[at][order]))
            ).ravel(),
        }
        effects.append(pd.DataFrame({"group": group, **columns}))
    if fit.family == "gaussian":
        variances.append(("Residual", "", point.residual_variance))
    tables = {
        "variances": pd.DataFrame(variances, columns=["group", "term", "variance"]),
        "random_effects": pd.concat(effects, ignore_index=True),
    }
    if correlations:
        columns_of_pairs = ["group", "term", "other", "correlation"]
        tables["correlations"] = pd.DataFrame(correlations, columns=columns_of_pairs)
    return tables


def _residuals(fit: MixedFit) -> tuple[Floats, Floats]:
    """Fitted values, and residuals that are standard normal if the model holds."""
    from scipy.special import ndtri, pdtr

    y, mean = fit.z, fit.moments(fit.predictor())[0]
    if fit.family == "gaussian":
        scores = np.where(fit.weights > 0, y - mean, np.nan)
        return mean, scores / np.nanstd(scores)
    # Dunn and Smyth's, which place each count at random within its step.
    if fit.family == "binomial":
        low, high = y * (1 - mean), 1 - (1 - y) * mean
    else:
        low, high = pdtr(np.maximum(y - 1, 0), mean) * (y > 0), pdtr(y, mean)
    share = low + (high - low) * np.random.default_rng(0).random(len(y))
    return mean, ndtri(np.clip(share, 1e-15, 1 - 1e-15))


def doubts(fit: MixedFit, inputs: Inputs) -> str:
    """Warns of each, and gives them as sentences for `uncertainty`."""
    checks = [_unconverged, _separated]
    checks += [_overdispersed, _without_areas] if inputs.options.check else []
    found = [pair for check in checks if (pair := check(fit, inputs))]
    for finding, advice in found:
        warn(f"{finding} Nothing is rated reliable. {advice}")
    return "".join(f" {finding}" for finding, _ in found)


def _unconverged(fit: MixedFit, inputs: Inputs) -> tuple[str, str] | None:
    if fit.point.converged:
        return None
    return "The search for the variances did not converge.", "Use fewer random effects."


def _separated(fit: MixedFit, inputs: Inputs) -> tuple[str, str] | None:
    sample = inputs.sample
    errors = np.sqrt(np.diag(fit.point.covariance))[: fit.mixed.fixed] * sample.x.std(axis=0)
    if fit.family == "gaussian" or errors.max() < SEPARATED:
        return None
    terms = np.array(sample.predictors.names)[errors > 0.1 * errors.max()].tolist()
    return (
        f"In the survey, {listing(terms)} can tell the outcome with certainty for some units, so "
        "the estimates for such units rest on the prior.",
        "Merge rare categories, or remove the term.",
    )


def _overdispersed(fit: MixedFit, inputs: Inputs) -> tuple[str, str] | None:
    if fit.family != "poisson":
        return None
    mean, shares = np.exp(fit.predictor()), fit.weights / fit.weights.sum()
    squares = divide((fit.z - mean) ** 2, mean, 0.0)
    left = max(1 - shares @ np.minimum(mean * fit.point.predictor_variances, 1), 0.1)
    excess = squares - left
    error = np.sqrt(shares**2 @ (2 + 1 / np.maximum(mean, 0.01)))
    if (ratio := shares @ squares / left) < DISPERSION or shares @ excess < ERRORS * error:
        return None
    return (
        f"The counts vary {ratio:.1f} times as much as Poisson counts, so the intervals are too "
        "narrow.",
        "Give each record an effect, as in (1 | id). The census need not have that column.",
    )


def _without_areas(fit: MixedFit, inputs: Inputs) -> tuple[str, str] | None:
    """A formula with no effect for the areas claims that its terms explain them."""
    sample, structure = inputs.sample, fit.rated.model.structure
    areas = [term for term in fit.mixed.terms if coincide(term.grouping.member, sample.area)]
    if any(-1 in term.columns for term in areas) or not 1 < len(sample.areas) < len(sample):
        return None
    plain = [term.effect(fit.mixed.x) for term in fit.mixed.terms]
    options: dict[str, Any] = {"family": fit.family, "offset": fit.mixed.offset}
    without, within = (
        LatentModel(sample.x, effects, weights=structure.weights, **options).fit(fit.z)
        for effects in (plain, [*plain, Effect(sample.area, len(sample.areas))])
    )
    if 2 * (within.log_likelihood - without.log_likelihood) < AREAS_DIFFER:
        return None
    return (
        "The areas differ by more than the formula allows, so the intervals are too narrow.",
        f"Add (1 | {sample.area_column}).",
    )
