"""Rates under the unit-level logit model with an effect for each area."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea import _core
from smallarea.data.census import Part
from smallarea.data.formulas import response_of
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.measures import RatioMeasure
from smallarea.numerics.chunks import joined
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Flags, Floats, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, counted, one_of, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of
from smallarea.runtime.work import Work
from smallarea.unit.figures import Figure, chosen_indicators, measures_of, sizes_of
from smallarea.unit.inputs import Inputs
from smallarea.unit.mixed.logit_fit import RULE, LogitFit
from smallarea.unit.mixed.split_population import Splitter, membership_note, parts_of
from smallarea.unit.mixed.tallies import Summary, bootstrap_summary, check_figures, tabulate
from smallarea.unit.sample import Sample


def logit_mixed(
    formula: str,
    survey: Survey,
    census: Source,
    *indicators: Indicator,
    count: str | None = None,
    census_has_sample: bool = True,
    method: str = "ml",
    predictor: str = "best",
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
    """Estimate a rate in every area from a logit model with a normal area effect.

    Parameters
    ----------
    formula : str
        The outcome and its predictors, as in ``"unemployed ~ age + education"``.
    survey : Survey
        The sample, with its `area`. Its weights are not used.
    census : path or frame
        A row for each unit of the population, with the survey's area column and the predictors.
    *indicators : Indicator
        The `Mean` (the default), `Total` or `Share` of an outcome of zeros and ones. Or the
        `Poverty` head count of an amount, or the `Share` of one category, whose outcome is then
        modeled. All must describe one outcome.
    count : str, optional
        A census column with the number of units that each row stands for.
    census_has_sample : bool
        False if the census leaves out the sampled units, which are then added to it.
    method : {"ml", "adjusted_ml"}
        Maximum likelihood, or the likelihood times the effects' deviation, which is never zero.
    predictor : {"best", "plug_in"}
        Average over the distribution of an area's effect given its sample, or use its mode.
    bootstrap : int
        The number of parametric replicates behind the MSE. Zero skips it.
    seed : int
        The same seed gives the same bits.
    levels, geography : optional
        Coarser levels to estimate too, as columns of the census or of a table of areas. "all" is
        the whole census. Their tables go in ``details["estimates_<level>"]``.
    partial_census : bool
        The census is meant to cover only some of the sampled areas.
    check : bool
        Warn if a predictor differs between the survey and the census.
    threads, executor, progress : optional
        Where the work runs, and whether a bar shows.

    Returns
    -------
    Estimates
        A row for each area of the census and each indicator.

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
    """
    response_of(formula)
    adjusted = one_of("method", method, ["ml", "adjusted_ml"]) == "adjusted_ml"
    plug_in = one_of("predictor", predictor, ["best", "plug_in"]) == "plug_in"
    bootstrap, seed = whole_number("bootstrap", bootstrap), seed_of(seed)
    sample, resources = Sample.of(formula, survey), Resources(threads, executor, progress)
    chosen = chosen_indicators(indicators, sample, survey)
    outcome = _Outcome.of(chosen, sample)
    sizes = sizes_of(outcome.figures)
    columns = [name for name in sizes if name is not None]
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
    check_figures(outcome.figures, inputs)
    fit = LogitFit.of(inputs, outcome.y, outcome.label, adjusted)
    splitter = Splitter.of(inputs, outcome.y[:, None], sizes, columns)
    job = _Job(splitter, fit.parameters, fit.refits(bootstrap, seed, resources), plug_in, seed)
    found = joined(resources.run(_predict, job, parts_of(inputs, False), "Predicting the census"))
    masses = found["masses"]
    return tabulate(
        inputs,
        survey,
        chosen,
        outcome.figures,
        masses,
        [outcome.values(found[name], masses) for name in ("successes", "replicates")],
        outcome.summary,
        method="logit_mixed",
        uncertainty=_uncertainty(bootstrap, fit) + membership_note(inputs, found["members"]),
        parameters={
            "beta": pd.Series(fit.parameters[:-1], sample.predictors.names, name="beta"),
            "area_variance": float(fit.parameters[-1] ** 2),
            "log_likelihood": fit.log_likelihood,
        },
        details=fit.tables(sample, outcome.y),
        complete=fit.regular,
    )


@dataclass(frozen=True)
class _Outcome:
    """The zeros and ones to model, and how the figures follow from their totals."""

    y: Floats
    label: str
    figures: list[Figure]
    #: The figures that count the zeros.
    opposite: Flags

    @classmethod
    def of(cls, indicators: list[Indicator], sample: Sample) -> _Outcome:
        figures, outcomes = [], []
        for indicator in indicators:
            for measure in measures_of(indicator, sample.frame):
                if not isinstance(measure, RatioMeasure) or not _is_rate(measure):
                    raise InputError(
                        f"logit_mixed needs an outcome of zeros and ones, which '{measure.name}' "
                        "does not have. Recode the column, or ask for sa.Poverty(column, line) or "
                        "sa.Share(column, category). To model an amount, use sa.empirical_best."
                    )
                kind = "total" if measure.denominator is None else "mean"
                figures.append(Figure(measure.name, measure.bounds, indicator.size, kind))
                outcomes.append(floats(measure.numerator))
        y, label = sample.y, f"'{sample.responses[0]}'"
        if not np.isin(y, (0, 1)).all():
            y, label = outcomes[0], f"'{figures[0].name}'"
        opposite = np.array([np.array_equal(1 - y, other) for other in outcomes])
        for figure, other, is_opposite in zip(figures, outcomes, opposite, strict=True):
            if not (is_opposite or np.array_equal(y, other)):
                raise InputError(
                    f"A logit model has one outcome, but {label} and '{figure.name}' are "
                    "different ones. Estimate each in a call of its own."
                )
        return cls(y, label, figures, opposite)

    @property
    def is_total(self) -> Flags:
        return np.array([figure.kind == "total" for figure in self.figures])

    def values(self, successes: Floats, masses: Floats) -> Floats:
        """From a last axis of sizes to one of figures."""
        size = [sizes_of(self.figures).index(figure.size) for figure in self.figures]
        masses = np.expand_dims(masses[:, size], tuple(range(1, successes.ndim - 1)))
        successes = np.clip(successes[..., size], 0, masses)
        totals = np.where(self.opposite, masses - successes, successes)
        return np.where(self.is_total, totals, divide(totals, masses))

    def summary(self, masses: Floats, estimate: Floats, replicates: Floats) -> Summary:
        return bootstrap_summary(estimate, replicates, np.where(self.is_total, masses, 1.0))


def _is_rate(measure: RatioMeasure) -> bool:
    counts_units = measure.denominator is None or (measure.denominator == 1).all()
    return bool(counts_units and measure.sizes.all() and np.isin(measure.numerator, (0, 1)).all())


@dataclass(frozen=True)
class _Job:
    splitter: Splitter
    parameters: Floats
    refits: Floats
    plug_in: bool
    seed: int


def _predict(job: _Job, part: Part, work: Work) -> Arrays:
    population = job.splitter.read(part)
    successes, replicates = _core.logit_successes(
        population, job.parameters.tolist(), job.refits, RULE, job.plug_in, job.seed, work.silent()
    )
    work.advance(len(part))
    areas, sizes = len(part.areas), len(population.sizes)
    return population.totals() | {
        "successes": successes.reshape(areas, sizes),
        "replicates": replicates.reshape(areas, len(job.refits), 2, sizes),
    }


def _uncertainty(bootstrap: int, fit: LogitFit) -> str:
    if not bootstrap:
        return "The MSE was not estimated, because bootstrap=0."
    doubt = "" if fit.regular else ", and is too small because a parameter is at its limit"
    return (
        f"The MSE comes from a parametric bootstrap of {counted(bootstrap, 'replicate')} that "
        "refits the model; it assumes the logit model, and leaves out the survey's weights and "
        f"clusters and any error in the census{doubt}."
    )
