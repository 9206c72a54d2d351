"""A model's design as the kernel takes it: nested effects first, and every column standardized."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from smallarea import _core
from smallarea.numerics.latent.effects import Effect, SpatialEffect, orthonormal
from smallarea.numerics.latent.graph import Graph
from smallarea.runtime.arrays import Floats, Ints, floats, u32
from smallarea.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class _Block:
    """Variables that are eliminated together. A spatial effect has two such blocks."""

    effect: int
    groups: Ints
    count: int
    width: int
    weights: Floats | None = None
    graph: Graph | None = None

    def parents(self, other: _Block) -> Ints | None:
        """The group of `other` that holds each of its own, if there is just one."""
        parents = np.zeros(self.count, np.intp)
        parents[self.groups] = other.groups
        return parents if (parents[self.groups] == other.groups).all() else None


@dataclass(frozen=True)
class Placement:
    """Where one effect lies among the kernel's variables."""

    #: In a record's path.
    positions: Ints
    #: A row for each group.
    variables: Ints
    #: From the scaled variables to the effect in the caller's terms.
    to_terms: Floats
    #: Among the variance parameters.
    parameters: slice


class Structure:
    def __init__(
        self, x: Floats, effects: Sequence[Effect | SpatialEffect], weights: Floats
    ) -> None:
        self.effects = tuple(effects)
        blocks, nested = _ordered(self.effects)
        copies = _copies(blocks, nested)
        #: The product of the weights of a record's groups, and that times its own.
        self.record_copies = copies[0][blocks[0].groups] if blocks else np.ones(len(x))
        self.weights = weights * self.record_copies
        #: From the coefficients of `basis` to those of `x`.
        self.to_beta = self._standardizer(x, "fixed terms")
        self.basis = floats(x @ self.to_beta)
        repeated = [np.repeat(each, b.width) for each, b in zip(copies, blocks, strict=True)]
        self.copies = np.concatenate([np.empty(0), *repeated])
        self.width = sum(block.width for block in blocks)
        self.placements = self._placed(blocks)
        self._nested = sum(block.width for block in blocks[:nested])
        self._prior = _prior(blocks[nested:])
        entries = [
            (place.positions[i], place.positions[j])
            for effect, place in zip(self.effects, self.placements, strict=True)
            for i, j in effect.entries
        ]
        #: Where each variance parameter lies in the flattened factor.
        self.entries = np.array([i * self.width + j for i, j in entries], np.intp)
        self.is_diagonal = np.array([i == j for i, j in entries], bool)

    def _standardizer(self, columns: Floats, name: str) -> Floats:
        if (found := orthonormal(columns, self.weights)) is None:
            raise InputError(f"One of the {name} is a combination of the others. Remove it.")
        return found

    def _placed(self, blocks: list[_Block]) -> list[Placement]:
        starts = list(accumulate((block.width for block in blocks), initial=0))
        firsts = list(accumulate((block.width * block.count for block in blocks), initial=0))
        ends = accumulate((len(effect.entries) for effect in self.effects), initial=0)
        placements = []
        for index, (effect, span) in enumerate(zip(self.effects, pairwise(ends), strict=True)):
            own = [at for at, block in enumerate(blocks) if block.effect == index]
            positions = np.concatenate([np.arange(starts[at], starts[at + 1]) for at in own])
            variables = [np.arange(*firsts[at : at + 2]).reshape(effect.count, -1) for at in own]
            to_terms = np.ones((1, effect.width))
            if isinstance(effect, Effect) and effect.columns is not None:
                to_terms = self._standardizer(effect.columns, "terms of a random effect")
            placements.append(Placement(positions, np.hstack(variables), to_terms, slice(*span)))
        return placements

    @cached_property
    def layout(self) -> _core.LatentLayout:
        shape = len(self.basis), self.width
        z, paths = np.ones(shape), np.empty(shape, np.uint32)
        for effect, place in zip(self.effects, self.placements, strict=True):
            paths[:, place.positions] = place.variables[effect.groups]
            if isinstance(effect, Effect) and effect.columns is not None:
                z[:, place.positions] = effect.columns @ place.to_terms
        design = self.basis.ravel(), z.ravel(), paths.ravel()
        return _core.LatentLayout(shape[0], design, self._nested, self.copies, self._prior)

    @cached_property
    def prior_log_determinant(self) -> float:
        """The kernel's determinant when no effect varies, which normalizes a spatial prior."""
        if not any(isinstance(effect, SpatialEffect) for effect in self.effects):
            return 0.0
        sums = self.layout.sums((self.weights, self.weights), self.weights)
        normal = self.layout.normal(sums, np.zeros(self.width**2), np.empty(0))
        assert normal is not None, "the basis is orthonormal"
        return normal.totals()[0]

    def factor(self, theta: Floats) -> Floats:
        """The flattened matrix that scales a path."""
        factor = np.zeros(self.width**2)
        factor[self.entries] = theta
        return factor

    def roots(self, theta: Floats) -> list[Floats]:
        """For each effect, the map from a group's variables to its coefficients."""
        factor = self.factor(theta).reshape(self.width, self.width)
        return [at.to_terms @ factor[at.positions][:, at.positions] for at in self.placements]

    def group_covariances(self, normal: _core.LatentNormal) -> list[Floats]:
        """Of each group's variables, given the coefficients."""
        cells, variances = normal.covariances()
        cell, found = self.layout.cells(), []
        for effect, place in zip(self.effects, self.placements, strict=True):
            squares = variances[place.variables][:, :, None] * np.eye(effect.width)
            if effect.width > 1:
                groups, record = np.unique(effect.groups, return_index=True)
                paths = cells.reshape(-1, self.width, self.width)
                squares[groups] = paths[np.ix_(cell[record], place.positions, place.positions)]
            found.append(squares)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "layout"}


