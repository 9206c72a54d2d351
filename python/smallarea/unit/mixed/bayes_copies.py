"""Copies of the population: their indicators, and their rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea import _core
from smallarea.data.census import Part
from smallarea.data.columns import column, find_column
from smallarea.indicators.kinds import Indicator
from smallarea.runtime.arrays import Floats, Ints, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, listing
from smallarea.runtime.executors import spans
from smallarea.runtime.work import Work
from smallarea.unit.figures import Figure, census_columns
from smallarea.unit.mixed.bayes_models import Hierarchical, Parameters, PerArea
from smallarea.unit.mixed.split_population import Population, Splitter
from smallarea.unit.transforms import Transform

#: Indicators that Rust does not know are given about this many simulated units at a time.
UNITS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Draws:
    """Consecutive draws, as the Rust kernels take them."""

    coefficients: Floats
    effects: Floats
    roots: Floats
    scales: list[tuple[bool, float]]
    first: int
    seed: int


@dataclass(frozen=True)
class Units:
    """A population unit by unit: the unobserved ones, and then the observed."""

    #: Positions in the population's areas.
    area: Ints
    frame: pd.DataFrame
    #: A row for each observed unit and a column a response.
    observed: Floats


@dataclass(frozen=True)
class Copier:
    """All that is needed to draw the copies of any part of the census."""

    splitter: Splitter
    model: Hierarchical | PerArea
    transforms: list[Transform]
    seed: int

    def prepare(self, part: Part) -> tuple[Population, Parameters]:
        population = self.splitter.read(part, whole_counts=True)
        modeled = modeled_values(population.observed.T, self.transforms)
        return population, self.model.parameters(population, modeled, self.seed)

    def draws(self, parameters: Parameters, span: range) -> Draws:
        arrays = parameters.coefficients, parameters.effects, parameters.roots
        coefficients, effects, roots = (floats(a[span.start : span.stop]) for a in arrays)
        scales = [(transform.kind == "log", transform.shift) for transform in self.transforms]
        return Draws(coefficients, effects, roots, scales, span.start, self.seed)

    def units(self, population: Population, frame: pd.DataFrame) -> Units:
        """`frame` holds some of the census's columns, for the population's rows."""
        rows = np.repeat(np.arange(len(population.counts)), population.counts.astype(np.intp))
        members, positions = population.members, np.arange(len(population.areas))
        area = np.append(
            np.repeat(positions, np.diff(population.rest.offsets))[rows],
            np.repeat(positions, np.diff(population.sample.offsets))[members],
        )
        if self.splitter.census_has_sample:
            frame = frame.take(np.append(rows, population.twins[members]))
        else:
            survey = self.splitter.sample.frame.take(population.units)
            known = [name for name in frame if find_column(survey, name) is not None]
            added = pd.DataFrame({name: column(survey, name, "the survey") for name in known})
            frame = pd.concat([frame.take(rows), added]) if len(added) else frame.take(rows)
        frame = frame.reset_index(drop=True).reindex(pd.RangeIndex(len(area)))
        return Units(area, frame, population.observed.T[members])

    def values(self, population: Population, units: Units, draws: Draws, work: Work) -> Floats:
        """By response, draw and unit."""
        shape = len(draws.effects), len(self.transforms)
        drawn = _core.copy_values(population, draws, work).reshape(-1, *shape)
        observed = np.broadcast_to(units.observed[:, None], (len(units.observed), *shape))
        return np.concatenate([drawn, observed]).T


def modeled_values(values: Floats, transforms: list[Transform]) -> Floats:
    return np.column_stack([t.forward(y) for t, y in zip(transforms, values.T, strict=True)])


@dataclass(frozen=True)
class Job:
    copier: Copier
    figures: list[Figure]
    #: The indicators behind the figures that Rust does not know, in order.
    others: list[Indicator]


def measure_copies(job: Job, part: Part, work: Work) -> Arrays:
    """Every figure of every copy of the part's areas."""
    copier, quiet = job.copier, work.silent()
    population, parameters = copier.prepare(part)
    areas, count = len(part.areas), len(parameters.effects)
    values = np.empty((areas, count, len(job.figures)))
    known = np.array([figure.kind is not None for figure in job.figures])
    if known.any():
        requests = copier.splitter.requests(job.figures)
        draws = copier.draws(parameters, range(count))
        found = _core.copy_figures(population, draws, requests, quiet)
        values[..., known] = found.reshape(areas, count, -1)
    if job.others:
        values[..., ~known] = _measure_in_python(job, population, parameters, quiet)
    values[parameters.failures > 0] = np.nan
    work.advance(len(part))
    return population.totals() | {"values": values, "failures": parameters.failures}


