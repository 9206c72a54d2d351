"""What each chart shows. The page and matplotlib both draw from these."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smallarea.data.codes import text_of
from smallarea.report.style import LINES, MUTED, PALE, RATINGS
from smallarea.report.views import View
from smallarea.results.disclosure.residual_bins import in_bins
from smallarea.runtime.arrays import Floats, Ints, floats
from smallarea.runtime.errors import counted
from smallarea.validate.compare import Comparison
from smallarea.validate.diagnose import Diagnostics

MOST_POINTS = 2_000
MOST_BARS = 25
BLUE = LINES[0]


@dataclass(frozen=True)
class Layer:
    #: "points", "line", "guide" (a dashed line), "area" (a filled outline), "bars" (`x` along,
    #: `y` the row) or "intervals".
    kind: str
    x: Floats
    y: Floats
    color: str = BLUE
    label: str = ""
    #: What hovering on each point says.
    names: list[str] | None = None
    ends: tuple[Floats, Floats] | None = None


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    layers: list[Layer]
    #: How to read it.
    caption: str = ""
    #: The axes, "x" or "y", that are in percent, and those that are logarithmic.
    percent: str = ""
    log: str = ""
    #: Whether `x` counts, and so has no ticks between whole numbers.
    whole: bool = False
    #: The rows of a bar chart, from the top.
    rows: list[str] = field(default_factory=list)
    #: How `x` is written, if not as a number: as "years", or "mirrored" about zero.
    ticks: str = ""


def thinned(*columns: Floats) -> Ints:
    """Positions of at most about `MOST_POINTS` finite rows, with the extremes of each column."""
    known = np.flatnonzero(np.isfinite(np.array(columns)).all(axis=0))
    if len(known) <= MOST_POINTS:
        return known
    orders = [known[np.argsort(column[known], kind="stable")] for column in columns]
    evenly = orders[0][np.linspace(0, len(known) - 1, MOST_POINTS - 200).astype(int)]
    return np.unique(
        np.concatenate([evenly, *(o[:50] for o in orders), *(o[-50:] for o in orders)])
    )


def points(x: Any, y: Any, names: Any = None, color: str = BLUE, label: str = "") -> Layer:
    x, y = floats(x), floats(y)
    at = thinned(x, y)
    shown = None if names is None else [text_of(name) for name in np.asarray(names)[at]]
    return Layer("points", x[at], y[at], color, label, shown)


def curve(values: Any, color: str, label: str) -> Layer:
    """Values in rising order, against their rank as a share."""
    values = np.sort(floats(values))
    values = values[np.isfinite(values)]
    at = thinned(values)
    return Layer("line", (at + 0.5) / max(len(values), 1), values[at], color, label)


def equality(layer: Layer) -> Layer:
    ends = floats([min(layer.x.min(), layer.y.min()), max(layer.x.max(), layer.y.max())])
    return Layer("guide", ends, ends, MUTED)


def _sampled(count: int) -> str:
    return f" Some of the {count:,} points are shown, with the extremes." * (count > MOST_POINTS)


def ranked(view: View) -> Chart:
    rows = view.rows.dropna(subset="estimate").sort_values("estimate", kind="stable")
    rows = rows.assign(rank=np.arange(1.0, len(rows) + 1))
    layers = []
    for rating, color in RATINGS.items():
        if len(part := rows[rows["reliability"] == rating]):
            x, y, low, high = (floats(part[c]) for c in ("rank", "estimate", "lower", "upper"))
            layers.append(Layer("intervals", x, y, color, rating.capitalize(), ends=(low, high)))
    return Chart(
        view.label,
        "Areas, from lowest to highest",
        f"Estimate and {view.level} interval",
        layers,
        percent="y" * view.digits.percent,
        whole=True,
    )


def normal_plot(values: Any, names: Any) -> Chart:
    values = floats(values)
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    expected = ndtri((np.arange(1, len(order) + 1) - 0.375) / (len(order) + 0.25))
    layer = points(expected, values[order], np.asarray(names)[order])
    guide = Layer("guide", expected[[0, -1]], expected[[0, -1]], MUTED)
    caption = f"Normal residuals would follow the dashed line.{_sampled(len(order))}"
    title = "Normality of area residuals"
    return Chart(title, "Normal quantile", "Standardized residual", [guide, layer], caption)


def residual_plot(fitted: Any, values: Any, names: Any) -> Chart:
    layer = points(fitted, values, names)
    zero = Layer("guide", floats([layer.x.min(), layer.x.max()]), np.zeros(2), MUTED)
    caption = f"Look for an even band, with no curve or funnel.{_sampled(len(fitted))}"
    title = "Area residuals against fit"
    return Chart(title, "Fitted value", "Standardized residual", [zero, layer], caption)


def of_units(bins: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
    """From the residuals in bins, since a point for each unit would give its value away."""
    y_label = "Standardized residual"
    if (rows := bins.get("residual_quantiles")) is not None:
        layer, ends = points(rows["normal"], rows["residual"]), floats(rows["normal"])[[0, -1]]
        caption = (
            f"Normal residuals would follow the dashed line. Each point sums up "
            f"{rows['units'].min():,} units or more."
        )
        layers = [Layer("guide", ends, ends, MUTED), layer]
        yield Chart("Normality of unit residuals", "Normal quantile", y_label, layers, caption)
    if (rows := bins.get("residual_bands")) is not None:
        x, pale = floats(rows["fitted"]), PALE["reliable"]
        layers = [
            Layer("guide", x[[0, -1]], np.zeros(2), MUTED),
            Layer("line", x, floats(rows["lower"]), pale, "Lower and upper quarters"),
            Layer("line", x, floats(rows["upper"]), pale),
            Layer("line", x, floats(rows["middle"]), BLUE, "Middle"),
        ]
        caption = (
            f"Look for an even band, with no curve or funnel. Each step sums up "
            f"{rows['units'].min():,} units or more."
        )
        yield Chart("Unit residuals against fit", "Fitted value", y_label, layers, caption)


def of_areas(rows: pd.DataFrame, percent: bool) -> Iterator[Chart]:
    """From one indicator's rows of `Diagnostics.details["areas"]`."""
    both = rows.dropna(subset=["estimate", "direct"])
    if len(both) > 1:
        layer = points(both["estimate"], both["direct"], both["area"])
        caption = f"Unbiased estimates scatter evenly about the dashed line.{_sampled(len(both))}"
        layers, axes = [equality(layer), layer], "xy" * percent
        yield Chart(
            "Against the direct estimates", "Estimate", "Direct estimate", layers, caption, axes
        )
    if len(known := both[np.isfinite(both["cv"]) & np.isfinite(both["direct_cv"])]) > 1:
        layers = [
            curve(known["direct_cv"], LINES[1], "Direct"),
            curve(known["cv"], BLUE, "Estimate"),
        ]
        caption = "Lower is better. The gap is what the method gains over the survey alone."
        # A rate near zero has a huge CV, which would flatten the rest.
        log = "y" * bool(known["cv"].min() > 0 and known[["cv", "direct_cv"]].max(axis=None) > 2)
        yield Chart("Gain in precision", "Share of sampled areas", "CV", layers, caption, "xy", log)
    if "residual" in rows and len(fitted := rows.dropna(subset="residual")) > 1:
        yield normal_plot(fitted["residual"], fitted["area"])
        if "synthetic" in rows and fitted["synthetic"].nunique() > 1:
            yield residual_plot(fitted["synthetic"], fitted["residual"], fitted["area"])
    if {"leverage", "cooks_distance"} <= set(rows.columns):
        layer = points(rows["leverage"], rows["cooks_distance"], rows["area"])
        caption = "An area far above the rest moves the coefficients on its own."
        if len(layer.x) > 1:
            yield Chart("Influence", "Leverage", "Cook's distance", [layer], caption)


