"""Which donor goes to which recipient. Both are positions in the arrays of a `Pairing`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.numerics.chunks import joined
from smallarea.numerics.nearest import BATCH, DonorSearch, Metric, distinct_rows
from smallarea.runtime.arrays import Floats, Ints, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError
from smallarea.runtime.executors import spans
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work

#: The time of constrained matching grows about with the pairs of distinct rows in a class.
MOST_PAIRS = 10**10
#: A piece below this share of the smaller of its two records is rounding.
DUST = 1e-7
#: An imputation, and a run of recipients.
Chunk = tuple[int, range]


@dataclass(frozen=True)
class Pairing:
    """Both sides are sorted by class, which is the last column of their features."""

    recipients: Floats
    recipient_weights: Floats
    donors: Floats
    donor_weights: Floats
    metric: Metric
    k: int
    seed: int
    resample: bool
    #: Each donor's, if they were sampled in clusters.
    clusters: Ints | None

    def links(self, constrained: bool, imputations: int, resources: Resources) -> Arrays:
        """Each link's `imputation`, `recipient`, `donor`, `distance` and `share`."""
        runs = spans(len(self.recipients), BATCH)
        if constrained:
            starts = np.unique(self.recipients[:, -1], return_index=True)[1].tolist()
            runs = list(map(range, starts, [*starts[1:], len(self.recipients)]))
        chunks = [(imputation, run) for imputation in range(imputations) for run in runs]
        kernel, sizes = _transported if constrained else _drawn, [len(run) for _, run in chunks]
        parts = resources.run(kernel, self, chunks, "Matching", sizes=sizes)
        counts = [len(part["donor"]) for part in parts]
        return joined(parts) | {"imputation": np.repeat([chunk[0] for chunk in chunks], counts)}

    def pool(self, chunk: Chunk) -> Ints:
        """The donors in the chunk's classes: themselves, or a bootstrap sample of them."""
        imputation, run = chunk
        classes = self.donors[:, -1]
        first = np.searchsorted(classes, self.recipients[run.start, -1], side="left")
        end = np.searchsorted(classes, self.recipients[run.stop - 1, -1], side="right")
        if not self.resample:
            return np.arange(first, end)
        # Each donor has its own place in the stream, so every chunk sees the same sample.
        rng = np.random.Generator(np.random.PCG64([self.seed, imputation, 0]).advance(int(first)))
        low = np.searchsorted(classes, classes[first:end], side="left")
        high = np.searchsorted(classes, classes[first:end], side="right")
        drawn = np.sort(low + (rng.random(end - first) * (high - low)).astype(np.intp))
        if self.clusters is None:
            return drawn
        count, rng = int(self.clusters.max()) + 1, np.random.default_rng([self.seed, imputation, 2])
        copies = np.bincount(rng.integers(count, size=count), minlength=count)[self.clusters]
        # A class that the clusters leave with too few donors keeps its own sample.
        is_short = np.bincount(low - first, copies[first:end])[low - first] < self.k
        copies = np.where(
            is_short, np.bincount(drawn - first, minlength=end - first), copies[first:end]
        )
        return np.repeat(np.arange(first, end), copies)

    def stream(self, chunk: Chunk) -> np.random.Generator:
        return np.random.default_rng([self.seed, chunk[0], 1, chunk[1].start])


def _drawn(pairing: Pairing, chunk: Chunk, work: Work) -> Arrays:
    run, pool = chunk[1], pairing.pool(chunk)
    search = DonorSearch(pairing.donors[pool], pairing.metric)
    found = search.neighborhoods(pairing.recipients[run.start : run.stop], pairing.k, work=work)
    uniforms = pairing.stream(chunk).random((len(run), 3))
    donor, distance = found.draw(uniforms, pairing.donor_weights[pool])
    recipient, share = np.arange(run.start, run.stop), np.ones(len(run))
    return {"recipient": recipient, "donor": pool[donor], "distance": distance, "share": share}


def _transported(pairing: Pairing, chunk: Chunk, work: Work) -> Arrays:
    """Identical rows are moved as one, and their flows are then dealt out in random order."""
    run, rng = chunk[1], pairing.stream(chunk)
    pool, copies = np.unique(pairing.pool(chunk), return_counts=True)
    points = pairing.recipients[run.start : run.stop]
    supply = pairing.recipient_weights[run.start : run.stop]
    demand = pairing.donor_weights[pool] * copies
    search = DonorSearch(pairing.donors[pool], pairing.metric)
    firsts, like = distinct_rows(points)
    masses = floats(np.bincount(like, supply)), floats(np.bincount(search.patterns, demand))
    if (pairs := len(masses[0]) * len(masses[1])) > MOST_PAIRS:
        raise InputError(
            f"Constrained matching would weigh {pairs:,} pairs of distinct records in one class. "
            "Split the files with within=, or round the columns in on=."
        )
    query, pattern, mass, distance = search.transport(points[firsts], *masses, work.silent())
    recipient, flow, mass = _dealt(supply, like, mass, query, rng)
    donor, piece, mass = _dealt(demand, search.patterns, mass, pattern[flow], rng)
    recipient = recipient[piece]
    work.advance(len(run))
    return {
        "recipient": run.start + recipient,
        "donor": pool[donor],
        "distance": distance[flow[piece]],
        "share": mass / np.bincount(recipient, mass)[recipient],
    }


def _dealt(
    weights: Floats, group: Ints, flows: Floats, flow_group: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """Share each group's flows among its records. Gives each piece's record, flow and mass."""
    sides = []
    for masses, groups in ((weights, group), (flows, flow_group)):
        order = np.lexsort((rng.random(len(groups)), groups))
        # Each group fills one unit of a line, so that rounding cannot pass to the next.
        shares = (masses / np.bincount(groups, masses)[groups])[order]
        ends = np.cumsum(shares, dtype=np.longdouble)
        last = np.flatnonzero(np.diff(groups[order].astype(np.int64), append=-1))
        within = ends - np.append(0, ends[last])[groups[order]]
        sides.append((order, shares, groups[order] + within / within[last][groups[order]]))
    cuts = np.union1d(sides[0][2], sides[1][2])
    lengths = np.diff(cuts, prepend=0).astype(np.float64)
    at = [np.searchsorted(ends, cuts) for _, _, ends in sides]
    kept = lengths > DUST * np.minimum(sides[0][1][at[0]], sides[1][1][at[1]])
    record, flow = sides[0][0][at[0][kept]], sides[1][0][at[1][kept]]
    return record, flow, lengths[kept] * np.bincount(flow_group, flows)[flow_group[flow]]
