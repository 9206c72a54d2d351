"""A survey-weighted fit, what it predicts for each area, and how wrong that is on average."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from smallarea.design.auxiliary import Auxiliary
from smallarea.design.domains import Domains
from smallarea.design.estimators import Estimator
from smallarea.design.variances import Influence, Variances
from smallarea.indicators.measures import UNBOUNDED, RatioMeasure
from smallarea.numerics.regression import positive_mean
from smallarea.runtime.arrays import Flags, Floats, divide, floats
from smallarea.runtime.errors import InputError, listing

#: Below this ratio of singular values, a group's coefficients are not determined.
SINGULAR = 1e-10


@dataclass(frozen=True)
class Regression:
    """The regression of a measure's values on the auxiliary covariates."""

    model: Auxiliary
    variances: Variances
    measure: RatioMeasure
    #: Divide by the population's known totals, and not by their estimates (Horvitz-Thompson).
    known_totals: bool = False

    @cached_property
    def domains(self) -> Domains:
        model, pool = self.model, np.zeros(len(self.model.size), dtype=np.intp)
        records = np.arange(len(model.area))
        return Domains.of(self.variances, records, model.area, pool, self.measure.sizes)

    @cached_property
    def _gram(self) -> Floats:
        model, groups = self.model, len(self.model.group_names)
        if self.known_totals:
            return floats(np.bincount(model.part_group, model.part_totals[:, 0], groups))[
                :, None, None
            ]
        weighted = model.instruments * self.domains.mass[:, None]
        stacked = model.spread(weighted, model.group).T @ model.covariates
        return stacked.reshape(groups, -1, stacked.shape[1])

    @cached_property
    def determined(self) -> Flags:
        """The groups whose sample determines their coefficients."""
        values = np.linalg.svd(self._gram, compute_uv=False)
        sampled = np.bincount(self.model.group, self.domains.mass != 0, len(values)) > 0
        return sampled & (values[:, -1] > SINGULAR * values[:, 0])

    def checked(self) -> Regression:
        needed = np.bincount(self.model.part_group, minlength=len(self.determined)) > 0
        if (lacking := np.flatnonzero(needed & ~self.determined)).size:
            raise InputError(
                f"The survey has too few records to estimate '{self.measure.name}' in "
                f"{listing(self.model.group_names[at] for at in lacking)}, where the census has "
                "people. Merge these with other groups, or use fewer terms."
            )
        return self

    @cached_property
    def inverse(self) -> sparse.csr_array:
        """Of the normal equations: block diagonal, and zero for a group that is not determined."""
        blocks = np.zeros_like(self._gram)
        blocks[self.determined] = np.linalg.inv(self._gram[self.determined])
        groups, width, _ = blocks.shape
        return self.model.spread(blocks.reshape(-1, width), np.repeat(np.arange(groups), width))

    @cached_property
    def coefficients(self) -> Floats:
        model, weighted = self.model, self.domains.mass * self.measure.numerator
        return self.inverse @ (weighted @ model.spread(model.instruments, model.group))

    @cached_property
    def residuals(self) -> Floats:
        fitted = self.model.spread(self.model.covariates, self.model.group) @ self.coefficients
        residuals = self.measure.numerator - fitted
        exact = np.abs(residuals).max() <= SINGULAR * np.abs(self.measure.numerator).max()
        return residuals * (not exact)

    @property
    def synthetic(self) -> Floats:
        return np.where(self.model.size > 0, self.model.means @ self.coefficients, np.nan)

    def sample_sums(self, rows: Floats, divisor: Floats) -> sparse.csr_array:
        """The weighted sum of `rows` in each area, over `divisor`."""
        factor = self.domains.mass * divide(1, divisor, 0.0)[self.model.area]
        return self.model.by_area(rows, self.model.group, self.model.area, factor)

    def influence(self, rows: sparse.csr_array, own: sparse.csr_array | None = None) -> Influence:
        """Of ``rows @ coefficients``, added to `own`."""
        model = self.model
        errors = self.measure.numerator if self.known_totals else self.residuals
        scores = model.instruments * (errors * self.measure.sizes)[:, None]
        own = sparse.csr_array((len(errors), rows.shape[0])) if own is None else own
        return Influence(own, model.spread(scores, model.group), (rows @ self.inverse).T.tocsc())

    def with_lines(self, influence: Influence, rows: sparse.csr_array, own: Any = 0.0) -> Influence:
        """Add the error of any estimated poverty lines to that of ``rows @ coefficients``.

        `own` is the slope, by each line, of anything else in the estimates.
        """
        if not (lines := self.measure.lines):
            return influence
        weighted = np.column_stack([self.domains.mass * line.numerator for line in lines])
        scores = self.model.spread(self.model.instruments, self.model.group).T @ weighted
        slopes = rows @ (self.inverse @ scores) + own
        return influence.plus(np.column_stack([line.influence for line in lines]), slopes.T)

    @cached_property
    def synthetic_influence(self) -> Influence:
        return self.with_lines(self.influence(self.model.means), self.model.means)

    def residual_estimator(self, *, total: bool = False) -> Estimator:
        """Each area's mean or total residual."""
        ones = None if total else np.ones(len(self.residuals))
        measure = replace(
            self.measure, numerator=self.residuals, denominator=ones, bounds=UNBOUNDED, lines=()
        )
        return Estimator(measure, self.domains)


