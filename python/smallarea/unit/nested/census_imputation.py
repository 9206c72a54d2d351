"""Poverty mapping by imputing a census many times (Elbers, Lanjouw and Lanjouw)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.census import Block, Part
from smallarea.data.codes import Codes
from smallarea.data.columns import complete, find_column
from smallarea.data.formulas import columns_of, response_of
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.numerics.regression import coefficient_table
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats, Ints, floats, u32
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, one_of, warn, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.resources import Resources, one_blas_thread
from smallarea.runtime.seeds import seed_of
from smallarea.runtime.work import Work
from smallarea.unit.figures import census_columns, chosen_indicators, depend_on_shape
from smallarea.unit.fit_tables import residual_table
from smallarea.unit.inputs import Inputs
from smallarea.unit.nested.ell_fit import EllFit, Regression, fit_ell
from smallarea.unit.nested.figures import figures_of
from smallarea.unit.nested.fit import NestedModel
from smallarea.unit.nested.kernel import Models, Noise, Purpose
from smallarea.unit.nested.power import with_power
from smallarea.unit.nested.report import weights_note
from smallarea.unit.nested.scene import Stage
from smallarea.unit.nested.tallies import assemble, parts_for, tally
from smallarea.unit.residual_shape import warn_if_skewed
from smallarea.unit.sample import Sample
from smallarea.unit.transforms import Transform


def ell(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    transform: str | None = "log",
    shift: float = 0,
    count: str | None = None,
    census_has_sample: bool = True,
    draws: int = 200,
    seed: int = 0,
    cluster: str | None = None,
    variance_formula: str | None = None,
    errors: str = "normal",
    power: float | None = None,
    weighted: bool = False,
    interpolate: bool = True,
    partial_census: bool = False,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Estimates:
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
        its `psu`. By default each area is one cluster.
    variance_formula : str, optional
        Predictors of the errors' variance, as in ``"age + tenure"``. By default it is constant.
    errors : {"normal", "resampled"}
        Where effects and errors come from: a normal distribution, or the survey's residuals.
    power, weighted, interpolate, partial_census, levels, geography, check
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
    """
    response, seed, draws = response_of(formula), seed_of(seed), whole_number("draws", draws, 2)
    resampled = one_of("errors", errors, ["normal", "resampled"]) == "resampled"
    resources = Resources(threads, executor, progress)
    with one_blas_thread():
        sample = Sample.of(formula, survey)
        scale = Transform.of(transform, shift, sample.y, response, power)
        wanted = chosen_indicators(indicators, sample, survey)
        columns = census_columns(wanted, sample.responses) + _model_columns(
            cluster, variance_formula
        )
        inputs = Inputs.of(
            formula,
            survey,
            census,
            count=count,
            columns=columns,
            census_has_sample=census_has_sample,
            partial_census=partial_census,
            levels=levels,
            geography=geography,
            check=check,
            resources=resources,
            sample=sample,
        )
        figures = figures_of(wanted, inputs, scale, False, interpolate)

        member = _survey_clusters(sample, survey, cluster)
        scale = _with_power(scale, sample, member)
        weights = sample.weights if weighted else np.ones(len(sample))
        fit, residuals = fit_ell(sample, scale.forward(sample.y), member, weights, variance_formula)
        if check and not resampled and depend_on_shape(figures, scale):
            warn_if_skewed(fit.unit_pool, response, scale)
        plan = _Plan.of(
            Stage.of(inputs, figures, columns), fit, scale, cluster, resampled, seed, draws
        )
        parts = parts_for(inputs, figures, simulated=True)
        tallies = resources.run(_impute_part, plan, parts, "Imputing the census")
        return assemble(inputs, figures, tallies, **_attributes(plan, inputs, residuals, weighted))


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


def _with_power(scale: Transform, sample: Sample, member: Ints) -> Transform:
    if not np.isnan(scale.power):
        return scale
    order = np.argsort(member, kind="stable")
    model = NestedModel(sample.x[order], np.append(0, np.cumsum(np.bincount(member))))
    return with_power(scale, model, sample.y[order])


