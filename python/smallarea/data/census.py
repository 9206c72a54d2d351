"""A census of any size: records, counts or area means, in memory or in Parquet on disk."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.area_means import term_means
from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, complete, find_column
from smallarea.data.files.row_groups import RowGroup, is_parquet, row_groups
from smallarea.data.predictors import Predictors
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, for_each, listing, warn
from smallarea.runtime.groups import runs, sums_by

#: The rows in a part: of a frame, of Parquet sorted by area, and of Parquet in no such order, which
#: is read through once for each part.
FRAME_ROWS, PARQUET_ROWS, SCATTERED_ROWS = 1 << 18, 1 << 20, 1 << 22
#: A part's model matrix holds at most this many numbers, unless one area alone needs more.
PART_CELLS = 1 << 24
PART_AREAS = 1_024
CENSUS = "the census"
Labels = pd.Index | pd.Series
NO_TERMS = Predictors([], [], {}, "", None, recipes=[])


@dataclass(frozen=True)
class Block:
    """The census rows of some whole areas, grouped by area."""

    #: Positions in `Census.areas`, rising.
    areas: Ints
    #: The `i`th of `areas` holds the rows `offsets[i]:offsets[i + 1]`.
    offsets: Ints
    x: Floats
    #: How many units each row stands for.
    counts: Floats
    #: The columns that were asked for.
    frame: pd.DataFrame
    #: What an error calls these rows.
    where: str
    #: The spread of each term in the survey.
    scales: Floats | float = 1.0

    @property
    def area(self) -> Ints:
        """Each row's position in `areas`."""
        return np.repeat(np.arange(len(self.areas)), np.diff(self.offsets))

    def sizes(self, name: str | None) -> Floats:
        """The population weight of each row's units: the column `name`, or one."""
        return np.ones(len(self.x)) if name is None else amounts(self.frame, name, self.where)

    def take(self, rows: Ints) -> Block:
        """The same areas with their rows in another order."""
        frame = self.frame.take(rows).reset_index(drop=True)
        return replace(self, x=self.x.take(rows, axis=0), counts=self.counts[rows], frame=frame)

    def ordered(self, columns: Sequence[str] = ()) -> Block:
        """Each area's rows in an order that depends only on their terms and on `columns`.

        Random numbers given out in that order do not depend on how the census was sorted.
        """
        key = np.zeros(len(self.x))
        extras = (_as_numbers(column(self.frame, name, self.where)) for name in columns)
        for position, values in enumerate([*(self.x / self.scales).T, *extras]):
            # Logarithms of unrelated numbers, so that rows which differ do not tie.
            key += values * np.log(np.pi + position)
        ends = zip(self.offsets[:-1], self.offsets[1:], strict=True)
        return self.take(np.concatenate([low + np.argsort(key[low:high]) for low, high in ends]))


def _as_numbers(values: pd.Series) -> Floats:
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(dtype=float, na_value=-math.e)
    positions, labels = pd.factorize(values)
    return np.append(Codes(pd.Index(labels)).keys() / 2.0**64, -math.e)[positions]


@dataclass(frozen=True)
class Part:
    """Some whole areas: their rows, or where in the Parquet files a worker finds them."""

    areas: Ints
    rows: Ints
    source: pd.DataFrame | list[RowGroup]

    def __len__(self) -> int:
        return int(self.rows.sum())


