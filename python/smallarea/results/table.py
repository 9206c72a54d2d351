"""The data in a result, below the operations that `Estimates` adds to it."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from smallarea.indicators.measures import Adds
from smallarea.results import intervals
from smallarea.results.joint import JointErrors
from smallarea.results.store import Saveable
from smallarea.runtime.arrays import floats
from smallarea.runtime.errors import InputError, counted, listing
from smallarea.runtime.frames import widened

FIGURES = ["estimate", "mse", "cv", "lower", "upper", "n", "reliability", "status"]
SUPPRESSED = "suppressed"
#: What an indicator's default name tells, for a result that does not say how it adds up.
_BY_NAME: dict[Adds, str] = {
    "total": r"total\(|population$|count$",
    "ratio": r"ratio\(",
    "no": r"(gini|quantile|quintile_ratio)\(",
    "unknown": r"custom\(",
}
Result = TypeVar("Result", bound="EstimateTable")


@dataclass(frozen=True, eq=False, repr=False)
class EstimateTable(Saveable):
    table: pd.DataFrame
    method: str
    uncertainty: str
    parameters: dict[str, Any] = field(default_factory=dict)
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    complete: bool = True
    limits: tuple[float, float] = intervals.PRESETS["25/50"]
    _: KW_ONLY
    errors: JointErrors | None = None
    confidence: float = 0.95
    doubts: tuple[str, ...] = ()
    min_reliable_n: float = 0
    min_records: float | None = None
    about: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        keys: pd.DataFrame | Mapping[str, Any],
        estimate: Any,
        mse: Any,
        *,
        n: Any,
        status: Any = "ok",
        interval: tuple[Any, Any] | None = None,
        degrees_of_freedom: Any = None,
        errors: JointErrors | None = None,
        **attributes: Any,
    ) -> Self:
        """Assemble the table from flat arrays. `keys` has `area`, `indicator` and any others.

        `mse=None` means that it was not estimated. The interval is symmetric unless given, and is
        cut to the indicator's `bounds`. `attributes` are the class's own, apart from `table`.
        Give `degrees_of_freedom` with an `interval` too, so that other levels can be found.
        """
        table = pd.DataFrame(keys).reset_index(drop=True)
        if taken := [name for name in table.columns if name in FIGURES]:
            raise InputError(f"Results have their own column {listing(taken)}. Rename yours.")
        estimate = floats(estimate).ravel()
        mse = np.full(len(table), np.nan) if mse is None else floats(mse).ravel()
        lower, upper = interval or intervals.symmetric(estimate, mse, degrees_of_freedom)
        low, high = intervals.ranges(table["indicator"], attributes.get("bounds") or {})
        lower, upper = (np.clip(floats(end).ravel(), low, high) for end in (lower, upper))
        figures = estimate, mse, intervals.cv(estimate, mse), lower, upper, n, np.nan, status
        table = widened(table, **dict(zip(FIGURES, figures, strict=True)))
        errors = errors and errors.attached(estimate, degrees_of_freedom)
        draft = cls(table, errors=errors, **attributes)
        return draft.rate(draft.limits)

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row."""
        return list(self.table.columns[: self.table.columns.get_loc("estimate")])

    def adds(self, indicator: str) -> Adds:
        """How a larger area's figure follows from its areas'.

        As a "total", as a "mean" weighted by population, as a "ratio" weighted by its denominator,
        in "no" way, or in a way that is "unknown".
        """
        if "question" in self.parameters:
            return "no"
        if self.errors is not None and indicator in self.errors.adds:
            return self.errors.adds[indicator]
        return next((k for k, name in _BY_NAME.items() if re.match(name, str(indicator))), "mean")

    def rate(self, limits: str | tuple[float, float]) -> Self:
        """Rate reliability by other CV limits: "25/50", "16.5/33.3", or two percentages."""
        limits = intervals.cv_limits(limits)
        if question := self.parameters.get("question"):
            raise InputError(f"The answer to {question} has no CV. Rate the estimates, then ask.")
        doubtful: Any = bool(self.doubts) and self.table["status"].isin(self.doubts).to_numpy()
        if self.min_reliable_n:
            n, mse = (self.table[x].to_numpy(float, na_value=np.nan) for x in ("n", "mse"))
            doubtful = doubtful | ((n > 0) & (n < self.min_reliable_n) & (mse > 0))
        ratings = intervals.rate(self.table["cv"].to_numpy(), limits, self.complete, doubtful)
        return replace(self, table=self.table.assign(reliability=ratings), limits=limits)

    @property
    def heading(self) -> str:
        areas, indicators = (self.table[name].nunique() for name in ("area", "indicator"))
        return f"{self.method}: {counted(indicators, 'indicator')} in {counted(areas, 'area')}"
