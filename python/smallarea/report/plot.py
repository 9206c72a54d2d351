"""The report's pictures as matplotlib figures. Each function returns its `Figure`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes, text_of
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.report import charts, drawing, payload, views
from smallarea.report import years as year_charts
from smallarea.report.outlines import Outlines
from smallarea.results.boundaries import Boundaries
from smallarea.results.estimates import Estimates
from smallarea.runtime.errors import InputError, alternatives, listing
from smallarea.validate.compare import Comparison
from smallarea.validate.diagnose import Diagnostics, diagnose, is_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "comparison",
    "convergence",
    "diagnostics",
    "intervals",
    "map",
    "pyramids",
    "reliability",
    "weights",
    "years",
]

MOST_NAMED_AREAS = 40


def map(
    estimates: Estimates,
    boundaries: Source,
    indicator: str | None = None,
    *,
    area: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Map the estimates in six classes of about equal numbers. Unreliable ones are hatched.

    Parameters
    ----------
    estimates : Estimates
        For `Weights`, the map shows each area's effective sample size.
    boundaries : path or GeoDataFrame
        The areas' polygons.
    indicator : str, optional
        Which series to draw, such as "cakes=6+" or "income, time=2020". By default, the first.
        The title names it.
    area : str, optional
        The boundaries' column of area codes. By default, the one whose values match.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    """
    view = _view(estimates, indicator)
    title = view.values.title if is_weights(estimates) else view.label
    return _map(view, view.values, title, boundaries, area, ax)


