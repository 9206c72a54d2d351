"""Direct estimates and covariates, read and checked for any area-level model."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.area.options import Options
from smallarea.data.codes import Codes
from smallarea.data.columns import column, complete, find_column, numbers, rows_named
from smallarea.data.formulas import columns_of, split_formula
from smallarea.data.predictors import Predictors, require_full_rank
from smallarea.data.read import Source, read
from smallarea.indicators.measures import UNBOUNDED
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Flags, Floats, Ints
from smallarea.runtime.errors import InputError, alternatives, for_each, listing, warn

WHERE = "the data"
DIRECT = "the direct estimates"


@dataclass(frozen=True)
class Rows:
    """The user's table: a row an area, or a row for each area and period."""

    frame: pd.DataFrame
    areas: Codes
    area_of: Ints
    periods: Codes | None = None
    period_of: Ints | None = None

    @classmethod
    def read(cls, data: Source, area: str, time: str | None = None) -> Rows:
        frame = data.table if isinstance(data, Estimates) else read(data, WHERE, text=[area])
        codes = column(frame, area, WHERE)
        if frame.empty:
            raise InputError("The data has no rows.")
        if time is None:
            return cls(frame, Codes.distinct(codes, f"the area '{area}'"), np.arange(len(frame)))
        areas = Codes.of(codes, f"the area '{area}'")
        rows = cls(frame, *areas, *Codes.of(column(frame, time, WHERE), f"'{time}'", sort=True))
        if (twice := pd.Index(rows.cells).duplicated()).any():
            raise InputError(
                f"Each area and period must appear once, but these appear more often: "
                f"{listing(rows.labels[twice])}. Remove or merge the repeats."
            )
        return rows

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def cells(self) -> Ints:
        """Each row's place in a grid of areas by periods."""
        if self.periods is None or self.period_of is None:
            return self.area_of
        return self.area_of * len(self.periods) + self.period_of

    @property
    def labels(self) -> pd.Index:
        """What errors call each row."""
        if self.periods is None:
            return self.areas.labels
        codes = [self.area_of, self.period_of]
        return pd.MultiIndex(levels=[self.areas.labels, self.periods.labels], codes=codes)

    def keys(self, indicator: str) -> pd.DataFrame:
        keys = pd.DataFrame({"area": self.areas.labels[self.area_of], "indicator": indicator})
        if self.periods is not None:
            keys["time"] = self.periods.labels[self.period_of]
        return keys

    def terms(self, formula: str) -> tuple[list[str], Floats]:
        """The formula's terms, and their matrix."""
        names = columns_of(split_formula(formula)[1])
        for_each(lambda name: complete(self.frame, name, WHERE, self.labels), names)
        predictors, matrix = Predictors.fit(formula, self.frame, WHERE, self.labels)
        return predictors.names, matrix

    def numbers(self, name: str | None) -> Floats:
        """A column in which blanks are allowed. With no name, it is all blank."""
        if name is None:
            return np.full(len(self), np.nan)
        return numbers(self.frame, name, WHERE, gaps=True, labels=self.labels)


@dataclass(frozen=True)
class Response:
    """One indicator's direct estimates, a value a row. NaN marks a row that has none."""

    name: str
    direct: Floats
    variance: Floats
    n: Floats
    #: What errors call the variances.
    source: str
    bounds: tuple[float, float] = UNBOUNDED
    #: Rows that have a direct estimate which cannot be used.
    set_aside: Flags | bool = False

    @property
    def sampled(self) -> Flags:
        return ~np.isnan(self.direct) & ~np.asarray(self.set_aside)

    @property
    def status(self) -> np.ndarray:
        names = np.array(["unsampled", "ok", "no variance"], dtype=object)
        return names[self.sampled + 2 * np.asarray(self.set_aside)]

    def screened(self, rows: Rows, options: Options, unusable: Flags | None = None) -> Response:
        """Refuse, or set aside, the direct estimates that have no positive variance."""
        present = ~np.isnan(self.direct)
        if (negative := present & (self.variance < 0)).any():
            raise InputError(f"{self.source} is negative in {rows_named(negative, rows.labels)}.")
        if unusable is None:
            # One sampled cluster leaves a variance that is zero but for rounding.
            unusable = ~(self.variance > (1e-14 * self.direct) ** 2)
        if not (unusable := present & unusable).any():
            return self
        fault = f"{self.source} is zero or blank in {rows_named(unusable, rows.labels)}."
        # A survey's own results often have a few such rows, so there the work goes on.
        usual = "refuse" if options.direct is None else "unsampled"
        if (options.without_variance or usual) == "refuse":
            raise InputError(
                f"{fault} A zero declares the direct estimate exact, so it would never be "
                "smoothed. This often means one sampled cluster, or a rate of 0 or 1. Smooth the "
                "variances first with smooth_variances, or pass without_variance='unsampled'."
            )
        warn(
            f"{fault} Their direct estimates are not used, and their status is 'no variance'. "
            "To use them, smooth the variances first with smooth_variances."
        )
        return replace(self, set_aside=unusable)


