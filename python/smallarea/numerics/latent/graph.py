"""The scaled intrinsic autoregression on a map, and how far it is from independent effects."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from smallarea import _core
from smallarea.runtime.arrays import Floats, Ints, floats, u32
from smallarea.runtime.errors import InputError

if TYPE_CHECKING:
    from scipy import sparse
    from scipy.interpolate import CubicSpline

#: Makes the precision of a component definite. It acts only on the mean, which is held at zero.
JITTER = 1e-8
#: A component of at most this many areas has its mean held by a stiff penalty instead. That fills
#: its own block, whereas an exact constraint costs a solve over the whole map.
SMALL, STIFFNESS = 24, 1e6


class Graph:
    """Besag's intrinsic model, scaled so that its typical variance is 1 in every component.

    Each component sums to zero, and an island is an independent standard normal, as Freni-
    Sterrantino, Ventrucci and Rue (2018) advise. Two areas are neighbors if either names the
    other, whatever the weight.

    >>> from scipy import sparse
    >>> Graph(sparse.csr_array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])).precision.toarray().round(2)
    array([[ 0.25, -0.25,  0.  ],
           [-0.25,  0.25,  0.  ],
           [ 0.  ,  0.  ,  1.  ]])
    """

    def __init__(self, adjacency: sparse.sparray) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        links = sparse.csr_array(abs(adjacency) + abs(adjacency.T) > 0, dtype=np.float64)
        if not links.nnz:
            raise InputError("No two areas are neighbors, so there is no spatial effect to fit.")
        self.size: int = links.shape[0]
        self.component: Ints = connected_components(links, directed=False)[1]
        self.sizes: Ints = np.bincount(self.component)
        self.is_island = self.sizes[self.component] == 1
        laplacian = sparse.diags_array(links.sum(axis=1) + self.is_island) - links
        variances, log_determinant = self._unscaled(_Shifted(laplacian))
        scales = np.exp(np.bincount(self.component, np.log(variances)) / self.sizes)
        self.precision = sparse.csr_array(sparse.diags_array(scales[self.component]) @ laplacian)
        self._trace = float(np.sum(variances / scales[self.component]))
        self._log_determinant = log_determinant + (self.sizes - 1) @ np.log(scales)

    def _unscaled(self, laplacian: _Shifted) -> tuple[Floats, float]:
        """The variances, and the log product of the nonzero eigenvalues.

        Tying one area of a component down changes no contrast, so centering then gives the answer.
        """
        tied = np.zeros(self.size)
        tied[np.unique(self.component, return_index=True)[1]] = 1
        factor = laplacian.factor(tied * ~self.is_island)
        with_mean = factor.solve(1 / self.sizes[self.component], True, True, None)
        of_mean = (np.bincount(self.component, with_mean) / self.sizes)[self.component]
        own = factor.selected_inverse(None)[laplacian.diagonal]
        variances = np.where(self.is_island, 1.0, own - 2 * with_mean + of_mean)
        return variances, factor.log_determinant() + np.log(self.sizes).sum()

    def prior(self) -> tuple[sparse.coo_array, Ints]:
        """A definite lower triangle, and each area's constraint, counted from 1, or else 0."""
        from scipy import sparse

        large = self.sizes > SMALL
        exact = large[self.component]
        held = np.flatnonzero(~exact & ~self.is_island)
        root = np.sqrt(STIFFNESS / self.sizes[self.component[held]])
        shape = self.size, len(self.sizes)
        means = sparse.csr_array((root, (held, self.component[held])), shape=shape)
        definite = self.precision + sparse.diags_array(JITTER * exact) + means @ means.T
        return sparse.tril(definite, format="coo"), np.where(
            exact, np.cumsum(large)[self.component], 0
        )

    @cached_property
    def _curve(self) -> CubicSpline:
        """How far the log odds of the spatial share lie above those of its relative distance."""
        from scipy.interpolate import CubicSpline
        from scipy.special import expit, logit

        means = np.count_nonzero(self.sizes > 1)
        excess, shifted = self._trace - (self.size - means), _Shifted(self.precision)
        odds = np.linspace(-np.log(self._trace) - 2, 6, 12)
        squares = [
            share * excess
            - shifted.factor(share / (1 - share)).log_determinant()
            - (self.size - means) * np.log1p(-share)
            + means * logit(share)
            for share in expit(odds)
        ]
        ratios = (np.array(squares) + self._log_determinant) / (excess + self._log_determinant)
        distances = logit(np.sqrt(ratios))
        return CubicSpline(distances, odds - distances, bc_type="clamped")

    def share(self, distance: float) -> float:
        """The spatial share of a mixture with independent effects that is this far from them.

        Both are log odds, and `distance` is relative to that of a wholly spatial effect. It is the
        root of twice the Kullback-Leibler divergence (Simpson et al., 2017), among the contrasts
        that the spatial part can vary.
        """
        ends = self._curve.x
        return distance + float(self._curve(min(max(distance, ends[0]), ends[-1])))


class _Shifted:
    """A symmetric matrix, to be factored with various additions to its diagonal."""

    def __init__(self, matrix: sparse.sparray) -> None:
        from scipy import sparse

        lower = sparse.tril(matrix, format="csc").sorted_indices()
        self.entries, self.diagonal = floats(lower.data), lower.indptr[:-1]
        self.pattern = _core.SparsePattern(u32(lower.indptr), u32(lower.indices))

    def factor(self, shift: Floats | float) -> _core.SparseFactor:
        entries = self.entries.copy()
        entries[self.diagonal] += shift
        factor = self.pattern.factor(entries)
        assert factor is not None, "a Laplacian that is tied down is definite"
        return factor
