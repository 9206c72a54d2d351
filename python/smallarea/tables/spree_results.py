"""The figures, intervals and statements of a `spree` result."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.read import Source
from smallarea.results import intervals
from smallarea.results.estimates import grid_keys
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Floats, divide
from smallarea.tables import measures
from smallarea.tables.combinations import grid
from smallarea.tables.interaction import Interaction
from smallarea.tables.problem import Problem
from smallarea.tables.spree_inputs import Inputs

#: The normal quantile of a one-sided 95% interval.
ONE_SIDED = 1.6448536269514722
STATUSES = pd.Index(["ok", "unsampled", "relaxed", "stopped", "empty"])


@dataclass(frozen=True)
class Variation:
    """That of areas about their source."""

    covariance: Floats
    origin: str | None
    #: What varies, but is not in the covariance.
    missing: str | None = None


def columns(
    inputs: Inputs,
    problem: Problem,
    estimates: Floats,
    centers: Floats,
    variances: Floats,
    fit: pd.DataFrame,
    errors: JointErrors,
) -> dict[str, Any]:
    """The arguments of `Estimates.build`. The truth lies about `centers`, with `variances`."""
    low, high = _bounds(inputs, problem, estimates, fit)
    mse = variances.sum(axis=0) + (estimates - centers) ** 2
    mse = np.minimum(mse, np.maximum(estimates - low, high - estimates) ** 2)
    lower, upper = _interval(estimates, centers, variances, low, high)
    sizes = estimates.sum(axis=2, keepdims=True)

    def side_by_side(counts: Any, proportions: Any) -> np.ndarray:
        sides = [np.broadcast_to(side, estimates.shape) for side in (counts, proportions)]
        return np.stack(sides, axis=1).ravel()

    cells = pd.concat(
        {"count": inputs.cell_labels, "proportion": inputs.cell_labels}, names=["indicator"]
    )
    least, most = (side_by_side(end, divide(end, sizes)) for end in (low, high))
    status, sampled = _status(inputs, fit), _sampled(inputs, sizes.shape)
    return {
        "keys": grid_keys(inputs.places.labels(), cells.reset_index(0)),
        "estimate": side_by_side(estimates, divide(estimates, sizes)),
        "mse": side_by_side(mse, divide(mse, sizes**2)),
        "interval": tuple(side_by_side(end, divide(end, sizes)) for end in (lower, upper)),
        "errors": replace(errors, limits=(least, most)),
        "n": side_by_side(sampled, sampled),
        "status": STATUSES.take(
            side_by_side(status, np.where(sizes > 0, status, len(STATUSES) - 1))
        ),
    }


def _bounds(
    inputs: Inputs, problem: Problem, tables: Floats, fit: pd.DataFrame
) -> tuple[Floats, Floats]:
    """Fréchet's: the least and the most that the area's own margins allow in each cell."""
    flat = tables.reshape(len(tables), -1)
    rows = np.broadcast_to(tables.sum(axis=2, keepdims=True), tables.shape).reshape(flat.shape)
    pairs = [(problem.margins[at], problem.links[at]) for at in inputs.own_margins(problem)]
    totals = [margin.values[margin.line][:, link.columns] for margin, link in pairs]
    low, high = np.zeros_like(flat), np.fmin.reduce([rows, *totals])
    for (first, one), (second, other) in itertools.combinations(zip(pairs, totals, strict=True), 2):
        if first[0].cells.keys() | second[0].cells.keys() == inputs.categories.keys():
            low = np.fmax(low, one + other - flat.sum(axis=1, keepdims=True))
    # Margins that could not be met bound nothing.
    met = fit["status"].isin(["exact", "empty"]).to_numpy()[:, None]
    low, high = np.minimum(low * met, flat), np.maximum(np.where(met, high, rows), flat)
    return low.reshape(tables.shape), high.reshape(tables.shape)


def _interval(
    estimates: Floats, centers: Floats, variances: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """On the logit scale of the range that the margins allow, stretched to a biased estimate.

    The model's error is normal on that scale. For chance, the reach is that of Wilson's interval.
    """
    below, above = np.maximum(centers - low, 0), np.maximum(high - centers, 0)
    model, chance = np.sqrt([variances[:2].sum(axis=0), variances[2]]) * divide(
        below + above, below * above, 0.0
    )

    def limits(quantile: Any) -> list[Floats]:
        reach = np.minimum(np.hypot(quantile * model, 2 * np.arcsinh(quantile * chance / 2)), 50)
        odds = (below * np.exp(-reach), below * np.exp(reach))
        return [low + (high - low) * divide(side, side + above, 0.0) for side in odds]

    lower, upper = limits(intervals.NORMAL_QUANTILE)
    if (outside := (estimates < lower) | (estimates > upper)).any():
        lower, upper = limits(np.where(outside, ONE_SIDED, intervals.NORMAL_QUANTILE))
    # Counts are whole, and these limits never quite reach the ends of the range.
    lower = np.where(lower < low + 0.5, low, lower)
    upper = np.where(upper > high - 0.5, high, upper)
    return np.minimum(lower, estimates), np.maximum(upper, estimates)


def _status(inputs: Inputs, fit: pd.DataFrame) -> np.ndarray:
    sampled = np.bincount(inputs.sample_group, inputs.sample.weights, len(inputs.groups)) > 0
    status = STATUSES.get_indexer(fit["status"])
    return np.where(status > 0, status, ~sampled[inputs.group_of_area])[:, None, None]


def _sampled(inputs: Inputs, shape: tuple[int, ...]) -> np.ndarray:
    """The records that are known to lie in each area and row."""
    if inputs.sample_area is None:
        return np.zeros(shape, dtype=np.int64)
    row = inputs.sample_area * shape[1] + inputs.sample_cell // inputs.shape[-1]
    return (
        np.bincount(row, inputs.sample.records, shape[0] * shape[1])
        .round()
        .astype(np.int64)
        .reshape(shape)
    )


def odds_ratios(inputs: Inputs, interaction: Interaction, reference: int) -> pd.DataFrame:
    """Each source's, against the reference cell's row and outcome. Areas keep their source's."""
    rows, outcomes = inputs.logits.possible.shape
    row, outcome = divmod(reference, outcomes)
    contrasts = np.kron(
        np.eye(rows) - np.eye(rows)[row], np.eye(outcomes) - np.eye(outcomes)[outcome]
    )
    kept = contrasts.any(axis=1) & (np.abs(contrasts) @ ~inputs.logits.possible.ravel() == 0)
    contrasts = contrasts[kept] @ inputs.logits.basis
    logs = (inputs.logits.coordinates(interaction.shares) @ contrasts.T).ravel()
    errors = np.sqrt(
        np.maximum(((contrasts @ interaction.errors) * contrasts).sum(axis=2), 0)
    ).ravel()
    keys = grid_keys(inputs.groups, inputs.cell_labels[kept])
    reach = intervals.NORMAL_QUANTILE * errors
    figures = {"odds_ratio": logs, "lower": logs - reach, "upper": logs + reach}
    table = keys.assign(**{name: np.exp(np.minimum(v, 700)) for name, v in figures.items()})
    return table.assign(log_std_error=errors).rename(columns={"area": inputs.level or "area"})


