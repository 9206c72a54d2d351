"""How the errors of a result's rows move together, which questions about several areas need."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.indicators.measures import Adds
from smallarea.results.factors import Factors, diagonal, fingerprint, one_each
from smallarea.runtime.arrays import Floats, Ints, divide, floats

#: The scale on which an interval is symmetric. "curve" is the shifted logarithm that passes through
#: the estimate and both ends, which for a symmetric interval is a straight line.
Scale = Literal["curve", "log", "logit", "arcsine", "wilson"]
#: A variance below this share of its terms is rounding error.
CANCELED = 1e-12


@dataclass(frozen=True)
class JointErrors:
    """The errors of a table's rows: factors that they share, and a variance of each row's own.

    A method gives their pattern with `of`, and `matched` scales it to the table's MSEs when a
    question is asked. So a few replicates or an approximation can give the correlations, while each
    row keeps the MSE that the method found. Arrays have a value for each row of the table.
    """

    terms: tuple[Factors, ...] = ()
    own: Any = None
    signatures: Any = None
    fit: tuple[str, ...] = ()
    adds: dict[str, Adds] = field(default_factory=dict)
    sizes: Any = None
    size_terms: tuple[Factors, ...] = ()
    levels: dict[str, pd.Series] = field(default_factory=dict)
    scales: dict[str, Scale] = field(default_factory=dict)
    limits: tuple[Any, Any] | None = None
    freedom: Any = None
    max_freedom: float = np.inf
    freedom_adds: bool = False
    inflation: Any = 1.0
    own_stands_in: bool = False
    #: The degrees of freedom behind each row's correlation with a what-if, if they are fewer.
    paired_freedom: Any = None
    #: The estimates that these are the errors of, so that a table changed by hand is noticed.
    estimate: Floats = field(default_factory=lambda: np.zeros(0))
    #: The 95% interval, while the table shows another.
    ends: tuple[Floats, Floats] | None = None
    #: Whether `terms` already make up the whole of each MSE.
    is_matched: bool = False

    @classmethod
    def of(
        cls,
        *shared: Any,
        replicates: Any = None,
        own: Any = None,
        signatures: Any = None,
        fit: str | Sequence[str] = (),
        adds: Mapping[str, Adds] | None = None,
        sizes: Any = None,
        size_terms: Iterable[Factors] = (),
        levels: Mapping[str, pd.Series] | None = None,
        scales: Mapping[str, Scale] | None = None,
        limits: tuple[Any, Any] | None = None,
        max_freedom: float = np.inf,
        freedom_adds: bool = False,
        inflation: Any = 1.0,
        own_stands_in: bool = False,
    ) -> JointErrors:
        """Describe a method's errors, for ``Estimates.build(..., errors=)``.

        Parameters
        ----------
        *shared : Factors, or a dense or sparse matrix
            Independent sources of shared error. A matrix `F`, with a row for each row of the table,
            adds the covariance ``F @ F.T``.
        replicates : array, optional
            The whole error (estimate less truth) in each bootstrap replicate or posterior draw,
            which run along the last axis. The other axes flatten to the table's rows.
        own : array, optional
            The variance that each row shares with no other area. By default, what the rest leaves
            of its MSE, or nothing if there are `replicates`.
        signatures : array, optional
            For a table of areas by figures, a row for each figure. The cosine between two is the
            correlation of their own errors within an area, also across results of one fit. Without
            them, own errors never cancel between different results.
        fit : str or list of str
            `fingerprint` of what fixes the meaning of the factors' columns: the sample, the model
            and the seed, but not what a what-if changes. Results that share one are paired.
        adds : dict, optional
            By indicator, `Measure.adds`. By default it is judged by the indicator's name.
        sizes : array, optional
            Each row's weight in a larger area's mean: its population, or a ratio's denominator.
        size_terms : list of Factors
            The errors of `sizes`, where those are estimates too.
        levels : dict of Series, optional
            For each table ``details["estimates_NAME"]``, the unit that each area lies in.
        scales : dict, optional
            By indicator, the `Scale` of its intervals.
        limits : pair of arrays, optional
            The range of each row, if it is not the indicator's. A scale is that of this range.
        max_freedom : float
            The most degrees of freedom that a combination of rows can have.
        freedom_adds : bool
            Whether each row's variance is estimated from its own data, so that their degrees of
            freedom add up. Otherwise they come from parameters that the rows share.
        inflation : array
            What the method multiplies each MSE by to make its interval.
        own_stands_in : bool
            Whether own variances only stand in where a row's sample is too small to show its own,
            so that a larger area, whose sample does show it, has no need of them.
        """
        fits = (fit,) if isinstance(fit, str) else tuple(fit)
        terms = [
            each if isinstance(each, Factors) else Factors(each, source=f"shared {at}")
            for at, each in enumerate(shared)
        ]
        if replicates is not None and np.shape(replicates)[-1]:
            terms.append(Factors.of_replicates(replicates))
            own, max_freedom = 0.0 if own is None else own, min(max_freedom, replicates.shape[-1])
        return cls(
            tuple(_of_fit(terms, fits)),
            _flat(own),
            signatures,
            fits,
            dict(adds or {}),
            _flat(sizes),
            tuple(_of_fit(size_terms, fits)),
            dict(levels or {}),
            dict(scales or {}),
            limits and (_flat(limits[0]), _flat(limits[1])),
            max_freedom=float(max_freedom),
            freedom_adds=freedom_adds,
            inflation=_flat(inflation),
            own_stands_in=own_stands_in,
        )

    def attached(self, estimate: Floats, degrees_of_freedom: Any) -> JointErrors:
        """As the errors of these estimates, whose intervals have these degrees of freedom."""
        counts = [len(term) for term in (*self.terms, *self.size_terms)]
        counts += [len(each) for each in (self.own, self.sizes) if np.ndim(each)]
        if any(count != len(estimate) for count in counts):
            raise ValueError(f"The errors have {counts} rows, and the table has {len(estimate)}.")
        freedom = self.freedom if degrees_of_freedom is None else _flat(degrees_of_freedom)
        return replace(self, estimate=estimate.copy(), freedom=freedom)

    def matched(self, table: pd.DataFrame) -> JointErrors:
        """With own errors among the terms, and every row's variance equal to its MSE."""
        if self.is_matched:
            return self
        from scipy import sparse

        mse = np.nan_to_num(table["mse"].to_numpy(), posinf=0.0)
        itself = (fingerprint(self.estimate, mse),)
        terms = list(_of_fit(self.terms, itself))
        shared = variances(terms, len(mse))
        own = np.maximum(mse - shared, 0) if self.own is None else np.nan_to_num(self.own)
        ratio = divide(mse, shared + own, 0.0)
        own = np.where(shared + own > 0, own * ratio, mse)
        own = np.sqrt(np.where(own > 1e-9 * mse, own, 0.0))
        scaling = diagonal(np.sqrt(ratio))
        terms = [term.mapped(scaling) for term in terms]
        if own.any() and self.signatures is None:
            terms.append(Factors(diagonal(own), None, "own", itself))
        elif own.any():
            areas = Codes(pd.Index(table["area"].iloc[:: len(self.signatures)])).text
            basis, by_area = sparse.eye_array(len(areas), format="csr"), own.reshape(len(areas), -1)
            local = Factors.of_grid(basis, by_area, self.signatures, "own by area")
            terms.append(replace(local, fit=self.fit or itself, columns=areas))
        sized = tuple(_of_fit(self.size_terms, itself))
        return replace(
            self, terms=tuple(terms), size_terms=sized, own=None, signatures=None, is_matched=True
        )

    def following(self, table: pd.DataFrame) -> JointErrors | None:
        """For a table whose rows may have been sorted or selected. None if they are unknown."""
        estimate, rows = table["estimate"].to_numpy(dtype=float), table.index.to_numpy()
        if np.array_equal(estimate, self.estimate, equal_nan=True):
            return self
        if rows.dtype.kind != "i" or not ((rows >= 0) & (rows < len(self.estimate))).all():
            return None
        if not np.array_equal(estimate, self.estimate[rows], equal_nan=True):
            return None
        whole = table[~table.index.duplicated()].reindex(range(len(self.estimate)))
        if self.signatures is not None:
            first = rows // len(self.signatures) * len(self.signatures)
            whole["area"] = pd.Series(whole.index.map("unknown {}".format), dtype=object)
            whole.loc[first, "area"] = table["area"].to_numpy()
        return self.matched(whole).take(rows)

    def take(self, rows: Ints, blank: Any = False) -> JointErrors:
        """The errors of these rows, once matched. Nothing is kept of those marked `blank`."""
        picks = one_each(rows, len(self.estimate), np.logical_not(blank))
        picks.eliminate_zeros()

        def pick(values: Any, hides: Any = False) -> Any:
            if isinstance(values, tuple):
                return tuple(pick(each, hides) for each in values)
            return np.where(hides, np.nan, values[rows]) if np.ndim(values) else values

        return replace(
            self,
            terms=tuple(term.pruned() for term in mapped(self.terms, picks)),
            size_terms=tuple(term.pruned() for term in mapped(self.size_terms, picks)),
            sizes=pick(self.sizes),
            freedom=pick(self.freedom),
            paired_freedom=pick(self.paired_freedom),
            inflation=pick(self.inflation),
            **{name: pick(getattr(self, name), blank) for name in ("limits", "estimate", "ends")},
        )

    def between(self, first: Ints, second: Ints) -> Floats:
        """The covariance of each row in `first` with its partner in `second`, once matched."""
        assert self.is_matched
        left, right = (mapped(self.terms, one_each(x, len(self.estimate))) for x in (first, second))
        pairs = (a.products(b) for a in left for b in right if a.shares_with(b))
        return sum(pairs, np.zeros(len(first)))


