"""The further figures to withhold, so that no withheld one is a known total less the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.results.disclosure.exposure import is_thin
from smallarea.results.targets import positions
from smallarea.runtime.arrays import Flags, Floats, Ints, floats

#: Each row's group, or -1, and the rows' records if the rows have different ones.
Siblings = tuple[Ints, Floats | None]


def parts_of_a_whole(table: pd.DataFrame, keys: list[str], all_known: bool) -> Iterator[Siblings]:
    """An area's shares that add up to one, or with `all_known` any of its cells along a margin."""
    estimate = np.nan_to_num(floats(table["estimate"]))
    position, names = pd.factorize(table["indicator"])
    variable = np.array([str(name).rpartition("=")[0] for name in names])[position]
    for across in [key for key in keys[1:] if key != "time"]:
        others = [table[key].to_numpy() for key in keys if key != across]
        others += [variable] * (across == "indicator")
        grouped = pd.Series(estimate).groupby(others, sort=False, dropna=False)
        is_whole = (np.abs(grouped.transform("sum").to_numpy() - 1) < 1e-6) | (
            all_known and across != "indicator"
        )
        if is_whole.any():
            yield np.where(is_whole, grouped.ngroup().to_numpy(), -1), None


def with_siblings(
    table: pd.DataFrame, hidden: Flags, families: list[Siblings], least: float
) -> Flags:
    """Where a group with a known total hides too little, its least precise row is hidden too."""
    hidden, known = hidden.copy(), table["estimate"].notna().to_numpy()
    order = np.lexsort((floats(table["n"]), -np.nan_to_num(floats(table["cv"]))))
    before = -1
    while before < (before := int(hidden.sum())):
        for group, records in families:
            inside, groups = hidden & (group >= 0), group.max(initial=0) + 2
            is_open = np.bincount(group[inside], minlength=groups) == 1
            if records is not None:
                is_open |= is_thin(np.bincount(group[inside], records[inside], groups), least)
            spare = order[(known & ~hidden & is_open[group])[order]]
            hidden[spare[np.unique(group[spare], return_index=True)[1]]] = True
    return hidden


@dataclass
class WithheldAreas:
    """The withheld rows of the areas, as coarser levels are published over them, finest first.

    The rows form blocks, at first one each. A published unit makes the sum of its open blocks
    known, which seals them as one. That is safe if there are two or more, with enough records.
    """

    keys: pd.DataFrame
    records: Floats
    least: float

    def __post_init__(self) -> None:
        self.block: Ints = np.arange(len(self.keys))
        self.is_open = np.ones(len(self.keys), dtype=bool)

    def place(self, level: pd.DataFrame, units: pd.Series) -> pd.DataFrame:
        """Each withheld `row` beside each `unit` that it counts toward, as a row of `level`."""
        areas, area = Codes.of(self.keys["area"], "area")
        members = pd.DataFrame({"at": areas.find(units.index), "area": units.to_numpy()}).dropna()
        pairs = pd.DataFrame({"at": area, "row": np.arange(len(area))}).merge(members, on="at")
        keys = self.keys.iloc[pairs["row"]].assign(area=pairs["area"].to_numpy())
        unit = positions(keys, level, list(keys.columns), "the level") if len(keys) else area[:0]
        pairs = pairs.assign(unit=unit).query("unit >= 0")[["row", "unit"]].drop_duplicates()
        rows = pd.DataFrame({"row": np.arange(len(area)), "block": self.block})
        pairs = rows.merge(pairs, on="row", how="left").fillna(-1).astype(np.intp)
        # A unit that cuts across a block, or shares it with another, is beyond this reasoning.
        pairs["cuts"] = pairs.groupby("block")["unit"].transform("nunique") > 1
        pairs = pairs[pairs["unit"] >= 0]
        return pairs.assign(cuts=pairs.groupby("unit")["cuts"].transform("any"))

    def revealing(self, pairs: pd.DataFrame, units: int) -> Flags:
        """The units whose figures would give a withheld one away."""
        row, unit = (pairs[name].to_numpy() for name in ("row", "unit"))
        is_open = self.is_open[row]
        blocks = pairs[is_open].drop_duplicates(["unit", "block"])["unit"].to_numpy()
        found = np.bincount(blocks, minlength=units) == 1
        found |= is_thin(np.bincount(unit, self.records[row] * is_open, units), self.least)
        return found | (np.bincount(unit, floats(pairs["cuts"]), units) > 0)

    def publish(self, pairs: pd.DataFrame, hidden: Flags) -> None:
        """Note that the level is published, apart from its `hidden` units."""
        joined = pairs[~pairs["cuts"].to_numpy(bool) & self.is_open[pairs["row"]]]
        row, unit = (joined[name].to_numpy() for name in ("row", "unit"))
        self.block[row] = self.block.max(initial=0) + 1 + unit
        self.is_open[row] = hidden[unit]
