"""Covariates that are themselves estimates (Ybarra and Lohr)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.area.independent import Model, Parameters, Refit
from smallarea.area.inputs import WHERE, Design, Rows, pair_of
from smallarea.data.columns import amounts, numbers, rows_named
from smallarea.runtime.arrays import Flags, Floats
from smallarea.runtime.errors import InputError, alternatives

ITERATIONS = 500


@dataclass(frozen=True)
class NoisyModel(Model):
    #: Areas by noisy terms by noisy terms: the covariance of the errors.
    errors: Floats
    #: Takes coefficients of `basis` to those of the noisy terms.
    to_noisy: Floats

    def unexplained(self, parameters: Parameters) -> Floats:
        return parameters.variance[:, None] + self._noise(parameters.beta)

    def _noise(self, beta: Floats) -> Floats:
        """b'Cb in each area."""
        slopes = beta @ self.to_noisy.T
        products = (slopes[:, :, None] * slopes[:, None, :]).reshape(len(beta), -1)
        return products @ self.errors.reshape(len(self.errors), -1).T

    def _moments(self, weights: Floats) -> Floats:
        """The sum of w (x x' - C), which estimates that of the true covariates."""
        noise = self.to_noisy.T @ np.tensordot(weights, self.errors, 1) @ self.to_noisy
        moments = (weights[:, None, :] * self.basis.T) @ self.basis - noise
        if (np.linalg.eigvalsh(moments)[:, 0] <= 0).any():
            raise InputError(
                "The errors in covariate_variance are as large as the covariates' own variation "
                "between areas, so their coefficients cannot be estimated. Check that the columns "
                "hold variances in the covariates' units, or leave the noisiest covariate out."
            )
        return moments

    def fit(self, direct: Floats, keep: Flags | None = None) -> Parameters:
        """The fixed point of modified weighted least squares and a moment estimator."""
        used = np.broadcast_to(self.sampled if keep is None else self.sampled & keep, direct.shape)
        weights, freedom = used.astype(float), used.sum(axis=1) - self.basis.shape[1]
        for iteration in range(ITERATIONS):
            sums = (weights * direct) @ self.basis
            beta = np.linalg.solve(self._moments(weights), sums[:, :, None])[:, :, 0]
            excess = (direct - beta @ self.basis.T) ** 2 - self.sampling - self._noise(beta)
            fitted = Parameters(beta, np.maximum((excess * used).sum(axis=1) / freedom, 0))
            updated = used * self.weights(self.unexplained(fitted))
            if iteration and np.allclose(updated, weights, rtol=1e-10, atol=0):
                return fitted
            # Averaging breaks a cycle, and leaves the fixed point where it is.
            weights = updated if iteration < 30 else (weights + updated) / 2
        raise InputError(
            "The fit with covariate_variance does not converge, because the covariates' errors are "
            "too large for these areas. Leave the noisiest covariate out."
        )

    def refitter(self, near: Parameters) -> tuple[Refit, int]:
        return self.fit, self.basis.size

    def beta_covariance(self, parameters: Parameters) -> Floats:
        """The sandwich of the estimating equations, which allows for the correction."""
        beta, weights = parameters.beta[0], self.weights(self.unexplained(parameters))
        correction = self.errors @ (self.to_noisy @ beta) @ self.to_noisy
        terms = weights.T * (self.basis * (self.direct - self.basis @ beta)[:, None] + correction)
        bread, count = np.linalg.inv(self._moments(weights)[0]), self.sampled.sum()
        return bread @ terms.T @ terms @ bread * count / (count - len(beta))


def read_errors(given: Mapping[Any, str], rows: Rows, design: Design) -> tuple[Floats, Floats]:
    """`errors` and `to_noisy`, from columns keyed by a term or by a pair of terms."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("covariate_variance maps each noisy term to its column of variances.")
    pairs = {
        (key, key) if key in design.terms else pair_of(key): name for key, name in given.items()
    }
    noisy = list(dict.fromkeys(term for pair in pairs for term in pair))
    for term in noisy:
        if term not in design.terms:
            raise InputError(
                f"covariate_variance names '{term}', which is not a term of the formula. "
                f"{alternatives(term, design.terms)}"
            )
    errors = np.zeros((len(rows), len(noisy), len(noisy)))
    for (first, second), name in pairs.items():
        i, j = noisy.index(first), noisy.index(second)
        reader: Any = amounts if i == j else numbers
        errors[:, i, j] = errors[:, j, i] = reader(rows.frame, name, WHERE, labels=rows.labels)
    if any(first != second for first, second in pairs):
        sizes = np.linalg.eigvalsh(errors)
        if (wrong := sizes[:, 0] < -1e-9 * sizes[:, -1]).any():
            raise InputError(
                "The covariances in covariate_variance are too large for the variances in "
                f"{rows_named(wrong, rows.labels)}."
            )
    return errors, design.to_terms[[design.terms.index(term) for term in noisy]]
