"""Rates under the unit-level logit model with an effect for each area."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea import _core
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.numerics.regression import coefficient_table
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Flags, Floats, divide
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import (
    InputError,
    counted,
    listing,
    warn,
    whole_number,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import one_blas_thread
from smallarea.runtime.work import Work
from smallarea.unit.bootstrap import NO_MSE, BootstrapModel, EitherMse, replicates_of
from smallarea.unit.census_part import CensusPart
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.kernel import Draws, Population, Purpose
from smallarea.unit.models.latent_model import (
    LOGIT,
    LOOSE,
    LatentUnitModel,
    draw_count,
    outcome_effects,
)
from smallarea.unit.outcomes import line_deviation, outcome_of, require_variation
from smallarea.unit.prediction import estimate
from smallarea.unit.sample import Sample
from smallarea.unit.tabulation import residual_table

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
RULE = _NODES.tolist(), _WEIGHTS.tolist()
#: The deviations of the effects that searches start from. The best maximum is kept.
STARTS = (0.05, 0.5, 2.0)
#: A deviation below the first is zero, and one above the second has run away.
SMALLEST_SIGMA, LARGEST_SIGMA = 1e-4, 9.9
#: A standard error this large, in log odds for each deviation of a term, marks separation.
SEPARATED = 30.0
#: The width of the bins that the bootstrap uses, in log odds.
BIN_WIDTH = 0.2


@method
def logit_mixed(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    count: str | None = None,
    census_has_sample: bool = True,
    method: Literal["ml", "adjusted_ml"] = "ml",
    predictor: Literal["best", "plug_in"] = "best",
    finite_population: bool = True,
    weighted: bool = True,
    clustered: bool = True,
    mse: EitherMse | None = None,
    bootstrap: int = 200,
    draws: int | None = None,
    seed: int = 0,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    partial_census: bool = False,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Estimate a rate in every area from a logit model with a normal area effect.

    Parameters
    ----------
    formula : str
        The outcome and its predictors, as in ``"unemployed ~ age + education"``.
    survey : Survey
        The sample, with its `area`.
    census : path or frame
        A row for each unit of the population, with the survey's area column and the predictors.
    *indicators : Indicator
        The `Mean` (the default), `Total` or `Share` of an outcome of zeros and ones. Or the
        `Poverty` head count of an amount, or the `Share` of one category, whose outcome is then
        modeled. All must describe one outcome.
    method : {"ml", "adjusted_ml"}
        Maximum likelihood, or the likelihood times the effects' deviation, which is never zero.
    predictor : {"best", "plug_in"}
        Average over the distribution of an area's effect given its sample, or use its mode.
        This and `method` describe the published fit, for a survey with no weights or clusters.
    count, census_has_sample, finite_population, weighted, clustered, mse, bootstrap, draws, seed
        As in `empirical_best`.
    levels, geography, partial_census, check, threads, executor, progress
        As in `nested_error`.

    Returns
    -------
    Estimates
        A row for each area of the census and each indicator.

    Notes
    -----
    ``details["effects"]`` has the mean and mode of each sampled area's effect in log odds, and
    ``details["residuals"]`` has Dunn and Smyth's randomised quantile residuals. The rest is as in
    `nested_error`.

    Examples
    --------
    Each town's rate moves from its sample's, 10% or 90%, a little toward the other's.

    >>> import pandas as pd
    >>> import smallarea as sa
    >>> ill = [1] + [0] * 9 + [1] * 9 + [0]
    >>> people = pd.DataFrame({"town": ["Ash"] * 10 + ["Elm"] * 10, "ill": ill})
    >>> towns = pd.DataFrame({"town": ["Ash", "Elm"], "people": 5000})
    >>> fit = sa.logit_mixed("ill ~ 1", sa.Survey(people, area="town"), towns, count="people")
    >>> fit.table["estimate"].round(2).tolist()
    [0.14, 0.86]

    References
    ----------
    Jiang and Lahiri (2001). Annals of the Institute of Statistical Mathematics 53, 217-243.
    """
    options, sample = from_arguments(Options, locals()), Sample.of(formula, survey)
    replicates, inputs = replicates_of(mse, bootstrap), Inputs.of(sample, options, clusters=True)
    draws = None if draws is None else whole_number("draws", draws, least=1)
    y, outcome, wanted = outcome_of(inputs.indicators, sample)
    require_variation(sample, y, outcome)
    inputs, design = replace(inputs, sample=replace(sample, values=y[:, None])), inputs.design
    if mse == "bootstrap" and design.is_complex:
        raise InputError(
            "The logit model's bootstrap draws simple random samples. Leave out mse=, or give "
            "weighted=False and clustered=False."
        )

    def fitted() -> Estimates:
        model: Any = None
        if not design.is_complex:
            adjusted, plug_in = method == "adjusted_ml", predictor == "plug_in"
            model = LogitModel.of(inputs, outcome, adjusted, plug_in=plug_in, replicates=replicates)
            attributes = model.describe(inputs, outcome)
            is_loose = mse == "posterior" or (mse is None and model.relative_error > LOOSE)
            if not (is_loose and replicates):
                model = model.bootstrapped(inputs)
                return estimate(model, inputs, wanted, line_deviation(inputs), **attributes)[0]
        count = draw_count(inputs, wanted, replicates, draws)
        effects = outcome_effects(inputs, y, design, count, options.seed)
        model = LatentUnitModel(
            transform=LOGIT,
            replicates=count,
            seed=options.seed,
            closed_form=True,
            is_normal=True,
            bins=(effects.beta.mean(axis=0), BIN_WIDTH),
            has_mse=replicates > 0,
            effects=effects,
            predictor=model and replace(model, replicates=0),
        )
        if design.is_complex:
            attributes = _describe(model, inputs, outcome)
        attributes["uncertainty"] = model.uncertainty("the logit model with normal effects")
        return estimate(model, inputs, wanted, line_deviation(inputs), **attributes)[0]

    def fit() -> Estimates:
        with one_blas_thread():
            return fitted()

    return fit


