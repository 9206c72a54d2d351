"""Each area's possible ranks, and whether it differs from the nation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.report.style import BLANK, SIDES
from smallarea.report.views import Shading, Swatch, View
from smallarea.results import series
from smallarea.results.estimates import Estimates
from smallarea.results.table import SUPPRESSED
from smallarea.runtime.arrays import Flags, Ints

RANKS = {"estimate": "rank", "lower": "highest_rank", "upper": "lowest_rank"}


@dataclass(frozen=True)
class Standing:
    #: By row of the estimates: the columns of `RANKS`, and the difference's `estimate`, `lower` and
    #: `upper`, and whether it is from the nation or else from the average area.
    table: pd.DataFrame
    confidence: float

    @classmethod
    def of(cls, shown: Estimates, whole: Estimates, rows: Ints, has_maps: bool) -> Standing | None:
        """`whole` is `shown` before anything was withheld, for the nation includes every area."""
        if shown.errors is None or shown.errors.following(shown.table) is None:
            return None
        if shown.table["area"].nunique() < 2 or shown.table["mse"].iloc[rows].isna().all():
            return None
        is_whole, shown = shown.table is whole.table, _only(shown, rows)
        whole = shown if is_whole or not has_maps else _only(whole, rows)
        table = shown.ranks().table[list(RANKS)].rename(columns=RANKS)
        table = table.assign(estimate=np.nan, lower=np.nan, upper=np.nan)
        table["is_national"] = is_national = _has_nation(whole)
        for result, chosen in ((whole, is_national), (_as_equals(shown), ~is_national)):
            if has_maps and chosen.any():
                gaps = _only(result, np.flatnonzero(chosen)).difference("all").table
                table.loc[chosen, list(RANKS)] = gaps[list(RANKS)].to_numpy()
        is_withheld = (shown.table["status"] == SUPPRESSED).to_numpy()
        table.loc[is_withheld, list(RANKS)] = np.nan
        return cls(table.set_axis(rows), shown.confidence)

    def added_to(self, view: View, rows: Ints) -> View:
        own = self.table.loc[rows]
        above, below = own["lower"].to_numpy() > 0, own["upper"].to_numpy() < 0
        other = "the nation" if own["is_national"].any() else "the average area"
        labels = [f"Above {other}", "Not clearly different", f"Below {other}", "Not known"]
        swatches = [Swatch(*pair) for pair in zip(labels, [*SIDES, BLANK], strict=True)]
        swatch = np.select([above, below, own["lower"].notna()], [0, 2, 1], 3)
        note = (
            f"An area is above or below {other} if the {100 * self.confidence:g}% interval of its "
            "difference is clear of zero, allowing for the errors that the areas share."
        )
        figure = (view.rows["estimate"].to_numpy() - own["estimate"].to_numpy())[swatch < 3]
        # Beside the other areas, the nation's figure could give a withheld one away.
        if len(figure) and not (view.rows["status"] == SUPPRESSED).any():
            note = f"{other.capitalize()} has {view.digits(figure[0])}. {note}"
        ranks = {name: own[name].to_numpy() for name in RANKS.values()}
        flat = f"No area is clearly different from {other}." * bool(swatch[0] == 1)
        against = Shading(f"Against {other}", swatches, swatch, note=note, when_flat=flat)
        return replace(view, rows=view.rows.assign(**ranks), against=against)


def _only(estimates: Estimates, rows: Ints) -> Estimates:
    assert estimates.errors is not None
    errors = estimates.errors.following(estimates.table)
    assert errors is not None
    errors = errors.matched(estimates.table)
    if not np.array_equal(rows, np.arange(len(estimates.table))):
        errors = errors.take(rows)
    table = estimates.table.iloc[rows].reset_index(drop=True)
    return replace(estimates, table=table, errors=errors, details={})


def _has_nation(estimates: Estimates) -> Flags:
    """The rows of means and rates whose national figure follows from the areas'."""
    table, sizes = estimates.table, estimates.errors.sizes if estimates.errors else None
    if sizes is None:
        return np.zeros(len(table), dtype=bool)
    means = [x for x in table["indicator"].unique() if estimates.adds(x) in ("mean", "ratio")]
    is_known = table["estimate"].notna().to_numpy()
    lacking = np.where(is_known, np.isnan(sizes), (sizes != 0) & (table["status"] != "empty"))
    kind = series.kinds(table[estimates.keys])[0]
    return table["indicator"].isin(means).to_numpy() & (np.bincount(kind, lacking) == 0)[kind]


def _as_equals(estimates: Estimates) -> Estimates:
    """The same, with a nation that is the plain mean of the areas that have an estimate."""
    assert estimates.errors is not None
    errors = replace(
        estimates.errors,
        sizes=estimates.table["estimate"].notna().to_numpy(dtype=float),
        size_terms=(),
        own_stands_in=False,
        adds=dict.fromkeys(estimates.table["indicator"].unique(), "mean"),
    )
    return replace(estimates, errors=errors)
