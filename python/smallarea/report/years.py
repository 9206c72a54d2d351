"""Charts of the years: estimates as lines, and the population as pyramids."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from smallarea.calibration.categories import range_of
from smallarea.data.codes import text_of
from smallarea.report import views
from smallarea.report.charts import Chart, Layer
from smallarea.report.style import INK, LINES, MUTED, PALE
from smallarea.results.estimates import Estimates
from smallarea.results.series import split
from smallarea.runtime.arrays import floats

MOST_LINES, MOST_CHARTS = 40, 12
#: Single years of age are drawn in bands of this many, and an open band as this wide.
BAND, OPEN_BAND = 5, 15


def lines(
    estimates: Estimates, wanted: Any = None, most: int | None = MOST_CHARTS
) -> Iterator[Chart]:
    """A chart for each indicator and subgroup, if the estimates are for several years."""
    table, keys = estimates.table, estimates.keys
    if "time" not in keys or table["time"].dtype.kind not in "iuf" or table["time"].nunique() < 2:
        return
    table = table.iloc[np.sort(np.concatenate([*views.choose(estimates, wanted).values()]))]
    for label, rows in list(split(table[keys].drop(columns="time")).items())[:most]:
        rows = table.iloc[rows].dropna(subset="estimate").sort_values("time", kind="stable")
        if rows["time"].nunique() > 1:
            yield _lines(label, rows, views.is_share(estimates, rows["indicator"].iloc[0]))


def _lines(title: str, rows: pd.DataFrame, percent: bool) -> Chart:
    by_area = rows.groupby("area", sort=False)
    ranked = (
        (by_area["estimate"].last() - by_area["estimate"].first()).sort_values(kind="stable").index
    )

    def line(area: Any, color: str, label: str = "") -> Layer:
        own = by_area.get_group(area)
        x, y = floats(own["time"]), floats(own["estimate"])
        return Layer("line", x, y, color, label, [text_of(area)] * len(own))

    shown = np.unique(np.linspace(0, len(ranked) - 1, MOST_LINES).round().astype(int))
    layers = [line(ranked[at], PALE["unrated"]) for at in shown]
    middle = rows.groupby("time")["estimate"].median()
    if len(ranked) > 1:
        for at, color, name in ((-1, LINES[0], "Highest change"), (0, LINES[1], "Lowest change")):
            layers.append(line(ranked[at], color, f"{name}: {text_of(ranked[at])}"))
        layers.append(Layer("line", floats(middle.index), floats(middle), INK, "Median area"))
    some = f": {len(shown)} of the {len(ranked):,} are shown" * (len(shown) < len(ranked))
    caption = f"Each line is an area{some}. The table has the intervals."
    return Chart(
        title, "Year", "Estimate", layers, caption, "y" * percent, whole=True, ticks="years"
    )


def pyramids(table: pd.DataFrame) -> Iterator[Chart]:
    """From `time`, `sex`, `age` and `persons`: the first year, and the last against it."""
    if table.empty:
        return
    if table["age"].dtype.kind in "iu":
        low = table["age"].to_numpy() // BAND * BAND
        high = low + BAND
    else:
        low, high = np.array([range_of(text_of(label)) for label in table["age"]], dtype=float).T
        low = np.maximum(low, 0)
        high = np.where(np.isfinite(high), high, low + OPEN_BAND)
    table = table.assign(low=low, persons=table["persons"] / (high - low))
    edges = np.unique(np.append(low, high))
    sexes = table.groupby("sex")["persons"].sum().nlargest(2).index.sort_values()
    sides, first = dict(zip(sexes[::-1], (-1, 1), strict=False)), table["time"].min()

    def outline(time: Any, sex: Any) -> tuple[Any, Any]:
        own = table[(table["time"] == time) & (table["sex"] == sex)]
        widths = own.groupby("low")["persons"].sum().reindex(edges[:-1], fill_value=0)
        return floats(np.pad(np.repeat(widths, 2), 1) * sides[sex]), floats(np.repeat(edges, 2))

    for time in dict.fromkeys([first, table["time"].max()]):
        layers = [
            Layer("area", *outline(time, sex), color, text_of(sex))
            for sex, color in zip(sides, LINES, strict=False)
        ]
        if time != first:
            labels = zip(sides, [text_of(first), ""], strict=False)
            layers += [Layer("line", *outline(first, sex), INK, label) for sex, label in labels]
        # Both years are drawn on one scale, with the sexes' sides equally wide.
        reach = table.groupby(["time", "sex", "low"])["persons"].sum().max()
        layers.append(Layer("guide", floats([-reach, reach]), floats(edges[[0, 0]]), MUTED))
        caption, x_label = "All the areas together.", "Persons for each year of age"
        yield Chart(
            f"Population in {text_of(time)}", x_label, "Age", layers, caption, ticks="mirrored"
        )


def pyramid_of(result: Any) -> pd.DataFrame | None:
    """That of `project` or of `age`."""
    return (
        result.details.get("pyramid")
        if isinstance(result, Estimates)
        else getattr(result, "pyramid", None)
    )
