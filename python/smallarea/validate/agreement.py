"""Estimates against direct ones: the diagnostics of Brown, Chambers, Heady and Heasman (2001).

Each function takes one indicator's rows that have both, with the columns `estimate`, `mse`,
`direct`, `direct_variance`, `test_variance`, `size` and `region`.
"""

from __future__ import annotations

from bisect import bisect_left
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc, chdtrc, chdtri, fdtrc, fdtri, ndtr

from smallarea.results.intervals import NORMAL_QUANTILE
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import counted, listing
from smallarea.validate.checks import Findings, percent

LEAST_AREAS = 5
#: A variance from this many records is trusted as much as the curve through all the areas.
CURVE_RECORDS, LEAST_FOR_CURVE = 30, 12


def steadied(variance: Floats, n: Floats, estimate: Floats) -> Floats:
    """Direct variances, raised toward a curve in the sample size and the level where they are low.

    A thin sample that happens to miss the tail gives both a low estimate and a low variance. Taken
    as known, such variances make sound estimates fail the tests.
    """
    known = (variance > 0) & np.isfinite(variance) & (n > 0) & np.isfinite(estimate)
    if known.sum() < LEAST_FOR_CURVE:
        return variance
    own, size, level = variance[known], n[known], estimate[known]
    columns = [np.ones(len(own)), np.log(size), *([np.log(level)] if level.min() > 0 else [])]
    design = np.column_stack(columns)
    # The log of a variance on k degrees of freedom runs low by about 1 / k.
    logs = np.log(own) + 1 / np.maximum(size - 1, 1)
    curve = np.exp(design @ np.linalg.lstsq(design, logs, rcond=None)[0])
    result = variance.copy()
    result[known] += np.maximum(curve - own, 0) * CURVE_RECORDS / (CURVE_RECORDS + size)
    return result


def check_agreement(
    findings: Findings, subject: Any, rows: pd.DataFrame, limit: float, independent: bool
) -> None:
    """`limit` is the CV below which an estimate is reliable."""
    if len(rows) < LEAST_AREAS:
        reason = f"It needs {LEAST_AREAS} areas with a direct estimate, and has {len(rows)}."
        findings.skip(subject, "bias", reason)
        return
    _bias(findings, subject, rows, independent)
    # A variance of zero comes from one sampled cluster far more often than from a full count.
    known = rows[rows["mse"].notna() & (rows["direct_variance"] > 0)]
    if len(known) < LEAST_AREAS:
        reason = f"It needs {LEAST_AREAS} areas with an MSE and a positive direct variance."
        findings.skip(subject, "goodness_of_fit", reason)
        return
    _fit_and_coverage(findings, subject, known)
    _calibration(findings, subject, known)
    _precision(findings, subject, known, limit)


def _bias(findings: Findings, subject: Any, rows: pd.DataFrame, independent: bool) -> None:
    """Whether direct estimates regressed on the model's follow the line of equality.

    An estimate that uses its area's own sample shares its error, with a covariance of at most the
    smaller of the two variances. That alone steepens the line, so the test allows for it.
    """
    model, direct, count = rows["estimate"].to_numpy(), rows["direct"].to_numpy(), len(rows)
    gap, centered = direct - model, model - model.mean()
    spread = centered @ centered
    if spread <= 1e-24 * (model @ model) or np.abs(gap).max() <= 1e-12 * np.abs(model).max():
        reason = "The estimates do not vary, or are the direct ones, so there is no line to test."
        findings.skip(subject, "bias", reason)
        return
    loadings = np.array([np.full(count, 1 / count), centered / spread])
    shift, tilt = loadings @ gap
    # HC3, since sampling variances differ from area to area.
    leverage = np.minimum(1 / count + centered**2 / spread, 1 - 1e-9)
    scores = loadings * (gap - shift - tilt * centered) / (1 - leverage)
    covariance = scores @ scores.T
    shared = np.fmin(rows["mse"], rows["direct_variance"]).fillna(0).sum()
    allowance = 0.0 if independent else shared / spread
    statistic, p_value = _wald([shift, tilt - np.clip(tilt, 0, allowance)], covariance, count)
    line = {"indicator": subject, "areas": count, "intercept": shift - tilt * model.mean()}
    line |= {"slope": 1 + tilt, "slope_std_error": np.sqrt(covariance[1, 1])}
    line |= {"slope_allowed": 1 + allowance, "mean_difference": -shift, "p_value": p_value}
    line["p_value_published"] = _wald([shift, tilt], covariance, count)[1]
    findings.keep("bias", pd.DataFrame([line]))
    # Scheffe's range, which holds the slope whenever the joint test passes.
    reach = np.sqrt(2 * fdtri(2, count - 2, 1 - findings.alpha) * covariance[1, 1])
    finding = (
        f"Direct estimates rise with these at a slope of {1 + tilt:.2f}, where chance allows "
        f"{1 - reach:z.2f} to {1 + allowance + reach:.2f}, and are {_rounded(abs(shift))} "
        f"{'higher' if shift > 0 else 'lower'} on average."
    )
    advice = (
        "Taken together, that is more than chance would give. The estimates look biased: review "
        "the covariates and any transformation."
    )
    assurance = "That is no sign of bias."
    findings.add(subject, "bias", finding, statistic, p_value, advice=advice, assurance=assurance)


