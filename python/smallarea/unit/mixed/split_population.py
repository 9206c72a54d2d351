"""Each area's population, split into the units that the survey observed and the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallarea.data.census import PART_AREAS, Block, Part, Reader
from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, find_column
from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats, u32
from smallarea.runtime.errors import InputError, counted, listing
from smallarea.runtime.groups import run_sums
from smallarea.unit.figures import Figure
from smallarea.unit.inputs import Inputs
from smallarea.unit.sample import Sample

#: An area is simulated whole, at a few tens of bytes a unit.
LARGEST_AREA = 100_000_000


@dataclass(frozen=True)
class Grouped:
    """A model matrix grouped by area, with the key of each area's random streams."""

    x: Floats
    offsets: NDArray[np.uint32]
    keys: NDArray[np.uint64]


@dataclass(frozen=True)
class Basis:
    """A sample's terms made orthogonal with unit mean square, so their scales do not matter."""

    sample: Grouped
    #: Turns coefficients of the basis into those of the terms.
    to_beta: Floats

    @classmethod
    def of(cls, inputs: Inputs) -> Basis:
        sample, root = inputs.sample, np.sqrt(len(inputs.sample))
        orthonormal, upper = np.linalg.qr(sample.x)
        # Both passes of a bootstrap must find one stream, however each table spells the area.
        keys, shared = sample.areas.keys(), inputs.sampled >= 0
        keys[inputs.sampled[shared]] = inputs.areas.keys()[shared]
        grouped = Grouped(floats(orthonormal * root), u32(sample.offsets), keys)
        return cls(grouped, np.linalg.inv(upper) * root)

    def least_squares(self, y: Floats) -> Floats:
        return self.sample.x.T @ y / len(y)


@dataclass(frozen=True)
class Population:
    """Some whole areas, as the Rust kernels take them."""

    #: Positions among the census's areas.
    areas: Ints
    rest: Grouped
    #: How many unobserved units each row stands for.
    counts: Floats
    #: A row for each way to weigh units.
    sizes: Floats
    sample: Grouped
    #: A row a response.
    observed: Floats
    sample_sizes: Floats
    #: The sampled units' positions in the whole sample.
    units: Ints
    #: Whether each sampled unit counts in the population, besides informing the model.
    members: Flags
    #: The census row that each sampled unit was taken out of, or -1.
    twins: Ints
    #: The census's columns for the rows of `rest`.
    frame: pd.DataFrame

    def totals(self) -> dict[str, np.ndarray]:
        """Each area's weight under each size, and its number of observed members."""
        unobserved = run_sums((self.sizes * self.counts).T, self.rest.offsets.astype(int))
        offsets = self.sample.offsets.astype(int)
        masses = unobserved + run_sums(self.sample_sizes.T, offsets)
        return {"masses": masses, "members": run_sums(self.members * 1.0, offsets)}


@dataclass(frozen=True)
class MeansPart:
    """Some areas of a census of means: the number and mean terms of their unobserved units."""

    areas: Ints
    counts: Floats
    x: Floats

    def __len__(self) -> int:
        return len(self.areas)


