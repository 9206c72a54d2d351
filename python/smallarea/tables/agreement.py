"""Margins made to agree on every sub-total that they share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.constraints import Constraints
from smallarea.data.reconcile import Reconciliation, allowance_for
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.tables.combinations import combine_sides, connected, one_of_each, sum_columns
from smallarea.tables.problem import WHOLE, Margin, Problem

MOST_SWEEPS = 500


@dataclass(frozen=True)
class Side:
    """How one margin adds up to the sub-totals that it shares with another."""

    #: Each line's unit, or None if the units are its lines.
    unit: Ints | None
    #: Each column's shared cell, or None if they share only totals.
    column: Ints | None
    shape: tuple[int, int]

    def totals(self, values: Floats) -> Floats:
        if self.column is None:
            sums = (values @ np.ones(values.shape[1]))[:, None]
        else:
            sums = sum_columns(values, self.column, self.shape[1])
        return (
            sums if self.unit is None else sum_columns(sums.T, self.unit, self.shape[0]).T
        ).ravel()

    def spread(self, factors: Floats) -> Floats:
        factors = factors.reshape(self.shape)
        factors = factors if self.unit is None else factors[self.unit]
        return factors if self.column is None else factors[:, self.column]


def reconcile_margins(problem: Problem, mode: str | None) -> tuple[Problem, pd.DataFrame]:
    """Each margin gives way to those before it, and one that spans areas to those that do not."""
    ledger, margins = Reconciliation(mode), list(problem.margins)
    order = sorted(range(len(margins)), key=lambda at: -len(margins[at].units))
    for rank, at in enumerate(order):
        margin, demands = margins[at], []
        for other in _worth_comparing(margin, [margins[before] for before in order[:rank]]):
            demands.append(_compare(problem, margin, other, ledger))
        if any(factors is not None for *_, factors in demands):
            margins[at] = replace(margin, values=_scaled(margin.values, demands, mode))
    return replace(problem, margins=margins), ledger.finish()


def _worth_comparing(margin: Margin, earlier: list[Margin]) -> list[Margin]:
    """The earlier margins agree already, so one that shares less than another adds nothing."""
    chosen: list[Margin] = []
    for other in sorted(earlier, key=lambda other: -len(other.cells.keys() & margin.cells.keys())):
        implied = (
            other.cells.keys() & margin.cells.keys() <= kept.cells.keys()
            and np.array_equal(other.line, kept.line)
            and not np.isnan(kept.values.sum())
            for kept in chosen
        )
        if not any(implied):
            chosen.append(other)
    return chosen


def _compare(
    problem: Problem, margin: Margin, other: Margin, ledger: Reconciliation
) -> tuple[Side, Floats, Floats | None]:
    """How `margin` adds up, what it should add up to, and the factors that would take it there."""
    pair = (margin, other)
    units, unit_labels = _shared_units(margin, other)
    shared = {name: len(problem.categories[name]) for name in margin.cells if name in other.cells}
    columns: list[Any] = [None, None]
    cells: dict[str, Ints] = {}
    width = 1
    if shared:
        codes = [{name: side.codes(name) for name in shared} for side in pair]
        columns, cells, width = combine_sides(codes, [m.values.shape[1] for m in pair], shared)
    sides = [Side(*maps, (len(unit_labels), width)) for maps in zip(units, columns, strict=True)]
    agreed = sides[1].totals(other.values)

    def describe(at: Ints) -> Any:
        parts = [unit_labels[at // width]]
        if not shared:
            return parts[0]
        parts = [] if list(unit_labels[:2]) == [WHOLE] else [map(str, parts[0])]
        for name, codes in cells.items():
            parts.append(
                [f"{name} = {label}" for label in problem.categories[name][codes[at % width]]]
            )
        return [", ".join(labels) for labels in zip(*parts, strict=True)]

    def allowance() -> Floats:
        added = sum(s.totals(np.ones_like(m.values)) for s, m in zip(sides, pair, strict=True))
        return allowance_for(added, agreed, margin.values, other.values)

    factors = ledger.factors(
        sides[0].totals(margin.values),
        agreed,
        name=margin.name,
        against=other.name,
        describe=describe,
        allowance=allowance,
        noun="sub-total" if shared else "area",
    )
    return sides[0], agreed, factors


def _shared_units(margin: Margin, other: Margin) -> tuple[list[Ints | None], pd.Index]:
    """The smallest units that both margins add up to: each line's, and their labels."""
    if np.array_equal(margin.line, other.line):
        return [None, None], margin.units
    group = connected([margin.line, other.line])
    units = [group[one_of_each(side.line, len(side.units))] for side in (margin, other)]
    count = int(group.max()) + 1
    labels = margin.units[one_of_each(units[0], count)]
    if count < len(margin.units):
        labels = pd.Index([f"the areas linked to {label}" for label in labels])
    return list(units), labels


def _scaled(
    values: Floats, demands: list[tuple[Side, Floats, Floats | None]], mode: str | None
) -> Floats:
    """Sub-totals shared with several margins are met by turns, as in the fit itself."""
    values = values.copy()
    for side, _, factors in demands:
        if factors is not None:
            values *= side.spread(factors)
    for _ in range(MOST_SWEEPS if len(demands) > 1 and mode != "keep" else 0):
        moved = 0.0
        for side, agreed, _ in demands:
            factors = np.nan_to_num(divide(agreed, side.totals(values), 1.0), nan=1.0)
            values *= side.spread(factors)
            moved = max(moved, float(np.abs(factors - 1).max()))
        if moved <= 1e-13:
            break
    return values


def reconcile_mode(reconcile: str | None, margins: Any) -> str | None:
    """The caller's choice, or else that of the constraints."""
    return reconcile or (margins.reconcile if isinstance(margins, Constraints) else None)
