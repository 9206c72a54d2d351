"""What `spree` is given, checked and coded as area x row x outcome."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import find_name
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, alternatives, counted, listing, warn
from smallarea.tables import memory
from smallarea.tables.categories import (
    Categories,
    find_categories,
    impossible_cells,
    spelled_alike,
    variables_of,
)
from smallarea.tables.demands import Demands
from smallarea.tables.from_frames import Seed, assemble
from smallarea.tables.logits import Logits
from smallarea.tables.margins import area_columns, read_margins, recoded_for
from smallarea.tables.places import Places
from smallarea.tables.problem import WHOLE, Problem
from smallarea.tables.samples import Sample
from smallarea.tables.sheets import Sheet
from smallarea.tables.variation import Freedom

NATIONAL_SOURCES = ("independence", "national")
#: What a cell of the answer takes, as two rows of `Estimates` and the arrays behind them.
BYTES_PER_CELL = 600


@dataclass(frozen=True)
class Inputs:
    sample: Sample
    margins: list[Sheet]
    places: Places
    #: The given variables, and last the outcome.
    categories: Categories
    source: str
    #: The column of `places` whose units each have an interaction.
    level: str | None
    impossible: Source | None

    @classmethod
    def of(
        cls,
        survey: Survey | Source,
        constraints: Any,
        outcome: str,
        source: str,
        by: str | None,
        geography: Source | None,
        impossible: Source | None,
    ) -> Inputs:
        if not isinstance(outcome, str) or not isinstance(by, str | None):
            raise InputError("outcome= and by= each name one column.")
        own_area = survey.area if isinstance(survey, Survey) else None
        names = area_columns(by, constraints) or [own_area or "area"]
        margins, lookup = read_margins(constraints, names, geography)
        if by is None and not any(names[0] in margin.columns for margin in margins):
            names = ["area"]
        levels = [] if lookup is None else list(map(str, lookup.columns[1:]))
        margins = spelled_alike(margins, [*names, *levels, outcome], blanks=False)
        places = Places.of(margins, names, lookup)
        for margin in margins:
            places = places.with_level(source, margin)
        level = _level(source, places, own_area)
        given = sorted(name for name in variables_of(margins, places) if name != outcome)
        _require_rows(margins, names[0], given, outcome)
        sample = Sample.of(survey, [*given, outcome], names[0], level, "the sample")
        sample = replace(sample, sheet=recoded_for(sample.sheet, margins))
        if not sample.weights.any():
            raise InputError("The sample has nobody in it.")
        categories = find_categories([*given, outcome], sample.sheet, margins)
        if len(categories[outcome]) < 2:
            raise InputError(f"The outcome '{outcome}' needs at least two categories.")
        if taken := [name for name in categories if name in ("area", "indicator")]:
            raise InputError(f"Results have their own column {listing(taken)}. Rename yours.")
        inputs = cls(sample, margins, places, categories, source, level, impossible)
        cells = math.prod(inputs.shape)
        size = cells * (len(places) * BYTES_PER_CELL + len(inputs.groups) * cells * 64)
        memory.require_room(cells * len(places), size, "Merge categories, or use fewer variables.")
        return inputs

    @property
    def shape(self) -> list[int]:
        return [len(codes) for codes in self.categories.values()]

    @property
    def groups(self) -> pd.Index:
        return (
            pd.Index([WHOLE]) if self.level is None else self.places.columns[self.level][0].labels
        )

    @property
    def group_of_area(self) -> Ints:
        if self.level is None:
            return np.zeros(len(self.places), dtype=np.intp)
        return self.places.columns[self.level][1]

    @property
    def is_own_source(self) -> bool:
        return self.level is not None and len(self.groups) == len(self.places)

    @cached_property
    def cell_codes(self) -> dict[str, Ints]:
        return dict(
            zip(self.categories, np.indices(self.shape).reshape(len(self.shape), -1), strict=True)
        )

    @cached_property
    def cell_labels(self) -> pd.DataFrame:
        return pd.DataFrame({n: self.categories[n].labels[at] for n, at in self.cell_codes.items()})

    @cached_property
    def logits(self) -> Logits:
        barred = np.zeros(math.prod(self.shape), dtype=bool)
        if self.impossible is not None:
            barred = impossible_cells(self.impossible, self.cell_codes, self.categories)
        return Logits(~barred.reshape(-1, self.shape[-1]))

    @cached_property
    def sample_cell(self) -> Ints:
        return self.sample.cells(self.categories)

    @cached_property
    def sample_area(self) -> Ints | None:
        return self.sample.areas(self.places)

    @cached_property
    def sample_group(self) -> Ints:
        group = self.sample.groups(self.places, self.level)
        if self.sample_area is not None:
            astray = np.unique(self.sample_area[self.group_of_area[self.sample_area] != group])
            if astray.size:
                raise InputError(
                    f"The sample and the geography disagree on the '{self.level}' of "
                    f"{counted(astray.size, 'area')}: {listing(self.places.labels()[astray])}."
                )
        return group

    @cached_property
    def effective_counts(self) -> tuple[Floats, float]:
        """Group x row x outcome, and the design effect that they allow for."""
        possible = self.logits.possible
        shape = (len(self.groups), *possible.shape)
        counts, effect = self.sample.effective_counts(self.sample_group, self.sample_cell, shape)
        seen = counts.any(axis=0)
        if (seen & ~possible).any():
            raise InputError(
                f"The sample has records in cells that impossible= rules out: "
                f"{self._named(seen & ~possible)}. Correct one or the other."
            )
        if len(self.groups) > 1 and counts.any(axis=(1, 2)).sum() < 2:
            raise InputError(f"The sample lies in one '{self.level}' only. Use source='national'.")
        if (gaps := possible & ~seen).any():
            warn(
                f"The sample has nobody in {counted(int(gaps.sum()), 'cell')}: "
                f"{self._named(gaps)}. Each counts as half a record. List in impossible= any "
                "that cannot occur."
            )
        return counts, effect

    def _named(self, cells: np.ndarray) -> str:
        return listing(self.cell_labels[cells.ravel()].itertuples(index=False, name=None))

    def reference_cell(self, reference: Mapping[str, Any] | None) -> int:
        if not isinstance(reference, Mapping | None):
            raise InputError("Give reference= as a dict, such as {'tenure': 'owned'}.")
        base = dict.fromkeys(self.categories, 0)
        for name, label in (reference or {}).items():
            if name not in base:
                raise InputError(f"reference= has no variable '{name}'. {alternatives(name, base)}")
            base[name] = int(self.categories[name].locate([label], "reference=", f"'{name}'")[0])
        return int(np.ravel_multi_index(tuple(base.values()), self.shape))

    def problem(self, shares: Floats) -> Problem:
        seed = Seed.full(self.group_of_area, shares.reshape(len(shares), -1), self.categories)
        return assemble(seed, self.margins, self.places, self.categories, Demands())

    def own_margins(self, problem: Problem) -> list[int]:
        """The margins that do not span areas."""
        return [at for at, m in enumerate(problem.margins) if len(m.units) == len(self.places)]

    def freedom(self, problem: Problem) -> Freedom:
        columns = [problem.links[at].columns for at in self.own_margins(problem)]
        freedom = Freedom.of(self.logits, columns)
        if not freedom.free.size:
            raise InputError("The margins fix every cell already, so there is nothing to estimate.")
        return freedom


def _level(source: str, places: Places, own_area: str | None) -> str | None:
    if source in NATIONAL_SOURCES:
        return None
    found = find_name(places.columns, source)
    if found is None and source not in ("area", own_area):
        advice = alternatives(source, [*NATIONAL_SOURCES, *places.columns])
        raise InputError(f"source={source!r} is not a level of the geography. {advice}")
    return found or places.by[0]


def _require_rows(margins: list[Sheet], by: str, given: list[str], outcome: str) -> None:
    if not given:
        raise InputError(f"The constraints need a variable besides the outcome '{outcome}'.")
    if not any({by, *given} <= set(margin.columns) for margin in margins):
        raise InputError(
            f"With the outcome '{outcome}', one table must cross {listing(given)} in every area. "
            "Check the outcome's name, or estimate that table first with sa.ipf."
        )
