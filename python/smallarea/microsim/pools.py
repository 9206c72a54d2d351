"""Which survey records each area draws on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.data.codes import Codes
from smallarea.data.columns import complete
from smallarea.data.geography import Geography, Level
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats, Ints, u32
from smallarea.runtime.errors import InputError, listing, warn


@dataclass(frozen=True)
class Pools:
    #: The level whose units are the pools, or None if every area draws on the whole survey.
    level: Level | None
    of_area: Ints
    #: A record that belongs to no unit is in one further pool, which no area uses.
    of_record: Ints

    @classmethod
    def of(cls, survey: Survey, geography: Geography, column: str | None, size: Floats) -> Pools:
        if column is None:
            return cls(None, u32(np.zeros(len(size))), u32(np.zeros(len(survey))))
        values = complete(survey.without_idle_gaps().data, column, "the survey")
        level = geography.find(column) or level_of(values, geography, f"pool='{column}'")
        found, units = level.units.find(values), len(level.units)
        of_record = np.where(found < 0, units, found)
        drawn_on = np.bincount(of_record, survey.weight_values, units + 1)[:units] > 0
        if (bare := ~drawn_on & (np.bincount(level.of_area, size) > 0)).any():
            message = f"With pool='{column}', no survey record is in "
            message += f"{listing(level.units.labels[bare])}. Pool at a coarser level."
            if (found < 0).any():
                message += " " + level.units.leftovers(values, found, f"'{column}'", "the areas")
            raise InputError(message)
        if len(unused := values[found < 0].unique()):
            warn(
                f"With pool='{column}', the survey's records in {listing(unused)} belong to none "
                "of the areas, and are not used."
            )
        # An empty area needs no records, and its own pool may have none.
        return cls(level, u32(np.where(size > 0, level.of_area, of_record[0])), u32(of_record))


def matching_levels(values: object, geography: Geography) -> list[Level]:
    """The levels that find most codes of `values`, and then have fewest units to spare."""
    labels = Codes.of(values, "the column")[0].labels
    scores = [(int((lv.units.find(labels) >= 0).sum()), -len(lv.units)) for lv in geography.levels]
    best = max(scores)
    return [
        lv for lv, score in zip(geography.levels, scores, strict=True) if score == best and best[0]
    ]


def level_of(values: object, geography: Geography, option: str) -> Level:
    levels = matching_levels(values, geography)
    if not levels or not all(np.array_equal(lv.of_area, levels[0].of_area) for lv in levels):
        raise InputError(
            f"{option} must hold the codes of the areas or of one level of the geography "
            f"({listing(level.name for level in geography.levels)}). Give the survey's column the "
            "level's name."
        )
    return levels[0]
