"""Sums and differences of a result's rows, with their errors and intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.results import intervals
from smallarea.results.factors import diagonal
from smallarea.results.joint import JointErrors, mapped, variances
from smallarea.results.shapes import Shape
from smallarea.results.table import SUPPRESSED, EstimateTable, Result
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.errors import InputError

#: An interval that is longer still, beside its MSE, says little about those of sums.
MOST_STRETCH = 3.0


@dataclass(frozen=True)
class Rows:
    """A result, with errors that are known to be those of its table."""

    result: EstimateTable
    table: pd.DataFrame
    errors: JointErrors

    @classmethod
    def of(cls, result: EstimateTable, question: str, *, matched: bool = True) -> Rows:
        if result.errors is None:
            raise InputError(f"{question} needs {_lacking(result)}")
        if (errors := result.errors.following(result.table)) is None:
            raise InputError(
                f"{question} needs the table as the method made it, and its estimates or their "
                "order have been changed. Ask first, and change the answer."
            )
        table = result.table.reset_index(drop=True)
        return cls(result, table, errors.matched(table) if matched else errors)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, name: str) -> Floats:
        return self.table[name].to_numpy(dtype=float, na_value=np.nan)

    @cached_property
    def shape(self) -> Shape:
        errors, names = self.errors, self.table["indicator"]
        low, high = intervals.ranges(names, self.result.bounds)
        if errors.limits is not None:
            low, high = np.fmax(low, errors.limits[0]), np.fmin(high, errors.limits[1])
        lower, upper = errors.ends or (self["lower"], self["upper"])
        low, high = np.fmin(low, lower), np.fmax(high, upper)
        reach = intervals.quantile(errors.freedom) * np.sqrt(self["mse"] * errors.inflation)
        position, distinct = pd.factorize(names)
        scales = np.array([errors.scales.get(name, "curve") for name in distinct])[position]
        return Shape(self["estimate"], lower, upper, low, high, reach, scales, errors.freedom)

    @property
    def excess(self) -> Floats:
        """How far each interval's squared length exceeds that of Student's, as a share of it."""
        ratio = divide(self.shape.upper - self.shape.lower, 2 * self.shape.reach, 1.0)
        return np.clip(np.nan_to_num(ratio, nan=1.0), 1, MOST_STRETCH) ** 2 - 1

    @property
    def lean(self) -> Floats:
        """How far each interval's middle is above the estimate, as a share of half its length."""
        shape = self.shape
        lean = divide(shape.upper + shape.lower - 2 * shape.estimate, shape.upper - shape.lower, 0)
        return np.clip(np.nan_to_num(lean), -1, 1)


def _lacking(result: EstimateTable) -> str:
    if question := result.parameters.get("question"):
        return f"estimates, and these are the answer to {question}. Ask it of the estimates."
    return (
        f"to know how the areas' errors move together, and this result of {result.method} does "
        "not say: it was saved before results kept their joint errors, or it was built by hand. "
        "Run the method again."
    )


