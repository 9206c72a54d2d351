"""How the errors of reweighted estimates move together, between areas and between figures.

Every area borrows the same records, so all share the error of one regression on the tables. Their
own effects are independent, except that the survey has seen their mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.microsim.between_areas import WORKING_CORRELATION
from smallarea.microsim.domains import Domains
from smallarea.microsim.mse_parts import Parts
from smallarea.microsim.own_sample import OwnSample
from smallarea.numerics.area_effects import SeenEffects
from smallarea.results.factors import Factors, fingerprint, one_each
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.executors import spans
from smallarea.runtime.groups import summing

#: A longer signature is folded to this length, which keeps distances to about two percent.
SIGNATURE_LENGTH = 2_048
#: Rows worked on at once, so that they stay in the cache.
BLOCK_ROWS = 512


@dataclass(frozen=True)
class SharedSampling:
    """The sampling error that domains share, as if their weights were linear in the tables."""

    domains: Domains
    #: For each area, the sum of its weights and of their squares.
    sums: Floats

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats]:
        """Each area's loadings on its pool's regression, and those of each pool itself."""
        problem, known = self.domains.problem, np.flatnonzero(self.domains.known_cells)
        weights, pool = problem.weights, problem.pools.of_area
        members = one_each(problem.pools.of_record, int(problem.pools.of_record.max()) + 1)
        columns = sparse.hstack([problem.linked.matrix[:, known], members], "csr")
        sizes = members.T @ weights
        means = divide(
            (members.T @ (columns * weights[:, None]))[:, : len(known)].toarray(),
            sizes[:, None],
            0.0,
        )
        # A constant, and each column less its pool's mean.
        centering = np.block(
            [[np.zeros((len(known), 1)), np.eye(len(known))], [np.ones((len(means), 1)), -means]]
        )
        masses = (weights / weights.sum(), weights**2 / (weights @ weights))
        first, second = (centering.T @ _cross_products(columns, m) @ centering for m in masses)
        inverse = _power(first, -1)
        root = _power(inverse @ second @ inverse, 0.5)
        precision = divide(np.sqrt(members.T @ weights**2), sizes, 0.0)
        loadings = np.empty((len(pool), len(root)))
        for span in spans(len(pool), BLOCK_ROWS):
            rows = slice(span.start, span.stop)
            totals = self.sums[rows, :1]
            gaps = self.domains.totals[rows].take(known, axis=1) - totals * means[pool[rows]]
            loadings[rows] = (totals * root[0] + gaps @ root[1:]) * precision[pool[rows], None]
        return loadings, root[0]

    @cached_property
    def basis(self) -> Any:
        """A row of length one for each domain, with a block of columns for each pool."""
        domains, pools = self.domains, self.domains.problem.pools
        if pools.level is None:
            rows = domains.level.sums(self._whitened[0])
            return (rows * divide(1, np.linalg.norm(rows, axis=1), 0.0)[:, None]).astype(np.float32)
        if domains.are_sampled_whole:
            return sparse.eye_array(len(domains), format="csr")
        # A domain's areas in one pool make one block of its row.
        count = int(pools.of_record.max()) + 1
        blocks, of_area = np.unique(
            domains.level.of_area.astype(np.int64) * count + pools.of_area, return_inverse=True
        )
        rows, domain = summing(of_area, len(blocks)) @ self._whitened[0], blocks // count
        lengths = np.sqrt(np.bincount(domain, np.einsum("ij,ij->i", rows, rows)))
        rows *= divide(1, lengths, 0.0)[domain, None]
        return self._in_blocks(rows, blocks % count, np.bincount(domain, minlength=len(domains)))

    @cached_property
    def share(self) -> Floats:
        """Of each domain's sampling variance. The rest is from weights that are not linear."""
        if self.domains.are_sampled_whole or len(self.domains) < len(self.sums):
            return np.ones(len(self.domains))
        linear = np.einsum("ij,ij->i", self._whitened[0], self._whitened[0])
        return self.domains.level.sums(np.minimum(divide(linear, self.sums[:, 1], 0.0), 1))

    def of_pools(self) -> Any:
        """A row for each pool: the direction of its own total's error, in the basis's columns."""
        pools, constant = self.domains.problem.pools, self._whitened[1]
        count = int(pools.of_record.max()) + 1
        if self.domains.are_sampled_whole and pools.level is not None:
            held = np.bincount(pools.of_record, self.domains.problem.weights**2)
            domain = np.zeros(count, dtype=np.intp)
            domain[pools.of_area] = self.domains.level.of_area
            used = np.isin(np.arange(count), pools.of_area) * held
            share = divide(used, np.bincount(domain, used)[domain], 0.0)
            return one_each(domain, len(self.domains), np.sqrt(share))
        unit = constant / np.linalg.norm(constant)
        return self._in_blocks(np.tile(unit, (count, 1)), np.arange(count), np.ones(count, np.intp))

    def _in_blocks(self, blocks: Floats, pool: Ints, in_each_row: Ints) -> Any:
        width, count = blocks.shape[1], int(self.domains.problem.pools.of_record.max()) + 1
        columns = (pool.astype(np.int64)[:, None] * width + np.arange(width)).ravel()
        entries = blocks.ravel(), columns, np.append(0, np.cumsum(in_each_row)) * width
        return sparse.csr_array(entries, shape=(len(in_each_row), count * width))


