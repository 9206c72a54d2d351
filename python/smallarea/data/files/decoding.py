"""Text in any encoding, turned into UTF-8."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress

from smallarea.data.files.containers import Data
from smallarea.data.files.options import File
from smallarea.runtime.errors import InputError, listing

#: UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "cp949", "gbk", "big5")
PIECE = 16 * 2**20
#: What does not occur in Western European text: long runs of accents, and symbols inside words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[A-Za-z][\x80-\x9f\xa1-\xa9\xab\xac\xaf\xb1\xb3\xb5\xb6\xb8\xb9\xbc-\xbf"
    r"\u0192\u201a\u201e\u2020\u2021\u02c6\u02dc\u2030]+[A-Za-z]|[a-z][\u017d\u0160\u0178\u017e][a-z]"
    r"|(?<![A-Za-z])[\xa1-\xff]{2,3}(?![A-Za-z])|[\u0192\u201a\u2030\u02c6\u02dc]"
)


def as_utf8(data: Data, file: File) -> Data:
    start = bytes(data[:4096])
    marked = next((name for mark, name in MARKS.items() if start.startswith(mark)), None)
    encoding = file.encoding or marked or _unmarked_utf16(start) or "utf-8"
    if codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
        data = _decode(data, encoding, file).encode()
        _require_text(data[:4096])
        return data
    _require_text(start)
    if (fault := _first_fault(data)) is None:
        return data
    return _from_code_page(bytes(data), fault, file).encode()


def _require_text(start: bytes) -> None:
    """Text may be padded with zeros, or hold a stray control character, but not both."""
    start = start.rstrip(b"\x00\x1a")
    controls, zeros = len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)), start.count(0)
    if controls > max(len(start) // 50, 2) or (controls and zeros) or zeros > len(start) / 4:
        raise InputError(
            "it is binary, and no table in a known format: CSV, Parquet, Excel, Stata, SPSS, SAS "
            "or dBASE."
        )


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.3 * len(start) and min(even, odd) < 0.05 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: Data, encoding: str, file: File) -> str:
    try:
        return str(data, encoding)
    except UnicodeError as error:
        raise InputError(
            f"it is not valid {encoding} ({error}). It may be cut short, or need another encoding: "
            f"{file.advice('encoding=...')}."
        ) from None


def _first_fault(data: Data) -> int | None:
    """Where the first byte is that UTF-8 does not allow."""
    at = 0
    while at < len(data):
        piece = data[at : at + PIECE]
        try:
            last = at + PIECE >= len(data)
            at += len(piece) if piece.isascii() else codecs.utf_8_decode(piece, "strict", last)[1]
        except UnicodeDecodeError as error:
            return at + error.start
    return None


def _from_code_page(data: bytes, fault: int, file: File) -> str:
    """Nothing marks a code page. Windows' Western one is taken if the words come out well."""
    line = data.count(b"\n", 0, fault) + 1
    start = max(fault - 40, 0)
    sample = data[start : start + 2**20]
    words = list(
        dict.fromkeys(re.findall(rb"(?<![\w\x80-\xff])\w*[\x80-\xff][\w\x80-\xff]*", sample))
    )
    if file.encoding or _has_utf8(data[:fault], words):
        shown = data[max(fault - 15, 0) : fault + 15].decode(errors="replace")
        shown = next(part for part in shown.splitlines()[::-1] if "\ufffd" in part)
        raise InputError(
            f"it is UTF-8 but for byte {data[fault]:#x} on line {line:,} ({shown!r}), so it mixes "
            "encodings. Retype that character, or save the whole file as UTF-8."
        )
    with suppress(UnicodeDecodeError):
        text, shown_words = data.decode("cp1252"), [word.decode("cp1252") for word in words]
        if not _NOT_WESTERN.search(" ".join(shown_words)):
            advice = file.advice('encoding="cp1252"')
            file.warn(
                f"the text is not UTF-8. It was read as Western European, which gives "
                f"{listing(shown_words, 3)}. Confirm or correct that with {advice}."
            )
            return text
    readings = []
    for encoding in CODE_PAGES:
        with suppress(UnicodeDecodeError):
            readings.append(f"{encoding} gives {b' '.join(words[:2]).decode(encoding)[:30]!r}")
    raise InputError(
        f"line {line:,} is not UTF-8, and nothing marks the code page: {', '.join(readings)}. "
        f"Name the right one: {file.advice('encoding=...')}."
    )


def _has_utf8(before: bytes, words: list[bytes]) -> bool:
    """Whether accents in UTF-8 outnumber the faults, as they would not by chance."""
    text = before[-(2**20) :].decode(errors="ignore") + b" ".join(words).decode(errors="replace")
    faults = text.count("\ufffd")
    return len(re.findall(r"[^\x00-\x7f]", text)) - faults >= max(faults, 1) and bool(
        re.search(r"[A-Za-z][\xc0-\u017f]|[\xc0-\u017f][A-Za-z]|[^\x00-\x7f\ufffd]{4}", text)
    )
