"""Estimates brought into line with a figure that is known for a larger area."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.read import Source
from smallarea.results import intervals, regions
from smallarea.results.combinations import Rows, at_confidence
from smallarea.results.disclosure.rule import BENCHMARK_TARGETS
from smallarea.results.factors import Factors, fingerprint
from smallarea.results.joint import JointErrors
from smallarea.results.table import EstimateTable, Result
from smallarea.results.targets import Targets, positions
from smallarea.runtime.arrays import Flags, Floats, divide
from smallarea.runtime.errors import InputError, listing, one_of, warn

#: A target is met when it is this close, relative to the estimates that make it up.
TOLERANCE = 1e-10


def benchmark(
    self: Result,
    target: float | Mapping[str, float] | EstimateTable | Source,
    data: Source | None = None,
    *,
    size: str | None = None,
    region: str | None = None,
    method: str = "ratio",
    aggregate: str | None = None,
    indicator: str | None = None,
    area: str | None = None,
) -> Result:
    """Adjust the estimates so that they add up to a national or regional figure.

    Parameters
    ----------
    target : number, dict, Estimates, path or frame
        One figure; one for each region; `direct` estimates for the nation or the regions; or a
        table with the region, `estimate`, and any of `indicator`, `time` and subgroup columns.
        Without `region`, a dict is by indicator. Indicators are matched by name, but two lone ones
        are taken to be the same, and one with no target is left as it is.
    data : path or frame, optional
        One row an area, with the columns `size` and `region`. Where sizes differ by time or by
        subgroup, it has those columns too. It must cover the same areas as the estimates, and each
        must have an estimate.
    size : str, optional
        Column of each area's population, or its share of it.
    region : str, optional
        Column of the larger areas that the targets describe.
    method : {"ratio", "difference", "mse"}
        Multiply by one factor, add one amount, or move each area in proportion to its MSE.
    aggregate : {"mean", "sum"}, optional
        Whether the target is the areas' mean, weighted by `size`, or their sum, times any `size`.
        By default it is the mean, or with no `size` the sum of a `Total`.
    indicator : str, optional
        Adjust only this indicator.
    area : str, optional
        The column of `data` with the areas. By default "area", or else the first.

    Returns
    -------
    Estimates
        Each MSE gains the square of the adjustment. ``details["benchmark"]`` lists the targets,
        and the tables of coarser levels are added up afresh. An indicator that does not add up,
        such as a quantile or a Gini coefficient, is refused.

    Examples
    --------
    >>> import smallarea as sa
    >>> survey = sa.Survey({"town": ["Ash", "Ash", "Elm", "Elm"], "y": [1, 3, 5, 7]}, area="town")
    >>> towns = {"town": ["Ash", "Elm"], "people": [300, 100]}
    >>> fit = sa.direct(survey, sa.Mean("y")).benchmark(4.5, towns, size="people")
    >>> fit.table["estimate"].tolist()
    [3.0, 9.0]
    """
    one_of("method", method, ["ratio", "difference", "mse"])
    one_of("aggregate", aggregate, [None, "mean", "sum"])
    confidence, self = self.confidence, at_confidence(self, 0.95) if self.errors else self
    targets = Targets.of(self, target, data, size, region, aggregate, indicator, area)
    rows, table = targets.rows, self.table
    before, mse = (table[name].to_numpy() for name in ("estimate", "mse"))
    low, high = intervals.ranges(table["indicator"], self.bounds)

    after, status = before.copy(), table["status"].to_numpy(dtype=object, copy=True)
    directions = _directions(method, before[rows], mse[rows], targets)
    after[rows], held = _adjusted(before[rows], directions, low[rows], high[rows], targets)
    status[rows[held]] = "held at its bound"
    summary = targets.keys.assign(target=targets.values, before=targets.sum(before[rows]))
    _warn_if_far(summary, targets)

    new_mse = mse + np.nan_to_num(after - before) ** 2
    lower, upper = (np.clip(end, low, high) for end in _interval(table, after, new_mse))
    figures = {"estimate": after, "mse": new_mse, "cv": intervals.cv(after, new_mse)}
    which = "" if len(rows) == len(table) else " of the rows with a target"
    note = f"benchmarking ({method}) adds the square of each adjustment to the MSE{which}"
    adjusted = replace(
        self,
        table=table.assign(**figures, lower=lower, upper=upper, status=status),
        errors=_with_adjustment(self, after),
        parameters=self.parameters | {BENCHMARK_TARGETS: _target_of_rows(self, targets)},
        uncertainty=f"{self.uncertainty.rstrip('.')}; {note}.",
    ).rate(self.limits)
    details = _refreshed(adjusted, new_mse - mse, list(summary["indicator"].unique()))
    return at_confidence(replace(adjusted, details=details | {"benchmark": summary}), confidence)


def _target_of_rows(estimates: EstimateTable, targets: Targets) -> pd.Series:
    """Which rows add up to a known figure, so that `suppress` leaves none to subtraction."""
    earlier = estimates.parameters.get(BENCHMARK_TARGETS, pd.Series(dtype=np.int64))
    found = earlier.reindex(estimates.table.index, fill_value=-1)
    found.iloc[targets.rows] = found.max() + 1 + targets.group.astype(np.int64)
    return found


def _with_adjustment(estimates: EstimateTable, after: Floats) -> JointErrors | None:
    """The adjustments are one more error that the rows share, as their squares are in the MSEs."""
    errors = estimates.errors and estimates.errors.following(estimates.table)
    if errors is None:
        return None
    errors = errors.matched(estimates.table)
    moves = np.nan_to_num(after - errors.estimate)[:, None]
    earlier = sum(term.source.startswith("benchmark") for term in errors.terms)
    fit = errors.fit or (fingerprint(errors.estimate),)
    term = Factors(moves, source=f"benchmark {earlier}", fit=fit)
    # Limits such as a table's own margins need not hold for the adjusted figures.
    return replace(errors, terms=(*errors.terms, term), estimate=after.copy(), limits=None)


def _refreshed(adjusted: EstimateTable, added: Floats, changed: list[str]) -> dict[str, Any]:
    """The details, with those that follow from the `changed` indicators redone or removed."""
    details, levels = {}, adjusted.errors.levels if adjusted.errors else {}
    for name, part in adjusted.details.items():
        if name == "mse_parts" and len(part) == len(added):
            part = part.assign(benchmark=part.get("benchmark", 0.0) + added)
        elif name.startswith("estimates_") or name == "changes":
            is_stale = part["indicator"].isin(changed) if "indicator" in part else part.index >= 0
            groups, stale, part = levels.get(name.removeprefix("estimates_")), part, part[~is_stale]
            if groups is not None and is_stale.any():
                weighting = regions.Weighting(None, None, changed)
                fresh = regions.aggregate(Rows.of(adjusted, "benchmark"), groups, weighting).table
                order = positions(stale, both := pd.concat([part, fresh]), adjusted.keys, name)
                part = both.iloc[order[order >= 0]]
            elif is_stale.any():
                warn(
                    f"details['{name}'] no longer agrees with {listing(changed)}, so those rows "
                    "are removed. aggregate() and minus() give them from the adjusted estimates."
                )
            part = part.reset_index(drop=True)
        if len(part) or not len(adjusted.details[name]):
            details[name] = part
    return details


def _interval(table: pd.DataFrame, after: Floats, mse: Floats) -> tuple[Floats, Floats]:
    """The old interval, moved with the estimate and stretched with its standard error."""
    before, old_mse = table["estimate"].to_numpy(), table["mse"].to_numpy()
    moved, stretch = np.nan_to_num(after - before) != 0, np.sqrt(divide(mse, old_mse))
    ends = []
    for name, plain in zip(("lower", "upper"), intervals.symmetric(after, mse), strict=True):
        stretched = after + (table[name].to_numpy() - before) * stretch
        ends.append(np.where(moved, np.where(old_mse > 0, stretched, plain), table[name]))
    return ends[0], ends[1]


def _directions(method: str, estimate: Floats, mse: Floats, targets: Targets) -> Floats:
    """How far each area moves, relative to the others of its region."""
    if method == "difference":
        return np.ones(len(estimate))
    if method == "mse":
        if (unknown := ~np.isfinite(mse)).any():
            raise InputError(
                f"method='mse' needs an MSE, and there is none for {targets.areas(unknown)}. "
                "Use method='ratio' or 'difference'."
            )
        return mse
    positive, negative = targets.sum(estimate > 0) > 0, targets.sum(estimate < 0) > 0
    if (
        mixed := (positive & (negative | (targets.values < 0))) | (negative & (targets.values > 0))
    ).any():
        raise InputError(
            f"The estimates and target of {targets.named(mixed)} differ in sign, so a ratio would "
            "move some areas the wrong way. Use method='difference'."
        )
    return np.abs(estimate)


def _adjusted(
    estimate: Floats, directions: Floats, low: Floats, high: Floats, targets: Targets
) -> tuple[Floats, Flags]:
    """An area that would leave its range is held at the bound, and the others make up for it."""
    group, held = targets.group, np.zeros(len(estimate), dtype=bool)
    low, high, current = np.minimum(low, estimate), np.maximum(high, estimate), estimate
    while True:
        step = divide(targets.values - targets.sum(current), targets.sum(directions * ~held), 0.0)
        proposed = current + step[group] * directions * ~held
        current = np.clip(proposed, low, high)
        if not (outside := current != proposed).any():
            break
        held |= outside
    scale = targets.sum(np.abs(estimate)) + np.abs(targets.values)
    if (missed := np.abs(targets.sum(current) - targets.values) > TOLERANCE * scale).any():
        raise InputError(
            f"The target of {targets.named(missed)} cannot be reached: the estimates would leave "
            "their range, or this method cannot move them because they or their MSEs are zero. "
            "Check the target's units and aggregate=, or use method='difference'."
        )
    return current, held


def _warn_if_far(summary: pd.DataFrame, targets: Targets) -> None:
    factor = divide(summary["target"].to_numpy(), summary["before"].to_numpy(), 1.0)
    if (far := (factor > 5) | ((factor > 0) & (factor < 0.2))).any():
        first = summary[far].iloc[0]
        warn(
            f"The target of {targets.named(far)} is far from what the estimates give "
            f"({first['target']:,.6g} against {first['before']:,.6g}). Check its units, and "
            "whether it is a mean or a sum (aggregate=)."
        )
