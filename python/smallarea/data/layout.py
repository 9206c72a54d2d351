"""A table of counts, whether wide, long or with its areas across, turned into `Counts`."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smallarea.data import long_tables, roles
from smallarea.data.codes import Codes, are_distinct, text_of
from smallarea.data.columns import find_name, named_columns, numbers
from smallarea.data.counts import Counts
from smallarea.data.files.options import several
from smallarea.data.files.totals import PERHAPS_TOTAL, TOTAL
from smallarea.data.nested_codes import NO_CODE, advice_to_join, code_columns, joined_codes
from smallarea.data.numerals import WITHHELD
from smallarea.data.pruning import choices, prune, total_labels
from smallarea.data.read import Reading
from smallarea.data.roles import COUNT_NAMES, Context, holds_labels
from smallarea.data.table_structure import TableStructure
from smallarea.runtime.arrays import Flags, Floats, Ints
from smallarea.runtime.errors import InputError, listing

#: For each variable, its categories and the category of each row or column.
Coded = dict[Any, tuple[Codes, Ints]]


def parse_counts(reading: Reading, context: Context) -> Counts:
    options = context.options
    if reading.frame.empty or reading.frame.shape[1] < 2:
        raise InputError(f"There are no counts in {context.where}. It needs areas, then counts.")
    if options.rename:
        old = named_columns(reading.frame.columns, options.rename, context.where)
        reading = reading.renamed(dict(zip(old, options.rename.values(), strict=True)))
    names, dropped = reading.names, []
    for wanted in options.drop:
        meant = roles.meant(wanted, reading.frame.columns, reading.headings)
        names = [name for name in names if name not in meant]
        dropped += [] if meant else [wanted]
    if len(names) < 2:
        raise InputError(f"drop= leaves no counts in {context.where}.")
    read = _areas_across if options.areas_in == "columns" else _areas_down
    counts, described = read(reading, names, context)
    counts = prune(counts, reading.headings, dropped, described, context)
    if (
        counts.units is not context.known
        and context.found.area is not None
        and (context.found.parents or reading.labels(context.found.area).hasnans)
        and (blank := _matching(counts.units.labels.to_series(), r"\(blank\)$")).any()
    ):
        raise InputError(
            f"A row of {context.where} has no area code, and is no total of others: "
            f"{listing(counts.units.labels[blank])}. Fill it in, or remove it."
        )
    counts, found = counts.in_order(), context.found
    found.areas = len(counts.units)
    for variable, codes in zip(context.variables, counts.categories, strict=True):
        found.categories[variable] = codes.labels.tolist()
    found.announce()
    return counts


def _areas_down(
    reading: Reading, names: list[Any], context: Context
) -> tuple[Counts, list[pd.Series]]:
    """The counts, and the other columns that describe each area, as one may name its level."""
    found = {variable: find_name(names, variable) for variable in context.variables}
    taken = {*found.values(), *(set(reading.names) - set(names))}
    *parents, area = code_columns(reading, context, taken)
    context.found.area, context.found.parents = area, parents
    if parents:
        reading = _filled_down(reading, parents)
        parts = [reading.labels(name) for name in (*parents, area)]
        if context.options.subtotals and (totals := np.any([*map(_says_total, parts)], 0)).any():
            context.found.leave_out(joined_codes(parts, None)[totals], "totals of other areas")
            reading, parts = reading.of_rows(~totals), [part[~totals] for part in parts]
        reading = reading.with_labels(area, joined_codes(parts, context.known))
        names = [name for name in names if name not in parents]
    # A column that shares its variable's name may be counts, whose gaps are unknown.
    worded = [
        n
        for n in found.values()
        if n is not None and (len(found) > 1 or holds_labels(reading.frame[n]))
    ]
    labels = reading.labels(area)
    if worded or context.options.where or labels.hasnans:
        reading = _chosen_rows(_filled_down(reading, [area, *worded]), context)
        reading = _named_after_parents(reading, area)
        labels = reading.labels(area)
    matched = None if context.options.drop_areas else _known_units(labels, context)
    if matched is None:
        reading = _without_areas(reading, area, context)
        labels = reading.labels(area)
    units, unit = matched or _known_units(labels, context) or _units(labels, context)
    rest = [name for name in names if name != area]
    down = _variables_down(reading, rest, found, len(units), context)
    beside = [name for name in rest if name not in down.values()]
    is_long = len(unit) >= 1.5 * len(units) or context.options.layout == "long"
    is_plain = len(down) == len(found) and len(beside) == 1
    if (
        is_long
        and not is_plain
        and context.options.layout != "wide"
        and len(rest) <= long_tables.MOST_COLUMNS
    ):
        down, beside, rows = long_tables.arrange(reading, rest, unit, down, context)
        if not rows.all():
            reading = reading.of_rows(rows)
            labels = reading.labels(area)
            units, unit = _known_units(labels, context) or _units(labels, context)
    across = [variable for variable in context.variables if variable not in down]
    rest = [name for name in rest if name not in down.values()]
    headers = _headers(reading, beside, area, across, context)
    coded = {
        v: Codes.of(reading.labels(name), f"'{v}' in {context.where}") for v, name in down.items()
    }
    coded = {v: (codes, at[:, None]) for v, (codes, at) in coded.items()}
    coded |= {
        v: (codes, at[None, :])
        for v, (codes, at) in _headed(reading, headers, across, context).items()
    }
    categories, cells, cell = _cells(coded, context)
    if len(unit) > len(units):
        repeated = pd.Index(unit.astype(np.int64) * len(cells) + cell[:, 0]).duplicated()
        if repeated.any():
            _refuse_repeats(reading, units, unit, repeated, bool(down), context)
    values = _matrix(reading, headers, context.where, labels)
    if down or (np.diff(unit) != 1).any() or (np.diff(cell[0]) != 1).any():
        # A combination that a long table leaves out has nobody in it.
        given, values = values, np.zeros((len(units), len(cells)))
        values[unit[:, None], cell] = given
    context.found.layout = "long" if down else "wide"
    others = [] if units is context.known else sorted({*rest} - {*headers}, key=rest.index)[:12]
    described = [reading.labels(name) for name in others]
    if described and len(unit) > len(units):
        first = np.empty(len(units), dtype=np.intp)
        first[unit[::-1]] = np.arange(len(unit))[::-1]
        described = [column.iloc[first] for column in described]
    return Counts(units, categories, cells, values), described


def _areas_across(
    reading: Reading, names: list[Any], context: Context
) -> tuple[Counts, list[pd.Series]]:
    where, variables = context.where, context.variables
    found = [find_name(names, variable) for variable in variables]
    is_label = (n in found or holds_labels(reading.frame[n]) for n in names[1:])
    labeling = names[: next((at for at, flag in enumerate(is_label, 1) if not flag), len(names))]
    reading = _chosen_rows(_filled_down(reading, labeling), context)
    headers = pd.Series(names[len(labeling) :], dtype=object)
    headers = headers[~_named_rows(headers, context.options.drop_areas, where)]
    if context.options.subtotals:
        totals = _says_total(headers)
        context.found.leave_out(headers[totals].tolist(), "totals of other areas")
        headers = headers[~totals]
    if headers.empty:
        raise InputError(f"There are no columns of counts in {where}.")
    if None not in found or len(labeling) == len(variables):
        labels = [reading.labels(name) for name in (labeling if None in found else found)]
    elif len(variables) == 1:
        labels = [_joined([reading.labels(name) for name in labeling])]
    else:
        raise InputError(
            f"The categories of {where} are in {listing(labeling)}, which cannot be paired with "
            f"{listing(variables)}. Give rename= to name those columns as the survey does."
        )
    coded = {v: Codes.of(x, f"'{v}' in {where}") for v, x in zip(variables, labels, strict=True)}
    categories, cells, cell = _cells(coded, context)
    if len(cells) < len(cell):
        twice = _joined(labels)[pd.Index(cell).duplicated()].unique()
        raise InputError(
            f"In {where}, {listing(twice)} heads more than one row. Name every variable of "
            f"{listing(labeling)} in the table's key, or choose rows with where=."
        )
    values = _matrix(reading, headers.tolist(), where, _joined(labels))
    units = Codes.distinct(headers.tolist(), f"the areas of {where}")
    context.found.layout = "areas as columns"
    return Counts(units, categories, cells, values[np.argsort(cell)].T), []


def _joined(labels: list[pd.Series]) -> pd.Series:
    if labels[0].is_unique and not labels[0].hasnans:
        return labels[0]
    rows = zip(*labels, strict=True)
    return pd.Series([", ".join(text_of(x) for x in row if pd.notna(x)) for row in rows])


def _filled_down(reading: Reading, names: list[Any]) -> Reading:
    """A label written once above a block of rows is given to each, if the blocks are all alike."""
    for name in names:
        if not (labels := reading.labels(name)).hasnans:
            continue
        starts = np.flatnonzero(labels.notna())
        blocks = np.diff([*starts, len(labels)])
        alike = len(starts) and len(set(blocks[:-1])) <= 1 and blocks[-1] in (1, blocks[0])
        if alike and starts[0] == 0 and blocks[0] > 1:
            reading = reading.with_labels(name, labels.iloc[np.repeat(starts, blocks)])
    return reading


def _named_after_parents(reading: Reading, area: Any) -> Reading:
    """A region's own row has no district. It is named for now, to be found a total or refused."""
    at = reading.names.index(area)
    if not at or not (labels := reading.labels(area)).hasnans:
        return reading
    parents = reading.labels(reading.frame.columns[at - 1])
    if parents[labels.isna()].hasnans or parents.is_unique:
        return reading
    named = parents.astype(str) + f" {NO_CODE}"
    return reading.with_labels(area, labels.astype(object).where(labels.notna(), named))


