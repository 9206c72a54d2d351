"""dBASE tables, such as the attributes of a shapefile."""

from __future__ import annotations

import re
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from smallarea.data.files import limits
from smallarea.data.files.cells import tidy, without_missing
from smallarea.data.files.containers import Contents
from smallarea.data.files.decoding import as_utf8
from smallarea.data.files.options import File
from smallarea.data.numerals import numerals
from smallarea.runtime.errors import InputError

_TRUTH = dict.fromkeys("TtYy", True) | dict.fromkeys("FfNn", False)


def read_dbase(contents: Contents, file: File) -> pa.Table:
    data = contents.data
    count, start, width = struct.unpack_from("<IHH", data, 4)
    if len(data) < start + count * width:
        raise InputError(f"the dBASE table is cut short: it should have {count:,} records.")
    fields = []
    for at in range(32, start - 31, 32):
        if data[at] == 0x0D:
            break
        fields.append(struct.unpack_from("<11sc4xB", data, at))
    if 1 + sum(size for *_, size in fields) > width:
        raise InputError("the dBASE table is damaged: its fields are wider than its records.")
    limits.check_shape(count, len(fields if file.columns is None else file.columns))
    records = np.frombuffer(data, np.uint8, count * width, start).reshape(count, width)
    records = records[records[:, 0] != ord("*")]  # Deleted, but still in the file.
    file, columns, at = _with_code_page(file, contents.path), [], 1
    names = _decoded([name.partition(b"\0")[0] for name, *_ in fields], file)
    for name, (_, kind, size) in zip(names, fields, strict=True):
        cells, at = np.ascontiguousarray(records[:, at : at + size]), at + size
        if kind in b"I+":
            columns.append(pa.array(cells.view("<i4").ravel()))
        elif kind in b"CNFDL":
            texts = _decoded(cells.view(f"S{size}").ravel().tolist(), file)
            columns.append(_typed(tidy(pa.array(texts, pa.string())), kind))
        else:
            raise InputError(
                f"column '{name}' is of the dBASE type {kind.decode('latin-1')!r}, which is not "
                "read. Save the table as CSV."
            )
    return pa.table([without_missing(column, file) for column in columns], names=names)


def _with_code_page(file: File, path: Path | None) -> File:
    """A shapefile names its encoding in a file of its own."""
    beside = None if path is None else path.with_suffix(".cpg")
    if file.encoding is None and beside is not None and beside.is_file():
        named = beside.read_text("ascii", "ignore").strip()
        with suppress(InputError):
            return File(file.path, **file.given, encoding=re.sub(r"^(ANSI )?(?=\d)", "cp", named))
    return file


def _decoded(cells: list[bytes], file: File) -> list[str]:
    joined = b"\n".join(re.sub(rb"[\x00-\x1f]", b" ", cell) for cell in cells)
    return bytes(as_utf8(joined, file)).decode().split("\n") if cells else []


def _typed(texts: pa.Array, kind: bytes) -> pa.Array:
    if kind == b"L":
        return pa.array([_TRUTH.get(cell) for cell in texts.to_pylist()], pa.bool_())
    if kind not in b"NF":
        return texts
    # Asterisks fill a number that is unknown.
    unknown = {cell for cell in texts.unique().to_pylist() if cell and not cell.strip("*?.")}
    if (found := numerals(texts, unknown)) is not None:
        return found.numbers(found.marks[:1] or ".")
    return (
        texts if texts.null_count < len(texts) and not unknown else pa.nulls(len(texts), "float64")
    )
