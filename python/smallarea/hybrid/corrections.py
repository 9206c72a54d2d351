"""The big data's totals by area, corrected from the units that the survey also saw."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.survey import Survey
from smallarea.hybrid.target import Target
from smallarea.hybrid.variances import AreaBias, design_variance
from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError, counted, listing, warn

#: A slope must be this many standard errors from zero before it is divided by.
LEAST_SIGNAL = 3.0


@dataclass(frozen=True)
class Covered:
    """The part of the population that the big data holds. Matrices have a column a target."""

    totals: Floats
    counts: Floats
    #: The error that corrections leave in `totals`.
    mse: Floats
    #: Each survey record's part in the error of their sum.
    influence: Floats
    #: How many of `counts` are taken to be out of scope.
    excess: Floats
    parameters: dict[str, Any] = field(default_factory=dict)
    #: The part of `mse` that comes of pulling areas towards the mean, as imputation does too.
    pull: Floats | float = 0.0
    #: As `mse`, for totals about each area's mean, if the number in scope is estimated.
    mse_of_means: Floats | None = None
    #: The covariance of `totals` with each unit outside them, when both err by who is in scope.
    by_scope: Floats | float = 0.0
    #: Each survey record's part in the error of the number in scope.
    count_influence: Floats | float = 0.0

    def error_beside(self, squared_bias: Floats, missing: Floats, of_means: bool = False) -> Floats:
        """What the corrections add to an MSE. Two biases with one cause add before squaring."""
        pulled = 2 * np.sqrt(self.pull * np.nan_to_num(squared_bias))
        if of_means and self.mse_of_means is not None:
            return self.mse_of_means + pulled
        return self.mse + pulled + 2 * self.by_scope * missing[:, None]

    @classmethod
    def exact(cls, totals: Floats, counts: Floats, records: int) -> Covered:
        influence = np.zeros((records, totals.shape[1]))
        return cls(totals, counts, np.zeros_like(totals), influence, np.zeros_like(counts))


@dataclass(frozen=True)
class Overlap:
    """The survey's records, and what the big data says of those that it holds."""

    survey: Survey
    target: Target
    area: Ints
    values: Floats
    reported: Floats
    in_both: Flags
    in_scope: Flags

    @property
    def usable(self) -> Flags:
        return self.in_both & (self.survey.weight_values > 0)

    def warn_of_disagreement(self) -> None:
        both = self.in_both & self.in_scope
        near = 1e-6 * np.abs(self.values).mean()
        differs = both & ~np.isclose(self.values, self.reported, rtol=1e-6, atol=near).all(axis=1)
        if differs.any():
            warn(
                f"The survey and the big data disagree on '{self.target.name}' for "
                f"{differs.sum():,} of the {counted(both.sum(), 'unit')} in both "
                f"({listing(self.survey.ids.labels[differs])}). The big data is taken as true. "
                "To correct it from the survey, give measurement_error='inverse'."
            )


def correct_measurement(covered: Covered, overlap: Overlap, model: str) -> tuple[Covered, Overlap]:
    """Replace each reported value by a linear function of it.

    "regression" fits the true value on the reported one. "inverse" fits the reported on the true
    and solves for the true (Kim and Tam, 2021), which holds even if selection depends on it.
    """
    target, survey, used = overlap.target, overlap.survey, overlap.usable & overlap.in_scope
    weights = survey.weight_values * used
    center = np.average(overlap.reported, axis=0, weights=weights) if used.any() else 0.0

    def design(values: Floats, counts: Any) -> Floats:
        if target.categories is not None:
            return values[:, : target.shown]
        return np.column_stack([counts * np.ones(len(values)), values[:, 0] - counts * center])

    given = design(overlap.reported, 1.0)
    instruments = design(overlap.values, 1.0) if model == "inverse" else given
    _require_signal(overlap, used, given, instruments, model)
    leverage = np.linalg.solve(
        instruments.T @ (given * weights[:, None]), instruments.T * weights
    ).T
    slopes = leverage.T @ overlap.values
    residuals = overlap.values - given @ slopes
    by_area = design(covered.totals, covered.counts)
    totals = by_area @ slopes
    bias = AreaBias.of(residuals[used], weights[used], overlap.area[used], len(totals))
    mse = bias.squared_error(covered.counts)
    for at, residual in enumerate(residuals.T):
        among = _covariance(survey, leverage * residual[:, None])
        mse[:, at] += np.maximum(((by_area @ among) * by_area).sum(axis=1), 0)
    corrected = replace(
        covered,
        totals=_within_range(totals, covered.counts, target),
        mse=mse,
        pull=bias.squared_error(covered.counts) * (model == "regression"),
        influence=(leverage @ by_area.sum(axis=0))[:, None] * residuals,
        parameters={"measurement": _described(slopes, center, target)},
    )
    return corrected, replace(overlap, reported=given @ slopes)


