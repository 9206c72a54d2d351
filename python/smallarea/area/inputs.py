"""The table of areas and its covariates, read and checked for any area-level model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.area.extrapolation import is_remote
from smallarea.data.codes import Codes
from smallarea.data.columns import column, complete, numbers, rows_named
from smallarea.data.formulas import columns_of, split_formula
from smallarea.data.predictors import Predictors, require_full_rank
from smallarea.data.read import Source, read
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Flags, Floats, Ints
from smallarea.runtime.errors import InputError, for_each, listing, warn

WHERE = "the data"


@dataclass(frozen=True)
class Rows:
    """The user's table: a row an area, or a row for each area and period."""

    frame: pd.DataFrame
    areas: Codes
    area_of: Ints
    periods: Codes | None = None
    period_of: Ints | None = None
    #: As it was given.
    source: Source = None

    @classmethod
    def read(cls, data: Source, area: str, time: str | None = None) -> Rows:
        frame = data.table if isinstance(data, Estimates) else read(data, WHERE, text=[area])
        codes = column(frame, area, WHERE)
        if frame.empty:
            raise InputError("The data has no rows.")
        if time is None:
            distinct = Codes.distinct(codes, f"the area '{area}'")
            return cls(frame, distinct, np.arange(len(frame)), source=data)
        areas = Codes.of(codes, f"the area '{area}'")
        rows = cls(
            frame, *areas, *Codes.of(column(frame, time, WHERE), f"'{time}'", sort=True), data
        )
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
class Design:
    """The covariates, turned so that their scales and correlations cannot upset a solver."""

    terms: list[str]
    #: A row for every row of the data. The sampled rows' columns are orthonormal.
    basis: Floats
    #: Takes coefficients of `basis` to coefficients of `terms`.
    to_terms: Floats
    #: The rows that have a covariate far outside the sampled range, and those covariates.
    is_remote: Flags
    remote_terms: list[str]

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
        # With its signs fixed, the basis does not depend on the order of the rows.
        to_terms = np.linalg.inv(upper) * np.sign(np.diag(upper)) / lengths[:, None]
        remote = np.array([is_remote(values, sampled) for values in matrix.T])
        named = [term for term, flags in zip(terms, remote, strict=True) if flags.any()]
        return cls(terms, matrix @ to_terms, to_terms, remote.sum(axis=0) > 0, named)

    def warn_of_remote(self, rows: Rows) -> Design:
        if self.remote_terms:
            warn(
                f"The value of {listing(self.remote_terms)} lies far outside the range of the "
                f"sampled areas in {rows_named(self.is_remote, rows.labels)}. Their status is "
                "'extrapolated', and they are not rated reliable. If a code such as -999 stands "
                "for a missing value, fill it in; if the values are right, try their logarithm."
            )
        return self


def pair_of(key: Any) -> tuple[str, str]:
    """Two names, from a tuple or from a job file's key. One name stands for itself twice.

    >>> pair_of("rent, income"), pair_of("rent")
    (('rent', 'income'), ('rent', 'rent'))
    """
    names = [part.strip() for part in key.split(",")] if isinstance(key, str) else key
    if not isinstance(names, list | tuple) or len(names) not in (1, 2):
        raise InputError(f"A covariance is keyed by two names, as in 'rent, income', not {key!r}.")
    return names[0], names[-1]
