"""A table that has been fitted to its margins."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.read import Source
from smallarea.results.columns import to_arrow
from smallarea.results.estimates import Text, format_number
from smallarea.results.store import Saveable
from smallarea.results.write import write_batches
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, counted
from smallarea.runtime.executors import spans
from smallarea.runtime.output import PathLike
from smallarea.tables import measures, memory
from smallarea.tables.combinations import grid

BATCH_CELLS = 1 << 18
#: What a label takes in a frame, roughly.
LABEL_BYTES = 24


@dataclass(frozen=True, eq=False, repr=False)
class FittedTable(Saveable):
    """The cells of a cross-table, and how well they meet their margins.

    Attributes
    ----------
    table : pandas.DataFrame
        A row a cell: its labels and its count.
    array : numpy.ndarray
        The counts, with a dimension for each of `axes`. It is sparse if the seed was.
    axes : dict of pandas.Index
        The name and the labels of each dimension.
    fit : pandas.DataFrame
        A row an area: `area`, `status` ("exact", "relaxed", "empty" or "stopped"), `tae` (total
        absolute error), `max_error` and `iterations`.
    reconciled : pandas.DataFrame
        A row for each total on which the margins disagreed.
    trace, steps : pandas.DataFrame or None
        The errors after each cycle, and the cells after each of the first steps, if asked for.
    """

    counts: np.ndarray
    axes: dict[str, pd.Index]
    fit: pd.DataFrame
    reconciled: pd.DataFrame
    #: Each count's position among each column's labels, broadcastable. Empty for a dense array.
    codes: dict[str, np.ndarray] = field(default_factory=dict)
    #: The labels of the columns that group areas, which are not dimensions.
    levels: dict[str, pd.Index] = field(default_factory=dict)
    count_column: str = "count"
    sparse: bool = False
    method: str = "ipf"
    trace: pd.DataFrame | None = None
    steps: pd.DataFrame | None = None

    @cached_property
    def table(self) -> pd.DataFrame:
        self._require_room(self.counts.size, "As a frame, the table")
        return self._frame(lambda values: values.ravel())

    @cached_property
    def array(self) -> Any:
        shape = [len(labels) for labels in self.axes.values()]
        if not self.codes:
            return self.counts
        places = tuple(self.codes[name] for name in self.axes)
        if self.sparse:
            from scipy import sparse

            cells = sparse.coo_array((self.counts, places), shape=shape)
            return cells.tocsr() if len(shape) == 2 else cells
        size = math.prod(shape)
        memory.require_room(size, 8 * size, "Use .table, which stays sparse.", "The dense array")
        array = np.zeros(shape, dtype=self.counts.dtype)
        array[places] = self.counts
        return array

    @property
    def history(self) -> pd.DataFrame | None:
        """The trace with a row an iteration: the worst of the areas still being fitted."""
        if self.trace is None:
            return None
        return self.trace.drop(columns="area").groupby("iteration", as_index=False).max()

    def population(self) -> pd.DataFrame:
        """A row for each individual of a whole-number table."""
        self._require_whole()
        self._require_room(int(self.counts.sum()), "The population")
        return self._individuals(self.table)

    def odds_ratios(
        self, rows: str | int, columns: str | int, reference: Mapping[Any, Any] | None = None
    ) -> pd.DataFrame:
        """The odds ratios of two variables, in each area and category of the others.

        Each compares a row and a column with the first of each, or with the categories in
        `reference`, such as ``{"tenure": "owned"}``. It is NaN if a cell that it divides by is 0.
        """
        dense = self.array.toarray() if self.sparse else self.array
        return measures.odds_ratios(dense, self.axes, rows, columns, reference or {})

    def rmse(self, truth: Source, within: str | int | Sequence[str | int] | None = None) -> float:
        """The root mean square error against a known table: a long frame, or an array.

        With `within`, it is that of the proportions within each combination of those columns, such
        as ``["ward", "tenure"]``. A combination with nobody in it is left out.
        """
        return measures.rmse(
            self._codes(), self.counts, self.axes, truth, within, self.count_column
        )

    def write(self, path: PathLike, *, population: bool = False) -> None:
        """Write the table, or with `population` its individuals, as .csv or .parquet."""
        batches = self._batches()
        if population:
            self._require_whole()
            batches = map(self._individuals, batches)
        write_batches(map(to_arrow, batches), path)

    def summary(self) -> Text:
        """The table's size, and how well it meets its margins."""
        return Text("\n".join([self._heading(), self._verdict()]))

    def outputs(self) -> dict[str, pd.DataFrame]:
        """The tables that a job writes, by file name."""
        extras = {"reconciled": self.reconciled, "trace": self.trace, "history": self.history}
        extras["steps"] = self.steps
        extras["population"] = self.population() if self.method == "reconstruct" else None
        kept = {name: frame for name, frame in extras.items() if frame is not None and len(frame)}
        return {"table": self.table, "fit": self.fit, **kept}

    def _codes(self) -> dict[str, Ints]:
        codes = self.codes or dict(zip(self.axes, grid(self.counts.shape), strict=True))
        return {name: np.broadcast_to(at, self.counts.shape) for name, at in codes.items()}

    def _frame(self, pick: Any) -> pd.DataFrame:
        labels = self.axes | self.levels
        columns = {name: labels[name].take(pick(at)) for name, at in self._codes().items()}
        return pd.DataFrame(columns | {self.count_column: pick(self.counts).copy()}, copy=False)

    def _rows(self, span: range) -> pd.DataFrame:
        return self._frame(lambda values: values.flat[span.start : span.stop])

    def _batches(self) -> Iterator[pd.DataFrame]:
        yield from map(self._rows, spans(self.counts.size, BATCH_CELLS) or [range(0)])

    def _individuals(self, cells: pd.DataFrame) -> pd.DataFrame:
        rows = np.repeat(np.arange(len(cells)), cells[self.count_column])
        return cells.drop(columns=self.count_column).take(rows).reset_index(drop=True)

    def _require_whole(self) -> None:
        if self.counts.dtype.kind != "i":
            raise InputError("Only whole numbers make individuals. Fit with integer=True.")

    def _require_room(self, rows: int, what: str) -> None:
        size = rows * (8 + LABEL_BYTES * (len(self.axes) + len(self.levels)))
        memory.require_room(rows, size, "write(path) streams it to a file.", what)

    def _heading(self) -> str:
        shape = " x ".join(f"{name} ({len(labels):,})" for name, labels in self.axes.items())
        return f"{self.method}: {counted(self.counts.size, 'cell')} of {shape}"

    def _verdict(self) -> str:
        statuses = ", ".join(
            f"{n:,} {name}" for name, n in self.fit["status"].value_counts().items()
        )
        return (
            f"Status: {statuses}. The largest error is {self.fit['max_error'].max():.3g}, after at "
            f"most {counted(int(self.fit['iterations'].max()), 'iteration')}."
        )

    def __repr__(self) -> str:
        rows = self._rows(range(8)).to_string(index=False, float_format=format_number)
        more = "\n..." * (self.counts.size > 8)
        return f"{self._heading()}\n{rows}{more}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        rows = self._rows(range(8)).to_html(index=False, float_format=format_number, border=0)
        heading, note = html.escape(self._heading()), html.escape(self._verdict())
        return f"<p><strong>{heading}</strong></p>{rows}<p>{note}</p>"
