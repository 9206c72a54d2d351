"""Every area's weights as arrays, on which `Weights`, its estimates and its rows are built."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smallarea.data.geography import Geography
from smallarea.data.survey import Survey
from smallarea.microsim.assessment import fit_table
from smallarea.microsim.fractional import Fitted
from smallarea.microsim.problem import Problem
from smallarea.microsim.selection import Selection
from smallarea.runtime.arrays import Floats, floats
from smallarea.runtime.work import Work


@dataclass(frozen=True, eq=False, repr=False)
class AreaWeights:
    method: str
    survey: Survey
    problem: Problem
    fitted: Fitted
    selection: Selection | None = None

    @property
    def geography(self) -> Geography:
        return self.problem.linked.geography

    @property
    def reconciled(self) -> pd.DataFrame:
        return self.problem.linked.reconciled

    @property
    def totals(self) -> Floats:
        """What the weights add up to: a row an area, and a column a cell of the tables."""
        return (self.selection or self.fitted).totals

    @cached_property
    def fit(self) -> pd.DataFrame:
        linked, selection = self.problem.linked, self.selection
        if selection is None:
            proven = self.fitted.lower_bounds[linked.levels[-1].of_area] > 0
            fit = fit_table(linked, self.totals, self.fitted.spread, proven, is_whole=False)
            return fit.assign(iterations=self.fitted.passes.astype(int))
        fit = fit_table(linked, self.totals, selection.spread, selection.excused, is_whole=True)
        fit.insert(3, "lower_bound", selection.lower_bounds)
        # Errors that are equal can still differ in their last digits.
        fit.insert(4, "optimal", np.isclose(fit["tae"], selection.lower_bounds, 2e-6, 1e-6))
        return fit

    def _rows(self, positions: Sequence[int]) -> Floats:
        """The weights of a few areas, by position: a row an area."""
        if self.selection is not None:
            return floats(self.selection.counts[list(positions)].toarray())
        kernel = self.problem.records.kernel(Work())
        return kernel.weights(self.fitted.solution(self.problem), list(positions)).reshape(
            len(positions), -1
        )
