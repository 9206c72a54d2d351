"""The periods of a panel: their order, and how many steps lie between them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.area.inputs import Rows
from smallarea.data.codes import Codes
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, listing, warn

ADVICE = "To set the order and spacing, list every period in periods=."
#: A longer jump suggests codes such as 201912 and 202001, which are not on a scale.
LONGEST_JUMP = 5
PARTS_OF_A_YEAR = {"[HS]": 2, "Q": 4, "M": 12}


def in_time_order(
    rows: Rows, values: pd.Series, periods: Sequence[Any] | None, *, spacing_matters: bool
) -> tuple[Rows, Ints]:
    """`rows` with its periods in order, and each one's distance from the first."""
    assert rows.periods is not None
    assert rows.period_of is not None
    if periods is None and isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        periods = values.cat.categories
    if periods is None:
        steps = _steps(rows.periods, str(values.name), spacing_matters)
    else:
        known = Codes.distinct(periods if np.iterable(periods) else [periods], "periods=")
        steps = known.locate(rows.periods.labels, f"'{values.name}'", "periods=")
    order = np.argsort(steps, kind="stable")
    ordered = replace(
        rows, periods=Codes(rows.periods.labels[order]), period_of=np.argsort(order)[rows.period_of]
    )
    return ordered, steps[order] - steps.min()


def _steps(periods: Codes, name: str, spacing_matters: bool) -> Ints:
    if (positions := _positions(periods)) is None:
        natural = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), x) for x in periods.text]
        order = np.argsort(natural)
        if spacing_matters or not all(re.match(r"\d{4}", text) for text in periods.text):
            run = listing(periods.labels[order], 12)
            warn(f"'{name}' is taken to run {run}, one step apart. {ADVICE}")
        return np.argsort(order)
    gaps = np.diff(np.sort(positions))
    if not spacing_matters or not len(gaps):
        return np.argsort(np.argsort(positions))
    if gaps.min() > 0:
        for parts in range(1, 13):
            steps = (positions - positions.min()) / gaps.min() * parts
            if np.allclose(steps, np.round(steps), rtol=0, atol=0.01):
                if (jump := gaps.max() / gaps.min()) > LONGEST_JUMP:
                    warn(
                        f"The longest gap in '{name}' counts as {jump:g} of the shortest. {ADVICE}"
                    )
                return np.round(steps).astype(int)
    raise InputError(f"'{name}' is not on a regular scale: {listing(periods.labels)}. {ADVICE}")


def _positions(periods: Codes) -> np.ndarray | None:
    """Where numbers, dates and labels such as "wave 3", "2019Q4" or "2018-19" lie in time."""
    labels, text = periods.labels, pd.Series(periods.text)
    if isinstance(labels, pd.PeriodIndex):
        return labels.asi8
    if (numbers := pd.to_numeric(text, errors="coerce")).notna().all():
        return numbers.to_numpy(dtype=float)
    for mark, per_year in PARTS_OF_A_YEAR.items():
        parts = text.str.extract(rf"(?i)^(\d{{4}})\W?{mark}(\d\d?)$")
        if parts.notna().all(axis=None) and parts[1].astype(int).between(1, per_year).all():
            return parts.astype(int).to_numpy() @ [per_year, 1]
    if (spans := text.str.extract(r"^(\d{4})\W(?:\d\d)?(\d\d)$")).notna().all(axis=None):
        first, last = spans.astype(int).to_numpy().T
        if ((last - first) % 100 == 1).all():
            return first
    if text.str.match(r"\d{4}-\d\d(-\d\d|$)").all():
        dates = pd.DatetimeIndex(pd.to_datetime(text.str[:10], format="ISO8601", errors="coerce"))
        if not dates.hasnans:
            return _in_days_or_months(dates)
    counted = text.str.extract(r"^(\D*)(\d+)(\D*)$")
    if counted.notna().all(axis=None) and counted[0].nunique() == counted[2].nunique() == 1:
        return counted[1].to_numpy(dtype=float)
    return None


def _in_days_or_months(dates: pd.DatetimeIndex) -> np.ndarray:
    """Months differ in length, so they are the unit unless the dates keep a rhythm of days."""
    days, months = (dates - dates.min()).days.to_numpy(), pd.Index(12 * dates.year + dates.month)
    if not months.is_unique:
        return days
    keeps_rhythm = dates.day.nunique() > 1 and not (days % np.diff(np.sort(days)).min()).any()
    return days if keeps_rhythm else months.to_numpy()
