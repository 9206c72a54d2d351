"""Each group's outcome shares in each row: direct from its sample, or shrunk to the nation's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.runtime.arrays import Floats, divide
from smallarea.tables.logits import Logits, fit_covariance, invert, normal_equations

#: What an empty cell of the whole sample is counted as.
HALF_A_RECORD = 0.5
#: A Newton step on the log scale is cut to this length.
LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Interaction:
    #: Group x row x outcome.
    shares: Floats
    #: The covariance of each group's error, in logit coordinates.
    errors: Floats
    #: The covariance between groups, if a multilevel model was fitted.
    between: Floats | None = None
    #: The part of each group's `errors` that comes from the nation's mean, which all share.
    common: Floats | None = None


def estimate_interaction(counts: Floats, logits: Logits, shrink: bool) -> Interaction:
    """`counts` are effective counts, group x row x outcome."""
    whole = counts.sum(axis=0)
    padding = HALF_A_RECORD * (logits.possible & (whole == 0))
    if len(counts) == 1:
        return _direct(counts + padding, logits)
    sizes = counts.sum(axis=2, keepdims=True)
    spread = divide(sizes, sizes.sum(axis=0), sizes.sum(axis=1, keepdims=True) / sizes.sum())
    unsampled = (sizes[..., 0] == 0) & logits.possible.any(axis=1)
    if shrink:
        return _multilevel(counts + padding * spread, logits)
    national = _direct((whole + padding)[None], logits).shares
    # A sampling zero is not structural: such a row gains one record, spread as the nation's are.
    has_gap = ((counts == 0) & logits.possible).any(axis=2, keepdims=True)
    direct = _direct(counts + has_gap * national, logits)
    if not unsampled.any():
        return direct
    model = _multilevel(counts + padding * spread, logits)
    flags = unsampled.repeat(counts.shape[2] - 1, axis=1)
    both, neither = (side[:, :, None] & side[:, None, :] for side in (flags, ~flags))
    shares = np.where(unsampled[..., None], model.shares, direct.shares)
    errors = both * model.errors + neither * direct.errors
    return Interaction(shares, errors, model.between, both * model.common)


def _direct(counts: Floats, logits: Logits) -> Interaction:
    shares = divide(counts, counts.sum(axis=2, keepdims=True), 0.0)
    return Interaction(shares, invert(logits.information(counts)))


def _multilevel(counts: Floats, logits: Logits) -> Interaction:
    """A multinomial logit with random coefficients, by penalized quasi-likelihood and REML."""
    sampled = counts.any(axis=(1, 2))
    model = _Model(counts[sampled], logits)
    components = np.array([part for part in logits.components.values() if part.any()])
    between = fit_covariance(model.equations, components, int(sampled.sum()))
    model.find_modes(between, 1e-9)
    coordinates = np.tile(model.mean, (len(counts), 1))
    kept = np.tile(np.eye(len(between)), (len(counts), 1, 1))
    kept[sampled] -= between @ model.weights
    coordinates[sampled] = model.coordinates
    common = kept @ model.mean_error @ kept.swapaxes(1, 2)
    return Interaction(logits.shares(coordinates), kept @ between + common, between, common)


class _Model:
    """The groups' modes for a given covariance, and the Gaussian working model around them."""

    def __init__(self, counts: Floats, logits: Logits) -> None:
        self.counts, self.logits = counts, logits
        self.mean = logits.coordinates(counts.sum(axis=0, keepdims=True))[0]
        self.coordinates = np.tile(self.mean, (len(counts), 1))

    def find_modes(self, between: Floats, tolerance: float) -> None:
        for _ in range(50):
            step = self._newton_step(between)
            length = np.abs(step).max(axis=1, keepdims=True)
            self.coordinates += step * (LONGEST_STEP / np.maximum(length, LONGEST_STEP))
            if length.max() <= tolerance:
                return

    def _newton_step(self, between: Floats) -> Floats:
        expected = self.counts.sum(axis=2, keepdims=True) * self.logits.shares(self.coordinates)
        information = self.logits.information(expected)
        residuals = (self.counts - expected).reshape(len(expected), -1) @ self.logits.basis
        working = residuals + (information @ (self.coordinates - self.mean)[..., None])[..., 0]
        sides = np.concatenate([information, working[..., None]], axis=2)
        solved = np.linalg.solve(np.eye(len(between)) + information @ between, sides)
        self.weights, scores = solved[..., :-1], solved[..., -1]
        self.mean_error = invert(self.weights.sum(axis=0))
        shift = self.mean_error @ scores.sum(axis=0)
        self.mean, self.scores = self.mean + shift, scores - self.weights @ shift
        return self.mean + self.scores @ between - self.coordinates

    def equations(self, between: Floats, components: Floats) -> tuple[Floats, Floats]:
        self.find_modes(between, 1e-3)
        lost_to_mean = (self.weights @ self.mean_error @ self.weights).sum(axis=0)
        return normal_equations(self.scores, self.weights, between, components, lost_to_mean)