@dataclass(frozen=True)
class SyntheticError:
    """The error of each area's synthetic estimate."""

    fit: Regression
    sampling: Floats
    mse: Floats
    degrees_of_freedom: Floats
    #: The variance of the areas' departures from the model. NaN if the survey cannot show it.
    area_variance: float
    #: Whether every area has coefficients of its own, so that the fit leaves no bias.
    is_saturated: bool
    #: A row an area: how its departure moves the coefficients.
    pulls: sparse.csr_array
    #: Each area's mean residual, times the root of its sample size.
    departures: Floats

    def squared_bias(self, averaging: sparse.csr_array) -> Floats:
        """Of each row of `averaging` times the estimates, if the areas depart independently."""
        rows = averaging @ self.fit.model.means
        # Chance in an area's share of the sample is in the sampling variance already.
        among = self.pulls.T @ (self.pulls * (1 - self.fit.domains.of_clusters)[:, None])
        left = (averaging * averaging).sum(axis=1)
        left += ((rows @ among - 2 * averaging @ self.pulls) * rows).sum(axis=1)
        return np.nan_to_num(self.area_variance) * np.maximum(left, 0)


def synthetic_error(fit: Regression) -> SyntheticError:
    """Sampling variance plus the average squared bias (after Gonzalez and Waksberg, 1973).

    An area's mean residual is its bias plus sampling error, less the part that the fit absorbed.
    """
    model, plain = fit.model, replace(fit, known_totals=False) if fit.known_totals else fit
    figure, domains = plain.residual_estimator(), plain.domains
    assert figure.influence is not None
    sampling, textbook = fit.variances.linear([fit.synthetic_influence, figure.influence])
    design = figure.errors(textbook, "pooled").design
    smooth = np.nan_to_num(design["pooled_variance"])
    noise = np.where(domains.clusters > 1, np.nan_to_num(design["unbiased_variance"]), smooth)
    # With one cluster in every area, sampling error cannot be told from bias, and counts as bias.
    noise = noise * (domains.clusters > 1).any()

    pulls = plain.sample_sums(model.instruments, np.ones(len(domains))) @ plain.inverse.T
    sample_means = plain.sample_sums(model.covariates, domains.size)
    ones, sampled = np.ones(len(domains)), domains.n > 0
    squares = figure.estimate**2 - _left_after_fit(sample_means, pulls, noise)
    kept = _left_after_fit(sample_means, pulls, ones)
    usable = sampled & (kept > 1e-6) & np.isfinite(squares)
    bias, spread = _average_bias(squares[usable], kept[usable], smooth[usable])

    exposure = _left_after_fit(model.means, pulls, ones)
    mse = np.where(model.size > 0, sampling + exposure * np.nan_to_num(bias), np.nan)
    freedom = divide(2 * mse**2, (exposure * spread) ** 2, np.inf)
    most = fit.variances.degrees_of_freedom
    freedom = np.minimum(np.nan_to_num(freedom, nan=most).clip(2), most)
    is_saturated = ((kept <= 1e-6) & (domains.clusters > 1))[model.size > 0].all()
    departures = np.nan_to_num(figure.estimate) * np.sqrt(domains.n)
    return SyntheticError(fit, sampling, mse, freedom, bias, bool(is_saturated), pulls, departures)


def _left_after_fit(rows: sparse.csr_array, pulls: sparse.csr_array, variance: Floats) -> Floats:
    """The variance of ``u - rows @ pulls.T @ u``, for independent area terms `u`."""
    among = pulls.T @ (pulls * variance[:, None])
    own = (rows * pulls).sum(axis=1)
    return variance * (1 - 2 * own) + ((rows @ among) * rows).sum(axis=1)


def _average_bias(squares: Floats, kept: Floats, noise: Floats) -> tuple[float, float]:
    """The `b` in ``E[squares] = kept * b``, and its standard error."""
    if len(squares) < 2:
        return np.nan, np.nan
    if not np.abs(squares).any():
        return 0.0, 0.0
    estimate = float(squares.sum() / kept.sum())
    floor = 1e-9 * np.abs(squares / kept).mean()
    for _ in range(30):
        total = max(estimate, floor) + noise
        weights = total.min() ** 2 / total**2
        weights /= weights.sum()
        estimate = (estimate + float(weights @ (squares / kept))) / 2
    error = np.sqrt(2 * weights**2 @ total**2)
    return float(positive_mean(estimate, error)), float(error)
