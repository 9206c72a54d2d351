"""The model, and its covariance V = G + sampling as operators that are never formed whole.

Vectors are arrays of areas by columns by however many there are. Each area has a small block
R = effects + sampling. A spatial effect of variance s and precision Q joins the blocks through
K = Q + s diag(1' R^-1 1), which is sparse, and which stays regular when s is zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from smallarea.area.correlated.effects import SPATIAL_LIMIT, Effects, Parameter
from smallarea.area.options import Item, Result, in_threads
from smallarea.runtime.arrays import Flags, Floats, floats

if TYPE_CHECKING:
    from smallarea.area.correlated.precision import Precision


@dataclass(frozen=True)
class Model:
    #: Areas by columns by coefficients.
    basis: Floats
    #: Areas by columns by columns, and zero wherever there is no direct estimate.
    sampling: Floats
    observed: Flags
    effects: Effects
    precision: Precision | None = None
    restricted: bool = True
    #: The spatial correlation, if it is not to be estimated.
    rho: float | None = None
    threads: int = 1

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`map`, side by side if the model is large enough."""
        return list(in_threads(function, items, self.threads, len(self.observed)))

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those of `effects`, then the spatial variance and correlation."""
        if self.precision is None:
            return self.effects.parameters
        reach = self.precision.reach
        limits = (-SPATIAL_LIMIT * reach, SPATIAL_LIMIT * reach)
        low, high = limits if self.rho is None else (self.rho, self.rho)
        spatial = [Parameter("area_variance"), Parameter("rho", low, high, "area_variance", reach)]
        return self.effects.parameters + spatial

    @cached_property
    def limits(self) -> Floats:
        """The lowest value, the highest and the reach of each parameter, as three rows."""
        return np.array([(p.low, p.high, p.reach) for p in self.parameters]).T

    def meaningful(self, values: Floats) -> Flags:
        """The parameters that are not fixed, and that do not belong to a variance of zero."""
        named = {p.name: value for p, value in zip(self.parameters, values, strict=True)}
        owned = [p.owner is None or named[p.owner] > 0 for p in self.parameters]
        return np.array(owned) & (self.limits[0] < self.limits[1])


def times(blocks: Floats, vectors: Floats) -> Floats:
    """`blocks @ vectors`, which NumPy is slow at when the blocks are single numbers."""
    return blocks * vectors if blocks.shape[-2:] == (1, 1) else blocks @ vectors


class Covariance:
    """The model's covariance at given parameters. Without `prior` it can only predict."""

    def __init__(self, model: Model, values: Floats, *, prior: bool = True) -> None:
        self.model, self.values, self.precision = model, values, model.precision
        own = values if self.precision is None else values[:-2]
        self.effects, self.slopes = model.effects.matrices(own)
        self.inverse, self._block_determinant = _invert(
            self.effects + model.sampling, model.observed
        )
        if self.precision is not None:
            self.variance, self.rho = values[-2:]
            #: R^-1 1.
            self.sums = self.inverse.sum(axis=2)
            added: list[Any] = [self.variance * self.sums.sum(axis=1), *[0.0] * prior]
            # Where a direct estimate is all but exact, the usual form of V^-1 is lost in rounding,
            # and Q K^-1 R^-1 takes its place.
            self._stiff = np.flatnonzero((added[0] > 1e4) & (model.observed.shape[1] == 1))
            factors = model.each(partial(self.precision.factor, self.rho), added)
            #: The factor of K.
            self.joint = factors[0]
            if prior:
                #: The factor of Q.
                self.prior = factors[1]

    def log_determinant(self) -> float:
        if self.precision is None:
            return self._block_determinant
        return self._block_determinant + self.joint.log_determinant() - self.prior.log_determinant()

    def solve(self, vectors: Floats) -> tuple[Floats, Floats]:
        """V^-1 times the observed part of `vectors`, and the effects G V^-1 that it predicts."""
        solved = times(self.inverse, vectors)
        if self.precision is None:
            return solved, times(self.effects, solved)
        unscaled = self.joint.solve(solved.sum(axis=1))
        shared = self.variance * unscaled[:, None, :]
        solved -= self.sums[:, :, None] * shared
        if self._stiff.size:
            solved[self._stiff, 0] = self.precision.times(self.rho, unscaled)[self._stiff]
        return solved, (shared + times(self.effects, solved) if len(self.slopes) else shared)

    def slopes_times(self, vectors: Floats) -> Floats:
        """Each derivative of G times `vectors`, as areas by columns by parameters by vectors."""
        result = np.empty((*vectors.shape[:2], len(self.values), vectors.shape[2]))
        for index, slope in enumerate(self.slopes):
            result[:, :, index] = slope @ vectors
        if self.precision is not None:
            spread = self.prior.solve(vectors.sum(axis=1))
            turned = self.prior.solve(self.precision.slope_times(self.rho, spread))
            result[:, :, -2], result[:, :, -1] = spread[:, None], -self.variance * turned[:, None]
        return result

    def _joint_diagonal(self) -> Floats:
        assert self.precision is not None
        return self.joint.selected_inverse()[self.precision.diagonal]

    def inverse_blocks(self) -> Floats:
        """Each area's own block of V^-1."""
        if self.precision is None:
            return self.inverse
        scaled = (self.variance * self._joint_diagonal())[:, None] * self.sums
        blocks = self.inverse - scaled[:, :, None] * self.sums[:, None, :]
        if self._stiff.size:
            shares = self.precision.product_diagonal(self.rho, self.joint.selected_inverse())
            blocks[self._stiff, 0, 0] = (self.sums[:, 0] * shares)[self._stiff]
        return blocks

    def traces(self) -> Floats:
        """The derivatives of the log determinant of V."""
        spatial = []
        if self.precision is not None:
            factors = [self.joint, self.prior]
            joint, prior = self.model.each(lambda factor: factor.selected_inverse(), factors)
            by_variance = self._joint_diagonal() @ self.sums.sum(axis=1)
            spatial = [by_variance, self.precision.slope_trace(self.rho, joint - prior)]
        own = (self.slopes * self.inverse_blocks().sum(axis=0)).sum(axis=(1, 2))
        return np.array([*own, *spatial])

    def g1(self, targets: Floats) -> Floats:
        """g1, the variance given the data, of each row of `targets` applied to each area."""
        reached = targets @ self.effects
        explained = (times(reached, self.inverse) * reached).sum(axis=2)
        g1 = (reached * targets).sum(axis=1) - explained
        if self.precision is not None:
            exposure = targets.sum(axis=1) - self.sums @ reached.T
            g1 += exposure**2 * (self.variance * self._joint_diagonal())[:, None]
        return g1


