"""Several methods side by side, on one data set or over repeated samples."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.read import Source
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import Estimates, Text, format_number
from smallarea.results.store import Saveable
from smallarea.runtime.errors import InputError, alternatives, counted, listing, warn, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.registry import is_method
from smallarea.runtime.resources import Resources
from smallarea.validate import scores, study
from smallarea.validate.populations import StudyPopulation
from smallarea.validate.recipes import Recipe
from smallarea.validate.side_by_side import side_by_side


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Saveable):
    """What `compare` found. Every relative figure is a fraction, not a percentage.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each area, indicator and method.
    overall : pandas.DataFrame
        A row for each method and indicator, averaged over areas.
    notes : pandas.DataFrame
        The methods' warnings and failures, and rows that were left out, with how often.
    history : pandas.DataFrame or None
        For a study, a row for each method, indicator and replicate.
    replicates : int
        The length of the study, or 0 for results set side by side.
    """

    table: pd.DataFrame
    overall: pd.DataFrame
    notes: pd.DataFrame = field(default_factory=pd.DataFrame)
    history: pd.DataFrame | None = None
    replicates: int = 0

    def wide(self, column: str = "estimate") -> pd.DataFrame:
        """One column of `table`, with a row an area and a column a method."""
        names = list(self.table.columns)
        keys, figures = names[: names.index("method")], names[names.index("method") + 1 :]
        if column not in figures:
            raise InputError(f"There is no column '{column}'. {alternatives(column, figures)}")
        parts = dict(iter(self.table.groupby("method", sort=False)))
        columns = {name: part[column].to_numpy() for name, part in parts.items()}
        rows = next(iter(parts.values()))[keys]
        return pd.DataFrame(columns, index=pd.MultiIndex.from_frame(rows))

    def outputs(self) -> dict[str, pd.DataFrame]:
        """The tables that a job writes, by file name."""
        tables = {"overall": self.overall, "comparison": self.table, "history": self.history}
        tables["notes"] = self.notes
        return {name: table for name, table in tables.items() if table is not None and len(table)}

    def summary(self) -> Text:
        """The overall scores, and the notes."""
        rows = self.overall.to_string(index=False, float_format=format_number, na_rep="")
        return Text("\n".join([self.heading, rows, *self._remarks()]))

    @property
    def heading(self) -> str:
        methods, areas = (self.table[name].nunique() for name in ("method", "area"))
        over = f", over {counted(self.replicates, 'replicate')}" if self.replicates else ""
        return f"{counted(methods, 'method')} compared in {counted(areas, 'area')}{over}"

    def _remarks(self) -> list[str]:
        return [
            f"{row.method}, {row.kind} in {row.replicates:,} of {self.replicates:,}: {row.message}"
            if self.replicates
            else str(row.message)
            for row in self.notes.itertuples()
        ]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        rows = self.overall.to_html(index=False, float_format=format_number, na_rep="", border=0)
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self._remarks())
        return f"<p><strong>{self.heading}</strong></p>{rows}{remarks}"


@method
def compare(
    methods: Any,
    *indicators: Indicator | Estimates,
    truth: Source | None = None,
    population: Source | None = None,
    area: str | None = None,
    id: str | None = None,
    strata: str | None = None,
    sample: Any = None,
    draw: Callable[[np.random.Generator], Any] | None = None,
    replicates: int = 200,
    seed: int = 0,
    relative_to: Literal["mean", "replicate"] = "mean",
    skip_failures: bool = False,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Comparison]:
    """Set results side by side, or score methods over repeated samples.

    Parameters
    ----------
    methods : dict or list
        Results by name, of which the first is the baseline. For a study, functions by name, each
        returning `Estimates`, a table of them, a Series by area, or a dict of those. With
        `population`, each is called with ``(survey, census)``, or may be written as a recipe:
        ``"direct"`` or ``{"method": "nested_error", "formula": "y ~ x"}``.
    *indicators : Indicator
        With `population`, what the methods estimate. Otherwise, further results.
    truth : Series, path or frame, optional
        True values to score finished results against: the keys, then `truth`.
    population : path or frame, optional
        Every unit, with its outcome. `area`, `id` and `strata` name its columns.
    sample : int, float, dict or function
        How many units to draw without replacement, from each stratum if there are `strata`: a
        number, a fraction, or numbers by stratum. ``sample(population, rng)`` returns a `Survey`
        of any other design.
    draw : function, optional
        Instead of `population`: ``draw(rng)`` returns one replicate's ``(inputs, truth)``. Each
        method is called with `inputs`, which is unpacked if it is a tuple.
    replicates, seed : int
        Replicate `r` uses ``numpy.random.default_rng([seed, r])``.
    relative_to : {"mean", "replicate"}
        Whether relative errors divide by an area's mean true value, or by each replicate's own.
    skip_failures : bool
        Count the replicates that a method refuses, instead of stopping at the first.
    threads, executor, progress
        `executor` runs replicates side by side. `threads` is for each recipe.

    Returns
    -------
    Comparison

    Notes
    -----
    Rows are matched by area, indicator and any other keys, and lone indicators whatever their
    names. A plain table will do for a result: the keys, `estimate`, and optionally `mse`, `lower`
    and `upper`.

    A function may take `survey` alone, and for a process pool must pickle, which a lambda does not.
    A recipe puts any option that is itself called `method` under `options`. An area-level recipe
    gets the population's area means, with the direct estimate in a column `direct`; areas without a
    positive variance count as unsampled. The methods' warnings are counted in `notes`, and not
    raised.

    The scores are over the replicates that gave an area an estimate, each against its own truth.

    - `relative_bias` and `relative_rmse`: the mean error and the root mean squared error, over the
      mean true value. `absolute_relative_bias` averages the former's size. Against a single
      `truth`, squares are pooled over areas.
    - `rmse`, `mean_absolute_error` and `interval_width`: in the indicator's units.
    - `coverage`: the share of 95% intervals that hold the truth, with its Monte Carlo
      `coverage_std_error`.
    - `mse_ratio`: the stated MSE over the actual one.
    - `estimated`: the share of replicates that gave an estimate.

    Examples
    --------
    >>> import pandas as pd
    >>> import smallarea as sa
    >>> truth = pd.Series({"Ash": 10.0, "Elm": 20.0})
    >>> scored = sa.compare({"high": 1.1 * truth, "flat": 0 * truth + 15}, truth=truth)
    >>> scored.overall["mean_absolute_error"].round(2).tolist()
    [1.5, 5.0]

    References
    ----------
    Tzavidis, Zhang, Luna, Schmid and Rojas-Perilla (2018), From start to finish: a framework for
    the production of small area official statistics, JRSS A 181.
    """
    given = {"truth": truth, "population": population, "draw": draw}
    if len(sources := [name for name, value in given.items() if value is not None]) > 1:
        raise InputError(f"Give only one of {listing(sources)}: each says what the truth is.")
    if population is None and any(value is not None for value in (area, id, strata, sample)):
        raise InputError("area=, id=, strata= and sample= describe population=, which is missing.")
    if population is None and any(isinstance(item, Indicator) for item in indicators):
        raise InputError("Indicators say what to estimate from population=, which is missing.")
    if population is None and draw is None:
        return partial(Comparison, *side_by_side(_by_name(methods, *indicators), truth))
    if population is not None:
        draw, indicators = StudyPopulation.of(population, indicators, area, id, strata, sample), ()
    if not callable(draw):
        raise InputError("draw= is a function that takes a generator and returns (inputs, truth).")
    functions = {k: _runnable(k, v, draw) for k, v in _by_name(methods, *indicators).items()}
    plan = study.Study(functions, draw, whole_number("seed", seed), skip_failures)
    replicates = whole_number("replicates", replicates, least=1)
    resources = Resources(threads, executor, progress)
    plan.prepare_recipes()
    return lambda: _of_study(*study.run(plan, replicates, relative_to, resources), times=replicates)


def _by_name(methods: Any, *more: Any) -> dict[str, Any]:
    """A list's items are named after their methods, and numbered if need be."""
    named = {str(k): v for k, v in methods.items()} if isinstance(methods, Mapping) else {}
    listed = methods if isinstance(methods, list | tuple) else [methods]
    for item in [*([] if isinstance(methods, Mapping) else listed), *more]:
        base = item.get("method") if isinstance(item, Mapping) else item
        base = item.method if isinstance(item, Estimates) else getattr(base, "__name__", base)
        base = base if isinstance(base, str) and base != "<lambda>" else "method"
        numbered = (f"{base} {number}" for number in range(2, len(named) + 3))
        named[next(name for name in (base, *numbered) if name not in named)] = item
    if not named:
        raise InputError("There is nothing to compare. Give results, or methods, by name.")
    return named


