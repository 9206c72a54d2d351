"""How well final weights meet the tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.calibration.linking import Linked
from smallarea.microsim.problem import tolerance
from smallarea.runtime.arrays import Flags, Floats, divide
from smallarea.runtime.errors import warn


def errors(linked: Linked, totals: Floats, level: int) -> Floats:
    """Fitted minus target, with a row for each unit of one level. Unknown cells have none."""
    error = linked.summed(level, totals[:, linked.spans[level]]) - linked.targets[level]
    return np.nan_to_num(error, copy=False)


def gave_way(linked: Linked, error: Floats, level: int) -> Flags:
    return np.abs(error) > tolerance(linked.summed(level, linked.size))[:, None]


def fit_table(
    linked: Linked, totals: Floats, spread: Floats, proven: Flags, is_whole: bool
) -> pd.DataFrame:
    """A row an area. `proven` says whether its tables are known to be out of reach."""
    size = linked.size
    error = errors(linked, totals, 0)
    missed = gave_way(linked, error, 0)
    # A size that is no whole number is rounded, which is no failure to meet it.
    wrong_size = np.abs(error[:, 0]) > 0.5 + 1e-6 if is_whole else missed[:, 0]
    unmet = np.array(missed[:, 1:].any(axis=1) | wrong_size)
    proven = proven & (is_whole | ~wrong_size)
    tae = np.abs(error[:, 1:]).sum(axis=1)
    above = np.zeros(len(size))
    for at, level in list(enumerate(linked.levels))[1:]:
        coarse = errors(linked, totals, at)
        unmet |= np.take(gave_way(linked, coarse, at).any(axis=1), level.of_area)
        even = 1 / np.bincount(level.of_area)[level.of_area]
        share = divide(size, linked.summed(at, size)[level.of_area], even)
        above += np.abs(coarse).sum(axis=1)[level.of_area] * share
    status = np.select([size == 0, ~unmet, proven], ["empty", "exact", "relaxed"], "stopped")
    return pd.DataFrame(
        {
            "area": linked.geography.areas.labels,
            "status": status,
            "tae": tae,
            "relative_error": divide(tae, np.nansum(np.abs(linked.targets[0][:, 1:]), axis=1), 0.0),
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
        error = errors(linked, totals, at)
        unmet = gave_way(linked, error, at)
        shown = unmet.copy() if unmet_only else np.ones_like(unmet)
        shown[:, : int(at == 0)] = False
        if chosen is not None:
            shown &= chosen[span]
        if (count := shown.sum()) > most:
            worst = np.argsort(-np.abs(error).sum(axis=1), kind="stable")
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
