"""The result that every method returns."""

from __future__ import annotations

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from smallarea.results import intervals, publication
from smallarea.results.benchmark import benchmark
from smallarea.results.table import EstimateTable
from smallarea.runtime.errors import InputError


class Estimates(EstimateTable):
    """A figure for every area, and how far to trust it.

    Attributes
    ----------
    table : pandas.DataFrame
        `area`, `indicator`, any subgroup or `time` columns, then `estimate`, `mse`, `cv` (a
        fraction), `lower` and `upper` (a 95% interval), `n` (sample size), `reliability` and
        `status`, which explains anything unusual about the row.
    method : str
        The function that made it.
    uncertainty : str
        How `mse` was found, and what it leaves out.
    parameters : dict
        What the model estimated: `beta`, `area_variance` and so on.
    details : dict of pandas.DataFrame
        The method's other tables, such as `coefficients` or `fit`.
    bounds : dict
        The range of each indicator that has one.
    complete : bool
        Whether `mse` covers every main source of error. If not, nothing is rated reliable.
    limits : tuple of float
        The CV limits behind `reliability`, in percent.
    errors : JointErrors or None
        How the rows' errors move together, for `aggregate`, `difference` and the other questions.
    confidence : float
        The level of the intervals: 0.95, unless `intervals` has changed it.
    """

    benchmark = benchmark
    suppress = publication.suppress
    write = publication.write

    def summary(self) -> Text:
        """What was estimated, the spread of the results, and how far to trust them."""
        groups = self.table.groupby("indicator", sort=False)
        spread = groups["estimate"].agg(["min", "median", "max"])
        spread["median cv"] = groups["cv"].median().map("{:.1%}".format).replace("nan%", "")
        ratings = groups["reliability"].value_counts().unstack(fill_value=0)
        spread = spread.join(ratings[[name for name in intervals.RATINGS if name in ratings]])
        statuses = self.table["status"].value_counts()
        parts = [self.heading, spread.rename_axis(None).to_string(float_format=format_number)]
        parts.append("Status: " + ", ".join(f"{n:,} {name}" for name, n in statuses.items()))
        scalars = {name: v for name, v in self.parameters.items() if np.isscalar(v)}
        if scalars:
            parts.append(
                "\n".join(f"{name}: {format_number(value)}" for name, value in scalars.items())
            )
        if "coefficients" in self.details:
            parts.append(
                self.details["coefficients"].to_string(index=False, float_format=format_number)
            )
        return Text("\n\n".join([*parts, textwrap.fill(self.uncertainty, 100)]))

    def outputs(self) -> dict[str, pd.DataFrame]:
        """The tables that a job writes, by file name."""
        return {"estimates": self.table, **self.details}

    def __repr__(self) -> str:
        rows = self.table.to_string(index=False, max_rows=10, float_format=format_number)
        return f"{self.heading}\n{rows}\n{textwrap.fill(self.uncertainty, 100)}"

    def _repr_html_(self) -> str:
        rows = self.table.to_html(index=False, max_rows=10, float_format=format_number, border=0)
        heading, note = html.escape(self.heading), html.escape(self.uncertainty)
        return f"<p><strong>{heading}</strong></p>{rows}<p>{note}</p>"


class Text(str):
    """A string that shows itself without quotes at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def format_number(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(float(value)) < 1e15 else f"{value:.4g}"


def grid_keys(areas: Any, figures: pd.DataFrame | list[str]) -> pd.DataFrame:
    """Keys for a matrix with a row an area and a column a figure, flattened row by row.

    `figures` is the indicators' names, or a frame of `indicator` and subgroup columns.
    """
    if not isinstance(figures, pd.DataFrame):
        figures = pd.DataFrame({"indicator": figures})
    if "area" in figures:
        raise InputError("Results have their own column 'area'. Rename the subgroup column.")
    keys = figures.take(np.tile(np.arange(len(figures)), len(areas))).reset_index(drop=True)
    keys.insert(0, "area", pd.Index(areas).repeat(len(figures)))
    return keys