def reliability(
    estimates: Estimates,
    boundaries: Source,
    indicator: str | None = None,
    *,
    area: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Map how reliable each estimate is, or for `Weights` each area's fit. Arguments as `map`."""
    view = _view(estimates, indicator)
    title = view.trust.title if is_weights(estimates) else f"Reliability of {view.label}"
    return _map(view, view.trust, title, boundaries, area, ax)


def intervals(
    estimates: Estimates, indicator: str | None = None, *, ax: Axes | None = None
) -> Figure:
    """Rank the areas, each with its interval, colored by reliability.

    Examples
    --------
    >>> import pandas as pd
    >>> import smallarea as sa
    >>> towns = pd.DataFrame({"town": ["Ash", "Elm", "Oak"], "y": [12, 8, 10], "v": 1.0})
    >>> figure = sa.plot.intervals(sa.fay_herriot("y ~ 1", towns, area="town", variance="v"))
    >>> [label.get_text() for label in figure.axes[0].get_xticklabels()]
    ['Elm', 'Oak', 'Ash']
    """
    if is_weights(estimates):
        raise InputError("Weights have no intervals. Plot weights.estimate(...).")
    view, ax = _view(estimates, indicator), drawing.single(ax, (8, 4.2))
    drawing.draw_chart(ax, charts.ranked(view))
    rows = view.rows.dropna(subset="estimate").sort_values("estimate", kind="stable")
    if len(rows) <= MOST_NAMED_AREAS:
        names = [drawing.literal(text_of(code)) for code in rows["area"]]
        upright = len(names) * max((len(name) + 0.5 for name in names), default=0) > 85
        ax.set_xticks(range(1, len(rows) + 1), names, rotation=90 * upright)
    return drawing.figure_of(ax)


def years(estimates: Estimates, indicator: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the areas' estimates through the years, for one indicator: by default the first.

    `indicator` may name a subgroup too, as in "population, age_band=65+".
    """
    found = year_charts.lines(estimates, most=None) if isinstance(estimates, Estimates) else ()
    if not (drawn := {chart.title: chart for chart in found}):
        raise InputError("Give estimates for several years, such as those from project.")
    ax = drawing.single(ax, (6.4, 4.2))
    drawing.draw_chart(ax, drawn[_one_of(drawn, indicator)])
    return drawing.figure_of(ax)


def pyramids(result: Any) -> Figure:
    """Draw the population by age and sex in the first and last years of `age` or `project`."""
    if (table := year_charts.pyramid_of(result)) is None or table.empty:
        raise InputError("Give the result of age, or of project on a survey with 'age' and 'sex'.")
    return drawing.grid(list(year_charts.pyramids(table)))


def diagnostics(result: Any, indicator: str | None = None, **options: Any) -> Figure:
    """Draw what `diagnose` found for one indicator, by default the first, and for any weights.

    `result` is a `Diagnostics`, or what `diagnose` takes, with its `options`.
    """
    if isinstance(result, Diagnostics) and options:
        raise InputError(f"These checks have been run, so {listing(options)} would be ignored.")
    found = result if isinstance(result, Diagnostics) else diagnose(result, **options)
    bounded = result.bounds if isinstance(result, Estimates) else ()
    drawn = charts.of_diagnostics(found, [x for x in bounded if views.is_share(result, x)])
    common = [chart for name in ("model", "weights") for chart in drawn.pop(name, [])]
    if not drawn and not common:
        raise InputError("There is nothing to draw. Give the direct estimates as direct=.")
    name = _one_of(drawn, indicator)
    return drawing.grid([*drawn.get(name, []), *common], name)


def comparison(result: Comparison, indicator: str | None = None) -> Figure:
    """Draw each method's scores across the areas, for one indicator: by default the first."""
    if not isinstance(result, Comparison):
        raise InputError(f"Give what compare returns, not a {type(result).__name__}.")
    if not (drawn := charts.of_comparison(result)):
        raise InputError("These results have no errors to draw. Compare them with a truth=.")
    name = _one_of(drawn, indicator)
    return drawing.grid(drawn[name], name)


def weights(result: Any, area: Any = None, *, ax: Axes | None = None) -> Figure:
    """Draw each record's weight before and after fitting.

    `result` is a calibrated `Survey`, or `Weights` with an `area`: by default the one whose
    effective sample size is least.
    """
    if isinstance(result, Survey) and result.calibrations:
        if area is not None:
            raise InputError("A calibrated survey has one set of weights. Leave area= out.")
        before, after, title = result.design_weights, result.weights, "Weights after calibration"
    elif is_weights(result):
        area = (
            _filled(result).nsmallest(1, "effective_size")["area"].item() if area is None else area
        )
        before, after = result.start(area).to_numpy(), result.of(area)
        title = f"Weights in {text_of(area)}"
    else:
        raise InputError("Give the Weights from reweight or synthesize, or a calibrated Survey.")
    ax = drawing.single(ax, (5.6, 4.4))
    drawing.draw_chart(ax, charts.weights_plot(before, after.to_numpy(float), after.index, title))
    return drawing.figure_of(ax)


def convergence(result: Any, areas: Any = None, *, ax: Axes | None = None) -> Figure:
    """Draw the error after each iteration.

    `result` is `Weights`, whose `areas` are fitted again to trace them: by default the two with
    the largest errors and a typical one. It may also be a fitted table, or any frame of the
    iteration and then one or more errors.
    """
    if is_weights(result):
        named = (
            [areas] if np.isscalar(areas) else _telling_areas(result) if areas is None else areas
        )
        tables = {text_of(area): result.trace(area) for area in named}
        traces = {area: (table["iteration"], table["tae"]) for area, table in tables.items()}
        label = "Total absolute error"
    else:
        history = result if isinstance(result, pd.DataFrame) else getattr(result, "history", None)
        if not isinstance(history, pd.DataFrame) or isinstance(result, Comparison):
            raise InputError(f"A {type(result).__name__} keeps no record of its iterations.")
        if areas is not None:
            raise InputError("areas= applies only to Weights.")
        errors = history.iloc[:, 1:].select_dtypes("number").items()
        traces = {payload.heading(name): (history.iloc[:, 0], values) for name, values in errors}
        label = "Error"
    if not traces:
        raise InputError("There is nothing to trace.")
    ax = drawing.single(ax, (6.4, 4.2))
    drawing.draw_chart(ax, charts.convergence_plot(traces, label))
    return drawing.figure_of(ax)


def _filled(result: Any) -> pd.DataFrame:
    filled = result.fit[result.fit["status"] != "empty"]
    if filled.empty:
        raise InputError("Every area is empty, so there are no weights to draw.")
    return filled


def _telling_areas(result: Any) -> Sequence[Any]:
    ranked = _filled(result).sort_values("tae", ascending=False, kind="stable")["area"].tolist()
    return list(dict.fromkeys([*ranked[:2], ranked[len(ranked) // 2]]))


def _one_of(drawn: dict[str, Any], wanted: str | None) -> str:
    if wanted is not None and wanted not in drawn:
        raise InputError(f"There is nothing to draw for '{wanted}'. {alternatives(wanted, drawn)}")
    return wanted or next(iter(drawn), "")


def _view(result: Any, indicator: str | None) -> views.View:
    if is_weights(result) and indicator is None:
        return views.view_of_fit(result.fit)
    if not isinstance(result, Estimates):
        raise InputError(
            f"Expected Estimates, not a {type(result).__name__}. For weights, plot "
            "weights.estimate(...)."
        )
    series = views.choose(result, indicator)
    if not series:
        raise InputError("There are no estimates to draw.")
    if indicator is not None and len(series) > 1:
        raise InputError(f"'{indicator}' has several series. Name one: {listing(series)}.")
    return next(views.views_of(result, series))


def _map(
    view: views.View, shading: views.Shading, title: str, source: Source, key: Any, ax: Any
) -> Figure:
    areas = Codes.distinct(view.rows["area"], "the areas")
    outlines = Outlines.of(Boundaries.of(source, areas, key))
    width, height = outlines.size
    ax = drawing.single(ax, (6.4, float(np.clip(6.2 * height / width, 2, 7.5)) + 1.4))
    drawing.draw_map(ax, outlines, shading, title)
    return drawing.figure_of(ax)