def _invert(blocks: Floats, observed: Flags) -> tuple[Floats, float]:
    """The inverse of each block's observed part, padded with zeros, and the log determinant."""
    both = observed[:, :, None] & observed[:, None, :]
    blocks = np.where(both, blocks, np.eye(observed.shape[1]))
    if observed.shape[1] == 1:
        return both / blocks, float(np.log(blocks).sum())
    pivots = np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2)
    return np.linalg.inv(blocks) * both, 2 * float(np.log(pivots).sum())


class Likelihood:
    """The fit of the coefficients at given parameters, and the likelihood that it leaves."""

    def __init__(self, model: Model, direct: Floats, values: Floats) -> None:
        self.model, self.direct, self.values = model, direct, values
        self.covariance = Covariance(model, values)
        solved, predicted = self.covariance.solve(np.dstack([model.basis, direct]))
        #: V^-1 X and G V^-1 X.
        self.weighted, self._predicted_basis = solved[:, :, :-1], predicted[:, :, :-1]
        self.beta_covariance = floats(np.linalg.inv(inner(model.basis, self.weighted)))
        self.beta = self.beta_covariance @ inner(model.basis, solved[:, :, -1:])[:, 0]
        self.synthetic = model.basis @ self.beta
        #: V^-1 times the residuals.
        self.scaled = solved[:, :, -1] - self.weighted @ self.beta
        self.effect = predicted[:, :, -1] - self._predicted_basis @ self.beta
        fit = np.vdot(direct - self.synthetic, self.scaled) + self.covariance.log_determinant()
        self.ordinary = -(fit + model.observed.sum() * np.log(2 * np.pi)) / 2
        self.value = (
            self.ordinary + model.restricted * np.linalg.slogdet(self.beta_covariance)[1] / 2
        )

    def unexplained_basis(self) -> Floats:
        """How the predictions move with the coefficients."""
        return self.model.basis - self._predicted_basis

    def lost_traces(self, moved: Floats) -> Floats:
        """What REML takes from the traces. `moved` is `slopes_times(weighted)`."""
        spread = flat(self.weighted) @ self.beta_covariance
        return np.einsum("nkp,np->k", flat(moved), spread)

    def derivatives(self) -> tuple[Floats, Floats]:
        """The score, and the average information, which needs no further traces."""
        moved = self.covariance.slopes_times(np.dstack([self.weighted, self.scaled]))
        working = np.ascontiguousarray(moved[:, :, :, -1])
        score = self.scaled.ravel() @ flat(working) - self.covariance.traces()
        if self.model.restricted:
            score += self.lost_traces(moved[:, :, :, :-1])
        cross = inner(self.weighted, working)
        information = inner(working, self.covariance.solve(working)[0])
        return score / 2, (information - cross.T @ self.beta_covariance @ cross) / 2


def flat(vectors: Floats) -> Floats:
    """With a row for each cell of the grid."""
    return vectors.reshape(-1, *vectors.shape[2:])


def inner(left: Floats, right: Floats) -> Floats:
    return flat(left).T @ flat(right)
