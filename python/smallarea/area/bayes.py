"""Hierarchical Bayes for the Fay-Herriot model, with flat priors on coefficients and variance.

Given the area variance everything is normal, and the variance's own posterior is the restricted
likelihood. One integral is left, so there is no chain to converge and no Monte Carlo error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.area.components import METHODS, Regression
from smallarea.area.independent import Model
from smallarea.area.predictions import Prediction
from smallarea.results.intervals import NORMAL_QUANTILE
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.executors import spans

#: The posterior of the log variance is the adjusted likelihood of Li and Lahiri.
DENSITY = METHODS["adjusted_reml"]
#: With fewer spare areas the variance has no posterior mean.
SPARE = 5
#: The integral stops where the log density has fallen by this much.
DEPTH = 16.0


@dataclass(frozen=True)
class Posterior:
    """The normal posterior at each node of the integral."""

    weights: Floats
    variances: Floats
    betas: Floats
    covariances: Floats

    @classmethod
    def of(cls, mode: Regression) -> Posterior:
        """The trapezoid rule in the log variance, walking outwards from its mode."""

        def at(offset: float) -> tuple[float, float, Floats, Floats]:
            fit = Regression(mode.sample, mode.variance * np.exp(offset))
            return fit.log_likelihood(DENSITY)[0], fit.variance[0], fit.beta[0], fit.covariance[0]

        nodes = [at(0.0)]
        peak = nodes[0][0]
        curvature = (2 * peak - at(0.01)[0] - at(-0.01)[0]) / 0.01**2
        step = 0.8 / np.sqrt(max(curvature, 4.0))
        # A second mode could lie anywhere among the sampling variances, beyond a deep valley.
        sampling = mode.sample.sampling
        ends = np.log(np.array([sampling.min(), sampling.max()]) / mode.variance)
        for side, end in zip((-1, 1), ends if len(sampling) < 200 else (0, 0), strict=True):
            for count in range(1, 2_000):
                nodes.append(at(offset := side * count * step))
                if nodes[-1][0] + max(offset, 0) < peak - DEPTH and side * (offset - end) > 0:
                    break
        logs, *rest = (np.array(part) for part in zip(*nodes, strict=True))
        weights = np.exp(logs - logs.max())
        return cls(weights / weights.sum(), *rest)

    @property
    def beta(self) -> Floats:
        return self.weights @ self.betas

    @property
    def beta_covariance(self) -> Floats:
        gaps = self.betas - self.beta
        return np.tensordot(self.weights, self.covariances, 1) + gaps.T * self.weights @ gaps

    def predict(self, model: Model) -> Prediction:
        width = max(1, 200_000 // len(self.weights))
        blocks = [slice(span.start, span.stop) for span in spans(len(model.direct), width)]
        mean, variance, lower, upper = np.hstack([self._summarize(model, at) for at in blocks])
        return Prediction(
            mean, model.basis @ self.beta, variance, variance, interval=(lower, upper)
        )

    def _summarize(self, model: Model, at: slice) -> Floats:
        basis, sampling, variances = model.basis[at], model.sampling[at], self.variances[:, None]
        pull = divide(sampling, (variances + sampling) * model.sampled[at], 1.0)
        synthetic = self.betas @ basis.T
        means = synthetic + (1 - pull) * (model.direct[at] - synthetic)
        errors = np.array([np.einsum("ij,ij->i", basis @ each, basis) for each in self.covariances])
        spreads = np.sqrt(variances * pull + pull**2 * errors)
        mean = self.weights @ means
        variance = self.weights @ (spreads**2 + (means - mean) ** 2)
        reach = NORMAL_QUANTILE * np.sqrt(variance)
        lower = self._quantile(0.025, means, spreads, mean - reach, reach)
        upper = self._quantile(0.975, means, spreads, mean + reach, reach)
        return np.array([mean, variance, lower, upper])

    def _quantile(
        self, share: float, means: Floats, spreads: Floats, guess: Floats, reach: Floats
    ) -> Floats:
        """Of each mixture of normals, by Newton's method inside Cantelli's bracket."""
        from scipy.special import ndtr

        low, high = guess - 5 * reach, guess + 5 * reach
        for _ in range(60):
            z = (guess - means) / spreads
            excess = self.weights @ ndtr(z) - share
            density = self.weights @ (np.exp(-(z**2) / 2) / spreads) / np.sqrt(2 * np.pi)
            low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
            step = guess - excess / np.maximum(density, 1e-9 / reach)
            guess = np.where((step >= low) & (step <= high), step, (low + high) / 2)
            if np.abs(excess).max() < 1e-6:
                break
        return guess
