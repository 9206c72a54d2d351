"""Excel workbooks, in which text is never a formula."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import chain, count
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from smallarea.runtime.errors import InputError
from smallarea.runtime.extras import require
from smallarea.runtime.output import PathLike, whole_file

#: What readers should know, as (topic, note).
Notes = Sequence[tuple[str, str]]
MOST_ROWS, MOST_COLUMNS, MOST_CHARACTERS = 1_048_575, 16_384, 32_767
MOST_CELLS_IN_MEMORY = 500_000


def fits(table: pd.DataFrame) -> bool:
    return len(table) <= MOST_ROWS and table.shape[1] <= MOST_COLUMNS


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: PathLike, notes: Notes = ()) -> None:
    """A sheet for each table. The notes come second, so that programs read the data first."""
    xlsxwriter = require("xlsxwriter", "files", "Writing a workbook")
    for table in sheets.values():
        if not fits(table):
            raise InputError(
                f"A sheet holds {MOST_ROWS:,} rows and {MOST_COLUMNS:,} columns, but the table has "
                f"{len(table):,} and {table.shape[1]:,}. Write a .csv or .parquet file instead."
            )
    with whole_file(path) as draft, TemporaryDirectory(dir=draft.parent) as scratch:
        is_long = sum(table.size for table in sheets.values()) > MOST_CELLS_IN_MEMORY
        options = {"constant_memory": True, "tmpdir": scratch} if is_long else {"in_memory": True}
        # Zipped in memory, since an archive that fails on disk fails again when it is collected.
        book = xlsxwriter.Workbook(contents := io.BytesIO(), options)
        try:
            for at, (name, table) in enumerate(sheets.items()):
                _write_sheet(book, _add_sheet(book, name), table)
                if notes and at == 0:
                    _write_notes(book, _add_sheet(book, "notes"), notes)
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None
        finally:
            for sheet in book.worksheets() if is_long else []:
                with suppress(OSError):
                    sheet.row_data_fh.close()
        draft.write_bytes(contents.getbuffer())


def _add_sheet(book: Any, name: str) -> Any:
    title = re.sub(r"[\x00-\x1f\[\]:*?/\\'_]", " ", name).strip().capitalize()[:26] or "Sheet"
    # Excel keeps the name History for itself.
    taken = {"history", *(sheet.name.lower() for sheet in book.worksheets())}
    titles = chain([title], (f"{title} {at}" for at in count(len(book.worksheets()) + 1)))
    return book.add_worksheet(next(each for each in titles if each.lower() not in taken))


def _write_text(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    text = str(value)
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"The text '{text[:30]}...' is too long for a cell of a workbook.")
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would take this for its own markup, and copy it into the file unescaped.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *filter(None, [style]))
    else:
        sheet.write_string(row, column, text, style)


def _number_format(name: str, values: pd.Series) -> str:
    """Four digits of a typical value. The cell keeps them all."""
    if name == "cv" or name.endswith(": cv"):
        return "0.0%"
    sizes = np.abs(values.to_numpy(dtype=np.float64, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size or (sizes % 1 == 0).all():
        return (
            "0" if name in ("area", "time") or not pd.api.types.is_float_dtype(values) else "#,##0"
        )
    decimals = max(0, 3 - math.floor(math.log10(np.median(sizes))))
    return "0.00E+00" if decimals > 8 else f"#,##0.{'0' * decimals}".rstrip(".")


def _write_sheet(book: Any, sheet: Any, table: pd.DataFrame) -> None:
    heading = book.add_format({"bold": True, "bottom": 1, "bg_color": "#EEF2F6"})
    styles = []
    for at, (name, values) in enumerate(table.items()):
        is_number = values.dtype.kind in "iuf" and not isinstance(values.dtype, pd.SparseDtype)
        pattern = _number_format(str(name), values) if is_number else "@"
        styles.append(book.add_format({"num_format": pattern}))
        longest = 11 if is_number else max((len(str(v)) for v in values.iloc[:1000]), default=0)
        sheet.set_column(at, at, min(max(longest + 2, len(str(name)) + 4), 60))
        _write_text(sheet, 0, at, name, heading)
    for row, cells in enumerate(table.itertuples(index=False, name=None), start=1):
        for at, value in enumerate(cells):
            if isinstance(value, bool | np.bool_):
                sheet.write_boolean(row, at, bool(value))
            # Excel keeps 15 digits, so a longer code goes in as text.
            elif (isinstance(value, float | np.floating) and math.isfinite(value)) or (
                isinstance(value, int | np.integer) and abs(int(value)) < 10**15
            ):
                sheet.write_number(row, at, value, styles[at])
            elif pd.isna(value) is not True:
                _write_text(sheet, row, at, value, styles[at])
    sheet.freeze_panes(1, 1)
    if table.size:
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)


def _write_notes(book: Any, sheet: Any, notes: Notes) -> None:
    topic = book.add_format({"bold": True, "valign": "top", "text_wrap": True})
    prose = book.add_format({"text_wrap": True, "valign": "top"})
    sheet.hide_gridlines(2)
    sheet.set_column(0, 0, 24)
    sheet.set_column(1, 1, 110)
    for row, (name, note) in enumerate(notes):
        _write_text(sheet, row, 0, name, topic)
        _write_text(sheet, row, 1, note, prose)