def accuracy(inputs: Inputs, estimates: Floats, truth: Source) -> dict[str, float]:
    axes = {inputs.places.by[0]: inputs.places.labels()}
    axes |= {name: codes.labels for name, codes in inputs.categories.items()}
    counts = estimates.reshape(-1, *inputs.shape)
    codes = {
        n: np.broadcast_to(at, counts.shape) for n, at in zip(axes, grid(counts.shape), strict=True)
    }
    scopes = {"rmse_count": None, "rmse_proportion": list(axes)[:-1]}
    return {
        n: measures.rmse(codes, counts, axes, truth, within, "count")
        for n, within in scopes.items()
    }


def uncertainty(inputs: Inputs, problem: Problem, variation: Variation) -> str:
    parts = ["the sample's error in the interaction", "chance variation in a finite population"]
    if inputs.source == "independence":
        parts.insert(0, "the bias of assuming independence")
    if variation.origin:
        parts.append(f"the variation of areas about their source ({variation.origin})")
    text = f"The MSE is linearized, and covers {', '.join(parts[:-1])} and {parts[-1]}"
    if len(inputs.own_margins(problem)) < len(problem.margins):
        text += "; it takes no credit for margins that span areas"
    if variation.missing:
        return (
            f"{text}; the variation between areas is left out for {variation.missing}, and is "
            "often the largest part."
        )
    return f"{text}; it takes the margins as exact, and as of the same date as the sample."
