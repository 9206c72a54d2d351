"""Numbers as people write them: either decimal mark, grouped thousands, marks for the unknown."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

#: An Arrow array of text, whole or in chunks.
Texts = Any

DASHES = frozenset(["-", "--", "---", "\u2013", "\u2014"])
#: What stands for an unknown or suppressed value among numbers. "None" is a label: it means zero
#: as often as unknown.
MARKS = DASHES | {
    *(
        "NA",
        "N/A",
        "n/a",
        "na",
        "n.a.",
        "N.A.",
        "<NA>",
        "#N/A",
        "NaN",
        "nan",
        "NAN",
        "null",
        "NULL",
    ),
    *(".", "..", "...", "\u2026", ":", "*", "**", "***", "****", "*****", "\\N"),
    *("c", "C", "x", "X", "np", "n.p.", "suppressed", "Suppressed", "confidential", "Confidential"),
    *("[c]", "[x]", "[z]", "[u]", "(c)", "(x)", "(X)", "(D)", "(S)", "(NA)", "..C", "..S"),
}
#: A small count withheld. In a survey the same text is a band, so only tables of counts use this.
WITHHELD = "^(<|<=|\u2264) ?[0-9]+$"

_GAP = " '\u2019\u00a0\u202f\u2009"
_WIDE = {0xFF10 + digit: str(digit) for digit in range(10)}
_PLAIN = str.maketrans(_WIDE | {0xFF0E: ".", 0xFF0C: ",", 0xFF0D: "-", 0x2212: "-"})


def _pattern(decimal: str, group: str) -> str:
    fraction = rf"[{decimal}]\d+"
    plain = rf"(\d+({fraction})?|{fraction}|\d+\.)([eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}([{group}{_GAP}]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}}"
    return rf"^[+-]?({plain}|({grouped})({fraction})?|[Ii]nf(inity)?)$"


#: By decimal mark.
PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NUMBER = re.compile("|".join(PATTERNS.values()), re.ASCII)
#: One and a bit, or a thousand and more.
TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def is_number(cell: str) -> bool:
    """
    >>> [is_number(cell) for cell in ("12", "1.234,5", "1 200", "4+", "1.2.3")]
    [True, True, True, False, False]
    """
    if cell.isascii():
        return cell.isdigit() or _NUMBER.match(cell) is not None
    return _NUMBER.match(cell.translate(_PLAIN)) is not None


def is_value(cell: str) -> bool:
    return cell in MARKS or is_number(cell)


@dataclass(frozen=True)
class Numerals:
    """A column in which every value is a number or unknown."""

    #: Null where unknown.
    texts: Texts
    #: The decimal marks with which all can be read: ".", ",", both, or "" if none has a mark.
    marks: str
    #: The numbers, if they need no rewriting.
    plain: Any = None

    def numbers(self, decimal: str) -> Any:
        if self.plain is not None and (decimal == "." or not self.marks):
            return self.plain
        group = "," if decimal == "." else "."
        digits = pc.replace_substring_regex(self.texts, rf"[{group}{_GAP}]|^\+", "")
        return _cast(pc.replace_substring(digits, ",", "."))

    def example(self) -> str:
        """A value with a mark."""
        return str(self.texts.filter(pc.match_substring_regex(self.texts, "[.,]"))[0])

    def any_match(self, pattern: str) -> bool:
        return bool(pc.any(pc.match_substring_regex(self.texts, pattern)).as_py())

    @property
    def are_codes(self) -> bool:
        """A leading zero, or more digits than a float holds, marks a code."""
        if self.plain is None or not pa.types.is_integer(self.plain.type):
            zeros = self.texts.filter(pc.starts_with(self.texts, "0"))
            if pc.any(pc.match_substring_regex(zeros, r"^0\d")).as_py():
                return True
            return not self.marks and self.any_match(r"^\d{16,}$")
        length = pc.binary_length(self.texts)
        padded = pc.and_(pc.starts_with(self.texts, "0"), pc.greater(length, 1))
        return bool(pc.any(padded).as_py()) or pc.max(length).as_py() > 15


def numerals(
    texts: Texts, unknown: Collection[str] = MARKS, zero: Collection[str] = ()
) -> Numerals | None:
    """None if `texts`, trimmed and null where blank, hold a label or no number at all."""
    start = texts[:32].drop_null().to_pylist()
    if not all(cell in unknown or cell in zero or is_number(cell) for cell in start):
        return None
    if start and not zero and all(map(str.isdigit, start)) and unknown == MARKS:
        with suppress(pa.ArrowInvalid):
            return Numerals(texts, "", texts.cast(pa.int64()))
    if zero:
        texts = pc.if_else(_among(texts, zero), "0", texts)
    texts = blank_where(texts, _among(texts, unknown))
    if texts.null_count == len(texts):
        return None
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = mapped(texts, lambda cell: cell.translate(_PLAIN))
    with suppress(pa.ArrowInvalid):
        plain = _cast(texts)
        if pa.types.is_integer(plain.type) or not _any_mark(texts):
            return Numerals(texts, "", plain)
        return Numerals(texts, ".," if _all_match(texts, PATTERNS[","]) else ".", plain)
    marks = "".join(mark for mark, pattern in PATTERNS.items() if _all_match(texts, pattern))
    return Numerals(texts, marks if _any_mark(texts) else "") if marks else None


def blank_where(texts: Texts, flags: Any) -> Texts:
    return pc.if_else(flags, pa.scalar(None, texts.type), texts) if pc.any(flags).as_py() else texts


def mapped(texts: Texts, change: Any) -> Texts:
    """`texts` with `change` applied, once for each distinct value."""
    distinct = pc.unique(texts).drop_null()
    changed = pa.array([change(cell) for cell in distinct.to_pylist()], texts.type)
    return texts if changed.equals(distinct) else pc.take(changed, pc.index_in(texts, distinct))


def _among(texts: Texts, values: Collection[str]) -> Any:
    return pc.is_in(texts, pa.array(list(values), texts.type))


def _cast(texts: Texts) -> Any:
    with suppress(pa.ArrowInvalid):
        # A cast that fails still visits every value, so a few are tried first.
        texts[:32].cast(pa.int64())
        return texts.cast(pa.int64())
    texts[:32].cast(pa.float64())
    return texts.cast(pa.float64())


def _any_mark(texts: Texts) -> bool:
    return any(pc.any(pc.match_substring_regex(t, "[.,]")).as_py() for t in (texts[:256], texts))


def _all_match(texts: Texts, pattern: str) -> bool:
    parts = (texts[:256], texts)
    return all(pc.all(pc.match_substring_regex(t, pattern), min_count=0).as_py() for t in parts)
