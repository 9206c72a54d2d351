"""The data in a result, below the operations that `Estimates` adds to it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from smallarea.results import intervals
from smallarea.results.joint import JointErrors
from smallarea.results.store import Saveable
from smallarea.runtime.arrays import floats
from smallarea.runtime.errors import InputError, counted, listing

FIGURES = ["estimate", "mse", "cv", "lower", "upper", "n", "reliability", "status"]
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
        cv = intervals.cv(estimate, mse)
        table = table.assign(estimate=estimate, mse=mse, cv=cv, lower=lower, upper=upper)
        errors = errors and errors.attached(estimate, degrees_of_freedom)
        draft = cls(table.assign(n=n, reliability="", status=status), errors=errors, **attributes)
        return draft.rate(draft.limits)

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row."""
        return list(self.table.columns[: self.table.columns.get_loc("estimate")])

    def rate(self, limits: str | tuple[float, float]) -> Self:
        """Rate reliability by other CV limits: "25/50", "16.5/33.3", or two percentages."""
        limits = intervals.cv_limits(limits)
        ratings = intervals.rate(self.table["cv"].to_numpy(), limits, self.complete)
        return replace(self, table=self.table.assign(reliability=ratings), limits=limits)

    @property
    def heading(self) -> str:
        areas, indicators = (self.table[name].nunique() for name in ("area", "indicator"))
        return f"{self.method}: {counted(indicators, 'indicator')} in {counted(areas, 'area')}"
