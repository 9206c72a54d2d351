"""How well final weights meet the tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.calibration.linking import Linked
from smallarea.microsim.problem import tolerance
from smallarea.runtime.arrays import Flags, Floats, Ints, divide
from smallarea.runtime.errors import warn
from smallarea.runtime.executors import spans

#: Cells compared at once, so that they stay in the cache.
BLOCK_CELLS = 1 << 15


@dataclass(frozen=True)
class Misses:
    """Fitted minus target at one level, with a row a unit. An unknown cell has no error."""

    #: The cells that gave way.
    unmet: Flags
    #: The error in an area's size, and the sum of the other cells' absolute errors.
    of_size: Floats
    tae: Floats
    #: The sum of those other cells' absolute targets.
    counted: Floats
    #: The units with a cell that gave way or is unknown, and their rows of errors.
    units: Ints
    errors: Floats

    @classmethod
    def of(cls, linked: Linked, totals: Floats, level: int) -> Misses:
        fitted, targets = (
            linked.summed(level, totals[:, linked.spans[level]]),
            linked.targets[level],
        )
        allowed, first = tolerance(linked.summed(level, linked.size))[:, None], int(level == 0)
        unmet, (of_size, tae, counted) = np.zeros(targets.shape, bool), np.zeros((3, len(targets)))
        units, errors = [], []
        for span in spans(len(targets), max(BLOCK_CELLS // targets.shape[1], 1)):
            rows = slice(span.start, span.stop)
            error, sizes = fitted[rows] - targets[rows], np.abs(targets[rows, first:])
            absolute = np.abs(error)
            odd = np.flatnonzero(~(absolute <= allowed[rows]).all(axis=1))
            if len(odd):
                error, sizes = np.nan_to_num(error), np.nan_to_num(sizes)
                absolute = np.abs(error)
                unmet[rows] = absolute > allowed[rows]
            tae[rows], counted[rows] = absolute[:, first:].sum(axis=1), sizes.sum(axis=1)
            of_size[rows] = error[:, 0] * first
            units.append(odd + span.start)
            errors.append(error[odd])
        return cls(unmet, of_size, tae, counted, np.concatenate(units), np.concatenate(errors))


def fit_table(
    linked: Linked, totals: Floats, spread: Floats, proven: Flags, is_whole: bool
) -> pd.DataFrame:
    """A row an area. `proven` says whether its tables are known to be out of reach."""
    size, own = linked.size, Misses.of(linked, totals, 0)
    # A size that is no whole number is rounded, which is no failure to meet it.
    wrong_size = np.abs(own.of_size) > 0.5 + 1e-6 if is_whole else own.unmet[:, 0]
    unmet = np.array(own.unmet[:, 1:].any(axis=1) | wrong_size)
    proven = proven & (is_whole | ~wrong_size)
    above = np.zeros(len(size))
    for at, level in list(enumerate(linked.levels))[1:]:
        coarse = Misses.of(linked, totals, at)
        unmet |= np.take(coarse.unmet.any(axis=1), level.of_area)
        even = 1 / np.bincount(level.of_area)[level.of_area]
        share = divide(size, linked.summed(at, size)[level.of_area], even)
        above += coarse.tae[level.of_area] * share
    status = np.select([size == 0, ~unmet, proven], ["empty", "exact", "relaxed"], "stopped")
    return pd.DataFrame(
        {
            "area": linked.geography.areas.labels,
            "status": status,
            "tae": own.tae,
            "relative_error": divide(own.tae, own.counted, 0.0),
            **({"tae_above": above} if len(linked.levels) > 1 else {}),
            "size": totals[:, 0],
            "effective_size": divide(spread[:, 0] ** 2, spread[:, 1], 0.0),
            "min_weight": spread[:, 2],
            "max_weight": spread[:, 3],
        }
    )


def cell_table(
    linked: Linked,
    totals: Floats,
    unmet_only: bool = False,
    *,
    chosen: Flags | None = None,
    most: float = np.inf,
) -> pd.DataFrame:
    """A row for each cell of each unit, or for the `chosen` cells, in the tables' own units.

    A level with more than `most` rows keeps those of its worst units.
    """
    parts = []
    for at, (level, span) in enumerate(zip(linked.levels, linked.spans, strict=True)):
        misses = Misses.of(linked, totals, at)
        unmet = misses.unmet
        shown = unmet.copy() if unmet_only else np.ones_like(unmet)
        shown[:, : int(at == 0)] = False
        if chosen is not None:
            shown &= chosen[span]
        if (count := np.count_nonzero(shown)) > most:
            worst = np.argsort(-misses.tae, kind="stable")
            shown[worst[np.cumsum(shown.sum(axis=1)[worst]) > most]] = False
            warn(
                f"Of {count:,} unmet cells at the level '{level.name}', only the {shown.sum():,} "
                "of the worst fits are listed. Weights.cells(unmet=True) has them all."
            )
        unit, cell = np.nonzero(shown)
        cells = linked.cells.iloc[span]
        yardstick = cells["yardstick"].to_numpy()[cell]
        target = linked.targets[at][unit, cell] * yardstick
        fitted = linked.summed(at, totals[:, span])[unit, cell] * yardstick
        part = cells[["level", "table", "category"]].take(cell).reset_index(drop=True)
        part.insert(0, "area", level.units.labels.take(unit))
        figures = {"target": target, "fitted": fitted, "error": fitted - target}
        parts.append(part.assign(**figures, met=~unmet[unit, cell]))
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
