"""Unit residuals summed up in bins, so that a chart of them shows no respondent."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.runtime.arrays import Floats, floats

#: The fewest residuals in a bin of quantiles. A band needs twice as many, for its three lines.
LEAST_IN_BIN = 10
MOST_BANDS = 12


def in_bins(residuals: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """From `fitted` and `residual`, the tables `residual_quantiles` and `residual_bands`."""
    fitted, residual = (floats(residuals[name]) for name in ("fitted", "residual"))
    known = np.isfinite(fitted + residual)
    tables = {
        "residual_quantiles": _quantiles(np.sort(residual[known])),
        "residual_bands": _bands(fitted[known], residual[known]),
    }
    return {name: table for name, table in tables.items() if len(table) > 1}


def _mean_between(ordered: Floats, low: float = 0.2, high: float = 0.8) -> float:
    """A median would be one unit's value, and a plain mean would follow an extreme one."""
    return float(ordered[round(low * len(ordered)) : round(high * len(ordered))].mean())


def _quantiles(ordered: Floats) -> pd.DataFrame:
    """The bins narrow toward the tails, where a departure from normality shows."""
    from scipy.special import ndtr, ndtri

    count, cuts = len(ordered), [0]
    for cut in np.round(count * ndtr(np.linspace(-3.5, 3.5, 29))).astype(int):
        if min(cut - cuts[-1], count - cut) >= LEAST_IN_BIN:
            cuts.append(cut)
    normal = ndtri((np.arange(1, count + 1) - 0.375) / (count + 0.25))
    bins = np.split(np.arange(count), cuts[1:]) if len(cuts) > 1 else []
    rows = [(len(at), _mean_between(normal[at]), _mean_between(ordered[at])) for at in bins]
    return pd.DataFrame(rows, columns=["units", "normal", "residual"])


def _bands(fitted: Floats, residual: Floats) -> pd.DataFrame:
    order, rows = np.argsort(fitted, kind="stable"), []
    count = min(len(order) // (2 * LEAST_IN_BIN), MOST_BANDS)
    for at in np.array_split(order, count) if count else []:
        own = np.sort(residual[at])
        lines = [_mean_between(own, low, low + 0.3) for low in (0.1, 0.35, 0.6)]
        rows.append((len(at), _mean_between(fitted[at]), *lines))
    return pd.DataFrame(rows, columns=["units", "fitted", "lower", "middle", "upper"])
