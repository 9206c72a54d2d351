"""Area codes that are distinct only within their parent, as a county's is within its state."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import product
from typing import Any

import pandas as pd

from smallarea.data import roles
from smallarea.data.codes import Codes, are_distinct, text_of
from smallarea.data.columns import find_name, named_columns
from smallarea.data.read import Reading
from smallarea.data.roles import COUNT_NAMES, Context

#: Stands in for the code that a larger area's own row lacks.
NO_CODE = "(blank)"
_SEPARATORS = ("", "-", "_", " ", ".", "/", ", ")


def code_columns(reading: Reading, context: Context, taken: Collection[Any]) -> list[Any]:
    """The columns that together give each area's code, from the largest level. Mostly just one."""
    if isinstance(context.options.area, list | tuple):
        return named_columns(reading.names, context.options.area, context.where)
    area = roles.area_column(reading, context, taken)
    if context.options.area or len(reading.names) < 4:
        return [area]
    frame, known = reading.frame, context.known
    ends = dict.fromkeys(reading.names[:12] + reading.names[-4:])
    places = [name for name in ends if name not in taken and roles.is_place(name)]
    if len(places) < 2:
        return [area]
    # Where the codes come last, the first column is counts, which are in no order.
    is_counts = places == reading.names[-len(places) :] and area in reading.numeric
    is_counts = is_counts and not (roles.is_code(area) or frame[area].is_monotonic_increasing)
    if are_distinct(frame[area]) and not is_counts:
        return [area]
    if known is not None and (known.find(reading.labels(area).head(50)) >= 0).all():
        return [area]
    chain: list[Any] = []
    for name in places:
        if not chain or not roles.is_alike(frame, chain[-1], name):
            chain.append(name)
        elif roles.is_code(name):
            chain[-1] = name
    # Otherwise the second place could be a category, as where people work is.
    down = [n for v in context.variables if (n := find_name(reading.names, v)) is not None]
    figures = reading.numeric - {*places, *down}
    is_wide = len(figures) > 1 and not any(str(n).casefold() in COUNT_NAMES for n in figures)
    is_key = len(down) + is_wide >= len(context.variables)
    is_key = is_key and not frame.duplicated([*chain, *down]).any()
    return chain if is_key and frame.duplicated([chain[-1], *down]).any() else [area]


def joined_codes(parts: list[pd.Series], known: Codes | None) -> pd.Series:
    """One code a row, written as the `known` areas are, or else so that no two can be confused.

    >>> joined_codes([pd.Series([6, 36]), pd.Series(["001", "001"])], None).tolist()
    ['6001', '36001']
    >>> counties = Codes(pd.Index(["06001", "36101"]))
    >>> joined_codes([pd.Series([6, 36]), pd.Series([1, 101])], counties).tolist()
    ['06001', '36101']
    """
    texts = [part.astype(object).map(text_of, na_action="ignore") for part in parts]
    is_fixed = all(text.dropna().str.fullmatch(r"\S*\d").all() for text in texts[1:])
    is_fixed = is_fixed and all(text.dropna().str.len().nunique() == 1 for text in texts[1:])
    form = "" if is_fixed else "-", (0,) * len(parts)
    if known is not None:
        sample = [text.iloc[:: max(len(text) // 40, 1)] for text in texts]
        form = max([form, *_forms(texts)], key=lambda x: (known.find(_join(sample, *x)) >= 0).sum())
    return _join(texts, *form)


def _forms(texts: list[pd.Series]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each separator, and for codes run together, each width that zeros may pad them to."""
    longest = [max(map(len, text.dropna()), default=0) for text in texts]
    yield from ((separator, (0,) * len(texts)) for separator in _SEPARATORS)
    yield from (("", widths) for widths in product(*(range(n, n + 3) for n in longest)))


def _join(texts: list[pd.Series], separator: str, widths: tuple[int, ...]) -> pd.Series:
    def code(*row: Any) -> str:
        given = [x.zfill(n) for x, n in zip(row, widths, strict=True) if isinstance(x, str)]
        return separator.join(given) + f" {NO_CODE}" * (len(given) < len(row))

    return pd.Series(list(map(code, *(text.tolist() for text in texts))))


def advice_to_join(reading: Reading, names: list[Any]) -> str:
    parts = sorted(names, key=reading.names.index)
    return (
        f"If '{parts[-1]}' has codes of areas within each '{parts[-2]}', give area={parts!r} to "
        "join them."
    )
