"""Small area estimates from M-quantile regression, which outliers disturb little."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea import _core
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.numerics.regression import coefficient_table
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import (
    InputError,
    counted,
    one_of,
    real_number,
    together,
    warn,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.groups import run_sums
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import one_blas_thread
from smallarea.runtime.work import Work, thread_count
from smallarea.unit.bootstrap import NO_MSE, BootstrapModel, BootstrapMse, replicates_of
from smallarea.unit.census_part import CensusPart
from smallarea.unit.fitting.quantile_lines import OUTLYING, block_residuals, condensed, lines_at
from smallarea.unit.fitting.transform_choice import resolved
from smallarea.unit.indicators import UnitIndicator, depend_on_shape
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.kernel import Draws, Pool, Population, Purpose
from smallarea.unit.prediction import estimate
from smallarea.unit.residual_shape import ERRORS, warn_if_fanned
from smallarea.unit.sample import Sample
from smallarea.unit.survey_design import HIDDEN_CLUSTERS
from smallarea.unit.tabulation import residual_table
from smallarea.unit.transforms import Transform, TransformName

#: The plain mean is warned of once its bias passes this share of the residuals' scale.
NOTABLE_BIAS = 0.1
#: For the estimate and for a replicate: the length to which pooled residuals are condensed, and the
#: fewest pairs of a unit and a residual. An area with a large sample has a small error, so it takes
#: more pairs for each sampled unit, up to a limit.
POOL, PAIRS, REPLICATE_PAIRS, PAIRS_PER_SAMPLED, MOST_PAIRS = 46_368, 10_946, 987, 64, 121_393


@method
def m_quantile(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    bias_adjusted: bool = False,
    residual_limit: float | None = None,
    tuning: float = 1.345,
    transform: TransformName | None = None,
    shift: float = 0,
    power: float | None = None,
    size: str | None = None,
    count: str | None = None,
    census_has_sample: bool = True,
    finite_population: bool = True,
    weighted: bool = True,
    clustered: bool = True,
    interpolate: bool = False,
    mse: BootstrapMse | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    partial_census: bool = False,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Give each area the M-quantile line on which its sample lies, and predict its other units.

    Parameters
    ----------
    formula : str
        The response and its predictors, as in ``"income ~ age + tenure"``.
    survey : Survey
        The sample, with its `area`.
    census : path or frame
        A row for each unit of the population, with the survey's area column and the predictors.
    *indicators : Indicator
        Of the response, and by default its mean.
    bias_adjusted : bool
        Add each area's own residuals to its predictions. That removes the model's bias, but
        adds variance and lets outliers back in. Otherwise all areas share their residuals, and a
        mean with no transform adds none.
    residual_limit : float, optional
        Cut the residuals that are added at this many robust deviations, such as 3.
    tuning : float
        Huber's constant: residuals beyond this many robust deviations lose weight in the lines.
    transform, shift, power, count, census_has_sample, finite_population, interpolate
        As in `empirical_best`. By default there is no transform.
    weighted, clustered, mse, bootstrap, seed
        As in `empirical_best`. The estimates themselves are not random.
    size, levels, geography, partial_census, check, threads, executor, progress
        As in `nested_error`.

    Returns
    -------
    Estimates
        A row for each area of the census and each indicator.

    Notes
    -----
    ``parameters["beta"]`` is the median line, ``details["lines"]`` has them all, and
    ``details["effects"]`` has each area's order.

    Shared residuals are widened by ``sqrt(n / (n - 1))`` up to three robust deviations, because a
    line follows its own sample. Under the log they multiply the fitted values, in the mean too.
    Means and totals are exact. Other indicators use every pair of unit and residual where those are
    few, and otherwise a lattice of at least 10,946 pairs, which is right to about 0.001 in a head
    count.

    Examples
    --------
    A mistyped rent gives Elm a sample mean of 211, but hardly moves its estimate.

    >>> import pandas as pd
    >>> import smallarea as sa
    >>> rents = [8, 9, 10, 11, 12] * 9 + [10, 11, 12, 13, 1009]
    >>> flats = pd.DataFrame({"town": ["Ash"] * 45 + ["Elm"] * 5, "rent": rents})
    >>> towns = pd.DataFrame({"town": ["Ash", "Elm"], "flats": 5000})
    >>> fit = sa.m_quantile("rent ~ 1", sa.Survey(flats, area="town"), towns, size="flats")
    >>> fit.table["estimate"].round().tolist()
    [10.0, 11.0]

    References
    ----------
    Chambers and Tzavidis (2006). Biometrika 93, 255-268.
    Chambers and Chandra (2013). Journal of Computational and Graphical Statistics 22, 452-470.
    """
    options, sample = from_arguments(Options, locals()), Sample.of(formula, survey)
    limit = (
        math.inf if residual_limit is None else real_number("residual_limit", residual_limit, 0.1)
    )
    settings = {
        "tuning": real_number("tuning", tuning, low=0.1),
        "limit": limit,
        "adjusted": bool(one_of("bias_adjusted", bias_adjusted, [True, False])),
        "replicates": replicates_of(mse, bootstrap),
    }
    given, inputs = together(
        lambda: Transform.of(transform, shift, sample.y, sample.responses[0], power),
        lambda: Inputs.of(sample, options),
    )
    wanted = inputs.amounts(is_linear=given.kind == "none")
    if len(sample.areas) < 2 or sample.sizes.max() < 2:
        raise InputError(
            "The survey needs at least two areas, and two units in some area, to tell the "
            "differences between areas from those between units."
        )

    def fit() -> Estimates:
        with one_blas_thread():
            scale = resolved(given, sample.x, sample.y, inputs.design)
            model = QuantileModel.of(inputs, scale, **settings)
            attributes = model.describe(sample, wanted if check else [])
            if inputs.design.hides_clusters:
                attributes["uncertainty"] += HIDDEN_CLUSTERS
                attributes["complete"] = False
            return estimate(model.bootstrapped(inputs), inputs, wanted, **attributes)[0]

    return fit