def combine(
    parts: Sequence[tuple[Rows, Any]],
    keys: pd.DataFrame,
    *,
    n: Any,
    status: np.ndarray,
    note: str,
    bounds: dict[str, tuple[float, float]],
    errors: JointErrors,
    evens_out: bool = False,
    unseen: Callable[[Floats, Floats], Floats] | None = None,
) -> EstimateTable:
    """The sum over `parts` of a sparse matrix times the rows, with 95% intervals.

    `errors` says what the rows do not: any further terms, the sizes, and what adds up. With
    `evens_out`, the rows' samples make one, whose variance needs less inflation than theirs.
    `unseen`, given the estimates and their MSEs, is a variance that widens only the intervals.
    """

    def total(values: Any, power: int = 1) -> Floats:
        return floats(sum(matrix.power(power) @ values(rows) for rows, matrix in parts))

    def by_variance(values: Any) -> Floats:
        """The mean of `values` over the rows that are combined, weighted by their variances."""
        return divide(total(lambda rows: rows["mse"] * values(rows), 2), apart, 0.0)

    estimate, apart = total(lambda rows: rows["estimate"]), total(lambda rows: rows["mse"], 2)
    withheld = total(lambda rows: floats(rows.table["status"] == SUPPRESSED), 2) > 0
    status = np.where(withheld, SUPPRESSED, status).astype(object)
    estimate[total(lambda rows: np.ones(len(rows)), 2) == 0] = np.nan
    results = [rows.result for rows, _ in parts]
    doubts = tuple(dict.fromkeys(name for result in results for name in result.doubts))
    for name in doubts:
        share = by_variance(lambda rows, name=name: floats(rows.table["status"] == name))
        status[(share >= 0.5) & (status == "ok")] = name

    terms = [term for rows, matrix in parts for term in mapped(rows.errors.terms, matrix)]
    terms += errors.terms
    if np.isnan(estimate).any():
        terms = list(mapped(terms, diagonal(np.isfinite(estimate))))
    mse = np.where(np.isnan(apart + estimate), np.nan, variances(terms, len(keys)))

    most = min(rows.errors.max_freedom for rows, _ in parts)
    if all(rows.errors.freedom_adds for rows, _ in parts):  # Satterthwaite's
        spread = total(lambda rows: rows["mse"] ** 2 * _per_freedom(rows), 4)
        freedom = np.minimum(divide(apart**2, spread, np.inf), most)
    else:
        freedom = np.minimum(divide(1, by_variance(_per_freedom), np.inf), most)
    inflation = np.maximum(by_variance(lambda rows: np.nan_to_num(rows.errors.inflation)), 1)
    if evens_out:
        inflation = 1 + (inflation - 1) * divide(total(lambda x: x["mse"] ** 2, 4), apart**2, 1.0)
    # Cumulants add, so the rows' own long or leaning intervals matter less as more are combined.
    stretch = 1 + divide(total(lambda rows: rows["mse"] ** 2 * rows.excess, 4), apart**2, 0.0)
    reach = intervals.quantile(freedom) * np.sqrt(
        mse * inflation * stretch + (unseen(estimate, mse) if unseen else 0)
    )
    lean = divide(total(lambda rows: rows["mse"] ** 1.5 * rows.lean, 3), apart**1.5, 0.0)
    lower, upper = estimate - reach * (1 - lean), estimate + reach * (1 + lean)
    if len(parts) == 1:
        alone = np.diff(parts[0][1].indptr) == 1
        lower = np.where(alone, total(lambda rows: rows.shape.lower), lower)
        upper = np.where(alone, total(lambda rows: rows.shape.upper), upper)

    errors = replace(
        errors, terms=tuple(terms), max_freedom=most, inflation=inflation, is_matched=True
    )
    return EstimateTable.build(
        keys,
        estimate,
        mse,
        n=n,
        status=status,
        interval=(lower, upper),
        degrees_of_freedom=freedom,
        errors=errors,
        method=results[0].method,
        uncertainty=f"{note} {results[0].uncertainty}",
        bounds=bounds,
        complete=all(result.complete for result in results),
        limits=results[0].limits,
        doubts=doubts,
        min_reliable_n=max(result.min_reliable_n for result in results),
    )


def _per_freedom(rows: Rows) -> Any:
    freedom = rows.errors.freedom
    return (
        0.0
        if freedom is None
        else 1 / np.maximum(np.nan_to_num(freedom, nan=np.inf, posinf=np.inf), 1)
    )


def at_confidence(result: Result, confidence: float) -> Result:
    """The same rows with other intervals. So are any tables of intervals among the details."""
    if confidence == result.confidence:
        return result
    rows = Rows.of(result, "An interval at another level", matched=False)
    lower, upper = rows.shape.ends(confidence)
    details = dict(result.details)
    for name, part in details.items():
        if {"mse", "lower", "upper"} <= set(part) and (center := _center_of(part)):
            details[name] = _part_at(part, center, result, confidence)
    ends = None if confidence == 0.95 else (rows.shape.lower, rows.shape.upper)
    return replace(
        result,
        table=rows.table.assign(lower=lower, upper=upper),
        details=details,
        errors=replace(rows.errors, ends=ends),
        confidence=confidence,
    )


def _center_of(part: pd.DataFrame) -> str | None:
    return next((name for name in ("estimate", "change") if name in part), None)


def _part_at(part: pd.DataFrame, center: str, result: Result, confidence: float) -> pd.DataFrame:
    estimate, lower, upper, mse = (floats(part[name]) for name in (center, "lower", "upper", "mse"))
    is_level = center == "estimate" and "indicator" in part and "reliability" in part
    names = part["indicator"] if is_level else pd.Series("", part.index)
    low, high = intervals.ranges(names, result.bounds)
    reach = intervals.quantile(None, result.confidence) * np.sqrt(mse)
    scale = names.map(result.errors.scales if result.errors else {}).to_numpy()
    shape = Shape(estimate, lower, upper, low, high, reach, scale, None, result.confidence)
    lower, upper = shape.ends(confidence)
    return part.assign(lower=lower, upper=upper)
