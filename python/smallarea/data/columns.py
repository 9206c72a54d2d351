"""A frame's columns, checked."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smallarea.runtime.arrays import Flags, Floats, floats
from smallarea.runtime.errors import InputError, alternatives, counted, listing

_TRUTH = {"true": "1", "false": "0"}


def plain_name(name: Any) -> str:
    """What is left of a name when case and spaces are ignored."""
    return "".join(str(name).split()).casefold()


def find_name(names: Collection[Any], name: Any) -> Any | None:
    """`name` if it is there, or else the only one that differs in case and spaces alone."""
    if not isinstance(name, str | Real):
        raise InputError(f"Give a column's name, not a {type(name).__name__}.")
    if name in names:
        return name
    key = plain_name(name)
    alike = [label for label in names if plain_name(label) == key]
    return alike[0] if len(alike) == 1 else None


def find_column(frame: pd.DataFrame, name: Any) -> Any | None:
    return find_name(frame.columns, name)


def named_columns(names: Collection[Any], wanted: Iterable[Any], where: str) -> list[Any]:
    """The one of `names` that each of `wanted` means."""
    found = []
    for name in wanted:
        if (label := find_name(names, name)) is None:
            raise InputError(f"There is no column '{name}' in {where}. {alternatives(name, names)}")
        found.append(label)
    return found


def column(frame: pd.DataFrame, name: Any, where: str) -> pd.Series:
    """`where` is what the user knows the frame as: "the survey", "the census"."""
    return frame[named_columns(frame.columns, [name], where)[0]]


def rows_named(flags: Flags, labels: Any = None) -> str:
    """
    >>> rows_named(np.array([False, True, True]))
    '2 of 3 rows (2, 3)'
    >>> rows_named(np.array([False, True]), ["Ash", "Elm"])
    "1 of 2 rows ('Elm')"
    """
    at = np.flatnonzero(flags)
    if labels is None:
        shown = ", ".join(str(row + 1) for row in at[:5]) + (", ..." if len(at) > 5 else "")
    else:
        shown = listing(np.asarray(labels)[at])
    return f"{len(at):,} of {counted(len(flags), 'row')} ({shown})"


def complete(frame: pd.DataFrame, name: Any, where: str, labels: Any = None) -> pd.Series:
    """A column with no gaps. `labels` name the rows in the error."""
    values = column(frame, name, where)
    if _may_have_gaps(values):
        _refuse_gaps(values.isna().to_numpy(), name, where, labels)
    return values


def _may_have_gaps(values: pd.Series) -> bool:
    """Spares a long column of plain numbers the cost of a mask."""
    kind = values.dtype.kind if isinstance(values.dtype, np.dtype) else "O"
    if kind == "f":
        return bool(np.isnan(values.to_numpy().min(initial=0)))
    return kind not in "biu"


def _refuse_gaps(gaps: Flags, name: Any, where: str, labels: Any) -> None:
    if gaps.any():
        raise InputError(
            f"Column '{name}' of {where} is blank in {rows_named(gaps, labels)}. "
            "Fill the gaps, or remove those rows. Among numbers, marks such as NA are gaps too, "
            "unless the file's option text= names the column."
        )


def numbers(
    frame: pd.DataFrame, name: Any, where: str, *, gaps: bool = False, labels: Any = None
) -> Floats:
    """A column of finite numbers. With `gaps`, a blank is NaN instead of an error."""
    values = column(frame, name, where)
    if pd.api.types.is_numeric_dtype(values):
        result = floats(values.to_numpy(dtype=np.float64, na_value=np.nan))
    else:
        result = _parsed(values, f"Column '{name}' of {where}", labels)
    if np.isfinite(result).all():
        return result
    if not gaps:
        _refuse_gaps(np.isnan(result), name, where, labels)
    if (infinite := np.isinf(result)).any():
        raise InputError(
            f"Column '{name}' of {where} is infinite in {rows_named(infinite, labels)}."
        )
    return result


def _parsed(values: pd.Series, what: str, labels: Any) -> Floats:
    """Numbers held as text or as objects. The reader's marks for the unknown are NaN."""
    import pyarrow as pa

    from smallarea.data.numerals import MARKS, is_number, numerals

    positions, distinct = pd.factorize(values)
    texts = [str(value).strip() for value in distinct]
    texts = [_TRUTH.get(text.lower(), text) for text in texts]
    unknown = MARKS | {""}
    if unknown.issuperset(texts):
        return np.full(len(values), np.nan)
    found = numerals(pa.array(texts, pa.string()), unknown)
    if found is None:
        wrong = [at for at, text in enumerate(texts) if text not in unknown and not is_number(text)]
        if not wrong:
            example = next(text for text in texts if "," in text)
            raise InputError(f"{what} mixes decimal points with commas, as in '{example}'.")
        raise InputError(
            f"{what} must hold numbers, not {listing(distinct[wrong])}, in "
            f"{rows_named(np.isin(positions, wrong), labels)}. Correct them, or if they mean "
            "unknown, list them in the file's option missing=."
        )
    if found.marks == ".," and "," in found.example() and not found.any_match(r"^-?\d{1,3}$"):
        raise InputError(
            f"{what} has text such as '{found.example()}', in which the comma could mark decimals "
            "or thousands. Convert it to numbers, or give the file with its option decimal=."
        )
    parsed = found.numbers(found.marks[:1] or ".").cast(pa.float64(), safe=False)
    return np.append(parsed.to_numpy(zero_copy_only=False), np.nan)[positions]


def amounts(frame: pd.DataFrame, name: Any, where: str, labels: Any = None) -> Floats:
    """A column of weights, sizes or counts: complete, and never negative."""
    values = numbers(frame, name, where, labels=labels)
    if (negative := values < 0).any():
        raise InputError(
            f"Column '{name}' of {where} is negative in {rows_named(negative, labels)}. "
            "It must be zero or more."
        )
    return values


def row_hashes(frame: pd.DataFrame) -> np.ndarray:
    """A number for each row's contents. Cells that have no hash, such as lists, count as text."""
    try:
        return pd.util.hash_pandas_object(frame, index=False).to_numpy()
    except (TypeError, ValueError, NotImplementedError):
        return pd.util.hash_pandas_object(frame.astype(object).map(repr), index=False).to_numpy()
