"""The point fit: variances by maximum likelihood or REML, and the effects' modes given them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from smallarea.numerics.latent.likelihoods import Counts, Gaussian, Sites
from smallarea.numerics.latent.sandwich import score_variance, whitener
from smallarea.numerics.latent.search import Minimum, Objective, curvature, minimize
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError

if TYPE_CHECKING:
    from smallarea._core import LatentNormal

#: The search is in `t`, where an entry of the factor is `BEND * sinh(t)`: linear through zero, and
#: logarithmic far from it.
BEND, FIRST, FURTHEST = 0.25, 1.25, 16.0
#: Zero is always a stationary point, so no search starts nearer to it than this.
NEAREST_START = 0.4
#: A deviation that is this far below the largest, in `t`, may have been left behind by it.
OUTRUN = 2.5
TOLERANCE, REFIT_TOLERANCE = 1e-9, 1e-6


@dataclass(frozen=True, eq=False)
class LatentFit:
    """Lists have an item for each effect, in the order given to the model."""

    likelihood: Gaussian | Counts
    restricted: bool
    search: Minimum
    sites: Sites
    #: The coefficients and the variables, as the kernel has them.
    internal: tuple[Floats, Floats]
    dispersion: float = 1.0

    @property
    def converged(self) -> bool:
        return self.search.converged

    @cached_property
    def theta(self) -> Floats:
        return BEND * np.sinh(self.search.point[: len(self.likelihood.structure.entries)])

    @property
    def log_likelihood(self) -> float:
        """Restricted under REML, and Laplace's approximation outside the Gaussian family."""
        of = self.likelihood
        added = (of.structure.prior_log_determinant + of.floor / self.dispersion) / 2
        return float(of.constant(self.restricted) + added - self.search.value)

    @cached_property
    def beta(self) -> Floats:
        of = self.likelihood
        return of.structure.to_beta @ (of.center + of.unit * self.internal[0])

    @property
    def residual_variance(self) -> float:
        """1 unless it is a parameter."""
        return 1.0 if self.likelihood.known else self._variance

    @property
    def _variance(self) -> float:
        return self.dispersion * self.likelihood.unit**2

    @cached_property
    def _roots(self) -> list[Floats]:
        return self.likelihood.structure.roots(self.theta)

    @property
    def roots(self) -> list[Floats]:
        """Each effect's covariance is `root @ root.T`. A spatial root has its two deviations."""
        return [np.sqrt(self._variance) * root for root in self._roots]

    @property
    def covariances(self) -> list[Floats]:
        return [root @ root.T for root in self.roots]

    @cached_property
    def modes(self) -> list[Floats]:
        """A row for each group."""
        scaled = self.likelihood.unit * self.internal[1]
        places = zip(self.likelihood.structure.placements, self._roots, strict=True)
        return [scaled[place.variables] @ root.T for place, root in places]

    @cached_property
    def mode_variances(self) -> list[Floats]:
        """A covariance matrix for each group, given the coefficients and the variances."""
        squares = self.likelihood.structure.group_covariances(self._normal)
        return [root @ each @ root.T for root, each in zip(self.roots, squares, strict=True)]

    @cached_property
    def predictor(self) -> Floats:
        """Each record's linear predictor, without its offset."""
        structure = self.likelihood.structure
        eta = structure.basis @ (self.likelihood.center + self.likelihood.unit * self.internal[0])
        for effect, modes in zip(structure.effects, self.modes, strict=True):
            columns = getattr(effect, "columns", None)
            eta += (modes[effect.groups] * (1.0 if columns is None else columns)).sum(axis=1)
        return eta

    @property
    def predictor_variances(self) -> Floats:
        """From the errors of the coefficients and the effects."""
        return self._variance * self._normal.predictor_variances()

    @cached_property
    def _normal(self) -> LatentNormal:
        if isinstance(of := self.likelihood, Counts):
            # Keeps a coefficient that has run away from making the others' precision singular.
            return of.normal(self.theta, self.sites, 1e-8 * of.ridge)
        normal = of.normal(self.theta)
        assert normal is not None, "the search has been there"
        return normal

    @cached_property
    def _whitener(self) -> Floats:
        return np.sqrt(self._variance) * whitener(self.likelihood.structure, self._normal)

    @property
    def covariance(self) -> Floats:
        """Of the coefficients, if the model holds and the weights are counts."""
        return self._whitener @ self._whitener.T

    def sandwich(self, clusters: Ints | None = None) -> Floats:
        """The coefficients' covariance under sampling weights.

        By default each record's own squared residual is its variance, and the effects have their
        fitted one, which is steady with few groups and suits crossed and spatial effects. Given
        `clusters` that are independent and hold whole groups, it is the spread of their scores.
        """
        return self._whitener @ self._meat(clusters) @ self._whitener.T

    def design_effect(self, clusters: Ints | None = None) -> Floats:
        """`sandwich` times the inverse of `covariance`."""
        return self._whitener @ self._meat(clusters) @ np.linalg.inv(self._whitener)

    def _meat(self, clusters: Ints | None) -> Floats:
        of, (precision, linear) = self.likelihood, self.sites
        eta = of.offset + (self.predictor - of.structure.basis @ of.center) / of.unit
        scores = (linear - precision * eta) / np.sqrt(self.dispersion)
        return score_variance(of.structure, self._normal, precision, scores, clusters)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_normal"}


