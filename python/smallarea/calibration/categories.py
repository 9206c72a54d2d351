"""A survey column's values, sorted into a table's categories."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import numbers
from smallarea.data.constraints import Constraint
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, listing

_NUMBER = r"(-?\d+)"
#: Ways of writing a range of whole numbers, and the half-open range that each means.
_RANGES: list[tuple[str, Callable[..., tuple[float, float]]]] = [
    (rf"{_NUMBER}", lambda n: (n, n + 1)),
    (rf"{_NUMBER}(?:-|\u2013|_|to){_NUMBER}", lambda low, high: (low, high + 1)),
    (rf"(?:<|under|below|lessthan){_NUMBER}", lambda n: (-np.inf, n)),
    (rf"(?:<=|upto){_NUMBER}", lambda n: (-np.inf, n + 1)),
    (rf"{_NUMBER}(?:and|or)(?:under|less|fewer)", lambda n: (-np.inf, n + 1)),
    (rf"{_NUMBER}(?:\+|plus|(?:and|or)(?:over|more|above|older))", lambda n: (n, np.inf)),
    (rf">={_NUMBER}", lambda n: (n, np.inf)),
    (rf"(?:>|over|above|morethan){_NUMBER}", lambda n: (n + 1, np.inf)),
]


def range_of(label: str) -> tuple[float, float] | None:
    """
    >>> range_of("16 to 24"), range_of("65+"), range_of("tall")
    ((16, 25), (65, inf), None)
    """
    text = re.sub(r"\s|,|^aged?|years?", "", label.casefold())
    for pattern, meaning in _RANGES:
        if found := re.fullmatch(pattern, text):
            return meaning(*map(int, found.groups()))
    return None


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
