"""Which columns of a long table tell its rows apart, and which only go along with them.

A download repeats each dimension as a code and a label, and adds units, dates and flags. The
dimensions are the fewest columns that, with the area, give every row a key of its own.
"""

from __future__ import annotations

import re
from itertools import islice, permutations
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data import roles
from smallarea.data.codes import text_of
from smallarea.data.files.totals import NOT_COUNTS, PERHAPS_TOTAL, TOTAL
from smallarea.data.nested_codes import advice_to_join
from smallarea.data.pruning import total_labels
from smallarea.data.read import Reading
from smallarea.data.roles import COUNT_NAMES, Context
from smallarea.runtime.arrays import Flags, Ints
from smallarea.runtime.errors import InputError, listing

#: A table with more columns than this is wide.
MOST_COLUMNS = 60


def arrange(
    reading: Reading, names: list[Any], unit: Ints, named: dict[Any, Any], context: Context
) -> tuple[dict[Any, Any], list[Any], Flags]:
    """The column of each variable that runs down, the columns of figures, and the rows to read.

    `named` has the variables whose columns are known already.
    """
    varying, figures = _dimensions(reading, names, unit, list(named.values()))
    lacking = [variable for variable in context.variables if variable not in named]
    down = named | _paired(varying, lacking, len(figures) > 1, context)
    rows = np.ones(len(unit), dtype=bool)
    if len(down) < len(context.variables) and (
        left := [n for n in varying if n not in down.values()]
    ):
        _refuse_either_way(
            reading, left[0], figures, next(v for v in lacking if v not in down), context
        )
    for name in (name for name in varying if name not in down.values()):
        rows &= _rows_of_totals(reading, name, context)
    rest = [name for name in names if name not in down.values()]
    aside = [name for name in rest if figures and name not in figures]
    context.found.leave_out(aside, "codes, labels or flags", is_doubtful=False)
    return down, figures or rest, rows


def _dimensions(
    reading: Reading, names: list[Any], unit: Ints, named: list[Any]
) -> tuple[list[Any], list[Any]]:
    """Of `names`, the dimensions besides those `named`, and the columns that may hold counts."""
    frame = reading.frame
    free = [name for name in names if name not in named]
    coded = {n: pd.factorize(reading.labels(n), use_na_sentinel=False)[0] for n in names}
    figures = [n for n in free if str(n).casefold() in COUNT_NAMES and not _is_worded(frame, n)]
    if not figures:
        labels = [coded[n] for n in names if n in named or _is_worded(frame, n)]
        numeric = [n for n in free if not _is_worded(frame, n) and frame[n].notna().any()]
        numeric = [n for n in numeric if not (roles.is_code(n) or roles.is_date(n))]
        # A code's every value goes with one label, or with one area.
        figures = [n for n in numeric if not any(_decides(by, coded[n]) for by in (unit, *labels))]
        # Categories that are numbers have just as many values as an area has rows.
        rows, areas = np.bincount(unit).max(), unit.max() + 1
        varied = [n for n in figures if areas < 3 or labels or coded[n].max() >= rows]
        figures = varied or figures
        counted = [n for n in figures if not NOT_COUNTS.search(str(n))]
        figures = counted or figures or numeric[-1:]
    kept = [n for n in free if n not in figures and not _decides(unit, coded[n])]

    def keys(columns: list[Any]) -> int:
        return _distinct(unit, *(coded[name] for name in (*named, *columns)))

    def merit(name: Any) -> tuple[Any, ...]:
        cells = frame[name].dropna().head(200).astype(str)
        is_label = _is_worded(frame, name) and not roles.is_code(name)
        is_figure = not _is_worded(frame, name) and coded[name].max() > len(unit) / 4
        return not is_figure, not frame[name].hasnans, is_label, cells.str.len().mean()

    most = keys(kept)
    for name in sorted(kept, key=merit):
        if keys(fewer := [other for other in kept if other != name]) == most:
            kept = fewer
    return kept, figures


