"""Labels turned into positions. `7`, `7.0` and `"7"` are one code, and `"07"` is another."""

from __future__ import annotations

import hashlib
import re
import unicodedata
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, counted, listing, nearest

_WHOLE = re.compile(r"^(-?\d+)\.0+$")
#: The key under which a frame's `attrs` hold its `ValueCodes`.
VALUE_CODES = "value_codes"


class ValueCodes(dict[Any, dict[str, str]]):
    """For each labeled column of a Stata, SPSS or SAS file, the code behind each label."""

    def __deepcopy__(self, memo: Any) -> ValueCodes:
        """pandas would otherwise copy them all whenever a column is taken."""
        return self


def _value_codes(values: Any) -> dict[str, str] | None:
    if not isinstance(values, pd.Series):
        return None
    return values.attrs.get(VALUE_CODES, {}).get(values.name)


def text_of(label: Any) -> str:
    """
    >>> text_of(7), text_of(7.0), text_of(" 7"), text_of("7.0"), text_of("07")
    ('7', '7', '7', '7', '07')
    """
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    text = str(label).strip()
    return whole[1] if (whole := _WHOLE.match(text)) else text


def loosely(text: str) -> str:
    """What is left of a code when case, spaces and the way letters are stored are ignored."""
    return "".join(unicodedata.normalize("NFKC", text).split()).casefold()


