"""CSV and its relatives.

Python's parser reads the two ends of a file, to find the table, and Arrow's reads what lies
between. Where Arrow meets an irregular line, Python's reads it all, and can name that line.
"""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from smallarea.data.files import limits
from smallarea.data.files.cells import SPACES, byte_range, is_text
from smallarea.data.files.containers import Data
from smallarea.data.files.decoding import as_utf8
from smallarea.data.files.grid import EDGE, Grid, Line, gather, read_header
from smallarea.data.files.options import File
from smallarea.data.files.structure import Header, Row, find_footer
from smallarea.data.numerals import DASHES, MARKS, TWO_WAYS, is_number
from smallarea.runtime.errors import InputError

SEPARATORS = ",;\t|"
#: Smaller files are not worth Arrow's while.
ARROW_FROM = 100_000
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_MARKUP = re.compile(rb'\s*(<(\?xml|!doctype|html|table)|\{\s*"|\[\s*[{\[]|%PDF)', re.IGNORECASE)


def read_delimited(data: Data, file: File, is_code: Callable[[int, str], bool]) -> Grid:
    """`is_code(position, name)` says whether a column must stay text."""
    data = as_utf8(data, file)
    start = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
    if _MARKUP.match(data[start : start + 200]):
        raise InputError(
            "it holds HTML, XML, JSON or PDF, not a table. A failed download can leave such a "
            "page. Save the table as CSV."
        )
    with _long_fields():
        declared = re.match(rb'"?sep=([^\r\n"])"?[,;]*(\r\n|\r|\n)', data[start : start + 200])
        first_line = 2 if declared else 1
        start += declared.end() if declared else 0
        separator = file.separator or (declared[1].decode() if declared else _sniff(data, start))
        ends: dict[int, int] = {}
        lines = _records(data, start, separator, first_line, ends)
        header, head = read_header(lines, file)
        if len(data) >= ARROW_FROM and head and not file.footer and len(header.names) > 1:
            floats = _float_columns(header, head, file, is_code)
            with suppress(pa.ArrowInvalid):
                return _parse(data, ends[header.line], header, head, separator, floats, file)
        return gather(header, chain(head, lines), file, separator)


@contextmanager
def _long_fields() -> Iterator[None]:
    before = csv.field_size_limit(limits.LINE_BYTES)
    try:
        yield
    except csv.Error as error:
        raise InputError(f"a quotation mark is never closed ({error}).") from None
    finally:
        csv.field_size_limit(before)


def _records(
    data: Data, start: int, separator: str, number: int, ends: dict[int, int]
) -> Iterator[Line]:
    """Each record, by its first line's number. `ends` is told where the early ones end."""
    taken: list[str] = []

    def physical_lines() -> Iterator[str]:
        nonlocal start
        while found := _LINE.match(data, start, start + limits.LINE_BYTES):
            if found.end() - start == limits.LINE_BYTES:
                raise InputError(
                    f"line {number:,} is longer than the limit of {limits.size(limits.LINE_BYTES)}."
                )
            start = found.end()
            taken.append(found[0].decode())
            yield taken[-1]

    for cells in csv.reader(physical_lines(), delimiter=separator, skipinitialspace=True):
        if len(taken) > 1:
            _require_closed_quotes(taken, separator, number)
        if len(ends) < 100 * EDGE:
            ends[number] = start
        yield number, cells
        number += len(taken)
        taken.clear()


def _require_closed_quotes(lines: list[str], separator: str, number: int) -> None:
    """A stray quotation mark would swallow the records after it."""
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(
            f"a quotation mark on line {number:,} ({lines[0].strip()[:60]!r}) is not closed. "
            "Close it or remove it."
        ) from None


def _sniff(data: Data, start: int) -> str:
    """The separator that gives the most rows of one width, with the cleanest cells."""
    found = islice(_LINE.finditer(data, start, start + 2**20), 200)
    lines = [line[0].decode(errors="ignore") for line in found]
    size = 0
    lines = [line for at, line in enumerate(lines) if (size := size + len(line)) < 2**15 or at < 12]

    def score(separator: str) -> float:
        if not any(separator in line for line in lines):
            return 0.0
        rows = [row for row in csv.reader(lines, delimiter=separator) if len(row) > 1]
        if not rows:
            return 0.0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        others = re.compile(f"[{re.escape(SEPARATORS.replace(separator, ''))}]")
        cells = [cell.strip(SPACES) for row in rows if len(row) == width for cell in row[:50]]
        clean = sum(not others.search(cell) or is_number(cell) for cell in cells)
        return count * (0.01 + clean / len(cells))

    # Text holds commas far more often than tabs, so a tab in every line is no accident.
    tabs = {line.strip().count("\t") for line in lines if line.strip()}
    is_padded = any(re.search(r'[,;|] *\t|\t *[,;|]|"', line) for line in lines)
    if len(tabs) == 1 and tabs != {0} and len(lines) > 1 and not is_padded:
        return "\t"
    return max(SEPARATORS, key=score)


