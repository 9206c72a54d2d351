"""How far areas' tables stray from their source's, in the directions that the margins leave free.

With information H in those directions and a covariance S of the error in an area's logits, its
counts have covariance H S H + H. The last term is the chance variation of a finite population.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.tables.combinations import combine, one_of_each, sum_columns
from smallarea.tables.engine import scale_tables
from smallarea.tables.logits import Logits, fit_covariance, invert, normal_equations, trace_products

#: The most numbers in one stack of matrices, a matrix an area.
MOST_ENTRIES = 1 << 22
#: Pairs of records must share an area in at least this many areas.
FEWEST_AREAS = 3


@dataclass(frozen=True)
class Freedom:
    logits: Logits
    #: Each cell's column in each of the areas' own margins.
    margins: list[Ints]
    #: Orthonormal bases of the coordinates that the margins fix, and of the rest.
    fixed: Floats
    free: Floats

    @classmethod
    def of(cls, logits: Logits, margins: list[Ints]) -> Freedom:
        directions = sum(
            (sums := sum_columns(logits.basis.T, at, int(at.max()) + 1)) @ sums.T for at in margins
        )
        values, axes = np.linalg.eigh(directions)
        return cls(logits, margins, axes[:, values > 1e-9], axes[:, values <= 1e-9])

    @property
    def cell_basis(self) -> Floats:
        return self.logits.basis @ self.free

    @property
    def components(self) -> dict[str, Floats]:
        """Those of the logits that the margins do not absorb."""
        seen = {name: self.restrict(part) for name, part in self.logits.components.items()}
        return {name: part for name, part in seen.items() if np.abs(part).max() > 1e-9}

    @property
    def most_areas(self) -> int:
        return max(MOST_ENTRIES // self.logits.basis.size, 16)

    def restrict(self, covariance: Floats) -> Floats:
        return self.free.T @ covariance @ self.free

    def information(self, tables: Floats) -> tuple[Floats, Floats]:
        """Each table's H, and the map that takes a residual's coordinates to its free part."""
        full = self.logits.information(tables)
        cross = full @ self.fixed
        spill = self.fixed @ invert(self.fixed.T @ cross) @ cross.swapaxes(1, 2) @ self.free
        return self.free.T @ full @ (self.free - spill), self.free - spill

    def variances(self, tables: Floats, group: Ints, errors: Floats, spread: Floats) -> Floats:
        """Each cell's variance from its group's `errors`, from the `spread`, and from chance."""
        basis, result = self.cell_basis, np.empty((3, len(tables), tables[0].size))
        for block in blocks(len(tables), self.most_areas):
            slopes = basis @ self.information(tables[block])[0]
            others = (slopes @ errors[group[block]], slopes @ spread, basis[None])
            result[:, block] = [(slopes * other).sum(axis=2) for other in others]
        return np.where(tables > 0, np.maximum(result, 0).reshape(3, *tables.shape), 0.0)


def blocks(count: int, length: int) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, count, length))


def _manageable(usable: Ints, keys: Ints, freedom: Freedom) -> Ints:
    """For a wide table, a pseudo-random part of the areas that their order does not affect."""
    return usable[np.argsort(keys[usable])[: 4 * freedom.most_areas]]


def from_census(tables: Floats, group: Ints, keys: Ints, freedom: Freedom) -> Floats | None:
    """Repeat the method on tables that are known, and fit S to its errors there.

    S is their second moment, so it includes the bias of pooling areas that differ in composition.
    """
    flat = tables.reshape(len(tables), -1)
    pooled = sum_columns(flat.T, group, int(group.max()) + 1).T
    areas = _manageable(np.flatnonzero(flat.any(axis=1)), keys, freedom)
    if len(areas) < len(np.unique(group[areas])) + FEWEST_AREAS - 1:
        return None
    margins = [(at, sum_columns(flat[areas], at, int(at.max()) + 1)) for at in freedom.margins]
    fitted = scale_tables(pooled, group[areas], margins)
    information = freedom.information(fitted.reshape(-1, *tables.shape[1:]))[0]
    residuals = (flat[areas] - fitted) @ freedom.cell_basis
    sides = np.concatenate([information, residuals[..., None]], axis=2)

    def equations(covariance: Floats, components: Floats) -> tuple[Floats, Floats]:
        solved = np.linalg.solve(np.eye(len(covariance)) + information @ covariance, sides)
        return normal_equations(solved[..., -1], solved[..., :-1], covariance, components)

    return fit_covariance(equations, np.array(list(freedom.components.values())), len(areas))


@dataclass(frozen=True)
class Records:
    """A sample's rows. `squares` sums the squared weights of the records in a row."""

    area: Ints
    cell: Ints
    weights: Floats
    squares: Floats
    #: Pairs in one cluster are left out. None if every record was drawn alone.
    cluster: Ints | None
    design_effect: float = 1.0


