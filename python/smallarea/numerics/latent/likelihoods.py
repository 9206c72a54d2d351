"""One set of outcomes under a model: its likelihood, with the effects integrated out.

The kernel sees outcomes less a plain fit, and in units that make their spread about 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from smallarea.numerics.latent.structure import Structure
from smallarea.runtime.arrays import Floats, floats
from smallarea.runtime.errors import InputError

if TYPE_CHECKING:
    from smallarea._core import LatentNormal, LatentSums

#: Each record's precision, and that times its working response.
Sites = tuple[Floats, Floats]
FLAT = np.empty(0)
#: An error's variance is at least this share of the total, or rounding would swamp the rest.
LEAST_VARIANCE = 1e-8
#: In a posterior, the prior deviation of the logit or log rate of any category, about the whole's.
#: It keeps a category with no case from running away.
FIXED_DEVIATION = 5.0


def _rule(count: int) -> list[tuple[float, float]]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


#: A predictor with a larger variance sees more of the likelihood's bends, and needs more nodes.
RULES = [(0.5, _rule(7)), (2.0, _rule(12)), (8.0, _rule(20)), (np.inf, _rule(40))]


@dataclass(frozen=True)
class Conditional:
    """The normal posterior at one value of the variance parameters."""

    normal: LatentNormal
    #: Up to a constant.
    log_likelihood: float
    sites: Sites
    #: The estimate of the residual variance, where that is a parameter.
    dispersion: float = 1.0
    #: The mean, variance and skewness of each record's predictor, where it is not normal.
    moments: list[Floats] | None = None

    def gradient(self, restricted: bool = True) -> Floats:
        """Of the log likelihood, in the flattened factor."""
        determinant, explained = self.normal.gradients(restricted)
        return explained / self.dispersion - determinant


class Gaussian:
    ridge = FLAT

    def __init__(
        self, structure: Structure, y: Floats, offset: Floats, variances: Floats, known: bool
    ) -> None:
        self.structure, self.known = structure, known
        basis, weights, y = structure.basis, structure.weights, y - offset
        self.size, self.offset = float(weights.sum()), np.zeros(len(y))
        typical = float(np.median(variances[weights > 0])) if known else 0.0
        if known:
            # Wild estimates with huge variances must not set the origin or the units.
            trust = weights * (typical or 1.0) / (variances + (typical or 1.0))
            self.center = np.linalg.solve((basis.T * trust) @ basis, (trust * y) @ basis)
        else:
            trust, self.center = weights, (weights * y) @ basis / self.size
        residuals = y - basis @ self.center
        self.unit = math.sqrt(max(trust @ residuals**2 / trust.sum(), typical))
        if not self.unit > 1e-13 * np.abs(y[weights > 0]).max():
            raise InputError("The fixed terms fit the outcome exactly, so nothing is left to vary.")
        if known:
            variances = np.maximum(variances / self.unit**2, LEAST_VARIANCE)
        precision, residuals = weights / variances, residuals / self.unit
        self.sites = precision, precision * residuals
        self._squares, self._variances = float(self.sites[1] @ residuals), variances
        #: Joins the sum of squares, so that an outcome with no error still has a maximum.
        self.floor = 0.0 if known else LEAST_VARIANCE * self._squares

    @cached_property
    def _sums(self) -> LatentSums:
        return self.structure.layout.sums(self.sites, self.offset)

    def freedom(self, restricted: bool = True) -> float:
        return self.size - restricted * len(self.center)

    def normal(self, theta: Floats, sites: Sites | None = None) -> LatentNormal | None:
        return self.structure.layout.normal(self._sums, self.structure.factor(theta), FLAT)

    def conditional(
        self, theta: Floats, sites: Any = None, tolerance: float = 0.0, restricted: bool = True
    ) -> Conditional | None:
        """Exact, so it needs no start and no tolerance."""
        if (normal := self.normal(theta)) is None:
            return None
        determinant, fixed, explained = normal.totals()
        deviance, dispersion = self._squares - explained, 1.0
        if not self.known:
            dispersion = (max(deviance, 0) + self.floor) / self.freedom(restricted)
            deviance = self.freedom(restricted) * (1 + math.log(dispersion))
        deviance += determinant + restricted * fixed
        return Conditional(normal, -deviance / 2, self.sites, dispersion)

    def constant(self, restricted: bool) -> float:
        """What the log likelihood lacks."""
        spread = self.structure.weights @ np.log(self._variances)
        spread += self.freedom(restricted) * math.log(2 * math.pi * self.unit**2)
        return restricted * np.linalg.slogdet(self.structure.to_beta)[1] - spread / 2

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sums"}


class Counts:
    """Binomial outcomes, or Poisson ones if there are no `trials`."""

    unit, known, floor = 1.0, True, 0.0

    def __init__(
        self, structure: Structure, y: Floats, offset: Floats, trials: Floats | None
    ) -> None:
        self.structure, self.y, self.trials = structure, y, trials
        weights = structure.weights
        self._cases = weights * y
        self._sizes = weights if trials is None else weights * trials
        cases, size = self._cases.sum() + 0.5, self._sizes.sum()
        if trials is None:
            level = math.log(cases / (weights @ np.exp(offset)))
        else:
            level = math.log(cases / (size + 1 - cases)) - self._sizes @ offset / size
        self.center = level * (weights @ structure.basis) / weights.sum()
        self.offset = offset + structure.basis @ self.center

    @cached_property
    def ridge(self) -> Floats:
        """Records count by their leverage, which totals 1 in a category of any size."""
        basis, weights = self.structure.basis, self.structure.weights
        leverage = np.einsum("ij,ij->i", basis, basis) * weights / weights.sum()
        return floats((basis.T * leverage) @ basis).ravel() / FIXED_DEVIATION**2

    def _data(self, offset: Floats) -> tuple[bool, Floats, Floats, Floats]:
        return self.trials is not None, self._cases, self._sizes, offset

    def mode(self, theta: Floats) -> Any:
        """The kernel's expansion at the joint mode of effects and coefficients, or None."""
        data, factor = self._data(self.offset), self.structure.factor(theta)
        return self.structure.layout.laplace(data, factor, self.ridge, self.offset)

    def laplace(self, theta: Floats, beta: Floats, eta: Floats) -> Any:
        """The same at the mode of the effects alone, starting from the predictor `eta`."""
        data = self._data(self.offset + self.structure.basis @ beta)
        return self.structure.layout.laplace(data, self.structure.factor(theta), None, eta)

    def normal(self, theta: Floats, sites: Any, ridge: Floats | None = None) -> Any:
        layout, ridge = self.structure.layout, self.ridge if ridge is None else ridge
        return layout.normal(layout.sums(sites, self.offset), self.structure.factor(theta), ridge)

    def conditional(
        self, theta: Floats, sites: Sites | None = None, tolerance: float = 1e-3
    ) -> Conditional | None:
        """By expectation propagation from `sites`, or from the mode if they lead nowhere."""
        given = self._data(self.offset), self.structure.factor(theta), self.ridge
        propagate = self.structure.layout.propagate
        found = sites and propagate(*given, sites, RULES, tolerance)
        if not found and (mode := self.mode(theta)):
            found = propagate(*given, mode[2], RULES, tolerance)
        return Conditional(found[0], found[1], found[2], moments=found[3]) if found else None

    def constant(self, restricted: bool) -> float:
        from scipy.special import gammaln

        ways = -gammaln(self.y + 1)
        if self.trials is not None:
            ways += gammaln(self.trials + 1) - gammaln(self.trials - self.y + 1)
        return float(self.structure.weights @ ways)
