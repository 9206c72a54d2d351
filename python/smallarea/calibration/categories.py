"""A survey column's values, sorted into a table's categories."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import numbers
from smallarea.data.constraints import Constraint
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, listing

_NUMBER = r"(-?\d+(?:\.\d+)?)"
_TO = "(?:-|\u2013|\u2014|_|to)"
#: Ways of writing a range, and the half-open range that each means. `step` is its last digit.
_RANGES: list[tuple[str, Callable[..., tuple[float, float]]]] = [
    (rf"{_NUMBER}", lambda step, n: (n, n + step)),
    (rf"{_NUMBER}{_TO}{_NUMBER}", lambda step, low, high: (low, high + step)),
    (rf"{_NUMBER}(?:{_TO}|and|but)(?:<|under|below|lessthan){_NUMBER}", lambda _, a, b: (a, b)),
    (rf"(?:<|under|below|lessthan){_NUMBER}", lambda _, n: (-np.inf, n)),
    (rf"(?:<=|\u2264|upto){_NUMBER}", lambda step, n: (-np.inf, n + step)),
    (rf"{_NUMBER}(?:and|or)(?:under|less|fewer|below)", lambda step, n: (-np.inf, n + step)),
    (rf"{_NUMBER}(?:\+|plus|(?:and|or)(?:over|more|above|older|up))", lambda _, n: (n, np.inf)),
    (rf"(?:>=|\u2265){_NUMBER}", lambda _, n: (n, np.inf)),
    (rf"(?:>|over|above|morethan){_NUMBER}", lambda step, n: (n + step, np.inf)),
]
#: A currency by its letters, as in "EUR 500", "NZ$500" and "R500", and a period or a remark.
_UNITS = re.compile(
    r"\b(?!AND|TO|OR|UP)[A-Z]{1,3}(?=\$| ?\d)|(?<=\d) ?(?!AND|TO|OR)[A-Z]{3}\b|\(.*\)$"
)
_WORDS = re.compile(
    r"^aged?|\b(per|a) (year|month|week)|years?|dollars|euros?|pounds|\bkr\b\.?|\s|,"
)


def range_of(label: str) -> tuple[float, float] | None:
    """
    >>> range_of("16 to 24"), range_of("65+"), range_of("$10,000 to $14,999"), range_of("tall")
    ((16, 25), (65, inf), (10000, 15000), None)
    """
    text = "".join(c for c in _UNITS.sub("", label) if unicodedata.category(c) != "Sc").casefold()
    text = re.sub(r"(?<=\d)[.,'\u2019](?=\d{3}(?!\d))", "", text)
    text = _WORDS.sub("", re.sub(r"(?<=\d),(?=\d\d?(?!\d|,\d))", ".", text))
    text = re.sub(r"(\d+(?:\.\d+)?)k(?![gm])", lambda m: f"{1000 * float(m[1]):.0f}", text)
    for pattern, meaning in _RANGES:
        if found := re.fullmatch(pattern, text):
            places = len(found.groups()[-1].partition(".")[2])
            ends = (float(end) if "." in end else int(end) for end in found.groups())
            low, high = meaning(10**-places, *ends)
            return round(low, 9), round(high, 9)
    return None


def _abutting(bands: dict[str, Any]) -> dict[str, Any]:
    """Where every range ends on the next one's start, as in 10-20 and 20-30, that start wins."""
    labels = sorted(bands, key=bands.__getitem__)
    pairs = [(bands[a], bands[b]) for a, b in pairwise(labels)]
    closed = [(a, b) for a, b in pairs if np.isfinite(a[0]) and np.isfinite(b[1])]
    if not closed or not all(a[1] - 1 == b[0] > a[0] and b[0] >= 100 for a, b in closed):
        return bands
    ends = [min(a[1], b[0]) if a[1] - 1 == b[0] else a[1] for a, b in pairs] + [
        bands[labels[-1]][1]
    ]
    return {label: (bands[label][0], end) for label, end in zip(labels, ends, strict=True)}


