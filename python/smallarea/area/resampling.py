"""The jackknife and the bootstraps of the model with independent effects.

Replicates are refitted many at a time. The areas must be in the order of their codes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.area.independent import Model, Parameters
from smallarea.area.options import Uncertainty, in_threads
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError
from smallarea.runtime.executors import spans
from smallarea.runtime.work import Work

CHUNK = 50
#: The numbers in one batch of replicates, which should stay in the cache.
BATCH = 200_000
#: Deleting each area in turn is quadratic, so beyond this they are deleted in groups.
DELETE_ONE_UP_TO, GROUPS = 1_000, 200


@dataclass(frozen=True)
class Plan:
    model: Model
    parameters: Parameters
    seed: int = 0
    double: bool = False
    groups: int = 0


def jackknife_groups(model: Model) -> int:
    count = int(model.sampled.sum())
    return count if count <= DELETE_ONE_UP_TO else GROUPS


def require_deletable(model: Model, labels: Any) -> None:
    """The basis is orthonormal, so its rows' lengths show which areas no other can replace."""
    groups, basis = jackknife_groups(model), model.basis[model.sampled]
    for group in range(groups):
        own = basis[group::groups]
        if (own**2).sum() > 1 - 1e-9 and np.linalg.norm(own, 2) > 1 - 1e-9:
            alone = labels[model.sampled][group::groups][np.argmax((own**2).sum(axis=1))]
            raise InputError(
                f"The jackknife cannot leave out '{alone}', because a coefficient rests on that "
                "area alone. Merge its category with another, or use another mse=."
            )


def jackknife(model: Model, parameters: Parameters, options: Uncertainty) -> tuple[Floats, Floats]:
    """The MSE of Jiang, Lahiri and Wan, and the sampling variance of g1."""
    groups = jackknife_groups(model)
    sums = options.total(_deletions, Plan(model, parameters, groups=groups), spans(groups, CHUNK))
    bias, added, g1_variance = sums["sums"] * (groups - 1) / groups
    g1 = model.predict(parameters, model.direct)[1][0]
    return np.maximum(g1 - bias, g1 / 2) + added, g1_variance


def _deletions(plan: Plan, numbers: range, work: Work) -> Arrays:
    model = plan.model
    mean, g1 = model.predict(plan.parameters, model.direct)
    group = (np.cumsum(model.sampled) - 1) % plan.groups
    refit, size = model.refitter(plan.parameters)

    def batch(deleted: range) -> Floats:
        keep = group != np.array(deleted)[:, None]
        fits = refit(np.broadcast_to(model.direct, keep.shape), keep)
        sums = np.zeros((3, len(group)))
        for sets in _few_sets(keep):
            moved, changed = model.predict(fits[sets], model.direct)
            terms = changed - g1, (moved - mean) ** 2, (changed - g1) ** 2
            sums += [term.sum(axis=0) for term in terms]
        return sums

    return _in_batches(batch, numbers, size, model, work)


def bootstrap(model: Model, parameters: Parameters, options: Uncertainty) -> Floats:
    """The parametric MSE, or with a second level that corrected as by Hall and Maiti.

    The error of the best predictor is known, and is independent of what fitting adds to it. Only
    the latter is simulated, which takes away nearly all of the Monte Carlo noise.
    """
    plan = Plan(model, parameters, options.seed, options.method == "double_bootstrap")
    sums = options.total(_replicates, plan, spans(options.replicates, CHUNK))["sums"]
    first = model.predict(parameters, model.direct)[1][0] + sums[0] / options.replicates
    if not plan.double:
        return first
    second = sums[1] / options.replicates
    shrunk = first * np.exp(np.minimum(divide(first, second, 1.0) - 1, 0))
    return np.where(first >= second, 2 * first - second, shrunk)


def _replicates(plan: Plan, numbers: range, work: Work) -> Arrays:
    model = plan.model
    refit, size = model.refitter(plan.parameters)

    def simulate(
        truth: Parameters, streams: list[np.random.Generator]
    ) -> tuple[Parameters, Floats]:
        """The refits, and the sum of the squares of what they add to the best predictor's error."""
        direct, added = np.empty((len(streams), len(model.direct))), np.zeros(len(model.direct))
        for rng, row in zip(streams, direct, strict=True):
            rng.standard_normal(out=row)
        unexplained, synthetic = model.unexplained(truth), truth.beta @ model.basis.T
        direct *= np.sqrt(unexplained + model.sampling)
        direct += synthetic
        fits, pull = refit(direct, None), model.pull(unexplained)
        for sets in _few_sets(direct):
            own, y = sets if len(pull) > 1 else slice(None), direct[sets]
            moved = model.pull(model.unexplained(fits[sets])) * (
                fits.beta[sets] @ model.basis.T - y
            )
            moved += pull[own] * (y - synthetic[own])
            added += np.einsum("ij,ij->j", moved, moved)
        return fits, added

    def batch(replicates: range) -> Floats:
        streams = [np.random.default_rng([plan.seed, number]) for number in replicates]
        fits, added = simulate(plan.parameters, streams)
        if not plan.double:
            return added[None]
        g1 = model.predict(fits, model.direct)[1].sum(axis=0)
        return np.array([added, g1 + simulate(fits, streams)[1]])

    return _in_batches(batch, numbers, size, model, work)


def _few_sets(by_set: np.ndarray) -> list[slice]:
    """Few enough at a time for their predictions to stay in the cache."""
    width = max(1, BATCH // 4 // by_set.shape[1])
    return [slice(span.start, span.stop) for span in spans(len(by_set), width)]


def _in_batches(
    batch: Callable[[range], Floats], numbers: range, size: int, model: Model, work: Work
) -> Arrays:
    width = max(1, BATCH // size)
    batches = [numbers[span.start : span.stop] for span in spans(len(numbers), width)]
    total = np.zeros(())
    for done, sums in zip(
        batches, in_threads(batch, batches, work.threads, len(model.direct)), strict=True
    ):
        total = total + sums
        work.advance(len(done))
    return {"sums": total}
