"""Each area's own sampled records, as evidence of how it differs from others with its tables.

An area's mean residual is estimated from its sample by survey regression, and shrunk by the share
of its variance that is not noise. That is the composite form of the best linear unbiased predictor
(Rao and Molina, 2015, chapter 7), with the reweighted figure as its synthetic part.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from smallarea.microsim.domains import Domains
from smallarea.microsim.mse_parts import Parts
from smallarea.results.factors import one_each
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError

NEEDS_AREAS = "own_sample=True needs to know which area each record lies in"


@dataclass(frozen=True)
class MeanResiduals:
    """What each domain's sample shows. Variances are in units of one record's residual variance."""

    means: Floats
    #: Their sampling variance, which is infinite where there is no sample.
    noise: Floats
    #: That of the mean residual of the domain's whole pool.
    pool_noise: Floats
    #: What the clusters of a finite population add to the variance of its true mean.
    clustering: Floats


@dataclass(frozen=True)
class OwnSample:
    domains: Domains
    #: The records that lie in a domain and have a weight, with their domains and clusters.
    records: Ints
    home: Ints
    cluster: Ints

    @classmethod
    def of(cls, domains: Domains) -> OwnSample:
        survey, problem = domains.survey, domains.problem
        home = np.full(len(survey), -1) if domains.home is None else domains.home
        records = problem.order[((home >= 0) & (problem.weights > 0))[problem.order]]
        if not len(records):
            raise InputError(
                f"{NEEDS_AREAS}, and the survey's '{survey.area}' places none in a unit of "
                f"'{domains.level.name}'. Use the tables' codes, or estimate for another level."
            )
        home = home[records].astype(np.int64)
        # Where the areas are themselves the clusters, their samples are not clustered.
        is_clustered = survey.psu is not None and survey.psu != survey.area
        cluster = survey.sampling.cluster[records] if is_clustered else records
        return cls(domains, records, home, pd.factorize(home * len(survey) + cluster)[0])

    @cached_property
    def clusters(self) -> Ints:
        """For every record of the survey. One outside the domains is a cluster by itself."""
        clusters = len(self.records) + np.arange(len(self.domains.survey))
        clusters[self.records] = self.cluster
        return clusters

    @cached_property
    def _weights(self) -> Floats:
        return self.domains.problem.weights[self.records]

    @cached_property
    def _averaging(self) -> Any:
        """Takes the records' values to each domain's weighted mean."""
        shares = self._weights / np.bincount(self.home, self._weights)[self.home]
        return one_each(self.home, len(self.domains), shares).T.tocsr()

    @cached_property
    def _squares(self) -> tuple[Floats, Floats]:
        """For each domain, the sum of the squared shares of its records, and of its clusters."""
        by_cluster = self._averaging @ one_each(self.cluster, self.cluster.max() + 1)
        return self._averaging.power(2).sum(axis=1), by_cluster.power(2).sum(axis=1)

    @cached_property
    def shares(self) -> Floats:
        """Each domain's share of its pool's sample, by weight."""
        pool, held = self.domains.pool, np.bincount(self.home, self._weights, len(self.domains))
        return divide(held, np.bincount(pool, held)[pool], 0.0)

    @property
    def spreads(self) -> Floats:
        """Roughly in proportion to the standard errors of the domains' means."""
        return np.sqrt(sum(self._squares))

    @cached_property
    def _cells(self) -> tuple[Any, Any, Any]:
        """The records' known cells, each domain's mean of those, and the weighted products."""
        known = np.flatnonzero(self.domains.known_cells)
        cells = self.domains.problem.linked.matrix[self.records][:, known]
        return cells, self._averaging @ cells, (cells.T @ (cells * self._weights[:, None]))

    def _slopes(self, residuals: Floats, correlation: float) -> tuple[Floats, int]:
        """By generalized least squares: inside areas, the pooled slopes may be the wrong ones."""
        (cells, means, products), weights = self._cells, self._weights
        shrinkage = divide(correlation, correlation + (1 - correlation) * self._squares[0], 0.0)
        held = np.bincount(self.home, weights, len(self.domains)) * np.minimum(shrinkage, 1 - 1e-6)
        gram = (products - means.T @ sparse.diags_array(held) @ means).toarray()
        moments = cells.T @ (weights * residuals) - means.T @ (held * (self._averaging @ residuals))
        scale = divide(1.0, np.sqrt(products.diagonal()), 0.0)
        inverse, rank = linalg.pinvh(gram * np.outer(scale, scale), rtol=1e-11, return_rank=True)
        return scale * (inverse @ (scale * moments)), rank

    def _components(self, left: Floats, variance: float) -> tuple[float, float]:
        """The variances inside clusters and between a domain's, by Henderson's first method."""
        in_cluster, in_domain = (np.bincount(at)[at] for at in (self.cluster, self.home))
        of_cluster = np.bincount(self.cluster, left)[self.cluster] / in_cluster
        of_domain = np.bincount(self.home, left)[self.home] / in_domain
        clusters, domains = self.cluster.max() + 1, len(np.unique(self.home))
        inside = np.sum((left - of_cluster) ** 2) / max(len(left) - clusters, 1)
        if clusters == domains:
            # Nothing tells an area from its one cluster, so both are allowed for in full.
            return inside, max(variance - inside, 0.0)
        excess = np.sum((of_cluster - of_domain) ** 2) - (clusters - domains) * inside
        return inside, max(excess / np.sum(1 - in_cluster / in_domain), 0.0)

    def mean_residuals(self, residuals: Floats, correlation: float, sizes: Floats) -> MeanResiduals:
        """`residuals` has every record of the survey, and `sizes` are the domains' in records."""
        domains, weights, own = self.domains, self._weights, residuals[self.records]
        variance = float(np.average(residuals**2, weights=domains.problem.weights))
        slopes, rank = self._slopes(own, correlation)
        left = own - self._cells[0] @ slopes
        known = domains.level.sums(domains.totals[:, domains.known_cells] @ slopes)
        means = self._averaging @ left + divide(known, sizes, 0.0)

        inside, between = self._components(left, variance)
        # The records with the largest weights may also have the largest residuals.
        weighting = divide(np.average(left**2, weights=weights**2), np.mean(left**2), 1.0)
        # The slopes' own error adds about this share.
        scale = divide(weighting * (1 + rank / len(own)), variance, 0.0)
        one_record = divide(1.0, sizes, 0.0)
        one_cluster = np.bincount(self.cluster)[self.cluster].mean() * one_record
        of_records, of_clusters = self._squares
        noise = inside * np.maximum(of_records - one_record, 0)
        noise = scale * (noise + between * np.maximum(of_clusters - one_cluster, 0))
        return MeanResiduals(
            means,
            np.where(self.shares > 0, noise, np.inf),
            floats(np.bincount(domains.pool, self.shares**2 * noise)[domains.pool]),
            divide(between, variance, 0.0) * (np.minimum(one_cluster, 1) - one_record).clip(0),
        )

    def added(self, values: Floats, parts: Parts, borrowed: Floats) -> tuple[Floats, Parts]:
        """The figures with their shrunken residuals, and the errors that are left.

        `borrowed` is the total of `parts.residuals` under each domain's weights, which the figure
        holds already.
        """
        found = self.mean_residuals(parts.residuals, parts.correlation, parts.records)
        gaps = (found.means * parts.records - borrowed) * parts.stretch - parts.selection
        unit, is_sampled = parts.record_variance, np.isfinite(found.noise)
        noise = np.where(is_sampled, found.noise, 0.0) * unit
        # The sample and the reweighted figure both carry the error of the pool's mean.
        common = np.minimum(found.pool_noise * unit, np.minimum(parts.sampling, noise))
        own = parts.own + found.clustering * unit
        signal = parts.between + own + parts.sampling - common
        total = signal + noise - common
        gamma = np.nan_to_num(divide(signal, total, 0.0)) * is_sampled
        # From not knowing the variance between areas (Prasad and Rao, 1990).
        doubt = divide(2 * parts.between_error * (1 - gamma) ** 2, total, 0.0) * is_sampled
        left = replace(parts, own=own).scaled(1 - gamma)
        if left.replicates is None:
            left = replace(left, pool=gamma * np.sqrt(common), line=parts.line)
            left = replace(left, pool_variance=gamma * (2 - gamma) * common)
        else:
            errors = left.replicates + gamma[:, None] * self._of_pool(parts)
            left = replace(left, replicates=errors, sampling=np.square(errors).sum(axis=1))
        noise = gamma**2 * (noise - common) + doubt
        left = replace(left, bias=parts.bias, noise=noise, gamma=gamma)
        return values + np.where(gamma > 0, gamma * gaps, 0.0), left

    def _of_pool(self, parts: Parts) -> Floats:
        """In each replicate, the error of the figure in the domain's whole pool, on its scale."""
        pool, stretch = self.domains.pool, np.broadcast_to(parts.stretch, len(self.domains))
        totals = np.nan_to_num(divide(parts.replicates, stretch[:, None], 0.0))
        means = divide(
            one_each(pool, pool.max() + 1).T @ totals,
            np.bincount(pool, parts.records)[:, None],
            0.0,
        )
        return means[pool] * (stretch * parts.records)[:, None]
