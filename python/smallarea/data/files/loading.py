"""A file of any kind, taken through the steps that its kind needs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smallarea.data.codes import VALUE_CODES, ValueCodes
from smallarea.data.columns import find_name, named_columns, plain_name
from smallarea.data.files import columnar, limits, statistical
from smallarea.data.files.cells import is_text, one_spelling, retyped, tidy, typed, without_missing
from smallarea.data.files.containers import Contents, open_contents
from smallarea.data.files.dbase import read_dbase
from smallarea.data.files.delimited import read_delimited
from smallarea.data.files.flags import unpacked
from smallarea.data.files.grid import Grid
from smallarea.data.files.options import File
from smallarea.data.files.reading import Reading
from smallarea.data.files.totals import NOT_COUNTS, total_rows
from smallarea.data.files.workbooks import read_workbook
from smallarea.data.numerals import is_number
from smallarea.runtime.errors import InputError, listing

#: The options that only some kinds of file can use.
_FOR_GRIDS = {"header", "footer", "zero"}
_OPTIONS = {
    "text": {"encoding", "separator", *_FOR_GRIDS},
    "dbase": {"encoding"},
    "workbook": {"sheet", *_FOR_GRIDS},
    **{kind: {"encoding", "labels"} for kind in ("dta", "sav", "por")},
    **{kind: {"encoding", "labels", "catalog"} for kind in ("sas7bdat", "xport")},
}


def load(path: Path, file: File, text: Iterable[str | int], counts: bool) -> Reading:
    """With `counts` it is a table of counts, whose totals are left for the caller to judge."""
    contents = Contents("folder", None) if path.is_dir() else open_contents(path, file)
    special = set().union(*_OPTIONS.values()) - _OPTIONS.get(contents.kind, set())
    if unused := [name for name in file.given if name in special]:
        raise InputError(f"a file of this kind ({contents.kind}) has no use for {listing(unused)}.")
    wanted = [*text, *file.text]
    positions = {key for key in wanted if isinstance(key, int)}
    names = {plain_name(key) for key in wanted if not isinstance(key, int)}

    def codes_of(table: pa.Table) -> list[str]:
        columns = enumerate(table.column_names)
        return [name for at, name in columns if at in positions or plain_name(name) in names]

    if contents.kind not in ("text", "workbook"):
        table, labeled = _read_typed(contents, path, file)
        return Reading(_as_frame(retyped(table, file, codes_of(table)), labeled, file, counts))

    def is_code(position: int, name: str) -> bool:
        return counts or position in positions or plain_name(name) in names

    if contents.kind == "text":
        grid = read_delimited(contents.data, file, is_code)
    else:
        grid = read_workbook(contents.data, file)
    del contents
    table, headings = _named(grid, file)
    separator, key = grid.separator, grid.key
    del grid
    codes = codes_of(table)
    named_columns(table.column_names, [k for k in file.text if not isinstance(k, int)], "the file")
    if not (counts or file.keep_totals) and len(totals := total_rows(table, file)):
        table = table.filter(~np.isin(np.arange(table.num_rows), totals))
    exact = [find_name(table.column_names, key) for key in file.text]
    values = typed(table, file, codes, separator, counts, key)
    if not file.keep_case:
        values = one_spelling(values, file, exact)
    if not counts:
        return Reading(values.to_pandas(), headings)
    written = {n: values[n] if is_text(values[n]) else table[n] for n in table.column_names}
    return Reading(values.to_pandas(), headings, pa.table(written).to_pandas())


def _named(grid: Grid, file: File) -> tuple[pa.Table, dict[str, tuple[str, ...]]]:
    """The grid's columns, tidy and named, without blank rows and blank unnamed columns."""
    header = grid.header
    columns = [tidy(column) if is_text(column) else column for column in grid.columns]
    kept = [at for at, c in enumerate(columns) if header.names[at] or c.null_count < len(c)]
    names = [header.names[at] or f"column {at + 1}" for at in kept]
    table = _without_repeated_header(pa.table([columns[at] for at in kept], names=names), file)
    names = _after_their_figures(names, table)
    table = table.rename_columns(names)
    # With one column, a blank line is a gap.
    if len(kept) > 1 and all(column.null_count for column in table.columns):
        table = table.filter(reduce(pc.or_, map(pc.is_valid, table.columns)))
    headings = {name: header.headings[at] for name, at in zip(names, kept, strict=True)}
    if names[0] not in file.text and names[0] not in (file.columns or ()):
        table = unpacked(table, grid.separator)
        names = table.column_names
    chosen = names if file.columns is None else named_columns(names, file.columns, "the file")
    index = pd.Index(names)
    if twice := list(index[index.duplicated() & index.isin(chosen)].unique()):
        raise InputError(
            f"more than one column is called {listing(twice)} on line {header.line}. Rename them, "
            "or choose the others with columns=. If the next line is a heading too, give "
            f"{file.advice(f'header={[header.line, header.line + 1]}')}."
        )
    if file.columns is not None:
        table = table.select(list(dict.fromkeys(chosen)))
    limits.check_shape(*table.shape)
    return table, {name: parts for name, parts in headings.items() if len(parts) > 1}


