"""What each column of a published table is: areas, names, categories or counts."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes, loosely, text_of
from smallarea.data.columns import find_name, named_columns
from smallarea.data.numerals import MARKS, WITHHELD, is_number
from smallarea.data.read import Reading
from smallarea.data.table import Table
from smallarea.data.table_structure import TableStructure
from smallarea.runtime.errors import InputError, alternatives, listing

COUNT_NAMES = ("count", "n", "value", "freq", "frequency", "observation", "obs_value")
_CODE = re.compile(r"(?i)(^|[\W_])(code|id|geoid|geocode|fips|mnemonic)([\W_]|\d|$)|\d\dcd$")
_NAME = re.compile(r"(?i)(^|[\W_])(name|label|notes?|remarks?|comments?|flags?)([\W_]|$)|\d\dnm$")
_DATE = re.compile(r"(?i)(date|year|time|period|time_period)$")
_PLACE = re.compile(
    r"(?i)(^|[\W_])(area|zone|ward|district|county|tract|region|state|province|municipality|commune"
    r"|geography|domain|block|taz|[lm]soa|oa|sa\d)([\W_]|\d|$)"
)
_BETWEEN_PARTS = re.compile(r"!!|[:;]| - ")
_UNNAMED = re.compile(r"column \d+$|Unnamed: \d+$|$")
#: Margins of error and percentages, which are published beside counts.
_NOT_COUNTS = re.compile(
    r"(?i)margin of error|standard error|(^|[ _])moe$"
    r"|^(%|per ?cent(age)?|pct)($|!!| of)"
    r"|[a-z][ _(]+(%|per ?cent(age)?|pct)\)?$|: percent$"
)


@dataclass(frozen=True)
class Context:
    """What is known of a table before it is read, and what is found as it is read."""

    #: As in "table 'tenure'".
    where: str
    variables: list[Any]
    options: Table
    #: Filled in as the table is read.
    found: TableStructure
    #: What its column of areas may be called.
    area_names: list[Any]
    levels: list[Any] = field(default_factory=list)
    #: The areas that it should have, if another table or the geography has listed them.
    known: Codes | None = None
    #: Whether its rows set the order of the areas.
    is_first: bool = False


def is_date(name: Any) -> bool:
    return _DATE.match(str(name)) is not None


def holds_labels(values: pd.Series) -> bool:
    """Whether a column is words. One with a few words among its numbers is faulty counts."""
    if pd.api.types.is_numeric_dtype(values):
        return False
    cells = [str(value).strip() for value in values.dropna().head(200).tolist()]
    cells = [cell for cell in cells if cell and cell not in MARKS and not re.match(WITHHELD, cell)]
    numeric = sum(bool(re.match(r"\W{0,3}\d", cell)) for cell in cells)
    return numeric < len(cells) / 2 and not any(map(is_number, cells))


def area_column(reading: Reading, context: Context, taken: Collection[Any]) -> Any:
    """The column of areas. `taken` are those with other uses."""
    frame, known = reading.frame, context.known
    if context.options.area:
        return named_columns(frame.columns, [context.options.area], context.where)[0]
    found = (find_name(frame.columns, name) for name in context.area_names)
    named = [name for name in found if name is not None]
    names = frame.columns.tolist()
    if (
        named[:1] == names[:1]
        and not any(map(_CODE.search, map(str, names)))
        and all(map(pd.api.types.is_numeric_dtype, frame.dtypes.tolist()[1:]))
    ):
        return named[0]
    free = [name for name in names if name not in taken] or list(frame.columns)
    if known is not None:
        described = (name for name in free[:8] + free[8:][-2:] if _describes(frame, name))
        for candidates in (named, free[:1], described):
            for name in candidates:
                labels = reading.labels(name)
                if known.is_same(labels) or (known.find(labels.head(50)) >= 0).mean() > 0.7:
                    return name
    return named[0] if named else _likeliest(frame, free, context.where)


def _describes(frame: pd.DataFrame, name: Any) -> bool:
    return bool(_CODE.search(str(name))) or holds_labels(frame[name])


def _likeliest(frame: pd.DataFrame, names: list[Any], where: str) -> Any:
    """The first column, unless it is a date, a row number, or a name beside a code."""
    is_clutter = is_date(names[0]) or _numbers_rows(frame, names[0])
    if is_clutter and any(_describes(frame, n) or _PLACE.search(str(n)) for n in names[1:]):
        return _likeliest(frame, names[1:], where)
    first = names[0]
    if _are_codes(frame[first]):
        return first
    ends = (at for at, name in enumerate(names) if at and not _describes(frame, name))
    leading, areas = names[: next(ends, len(names))], frame[first].nunique()
    coded = [n for n in leading if _CODE.search(str(n)) and frame[n].nunique() >= areas]
    coded = [n for n in coded if frame.groupby(n, observed=True)[first].nunique().max() == 1]
    if coded:
        return next((name for name in coded if _are_codes(frame[name])), coded[0])
    if _describes(frame, first) or _PLACE.search(str(first)):
        return first
    others = [name for name in names[len(leading) :] if _describes(frame, name)]
    others = [name for name in others if not _NAME.search(str(name)) and frame[name].is_unique]
    if placed := [name for name in others if _PLACE.search(str(name)) or _CODE.search(str(name))]:
        return placed[0]
    if others:
        raise InputError(
            f"In {where}, the areas could be in '{first}' or in '{others[0]}'. Say which with "
            "Table(..., area=...)."
        )
    return first


def _are_codes(values: pd.Series) -> bool:
    """Text with digits and without spaces."""
    cells = values.dropna().head(50).tolist()
    coded = sum(isinstance(x, str) and bool(re.fullmatch(r"\S*\d\S*", x)) for x in cells)
    return coded > 0.7 * len(cells)


def _is_sequence(values: pd.Series) -> bool:
    if not pd.api.types.is_numeric_dtype(values) or values.hasnans:
        return False
    return values.iloc[0] in (0, 1) and bool((np.diff(values.to_numpy(dtype=float)) == 1).all())


def _numbers_rows(frame: pd.DataFrame, name: Any) -> bool:
    return bool(_UNNAMED.match(str(name))) and _is_sequence(frame[name])


def count_columns(reading: Reading, names: list[Any], area: Any, context: Context) -> list[Any]:
    """Those of `names` that hold counts."""
    frame = reading.frame
    numeric = {name: pd.api.types.is_numeric_dtype(kind) for name, kind in frame.dtypes.items()}
    roles: dict[str, list[Any]] = {"counts": [], "words": [], "doubtful": []}
    for name in names:
        roles[_role(frame, name, numeric[name], not roles["counts"], context)].append(name)
    counts = roles["counts"]
    headings = {name: (str(name), *reading.headings.get(name, ())) for name in counts}
    beside = dict.fromkeys(n for n in counts if any(map(_NOT_COUNTS.search, headings[n])))
    if len(beside) < len(counts):
        context.found.leave_out(beside, "percentages or margins of error")
        counts = [name for name in counts if name not in beside]
    context.found.leave_out(roles["words"], "words", is_doubtful=False)
    context.found.leave_out(roles["doubtful"], "not counts")
    numbered = len(counts) > 1 and len(frame) >= 10 and _is_sequence(frame[counts[0]])
    if numbered and holds_labels(frame[area]) and not _are_codes(frame[area]):
        raise InputError(
            f"Column '{counts[0]}' of {context.where} looks like area numbers, not counts. "
            f"Give Table the option area='{counts[0]}' or drop=['{counts[0]}'], or if it is a "
            "category, list it in categories=."
        )
    return counts


def _role(frame: pd.DataFrame, name: Any, is_numeric: bool, leads: bool, context: Context) -> str:
    """`leads` says that no counts come before the column."""
    heading = str(name)
    is_name, is_code = _NAME.search(heading), _CODE.search(heading)
    if not is_numeric and (is_name or holds_labels(frame[name])):
        # Words after the counts have begun may be a category that is suppressed throughout.
        return "words" if leads or is_name or is_code else "doubtful"
    if find_name(context.variables, heading) is not None:
        return "counts"
    if is_name and frame[name].isna().all():
        return "words"
    if (
        find_name(context.levels, heading) is not None
        or (is_code and (leads or not is_numeric))
        or (is_date(name) and frame[name].nunique() == 1)
        or (not is_numeric and frame[name].head(200).astype(str).str.match(r"0\d").any())
        or _numbers_rows(frame, name)
    ):
        return "doubtful"
    return "counts"


def segments(heading: Any) -> list[str]:
    """
    >>> segments("Tenure: Owned: Total; measures: Value")
    ['Tenure', 'Owned', 'Total', 'measures', 'Value']
    """
    return [part.strip() for part in _BETWEEN_PARTS.split(text_of(heading)) if part.strip()]


def meant(wanted: Any, names: Iterable[Any], headings: Mapping[Any, tuple[str, ...]]) -> list[Any]:
    """The `names` that `wanted` means: by name, by another heading, or by a part of either."""
    names, text = list(names), text_of(wanted)
    key = loosely(text)
    written = {name: (text_of(name), *headings.get(name, ())) for name in names}
    return (
        [name for name in names if text_of(name) == text]
        or [name for name in names if key in map(loosely, written[name])]
        or [n for n in names if any(key in map(loosely, segments(part)) for part in written[n])]
    )


def the_one_meant(
    wanted: Any, names: Collection[Any], headings: Mapping[Any, tuple[str, ...]], where: str
) -> Any:
    found = meant(wanted, names, headings)
    if not found:
        raise InputError(f"There is no '{wanted}' in {where}. {alternatives(wanted, names)}")
    if len(found) > 1:
        raise InputError(f"In {where}, '{wanted}' could be {listing(found)}. Give it in full.")
    return found[0]
