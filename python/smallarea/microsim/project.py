"""Static ageing: a survey reweighted to each year's projected tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.calibration.categories import range_of
from smallarea.data.codes import Codes, text_of
from smallarea.data.columns import find_column
from smallarea.data.constraints import Constraints, Table
from smallarea.data.geography import Level
from smallarea.data.read import Source
from smallarea.data.survey import Survey, as_survey
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.measures import UNBOUNDED, RatioMeasure
from smallarea.microsim import estimation
from smallarea.microsim.evaluation import evaluate, question
from smallarea.microsim.projected_tables import Dated, Years
from smallarea.microsim.reweight import reweight
from smallarea.microsim.uprating import Uprating
from smallarea.microsim.weights import Weights
from smallarea.results.estimates import Estimates
from smallarea.results.factors import fingerprint, one_each
from smallarea.results.joint import JointErrors, mapped
from smallarea.runtime.errors import InputError, listing, together, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources

#: The width of the pyramid's bands, where ages are in years.
BAND = 5


@method
def project(
    survey: Survey,
    years: Mapping[Any, Constraints | Mapping[Any, Source | Table]],
    *indicators: Indicator,
    uprate: Mapping[str, float | Source] | None = None,
    base: int | None = None,
    constraints: Constraints | None = None,
    method: Literal["gregwt", "raking", "logit", "linear"] = "gregwt",
    bounds: tuple[float, float] | None = None,
    pool: str | None = None,
    by: str | Sequence[str] | None = None,
    level: str | None = None,
    variance: Literal["auto", "linearization", "replicates"] = "auto",
    area_variance: float | dict[str, float] | None = None,
    icc: float | dict[str, float] | None = None,
    own_sample: bool = False,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Estimate years ahead, by reweighting the survey to each year's projected tables.

    A table that a year lacks is carried forward from the latest that has it, keeping each area's
    shares. A projection for larger areas is shared out among the areas inside them.

    Parameters
    ----------
    survey : Survey
    years : dict
        For each year, `Constraints` or the dict of tables that it would take. The first year's
        describe the smallest areas, and have the geography. Later ones may be for any level.
    *indicators : Indicator
    uprate : dict, optional
        For each column of amounts, a yearly rate such as 0.02, or an index as ``{year: value}``
        or as a table. Poverty lines that are numbers stay as they are.
    base : int, optional
        The year that the survey's amounts are from.
    constraints : Constraints, optional
        The tables of the year `base`, if they are not among `years`.
    method, bounds, pool : optional
        As in `reweight`.
    by, level, variance, area_variance, icc, own_sample : optional
        As in `Weights.estimate`.
    threads, executor, progress : optional
        As in `reweight`.

    Returns
    -------
    Estimates
        With a column `time`. ``minus({"time": year})`` gives the changes since a year. `details`
        has each year's `fit`, the `tables` and where each came from, and a `pyramid` if the survey
        has `age` and `sex`.

    Examples
    --------
    >>> import smallarea as sa
    >>> survey = sa.Survey({"age": ["young", "young", "old"], "income": [40, 20, 10]})
    >>> now = {"age": {"area": ["Ash"], "young": [6], "old": [4]}}
    >>> later = {"age": {"area": ["Ash"], "young": [5], "old": [5]}}
    >>> prices = {"income": {2025: 100, 2035: 150}}
    >>> ahead = sa.project(
    ...     survey, {2025: now, 2035: later}, sa.Mean("income"), uprate=prices, base=2025
    ... )
    >>> ahead.table[["time", "estimate"]].round(6).to_numpy().tolist()
    [[2025.0, 22.0], [2035.0, 30.0]]

    References
    ----------
    Harding, Vidyattama and Tanton (2011), Demographic change and the needs-based planning of
    government services, Journal of Population Research 28.
    """
    survey, resources = as_survey(survey), Resources(threads, executor, progress)
    base = None if base is None else whole_number("base", base)
    given = _by_year(years, constraints, base)
    options = estimation.Options(
        by, level, None, variance, area_variance, icc, "within", own_sample
    )
    if "time" in np.ravel(by or []):
        raise InputError("by= cannot hold 'time': the results have that column.")
    first = next(iter(given.values()))
    first = first if isinstance(first, Constraints) else Constraints(first)
    uprating, _ = together(
        lambda: Uprating.of(survey, uprate, base, list(given)),
        lambda: estimation.checked(survey, lambda: first.geography, indicators, options),
    )
    calendar, reconcile = Years(uprating, first), first.reconcile
    tables: list[Dated] = []
    fits = {}
    origins: list[tuple[Any, ...]] = []
    for year, own in given.items():
        projected = calendar.read(own if tables else first, year)
        tables = calendar.carried(tables, projected, year) if tables else projected
        reconcile = getattr(own, "reconcile", None) or reconcile
        inputs = calendar.inputs(tables, year, reconcile)
        fits[year] = reweight.prepare(*inputs, method, bounds, pool, **vars(resources))
        origins += _origins(tables, projected, year)

    def fit() -> Estimates:
        results = {}
        for year, solve in fits.items():
            weights = solve()
            result = estimation.estimate(weights, indicators, options, resources)
            details = {"fit": weights.fit, **dict(_pyramid(weights, resources))}
            results[year] = replace(result, details=result.details | details)
        listed = pd.DataFrame(origins, columns=["time", "table", "level", "origin"])
        return _joined(results, listed, uprating, base)

    return fit


