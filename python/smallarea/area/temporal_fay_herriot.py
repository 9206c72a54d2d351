"""Area-level models that borrow strength over time, and over space and time together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.area.correlated.effects import TimeEffects
from smallarea.area.correlated.grid import Grid, on_grid
from smallarea.area.direct_results import direct_periods, direct_table
from smallarea.area.inputs import WHERE, Rows
from smallarea.area.linearization import fit_problems
from smallarea.area.options import (
    BackTransform,
    Criterion,
    Family,
    Options,
    Structure,
    Transform,
    WithoutVariance,
)
from smallarea.area.periods import in_time_order
from smallarea.area.predictions import (
    Fitted,
)
from smallarea.area.problem import read_model
from smallarea.area.reporting import report
from smallarea.area.ridge import regularized
from smallarea.data.codes import Codes
from smallarea.data.columns import column, find_column
from smallarea.data.neighbors import Neighbors
from smallarea.data.read import Source, read
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Flags, Ints, divide
from smallarea.runtime.errors import InputError
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method


@method
def temporal_fay_herriot(
    formula: str,
    data: Source,
    area: str = "area",
    time: str = "time",
    variance: str | None = None,
    neighbors: Neighbors | Source | None = None,
    autocorrelated: bool = True,
    *,
    method: Criterion = "reml",
    periods: Sequence[Any] | None = None,
    changes: Literal["consecutive", "all", "none"] | Sequence[Sequence[Any]] = "consecutive",
    structure: Structure = "sar",
    rho: float | None = None,
    direct: Estimates | Source | None = None,
    n: str | None = None,
    mse: Literal["analytic", "bootstrap", "none"] | None = None,
    exact: bool | None = None,
    transform: Transform | None = None,
    back_transform: BackTransform = "corrected",
    shift: float = 0,
    effective_size: str | None = None,
    family: Family | None = None,
    exposure: str | None = None,
    smooth: bool = True,
    ridge: bool | None = None,
    standard_error: str | None = None,
    margin_of_error: str | None = None,
    margin_level: float | None = None,
    cv: str | None = None,
    without_variance: WithoutVariance | None = None,
    bounds: Sequence[float] | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Steady a panel of area estimates by a regression and by each area's other periods.

    Each area has a lasting effect and one for each period (Rao and Yu). With `neighbors` the
    lasting effects are spatially correlated (Marhuenda, Molina and Morales). Options that are not
    described here are those of `fay_herriot` and `spatial_fay_herriot`.

    Parameters
    ----------
    data : path or frame
        A row for each area and period. Rows may be missing, and one whose direct estimate is blank
        is predicted. With `direct`, a row an area will do if the covariates do not change.
    time : str
        Column of periods. Numbers and dates keep their spacing, so a skipped year is a gap.
    autocorrelated : bool
        Whether the effects of the periods follow an AR(1) process, or are independent.
    periods : list, optional
        Every period in order, one step apart, where their labels do not show that.
    changes : {"consecutive", "all", "none"} or list of pairs
        The changes between periods to estimate.
    mse : {"analytic", "bootstrap", "none"}, optional

    Returns
    -------
    Estimates
        The table has a `time` column. `parameters` has `area_variance`, `time_variance` (of the
        innovations), `time_rho` and, with neighbors, `rho`. `details["changes"]` has `area`,
        `indicator`, `from`, `to`, `estimate`, `mse`, `lower` and `upper`.

    References
    ----------
    Rao and Yu (1994), Canadian Journal of Statistics 22, 511-528.
    Marhuenda, Molina and Morales (2013), Computational Statistics and Data Analysis 58, 308-325.

    Examples
    --------
    >>> import smallarea as sa
    >>> panel = {"area": list("aabbcc"), "time": [1, 2] * 3, "y": [1, 3, 7, 5, 9, 11], "v": 1.0}
    >>> fit = sa.temporal_fay_herriot("y ~ 1", panel, variance="v", autocorrelated=False)
    >>> fit.details["changes"]["estimate"].round(2).tolist()
    [1.0, -1.0, 1.0]
    """
    options = from_arguments(Options, locals())
    uncertainty = options.uncertainty(("analytic", "bootstrap"))
    rows = Rows.read(_panel(data, area, time, direct), area, time)
    times = column(rows.frame, time, WHERE)
    rows, steps = in_time_order(rows, times, periods, spacing_matters=autocorrelated)
    assert rows.periods is not None
    effects = TimeEffects(steps, bool(autocorrelated), lasting=neighbors is None)
    problem, design, weights = read_model(formula, rows, options, 2 + effects.autocorrelated)
    grid = Grid(problem, design)
    model = grid.model(effects, weights, options)
    _require_repeats(model.observed, effects)
    pairs, levels = _pairs(changes, rows.periods), np.eye(len(steps))
    targets = np.vstack([levels, levels[pairs[:, 1]] - levels[pairs[:, 0]]])

    def fit() -> Estimates:
        parts = fit_problems([problem], grid.fitter(model, targets, False, exact), uncertainty)
        parts = regularized(parts, design, options)
        estimates, fitted = report(parts, design, "temporal_fay_herriot"), parts[0][1]
        details = {**estimates.details, "changes": _changes(estimates, fitted, grid, pairs)}
        return replace(estimates, details=details)

    return fit