def _measure_in_python(job: Job, population: Population, drawn: Parameters, work: Work) -> Floats:
    copier, responses = job.copier, job.copier.splitter.sample.responses
    needed = census_columns(job.others, responses)
    frame = pd.DataFrame({name: column(population.frame, name, "the census") for name in needed})
    units = copier.units(population, frame.reindex(population.frame.index))
    usable = np.flatnonzero(drawn.failures[units.area] == 0)
    areas, count = len(population.areas), len(drawn.effects)
    results = np.full((areas, count, sum(figure.kind is None for figure in job.figures)), np.nan)
    for span in spans(count, max(1, UNITS_AT_ONCE // len(units.area))) if len(usable) else []:
        values = copier.values(population, units, copier.draws(drawn, span), work)
        stacked = units.frame.take(np.tile(usable, len(span))).reset_index(drop=True)
        for response, copies in zip(responses, values, strict=True):
            stacked[response] = copies[:, usable].ravel()
        group = (np.arange(len(span))[:, None] * areas + units.area[usable]).ravel()
        measures = [m for indicator in job.others for m in indicator.measures(stacked, "a copy")]
        for at, measure in enumerate(measures):
            found = measure.values(np.ones(len(group)), group, len(span) * areas)
            results[:, span.start : span.stop, at] = found.reshape(-1, areas).T
    return results


def copy_frames(
    copier: Copier, parts: list[Part], copies: range, keep: Sequence[str], work: Work
) -> Iterator[pd.DataFrame]:
    """The rows of each part in each of `copies`. An area with no model has gaps for responses."""
    reader, responses = copier.splitter.reader, copier.splitter.sample.responses
    assert reader is not None
    names = [name for name in reader.columns if name not in (reader.area_column, reader.count)]
    labels = [reader.area_column, *names, *responses, "copy", "observed"]
    if twice := {label for label in labels if labels.count(label) > 1}:
        raise InputError(
            f"Copies have their own column {listing(twice)}. Rename or leave out yours."
        )
    for part in parts:
        population, parameters = copier.prepare(part)
        units = copier.units(population, _in_fixed_order(population, copier, keep)[names])
        order = np.argsort(units.area, kind="stable")
        is_observed = order >= len(order) - len(units.observed)
        frame = units.frame.take(order).reset_index(drop=True)
        frame.insert(0, reader.area_column, reader.areas.labels[part.areas[units.area[order]]])
        failed = (parameters.failures[units.area[order]] > 0) & ~is_observed
        for copy in copies:
            draws = copier.draws(parameters, range(copy, copy + 1))
            values = copier.values(population, units, draws, work.silent())[:, 0, order]
            values[:, failed] = np.nan
            drawn = dict(zip(responses, values, strict=True))
            rows = frame.assign(**drawn, observed=is_observed)
            rows.insert(0, "copy", copy + 1)
            yield rows
            work.advance(len(part))


def _in_fixed_order(population: Population, copier: Copier, keep: Sequence[str]) -> pd.DataFrame:
    """Rows that the model cannot tell apart are sorted by `keep`, whatever the census's order."""
    frame, reader = population.frame, copier.splitter.reader
    if not keep or reader is None:
        return frame
    modeled = [reader.area_column, *reader.predictors.columns, *copier.splitter.columns]
    modeled += [reader.count] if reader.count else []
    alike = frame[[column(frame, name, "the census").name for name in dict.fromkeys(modeled)]]
    prints = pd.util.hash_pandas_object(alike, index=False).to_numpy()
    run = np.cumsum(np.append(False, prints[1:] != prints[:-1]))
    kept = [pd.factorize(column(frame, name, "the census"), sort=True)[0] for name in keep]
    return frame.take(np.lexsort([*kept[::-1], run])).reset_index(drop=True)
