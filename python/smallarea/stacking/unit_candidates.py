"""The candidates for a census of records or of counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.census import Census
from smallarea.data.codes import Codes
from smallarea.data.columns import column, find_column, numbers
from smallarea.data.formulas import columns_of
from smallarea.data.predictors import Predictors
from smallarea.indicators.kinds import Indicator, Mean, Poverty, Share, Total
from smallarea.indicators.lines import OfMedian
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Flags, Floats, divide
from smallarea.runtime.errors import listing, one_or_more
from smallarea.runtime.groups import sums_by
from smallarea.runtime.methods import Fit
from smallarea.stacking.candidates import Candidate, Question, renamed, step
from smallarea.stacking.records import WEIGHT, Records
from smallarea.stacking.terms import formula_of, quoted, screened, usable_columns

CONTEXT, OUTCOME, COPIES = "area_context", "(outcome)", "(copies)"
#: The populations that a fold's fit draws, and the whole survey's.
TRIAL_DRAWS, DRAWS = 30, 300
#: A census with more units than this takes the methods' own number of draws, which is fewer.
SMALL_CENSUS = 100_000


def unit_questions(
    response: str,
    terms: str,
    records: Records,
    source: Any,
    indicators: list[Indicator],
    covariates: pd.DataFrame | None,
    settings: dict[str, Any],
) -> list[Question]:
    """One question for an amount or a yes-or-no answer, or one for each category of a `Share`."""
    census, areas, position = _read(
        response, terms, records, source, indicators, covariates, settings
    )
    notes, count = [], settings["count"]
    home = areas.find(records.areas[0].labels)[records.areas[1]]
    if covariates is not None:
        listed = Codes.distinct(covariates.iloc[:, 0], "the covariates' areas")
        rows = [
            listed.locate(a.labels, "the areas", "the covariates")
            for a in (areas, records.areas[0])
        ]
        names = [name for name in covariates.columns[1:] if find_column(census, name) is None]
        census = census.assign(**{n: covariates[n].to_numpy()[rows[0][position]] for n in names})
        records = records.assign(
            **{n: covariates[n].to_numpy()[rows[1][records.areas[1]]] for n in names}
        )
        if terms != "." and set(names).isdisjoint(columns_of(terms)):
            terms = " + ".join([terms, *map(quoted, names)])
    if terms == ".":
        names = _shared(response, records, census, settings)
        scored = records.assign(**{OUTCOME: np.zeros(len(home))})
        kept, reasons = usable_columns(OUTCOME, names, scored, census, count)
        terms = " + ".join(map(quoted, kept)) or "1"
        notes += [
            f"'{name}' was left out: {reason.rstrip('.')}." for name, reason in reasons.items()
        ]
    unsampled = 1 - len(np.unique(home[home >= 0])) / len(areas)
    questions = []
    for name, own, wanted in _responses(response, records, indicators):
        scores = _normal_scores(numbers(own.frame, name, "the survey"))
        kept_terms, more = screened(terms, own, scores), []
        if dropped := [c for c in columns_of(terms) if c not in columns_of(kept_terms)]:
            more = [f"Left out for adding little: {listing(dropped)}."]
        table, context = census, _context(kept_terms, own, scores, census, position, count)
        if context is not None:
            own = own.assign(**{CONTEXT: np.where(home >= 0, context[0][home], context[1])})
            table = census.assign(**{CONTEXT: context[0][position]})
        models = _Models(name, kept_terms, context is not None, own, table, settings)
        scored_by = [models.scored_by(each) for each in wanted]
        questions.append(
            Question(own, wanted, models.candidates(), scored_by, unsampled, notes + more)
        )
    return questions


def _read(
    response: str,
    terms: str,
    records: Records,
    source: Any,
    indicators: list[Indicator],
    covariates: pd.DataFrame | None,
    settings: dict[str, Any],
) -> tuple[pd.DataFrame, Codes, Any]:
    """The census's columns that may be of use, its areas, and each row's."""
    survey, levels = records.source, [c for c in one_or_more(settings["levels"]) if c != "all"]
    codes = [*levels, *filter(None, [survey.psu])]
    opened = Census.open(source, str(survey.area), count=settings["count"], codes=codes)
    read = [c for each in indicators for c in [*each.columns, each.size] if c and c != response]
    named = list(records.frame.columns) if terms == "." else columns_of(terms)
    held = pd.DataFrame(columns=opened.reader.columns)
    names = [survey.area, *named, *read, *codes, *filter(None, [settings["count"]])]
    wanted = [*dict.fromkeys(filter(None, (find_column(held, c) for c in names if c != response)))]
    frame, position = opened.records(wanted)
    return frame[wanted], opened.areas, position.astype(np.intp)


def _shared(response: str, records: Records, census: pd.DataFrame, settings: Any) -> list[str]:
    survey = records.source
    design = [survey.area, survey.weight, survey.id, survey.strata, survey.psu, survey.fpc]
    design += [survey.household, *survey.later_psus, response, settings["count"], WEIGHT]
    names = [name for name in records.frame.columns if name not in design]
    return sorted((name for name in names if find_column(census, name) is not None), key=str)


def _responses(
    response: str, records: Records, indicators: list[Indicator]
) -> list[tuple[str, Records, list[Indicator]]]:
    """Each category of a `Share` becomes a column of zeros and ones."""
    others = [each for each in indicators if not isinstance(each, Share)]
    found = [(response, records, others)] * bool(others)
    for share in (each for each in indicators if isinstance(each, Share)):
        for measure in replace(share, size=None).measures(records.frame):
            own = records.assign(**{OUTCOME: vars(measure)["numerator"]})
            found.append((OUTCOME, own, [Mean(OUTCOME, name=measure.name, size=share.size)]))
    return found


def _normal_scores(y: Floats) -> Floats:
    from scipy.special import ndtri

    return ndtri((pd.Series(y).rank().to_numpy() - 0.5) / len(y))


def _context(
    terms: str, records: Records, scores: Floats, census: pd.DataFrame, area: Any, count: Any
) -> tuple[Floats, Floats] | None:
    """What the covariates predict for each area on average, by census area and by sampled unit.

    People fare better in a well-off area than their own traits say. One term takes that in, where
    the area's mean of every covariate would cost many.
    """
    predictors, x = Predictors.fit(formula_of(OUTCOME, [terms]), records.frame, "the survey")
    root, own = np.sqrt(records.weights), records.areas[1]
    beta = np.linalg.lstsq(x * root[:, None], scores * root, rcond=None)[0]
    counts = np.ones(len(census)) if count is None else numbers(census, count, "the census")
    fitted = predictors.matrix(census, "the census") @ beta
    means = divide(np.bincount(area, fitted * counts), np.bincount(area, counts), fitted.mean())
    sampled = np.bincount(own, x @ beta) / np.bincount(own)
    varies = x - (sums_by(own, x) / np.bincount(own)[:, None])[own]
    is_new = np.abs(varies @ beta).max() > 1e-9 and means.std() > 1e-3 * scores.std()
    return (means, sampled[own]) if is_new and own.max() >= len(beta) + 10 else None


@dataclass(frozen=True)
class _Models:
    response: str
    terms: str
    has_context: bool
    records: Records
    census: pd.DataFrame
    settings: dict[str, Any]
    _outcomes: list[tuple[Floats, Records]] = field(default_factory=list)

    def scored_by(self, indicator: Indicator) -> Indicator:
        """A mean over units: the indicator's own, or for one such as a quantile the response's."""
        if type(indicator) is Poverty and not isinstance(line := indicator.line, str):
            if isinstance(line, OfMedian):
                line = line.of(
                    numbers(self.records.frame, self.response, "the survey"), self.records.weights
                )[0]
            return Poverty(self.response, line, indicator.alpha)
        return Mean(self.response)

    def candidates(self) -> list[Candidate]:
        is_binary = column(self.records.frame, self.response, "the survey").isin((0, 1)).all()
        family = "binomial" if is_binary else "gaussian"
        where = " and its area's" * self.has_context
        if is_binary:
            found = [
                self._of("logit", "logit_mixed", f"a logistic model of each unit's traits{where}")
            ]
        else:
            shaped = f"a model of each unit's traits{where}, on a scale chosen from the data"
            found = [self._of("transformed", "empirical_best", shaped, transform="auto")]
        if (learner := self.settings["learner"]) is not None and not is_binary:
            options = {"transform": "auto", "learner": learner}
            found.append(
                self._of("learner", "empirical_best", "a machine learning model", **options)
            )
        if self.settings["neighbors"] is not None:
            options = {"family": family, "transform": "none" if is_binary else "auto"}
            spatial = "a model in which neighboring areas borrow from each other"
            found.append(self._of("spatial", "mixed_model", spatial, **options))
        found.append(self._linear("linear", self.terms, "a linear model of each unit's traits"))
        if self.has_context:
            description = "a linear model of each unit's traits and its area's"
            found.append(self._linear("linear with context", self._all_terms, description))
        return found

    @property
    def _all_terms(self) -> str:
        return self.terms + f" + {CONTEXT}" * self.has_context

    def _of(self, name: str, method: str, description: str, **options: Any) -> Candidate:
        terms = self._all_terms + f" + (1 | {quoted(self.records.source.area)})" * (
            method == "mixed_model"
        )
        options["formula"] = formula_of(self.response, [terms])

        def prepare(indicators: Sequence[Indicator], kept: Flags | None) -> Fit[list[Estimates]]:
            fit = self._step(method, options, self.records, indicators, kept)
            return lambda: [fit()]

        return Candidate(name, method, description, prepare)

    def _linear(self, name: str, terms: str, description: str) -> Candidate:
        """It models what each unit adds to the indicator, such as whether it is poor."""

        def serves(indicator: Indicator) -> bool:
            is_fixed = not isinstance(getattr(indicator, "line", 0), str | OfMedian)
            return type(indicator) in (Mean, Total, Poverty) and is_fixed

        def prepare(indicators: Sequence[Indicator], kept: Flags | None) -> Fit[list[Estimates]]:
            fits, options = [], {"formula": formula_of(OUTCOME, [terms]), "check": False}
            for each in indicators:
                values = vars(replace(each, size=None).measures(self.records.frame)[0])["numerator"]
                kind = Total if type(each) is Total else Mean
                own = [kind(OUTCOME, name=each.label, size=each.size)]
                fits.append(self._step("nested_error", options, self._with(values), own, kept))
            return lambda: [fit() for fit in fits]

        return Candidate(name, "nested_error", description, prepare, serves)

    def _with(self, outcome: Floats) -> Records:
        """The same records for the same outcome, so that the linear models share their surveys."""
        for values, records in self._outcomes:
            if np.array_equal(values, outcome):
                return records
        self._outcomes.append((outcome, self.records.assign(**{OUTCOME: outcome})))
        return self._outcomes[-1][1]

    def _step(
        self, method: str, options: Any, records: Records, wanted: Sequence[Indicator], kept: Any
    ) -> Fit[Estimates]:
        given = self.settings | {"learner": None} | options | {"survey": records.survey(kept)}
        if kept is None:
            draws = (
                {"draws": DRAWS} if len(self.census) <= SMALL_CENSUS and not given["count"] else {}
            )
            return step(method, given | draws | {"census": self.census}, wanted)
        # The units held out are the census. Copies of them make room for the area's sample.
        area = records.areas[1]
        room = np.ceil(divide(np.bincount(area, kept), np.bincount(area, ~kept), 0.0)) + 1
        held = records.frame.assign(**{COPIES: room[area]})[~kept]
        given |= {"census": held, "count": COPIES, "levels": None, "partial_census": True}
        given |= {"finite_population": False, "check": False, "mse": "none", "draws": TRIAL_DRAWS}
        given |= {"clustered": method != "logit_mixed", "executor": None, "progress": False}
        return step(method, given, [renamed(each, size=WEIGHT) for each in wanted])
