"""Synthetic reconstruction: individuals built one attribute at a time, from tables alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.read import Source
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, alternatives, real_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of
from smallarea.tables import memory
from smallarea.tables.agreement import reconcile_margins
from smallarea.tables.categories import (
    Categories,
    codes_of,
    find_categories,
    impossible_cells,
    refuse_repeats,
    spelled_alike,
    variables_of,
)
from smallarea.tables.combinations import combine, combine_sides, one_of_each, sum_columns
from smallarea.tables.demands import TOO_LARGE, Demands
from smallarea.tables.engine import Settings, solve
from smallarea.tables.fitted import FittedTable
from smallarea.tables.from_frames import Seed, assemble, listed_seed
from smallarea.tables.margins import area_columns, read_margins
from smallarea.tables.places import Places, joint
from smallarea.tables.problem import Problem
from smallarea.tables.sheets import SEED_NAMES, Coded, Sheet, as_frame, read_long, require_columns

STEP_KEYS = ("table", "margins", "smoothing", "impossible")
ADVICE = "Add those cells to the attribute's table, or give it smoothing."
BYTES_PER_INDIVIDUAL = 96


@dataclass(frozen=True)
class Step:
    attribute: str
    table: Sheet
    margins: list[Sheet]
    smoothing: float
    impossible: Source | None


@dataclass(frozen=True)
class People:
    """A row an individual, area after area."""

    places: Places
    area: Ints
    columns: dict[str, Coded]

    def tally(self, names: Sequence[str]) -> tuple[Sheet, Ints]:
        """Their counts by area and `names`, and each one's row in that. Empty areas have none."""
        coded = [self.columns[name] for name in names]
        sizes = [len(self.places), *(len(codes) for codes, _ in coded)]
        row, count = combine([self.area, *(at for _, at in coded)], sizes, len(self.area))
        example = one_of_each(row, count)
        area = self.area[example]
        columns = {
            n: (self.places.columns[n][0], self.places.columns[n][1][area]) for n in self.places.by
        }
        columns |= {n: (codes, at[example]) for n, (codes, at) in zip(names, coded, strict=True)}
        name = "the population"
        return Sheet(name, name, columns, np.bincount(row).astype(float)), row

    def shuffled_within(self, group: Ints, seed: int) -> Ints:
        """An order by group, then at random. An area's draws depend only on its own code."""
        rank = (
            np.arange(len(self.area))
            - np.searchsorted(self.area, np.arange(len(self.places)))[self.area]
        )
        keys = pd.util.hash_array(self.places.keys() ^ np.uint64(seed))
        draws = pd.util.hash_array(keys[self.area] + rank.astype(np.uint64))
        return np.argsort(
            group.astype(np.uint64) << np.uint64(32) | draws >> np.uint64(32), kind="stable"
        )


