"""The nested-error model ``y = x'beta + u + e``, fitted to many responses at once.

With ``ratio = var(u) / var(e)``, the likelihood needs only the sums of squares within areas and the
areas' means, and areas of one size enter it alike. After one pass over a response, an evaluation
costs O(distinct sizes * terms**2), so a bootstrap refit is cheap.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from smallarea.numerics.roots import falling_roots
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError
from smallarea.runtime.resources import one_blas_thread
from smallarea.unit.residual_shape import require_residuals
from smallarea.unit.survey_design import SurveyDesign

#: Where the likelihood's maxima are bracketed.
RATIOS = np.append(0.0, np.logspace(-5, 8, 40))


@dataclass(frozen=True)
class NestedFit:
    """One fit, or with a leading axis on every field a batch of them."""

    beta: Floats
    area_variance: Any
    unit_variance: Any
    #: The predicted `u` of each sampled area.
    effects: Floats
    #: Each area's `gamma`: the weight of its own sample.
    shrinkage: Floats
    log_likelihood: Any

    def __getitem__(self, index: Any) -> NestedFit:
        return NestedFit(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class _Sums:
    """What the likelihood needs of each response's least-squares residuals."""

    within_xy: Floats
    within_yy: Floats
    between_xy: Floats
    between_yy: Floats

    def __getitem__(self, responses: Ints) -> _Sums:
        return _Sums(*(getattr(self, field.name)[responses] for field in fields(self)))