def _panel(data: Source, area: str, time: str, direct: Estimates | Source | None) -> Source:
    """Covariates that do not change are repeated for each period of the direct estimates."""
    if direct is None or isinstance(data, Estimates):
        return data
    frame = read(data, WHERE, text=[area])
    if find_column(frame, time) is not None:
        return frame
    times = direct_periods(direct_table(direct), time).drop_duplicates().sort_values()
    return frame.merge(times.rename(time), how="cross")


def _require_repeats(observed: Flags, effects: TimeEffects) -> None:
    together = np.triu(observed.T.astype(float) @ observed, 1) > 0
    lags = np.unique((effects.steps - effects.steps[:, None])[together])
    if len(lags) == 0:
        raise InputError(
            "No area has direct estimates for two periods, so lasting effects cannot be told from "
            "passing ones. Use fay_herriot or spatial_fay_herriot."
        )
    if len(lags) == 1 and effects.autocorrelated and effects.lasting:
        raise InputError(
            "Autocorrelation cannot be told from a lasting area effect without three periods. "
            "Pass autocorrelated=False."
        )


def _pairs(changes: str | Sequence[Sequence[Any]], periods: Codes) -> Ints:
    """The positions of the periods before and after each change."""
    if isinstance(changes, str):
        pairs = np.column_stack(np.triu_indices(len(periods) * (changes != "none"), 1))
        return pairs[pairs[:, 1] - pairs[:, 0] == 1] if changes == "consecutive" else pairs
    if not np.iterable(changes) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in changes
    ):
        raise InputError(f"changes= lists pairs of periods, as in [(2019, 2023)], not {changes!r}.")
    ends = [end for pair in changes for end in pair]
    return periods.locate(ends, "changes=", "the data's periods").reshape(-1, 2)


def _changes(estimates: Estimates, fit: Fitted, grid: Grid, pairs: Ints) -> pd.DataFrame:
    """The errors of two periods keep the correlation that they have on the model's scale."""
    table, prediction = estimates.table, fit.on_grid
    assert prediction is not None
    row_of = on_grid(np.arange(len(table)) + 1, grid.cells, grid.shape) - 1
    areas = pd.unique(grid.area_of)
    at, pair = np.nonzero((row_of[areas][:, pairs] >= 0).all(axis=2))
    area, target = areas[at], grid.shape[1] + pair
    (first, last), errors = pairs[pair].T, prediction.mse
    before, after = table.iloc[row_of[area, first]], table.iloc[row_of[area, last]]
    shared = errors[area, first] + errors[area, last] - errors[area, target]
    scale = divide(before["mse"].to_numpy(), errors[area, first], 0.0)
    scale *= divide(after["mse"].to_numpy(), errors[area, last], 0.0)
    mse = np.maximum(
        before["mse"].to_numpy() + after["mse"].to_numpy() - shared * np.sqrt(scale), 0
    )
    change = after["estimate"].to_numpy() - before["estimate"].to_numpy()
    reach = prediction.multiple()[area, target] * np.sqrt(mse)
    keys = before[["area", "indicator"]].reset_index(drop=True)
    keys["from"], keys["to"] = before["time"].array, after["time"].array
    return keys.assign(estimate=change, mse=mse, lower=change - reach, upper=change + reach)