def _cross_products(columns: sparse.csr_array, weights: Floats) -> Floats:
    """Unless the rows are very sparse, dense blocks of them are several times as quick."""
    if columns.nnz < columns.shape[0] * columns.shape[1] / 20:
        return (columns.T @ (columns * weights[:, None])).toarray()
    sums = np.zeros((columns.shape[1],) * 2)
    for span in spans(len(weights), BLOCK_ROWS):
        block = columns[span.start : span.stop].toarray()
        block *= np.sqrt(weights[span.start : span.stop, None])
        sums += block.T @ block
    return sums


def _power(matrix: Floats, power: float) -> Floats:
    """Of a symmetric matrix, in the directions where it is not singular."""
    values, axes = np.linalg.eigh(matrix)
    kept = values > 1e-11 * values[-1]
    return (axes[:, kept] * values[kept] ** power) @ axes[:, kept].T


def joint_errors(
    domains: Domains,
    shared: SharedSampling,
    parts: Sequence[Parts],
    own: OwnSample | None,
    **described: Any,
) -> JointErrors:
    """`described` is what `JointErrors.of` takes beside the errors: `sizes`, `adds` and so on."""
    problem = domains.problem

    def stacked(name: str) -> Floats:
        columns = [np.broadcast_to(getattr(part, name), len(domains)) for part in parts]
        return np.nan_to_num(np.column_stack(columns))

    sketch = _sketcher(len(problem.order))
    by_record = [(np.sqrt(problem.weights) * part.residuals)[problem.order] for part in parts]
    of_records = np.array([sketch @ values for values in by_record])
    terms = list(_sampling(domains, shared, parts, of_records))
    seen, sampled = _seen(domains)
    terms += _between(domains, parts, stacked("between"), sampled, sketch)
    terms += seen.factors(np.sqrt(stacked("own")), of_records, "own")
    if own is not None:
        of_pool = sparse.csr_array(shared.of_pools())[domains.pool]
        terms.append(Factors.of_grid(of_pool, stacked("pool"), of_records, "sampling"))
        noise = SeenEffects(seen.codes, seen.pool, own.shares, own.spreads)
        terms += noise.factors(np.sqrt(stacked("noise")), of_records, "own sample")
    # These are known with their signs, or come from one estimate, so each adds up over areas.
    for name in ("bias", "selection", "narrowing"):
        if (values := stacked(name)).any():
            terms.append(Factors(values.reshape(-1, 1), source=name))
    matrix = problem.linked.matrix[problem.order]
    records = (problem.weights[problem.order], problem.pools.of_record[problem.order])
    return JointErrors.of(
        *terms,
        own=stacked("sampling") * (1 - shared.share[:, None]) * (parts[0].replicates is None),
        signatures=of_records,
        fit=fingerprint(matrix.indptr, matrix.indices, *records, domains.level.name),
        levels=problem.linked.geography.above(domains.level),
        **described,
    )


