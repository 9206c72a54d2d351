"""The empirical best predictor and its bootstrap errors, in one part of the census."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from smallarea.data.census import Part
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.groups import run_sums
from smallarea.runtime.work import Work
from smallarea.unit.nested.bootstrap import World
from smallarea.unit.nested.figures import NestedFigure
from smallarea.unit.nested.fit import NestedFit
from smallarea.unit.nested.kernel import Models, Noise, Population, Purpose
from smallarea.unit.nested.scene import Scene, Stage
from smallarea.unit.nested.tallies import tally

#: The width of the bins that closed forms use in the bootstrap, in standard deviations of errors.
BIN_WIDTH = 0.125
#: To follow a simulated predictor from fit to fit, an area needs this many units in all, and this
#: many for each sampled one. A small area is drawn again, in up to this many pairs.
FOLLOWED_UNITS, FOLLOWED_PER_SAMPLED, FOLLOWED_PAIRS = 1_000, 40, 4


@dataclass(frozen=True)
class Fits:
    """A row a fit: the survey's, the same with no area effects, then each replicate's."""

    beta: Floats
    powers: Floats
    unit_variance: Floats
    area_variance: Floats
    #: A column a sampled area, and a last one for any other area.
    effects: Floats
    shrinkage: Floats

    @classmethod
    def of(cls, world: World, refits: tuple[NestedFit, Floats] | None) -> Fits:
        def stacked(name: str, synthetic: float = 1.0) -> Floats:
            first = getattr(world.fit, name)
            rows = np.array([first, synthetic * first])
            return rows if refits is None else np.concatenate([rows, getattr(refits[0], name)])

        return cls(
            stacked("beta"),
            np.append([world.transform.power] * 2, [] if refits is None else refits[1]),
            stacked("unit_variance"),
            stacked("area_variance"),
            np.pad(stacked("effects", 0.0), [(0, 0), (0, 1)]),
            np.pad(stacked("shrinkage", 0.0), [(0, 0), (0, 1)]),
        )

    def posterior(self, sampled: Ints) -> tuple[Floats, Floats]:
        """The mean and variance of these areas' effects, given each fit's sample."""
        return self.effects[:, sampled], self.area_variance[:, None] * (
            1 - self.shrinkage[:, sampled]
        )


@dataclass(frozen=True)
class Plan:
    stage: Stage
    world: World
    fits: Fits
    draws: int

    @property
    def simulates(self) -> bool:
        is_wild = self.world.wild is not None and self.world.replicates > 0
        return is_wild or not all(figure.closed for figure in self.stage.figures)


def predict_part(plan: Plan, part: Part, work: Work) -> Arrays:
    scene = plan.stage.open(part, work, simulated=plan.simulates)
    figures, world = plan.stage.figures, plan.world
    observed = _observed(scene, world)
    shape = len(scene.domains[0]) - 1, len(figures)
    predicted = np.empty((len(plan.fits.beta), *shape))
    truth, variance = np.empty((world.replicates, *shape)), np.zeros(shape)
    truths = world.models(scene.keys)

    if at := [i for i, figure in enumerate(figures) if figure.closed]:
        true_models = truths if world.wild is None else truths[:0]
        found = _closed(plan, scene, [figures[i] for i in at], true_models, observed)
        predicted[..., at], truth[: len(true_models), :, at], variance[:, at] = found
    if at := [i for i, figure in enumerate(figures) if not figure.closed]:
        rest = [figures[i] for i in at]
        predicted[..., at] = _monte_carlo(plan, scene, rest) + _shifts(plan, scene, rest, observed)
    at = [i for i, figure in enumerate(figures) if world.wild is not None or not figure.closed]
    if at and world.replicates:
        noise = world.noise(Purpose.TRUE_ERRORS, scene.block.x)
        truth[..., at] = scene.simulated([figures[i] for i in at], truths, noise, observed[2:])
    work.advance(len(part))
    return tally(scene, predicted[0], predicted[1], predicted[2:] - truth, variance)


def _observed(scene: Scene, world: World) -> Floats:
    """The values of the sampled units that are added to the census, a row a fit."""
    (units, offsets), sample = scene.kept, scene.stage.sample
    if sample is None or not len(units) or not world.replicates:
        return np.repeat(scene.observed, 2 + world.replicates, axis=0)
    redrawn = world.samples(Population.of_units(sample.x[units], offsets, scene.keys), scene.work)
    return np.vstack([scene.observed, scene.observed, redrawn])


def _closed(
    plan: Plan, scene: Scene, figures: list[NestedFigure], truths: Models, observed: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each fit's prediction, and each replicate's expected truth with the mean variance about it.

    The mean square of an error is that of its expectation plus its variance, so no unit of a
    bootstrap population has to be drawn.
    """
    fits, world = plan.fits, plan.world
    effects, doubt = fits.posterior(scene.sampled)
    count = len(effects)
    models = Models.of(
        world.transform,
        np.vstack([fits.beta, truths.beta]),
        np.vstack([effects, truths.effects]),
        np.vstack([np.sqrt(fits.unit_variance[:, None] + doubt), truths.deviations]),
        np.append(fits.powers, truths.powers),
    )
    predicted = scene.expected(figures, models[:2], observed[:2])[0]
    if not world.replicates:
        return predicted, predicted[:0], np.zeros_like(predicted[0])
    merge = world.fit.beta, BIN_WIDTH * float(np.sqrt(world.fit.unit_variance))
    values = np.vstack([observed[2:], observed[2 : 2 + len(truths)]])
    is_truth = [False] * world.replicates + [True] * len(truths)
    means, variances = scene.expected(figures, models[2:], values, merge, is_truth)
    variance = variances.sum(axis=0) / world.replicates
    return np.concatenate([predicted, means[: count - 2]]), means[count - 2 :], variance


