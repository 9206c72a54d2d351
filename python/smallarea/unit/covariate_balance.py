"""How the survey's covariates compare with the census's, in the areas that both cover."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import warn
from smallarea.runtime.groups import sums_by
from smallarea.unit.moments import Moments
from smallarea.unit.sample import Sample

#: Means differ if they are this many standard deviations apart, and this many standard errors.
DEVIATIONS, ERRORS = 0.2, 4.0
#: Spreads differ beyond this ratio, given this many units.
SPREAD_RATIO, SPREAD_UNITS = 3.0, 30
COLUMNS = ["term", "survey_mean", "census_mean", "difference", "z", "survey_sd", "census_sd"]
COLUMNS += ["outside", "status"]


def balance(sample: Sample, survey: Survey, sampled: Ints, moments: Moments) -> pd.DataFrame:
    """A row a term.

    Each sampled unit is set against the census of its own area, so that neither the allocation of
    the sample nor a census of only some areas passes for a difference.
    """
    home = np.full(len(sample.areas), -1)
    shared = np.flatnonzero((sampled >= 0) & (moments.units > 0))
    home[sampled[shared]] = shared
    used = (home[sample.area] >= 0) & (sample.weights > 0)
    if not used.any():
        return pd.DataFrame(columns=COLUMNS).astype(str)
    x, area = sample.x[used], home[sample.area[used]]
    share = sample.weights[used] / sample.weights[used].sum()
    expected = moments.totals[area] / moments.units[area, None]
    survey_mean, census_mean = share @ x, share @ expected
    survey_sd = np.sqrt(share @ (x - survey_mean) ** 2)
    squares = share @ (moments.squares[area] / moments.units[area, None])
    census_sd = np.sqrt(np.maximum(squares - (census_mean - sample.x.mean(axis=0)) ** 2, 0))
    spread = np.fmax(survey_sd, census_sd)
    gap = survey_mean - census_mean
    gap[np.abs(gap) <= 1e-10 * np.abs(survey_mean)] = 0

    cluster = survey.sampling.cluster[sample.records[used]] if survey.psu else np.arange(len(x))
    error = _standard_error(share[:, None] * (x - expected - gap), cluster)
    error = np.fmax(error, np.minimum(survey_sd, census_sd) * np.sqrt(share @ share))
    difference, z = divide(gap, spread, 0.0), divide(gap, error, 0.0)
    # A rare category that the sample happens to miss has no spread there, yet proves nothing.
    is_dummy = np.isin(sample.x, (0, 1)).all(axis=0) & (np.abs(census_mean - 0.5) <= 0.5)
    uneven = (spread > SPREAD_RATIO * np.minimum(survey_sd, census_sd)) & ~is_dummy
    status = np.select(
        [
            (np.abs(difference) > DEVIATIONS) & (np.abs(z) > ERRORS),
            uneven & (len(x) >= SPREAD_UNITS),
        ],
        ["mean differs", "spread differs"],
        "ok",
    )
    terms = np.array(sample.predictors.names, dtype=object)
    outside, kept = moments.outside.sum(axis=0) / moments.units.sum(), terms != "Intercept"
    figures = terms, survey_mean, census_mean, difference, z, survey_sd, census_sd, outside, status
    return pd.DataFrame({name: each[kept] for name, each in zip(COLUMNS, figures, strict=True)})


def _standard_error(scores: Floats, cluster: Ints) -> Floats:
    totals = sums_by(cluster, scores)
    clusters = np.count_nonzero(np.bincount(cluster))
    return np.sqrt((totals**2).sum(axis=0) * clusters / max(clusters - 1, 1))


def warn_of_differences(table: pd.DataFrame) -> None:
    findings = [
        f"'{row.term}' has a mean of {row.survey_mean:.4g} in the survey and {row.census_mean:.4g} "
        "in the census"
        if row.status == "mean differs"
        else f"'{row.term}' has a standard deviation of {row.survey_sd:.4g} in the survey and "
        f"{row.census_sd:.4g} in the census"
        for row in (table.iloc[at] for at in np.flatnonzero(table["status"] != "ok"))
    ]
    if findings:
        more = f"; and {len(findings) - 3} more" if len(findings) > 3 else ""
        warn(
            f"The survey and the census may not measure the same thing: {'; '.join(findings[:3])}"
            f"{more}. That would bias every area, and no MSE would show it. Compare their units "
            "and definitions with sa.check_covariates, or give check=False."
        )
