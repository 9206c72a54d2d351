"""How a sample falls into domains, and the variance that they have in common."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smallarea.design import hidden_clusters
from smallarea.design.variances import Variances
from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats


@dataclass(frozen=True)
class Domains:
    """Units (records or persons) sorted into domains. A cell is a cluster's part of a domain."""

    variances: Variances
    #: Each unit's record, domain and cell.
    record: Ints
    domain: Ints
    cell: Ints
    cell_domain: Ints
    cell_stratum: Ints
    #: The domains with one value here, such as a subgroup's areas, share a pooled variance.
    pool: Ints
    #: Each unit's weight times its size.
    mass: Floats

    @classmethod
    def of(
        cls, variances: Variances, record: Ints, domain: Ints, pool: Ints, sizes: Any = 1.0
    ) -> Domains:
        survey = variances.survey
        sampling, clusters = variances.sampling, len(variances.sampling.stratum)
        pairs = domain.astype(np.int64) * clusters + sampling.cluster[record]
        cells, cell = np.unique(pairs, return_inverse=True)
        stratum, mass = sampling.stratum[cells % clusters], survey.weight_values[record] * sizes
        return cls(variances, record, domain, cell, cells // clusters, stratum, pool, mass)

    def __len__(self) -> int:
        return len(self.pool)

    def sum(self, by_unit: Any) -> Floats:
        return floats(np.bincount(self.domain, by_unit, len(self)))

    def by_cell(self, by_unit: Any) -> Floats:
        return floats(np.bincount(self.cell, by_unit, len(self.cell_domain)))

    def sum_cells(self, by_cell: Any) -> Floats:
        return floats(np.bincount(self.cell_domain, by_cell, len(self)))

    @cached_property
    def n(self) -> Ints:
        return self.sum(self.mass != 0).astype(np.int64)

    @property
    def records(self) -> Ints:
        """`n`, with the members of a household counted once."""
        count, used = len(self.variances.survey), self.mass != 0
        pairs = np.unique(self.domain[used].astype(np.int64) * count + self.record[used])
        return np.bincount(pairs // count, minlength=len(self))

    @cached_property
    def size(self) -> Floats:
        """The estimated population."""
        return self.sum(self.mass)

    @cached_property
    def share(self) -> Floats:
        """Each unit's share of its domain."""
        return divide(np.abs(self.mass), self.sum(np.abs(self.mass))[self.domain], 0.0)

    @cached_property
    def cell_share(self) -> Floats:
        return self.by_cell(self.share)

    @cached_property
    def clusters(self) -> Ints:
        return self.sum_cells(self.cell_share > 0).astype(np.int64)

    @cached_property
    def strata(self) -> Ints:
        """Cells come in order of domain and then of stratum."""
        used = self.cell_share > 0
        domain, stratum = self.cell_domain[used], self.cell_stratum[used].astype(np.int64)
        starts = (np.diff(domain, prepend=-1) != 0) | (np.diff(stratum, prepend=-1) != 0)
        return np.bincount(domain[starts], minlength=len(self))

    @cached_property
    def of_units(self) -> Floats:
        """The variance of a domain's mean, if units are independent with variance one."""
        return self.sum(self.share**2)

    @cached_property
    def of_clusters(self) -> Floats:
        """The same, if each cluster's units are all alike."""
        return self.sum_cells(self.cell_share**2)

    @cached_property
    def unsampled(self) -> Floats:
        """The domain's finite population correction."""
        corrections = self.variances.unsampled[self.record]
        return divide(self.sum(self.share**2 * corrections), self.of_units, 1.0)

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """One less than the effective number of clusters, or what the replicates show if fewer."""
        freedom = np.minimum(divide(1, self.of_clusters, 1.0) - 1, self._of_replicates[0])
        return np.clip(freedom, 1, self.variances.degrees_of_freedom)

    @cached_property
    def _of_replicates(self) -> tuple[Any, Any]:
        survey, supplied = self.variances.survey, self.variances.supplied
        if supplied is None or survey.replicates is None:
            return np.inf, np.inf
        weights = supplied, survey.replicates.scales, survey.design_weights
        return hidden_clusters.freedom_and_expectation(
            *weights, self.record, self.domain, self.share, len(self)
        )

    @property
    def replicate_shortfall(self) -> Floats:
        """As `shortfall`, for a mean that is computed afresh in each replicate.

        A jackknife has none. Replicates that move the weights gently have all of linearization's.
        """
        shortfall = divide(self.of_units * self.unsampled, self._of_replicates[1], 1.0)
        return np.clip(shortfall, 1, 1 + 1 / self.degrees_of_freedom)

    @property
    def are_independent(self) -> Flags:
        """Where no two units share a cluster, be it declared or hidden in the replicates."""
        most = np.minimum(divide(1, self.of_units, 1.0) - 1, self.variances.degrees_of_freedom)
        unclustered = (self.n == self.clusters) & (self._of_replicates[0] >= 0.4 * most)
        return unclustered & (self.variances.survey.psu is None)

    @cached_property
    def shortfall(self) -> Floats:
        """What a mean's linearized variance must be multiplied by to be unbiased.

        Residuals from the domain's own mean are too small. With m equal clusters that a large
        stratum happened to put there, the factor is m / (m - 1). For a whole stratum it is 1.
        """
        sampled = self.variances.sampling.sampled[self.cell_stratum]
        scale = 1.0 if self.variances.method == "poisson" else divide(sampled, sampled - 1, 1.0)
        kept = 1 - 2 * self.cell_share + self.of_clusters[self.cell_domain]
        expected = self.sum_cells(scale * self.cell_share**2 * kept)
        found = np.where(self.clusters > 1, divide(self.of_clusters, expected, 1.0).clip(1), 1.0)
        return (
            found if self.variances.supplied is None else np.fmax(found, self.replicate_shortfall)
        )

    def centered(self, values: Floats) -> Floats:
        return values - self.sum(self.share * values)[self.domain]

    def over_pool(self, by_domain: Floats) -> Floats:
        """For each domain, the sum over its pool, weighted by sample size."""
        return floats(np.bincount(self.pool, self.n * by_domain))[self.pool]

    def components(self, values: Floats) -> tuple[Floats, Floats]:
        """The variance of `values` between and within clusters, inside domains, by moments.

        The first is NaN where no domain of the pool has two clusters.
        """
        residuals, share, cell_share = self.centered(values), self.share, self.cell_share
        cell_means = divide(self.by_cell(share * residuals), cell_share, 0.0)
        inside = self.sum(share * (residuals - cell_means[self.cell]) ** 2)
        across = self.sum_cells(cell_share * cell_means**2)
        own = self.sum_cells(divide(self.by_cell(share**2), cell_share, 0.0))
        repeated, several = self.n > self.clusters, self.clusters > 1
        within = divide(
            self.over_pool(inside * repeated), self.over_pool((1 - own) * repeated), 0.0
        )
        excess = self.over_pool((across - within * (own - self.of_units)) * several)
        between = divide(excess, self.over_pool((1 - self.of_clusters) * several))
        return np.maximum(between, 0), within

    def merged(self) -> Domains:
        """All the units as one domain."""
        one = np.zeros(1, dtype=np.intp)
        weights = self.variances.survey.weight_values[self.record]
        sizes = divide(self.mass, weights, 0.0)
        return Domains.of(self.variances, self.record, np.zeros_like(self.domain), one, sizes)