def _named_rows(labels: pd.Series, wanted: Collection[Any], where: str) -> Flags:
    """The rows whose label is among `wanted`, each of which must be there."""
    if not len(wanted):
        return np.zeros(len(labels), dtype=bool)
    codes, position = Codes.of(labels.astype(object).where(labels.notna(), NO_CODE), where)
    return np.isin(position, codes.locate(list(wanted), "the options", where))


def _chosen_rows(reading: Reading, context: Context) -> Reading:
    for key, wanted in (context.options.where or {}).items():
        name = named_columns(reading.frame.columns, [key], context.where)[0]
        place = f"column '{name}' of {context.where}"
        reading = reading.of_rows(_named_rows(reading.labels(name), several(wanted), place))
    if reading.frame.empty:
        raise InputError(f"where= leaves no rows in {context.where}.")
    return reading


def _matching(labels: pd.Series, pattern: str, letters: int = 0) -> Flags:
    """A match must have so many `letters` in a row, which rules out most codes at little cost."""
    found = np.zeros(len(labels), dtype=bool)
    if pd.api.types.is_numeric_dtype(labels):
        return found
    try:
        texts = pa.array(labels, pa.large_string(), from_pandas=True)
    except pa.ArrowException:
        texts = pa.array([str(label) for label in labels.tolist()], pa.large_string())
    if letters and not any(_has_word(part, letters) for part in getattr(texts, "chunks", [texts])):
        return found
    if len(texts) < 100:
        # Arrow compiles the pattern anew each time.
        return np.array([bool(x and re.search(pattern, x)) for x in texts.to_pylist()], dtype=bool)
    return np.asarray(pc.match_substring_regex(texts, pattern).fill_null(False))


