"""One source of the error that rows share, as loadings on independent standard variables."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.runtime.arrays import Floats, Ints, floats

#: The most entries of a product that are held at once.
BLOCK_ENTRIES = 1 << 20


def fingerprint(*parts: Any) -> str:
    """A short digest of arrays, numbers and text, which is the same on every run.

    >>> fingerprint(np.arange(3.0), "log", 7) == fingerprint(np.arange(3.0), "log", 7)
    True
    """
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, pd.Series | pd.Index | pd.DataFrame):
            part = pd.util.hash_pandas_object(part, index=False).to_numpy()
        if isinstance(part, np.ndarray) and part.dtype != object:
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            digest.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
    return digest.hexdigest()[:24]


@dataclass(frozen=True)
class Factors:
    """The rows' errors are ``picks @ loadings @ z``, where `z` is independent with variance one.

    Either matrix may be dense or sparse. The product is never held whole, so rows that load on a
    few coefficients, which load on a million records, stay small.
    """

    loadings: Any
    #: A row for each row of the table. None stands for the identity.
    picks: Any = None
    #: Factors with one `source`, and a fingerprint in common in `fit`, have the same `z`.
    source: str = ""
    fit: tuple[str, ...] = ()
    #: -1 takes this covariance away, as centering does in a stratum.
    sign: int = 1
    #: Unit vectors, and which of them each row has. Rows then have a `z` each, and the product of
    #: their signatures is the correlation between those.
    signatures: Any = None
    series: Ints | None = None
    #: What each column stands for, if two results of one fit may differ in that.
    columns: pd.Index | None = None

    @classmethod
    def of_replicates(cls, errors: Any, source: str = "replicates") -> Factors:
        """`errors` is the estimate less the truth, with a replicate along the last axis."""
        count = np.shape(errors)[-1]
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.multiply(errors, count**-0.5, order="C").reshape(-1, count)
            # Single precision halves the file, unless the figures' units are beyond its range.
            largest = np.abs(np.nan_to_num(scaled, copy=False, posinf=0, neginf=0)).max(initial=0)
        return cls(scaled.astype(np.float32) if 1e-15 < largest < 1e30 else scaled, source=source)

    @classmethod
    def of_grid(cls, basis: Any, scales: Floats, signatures: Any, source: str) -> Factors:
        """For a table of areas by figures, in which the figures' errors have one pattern.

        Area `a` and figure `f` load on ``scales[a, f] * basis[a]``. `signatures` has a row for each
        figure, such as its residuals, and the cosine between two is their errors' correlation.
        """
        areas, figures = scales.shape
        picks = one_each(np.repeat(np.arange(areas), figures), areas, np.nan_to_num(scales).ravel())
        signatures = floats(signatures)
        lengths = np.linalg.norm(signatures, axis=1, keepdims=True)
        # A figure with no residuals still needs a direction.
        signatures = np.where(lengths > 0, signatures, 1.0)
        signatures = signatures / np.linalg.norm(signatures, axis=1, keepdims=True)
        series = np.tile(np.arange(figures, dtype=np.int32), areas)
        return cls(basis, picks, source, signatures=signatures, series=series)

    def __len__(self) -> int:
        return int((self.loadings if self.picks is None else self.picks).shape[0])

    def shares_with(self, other: Factors) -> bool:
        if self.source != other.source or set(self.fit).isdisjoint(other.fit):
            return False
        if np.shape(self.signatures)[1:] != np.shape(other.signatures)[1:]:
            return False
        return self.columns is not None or self.loadings.shape[1] == other.loadings.shape[1]

    def mapped(self, matrix: Any) -> Factors:
        """The factors of ``matrix @ errors``. A row of the sparse `matrix` keeps to one series."""
        picks = matrix if self.picks is None else matrix @ self.picks
        series = self.series
        if series is not None:
            series = series[np.append(matrix.indices, 0)[matrix.indptr[:-1]]]
        # Fewer rows are multiplied out, unless each would then repeat loadings that they share.
        count, width = self.loadings.shape
        size = min(picks.size * self.loadings.size / max(count, 1), picks.shape[0] * width)
        if picks.shape[0] < count and size <= picks.size + self.loadings.size:
            return replace(self, loadings=_product(picks, self.loadings), picks=None, series=series)
        return replace(self, picks=picks, series=series)

    def pruned(self) -> Factors:
        """The same errors, without the loadings that no row picks."""
        if self.picks is None or isinstance(self.picks, np.ndarray):
            return self
        picks = self.picks.copy()
        picks.eliminate_zeros()
        used = np.unique(picks.indices)
        return replace(self, loadings=self.loadings[used], picks=picks[:, used])

    def products(self, other: Factors) -> Floats:
        """The covariance of each row's error here with the same row's in `other`."""
        if self._width > other._width:
            return other.products(self)
        if other is self and self._picks_one_each:
            picks = self.picks
            return self.sign * (picks.multiply(picks) @ _row_squares(self.loadings))
        left, right = self, self._aligned(other)
        if right.picks is not None and right.loadings.shape[0] < right._width:
            # A few long loadings: their products are taken once, and not for each row.
            is_small = left.loadings.shape[0] * right.loadings.shape[0] <= left.loadings.size
            is_small &= right.loadings.shape[0] * right.loadings.shape[1] <= BLOCK_ENTRIES
            columns = _dense(right.loadings).T.copy() if is_small else right.loadings.T
            left = Factors(_product(left.loadings, columns), left.picks)
            right = Factors(right.picks)
        found = np.zeros(len(self))
        step = max(int(BLOCK_ENTRIES / max(left._width, right._width, 1)), 1)
        for start in range(0, len(self), step):
            rows = slice(start, start + step)
            ours = left._block(rows)
            found[rows] = _row_products(ours, ours if right is left else right._block(rows))
        if self.signatures is not None and other is not self:
            found *= (self.signatures @ other.signatures.T)[self.series, other.series]
        return self.sign * found

    def covariance(self, other: Factors) -> Floats:
        """Of every row here with every row of `other`, so only for a few rows."""
        other = self._aligned(other)
        longest = max(self, other, key=lambda factors: factors.loadings.shape[0])
        if longest.loadings.shape[0] > max(len(longest), BLOCK_ENTRIES**0.5):
            short = replace(longest, loadings=longest._block(slice(None)), picks=None)
            return short.covariance(other) if longest is self else self.covariance(short)
        found = _dense(_product(self.loadings, other.loadings.T))
        found = found if self.picks is None else self.picks @ found
        found = found if other.picks is None else (other.picks @ found.T).T
        if self.signatures is not None:
            found = found * (self.signatures @ other.signatures.T)[self.series][:, other.series]
        return self.sign * found

    @property
    def _picks_one_each(self) -> bool:
        """Whether each row is a multiple of one row of loadings, and few of those go unused."""
        picks = self.picks
        if getattr(picks, "format", None) != "csr" or self.loadings.shape[0] > 2 * len(self):
            return False
        return bool(np.diff(picks.indptr).max(initial=0) <= 1)

    @property
    def _width(self) -> float:
        """About how many entries a row of the product has."""
        width = self.loadings.size / max(self.loadings.shape[0], 1)
        if self.picks is not None:
            width *= max(self.picks.size / max(len(self), 1), 1)
        return float(min(width, self.loadings.shape[1]))

    def _block(self, rows: slice) -> Any:
        if self.picks is None:
            return self.loadings[rows]
        return _product(self.picks[rows], self.loadings)

    def _aligned(self, other: Factors) -> Factors:
        """`other` on these columns. Those that only it has add nothing to a covariance."""
        if self.columns is None or other.columns is None or self.columns.equals(other.columns):
            return other
        found = self.columns.get_indexer(other.columns)
        moves = one_each(np.maximum(found, 0), len(self.columns), found >= 0)
        return replace(other, loadings=other.loadings @ moves)


def one_each(columns: Ints, width: int, values: Any = 1.0) -> Any:
    """A sparse matrix with one entry in each row."""
    from scipy import sparse

    entries = np.ones(len(columns)) * values, np.array(columns), np.arange(len(columns) + 1)
    return sparse.csr_array(entries, shape=(len(columns), width))


def diagonal(values: Any) -> Any:
    return one_each(np.arange(len(values)), len(values), values)


def _dense(matrix: Any) -> Any:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _product(left: Any, right: Any) -> Any:
    """In double precision, without a double-precision copy of the whole of a long matrix."""
    if isinstance(left, np.ndarray) and left.dtype != np.float64:
        step = max(BLOCK_ENTRIES // max(left.shape[1], 1), 1)
        starts = range(0, max(len(left), 1), step)
        return np.vstack([floats(left[at : at + step]) @ right for at in starts])
    is_copied = isinstance(right, np.ndarray) and not (right.dtype == float and right.flags.carray)
    if is_copied and not isinstance(left, np.ndarray):
        used = np.flatnonzero(np.bincount(left.indices, minlength=len(right)))
        return left[:, used] @ floats(right[used])
    product = left @ right
    return product if isinstance(product, np.ndarray) else product.tocsr()


def _row_squares(matrix: Any) -> Floats:
    if isinstance(matrix, np.ndarray):
        return _row_products(matrix, matrix)
    matrix, sums = matrix.tocsr(), np.zeros(matrix.shape[0])
    step = max(int(BLOCK_ENTRIES * len(sums) / max(matrix.nnz, 1)), 1)
    for start in range(0, len(sums), step):
        block = matrix[start : start + step].astype(float, copy=False)
        block.sum_duplicates()
        block.data **= 2
        sums[start : start + step] = block @ np.ones(block.shape[1])
    return sums


def _row_products(left: Any, right: Any) -> Floats:
    if not isinstance(left, np.ndarray):
        return np.ravel(left.multiply(right).sum(axis=1))
    if not isinstance(right, np.ndarray):
        return _row_products(right, left)
    return np.einsum("ij,ij->i", left, right, dtype=np.float64)
