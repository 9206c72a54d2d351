"""A file's bytes, unpacked, and what kind of file they are. Contents decide, not the name."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import mmap
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from smallarea.data.files import limits
from smallarea.data.files.options import File
from smallarea.runtime.errors import InputError, alternatives, listing

#: Bytes, or a file mapped into memory, which slices and searches alike.
Data = Any

MAPPED_FROM = 32 * 2**20
SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1[\x00-\x1f]",
    "arrow": rb"ARROW1\x00",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "dbase": rb"(?s)[\x03-\x05\x30-\x32\x83\x8b\xf5].[\x00-\x0c][\x00-\x1f].{3}\x00.{24}[^\x00]",
}
STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".dat", ".txt")
DATA_SUFFIXES = (
    *TEXT_SUFFIXES,
    *(".parquet", ".feather", ".arrow", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    *(".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".dbf"),
)
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


@dataclass(frozen=True)
class Contents:
    #: "text", or a key of `SIGNATURES` that is no archive, or "por".
    kind: str
    data: Data
    #: Where these very bytes are on disk, if they are.
    path: Path | None = None


def open_contents(path: Path, file: File) -> Contents:
    packed = path.stat().st_size
    limits.check_bytes(packed)
    with path.open("rb") as opened:
        large = packed >= MAPPED_FROM
        data = mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) if large else opened.read()
    try:
        kind, name = _kind(data, path.name), path.name
        if file.member is not None and kind != "zip":
            raise InputError("member= is for a zip archive, which this is not.")
        if kind in STREAMS:
            with STREAMS[kind](path) as stream:
                data, name = _drain(stream, packed), path.stem
        elif kind == "zip":
            data, name = _unzip(path, file)
        else:
            return Contents(kind, data, path)
        kind = _kind(data, name)
    except DAMAGE as error:
        raise InputError(f"the archive is damaged, cut short or encrypted ({error}).") from error
    if kind in (*STREAMS, "zip"):
        raise InputError("it is an archive inside an archive. Unpack the outer one.")
    return Contents(kind, data)


def _kind(data: Data, name: str) -> str:
    start = bytes(data[:64])
    kind = next((kind for kind, sign in SIGNATURES.items() if re.match(sign, start)), "text")
    if kind == "zip":
        with zipfile.ZipFile(as_stream(data)) as archive:
            if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                return "workbook"
    return "por" if kind == "text" and name.lower().endswith(".por") else kind


def as_stream(data: Data) -> Any:
    if not isinstance(data, mmap.mmap):
        return io.BytesIO(data)
    import pyarrow as pa

    return pa.BufferReader(data)


def _drain(stream: Any, packed: int) -> bytes:
    """Unpack a piece at a time, since the sizes that an archive declares need not be true."""
    unpacked = io.BytesIO()
    while piece := stream.read(8 * 2**20):
        unpacked.write(piece)
        limits.check_expansion(unpacked.tell(), packed)
    return unpacked.getvalue()


def _unzip(path: Path, file: File) -> tuple[bytes, str]:
    with zipfile.ZipFile(path) as archive:
        member = archive.getinfo(_choose_member(archive.namelist(), file))
        packed = min(member.compress_size, path.stat().st_size)
        limits.check_expansion(member.file_size, packed)
        with archive.open(member) as stream:
            return _drain(stream, packed), member.filename


def _choose_member(names: list[str], file: File) -> str:
    names = [name for name in names if not re.search(r"/$|(^|/)(\.[^/]|__MACOSX)", name)]
    if not names:
        raise InputError("the archive is empty.")
    if file.member is not None:
        found = [name for name in names if name == file.member]
        found = found or [name for name in names if PurePosixPath(name).name == file.member]
        if len(found) != 1:
            raise InputError(
                f"it has no single file '{file.member}'. {alternatives(file.member, names)}"
            )
        return found[0]
    tables = [name for name in names if name.lower().endswith(DATA_SUFFIXES)] or names
    tables = [name for name in tables if not name.lower().endswith(".dbf")] or tables
    tables = [name for name in tables if not re.search("(?i)readme|licen[cs]e", name)] or tables
    if len(tables) > 1:
        advice = file.advice(f'member="{tables[0]}"')
        raise InputError(f"the archive holds {listing(tables, 12)}. Choose one: {advice}.")
    return tables[0]
