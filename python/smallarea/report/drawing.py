"""Charts and maps drawn with matplotlib, which is imported only here and only when needed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smallarea.report.charts import Chart, Layer
from smallarea.report.outlines import Outlines
from smallarea.report.style import GRID, INK, MUTED
from smallarea.report.views import Shading
from smallarea.validate.checks import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Above this, a PDF or SVG holds the marks as an image, and so stays small.
MOST_VECTORS = 5_000
HATCH, HATCH_COLOR = "//////", "#56606b"


def literal(text: str) -> str:
    """matplotlib would read the text between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def single(ax: Axes | None, size: tuple[float, float]) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout=_layout())[1] if ax is None else ax


def _layout() -> Any:
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    return ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.1)


def figure_of(ax: Axes) -> Figure:
    owner: Any = ax.figure
    return owner.figure


def grid(charts: Sequence[Chart], title: str = "") -> Figure:
    import matplotlib.pyplot as plt

    columns = 2 if len(charts) == 4 else min(len(charts), 3)
    rows = -(-len(charts) // columns)
    size = (4.2 * columns, 3.4 * rows + 0.3)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout=_layout(), squeeze=False)
    for ax, chart in zip(axes.flat, charts, strict=False):
        draw_chart(ax, chart)
    for ax in axes.flat[len(charts) :]:
        ax.remove()
    if title:
        figure.suptitle(literal(title), fontweight="bold", color=INK)
    return figure


def _title(ax: Axes, text: str) -> None:
    ax.set_title(literal(text), loc="left", fontsize=11, fontweight="bold", color=INK)