@dataclass(frozen=True)
class Reader:
    """Turns a `Part` into a `Block`. It holds no census rows, so it is cheap to send to workers."""

    areas: Codes
    area_column: str
    columns: list[str]
    #: The column of counts, or of the areas' sizes.
    count: str | None
    predictors: Predictors
    scales: Floats | float
    #: Whether a row holds an area's means of the terms.
    has_means: bool

    def read(self, part: Part) -> Block:
        frame = part.source if isinstance(part.source, pd.DataFrame) else self._from_parquet(part)
        frame = frame.reset_index(drop=True)
        where = CENSUS
        if len(part.areas) < len(self.areas):
            where += " (areas '{}' to '{}')".format(*self.areas.labels[part.areas[[0, -1]]])
        counts = self.counts(frame, where)
        x = self.terms(frame, counts, self.predictors, where)
        offsets = np.append(0, np.cumsum(part.rows))
        return Block(part.areas, offsets, x, counts, frame, where, self.scales)

    def counts(self, frame: pd.DataFrame, where: str = CENSUS) -> Floats:
        """How many units each of these census rows stands for."""
        if self.count is None:
            return np.ones(len(frame))
        return amounts(frame, self.count, where, frame[self.area_column])

    def terms(
        self, frame: pd.DataFrame, counts: Floats, predictors: Predictors, where: str
    ) -> Floats:
        """The model matrix of these census rows."""
        if self.has_means:
            return term_means(frame, counts, predictors, pd.Index(frame[self.area_column]))
        return predictors.matrix(frame, where, frame[self.area_column])

    def _from_parquet(self, part: Part) -> pd.DataFrame:
        import pyarrow as pa

        wanted = np.zeros(len(self.areas) + 1, dtype=bool)
        wanted[part.areas] = True
        tables, positions = [], []
        for batch in (batch for group in part.source for batch in group.batches(self.columns)):
            area = self.areas.find(batch[self.area_column].to_pandas())
            keep = wanted[area]
            tables.append(batch if keep.all() else batch.filter(keep))
            positions.append(area[keep])
        area = np.concatenate(positions)
        if not np.array_equal(np.bincount(area, minlength=len(wanted))[part.areas], part.rows):
            raise InputError("The census files changed while they were being read. Run again.")
        try:
            table = pa.concat_tables(tables, promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(f"The census files differ in a column's type: {error}") from error
        return _grouped(table.to_pandas(use_threads=False), area)


@dataclass(frozen=True)
class Census:
    """Every area's population: as records, as counts by pattern, or as a row of means an area.

    >>> census = Census.open({"town": ["Elm", "Ash", "Elm"], "n": [1, 2, 3]}, "town", count="n")
    >>> block = census.reader.read(census.parts()[0])
    >>> census.areas.labels.tolist(), block.offsets.tolist(), block.counts.tolist()
    (['Ash', 'Elm'], [0, 1, 3], [2.0, 1.0, 3.0])
    """

    reader: Reader
    #: The number of rows in each area.
    rows: Ints
    #: The distinct combinations of the area and the coarser levels' columns.
    places: pd.DataFrame
    #: The rows in the order given, unless they stay on disk.
    frame: pd.DataFrame | None = None
    #: The area of each of `frame`'s rows, unless they are in order.
    position: Ints | None = None
    #: Each Parquet row group, with the areas that it holds.
    groups: list[tuple[RowGroup, Ints]] = field(default_factory=list)

    @classmethod
    def open(
        cls,
        source: Source,
        area: str,
        predictors: Predictors = NO_TERMS,
        survey_x: Floats | None = None,
        *,
        count: str | None = None,
        size: str | None = None,
        columns: Sequence[str] = (),
        levels: Sequence[str] = (),
        codes: Sequence[str] = (),
        optional: Sequence[str] = (),
        guess_area: bool = False,
        only_parquet: bool = False,
        where: str = CENSUS,
    ) -> Census:
        """Index a census by area. Parquet records are not loaded.

        With `predictors`, only their columns and `columns` are kept. `survey_x` is the survey's
        model matrix, whose spread scales `Block.ordered`. `codes` are more columns that stay text.
        With `guess_area`, the areas may also be in a column called "area", the first, or a list.
        With `only_parquet`, a folder that holds any other file is refused. The `optional` columns
        of codes are kept if the census has them.
        """
        if guess_area and isinstance(source, pd.Series) and source.index.name is not None:
            source = source.rename("size" if source.name is None else source.name)
        elif guess_area and isinstance(source, list | tuple | range | np.ndarray | Labels):
            source = {area: list(source)}
        if size is not None and count is not None:
            raise InputError("Give size= for area means or count= for repeated records, not both.")
        groups, names = (
            row_groups(source, only_parquet) if size is None and is_parquet(source) else ([], [])
        )
        frame, aliases = pd.DataFrame(columns=names), [area, *["area"] * guess_area]
        # A short table may be a published one, whose totals `read` leaves out.
        is_short = predictors is NO_TERMS and sum(group.rows for group in groups) <= FRAME_ROWS
        if not groups or is_short or find_column(frame, area) is None:
            groups, frame = [], read(source, where, text=[*aliases, *levels, *codes, *optional])
        if not (groups or len(frame)):
            raise InputError(f"{where.capitalize()} has no rows.")
        if guess_area:
            area = next((a for a in aliases if find_column(frame, a) is not None), frame.columns[0])
        keys, count = _named(frame, [area, *levels]), size or count
        terms = predictors.columns if size is None else []
        columns = [*columns, *(name for name in optional if find_column(frame, name) is not None)]
        needed = _named(frame, [area, *terms, *columns, *([count] if count else [])])
        if predictors is NO_TERMS or size is not None:
            needed = list(frame.columns)
        scales: Any = 1.0
        if survey_x is not None:
            scales = np.where(np.ptp(survey_x, axis=0) > 0, survey_x.std(axis=0), 1.0)
        model = keys[0], needed, count, predictors, scales, size is not None
        if groups:
            areas, rows, places, held = _index(groups, keys)
            located = list(zip(groups, held, strict=True))
            return cls(Reader(areas, *model), rows, places, groups=located)
        for name in terms:
            complete(frame, name, CENSUS)
        areas, rows, position = _areas(frame[keys[0]])
        if size is not None and len(areas) < len(frame):
            raise InputError(
                f"With size=, the census has one row of means for each area, but it repeats "
                f"{listing(areas.labels[rows > 1])}. For counts by pattern, use count=."
            )
        places = frame[keys].drop_duplicates() if levels else pd.DataFrame({area: areas.labels})
        return cls(Reader(areas, *model), rows, places, frame[needed], position)

    @property
    def areas(self) -> Codes:
        """Every area of the census, in sorted order."""
        return self.reader.areas

    def batches(self, columns: Sequence[str]) -> Iterator[tuple[pd.DataFrame, Ints]]:
        """Rows with at least `columns`, in the order given, and their areas' positions."""
        if self.frame is not None:
            frame, area = self.records(columns)
            for start in range(0, len(area), FRAME_ROWS):
                at = slice(start, start + FRAME_ROWS)
                yield frame.iloc[at], area[at].astype(np.intp)
        reader = self.reader
        wanted = [reader.area_column, *columns, *([reader.count] if reader.count else [])]
        for group, _ in self.groups:
            for batch in group.batches(_named(pd.DataFrame(columns=reader.columns), wanted)):
                frame = batch.to_pandas(use_threads=False)
                yield frame, self.areas.find(frame[reader.area_column])

    def records(self, columns: Sequence[str]) -> tuple[pd.DataFrame, Ints]:
        """All the `batches` at once. The positions are as narrow a type as will hold them."""
        narrow = np.min_scalar_type(len(self.rows))
        if self.frame is None:
            frames, areas = zip(*self.batches(columns), strict=True)
            return pd.concat(frames, ignore_index=True), np.concatenate(areas).astype(narrow)
        if self.position is None:
            return self.frame, np.repeat(np.arange(len(self.rows), dtype=narrow), self.rows)
        return self.frame, self.position

    def locate(self, survey: Survey, where: str = CENSUS) -> Ints:
        """The area of each of a survey's records."""
        sampled, of_record = survey.areas
        what, advice = f"the survey's area '{survey.area}'", "It must hold every sampled area."
        return self.areas.locate(sampled.as_column(), what, where, advice)[of_record]

    def totals(self, predictors: Predictors) -> tuple[Floats, Floats]:
        """Each area's number of units, and its sum of each term, in one pass."""
        sizes, totals = np.zeros(len(self.rows)), np.zeros((len(self.rows), len(predictors.names)))
        for frame, area in self.batches(predictors.columns):
            counts = self.reader.counts(frame)
            x = self.reader.terms(frame, counts, predictors, CENSUS)
            sizes += np.bincount(area, counts, len(sizes))
            if x.size:
                totals += sums_by(area, x * counts[:, None], len(sizes))
        return sizes, totals

    def parts(self, together: Ints | None = None, load: Any = None) -> list[Part]:
        """The census cut into parts, in a way that no thread count or executor affects.

        Areas with the same code in `together` share a part. `load` is each area's size, where
        that is not its number of rows.
        """
        load = self.rows if load is None else np.maximum(load, self.rows)
        most = PART_CELLS // max(len(self.reader.predictors.names), 1)
        if self.frame is not None:
            cuts = _cut(load, together, min(FRAME_ROWS, most), taper=True)
            return [self._in_memory(areas) for areas in cuts]
        parts = [self._on_disk(a) for a in _cut(load, together, min(PARQUET_ROWS, most))]
        if self._passes(parts) > 3:
            parts = [self._on_disk(a) for a in _cut(load, together, min(SCATTERED_ROWS, most))]
        if together is None and (passes := self._passes(parts)) > 20:
            warn(
                f"The census's row groups each hold many areas, so it is read {passes:.0f} times "
                f"over. Sort or partition it by '{self.reader.area_column}' for a faster run."
            )
        return parts

    @cached_property
    def _by_area(self) -> pd.DataFrame:
        assert self.frame is not None
        return self.frame if self.position is None else _grouped(self.frame, self.position)

    def _in_memory(self, areas: Ints) -> Part:
        starts, rows = (np.cumsum(self.rows) - self.rows)[areas], self.rows[areas]
        if areas[-1] - areas[0] + 1 == len(areas):
            return Part(areas, rows, self._by_area.iloc[starts[0] : starts[0] + rows.sum()])
        return Part(areas, rows, self._by_area.take(runs(starts, rows)))

    def _on_disk(self, areas: Ints) -> Part:
        wanted = np.zeros(len(self.areas), dtype=bool)
        wanted[areas] = True
        groups = [group for group, held in self.groups if wanted[held].any()]
        return Part(areas, self.rows[areas], groups)

    def _passes(self, parts: list[Part]) -> float:
        return sum(group.rows for part in parts for group in part.source) / self.rows.sum()


def _named(frame: pd.DataFrame, names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(for_each(lambda name: column(frame, name, CENSUS).name, names)))


def _areas(values: pd.Series) -> tuple[Codes, Ints, Ints | None]:
    """The areas, their numbers of rows, and each row's area unless the rows are in order."""
    what = f"the census's area '{values.name}'"
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        codes = values.to_numpy()
        if (codes[1:] >= codes[:-1]).all():
            starts = np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)
            return Codes(pd.Index(codes[starts])), np.diff(starts, append=len(codes)), None
    areas, position = Codes.of(values, what, sort=True)
    return areas, np.bincount(position), position.astype(np.min_scalar_type(len(areas)))


