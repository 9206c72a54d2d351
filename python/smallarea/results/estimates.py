"""The result that every method returns."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from smallarea.data.read import Source
from smallarea.results import about, differences, publication, regions, standings
from smallarea.results.benchmark import benchmark
from smallarea.results.combinations import Rows, at_confidence
from smallarea.results.disclosure.rule import Rule
from smallarea.results.intervals import RATINGS
from smallarea.results.table import EstimateTable
from smallarea.runtime.errors import InputError, real_number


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
    doubts : tuple of str
        The statuses of rows that are never rated reliable, because a check of theirs failed.
    min_reliable_n : float
        The fewest records from which a direct estimate can be rated reliable.
    min_records : float or None
        After `suppress`, the fewest records behind any direct figure that is left.
    about : dict
        For the report's opening: the `indicators` in words, the survey's `records` and `persons`,
        and the `questions` that were asked of the estimates.
    """

    benchmark = benchmark
    suppress = publication.suppress
    write = publication.write
    _described = about.described

    def aggregate(
        self,
        groups: Source | Mapping[Any, Any],
        sizes: Source | Mapping[Any, float] | None = None,
        *,
        region: str | None = None,
        size: str | None = None,
        how: Literal["mean", "sum"] | None = None,
        indicator: str | Sequence[str] | None = None,
    ) -> Estimates:
        """Add areas up into larger ones, with the errors that they share.

        Parameters
        ----------
        groups : Series, dict, path or frame
            Each area's group, or "all", or one of the fit's `levels`. Groups may overlap.
        sizes : Series, dict, path or frame, optional
            Each area's population, where the method has none. A table may be split by subgroup.
        region, size : str, optional
            The columns to use, in tables that have several. `size` may be a column of `groups`.
        how : {"mean", "sum"}, optional
            How the areas add up, where the indicator does not say, as a `Custom` one does not.
        indicator : str or list of str, optional
            Only these. One that does not add up, such as a quantile, is refused.

        Notes
        -----
        An area with a blank group is left out, and so is one that is not listed, with a warning.
        Subgroups and periods are kept apart. A group that needs an area with no estimate is blank,
        with the status "incomplete". An area-level model's response is taken to be a mean, unless
        it came from `direct` or `how` says otherwise.

        Examples
        --------
        >>> import smallarea as sa
        >>> data = {"town": ["Ash", "Ash", "Elm", "Elm", "Oak", "Oak"], "y": [1, 3, 5, 7, 8, 10]}
        >>> fit = sa.direct(sa.Survey(data, area="town"), sa.Mean("y"))
        >>> fit.aggregate({"Ash": "North", "Elm": "North", "Oak": "South"}).table.estimate.tolist()
        [4.0, 9.0]
        """
        weighting = regions.Weighting.read(
            groups if sizes is None and size is not None else sizes, size, how, indicator
        )
        listed = regions.groups_of(self, groups, region)
        found = regions.aggregate(Rows.of(self, "aggregate"), listed, weighting)
        return self._answer(found, "Smaller areas are added up into these.")

    def difference(
        self,
        reference: Any,
        sizes: Source | Mapping[Any, float] | None = None,
        *,
        size: str | None = None,
        how: Literal["mean", "sum"] | None = None,
        indicator: str | Sequence[str] | None = None,
    ) -> Estimates:
        """Every area less one area, or less the nation. An interval clear of zero is a difference.

        Parameters
        ----------
        reference : code or "all"
            One area, or all of them together. Without populations, "all" is the plain mean of the
            areas, with a warning.
        sizes, size, how, indicator
            As in `aggregate`, which gives the nation's figure.

        Examples
        --------
        >>> import smallarea as sa
        >>> data = {"town": ["Ash", "Ash", "Elm", "Elm"], "y": [1, 3, 5, 7]}
        >>> fit = sa.direct(sa.Survey(data, area="town"), sa.Mean("y"))
        >>> fit.difference("all").table["estimate"].tolist()
        [-2.0, 2.0]
        """
        if np.ndim(reference) or isinstance(reference, EstimateTable | Mapping):
            raise InputError("The reference is one area's code, or 'all'. For a result, use minus.")
        weighting = regions.Weighting.read(sizes, size, how, indicator)
        rows = Rows.of(self, "difference")
        other = "all the areas together" if str(reference) == regions.NATION else reference
        found = differences.difference(rows, reference, weighting)
        return self._answer(found, f"Each figure is the area's less that of {other}.")

    def minus(self, baseline: Estimates | Mapping[str, Any]) -> Estimates:
        """A what-if, or a later year, less its baseline.

        Results of one fit are paired, so that their common error cancels. Others are treated as
        independent, with a warning.

        Parameters
        ----------
        baseline : Estimates or dict
            Another result, or some of these rows, as in ``{"time": 2020}`` or ``{"sex": "male"}``.

        Notes
        -----
        Rows are matched by area, indicator and subgroup, and two lone indicators are taken to be
        the same. A baseline of one period serves every period. One whose only area is "all" serves
        every area, which sets a direct Gini coefficient against the nation's.

        Examples
        --------
        A flat payment changes the mean by an amount that has no error.

        >>> import smallarea as sa
        >>> survey = sa.Survey({"before": [1, 3, 8], "after": [3, 5, 10]})
        >>> after, before = (sa.direct(survey, sa.Mean(name)) for name in ("after", "before"))
        >>> after.minus(before).table[["estimate", "mse"]].values.tolist()
        [[2.0, 0.0]]
        """
        change = "Each figure is a change from a baseline."
        if isinstance(baseline, Mapping):
            return self._answer(differences.minus_own(Rows.of(self, "minus"), baseline), change)
        if not isinstance(baseline, EstimateTable):
            raise InputError(
                "The baseline is another result, or a dict such as {'time': 2020}, not a "
                f"{type(baseline).__name__}. Open a saved result with smallarea.load."
            )
        found = differences.minus(Rows.of(self, "minus"), Rows.of(baseline, "minus"))
        return self._answer(found, change)

    def ranks(self) -> Estimates:
        """Each area's rank, 1 for the highest, and the ranks that its true value could have.

        The interval leaves out the ranks of the areas that are significantly above and below it.

        Examples
        --------
        >>> import smallarea as sa
        >>> data = {"town": ["Ash", "Elm", "Oak"] * 3, "y": [1, 2, 50, 2, 3, 51, 3, 4, 52]}
        >>> ranks = sa.direct(sa.Survey(data, area="town"), sa.Mean("y")).ranks()
        >>> ranks.table[["estimate", "lower", "upper"]].values.tolist()
        [[3.0, 2.0, 3.0], [2.0, 2.0, 3.0], [1.0, 1.0, 1.0]]
        """
        found = standings.ranks(Rows.of(self, "ranks"))
        return self._answer(found, "Each figure is the area's rank by this, with 1 the highest.")

    def exceeds(self, threshold: float | Mapping[str, float]) -> Estimates:
        """The probability that each area's true value is above a threshold.

        Parameters
        ----------
        threshold : number or dict
            One for all, or one for each indicator that is wanted, by its name.

        Examples
        --------
        >>> import smallarea as sa
        >>> fit = sa.direct(sa.Survey({"y": [1, 2, 3]}), sa.Mean("y"))
        >>> fit.exceeds(2).table["estimate"].round(3).tolist()
        [0.5]
        """
        thresholds = standings.read_thresholds(threshold)
        rows = Rows.of(self, "exceeds", matched=False)
        note = f"Each figure is the chance that the truth is above {thresholds}."
        return self._answer(standings.exceeds(rows, thresholds), note)

    def intervals(self, confidence: float) -> Self:
        """The same rows, with intervals at another level, such as 0.9. Later questions keep it.

        Notes
        -----
        Each interval is continued on its own scale (Student's, Wilson's, log, logit or arcsine),
        and any other along the shifted logarithm through the estimate and its ends.

        Examples
        --------
        >>> import smallarea as sa
        >>> fit = sa.direct(sa.Survey({"y": [4, 6]}), sa.Mean("y"))
        >>> fit.intervals(0.5).table[["lower", "upper"]].round(6).values.tolist()
        [[4.0, 6.0]]
        """
        if not 0 < real_number("The level of the intervals", confidence) < 1:
            raise InputError(f"The level of an interval is a share such as 0.9, not {confidence}.")
        return at_confidence(self, float(confidence))

    def _answer(self, found: EstimateTable, question: str) -> Estimates:
        asked = self.about | {"questions": [*self.about.get("questions", []), question]}
        carried: Any = {"about": asked, "min_records": self.min_records}
        return at_confidence(Estimates(**vars(found) | carried), self.confidence)

    def summary(self) -> Text:
        """What was estimated, the spread of the results, and how far to trust them."""
        groups = self.table.groupby("indicator", sort=False)
        spread = groups["estimate"].agg(["min", "median", "max"])
        spread["median cv"] = groups["cv"].median().map("{:.1%}".format).replace("nan%", "")
        ratings = groups["reliability"].value_counts().unstack(fill_value=0)
        spread = spread.join(ratings[[name for name in RATINGS if name in ratings]])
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
        """The tables that a job writes, by file name. After `suppress`, those that may leave."""
        shown = self if self.min_records is None else Rule().release(self)
        return {"estimates": shown.table, **shown.details}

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
