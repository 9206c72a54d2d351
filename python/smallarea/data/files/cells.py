"""Columns of text, as a file has them, turned into labels and numbers."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smallarea.data.files.flags import Unflagger
from smallarea.data.files.options import File
from smallarea.data.numerals import (
    DASHES,
    MARKS,
    WITHHELD,
    Numerals,
    Texts,
    blank_where,
    is_number,
    mapped,
    numerals,
)
from smallarea.runtime.errors import InputError, listing

SPACES = " \t\r\n\x00\x0b\x0c\x1a\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"
#: How a spreadsheet is told to keep leading zeros.
_KEPT_AS_TEXT = r'^="(.*)"$'


def is_text(values: Any) -> bool:
    return bool(pa.types.is_string(values.type) or pa.types.is_large_string(values.type))


def byte_range(texts: Texts) -> tuple[int, int]:
    """Bounds on the bytes in `texts`: a quick way to rule out spaces, line breaks and accents."""
    buffers = [chunk.buffers()[2] for chunk in getattr(texts, "chunks", [texts])]
    parts = [np.frombuffer(part, np.uint8) for part in buffers if part is not None and part.size]
    lowest = min((int(part.min()) for part in parts), default=127)
    return lowest, max((int(part.max()) for part in parts), default=0)


def tidy(texts: Texts) -> Texts:
    """Without spaces at the ends, with accents composed, and null where blank."""
    lowest, highest = byte_range(texts)
    if highest > 127:
        texts = mapped(texts, lambda cell: unicodedata.normalize("NFC", cell.strip(SPACES)))
    elif lowest <= ord(" "):
        texts = pc.ascii_trim(texts, SPACES.encode("ascii", "ignore").decode())
    if any(cell and cell.startswith('="') for cell in texts[:32].to_pylist()):
        texts = pc.replace_substring_regex(texts, _KEPT_AS_TEXT, r"\1")
    return blank_where(texts, pc.equal(pc.binary_length(texts), 0))


def typed(
    table: pa.Table,
    file: File,
    codes: Collection[str],
    separator: str | None,
    counts: bool,
    key: Collection[str] = (),
) -> pa.Table:
    """Each column as numbers if all its values are, except the `codes`.

    `separator` is None for a workbook. With `counts`, "<5" is a suppressed cell. `key` has the
    symbols that the footnotes explain.
    """
    columns = dict(zip(table.column_names, table.columns, strict=True))
    unknown = MARKS | {str(value) for value in file.missing}
    found, unflagger = {}, Unflagger({*unknown, *file.zero}, key, counts)
    for name, values in columns.items():
        if is_text(values) and name not in codes:
            texts = withheld(values) if counts else values
            column = numerals(texts, unknown, file.zero)
            if column is None and (bare := unflagger.figures(name, texts)) is not None:
                column = numerals(bare, unknown, file.zero)
            if column is not None and not column.are_codes:
                found[name] = column
    _warn_of_flags(unflagger, found, file)
    proven = {column.marks for column in found.values()} & {".", ","}
    proven |= {"." for values in columns.values() if not is_text(values)}
    decimals = _decimal_marks(found, proven, separator, file)
    _warn_of_dashes({name: columns[name] for name in decimals}, found, file)
    for name, values in columns.items():
        if name in decimals:
            values = found[name].numbers(decimals[name])
        elif is_text(values) and name not in codes:
            values = _not_numbers(values)
        columns[name] = _whole_codes(values) if name in codes else without_missing(values, file)
    return pa.table(columns)


def retyped(table: pa.Table, file: File, codes: Collection[str]) -> pa.Table:
    """A typed file's text as numbers, where the options decimal= or missing= are about it."""
    marks = [str(value) for value in file.missing if not is_number(str(value))]
    for at, name in enumerate(table.column_names if marks or file.decimal else ()):
        if name in codes or not is_text(texts := table.column(at)):
            continue
        texts = tidy(texts)
        if pc.any(pc.is_in(texts, pa.array(marks, texts.type))).as_py() or (
            file.decimal and pc.any(pc.match_substring_regex(texts, "[.,]")).as_py()
        ):
            values = typed(pa.table({name: texts}), file, (), None, counts=False)[name]
            table = table if is_text(values) else table.set_column(at, name, values)
    return table


