"""The size of each census area, and the sums of the model's terms over it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.data.area_means import term_means
from smallarea.data.census import Census, Part, Reader
from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column
from smallarea.data.read import Source, read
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


def from_records(census: Census, sample: Sample, resources: Resources) -> Moments:
    """Reading every row also finds any gap or unknown category before a model is fitted."""
    shared = census.reader, sample.x.mean(axis=0), sample.x.min(axis=0), sample.x.max(axis=0)
    found = resources.run(_sum_part, shared, census.parts(), "Reading the census", brief=True)
    return Moments(**joined(found))


def _sum_part(shared: tuple[Reader, Floats, Floats, Floats], part: Part, work: Work) -> Arrays:
    reader, center, low, high = shared
    block = reader.read(part)

    def sums(values: Floats) -> Floats:
        counted = values if reader.count is None else values * block.counts
        return np.add.reduceat(counted, block.offsets[:-1], dtype=float)

    totals, squares, outside = np.empty((3, len(block.areas), len(center)))
    for term in range(len(center)):
        values = np.ascontiguousarray(block.x[:, term])
        totals[:, term] = sums(values)
        squares[:, term] = sums((values - center[term]) ** 2)
        outside[:, term] = sums((values < low[term]) | (values > high[term]))
    work.advance(len(part))
    units = np.add.reduceat(block.counts, block.offsets[:-1])
    return {"units": units, "totals": totals, "squares": squares, "outside": outside}


def from_means(
    source: Source, size: str, sample: Sample, levels: list[str]
) -> tuple[Codes, Moments, pd.DataFrame]:
    """A census with a row an area. Also returns its columns of areas and coarser levels."""
    frame = read(source, "the census", text=[sample.area_column, *levels])
    codes = column(frame, sample.area_column, "the census")
    areas = Codes.distinct(codes, f"the area '{codes.name}' in a census of means (size=)")
    frame = frame.take(order := areas.order()).reset_index(drop=True)
    areas = Codes(areas.labels[order])
    units = amounts(frame, size, "the census", areas.labels)
    totals = units[:, None] * term_means(frame, units, sample.predictors, areas.labels)
    unknown = np.full_like(totals, np.nan)
    places = [column(frame, name, "the census") for name in [sample.area_column, *levels]]
    return areas, Moments(units, totals, unknown, unknown), pd.concat(places, axis=1)
