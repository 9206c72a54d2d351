"""Poverty mapping by imputing a census many times (Elbers, Lanjouw and Lanjouw)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import complete, find_column
from smallarea.data.formulas import columns_of
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.numerics.regression import coefficient_table, positive_mean
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats, Ints, floats, u32
from smallarea.runtime.errors import (
    InputError,
    together,
    warn,
    whole_number,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import one_blas_thread
from smallarea.unit.fitting.error_components import EllFit, Regression, fit_ell
from smallarea.unit.fitting.transform_choice import resolved
from smallarea.unit.indicators import depend_on_shape
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.kernel import Draws, Pool, Population, Purpose, RandomTerm, Spread
from smallarea.unit.posterior_model import PosteriorModel
from smallarea.unit.prediction import estimate
from smallarea.unit.residual_shape import warn_if_skewed
from smallarea.unit.sample import Sample
from smallarea.unit.survey_design import SurveyDesign, code_keys, numbered_within
from smallarea.unit.tabulation import residual_table
from smallarea.unit.transforms import Transform, TransformName


@method
def ell(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    transform: TransformName | None = "log",
    shift: float = 0,
    count: str | None = None,
    census_has_sample: bool = True,
    finite_population: bool = False,
    draws: int = 200,
    seed: int = 0,
    cluster: str | None = None,
    variance_formula: str | None = None,
    errors: Literal["normal", "resampled"] = "normal",
    power: float | None = None,
    weighted: bool = True,
    clustered: bool = True,
    interpolate: bool = True,
    partial_census: bool = False,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Map indicators by the method of Elbers, Lanjouw and Lanjouw.

    Each draw takes the model's parameters from their sampling distribution, then an effect for
    every cluster and an error for every unit of the census. An area's own sample does not inform
    its effect, so `empirical_best` is usually more accurate.

    Parameters
    ----------
    formula, survey, census, *indicators, transform, shift, count, census_has_sample
        As in `empirical_best`.
    draws : int
        Simulated censuses. The estimate is their mean, and the MSE their variance.
    seed : int
        For the draws.
    cluster : str, optional
        The census's column of clusters within areas. The survey's are in the same column, or are
        its `psu`. By default each area is one cluster. The MSE then leaves out any effect that an
        area's clusters share. That can be most of the error, so nothing is rated reliable.
    variance_formula : str, optional
        Predictors of the errors' variance, as in ``"age + tenure"``. By default it is constant. The
        fit is of ``log(e**2 / (A - e**2))``, where ``A`` is 1.05 times the largest squared
        residual, and the fitted variances are scaled to the residuals' mean square.
    errors : {"normal", "resampled"}
        Where effects and errors come from: a normal distribution, or the survey's residuals.
    finite_population, power, weighted, clustered, interpolate, partial_census, levels, geography
    check
        As in `empirical_best`.
    threads, executor, progress
        Where the work runs, and whether it shows a bar.

    Returns
    -------
    Estimates
        A row for each area of the census and each indicator.

    Examples
    --------
    With no predictors every town gets the same estimate, whatever its own sample shows.

    >>> import smallarea as sa
    >>> survey = sa.Survey({"town": ["Ash", "Ash", "Elm", "Elm"], "y": [1, 2, 8, 16]}, area="town")
    >>> towns = {"town": ["Ash", "Elm"], "people": 100}
    >>> fit = sa.ell("y ~ 1", survey, towns, sa.Poverty("y", 4), count="people", draws=2000)
    >>> fit.table["estimate"].round(1).tolist()
    [0.5, 0.5]

    References
    ----------
    Elbers, Lanjouw and Lanjouw (2003). Econometrica 71, 355-364.
    """
    options, sample = from_arguments(Options, locals()), Sample.of(formula, survey)
    draws, response = whole_number("draws", draws, 2), sample.responses[0]
    given, inputs = together(
        lambda: Transform.of(transform, shift, sample.y, response, power),
        lambda: Inputs.of(sample, options, _model_columns(cluster, variance_formula)),
    )
    wanted, member = inputs.amounts(), _survey_clusters(sample, survey, cluster)
    inputs.require_units()

    def fit() -> Estimates:
        with one_blas_thread():
            order, design = np.argsort(member, kind="stable"), inputs.design
            if cluster is not None:
                design = SurveyDesign(member[order], design.weights[order])
            scale = resolved(given, sample.x[order], sample.y[order], design)
            z, noise = scale.forward(sample.y), 0.0
            if cluster is None:
                noise = design.excess_noise(design.residuals(sample.x, z))
            weights = inputs.design.weights
            found, residuals = fit_ell(sample, z, member, weights, noise, variance_formula)
            settings: Any = {"fit": found, "cluster": cluster, "resampled": errors == "resampled"}
            model = EllModel(transform=scale, replicates=draws, seed=options.seed, **settings)
            attributes = model.describe(sample, residuals)
            if check and errors == "normal" and depend_on_shape(wanted, scale):
                attributes["complete"] &= not warn_if_skewed(
                    residuals, weights * (residuals != 0), response, scale
                )
            return estimate(model, inputs, wanted, **attributes)[0]

    return fit


