"""One part of the census, and its indicators under a batch of models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from smallarea.data.census import Block, Part, Reader
from smallarea.data.columns import amounts, column
from smallarea.runtime.arrays import Floats, Ints, divide, floats, u32
from smallarea.runtime.groups import run_sums, runs
from smallarea.runtime.work import Work
from smallarea.unit.inputs import Inputs
from smallarea.unit.nested import kernel
from smallarea.unit.nested.figures import NestedFigure
from smallarea.unit.nested.kernel import Keys, Models, Noise, Population
from smallarea.unit.sample import Sample

#: How many simulated values an indicator written in Python is handed at once.
PYTHON_VALUES = 1 << 19


@dataclass(frozen=True)
class Stage:
    """What every part shares. It holds no census rows."""

    reader: Reader
    figures: list[NestedFigure]
    #: The census columns, besides the formula's, that tell units apart.
    columns: list[str]
    #: By census area: its random key, its position among the sampled areas, and its sample size.
    keys: Keys
    sampled: Ints
    n: Ints
    #: A row a coarser level: each area's unit, numbered across all levels.
    units: Ints
    #: The sample, if the census leaves it out.
    sample: Sample | None

    @classmethod
    def of(cls, inputs: Inputs, figures: list[NestedFigure], columns: list[str]) -> Stage:
        assert inputs.census is not None
        keys, in_both = inputs.areas.keys(), inputs.sampled >= 0
        keys[in_both] = inputs.sample.areas.keys()[inputs.sampled[in_both]]
        units, first = np.zeros((len(inputs.levels), len(keys)), dtype=np.intp), 0
        for row, level in zip(units, inputs.levels, strict=True):
            row[:], first = first + level.of_area, first + len(level.units)
        sample = None if inputs.census_has_sample else inputs.sample
        return cls(
            inputs.census.reader, figures, columns, keys, inputs.sampled, inputs.n, units, sample
        )

    def open(self, part: Part, work: Work, *, simulated: bool) -> Scene:
        block = self.reader.read(part)
        if simulated:
            block = replace(block, counts=floats(block.whole_counts())).ordered(self.columns)
        return Scene(self, block, np.ones(len(block.x)), work)


@dataclass(frozen=True)
class Scene:
    """A domain is one of the block's areas, or its areas that lie in one coarser unit.

    Results are by model, domain and figure. An additive figure is given as its total.
    """

    stage: Stage
    block: Block
    #: What multiplies each row's population weight.
    inflation: Floats
    work: Work

    @cached_property
    def keys(self) -> Keys:
        return self.stage.keys[self.block.areas]

    @cached_property
    def sampled(self) -> Ints:
        return self.stage.sampled[self.block.areas]

    @cached_property
    def coarser(self) -> Ints:
        """The unit of each domain after the areas."""
        return np.unique(self.stage.units[:, self.block.areas])

    @cached_property
    def domain_of(self) -> Ints:
        """A row for the areas and one for each level: every area's domain."""
        count = len(self.block.areas)
        above = count + np.searchsorted(self.coarser, self.stage.units[:, self.block.areas])
        return np.vstack([np.arange(count), above])

    @cached_property
    def domains(self) -> tuple[Ints, Ints]:
        """Offsets, and the areas that they group."""
        flat = self.domain_of.ravel()
        members = np.argsort(flat, kind="stable") % len(self.block.areas)
        return np.append(0, np.cumsum(np.bincount(flat))), members

    @cached_property
    def kept(self) -> tuple[Ints, Ints]:
        """The sampled units that are added to the census, and the offsets that group them."""
        if self.stage.sample is None:
            return np.zeros(0, dtype=np.intp), np.zeros(len(self.block.offsets), dtype=np.intp)
        return self.stage.sample.units_of(self.sampled)

    @cached_property
    def observed(self) -> Floats:
        """Their values, as one row."""
        sample = self.stage.sample
        return np.zeros((1, 0)) if sample is None else sample.values[self.kept[0], 0][None]

    def gathered(self, by_area: Floats, axis: int = 0) -> Floats:
        """Sums over each domain's areas."""
        offsets, members = self.domains
        return np.add.reduceat(by_area.take(members, axis), offsets[:-1], axis)

    def weights(self) -> Floats:
        """Each domain's population weight, by figure."""
        by_size = {
            size: run_sums(self.block.counts * self.block.sizes(size), self.block.offsets)
            + run_sums(self._kept_sizes(size), self.kept[1])
            for size in {figure.size for figure in self.stage.figures}
        }
        return self.gathered(np.column_stack([by_size[f.size] for f in self.stage.figures]))

    def expected(
        self,
        figures: list[NestedFigure],
        models: Models,
        observed: Floats,
        merge: tuple[Floats, float] | None = None,
        variances: list[bool] | None = None,
    ) -> tuple[Floats, Floats]:
        """The mean and the variance of figures that have a closed form."""
        moments = np.empty((2, len(models), len(self.block.areas), len(figures)))
        variances = variances or [False] * len(models)
        for size, at in _by_size(figures).items():
            wanted = [summary for i in at if (summary := figures[i].summary)]
            population = self._population(size)
            moments[..., at] = kernel.expectations(
                population, models, wanted, merge, variances, self.work
            )
            for i in at if observed.size else []:
                terms = figures[i].terms(observed) * self._kept_sizes(size)
                moments[0, ..., i] += run_sums(terms.T, self.kept[1]).T
        return self.gathered(moments[0], 1), self.gathered(moments[1], 1)

    def simulated(
        self,
        figures: list[NestedFigure],
        models: Models,
        noise: Noise,
        observed: Floats,
        only: Ints | None = None,
    ) -> Floats:
        """The figures of one simulated population for each model.

        With `only`, other domains are zero, and additive figures await `add_up`.
        """
        offsets, members = self.domains
        chosen = np.arange(len(offsets) - 1) if only is None else only
        if all(figure.additive for figure in figures):
            chosen = chosen[chosen < len(self.block.areas)]
        lengths = np.diff(offsets)[chosen]
        domains = np.append(0, np.cumsum(lengths)), members[runs(offsets[chosen], lengths)]
        found = np.empty((len(models), len(chosen), len(figures)))
        for size, at in _by_size(figures).items():
            known = self.kept[1], self._kept_sizes(size), observed
            wanted = [summary for i in at if (summary := figures[i].summary)]
            population = self._population(size)
            found[..., at] = kernel.summaries(
                population, models, noise, known, domains, wanted, self.work
            )
        if at := [i for i, figure in enumerate(figures) if figure.summary is None]:
            found[..., at] = self._in_python(
                [figures[i] for i in at], models, noise, observed, chosen
            )
        results = np.zeros((len(models), len(offsets) - 1, len(figures)))
        results[:, chosen] = found
        return self.add_up(figures, results) if only is None else results

    def add_up(self, figures: list[NestedFigure], results: Floats) -> Floats:
        """Give each coarser domain the sum of its areas' additive figures."""
        if len(self.coarser) and (at := [i for i, f in enumerate(figures) if f.additive]):
            results[..., at] = self.gathered(results[..., at], 1)
        return results

    def thinned(self, most: Floats) -> Scene:
        """A systematic sample of at most `most` units of each area, weighted to stand for all."""
        block, area = self.block, self.block.area
        units = run_sums(block.counts, block.offsets)
        fraction = divide(np.minimum(units, np.ceil(most)), units, 1.0)[area]
        reached = np.cumsum(block.counts) - (np.cumsum(units) - units)[area]
        counts = np.floor(reached * fraction + 0.5) - np.floor(
            (reached - block.counts) * fraction + 0.5
        )
        rows = np.flatnonzero(counts)
        offsets = np.searchsorted(rows, block.offsets)
        thin = replace(block.take(rows), counts=counts[rows], offsets=offsets)
        return Scene(self.stage, thin, 1 / fraction[rows], self.work)

    def _population(self, size: str | None) -> Population:
        block = self.block
        sizes = self.inflation if size is None else self.inflation * block.sizes(size)
        return Population(block.x, u32(block.offsets), block.counts, sizes, self.keys)

    def _kept_sizes(self, size: str | None) -> Floats:
        if size is None or self.stage.sample is None:
            return np.ones(len(self.kept[0]))
        return amounts(self.stage.sample.frame, size, "the survey")[self.kept[0]]

    def _in_python(
        self,
        figures: list[NestedFigure],
        models: Models,
        noise: Noise,
        observed: Floats,
        chosen: Ints,
    ) -> Floats:
        """Several draws are stacked in one frame, and each domain of each draw is a group."""
        rows = np.repeat(np.arange(len(self.block.x)), self.block.counts.astype(np.intp))
        kept_area = np.repeat(np.arange(len(self.block.areas)), np.diff(self.kept[1]))
        area = np.append(self.block.area[rows], kept_area)
        inflation = np.append(self.inflation[rows], np.ones(len(kept_area)))
        others = self._other_columns(figures, rows)
        width = len(self.domains[0]) - 1
        is_chosen = np.isin(np.arange(width), chosen)
        observed = np.broadcast_to(observed, (len(models), len(kept_area)))
        results = np.full((len(models), width, len(figures)), np.nan)
        step = max(1, PYTHON_VALUES // max(len(area), 1))
        for start in range(0, len(models) if len(area) else 0, step):
            batch = slice(start, start + step)
            drawn = kernel.values(self._population(None), models[batch], noise[batch], self.work)
            values, count = np.hstack([drawn, observed[batch]]).ravel(), len(drawn)
            frame = others.take(np.tile(np.arange(len(area)), count)).reset_index(drop=True)
            for i, figure in enumerate(figures):
                if i == 0 or figure.indicator is not figures[i - 1].indicator:
                    frame[figure.column] = values
                    measures = figure.indicator.measures(frame, self.block.where)
                for domain in self.domain_of:
                    weights = np.tile(inflation * is_chosen[domain[area]], count)
                    group = (width * np.arange(count)[:, None] + domain[area]).ravel()
                    found = measures[figure.position].values(weights, group, count * width)
                    results[batch, domain, i] = found.reshape(count, width)[:, domain]
        return results[:, chosen]

    def _other_columns(self, figures: list[NestedFigure], rows: Ints) -> pd.DataFrame:
        """What the figures read besides the response: of simulated units, then of kept ones."""
        names = {name for f in figures for name in [*f.indicator.columns, f.size] if name}
        columns = {}
        for name in sorted(names - {figure.column for figure in figures}):
            pieces = [column(self.block.frame, name, self.block.where).take(rows)]
            if self.stage.sample is not None and len(self.kept[0]):
                pieces.append(
                    column(self.stage.sample.frame, name, "the survey").take(self.kept[0])
                )
            columns[name] = pd.concat(pieces, ignore_index=True)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows) + len(self.kept[0])))


def _by_size(figures: list[NestedFigure]) -> dict[str | None, list[int]]:
    """The positions of the figures that Rust knows, by their column of population weights."""
    groups: dict[str | None, list[int]] = {}
    for position, figure in enumerate(figures):
        if figure.summary is not None:
            groups.setdefault(figure.size, []).append(position)
    return groups
