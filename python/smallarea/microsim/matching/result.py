"""The result of `match`."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.results import intervals
from smallarea.results.estimates import Estimates, Text
from smallarea.results.factors import Factors, fingerprint
from smallarea.results.joint import JointErrors
from smallarea.results.store import Saveable
from smallarea.results.write import write_table
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError, counted, listing, whole_number
from smallarea.runtime.output import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class Matches(Saveable):
    """The recipients, with the columns that their donors gave them.

    Attributes
    ----------
    table : pandas.DataFrame
        The fused file, in the recipients' order. With several imputations they follow one another,
        numbered from 1 in `imputation`. Constrained matching may split a record and its weight.
    links : pandas.DataFrame
        For each row of `table`: `imputation`, `recipient` and `donor` (ids, or else positions from
        0), `distance`, the `share` of the recipient that it stands for, and `status`.
    fit : pandas.DataFrame
        For each column, the `gap` from 0 to 1 between its weighted distributions in the donors and
        in the fused file, the largest change in its correlation with a shared column, and moments.
    method : str
    columns : list of str
        The donated columns.
    imputations : int
    weight : str or None
        The column of `table` that holds the weights.
    donors : int
        How many donors there were.
    resampled : bool or None
        Whether each imputation drew on a bootstrap sample of them. None in an older file.
    """

    table: pd.DataFrame
    links: pd.DataFrame
    fit: pd.DataFrame
    method: str
    columns: list[str]
    imputations: int
    weight: str | None
    donors: int
    resampled: bool | None = field(default=None, kw_only=True)

    def completed(self, imputation: int = 1) -> pd.DataFrame:
        """One imputation's fused file. They are numbered from 1."""
        if whole_number("imputation", imputation, least=1) > self.imputations:
            raise InputError(f"There is no imputation {imputation}, of {self.imputations}.")
        rows = self.table[self.links["imputation"].to_numpy() == imputation]
        added = ["imputation"] * (self.imputations > 1)
        return rows.drop(columns=added).reset_index(drop=True)

    def pool(self, analysis: Callable[[pd.DataFrame], Estimates]) -> Estimates:
        """Run `analysis` on each imputation's file, and combine its estimates by Rubin's rules."""
        if (count := self.imputations) < 2:
            raise InputError("Pooling needs several imputations. Give match(..., imputations=20).")
        results = [analysis(self.completed(each + 1)) for each in range(count)]
        if not all(isinstance(result, Estimates) for result in results):
            raise InputError("The analysis must return Estimates, as sa.direct does.")
        first = results[0]
        keys = first.table[first.keys]
        if not all(result.table[result.keys].equals(keys) for result in results):
            raise InputError(
                "The analysis gave other rows for some imputations, as when a rare category is "
                "not always drawn. Name the categories that are wanted, or merge the rare ones."
            )
        estimates, errors, lowers, uppers = (
            np.array([result.table[name] for result in results])
            for name in ("estimate", "mse", "lower", "upper")
        )
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        estimate, mse = estimates.mean(axis=0), errors.mean(axis=0) + between
        freedom = (count - 1) * divide(mse, between, 1e4) ** 2
        lower, upper = intervals.symmetric(estimate, mse, freedom)
        is_proper = self.method != "constrained" if self.resampled is None else self.resampled
        omitted = "any bias from assuming conditional independence is left out"
        if not is_proper:
            omitted += ", and so is the donors' sampling error, which resample=True would add"
        return Estimates.build(
            keys,
            estimate,
            mse,
            n=first.table["n"].to_numpy(),
            status=first.table["status"].to_numpy(),
            # Rubin's interval assumes a large sample. The analysis's own allows for a small one.
            interval=(np.fmin(lower, lowers.mean(axis=0)), np.fmax(upper, uppers.mean(axis=0))),
            method=first.method,
            uncertainty=f"{first.uncertainty} The variance between {count} imputations is added "
            f"by Rubin's rules; {omitted}.",
            degrees_of_freedom=freedom,
            errors=self._pooled_errors(first, errors.mean(axis=0), estimates - estimate),
            bounds=first.bounds,
            complete=first.complete and is_proper,
            doubts=first.doubts,
            min_reliable_n=first.min_reliable_n,
        )

    def _pooled_errors(self, first: Estimates, within: Floats, gaps: Floats) -> JointErrors | None:
        """The first analysis's pattern at the mean of their MSEs, and the imputations' `gaps`."""
        if first.errors is None or (errors := first.errors.following(first.table)) is None:
            return None
        errors, count = errors.matched(first.table.assign(mse=within)), len(gaps)
        fit = (fingerprint(self.links["donor"]),)
        between = Factors.of_replicates(gaps.T * np.sqrt((count + 1) / (count - 1)), "imputations")
        terms = (*errors.terms, replace(between, fit=fit))
        changed: Any = {"own": 0.0, "ends": None, "freedom_adds": False, "is_matched": False}
        return replace(errors, terms=terms, fit=(*errors.fit, *fit), **changed)

    def summary(self) -> Text:
        """How the donors were used, and how well their distributions were kept."""
        first = self.links[self.links["imputation"] == 1]
        linked = first[first["status"] == "ok"]
        uses = linked["donor"].value_counts()
        lines = [
            self._heading(),
            f"{len(uses):,} of {counted(self.donors, 'donor')} used, none more than "
            f"{counted(uses.max(), 'time')}; {len(first) - len(linked):,} recipients unmatched",
            f"Distance: mean {linked['distance'].mean():.4g}, most {linked['distance'].max():.4g}",
        ]
        return Text("\n".join(lines) + "\n\n" + self._fit_text())

    def write(self, path: PathLike) -> None:
        """Write the fused file as .csv, .parquet or .xlsx."""
        write_table(self.table, path)

    def outputs(self) -> dict[str, pd.DataFrame]:
        """The tables that a job writes, by file name."""
        return {"matched": self.table, "links": self.links, "fit": self.fit}

    def _heading(self) -> str:
        recipients = counted(self.links["recipient"].nunique(), "recipient")
        times = f", in {self.imputations} imputations" * (self.imputations > 1)
        return f"match ({self.method}): {listing(self.columns)} for {recipients}{times}"

    def _fit_text(self) -> str:
        return self.fit.to_string(index=False, float_format="{:.4g}".format, na_rep="")

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.table.to_string(index=False, max_rows=10)}"

    def _repr_html_(self) -> str:
        rows = self.table.to_html(index=False, max_rows=10, border=0)
        return f"<p><strong>{html.escape(self._heading())}</strong></p>{rows}"