def from_sample(
    records: Records, tables: Floats, errors: Floats, group: Ints, keys: Ints, freedom: Freedom
) -> Floats | None:
    """Fit S to the products of residuals of different records in one area.

    With h = H / N, such a product has mean h (S - V) h. V, the error of the source (`errors`),
    enters negatively because the source was estimated from these records.
    """
    records, sizes, pairs = _in_effective_units(records, len(tables))
    totals = tables.sum(axis=(1, 2))
    areas = _manageable(np.flatnonzero((pairs > 1e-6) & (totals > 0)), keys, freedom)
    if len(areas) < FEWEST_AREAS:
        return None
    information, free_part = freedom.information(tables[areas])
    unit = information / totals[areas, None, None]
    products = _pair_products(records, areas, tables, free_part, freedom.logits)
    products += pairs[areas, None, None] * (unit @ errors[group[areas]] @ unit)

    def equations(covariance: Floats, components: Floats) -> tuple[Floats, Floats]:
        # The inverse variance of an area's mean residual weights it, and whitens its products.
        spread = unit + sizes[areas, None, None] * (unit @ covariance @ unit)
        whiten = unit @ invert(spread)
        excess = (whiten @ products @ whiten.swapaxes(1, 2)).sum(axis=0)
        weights = np.sqrt(pairs[areas, None, None]) * (whiten @ unit)
        return trace_products(weights, components) / 2, np.tensordot(components, excess, axes=2) / 2

    return fit_covariance(equations, np.array(list(freedom.components.values())), len(areas))


def _in_effective_units(records: Records, areas: int) -> tuple[Records, Floats, Floats]:
    """Weights that add up to each area's effective size, those sizes, and its pairs' weight."""
    area, weights, squares, cluster = (
        records.area,
        records.weights,
        records.squares,
        records.cluster,
    )
    totals = np.bincount(area, weights, areas)
    scale = divide(totals, np.bincount(area, squares, areas), 0.0) / records.design_effect
    weights, squares, sizes = weights * scale[area], squares * scale[area] ** 2, totals * scale
    alone = np.bincount(area, squares, areas)
    if cluster is not None:
        cluster, count = combine([area, cluster], [areas, int(cluster.max()) + 1], len(area))
        alone = np.bincount(
            area[one_of_each(cluster, count)], np.bincount(cluster, weights) ** 2, areas
        )
    return Records(area, records.cell, weights, squares, cluster), sizes, sizes**2 - alone


def _pair_products(
    records: Records, areas: Ints, tables: Floats, free_part: Floats, logits: Logits
) -> Floats:
    """For each of `areas`, the weighted sum over pairs of the outer product of their residuals."""
    from scipy import sparse

    position = np.full(len(tables), -1)
    position[areas] = np.arange(len(areas))
    rows = np.flatnonzero(position[records.area] >= 0)
    area, cell, cells = position[records.area[rows]], records.cell[rows], tables[0].size
    weights, flat = records.weights[rows], area * cells + cell
    counts = np.bincount(flat, weights, len(areas) * cells).reshape(-1, cells)
    pairs = counts[:, :, None] * counts[:, None, :]
    if records.cluster is None:
        own = np.bincount(flat, records.squares[rows], counts.size).reshape(-1, cells)
        pairs[:, np.arange(cells), np.arange(cells)] -= own
    else:
        cluster = records.cluster[rows]
        clusters = int(cluster.max()) + 1
        left = sparse.csr_array((weights, (flat, cluster)), shape=(counts.size, clusters))
        right = sparse.csr_array((weights, (cluster, cell)), shape=(clusters, cells))
        pairs -= (left @ right).toarray().reshape(pairs.shape)
    own_tables = tables[areas]
    sizes = own_tables.sum(axis=2, keepdims=True)
    by_row = logits.basis.reshape(*tables.shape[1:], -1)
    means = np.einsum("aij,ijd->aid", divide(own_tables, sizes, 0.0), by_row)
    # A record in a cell that the margins rule out says nothing about the free directions.
    residuals = (by_row - means[:, :, None]) * (own_tables > 0)[..., None]
    residuals = residuals.reshape(len(areas), cells, -1) @ free_part
    return residuals.swapaxes(1, 2) @ pairs @ residuals