def of_tables(details: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
    tables = details["tables"].nlargest(MOST_BARS, "standardized_error").sort_index()
    names = [str(name) for name in tables["table"]]
    errors = {"In the fit": floats(tables["standardized_error"].round(9))}
    if "left_out" in details:
        held = details["left_out"].set_index("table")["standardized_error"]
        errors["Left out"] = floats(held.reindex(tables["table"]))
    layers = [
        Layer("bars", values, floats(range(len(names))), LINES[at], label, names)
        for at, (label, values) in enumerate(errors.items())
    ]
    caption = "A table left out shows the error to expect in an outcome that no table counts."
    x_label = "Error, as a share of the count"
    caption *= len(layers) > 1
    yield Chart("Error by table", x_label, "", layers, caption, "x", rows=names)
    if "left_out_cells" in details:
        cells = details["left_out_cells"]
        cells = cells[cells["total"] > 0]
        for name, part in cells.groupby("table", sort=False, observed=True):
            labels = part["area"].astype(str) + ", " + part["category"].astype(str)
            layer = points(part["target"] / part["total"], part["fitted"] / part["total"], labels)
            caption = f"Each category in each area, from the other tables.{_sampled(len(part))}"
            axes = ("True share", "Predicted share")
            yield Chart(f"Table '{name}', left out", *axes, [equality(layer), layer], caption, "xy")


def of_diagnostics(found: Diagnostics, shares: Any = ()) -> dict[str, list[Chart]]:
    """The charts of each subject. `shares` names the indicators to show in percent."""
    details, charts = found.details, {}
    if "areas" in details:
        for name, rows in details["areas"].groupby("indicator", sort=False, observed=True):
            charts[text_of(name)] = list(of_areas(rows, name in shares))
    bins = in_bins(details["residuals"]) if "residuals" in details else details
    charts.setdefault("model", []).extend(of_units(bins))
    if "tables" in details:
        charts.setdefault("weights", []).extend(of_tables(details))
    return {subject: drawn for subject, drawn in charts.items() if drawn}


def of_comparison(found: Comparison) -> dict[str, list[Chart]]:
    """Each method's scores over the areas, in rising order, by indicator."""
    names = {"cv": "CV", "relative_error": "Relative error", "relative_rmse": "Relative RMSE"}
    names |= {"relative_bias": "Relative bias", "coverage": "Coverage of 95% intervals"}
    charts: dict[str, list[Chart]] = {}
    for indicator, rows in found.table.groupby("indicator", sort=False, observed=True):
        methods = list(rows.groupby("method", sort=False))
        for column, title in names.items():
            if column not in rows or not np.isfinite(rows[column]).any():
                continue
            layers = [
                curve(part[column], LINES[at % len(LINES)], str(method))
                for at, (method, part) in enumerate(methods)
                if np.isfinite(part[column]).any()
            ]
            if aim := {"coverage": [0.95] * 2, "relative_bias": [0] * 2}.get(column):
                layers.insert(0, Layer("guide", floats([0, 1]), floats(aim), MUTED))
            chart = Chart(title, "Share of areas", title, layers, percent="xy")
            charts.setdefault(text_of(indicator), []).append(chart)
    return charts


def weights_plot(before: Floats, after: Floats, names: Any, title: str) -> Chart:
    used = (before != 0) | (after != 0)
    before, after = before[used], after[used]
    caption = f"{counted(int((after == 0).sum()), 'record')} of {len(after):,} end with no weight."
    label, log = "Weight", ""
    if after.min() >= 0 and after.max() > 20 * before.max():
        # A few huge weights would flatten all the rest.
        foot, log = before[before > 0].min() / 1_000, "y"
        label += f" (drawn at {foot:.2g} if less)" * bool(after.min() < foot)
        after = np.maximum(after, foot)
    if np.ptp(before) <= 1e-9 * before.max():
        # Equal design weights would make the scatter one vertical line.
        layers = [curve(before, PALE["unrated"], "Before"), curve(after, BLUE, "After")]
        return Chart(title, "Share of records", label, layers, caption, "x", log)
    layer = points(before, after, np.asarray(names)[used])
    span = np.linspace(before.min(), before.max(), 100)
    layers = [Layer("guide", span, span, MUTED), layer]
    label = label.replace("Weight", "Weight after")
    return Chart(title, "Weight before", label, layers, caption + _sampled(len(after)), log=log)


def convergence_plot(traces: Mapping[str, tuple[Any, Any]], y_label: str) -> Chart:
    """Errors by step. A logarithmic axis has no zero, so a zero is drawn at its foot."""
    every = np.concatenate([floats(errors) for _, errors in traces.values()])
    positive = every[every > 0]
    foot = max(positive.min() / 10, positive.max() * 1e-16) if positive.size else 0.0
    layers = []
    for at, (label, (steps, errors)) in enumerate(traces.items()):
        kind = "line" if len(steps) > 1 else "points"
        shown = np.maximum(floats(errors), foot)
        layers.append(Layer(kind, floats(steps), shown, LINES[at % len(LINES)], label))
    return Chart("Convergence", "Iteration", y_label, layers, log="y" * bool(foot), whole=True)
