"""What supplied replicate weights show of a design that the file does not declare."""

from __future__ import annotations

import numpy as np

from smallarea.runtime.arrays import Floats, Ints, divide

#: The most replicate weights that are held in one batch of domains.
BATCH_ENTRIES = 2_000_000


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
    for size in np.unique(sizes[sizes > 1]):
        alike = np.flatnonzero(sizes == size)
        batches = -(-len(alike) * size * len(scales) // BATCH_ENTRIES)
        for domains in np.array_split(alike, min(batches, len(alike))):
            units = used[starts[domains, None] + np.arange(size)]
            moves = supplied[:, record[units]] * (share[units] / weights[record[units]])
            totals = moves.sum(axis=2, keepdims=True)
            moves = (moves * divide(1, totals, 0.0) - share[units]) * (totals != 0)
            moves = np.moveaxis(moves * np.sqrt(scales)[:, None, None], 0, 1)
            if size < len(scales):
                moves = moves.transpose(0, 2, 1)
            moves = np.ascontiguousarray(moves)
            form = moves @ moves.transpose(0, 2, 1)
            squares = np.einsum("dij,dij->d", form, form)
            expected[domains] = np.einsum("dii->d", form)
            freedom[domains] = divide(expected[domains] ** 2, squares, 0.0)  # Satterthwaite's
    return freedom, expected
