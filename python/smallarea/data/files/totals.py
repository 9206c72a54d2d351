"""A totals row in a file of records or areas, which would otherwise count as one more."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smallarea.data.files.cells import is_text
from smallarea.data.files.options import File
from smallarea.data.numerals import numerals
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import counted

_WORDS = (
    "(grand |overall )?totals?|totaa?le?|totalt|(ins)?gesamt|summe|zusammen|ensemble|i alt"
    "|yhteens\u00e4|og\u00f3\u0142em|razem|celkem|toplam|\u0438\u0442\u043e\u0433\u043e"
    "|\u0432\u0441\u0435\u0433\u043e|\u5408\u8a08|\u5408\u8ba1|\u7dcf\u6570|\u603b\u8ba1|\ud569\uacc4"
)
_ANY = f"sub-? ?totals?|{_WORDS}"
_EVERYONE = "categories|areas|persons|people|usual residents|households|dwellings|ages"
#: Labels that mean a total. The patterns suit Arrow and Python alike.
TOTAL = rf"(?i)^(({_ANY})($|[ :,(_].*)|.*[ _:(]({_ANY})[:)]?|all[ _]({_EVERYONE})($|[ :].*))$"
GRAND_TOTAL = rf"(?i)({_WORDS})([ _]({_EVERYONE}|population))?:?|all[ _]({_EVERYONE})(:.*)?"
#: Labels that mean a total only if the numbers agree.
PERHAPS_TOTAL = r"(?i)^(all|sum|tot|t|both|overall|persons|people|(all|both|tot)[ _].*)$"
#: Margins of error and percentages, which are published beside counts.
NOT_COUNTS = re.compile(
    r"(?i)margin of error|standard error|(^|[ _])moe$"
    r"|^(%|per ?cent(age)?|pct)($|!!| of)"
    r"|[a-z][ _(]+(%|per ?cent(age)?|pct)\)?$|: percent$"
)
#: In a longer file, only the two ends are searched.
SEARCHED = 100_000
FEW_LABELS = 100


def total_rows(table: pa.Table, file: File) -> Ints:
    """The rows to leave out. Any are announced."""
    if table.num_rows < 3:
        return np.zeros(0, dtype=np.intp)
    labels = [(at, column) for at, column in enumerate(table.columns) if is_text(column)]
    for at, column in labels[:4] + labels[4:][-2:]:
        rows = _labeled(column, TOTAL)
        if len(rows) and (_stands_alone(column, rows, at) or _adds_up(table, rows, any)):
            return _announce(rows, f"'{column[rows[0]]}'", file)
        rows = _labeled(column, PERHAPS_TOTAL)
        if len(rows) == 1 and _adds_up(table, rows, _most):
            return _announce(rows, f"'{column[rows[0]]}'", file)
    last = np.array([table.num_rows - 1])
    blank = any(column.null_count == 1 and not column[-1].is_valid for column in table.columns)
    if blank and _adds_up(table, last, _most):
        return _announce(last, "the last, which has no label", file)
    return np.zeros(0, dtype=np.intp)


def _labeled(column: Any, pattern: str) -> Ints:
    def matches(start: int, end: int) -> Ints:
        flags = pc.match_substring_regex(column[start:end], pattern).fill_null(False)
        return start + np.flatnonzero(np.asarray(flags))

    size = len(column)
    # Arrow compiles the pattern at every call, which takes longer than trying a few labels here.
    is_few = size <= 100 * FEW_LABELS and len(labels := pc.unique(column).drop_null()) <= FEW_LABELS
    if is_few and not any(map(re.compile(pattern).search, labels.to_pylist())):
        return np.zeros(0, dtype=np.intp)
    if size <= SEARCHED:
        return matches(0, size)
    return np.concatenate([matches(0, 1_000), matches(size - 1_000, size)])


def _stands_alone(column: Any, rows: Ints, position: int) -> bool:
    """One total among codes or names. Among categories, "Total" may be an answer."""
    if len(rows) > 1:
        return False
    if position == 0 and rows[0] == len(column) - 1:
        return True
    others = column[:SEARCHED].drop_null()
    at_an_end = rows[0] in (0, len(column) - 1)
    return (at_an_end or position == 0) and pc.count_distinct(others).as_py() == len(others)


def _most(agreements: list[bool]) -> bool:
    return sum(agreements) > len(agreements) / 2


def _adds_up(table: pa.Table, rows: Ints, enough: Any) -> bool:
    """Whether `enough` of the columns of numbers have the others' sum in `rows`."""
    if table.num_rows - len(rows) < max(len(rows) + 1, 3):
        return False
    agreements = []
    for column in table.columns:
        if (values := _numbers(column)) is not None and (total := np.nansum(values[rows])):
            gap = abs(np.nansum(values) - 2 * total)
            agreements.append(bool(gap <= 1e-4 * abs(total)))
    return bool(enough(agreements))


def _numbers(column: Any) -> Floats | None:
    if is_text(column):
        if (found := numerals(column)) is None:
            return None
        column = found.numbers(found.marks[:1] or ".")
    if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        return None
    return np.asarray(column.cast(pa.float64(), safe=False).fill_null(np.nan))


def _announce(rows: Ints, label: str, file: File) -> Ints:
    file.warn(
        f"{counted(len(rows), 'row')} of totals ({label}) was left out. To keep it, give "
        f"{file.advice('keep_totals=True')}."
    )
    return rows
