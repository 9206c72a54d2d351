"""The Fay-Herriot model with independent area effects: predictions and their analytic MSE."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smallarea.area import components
from smallarea.area.components import Method, Regression, Sample
from smallarea.area.condensed import Condenser
from smallarea.area.predictions import Influence, Prediction
from smallarea.runtime.arrays import Flags, Floats, divide, floats

#: With this many direct estimates, refits are quicker from their condensed sums.
CONDENSED_FROM = 300


@dataclass(frozen=True)
class Parameters:
    """A row for each set of direct estimates."""

    beta: Floats
    variance: Floats

    def __getitem__(self, sets: slice) -> Parameters:
        return Parameters(self.beta[sets], self.variance[sets])


#: From sets of direct estimates, and which areas each keeps.
Refit = Callable[[Floats, Flags | None], Parameters]


@dataclass(frozen=True)
class Model:
    """Every area. One without a direct estimate has zeros in `direct` and `sampling`."""

    basis: Floats
    direct: Floats
    sampling: Floats
    sampled: Flags
    method: Method

    def sample(self, direct: Floats, keep: Flags | None = None) -> Sample:
        seen = slice(None) if self.sampled.all() else self.sampled
        keep = None if keep is None else keep[:, seen]
        return Sample(self.basis[seen], self.sampling[seen], direct[:, seen], keep)

    def regress(self) -> Regression:
        return components.fit(self.sample(self.direct[None]), self.method)

    def fit(self, direct: Floats, keep: Flags | None = None) -> Parameters:
        regression = components.fit(self.sample(direct, keep), self.method)
        return Parameters(regression.beta, regression.variance)

    def refitter(self, near: Parameters) -> tuple[Refit, int]:
        """`fit` for sets that resemble one with these parameters, and the numbers held for each."""
        if self.sampled.sum() < CONDENSED_FROM:
            return self.fit, self.basis.size
        condensed = Condenser(self.basis, self.sampling, self.sampled)

        def refit(direct: Floats, keep: Flags | None) -> Parameters:
            regression = components.fit(condensed(direct, keep, near.beta[0]), self.method)
            return Parameters(near.beta + regression.beta, regression.variance)

        return refit, max(len(self.basis) // 10, len(condensed.nodes) * near.beta.size**2)

    def unexplained(self, parameters: Parameters) -> Floats:
        """The variance of the truth about the regression."""
        return parameters.variance[:, None]

    def pull(self, unexplained: Floats) -> Floats:
        """The weight of the regression, which is one less the weight of the direct estimate."""
        return divide(self.sampling, (unexplained + self.sampling) * self.sampled, 1.0)

    def predict(self, parameters: Parameters, direct: Floats) -> tuple[Floats, Floats]:
        """The best predictor at these parameters, and its variance."""
        unexplained, synthetic = self.unexplained(parameters), parameters.beta @ self.basis.T
        pull = self.pull(unexplained)
        return synthetic + (1 - pull) * (direct - synthetic), unexplained * pull

    def synthetic_variance(self, covariance: Floats) -> Floats:
        return np.einsum("ij,ij->i", self.basis @ covariance, self.basis)

    def weights(self, unexplained: Floats) -> Floats:
        return divide(1.0, (unexplained + self.sampling) * self.sampled, 0.0)

    def influence(self, unexplained: Floats, synthetic: Floats) -> Influence:
        weights = self.weights(unexplained)
        covariance = floats(np.linalg.inv(self.basis.T * weights @ self.basis))
        weights = np.where(self.sampled, weights, np.nan)
        leverage = weights * self.synthetic_variance(covariance)
        # An area with a coefficient to itself fits exactly, and has no residual to speak of.
        spare = np.where(leverage > 1 - 1e-9, 0.0, 1 - leverage)
        residual = (self.direct - synthetic) * np.sqrt(divide(weights, spare, 0.0))
        distance = residual**2 * divide(leverage, spare * len(covariance), 0.0)
        return Influence(1 - self.pull(unexplained), residual, leverage, distance)


def analytic(model: Model, regression: Regression) -> Prediction:
    """g1 + g2 + 2 g3, less the bias of g1 (Prasad and Rao; Datta and Lahiri)."""
    parameters = Parameters(regression.beta, regression.variance)
    mean, g1 = (part[0] for part in model.predict(parameters, model.direct))
    bias, spread = regression.variance_error(model.method)
    slope = model.pull(regression.variance) ** 2
    g2 = slope * model.synthetic_variance(regression.covariance[0])
    g3 = slope * model.weights(regression.variance) * spread
    mse = np.maximum(g1 + g3 - bias * slope, g1 / 2) + g2 + g3
    return Prediction(mean, model.basis @ regression.beta[0], g1, mse, slope**2 * spread)


def slud_maiti(model: Model, regression: Regression, prediction: Prediction) -> Floats:
    """The second-order MSE of exp(prediction + g1 / 2), averaged over the direct estimates.

    For ML the bias of the area variance counts twice, as it does in R's emdi.
    """
    variance, pull = regression.variance[0], model.pull(regression.variance)
    weights, error = model.weights(regression.variance), regression.variance_error(model.method)
    bias, spread = error[0] * (2 if model.method.criterion == "profile" else 1), error[1]
    synthetic = model.synthetic_variance(regression.covariance[0])
    explained, left = np.exp(-prediction.g1), -np.expm1(-prediction.g1)
    drift = 2 * (1 - pull) * pull + pull**2 / 2
    added = explained * (pull**2 * synthetic + spread * (pull**2 * weights + drift**2))
    slope = 2 * left + explained * pull**2
    bend = 4 * left + explained * pull**2 * (4 - pull**2 - 2 * weights)
    corrected = left - 2 * synthetic * left - bias * slope - spread * bend / 2
    return np.exp(2 * (prediction.synthetic + variance)) * (np.maximum(corrected, left / 2) + added)