def _ordered(effects: Sequence[Effect | SpatialEffect]) -> tuple[list[_Block], int]:
    """The blocks in the order of elimination, and how many of them are nested in all the rest."""
    rest, structured = [], []
    for index, effect in enumerate(effects):
        if isinstance(effect, SpatialEffect):
            rest.append(_Block(index, effect.groups, effect.count, 1))
            structured.append(_Block(index, effect.groups, effect.count, 1, graph=effect.graph))
        else:
            rest.append(_Block(index, effect.groups, effect.count, effect.width, effect.weights))
    # Of two blocks with the same groups, the one with weights must hold the other.
    rest.sort(key=lambda b: (-np.count_nonzero(np.bincount(b.groups)), b.weights is not None))
    nested: list[_Block] = []
    while rest and all(rest[0].parents(other) is not None for other in rest[1:] + structured):
        nested.append(rest.pop(0))
    return nested + rest + structured, len(nested)


def _copies(blocks: list[_Block], nested: int) -> list[Floats]:
    """For each block's groups, the product of their weights and those of the groups above."""
    if any(block.weights is not None for block in blocks[nested:]):
        raise InputError("Groups can have weights only if they lie within every larger grouping.")
    copies = [np.ones(block.count) for block in blocks]
    for at in reversed(range(nested)):
        if (weights := blocks[at].weights) is not None:
            copies[at] *= weights
        if at + 1 < nested:
            copies[at] *= copies[at + 1][blocks[at].parents(blocks[at + 1])]
    return copies


def _prior(blocks: list[_Block]) -> tuple[Any, Any, Floats, Any]:
    """The precision of the variables that are not nested, and their constraints."""
    parts: list[tuple[Any, ...]] = [((), (), (), ())]
    first = constraints = 0
    for block in blocks:
        size = block.count * block.width
        if block.graph is None:
            each = np.arange(first, first + size)
            parts.append((each, each, np.ones(size), np.zeros(size)))
        else:
            lower, sets = block.graph.prior()
            sets = np.where(sets > 0, sets + constraints, 0)
            parts.append((lower.row + first, lower.col + first, lower.data, sets))
            constraints = max(constraints, sets.max())
        first += size
    rows, columns, values, sets = (np.concatenate(part) for part in zip(*parts, strict=True))
    return u32(rows), u32(columns), floats(values), u32(sets)