def _model_columns(cluster: str | None, variance_formula: str | None) -> list[str]:
    if variance_formula is not None and not isinstance(variance_formula, str):
        raise InputError(f"variance_formula looks like 'age + tenure', not {variance_formula!r}.")
    terms = [] if variance_formula is None else columns_of(variance_formula.rpartition("~")[2])
    return terms if cluster is None else [*terms, cluster]


def _survey_clusters(sample: Sample, survey: Survey, cluster: str | None) -> Ints:
    """Cluster codes may repeat from area to area."""
    if cluster is None:
        return sample.area
    name = survey.psu if survey.psu and find_column(sample.frame, cluster) is None else cluster
    codes, position = Codes.of(complete(sample.frame, name, "the survey"), f"'{name}'", sort=True)
    return np.unique(sample.area * len(codes) + position, return_inverse=True)[1]


@dataclass(frozen=True, kw_only=True)
class EllModel(PosteriorModel):
    """Parameters from their sampling distributions, and effects that no sample informs."""

    fit: EllFit
    cluster: str | None
    resampled: bool

    def draw(self, rows: Population) -> list[Draws]:
        fit, count = self.fit, self.replicates
        rng = np.random.default_rng([self.seed, Purpose.PARAMETERS])
        beta, within = fit.beta.draw(rng, count), np.full(count, fit.scale)
        # An estimate near zero is no evidence that areas are alike.
        mean = positive_mean(fit.cluster_variance, np.sqrt(fit.variance_of_variance))
        between = rng.gamma(
            mean**2 / fit.variance_of_variance, fit.variance_of_variance / mean, count
        )
        noise: dict[str, Any] = {"pool": Pool.of(fit.unit_pool) if self.resampled else None}
        if (spread := fit.spread) is None:
            within *= rng.chisquare(fit.unit_freedom, count) / fit.unit_freedom
        else:
            z, alpha = (
                spread.predictors.matrix(rows.frame, rows.where),
                spread.alpha.draw(rng, count),
            )
            noise["spread"] = Spread(
                floats(z.T), floats(alpha), spread.bound, spread.residual_variance
            )
        effects, pool = np.zeros((count, len(rows.keys))), fit.cluster_pool
        if self.cluster is not None:
            codes = code_keys(complete(rows.frame, self.cluster, rows.where))
            group, area, _ = numbered_within(rows.area, codes)
            groups = u32(group - np.searchsorted(area, area)[group])
            term = (
                groups,
                effects[:, :0].copy(),
                np.sqrt(between),
                pool[: len(pool) * self.resampled],
            )
            noise["terms"] = [RandomTerm(*term)]
        else:
            keyed = self.seed, rows.keys, count
            effects = (
                Purpose.TRUE_EFFECTS.resampled(*keyed, pool)
                if self.resampled
                else Purpose.TRUE_EFFECTS.standardized(*keyed)
            )
            effects = effects * np.sqrt(between)[:, None]
        deviations = np.sqrt(within)[:, None]
        return [Draws.of(self.transform, beta, effects, deviations, seed=self.seed, **noise)]

    def describe(self, sample: Sample, residuals: Floats) -> dict[str, Any]:
        def table(names: list[str], of: Regression) -> pd.DataFrame:
            return coefficient_table(names, of.coefficients, of.root @ of.root.T)

        fit, names = self.fit, sample.predictors.names
        between = "area" if self.cluster is None else "cluster"
        parameters = {
            "beta": pd.Series(fit.beta.coefficients, index=names, name="beta"),
            f"{between}_variance": fit.cluster_variance,
            "unit_variance": fit.unit_variance,
            **self.transform.parameters(),
            "draws": self.replicates,
        }
        details = {
            "coefficients": table(names, fit.beta),
            "residuals": residual_table(sample, sample.x @ fit.beta.coefficients, residuals),
        }
        if fit.spread is not None:
            terms, alpha = fit.spread.predictors.names, fit.spread.alpha
            parameters["alpha"] = pd.Series(alpha.coefficients, index=terms, name="alpha")
            details["variance_coefficients"] = table(terms, alpha)
        note = (
            f"The MSE is the variance over {self.replicates:,} simulated censuses, which draw the "
            "parameters too. It assumes that the model and its transform hold and that the census "
            "is exact."
        )
        if self.cluster is not None:
            note += " It leaves out any effect that an area's clusters share, which can dominate."
        if fit.cluster_variance == 0:
            note += f" The variance between {between}s is estimated as zero."
            warn(
                f"The variance between {between}s is estimated as zero, which may be chance. "
                "Nothing is rated reliable."
            )
        return {
            "method": "ell",
            "uncertainty": note,
            "complete": self.cluster is None and fit.cluster_variance > 0,
            "parameters": parameters,
            "details": details,
        }