def _warn_of_flags(taken: Unflagger, found: Collection[str], file: File) -> None:
    if flags := {flag: at for flag, at in taken.flags.items() if at[0] in found}:
        name, cell = next(iter(flags.values()))
        file.warn(
            f"the flags {listing(flags)} were taken off the figures, as in '{cell}' in column "
            f"'{name}'. To keep a column as written, give {file.advice(f'text={[name]!r}')}."
        )
    if symbols := {symbol: name for symbol, name in taken.symbols.items() if name in found}:
        names = listing(dict.fromkeys(symbols.values()))
        file.warn(
            f"{listing(symbols)} among the numbers of column {names} was "
            f"read as unknown. Confirm that with {file.advice(f'missing={list(symbols)!r}')}, or "
            "give zero= if it means nil."
        )


def _whole_codes(texts: Texts) -> Texts:
    """Whole codes that were once floats, such as "7.0", without the point."""
    if not is_text(texts) or not pc.any(pc.ends_with(texts[:100_000], ".0")).as_py():
        return texts
    if not pc.all(pc.match_substring_regex(texts, r"^\d+(\.0)?$")).as_py():
        return texts
    return pc.replace_substring(texts, ".0", "")


def withheld(texts: Texts) -> Texts:
    if byte_range(texts)[1] < ord("<"):
        return texts
    return blank_where(texts, pc.match_substring_regex(texts, WITHHELD))


def without_missing(values: Any, file: File) -> Any:
    """Numbers with those that the user calls missing made null."""
    if not file.missing or not (
        pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
    ):
        return values
    written = [str(value) for value in file.missing]
    codes = np.array([float(x) for x in written if is_number(x) and re.fullmatch(r"[-+\d.eE]+", x)])
    if pa.types.is_floating(values.type):
        # Single precision holds 999.9 as 999.9000244, and keeps that when it is widened.
        with np.errstate(over="ignore"):
            single = codes.astype(np.float32).astype(np.float64)
        is_single = pa.types.is_float32(values.type) | (single % 1 != 0) | (np.abs(single) > 1e15)
        codes = np.append(codes, single[is_single])
    return blank_where(values, pc.is_in(values.cast(pa.float64(), safe=False), pa.array(codes)))


def _not_numbers(texts: Texts) -> Any:
    if texts.null_count == len(texts):
        return pa.nulls(len(texts), pa.float64())
    if not texts.null_count and str(texts[0]).lower() in ("true", "false"):
        lower = pc.ascii_lower(texts)
        if set(pc.unique(lower).to_pylist()) <= {"true", "false"}:
            return pc.equal(lower, "true")
    return texts


def _decimal_marks(
    found: dict[str, Numerals], proven: set[str], separator: str | None, file: File
) -> dict[str, str]:
    """The decimal mark of each column that is to be read as numbers."""
    decimals, assumed = {}, []
    for name, column in found.items():
        if not column.marks or file.decimal:
            if not column.marks or str(file.decimal) in column.marks:
                decimals[name] = file.decimal or "."
        elif len(column.marks) == 1:
            # Beside decimal points, a quoted "1,2" is a list of answers.
            if not (column.marks == "," == separator and "." in proven):
                decimals[name] = column.marks
        else:
            decimals[name], sure = _settle(name, column, proven, separator, file)
            assumed += [] if sure else [name]
    if assumed:
        example, advice = found[assumed[0]].example(), file.advice('decimal="."')
        file.warn(
            f"'{example}' was read as {example.replace(',', '')}, and likewise the rest of column "
            f"{listing(assumed)}. Confirm or correct the decimal mark with {advice}."
        )
    return decimals