def mapped(terms: Iterable[Factors], matrix: Any) -> tuple[Factors, ...]:
    return tuple(term.mapped(matrix) for term in terms)


def variances(terms: Sequence[Factors], rows: int) -> Floats:
    """The variance of each row's error, which is the sum of the terms."""
    total, gross = np.zeros(rows), np.zeros(rows)
    for first, second, times in _pairs(terms):
        part = times * first.products(second)
        total, gross = total + part, gross + np.abs(part)
    return np.where(total > CANCELED * gross, total, 0.0)


def covariance(terms: Sequence[Factors], rows: int) -> Floats:
    """The whole matrix, so only for terms that have been cut down to a few rows."""
    total = np.zeros((rows, rows))
    for first, second, times in _pairs(terms):
        total += times * first.covariance(second)
    return (total + total.T) / 2


def _pairs(terms: Sequence[Factors]) -> Iterator[tuple[Factors, Factors, int]]:
    for at, first in enumerate(terms):
        yield first, first, 1
        yield from ((first, other, 2) for other in terms[at + 1 :] if first.shares_with(other))


def _of_fit(terms: Iterable[Factors], fit: tuple[str, ...]) -> Iterator[Factors]:
    return (term if term.fit else replace(term, fit=fit) for term in terms)


def _flat(values: Any) -> Any:
    if values is None:
        return None
    return floats(values).ravel() if np.ndim(values) else float(values)