def fit_gaussian(of: Gaussian, restricted: bool, start: LatentFit | None) -> LatentFit:
    """The coefficients and the residual variance are profiled out."""

    def objective(point: Floats) -> tuple[float, Floats]:
        near = np.abs(point).max(initial=0) < FURTHEST
        if not (found := near and of.conditional(BEND * np.sinh(point), restricted=restricted)):
            return np.inf, np.zeros(len(point))
        slopes = found.gradient(restricted)[of.structure.entries]
        return -found.log_likelihood, -slopes * BEND * np.cosh(point)

    search = _search(objective, of.structure.is_diagonal, start, np.empty(0), np.empty((0, 0)))
    best = of.conditional(BEND * np.sinh(search.point), restricted=restricted)
    if best is None:
        raise InputError("The variances cannot be estimated: the model fits the outcome exactly.")
    internal = best.normal.coefficients()[0], best.normal.effects()[0]
    return LatentFit(of, restricted, search, of.sites, internal, best.dispersion)


def fit_counts(of: Counts, start: LatentFit | None) -> LatentFit:
    """Maximize Laplace's approximation over variances and coefficients, as lme4 does."""
    structure, count, terms = of.structure, len(of.structure.entries), len(of.center)
    if start is not None:
        beta, covariance = start.internal[0] + start.likelihood.center - of.center, np.empty((0, 0))
        eta = of.offset + structure.basis @ beta
    elif mode := of.mode(BEND * np.sinh(FIRST) * structure.is_diagonal):
        (beta, root), eta = mode[0].coefficients(), mode[3][0]
        covariance = root.reshape(terms, terms).T @ root.reshape(terms, terms)
    else:
        raise InputError("The model has no mode. Check the outcome and its offset or trials.")
    latest: dict[str, Any] = {"eta": eta}

    def objective(point: Floats) -> tuple[float, Floats]:
        t, near = point[:count], np.abs(point[:count]).max(initial=0) < FURTHEST
        if not (found := near and of.laplace(BEND * np.sinh(t), point[count:], latest["eta"])):
            return np.inf, np.zeros(len(point))
        eta, slopes, scores = found[3]
        latest.update(point=point, found=found, eta=eta)
        slopes = slopes[structure.entries] * BEND * np.cosh(t)
        return -found[1], -np.concatenate([slopes, scores @ structure.basis])

    search = _search(objective, structure.is_diagonal, start, beta, covariance)
    if not np.isfinite(search.value):
        raise InputError("The model has no mode. Check the outcome and its offset or trials.")
    if not np.array_equal(latest["point"], search.point):
        objective(search.point)
    normal, _, sites, _ = latest["found"]
    return LatentFit(of, False, search, sites, (search.point[count:], normal.effects()[0]))


def _search(
    objective: Objective, diagonal: Any, start: LatentFit | None, beta: Floats, covariance: Floats
) -> Minimum:
    """Over the factor's entries and then `beta`, whose `covariance` guides the first steps."""
    count = len(diagonal)
    t = FIRST * diagonal if start is None else start.search.point[:count]
    t = np.where(diagonal, np.copysign(np.maximum(np.abs(t), NEAREST_START), t), t)
    point = np.concatenate([t, beta])
    first = objective(point)
    if start is None:
        inverse = np.zeros((len(point), len(point)))
        values, vectors = curvature(objective, point, first[1], count, 0.05)
        inverse[:count, :count], inverse[count:, count:] = vectors / values @ vectors.T, covariance
    else:
        inverse = start.search.inverse
    reach = np.where(np.arange(len(point)) < count, 0.7, 2.0)
    tolerance = TOLERANCE if start is None else REFIT_TOLERANCE
    found = minimize(objective, point, inverse, tolerance, reach, first)
    # Beside a far larger variance a small one has no slope, so it is tried again at that size.
    sizes = np.abs(found.point[:count])
    if (is_outrun := diagonal & (sizes < sizes.max(initial=0) - OUTRUN)).any():
        point = np.append(
            np.where(is_outrun, sizes.max() - 1, found.point[:count]), found.point[count:]
        )
        again = minimize(objective, point, inverse, tolerance, reach)
        found = again if again.value < found.value - 10 * tolerance else found
    # A variance whose best value is zero is only approached.
    for at in np.flatnonzero(np.abs(found.point[:count]) < 0.05):
        point = np.where(np.arange(len(point)) == at, 0.0, found.point)
        value, gradient = objective(point)
        if value < found.value + 10 * tolerance:
            found = Minimum(point, value, gradient, found.inverse, found.converged)
    return found
