"""Each area's mean logarithm in a survey, and whether its values are lognormal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.area.responses import Response
from smallarea.area.scales import Log
from smallarea.area.variance_function import VarianceFunction
from smallarea.data.columns import numbers, rows_named
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError


@dataclass(frozen=True)
class LogMeans:
    """What the survey says of each area. Means are NaN where it has no record."""

    n: Ints
    #: The number of independent records that its weights and clusters are worth.
    effective: Floats
    mean: Floats
    mean_log: Floats
    #: The variance of the logarithms within each area, and its degrees of freedom.
    within: Floats
    freedom: Floats
    pooled: float
    #: The variance of the values themselves, where the area's sample shows one.
    variance: Floats
    #: Whether the values' means, and their logarithms' skew and tails, agree with the lognormal.
    has_lognormal_mean: bool
    has_lognormal_shape: bool

    @classmethod
    def of(
        cls, survey: Survey, name: str, area_of: Ints, count: int, shift: float, unit_variance: str
    ) -> LogMeans:
        values, weights = numbers(survey.data, name, "the survey"), survey.weights.to_numpy()
        if (outside := values + shift <= 0).any():
            raise InputError(
                f"'{name}' has no logarithm in {rows_named(outside)} of the survey, where it is "
                f"zero or negative. A shift above {0 - values.min():g} would do, such as "
                f"shift={1 - values.min():g}."
            )
        if (weights < 0).any():
            raise InputError("log_eblup cannot use negative weights. Calibrate within bounds.")
        total = np.bincount(area_of, weights, count)

        def mean(of: Floats) -> Floats:
            return divide(np.bincount(area_of, weights * of, count), total)

        logs = np.log(values + shift)
        effective = divide(total**2, np.bincount(area_of, weights**2, count), 0.0)
        gaps = logs - np.nan_to_num(mean(logs))[area_of]
        squares, freedom = effective * np.nan_to_num(mean(gaps**2)), np.maximum(effective - 1, 0)
        least = (1e-12 * np.abs(logs).max()) ** 2
        if freedom.sum() < 1e-9 or squares.sum() <= least * freedom.sum():
            raise InputError(
                f"'{name}' does not vary within any area, so its sampling variance is unknown. "
                "For one figure an area, use fay_herriot with transform='log'."
            )
        kish = effective
        if survey.psu is not None:
            shares = weights * divide(1, total, 0.0)[area_of]
            effective = _clustered(survey, area_of, shares, gaps, kish)
            # Records of one cluster are alike, and so show less of the variance.
            freedom = kish * (1 - divide(1, effective, 1.0)) * (kish > 0)
        pooled = float(squares.sum() / freedom.sum())
        # An area with one record, or with equal ones, would pass for exact.
        own = (unit_variance == "area") & (freedom > 0.5) & (squares > least * freedom)
        within = np.where(own, divide(squares, freedom), pooled)
        n = np.bincount(area_of[weights > 0], minlength=count)
        freedom = np.where(own, freedom, freedom.sum())
        means, kept = mean(values), 1 - divide(1, effective, 1.0)
        variance = divide(mean((values - np.nan_to_num(means)[area_of]) ** 2), kept * (kept > 1e-9))
        # In a lognormal area this is the sample's arithmetic mean over its geometric mean.
        ratios = (means + shift) / np.exp(mean(logs) + np.minimum(within * kept / 2, 500))
        standard = divide(gaps, np.sqrt(within * kept * (kept > 1e-9))[area_of])
        standard = standard[(weights > 0) & (n[area_of] > 3) & np.isfinite(standard)]
        checks = _agrees(ratios[n > 1] - 1, kish[n > 1]), _is_bell_shaped(standard)
        return cls(n, effective, means, mean(logs), within, freedom, pooled, variance, *checks)

    def responses(self, name: str, scale: Log) -> tuple[Response, Response]:
        """On the variable's own scale, and on that of the model."""
        variance = divide((self.mean + scale.shift) ** 2 * np.expm1(self.within), self.effective)
        own = Response(name, self.mean, variance, self.n.astype(float), name, scale.bounds)
        return own, replace(own, direct=self.mean_log, variance=divide(self.within, self.effective))

    def arithmetic_means(self, name: str) -> Response:
        """The means themselves, for values that are not lognormal."""
        freedom = np.where(np.isnan(self.variance), 0, np.maximum(self.effective - 1, 0))
        own = divide(np.nan_to_num(self.variance), self.effective, 0.0)
        function = VarianceFunction(divide(1, self.effective), False, own, freedom)
        return Response(name, self.mean, own, self.n.astype(float), name, function=function)


def _clustered(survey: Survey, area_of: Ints, shares: Floats, gaps: Floats, kish: Floats) -> Floats:
    """Effective sizes, from how much less two records differ if they share a cluster."""
    cell = pd.factorize(survey.sampling.cluster.astype(np.int64) * len(kish) + area_of)[0]

    def pairs(group: Any) -> Floats:
        """Over the pairs of records in each group: their weight, and half their squared gaps."""
        size, first, second = (np.bincount(group, (shares > 0) * gaps**k) for k in range(3))
        return floats([(size * (size - 1)).sum(), (size * second - first**2).sum()])

    inside = pairs(cell)
    across = pairs(area_of) - inside
    if not inside[0]:
        return kish
    # With one cluster an area, its effect cannot be told from the area's, and counts as that.
    ratio = divide(inside[1] * across[0], inside[0] * across[1], 1.0) if across[0] else 1.0
    correlation = float(np.clip(1 - ratio, 0, 1))
    of_clusters = np.bincount(area_of, shares * np.bincount(cell, shares)[cell], len(kish))
    return divide(1, correlation * of_clusters + (1 - correlation) * divide(1, kish, 0.0), 0.0)


def _agrees(gaps: Floats, weights: Floats) -> bool:
    """Whether the areas' relative gaps are small on average, or could be chance."""
    mean = np.average(gaps, weights=weights)
    error = np.linalg.norm(weights * (gaps - mean)) / weights.sum()
    return bool(len(gaps) < 5 or abs(mean) < max(0.015, 3 * error))


def _is_bell_shaped(values: Floats) -> bool:
    if len(values) < 20:
        return True
    skew, excess = np.mean(values**3), np.mean(values**4) - 3
    skew_error, excess_error = np.sqrt(np.array([6, 24]) / len(values))
    return bool(abs(skew) < max(0.3, 4 * skew_error) and excess < max(1, 5 * excess_error))
