"""One series of estimates, with the colors that maps give it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.data.codes import text_of
from smallarea.report.style import BLANK, PALE, RAMP, RATINGS, Digits
from smallarea.results.estimates import Estimates
from smallarea.results.series import split
from smallarea.results.table import SUPPRESSED
from smallarea.runtime.arrays import Flags, Floats, Ints
from smallarea.runtime.errors import InputError, alternatives, one_or_more

#: Statuses of an area whose weights miss its tables.
UNMET = ["relaxed", "stopped"]


@dataclass(frozen=True)
class Swatch:
    label: str
    color: str


@dataclass(frozen=True)
class Shading:
    """One map. The last swatch is for rows without a value."""

    title: str
    swatches: list[Swatch]
    swatch: Ints
    #: Rows to hatch, and rows to outline, each with its line in the legend.
    hatched: tuple[str, Flags] | None = None
    outlined: tuple[str, Flags] | None = None
    note: str = ""
    #: What to say if every area has one color, in which {} is that color's label.
    when_flat: str = ""

    @property
    def sentence(self) -> str:
        """What stands in place of a map that would be one flat color, and else nothing."""
        marks = [mark for mark in (self.hatched, self.outlined) if mark and mark[1].any()]
        if np.ptp(self.swatch) or not all(flags.all() for _, flags in marks):
            return ""
        labels = [self.swatches[self.swatch[0]].label, *(label for label, _ in marks)]
        text = "; ".join((x[:1].lower() + x[1:]).partition(", ")[0] for x in labels)
        return (self.when_flat or f"{self.title} is the same in every area: {{}}.").replace(
            "{}", text
        )


@dataclass(frozen=True)
class View:
    label: str
    indicator: str
    rows: pd.DataFrame
    digits: Digits
    values: Shading
    trust: Shading
    #: The name of its intervals' level.
    level: str = "95%"
    against: Shading | None = None


def is_share(estimates: Estimates, indicator: str) -> bool:
    return tuple(estimates.bounds.get(indicator, ())) == (0, 1) and "gini" not in str(indicator)


def choose(estimates: Estimates, wanted: str | Sequence[str] | None) -> dict[str, Ints]:
    """The rows of the series that `wanted` names, by their labels or by their indicators."""
    series = split(estimates.table[estimates.keys])
    if wanted is None:
        return series
    owners = {label: estimates.table["indicator"].iloc[rows[0]] for label, rows in series.items()}
    chosen: dict[str, Ints] = {}
    for name in one_or_more(wanted):
        if not (labels := [label for label in series if name in (label, owners[label])]):
            raise InputError(f"There is no indicator '{name}'. {alternatives(name, series)}")
        chosen |= {label: series[label] for label in labels}
    return chosen


def views_of(estimates: Estimates, series: dict[str, Ints]) -> Iterator[View]:
    table, peers = estimates.table, {}
    if "time" in estimates.keys:
        # Periods share one scale, or every year's map would look the same.
        timeless = split(table[[key for key in estimates.keys if key != "time"]])
        owner = np.empty(len(table), dtype=np.intp)
        for at, rows in enumerate(groups := list(timeless.values())):
            owner[rows] = at
        peers = {label: groups[owner[rows[0]]] for label, rows in series.items()}
    for label, positions in series.items():
        rows, pooled = table.iloc[positions], table.iloc[peers.get(label, positions)]
        indicator = rows["indicator"].iloc[0]
        digits = Digits.of(
            pooled["estimate"], np.sqrt(pooled["mse"]), is_share(estimates, indicator)
        )
        blank = "Suppressed" if (rows["status"] == SUPPRESSED).any() else "No estimate"
        swatches, swatch = classes(
            rows["estimate"].to_numpy(), pooled["estimate"].to_numpy(), digits
        )
        poor = ((rows["reliability"] == "unreliable") & rows["estimate"].notna()).to_numpy()
        values = Shading(
            "Estimate", [*swatches, Swatch(blank, BLANK)], swatch, ("Unreliable", poor)
        )
        trust, level = _trust(rows, estimates.limits), f"{100 * estimates.confidence:g}%"
        yield View(label, text_of(indicator), rows, digits, values, trust, level)


def classes(values: Floats, pooled: Floats, digits: Digits) -> tuple[list[Swatch], Ints]:
    """Classes with about as many areas each. Values are classed as they are shown: rounded."""
    shown, known = digits.round(values), digits.round(pooled[np.isfinite(pooled)])
    if not known.size:
        return [], np.zeros(len(values), dtype=np.intp)
    lows = np.unique(np.quantile(known, np.arange(len(RAMP)) / len(RAMP), method="higher"))
    if len(lows) == 1 and known.max() > lows[0]:
        lows = np.append(lows, known[known > lows[0]].min())
    highs = [*(known[known < low].max() for low in lows[1:]), known.max()]
    steps = np.linspace(0, len(RAMP) - 1, len(lows)).round().astype(int) if len(lows) > 1 else [2]
    swatches = [
        Swatch(digits(low) if low == high else f"{digits(low)} to {digits(high)}", RAMP[step])
        for low, high, step in zip(lows, highs, steps, strict=True)
    ]
    return swatches, np.where(
        np.isfinite(shown), np.searchsorted(lows, shown, "right") - 1, len(lows)
    )


def _trust(rows: pd.DataFrame, limits: tuple[float, float]) -> Shading:
    """The ratings, with the best split in two, since in a good result that is every area."""
    (low, high), cv, rating = limits, 100 * rows["cv"].to_numpy(), rows["reliability"].to_numpy()
    fine, doubted = 0.4 * low, " or in doubt" * bool(((rating == "caution") & (cv < low)).any())
    bands = [(f"CV under {fine:.3g}%", RATINGS), (f"CV {fine:.3g} to {low:g}%", PALE)]
    swatches = [
        Swatch(f"{name.capitalize()}, {band}", colors[name])
        for name, (band, colors) in itertools.product(["reliable", "unrated"], bands)
    ]
    swatches += [Swatch(f"Caution, CV {low:g} to {high:g}%{doubted}", RATINGS["caution"])]
    swatches += [Swatch(f"Unreliable, CV over {high:g}%", RATINGS["unreliable"])]
    swatches += [Swatch("Not known", BLANK)]
    cases = [rating == "unreliable", rating == "caution", rating == "reliable", ~np.isnan(cv)]
    swatch = np.select(cases, [5, 4, cv >= fine, 2 + (cv >= fine)], 6)
    unmet = rows["status"].isin(UNMET).to_numpy()
    return Shading("Reliability", swatches, swatch, outlined=("Tables not met", unmet))


def view_of_fit(fit: pd.DataFrame) -> View:
    """Weights have no estimates to map, but they have an effective size and a status."""
    sizes = fit["effective_size"].where(fit["status"] != "empty").to_numpy(dtype=float)
    digits = Digits.of(sizes)
    swatches, swatch = classes(sizes, sizes, digits)
    values = Shading("Effective sample size", [*swatches, Swatch("Empty", BLANK)], swatch)
    statuses = {
        "exact": Swatch("Exact", PALE["reliable"]),
        "relaxed": Swatch("Relaxed: the tables cannot all be met", RATINGS["caution"]),
        "stopped": Swatch("Stopped short", RATINGS["unreliable"]),
        "empty": Swatch("Empty", BLANK),
    }
    status = pd.Index(list(statuses)).get_indexer(fit["status"].astype(object)) % len(statuses)
    trust = Shading("Fit to the tables", list(statuses.values()), status)
    return View("Fit of the weights", "weights", fit, digits, values, trust)
