"""Two results put row against row, by their keys."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import find_column, numbers
from smallarea.data.read import read
from smallarea.results.disclosure.exposure import records_of
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, counted, listing

#: The indicator of a table that names none.
UNNAMED = "value"
#: With the keys, the columns that a plain table of estimates may have.
OPTIONAL = ("mse", "lower", "upper", "n")


@dataclass(frozen=True)
class KeyedValues:
    """Values with their keys: `area`, `indicator` and any others."""

    #: What messages call it.
    name: str
    keys: pd.DataFrame
    values: pd.DataFrame

    @classmethod
    def of(cls, source: Any, name: str) -> KeyedValues:
        """From `Estimates`, a Series by area, or a table whose keys come before `estimate`."""
        if isinstance(source, Estimates):
            values = source.table.drop(columns=source.keys).assign(records=records_of(source))
            return cls(name, source.table[source.keys], values)
        if callable(getattr(type(source), "estimate", None)):
            raise InputError(f"Weights are not estimates. For {name}, give weights.estimate(...).")
        if isinstance(source, pd.Series):
            names = ["area", *source.index.names[1:]]
            source = source.rename("estimate").rename_axis(names).reset_index()
        frame = read(source, name, text=[0, "area"])
        value = _value_column(frame, name)
        keys = frame.iloc[:, : frame.columns.get_loc(value)]
        keys = keys.drop(columns=[c for c in (*OPTIONAL, "estimate") if c in keys])
        area = find_column(keys, "area") or keys.columns[0]
        keys = keys.rename(columns={area: "area"})
        if "indicator" not in keys:
            keys = keys.assign(indicator=UNNAMED)
        others = [c for c in keys.columns if c not in ("area", "indicator")]
        present = {"estimate": value} | {c: c for c in OPTIONAL if c in frame}
        values = {new: numbers(frame, old, name, gaps=True) for new, old in present.items()}
        return cls(name, keys[["area", "indicator", *others]], pd.DataFrame(values))

    @property
    def indicators(self) -> list[Any]:
        return list(self.keys["indicator"].unique())

    def take(self, column: str, rows: Ints) -> Floats:
        """A column at `rows`, with NaN where the row is -1 or there is no such column."""
        if column not in self.values:
            return np.full(len(rows), np.nan)
        values = self.values[column].to_numpy(dtype=np.float64, na_value=np.nan)
        return np.append(values, np.nan)[rows]

    def named_like(self, other: KeyedValues) -> tuple[KeyedValues, list[str]]:
        """Methods name an indicator differently, so a lone one is matched with a lone one."""
        mine, theirs = self.indicators, other.indicators
        if len(mine) != 1 or len(theirs) != 1 or mine == theirs:
            return self, []
        renamed = KeyedValues(self.name, self.keys.assign(indicator=theirs[0]), self.values)
        if UNNAMED in (*mine, *theirs):
            return renamed, []
        return renamed, [f"'{mine[0]}' of {self.name} is taken to be '{theirs[0]}'."]

    def rows_for(self, other: KeyedValues) -> tuple[Ints, list[str]]:
        """The row here for each row of `other`, or -1, and notes on what was left over."""
        this, notes = self.named_like(other)
        if odd := set(this.keys.columns) ^ set(other.keys.columns):
            raise InputError(
                f"Only one of {self.name} and {other.name} is split by {listing(sorted(odd))}. "
                "Their rows must have the same keys."
            )
        mine, theirs = np.zeros(len(this.keys), np.int64), np.zeros(len(other.keys), np.int64)
        for key in other.keys.columns:
            codes, position = Codes.of(other.keys[key], f"'{key}' of {other.name}")
            found = codes.find(this.keys[key])
            if (found < 0).all():
                raise InputError(codes.leftovers(this.keys[key], found, self.name, other.name))
            if len(extra := this.keys[key][found < 0].unique()):
                notes.append(
                    f"Left out of {self.name}: {counted(len(extra), str(key))} that "
                    f"{other.name} lacks ({listing(extra)})."
                )
            mine = np.where((found < 0) | (mine < 0), -1, mine * len(codes) + found)
            theirs = theirs * len(codes) + position
        kept = np.flatnonzero(mine >= 0)
        _require_once(this, mine[kept], kept)
        _require_once(other, theirs, np.arange(len(theirs)))
        return np.append(kept, -1)[pd.Index(mine[kept]).get_indexer(theirs)], notes


def _value_column(frame: pd.DataFrame, name: str) -> Any:
    named = (find_column(frame, label) for label in ("truth", "estimate"))
    value = next((label for label in named if label is not None), None)
    if value is None and frame.shape[1] == 2:
        value = frame.columns[1]
    if value is None or value == frame.columns[0]:
        raise InputError(
            f"Give {name} the area first, then any other keys, then a column called 'estimate' or "
            f"'truth'. It has {listing(frame.columns, 8)}."
        )
    return value


def _require_once(figures: KeyedValues, codes: Ints, rows: Ints) -> None:
    if (again := pd.Index(codes).duplicated()).any():
        twice = figures.keys.iloc[rows[again]].itertuples(index=False, name=None)
        raise InputError(f"There is more than one row for {listing(twice, 3)} in {figures.name}.")