def _float_columns(
    header: Header, head: list[Line], file: File, is_code: Callable[[int, str], bool]
) -> list[int]:
    """Columns that plainly hold numbers with decimal points, for Arrow to parse as it reads."""
    if file.decimal == "," or file.zero:
        return []
    rows = [cells for _, cells in head if len(cells) >= header.extent]
    chosen = []
    for at in header.numeric & set(range(header.extent)):
        cells = [row[at].strip() for row in rows]
        proven = any(
            "." in cell and is_number(cell) and not TWO_WAYS.fullmatch(cell) for cell in cells
        )
        padded = any(re.match(r"0\d", cell) for cell in cells)
        if proven and not padded and not is_code(at, header.names[at]):
            chosen.append(at)
    return chosen


def _parse(
    data: Data,
    start: int,
    header: Header,
    head: list[Line],
    separator: str,
    floats: list[int],
    file: File,
) -> Grid:
    """The columns, by Arrow. Raises ArrowInvalid wherever Python's parser might differ."""
    width = Counter(len(cells) for _, cells in head).most_common(1)[0][0]
    quoted = data.find(b'"', start) >= 0
    if width < header.extent:
        raise pa.ArrowInvalid("irregular fields")
    tail, starts = _tail(data, start, separator)
    footer = find_footer(tail, header, file)
    body = pa.py_buffer(data)[start : [*starts, len(data)][len(tail) - footer.length]]
    try:
        columns = _arrow_columns(body, width, separator, quoted, floats)
    except pa.ArrowInvalid as error:
        if "conversion error" not in str(error):
            raise
        columns = _arrow_columns(body, width, separator, quoted, [])
    for at, column in enumerate(columns):
        if at >= len(header.names) and pc.max(pc.binary_length(column)).as_py():
            raise pa.ArrowInvalid("values beyond the header")
        if quoted and is_text(column) and _may_be_misquoted(column, separator):
            raise pa.ArrowInvalid("irregular quotation marks")
    footer.announce(file)
    blank = (
        pa.chunked_array([pa.repeat("", len(columns[0]))]) if width < len(header.names) else None
    )
    columns = [*columns, *[blank] * (len(header.names) - width)][: len(header.names)]
    return Grid(header, columns, separator, footer.key)


def _may_be_misquoted(column: pa.ChunkedArray, separator: str) -> bool:
    """Whether a quotation mark follows a space, or is left open and swallows records."""
    lowest = byte_range(column)[0]
    if lowest <= ord(" "):
        spaced = column.filter(pc.starts_with(column, " "))
        if pc.any(pc.match_substring_regex(spaced, '^ +"')).as_py():
            return True
    if lowest > ord("\r"):
        return False
    broken = column.filter(pc.match_substring_regex(column, r"[\r\n]"))
    return bool(pc.any(pc.match_substring(broken, separator)).as_py())


def _tail(data: Data, start: int, separator: str) -> tuple[list[Row], list[int]]:
    """The last rows, and where each starts."""
    window = max(len(data) - 2**18, start)
    lines = list(_LINE.finditer(data, window))[window > start :][-EDGE:]
    if any(line[0].count(b'"') % 2 for line in lines):
        raise pa.ArrowInvalid("a value of several lines")
    records = csv.reader(
        (line[0].decode() for line in lines), delimiter=separator, skipinitialspace=True
    )
    rows = [Row(0, cells) for cells in records]
    if len(rows) != len(lines):
        raise pa.ArrowInvalid("stray quotation marks")
    return rows, [line.start() for line in lines]


def _arrow_columns(
    body: pa.Buffer, width: int, separator: str, quoted: bool, floats: list[int]
) -> list[pa.ChunkedArray]:
    types = {str(at): pa.string() for at in range(width)}
    types |= {str(at): pa.float64() for at in floats}
    block = max(4 * 2**20, 2_000 * width)
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=list(types), block_size=block),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
        pyarrow.csv.ConvertOptions(
            column_types=types, null_values=["", *(MARKS - DASHES)], check_utf8=False
        ),
    )
    return list(table.columns)
