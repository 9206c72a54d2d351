"""Residuals, leverage and Cook's distance when the direct estimates are correlated."""

from __future__ import annotations

import numpy as np

from smallarea.area.correlated.covariance import Likelihood
from smallarea.area.predictions import Influence
from smallarea.runtime.arrays import Floats, divide

LANCZOS_STEPS = 40


def influence(point: Likelihood) -> Influence:
    """Each reduces to its textbook form when the effects are independent."""
    model, blocks = point.model, point.covariance.inverse_blocks()
    weights = np.where(model.observed, np.diagonal(blocks, axis1=1, axis2=2), np.nan)
    shrinkage = np.where(model.observed, 1 - (model.sampling * blocks).sum(axis=2), 0.0)
    leverage = ((point.weighted @ point.beta_covariance) * point.weighted).sum(axis=2) / weights
    spare = np.where(leverage > 1 - 1e-9, 0.0, 1 - leverage)
    distance = divide(leverage * point.scaled**2, weights * spare**2 * len(point.beta), 0.0)
    residual = _whitened(point, np.sqrt(np.nan_to_num(weights))) * np.sqrt(divide(1.0, spare, 0.0))
    return Influence(shrinkage, residual, leverage, distance)


def _whitened(point: Likelihood, scale: Floats) -> Floats:
    """(S V S)^-1/2 S r by Lanczos's method: independent and standard if the model is true."""
    start = (scale * (point.direct - point.synthetic)).ravel()
    if (length := np.linalg.norm(start)) == 0:
        return np.zeros_like(scale)
    unscale = divide(1.0, scale, 0.0)[:, :, None]
    vectors, projected = np.zeros((LANCZOS_STEPS + 1, len(start))), np.zeros((LANCZOS_STEPS,) * 2)
    vectors[0] = start / length
    for count in range(1, LANCZOS_STEPS + 1):
        last = vectors[count - 1].reshape(unscale.shape)
        image = (unscale * point.covariance.solve(unscale * last)[0]).ravel()
        projected[count - 1, :count] = vectors[:count] @ image
        for _ in range(2):
            image -= (vectors[:count] @ image) @ vectors[:count]
        sizes, axes = np.linalg.eigh(projected[:count, :count])
        mixture = axes @ (np.sqrt(np.maximum(sizes, 0)) * axes[0])
        if (rest := np.linalg.norm(image)) * abs(mixture[-1]) < 1e-4:
            break
        vectors[count] = image / rest
    return length * (mixture @ vectors[:count]).reshape(scale.shape)
