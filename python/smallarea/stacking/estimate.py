"""One call that tries the methods which the inputs allow, and combines them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import column, find_column
from smallarea.data.constraints import Constraints
from smallarea.data.formulas import columns_of, response_of, split_formula
from smallarea.data.neighbors import Neighbors
from smallarea.data.predictors import Predictors
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey, as_survey
from smallarea.indicators.binding import bind, check_indicators
from smallarea.indicators.kinds import Indicator, Mean, Share
from smallarea.results.estimates import Estimates
from smallarea.runtime.errors import InputError, SmallAreaWarning, one_or_more
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.seeds import seed_of
from smallarea.stacking import candidates
from smallarea.stacking.candidates import Candidate, Question
from smallarea.stacking.combination import combined, joined, summing_to_one
from smallarea.stacking.cross_validation import held_out_errors, stacking_weights
from smallarea.stacking.records import FOLDS, Records
from smallarea.stacking.unit_candidates import unit_questions

#: A candidate with less weight than this is left out.
LEAST_WEIGHT = 0.02


@method
def estimate(
    formula: str,
    survey: Survey,
    census: Source | Constraints | None = None,
    *indicators: Indicator,
    covariates: Source | None = None,
    neighbors: Neighbors | Source | None = None,
    levels: str | Sequence[str] | None = None,
    seed: int = 0,
    count: str | None = None,
    learner: Any = None,
    constraints: Constraints | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Estimates by the mix of methods that best predicts held-out parts of the survey.

    Parameters
    ----------
    formula : str
        The response and its predictors, as in ``"income ~ age + tenure"``. ``"income ~ ."`` takes
        every column that the survey and the census share and measure alike.
    survey : Survey
        With `area`, and with its weights and clusters if it has any.
    census : path, frame, Constraints or None
        Records, counts (with `count`), tables of counts by area, or None with `covariates`.
    *indicators : Indicator
        Of the response. By default its mean, or the share of each of its categories.
    covariates : path or frame, optional
        A row for each area: its code, and what is known of it.
    neighbors : Neighbors, optional
        Adds a spatial model to the candidates.
    levels : str or list of str, optional
        Coarser levels to estimate as well: columns of the census, levels of the tables, or "all".
    seed : int
        For the folds and the draws.
    count : str, optional
        The column of how many units each census record stands for.
    learner : str or regressor, optional
        Adds a machine learning model of an amount, such as "boosting", to the candidates. It needs
        scikit-learn.
    constraints : Constraints, optional
        The tables, as a job file gives them. It means the same as `census`.
    threads, executor, progress
        Where the work runs, and whether it shows a bar.

    Returns
    -------
    Estimates
        ``details["candidates"]`` has each candidate's cross-validated `error` and its `weight`.
        That is the root mean squared error of a held-out unit. Most of it is noise that no method
        could predict, so small gaps matter.

    Examples
    --------
    >>> import smallarea as sa
    >>> country = sa.examples.country(side=4, households=200, sample=600)
    >>> survey = sa.Survey(country.survey, weight="weight", area="area")
    >>> census = country.population.drop(columns="income")
    >>> result = sa.estimate("income ~ work + tenure", survey, census)
    >>> len(result.table), round(float(result.details["candidates"]["weight"].sum()), 6)
    (16, 1.0)

    References
    ----------
    Wolpert (1992). Stacked generalization. Neural Networks 5, 241-259.
    Buckland, Burnham and Augustin (1997). Model selection: an integral part of inference.
    Biometrics 53, 603-618.
    """
    if constraints is not None and census is not None:
        raise InputError("Give a census or constraints, not both.")
    response, terms, seed = response_of(formula), split_formula(formula)[1], seed_of(seed)
    census, records = (
        census if constraints is None else constraints,
        Records.of(as_survey(survey), response),
    )
    values = column(records.frame, response, "the survey")
    default = Mean if pd.api.types.is_numeric_dtype(values) else Share
    wanted = check_indicators(indicators or [default(str(values.name))])
    settings = {"seed": seed, "threads": threads, "executor": executor, "progress": progress}
    table = None if covariates is None else _covariates(covariates, survey)
    if census is None or isinstance(census, Constraints):
        if count is not None or learner is not None:
            raise InputError("count= and learner= are for a census of records.")
        questions = [_of_areas(terms, records, census, wanted, table, neighbors, settings)]
        regions = _regions(census, levels)
    else:
        settings |= {"count": count, "levels": levels, "neighbors": neighbors, "learner": learner}
        questions, regions = (
            unit_questions(str(values.name), terms, records, census, wanted, table, settings),
            {},
        )
    prepared = [_prepare(question) for question in questions]

    def fit() -> Estimates:
        answers = [_answer(*pair, seed) for pair in zip(questions, prepared, strict=True)]
        result = joined(answers)
        for share in (x for x in wanted if isinstance(x, Share) and x.category is None):
            result = summing_to_one(result, share.label)
        coarser = {f"estimates_{k}": result.aggregate(v).table for k, v in regions.items()}
        return replace(result, details=result.details | coarser)

    return fit


