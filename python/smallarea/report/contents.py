"""Everything that one report says, gathered from its results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes, text_of
from smallarea.data.columns import find_column
from smallarea.data.read import Source, read
from smallarea.report import charts, opening, payload, views, wording, years
from smallarea.report.outlines import Outlines
from smallarea.report.payload import Json
from smallarea.report.standing import Standing
from smallarea.report.style import Digits
from smallarea.results.boundaries import Boundaries
from smallarea.results.disclosure.rule import Rule, has_withheld
from smallarea.results.disclosure.tables import released
from smallarea.results.estimates import Estimates, format_number
from smallarea.results.publication import confidentiality, rating_rule
from smallarea.runtime.errors import InputError, counted, listing, warn
from smallarea.validate.compare import Comparison
from smallarea.validate.diagnose import Diagnostics

#: Beyond these a page would be too heavy to send or to open.
MOST_ESTIMATES, MOST_TABLE_ROWS, MOST_TABLE_COLUMNS = 1_000_000, 50_000, 60
#: Shown where scripts are blocked, as in a preview of an attachment.
MOST_PLAIN_ROWS = 500
TITLES = {
    "tables": "Fit by table",
    "left_out": "Each table, left out",
    "misfits": "Cells furthest from their targets",
    "reconciled": "Totals that disagreed",
    "calibration": "Calibration by region",
    "overall": "Overall",
    "candidates": "Methods tried",
    "comparison": "By area",
}


@dataclass
class Contents:
    """The text goes to the template, and `data` to the page's script."""

    rule: Rule
    verdict: str = ""
    statement: list[str] = field(default_factory=list)
    definitions: dict[str, str] = field(default_factory=dict)
    #: How large the survey is, and by what method it was used.
    source: list[str] = field(default_factory=list)
    uncertainty: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    #: By indicator, how many estimates have each rating.
    ratings: dict[str, list[tuple[str, int]]] = field(default_factory=dict)
    summaries: list[str] = field(default_factory=list)
    parameters: dict[str, str] = field(default_factory=dict)
    diagnostics: Diagnostics | None = None
    plain_rows: list[list[str]] = field(default_factory=list)
    has_maps: bool = False
    has_intervals: bool = False
    has_standing: bool = False
    level: str = "95%"
    areas: Codes | None = None
    data: Json = field(
        default_factory=lambda: {name: [] for name in ("series", "charts", "years", "tables")}
    )

    def add_estimates(
        self,
        estimates: Estimates,
        whole: Estimates,
        wanted: str | Sequence[str] | None,
        units: opening.Units,
    ) -> None:
        """`whole` is `estimates` before anything was withheld."""
        doubts = 0 if self.diagnostics is None else len(self.diagnostics.doubts)
        self.verdict = wording.verdict(estimates, doubts)
        self.uncertainty = [estimates.uncertainty, rating_rule(estimates)]
        if has_withheld(estimates.table) or self.rule.guards_model(whole):
            self.uncertainty += filter(None, [confidentiality(estimates)])
        scalars = {k: v for k, v in estimates.parameters.items() if np.isscalar(v)}
        self.parameters = {payload.heading(k): format_number(v) for k, v in scalars.items()}
        series = _within_limit(estimates, wanted)
        shown = list(views.views_of(estimates, series))
        rows = np.sort(np.concatenate([*series.values()]))
        names = list(dict.fromkeys(view.rows["indicator"].iloc[0] for view in shown))
        self.statement = [wording.what(estimates, names)]
        self.definitions = opening.definitions(estimates, names, units)
        self.source = [*estimates.about.get("questions", [])]
        self.source.append(f"{opening.source(estimates)} {wording.how(estimates)}".strip())
        self.ratings, self.has_intervals = wording.ratings(estimates.table.iloc[rows], names), True
        if standing := Standing.of(estimates, whole, rows, self.has_maps):
            shown = [standing.added_to(view, series[view.label]) for view in shown]
        self.has_standing, self.level = standing is not None, shown[0].level
        self._add_views(shown, estimates.table)
        if "candidates" in estimates.details:
            self.add_table("candidates", estimates.details["candidates"], is_open=True)
        self.data["years"] += map(payload.chart, years.lines(estimates, wanted))
        self._add_pyramids(estimates)
        if "coefficients" in estimates.details:
            self.add_table("coefficients", estimates.details["coefficients"], is_open=True)

    def _add_pyramids(self, result: Any) -> None:
        if (table := years.pyramid_of(result)) is not None:
            self.data["years"] += map(payload.chart, years.pyramids(table))

    def add_weights(self, weights: Any) -> None:
        if self.areas is None:
            what, self.verdict = wording.of_weights(weights)
            self.statement = [what]
            self._add_views([views.view_of_fit(weights.fit)], weights.fit)
        else:
            self.add_table("Fit by area", weights.fit)
        if len(weights.reconciled):
            self.add_table("reconciled", weights.reconciled)

    def _add_views(self, shown: list[views.View], table: pd.DataFrame) -> None:
        self.areas = Codes.of(table["area"], "the areas")[0]
        self.data["areas"] = self.areas.text.tolist()
        self.data["series"] = [payload.series(view, self.areas, self.has_maps) for view in shown]
        for view in shown if self.has_intervals else []:
            for row in view.rows.head(MOST_PLAIN_ROWS - len(self.plain_rows)).itertuples():
                numbers = [view.digits(x) for x in (row.estimate, row.lower, row.upper)]
                numbers.append(Digits(1, percent=True)(row.cv))
                self.plain_rows.append([text_of(row.area), view.label, *numbers, row.reliability])

    def add_boundaries(self, source: Source, key: str | None, name: str | None) -> None:
        if self.areas is None:
            warn("Only estimates and weights can be mapped, so the boundaries are not used.")
            return
        boundaries = Boundaries.of(source, self.areas, key)
        self.data["outlines"] = payload.outlines(Outlines.of(boundaries))
        if (names := boundaries.names(name)) is not None:
            self._name(boundaries.area, names)

    def add_names(self, source: Source) -> None:
        if isinstance(source, dict) and not any(isinstance(v, list) for v in source.values()):
            source = pd.Series(source)
        if isinstance(source, pd.Series):
            source = pd.DataFrame({"area": source.index, "name": source.to_numpy()})
        frame = read(source, "the names", text=[0, 1])
        if frame.shape[1] < 2 or self.areas is None:
            raise InputError("names= is for estimates or weights: a table of area, then name.")
        found = self.areas.find(codes := frame.iloc[:, 0])
        if (found < 0).all():
            raise InputError(self.areas.leftovers(codes, found, "the names", "the results"))
        self._name(found, frame[find_column(frame, "name") or frame.columns[1]])

    def _name(self, area: np.ndarray, names: pd.Series) -> None:
        known = (area >= 0) & names.notna().to_numpy()
        listed = np.full(len(self.data["areas"]), "", dtype=object)
        listed[area[known]] = [text_of(name) for name in names[known]]
        self.data["names"] = listed.tolist()

    def add_evidence(self, found: Diagnostics, shares: list[str]) -> None:
        details = found.details
        shown = {series["subject"] for series in self.data["series"]} | {"model", "weights"}
        drawn = charts.of_diagnostics(found, shares)
        self._add_charts({k: v for k, v in drawn.items() if k in shown or self.areas is None})
        for name in ("tables", "left_out", "misfits", "calibration"):
            table = details.get(name, pd.DataFrame())
            if len(table) and (name != "calibration" or table["region"].nunique() > 1):
                self.add_table(name, table)

    def _add_charts(self, by_subject: dict[str, list[charts.Chart]]) -> None:
        for subject, drawn in by_subject.items():
            self.data["charts"] += [payload.chart(one) | {"subject": subject} for one in drawn]

    def add_other(self, result: Any) -> None:
        """A table, or any result that has `outputs()`."""
        if isinstance(result, pd.DataFrame):
            self.add_table("table", read(result), is_open=True)
            return
        if not callable(getattr(result, "outputs", None)):
            raise InputError(
                f"Cannot report on a {type(result).__name__}. Give what a method returned, or a "
                "data frame."
            )
        tables = released(self.rule, result)
        if isinstance(result, Comparison):
            self.statement.append(f"{result.heading}.")
            self._add_charts(charts.of_comparison(replace(result, table=tables["comparison"])))
        else:
            summary = str(result.summary() if hasattr(result, "summary") else result)
            # What follows a summary's first paragraph is its tables, which have their own screen.
            self.summaries.append(summary.partition("\n\n")[0])
        self._add_pyramids(result)
        for at, (name, table) in enumerate(tables.items()):
            self.add_table(name, table, is_open=at == 0)

    def add_table(self, name: str, table: pd.DataFrame, is_open: bool = False) -> None:
        shown, note = table.iloc[:MOST_TABLE_ROWS, :MOST_TABLE_COLUMNS], ""
        if shown.shape != table.shape:
            note = f"This is the first {len(shown):,} of {counted(len(table), 'row')}, and "
            note += f"{shown.shape[1]:,} of {counted(table.shape[1], 'column')}."
        entry = {"title": TITLES.get(name, payload.heading(name)), "note": note, "open": is_open}
        self.data["tables"].append(entry | {"rows": len(table), "columns": payload.table(shown)})


def _within_limit(estimates: Estimates, wanted: str | Sequence[str] | None) -> dict[str, Any]:
    series = views.choose(estimates, wanted)
    if not series:
        raise InputError("There are no estimates to report on.")
    running = np.cumsum([len(rows) for rows in series.values()])
    room = max(1, int((running <= MOST_ESTIMATES).sum()))
    if left_out := list(series)[room:]:
        warn(
            f"A report holds {MOST_ESTIMATES:,} estimates, so it leaves out {listing(left_out)}. "
            "Choose which to show with indicators=."
        )
    return dict(list(series.items())[:room])
