"""Replicate weights: supplied with the survey, or made by the jackknife."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.data.sampling import Sampling
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, whole_number

#: With more clusters than this, the default jackknife deletes groups of them.
MOST_SINGLE_DELETIONS = 500
DEFAULT_GROUPS = 100


@dataclass(frozen=True)
class Replicates:
    """The variance of an estimate is ``sum(scales * (replicate - centre) ** 2)``."""

    scales: Floats
    #: Whether the centre is the mean of the replicates, and not the full-sample estimate.
    about_mean: bool
    degrees_of_freedom: int
    #: Supplied weights, a row a replicate.
    supplied: Floats | None = None
    #: For a jackknife, the replicate that deletes each cluster.
    deleted_in: Ints | None = None

    def __len__(self) -> int:
        return len(self.scales)

    def weights(self, index: int, design_weights: Floats, sampling: Sampling) -> Floats:
        """One replicate's weights, before any calibration."""
        if self.supplied is not None:
            return self.supplied[index]
        sampling, deleted = sampling.leading, self.deleted_in == index
        sampled = sampling.sampled
        lost = np.bincount(sampling.stratum, deleted)
        # Kott's (2001) extended jackknife: each stratum's weights move just far enough for the
        # replicate's square to carry its share of that stratum's variance. When whole strata are
        # dealt evenly over the replicates, a deleted cluster's weight is zero.
        spread = np.where(sampled > 1, divide(sampled - lost, sampled - 1, 0.0), 1.0)
        step = np.sqrt(divide(sampling.share, self.scales[index] * spread, 0.0))
        step = step * np.sqrt(divide(sampled, sampled - 1, 1.0)) * (lost > 0)
        share = np.where(sampled > 1, lost / sampled, 0.0)
        factor = 1 + step[sampling.stratum] * (share[sampling.stratum] - deleted)
        return design_weights * np.where(factor > 1e-12, factor, 0.0)[sampling.cluster]

    def variance(self, estimate: Floats, replicates: Floats) -> Floats:
        """`replicates` has a row a replicate."""
        center = replicates.mean(axis=0) if self.about_mean else estimate
        return np.tensordot(self.scales, (replicates - center) ** 2, axes=1)


def jackknife(sampling: Sampling, groups: int | None, about_mean: bool) -> Replicates:
    sampling = sampling.leading
    clusters = len(sampling.stratum)
    if clusters < 2:
        raise InputError("A jackknife needs at least two clusters, and the survey has one.")
    if groups is None:
        groups = clusters if clusters <= MOST_SINGLE_DELETIONS else DEFAULT_GROUPS
    if whole_number("groups", groups, least=2) > clusters:
        raise InputError(f"groups={groups} is more than the survey's {clusters:,} clusters.")
    deleted_in = np.arange(clusters) % groups
    if groups < clusters:
        # Dealt in code order, a file sorted by area would pass for one stratified by area.
        shuffled = np.lexsort((np.random.default_rng(0).random(clusters), sampling.stratum))
        deleted_in = deleted_in[np.argsort(shuffled)]
    # The least scale that leaves no weight negative.
    stratum, sampled = sampling.stratum.astype(np.int64), sampling.sampled[sampling.stratum]
    _, pair, lost = np.unique(
        stratum * groups + deleted_in, return_inverse=True, return_counts=True
    )
    kept_share = np.where(sampled > 1, 1 - lost[pair] / sampled, 1.0)
    scales = np.zeros(groups)
    np.maximum.at(scales, deleted_in, sampling.share[stratum] * kept_share)
    freedom = min(sampling.degrees_of_freedom, groups - 1)
    return Replicates(scales, about_mean, freedom, deleted_in=deleted_in)


def supplied(weights: Floats, scale: float | str | None, about_mean: bool) -> Replicates:
    count = len(weights)
    if count < 2:
        raise InputError(f"replicates must name at least two columns, not {count}.")
    named = {
        "jackknife": (count - 1) / count,
        "bootstrap": 1 / (count - 1 if about_mean else count),
        "brr": 1 / count,
        "sdr": 4 / count,
    }
    scale = named.get(scale, scale) if isinstance(scale, str) else scale
    try:
        scales = np.broadcast_to(np.asarray(scale, dtype=float), count).copy()
    except ValueError:
        scales = np.full(count, np.nan)
    if not (np.isfinite(scales) & (scales >= 0)).all():
        raise InputError(
            "Supplied replicates need replicate_scale, the multiplier of their squared "
            f"deviations: a number, one for each replicate, or one of {', '.join(named)}. "
            f"The survey's documentation gives it. Got {scale!r}."
        )
    return Replicates(scales, about_mean, count - 1, supplied=weights)
