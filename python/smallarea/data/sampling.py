"""How a sample was drawn, and the variance of totals that follows from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats, u32
from smallarea.runtime.groups import distinct, summing

if TYPE_CHECKING:
    from scipy import sparse

#: A difference below this share of its terms is rounding error.
CANCELED = 1e-12
#: How a stratum with one cluster is treated.
Lonely = Literal["zero", "adjust", "average", "certainty", "fail"]


@dataclass(frozen=True)
class Sampling:
    """Clusters within strata. A record with no cluster is its own.

    A stratum adds ``scale * (sum of squares - centering * square of sum)`` of its clusters' totals
    to a variance. With several `stages` that errs on the high side, and `variance` is exact.
    """

    #: Each record's cluster. Clusters are numbered stratum by stratum.
    cluster: Ints
    #: Each cluster's stratum.
    stratum: Ints
    #: For each stratum, the share of its population that was not sampled.
    unsampled: Floats
    lonely: Lonely = "zero"
    #: Every stage, if there are several. The strata of each are the clusters of the one before.
    stages: tuple[Sampling, ...] = ()
    #: For each stratum of a later stage, the chance that the stages before it reached it.
    reached: Any = 1.0

    @classmethod
    def of(cls, stratum: Ints, cluster: Ints, lonely: Lonely = "zero") -> Sampling:
        """One stage with replacement, from each record's codes. Cluster codes nest in strata."""
        width = int(cluster.max()) + 1
        pairs, cluster = distinct(stratum.astype(np.int64) * width + cluster)
        return cls(u32(cluster), u32(pairs // width), np.ones(int(stratum.max()) + 1), lonely)

    @classmethod
    def in_stages(cls, stages: Sequence[Sampling]) -> Sampling:
        """Särndal, Swensson and Wretman (1992), result 4.4.1."""
        first, chained, reached = stages[0], [], np.ones(len(stages[0].unsampled))
        for stage in stages:
            if not reached.any():
                break
            chained.append(replace(stage, reached=reached))
            reached = (reached * (1 - stage.unsampled))[stage.stratum]
        if len(chained) == 1:
            return first
        home = first.stratum[first.cluster]
        taken = np.bincount(home, reached[chained[-1].cluster]) / np.bincount(home)
        return replace(first, unsampled=1 - taken, stages=tuple(chained))

    @cached_property
    def leading(self) -> Sampling:
        """One stage that stands for all: the first at which each record was left to chance.

        A cluster that was sure to be taken is a stratum, whose own clusters take its place.
        """
        if not self.stages or self.stages[0].unsampled.all():
            return replace(self, stages=()) if self.stages else self
        stratum, cluster = (np.zeros(len(self.cluster), dtype=np.int64) for _ in range(2))
        is_open, offset = np.ones(len(self.cluster), dtype=bool), 0
        for stage in self.stages:
            own = stage.stratum[stage.cluster]
            stratum[is_open], cluster[is_open] = offset + own[is_open], stage.cluster[is_open]
            is_open &= stage.unsampled[own] == 0
            offset += len(stage.unsampled)
        stratum = np.unique(stratum, return_inverse=True)[1]
        last = self.stages[-1]
        taken = (last.reached * (1 - last.unsampled))[last.stratum[last.cluster]]
        unsampled = 1 - np.bincount(stratum, taken) / np.bincount(stratum)
        return replace(Sampling.of(stratum, cluster, self.lonely), unsampled=floats(unsampled))

    @property
    def sampled(self) -> Ints:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum)

    @property
    def is_lonely(self) -> Flags:
        """The strata whose one cluster cannot show how the others differ."""
        return (self.sampled == 1) & (self.unsampled * self.reached > 0)

    @property
    def share(self) -> Floats:
        """How much of each stratum's variance with replacement counts."""
        share, lonely = self.unsampled * self.reached, self.is_lonely
        if self.lonely == "certainty":
            return share * ~lonely
        if self.lonely == "average" and not lonely.all():
            return share * ~lonely / (1 - lonely.mean())
        return share

    @property
    def scale(self) -> Floats:
        return self.share * divide(self.sampled, self.sampled - 1, otherwise=1.0)

    @property
    def centering(self) -> Floats:
        return np.where(self.sampled > 1, 1 / self.sampled, 0.0)

    @property
    def degrees_of_freedom(self) -> int:
        return max(len(self.leading.stratum) - len(self.leading.unsampled), 1)

    def variance(self, terms: np.ndarray | sparse.sparray) -> Floats:
        """The variance of each column's total. `terms` has a row a record, already weighted."""
        return net_variance(*self.roots(terms))

    def covariance(self, left: sparse.sparray, right: sparse.sparray) -> Floats:
        """The covariance of the total of each column of `left` with each of `right`."""
        (clusters, strata), (other_clusters, other_strata) = self.roots(left), self.roots(right)
        return (clusters.T @ other_clusters).toarray() - (strata.T @ other_strata).toarray()

    def roots(self, terms: Any) -> tuple[Any, Any]:
        """Matrices `a` and `b` such that the totals' covariance is ``a.T @ a - b.T @ b``."""
        into_clusters, into_strata = self._summers
        by_cluster = into_clusters @ terms
        if self.lonely == "adjust":
            return by_cluster, into_strata @ terms
        return by_cluster, into_strata @ by_cluster

    def loadings(self, terms: sparse.sparray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`roots` with a row for each total. Summed along rows, the strata stay in the cache."""
        into_clusters, into_strata = self._summers
        by_cluster = (into_clusters @ terms).T.tocsr()
        summed = terms.T.tocsr() if self.lonely == "adjust" else by_cluster
        return by_cluster, summed @ into_strata.T.tocsr()

    @cached_property
    def _summers(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        from scipy import sparse

        if self.stages:
            clusters, strata = zip(*(stage._summers for stage in self.stages), strict=True)
            join = sparse.vstack if self.lonely == "adjust" else sparse.block_diag
            return sparse.vstack(clusters, format="csr"), join(strata, format="csr")
        clusters = summing(self.cluster, len(self.stratum))
        clusters.data *= np.repeat(np.sqrt(self.scale)[self.stratum], np.diff(clusters.indptr))
        strata = summing(self.stratum, len(self.unsampled))
        strata.data *= np.repeat(np.sqrt(self.centering), np.diff(strata.indptr))
        if self.lonely != "adjust":
            return clusters, strata
        # Measuring from the mean cluster completes a square, which is one more row of each.
        lonely = self.scale * self.is_lonely
        root = np.sqrt(lonely.sum())
        own = divide(lonely[self.stratum][self.cluster], root, 0.0)
        moved, own = (sparse.csr_array(row[None]) for row in (root / len(self.stratum) - own, own))
        return (
            sparse.vstack([clusters, moved], format="csr"),
            sparse.vstack([strata @ clusters, own], format="csr"),
        )


def net_variance(by_cluster: Any, by_stratum: Any) -> Floats:
    """The variance of each column's total, from its `Sampling.roots`."""
    squares, centers = _sums_of_squares(by_cluster), _sums_of_squares(by_stratum)
    return np.where(squares - centers > CANCELED * squares, squares - centers, 0.0)


def _sums_of_squares(product: Any) -> Floats:
    """A sparse product has no repeated entries, so squaring it needs no sorting."""
    if isinstance(product, np.ndarray):
        return (product * product).sum(axis=0)
    squares = type(product)((product.data**2, product.indices, product.indptr), product.shape)
    return np.ones(product.shape[0]) @ squares
