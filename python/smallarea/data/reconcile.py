"""Tables whose totals disagree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.precision import Precision
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, counted, one_of, quoted, warn

MODES = (None, "scale", "keep")
#: How far each way of protecting cells can move a total, for each root of the number of cells.
DRIFT_BY_BASE = {5: 8.0, 3: 5.0, 1: 2.5}
#: A gap under this share of the total is small, whatever the number of cells.
SMALL_SHARE = 0.002
#: The same, for shares and other figures that are not whole numbers.
FRACTIONAL_SHARE = 0.01
COLUMNS = ["area", "table", "against", "total", "agreed", "gap", "scaled"]


def rounding_allowance(counts: Floats, totals: Floats, other_cells: Any) -> Floats:
    """The largest gap that disclosure control could leave between two tables' totals."""
    return allowance_for(counts.shape[1] + other_cells, totals, counts)


def allowance_for(cells: Any, totals: Floats, *tables: Floats) -> Floats:
    """`cells` is how many cells of `tables` the two sides were added from."""
    drift = DRIFT_BY_BASE[max(map(rounding_base, tables))] * np.sqrt(cells)
    step = max(Precision.of(table).step for table in tables)
    is_percent = (np.abs(totals - 100) <= 1).all()
    if min(Precision.of(table).step for table in tables) < 1 and (totals < 1.5).all():
        step = min(step, 0.01)
    if step < 1 or (is_percent and np.size(totals) == 1):
        # Shares, percentages and thousands are rounded in their last place, and not perturbed.
        drift = np.minimum(drift, np.maximum(min(step, 1) * cells / 2, FRACTIONAL_SHARE * totals))
    return np.maximum(drift, SMALL_SHARE * totals)


def rounding_base(counts: Floats) -> int:
    """Five or three if too many counts are its multiples for chance, and otherwise one."""
    seen = counts[counts > 0]
    for base in (5, 3):
        # The first few settle most cases without a pass over all.
        if len(seen) >= 50 and not (seen[:50] % base).any() and not (seen % base).any():
            return base
    return 1


@dataclass
class Reconciliation:
    """Brings tables to agreed totals, and keeps a record of what gave way."""

    mode: str | None
    records: list[pd.DataFrame] = field(default_factory=list)
    #: What the totals of each pair of tables are of, where not areas.
    nouns: dict[tuple[str, str], str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        one_of("reconcile", self.mode, MODES)

    def apply(
        self, counts: Floats, agreed: Floats, *, name: str, against: str, units: Any, cells: Any
    ) -> Floats:
        """Table `name`, with a row a unit, scaled to the totals `agreed` from table `against`.

        `cells` is how many cells each agreed total was added from. A row with an unknown cell is
        left alone. A row of zeros cannot be scaled up, and becomes unknown.
        """
        factors = self.factors(
            counts.sum(axis=1),
            agreed,
            name=name,
            against=against,
            describe=lambda at: np.asarray(units)[at],
            allowance=lambda: rounding_allowance(counts, agreed, cells),
        )
        return counts if factors is None else counts * factors[:, None]

    def factors(
        self,
        totals: Floats,
        agreed: Floats,
        *,
        name: str,
        against: str,
        describe: Callable[[Ints], Any],
        allowance: Callable[[], Floats],
        noun: str = "area",
    ) -> Floats | None:
        """What each of a table's totals is to be scaled by, or None if they all agree.

        `describe` labels some of the totals, and `allowance` gives the gaps that rounding explains.
        Neither is called unless a total differs.
        """
        gaps = totals - agreed
        differs = np.abs(gaps) > 1e-12 * agreed
        if not differs.any():
            return None
        noticed = np.abs(gaps) > 1e-9 * agreed
        if self.mode is None and (large := np.flatnonzero(np.abs(gaps) > allowance())).size:
            worst = large[np.argsort(-np.abs(gaps[large]))[:3]]
            examples = "; ".join(
                f"{quoted(label)} has {totals[at]:,.10g} against {agreed[at]:,.10g} "
                f"({gaps[at]:+,.10g})"
                for label, at in zip(describe(worst), worst, strict=True)
            )
            raise InputError(
                f"The totals of table '{name}' differ from those of '{against}' by more than "
                f"rounding explains in {counted(large.size, noun)}: {examples}. "
                "Check that both count the same population. Give reconcile='scale' to scale "
                f"'{name}' to '{against}', or reconcile='keep' to fit the tables as they are."
            )
        if (rows := np.flatnonzero(noticed)).size:
            names = {"area": describe(rows), "table": name, "against": against}
            found = {"total": totals[rows], "agreed": agreed[rows], "gap": gaps[rows]}
            self.records.append(pd.DataFrame(names | found))
            self.nouns[name, against] = noun
        scaled = differs & ~noticed if self.mode == "keep" else differs
        return np.where(scaled, divide(agreed, totals), 1.0)

    def finish(self) -> pd.DataFrame:
        """A row for each total that disagreed. Warns once if any was scaled unasked."""
        if not self.records:
            return pd.DataFrame(columns=COLUMNS)
        record = pd.concat(self.records, ignore_index=True)
        if self.mode is None:
            parts = []
            for (name, against), rows in record.groupby(["table", "against"], sort=False):
                worst = rows.loc[rows["gap"].abs().idxmax()]
                noun = self.nouns.get((name, against), "area")
                parts.append(
                    f"'{name}' to '{against}' in {counted(len(rows), noun)} "
                    f"(the largest gap is {worst['gap']:+,.6g}, in {quoted(worst['area'])})"
                )
            warn(
                f"Totals differ slightly, as rounding leaves them. Scaled {'; '.join(parts)}. "
                "Give reconcile='scale' to accept this, or reconcile='keep' to leave them."
            )
        return record.assign(scaled=self.mode != "keep")