def draw_chart(ax: Axes, chart: Chart) -> None:
    from matplotlib.ticker import FuncFormatter

    marks = sum(len(layer.x) for layer in chart.layers)
    handles = [_draw_layer(ax, layer, at, chart, marks) for at, layer in enumerate(chart.layers)]
    _title(ax, chart.title)
    for name, axis, label in (("x", ax.xaxis, chart.x_label), ("y", ax.yaxis, chart.y_label)):
        axis.set_label_text(literal(label), color=MUTED, fontsize=9.5)
        if name in chart.log:
            ax.set(**{f"{name}scale": "log"})
        if name in chart.percent:
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"{round(100 * x, 10):z,g}%"))
        elif name not in chart.log:
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:z,.12g}"))
    if chart.ticks:
        pattern = "{:.0f}" if chart.ticks == "years" else "{:,.12g}"
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: pattern.format(abs(x))))
    if chart.whole:
        ax.locator_params(axis="x", integer=True)
    ax.locator_params(axis="x", nbins=6)
    if chart.rows:
        ax.set_yticks(range(len(chart.rows)), [literal(row) for row in chart.rows])
        ax.set_ylim(len(chart.rows) - 0.5, -0.5)
        ax.set_xlim(left=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.spines["bottom"].set_color(GRID)
    ax.tick_params(which="both", colors=MUTED, labelsize=9, length=0, pad=5)
    ax.grid(axis="x" if chart.rows else "y", color=GRID)
    ax.set_axisbelow(True)
    named = [(h, literal(x.label)) for h, x in zip(handles, chart.layers, strict=True) if x.label]
    if named:
        # A ranking fills the plot from side to side, so its legend goes beneath.
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": len(named)}
        place: Any = below if chart.layers[0].kind == "intervals" else {"loc": "best"}
        if chart.ticks == "years":
            place = below | {"bbox_to_anchor": (0.5, -0.2), "ncols": 2}
        entries = [handle for handle, _ in named], [label for _, label in named]
        ax.legend(*entries, frameon=False, fontsize=9, **place)


def _draw_layer(ax: Axes, layer: Layer, at: int, chart: Chart, marks: int) -> Any:
    """Returns what stands for it in the legend."""
    from matplotlib.lines import Line2D

    x, y = layer.x, layer.y
    style: dict[str, Any] = {"color": layer.color, "rasterized": marks > MOST_VECTORS}
    if layer.kind == "points":
        size, alpha = (9, 0.4) if marks > 300 else (22, 0.7)
        return ax.scatter(x, y, size, alpha=alpha, linewidths=0, **style)
    if layer.kind == "area":
        return ax.fill(x, y, alpha=0.6, linewidth=0, **style)[0]
    if layer.kind == "bars":
        height = 0.7 / len(chart.layers)
        bars = ax.barh(y + (at + 0.5) * height - 0.35, x, height, **style)
        labels = ["" if np.isnan(share) else percent(share) for share in x]
        ax.bar_label(bars, labels, padding=3, fontsize=8, color=MUTED)
        ax.margins(x=0.12)
        return bars
    if layer.ends is not None:
        room = 500 / marks
        width, alpha = np.clip(0.45 * room, 0.5, 2.5), np.clip(0.9 * room, 0.03, 0.5)
        ax.vlines(x, *layer.ends, linewidth=width, alpha=alpha, **style)
        dots: dict[str, Any] = style | ({"color": INK} if room < 0.5 else {})
        ax.plot(x, y, "o", markersize=np.clip(0.7 * room, 1, 5), markeredgewidth=0, **dots)
        return Line2D([], [], color=layer.color, marker="o", markersize=5)
    dashed = layer.kind == "guide"
    return ax.plot(x, y, "--" if dashed else "-", linewidth=1 if dashed else 1.8, **style)[0]


def draw_map(ax: Axes, outlines: Outlines, shading: Shading, title: str) -> None:
    """The areas of `outlines` are the rows of `shading`."""
    from matplotlib.collections import PathCollection
    from matplotlib.patches import Patch

    paths, is_dense = _paths(outlines), len(outlines.area) > MOST_VECTORS
    swatch = np.append(shading.swatch, len(shading.swatches) - 1)[outlines.area]
    colors = np.array([one.color for one in shading.swatches])[swatch]

    def add(chosen: Any, **style: Any) -> None:
        shapes = PathCollection([paths[at] for at in chosen], rasterized=is_dense, **style)
        ax.add_collection(shapes, autolim=False)

    border = {"edgecolor": "white", "linewidth": float(np.clip(6 / np.sqrt(len(paths)), 0.1, 0.6))}
    add(
        range(len(paths)),
        facecolor=colors,
        **(border | ({"edgecolor": colors} if is_dense else {})),
    )
    handles = [
        Patch(facecolor=one.color, edgecolor=GRID, label=literal(one.label))
        for at, one in enumerate(shading.swatches)
        if (swatch == at).any()
    ]
    faded = {"facecolor": "#ffffff8c", "edgecolor": HATCH_COLOR, "hatch": HATCH, "linewidth": 0}
    ringed = {"facecolor": "none", "edgecolor": INK, "linewidth": 0.3 if is_dense else 1.2}
    for mark, style in ((shading.hatched, faded), (shading.outlined, ringed)):
        if (
            mark is not None
            and (chosen := np.flatnonzero(np.append(mark[1], False)[outlines.area])).size
        ):
            add(chosen, **style)
            handles.append(Patch(label=mark[0], **style))  # type: ignore[arg-type]
    width, height = outlines.size
    ax.set(xlim=(-0.01, width + 0.01), ylim=(-0.01, height + 0.01), aspect="equal", anchor="N")
    ax.set_axis_off()
    _title(ax, title)
    below: Any = {"loc": "upper left", "bbox_to_anchor": (0, 0), "ncols": 2, "borderaxespad": 0.3}
    ax.legend(handles=handles, frameon=False, fontsize=9, handlelength=1.2, **below)


def _paths(outlines: Outlines) -> list[Any]:
    from matplotlib.path import Path

    starts = np.cumsum(outlines.lengths) - outlines.lengths
    codes = np.full(len(outlines.points), Path.LINETO, dtype=Path.code_type)
    codes[starts] = Path.MOVETO
    cuts = starts[np.flatnonzero(np.diff(outlines.shape)) + 1]
    pieces = zip(np.split(outlines.points, cuts), np.split(codes, cuts), strict=True)
    return [Path(points, steps) for points, steps in pieces]
