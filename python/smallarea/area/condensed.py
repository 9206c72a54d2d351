"""Many areas as a few, for refits of the Fay-Herriot model.

An area's weight is a smooth function of the log of its sampling variance, whatever the area
variance. So each sum over areas equals, to about nine digits, a sum over a few Chebyshev nodes,
among which the areas' squares and products are shared out once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from smallarea.area.components import Regression, Sample
from smallarea.runtime.arrays import Flags, Floats, Ints
from smallarea.runtime.executors import spans

#: Each panel of the log sampling variance is at most this wide, and has this many nodes.
PANEL_WIDTH, NODES = 1.5, 11
#: Areas taken together, so that their arrays stay in the cache.
BLOCK = 1_024


@dataclass(frozen=True, kw_only=True)
class CondensedSample(Sample):
    """`sampling` has the nodes. `basis` and `direct` hold, by set and node, sums of x x' and x y.

    The sums that do not involve y may be given once for all sets.
    """

    areas: Floats
    squares: Floats

    def sets(self, which: Ints) -> CondensedSample:
        sums = {name: getattr(self, name) for name in ("basis", "direct", "areas", "squares")}
        return replace(self, **{k: v[which] if len(v) > 1 else v for k, v in sums.items()})

    @property
    def count(self) -> Floats:
        return self.areas.sum(axis=1)

    def regression(self, variance: Floats) -> Regression:
        return CondensedRegression(self, variance)

    def spread(self) -> float:
        return (self.squares.sum(axis=1) / (self.count - self.basis.shape[-1] - 1)).max()


class CondensedRegression(Regression):
    sample: CondensedSample

    def __init__(self, sample: CondensedSample, variance: Floats) -> None:
        self.sample, self.variance = sample, variance
        self.weights = 1 / (variance[:, None] + sample.sampling)
        self.covariance = np.linalg.inv(self._gram(self.weights))
        self.beta = (self.covariance @ self._products(self.weights)[:, :, None])[:, :, 0]

    def _gram(self, weights: Floats) -> Floats:
        sums = self.sample.basis
        flat = weights[:, None] @ sums.reshape(*sums.shape[:2], -1)
        return flat.reshape(-1, *sums.shape[2:])

    def _products(self, weights: Floats) -> Floats:
        return (weights[:, None] @ self.sample.direct)[:, 0]

    @cached_property
    def lost_trace(self) -> Floats:
        return (self.covariance * self._gram(self.weights**2)).sum(axis=(1, 2))

    def total(self, values: Floats) -> Floats:
        return (values * self.sample.areas).sum(axis=1)

    def squares(self, weights: Floats) -> Floats:
        slope = (self._gram(weights) @ self.beta[:, :, None])[:, :, 0] - 2 * self._products(weights)
        return (weights * self.sample.squares).sum(axis=1) + (self.beta * slope).sum(axis=1)


class Condenser:
    """For sets of direct estimates that share their covariates and sampling variances."""

    def __init__(self, basis: Floats, sampling: Floats, sampled: Flags) -> None:
        seen = np.flatnonzero(sampled)
        logs = np.log(sampling[seen])
        panels = max(int(np.ceil(np.ptp(logs) / PANEL_WIDTH)), 1)
        width = max(np.ptp(logs) / panels, 1e-3)
        place = (logs - logs.min()) / width
        panel, points = np.minimum(place.astype(int), panels - 1), chebpts1(NODES)
        to_nodes, used = np.linalg.inv(chebvander(points, NODES - 1)), np.unique(panel)
        self.nodes = np.exp(logs.min() + width * (used[:, None] + (points + 1) / 2)).ravel()
        #: Some areas of one panel, its nodes, the areas' covariates, and their share in each node.
        self._blocks: list[tuple[Ints, slice, Floats, Floats]] = []
        for number, each in enumerate(used):
            members = np.flatnonzero(panel == each)
            nodes = slice(number * NODES, (number + 1) * NODES)
            for span in spans(len(members), BLOCK):
                own = members[span.start : span.stop]
                shares = chebvander(2 * (place[own] - each) - 1, NODES - 1) @ to_nodes
                self._blocks.append((seen[own], nodes, basis[seen[own]], shares))
        self._terms = basis.shape[1]

    def __call__(self, direct: Floats, keep: Flags | None, center: Floats) -> CondensedSample:
        """Of the residuals from the coefficients `center`, which keeps the squares small."""
        shape, terms = (len(direct), len(self.nodes)), self._terms
        squares, products = np.zeros(shape), np.zeros((*shape, terms))
        areas = np.zeros((1 if keep is None else len(direct), len(self.nodes)))
        gram = np.zeros((*areas.shape, terms, terms))
        for rows, nodes, x, shares in self._blocks:
            y = direct.take(rows, axis=1) - x @ center
            shared_x = (shares[:, :, None] * x[:, None]).reshape(len(x), -1)
            areas[:, nodes] += shares.sum(axis=0)
            gram[:, nodes] += (shared_x.T @ x).reshape(NODES, terms, terms)
            if keep is not None:
                owner, at = np.nonzero(~keep.take(rows, axis=1))
                y[owner, at] = 0
                np.subtract.at(areas[:, nodes], owner, shares[at])
                lost = shared_x[at].reshape(-1, NODES, terms, 1) * x[at, None, None]
                np.subtract.at(gram[:, nodes], owner, lost)
            products[:, nodes] += (y @ shared_x).reshape(-1, NODES, terms)
            squares[:, nodes] += np.square(y, out=y) @ shares
        return CondensedSample(gram, self.nodes, products, areas=areas, squares=squares)
