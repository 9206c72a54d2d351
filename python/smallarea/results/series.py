"""A long table of estimates cut into series: the rows that one map would show."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import text_of
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, listing


def split(keys: pd.DataFrame) -> dict[str, Ints]:
    """The rows of each combination of the keys other than `area`, by its label.

    >>> split(pd.DataFrame({"area": [1, 1, 2], "indicator": "y", "time": [8, 9, 8]}))
    {'y, time=8': array([0, 2]), 'y, time=9': array([1])}
    """
    others = [name for name in keys.columns if name not in ("area", "indicator")]
    group = kinds(keys)[0]
    order = np.argsort(group, kind="stable")
    series: dict[str, Ints] = {}
    for rows in np.split(order, np.cumsum(np.bincount(group))[:-1]) if len(keys) else []:
        parts = [f"{name}={text_of(keys[name].iloc[rows[0]])}" for name in others]
        label = ", ".join([str(keys["indicator"].iloc[rows[0]]), *parts])
        if label in series:
            raise InputError(f"Two series would both be called {listing([label])}. Rename one.")
        series[label] = rows
    return series


def kinds(keys: pd.DataFrame, chosen: Any = slice(None)) -> tuple[Ints, pd.DataFrame]:
    """The series of each `chosen` row, numbered in order of appearance, and their keys."""
    others, kind = keys.drop(columns="area"), np.zeros(len(keys), dtype=np.int64)
    rows = np.arange(len(keys))[chosen]
    for name in others:
        position, labels = pd.factorize(others[name], use_na_sentinel=False)
        kind[rows] = pd.factorize(kind[rows] * len(labels) + position[rows])[0]
    first = np.zeros(kind.max(initial=-1) + 1, dtype=np.intp)
    first[kind[rows[::-1]]] = rows[::-1]
    return kind, others.iloc[first].reset_index(drop=True)


def widen(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row an area, and the columns of each series side by side."""
    position, areas = pd.factorize(table["area"])
    parts = [pd.DataFrame({"area": areas})]
    for label, rows in split(table[keys]).items():
        figures = table.iloc[rows].drop(columns=keys).set_axis(position[rows])
        parts.append(figures.add_prefix(f"{label}: "))
    return pd.concat(parts, axis=1)