def _without_repeated_header(table: pa.Table, file: File) -> pa.Table:
    """A table printed in pages, or joined from several, has its headings more than once."""
    same = None
    for name, column in list(zip(table.column_names, table.columns, strict=True))[:4]:
        if not is_text(column) or table.num_columns < 2:
            return table
        same = pc.equal(column, name) if same is None else pc.and_(same, pc.equal(column, name))
        if not pc.any(same).as_py():
            return table
    file.note("the headings are repeated among the rows.")
    return table.filter(pc.invert(pc.fill_null(same, False)))


def _after_their_figures(names: list[str], table: pa.Table) -> list[str]:
    """A heading such as "Symbol" or "%", repeated after each column of figures, takes its name."""
    uses, joined = Counter(names), list(names)
    for name in (name for name, count in uses.items() if count > 1):
        places = [at for at, other in enumerate(names) if other == name]
        cells = (x for at in places for x in table.column(at)[:200].drop_null().to_pylist())
        are_flags = all(isinstance(x, str) and len(x) <= 4 and not is_number(x) for x in cells)
        owners = [next((n for n in names[:at][::-1] if uses[n] == 1), None) for at in places]
        is_owned = None not in owners and len(set(owners)) == len(owners)
        if is_owned and (are_flags or name == "%" or NOT_COUNTS.search(name)):
            for at, owner in zip(places, owners, strict=True):
                joined[at] = f"{owner} {name}"
    return joined


def _read_typed(contents: Contents, path: Path, file: File) -> tuple[pa.Table, ValueCodes]:
    codes = ValueCodes()
    if contents.kind in statistical.KINDS:
        table, codes = statistical.read_statistical(contents, file)
        table = table if file.keep_case else one_spelling(table, file, file.text)
    elif contents.kind == "dbase":
        table = read_dbase(contents, file)
        if file.columns is not None:
            table = table.select(named_columns(table.column_names, file.columns, "the file"))
    else:
        if contents.kind == "folder":
            table = columnar.read_folder(path, file)
        else:
            reader = columnar.read_parquet if contents.kind == "parquet" else columnar.read_arrow
            table = reader(contents.data, file)
        table = columnar.plain_types(table)
        for at, name in enumerate(table.column_names if file.missing else []):
            table = table.set_column(at, name, without_missing(table.column(at), file))
    return table, codes


def _as_frame(table: pa.Table, codes: ValueCodes, file: File, counts: bool) -> pd.DataFrame:
    totals = () if counts or file.keep_totals else total_rows(table, file)
    frame = table.to_pandas()
    frame.attrs |= {VALUE_CODES: codes} if codes else {}
    return frame[~np.isin(np.arange(len(frame)), totals)] if len(totals) else frame
