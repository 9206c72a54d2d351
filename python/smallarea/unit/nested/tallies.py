"""Each part's results, and their assembly into estimates for areas and coarser levels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from smallarea.data.census import Part
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.checkpoints import Arrays
from smallarea.unit.inputs import Inputs
from smallarea.unit.nested.figures import NestedFigure
from smallarea.unit.nested.scene import Scene


def parts_for(inputs: Inputs, figures: list[NestedFigure], *, simulated: bool) -> list[Part]:
    """A quantile of a coarser unit needs all its areas at once. A total does not."""
    assert inputs.census is not None
    together = None if all(figure.additive for figure in figures) else inputs.together()
    return inputs.census.parts(together, inputs.moments.units if simulated else None)


def tally(
    scene: Scene, estimate: Floats, synthetic: Floats, errors: Floats, variance: Floats
) -> Arrays:
    """The MSE is the mean square of `errors`, which has a leading axis, plus `variance`.

    Areas are finished here. A coarser unit may span parts, so it keeps its errors.
    """
    count, weights = len(scene.block.areas), scene.weights()
    divisor = _divisor(scene.stage.figures, weights[:count])
    return {
        "areas": scene.block.areas,
        "estimate": divide(estimate[:count], divisor),
        "synthetic": divide(synthetic[:count], divisor),
        "mse": _mse(errors[:, :count], variance[:count], divisor),
        "units": scene.coarser,
        "unit_weights": weights[count:],
        "unit_estimate": estimate[count:],
        "unit_errors": errors[:, count:].swapaxes(0, 1).copy(),
        "unit_variance": variance[count:],
    }


def by_area(tallies: list[Arrays], name: str) -> Floats:
    order = np.argsort(np.concatenate([part["areas"] for part in tallies]))
    return np.concatenate([part[name] for part in tallies])[order]


def assemble(
    inputs: Inputs, figures: list[NestedFigure], tallies: list[Arrays], **attributes: Any
) -> Estimates:
    """The areas' estimates, with each coarser level's table among the details."""
    names = [figure.name for figure in figures]
    attributes["bounds"] = {figure.name: figure.bounds for figure in figures}
    has_mse = tallies[0]["unit_errors"].shape[1] > 0
    mse = by_area(tallies, "mse") if has_mse else None
    result = inputs.estimates(names, by_area(tallies, "estimate"), mse, **attributes)
    count = sum(len(level.units) for level in inputs.levels)
    weights, estimate, errors, variance = (
        _by_unit(tallies, f"unit_{name}", count)
        for name in ("weights", "estimate", "errors", "variance")
    )
    divisor = _divisor(figures, weights)
    estimate, mse = divide(estimate, divisor), _mse(errors.swapaxes(0, 1), variance, divisor)
    tables, first = {}, 0
    for level in inputs.levels:
        rows, first = slice(first, first + len(level.units)), first + len(level.units)
        coarse = inputs.estimates(
            names, estimate[rows], mse[rows] if has_mse else None, level, **attributes
        )
        tables[f"estimates_{level.name}"] = coarse.table
    return replace(result, details=result.details | tables)


def _by_unit(tallies: list[Arrays], name: str, count: int) -> Floats:
    total = np.zeros((count, *tallies[0][name].shape[1:]))
    for part in tallies:
        total[part["units"]] += part[name]
    return total


def _divisor(figures: list[NestedFigure], weights: Floats) -> Floats:
    return np.where([figure.kind in ("mean", "poverty") for figure in figures], weights, 1.0)


def _mse(errors: Floats, variance: Floats, divisor: Floats) -> Floats:
    return divide(divide((errors**2).sum(axis=0), len(errors)) + variance, divisor**2)