def relabeled(
    values: pd.Series, variable: str, categories: Codes, table: Constraint, where: str
) -> pd.Series:
    """The values of one of `table`'s variables after its `bands` and `recode`, if it has any."""
    if (bands := _option_for(table.options.bands, variable, table)) not in (None, False):
        values = _banded(values, bands, categories, where)
    if (recode := _option_for(table.options.recode, variable, table)) is not None:
        values = _recoded(values, recode, where)
    return values


def _recoded(values: pd.Series, recode: Any, where: str) -> pd.Series:
    """Values that `recode` does not mention stay as they are."""
    if not isinstance(recode, Mapping):
        raise InputError(f"recode for {where} must be a dict of {{survey value: category}}.")
    position = Codes.distinct(list(recode), f"recode for {where}").find(values)
    replacements = np.array([*recode.values(), None], dtype=object)
    return values.astype(object).where(position < 0, replacements[position])


def _banded(values: pd.Series, bands: Any, categories: Codes, where: str) -> pd.Series:
    """A value in no band stays as it is."""
    if bands is True:
        bands = {label: range_of(label) for label in categories.text}
        if unread := [label for label, limits in bands.items() if limits is None]:
            raise InputError(
                f"Cannot read a range from {listing(unread)} in {where}. "
                "Give bands={category: (low, high)}."
            )
        bands = _abutting(bands)
    try:
        labels = sorted(bands, key=lambda label: tuple(bands[label]))
        low, high = np.array([bands[label] for label in labels], dtype=float).T
    except (TypeError, ValueError, LookupError):
        raise InputError(f"bands for {where} must be True or {{category: (low, high)}}.") from None
    if (clash := np.flatnonzero(~(low < high) | (high > np.append(low[1:], np.inf)))).size:
        raise InputError(
            f"In {where}, the band '{labels[clash[0]]}' is empty or overlaps the next. A band runs "
            "from its low end up to, but not including, its high end."
        )
    amounts = numbers(values.to_frame(), values.name, "the survey", gaps=True)
    band = np.searchsorted(low, amounts, side="right") - 1
    inside = (band >= 0) & (amounts < high[band])
    return values.astype(object).where(~inside, np.array(labels, dtype=object)[band])


def categorize(values: pd.Series, categories: Codes, where: str, partial: bool) -> Ints:
    """Each value's category. Only a `partial` table may leave some out, as -1."""
    if isinstance(values.dtype, pd.CategoricalDtype) and (codes := values.cat.codes).min() >= 0:
        of_code = categories.find(values.cat.categories)
        if np.array_equal(of_code, np.arange(len(of_code))):
            return codes.to_numpy()
        if (of_code >= 0).all():
            return of_code.astype(np.int32)[codes.to_numpy()]
    found = categories.find(values)
    if partial or (found >= 0).all():
        return found
    advice = "Correct the labels, or map them with sa.Table(..., recode={...})."
    if pd.api.types.is_numeric_dtype(values) and all(map(range_of, categories.text)):
        advice = "To sort numbers into the table's ranges, give sa.Table(..., bands=True)."
    raise InputError(
        f"{categories.leftovers(values, found, f'the survey column {values.name!r}', where)} "
        f"{advice} If the table counts only some of the population, give partial=True."
    )


def _option_for(option: Any, variable: str, table: Constraint) -> Any:
    """A cross-table's `recode` and `bands` are keyed by column."""
    if option is None or option is False:
        return None
    is_keyed = isinstance(option, Mapping) and set(option) <= set(table.variables)
    if is_keyed and all(isinstance(item, Mapping | bool) for item in option.values()):
        return option.get(variable)
    if len(table.variables) > 1:
        raise InputError(
            f"For the cross-table '{table.name}', key recode and bands by column, as in "
            f"bands={{'{variable}': True}}."
        )
    return option