def read_response(rows: Rows, name: str, options: Options) -> Response:
    """From the columns of `rows`, or else from `direct`. Variances are not yet screened."""
    variance, n = options.variance, options.n
    if options.direct is not None:
        if variance is not None or n is not None:
            raise InputError("direct= brings its own variances and sizes: drop variance= and n=.")
        response = _from_direct(rows, name, options.direct, options.time)
    elif variance is None:
        raise InputError(
            "Name the column of sampling variances with variance=, or pass the result of "
            "smallarea.direct as direct=."
        )
    else:
        values, variances, sizes = for_each(rows.numbers, [name, variance, n])
        sizes = np.where(np.isnan(values) & np.isnan(sizes), 0, sizes)
        response = Response(name, values, variances, sizes, f"The variance column '{variance}'")
    return response if options.bounds is None else replace(response, bounds=_bounds(options.bounds))


def _bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"bounds must be a lower and a higher number, not {bounds!r}.")
    return low, high


def direct_table(direct: Estimates | Source) -> pd.DataFrame:
    if isinstance(direct, Estimates):
        return direct.table
    return read(direct, DIRECT, text=["area", "indicator"])


def _from_direct(rows: Rows, name: str, direct: Estimates | Source, time: str | None) -> Response:
    table = direct_table(direct)
    if "indicator" in table:
        name = _indicator(name, list(table["indicator"].unique()))
        table = table[table["indicator"] == name]
    table = table[column(table, "estimate", DIRECT).notna()]
    at = _rows_of(rows, table, time)
    values, variances, sizes = np.full((3, len(rows)), [[np.nan], [np.nan], [0.0]])
    values[at] = numbers(table, "estimate", DIRECT)
    variances[at] = numbers(table, "mse", DIRECT, gaps=True)
    sizes[at] = numbers(table, "n", DIRECT, gaps=True) if "n" in table else np.nan
    low, high = direct.bounds.get(name, UNBOUNDED) if isinstance(direct, Estimates) else UNBOUNDED
    return Response(name, values, variances, sizes, f"The variance of '{name}'", (low, high))


def _indicator(response: str, known: list[str]) -> str:
    """The indicator of that name, or else the only one of that column.

    >>> _indicator("pay", ["mean(pay)", "mean(payment)"])
    'mean(pay)'
    """
    if response in known:
        return response
    mention = re.compile(rf"\({re.escape(response)}[,)]|^{re.escape(response)}=")
    found = [name for name in known if mention.search(str(name))]
    if response == "estimate" and not found:
        found = known
    if len(found) == 1:
        return found[0]
    advice = f"Choose from {listing(found, 12)}." if found else alternatives(response, known)
    raise InputError(
        f"The formula's response '{response}' does not name one indicator of {DIRECT}. {advice}"
    )


def direct_periods(table: pd.DataFrame, time: str) -> pd.Series:
    return column(
        table, time if find_column(table, time) or "time" not in table else "time", DIRECT
    )


def _rows_of(rows: Rows, table: pd.DataFrame, time: str | None) -> Ints:
    """The row of covariates that goes with each direct estimate."""
    advice = "Every direct estimate needs a row of covariates."
    cells = rows.areas.locate(column(table, "area", DIRECT), f"area in {DIRECT}", WHERE, advice)
    labels = table["area"].to_numpy()
    if rows.periods is not None and time is not None:
        times = direct_periods(table, time)
        periods = rows.periods.locate(times, f"'{time}' in {DIRECT}", WHERE, advice)
        cells = cells * len(rows.periods) + periods
        labels = pd.MultiIndex.from_arrays([labels, times])
    if (twice := pd.Index(cells).duplicated()).any():
        raise InputError(
            f"There is more than one direct estimate for {listing(dict.fromkeys(labels[twice]))}. "
            "If they are for subgroups, fit one subgroup at a time."
        )
    at = pd.Index(rows.cells).get_indexer(cells)
    if (at < 0).any():
        raise InputError(f"The data has no row for {listing(labels[at < 0])}. {advice}")
    return at


@dataclass(frozen=True)
class Design:
    """The covariates, turned so that their scales and correlations cannot upset a solver."""

    terms: list[str]
    #: A row for every row of the data. The sampled rows' columns are orthonormal.
    basis: Floats
    #: Takes coefficients of `basis` to coefficients of `terms`.
    to_terms: Floats

    @classmethod
    def of(cls, terms: list[str], matrix: Floats, sampled: Flags, spare: int = 1) -> Design:
        """`spare` is how many more direct estimates than coefficients the model needs."""
        if not terms:
            raise InputError("The formula has no terms. Use '~ 1' for a common mean.")
        if sampled.sum() < len(terms) + spare:
            raise InputError(
                f"This model needs at least {len(terms) + spare} direct estimates, given the terms "
                f"of its formula, but there are {sampled.sum()}. Use fewer terms, or more areas."
            )
        seen = matrix if sampled.all() else matrix[sampled]
        if not sampled.all():
            require_full_rank(seen, terms, "the rows that have a direct estimate")
        lengths = np.linalg.norm(seen, axis=0)
        upper: Any = np.linalg.qr(seen / lengths, mode="r")
        to_terms = np.linalg.inv(upper) / lengths[:, None]
        return cls(terms, matrix @ to_terms, to_terms)


def pair_of(key: Any) -> tuple[str, str]:
    """Two names, from a tuple or from a job file's key. One name stands for itself twice.

    >>> pair_of("rent, income"), pair_of("rent")
    (('rent', 'income'), ('rent', 'rent'))
    """
    names = [part.strip() for part in key.split(",")] if isinstance(key, str) else key
    if not isinstance(names, list | tuple) or len(names) not in (1, 2):
        raise InputError(f"A covariance is keyed by two names, as in 'rent, income', not {key!r}.")
    return names[0], names[-1]
