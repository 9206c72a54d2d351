"""Stata, SPSS and SAS files, with their value labels."""

from __future__ import annotations

import mmap
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import pyarrow as pa

from smallarea.data.codes import ValueCodes, text_of
from smallarea.data.columns import named_columns
from smallarea.data.files import limits
from smallarea.data.files.cells import is_text, tidy, without_missing
from smallarea.data.files.containers import Contents
from smallarea.data.files.options import File
from smallarea.data.files.parts import sas_catalog
from smallarea.runtime.errors import InputError, listing
from smallarea.runtime.extras import require

KINDS = ("dta", "sav", "por", "sas7bdat", "xport")


def read_statistical(contents: Contents, file: File) -> tuple[pa.Table, ValueCodes]:
    """The table, and the codes that its labels stand for."""
    readstat = require("pyreadstat", "files", "A Stata, SPSS or SAS file")
    # Older releases do not export the second of these.
    faults = (readstat.ReadstatError, getattr(readstat, "PyreadstatError", readstat.ReadstatError))
    try:
        if contents.path is not None:
            frame, labels, singles = _read(readstat, contents.kind, contents.path, file)
        else:
            with TemporaryDirectory() as folder:
                (path := Path(folder, "data")).write_bytes(contents.data)
                frame, labels, singles = _read(readstat, contents.kind, path, file)
    except (*faults, UnicodeError) as error:
        raise InputError(
            f"it is damaged ({error}), or needs its encoding named: {file.advice('encoding=...')}."
        ) from error
    if not isinstance(file.labels, bool):
        wanted = named_columns(frame.columns, file.labels, "the file")
        labels = {name: labels[name] for name in wanted if name in labels}
    columns, partly, codes = {}, [], ValueCodes()
    for name in frame.columns:
        values = pa.array(frame[name], from_pandas=True)
        if name in singles:
            values = without_missing(values.cast(pa.float32()), file).cast(pa.float64())
        values = tidy(values) if is_text(values) else _whole(without_missing(values, file))
        if file.labels and labels.get(name):
            coded = values
            values, unlabeled = _labeled(coded, labels[name], file.labels is not True)
            if values is not coded:
                pairs = (side.drop_null().unique().to_pylist() for side in (values, coded))
                codes[name] = {label: text_of(code) for label, code in zip(*pairs, strict=False)}
            partly += [f"'{name}' ({unlabeled})"] if unlabeled else []
        columns[name] = values
    if partly:
        file.warn(
            f"only some values have labels in {', '.join(partly[:5])}"
            f"{f' and {len(partly) - 5} more columns' if partly[5:] else ''}, so the numbers were "
            f"kept. If such a value means no answer, give {file.advice('missing=[...]')}. "
            "labels= chooses the columns to label."
        )
    return pa.table(columns), codes


def _read(
    readstat: Any, kind: str, path: Path, file: File
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]], set[str]]:
    """The frame, its value labels, and the columns that were stored in single precision."""
    reader = getattr(readstat, f"read_{kind}")
    options: dict[str, Any] = {"encoding": file.encoding} if file.encoding and kind != "por" else {}
    _, about = reader(str(path), metadataonly=True, **options)
    if kind == "xport":
        _require_whole_transport(path, sum(about.variable_storage_width.values()))
    if file.columns is not None:
        options["usecols"] = named_columns(about.column_names, file.columns, "the file")
    limits.check_shape(about.number_rows or 0, len(options.get("usecols", about.column_names)))
    frame, about = reader(str(path), **options)
    if kind not in ("sas7bdat", "xport") or not file.labels or not (catalog := _catalog(file)):
        kinds = about.readstat_variable_types.items()
        return frame, about.variable_value_labels, {n for n, kind in kinds if kind == "float"}
    formats = readstat.read_sas7bcat(str(catalog), encoding=file.encoding)[1].value_labels
    formats = {name.upper(): labels for name, labels in formats.items()}
    used = {name: about.original_variable_types.get(name) or "" for name in frame.columns}
    return (
        frame,
        {n: formats.get(f.upper().rstrip("0123456789."), {}) for n, f in used.items()},
        set(),
    )


def _require_whole_transport(path: Path, width: int) -> None:
    """A transport file is cards of 80 bytes, and only blanks follow its last record."""
    with path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as data:
        header = data.find(b"HEADER RECORD*******OBS")
        records, left = divmod(len(data) - header - 80, max(width, 1))
        declared = data[header + 48 : header + 63].strip()
        is_single = data.find(b"HEADER RECORD*******MEMB", max(header, 0)) < 0
        is_cut = data[len(data) - left :].strip() or (
            declared.isdigit() and records < int(declared)
        )
        if len(data) % 80 or header < 0 or (is_single and is_cut):
            raise InputError("it is damaged: the SAS transport file is cut short.")


def _catalog(file: File) -> Path | None:
    if file.catalog is not None:
        if not Path(file.catalog).is_file():
            raise InputError(f"there is no catalog '{file.catalog}'.")
        return Path(file.catalog)
    return sas_catalog(Path(file.path).expanduser())


def _whole(values: pa.Array) -> pa.Array:
    """These formats keep whole numbers as floats."""
    try:
        return values.cast(pa.int64()) if pa.types.is_floating(values.type) else values
    except pa.ArrowInvalid:
        return values


def _labeled(values: pa.Array, labels: dict[Any, str], asked: bool) -> tuple[pa.Array, str]:
    """The labels if every value has one. Otherwise the values, and those of them with labels."""
    encoded = values.dictionary_encode()
    codes = encoded.dictionary.to_pylist()
    found = {code: labels[code].strip() for code in codes if labels.get(code, "").strip()}
    if not found:
        return values, ""
    if len(found) < len(codes) and not asked and not is_text(values):
        return values, listing((f"{text_of(code)} = {found[code]}" for code in sorted(found)), 2)
    # Two areas can share a name, and must not become one.
    names = [found.get(code, text_of(code)) for code in codes]
    uses = Counter(names)
    names = [
        n if uses[n] == 1 else f"{n} ({text_of(c)})" for n, c in zip(names, codes, strict=True)
    ]
    return pa.array(names, pa.string()).take(encoded.indices), ""
