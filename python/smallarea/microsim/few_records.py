"""How many respondents a reweighted figure rests on, which its area's own sample does not tell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smallarea.indicators.measures import Measure
from smallarea.microsim.area_weights import AreaWeights
from smallarea.microsim.domains import Domains
from smallarea.runtime.arrays import Floats


def records_behind(weights: AreaWeights, domains: Domains, measures: Sequence[Measure]) -> Floats:
    """By domain and figure: its pool's records in the subgroup, or its effective size if less."""
    pools, count = weights.problem.pools, len(weights.problem.weights)
    is_used, pool_count = weights.problem.weights > 0, int(pools.of_area.max(initial=0)) + 1
    in_pool = np.column_stack(
        [
            np.bincount(pools.of_record, is_used & (each.by_record(1, count) > 0), pool_count)
            for each in measures
        ]
    )
    effective = weights.fit["effective_size"].to_numpy().round()
    by_area = np.minimum(in_pool[pools.of_area], effective[:, None])
    if len(domains) == len(by_area):
        return by_area[np.argsort(domains.level.of_area)]
    found = np.zeros((len(domains), len(measures)))
    np.maximum.at(found, domains.level.of_area, by_area)
    return found