@dataclass(frozen=True)
class Splitter:
    """Turns a part of the census into a `Population`. It holds no census rows."""

    reader: Reader | None
    sample: Sample
    #: A row a sampled unit and a column a response.
    observed: Floats
    sampled: Ints
    keys: NDArray[np.uint64]
    sizes: list[str | None]
    #: The census columns that tell units apart, besides the formula's.
    columns: list[str]
    census_has_sample: bool

    @classmethod
    def of(
        cls, inputs: Inputs, observed: Floats, sizes: list[str | None], columns: Sequence[str]
    ) -> Splitter:
        reader = None if inputs.census is None else inputs.census.reader
        if not inputs.census_has_sample:
            for name in columns:
                column(inputs.sample.frame, name, "the survey, whose units join the census")
        keys, has_sample = inputs.areas.keys(), inputs.census_has_sample
        return cls(
            reader, inputs.sample, observed, inputs.sampled, keys, sizes, [*columns], has_sample
        )

    def read(self, part: Part | MeansPart, whole_counts: bool = False) -> Population:
        units, offsets = self.sample.units_of(self.sampled[part.areas])
        twins, members = np.full(len(units), -1), np.ones(len(units), dtype=bool)
        if isinstance(part, MeansPart):
            rows = np.arange(len(part) + 1)
            block = Block(part.areas, rows, part.x, part.counts, pd.DataFrame(), "the census")
        else:
            assert self.reader is not None
            count = [self.reader.count] if self.reader.count else []
            block = self.reader.read(part).ordered([*self.columns, *count])
            if self.census_has_sample:
                twins = self._twins(block, units, offsets)
                members = twins >= 0
        counts = block.whole_counts() if whole_counts else block.counts
        sizes = floats([block.sizes(name) for name in self.sizes])
        if self.census_has_sample:
            sample_sizes = sizes[:, twins] * members
        else:
            sample_sizes = floats([self._survey_sizes(name)[units] for name in self.sizes])
        keys = self.keys[part.areas]
        return Population(
            areas=part.areas,
            rest=Grouped(floats(block.x), u32(block.offsets), keys),
            counts=floats(counts - np.bincount(twins[twins >= 0], minlength=len(counts))),
            sizes=sizes,
            sample=Grouped(floats(self.sample.x[units]), u32(offsets), keys),
            observed=floats(self.observed[units].T),
            sample_sizes=floats(sample_sizes),
            units=units,
            members=members,
            twins=twins,
            frame=block.frame,
        )

    def requests(self, figures: Sequence[Figure]) -> list[tuple[str, float, float, int, int]]:
        """The figures that the kernels know, as they take them."""
        return [
            (f.kind, f.parameter, f.line, f.response, self.sizes.index(f.size))
            for f in figures
            if f.kind is not None
        ]

    def _survey_sizes(self, name: str | None) -> Floats:
        frame = self.sample.frame
        return np.ones(len(frame)) if name is None else amounts(frame, name, "the survey")

    def _twins(self, block: Block, units: Ints, offsets: Ints) -> Ints:
        """A census row with the same area and values for each sampled unit, or else -1.

        The model cannot tell such units apart, so any of them can stand for the one observed.
        """
        shared = [name for name in self.columns if find_column(self.sample.frame, name) is not None]
        area = np.repeat(np.arange(len(block.areas)), np.diff(offsets))
        own = [column(self.sample.frame, name, "the survey").take(units) for name in shared]
        wanted = _fingerprints(area, self.sample.x[units], own)
        theirs = [column(block.frame, name, block.where) for name in shared]
        held = _fingerprints(block.area, block.x, theirs)
        rows = np.flatnonzero(pd.Index(held).isin(wanted))
        rows = rows[np.argsort(held[rows], kind="stable")]
        seats = np.append(0, np.cumsum(np.floor(block.counts[rows])))
        first, last = (seats[np.searchsorted(held[rows], wanted, end)] for end in ("left", "right"))
        seat = first + _turns(wanted)
        place = np.searchsorted(seats, seat, "right") - 1
        return np.where(seat < last, np.append(rows, -1)[place], -1)


def _fingerprints(area: Ints, x: Floats, others: list[pd.Series]) -> NDArray[np.uint64]:
    """Numbers count in single precision, in which one of the tables may have been stored."""
    prints = area.astype(np.uint64)
    values: Any
    for values in [*x.T, *others]:
        if pd.api.types.is_numeric_dtype(values):
            with np.errstate(over="ignore"):
                single = pd.Series(values, copy=False).to_numpy(np.float32, na_value=np.nan)
            bits = (single + np.float32(0)).view(np.uint32)
        else:
            positions, labels = pd.factorize(values)
            bits = np.append(Codes(pd.Index(labels)).keys(), np.uint64(0))[positions]
        prints *= np.uint64(0x9E3779B97F4A7C15)
        prints ^= prints >> np.uint64(32)
        prints += bits
    return prints


def _turns(prints: NDArray[np.uint64]) -> Ints:
    """How many equal values come before each."""
    order, turns = np.argsort(prints, kind="stable"), np.empty(len(prints), dtype=np.intp)
    turns[order] = np.arange(len(prints)) - np.searchsorted(prints[order], prints[order])
    return turns


def parts_of(inputs: Inputs, simulated: bool) -> list[Any]:
    """The chunks of the census, for `Splitter.read`. If every unit is `simulated`, they count."""
    if simulated and (huge := inputs.moments.units > LARGEST_AREA).any():
        raise InputError(
            f"The areas {listing(inputs.areas.labels[huge])} have more than {LARGEST_AREA:,} "
            "units each, too many to simulate one by one. Divide them into smaller areas."
        )
    if inputs.census is not None:
        return inputs.census.parts(load=inputs.moments.units if simulated else None)
    sample, counts = inputs.sample, np.maximum(inputs.population - inputs.n, 0)
    totals = inputs.moments.totals
    if inputs.census_has_sample:
        totals = totals - inputs.of_sampled(run_sums(sample.x, sample.offsets))
    x = divide(totals, counts[:, None], 0.0)
    groups = np.split(np.arange(len(x)), np.arange(PART_AREAS, len(x), PART_AREAS))
    return [MeansPart(areas, counts[areas], x[areas]) for areas in groups]


def membership_note(inputs: Inputs, members: Floats) -> str:
    """A sentence for `uncertainty`, if some sampled units were not found in the census."""
    if not (strangers := int(inputs.n.sum() - members.sum())):
        return ""
    return (
        f" For {counted(strangers, 'sampled unit')} no census row has the same area and "
        "covariates, so their values inform the model but are not counted in their area."
    )