def _require_signal(
    overlap: Overlap, used: Flags, given: Floats, instruments: Floats, model: str
) -> None:
    count, name = int(used.sum()), overlap.target.name
    weights = overlap.survey.weight_values[used, None]
    bases = []
    for matrix in (given[used], instruments[used]):
        matrix = matrix * np.sqrt(weights)
        matrix = divide(matrix, np.linalg.norm(matrix, axis=0), 0.0)
        if count < matrix.shape[1] + 3 or np.linalg.matrix_rank(matrix, 1e-9) < matrix.shape[1]:
            raise InputError(
                f"The {counted(count, 'unit')} in both the survey and the big data are too few, or "
                f"too alike in '{name}', to fit its measurement error. Each source must show "
                "every category among them. Merge rare categories, or leave the option out."
            )
        bases.append(np.linalg.qr(matrix)[0])
    weakest = np.linalg.svd(bases[0].T @ bases[1], compute_uv=False).min()
    if model == "inverse" and weakest**2 * (count - 2) < LEAST_SIGNAL**2 * (1 - weakest**2):
        raise InputError(
            f"Among the {counted(count, 'unit')} in both sources, the big data's '{name}' is too "
            f"weakly related to the survey's (correlation {weakest:.2f}) to be inverted. Check the "
            "ids, or give measurement_error='regression'."
        )


def _covariance(survey: Survey, terms: Floats) -> Floats:
    """Of the columns' totals, from the variances of their sums."""
    size = np.linalg.norm(terms, axis=0)
    terms = divide(terms, size, 0.0)
    sums = np.array([design_variance(survey, terms + one[:, None]) for one in terms.T])
    own = np.diag(sums) / 4
    return (sums - own - own[:, None]) / 2 * np.outer(size, size)


def _described(slopes: Floats, center: Any, target: Target) -> pd.Series | pd.DataFrame:
    if target.categories is None:
        intercept, slope = slopes[:, 0]
        return pd.Series({"intercept": intercept - slope * float(center[0]), "slope": slope})
    labels = target.categories.text
    return pd.DataFrame(slopes[:, : len(labels)], labels.rename("reported"), labels.rename("true"))


def _within_range(totals: Floats, counts: Floats, target: Target) -> Floats:
    """Inversion can overshoot in an area whose true share is near 0 or 1."""
    low, high = target.bounds("mean")
    totals = np.maximum(totals, low)
    if target.categories is not None:
        return totals * divide(counts, totals.sum(axis=1), 0.0)[:, None]
    return np.minimum(totals, counts[:, None]) if high == 1 else totals


def correct_over_coverage(covered: Covered, overlap: Overlap) -> Covered:
    """Take out what the big data counts for units that the survey finds to be out of scope.

    The amount comes from the whole overlap, and is shared out by each area's own shrunken rate.
    """
    survey, used, totals = overlap.survey, overlap.usable, covered.totals
    if used.sum() < 2:
        raise InputError(
            f"in_scope= needs units that are in both the survey and the big data, and there "
            f"are {used.sum()}. Check the ids."
        )
    weights, outside = survey.weight_values * used, floats(~overlap.in_scope[:, None])
    rate = float(np.average(outside[:, 0], weights=weights))
    if rate == 0:
        return replace(covered, parameters=covered.parameters | {"over_coverage": 0.0})
    bias = AreaBias.of(outside[used], weights[used], overlap.area[used], len(totals))
    rates = np.clip(rate + bias.mean, 0, 1)
    # What is taken out is in proportion to an area's total if it can be, and else to its count.
    sizes, size = totals, overlap.reported
    if overlap.target.is_signed or (size[used] < 0).any():
        sizes, size = covered.counts[:, None] + 0 * totals, np.ones_like(size)
    lost = overlap.reported * outside
    ratio = divide(weights @ lost, weights @ size, 0.0)
    terms = divide(weights[:, None] * (lost - ratio * size), weights @ size, 0.0)
    shares = divide(rates * sizes, (rates * sizes).sum(axis=0), 0.0)
    removed = shares * ratio * sizes.sum(axis=0)
    if not overlap.target.is_signed:
        removed = np.clip(removed, 0, totals)
    counts, doubt = covered.counts[:, None], np.maximum(bias.mean_square - bias.mean**2, 0)

    def error(reach: Floats, residuals: Floats, scale: Floats, terms: Floats) -> Floats:
        """From each area's own rate, from which of its units have left, and from the whole rate."""
        chance = counts * np.average(residuals**2, axis=0, weights=weights)
        return reach**2 * doubt + chance + scale**2 * design_variance(survey, terms)

    reach = sizes * ratio / rate
    mse = error(reach, lost - ratio * size, sizes, terms)
    # A unit that is wrongly kept moves a mean only as far as its value is from that mean.
    means = divide(totals - removed, counts * (1 - rates), 0.0)
    center = np.average(overlap.reported, axis=0, weights=weights * overlap.in_scope + 1e-300)
    centered = lost - ratio * size - center * (outside - rate)
    of_means = error(
        reach - counts * means, centered, counts, centered * (weights / weights.sum())[:, None]
    )
    return replace(
        covered,
        totals=totals - removed,
        mse=covered.mse + mse,
        mse_of_means=covered.mse + of_means,
        count_influence=weights * (rate - outside[:, 0]) * covered.counts.sum() / weights.sum(),
        by_scope=np.abs(reach * means) * doubt,
        influence=covered.influence - terms * sizes.sum(axis=0),
        excess=covered.counts * rates[:, 0],
        parameters=covered.parameters | {"over_coverage": rate},
    )
