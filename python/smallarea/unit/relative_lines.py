"""Poverty lines that follow the median of each population that a model draws or predicts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from smallarea.indicators.kinds import Poverty
from smallarea.indicators.relative import relative_lines
from smallarea.runtime.arrays import Floats
from smallarea.unit.indicators import UnitIndicator, response_in
from smallarea.unit.inputs import Inputs

#: The nation's distribution is found at these multiples of a guess at its median, in units of the
#: survey's interquartile range of logs.
GRID = np.array([-0.6, -0.25, -0.08, 0.08, 0.25, 0.6])
#: The arrays of `Replicates` that have an axis of replicates, and those that have none.
BY_REPLICATE, SINGLE = ("truths", "refitted"), ("estimate", "synthetic")
Measure = Callable[[Inputs, list[UnitIndicator]], Any]


def with_moving_lines(measure: Measure, inputs: Inputs, indicators: list[UnitIndicator]) -> Any:
    """The `Replicates` that `measure` gives, with each replicate under its own nation's line.

    One pass over the census finds the medians. A second measures each indicator at the estimated
    line and on either side of it, and a replicate's value is read off the parabola through those.
    """
    medians: dict[tuple[str, str | None], dict[str, Floats]] = {}
    centered, sides, moves = list(indicators), list[UnitIndicator](), []
    for at, each in enumerate(indicators):
        if each.relative is None:
            continue
        keys = [(column, each.source.size) for column, _ in relative_lines(each.relative)]
        medians |= {key: _medians(measure, inputs, *key) for key in keys if key not in medians}
        center = {key[0]: float(medians[key]["estimate"]) for key in keys}
        centered[at] = each.at_medians(center)
        for key in dict.fromkeys(keys):
            gaps = {name: medians[key][name] - center[key[0]] for name in BY_REPLICATE}
            spread = np.sqrt(np.mean(np.concatenate([[0.0], *gaps.values()]) ** 2))
            if step := min(2 * spread, center[key[0]] / 2):
                moves.append(
                    (at, len(indicators) + len(sides), {k: v / step for k, v in gaps.items()})
                )
                sides += [
                    each.at_medians(center | {key[0]: center[key[0]] + s}) for s in (-step, step)
                ]
    found = measure(inputs, centered + sides)
    for name in BY_REPLICATE:
        if (values := getattr(found, name)) is not None:
            middle = values[..., : len(indicators)].copy()
            for at, side, steps in moves:
                low, high, t = values[..., side], values[..., side + 1], steps[name]
                values[..., at] += t * (high - low) / 2 + t**2 * (
                    (high + low) / 2 - middle[..., at]
                )
    kept = {name: getattr(found, name) for name in (*BY_REPLICATE, *SINGLE, "weights")}
    kept = {name: v[..., : len(indicators)] for name, v in kept.items() if v is not None}
    return replace(
        found, **kept, medians={key[0]: float(m["estimate"]) for key, m in medians.items()}
    )


def _medians(measure: Measure, inputs: Inputs, column: str, size: str | None) -> dict[str, Floats]:
    """The nation's median in each replicate, and as estimated."""
    from scipy.special import ndtri

    sample, nation = inputs.sample, replace(inputs, levels=[])
    response = response_in(column, sample.responses) or 0
    values = sample.values[:, response]
    low, guess, high = np.quantile(np.log(values[values > 0]), [0.25, 0.5, 0.75])
    for _ in range(6):
        logs = guess + GRID * np.clip(high - low, 0.01, 2.0)
        below = [
            UnitIndicator(
                "", (0, 1), Poverty(column, x, size=size), 0, ("poverty", x, 0), True, response
            )
            for x in np.exp(logs).tolist()
        ]
        found, medians = measure(nation, below), {}
        weights = found.weights[:, 0] * np.isfinite(found.estimate[:, 0])
        for name in (*BY_REPLICATE, "estimate"):
            shares = (
                np.zeros((len(weights), 0, len(logs))) if (v := getattr(found, name)) is None else v
            )
            shares = np.tensordot(weights / weights.sum(), np.nan_to_num(shares), 1)
            scores = ndtri(np.clip(shares, 1e-6, 1 - 1e-6))
            at = np.clip((scores < 0).sum(axis=-1, keepdims=True), 1, len(logs) - 1)
            left, right = (np.take_along_axis(scores, at + step, -1) for step in (-1, 0))
            share = np.clip(left / np.minimum(left - right, -1e-9), -8, 8)
            medians[name] = np.exp(logs[at - 1] + share * np.diff(logs)[at - 1])[..., 0]
        if logs[0] <= (guess := np.log(medians["estimate"])) <= logs[-1]:
            break
    return medians
