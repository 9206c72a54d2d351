"""Estimates scored against a known truth."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.runtime.arrays import Floats, divide
from smallarea.validate.alignment import KeyedValues

#: What is averaged over replicates, for each row of the truth.
TERMS = (
    "estimate",
    "truth",
    "error",
    "absolute",
    "squared",
    "ratio",
    "squared_ratio",
    "covered",
    "width",
    "mse",
    "squared_with_mse",
)


def terms(found: KeyedValues, truth: KeyedValues) -> tuple[Floats, list[str]]:
    """A row for each of `TERMS` and a column for each row of `truth`, NaN where it is unknown."""
    rows, notes = found.rows_for(truth)
    true = truth.take("estimate", np.arange(len(rows)))
    estimate, mse, lower, upper = (
        found.take(c, rows) for c in ("estimate", "mse", "lower", "upper")
    )
    error = estimate - true
    ratio = divide(error, np.abs(true))
    # A fully enumerated area has an interval of no width, which rounding must not spoil.
    slack = 1e-12 * np.abs(true)
    covered = np.where(
        np.isnan(upper - lower), np.nan, (lower - slack <= true) & (true <= upper + slack)
    )
    values = [estimate, true, error, np.abs(error), error**2, ratio, ratio**2, covered]
    values += [upper - lower, mse, np.where(np.isnan(mse), np.nan, error**2)]
    return np.where(np.isnan(error), np.nan, np.array(values)), notes


def by_row(sums: Floats, counts: Floats, replicates: int, relative_to: str) -> pd.DataFrame:
    """The scores of each row of the truth, from the sums and counts of its `terms`."""
    mean = dict(zip(TERMS, divide(sums, counts), strict=True))
    rmse, level = np.sqrt(mean["squared"]), np.abs(mean["truth"])
    own = relative_to == "replicate"
    table = pd.DataFrame(
        {
            "estimate": mean["estimate"],
            "truth": mean["truth"],
            "bias": mean["error"],
            "relative_bias": mean["ratio"] if own else divide(mean["error"], level),
            "rmse": rmse,
            "relative_rmse": np.sqrt(mean["squared_ratio"]) if own else divide(rmse, level),
            "mean_absolute_error": mean["absolute"],
            "coverage": mean["covered"],
            "interval_width": mean["width"],
            "mse": mean["mse"],
            "mse_ratio": divide(mean["mse"], mean["squared_with_mse"]),
            "estimated": counts[0] / replicates,
        }
    )
    gaps = table[["estimate", "relative_bias", "coverage", "mse", "mse_ratio"]].isna().to_numpy().T
    reasons = ["no estimate", "truth is zero", "no interval", "no mse", "no error"]
    return table.assign(status=np.select(list(gaps), reasons, "ok"))


def overall(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's scores for each indicator, averaged over the areas that have one."""
    table = table.assign(
        absolute_relative_bias=table["relative_bias"].abs(),
        actual=divide(table["mse"].to_numpy(), table["mse_ratio"].to_numpy()),
    )
    groups = table.groupby(["method", "indicator"], sort=False)
    names = ["relative_bias", "absolute_relative_bias", "relative_rmse", "rmse"]
    names += ["mean_absolute_error", "coverage", "interval_width"]
    means = groups[names].mean()
    # A ratio of sums: the mean of the areas' own ratios is biased upwards in a short study.
    means["mse_ratio"] = divide(groups["mse"].sum().to_numpy(), groups["actual"].sum().to_numpy())
    means["estimated"] = groups["estimated"].mean()
    return means.reset_index()


#: What each replicate is summed up by, with the term that it averages over areas.
OF_REPLICATE = {
    "bias": "error",
    "mean_absolute_error": "absolute",
    "squared_error": "squared",
    "coverage": "covered",
}


def by_indicator(values: Floats, indicator: np.ndarray, indicators: int) -> Floats:
    """One replicate's `OF_REPLICATE` from its `terms`, with a row an indicator."""
    chosen = values[[TERMS.index(term) for term in OF_REPLICATE.values()]]
    sums = [np.bincount(indicator, np.where(np.isnan(row), 0, row), indicators) for row in chosen]
    counts = [np.bincount(indicator, ~np.isnan(row), indicators) for row in chosen]
    return divide(np.array(sums), np.array(counts)).T
