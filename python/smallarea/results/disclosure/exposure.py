"""Which figures rest on so few records that they would give a respondent away."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from smallarea.results import series
from smallarea.results.table import EstimateTable
from smallarea.results.targets import positions
from smallarea.runtime.arrays import Flags, Floats, floats

#: With two records, either respondent could work out the other's value.
MIN_RECORDS = 3
#: The table of `details` for rows that rest on fewer records than that, where `n` does not say so.
FEW_RECORDS = "few_records"
#: Methods whose figure for an area is its own sample's, and those that weigh other areas' records.
DIRECT = ("direct", "smooth_variances", "greg", "data_integrator")
REWEIGHTED = ("reweight", "synthesize", "project", "age")
#: A model's estimate that goes this much of the way to the direct one is as good as direct.
MOST_SHRINKAGE = 0.9


def few_records(keys: pd.DataFrame, records: Any) -> dict[str, pd.DataFrame]:
    """The entry of `details` for a method that counted the `records` behind each row, if any."""
    records = floats(records).ravel()
    is_few = (records > 0) & (records < MIN_RECORDS)
    listed = keys[is_few].assign(records=records[is_few]).reset_index(drop=True)
    return {FEW_RECORDS: listed} if len(listed) else {}


def beside(estimates: EstimateTable, name: str, column: str) -> Floats:
    """A column of one of the details, by row of the estimates. NaN where it has none."""
    part, table = estimates.details.get(name), estimates.table
    if part is None or column not in part or "area" not in part or part.empty:
        return np.full(len(table), np.nan)
    keys = [key for key in estimates.keys if key in part]
    part = part.sort_values(column).drop_duplicates(keys)
    return np.append(floats(part[column]), np.nan)[positions(table, part, keys, name)]


def records_of(estimates: EstimateTable) -> Floats:
    """`n`, corrected where it counts the members of one household, or the records are borrowed."""
    listed = beside(estimates, FEW_RECORDS, "records")
    n = estimates.table["n"].to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(listed), n, listed)


def is_thin(records: Any, least: float) -> Flags:
    return np.asarray((records > 0) & (records < least))


def is_direct(estimates: EstimateTable) -> bool:
    """An M-quantile estimate that is adjusted for bias adds its area's whole mean residual."""
    adds_residuals = estimates.parameters.get("bias_adjusted")
    return bool(estimates.method in DIRECT or estimates.min_reliable_n or adds_residuals)


def exposed(estimates: EstimateTable, least: float) -> Flags:
    """The rows whose figure is, or nearly is, that of fewer than `least` records."""
    table = estimates.table
    if estimates.method in REWEIGHTED:
        found = is_thin(beside(estimates, FEW_RECORDS, "records"), least)
        if estimates.about.get("questions"):
            # The answer to a question has only `n` to show that a whole subgroup is rare.
            kind = series.kinds(table[estimates.keys])[0]
            found |= is_thin(np.bincount(kind, np.nan_to_num(floats(table["n"]))), least)[kind]
        is_own = beside(estimates, "shrinkage", "gamma") >= MOST_SHRINKAGE
        return found | (is_own & is_thin(floats(table["n"]), least))
    thin = is_thin(records_of(estimates), least)
    if is_direct(estimates) or not thin.any():
        return thin
    return thin & _follows_its_sample(estimates)


def _follows_its_sample(estimates: EstimateTable) -> Flags:
    table, direct = estimates.table, beside(estimates, "areas", "direct")
    estimate, kind = floats(table["estimate"]), series.kinds(table[estimates.keys])[0]
    middle = pd.Series(estimate).groupby(kind).transform("median").to_numpy()
    spread = pd.Series(np.abs(estimate - middle)).groupby(kind).transform("median").to_numpy()
    # Not every method states its shrinkage, but an extreme value that shows through tells of it.
    reach = np.abs(direct - middle)
    shows = (reach > 5 * spread) & (np.abs(estimate - direct) <= (1 - MOST_SHRINKAGE) * reach)
    is_counted = (floats(table["mse"]) == 0) & (estimates.method != "spree")
    return shows | is_counted | (beside(estimates, "areas", "shrinkage") >= MOST_SHRINKAGE)


def has_rare_category(covariates: pd.DataFrame | None, records: float, least: float) -> bool:
    """Whether a category of a covariate, which has a coefficient to itself, has too few records."""
    if covariates is None or covariates.empty:
        return False
    terms, shares = covariates["term"].astype(str), covariates["survey_mean"].astype(float)
    is_dummy = np.isclose(covariates["survey_sd"].astype(float) ** 2, shares * (1 - shares))
    rest = 1 - shares[is_dummy].groupby(terms.str.partition("[")[0]).sum()
    counts = records * np.append(shares[is_dummy], rest)
    return bool(((counts > 1e-6) & (counts < least - 1e-6)).any())