def _has_word(texts: Any, letters: int) -> bool:
    run = np.frombuffer(texts.buffers()[2] or b"", np.uint8) >= ord("A")
    for _ in range(letters - 1):
        run = run[:-1] & run[1:]
    return bool(run.any())


def _says_total(labels: pd.Series) -> Flags:
    return _matching(labels, TOTAL, letters=3)


def _without_areas(reading: Reading, area: Any, context: Context) -> Reading:
    """Without the areas that the user drops, and those that are labelled as totals."""
    options, labels = context.options, reading.labels(area)
    unwanted = _named_rows(labels, options.drop_areas, context.where)
    beside = reading.names[reading.names.index(area) + 1 :][:1]
    for name in dict.fromkeys([area, *reading.names[:4], *beside] if options.subtotals else ()):
        if name != area and (name in reading.numeric or name in context.variables):
            continue
        names = labels if name == area else reading.frame[name]
        if (totals := _says_total(names) & ~unwanted).any() and (
            name == area
            or (totals.sum() == 1 and are_distinct(names) and are_distinct(labels.dropna()))
            # The name beside a code, as where every region's total has the district code 000.
            or (name in beside and not totals.all() and roles.is_alike(reading.frame, area, name))
        ):
            context.found.leave_out(names[totals].unique(), "totals of other areas")
            unwanted = unwanted | totals
    if unwanted.all():
        raise InputError(f"No area is left in {context.where}.")
    return reading.of_rows(~unwanted) if unwanted.any() else reading


