"""The size of each census area, and the sums of the model's terms over it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.data.census import Census, Part
from smallarea.numerics.chunks import joined
from smallarea.runtime.arrays import Floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work
from smallarea.unit.sample import Sample


@dataclass(frozen=True)
class Moments:
    """A row an area, and a column a term."""

    units: Floats
    totals: Floats
    #: Sums of squared distances from the survey's plain mean. NaN for a census of means.
    squares: Floats
    #: How many units lie outside the survey's range. NaN for a census of means.
    outside: Floats
    #: The largest count that cannot be simulated, or zero.
    awkward_count: Floats
    #: By area and column of sizes: their sum, that of their squares, and the terms' totals.
    sized: Floats

    @classmethod
    def of(cls, census: Census, sample: Sample, sizes: list[str], resources: Resources) -> Moments:
        """Reading every row also finds any gap or unknown category before a model is fitted."""
        extent = sample.x.mean(axis=0), sample.x.min(axis=0), sample.x.max(axis=0)
        shared = census.reader, sizes, *extent
        found = resources.run(_sum_part, shared, census.parts(), "Reading the census", brief=True)
        return cls(**joined(found))


def _sum_part(shared: Any, part: Part, work: Work) -> Arrays:
    reader, sizes, center, low, high = shared
    block = reader.read(part)
    starts, counts = block.offsets[:-1], block.counts

    def sums(values: Floats) -> Floats:
        counted = values if reader.count is None else values * counts
        return np.add.reduceat(counted, starts, dtype=float)

    totals, squares, outside = np.full((3, len(starts), len(center)), np.nan)
    for term in range(len(center)):
        values = np.ascontiguousarray(block.x[:, term])
        totals[:, term] = sums(values)
        if not reader.has_means:
            squares[:, term] = sums((values - center[term]) ** 2)
            outside[:, term] = sums((values < low[term]) | (values > high[term]))
    sized = np.empty((len(starts), len(sizes), 2 + len(center)))
    for at, size in enumerate(map(block.sizes, sizes)):
        sized[:, at] = np.transpose([sums(size * by) for by in [1, size, *block.x.T]])
    awkward = np.zeros(len(starts))
    if reader.count is not None:
        wrong = (np.abs(np.rint(counts) - counts) > 1e-9) | (counts >= 2**31)
        awkward = np.maximum.reduceat(counts * wrong, starts)
    work.advance(len(part))
    return vars(Moments(np.add.reduceat(counts, starts), totals, squares, outside, awkward, sized))
