"""How the errors of a `spree` result move together.

Areas with one source share the error in its interaction, and sources share that of the nation's.
Two cells of one area are taken to be correlated as they are in the average area.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.data.codes import Codes
from smallarea.numerics.area_effects import SeenEffects
from smallarea.results.factors import Factors, fingerprint, one_each
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.tables.combinations import sum_columns
from smallarea.tables.engine import scale_tables
from smallarea.tables.interaction import Interaction
from smallarea.tables.logits import invert
from smallarea.tables.spree_inputs import Inputs
from smallarea.tables.variation import Freedom, blocks


def joint_errors(
    inputs: Inputs,
    freedom: Freedom,
    interaction: Interaction,
    spread: Floats,
    tables: Floats,
    estimates: Floats,
    variances: Floats,
) -> JointErrors:
    """`variances` are from the source, from the `spread` about it and from chance, for `tables`."""
    sizes = np.broadcast_to(estimates.sum(axis=2, keepdims=True), estimates.shape)
    information = freedom.information(tables.mean(axis=0, keepdims=True))[0][0]
    errors, group = freedom.restrict(interaction.errors), inputs.group_of_area

    def scales(counts: Floats) -> Floats:
        return np.stack([counts, divide(counts, sizes, 0.0)], axis=1).reshape(len(sizes), -1)

    def signatures(covariance: Floats) -> Floats:
        values, axes = np.linalg.eigh(covariance)
        root = (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
        return np.tile(freedom.cell_basis @ root, (2, 1))

    national = np.zeros(len(errors))
    if interaction.common is not None:
        common, whole = np.trace([freedom.restrict(interaction.common), errors], axis1=2, axis2=3)
        national = np.clip(divide(common, whole, 0.0), 0, 1)
    own = one_each(group, len(errors), np.sqrt(1 - national)[group])
    sources = sparse.hstack([own, np.sqrt(national)[group, None]], "csr")
    source, between, chance = (scales(np.sqrt(part)) for part in variances)
    of_source, of_area = (information @ x @ information for x in (errors.mean(axis=0), spread))
    seen, sampled = _seen(inputs, tables.sum(axis=(1, 2)))
    biases = {"independence": estimates - tables}
    if inputs.sample_area is not None:
        biases["pooling"] = _pooling_bias(freedom, interaction.shares, tables, group)
    return JointErrors.of(
        Factors.of_grid(sources, source, signatures(of_source), "source"),
        *sampled.factors(between, signatures(of_area), "between"),
        *seen.factors(chance, signatures(information), "chance"),
        *(Factors(scales(x).reshape(-1, 1), source=name) for name, x in biases.items() if x.any()),
        own=0.0,
        fit=fingerprint(inputs.effective_counts[0].round(6), inputs.level, inputs.groups),
        adds={"count": "total", "proportion": "ratio"},
        sizes=np.stack([sizes, sizes], axis=1),
        levels=_levels(inputs),
        scales={"count": "logit", "proportion": "logit"},
    )


def _pooling_bias(freedom: Freedom, shares: Floats, tables: Floats, group: Ints) -> Floats:
    """Areas that each have their source's odds ratios do not add up to a table that has them.

    The sample measured those of the sum, so the gap is an error, which each area has its part of.
    """
    flat = tables.reshape(len(tables), -1)
    summed = sum_columns(flat.T, group, len(shares)).T
    margins = [(at, sum_columns(summed, at, int(at.max()) + 1)) for at in freedom.margins]
    whole = scale_tables(shares.reshape(summed.shape), np.arange(len(shares)), margins)
    width, some = freedom.free.shape[1], list(blocks(len(tables), freedom.most_areas))
    information = np.zeros((len(shares), width, width))
    for block in some:
        np.add.at(information, group[block], freedom.information(tables[block])[0])
    shifts = invert(information) @ ((summed - whole) @ freedom.cell_basis)[..., None]
    moved = [freedom.information(tables[block])[0] @ shifts[group[block]] for block in some]
    return (np.concatenate(moved)[..., 0] @ freedom.cell_basis.T).reshape(tables.shape)


def _seen(inputs: Inputs, sizes: Floats) -> tuple[SeenEffects, SeenEffects]:
    """Without area codes, nothing says that the sample is of these areas alone."""
    codes, group = Codes(inputs.places.labels()).text, inputs.group_of_area
    seen = SeenEffects.of(codes, group, sizes, np.full(len(group), inputs.sample_area is not None))
    if inputs.sample_area is None:
        return seen, seen
    sample, of_row = inputs.sample, inputs.sample_group
    totals = np.bincount(of_row, sample.weights, len(inputs.groups))[group]
    squares: Any = sample.squares
    if clusterings := sample.clusterings():
        squares = sample.weights * np.bincount(clusterings[0], sample.weights)[clusterings[0]]
    allowed = divide(np.bincount(of_row, squares, len(inputs.groups))[group], totals**2, np.inf)
    sampled = divide(np.bincount(inputs.sample_area, sample.weights, len(group)), totals, 0.0)
    return seen, seen.as_sampled(floats(sampled), allowed)


def _levels(inputs: Inputs) -> dict[str, pd.Series]:
    places = inputs.places
    names = [name for name in places.columns if name not in places.by]
    return {name: pd.Series(places.labels([name]), places.labels()) for name in names}
