"""How well weights reproduce their tables, and tables that they never saw."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from smallarea.results.intervals import NORMAL_QUANTILE
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, counted, listing
from smallarea.runtime.executors import spans
from smallarea.validate.checks import Findings, percent

SUBJECT = "weights"
#: An area with fewer effective records than this rests on a handful of respondents.
LEAST_EFFECTIVE_SIZE = 30
#: Cells scored at once. A country has a hundred million, too many to hold as rows.
BLOCK_CELLS = 1 << 17
MOST_MISFITS = 1_000
#: A sample of the refits costs this share of the fit, and gives each table this many areas or more.
SHARE_OF_FIT, LEAST_AREAS = 0.15, 20
#: Refits that visit no more entries than this, in the survey's distinct rows, are too quick to cut.
TRIFLING_ENTRIES = 5_000_000


def z_scores(target: Floats, fitted: Floats) -> Floats:
    """The Z-score of Voas and Williamson (2001) for one table, with a row an area.

    A share is kept one count away from 0 and 1, where its binomial variance would vanish.
    """
    size = np.maximum(np.nansum(target, axis=1, keepdims=True), 2)
    share = np.clip(target / size, 1 / size, 1 - 1 / size)
    return (fitted - target) / np.sqrt(size * share * (1 - share))


def tally(name: Any, target: Floats, fitted: Floats, z: Floats) -> dict[str, Any]:
    """Some areas of one table, summed up. Unknown cells do not count."""
    sizes = np.abs(z[~np.isnan(target)])
    return {
        "table": name,
        "cells": len(sizes),
        "total": np.nansum(target),
        "tae": np.nansum(np.abs(fitted - target)),
        "squares": np.square(sizes).sum(),
        "largest_z": sizes.max(initial=0),
        "misfit_cells": np.count_nonzero(sizes > NORMAL_QUANTILE),
    }


def by_table(statistics: list[dict[str, Any]]) -> pd.DataFrame:
    """The standardized error is the TAE over the table's own total."""
    groups = pd.DataFrame(statistics).groupby("table", sort=False)
    table = groups.sum().assign(largest_z=groups["largest_z"].max())
    table = table[table["cells"] > 0].copy()
    table.insert(3, "standardized_error", divide(table["tae"], table["total"], 0.0))
    table.insert(4, "mean_squared_z", table.pop("squares") / table["cells"])
    return table.reset_index()