def _paired(
    found: list[Any], variables: list[Any], one_across: bool, context: Context
) -> dict[Any, Any]:
    """The dimension of each of `variables` whose name is in its heading, or which alone is left.

    With `one_across`, there are several columns of figures, which are one variable's categories.
    """

    def words(text: Any) -> set[str]:
        return {word.rstrip("s") for word in re.findall(r"[^\W_]+", str(text).casefold())}

    down: dict[Any, Any] = {}
    for variable in variables:
        alike = [n for n in found if words(variable) <= words(n) and n not in down.values()]
        down |= {variable: alike[0]} if len(alike) == 1 else {}
    left = [name for name in found if name not in down.values()]
    lacking = [variable for variable in variables if variable not in down]
    if one_across and len(lacking) == 1:
        return down
    if len(lacking) == 1 and len(left) == 1:
        return down | {lacking[0]: left[0]}
    if lacking and len(left) > 1:
        ways = islice(
            permutations(sorted(left, key=roles.is_date), min(len(lacking), len(left))), 3
        )
        given = dict(context.options.rename or {})
        renames = (given | dict(zip(way, lacking, strict=False)) for way in ways)
        options = " or ".join(f"rename={rename!r}" for rename in renames)
        raise InputError(
            f"The rows of {context.where} differ in {listing(left)}, and nothing shows which is "
            f"{listing(lacking)}. Say so with Table's option {options}, and "
            "choose among the values of any other with where=."
        )
    return down


def _refuse_either_way(
    reading: Reading, name: Any, figures: list[Any], variable: Any, context: Context
) -> None:
    """The categories could be the rows' labels or the columns of figures."""
    labels = reading.labels(name).dropna().unique().tolist()
    usual = labels[-1] if roles.is_date(name) else labels[int(np.argmax(total_labels(labels, {})))]
    rename = {**(context.options.rename or {}), name: variable}
    rename |= dict.fromkeys(figures[:1], "count")
    where = {**(context.options.where or {}), name: text_of(usual)}
    raise InputError(
        f"In {context.where}, each area appears more than once, and the rows differ in '{name}' "
        f"({listing(labels)}). If {listing(figures)} are the categories, choose the rows with "
        f"Table's option where={where!r}. If those in '{name}' are, give "
        f"rename={rename!r}. If the areas are columns, give areas_in='columns'. "
        + advice_to_join(reading, [*context.found.parents, context.found.area, name])
    )


def _rows_of_totals(reading: Reading, name: Any, context: Context) -> Flags:
    """The rows that count everyone, whatever their value of a dimension that is not wanted."""
    values = reading.labels(name)
    labels = values.dropna().unique().tolist()
    for pattern in (TOTAL, PERHAPS_TOTAL):
        # Among units of measure, "Persons" is no total, but it is the one that counts.
        if (totals := total_labels(labels, {}, pattern)).sum() == 1:
            total = labels[int(np.argmax(totals))]
            others = [label for label in labels if label != total]
            context.found.leave_out(others, f"rows of '{name}' other than '{total}'")
            return values.isin([total]).to_numpy()
    example = dict(context.options.where or {})
    example[name] = text_of(labels[-1 if roles.is_date(name) else 0])
    raise InputError(
        f"In {context.where}, each area appears more than once, and the rows differ in '{name}' "
        f"({listing(labels)}). Choose among them with Table's option where={example!r}, or add the "
        "column to the table's key. If the areas are columns, give areas_in='columns'. "
        + advice_to_join(reading, [*context.found.parents, context.found.area, name])
    )


def _is_worded(frame: pd.DataFrame, name: Any) -> bool:
    """Labels may start with digits, as "2 rooms" does. Counts with a faulty cell are not labels."""
    if pd.api.types.is_numeric_dtype(frame[name]):
        return False
    return roles.holds_labels(frame[name]) or not roles.are_mostly_numbers(frame[name])


def _distinct(*columns: Ints) -> int:
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for codes in columns:
        key = key * (int(codes.max()) + 1) + codes
        key = pd.factorize(key)[0] if key.max() > 4 * len(key) else key
    return int(np.count_nonzero(np.bincount(key)))


def _decides(by: Ints, codes: Ints) -> bool:
    return _distinct(by, codes) == _distinct(by)