def _runnable(name: str, method: Any, draw: Any) -> Callable[..., Any]:
    if isinstance(draw, StudyPopulation):
        is_ours = str(getattr(method, "__module__", "")).startswith("smallarea.")
        if is_ours and is_method(getattr(method, "__name__", None)):
            method = method.__name__
        if isinstance(method, str | Mapping):
            return Recipe.of(method, draw.indicators)
    if not callable(method):
        raise InputError(
            f"A study runs each method afresh, so '{name}' must be a function, not a "
            f"{type(method).__name__}. To score finished results, give truth=."
        )
    return method


def _of_study(
    table: pd.DataFrame, history: pd.DataFrame, notes: pd.DataFrame, *, times: int
) -> Comparison:
    overall = scores.overall(table)
    # Areas of one replicate are not independent, but replicates are.
    noise = history.groupby(["method", "indicator"], sort=False)["coverage"].sem()
    overall.insert(overall.columns.get_loc("coverage") + 1, "coverage_std_error", noise.to_numpy())
    failures = notes[notes["kind"] == "failure"].groupby("method", sort=False)["replicates"].sum()
    for name, count in failures.items():
        warn(f"'{name}' failed on {count:,} of {times:,} replicates, which its scores omit.")
    return Comparison(table, overall, notes, history, times)
