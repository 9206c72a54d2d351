"""How small areas group into larger ones."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import complete, find_name
from smallarea.data.read import Source, read
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, alternatives, listing
from smallarea.runtime.groups import summing

#: The level that holds every area.
WHOLE = "all"


@dataclass(frozen=True)
class Level:
    name: str
    units: Codes
    of_area: Ints

    @classmethod
    def whole(cls, areas: Codes) -> Level:
        return cls(WHOLE, Codes(pd.Index([WHOLE])), np.zeros(len(areas), np.intp))

    def sums(self, by_area: np.ndarray) -> Floats:
        """An array with areas on its first axis, added up to this level's units."""
        rest = by_area.shape[1:]
        flat = by_area.reshape(len(by_area), math.prod(rest))
        return (summing(self.of_area, len(self.units)) @ flat).reshape(len(self.units), *rest)


@dataclass(frozen=True)
class Geography:
    """The areas themselves, and then each level above them."""

    levels: list[Level]

    @classmethod
    def of(cls, areas: Codes, source: Source | None, among: str = "the tables") -> Geography:
        """`source` has the areas first, then a column a level. It must list each area once."""
        if source is None:
            return cls([Level("area", areas, np.arange(len(areas)))])
        frame = read_geography(source)
        name = frame.columns[0]
        position: Ints
        listed, position = areas, np.arange(len(areas))
        if not areas.is_same(frame[name]):
            listed, position = Codes.of(frame[name], f"the geography's '{name}'")
        if len(listed) < len(frame):
            twice = listed.labels[np.bincount(position) > 1]
            rows = frame[np.isin(position, listed.find(twice[:1]))]
            parents = [c for c in frame.columns[1:] if rows[c].nunique() > 1]
            cause = f" '{twice[0]}' lies in {listing(rows[parents[0]])}." if parents else ""
            raise InputError(
                f"The geography lists {listing(twice)} more than once.{cause} "
                "Give each area one row, and so one parent at each level. If its code is distinct "
                "only within that parent, write the two together in the first column."
            )
        advice = "The geography and the tables must cover the same areas."
        row = listed.locate(areas.labels, among, "the geography", advice)
        if len(listed) != len(areas) or np.bincount(row).max() > 1:
            areas.locate(listed.labels, "the geography", among, advice)
            raise InputError(f"Some areas of {among} differ only in case or spaces. {advice}")
        levels = [Level(str(name), areas, np.arange(len(areas)))]
        for level in frame.columns[1:]:
            complete(frame, level, "the geography", frame[name])
            units, of_area = Codes.of(frame[level].iloc[row], f"the geography's '{level}'")
            levels.append(Level(str(level), units, of_area))
        return cls(levels)

    @property
    def areas(self) -> Codes:
        return self.levels[0].units

    def find(self, name: str) -> Level | None:
        names = [level.name for level in self.levels]
        found = find_name(names, name)
        if found is None:
            return self.levels[0] if name == "area" else None
        return self.levels[names.index(found)]

    def level(self, name: str | None) -> Level:
        found = self.levels[0] if name is None else self.find(name)
        if found is None:
            names = [level.name for level in self.levels]
            advice = alternatives(name, names) if names[1:] else "Give one with geography=."
            raise InputError(f"The geography has no level '{name}'. {advice}")
        return found

    def above(self, level: Level) -> dict[str, pd.Series]:
        """For each other level that `level` nests in, the unit that holds each of its own."""
        found = ((outer, parents(level, outer)) for outer in self.levels[1:] if outer is not level)
        return {
            outer.name: pd.Series(outer.units.labels[up], level.units.labels)
            for outer, up in found
            if up is not None
        }


def coarser_levels(areas: Codes, names: list[str] | None, source: Source | None) -> list[Level]:
    """The levels that `names` asks for, or else all of `source`'s, with their units in order."""
    geography, levels = Geography.of(areas, source, "the census"), []
    for name in [level.name for level in geography.levels[1:]] if names is None else names:
        is_whole = name == WHOLE and geography.find(name) is None
        level = Level.whole(areas) if is_whole else geography.level(name)
        order = level.units.order()
        levels.append(Level(name, Codes(level.units.labels[order]), order.argsort()[level.of_area]))
    return levels


def read_geography(source: Source) -> pd.DataFrame:
    frame = read(source, "the geography", text=range(64))
    if frame.empty:
        raise InputError("The geography is empty. It needs areas, then a column for each level.")
    return frame


def parents(inner: Level, outer: Level) -> Ints | None:
    """The unit of `outer` that holds each unit of `inner`, or None if they do not nest."""
    parent = np.zeros(len(inner.units), dtype=np.intp)
    parent[inner.of_area] = outer.of_area
    return parent if (parent[inner.of_area] == outer.of_area).all() else None


def require_parents(inner: Level, outer: Level) -> Ints:
    if (parent := parents(inner, outer)) is not None:
        return parent
    pairs = np.unique(np.column_stack([inner.of_area, outer.of_area]), axis=0)
    split = np.flatnonzero(np.bincount(pairs[:, 0]) > 1)
    homes = outer.units.labels[pairs[pairs[:, 0] == split[0], 1]]
    raise InputError(
        f"Levels with tables must nest, but {inner.name} {listing(inner.units.labels[split])} "
        f"lies in more than one {outer.name}: the first is in {listing(homes)}."
    )
