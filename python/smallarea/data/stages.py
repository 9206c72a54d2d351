"""A survey's stages of sampling, from its columns of clusters and of population sizes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.sampling import Lonely, Sampling
from smallarea.runtime.arrays import Flags, Floats, Ints, divide
from smallarea.runtime.errors import InputError, listing

#: With more of a stratum's clusters than this in the sample, the variance within them matters.
MOST_WITHOUT_LATER_STAGES = 0.5
#: Weights that exceed the inverse of the sampling fraction by less are taken to be rounded.
LEAST_SUBSAMPLING = 1.05


@dataclass(frozen=True)
class Stage:
    """What was declared of one stage, with a value a record."""

    cluster: Ints
    #: The labels of what the stage draws within, and what to call them.
    within: Any
    noun: str
    fpc: Floats | None
    fpc_name: str | None


def stages_of(stratum: Ints, declared: list[Stage], lonely: Lonely) -> list[Sampling]:
    stages = []
    for stage in declared:
        sampling = Sampling.of(stratum, stage.cluster, lonely)
        if stage.fpc is not None:
            sampling = replace(sampling, unsampled=_unsampled(sampling, stage, stage.fpc))
        if lonely == "fail" and sampling.is_lonely.any():
            names = _named(sampling, stage, sampling.is_lonely)
            raise InputError(
                f"Only one unit was drawn in {stage.noun} {names}, so the variance there is "
                "unknown. Merge them with others, or choose another lonely_psu=."
            )
        stages.append(sampling)
        stratum = sampling.cluster
        if stage.fpc is None:
            break
    return stages


def _unsampled(sampling: Sampling, stage: Stage, fpc: Floats) -> Floats:
    stratum, stated = sampling.stratum[sampling.cluster], np.zeros(len(sampling.unsampled))
    stated[stratum] = fpc
    if (varies := np.bincount(stratum, stated[stratum] != fpc) > 0).any():
        raise InputError(
            f"fpc '{stage.fpc_name}' must have one value in each of the {stage.noun}, but varies "
            f"in {_named(sampling, stage, varies)}."
        )
    if (stated <= 1).all():
        return 1 - stated
    if (short := stated < sampling.sampled).any():
        raise InputError(
            f"fpc '{stage.fpc_name}' is less than the number of sampled clusters in {stage.noun} "
            f"{_named(sampling, stage, short)}. Give each one's number of clusters in the "
            "population, or its sampling fraction."
        )
    return 1 - sampling.sampled / stated


def _named(sampling: Sampling, stage: Stage, strata: Flags) -> str:
    records = strata[sampling.stratum[sampling.cluster]]
    return listing(pd.unique(np.asarray(stage.within)[records]))


def implied_weights(stages: list[Sampling]) -> Floats:
    """The inverse of the product of the stages' sampling fractions, where those are known."""
    chances = [1 - each.unsampled[each.stratum[each.cluster]] for each in stages]
    known = [chance for chance in chances if chance.all()]
    return 1 / np.prod([np.ones(len(chances[0])), *known], axis=0)


def with_implied_stage(
    stages: list[Sampling], weights: Floats, records: Callable[[], Ints]
) -> list[Sampling]:
    """Add the sampling of `records` within clusters, where only the weights show it.

    Otherwise a survey that took every cluster, but not every person, would have no variance.
    """
    (first,) = stages
    chance = 1 - first.unsampled[first.stratum]
    mean_weight = np.bincount(first.cluster, weights) / np.bincount(first.cluster)
    thinning = mean_weight * chance
    is_thinned = (chance > MOST_WITHOUT_LATER_STAGES) & (thinning > LEAST_SUBSAMPLING)
    if not is_thinned.any():
        return stages
    within = Sampling.of(first.cluster, records(), first.lonely)
    unsampled = np.where(is_thinned, 1 - divide(1, thinning, 1.0), 0.0)
    return [first, replace(within, unsampled=unsampled)]