@dataclass(frozen=True)
class _Plan:
    stage: Stage
    fit: EllFit
    transform: Transform
    cluster: str | None
    resampled: bool
    seed: int
    #: A row a draw.
    beta: Floats
    cluster_deviations: Floats
    unit_deviations: Floats
    alpha: Floats | None

    @classmethod
    def of(
        cls,
        stage: Stage,
        fit: EllFit,
        transform: Transform,
        cluster: str | None,
        resampled: bool,
        seed: int,
        draws: int,
    ) -> _Plan:
        rng = np.random.default_rng([seed, Purpose.PARAMETERS])
        beta, between, within = (
            fit.beta.draw(rng, draws),
            np.zeros(draws),
            np.full(draws, fit.scale),
        )
        if fit.cluster_variance > 0:
            shape = fit.cluster_variance**2 / fit.cluster_doubt
            between = rng.gamma(shape, fit.cluster_variance / shape, draws)
        alpha = None if fit.spread is None else floats(fit.spread.alpha.draw(rng, draws))
        if alpha is None:
            within *= rng.chisquare(fit.unit_freedom, draws) / fit.unit_freedom
        deviations = np.sqrt(between), np.sqrt(within)
        return cls(stage, fit, transform, cluster, resampled, seed, beta, *deviations, alpha)

    def noise(self, block: Block) -> Noise:
        keys = np.zeros(len(block.x), dtype=np.uint64)
        if self.cluster is not None:
            codes, position = Codes.of(complete(block.frame, self.cluster, block.where), "clusters")
            keys = codes.keys()[position]
        spread = None
        if (model := self.fit.spread) is not None and self.alpha is not None:
            z = model.predictors.matrix(block.frame, block.where)
            spread = z, self.alpha, model.bound, model.residual_variance
        pools = [self.fit.cluster_pool, self.fit.unit_pool] if self.resampled else [np.zeros(0)] * 2
        return Noise(
            self.seed,
            Purpose.ERRORS.streams(np.arange(len(self.beta))),
            pools[1],
            u32([0, len(pools[1])]),
            clusters=(keys, self.cluster_deviations, pools[0]),
            spread=spread,
        )


def _impute_part(plan: _Plan, part: Part, work: Work) -> Arrays:
    scene, draws = plan.stage.open(part, work, simulated=True), len(plan.beta)
    effects = np.zeros((draws, len(part.areas)))
    models = Models.of(plan.transform, plan.beta, effects, plan.unit_deviations[:, None])
    drawn = scene.simulated(plan.stage.figures, models, plan.noise(scene.block), scene.observed)
    estimate = drawn.mean(axis=0)
    errors = (drawn - estimate) * np.sqrt(draws / (draws - 1))
    work.advance(len(part))
    return tally(scene, estimate, estimate, errors, np.zeros_like(estimate))


def _attributes(plan: _Plan, inputs: Inputs, residuals: Floats, weighted: bool) -> dict[str, Any]:
    def table(names: list[str], regression: Regression) -> pd.DataFrame:
        return coefficient_table(
            names, regression.coefficients, regression.root @ regression.root.T
        )

    fit, sample, draws = plan.fit, inputs.sample, len(plan.beta)
    names, between = sample.predictors.names, "area" if plan.cluster is None else "cluster"
    parameters = {
        "beta": pd.Series(fit.beta.coefficients, index=names, name="beta"),
        f"{between}_variance": fit.cluster_variance,
        "unit_variance": fit.unit_variance,
        **plan.transform.parameters(),
        "draws": draws,
    }
    details = {
        "coefficients": table(names, fit.beta),
        "residuals": residual_table(sample, sample.x @ fit.beta.coefficients, residuals),
        "covariates": inputs.comparison,
    }
    if fit.spread is not None:
        terms, alpha = fit.spread.predictors.names, fit.spread.alpha
        parameters["alpha"] = pd.Series(alpha.coefficients, index=terms, name="alpha")
        details["variance_coefficients"] = table(terms, alpha)
    sentence = (
        f"The MSE is the variance over {draws:,} simulated censuses, which draw the parameters "
        "too. It assumes that the model and its transform hold and that the census is exact."
    )
    if plan.cluster is not None:
        sentence += " It leaves out any effect that an area's clusters share, which can dominate."
    if fit.cluster_variance == 0:
        sentence += f" The variance between {between}s is estimated as zero, which understates it."
        warn(
            f"The variance between {between}s is estimated as zero, so the MSE is likely too "
            "small. Nothing is rated reliable."
        )
    return {
        "method": "ell",
        "uncertainty": sentence + weights_note(sample.weights, weighted),
        "complete": plan.cluster is None and fit.cluster_variance > 0,
        "parameters": parameters,
        "details": details,
    }
