"""Where a table lies among a file's rows: below titles and headings, and above footnotes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

from smallarea.data.files.cells import SPACES
from smallarea.data.files.flags import is_figure
from smallarea.data.files.options import File
from smallarea.data.numerals import MARKS, is_value
from smallarea.runtime.errors import InputError, counted

#: How a note begins, and a label hardly ever does.
_SURELY_NOTE = re.compile(
    r"```|((data )?source|(foot)?note|quelle|fuente|fonte|bron|anmerkung|nota)(s|n|en)? ?\d* ?:",
    re.IGNORECASE,
)
_NOTE = re.compile(
    rf"{_SURELY_NOTE.pattern}|[#*\u2020\u00a9]|\.\. |[(\[]?\w{{1,2}}[)\]] |\[note|_{{3}}|-{{3}}"
    r"|(source|(foot)?note)s?$|(crown )?copyright",
    re.IGNORECASE,
)
#: How many rows show what a column holds.
SAMPLE = 60


@dataclass(frozen=True)
class Row:
    #: Counting from 1.
    line: int
    written: Sequence[str]

    @cached_property
    def cells(self) -> list[str]:
        return [unicodedata.normalize("NFC", cell.strip(SPACES)) for cell in self.written]

    @cached_property
    def filled(self) -> set[int]:
        return {at for at, cell in enumerate(self.cells) if cell}

    @cached_property
    def numbers(self) -> set[int]:
        return {at for at in self.filled if is_figure(self.cells[at])}

    @property
    def first(self) -> str:
        return self.cells[min(self.filled)]

    def __getitem__(self, at: int) -> str:
        return self.cells[at] if at < len(self.cells) else ""

    def __str__(self) -> str:
        text = ", ".join(cell for cell in self.cells if cell)
        return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclass(frozen=True)
class Header:
    #: The last line before the data.
    line: int
    #: Blank where a column has none.
    names: list[str]
    #: For each column, what every heading row says of it.
    headings: list[tuple[str, ...]]
    #: The columns that hold numbers.
    numeric: set[int]

    @cached_property
    def extent(self) -> int:
        """The number of fields that a row of data must have."""
        return max((at + 1 for at, name in enumerate(self.names) if name), default=0)


def find_header(rows: list[Row], file: File) -> Header:
    """`rows` are the first of the file."""
    rows = [row for row in rows if row.filled]
    if not rows:
        raise InputError("it is empty.")
    if file.header_lines:
        return _given_header(rows, file)
    top = _first_heading(rows)
    end = top + 1
    while end < min(top + 5, len(rows) - 1) and _is_heading(rows, top, end, file):
        end += 1
    block, body = rows[top:end], rows[end : end + SAMPLE]
    repeats = len(block) == 1 and _has_repeats(block[0].cells)
    if top and (repeats or (not block[0][0] and rows[top - 1][0] and rows[top - 1].filled - {0})):
        top, block = top - 1, rows[top - 1 : end]
    _require_names(block[0], body, file)
    if top:
        file.note(f"the table starts on line {rows[top].line}, below {rows[0]}.")
    names = _names(block, body)
    return Header(block[-1].line, names, _headings(block, len(names)), _numeric(body))


def _given_header(rows: list[Row], file: File) -> Header:
    block = [row for row in rows if row.line in file.header_lines]
    if len(block) < len(set(file.header_lines)):
        raise InputError(f"header={list(file.header_lines)} names a blank line. The first is 1.")
    headings = _headings(block, max(len(row.cells) for row in block))
    body = [row for row in rows if row.line > block[-1].line][:SAMPLE]
    return Header(block[-1].line, [" ".join(parts) for parts in headings], headings, _numeric(body))


def _first_heading(rows: list[Row]) -> int:
    """The first row that spans most of the table and is no remark on it."""
    sample = rows[: 3 * SAMPLE]
    figured = [row for row in sample if any(map(is_figure, reversed(row.cells)))]
    spans = sorted(len(row.filled) for row in figured or sample)
    span = spans[len(spans) * 3 // 4]
    # A header can be blank over its first column, so it may fill just one cell of two.
    broad = [
        at
        for at, row in enumerate(sample)
        if len(row.filled) > span / 2 or (span == 2 and row.filled == {1} and at == 0)
    ]
    for at, following in pairwise(broad):
        row, below = rows[at], rows[following]
        is_remark = row.first.startswith(("#", "```")) or row.first.endswith(":")
        apart = below.line > row.line + 1 and len(row.filled) <= len(below.filled)
        if not (
            (is_remark and (not below.numbers or below.first.endswith(":") or apart))
            or (apart and len(row.filled) < len(below.filled) and row[0] and len(row.filled) < 3)
            or (
                apart
                and not below.numbers
                and _numeric(rows[following + 1 :][:SAMPLE]) & below.filled
            )
        ):
            return at
    return broad[-1]


def _numeric(body: list[Row]) -> set[int]:
    body = [row for row in body if row.numbers]
    # A numbered footnote has no figure but its number.
    figured = [row for row in body if row.numbers != {min(row.filled)}]
    body = figured if len(figured) > len(body) / 2 else body
    numeric = set()
    for at in set().union(*(row.numbers for row in body)):
        numbers = sum(at in row.numbers for row in body)
        labels = sum(at in row.filled and row[at] not in MARKS for row in body) - numbers
        if numbers >= 4 * labels:
            numeric.add(at)
    return numeric


def _is_heading(rows: list[Row], top: int, at: int, file: File) -> bool:
    """Whether row `at` still describes the columns, as names, units or long labels do."""
    row, body = rows[at], rows[at + 1 : at + 1 + SAMPLE]
    numeric = _numeric(body)
    if _completes(row, rows[top:at], body) or _steps_down(row, rows[top], body):
        return True
    if row.numbers or not numeric:
        return False
    words = [row[column] for column in numeric if row[column] and row[column] not in MARKS]
    data = [other for other in body if other.numbers]
    key = min(data[0].filled)
    if not row[key] and all(other[key] for other in data):
        sure = bool(words)
        if not sure and not row.filled <= numeric:
            return False
    elif len(words) < len(numeric) / 2:
        return False
    else:
        sure = not re.search(r"\d", row[key]) and all(re.search(r"\d", r[key]) for r in data)
        if not sure and (len(set(words)) < 2 or re.search(r"\d", row[key])):
            return False
    if sure:
        file.note(f"line {row.line} ({row}) is a further heading.")
    else:
        file.warn(
            f"line {row.line} ({row}) was taken for a further heading. If it is data, give "
            f"{file.advice(f'header={rows[top].line}')}."
        )
    return True


def _steps_down(row: Row, top: Row, body: list[Row]) -> bool:
    """Whether `row` repeats or leaves blank the heading of the labels, over new ones or years."""
    data = [other for other in body if other.numbers and other[0] != top[0]]
    if not data or not all(other[0] for other in data):
        return False
    are_years = all(re.fullmatch(r"(19|20)\d\d", row[at]) for at in row.numbers)
    if row[0]:
        return (
            row[0] == top[0]
            and 0 not in top.numbers
            and are_years
            and len(top.filled) > 1
            and not top.numbers
        )
    return bool(row.numbers) and are_years and len(row.numbers) >= len(row.filled) - 1 > 0


def _completes(row: Row, above: list[Row], body: list[Row]) -> bool:
    """Whether `row` names columns that the rows above leave blank."""
    named = set().union(*(other.filled for other in above))
    values = _numeric(body) - {0}
    if row.numbers or not values:
        return False
    if len(row.cells) < max(named) and not row.cells[-1]:
        # The names of the row labels, on a short line of their own.
        return not row.filled & values or max(row.filled) < min(named - {0} or {0})
    return bool(row.filled - named - {0}) and not all(
        is_value(row[at]) for at in row.filled & values
    )


def _has_repeats(names: Sequence[str]) -> bool:
    named = [name for name in names if name]
    return len(set(named)) < len(named)


def _names(block: list[Row], body: list[Row]) -> list[str]:
    width = max(len(row.cells) for row in block)
    used = set().union(*(row.filled for row in body if row.numbers)) & set(range(1, width))
    top = [block[0][at] for at in range(width)]
    short = [row for row in block[1:] if len(row.cells) < max(block[0].filled)]
    if len(block) == 1 or (used <= block[0].filled and not _has_repeats(top) and not short):
        return [
            name or next((row[at] for row in block if row[at]), "") for at, name in enumerate(top)
        ]
    lowest = [next((row[at] for row in block[::-1] if row[at]), "") for at in range(width)]
    if not _has_repeats(lowest):
        return lowest
    joined = [" ".join(parts) for parts in _headings(block, width)]
    first = min(at for at, name in enumerate(lowest) if name and lowest.count(name) > 1)
    return lowest[:first] + joined[first:]


def _headings(block: list[Row], width: int) -> list[tuple[str, ...]]:
    """A heading over several columns, as a merged cell is, is written only above the first."""
    spread = [
        list(accumulate([row[at] for at in range(width)], _own_or_left)) for row in block[:-1]
    ]
    lowest = block[-1]
    return [
        (*(cells[at] for cells in spread if cells[at]), lowest[at])
        if lowest[at]
        else tuple(row[at] for row in block if row[at])
        for at in range(width)
    ]


def _own_or_left(left: str, cell: str) -> str:
    return cell or left


def _require_names(row: Row, body: list[Row], file: File) -> None:
    """Refuse a file without a header, whose first record would otherwise be lost."""

    def shape(cell: str) -> str:
        return re.sub(r"\d+", "0", cell)

    if not body or not row.numbers or not row[0]:
        return
    like_a_code = re.search(r"\d", row[0]) and all(shape(r[0]) == shape(row[0]) for r in body[:5])
    if row.numbers == row.filled or (like_a_code and row.numbers >= _numeric(body)):
        raise InputError(
            f"line {row.line} ({row}) looks like data, not column names. Add a line of names, or "
            f"say which line has them: {file.advice(f'header={row.line}')}."
        )


@dataclass(frozen=True)
class Footer:
    #: How many rows lie below the data, blank ones included.
    length: int
    notes: Sequence[Row] = ()

    @property
    def key(self) -> frozenset[str]:
        """The symbols that the notes explain, each at the start of a line."""
        starts = (
            re.match(r"([^\w\s]{1,3}|[^\W\d])( *[=:] *| +)\S", " ".join(filter(None, row.cells)))
            for row in self.notes
        )
        return frozenset(found[1] for found in starts if found)

    def announce(self, file: File) -> None:
        if not self.notes:
            return
        lines = counted(len(self.notes), "line")
        message = f"{lines} at the end, from {self.notes[0]}, did not count as data."
        if _NOTE.match(self.notes[0].first):
            file.note(message)
        else:
            file.warn(f"{message} If that is no footnote, give {file.advice('footer=0')}.")


def find_footer(rows: list[Row], header: Header, file: File) -> Footer:
    """`rows` are the last of the file."""
    filled = [at for at, row in enumerate(rows) if row.filled]
    if file.footer is not None:
        kept, notes = max(len(filled) - file.footer, 0), []
    else:
        kept = len(filled)
        while kept and not _is_data(rows[filled[kept - 1]], header):
            kept -= 1
        while kept < len(filled) and not _starts_notes(rows, filled[kept], header):
            kept += 1
        kept = min(kept, _start_of_key(rows, filled, header))
        notes = [rows[at] for at in filled[kept:]]
    return Footer(len(rows) - (filled[kept - 1] + 1 if kept else 0), notes)


def _start_of_key(rows: list[Row], filled: list[int], header: Header) -> int:
    """Below the last figure, a gap ends the table, even if what follows is in columns too."""
    start = len(filled)
    for place in range(len(filled) - 1, -1, -1) if header.numeric - {0} else ():
        row, at = rows[filled[place]], filled[place]
        if (row.numbers & header.numeric) - {min(row.filled)}:
            below = [rows[other] for other in filled[start:]]
            is_prose = any(len(cell.split()) > 2 for other in below for cell in other.cells)
            return start if is_prose else len(filled)
        if (at and not rows[at - 1].filled) or _SURELY_NOTE.match(row.first):
            start = place
    return len(filled)


def _starts_notes(rows: list[Row], at: int, header: Header) -> bool:
    """A row without values is still an area or a record, unless it reads like a note."""
    row = rows[at]
    if _NOTE.match(row.first):
        return True
    words = max(len(cell.split()) for cell in row.cells)
    apart = at > 0 and not rows[at - 1].filled
    is_prose = words >= 6 or (words > 1 and re.match(r"(?i)(source|note)s?\b", row.first))
    return bool(is_prose) or (apart and (words > 1 or len(row.cells) < header.extent))


def _is_data(row: Row, header: Header) -> bool:
    marked = _NOTE.match(row.first) is not None
    if len(row.cells) < header.extent or _SURELY_NOTE.match(row.first):
        return False
    if max(row.filled) >= len(header.names):
        return not marked and bool(row.numbers & header.numeric)
    if any(is_value(row[at]) for at in (row.filled & header.numeric) - {min(row.filled)}):
        return True
    named = sum(bool(name) for name in header.names)
    return named == 1 or len(row.filled) > max(named / 2, 1 + marked)