def _known_units(labels: pd.Series, context: Context) -> tuple[Codes, Ints] | None:
    """The areas that are known already, if these are just those."""
    if (known := context.known) is None:
        return None
    if known.is_same(labels):
        return known, np.arange(len(known))
    if context.is_first or (position := known.find(labels)).min() < 0:
        return None
    return (known, position) if np.bincount(position, minlength=len(known)).all() else None


def _units(labels: pd.Series, context: Context) -> tuple[Codes, Ints]:
    gaps = np.asarray(labels.array.isna())
    if gaps.sum() == 1 and (gaps[0] or gaps[-1]) and len(labels) > 2:
        labels = labels.astype(object).where(~gaps, NO_CODE)
    try:
        return Codes.of(labels, f"the areas of {context.where}")
    except InputError as error:
        if gaps.mean() < 0.2 and gaps.sum() < 3:
            raise
        raise InputError(
            f"{error} The codes were sought in '{labels.name}'. If they are in another column, "
            "name it with area=. If the areas are columns, give areas_in='columns'."
        ) from None


def _variables_down(
    reading: Reading,
    names: list[Any],
    found: dict[Any, Any],
    areas: int,
    context: Context,
) -> dict[Any, Any]:
    """The variables whose categories are in a column, and that column."""
    frame, layout = reading.frame, context.options.layout
    repeats = len(frame) >= 1.5 * areas
    has_count = any(str(name).casefold() in COUNT_NAMES for name in names)

    def runs_down(name: Any) -> bool:
        """A category may share its variable's name, as in car and no_car."""
        if name not in names or len(names) < 2 or layout == "wide":
            return False
        return bool(layout or len(found) > 1 or has_count or repeats or holds_labels(frame[name]))

    return {variable: name for variable, name in found.items() if runs_down(name)}


def _headers(
    reading: Reading, names: list[Any], area: Any, across: list[Any], context: Context
) -> list[Any]:
    """The columns to read counts from."""
    where, chosen = context.where, choices(context)
    if across and context.options.layout == "long":
        named_columns(names, across, where)
    if len(across) == 1 and across[0] in chosen:
        wanted = {roles.the_one_meant(k, names, reading.headings, where) for k in chosen[across[0]]}
        if context.options.remainder is not None:
            counts = roles.count_columns(
                reading, names, area, replace(context, found=TableStructure(where))
            )
            for pattern in (TOTAL, PERHAPS_TOTAL):
                wanted |= set(
                    np.array(counts, object)[total_labels(counts, reading.headings, pattern)]
                )
        return [name for name in names if name in wanted]
    named = [name for name in names if str(name).casefold() in COUNT_NAMES]
    if not across and len(named) == 1:
        return named
    headers = roles.count_columns(reading, names, area, context)
    if not across and len(headers) > 1:
        raise InputError(
            f"As a long table, {where} needs one column of counts beside its areas and "
            f"variables, but it has {listing(headers)}. Choose one with Table's option "
            f"rename={ {**(context.options.rename or {}), headers[0]: 'count'}!r}."
        )
    if not headers:
        raise InputError(
            f"There are no counts in {where}: {listing(names)} must hold numbers. Its areas were "
            f"taken from '{area}'. If they are in another column, name it with area=."
        )
    return headers


