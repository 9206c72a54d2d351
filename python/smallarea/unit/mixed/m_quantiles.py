"""Small area estimates from M-quantile regression, which outliers disturb little."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea import _core
from smallarea.data.census import Part
from smallarea.data.columns import find_column
from smallarea.data.formulas import response_of
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.numerics.chunks import joined
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, counted, one_of, real_number, warn, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of
from smallarea.runtime.work import Work
from smallarea.unit.figures import LINEAR, Figure, chosen_indicators, measures_of, sizes_of
from smallarea.unit.inputs import Inputs
from smallarea.unit.mixed.m_quantile_fit import Fits, Options, QuantileFit, Truth
from smallarea.unit.mixed.split_population import MeansPart, Splitter, membership_note, parts_of
from smallarea.unit.mixed.tallies import bootstrap_summary, check_figures, tabulate
from smallarea.unit.residual_shape import ERRORS, warn_if_fanned
from smallarea.unit.sample import Sample
from smallarea.unit.transforms import Transform

#: The plain mean is warned of once its bias passes this share of the residuals' scale.
NOTABLE_BIAS = 0.1


def m_quantile(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    bias_adjusted: bool = False,
    residual_limit: float | None = None,
    tuning: float = 1.345,
    transform: str | None = None,
    shift: float = 0,
    size: str | None = None,
    count: str | None = None,
    census_has_sample: bool = True,
    bootstrap: int = 200,
    seed: int = 0,
    levels: str | Sequence[str] | None = None,
    geography: Source | None = None,
    partial_census: bool = False,
    check: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Estimates:
    """Give each area the M-quantile line on which its sample lies, and predict its other units.

    Parameters
    ----------
    formula : str
        The response and its predictors, as in ``"income ~ age + tenure"``.
    survey : Survey
        The sample, with its `area`. Its weights are not used.
    census : path or frame
        A row for each unit of the population, with the survey's area column and the predictors.
    *indicators : Indicator
        Any of `Mean` (the default), `Total`, `Quantile`, `Poverty`, `Gini` and `QuintileRatio`.
    bias_adjusted : bool
        Add each area's own residuals to its predictions. That removes the model's bias, but
        adds variance and lets outliers back in. Otherwise all areas share their residuals, and a
        mean with no transform adds none.
    residual_limit : float, optional
        Cut the residuals that are added at this many robust deviations, such as 3.
    tuning : float
        Huber's constant: residuals beyond this many robust deviations lose weight in the lines.
    transform : {None, "log"}
        The scale of the model. Indicators are always on the response's own.
    shift : float
        Added to the response before the log.
    size : str, optional
        If the census has a row of means for each area, its column of population sizes.
    count : str, optional
        A census column with the number of units that each row stands for.
    census_has_sample : bool
        False if the census leaves out the sampled units, which are then added to it.
    bootstrap : int
        The number of replicates behind the MSE. Zero skips it.
    seed : int
        The same seed gives the same bits. The estimates themselves are not random.
    levels, geography : optional
        Coarser levels to estimate too, as columns of the census or of a table of areas. "all" is
        the whole census. Their tables go in ``details["estimates_<level>"]``.
    partial_census : bool
        The census is meant to cover only some of the sampled areas.
    check : bool
        Warn if a predictor differs between the survey and the census, or if the residuals' shape
        would bias the estimates.
    threads, executor, progress : optional
        Where the work runs, and whether a bar shows.

    Returns
    -------
    Estimates
        A row for each area of the census and each indicator.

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
    """
    response = response_of(formula)
    bootstrap, seed = whole_number("bootstrap", bootstrap), seed_of(seed)
    sample, resources = Sample.of(formula, survey), Resources(threads, executor, progress)
    kind = one_of("transform", transform, [None, "none", "log"])
    scale = Transform.of(kind, shift, sample.y, response)
    options = _options(tuning, residual_limit, scale, bias_adjusted)
    chosen = chosen_indicators(indicators, sample, survey)
    figures = _figures(chosen, sample)
    if size is not None:
        _require_linear(figures, options)
    sizes = sizes_of(figures)
    columns = [name for name in sizes if name is not None]
    inputs = Inputs.of(
        formula,
        survey,
        census,
        count=count,
        size=size,
        columns=columns,
        census_has_sample=census_has_sample,
        partial_census=partial_census,
        levels=levels,
        geography=geography,
        check=check,
        resources=resources,
        sample=sample,
    )
    check_figures(figures, inputs)
    fit = QuantileFit.of(inputs, floats(scale.forward(sample.y)), options, threads)
    misshapen = check and _warn_of_shape(fit, figures, response, scale)
    truth = fit.truth(sample, seed) if bootstrap else None
    refits = None if truth is None else fit.refits(truth, bootstrap, resources)
    splitter = Splitter.of(inputs, fit.y[:, None], sizes, columns)
    job = _Job(splitter, figures, options, fit.fits, truth, refits)
    parts = parts_of(inputs, simulated=bootstrap > 0)
    found = joined(resources.run(_predict, job, parts, "Predicting the census"))
    ceilings = [1.0 if figure.bounds == (0, 1) else math.inf for figure in figures]
    return tabulate(
        inputs,
        survey,
        chosen,
        figures,
        found["masses"],
        [found["estimates"], found["replicates"]],
        lambda _, value, drawn: bootstrap_summary(value, drawn, ceilings, options.log),
        method="m_quantile",
        uncertainty=_uncertainty(bootstrap) + membership_note(inputs, found["members"]),
        parameters={
            "beta": pd.Series(fit.beta, sample.predictors.names, name="beta"),
            "scale": fit.scale,
            "tuning": options.tuning,
            "bias_adjusted": options.adjusted,
            **scale.parameters(),
        },
        details=fit.tables(sample),
        complete=not misshapen,
    )


def _options(tuning: float, limit: float | None, scale: Transform, adjusted: bool) -> Options:
    return Options(
        tuning=real_number("tuning", tuning, low=0.1),
        limit=math.inf if limit is None else real_number("residual_limit", limit, low=0.1),
        log=scale.kind == "log",
        shift=scale.shift,
        adjusted=bool(one_of("bias_adjusted", adjusted, [True, False])),
    )


def _figures(indicators: list[Indicator], sample: Sample) -> list[Figure]:
    figures = []
    for indicator in indicators:
        known = all(find_column(sample.frame, name) is not None for name in indicator.columns)
        measures = measures_of(indicator, sample.frame) if known else []
        found = [Figure.of(indicator, measure, sample.responses) for measure in measures]
        if not found or found[0].kind is None:
            raise InputError(
                f"m_quantile cannot estimate '{indicator.label}'. It gives means, totals, "
                "quantiles, the Gini and quintile ratios, and poverty below one fixed line. "
                "For other indicators, use sa.bayes_predict or sa.empirical_best."
            )
        figures += found
    return figures


def _require_linear(figures: list[Figure], options: Options) -> None:
    if options.log or any(f.kind not in LINEAR or f.size is not None for f in figures):
        raise InputError(
            "A census of area means (size=) can give only a plain mean or total, with no "
            "transform. Give census records, or counts by pattern with count=."
        )


def _warn_of_shape(
    fit: QuantileFit, figures: list[Figure], response: str, scale: Transform
) -> bool:
    """Returns whether there is a bias that the bootstrap cannot see."""
    residuals, options = fit.y - fit.fitted, fit.options
    linear = [figure.kind in LINEAR and not options.log for figure in figures]
    bias, error = residuals.mean(), residuals.std() / np.sqrt(len(residuals))
    is_plain = any(linear) and not options.adjusted
    if is_plain and abs(bias) > max(NOTABLE_BIAS * fit.scale, ERRORS * error):
        warn(
            f"The residuals of '{response}' are skewed, so M-quantile means run about "
            f"{abs(bias):.3g} {'below' if bias > 0 else 'above'} the survey's. Unless the long "
            "tail is made of mistakes, give transform='log' or bias_adjusted=True."
        )
    return not all(linear) and warn_if_fanned(residuals, fit.fitted, response, scale)


@dataclass(frozen=True)
class _Job:
    splitter: Splitter
    figures: list[Figure]
    options: Options
    fits: Fits
    truth: Truth | None
    refits: Fits | None


def _predict(job: _Job, part: Part | MeansPart, work: Work) -> Arrays:
    population, sampled = job.splitter.read(part), job.splitter.sampled[part.areas]
    requests = job.splitter.requests(job.figures)

    def figures(fits: Fits, truth: Truth | None) -> np.ndarray:
        own = fits.of_areas(sampled)
        return _core.m_quantile_figures(
            population, requests, job.options, own, truth, work.silent()
        )

    estimates = figures(job.fits, None).reshape(len(sampled), len(requests))
    replicates = np.empty((len(sampled), 0, 2, len(requests)))
    if job.refits is not None:
        replicates = figures(job.refits, job.truth).reshape(len(sampled), -1, 2, len(requests))
    work.advance(len(part))
    return population.totals() | {"estimates": estimates, "replicates": replicates}


def _uncertainty(bootstrap: int) -> str:
    if not bootstrap:
        return "The MSE was not estimated, because bootstrap=0."
    return (
        f"The MSE comes from a bootstrap of {counted(bootstrap, 'replicate')} that resamples area "
        "effects and unit residuals and refits the model; it takes outliers to be real, and leaves "
        "out slopes or spreads that differ by area, the survey's weights and clusters, and any "
        "error in the census."
    )