def _describe(model: LatentUnitModel, inputs: Inputs, outcome: str) -> dict[str, Any]:
    sample, effects = inputs.sample, model.effects
    attributes = model.describe(inputs, _residuals(sample, effects.fitted(sample.x)))
    mean = effects.areas.mean(axis=0)
    areas = {"area": sample.areas.labels, "n": sample.sizes, "effect": mean, "effect_mode": mean}
    attributes["details"]["effects"] = pd.DataFrame({**areas, "shrinkage": effects.shrinkage})
    separated = _separating_terms(sample, inputs.design.weights > 0)
    if separated:
        _warn_of_separation(separated, outcome)
    return attributes | {"method": "logit_mixed", "complete": not separated}


def _separating_terms(sample: Sample, used: Flags) -> list[str]:
    """The categories in which every unit has the same outcome."""
    x, y = sample.x[used], sample.y[used]
    dummies = np.flatnonzero(np.isin(x, (0, 1)).all(axis=0) & (np.ptp(x, axis=0) > 0))
    is_settled = [any(np.ptp(y[x[:, at] == side]) == 0 for side in (0, 1)) for at in dummies]
    return [sample.predictors.names[at] for at in dummies[is_settled]] if len(dummies) else []


def _residuals(sample: Sample, log_odds: Floats) -> pd.DataFrame:
    """Dunn and Smyth's, which are standard normal if the model holds."""
    from scipy.special import expit, ndtri

    fitted, place = expit(log_odds), np.random.default_rng(0).random(len(sample))
    share = np.where(sample.y == 1, 1 - fitted * place, (1 - fitted) * place)
    return residual_table(sample, fitted, ndtri(np.clip(share, 1e-15, 1 - 1e-15)))