def _headed(reading: Reading, headers: list[Any], across: list[Any], context: Context) -> Coded:
    """The categories that are in the headings. Several variables need a heading row each."""
    what = f"the columns of {context.where}"
    if len(across) <= 1:
        return {
            variable: (
                Codes.distinct(pd.Index(headers, dtype=object), what),
                np.arange(len(headers)),
            )
            for variable in across
        }
    parts = [reading.headings.get(name, (name,)) for name in headers]
    if len(set(map(len, parts))) == 1 and len(parts[0]) > len(across):
        # A heading over every column, such as the year, is no variable.
        varied = [row for row in zip(*parts, strict=True) if len(set(row)) > 1]
        parts = list(zip(*varied, strict=True)) or parts
    if max(map(len, parts)) != len(across):
        missing = [v for v in across if find_name(reading.frame.columns, v) is None] or across
        raise InputError(
            f"There is no column {listing(missing)} in {context.where}, which has "
            f"{listing(reading.frame.columns, 8)}. Give rename= to name its columns as the survey "
            "does, or areas_in='columns' if its areas are columns."
        )
    rows = zip(*((*part, *part[-1:] * (len(across) - len(part))) for part in parts), strict=True)
    return {variable: Codes.of(row, what) for variable, row in zip(across, rows, strict=True)}


def _cells(coded: Coded, context: Context) -> tuple[list[Codes], Ints, Ints]:
    """The categories, the combinations that occur, and the combination of each count."""
    categories, positions = zip(*(coded[variable] for variable in context.variables), strict=True)
    shape = [len(codes) for codes in categories]
    try:
        flat = np.ravel_multi_index(positions, shape)
    except ValueError:
        raise InputError(f"The variables of {context.where} have too many categories.") from None
    cell, distinct = pd.factorize(flat.ravel(), sort=True)
    cells = np.column_stack(np.unravel_index(distinct, shape))
    return list(categories), cells, cell.reshape(flat.shape)


def _refuse_repeats(
    reading: Reading, units: Codes, unit: Ints, repeated: Flags, is_long: bool, context: Context
) -> None:
    rows = reading.frame[unit == unit[repeated][0]]
    differ = [n for n in rows if rows[n].nunique() > 1 and find_name(context.variables, n) is None]
    differ = [n for n in differ if holds_labels(rows[n]) or roles.is_date(n)]
    advice = "Remove or merge the repeated rows."
    if differ:
        advice = (
            f"The rows differ in {listing(differ)}: choose among them with where=, or give rename= "
            "to name such a column as the survey does. If the areas are columns, give "
            "areas_in='columns'. If they are in another column, name it with area=."
        )
    area, frame = context.found.area, reading.frame
    at = reading.names.index(area)
    for name in reading.names[max(at - 1, 0) : at + 3] if rows.duplicated().sum() == 0 else ():
        is_code = name != area and frame[name].nunique() < len(frame) - len(units) / 2
        if is_code and not is_long and not frame.duplicated([area, name]).any():
            advice += f" {advice_to_join(reading, [*context.found.parents, area, name])}"
            break
    raise InputError(
        f"In {context.where}, {listing(units.labels[np.unique(unit[repeated])])} appears more than "
        f"once{' with the same category' if is_long else ''}. {advice}"
    )


def _matrix(reading: Reading, headers: list[Any], where: str, labels: pd.Series) -> Floats:
    frame = reading.frame
    if reading.numeric.issuperset(headers):
        adjacent = reading.names[-len(headers) :] == headers
        given = (frame.iloc[:, -len(headers) :] if adjacent else frame[headers]).to_numpy()
        if given.dtype.kind in "iu" or (given.dtype.kind == "f" and not np.isinf(given).any()):
            return given.astype(np.float64)
    columns = []
    for name in headers:
        cells = frame[name]
        known = cells.where(~_matching(cells, WITHHELD)).to_frame()
        columns.append(numbers(known, name, where, gaps=True, labels=labels))
    return np.column_stack(columns)