@method
def reconstruct(
    base: Source,
    attributes: Mapping[str, Source | Mapping[str, Any]],
    by: str | Sequence[str] | None = None,
    *,
    geography: Source | None = None,
    count: str = "count",
    reconcile: Literal["scale", "keep"] | None = None,
    seed: int = 0,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[FittedTable]:
    """Build each area's individuals from a chain of conditional tables, with no survey records.

    Each attribute's table is fitted to the individuals built so far and to its local margins,
    rounded to whole numbers, and dealt out at random among those who are alike in it.

    Parameters
    ----------
    base : path, frame or FittedTable
        A long table of whole counts: the areas, the first attributes and `count`.
    attributes : dict
        For each new attribute in turn, ``{"table": ..., "margins": [...]}``, or the table alone.
        The table is long: the attribute, any earlier ones, and a `count` or `probability`. It may
        differ by area or level. The margins, and the optional keys "smoothing" and "impossible",
        are as in `ipf`.
    by, geography, count, reconcile, tolerance, max_iterations : optional
        As in `ipf`. A margin that disagrees with the individuals gives way to them.
    seed : int
        For the random draws.
    threads, executor, progress : optional
        Where the work runs, and whether it shows.

    Returns
    -------
    FittedTable
        `population()` lists the individuals, and `table` counts them. `fit` has a row for each
        attribute and area.

    Examples
    --------
    >>> import smallarea as sa
    >>> base = {"age": ["child", "adult"], "count": [1, 2]}
    >>> work = {"age": ["child", "adult", "adult"], "work": ["no", "no", "yes"], "count": [9, 5, 5]}
    >>> sa.reconstruct(base, {"work": work}).population()
         age work
    0  adult   no
    1  adult  yes
    2  child   no

    References
    ----------
    Birkin and Clarke (1988), SYNTHESIS: a synthetic spatial information system for urban and
    regional analysis, Environment and Planning A 20.
    """
    if not isinstance(attributes, Mapping) or not attributes:
        raise InputError(
            "Give attributes as a dict, such as {'work': {'table': ..., 'margins': [...]}}."
        )
    settings = Settings.of(tolerance, max_iterations)
    streams = np.random.SeedSequence(seed_of(seed)).generate_state(len(attributes), np.uint64)
    people = _first_people(base, area_columns(by), geography, count)
    steps: list[Step] = []
    for name, given in attributes.items():
        known = [*people.places.columns, *people.columns, *(step.attribute for step in steps)]
        steps.append(_read_step(str(name), given, known, people.places, geography, count))
    # The later steps' problems depend on the draws.
    first = _problem(people, steps[0], reconcile)

    def fit() -> FittedTable:
        built, records, resources = people, [], Resources(threads, executor, progress)
        fits: list[pd.DataFrame] = []
        for step, stream in zip(steps, streams.tolist(), strict=True):
            problem, record, group, codes = _problem(built, step, reconcile) if fits else first
            solution = solve(problem, replace(settings, whole=stream), ADVICE, resources)
            cells, met = _with_everyone(problem, solution.cells, solution.fit, stream)
            values = np.empty(len(group), dtype=np.min_scalar_type(len(codes)))
            dealt = np.repeat(np.resize(np.arange(len(codes)), cells.size), cells.ravel())
            values[built.shuffled_within(group, stream)] = dealt
            built = replace(built, columns=built.columns | {step.attribute: (codes, values)})
            met.insert(1, "attribute", step.attribute)
            fits.append(met)
            records.append(record)
        reconciled = pd.concat([r for r in records if len(r)] or records, ignore_index=True)
        return _result(built, pd.concat(fits, ignore_index=True), reconciled, count)

    return fit


def _first_people(base: Source, by: list[str], geography: Source | None, count: str) -> People:
    lookup = None if geography is None else as_frame(geography, "the geography")
    known = [*by, *([] if lookup is None else map(str, lookup.columns[1:]))]
    sheet = read_long(base, "the base table", count).spelled_as(known).checked()
    if (broken := np.flatnonzero(np.abs(sheet.counts - sheet.counts.round()) > 1e-6)).size:
        raise InputError(
            f"The base table must count whole individuals, but has {sheet.counts[broken[0]]:g} for "
            f"{sheet.describe(broken[0])}. sa.ipf(..., integer=True) rounds a table."
        )
    total = round(sheet.counts.sum())
    if total == 0:
        raise InputError("The base table has nobody in it.")
    advice = "Reconstruct one region at a time."
    memory.require_room(total, total * BYTES_PER_INDIVIDUAL, advice, "The population")
    places = Places.of([sheet], by, lookup)
    variables = variables_of([sheet], places)
    categories = find_categories(sorted(variables), sheet, [])
    refuse_repeats(sheet, *joint(list(sheet.columns.values()), len(sheet.counts)))
    area, codes = places.lines(sheet).of_row, codes_of(sheet, categories)
    order = np.lexsort([*codes.values(), area])
    row = np.repeat(order, sheet.counts[order].round().astype(np.intp))
    small = {n: codes[n].astype(np.min_scalar_type(len(categories[n]))) for n in variables}
    return People(places, area[row], {n: (categories[n], at[row]) for n, at in small.items()})


def _read_step(
    name: str, given: Any, known: list[str], places: Places, geography: Source | None, count: str
) -> Step:
    if name in known:
        raise InputError(f"The individuals have '{name}' already, so it cannot be added.")
    given = given if isinstance(given, Mapping) and name not in given else {"table": given}
    for key in given:
        if key not in STEP_KEYS:
            raise InputError(
                f"Attribute '{name}' has no option '{key}'. {alternatives(key, STEP_KEYS)}"
            )
    if "table" not in given:
        raise InputError(f"Attribute '{name}' needs 'table', its distribution given earlier ones.")
    table = read_long(given["table"], f"the table of '{name}'", count, SEED_NAMES)
    margins = []
    if given.get("margins") is not None:
        margins = read_margins(given["margins"], places.by, geography, count)[0]
    table, *margins = spelled_alike([table, *margins], [*known, name], blanks=False)
    for sheet in (table, *margins):
        advice = "A table can use only the areas, their levels and the attributes before its own."
        require_columns(sheet, [*known, name], "the individuals so far", advice)
        if name not in sheet.columns:
            raise InputError(f"There is no column '{name}' in {sheet.where}, which is to add it.")
    smoothing = real_number("smoothing", given.get("smoothing", 0.0), 0)
    return Step(name, table, margins, smoothing, given.get("impossible"))


def _problem(people: People, step: Step, mode: str | None) -> tuple[Problem, Any, Ints, Codes]:
    """Area x kind of individual x attribute. Kinds differ only in what the step's tables mention.

    With it come the totals that gave way, each individual's area and kind, and the categories.
    """
    places, sheets = people.places, [step.table, *step.margins]
    mentioned = {name for sheet in sheets for name in sheet.columns}
    if step.impossible is not None:
        mentioned |= set(as_frame(step.impossible, "impossible=").columns)
    names = sorted(mentioned & set(people.columns))
    tally, row = people.tally(names)
    categories = find_categories(names, tally, step.margins)
    codes = codes_of(tally, categories)
    sizes = {name: len(categories[name]) for name in names}
    (kind,), kinds, count = combine_sides([codes], [len(tally.counts)], sizes)
    categories |= find_categories([step.attribute], step.table, step.margins)
    width = len(categories[step.attribute])
    Demands(integer=True).require_room(len(places) * count * width, count * width, len(sheets))
    of_area, tables = _conditionals(step, places, kinds, count, categories)
    cells = {name: np.repeat(at, width) for name, at in kinds.items()}
    cells[step.attribute] = np.tile(np.arange(width), count)
    tables = np.where(tables == 0, step.smoothing, tables).reshape(len(tables), -1)
    if step.impossible is not None:
        tables[:, impossible_cells(step.impossible, cells, categories)] = 0
    seed = Seed(of_area, np.arange(len(tables) + 1) * count * width, tables.ravel(), cells)
    margins = [_with_empty_areas(tally, people), *step.margins]
    problem = assemble(seed, margins, places, categories, Demands(integer=True))
    group = people.area * count + kind[row]
    return *reconcile_margins(problem, mode), group, categories[step.attribute]


def _with_empty_areas(tally: Sheet, people: People) -> Sheet:
    places = people.places
    empty = np.flatnonzero(np.bincount(people.area, minlength=len(places)) == 0)
    columns = {}
    for name, (codes, at) in tally.columns.items():
        more = places.columns[name][1][empty] if name in places.by else at[:1].repeat(len(empty))
        columns[name] = (codes, np.append(at, more))
    return replace(tally, columns=columns, counts=np.append(tally.counts, np.zeros(len(empty))))


def _conditionals(
    step: Step, places: Places, kinds: dict[str, Ints], count: int, categories: Categories
) -> tuple[Ints, Floats]:
    """Each area's table, and the tables as table x kind x category."""
    own = find_categories(sorted(variables_of([step.table], places)), step.table, [])
    own[step.attribute] = categories[step.attribute]
    listed = listed_seed(step.table, places, own)
    table = np.repeat(np.arange(len(listed.offsets) - 1), np.diff(listed.offsets))
    theirs = {name: np.resize(at, len(table)) for name, at in listed.codes.items()}
    ours = {}
    for name in filter(own.__contains__, kinds):
        used, at = np.unique(kinds[name], return_inverse=True)
        what = f"'{name}' among the individuals"
        ours[name] = own[name].locate(categories[name].labels[used], what, step.table.where)[at]
    sizes = {name: len(own[name]) for name in ours}
    (of_kind, of_row), _, width = combine_sides([ours, theirs], [count, len(table)], sizes)
    shape = (len(listed.offsets) - 1, width, len(own[step.attribute]))
    memory.require_room(int(np.prod(shape)), 8 * int(np.prod(shape)), TOO_LARGE)
    tables = np.zeros(shape)
    tables[table, of_row, theirs[step.attribute]] = listed.values
    return listed.of_area, tables[:, of_kind]


def _with_everyone(
    problem: Problem, cells: Floats, fit: pd.DataFrame, stream: int
) -> tuple[Ints, pd.DataFrame]:
    """Individuals to whom conflicting margins left no category follow the conditional table."""
    cells, people, link = cells.reshape(len(fit), -1), problem.margins[0], problem.links[0]
    unplaced = sum_columns(cells, link.columns, link.width) != people.values[people.line]
    if not unplaced.any():
        return cells.astype(np.intp), fit
    alone = replace(problem, margins=[people], links=[link])
    quietly = Resources(progress=False)
    unfitted = solve(alone, Settings(whole=stream), "", quietly).cells.reshape(cells.shape)
    cells = np.where(unplaced[:, link.columns], unfitted, cells)
    tae, worst = np.zeros(len(fit)), np.zeros(len(fit))
    for margin, link in zip(problem.margins, problem.links, strict=True):
        by_area = sum_columns(cells, link.columns, link.width)
        sums = sum_columns(by_area.T, margin.line, len(margin.units)).T
        errors = np.nan_to_num(np.abs(sums - margin.values))
        tae += (errors.sum(axis=1) / np.bincount(margin.line))[margin.line]
        worst = np.maximum(worst, errors.max(axis=1)[margin.line])
    return cells.astype(np.intp), fit.assign(tae=tae, max_error=worst)


def _result(people: People, fit: pd.DataFrame, reconciled: pd.DataFrame, count: str) -> FittedTable:
    tally = people.tally(list(people.columns))[0]
    return FittedTable(
        tally.counts.astype(np.int64),
        {name: codes.labels for name, (codes, _) in tally.columns.items()},
        fit,
        reconciled,
        {n: at.astype(np.min_scalar_type(len(codes))) for n, (codes, at) in tally.columns.items()},
        count_column=count,
        method="reconstruct",
    )
