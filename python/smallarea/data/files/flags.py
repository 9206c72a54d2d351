"""What offices write in and among their figures: flags, symbols, and several keys in one cell."""

from __future__ import annotations

import re
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from smallarea.data.numerals import Texts, is_number, mapped

#: A figure or a mark, and then its flag: "20.6 b", ": u", "310(p)", "1,204*" or "7.5E".
_FLAGGED = re.compile(
    r"(.*?[\d:.])(?: ([a-z]{1,3}|[A-Z])| ?([(\[][^\W\d]{1,2}[)\]]|[*\u2020\u2021]+)|(?<=[.,]\d)(E))"
)
#: What can be neither a label nor a number: a few symbols, or letters in brackets or after dots.
_SYMBOL = re.compile(r"[^\w\s+<>=%]{1,5}|[(\[][^\W\d]{1,3}[)\]]|\.\.[^\W\d]")
#: After a number, these are its unit.
_UNITS = frozenset("kKmMgGhltxy")


def is_figure(cell: str) -> bool:
    """
    >>> [is_figure(cell) for cell in ("20.6 b", "310(p)", "12", "5 km", "3a")]
    [True, True, True, False, False]
    """
    if is_number(cell):
        return True
    found = _FLAGGED.fullmatch(cell)
    return found is not None and is_number(found[1]) and _is_plain_flag(found)


def _is_plain_flag(found: re.Match[str]) -> bool:
    return found[2] is None or (len(found[2]) == 1 and found[2] not in _UNITS)


class Unflagger:
    """Takes the flags from one table's columns, and remembers what it took."""

    def __init__(self, unknown: Collection[str], key: Collection[str], counts: bool) -> None:
        self.unknown, self.key, self.counts = unknown, key, counts
        #: For each flag or unlisted symbol, the first column and cell that had it.
        self.flags: dict[str, tuple[str, str]] = {}
        self.symbols: dict[str, str] = {}

    def figures(self, name: str, texts: Texts) -> Texts | None:
        """The column without flags and with symbols blank, if it is then numbers."""
        if any(self._split(cell) is None for cell in texts[:32].drop_null().to_pylist()):
            return None
        cells = {cell: self._split(cell) for cell in pc.unique(texts).drop_null().to_pylist()}
        split = {cell: parts for cell, parts in cells.items() if parts is not None}
        flags = {flag for _, flag in split.values() if flag}
        has_bare = any(not flag for _, flag in split.values())
        is_known = any(self._is_flag(flag) for flag in flags) or any(
            flag and value is None for value, flag in split.values()
        )
        # "1 car" and "2 BR" are labels. Longer flags are believed only beside plain ones.
        is_doubtful = flags and not (is_known and (has_bare or self.flags))
        if len(split) < len(cells) or is_doubtful or not any(v for v, _ in split.values()):
            return None
        if flags & _UNITS:
            return None
        for cell, (value, flag) in split.items():
            if flag:
                self.flags.setdefault(flag, (name, cell))
            elif value is None and cell not in self.key:
                self.symbols.setdefault(cell, name)
        return mapped(texts, lambda cell: split[cell][0])

    def _is_flag(self, flag: str) -> bool:
        return len(flag) == 1 or not flag.isalpha() or set(flag) <= set(self.flags)

    def _split(self, cell: str) -> tuple[str | None, str] | None:
        """A cell's figure, or None if it is unknown, and its flag."""
        if cell in self.unknown or is_number(cell):
            return cell, ""
        if cell in self.key or _SYMBOL.fullmatch(cell):
            return None, ""
        if self.counts and len(cell) == 1 and cell.isupper():
            return None, ""
        found = _FLAGGED.fullmatch(cell)
        if found is None or not (is_number(found[1]) or found[1] in self.unknown):
            return None
        return found[1] if is_number(found[1]) else None, found[found.lastindex or 0]


def unpacked(table: pa.Table, separator: str | None) -> pa.Table:
    """With a first column such as "unit,sex,geo\\time" made into a column for each key."""
    heading, keys = table.column_names[0], table.column(0)
    names = heading.partition("\\")[0].split(",")
    is_packed = len(names) > 1 and all(re.fullmatch(r"\w+", name) for name in names)
    if (
        not is_packed
        or not pa.types.is_string(keys.type)
        or (separator == "," and "\\" not in heading)
    ):
        return table
    parts = pc.split_pattern(keys, ",")
    lengths = pc.unique(pc.list_value_length(parts)).to_pylist()
    if (
        lengths != [len(names)]
        or len({*names, *table.column_names}) < len(names) + table.num_columns
    ):
        return table
    columns = [pc.list_element(parts, at) for at in range(len(names))]
    return pa.table([*columns, *table.columns[1:]], names=[*names, *table.column_names[1:]])
