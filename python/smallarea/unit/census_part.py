"""Some whole areas of the census, and their indicators under a batch of draws."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.census import Part, Reader
from smallarea.data.columns import amounts, column, find_column
from smallarea.runtime.arrays import Flags, Floats, Ints, divide
from smallarea.runtime.errors import InputError
from smallarea.runtime.executors import spans
from smallarea.runtime.groups import run_sums, runs
from smallarea.runtime.work import Work
from smallarea.unit import kernel
from smallarea.unit.indicators import UnitIndicator, census_columns
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Keys, Population
from smallarea.unit.linkage import link
from smallarea.unit.sample import Sample

#: How many simulated values an indicator written in Python is handed at once.
PYTHON_VALUES = 1 << 19
#: What the indicators of one call share: a size, a response, and a column of lines with its alpha.
KernelCall = tuple[str | None, int, str | None, float]


@dataclass(frozen=True)
class Plan:
    """The prediction plan, which every part of the census shares. It holds no census rows."""

    reader: Reader
    sample: Sample
    #: The census columns, besides the formula's, that tell units apart.
    columns: list[str]
    #: As in `Inputs`.
    keys: Keys
    sampled: Ints
    domains: Ints
    census_has_sample: bool
    finite_population: bool
    #: Whether units take random numbers, which must not depend on the census's order.
    simulates: bool
    #: Whether a large domain's simulated values are binned, and not sorted.
    binned: bool

    @classmethod
    def of(cls, inputs: Inputs, simulates: bool, binned: bool = False) -> Plan:
        options, by_area = inputs.options, (inputs.keys, inputs.sampled, inputs.domains)
        flags = options.census_has_sample, options.finite_population, simulates, binned
        return cls(inputs.census.reader, inputs.sample, inputs.columns, *by_area, *flags)

    def open(self, part: Part, work: Work) -> CensusPart:
        """Read a part, and take out of it the sampled units that keep their observed values."""
        block, sampled = self.reader.read(part), self.sampled[part.areas]
        unshared = any(find_column(self.sample.frame, name) is None for name in self.columns)
        if self.simulates or (self.finite_population and unshared):
            count = [self.reader.count] if self.reader.count and self.finite_population else []
            block = block.ordered([*self.columns, *count])
        keys, x, counts = self.keys[part.areas], block.x, block.counts
        rest = Population(
            x, block.offsets, counts, np.ones(len(x)), keys, sampled, block.frame, block.where
        )
        own, links = self.sample.population(sampled, keys), None
        kept = np.full(len(own.x), self.finite_population or not self.census_has_sample)
        if self.census_has_sample and self.finite_population and self.reader.has_means:
            left = np.maximum(counts - np.diff(own.offsets), 0)
            totals = x * counts[:, None] - run_sums(own.x, own.offsets)
            rest = replace(rest, x=divide(totals, left[:, None], 0.0), counts=left)
        elif self.census_has_sample and self.finite_population:
            links = link(own, rest, self.columns)
            kept, links = links >= 0, links[links >= 0]
            rest = replace(rest, counts=counts - np.bincount(links, minlength=len(x)))
        observed = own.take(np.flatnonzero(kept))
        if links is not None:
            observed = replace(observed, frame=rest.frame.take(links), where=rest.where)
        return CensusPart(self, part.areas, rest, own, kept, observed, links, work)


@dataclass(frozen=True)
class CensusPart:
    """Some whole areas, split into the units that keep an observed value and the rest.

    Results are by draw, domain and indicator. The domains are the areas, and then their shares of
    the coarser levels' units. An additive indicator is given as its total. Observed values are by
    response, draw and unit, and one draw may stand for all.
    """

    plan: Plan
    areas: Ints
    rest: Population
    #: The areas' whole sample, and which of its units are `observed`.
    sample: Population
    kept: Flags
    observed: Population
    #: The census row that each observed unit was taken out of, if they were.
    links: Ints | None
    work: Work
    _bins: dict[Any, tuple[Population, Floats]] = field(default_factory=dict, init=False)

    @cached_property
    def domains(self) -> Ints:
        """Each domain's number in the whole census."""
        return np.unique(self.plan.domains[:, self.areas])

    @cached_property
    def _domain_of(self) -> Ints:
        """A row for the areas and one for each level: every area's domain."""
        return np.searchsorted(self.domains, self.plan.domains[:, self.areas])

    @cached_property
    def _members(self) -> tuple[Ints, Ints]:
        """Offsets by domain, and the areas that they group."""
        flat = self._domain_of.ravel()
        members = np.argsort(flat, kind="stable") % len(self.areas)
        return np.append(0, np.cumsum(np.bincount(flat))), members

    def of_observed(self, values: Floats) -> Floats:
        """The observed units' share of `values`, which has a row a unit and a column a response."""
        return values[self.plan.sample.units_of(self.rest.sampled)[0][self.kept]].T[:, None]

    def by_domain(self, by_area: np.ndarray, axis: int = 1) -> Floats:
        offsets, members = self._members
        return np.add.reduceat(by_area.take(members, axis), offsets[:-1], axis)

    def weights(self, indicators: list[UnitIndicator]) -> Floats:
        """The population weight, by domain and indicator."""
        found = {}
        for size in {each.source.size for each in indicators}:
            both = _sized(self.rest, size), _sized(self.observed, size)
            found[size] = sum(run_sums(rows.counts * rows.sizes, rows.offsets) for rows in both)
        return self.by_domain(np.column_stack([found[i.source.size] for i in indicators]), 0)

    def expected(
        self,
        indicators: list[UnitIndicator],
        draws: Draws,
        observed: Floats,
        bins: tuple[Floats, float] | None = None,
        with_variance: bool = False,
    ) -> Floats:
        """The means and variances of totals with a closed form, each by draw, area and indicator.

        `bins` is coefficients and a width: units whose predictions are that close are merged.
        """
        moments, rest = np.empty((2, len(draws), len(self.areas), len(indicators))), self.rest
        owner = None
        if draws.terms:
            rest, draws, owner = kernel.cells(rest, draws)
        for (size, response, line, alpha), at in _by_kernel_call(indicators).items():
            rows, own, key = _sized(rest, size), draws, (size, line, alpha, owner is None)
            if line is not None:
                rows, own = kernel.at_one_line(rows, own, _lines(rows, line, alpha), alpha)
            if bins is not None:
                if key not in self._bins:
                    center = bins[0] if line is None else np.append(bins[0], 1.0)
                    self._bins[key] = kernel.bins(rows, center, bins[1], self.work)
                (rows, within), beta = self._bins[key], own.beta.swapaxes(0, 1)
                own = own.widened(np.maximum(np.einsum("adt,adt->da", beta @ within, beta), 0))
            wanted = [indicators[i].summary for i in at]
            found = kernel.expectations(rows, own, wanted, with_variance, self.work)
            if owner is not None:
                order = np.argsort(owner, kind="stable")
                starts = np.flatnonzero(np.diff(owner[order], prepend=-1))
                found = np.add.reduceat(found[:, :, order], starts, axis=2)
            moments[..., at] = found
            for i in at if observed.size else []:
                values = self._over_lines(observed[response], line, alpha)
                terms = indicators[i].terms(values) * _sized(self.observed, size).sizes
                moments[0, ..., i] += run_sums(terms.T, self.observed.offsets).T
        return moments

    def simulated(
        self,
        indicators: list[UnitIndicator],
        draws: list[Draws],
        observed: Floats,
        only: Flags | None = None,
    ) -> Floats:
        """The indicators of one population for each draw. `draws` has a batch for each response.

        With `only`, other domains are zero, and additive indicators await `add_up`.
        """
        offsets, members = self._members
        chosen = np.arange(len(self.domains)) if only is None else np.flatnonzero(only)
        if all(each.is_additive for each in indicators):
            chosen = chosen[chosen < len(self.areas)]
        lengths = np.diff(offsets)[chosen]
        domains = np.append(0, np.cumsum(lengths)), members[runs(offsets[chosen], lengths)]
        found = np.zeros((len(draws[0]), len(self.domains), len(indicators)))
        for (size, response, line, alpha), at in _by_kernel_call(indicators).items():
            values = self._over_lines(observed[response], line, alpha)
            known = self.observed.offsets, _sized(self.observed, size).sizes, values
            wanted, rows = [indicators[i].summary for i in at], _sized(self.rest, size)
            how = self.work, () if line is None else _lines(rows, line, alpha), self.plan.binned
            values = kernel.summaries(rows, draws[response], known, domains, wanted, *how)
            found[:, chosen[:, None], at] = values
        if at := [i for i, each in enumerate(indicators) if each.summary is None]:
            values = self._in_python([indicators[i] for i in at], draws, observed, chosen)
            found[:, chosen[:, None], at] = values[:, chosen]
        return self.add_up(indicators, found) if only is None else found

    def _over_lines(self, observed: Floats, line: str | None, alpha: float) -> Floats:
        if line is None or not observed.size:
            return observed
        with np.errstate(divide="ignore", invalid="ignore"):
            return observed / _lines(self.observed, line, alpha)

    def add_up(self, indicators: list[UnitIndicator], results: Floats) -> Floats:
        """Give each coarser domain the sum of its areas' additive indicators."""
        if at := [i for i, each in enumerate(indicators) if each.is_additive]:
            results[..., at] = self.by_domain(results[..., at])
        return results

    def thinned(self, most: Floats) -> CensusPart:
        """A systematic sample of at most `most` units of each area, weighted to stand for all."""
        counts, area = self.rest.counts, self.rest.area
        units = run_sums(counts, self.rest.offsets)
        fraction = divide(np.minimum(units, np.ceil(most)), units, 1.0)[area]
        reached = np.cumsum(counts) - (np.cumsum(units) - units)[area]
        taken = np.floor(reached * fraction + 0.5) - np.floor((reached - counts) * fraction + 0.5)
        rows = np.flatnonzero(taken)
        return replace(
            self, rest=self.rest.take(rows, counts=taken[rows], sizes=1 / fraction[rows])
        )

    def units(
        self, names: list[str], draws: list[Draws], observed: Floats
    ) -> tuple[pd.DataFrame, Ints, Floats, Floats]:
        """Every unit, simulated and then observed: its columns `names`, area, weight and values."""
        drawn = [kernel.values(self.rest, batch, self.work) for batch in draws]
        (rows, weights, _), known = drawn[0], self.observed
        frame = pd.DataFrame(index=pd.RangeIndex(len(rows) + len(known.x)))
        for name in names:
            pieces = [column(self.rest.frame, name, self.rest.where).take(rows)]
            if len(known.x) and find_column(known.frame, name) is not None:
                pieces.append(column(known.frame, name, known.where))
            frame[name] = pd.concat(pieces, ignore_index=True)
        observed = np.broadcast_to(observed, (len(draws), len(draws[0]), len(known.x)))
        values = np.concatenate([[each[2] for each in drawn], observed], axis=2)
        area = np.append(self.rest.area[rows], known.area)
        return frame, area, np.append(weights, known.sizes), values

    def _in_python(
        self, indicators: list[UnitIndicator], draws: list[Draws], observed: Floats, chosen: Ints
    ) -> Floats:
        """Several draws are stacked in one frame, and each domain of each draw is a group."""
        responses, width, pool = self.plan.sample.responses, len(self.domains), draws[0].pool
        names = census_columns([each.source for each in indicators], responses)
        is_chosen = np.isin(np.arange(width), chosen)
        results = np.full((len(draws[0]), width, len(indicators)), np.nan)
        load = pool.pairs.sum() if pool and len(pool.pairs) else self.rest.counts.sum()
        for span in spans(len(results), max(1, PYTHON_VALUES // int(load + len(self.kept) + 1))):
            at, count = slice(span.start, span.stop), len(span)
            known = observed if observed.shape[1] == 1 else observed[:, at]
            frame, area, weights, values = self.units(names, [d[at] for d in draws], known)
            used = np.flatnonzero(is_chosen[self._domain_of].sum(axis=0)[area])
            frame = frame.take(np.tile(used, count)).reset_index(drop=True)
            frame[responses] = values[..., used].reshape(len(responses), -1).T
            for i, each in enumerate(indicators if len(used) else []):
                if each.position == 0:
                    measures = each.source.measures(frame, self.rest.where)
                for domain in self._domain_of:
                    own = domain[area[used]]
                    group = (width * np.arange(count)[:, None] + own).ravel()
                    weight = np.tile(weights[used] * is_chosen[own], count)
                    found = measures[each.position].values(weight, group, count * width)
                    results[at, domain, i] = found.reshape(count, width)[:, domain]
        return results


def _sized(rows: Population, size: str | None) -> Population:
    if size is None or not len(rows.x):
        return rows
    return replace(rows, sizes=rows.sizes * amounts(rows.frame, size, rows.where))


def _lines(rows: Population, name: str, alpha: float) -> Floats:
    lines = amounts(rows.frame, name, rows.where)
    if alpha and not lines.all():
        raise InputError(f"A poverty gap needs a positive line, and '{name}' holds zeros.")
    return lines


def _by_kernel_call(indicators: list[UnitIndicator]) -> dict[KernelCall, list[int]]:
    """The positions of the indicators that Rust knows."""
    groups: dict[KernelCall, list[int]] = {}
    for position, each in enumerate(indicators):
        if each.summary is not None:
            alpha = 0.0 if each.line_column is None else each.summary[2]
            key = each.source.size, each.response, each.line_column, alpha
            groups.setdefault(key, []).append(position)
    return groups