def _by_year(years: Any, constraints: Constraints | None, base: int | None) -> dict[int, Any]:
    if not isinstance(years, Mapping) or not years:
        raise InputError("Give the tables as a dict by year, such as {2030: constraints}.")
    if constraints is not None and base is None:
        raise InputError("constraints= are the tables of the year base=, which is missing.")
    given: dict[int, Any] = {} if base is None or constraints is None else {base: constraints}
    for key, tables in years.items():
        if not text_of(key).isdecimal():
            raise InputError(f"The tables are keyed by year, and {key!r} is not a whole number.")
        if (year := int(text_of(key))) in given:
            raise InputError(f"There are two sets of tables for {year}.")
        if not isinstance(tables, Constraints | Mapping):
            raise InputError(f"The tables for {year} must be Constraints, or a dict by column.")
        given[year] = tables
    return dict(sorted(given.items()))


def _origins(tables: list[Dated], projected: list[Dated], year: int) -> Iterator[tuple[Any, ...]]:
    for dated in tables:
        origin = "adjusted" if any(dated.shared_with(x) for x in projected) else "carried forward"
        origin = "given" if any(dated is x for x in projected) else origin
        yield year, dated.table.name, dated.table.level.name, origin


def _pyramid(weights: Weights, resources: Resources) -> Iterator[tuple[str, pd.DataFrame]]:
    """All the areas' persons by sex and band of age, if the survey has those."""
    survey, problem = weights.survey.without_idle_gaps(), weights.problem
    own = survey.data if survey.persons is None else survey.persons
    names = [find_column(own, name) for name in ("sex", "age")]
    if None in names or own[names].isna().any(axis=None):
        return
    sex, age = (own[name] for name in names)
    if pd.api.types.is_numeric_dtype(age):
        age = (age // BAND * BAND).map(lambda low: f"{low:.0f}-{low + BAND - 1:.0f}")
    (sexes, of_sex), (ages, of_age) = (Codes.of(x, "the persons", sort=True) for x in (sex, age))
    if not all(map(range_of, ages.text)):
        return
    rising = sorted(range(len(ages)), key=lambda at: range_of(ages.text[at]) or ())
    cells = [(x, y) for x in range(len(sexes)) for y in rising]
    each = np.ones(len(own)) if survey.persons is None else survey.person_factors
    common: Any = {"name": "", "bounds": UNBOUNDED, "sizes": each, "denominator": None}
    common["records"] = None if survey.persons is None else survey.home
    counts: Any = [
        RatioMeasure(**common, numerator=(of_sex == x) * (of_age == y) * 1.0) for x, y in cells
    ]
    asked, whole = question(problem, survey, counts), Level.whole(weights.geography.areas)
    persons = evaluate(asked, weights.fitted.solution(problem), whole, None, resources)["value"][0]
    labels = [(sexes.labels[x], ages.text[y]) for x, y in cells]
    yield "pyramid", pd.DataFrame(labels, columns=["sex", "age"]).assign(persons=persons)


def _stacked(frames: Mapping[int, pd.DataFrame], before: Any) -> pd.DataFrame:
    """With `time` placed before one of their columns."""
    whole = pd.concat(frames.values(), ignore_index=True)
    whole.insert(before, "time", np.repeat(list(frames), [len(x) for x in frames.values()]))
    return whole


def _joined(
    results: dict[int, Estimates], tables: pd.DataFrame, uprating: Uprating, base: int | None
) -> Estimates:
    first = next(iter(results.values()))
    keys, table = first.keys, _stacked({y: r.table for y, r in results.items()}, len(first.keys))
    order = np.argsort(table.groupby(keys, sort=False).ngroup().to_numpy(), kind="stable")
    errors = [r.errors.matched(r.table) for r in results.values() if r.errors is not None]
    # An area's own effect is the same in every year, also where the years' tables differ in kind.
    fit = (*errors[0].fit, fingerprint(*(each.fit for each in errors)))
    terms, start = [], 0
    for each in errors:
        rows = np.argsort(order)[start : (start := start + len(each.estimate))]
        placing = one_each(rows, len(table)).T.tocsr()
        terms += [replace(x, fit=(*x.fit, fit[-1])) for x in mapped(each.terms, placing)]
    sizes, freedom = (
        np.concatenate([getattr(x, name) for x in errors])[order] for name in ("sizes", "freedom")
    )
    described: Any = {name: getattr(errors[0], name) for name in ("adds", "levels", "scales")}
    joint = JointErrors.of(*terms, own=0.0, fit=fit, sizes=sizes, **described)
    table = table.iloc[order].reset_index(drop=True)
    details = {"tables": tables}
    for name, frame in {k: v for r in results.values() for k, v in r.details.items()}.items():
        frames = {year: r.details[name] for year, r in results.items() if name in r.details}
        details[name] = _stacked(frames, sum(key in frame for key in keys))
    statement = (
        f"{first.uncertainty} Records are taken to stand for their kind in every year, as they do "
        "today. The projections are taken as given, and their own error is left out."
    )
    if uprating.factors:
        statement += f" So is that of the uprating of {listing(uprating.factors)} from {base}."
    return replace(
        first,
        table=table,
        method="project",
        uncertainty=statement,
        parameters=first.parameters | ({} if base is None else {"base": base}),
        details=details,
        complete=all(result.complete for result in results.values()),
        errors=joint.attached(table["estimate"].to_numpy(), freedom),
    )
