"""Nodes and weights for a posterior in a few dimensions, from its mode and its curvature."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from smallarea.runtime.arrays import Floats

#: The log density at a point, given the number of an earlier node that is near it, and perhaps of
#: two that are the same step apart. Nodes are numbered in the order of the calls, from the mode.
Density = Callable[[Floats, Sequence[int]], float]
#: By dimension: the lattice's step in deviations, and the fall in log density at which it ends.
LATTICES = {0: (1.0, 0.0), 1: (0.75, 8.0), 2: (1.0, 5.0), 3: (1.4, 4.5)}
#: A direction with a smaller deviation is nearly normal, and steps of 1.5 integrate it well.
SHARP = 0.15
LONGEST_STEP, MAX_NODES = 1.25, 1_000
#: Where nodes are dear, steps are this much longer, and the lattice ends this much sooner.
COARSE, SHALLOW = 1.5, 1.0
#: Of the Student distribution that proposes nodes in more dimensions.
FREEDOM = 5
NODES_A_DIMENSION, ROUNDS, ENOUGH = 30, 5, 100


def integrate(
    density: Density, mode: Floats, values: Floats, vectors: Floats, is_dear: bool
) -> Floats:
    """Each node's weight. `values` and `vectors` decompose the negative Hessian."""
    if len(mode) in LATTICES:
        logs = _lattice(density, mode, values**-0.5, vectors, is_dear)
    else:
        logs = _importance_sample(density, mode, values**-0.5, vectors)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _lattice(
    density: Density, mode: Floats, deviations: Floats, vectors: Floats, is_dear: bool
) -> Floats:
    """The trapezoid rule, grown outwards from the highest node, so it follows any skew or bend."""
    step, depth = LATTICES[len(mode)]
    stretch = COARSE if is_dear else 1.0
    steps = np.minimum(min(step * stretch, 1.5) * deviations, LONGEST_STEP * stretch)
    axes = vectors * np.where(deviations < SHARP, 1.5 * deviations, steps)
    depth -= SHALLOW * is_dear
    logs, origin = [density(mode, [0])], (0,) * len(mode)
    seen, edge, top = {origin: 0}, [(-logs[0], 0, origin)], logs[0]
    moves = list(product(range(len(mode)), (-1, 1)))
    while edge and -edge[0][0] > top - depth and len(logs) < MAX_NODES:
        _, number, place = heapq.heappop(edge)
        for axis, side in moves:
            if (beside := _moved(place, axis, side)) not in seen:
                around = (_moved(place, *move) for move in moves)
                pairs = ((start, _moved(start, axis, side)) for start in around)
                parallel = next(
                    ([seen[a], seen[b]] for a, b in pairs if a in seen and b in seen), []
                )
                seen[beside] = len(logs)
                logs.append(density(mode + axes @ beside, [number, *parallel]))
                heapq.heappush(edge, (-logs[-1], len(logs) - 1, beside))
                top = max(top, logs[-1])
    return np.array(logs)


def _moved(place: tuple[int, ...], axis: int, side: int) -> tuple[int, ...]:
    return (*place[:axis], place[axis] + side, *place[axis + 1 :])


def _importance_sample(
    density: Density, mode: Floats, deviations: Floats, vectors: Floats
) -> Floats:
    """Rounds of antithetic nodes, each proposed by the moments so far, and weighed against all.

    The nodes are a fixed rule, so they take no seed.
    """
    rng, size = np.random.default_rng(0), len(mode)
    density(mode, [0])
    center, root = mode, vectors * deviations
    points, logs, proposals = np.empty((0, size)), np.empty(0), []
    for _ in range(ROUNDS):
        half = rng.normal(size=(NODES_A_DIMENSION * size // 2, size))
        half /= np.sqrt(rng.chisquare(FREEDOM, (len(half), 1)) / FREEDOM)
        fresh = center + np.vstack([half, -half]) @ root.T
        points, logs = np.vstack([points, fresh]), np.r_[logs, [density(at, [0]) for at in fresh]]
        proposals.append((center, root))
        ratios = logs - np.logaddexp.reduce([_student(points, *each) for each in proposals])
        weights = np.exp(ratios - np.logaddexp.reduce(ratios))
        if (effective := 1 / (weights @ weights)) > ENOUGH:
            break
        trust, mean = effective / (effective + size), weights @ points
        spread = ((points - mean).T * weights) @ (points - mean)
        center = trust * mean + (1 - trust) * center
        root = np.linalg.cholesky(trust * spread + (1 - trust) * root @ root.T)
    return np.r_[-np.inf, ratios]


def _student(points: Floats, center: Floats, root: Floats) -> Floats:
    squares = (np.linalg.solve(root, (points - center).T) ** 2).sum(axis=0)
    return -(FREEDOM + len(center)) / 2 * np.log1p(squares / FREEDOM) - np.linalg.slogdet(root)[1]