def _settle(
    name: str, column: Numerals, proven: set[str], separator: str | None, file: File
) -> tuple[str, bool]:
    """The decimal mark of a column like "1,234", and whether that is beyond doubt."""
    example = column.example()
    mark = "." if "." in example else ","
    if column.any_match(r"^-?\d{4,}$") and mark in (proven or {"."}):
        return mark, True
    # Whole numbers under 1,000 among values with exactly three places look like counts.
    like_counts = column.any_match(r"^-?[1-9]\d{0,2}$")
    # A workbook's true decimals never look like this, so these were typed as text.
    is_typed = separator is None and mark == "." and like_counts and not proven
    if separator in (",", None) and not is_typed:
        if proven != {","}:
            return ".", proven == {"."} or mark == "." or like_counts
        if mark == ",":
            return ",", True
    elif len(proven) == 1 and not (separator == ";" and proven == {"."} and mark == ","):
        return next(iter(proven)), True
    elif separator != ";" and not proven and like_counts == (mark == ","):
        return ".", mark == "."
    advice = file.advice('decimal=","')
    raise InputError(
        f"'{example}' in column '{name}' could be {example.replace(',', '.')} or "
        f"{re.sub('[.,]', '', example)}, and nothing else in the file settles it. "
        f'Name the decimal mark, "." or ",": {advice}.'
    )


def _warn_of_dashes(columns: dict[str, Texts], found: dict[str, Numerals], file: File) -> None:
    dashes = pa.array(sorted(DASHES - {*file.zero, *file.missing}), pa.string())
    for name, texts in columns.items():
        if found[name].texts.null_count > texts.null_count:
            seen = texts.filter(pc.is_in(texts, dashes))
            if len(seen):
                advice = file.advice(f'zero=["{seen[0]}"]')
                file.warn(
                    f"'{seen[0]}' was read as unknown, first in column '{name}'. If it means nil, "
                    f"give {advice}. List it under missing= to confirm that it does not."
                )
                return


def one_spelling(table: pa.Table, file: File, exact: Collection[Any]) -> pa.Table:
    """Labels that differ only in case, spaces or a full stop, under their commonest spelling."""
    merged = []
    for at, name in enumerate(table.column_names):
        texts = table.column(at)
        if is_text(texts) and name not in exact and (changes := _respellings(texts)):
            table = table.set_column(at, name, mapped(texts, lambda x, to=changes: to.get(x, x)))
            merged += [f"'{old}' as '{new}' in column '{name}'" for old, new in changes.items()][:2]
    if merged:
        file.warn(
            f"labels that are spelled almost alike were read as one: {', '.join(merged[:4])}. "
            f"To keep them apart, give {file.advice('keep_case=True')}."
        )
    return table


def _respellings(texts: Texts) -> dict[str, str]:
    start = texts[:50_000]
    if len(start) > 1 and pc.count_distinct(start).as_py() == len(start) > 1_000:
        return {}
    counted = pc.value_counts(texts.drop_null() if texts.null_count else texts)
    labels, counts = counted.field("values").to_pylist(), counted.field("counts").to_pylist()
    spellings = defaultdict(list)
    for label, count in zip(labels, counts, strict=True):
        words = unicodedata.normalize("NFKC", label).casefold().split()
        spellings[re.sub(r"(?<=[^\W\d]{3})\.$", "", " ".join(words))].append((-count, label))
    # In ids and the like, where values seldom repeat or are jumbles, case can matter.
    if len(spellings) == len(labels) or len(spellings) > len(texts) / 2:
        return {}
    jumbles = sum(bool(re.search(r"[a-z\d][A-Z]", label)) for label in labels)
    if jumbles > (max(len(labels) / 5, 2) if max(counts) > 1 else 0):
        return {}
    groups = [sorted(group) for group in spellings.values()]
    return {label: group[0][1] for group in groups for _, label in group[1:]}
