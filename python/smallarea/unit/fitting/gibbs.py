"""Markov chains for the nested-error model with one or several responses.

The model is ``y = B'x + u + e``, with ``u ~ N(0, area)`` and ``e ~ N(0, unit)``. `B` has a flat
prior and `unit` Jeffreys's. `area` has Huang and Wand's: uniform correlations, and half-t
deviations on the scale of the least-squares residuals. Arrays have a leading axis of chains.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError
from smallarea.runtime.groups import run_sums

PRIOR_FREEDOM = 2.0


def transposed(matrices: Any) -> Floats:
    return matrices.swapaxes(-1, -2)


def inverse_wishart_root(rng: np.random.Generator, freedom: Any, root: Floats) -> Floats:
    """`L` such that ``L L'`` is inverse Wishart with the scale ``root root'``, by Bartlett."""
    size = root.shape[-1]
    if size == 1:
        return root / np.sqrt(rng.chisquare(freedom, root.shape))
    bartlett, diagonal = np.tril(rng.standard_normal(root.shape), -1), np.arange(size)
    bartlett[..., diagonal, diagonal] = np.sqrt(rng.chisquare(freedom - diagonal, root.shape[:-1]))
    return root @ transposed(np.linalg.inv(bartlett))


def decoupled(area: Floats, unit_root: Any) -> tuple[Floats, Floats, Floats]:
    """A matrix that makes the responses independent, with errors of variance one.

    Also returns its inverse, and the variances of the area effects afterward.
    """
    whitening: Any = np.linalg.inv(unit_root)
    variances, axes = np.linalg.eigh(whitening @ area @ transposed(whitening))
    return transposed(whitening) @ axes, transposed(unit_root @ axes), np.maximum(variances, 0)


def draw_effects(gaps: Floats, sizes: Any, variances: Floats, noise: Floats) -> Floats:
    """Decoupled area effects, given the `gaps` between the samples' means and the regression."""
    spread = variances[..., None, :] / (1 + sizes[:, None] * variances[..., None, :])
    return spread * sizes[:, None] * gaps + np.sqrt(spread) * noise


@dataclass(frozen=True)
class State:
    beta: Floats
    area: Floats
    #: The covariance of the errors is this times its transpose.
    unit_root: Floats


class Sampler:
    """A Gibbs sampler on the sums of squares within areas and the areas' means.

    `x` is orthogonal, and `y` holds least-squares residuals with a variance of one. Each unit
    counts by its `weights`.
    """

    def __init__(self, x: Floats, y: Floats, offsets: Ints, weights: Floats) -> None:
        self.terms, self.responses, both = x.shape[1], y.shape[1], np.column_stack([x, y])
        self.units, self.sizes = weights.sum(), run_sums(weights, offsets).round(9)
        means = divide(run_sums(both * weights[:, None], offsets), self.sizes[:, None], 0.0)
        centered = both - np.repeat(means, np.diff(offsets), axis=0)
        self.within = (centered.T * weights) @ centered
        self.x_means, self.y_means = means[:, : self.terms], means[:, self.terms :]
        # Areas of one size enter the coefficients' distribution alike.
        self.distinct = np.unique(self.sizes)
        groups = (means[self.sizes == size] for size in self.distinct)
        self.between = np.stack([(group.T @ group)[: self.terms].ravel() for group in groups])
        self._require_identified()

    def _require_identified(self) -> None:
        (xx, xy), yy = np.hsplit(self.within[: self.terms], [self.terms]), self._within_yy
        left = yy - xy.T @ np.linalg.solve(xx + 1e-12 * self.units * np.eye(self.terms), xy)
        if len(self.sizes) < 2 or np.linalg.eigvalsh(left)[0] < 1e-9 * self.units:
            raise InputError(
                "The survey cannot tell the differences between areas from those between units. "
                "It needs two or more areas, and responses that vary within areas in a way that "
                "neither the predictors nor the other responses determine."
            )

    @property
    def _within_yy(self) -> Floats:
        return self.within[self.terms :, self.terms :]

    def start(self, rng: np.random.Generator, chains: int) -> State:
        """Variances spread far wider than the posterior, so that R-hat can see a failure."""
        area, unit = np.exp(rng.normal(-1, 1.5, (2, chains, 1, 1))) * np.eye(self.responses)
        return State(np.zeros((chains, self.terms, self.responses)), area, np.sqrt(unit))

    def step(self, rng: np.random.Generator, state: State) -> State:
        apart, back, variances = decoupled(state.area, state.unit_root)
        beta = self._coefficients(rng, apart, variances)
        gaps = self.y_means @ apart - self.x_means @ beta
        effects = draw_effects(gaps, self.sizes, variances, rng.standard_normal(gaps.shape))
        beta, gaps, effects = beta @ back, gaps @ back, effects @ back
        unit_root = self._unit_root(rng, beta, gaps - effects)
        return State(beta, self._area(rng, state.area, unit_root, gaps, effects), unit_root)

    def _coefficients(self, rng: np.random.Generator, apart: Floats, variances: Floats) -> Floats:
        """With the effects integrated out, which would otherwise hold the intercept still."""
        weights = self.distinct / (1 + self.distinct * variances[..., None])
        between = (weights @ self.between).reshape(*variances.shape, self.terms, -1)
        products = self.within[: self.terms] + between
        moments = products[..., self.terms :] @ transposed(apart)[..., None]
        return transposed(_normal(rng, products[..., : self.terms], moments)[..., 0])

    def _unit_root(self, rng: np.random.Generator, beta: Floats, mean_errors: Floats) -> Floats:
        xx, xy = self.within[: self.terms, : self.terms], self.within[: self.terms, self.terms :]
        squares = self._within_yy + transposed(beta) @ (xx @ beta - xy) - xy.T @ beta
        squares += (transposed(mean_errors) * self.sizes) @ mean_errors
        return inverse_wishart_root(rng, self.units, floats(np.linalg.cholesky(squares)))

    def _area(
        self,
        rng: np.random.Generator,
        area: Floats,
        unit_root: Floats,
        gaps: Floats,
        effects: Floats,
    ) -> Floats:
        """The covariance of the effects given their values, then rescaled together with them.

        The first move alone is slow when effects are small, and the second when they are large.
        """
        identity = np.eye(self.responses)
        rates = 1 + PRIOR_FREEDOM * np.linalg.inv(area).diagonal(0, -2, -1)
        mixing = rng.gamma((PRIOR_FREEDOM + self.responses) / 2, 1 / rates)[..., None] * identity
        squares = transposed(effects) @ effects + 2 * PRIOR_FREEDOM * mixing
        freedom = PRIOR_FREEDOM + self.responses - 1 + len(self.sizes)
        root = inverse_wishart_root(rng, freedom, np.linalg.cholesky(squares))

        precision = np.linalg.inv(unit_root @ transposed(unit_root))
        weighted = transposed(effects) * self.sizes
        moments = ((weighted @ gaps) * precision).sum(axis=-1, keepdims=True)
        root = root * _normal(rng, (weighted @ effects) * precision + 2 * mixing, moments)
        return root @ transposed(root)


def _normal(rng: np.random.Generator, precision: Floats, moments: Floats) -> Floats:
    """A column drawn with this `precision`, and the mean that it maps to `moments`."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal(moments.shape)
    return floats(np.linalg.solve(precision, moments + noise))
