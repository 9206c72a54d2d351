"""The variance of the coefficients' scores, where weights make it differ from their information."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from smallarea.numerics.latent.structure import Structure
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError

if TYPE_CHECKING:
    from smallarea._core import LatentNormal


def whitener(structure: Structure, normal: LatentNormal) -> Floats:
    """A root of the coefficients' covariance, in the kernel's units."""
    terms = len(structure.to_beta)
    return structure.to_beta @ normal.coefficients()[1].reshape(terms, terms).T


def score_variance(
    structure: Structure,
    normal: LatentNormal,
    precision: Floats,
    scores: Floats,
    clusters: Ints | None = None,
) -> Floats:
    """In the coordinates of `whitener`, so it is the identity where the model holds."""
    terms = len(structure.to_beta)
    changes = normal.sensitivities().reshape(len(scores), terms)
    if clusters is not None:
        is_used = np.bincount(clusters, precision) > 0
        if (count := np.count_nonzero(is_used)) < 2:
            raise InputError("A variance between clusters needs at least two of them.")
        totals = np.zeros((len(is_used), terms))
        np.add.at(totals, clusters, scores[:, None] * changes)
        gaps = totals[is_used] - totals[is_used].mean(axis=0)
        return gaps.T @ gaps * count / (count - 1)
    leverage = precision * normal.predictor_variances() / structure.record_copies
    excess = scores**2 / np.maximum(1 - leverage, 1e-3) - precision
    copies = structure.copies
    loadings = normal.effects()[1].reshape(len(copies), terms)
    of_groups = (loadings.T * (copies * (copies - 1))) @ loadings
    return np.eye(terms) + (changes.T * excess) @ changes + of_groups
