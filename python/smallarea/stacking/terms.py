"""The terms of `estimate`'s formula: what "." stands for, and which of many are worth keeping."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import find_column
from smallarea.data.formulas import columns_of
from smallarea.data.predictors import Predictors
from smallarea.runtime.errors import InputError, SmallAreaWarning
from smallarea.runtime.registry import Entry
from smallarea.stacking.records import Records

#: A column of text with more categories than one for this many records is a label.
RECORDS_PER_CATEGORY = 25
#: The most census rows that a column is compared on.
COMPARED_ROWS = 200_000
#: With more columns than this, those whose p-value is above each limit in turn are dropped.
SCREENED_ABOVE, P_VALUES = 6, (0.3, 0.03)


def quoted(name: Any) -> str:
    return name if str(name).isidentifier() else f"`{name}`"


def formula_of(response: str, terms: Sequence[str]) -> str:
    return f"{quoted(response)} ~ {' + '.join(terms) or 1}"


def usable_columns(
    response: str, names: Sequence[str], records: Records, census: pd.DataFrame, count: str | None
) -> tuple[list[str], dict[str, str]]:
    """Those of `names` that both tables measure alike, and why each other one is left out."""
    frame, area = records.frame, str(records.source.area)
    step = 1 if count else len(census) // COMPARED_ROWS + 1
    given = {"formula": "", "survey": records.survey(), "census": census.iloc[::step]}
    given |= {"count": count, "census_has_sample": False, "partial_census": True}
    kept, reasons, x = list[str](), {}, np.ones((len(frame), 1))
    for name in names:
        own, other = frame[name], census[find_column(census, name)]
        formula, is_text = (
            formula_of(response, [quoted(name)]),
            not pd.api.types.is_numeric_dtype(own),
        )
        if own.hasnans or other.hasnans:
            reasons[name] = "has gaps"
        elif own.nunique() < 2 or (is_text and own.nunique() * RECORDS_PER_CATEGORY > len(own)):
            reasons[name] = "is constant, or a label"
        elif is_text and own.groupby(frame[area]).nunique().max() == 1 and own.nunique() > 12:
            reasons[name] = "is a level of the geography"
        else:
            try:
                predictors, terms = Predictors.fit(formula, frame, "the survey")
                predictors.matrix(pd.DataFrame({name: other.unique()}), "the census")
                table = Entry("check_covariates").prepare(given | {"formula": formula})()
            except InputError as error:
                reasons[name] = str(error)
                continue
            wider = np.column_stack(
                [x, (terms[:, 1:] - terms[:, 1:].mean(0)) / terms[:, 1:].std(0)]
            )
            if (table["status"] != "ok").any():
                reasons[name] = "differs between the survey and the census"
            elif np.linalg.matrix_rank(wider, 1e-6 * np.sqrt(len(x))) < wider.shape[1]:
                reasons[name] = "repeats other columns"
            else:
                kept, x = [*kept, name], wider
    return kept, reasons


def screened(terms: str, records: Records, scores: Any) -> str:
    """`terms`, less the columns that say little of `scores`, if it is a long sum of columns."""
    names = columns_of(terms)
    is_plain = sorted(part.strip().strip("`") for part in terms.split("+")) == sorted(names)
    if len(names) <= SCREENED_ABOVE or not is_plain:
        return terms
    survey, area = records.assign(**{"(score)": scores}).survey(), records.areas[1]
    # The model's test of an area's covariate needs areas to spare, so a simpler one comes first.
    of_areas = [n for n in names if records.frame[n].groupby(area).nunique().max() == 1]
    if len(of_areas) > (room := (area.max() + 1) // 4):
        means = pd.Series(scores).groupby(area).transform("mean").to_numpy()
        fits = {
            n: abs(np.corrcoef(pd.factorize(records.frame[n], sort=True)[0], means)[0, 1])
            for n in of_areas
        }
        names = [
            n for n in names if n not in sorted(of_areas, key=fits.__getitem__, reverse=True)[room:]
        ]
    for limit in P_VALUES:
        given = {"formula": formula_of("(score)", [*map(quoted, names)]), "survey": survey}
        given |= {"census": survey.data, "mse": "none", "check": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SmallAreaWarning)
            table = Entry("nested_error").prepare(given)().details["coefficients"]
        # A column of several categories has as many chances to seem of use.
        p_values = table["p_value"].groupby(table["term"].str.replace(r"\[.*", "", regex=True))
        chances = 1 - (1 - p_values.min()) ** p_values.size()
        names = [name for name in names if chances.get(name, 0) < limit]
    return " + ".join(map(quoted, names)) or "1"
