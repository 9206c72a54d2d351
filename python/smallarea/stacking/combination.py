"""Several results made into one, whose errors include the choice among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.results.estimates import Estimates
from smallarea.results.factors import Factors, fingerprint, one_each
from smallarea.results.intervals import NORMAL_QUANTILE
from smallarea.results.joint import JointErrors, mapped
from smallarea.runtime.arrays import Floats, divide

FIGURES = ["estimate", "mse", "lower", "upper"]
#: A candidate with more weight than this passes on any doubt of its own.
HEAVY = 0.5


def joined(results: Sequence[Estimates]) -> Estimates:
    """Results for different indicators, as one table by area. Their errors are independent."""
    if len(results) == 1:
        return results[0]
    table = pd.concat([each.table for each in results], ignore_index=True)
    order = np.argsort(pd.factorize(table["area"])[0], kind="stable")
    place, terms, sizes, first = np.argsort(order), list[Factors](), [], 0
    parts = [(each.errors or JointErrors()).matched(each.table) for each in results]
    for each, errors in zip(results, parts, strict=True):
        rows, first = place[first : first + len(each.table)], first + len(each.table)
        terms += mapped(errors.terms, one_each(rows, len(table)).T.tocsr())
        sizes.append(np.broadcast_to(np.nan if errors.sizes is None else errors.sizes, len(rows)))
    table, known = table.take(order).reset_index(drop=True), np.concatenate(sizes)[order]
    errors = JointErrors(
        tuple(terms),
        own=0.0,
        fit=tuple(name for each in parts for name in each.fit),
        adds={name: adds for each in parts for name, adds in each.adds.items()},
        sizes=None if np.isnan(known).all() else known,
        levels=parts[0].levels,
    )
    shared = [name for name in results[0].details if all(name in r.details for r in results)]
    stacked = {n: pd.concat([r.details[n] for r in results], ignore_index=True) for n in shared}
    return replace(
        results[0],
        table=table,
        errors=errors.attached(table["estimate"].to_numpy(), None),
        bounds={name: bounds for each in results for name, bounds in each.bounds.items()},
        complete=all(each.complete for each in results),
        details={name: frame for name, frame in stacked.items() if "indicator" in frame},
    )


def combined(results: Sequence[Estimates], weights: pd.DataFrame, **attributes: Any) -> Estimates:
    """The weighted mean of `results`, in the rows of the first.

    `weights` has a row for each indicator and a column for each result. The MSE is that of their
    mixture: the mean of their own, and the spread between them. The first has the fullest account
    of the errors, so the mean of their own is taken to be no less than its.
    """
    first, heaviest = results[0], weights.max().to_numpy()
    is_complete = all(r.complete for r, w in zip(results, heaviest, strict=True) if w > HEAVY)
    attributes |= {"bounds": first.bounds, "complete": is_complete, "doubts": first.doubts}

    def mixed(tables: list[pd.DataFrame], errors: JointErrors | None) -> Estimates:
        table = tables[0]
        estimate, mse, lower, upper = np.stack([_aligned(each, table) for each in tables], axis=-1)
        shares = weights.loc[table["indicator"]].to_numpy() * np.isfinite(estimate + mse)
        shares = divide(shares, shares.sum(axis=1, keepdims=True), np.eye(len(tables))[0])

        def mean(values: Floats) -> Floats:
            return np.where(shares > 0, shares * values, 0.0).sum(axis=1)

        def own(squares: Floats) -> Floats:
            return np.fmax(mean(squares), squares[:, 0])

        low, high = np.array(
            [first.bounds.get(n, (-np.inf, np.inf)) for n in table["indicator"].unique()]
        ).T
        at = pd.factorize(table["indicator"])[0]
        center = np.clip(mean(estimate), low[at], high[at])
        gaps = np.where(shares > 0, (estimate - center[:, None]) * np.sqrt(shares), 0.0)
        between = (gaps**2).sum(axis=1)
        below, above = (
            np.sqrt(own((end - estimate) ** 2) + NORMAL_QUANTILE**2 * between)
            for end in (lower, upper)
        )
        # Where a candidate allows for an area with no case, so does the whole.
        below = np.where(mean(1.0 * (lower <= low[at, None])) >= HEAVY, center - low[at], below)
        if errors is not None:
            choice = Factors(
                np.nan_to_num(gaps), source="choice", fit=(fingerprint(*errors.fit, gaps.shape),)
            )
            errors = replace(errors.matched(table), own=0.0, is_matched=False, ends=None, scales={})
            errors = replace(errors, terms=(*errors.terms, choice))
        rows = {"n": table["n"].to_numpy(), "status": table["status"].to_numpy(), "errors": errors}
        interval = center - below, center + above
        return Estimates.build(
            table[first.keys], center, own(mse) + between, interval=interval, **rows, **attributes
        )

    result, details = mixed([each.table for each in results], first.errors), dict(first.details)
    for name in [name for name in details if name.startswith("estimates_")]:
        details[name] = mixed(
            [each.details.get(name, details[name][:0]) for each in results], None
        ).table
    if "areas" in details:
        own = ["area", "indicator", "direct", "direct_variance"]
        details["areas"] = details["areas"].filter(own)
    return replace(result, details=details)


def summing_to_one(result: Estimates, share: str) -> Estimates:
    """With each area's categories of `share`, which were modelled apart, scaled to make a whole."""

    def scaled(table: pd.DataFrame) -> pd.DataFrame:
        rows = table["indicator"].str.startswith(f"{share}=")
        sums = table["estimate"].where(rows).groupby(table["area"]).transform("sum")
        scale = divide(1.0, sums.where(rows, 1.0).to_numpy(), 1.0)
        table = table.assign(estimate=table["estimate"] * scale, cv=table["cv"] / scale)
        lower, upper = table["lower"] * scale, table["upper"] * scale
        return table.assign(lower=lower, upper=upper.mask(rows & (upper > 1), 1.0))

    table = scaled(result.table)
    levels = {k: scaled(v) for k, v in result.details.items() if k.startswith("estimates_")}
    errors = result.errors and result.errors.attached(table["estimate"].to_numpy(), None)
    return replace(result, table=table, errors=errors, details=result.details | levels)


def _aligned(table: pd.DataFrame, like: pd.DataFrame) -> Floats:
    """The `FIGURES` of `table`, in the rows of `like`."""
    areas, position = Codes.of(like["area"], "the areas")
    keys = pd.MultiIndex.from_arrays([areas.find(table["area"]), table["indicator"]])
    known = ~keys.duplicated()
    found = keys[known].get_indexer(pd.MultiIndex.from_arrays([position, like["indicator"]]))
    return np.vstack([table[FIGURES].to_numpy(float)[known], np.full(4, np.nan)])[found].T
