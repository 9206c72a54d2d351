"""A survey's weights and clusters, in the forms that the unit-level models use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import column, find_column
from smallarea.data.survey import Survey
from smallarea.numerics.latent import Effect
from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats, u32
from smallarea.unit.kernel import Keys, Population
from smallarea.unit.sample import Sample

#: The range of the factor by which informative weights change the variance of a mean.
INFORMATIVE = (0.5, 2.0)
HIDDEN_CLUSTERS = (
    " Too few areas have two sampled clusters to tell a cluster's effect from its area's, so the "
    "MSE may be too small."
)


@dataclass(frozen=True)
class SurveyDesign:
    """Arrays have a value for each of the sample's units, unless they say otherwise."""

    area: Ints
    #: All one where the survey's weights are equal, or are not to be used.
    weights: Floats
    #: Clusters are numbered from zero, and each lies in one area. None if there are none to model.
    cluster: Ints | None = None
    #: The survey's column of clusters, and by cluster a hash of its code.
    column: str | None = None
    keys: Keys | None = None
    #: A row for each set of replicate weights: its scaled distance from the weights.
    replicates: np.ndarray | None = None
    #: What the survey declared, and the user chose not to use.
    unused: str = ""

    @classmethod
    def of(cls, sample: Sample, survey: Survey, weighted: bool, clustered: bool) -> SurveyDesign:
        is_unequal = np.ptp(sample.weights) > 1e-12 * sample.weights.max()
        weights = sample.weights if weighted and is_unequal else np.ones(len(sample))
        unused = " The survey's weights were not used in the fit." * bool(
            is_unequal and not weighted
        )
        design, supplied = cls(sample.area, weights, unused=unused), survey.replicates
        if survey.psu and find_column(sample.frame, survey.psu) != sample.area_column:
            psu = survey.sampling.cluster[sample.records].astype(np.int64)
            codes = code_keys(column(sample.frame, survey.psu, "the survey"))
            order = np.lexsort((psu, codes, sample.area))
            is_first = np.append(
                True, (np.diff(psu[order]) != 0) | (np.diff(sample.area[order]) != 0)
            )
            cluster = (np.cumsum(is_first) - 1)[np.argsort(order)]
            if is_first.all():
                return design
            if not clustered:
                return replace(design, unused=f"{unused} The survey's clusters were not used.")
            return replace(design, cluster=cluster, column=survey.psu, keys=codes[order[is_first]])
        if clustered and supplied is not None and supplied.supplied is not None:
            gaps = divide(supplied.supplied[:, sample.records], sample.weights, 1.0) - 1
            return replace(
                design, replicates=(gaps * np.sqrt(supplied.scales)[:, None]).astype(np.float32)
            )
        return design

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weights) > 0)

    @property
    def is_complex(self) -> bool:
        return self.is_weighted or self.cluster is not None or self.replicates is not None

    def within(self, kept: Flags) -> SurveyDesign:
        """With no weight on the other units."""
        return replace(self, weights=self.weights * kept)

    @cached_property
    def shares(self) -> Floats:
        """Each unit's share of its area's weight."""
        return _shares(self.weights, self.area)

    @cached_property
    def effective_sizes(self) -> Floats:
        """By area, Kish's."""
        return divide(1.0, np.bincount(self.area, self.shares**2), 0.0)

    @cached_property
    def cluster_areas(self) -> Ints:
        areas = np.zeros(0 if self.keys is None else len(self.keys), dtype=np.intp)
        areas[[] if self.cluster is None else self.cluster] = self.area
        return areas

    @property
    def hides_clusters(self) -> bool:
        """Whether too few areas have two clusters for moments to tell a cluster's effect."""
        return self.cluster is not None and len(self.cluster_areas) - self.area[-1] - 1 < 5

    def means(self, values: Floats) -> Floats:
        return floats(np.bincount(self.area, self.shares * values))

    def inflation(self, residuals: Floats) -> float:
        """The variance of an area's weighted mean, over what Kish's effective size implies.

        It differs from one where the weights go with the residuals' size, or where replicate
        weights show clusters that the survey does not name.
        """
        weights = self.shares * self.effective_sizes[self.area]
        gaps = residuals - self.means(residuals)[self.area]
        left = 1 - 2 * self.shares + divide(1.0, self.effective_sizes, 0.0)[self.area]
        if not (gaps * (used := weights * (left > 1e-6))).any():
            return 1.0
        squares = divide(gaps**2, left * (used > 0), 0.0)
        means = np.average(squares, weights=used**2), np.average(squares, weights=used)
        ratio = float(np.clip(means[0] / means[1], *INFORMATIVE))
        if self.replicates is not None:
            starts = np.flatnonzero(np.diff(self.area, prepend=-1))
            moves = np.add.reduceat(self.replicates * (weights * gaps), starts, axis=1)
            ratio *= max(1.0, (moves**2).sum() / ((weights * gaps) ** 2).sum())
        return ratio

    def independent_sizes(self, residuals: Floats) -> Floats:
        """By area, the number of independent units whose mean would be as precise as its own."""
        sizes, noise = self.effective_sizes, divide(1.0, self.effective_sizes, 0.0)
        if self.cluster is not None and not self.hides_clusters:
            weights, cluster = self.shares * sizes[self.area], self.cluster
            own = _shares(self.weights, cluster)
            within = weights @ (residuals - np.bincount(cluster, own * residuals)[cluster]) ** 2
            unit = divide(within, weights @ (1 - np.bincount(cluster, own**2))[cluster], 0.0)
            total = weights @ (residuals - self.means(residuals)[self.area]) ** 2
            crowding = np.bincount(self.cluster_areas, np.bincount(cluster, self.shares) ** 2)
            between = np.maximum(
                divide(total - unit * (sizes @ (1 - noise)), sizes @ (1 - crowding), 0.0), 0
            )
            noise = noise + divide(between, between + unit, 0.0) * (crowding - noise)
        found = divide(1.0, noise * self.inflation(residuals), 0.0)
        # An area keeps some evidence of the spread within it.
        return np.where(sizes > 1 + 1e-9, np.maximum(found, np.minimum(sizes, 1.1)), sizes)

    def scaled(self, x: Floats, z: Floats) -> Floats:
        """Weights for a pseudo-likelihood with area effects alone, from least-squares residuals."""
        if not self.is_complex:
            return self.weights
        sizes = self.independent_sizes(self.residuals(x, z))
        # Areas of one size are fitted together, so sizes that are not whole keep three digits.
        rounded = np.exp(np.log(np.maximum(sizes, 0.01)).round(2))
        return (
            self.shares
            * np.where(np.isclose(sizes, sizes.round()), sizes.round(), rounded)[self.area]
        )

    def excess_noise(self, residuals: Floats) -> Floats:
        """By area, what the design adds to the variance of a mean of independent errors."""
        if not self.is_complex:
            return np.zeros(len(self.effective_sizes))
        sizes, gaps = (
            self.independent_sizes(residuals),
            residuals - self.means(residuals)[self.area],
        )
        within = sizes @ self.means(gaps**2) / max(np.maximum(sizes - 1, 0).sum(), 1e-9)
        return within * np.maximum(
            divide(1.0, sizes, 0.0) - divide(1.0, self.effective_sizes, 0.0), 0
        )

    def cluster_noise(self, residuals: Floats) -> float:
        """What clusters add to the variance of a total, for each unit, if they are as sampled."""
        if self.cluster is None and self.replicates is None:
            return 0.0
        return float(np.mean(self.excess_noise(residuals) * self.effective_sizes))

    def residuals(self, x: Floats, z: Floats) -> Floats:
        """Of weighted least squares."""
        root = np.sqrt(self.shares * self.effective_sizes[self.area])
        basis = np.linalg.qr(x)[0]
        return z - basis @ np.linalg.lstsq(basis * root[:, None], z * root, rcond=None)[0]

    def levels(self, residuals: Floats) -> tuple[Floats, list[Effect]]:
        """The units' weights and the effects of a `LatentModel`, for areas and any clusters.

        At each level the weights add up to an effective size, as in method 1 of Rabe-Hesketh and
        Skrondal (2006), so that equal weights change nothing.
        """
        areas, inflation = Effect(self.area, self.area[-1] + 1), self.inflation(residuals)
        if self.cluster is None:
            return self.shares * self.effective_sizes[self.area] / inflation, [areas]
        own = _shares(self.weights, self.cluster)
        sizes = divide(1.0, np.bincount(self.cluster, own**2), 0.0)
        # A cluster counts by the weight that each of its effective units carries.
        carried = divide(np.bincount(self.cluster, self.weights), sizes, 0.0)
        share = _shares(carried, self.cluster_areas)
        copies = divide(share, np.bincount(self.cluster_areas, share**2)[self.cluster_areas], 0.0)
        copies = np.where(copies > 0, copies / inflation, 1.0)
        return own * sizes[self.cluster], [
            areas,
            Effect(self.cluster, len(sizes), weights=copies if self.is_weighted else None),
        ]

    def complement(self, residuals: Floats, populations: Floats, shrinkage: Floats) -> Floats:
        """By area, how far the mean residual of the unsampled units lies from that of all.

        A unit of weight `w` stands for ``w - 1`` that were not sampled. The area's own figure is
        shrunk towards what the weights say of the residuals in all areas.
        """
        scales = divide(populations, np.bincount(self.area, self.weights), 1.0)
        # An area's weights miss its population by chance. Only a wider gap is theirs to make up.
        scales[np.log(scales) ** 2 * self.effective_sizes < 9] = 1.0
        weights = np.maximum(self.weights * scales[self.area] - 1, 0)
        moves = (_shares(weights, self.area) - self.shares) * (self.means(weights) > 0)[self.area]
        logs = np.log(np.where(self.weights > 0, self.weights, 1.0))
        logs -= self.means(logs)[self.area]
        trust = self.shares * self.effective_sizes[self.area] * logs
        if trust @ logs < 1e-12:
            return np.zeros(len(populations))
        expected = logs * (trust @ residuals) / (trust @ logs)
        gamma = shrinkage[self.area]
        return floats(np.bincount(self.area, moves * (gamma * residuals + (1 - gamma) * expected)))

    def groups(self, rows: Population) -> tuple[Ints, Ints] | None:
        """For a `RandomTerm`: each census row's group, and the sampled clusters that come first.

        None if the census lacks the clusters' codes.
        """
        if self.keys is None or find_column(rows.frame, self.column) is None:
            return None
        codes = code_keys(column(rows.frame, self.column, rows.where))
        group, area, keys = numbered_within(rows.area, codes)
        known = pd.MultiIndex.from_arrays([self.cluster_areas, self.keys])
        first = np.flatnonzero(~known.duplicated())
        found = known[first].get_indexer(pd.MultiIndex.from_arrays([rows.sampled[area], keys]))
        is_new, sampled = found < 0, first[found[found >= 0]]
        before = np.cumsum(is_new) - is_new
        new = len(sampled) + before - before[np.searchsorted(area, area)]
        return u32(np.where(is_new, new, np.cumsum(~is_new) - 1)[group]), sampled

    def note(self) -> str:
        """A sentence for `uncertainty`."""
        flags = self.is_weighted, self.cluster is not None, self.replicates is not None
        used = [n for n, f in zip(("weights", "clusters", "replicates"), flags, strict=True) if f]
        return (
            f" The fit and the MSE use the survey's {' and '.join(used)}." * bool(used)
            + self.unused
        )


def code_keys(values: pd.Series) -> Keys:
    """A hash of each code, whatever its type. A gap has one of its own."""
    positions, labels = pd.factorize(values)
    return np.append(Codes(pd.Index(labels)).keys(), np.uint64(0))[positions]


def numbered_within(area: Ints, codes: Keys) -> tuple[Ints, Ints, Keys]:
    """Each row's group, in order of area and code, and then each group's area and code."""
    rank, distinct = pd.factorize(codes, sort=True)
    group, pairs = pd.factorize(area.astype(np.int64) * len(distinct) + rank, sort=True)
    return group, pairs // max(len(distinct), 1), distinct[pairs % max(len(distinct), 1)]


def _shares(weights: Any, group: Ints) -> Floats:
    return divide(weights, np.bincount(group, weights)[group], 0.0)