def _covariates(source: Source, survey: Survey) -> pd.DataFrame:
    """With the areas first, under the survey's name for them."""
    table = read(source, "the covariates", text=[str(survey.area), "area"])
    names = (find_column(table, name) for name in (survey.area, "area", table.columns[0]))
    area = next(name for name in names if name is not None)
    return pd.concat([table[area].rename(survey.area), table.drop(columns=area)], axis=1)


def _regions(tables: Any, levels: str | Sequence[str] | None) -> dict[str, Any]:
    names = one_or_more(levels)
    if names and tables is None:
        raise InputError(
            "levels= needs the areas' populations, which a census gives. Without one, call "
            "aggregate(groups, sizes) on the result."
        )
    found = {name: tables.geography.level(name) for name in names if name != "all"}
    groups = {
        n: pd.Series(v.units.labels[v.of_area], tables.areas.labels) for n, v in found.items()
    }
    return {name: groups.get(name, name) for name in names}


def _of_areas(
    terms: str,
    records: Records,
    tables: Constraints | None,
    indicators: list[Indicator],
    table: pd.DataFrame | None,
    neighbors: Any,
    settings: dict[str, Any],
) -> Question:
    """The candidates for tables of counts, or for the areas' covariates alone."""
    survey, found = records.source, list[Candidate]()
    bind(indicators, survey)
    if tables is not None:
        found.append(candidates.reweighting(records, tables, settings))
        if survey.area is None:
            return Question(records, indicators, found, indicators)
        if table is None:
            table, terms = (
                candidates.table_covariates(tables, survey.area, len(survey.areas[0])),
                ".",
            )
    elif table is None:
        raise InputError("Give a census, or a table of the areas' covariates with covariates=.")
    if terms == "." or (tables and any(find_column(table, c) is None for c in columns_of(terms))):
        terms = candidates.area_terms(table, len(survey.areas[0]))
    Predictors.fit(f"y ~ {terms}", table, "the covariates")
    found += candidates.area_level(records, terms, table, neighbors, settings)
    return Question(
        records, indicators, found, indicators, max(1 - len(survey.areas[0]) / len(table), 0)
    )


def _prepare(question: Question) -> list[Fit[list[Estimates]] | None]:
    """The first candidate's refusal is the call's. Any other only leaves that candidate out."""
    first, *others = question.candidates
    fits: list[Fit[list[Estimates]] | None] = [first.prepare(question.indicators, None)]
    for each in others:
        served = [indicator for indicator in question.indicators if each.serves(indicator)]
        fits.append(_quietly(each.prepare, served, None) if served else None)
    return fits


def _quietly(step: Any, *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SmallAreaWarning)
        try:
            return step(*arguments)
        except InputError:
            return None


def _answer(question: Question, fits: list[Any], seed: int) -> Estimates:
    found = [fits[0](), *(fit and _quietly(fit) for fit in fits[1:])]
    tried, results = list[Candidate](), list[Estimates]()
    for each, parts in zip(question.candidates, found, strict=True):
        # Two candidates may come to one model, which must not count twice.
        if parts and not any(joined(parts).table.equals(other.table) for other in results):
            tried, results = [*tried, each], [*results, joined(parts)]
    errors = held_out_errors(question, tried, seed) if question.records.source.area else {}
    rows = []
    for name in results[0].table["indicator"].unique():
        # A compound indicator's rows begin with its label, and the longest label is the right one.
        pairs = zip(question.indicators, question.scored_by, strict=True)
        indicator, scorer = max(
            pairs, key=lambda pair: name.startswith(pair[0].label) * len(pair[0].label)
        )
        at = [i for i, each in enumerate(tried) if each.serves(indicator)]
        weights, scores = stacking_weights(
            errors.get(scorer.label, np.zeros((0, len(tried))))[:, at]
        )
        weights = weights * (weights >= LEAST_WEIGHT) / (weights @ (weights >= LEAST_WEIGHT))
        for i, weight, score in zip(at, weights, scores, strict=True):
            rows.append((name, tried[i].name, tried[i].method, score, weight, tried[i].description))
    columns = ["indicator", "candidate", "method", "error", "weight", "description"]
    table = pd.DataFrame(rows, columns=columns)
    weights_by = table.pivot(index="indicator", columns="candidate", values="weight").fillna(0.0)
    note = (
        "The MSE is the weighted mean of the candidates' own, or the first's if that is more, plus "
        "the spread between their estimates. So it includes the choice among them. It assumes that "
        "the census is exact."
    )
    if len(tried) == 1:
        note = results[0].uncertainty
    chosen = {
        "method": "estimate",
        "uncertainty": " ".join([_choice(table), *question.notes, note]),
    }
    result = combined(results, weights_by[[each.name for each in tried]], **chosen)
    return replace(result, details={"candidates": table, **result.details})


def _choice(table: pd.DataFrame) -> str:
    """What was chosen, in plain words."""
    weights = (
        table.groupby("description", sort=False)["weight"].sum() / table["indicator"].nunique()
    )
    used = weights[weights > 0].sort_values(ascending=False, kind="stable")
    if len(weights) == 1:
        return f"The estimates are from {weights.index[0]}, the one method that the inputs allow."
    parts = "; ".join(f"{weight:.0%} from {description}" for description, weight in used.items())
    return (
        f"{len(weights)} methods were each fitted {FOLDS} times, and scored on the part of the "
        f"survey that they had not seen. By those scores the estimates take {parts}."
    )
