"""Where each area stands: among the others, and against a threshold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.results import series
from smallarea.results.combinations import Rows
from smallarea.results.factors import one_each
from smallarea.results.joint import covariance, mapped, variances
from smallarea.results.table import FIGURES, EstimateTable
from smallarea.results.targets import ESTIMATES
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, real_number

#: Up to this many areas, each pair is compared with its own covariance.
MOST_PAIRED = 600
#: Among more, intervals whose lengths are within this ratio are counted together.
CLASS_RATIO = 1.2


def ranks(rows: Rows) -> EstimateTable:
    """An area ranks below those that are significantly above it, and above those below it."""
    estimate, confidence = rows["estimate"], rows.result.confidence
    lower, upper = rows.shape.ends(confidence)
    down, up = np.maximum(estimate - lower, 0), np.maximum(upper - estimate, 0)
    kind, kinds = series.kinds(rows.table[rows.result.keys])
    is_known = np.isfinite(estimate + down + up)
    is_many = np.bincount(kind[is_known], minlength=len(kinds)) > MOST_PAIRED
    if is_many.any():
        kept = _unshared(rows, kind, is_known & is_many[kind])
    found = np.full((3, len(rows)), np.nan)
    ranked = np.flatnonzero(np.isfinite(estimate))
    ranked = ranked[np.argsort(kind[ranked], kind="stable")]
    for members in np.split(ranked, np.flatnonzero(np.diff(kind[ranked])) + 1):
        members = members[np.argsort(-estimate[members])]
        found[0, members] = 1 + np.searchsorted(-estimate[members], -estimate[members])
        if not len(at := members[is_known[members]]):
            continue
        if is_many[kind[at[0]]]:
            values, below, above = estimate[at], down[at] * kept[at], up[at] * kept[at]
            higher = _clear_of(-values, above, below)
            lesser = _clear_of(values[::-1], below[::-1], above[::-1])[::-1]
        else:
            higher, lesser = _paired(rows, at, down[at], up[at])
        found[1:, at] = 1 + higher, len(members) - lesser
    note = (
        f"Rank 1 is the highest. The interval leaves out the ranks of the areas that differ from "
        f"this one at the {100 * confidence:g}% level, allowing for the errors that they share."
    )
    most = float(np.nanmax(np.bincount(kind[ranked], minlength=1)))
    return _answer(rows, "ranks", note, found, (1.0, max(most, 1.0)))


def _paired(rows: Rows, at: Ints, down: Floats, up: Floats) -> tuple[Ints, Ints]:
    """How many of these areas are significantly above each, and below it."""
    picks = one_each(at, len(rows))
    shared = covariance([term.pruned() for term in mapped(rows.errors.terms, picks)], len(at))
    apart = np.add.outer(np.diag(shared), np.diag(shared))
    kept = np.maximum(1 - 2 * divide(shared, apart, 0.0), 0)
    estimate = rows["estimate"][at]
    # A row of `beats` is the higher area, whose interval's lower side faces the other's upper one.
    beats = np.subtract.outer(estimate, estimate) > np.sqrt(np.add.outer(down**2, up**2) * kept)
    return beats.sum(axis=0), beats.sum(axis=1)


def _unshared(rows: Rows, kind: Ints, used: np.ndarray) -> Floats:
    """The share of each standard error that is left when its series' mean error is taken away."""
    counts = np.bincount(kind[used], minlength=kind.max() + 1)
    means = one_each(kind, len(counts), divide(used, counts[kind], 0.0)).T.tocsr()
    means.eliminate_zeros()
    common = mapped(mapped(rows.errors.terms, means), one_each(kind, len(counts), -1.0))
    terms, mse = rows.errors.terms, rows["mse"]
    return np.sqrt(divide(variances([*terms, *common], len(rows)), mse, 1.0))


def _clear_of(values: Floats, toward: Floats, facing: Floats) -> Ints:
    """For each of the rising `values`, how many are significantly less.

    Its own interval reaches `toward` them, and theirs reach `facing` it.
    """
    least = max(0.2 * float(np.median(facing)), 1e-6 * float(facing.max()), 1e-300)
    classes = np.ceil(np.log(np.maximum(facing / least, 1)) / np.log(CLASS_RATIO)).astype(np.int16)
    order = np.argsort(classes, kind="stable")
    counts, squares = np.zeros(len(values), dtype=np.intp), toward**2
    for members in np.split(order, np.flatnonzero(np.diff(classes[order])) + 1):
        typical = np.mean(facing[members] ** 2)
        counts += np.searchsorted(values[members], values - np.sqrt(squares + typical))
    return counts


def read_thresholds(threshold: Any) -> float | dict[str, float]:
    if isinstance(threshold, Mapping | pd.Series):
        if not len(threshold):
            raise InputError("Give a threshold: a number, or one for each indicator by its name.")
        return {k: real_number(f"The threshold of '{k}'", v) for k, v in threshold.items()}
    return real_number("threshold", threshold)


def exceeds(rows: Rows, threshold: float | dict[str, float]) -> EstimateTable:
    limits = np.full(len(rows), np.nan if isinstance(threshold, dict) else threshold)
    if isinstance(threshold, dict):
        names, position = Codes.of(rows.table["indicator"], "indicator")
        by_name = np.full(len(names), np.nan)
        by_name[names.locate(list(threshold), "the thresholds", ESTIMATES)] = [*threshold.values()]
        limits = by_name[position]
    found = np.full((3, len(rows)), np.nan)
    found[0] = rows.shape.above(limits)
    shown = "its threshold" if isinstance(threshold, dict) else f"{threshold:,.10g}"
    note = (
        f"Each figure is the probability that the truth is above {shown}, by the distribution "
        "behind the area's interval."
    )
    return _answer(rows, "exceeds", note, found, (0.0, 1.0), np.isfinite(limits))


def _answer(
    rows: Rows,
    question: str,
    note: str,
    found: Floats,
    bounds: tuple[float, float],
    chosen: Any = slice(None),
) -> EstimateTable:
    """A rank or a probability has no MSE of its own, so it is rated as its estimate was."""
    result, blank = rows.result, np.nan
    table = rows.table[[*result.keys, *FIGURES]].assign(
        estimate=found[0], mse=blank, cv=blank, lower=found[1], upper=found[2]
    )
    table = table.loc[chosen].reset_index(drop=True)
    return EstimateTable(
        table,
        result.method,
        f"{note} {result.uncertainty}",
        parameters={"question": question},
        bounds=dict.fromkeys(table["indicator"].unique(), bounds),
        complete=result.complete,
        limits=result.limits,
        confidence=result.confidence,
    )