@dataclass(frozen=True, kw_only=True)
class QuantileModel(BootstrapModel):
    """A line for each area, with residuals smeared over it."""

    #: The sample with the terms of `Sample.basis`, and what turns their coefficients into `beta`.
    basis: Population
    to_beta: Floats
    tuning: float
    #: Residuals are cut at this many scales before they are added to predictions.
    limit: float
    adjusted: bool
    #: The survey's fit, in the form that `refit` gives.
    fit: Arrays = field(default_factory=dict)
    #: The median line, and the effects and errors that replicates resample about it.
    truth: tuple[Floats, ...] = ()
    #: By sampled area, how far the unsampled units lie from the whole area's line.
    complement: Any = None

    @classmethod
    def of(cls, inputs: Inputs, scale: Transform, **settings: Any) -> QuantileModel:
        sample, options, (x, to_beta) = inputs.sample, inputs.options, inputs.sample.basis()
        design, weights = inputs.design, inputs.design.weights / inputs.design.weights.mean()
        settings |= {"basis": replace(inputs.surveyed, x=x, sizes=weights), "to_beta": to_beta}
        settings |= {"extremes": (sample.y.min(), sample.y.max()), "least_units": PAIRS}
        model = cls(transform=scale, seed=options.seed, closed_form=True, **settings)
        z = scale.forward(sample.y)
        fit = model.refit(z[None], Work(thread_count(options.threads)), rough=False)
        if not (spread := fit["scale"].item()) > 1e-7 * z.std() + 1e-13 * np.abs(z).max():
            raise InputError(
                f"The formula fits half or more of the values of '{sample.responses[0]}' exactly, "
                "so the residuals have no scale. M-quantiles need a response that varies smoothly. "
                "For zeros and ones, use sa.logit_mixed."
            )
        if not fit["converged"].all():
            warn(
                "Some M-quantile lines did not converge, so areas with extreme values may be "
                "misplaced. A larger tuning=, or fewer terms, would help."
            )
        beta = lines_at(fit, np.array([-1]))[0, 0]
        gaps, own = z - sample.x @ beta, z - _fitted(fit, sample)
        cut = np.clip(own, -OUTLYING * spread, OUTLYING * spread)
        excess, populations = design.excess_noise(cut), inputs.sampled_populations
        complement = design.complement(cut, populations, np.zeros(len(populations)))
        return replace(
            model,
            fit=fit,
            truth=(beta, *block_residuals(gaps, own, design, excess)),
            bins=(beta, spread / 8),
            excess_noise=excess,
            cluster_noise=[design.cluster_noise(cut)],
            complement=complement * inputs.keeps_sample,
        )

    def is_closed(self, indicator: UnitIndicator) -> bool:
        return indicator.is_linear and super().is_closed(indicator)

    def draw(self, rows: Population) -> list[Draws]:
        beta, effects, errors = self.truth
        effects = Purpose.TRUE_EFFECTS.resampled(self.seed, rows.keys, self.replicates, effects)
        return [Draws.of(self.transform, beta, effects, 1.0, seed=self.seed, pool=Pool.of(errors))]

    def refit(self, z: Floats, work: Work, rough: bool = True) -> Arrays:
        """The lines, and sorted `residuals`: the median line's, then the areas' pooled or own."""
        x, area, weights, offsets = (
            self.basis.x,
            self.basis.area,
            self.basis.sizes,
            self.basis.offsets,
        )
        sizes = divide(run_sums(weights, offsets) ** 2, run_sums(weights**2, offsets), 0.0).round(9)
        # Fitting the least-squares residuals keeps a large mean from costing precision.
        start = z @ x / len(x)
        z = floats(z - start @ x.T)
        found = _core.m_quantile_fits(self.basis, z, self.tuning, rough, work)
        fits = {name: np.array([fit[name] for fit in found]) for name in found[0]}
        fits["coefficients"] = fits["coefficients"].reshape(len(z), -1, x.shape[1])
        lines, scale = lines_at(fits, np.arange(-1, len(sizes))), fits["scale"]
        own = z - sum(term * lines[:, 1:, at][:, area] for at, term in enumerate(x.T))
        cuts, used = offsets[1:-1], np.ones(len(x), dtype=bool)
        if not self.adjusted:
            # A line follows its own sample, so its residuals are widened to make up for that.
            cuts, used = offsets[:0], sizes[area] > 1
            own, n = own[:, used], sizes[area][used]
            own += (np.sqrt(n / (n - 1)) - 1) * np.clip(own, -OUTLYING * scale, OUTLYING * scale)
        reach, most = np.where(scale > 0, self.limit, 0) * scale, REPLICATE_PAIRS if rough else POOL
        strata, typical = [], np.zeros((len(z), 2 + len(cuts)))
        pools = z - lines[:, 0] @ x.T, *np.split(own, cuts, axis=1)
        for at, shares in enumerate([weights, *np.split(weights[used], cuts)]):
            pool, shares = np.clip(pools[at], -reach, reach), shares + (not shares.any())
            strata.append(condensed(pool, shares, most))
            if self.transform.kind == "log":
                typical[:, at] = np.log(np.average(np.exp(pool), 1, shares))
            elif self.adjusted and at:  # Chambers and Tzavidis's mean adds no residual.
                typical[:, at] = np.average(pool, 1, shares)
        return fits | {
            "coefficients": (fits["coefficients"] + start[:, None]) @ self.to_beta.T,
            "residuals": np.hstack(strata),
            "lengths": np.tile([0, *(stratum.shape[1] for stratum in strata)], (len(z), 1)),
            "typical": typical,
        }

    def predict(
        self, part: CensusPart, indicators: list[UnitIndicator], observed: Floats
    ) -> Arrays:
        actual = part.of_observed(part.plan.sample.values)
        found = {"estimate": self._smear(self.fit, part, indicators, actual, PAIRS)}
        if self.replicates:
            found["refitted"] = self._smear(
                self.refits, part, indicators, observed, REPLICATE_PAIRS
            )
        return found

    def _smear(
        self,
        fits: Arrays,
        part: CensusPart,
        wanted: list[UnitIndicator],
        observed: Floats,
        pairs: int,
    ) -> Floats:
        sampled = part.rest.sampled
        beta, stratum = (
            lines_at(fits, sampled),
            sampled + 1 if self.adjusted else 1 * (sampled >= 0),
        )
        shift = np.append(self.complement, 0.0)[sampled] * np.full((len(beta), 1), fits is self.fit)
        found = np.empty((len(beta), len(part.domains), len(wanted)))
        if at := [i for i, each in enumerate(wanted) if self.is_closed(each)]:
            draws = Draws.of(self.transform, beta, fits["typical"][:, stratum] + shift, 0.0)
            bins = None if fits is self.fit else self.bins
            found[..., at] = part.by_domain(
                part.expected([wanted[i] for i in at], draws, observed, bins)[0]
            )
        if at := [i for i, each in enumerate(wanted) if not self.is_closed(each)]:
            counts = np.clip(PAIRS_PER_SAMPLED * np.diff(part.sample.offsets), pairs, MOST_PAIRS)
            pool = Pool.of(
                fits["residuals"], fits["lengths"][0].cumsum(), stratum[part.rest.area], counts
            )
            draws = Draws.of(self.transform, beta, shift, 1.0, pool=pool)
            found[..., at] = part.simulated([wanted[i] for i in at], [draws], observed)
        return found

    def describe(self, sample: Sample, checked: list[UnitIndicator]) -> dict[str, Any]:
        names, beta, knots = sample.predictors.names, self.truth[0], self.fit["knots"][0]
        fitted, scale = _fitted(self.fit, sample), self.fit["scale"].item()
        residuals = self.transform.forward(sample.y) - fitted
        lines = {"order": knots.repeat(len(names)), "term": names * len(knots)}
        effects = run_sums(gaps := fitted - sample.x @ beta, sample.offsets) / sample.sizes
        areas = {"area": sample.areas.labels, "n": sample.sizes, "order": self.fit["orders"][0]}
        uncertainty = (
            f"The MSE comes from a bootstrap of {counted(self.replicates, 'replicate')} that "
            "resamples area effects and unit residuals and refits the model; it takes outliers to "
            "be real, and leaves out slopes or spreads that differ by area, and any error in the "
            "census."
        )
        return {
            "method": "m_quantile",
            "uncertainty": uncertainty if self.replicates else NO_MSE,
            "complete": not self._warn_of_shape(residuals, fitted, checked, sample.responses[0]),
            "parameters": {
                "beta": pd.Series(beta, names, name="beta"),
                "scale": scale,
                "tuning": self.tuning,
                "bias_adjusted": self.adjusted,
                **self.transform.parameters(),
            },
            "details": {
                "coefficients": coefficient_table(names, beta, self._covariance(residuals + gaps)),
                "effects": pd.DataFrame({**areas, "effect": effects}),
                "lines": pd.DataFrame({**lines, "estimate": self.fit["coefficients"].ravel()}),
                "residuals": residual_table(sample, fitted, residuals / scale),
            },
        }

    def _covariance(self, residuals: Floats) -> Floats:
        """The median line's sandwich, with areas as clusters."""
        x, limit, areas = self.basis.x, self.tuning * self.fit["scale"].item(), len(self.basis.keys)
        pulls = self.basis.sizes * np.clip(residuals, -limit, limit)
        scores = run_sums(x * pulls[:, None], self.basis.offsets)
        spread = scores @ self.to_beta.T / (self.basis.sizes @ (np.abs(residuals) <= limit))
        return spread.T @ spread * areas / (areas - 1)

    def _warn_of_shape(
        self, residuals: Floats, fitted: Floats, indicators: list[UnitIndicator], response: str
    ) -> bool:
        """Returns whether there is reason to doubt the estimates."""
        plain = [not depend_on_shape([each], self.transform) for each in indicators]
        bias = np.average(residuals, weights=self.basis.sizes)
        error = np.std(self.basis.sizes * residuals) / np.sqrt(len(residuals))
        is_notable = abs(bias) > max(NOTABLE_BIAS * self.fit["scale"].item(), ERRORS * error)
        if is_biased := bool(any(plain) and not self.adjusted and is_notable):
            warn(
                f"The residuals of '{response}' are skewed, so M-quantile means run about "
                f"{abs(bias):.3g} {'below' if bias > 0 else 'above'} the survey's. Unless the long "
                "tail is made of mistakes, give transform='log' or bias_adjusted=True."
            )
        is_fanned = not all(plain) and warn_if_fanned(
            residuals, fitted, self.basis.sizes, response, self.transform
        )
        return is_biased or is_fanned


def _fitted(fit: Arrays, sample: Sample) -> Floats:
    """Each unit's value on its area's line."""
    return np.einsum("ij,ij->i", sample.x, lines_at(fit, sample.area)[0])
