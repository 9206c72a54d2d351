"""Models whose populations are drawn given the survey, so that they need no refits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.results.intervals import symmetric
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.prediction import Model, Replicates
from smallarea.unit.tabulation import Summary

#: With fewer draws, the ends of a 95% interval lie outside them.
FEWEST_DRAWS = 40


@dataclass(frozen=True, kw_only=True)
class PosteriorModel(Model):
    """The MSE is the draws' mean squared distance from the estimate, and the ends are quantiles."""

    has_mse: bool = True

    def summarize(self, found: Replicates, indicators: list[UnitIndicator]) -> Summary:
        if not self.has_mse:
            return found.estimate, None, None
        with np.errstate(over="ignore", invalid="ignore"):
            mse = np.mean((found.truths - found.estimate[:, None]) ** 2, axis=1)
            if self.replicates < FEWEST_DRAWS:
                return found.estimate, mse, symmetric(found.estimate, mse, self.replicates)
            # With these quantiles a new draw falls between the ends exactly 95 times in 100.
            ends = np.quantile(found.truths, [0.025, 0.975], axis=1, method="weibull")
        interval = np.minimum(ends[0], found.estimate), np.maximum(ends[1], found.estimate)
        return found.estimate, mse, interval
