"""What supplied replicate weights show of a design that the file does not declare."""

from __future__ import annotations

import numpy as np

from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.groups import grouped_order

#: The most replicate weights that are held in one batch of domains.
BATCH_ENTRIES = 200_000


def clusters_of(supplied: Floats, weights: Floats) -> Ints:
    """Records whose weights move together in every replicate are one cluster."""
    mixture = np.random.default_rng(0).uniform(1, 2, len(supplied))
    marks = divide(mixture @ supplied, weights * mixture.sum(), 0.0)
    order = np.argsort(marks)
    cluster = np.empty(len(marks), dtype=np.intp)
    cluster[order] = np.cumsum(np.diff(marks[order], prepend=marks[order[0]]) > 1e-11)
    return cluster


def freedom_and_expectation(
    supplied: Floats,
    scales: Floats,
    weights: Floats,
    record: Ints,
    domain: Ints,
    share: Floats,
    count: int,
) -> tuple[Floats, Floats]:
    """Of the replicate variance of each domain's mean, for independent values of variance one.

    That variance is a quadratic form in the values, whose rank is what the replicates can show:
    two, say, for three clusters, however many records and replicates there are.
    """
    used = np.flatnonzero(share > 0)
    sizes = np.bincount(domain[used], minlength=count)
    # Domains of one size lie side by side, so that a batch of them is a slice.
    used = used[grouped_order(domain[used])]
    used = used[grouped_order(sizes[domain[used]])]
    records, shares = record[used], share[used].astype(np.float32)
    factors = _factors(supplied, weights)
    roots, (freedom, expected) = np.sqrt(scales, dtype=np.float32), np.zeros((2, count))
    end = int((sizes == 1).sum())
    for size in np.unique(sizes[sizes > 1]):
        alike = np.flatnonzero(sizes == size)
        batches = -(-len(alike) * size * len(scales) // BATCH_ENTRIES)
        for domains in np.array_split(alike, min(batches, len(alike))):
            units = slice(end, end := end + len(domains) * size)
            own = shares[units].reshape(-1, size, 1)
            moves = factors.take(records[units], axis=0).reshape(-1, size, len(scales))
            totals = own.swapaxes(1, 2) @ moves
            moves *= (roots * divide(1, totals, 0.0)).astype(np.float32)
            moves -= roots * (totals != 0)
            moves *= own
            turned = moves.swapaxes(1, 2)
            form = moves @ turned if size < len(scales) else turned @ moves
            squares = np.einsum("dij,dij->di", form, form).sum(axis=1, dtype=float)
            expected[domains] = np.einsum("dii->d", form)
            freedom[domains] = divide(expected[domains] ** 2, squares, 0.0)  # Satterthwaite's
    return freedom, expected


def _factors(supplied: Floats, weights: Floats) -> np.ndarray:
    """Replicate weights over `weights`, a row a record. Single precision is ample for counting."""
    factors, inverse = np.empty(supplied.shape[::-1], np.float32), divide(1, weights, 0.0)
    step = max(BATCH_ENTRIES // 4 // len(supplied), 1)
    for first in range(0, len(weights), step):
        records = slice(first, first + step)
        factors[records] = (supplied[:, records] * inverse[records]).astype(np.float32).T
    return factors