def _grouped(frame: pd.DataFrame, area: Ints) -> pd.DataFrame:
    if (area[1:] >= area[:-1]).all():
        return frame
    # NumPy sorts 16-bit keys by radix.
    narrow = area.astype(np.uint16) if area.max() < 2**16 else area
    return frame.take(np.argsort(narrow, kind="stable"))


def _index(groups: list[RowGroup], keys: list[str]) -> tuple[Codes, Ints, pd.DataFrame, list[Ints]]:
    """The areas, their numbers of rows, their places, and the areas in each row group."""
    import pyarrow as pa

    tallies = []
    for group in groups:
        table = pa.concat_tables(group.batches(keys)).unify_dictionaries()
        if blank := [name for name in keys if table[name].null_count]:
            raise InputError(
                f"Column '{blank[0]}' of the census is blank in some rows of '{group.path}'. "
                "Fill the gaps, or remove those rows."
            )
        tallies.append(table.group_by(keys, use_threads=False).aggregate([([], "count_all")]))
    tally = pd.concat([table.to_pandas() for table in tallies], ignore_index=True)
    areas, position = Codes.of(tally[keys[0]], f"the census's area '{keys[0]}'", sort=True)
    rows = np.bincount(position, tally["count_all"]).astype(np.int64)
    held = np.split(position, np.cumsum([len(table) for table in tallies])[:-1])
    return areas, rows, tally[keys].drop_duplicates(), held


def _cut(load: Any, together: Ints | None, limit: int, *, taper: bool = False) -> list[Ints]:
    """Runs of whole groups of areas, each with a load of about `limit` at most.

    With `taper`, the last few shrink to a quarter of that, so that workers finish together.
    """
    group = np.arange(len(load)) if together is None else pd.factorize(together)[0]
    sizes = np.bincount(group, np.maximum(load, limit / PART_AREAS))
    left = np.cumsum(sizes[::-1])[::-1]
    rooms = np.clip(left / 2, limit / 4, limit) if taper else np.full(len(sizes), limit)
    part_of_group, part, filled = [], 0, 0.0
    for size, room in zip(sizes.tolist(), rooms.tolist(), strict=True):
        if filled and filled + size > room:
            part, filled = part + 1, 0.0
        filled += size
        part_of_group.append(part)
    part_of_area = np.array(part_of_group)[group]
    order = np.argsort(part_of_area, kind="stable")
    return np.split(order, np.cumsum(np.bincount(part_of_area))[:-1])