def _sampling(
    domains: Domains, shared: SharedSampling, parts: Sequence[Parts], signatures: Floats
) -> Iterator[Factors]:
    if parts[0].replicates is not None:
        errors = np.stack([np.asarray(part.replicates) for part in parts], axis=1)
        yield Factors.of_replicates(errors * np.sqrt(errors.shape[-1]))
        return
    scales = np.sqrt(np.column_stack([part.sampling for part in parts]) * shared.share[:, None])
    regression = Factors.of_grid(shared.basis, scales, signatures, "sampling")
    yield regression
    for at, part in enumerate(parts):
        for number, line in enumerate(part.lines):
            rows = np.zeros(scales.shape)
            rows[:, at] = line.slopes
            picks = one_each(np.zeros(rows.size, dtype=np.intp), 1, rows.ravel())
            picks.eliminate_zeros()
            along = line.covariances[None, :] @ shared.of_pools()
            yield replace(regression, loadings=along, picks=picks)
            rest = np.sqrt(max(line.variance - np.square(along).sum(), 0))
            yield Factors(np.full((1, 1), rest), picks, f"line {number}")


def _sketcher(length: int) -> Any:
    """Adds entries into few, with signs at random, which keeps the angles between vectors."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], length)
    return one_each(np.arange(length) % SIGNATURE_LENGTH, min(length, SIGNATURE_LENGTH), signs).T


def _between(
    domains: Domains, parts: Sequence[Parts], between: Floats, seen: SeenEffects, sketch: Any
) -> list[Factors]:
    """The areas' effects, with two figures' correlated as pairs of records in one area show.

    The products of pairs are those of the areas' sums less those of the records, so a change gets
    a correlation of its own. That is pulled toward the figure's by enough to keep it above zero.
    """
    order, groupings = domains.problem.order, domains.groupings()
    group = groupings[0].group[order].astype(np.intp) if groupings else np.full(len(order), -1)
    is_used = (group >= 0) & (domains.problem.weights[order] > 0)
    group = pd.factorize(np.where(is_used, group, -1 - np.arange(len(order))))[0]
    counts = np.bincount(group)
    root = (counts > 1 if counts.max() > 1 else 1) / (1 + (counts - 1) * WORKING_CORRELATION)
    pairs = root**2 @ (counts * (counts - 1)) or 1.0
    chance = root**2 @ counts / pairs
    # The standard error of a correlation that is near zero, with what the sketch adds to it.
    error = np.sqrt(2 * root**4 @ (counts * (counts - 1))) / pairs
    error = np.hypot(error, 2 * chance * (len(order) > SIGNATURE_LENGTH) / SIGNATURE_LENGTH**0.5)
    of_sums, of_records, excess = [], [], np.zeros(len(parts))
    for at, part in enumerate(parts):
        by_record = root[group] * part.pooled_residuals[order]
        sums = np.bincount(group, by_record, len(order))
        of_sums.append(sketch @ sums)
        of_records.append(sketch @ by_record)
        if counts.max() > 1 and by_record.any() and part.correlation:
            gross = chance * (sums @ sums) / (by_record @ by_record)
            excess[at] = max(gross / (part.correlation + 2 * error) - 1, 0)
    added = seen.factors(np.sqrt(between * (1 + excess)), np.array(of_sums), "between")
    taken = seen.factors(np.sqrt(between * excess), np.array(of_records), "between, by chance")
    return [*added, *(replace(term, sign=-1) for term in taken)]


def _seen(domains: Domains) -> tuple[SeenEffects, SeenEffects]:
    """For the domains' own units, and for their effects. Without area codes neither is known."""
    pool, of_record, codes = domains.pool, domains.problem.pools.of_record, domains.level.units.text
    if domains.home is None:
        return (SeenEffects(codes, pool, np.zeros(len(pool))),) * 2
    weights, cluster = domains.problem.weights, domains.survey.sampling.cluster
    weights = divide(weights, np.bincount(of_record, weights)[of_record], 0.0)
    sampled = floats(np.bincount(domains.home + 1, weights, len(domains) + 1)[1:])
    seen = SeenEffects.of(codes, pool, domains.size, floats(np.bincount(pool, sampled)[pool]))
    allowed = np.bincount(of_record, weights * np.bincount(cluster, weights)[cluster])
    return seen, seen.as_sampled(sampled, floats(allowed[pool]))