def _monte_carlo(plan: Plan, scene: Scene, figures: list[NestedFigure]) -> Floats:
    """The survey's own prediction. Area effects, the main noise, take evenly spaced quantiles."""
    world, draws = plan.world, plan.draws
    scores = np.array([NormalDist().inv_cdf((rank + 0.5) / draws) for rank in range(draws)])
    scores /= scores.std() or 1.0
    shuffles = Purpose.EFFECTS.normals(world.seed, scene.keys, draws).argsort(axis=0)
    mean, doubt = plan.fits.posterior(scene.sampled)
    effects = mean[0] + np.sqrt(doubt[0]) * scores[shuffles]
    models = Models.of(world.transform, world.fit.beta, effects, np.sqrt(world.fit.unit_variance))
    noise = Noise(world.seed, Purpose.ERRORS.streams(np.arange(draws)))
    return scene.simulated(figures, models, noise, scene.observed).mean(axis=0)


def _shifts(plan: Plan, scene: Scene, figures: list[NestedFigure], observed: Floats) -> Floats:
    """How far each fit's prediction is from the survey's own.

    Every fit is given the same errors, so simulation noise cancels in the difference, and a
    thousand units do the work of many censuses. Effects take the two-point Gauss-Hermite nodes.
    """
    fits, world = plan.fits, plan.world
    needed = np.maximum(FOLLOWED_UNITS, FOLLOWED_PER_SAMPLED * scene.stage.n[scene.block.areas])
    thin = scene.thinned(needed / 2)
    units = np.maximum(thin.gathered(run_sums(thin.block.counts, thin.block.offsets)), 1)
    pairs = np.clip(np.ceil(thin.gathered(needed) / (2 * units)), 1, FOLLOWED_PAIRS)
    mean, doubt = fits.posterior(scene.sampled)
    reach = np.sqrt(doubt) * np.sign(Purpose.SIGNS.normals(world.seed, scene.keys, 1))
    deviations = np.sqrt(fits.unit_variance)[:, None]
    total = np.zeros((len(mean), len(pairs), len(figures)))
    for draw in range(2 * int(pairs.max())):
        effects = mean + (-1) ** draw * reach
        models = Models.of(world.transform, fits.beta, effects, deviations, fits.powers)
        noise = Noise(world.seed, Purpose.COMMON_ERRORS.streams(np.full(len(models), draw)))
        total += thin.simulated(figures, models, noise, observed, np.flatnonzero(2 * pairs > draw))
    return thin.add_up(figures, (total - total[0]) / (2 * pairs[:, None]))
