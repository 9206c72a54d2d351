"""The result of spatial microsimulation."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.read import Source
from smallarea.indicators.kinds import Indicator
from smallarea.microsim.area_weights import AreaWeights
from smallarea.microsim.assessment import cell_table
from smallarea.microsim.estimation import Options, estimate
from smallarea.microsim.fractional import solve, solve_chunk
from smallarea.microsim.population import SyntheticPopulation, batches
from smallarea.microsim.selection import Search, select, trace
from smallarea.results.estimates import Estimates, Text
from smallarea.results.store import Saveable
from smallarea.results.write import write_batches
from smallarea.runtime.errors import InputError, alternatives, counted, listing, one_of
from smallarea.runtime.executors import Executor
from smallarea.runtime.output import PathLike
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of
from smallarea.runtime.work import Work, thread_count

#: What a job writes for each level. A national run can miss a hundred times as many by a little.
MOST_UNMET_CELLS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Weights(AreaWeights, Saveable):
    """A weight for every survey record in every area, worked out when it is asked for.

    Attributes
    ----------
    fit : pandas.DataFrame
        A row an area. `status` is "exact", "relaxed" (the tables cannot all be met), "empty" or
        "stopped" (the search ended short of a fit that may exist). `tae` is the total absolute
        error of its own tables, and `tae_above` its share of that of coarser ones. Then come
        `relative_error`, `size`, `effective_size`, `min_weight` and `max_weight`. Whole numbers
        also have `lower_bound`, a proven floor under `tae`, and `optimal`, true where the two meet.
    reconciled : pandas.DataFrame
        Each table total that disagreed with its area's size, and whether it was scaled.
    """

    def cells(self, unmet: bool = False) -> pd.DataFrame:
        """Each cell's `target`, `fitted` total and `error`, or with `unmet` those that gave way."""
        return cell_table(self.problem.linked, self.totals, unmet)

    def of(self, area: Any) -> pd.Series:
        """Each survey record's weight in one area, in the survey's order."""
        row = self._rows(self._positions([area]))[0]
        return self._by_record(row if self.selection is None else row.astype(np.int64), area)

    def start(self, area: Any) -> pd.Series:
        """The weights that an area started from: its pool's design weights, scaled to its size."""
        (at,), pools = self._positions([area]), self.problem.pools
        scaled = self.problem.weights * self.problem.scale[at]
        return self._by_record(scaled * (pools.of_record == pools.of_area[at]), area)

    def _by_record(self, values: np.ndarray, area: Any) -> pd.Series:
        return pd.Series(values, index=self.survey.ids.labels.rename(self.survey.id), name=area)

    def trace(self, area: Any) -> pd.DataFrame:
        """Fit one area again, and give its `tae` after each `iteration`.

        For whole numbers that is the objective of the search after each move.
        """
        (at,) = self._positions([area])
        chunk, work = self.problem.chunk_around(at), Work()
        if self.selection is None:
            traces = self.problem.records.kernel(work).trace(chunk.targets, work)
        else:
            traces = trace(self.problem, self.fitted, self.selection.search, chunk)
        errors = traces[int(np.searchsorted(chunk.areas, at))] or [self.fit["tae"].iloc[at]]
        return pd.DataFrame({"iteration": np.arange(len(errors)), "tae": errors})

    def _positions(self, areas: Sequence[Any]) -> list[int]:
        known = self.geography.areas
        found = known.find(areas)
        if (found < 0).any():
            area = list(areas)[int(np.argmin(found))]
            raise InputError(f"There is no area '{area}'. {alternatives(area, known.text[:5_000])}")
        return found.tolist()

    def estimate(
        self,
        *indicators: Indicator,
        by: str | Sequence[str] | None = None,
        level: str | None = None,
        data: Source | None = None,
        variance: Literal["auto", "linearization", "replicates"] = "auto",
        area_variance: float | dict[str, float] | None = None,
        icc: float | dict[str, float] | None = None,
        spread: Literal["within", "pooled"] = "within",
        own_sample: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Estimate indicators for every area, with their mean squared error.

        Parameters
        ----------
        *indicators : Indicator
        by : str or list of str, optional
            Survey columns that split each area into subgroups.
        level : str, optional
            A level of the geography to estimate for, instead of the smallest areas.
        data : path or frame, optional
            What-if values: the survey's id, and columns that replace or add to its own.
        variance : {"auto", "linearization", "replicates"}
            How sampling error is found. Replicates are the survey's own, or else a jackknife, and
            each is fitted afresh. "auto" uses them if the survey has any or an indicator is
            `Custom`.
        area_variance, icc : float or dict by indicator, optional
            How much areas differ in ways that the tables do not show: as a variance of the area
            mean, or as a share of the residual variance. By default it is estimated from the
            survey's area codes, or else its clusters.
        spread : {"within", "pooled"}
            For quantiles and inequality. "within" takes out the spread between areas that borrowed
            records carry, if the survey has area codes. "pooled" takes the records as they are.
        own_sample : bool
            Add each area's own mean residual, shrunken by its noise. This needs the survey's area
            codes. An area with no sample keeps its figure.
        threads, executor, progress : optional
            As in `reweight`.
        """
        options = Options(by, level, data, variance, area_variance, icc, spread, own_sample)
        return estimate(self, indicators, options, Resources(threads, executor, progress))

    def integerize(
        self,
        method: Literal["balanced", "trs"] = "balanced",
        seed: int = 0,
        *,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Weights:
        """Round every weight down or up, so that each area has exactly its size.

        "trs" truncates, replicates and samples (Lovelace and Ballas, 2013). "balanced" goes on to
        swap the sampled records until the tables are met, or nothing more can be gained.
        """
        one_of("method", method, ["balanced", "trs"])
        search = Search(method, "rounded", seed_of(seed))
        if self.selection is not None:
            return self
        if (negative := self.fit["min_weight"] < 0).any():
            raise InputError(
                f"Some weights are negative in {listing(self.fit.loc[negative, 'area'])}, so they "
                "cannot become households. Reweight with method='gregwt' or 'raking'."
            )
        resources = Resources(threads, executor, progress)
        selection = select(self.problem, self.fitted, search, resources)
        return replace(self, method=f"{self.method}, {method}", selection=selection)

    def population(
        self,
        unit: str = "household",
        *,
        areas: Sequence[Any] | None = None,
        columns: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Whole-number weights as rows: one for each household, or for each "person".

        A row has `area`, `household_id` (and `person_id`), then the survey's `columns`, by default
        all. A survey column with one of those three names is prefixed with ``survey_``.
        """
        return SyntheticPopulation(self, unit, columns).frame(self._chosen(areas))

    def write(
        self,
        path: PathLike,
        unit: str = "household",
        *,
        areas: Sequence[Any] | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        """Stream `population` to a .parquet or .csv file, without holding it in memory.

        Fractional weights are written as rows of area, record id and weight.
        """
        write_batches(batches(self, unit, columns, self._chosen(areas)), path)

    def _chosen(self, areas: Sequence[Any] | None) -> np.ndarray:
        if areas is None:
            return np.arange(len(self.geography.areas))
        return np.array(self._positions([areas] if np.isscalar(areas) else areas), dtype=np.intp)

    def without(
        self, table: str, *, threads: int | None = None, areas: Sequence[Any] | None = None
    ) -> pd.DataFrame:
        """The cells of one table, as fractional weights fitted to all the others predict them.

        With `areas`, only those are fitted, and any that share a coarser table with them.
        """
        linked = self.problem.linked
        names = linked.cells["table"]
        if table not in set(names[1:]):
            raise InputError(
                f"There is no table '{table}'. {alternatives(table, names[1:].unique())}"
            )
        left_out = (names == table).to_numpy()
        spans = zip(linked.targets, linked.spans, strict=True)
        free = replace(linked, targets=[np.where(left_out[at], np.nan, t) for t, at in spans])
        problem = replace(self.problem, linked=free)
        if areas is None:
            return cell_table(linked, solve(problem, Resources(threads)).totals, chosen=left_out)
        chunk, totals = problem.chunk_around(self._chosen(areas)), np.full_like(self.totals, np.nan)
        work = Work(thread_count(threads))
        totals[chunk.areas] = solve_chunk(self.problem.records, chunk, work)["totals"]
        cells = cell_table(linked, totals, chosen=left_out)
        return cells.dropna(subset="fitted", ignore_index=True)

    def outputs(self) -> dict[str, pd.DataFrame]:
        """The tables that a job writes, by file name."""
        unmet = cell_table(self.problem.linked, self.totals, unmet_only=True, most=MOST_UNMET_CELLS)
        extras = {"unmet_cells": unmet, "reconciled": self.reconciled}
        return {"fit": self.fit} | {name: table for name, table in extras.items() if len(table)}

    def summary(self) -> Text:
        """How well the tables were met."""
        fit = self.fit
        statuses = ", ".join(f"{n:,} {name}" for name, n in fit["status"].value_counts().items())
        tae = fit["tae"].sum() + (fit["tae_above"].sum() if "tae_above" in fit else 0)
        lines = [
            f"{self.method}: {counted(len(self.survey), 'record')} in {counted(len(fit), 'area')}",
            f"Status: {statuses}. Total absolute error: {tae:,.1f}.",
        ]
        if self.selection is not None:
            lines.append(f"The fit is proven the best possible in {fit['optimal'].sum():,} areas.")
        if len(worst := fit[fit["status"].isin(["relaxed", "stopped"])].nlargest(5, "tae")):
            lines.append(f"Furthest from their tables: {listing(worst['area'])}.")
        return Text("\n".join([*lines, *self.problem.linked.left_out]))

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self.fit.round(4).to_string(index=False, max_rows=10)}"

    def _repr_html_(self) -> str:
        rows = self.fit.round(4).to_html(index=False, max_rows=10, border=0)
        return f"<p>{html.escape(self.summary()).replace(chr(10), '<br>')}</p>{rows}"
