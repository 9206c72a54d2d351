"""Rows of cells gathered into columns, whether they come from text or from a workbook."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa

from smallarea.data.files import limits
from smallarea.data.files.options import File
from smallarea.data.files.structure import Footer, Header, Row, find_footer, find_header
from smallarea.runtime.errors import InputError, counted

#: A row's line number and its cells.
Line = tuple[int, Sequence[str]]

#: How many rows at each end are searched for headings and footnotes.
EDGE = 300
BATCH_CELLS = 500_000


@dataclass(frozen=True)
class Grid:
    header: Header
    #: Text as it was written, or floats that have been parsed already.
    columns: list[pa.ChunkedArray]
    separator: str | None = None
    #: The symbols that the footnotes explain.
    key: frozenset[str] = frozenset()


def read_header(lines: Iterator[Line], file: File) -> tuple[Header, list[Line]]:
    """The header, and the lines below it that were read to find it."""
    head, cells = [], 0
    least = max(file.header_lines, default=0) + 30
    for line in lines:
        head.append(line)
        limits.check_shape(1, len(line[1]))
        cells += len(line[1])
        if len(head) >= least and (len(head) >= EDGE or cells > BATCH_CELLS):
            break
    header = find_header([Row(*line) for line in head], file)
    return header, [line for line in head if line[0] > header.line]


def gather(header: Header, lines: Iterator[Line], file: File, separator: str | None = None) -> Grid:
    width = len(header.names)
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    held = max(EDGE, 2 * (file.footer or 0))
    step = max(BATCH_CELLS // width, held)
    pending, footer = list(islice(lines, held)), Footer(0)
    while pending:
        more = list(islice(lines, step))
        pending += more
        if more:
            ready, pending = pending[:-held], pending[-held:]
        else:
            footer = find_footer([Row(*line) for line in pending], header, file)
            footer.announce(file)
            ready, pending = pending[: len(pending) - footer.length], []
        rows = [
            cells if len(cells) == width else _fit(at, cells, header, file) for at, cells in ready
        ]
        for column, cells in zip(chunks, zip(*rows, strict=True), strict=False):
            column.append(pa.array(cells, pa.string()))
    return Grid(
        header, [pa.chunked_array(column, pa.string()) for column in chunks], separator, footer.key
    )


def _fit(line: int, cells: Sequence[str], header: Header, file: File) -> Sequence[str]:
    """A row that differs from the header only by blank cells at its end."""
    row, width = Row(line, cells), len(header.names)
    if not row.filled or (len(cells) >= header.extent and max(row.filled) < width):
        return [*cells[:width], *[""] * (width - len(cells))]
    cause = (
        "Put quotes around any value that holds the separator."
        if len(cells) > width
        else f"The file may be cut short. For a footnote, give {file.advice('footer=1')}."
    )
    raise InputError(
        f"line {line:,} ({row}) has {counted(len(cells), 'field')}, but the header on line "
        f"{header.line} has {header.extent}. {cause} If the table was misjudged, give header= "
        "or separator=."
    )