def _blocks(weights: Any) -> Iterator[tuple[pd.DataFrame, pd.Index, Floats, Floats]]:
    """A table's cells, some of its areas, and their targets and fitted totals."""
    linked = weights.problem.linked
    for at, (level, span) in enumerate(zip(linked.levels, linked.spans, strict=True)):
        totals = linked.summed(at, weights.totals[:, span])
        # The first cell of all is the area's size, which is in no table.
        own = linked.cells.iloc[span].reset_index(drop=True).iloc[int(at == 0) :]
        for _, cells in own.groupby("table", sort=False, observed=True):
            yardstick = cells["yardstick"].to_numpy()
            for rows in spans(len(totals), max(BLOCK_CELLS // len(cells), 1)):
                block = slice(rows.start, rows.stop), cells.index.to_numpy()
                target, fitted = linked.targets[at][block] * yardstick, totals[block] * yardstick
                yield cells, level.units.labels[block[0]], target, fitted


def _score(weights: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fit by table, and the worst cells."""
    statistics = []
    misfits: list[pd.DataFrame] = []
    for cells, areas, target, fitted in _blocks(weights):
        z = z_scores(target, fitted)
        statistics.append(tally(cells["table"].iloc[0], target, fitted, z))
        if misfits and not statistics[-1]["misfit_cells"]:
            continue
        beyond = np.flatnonzero(np.abs(z) > NORMAL_QUANTILE)
        worst = beyond[np.argsort(-np.abs(z.flat[beyond]), kind="stable")[:MOST_MISFITS]]
        area, cell = at = np.unravel_index(worst, z.shape)
        part = cells[["level", "table", "category"]].take(cell).reset_index(drop=True)
        part.insert(0, "area", areas.take(area))
        figures = {"target": target[at], "fitted": fitted[at], "error": fitted[at] - target[at]}
        misfits.append(part.assign(**figures, z=z[at]))
    found = pd.concat([part for part in misfits if len(part)] or misfits[:1], ignore_index=True)
    return by_table(statistics), found.loc[found["z"].abs().nlargest(MOST_MISFITS).index]


def check_weights(findings: Findings, weights: Any, leave_out: bool | str) -> None:
    _areas(findings, weights.fit)
    tables, misfits = _score(weights)
    findings.keep("tables", tables)
    findings.keep("misfits", misfits)
    for row in tables.itertuples():
        finding = (
            f"Table '{row.table}' has a total absolute error of {row.tae:,.1f}, "
            f"{percent(row.standardized_error)} of its count. The Z-score is beyond 1.96 "
            f"in {row.misfit_cells:,} of {counted(row.cells, 'cell')}."
        )
        if row.standardized_error < 1e-7:
            finding = f"Table '{row.table}' is met in all its {counted(row.cells, 'cell')}."
        findings.add(SUBJECT, "table_fit", finding, row.tae, doubt=bool(row.misfit_cells))
    if not leave_out:
        reason = "It refits once for each table. Ask for it with leave_out=True."
        findings.skip(SUBJECT, "left_out", reason)
    elif len(tables) < 2:
        findings.skip(SUBJECT, "left_out", "It needs a second table.")
    else:
        names, areas = list(tables["table"]), None
        if leave_out == "sample":
            names, areas = _sample_of_refits(weights, names)
        for name in names:
            _leave_out(findings, weights, name, areas)
        if rest := len(tables) - len(names):
            reason = f"To save time, {rest:,} of {counted(len(tables), 'table')} were not tried."
            findings.skip(SUBJECT, "left_out", f"{reason} Ask for all with leave_out=True.")


def _sample_of_refits(weights: Any, names: list[Any]) -> tuple[list[Any], pd.Index | None]:
    """Evenly spaced tables and areas, so few that their refits take less time than the fit did."""
    linked = weights.problem.linked
    top, matrix = linked.levels[-1].of_area, linked.matrix
    distinct = len(np.unique(matrix @ np.random.default_rng(0).random(matrix.shape[1])))
    refits = max(SHARE_OF_FIT * len(top), TRIFLING_ENTRIES / (distinct * (len(names) + 1)))
    if refits >= len(names) * len(top):
        return names, None
    # A coarser table ties its areas together, so they are taken or left as one.
    filled = np.unique(top[linked.size > 0])
    share = max(refits / len(names), LEAST_AREAS) / len(top)
    chosen = np.isin(top, filled[_spaced(len(filled), max(int(share * len(filled)), 1))])
    tried = [names[at] for at in _spaced(len(names), int(refits / max(chosen.sum(), 1)))]
    return tried, None if chosen.all() else linked.geography.areas.labels[chosen]


def _spaced(total: int, wanted: int) -> Ints:
    wanted = min(wanted, total)
    return ((np.arange(wanted) + 0.5) * total / max(wanted, 1)).astype(np.intp)


def _areas(findings: Findings, fit: pd.DataFrame) -> None:
    counts = ", ".join(f"{n:,} {status}" for status, n in fit["status"].value_counts().items() if n)
    missed = fit[~fit["status"].isin(["exact", "empty"])].sort_values("tae", ascending=False)
    finding = f"Areas by fit: {counts}."
    if len(missed):
        finding += f" The largest errors are in {listing(missed['area'], 3)}."
    advice = "Their estimates describe a population that differs from their tables."
    findings.add(SUBJECT, "area_fit", finding, len(missed), doubt=bool(len(missed)), advice=advice)
    filled = fit[fit["status"] != "empty"].sort_values("effective_size")
    if len(filled):
        sizes = filled["effective_size"]
        thin = filled["area"][sizes < LEAST_EFFECTIVE_SIZE]
        findings.add(
            SUBJECT,
            "effective_size",
            f"An area's weights are worth {sizes.median():,.0f} equally weighted records at the "
            f"median, and {sizes.min():,.0f} at the least.",
            sizes.median(),
            doubt=bool(len(thin)),
            advice=f"That is under {LEAST_EFFECTIVE_SIZE} in {counted(len(thin), 'area')}: "
            f"{listing(thin, 3)}.",
        )


def _leave_out(findings: Findings, weights: Any, name: Any, areas: pd.Index | None) -> None:
    """Predict a table from the others, as an unconstrained outcome is predicted."""
    try:
        cells = weights.without(name, areas=areas)
    except InputError as refusal:
        findings.skip(SUBJECT, "left_out", f"Table '{name}' cannot be left out. {refusal}")
        return
    shape = cells["area"].nunique(), -1
    target, fitted = (cells[column].to_numpy().reshape(shape) for column in ("target", "fitted"))
    z, total = z_scores(target, fitted), np.nansum(target, axis=1).repeat(target.shape[1])
    cells = cells.assign(total=total, z=z.ravel()).dropna(subset="target")
    row = by_table([tally(name, target, fitted, z)]).assign(explained=_explained(cells))
    findings.keep("left_out", row)
    findings.keep("left_out_cells", cells)
    error, explained = row["standardized_error"].item(), row["explained"].item()
    where = "" if areas is None else f" in a sample of {counted(len(areas), 'area')}"
    finding = f"Left out of the fit{where}, table '{name}' is missed by {percent(error)} of its "
    finding += "count."
    if np.isfinite(explained):
        share = percent(explained) if explained > 0 else "none"
        finding += f" The other tables explain {share} of how its shares differ between areas."
    findings.add(SUBJECT, "left_out", finding, error)


def _explained(cells: pd.DataFrame) -> float:
    """R-squared of the areas' shares about each category's overall share, weighted by size."""
    cells = cells[cells["total"] > 0]
    sums = cells.groupby("category", observed=True)[["target", "fitted", "total"]].transform("sum")
    true, found = (
        cells[c] / cells["total"] - sums[c] / sums["total"] for c in ("target", "fitted")
    )
    spread = (cells["total"] * true**2).sum()
    if spread <= 1e-20 * cells["total"].sum():
        return np.nan
    return float(1 - (cells["total"] * (found - true) ** 2).sum() / spread)