class NestedModel:
    """The design of a sample whose units are grouped by `offsets`.

    With `weights`, the coefficients and effects are those of You and Rao's pseudo-EBLUP. The
    variances maximize the pseudo-likelihood in which each unit counts by its `precisions`.

    >>> model = NestedModel(np.ones((4, 1)), np.array([0, 2, 4]))
    >>> fit = model.fit(np.array([1.0, 3.0, 7.0, 9.0]))
    >>> round(float(fit.unit_variance), 6), round(float(fit.area_variance), 6)
    (2.0, 17.0)
    """

    def __init__(
        self,
        x: Floats,
        offsets: Ints,
        method: str = "reml",
        weights: Floats | None = None,
        precisions: Floats | None = None,
    ) -> None:
        self.method, self.x, self.starts, self.counts = method, x, offsets[:-1], np.diff(offsets)
        self.area = np.repeat(np.arange(len(self.counts)), self.counts)
        self.weighted = weights is not None
        self.weights = np.ones(len(x)) if weights is None else weights / weights.mean()
        self.area_weights = np.add.reduceat(self.weights, self.starts)
        #: Each unit's share of its area's weight.
        self.shares = divide(self.weights, self.area_weights[self.area], 0.0)
        self.precisions = np.ones(len(x)) if precisions is None else precisions
        #: The number of independent units that each area's sample is worth.
        self.sizes = np.add.reduceat(self.precisions, self.starts).round(9)
        # An orthonormal basis makes the fit indifferent to the covariates' scales.
        self.basis, upper = np.linalg.qr(x)
        self.to_beta = np.linalg.inv(upper)
        self.log_scale = 2 * np.log(np.abs(np.diag(upper))).sum()
        self.means = self.area_means(self.basis.T).T
        centered = self.basis - self.means[self.area]
        self.within = (centered.T * self.precisions) @ centered
        self.distinct, kind, self.repeats = np.unique(
            self.sizes, return_inverse=True, return_counts=True
        )
        by_size = np.argsort(kind, kind="stable")
        self.of_size = np.split(by_size, np.cumsum(self.repeats)[:-1])
        self.between = np.stack([self.means[at].T @ self.means[at] for at in self.of_size])
        self.freedom = self.sizes.sum() - (x.shape[1] if self.method == "reml" else 0)
        self._require_identified()

    @classmethod
    def of(cls, x: Floats, z: Floats, design: SurveyDesign, method: str = "reml") -> NestedModel:
        """For responses like `z`, whose residuals show what the design costs in precision."""
        offsets = np.append(0, np.cumsum(np.bincount(design.area)))
        weights = (design.weights, design.scaled(x, z)) if design.is_complex else ()
        with one_blas_thread():
            return cls(x, offsets, method, *weights)

    def area_means(self, values: Floats) -> Floats:
        """Means along the last axis, weighted if the model is."""
        return np.add.reduceat(values * self.shares, self.starts, axis=-1)

    def fit(self, y: Floats) -> NestedFit:
        """`y` is one response, or a row for each of several."""
        if y.ndim == 1:
            require_residuals(y - self.basis @ (y @ self.basis), y)
            return self.fit(y[None])[0]
        start = y @ self.basis
        residuals = y - start @ self.basis.T
        means = self.area_means(residuals)
        sums = self._sums(residuals, means)
        ratio = self._best_ratio(sums)
        log_likelihood, _, step, squares = self._profile(ratio, sums)
        shrinkage = 1 - 1 / (1 + ratio[:, None] * self.sizes)
        if self.weighted:
            moments = (residuals * self.weights) @ self.basis
            moments -= (shrinkage * self.area_weights * means) @ self.means
            step = np.linalg.solve(self._weighted_products(shrinkage), moments[..., None])[..., 0]
        effects = shrinkage * (means - step @ self.means.T)
        variance = squares / self.freedom
        beta = (start + step) @ self.to_beta.T
        return NestedFit(beta, ratio * variance, variance, effects, shrinkage, log_likelihood)

    def covariance(self, fit: NestedFit) -> Floats:
        """The covariance of one fit's coefficients."""
        root = self.covariance_root(fit)
        return root @ root.T

    def covariance_root(self, fit: NestedFit) -> Floats:
        """A matrix that gives `covariance` when multiplied by its own transpose."""
        pulled = fit.shrinkage[:, None] * self.means
        scores = self.weights[:, None] * (self.basis - pulled[self.area])
        totals = np.add.reduceat(scores, self.starts)
        excess = divide(1.0, self.sizes, 0.0) - np.add.reduceat(self.shares**2, self.starts)
        between = fit.area_variance + fit.unit_variance * np.maximum(excess, 0) * self.weighted
        stacked = np.vstack([fit.unit_variance**0.5 * scores, np.sqrt(between)[:, None] * totals])
        upper: Any = np.linalg.qr(stacked, mode="r")
        return self.to_beta @ np.linalg.solve(scores.T @ self.basis, upper.T)

    def variance_covariance(self, fit: NestedFit) -> Floats:
        """The inverse information of (area variance, unit variance)."""
        n, total = self.sizes, fit.unit_variance + self.sizes * fit.area_variance
        cross = (n / total**2).sum()
        of_unit = ((n - 1) / fit.unit_variance**2 + 1 / total**2).sum()
        return 2 * np.linalg.inv([[(n**2 / total**2).sum(), cross], [cross, of_unit]])

    def relative_error(self, fit: NestedFit) -> float:
        """The standard error of the area variance, over its estimate."""
        return float(divide(self.variance_covariance(fit)[0, 0] ** 0.5, fit.area_variance, np.inf))

    def variance_posterior(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Ratios of the variances, their posterior weights, and the unit variance at each.

        The ratio of the deviations has a half-Cauchy prior.
        """
        ratios, residuals = np.logspace(-5, 4, 200), (y - self.basis @ (y @ self.basis))[None]
        sums = self._sums(residuals, self.area_means(residuals))
        heights, _, _, squares = self._profile(ratios[:, None], sums)
        weights = np.exp(heights[:, 0] - heights.max()) * np.sqrt(ratios) / (1 + ratios)
        return ratios, weights / weights.sum(), squares[:, 0] / max(self.freedom - 2, 1)

    def variance_bias(self, fit: NestedFit) -> Floats:
        """The bias of (area variance, unit variance), which only ML has (Datta and Lahiri)."""
        if self.method == "reml":
            return np.zeros(2)
        n, total = self.distinct, fit.unit_variance + self.distinct * fit.area_variance
        products = self.within / fit.unit_variance + np.tensordot(n / total, self.between, 1)
        slopes = [
            np.tensordot(n**2 / total**2, self.between, 1),
            np.tensordot(n / total**2, self.between, 1) + self.within / fit.unit_variance**2,
        ]
        traces = [np.trace(np.linalg.solve(products, slope)) for slope in slopes]
        return -self.variance_covariance(fit) @ traces / 2

    def _require_identified(self) -> None:
        varying = int((np.linalg.eigvalsh(self.within) > 1e-10).sum())
        if np.count_nonzero(self.precisions) - np.count_nonzero(self.sizes) - varying < 1:
            raise InputError(
                "The variance within areas cannot be estimated: the survey has too few areas with "
                "more than one unit. Use fewer terms, or an area-level model (sa.fay_herriot)."
            )
        if self.freedom <= 0.5 or np.count_nonzero(self.sizes) - (self.x.shape[1] - varying) < 1:
            raise InputError(
                "The variance between areas cannot be estimated: the formula has as many terms "
                f"that are constant within areas as there are sampled areas ({len(self.sizes)}). "
                "Sample more areas, or remove the area, and terms like it, from the formula."
            )

    def _weighted_products(self, shrinkage: Floats) -> Floats:
        means = self.means
        products = (self.basis.T * self.weights) @ self.basis
        if np.linalg.eigvalsh(products)[0] < 1e-12:
            raise InputError(
                "The terms are collinear among the records that have weight. Remove the terms "
                "that only records of weight zero inform."
            )
        return np.stack([products - (means.T * g) @ means for g in shrinkage * self.area_weights])

    def _sums(self, residuals: Floats, means: Floats) -> _Sums:
        centered = residuals - np.repeat(means, self.counts, axis=1)
        weighted = centered * self.precisions if self.weighted else centered
        return _Sums(
            weighted @ self.basis,
            np.einsum("bi,bi->b", weighted, centered),
            np.stack([means[:, at] @ self.means[at] for at in self.of_size], axis=1),
            np.stack([(means[:, at] ** 2).sum(axis=1) for at in self.of_size], axis=1),
        )

    def _profile(self, ratio: Floats, sums: _Sums) -> tuple[Floats, Floats, Floats, Floats]:
        """The log-likelihood, its slope, the coefficients and the residual sum of squares.

        `ratio` has a value for each response, or one for all, after any leading axes.
        """
        growth = 1 + ratio[..., None] * self.distinct
        pull = self.distinct / growth
        products = self.within + np.tensordot(pull, self.between, 1)
        inverse = np.linalg.inv(products)
        moments = sums.within_xy + (pull[..., None, :] @ sums.between_xy)[..., 0, :]
        step = (inverse @ moments[..., None])[..., 0]
        squares = sums.within_yy + (pull * sums.between_yy).sum(-1) - (step * moments).sum(-1)
        squares = np.maximum(squares, 1e-300)

        fall = pull**2
        bend = np.tensordot(fall, self.between, 1)
        tilt = (bend @ step[..., None])[..., 0] - 2 * (fall[..., None, :] @ sums.between_xy)[
            ..., 0, :
        ]
        saved = (fall * sums.between_yy).sum(-1) + (step * tilt).sum(-1)
        deviance = self.freedom * (np.log(2 * np.pi * squares / self.freedom) + 1)
        deviance = deviance + np.log(growth) @ self.repeats
        slope = self.freedom * saved / squares - pull @ self.repeats
        if self.method == "reml":
            deviance = deviance + np.linalg.slogdet(products)[1] + self.log_scale
            slope = slope + (inverse * bend).sum((-2, -1))
        return -deviance / 2, slope / 2, step, squares

    def _best_ratio(self, sums: _Sums) -> Floats:
        """The highest of the local maxima, the two ends of the range included."""
        heights, slopes, _, _ = self._profile(RATIOS[:, None], sums)
        best = RATIOS[heights.argmax(axis=0)]
        cell, response = np.nonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
        if not len(cell):
            return best
        roots = falling_roots(
            lambda which, ratio: self._profile(ratio, sums[response[which]])[1],
            np.array([RATIOS[cell], RATIOS[cell + 1]]),
            np.array([slopes[cell, response], slopes[cell + 1, response]]),
        )
        peaks = self._profile(roots, sums[response])[0]
        for at in np.argsort(peaks):
            if peaks[at] >= heights[:, response[at]].max() - 1e-7:
                best[response[at]] = roots[at]
        return best
