"""The bootstrap MSE of predictions whose effects are correlated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smallarea.area.correlated.covariance import Covariance, Likelihood, Model, times
from smallarea.area.correlated.optimize import ROUGH, ascend
from smallarea.area.options import Uncertainty, in_threads
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.executors import spans
from smallarea.runtime.work import Work

CHUNK = 10


@dataclass(frozen=True)
class Plan:
    model: Model
    values: Floats
    targets: Floats
    seed: int
    #: Standardized innovations and sampling errors to draw from, instead of normal ones.
    pools: tuple[Floats, Floats] | None


def bootstrap(point: Likelihood, targets: Floats, g1: Floats, options: Uncertainty) -> Floats:
    """The error of the best predictor is `g1`, so only what fitting adds is simulated."""
    pools = _pools(point, g1) if options.method == "nonparametric_bootstrap" else None
    plan = Plan(replace(point.model, threads=1), point.values, targets, options.seed, pools)
    added = options.total(_replicates, plan, spans(options.replicates, CHUNK))["added"]
    return np.maximum(g1 + added / options.replicates, g1 / 2)


def _pools(point: Likelihood, g1: Floats) -> tuple[Floats, Floats]:
    """For the spatial model, after Molina, Salvati and Pratesi."""
    model, covariance = point.model, point.covariance
    assert model.precision is not None
    seen, sampling = model.observed[:, 0], model.sampling[:, 0, 0]
    shrinkage = g1[seen, 0] / sampling[seen]
    innovations = model.precision.whiten(covariance.rho, covariance.prior, point.effect)[seen, 0]
    residuals = (point.direct - point.synthetic - point.effect)[seen, 0]
    errors = divide(residuals, np.sqrt(np.maximum(sampling[seen] * (1 - shrinkage), 0)), 0.0)
    return _standardized(divide(innovations, np.sqrt(shrinkage), 0.0)), _standardized(errors)


def _standardized(values: Floats) -> Floats:
    if values.std() == 0:
        return np.array([-1.0, 1.0])
    return (values - values.mean()) / values.std()


def _replicates(plan: Plan, numbers: range, work: Work) -> Arrays:
    model, covariance = plan.model, Covariance(plan.model, plan.values)
    sizes, axes = np.linalg.eigh(covariance.effects)
    effect_root = axes * np.sqrt(np.maximum(sizes, 0))
    padding = ~model.observed[:, :, None] * np.eye(len(axes))
    sampling_root = floats(np.linalg.cholesky(model.sampling + padding))

    def replicate(number: int) -> Floats:
        rng = np.random.default_rng([plan.seed, number])
        innovations, own, errors = rng.standard_normal((3, *model.observed.shape))
        if plan.pools is not None:
            innovations, errors = (rng.choice(pool, own.shape) for pool in plan.pools)
        # Predictions move with the coefficients exactly, so these can be zero.
        truth = own @ effect_root.T
        if model.precision is not None:
            shared = model.precision.color(covariance.rho, covariance.prior, innovations[:, :1])
            truth += np.sqrt(covariance.variance) * shared
        direct = (truth + times(sampling_root, errors[:, :, None])[:, :, 0]) * model.observed
        refit = ascend(Likelihood(model, direct, plan.values), ROUGH).point
        best = covariance.solve(direct[:, :, None])[1][:, :, 0]
        gap = (refit.synthetic + refit.effect - best) @ plan.targets.T
        if plan.pools is None:
            return gap**2
        # Only under normality is the gap independent of the best predictor's error.
        return gap * (gap + 2 * (best - truth) @ plan.targets.T)

    added = np.zeros((len(model.observed), len(plan.targets)))
    for squares in in_threads(replicate, numbers, work.threads, model.observed.size):
        added += squares
        work.advance(1)
    return {"added": added}
