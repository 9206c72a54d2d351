"""Bayesian prediction: whole copies of each area's population, and the indicators of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import (
    InputError,
    counted,
    listing,
    together,
    warn,
    whole_number,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, chosen, method
from smallarea.unit.fitting.bayes import FAILURES, R_HAT_LIMIT, Hierarchical, PerArea
from smallarea.unit.fitting.transform_choice import resolved
from smallarea.unit.indicators import UnitIndicator, depend_on_shape
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.models.posterior import BayesModel, Posterior
from smallarea.unit.posterior_model import FEWEST_DRAWS
from smallarea.unit.prediction import estimate
from smallarea.unit.residual_shape import warn_of_shape
from smallarea.unit.sample import Sample
from smallarea.unit.survey_design import HIDDEN_CLUSTERS
from smallarea.unit.transforms import Transform, TransformName

#: With fewer records, noise in an area's own slopes biases any figure that depends on its spread.
RECORDS_PER_TERM = 10


@method
def bayes_predict(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    model: Literal["hierarchical", "per_area"] = "hierarchical",
    transform: TransformName | Mapping[str, str | None] | None = None,
    shift: float | Mapping[str, float] = 0,
    power: float | Mapping[str, float] | None = None,
    count: str | None = None,
    census_has_sample: bool = True,
    finite_population: bool = True,
    weighted: bool = True,
    clustered: bool = True,
    interpolate: bool = False,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 200,
    thin: int = 4,
    point: Literal["mean", "median"] | None = None,
    keep_draws: bool = False,
    seed: int = 0,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    partial_census: bool = False,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Posterior]:
    """Draw copies of each area's population given the survey, and measure every copy.

    Parameters
    ----------
    formula : str
        One or several responses and their predictors, as in ``"income + rent ~ age + tenure"``.
    survey : Survey
        The sample, with its `area`.
    census : path or frame
        A row for each unit of the population, with the survey's area column and the predictors.
    *indicators : Indicator
        Any indicators of the responses, which may read census columns too. By default, the mean
        of each response.
    model : {"hierarchical", "per_area"}
        One regression with an effect for each area, or a regression of its own for each area. The
        second needs more records in an area than terms plus responses.
    transform, shift, power
        As in `empirical_best`, for all responses or in a dict by response. By default there is no
        transform. A Box-Cox power is estimated first, and then taken as known.
    draws : int
        The number of copies.
    chains, warmup, thin : int
        For the hierarchical model: how many chains run, how many steps each discards at first,
        and how many it takes between copies.
    point : {"mean", "median"}, optional
        Which summary of the copies is the estimate. By default the mean, except for the per-area
        model under a log, where the mean is infinite.
    keep_draws : bool
        Keep every copy's indicators in the result's `draws`. Then even a large census is drawn
        unit by unit, which is slower than its closed forms.
    count, census_has_sample, finite_population, weighted, clustered, interpolate, seed, check
        As in `empirical_best`.
    levels, geography, partial_census, threads, executor, progress
        As in `nested_error`.

    Returns
    -------
    Posterior
        Estimates whose intervals are 95% credible intervals. It can write the copies out.

    Notes
    -----
    `mse` is the copies' mean squared distance from the estimate. Under a log, the per-area model's
    is infinite, so there it is the square of the interval's width over 3.92.

    ``details["convergence"]`` gives each parameter's rank-normalised split R-hat and effective
    sample size, which is capped at `draws`. `parameters` has the worst of each, and an R-hat above
    1.05 draws a warning. The per-area model's `details` are only `areas` and `covariates`. It gives
    no estimate, and the status

    - "too few records", where an area has no more records than terms plus responses;
    - "collinear", where its sample does not vary in a term as its census does, or is fitted
      exactly.

    Examples
    --------
    With a regression of its own on a constant, a town is centered on its sample's mean.

    >>> import pandas as pd
    >>> import smallarea as sa
    >>> flats = pd.DataFrame({"town": "Ash", "rent": [8, 9, 10, 11, 12] * 4})
    >>> towns = pd.DataFrame({"town": ["Ash"], "flats": 500})
    >>> survey = sa.Survey(flats, area="town")
    >>> fit = sa.bayes_predict("rent ~ 1", survey, towns, count="flats", model="per_area")
    >>> fit.table[["estimate", "lower", "upper"]].round().to_numpy().tolist()
    [[10.0, 9.0, 11.0]]

    References
    ----------
    Rahman, Harding, Tanton and Liu (2010). International Journal of Microsimulation 3(2), 3-22.
    Huang and Wand (2013). Bayesian Analysis 8, 439-452.
    """
    options, sample = from_arguments(Options, locals()), Sample.of(formula, survey, several=True)
    lengths = {
        "draws": (draws := whole_number("draws", draws, FEWEST_DRAWS)),
        "chains": whole_number("chains", chains, 1),
        "warmup": whole_number("warmup", warmup),
        "thin": whole_number("thin", thin, 1),
    }
    given, inputs = together(
        lambda: _transforms(sample, transform=transform, shift=shift, power=power),
        lambda: Inputs.of(sample, options),
    )
    wanted, is_pooled = inputs.amounts(), model == "hierarchical"
    inputs.require_units()

    def fit() -> Posterior:
        design, x = inputs.design, inputs.sample.x
        scales = [
            resolved(t, x, y, design) for t, y in zip(given, inputs.sample.values.T, strict=True)
        ]
        z = np.column_stack(
            [t.forward(y) for t, y in zip(scales, inputs.sample.values.T, strict=True)]
        )
        sample = replace(
            inputs.sample, weights=min((design.scaled(x, each) for each in z.T), key=np.sum)
        )
        law: Hierarchical | PerArea = PerArea(draws)
        described: dict[str, Any] = {"parameters": {}}
        if is_pooled:
            law, convergence = Hierarchical.fit(sample, z, options.seed, progress, **lengths)
            described = _describe(law, convergence, sample, z)
            if check and _warn_of_shape(law, wanted, sample, z, scales):
                described["complete"] = False
            if len(scales) == 1:
                shrinkage = described["details"]["effects"]["shrinkage"]
                described["by_area"] = {"shrinkage": inputs.of_sampled(shrinkage, 0.0)}
        described["parameters"] |= {"model": model, "draws": draws, **_scales(scales, sample)}
        complement = _complement(inputs, law, sample, z) if design.is_weighted else None
        copies = BayesModel.of(
            sample,
            law,
            scales,
            draws,
            options.seed,
            point=point,
            complement=complement,
            cluster_noise=[design.cluster_noise(design.residuals(x, each)) for each in z.T],
        )
        copies = replace(copies, is_exact=True) if keep_draws else copies.quickened(inputs, wanted)
        note = _uncertainty(draws, is_pooled, copies.has_no_mean)
        if design.hides_clusters:
            note, described["complete"] = note + HIDDEN_CLUSTERS, False
        result, found = estimate(
            copies, inputs, wanted, method="bayes_predict", uncertainty=note, **described
        )
        failures = found.failures[: len(inputs.sampled)].astype(int)
        served = inputs.n[(failures == 0) & (inputs.n < inputs.population)]
        is_thin = (served < RECORDS_PER_TERM * len(sample.predictors.names)).any()
        if not is_pooled and is_thin and any(depend_on_shape(wanted, scale) for scale in scales):
            result = _in_doubt(result)
        kept = (
            found.truths[: len(failures)].swapaxes(1, 2).reshape(-1, draws) if keep_draws else None
        )
        result = _with_failures(result, failures, inputs)
        return Posterior(**vars(result), draws=kept, recipe=copies.recipe(formula, inputs))

    return fit


def _complement(inputs: Inputs, law: Hierarchical | PerArea, sample: Sample, z: Floats) -> Floats:
    """What `BayesModel.complement` holds. The weighted residuals then add up to nothing."""
    design, sizes = inputs.design, inputs.sampled_populations
    found = np.zeros((len(sizes) + 1, z.shape[1]))
    for at in range(z.shape[1]) if inputs.keeps_sample else []:
        found[:-1, at] = design.complement(design.residuals(sample.x, z[:, at]), sizes, 0 * sizes)
    if isinstance(law, Hierarchical):
        found += np.average(z - law.fitted(sample, z)[1], 0, design.weights)
    return found


def _transforms(sample: Sample, **options: Any) -> list[Transform]:
    responses, transforms = sample.responses, []
    for option, given in options.items():
        if isinstance(given, Mapping) and (unknown := set(given) - set(responses)):
            raise InputError(
                f"{option}= names {listing(unknown)}, but the responses are {listing(responses)}."
            )
    for name, values in zip(responses, sample.values.T, strict=True):
        kind, shift, power = (
            v.get(name) if isinstance(v, Mapping) else v for v in options.values()
        )
        kind = chosen("transform", kind, (None, *get_args(TransformName)))
        transforms.append(Transform.of(kind, shift or 0, values, name, power))
    return transforms


def _scales(transforms: list[Transform], sample: Sample) -> dict[str, Any]:
    if len(transforms) == 1:
        return transforms[0].parameters()
    pairs = list(zip(sample.responses, transforms, strict=True))
    powers = {y: t.power for y, t in pairs if t.kind == "box_cox"}
    found = {"transform": {y: t.kind for y, t in pairs}, "shift": {y: t.shift for y, t in pairs}}
    return {**found, "power": powers} if powers else found


def _describe(
    model: Hierarchical, convergence: pd.DataFrame, sample: Sample, y: Floats
) -> dict[str, Any]:
    parameters, details = model.describe(sample, y)
    parameters["r_hat"] = float(convergence["r_hat"].max())
    parameters["effective_sample_size"] = float(convergence["effective_sample_size"].min())
    return {
        "parameters": parameters,
        "details": details | {"convergence": convergence},
        "complete": parameters["r_hat"] <= R_HAT_LIMIT,
    }


def _warn_of_shape(
    model: Hierarchical, wanted: list[UnitIndicator], sample: Sample, y: Floats, scales: Any
) -> bool:
    fitted, found = model.fitted(sample, y)[1], False
    for at, (name, scale) in enumerate(zip(sample.responses, scales, strict=True)):
        if depend_on_shape([i for i in wanted if i.summary is None or i.response == at], scale):
            found |= warn_of_shape(
                y[:, at] - fitted[:, at], fitted[:, at], sample.weights, name, scale
            )
    return found


def _in_doubt(result: Estimates) -> Estimates:
    note = (
        f" With fewer than {RECORDS_PER_TERM} records for each term, an area's copies are too "
        "spread out, so its intervals hold the truth less than 95% of the time."
    )
    tables = {
        name: table.replace({"reliability": {"reliable": "unrated"}})
        for name, table in result.details.items()
    }
    doubted = replace(result, uncertainty=result.uncertainty + note, details=tables, complete=False)
    return doubted.rate(result.limits)


def _with_failures(estimates: Estimates, failures: np.ndarray, inputs: Inputs) -> Estimates:
    if not failures.any():
        return estimates
    message = (
        f"The per-area model has no estimate for {np.count_nonzero(failures):,} of "
        f"{counted(len(failures), 'area')}: {listing(inputs.census.areas.labels[failures > 0])}. "
        "An area needs more records than terms plus responses, and they must vary in every term "
        "that its census does. model='hierarchical' serves every area."
    )
    if failures.all():
        raise InputError(message)
    warn(message)
    table = estimates.table
    reasons = np.repeat(np.array(FAILURES)[failures], len(table) // len(failures))
    return replace(
        estimates, table=table.assign(status=table["status"].mask(reasons != "", reasons))
    )


def _uncertainty(draws: int, is_pooled: bool, has_no_mean: bool) -> str:
    note = " The posterior variance can be infinite, so the MSE is read off the interval's width."
    model = "a linear model with normal effects and errors" if is_pooled else "each area's own line"
    return (
        f"The MSE and the 95% credible interval come from {draws:,} copies of the population, each "
        f"with its own draw of the parameters; they assume {model}, and leave out any error "
        "in the census."
    ) + note * has_no_mean
