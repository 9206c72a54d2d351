"""Covariate values that lie far outside the range which the sampled areas cover."""

from __future__ import annotations

import numpy as np

from smallarea.runtime.arrays import Flags, Floats

#: How many times the range a value must lie beyond it: in an area with no sample, and in one that
#: has a sample, which is measured against the other sampled areas.
UNSAMPLED_REACH, SAMPLED_REACH = 2, 10
#: Fewer distinct values than this say too little about a range.
LEAST_DISTINCT = 8


def is_remote(values: Floats, sampled: Flags) -> Flags:
    """
    >>> np.flatnonzero(is_remote(np.r_[0:10, -999, 20, 40], np.arange(13) < 11)).tolist()
    [10, 12]
    """
    values = np.ascontiguousarray(values)
    seen = values if sampled.all() else values[sampled]
    low, high = _bulk(seen)
    few = len(seen) < LEAST_DISTINCT
    reach = (high - low) * np.where(sampled | few, SAMPLED_REACH, UNSAMPLED_REACH)
    return ((values < low - reach) | (values > high + reach)) & (high > low)


def _bulk(values: Floats) -> tuple[float, float]:
    """The range that is left without the values beyond a wide gap at either end."""
    low, high = values.min(), values.max()
    # A few of the values show, in most cases, that there is no room for such a gap.
    some = np.unique(values[:: len(values) // 2_000 + 1])
    inner = some[len(some) // 4 : len(some) - len(some) // 4]
    if len(some) < LEAST_DISTINCT or high - low < SAMPLED_REACH * np.ptp(inner):
        return low, high
    distinct = np.unique(values)
    quarter, gaps = len(distinct) // 4, np.diff(distinct)
    first, last = quarter, len(distinct) - 1 - quarter
    # From the middle half, grow outwards until both ends meet a gap.
    while True:
        width = SAMPLED_REACH * (distinct[last] - distinct[first])
        wide = np.flatnonzero(gaps > width)
        start = wide[wide < first].max(initial=-1) + 1
        end = wide[wide >= last].min(initial=len(gaps))
        if (start, end) == (first, last):
            return distinct[first], distinct[last]
        first, last = start, end
