"""Sampled units found among the census's rows, with no id."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from smallarea.data.columns import column, find_column
from smallarea.runtime.arrays import Ints
from smallarea.unit.kernel import Keys, Population
from smallarea.unit.survey_design import code_keys


def link(sample: Population, census: Population, columns: list[str]) -> Ints:
    """For each sampled unit, a census row with the same area, terms and `columns`, or else -1.

    The model cannot tell such units apart, so any of them can stand for the one observed.
    """
    shared = [name for name in columns if find_column(sample.frame, name) is not None]
    pairs = [[column(rows.frame, name, rows.where) for rows in (sample, census)] for name in shared]
    # Codes may be numbers in one table and text in the other.
    bits = [
        [*map(_bits if all(map(is_numeric_dtype, pair)) else code_keys, pair)] for pair in pairs
    ]
    wanted, held = (
        _fingerprints(rows, [b[at] for b in bits]) for at, rows in enumerate((sample, census))
    )
    rows = np.flatnonzero(pd.Index(held).isin(wanted))
    rows = rows[np.argsort(held[rows], kind="stable")]
    seats = np.append(0, np.cumsum(np.floor(census.counts[rows])))
    first, last = (seats[np.searchsorted(held[rows], wanted, end)] for end in ("left", "right"))
    seat = first + _turns(wanted)
    return np.where(seat < last, np.append(rows, -1)[np.searchsorted(seats, seat, "right") - 1], -1)


def _bits(values: Any) -> Any:
    """Numbers count in single precision, in which one of the tables may have been stored."""
    with np.errstate(over="ignore"):
        single = pd.Series(values, copy=False).to_numpy(np.float32, na_value=np.nan)
    return (single + np.float32(0)).view(np.uint32)


def _fingerprints(rows: Population, others: list[Any]) -> Keys:
    prints = rows.area.astype(np.uint64)
    for bits in [*map(_bits, rows.columns), *others]:
        prints *= np.uint64(0x9E3779B97F4A7C15)
        prints ^= prints >> np.uint64(32)
        prints += bits
    return prints


def _turns(prints: Keys) -> Ints:
    """How many equal values come before each."""
    order, turns = np.argsort(prints, kind="stable"), np.empty(len(prints), dtype=np.intp)
    turns[order] = np.arange(len(prints)) - np.searchsorted(prints[order], prints[order])
    return turns
