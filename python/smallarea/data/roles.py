"""What each column of a published table is: areas, names, categories or counts."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes, are_distinct, loosely, text_of
from smallarea.data.columns import find_name, named_columns
from smallarea.data.files.totals import NOT_COUNTS, TOTAL
from smallarea.data.larger_areas import MOST_LEVELS, coarser_kinds
from smallarea.data.numerals import MARKS, WITHHELD, is_number
from smallarea.data.precision import Precision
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
    r"|geography|geo|domain|block|taz|[lm]soa|oa|sa\d)s?([\W_]|\d|$)"
)
_BETWEEN_PARTS = re.compile(r"!!|[:;]| - ")
_UNNAMED = re.compile(r"column \d+$|Unnamed: \d+$|$")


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


def is_place(name: Any) -> bool:
    return _PLACE.search(str(name)) is not None


def is_code(name: Any) -> bool:
    return _CODE.search(str(name)) is not None


def are_mostly_numbers(values: pd.Series) -> bool:
    cells = [str(value).strip() for value in values.dropna().head(200).tolist()]
    figures = (is_number(cell) or cell in MARKS or re.match(WITHHELD, cell) for cell in cells)
    return sum(map(bool, figures)) >= len(cells) / 2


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
    names = reading.names
    found = (find_name(names, name) for name in dict.fromkeys(context.area_names))
    named = [name for name in found if name is not None]
    if (
        named[:1] == names[:1]
        and not any(map(_CODE.search, map(str, names)))
        and reading.numeric.issuperset(names[1:])
    ):
        return named[0]
    free = [name for name in names if name not in taken] or list(frame.columns)
    if len(free) > 1 and str(free[0]).casefold() in COUNT_NAMES:
        free = [*free[1:], free[0]]
    if known is not None:
        described = (name for name in free[:8] + free[8:][-2:] if _describes(frame, name))
        for candidates in (named, free[:1], described):
            for name in candidates:
                labels = reading.labels(name)
                if known.is_same(labels) or (known.find(labels.head(50)) >= 0).mean() > 0.7:
                    return name
    if named:
        return named[0]
    variables = (find_name(names, variable) for variable in context.variables)
    is_long = any(name is not None and holds_labels(frame[name]) for name in variables)
    start = _from_the_place(frame, free, is_long)
    return _finest(frame, _likeliest(frame, start, context.where), free)


def _from_the_place(frame: pd.DataFrame, names: list[Any], is_long: bool) -> list[Any]:
    """`names` from where the areas may start, past a download's source, units and categories."""
    first = frame[names[0]]
    numbers_rows = _is_sequence(first)
    if (first.head(5_000).is_unique and not numbers_rows) or _PLACE.search(str(names[0])):
        return names
    sizes = {at: frame[name].nunique() for at, name in enumerate(names[:40])}
    varied = [at for at, size in sizes.items() if size > 1 and (at or not numbers_rows)]
    labeled = [at for at in varied if _describes(frame, names[at]) or _are_codes(frame[names[at]])]
    is_crossed = any(not is_alike(frame, names[labeled[0]], names[at]) for at in labeled[1:])
    is_crossed = is_crossed or (is_long and bool(labeled))
    if numbers_rows and not (is_crossed and all(sizes[at] <= len(frame) / 2 for at in labeled)):
        return names
    placed = [at for at in varied[:-1] if _PLACE.search(str(names[at]))]
    placed = [at for at in placed if at in labeled or sizes[at] < len(frame)]
    if placed and not is_alike(frame, names[0], names[placed[0]]):
        start = placed[0]
    elif is_crossed and varied[0]:
        start = max(labeled, key=sizes.__getitem__)
    else:
        # With one set of labels that varies, the first column is a single area.
        return names
    # A code stands before its name.
    return names[start - (start - 1 in varied and is_alike(frame, *names[start - 1 : start + 1])) :]


def is_alike(frame: pd.DataFrame, one: Any, other: Any) -> bool:
    """Whether two columns are one thing, as a code and its name are."""
    pairs = len(frame[[one, other]].drop_duplicates())
    return bool(pairs == frame[one].nunique() == frame[other].nunique())


