"""Whether a model's residuals behave as it assumes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from smallarea.data.codes import Codes
from smallarea.data.neighbors import Neighbors
from smallarea.results.series import split
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import counted, listing
from smallarea.validate.checks import Findings

LEAST_VALUES = 12
#: Above this, Shapiro and Wilk's p-value is not accurate.
MOST_FOR_SHAPIRO = 5_000
#: With thousands of values any test rejects, so a doubt also needs a departure of this size.
SKEWNESS, KURTOSIS, CORRELATION = 0.5, 1.0, 0.1
COOKS_DISTANCE = 0.5


def shapiro_wilk(ordered: Floats) -> tuple[float, float]:
    """W and its p-value for 12 or more sorted values, by Royston's (1992) approximation.

    SciPy has this, but importing `scipy.stats` takes longer than most whole runs.
    """
    n = len(ordered)
    scores = ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    ends = scores[-2:] / np.sqrt(scores @ scores)
    ends[0] += np.polyval([-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0], n**-0.5)
    ends[1] += np.polyval([-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0], n**-0.5)
    middle = scores[2:-2] * np.sqrt((1 - 2 * ends @ ends) / (scores[2:-2] @ scores[2:-2]))
    centered = ordered - ordered.mean()
    w = (np.concatenate([-ends[::-1], middle, ends]) @ centered) ** 2 / (centered @ centered)
    mean = np.polyval([0.0038915, -0.083751, -0.31082, -1.5861], np.log(n))
    spread = np.exp(np.polyval([0.0030302, -0.082676, -0.4803], np.log(n)))
    return w, ndtr((mean - np.log(max(1 - w, 1e-300))) / spread)


def check_normality(
    findings: Findings, subject: Any, check: str, values: Floats, noun: str
) -> None:
    values = np.sort(values[np.isfinite(values)])
    if len(values) < LEAST_VALUES or np.ptp(values) <= 1e-12 * np.abs(values).max():
        findings.skip(subject, check, f"It needs {LEAST_VALUES} {noun} that vary.")
        return
    z = (values - values.mean()) / values.std()
    skewness, kurtosis = np.mean(z**3), np.mean(z**4) - 3
    if len(z) <= MOST_FOR_SHAPIRO:
        test, (statistic, p_value) = "Shapiro-Wilk", shapiro_wilk(z)
    else:
        test, statistic = "Jarque-Bera", len(z) * (skewness**2 / 6 + kurtosis**2 / 24)
        p_value = chdtrc(2, statistic)
    finding = (
        f"The {len(z):,} {noun} have skewness {skewness:.2f} and excess kurtosis {kurtosis:.2f}; "
        f"normal ones have 0 ({test} test)."
    )
    doubt = p_value < findings.alpha and (abs(skewness) > SKEWNESS or abs(kurtosis) > KURTOSIS)
    advice = "Intervals and tail indicators rest on normality: try another transformation."
    findings.add(subject, check, finding, statistic, p_value, doubt=bool(doubt), advice=advice)


def check_outliers(findings: Findings, subject: Any, rows: pd.DataFrame) -> None:
    """The largest standardized residual, with Bonferroni's correction."""
    sizes = rows["residual"].abs().sort_values(ascending=False)
    beyond = rows["area"][sizes.index[sizes > -ndtri(findings.alpha / 2 / len(sizes))]].unique()
    finding = (
        f"The largest of {counted(len(sizes), 'standardized residual')} is "
        f"{rows['residual'][sizes.index[0]]:.2f}, in {listing([rows['area'][sizes.index[0]]])}."
    )
    p_value = min(1.0, 2 * len(sizes) * ndtr(-sizes.iloc[0]))
    advice = f"Check the data of {listing(beyond)}: the model pulls an outlier too far."
    findings.add(subject, "outliers", finding, sizes.iloc[0], p_value, advice=advice)


def check_spread(findings: Findings, subject: Any, fitted: Floats, residual: Floats) -> None:
    """Spearman's correlation of the residuals' sizes with the fitted values."""
    ranks = pd.DataFrame({"fitted": fitted, "size": np.abs(residual)}).dropna().rank()
    if len(ranks) < LEAST_VALUES or (ranks.nunique() < 2).any():
        return
    correlation = ranks["fitted"].corr(ranks["size"])
    p_value = 2 * ndtr(-abs(correlation) * np.sqrt(len(ranks) - 1))
    findings.add(
        subject,
        "constant_variance",
        f"The residuals' sizes have a rank correlation of {correlation:.2f} with the fit.",
        correlation,
        p_value,
        doubt=bool(p_value < findings.alpha and abs(correlation) > CORRELATION),
        advice="Their spread is not what the model assumes: a transformation may even it out.",
    )


def check_influence(findings: Findings, subject: Any, rows: pd.DataFrame) -> None:
    distance = rows["cooks_distance"].dropna().sort_values(ascending=False)
    if distance.empty:
        return
    areas, largest = rows["area"][distance.index], distance.iloc[0]
    findings.add(
        subject,
        "influence",
        f"The largest Cook's distance is {largest:.2f}, in {listing(areas[:1])}.",
        largest,
        doubt=bool(largest > COOKS_DISTANCE),
        advice=f"The coefficients hang on {listing(areas[distance > COOKS_DISTANCE].unique())}.",
        assurance=f"Up to {COOKS_DISTANCE:g} is harmless.",
    )


def morans_i(values: Floats, weights: Any) -> tuple[float, float, float]:
    """Moran's I, with its mean and variance over all permutations (Cliff and Ord, 1981)."""
    z, n = values - values.mean(), float(len(values))
    s0, s1 = weights.sum(), ((weights + weights.T).data ** 2).sum() / 2
    s2 = ((weights.sum(axis=0) + weights.sum(axis=1)) ** 2).sum()
    kurtosis = n * (z**4).sum() / (z @ z) ** 2
    second = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    second -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    second /= (n - 1) * (n - 2) * (n - 3) * s0**2
    return n / s0 * (z @ (weights @ z)) / (z @ z), -1 / (n - 1), second - 1 / (n - 1) ** 2


def check_spatial(
    findings: Findings, subject: Any, keys: pd.DataFrame, values: Floats, neighbors: Neighbors
) -> None:
    """Areas are neighbors only within one period or subgroup."""
    from scipy import sparse

    series = list(split(keys).values())
    areas = [Codes.distinct(keys["area"].iloc[rows], "the areas") for rows in series]
    weights = sparse.csr_array(sparse.block_diag([neighbors.matrix(a, subset=True) for a in areas]))
    values = values[np.concatenate(series)]
    enough = len(values) >= LEAST_VALUES and weights.count_nonzero() and np.ptp(values) > 0
    statistic, mean, variance = morans_i(values, weights) if enough else (0.0, 0.0, 0.0)
    if variance <= 1e-14:
        findings.skip(subject, "morans_i", "Too few sampled areas border one another.")
        return
    finding = f"Moran's I of the residuals is {statistic:.3f}; with no spatial pattern, {mean:.3f}."
    p_value = 2 * ndtr(-abs(statistic - mean) / np.sqrt(variance))
    advice = "Neighbors' errors are related: a spatial model or a regional covariate may help."
    findings.add(subject, "morans_i", finding, statistic, p_value, advice=advice)