def _rounded(size: float) -> str:
    return f"{float(f'{size:.3g}'):,.12g}"


def _wald(distance: Any, covariance: Floats, count: int) -> tuple[float, float]:
    errors = np.sqrt(np.diag(covariance))
    if not errors.all():
        return (np.inf, 0.0) if np.any(distance) else (0.0, 1.0)
    z = np.asarray(distance) / errors
    statistic = z @ np.linalg.pinv(covariance / np.outer(errors, errors)) @ z / 2
    return statistic, fdtrc(2, count - 2, statistic)


def _fit_and_coverage(findings: Findings, subject: Any, rows: pd.DataFrame) -> None:
    z, count = rows["z"].to_numpy(), len(rows)
    finding = (
        f"Squared gaps from the direct estimates average {z @ z / count:.2f} times the two "
        f"variances together, over {counted(count, 'area')}, where chance allows up to "
        f"{chdtri(count, findings.alpha) / count:.2f}."
    )
    advice = "The model misses real differences, or the variances are too small."
    p_value = chdtrc(count, z @ z)
    findings.add(subject, "goodness_of_fit", finding, z @ z, p_value, advice=advice, assurance="")
    # Brown's narrowed intervals fail to overlap exactly when this holds.
    apart = int((np.abs(z) > NORMAL_QUANTILE).sum())
    most = bisect_left(range(count), True, key=lambda k: bdtrc(k, count, 0.05) < findings.alpha)
    finding = (
        f"The intervals, narrowed for this test, miss the direct ones in {apart:,} of "
        f"{counted(count, 'area')} ({percent(apart / count)}), where chance allows up to {most:,}."
    )
    p_value = bdtrc(apart - 1, count, 0.05) if apart else 1.0
    advice = "They look too narrow."
    covered = 1 - apart / count
    findings.add(subject, "coverage", finding, covered, p_value, advice=advice, assurance="")


def _calibration(findings: Findings, subject: Any, rows: pd.DataFrame) -> None:
    """How far the estimates would have to be scaled to add up to the direct ones."""
    sums = rows[["estimate", "direct"]].mul(rows["size"], axis=0)
    sums["variance"] = rows["size"] ** 2 * (rows["mse"] + rows["test_variance"])
    groups = sums.assign(size=rows["size"], areas=1).groupby(rows["region"], sort=False).sum()
    groups = groups[groups["size"] > 0]
    z = (groups["estimate"] - groups["direct"]) / np.sqrt(groups["variance"])
    table = groups[["estimate", "direct"]].div(groups["size"], axis=0)
    table = table.assign(ratio=divide(groups["direct"], groups["estimate"]), z=z)
    table = table.assign(p_value=2 * ndtr(-z.abs()), areas=groups["areas"]).reset_index()
    table.insert(0, "indicator", subject)
    findings.keep("calibration", table)
    ratio = float(divide(groups["direct"].sum(), groups["estimate"].sum()))
    weighting = "equally" if rows["size"].nunique() == 1 else "by size"
    finding = (
        f"Averaged over the sampled areas, weighted {weighting}, the direct estimates come to "
        f"{ratio:.3f} times these."
    )
    if len(table) > 1:
        worst = table.loc[table["z"].abs().idxmax()]
        finding += f" The clearest gap is in {listing([worst['region']])}: {worst['ratio']:.3f}."
    advice = "Benchmark the estimates, or add a covariate for the region."
    findings.add(subject, "calibration", finding, ratio, chdtrc(len(z), z @ z), advice=advice)


def _precision(findings: Findings, subject: Any, rows: pd.DataFrame, limit: float) -> None:
    before, after = rows["direct_cv"], rows["cv"]
    gain = 1 - np.median(np.sqrt(rows["mse"] / rows["direct_variance"]))
    medians = [percent(cv.median()) if cv.median() < 1e3 else "unbounded" for cv in (before, after)]
    finding = (
        f"The median CV goes from {medians[0]} (direct) to {medians[1]}, and is lower in "
        f"{(after < before).sum():,} of {counted(len(rows), 'area')}. Areas under {limit:g}% go "
        f"from {(before < limit / 100).sum():,} to {(after < limit / 100).sum():,}."
    )
    findings.add(subject, "precision", finding, gain)