@dataclass(frozen=True, kw_only=True)
class LogitModel(BootstrapModel):
    """The logit mixed model, fitted by adaptive Gauss-Hermite quadrature."""

    #: The sample with the terms of `Sample.basis`, and what turns their coefficients into `beta`.
    basis: Population
    to_beta: Floats
    adjusted: bool
    plug_in: bool
    #: What the kernel found. Its `parameters` are the basis's coefficients and then `sigma`.
    fit: dict[str, Floats]
    beta: Floats
    sigma: float

    @classmethod
    def of(cls, inputs: Inputs, outcome: str, adjusted: bool, **settings: Any) -> LogitModel:
        (x, to_beta), y = inputs.sample.basis(), inputs.sample.y
        basis, start, fits = (
            replace(inputs.surveyed, x=x),
            x.mean(axis=0) * np.log(y.mean() / (1 - y.mean())),
            [],
        )
        for sigma in STARTS:
            fits += _core.logit_fits(basis, y[None], [*start, sigma], RULE, adjusted, 1e-13, Work())
            start = fits[0]["parameters"][:-1]
        best = max(fits, key=lambda fit: round(fit["heights"][0], 7))
        beta, sigma = to_beta @ best["parameters"][:-1], best["parameters"][-1]
        if sigma > LARGEST_SIGMA or not best["heights"][2] < 1e-2:
            raise InputError(
                f"The logit model of {outcome} did not converge. The areas or the covariates "
                "almost determine the outcome. Use fewer terms, or larger areas."
            )
        settings |= {"basis": basis, "to_beta": to_beta, "adjusted": adjusted, "fit": best}
        settings |= {"beta": beta, "sigma": sigma * (sigma >= SMALLEST_SIGMA)}
        settings |= {"closed_form": True, "is_normal": True, "bins": (beta, BIN_WIDTH)}
        return cls(transform=LOGIT, seed=inputs.options.seed, extremes=(0, 1), **settings)

    @property
    def relative_error(self) -> float:
        """The standard error of the area variance, over its estimate."""
        information = self.fit["information"].reshape(len(self.beta) + 1, -1)
        variance = abs(np.linalg.pinv(information, hermitian=True)[-1, -1])
        return float(divide(2 * variance**0.5, self.sigma, np.inf))

    def draw(self, rows: Population) -> list[Draws]:
        effects = self.sigma * Purpose.TRUE_EFFECTS.normals(self.seed, rows.keys, self.replicates)
        return [Draws.of(self.transform, self.beta, effects, 0.0, seed=self.seed)]

    def refit(self, z: Floats, work: Work) -> Arrays:
        # At zero the slope is zero, so a search from there would never leave.
        start = [*self.fit["parameters"][:-1], max(self.sigma, 0.2)]
        fits = _core.logit_fits(self.basis, z, start, RULE, self.adjusted, 1e-3, work)
        parameters = np.array([fit["parameters"] for fit in fits])
        effects = [[*fit["effects"], 0, 0, fit["parameters"][-1] ** 2] for fit in fits]
        return {
            "beta": parameters[:, :-1] @ self.to_beta.T,
            "effects": np.reshape(effects, (len(z), -1, 3)),
        }

    def predict(
        self, part: CensusPart, indicators: list[UnitIndicator], observed: Floats
    ) -> Arrays:
        """The estimate averages over quadrature nodes. A refit's effects are taken as normal."""
        nodes = np.append(self.fit["nodes"], [self.sigma * _NODES, _WEIGHTS / _WEIGHTS.sum()])
        effects, weights = nodes.reshape(-1, 2, len(_NODES))[part.rest.sampled].transpose(1, 2, 0)
        if self.plug_in:
            effects = np.append(self.fit["effects"][::3], 0.0)[None, part.rest.sampled]
            weights = np.ones_like(effects)
        draws = Draws.of(self.transform, self.beta, effects, 0.0)
        totals = part.expected(indicators, draws, part.of_observed(part.plan.sample.values))[0]
        found = {"estimate": (weights[..., None] * totals).sum(axis=0, keepdims=True)}
        if self.replicates:
            mode, mean, variance = self.refits["effects"][:, part.rest.sampled].transpose(2, 0, 1)
            effect = (mode, 0.0) if self.plug_in else (mean, np.sqrt(np.maximum(variance, 0)))
            draws = Draws.of(self.transform, self.refits["beta"], *effect)
            found["refitted"] = part.expected(indicators, draws, observed, self.bins)[0]
        return {name: part.by_domain(totals) for name, totals in found.items()}

    def describe(self, inputs: Inputs, outcome: str) -> dict[str, Any]:
        sample, terms, names = inputs.sample, len(self.beta), inputs.sample.predictors.names
        if at_zero := self.sigma == 0:
            warn(
                "The area variance is estimated as zero, so areas differ only by their covariates. "
                "Nothing is rated reliable. method='adjusted_ml' keeps it positive."
            )
        free = slice(terms + 1 - at_zero)
        information = self.fit["information"].reshape(terms + 1, -1)[free, free]
        inverse = np.linalg.pinv(information, hermitian=True)[:terms, :terms]
        covariance = self.to_beta @ inverse @ self.to_beta.T
        if separated := np.diag(inverse).max() > SEPARATED**2:
            errors = np.sqrt(np.diag(covariance)) * sample.x.std(axis=0)
            _warn_of_separation(np.array(names)[errors > 0.1 * errors.max()].tolist(), outcome)
        mode, mean, spread = self.fit["effects"].reshape(-1, 3).T * (not at_zero)
        shrinkage = np.clip(1 - divide(spread, self.sigma**2, 1.0), 0, 1)
        areas = {"area": sample.areas.labels, "n": sample.sizes, "effect": mean}
        limit = ", and is too small because a parameter is at its limit" * bool(
            at_zero or separated
        )
        uncertainty = (
            f"The MSE comes from a parametric bootstrap of {counted(self.replicates, 'replicate')} "
            "that refits the model; it assumes the logit model, and leaves out any error in the "
            f"census{limit}."
        )
        return {
            "method": "logit_mixed",
            "uncertainty": uncertainty if self.replicates else NO_MSE,
            "complete": not limit,
            "by_area": {"shrinkage": inputs.of_sampled(shrinkage, 0.0)},
            "parameters": {
                "beta": pd.Series(self.beta, names, name="beta"),
                "area_variance": float(self.sigma**2),
                "log_likelihood": float(self.fit["heights"][1]),
            },
            "details": {
                "coefficients": coefficient_table(names, self.beta, covariance),
                "effects": pd.DataFrame({**areas, "effect_mode": mode, "shrinkage": shrinkage}),
                "residuals": _residuals(sample, sample.x @ self.beta + mode[sample.area]),
            },
        }


def _warn_of_separation(terms: list[str], outcome: str) -> None:
    warn(
        f"In the survey, {listing(terms)} can tell {outcome} with certainty for some units. Such "
        "units get a chance of 0 or 1 in the census, and the MSE does not show how uncertain "
        "that is. Merge rare categories, or remove the term."
    )