def _finest(frame: pd.DataFrame, area: Any, names: list[Any]) -> Any:
    """`area`, or the column whose areas lie within its own, as districts do within regions."""
    if are_distinct(frame[area]):
        return area
    figures = [name for name in names[:60] if name != area and not _describes(frame, name)]
    is_wide = len(figures) > 1 and not any(str(n).casefold() in COUNT_NAMES for n in figures)
    for name in (name for name in names[:12] if name != area and _describes(frame, name)):
        totals = [label for label in frame[name].dropna().unique() if re.match(TOTAL, str(label))]
        rows = frame.loc[~frame[name].isin(totals) & frame[name].notna(), [name, area]]
        values, is_placed = rows[name], _PLACE.search(str(name))
        if (
            len(rows) < len(frame) / 2
            or _is_sequence(values)
            or values.nunique() < 1.3 * frame[area].nunique()
        ):
            continue
        is_nested = len(rows.drop_duplicates()) == values.nunique()
        is_plausible = is_wide if values.is_unique else frame[area].nunique() > 1
        if is_nested and (is_placed or is_plausible):
            twins = [n for n in names[:12] if is_code(n) and is_alike(frame, name, n)]
            area = next(iter(twins), name)
    return area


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
    if not pd.api.types.is_numeric_dtype(values) or pd.isna(first := values.iloc[0]):
        return False
    return first in (0, 1) and bool((np.diff(values.to_numpy(float, na_value=np.nan)) == 1).all())


def _is_sorted_code(values: pd.Series) -> bool:
    """Codes are listed in order, starting again within each larger area."""
    return pd.api.types.is_integer_dtype(values) and bool((values.diff() < 0).mean() < 0.1)


def _numbers_rows(frame: pd.DataFrame, name: Any) -> bool:
    return bool(_UNNAMED.match(str(name))) and _is_sequence(frame[name])


def count_columns(reading: Reading, names: list[Any], area: Any, context: Context) -> list[Any]:
    """Those of `names` that hold counts."""
    frame = reading.frame
    roles: dict[str, list[Any]] = {"counts": [], "words": [], "doubtful": []}
    for name in names:
        is_numeric = name in reading.numeric
        roles[_role(frame, name, is_numeric, not roles["counts"], context)].append(name)
    codes = _leading_codes(reading, names, roles["counts"])
    counts = [name for name in roles["counts"] if name not in codes]
    roles["doubtful"] += codes
    headings = {name: (str(name), *reading.headings.get(name, ())) for name in counts}
    beside = dict.fromkeys(n for n in counts if any(map(NOT_COUNTS.search, headings[n])))
    if len(beside) < len(counts):
        context.found.leave_out(beside, "percentages or margins of error")
        counts = [name for name in counts if name not in beside]
    context.found.leave_out(roles["words"], "words", is_doubtful=False)
    if len(counts) > 2 and _names_levels(frame, counts):
        roles["doubtful"].append(counts.pop(0))
    context.found.leave_out(roles["doubtful"], "not counts")
    numbered = len(counts) > 1 and len(frame) >= 10 and _is_sequence(frame[counts[0]])
    if numbered and holds_labels(frame[area]) and not _are_codes(frame[area]):
        raise InputError(
            f"Column '{counts[0]}' of {context.where} looks like area numbers, not counts. "
            f"Give Table the option area='{counts[0]}' or drop=['{counts[0]}'], or if it is a "
            "category, list it in categories=."
        )
    return counts


def _leading_codes(reading: Reading, names: list[Any], counts: list[Any]) -> list[Any]:
    """Numbers that repeat and stand before the areas' names, as the codes of regions do."""
    frame, start = reading.frame, names[:8]
    worded = (at for at, name in enumerate(start) if at and name not in reading.numeric)
    worded = (at for at in worded if {*start[:at]} & {*counts} and holds_labels(frame[start[at]]))
    last = max((at for at in worded if frame[start[at]].nunique() > len(frame) / 2), default=0)
    before = [name for name in start[:last] if name in counts]
    is_repeated = all(frame[name].nunique() <= len(frame) / 2 for name in before)
    return before if is_repeated and len(before) < len(counts) else []


def _names_levels(frame: pd.DataFrame, counts: list[Any]) -> bool:
    """Whether the first of `counts` sorts the rows into levels that each hold everyone."""
    start = frame[counts[0]].to_numpy()[:2_000]
    if len(pd.unique(start)) > min(MOST_LEVELS, len(frame) / 2):
        return False
    kind = pd.factorize(frame[counts[0]], use_na_sentinel=False)[0]
    values = frame[counts[1:50]].select_dtypes("number").dropna(axis=1).to_numpy(np.float64)
    if not values.size or not np.isfinite(values).all() or 2 * (kind.max() + 1) > len(kind):
        return False
    return bool(coarser_kinds(values, kind, Precision.of(values)).any())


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
        or (_PLACE.fullmatch(heading) and len(frame) > 4 and _is_sorted_code(frame[name]))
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
