"""Excel and OpenDocument workbooks. A sheet's cells go the same way as a text file's."""

from __future__ import annotations

import datetime
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

from smallarea.data.files import limits
from smallarea.data.files.containers import DAMAGE, Data, as_stream
from smallarea.data.files.grid import Grid, Line, gather, read_header
from smallarea.data.files.options import File
from smallarea.data.numerals import TWO_WAYS, is_number
from smallarea.runtime.errors import InputError, alternatives, listing
from smallarea.runtime.extras import require

_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>')
_FAILED = re.compile(
    rb'<c r="(\w+)"(?:[^>]* t="e"|(?![^>]* t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>|</c>))'
)


def read_workbook(data: Data, file: File) -> Grid:
    calamine = require("python_calamine", "files", "A workbook")
    try:
        if data[:2] == b"PK":
            _check_size(data)
        book = calamine.CalamineWorkbook.from_filelike(as_stream(data))
        sheet = _choose_sheet(book, calamine, file)
        lines = _lines(sheet)
        if data[:2] == b"PK":
            _warn_of_errors(data, list(book.sheet_names).index(sheet.name), file)
    except (calamine.CalamineError, *DAMAGE) as error:
        raise InputError(f"the workbook is damaged, or has a password ({error}).") from error
    header, head = read_header(lines, file)
    return gather(header, chain(head, lines), file)


def _check_size(data: Data) -> None:
    """A sheet is held whole, so one value in a far corner could take all the memory."""
    with zipfile.ZipFile(as_stream(data)) as archive:
        limits.check_expansion(sum(part.file_size for part in archive.filelist), len(data))
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                continue
            with archive.open(name) as part:
                declared = _DIMENSION.findall(part.read(4096))
            # The declared range takes in cells that are merely formatted.
            if not declared or _span(declared) > limits.SHEET_CELLS:
                cells = _span(_FILLED_CELL.findall(archive.read(name)))
                if cells > limits.SHEET_CELLS:
                    raise InputError(
                        f"a sheet spans {cells:,} cells, and the limit is {limits.SHEET_CELLS:,}. "
                        "Delete stray cells far from the table, or save it as CSV."
                    )


def _warn_of_errors(data: Data, position: int, file: File) -> None:
    """A formula that failed, or was never worked out, is read as a blank."""
    with zipfile.ZipFile(as_stream(data)) as archive, suppress(KeyError, IndexError):
        key = re.findall(rb'<sheet [^>]*\br:id="([^"]+)"', archive.read("xl/workbook.xml"))[
            position
        ]
        links = re.findall(rb"<Relationship [^>]*>", archive.read("xl/_rels/workbook.xml.rels"))
        link = b"".join(link for link in links if b'Id="%s"' % key in link)
        part = re.findall(rb'Target="(?:/xl/)?([^"]+)"', link)[0].decode()
        contents = archive.read(f"xl/{part}")
        if (b't="e"' in contents or b"</f>" in contents) and (cells := _FAILED.findall(contents)):
            file.warn(
                f"the formulas in {listing(cell.decode() for cell in cells)} have an error or no "
                "result, and were read as blank. Correct or clear those cells."
            )


def _span(cells: list[tuple[bytes, bytes]]) -> int:
    letters = max((column for column, _ in cells), key=lambda x: (len(x), x), default=b"")
    columns = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
    return columns * max((int(row) for _, row in cells), default=0)


def _choose_sheet(book: Any, calamine: Any, file: File) -> Any:
    names = list(book.sheet_names)
    if file.sheet is not None:
        found = [name for name in names if name.strip().lower() == str(file.sheet).strip().lower()]
        if not found and isinstance(file.sheet, int) and 1 <= file.sheet <= len(names):
            found = [names[file.sheet - 1]]
        if not found:
            raise InputError(f"it has no sheet '{file.sheet}'. {alternatives(file.sheet, names)}")
        return book.get_sheet_by_name(found[0])
    shown = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.visible == calamine.SheetVisibleEnum.Visible
        and sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    sheets = [book.get_sheet_by_name(name) for name in shown or names]
    sheets = [sheet for sheet in sheets if sheet.start is not None] or sheets[:1]
    if len(sheets) > 1:
        tables = [sheet for sheet in sheets if _has_numbers(sheet)]
        if len(tables) != 1:
            advice = file.advice(f'sheet="{(tables or sheets)[0].name}"')
            raise InputError(
                f"it has the sheets {listing((s.name for s in sheets), 12)}. Choose one: {advice}."
            )
        sheets = tables
        file.warn(
            f"sheet '{tables[0].name}' was read, since no other has rows of numbers. "
            f"Confirm or correct that with {file.advice('sheet=...')}."
        )
    return sheets[0]


def _has_numbers(sheet: Any) -> bool:
    rows = ([_text(cell) for cell in row if cell != ""] for row in sheet.to_python(nrows=100))
    return sum(len(row) > 1 and any(map(is_number, row)) for row in rows) > 1


def _lines(sheet: Any) -> Iterator[Line]:
    rows = sheet.to_python()
    first = sheet.start[0] + 1 if rows else 1
    return ((line, [_text(cell) for cell in row]) for line, row in enumerate(rows, first))


def _text(cell: Any) -> str:
    """
    >>> _text(7.0), _text(0.1), _text(1.234), _text(datetime.datetime(2021, 3, 21))
    ('7', '0.1', '1.2340', '2021-03-21')
    """
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        # A fourth place shows that the point does not separate thousands.
        return f"{cell!r}0" if TWO_WAYS.fullmatch(repr(cell)) else repr(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return str(cell)
