"""What supplied replicate weights show of a design that the file does not declare."""

from __future__ import annotations

import numpy as np

from smallarea.runtime.arrays import Floats, Ints, divide

#: The most replicate weights that are held in one batch of domains.
BATCH_ENTRIES = 200_000


def clusters_of(supplied: Floats, weights: Floats) -> Ints:
    """Records whose weights move together in every replicate are one cluster."""
    mixture = np.random.default_rng(0).uniform(1, 2, len(supplied))
    marks = divide(mixture @ supplied, weights * mixture.sum(), 0.0)
    order = np.argsort(marks, kind="stable")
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
    used = used[np.argsort(domain[used], kind="stable")]
    sizes = np.bincount(domain[used], minlength=count)
    starts, (freedom, expected) = np.cumsum(sizes) - sizes, np.zeros((2, count))
    # A row a record. Single precision is ample for counting degrees of freedom.
    factors, inverse = np.empty(supplied.shape[::-1], np.float32), divide(1, weights, 0.0)
    for start in range(0, len(weights), 2_000):
        block = slice(start, start + 2_000)
        factors[block] = (supplied[:, block] * inverse[block]).T
    roots = np.sqrt(scales).astype(np.float32)
    for size in np.unique(sizes[sizes > 1]):
        alike = np.flatnonzero(sizes == size)
        batches = -(-len(alike) * size * len(scales) // BATCH_ENTRIES)
        for domains in np.array_split(alike, min(batches, len(alike))):
            units = used[starts[domains, None] + np.arange(size)]
            own = share[units, None].astype(np.float32)
            moves = factors[record[units]] * own
            totals = moves.sum(axis=1, keepdims=True)
            moves *= (roots * divide(1, totals, 0.0)).astype(np.float32)
            moves -= own * (roots * (totals != 0))
            turned = moves.transpose(0, 2, 1)
            form = moves @ turned if size < len(scales) else turned @ moves
            squares = np.einsum("dij,dij->d", form, form, dtype=float)
            expected[domains] = np.einsum("dii->d", form)
            freedom[domains] = divide(expected[domains] ** 2, squares, 0.0)  # Satterthwaite's
    return freedom, expected