def _texts(labels: pd.Index) -> pd.Index:
    if labels.dtype == np.float64 and (np.abs(labels) < 2**53).all() and (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    if pd.api.types.is_integer_dtype(labels):
        return pd.Index(list(map(str, labels.tolist())), dtype=object)
    plain = [x.strip() if type(x) is str and ".0" not in x else text_of(x) for x in labels.tolist()]
    return pd.Index(plain, dtype=object)


def _as_arrow(labels: pd.Series | pd.Index) -> Any | None:
    """Many labels that are all text, in the form that is quickest to search."""
    least = 50 if getattr(labels.dtype, "storage", None) == "pyarrow" else 1_000
    if len(labels) < least or pd.api.types.infer_dtype(labels) != "string":
        return None
    import pyarrow as pa

    try:
        return pa.array(labels, pa.large_string(), from_pandas=True)
    except (pa.ArrowException, UnicodeError):
        return None


def _are_their_own_text(labels: pd.Index) -> bool:
    if (texts := _as_arrow(labels)) is None:
        return False
    import pyarrow.compute as pc

    # Codes of plain letters and digits show it in their bytes.
    parts = getattr(texts, "chunks", [texts])
    codes = (np.frombuffer(part.buffers()[2] or b"", np.int8) for part in parts)
    if all(x.min(initial=127) > ord(".") for x in codes):
        return bool(pc.min(pc.binary_length(texts)).as_py())
    untidy = pc.not_equal(pc.utf8_trim_whitespace(texts), texts)
    doubtful = pc.or_(pc.match_substring(texts, ".0"), pc.equal(pc.binary_length(texts), 0))
    return not pc.any(pc.or_(untidy, doubtful)).as_py()


def _find_exactly(values: pd.Series | pd.Index, labels: pd.Index) -> Ints | None:
    """Each value's position, if every one is written just as a label is."""
    if (among := _as_arrow(labels)) is None or (texts := _as_arrow(values)) is None:
        return None
    import pyarrow.compute as pc

    found = pc.index_in(texts, among)
    return None if found.null_count else np.asarray(found).astype(np.intp)


def _are_rising(values: Any) -> bool:
    """Whether many codes are in strict order, which shows them distinct without hashing any."""
    if len(values) < 1_000 or not isinstance(values, pd.Series):
        return False
    if getattr(values.dtype, "storage", None) == "pyarrow" and not values.hasnans:
        array: Any = values.array
    elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        array = values.to_numpy()
    else:
        return False
    return all((part[:-1] < part[1:]).all() for part in (array[:100], array))


def are_distinct(values: pd.Series) -> bool:
    if len(values) >= 1_000 and not values.iloc[:200].is_unique:
        return False
    return _are_rising(values) or values.is_unique


def _factorize(values: Any) -> tuple[Ints, pd.Index]:
    if _are_rising(values):
        return np.arange(len(values)), pd.Index(values, copy=True).rename(None)
    if not isinstance(values, pd.Series | pd.Index | np.ndarray):
        values = pd.Index(list(values), tupleize_cols=False)
    codes, labels = pd.factorize(values)
    labels = pd.Index(labels, tupleize_cols=False)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return codes, labels


class Codes:
    """A set of distinct labels, in order, that other labels can be looked up in.

    >>> areas, of_row = Codes.of([7, 9, "7"], "areas")
    >>> of_row.tolist(), areas.find(["9", 7.0, "07"]).tolist()
    ([0, 1, 0], [1, 0, -1])
    """

    #: The code behind each label, if they are the value labels of a file.
    behind: dict[str, str] | None = None

    def __init__(self, labels: pd.Index) -> None:
        #: As the user wrote them.
        self.labels = labels

    @cached_property
    def text(self) -> pd.Index:
        return _texts(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def of(cls, values: Any, what: str, *, sort: bool = False) -> tuple[Codes, Ints]:
        """The distinct codes among `values`, and each value's position. Gaps are refused.

        They come in order of appearance, or with `sort` in an order that rows do not affect.
        """
        positions, labels = _factorize(values)
        codes = cls(labels)
        may_merge = not (pd.api.types.is_numeric_dtype(labels) or _are_their_own_text(labels))
        texts = set(codes.text.tolist()) if may_merge else set()
        blank: Any = np.flatnonzero(codes.text == "") if "" in texts else []
        gaps = np.flatnonzero(np.isin(positions, [-1, *blank]) if len(blank) else positions < 0)
        if gaps.size:
            raise InputError(
                f"There is no code for {what} in {counted(gaps.size, 'row')}, first in row "
                f"{gaps[0] + 1}. Fill the gaps, or remove those rows."
            )
        if may_merge and len(texts) < len(labels):
            positions = pd.factorize(codes.text)[0][positions]
            codes = cls(labels[~codes.text.duplicated()])
        if sort:
            order = codes.order()
            codes, positions = cls(codes.labels[order]), np.argsort(order)[positions]
        if behind := _value_codes(values):
            codes.behind = behind
        return codes, positions

    @classmethod
    def distinct(cls, values: Any, what: str) -> Codes:
        """Codes that must each appear once, such as ids."""
        codes, positions = cls.of(values, what)
        if len(codes) < len(positions):
            twice = codes.labels[np.bincount(positions) > 1]
            raise InputError(
                f"Each code of {what} must appear once, but these appear more often: "
                f"{listing(twice)}. Remove or merge the repeats."
            )
        return codes

    def order(self) -> Ints:
        """Positions in sorted order: as numbers if all are numbers, and otherwise as text."""
        if pd.api.types.is_numeric_dtype(self.labels):
            return np.argsort(self.labels.to_numpy(), kind="stable")
        by_text = np.argsort(self.text.to_numpy(dtype=str), kind="stable")
        try:
            values = self.text.to_numpy()[by_text].astype(np.float64)
        except ValueError:
            return by_text
        return by_text[np.argsort(values, kind="stable")]

    def find(self, values: Any) -> Ints:
        """Each value's position, or -1. Case and spaces are ignored where that is unambiguous.

        Value labels on either side match as labels or as their codes, whichever finds more.
        """
        found, theirs = self._find(values), _value_codes(values)
        if not (theirs or self.behind) or (found >= 0).all():
            return found
        sides: list[Any] = [values, *([values.astype(object).map(theirs)] if theirs else [])]
        ours = [self]
        if (
            self.behind
            and (coded := self.text.map(lambda x: (self.behind or {}).get(x, x))).is_unique
        ):
            ours.append(Codes(coded))
        tried = [codes._find(side) for codes in ours for side in sides]
        return max(tried, key=lambda positions: np.count_nonzero(positions >= 0))

    def _find(self, values: Any) -> Ints:
        if isinstance(values, pd.Series | pd.Index):
            if self.is_same(values):
                return np.arange(len(self))
            if (exact := _find_exactly(values, self.labels)) is not None:
                return exact
        positions, labels = _factorize(values)
        if all(pd.api.types.is_integer_dtype(side) for side in (labels, self.labels)):
            return np.append(self.labels.get_indexer(labels), -1)[positions]
        text = _texts(labels)
        found = self.text.get_indexer(text)
        if (missed := np.flatnonzero(found < 0)).size:
            loose = self.text.map(loosely)
            alone = np.flatnonzero(~loose.duplicated(keep=False))
            near = pd.Index(loose[alone], dtype=object).get_indexer(text[missed].map(loosely))
            found[missed] = np.append(alone, -1)[near]
        return np.append(found, -1)[positions]

    def as_column(self) -> pd.Series:
        """The labels, to be looked up elsewhere along with any codes behind them."""
        labels = pd.Series(self.labels, name="labels")
        labels.attrs[VALUE_CODES] = ValueCodes(labels=self.behind or {})
        return labels

    def is_same(self, values: pd.Series | pd.Index) -> bool:
        """Whether `values` are these very labels, in this order."""
        return len(values) == len(self) and bool(self.labels.equals(pd.Index(values)))

    def locate(self, values: Any, what: str, among: str, advice: str = "") -> Ints:
        """Each value's position, where every value must have one."""
        found = self.find(values)
        if (found < 0).any():
            raise InputError(f"{self.leftovers(values, found, what, among)} {advice}".strip())
        return found

    def leftovers(self, values: Any, found: Ints, what: str, among: str) -> str:
        """Sentences naming what did not match on either side, with the nearest spellings."""
        missed = np.asarray(values, dtype=object)[found < 0]
        missed = pd.unique(np.where(pd.isna(missed), "(blank)", missed))
        unused = self.labels[np.bincount(found[found >= 0], minlength=len(self)) == 0]
        message = f"{counted(len(missed), 'code')} of {what} cannot be found in {among}: "
        message += f"{listing(missed)}."
        if len(unused):
            message += f" Unmatched in {among}: {listing(unused)}."
        if self.behind or _value_codes(values):
            message += " Value labels replaced one side's codes, which labels=False would keep."
        unpadded = {text.lstrip("0") for text in _texts(unused[:100_000])}
        if text_of(missed[0]).lstrip("0") in unpadded:
            return f"{message} One side has lost its leading zeros, as a spreadsheet loses them."
        candidates = (unused if len(unused) else self.labels)[:2_000]
        guesses = [(label, nearest(label, candidates)) for label in missed[:3]]
        if hints := [f"'{guess}' for '{label}'" for label, guess in guesses if guess]:
            message += f" Nearest spellings: {', '.join(hints)}."
        return message

    def keys(self) -> NDArray[np.uint64]:
        """A hash of each code, to key its random stream whatever its position."""
        return self._keys.copy()

    @cached_property
    def _keys(self) -> NDArray[np.uint64]:
        digests = (hashlib.blake2b(text.encode(), digest_size=8).digest() for text in self.text)
        return np.frombuffer(b"".join(digests), dtype="<u8").astype(np.uint64)
