"""The bootstrap: samples drawn from a fitted model, its refits to them, and their errors."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from smallarea.numerics.chunks import joined
from smallarea.results.intervals import quantile
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, whole_number
from smallarea.runtime.executors import spans
from smallarea.runtime.work import Work
from smallarea.unit import kernel
from smallarea.unit.census_part import CensusPart
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Population, Purpose
from smallarea.unit.prediction import Model, Replicates
from smallarea.unit.tabulation import Summary
from smallarea.unit.transforms import Transform

#: A chunk of replicates holds at most this many, and about this many values.
CHUNK_REPLICATES, CHUNK_VALUES = 50, 1 << 20
NO_MSE = "The MSE was not estimated, because bootstrap=0."
BootstrapMse = Literal["bootstrap", "none"]
EitherMse = Literal["bootstrap", "posterior", "none"]


def replicates_of(mse: str | None, bootstrap: int) -> int:
    if whole_number("bootstrap", bootstrap) == 0 and mse not in (None, "none", "analytic"):
        raise InputError(f"mse='{mse}' needs replicates, but bootstrap=0.")
    return 0 if mse == "none" else int(bootstrap)


@dataclass(frozen=True, kw_only=True)
class BootstrapModel(Model):
    """A model whose MSE sets each refit's predictions against the population behind its sample."""

    #: Quick refits in NumPy run side by side, where the call is made.
    refits_are_brief: ClassVar[bool] = False
    #: The lowest and highest values in the survey.
    extremes: tuple[float, float]
    #: By sampled area, the variance that the survey's design adds to the mean of its errors.
    excess_noise: Floats = field(default_factory=lambda: np.zeros(0))
    refits: Arrays = field(default_factory=dict)

    @abstractmethod
    def refit(self, z: Floats, work: Work) -> Arrays:
        """A row of estimates for each row of `z`, which is a sample on the model's scale."""

    def bootstrapped(self, inputs: Inputs) -> Self:
        if not self.replicates:
            return self
        rows, resources, brief = inputs.surveyed, inputs.options.resources, self.refits_are_brief
        resources = replace(resources, executor=None) if brief else resources
        length = int(np.clip(CHUNK_VALUES // len(rows.x), 1 if brief else 8, CHUNK_REPLICATES))
        shared, chunks = (self, rows, self._of_sample(rows)), spans(self.replicates, length)
        found = resources.run(_refit, shared, chunks, "Refitting the model", brief=brief)
        return replace(self, refits=joined(found))

    def observe(self, part: CensusPart) -> Floats:
        """The same values that each replicate was refitted to."""
        if not (self.replicates and part.kept.any()):
            return np.zeros((1, 1, 0))
        z = self._samples(part.sample, self._of_sample(part.sample), part.work)
        return self.transform.inverse(z[None][..., part.kept])

    def summarize(self, found: Replicates, indicators: list[UnitIndicator]) -> Summary:
        """An interval is made on a scale where the error does not depend on the true value.

        That is the arcsine for a rate, and the log where the model is of logs.
        """
        if not self.replicates:
            return found.estimate, None, None
        pairs, reach = np.array([found.refitted, found.truths]), quantile(self.replicates)
        sides, mse = np.array([[-reach], [reach]]), _mean_square(pairs)
        ends = found.estimate + sides[..., None] * np.sqrt(mse)
        for at, (each, value) in enumerate(zip(indicators, found.estimate.T, strict=True)):
            is_count = self.transform.kind == "logit" and not each.is_average
            if each.bounds == (0, 1) or is_count:
                top = found.weights[:, at] if is_count else np.ones(len(value))
                turn = np.sqrt(_mean_square(_angle(pairs[..., at], top[:, None])))
                angles = np.clip(_angle(value, top) + sides * turn, 0, np.pi / 2)
                ends[..., at] = top * np.sin(angles) ** 2
                if each.source.size is None and (each.is_count or self.transform.is_link):
                    # An end within one unit of the range's own cannot rule that out.
                    unit = (1 - 1e-6) * divide(top, found.weights[:, at], 0.0) * (turn > 0)
                    ends[0, :, at] *= ends[0, :, at] >= unit
                    ends[1, :, at] = np.where(ends[1, :, at] > top - unit, top, ends[1, :, at])
            elif self.transform.kind == "log":
                rows = (value > 0) & (pairs[..., at] > 0).all(axis=(0, 2))
                ratio = np.sqrt(_mean_square(np.log(pairs[..., at][:, rows])))
                ends[:, rows, at] = value[rows] * np.exp(sides * ratio)
        interval = np.minimum(ends[0], found.estimate), np.maximum(ends[1], found.estimate)
        return found.estimate, mse, interval

    def _of_sample(self, rows: Population) -> Draws:
        """The sample has the populations' effects and errors of its own, on the model's scale."""
        scale = self.transform if self.transform.is_link else Transform("none")
        streams = Purpose.SAMPLE_ERRORS.streams(np.arange(self.replicates))
        draws = replace(self.draw(rows)[0], transform=scale, streams=streams)
        if not self.excess_noise.any():
            return draws
        noise = Purpose.DESIGN.normals(self.seed, rows.keys, self.replicates)
        return replace(
            draws, effects=floats(draws.effects + noise * self.excess_noise[rows.sampled] ** 0.5)
        )

    def _samples(self, rows: Population, draws: Draws, work: Work) -> Floats:
        """A Box-Cox value with no inverse cannot be refitted, so it takes an observed extreme."""
        z, scale = kernel.values(rows, draws, work)[2], self.transform
        if scale.kind == "box_cox":
            lowest = 1e-9 * (self.extremes[0] + scale.shift) - scale.shift
            z[z <= scale.forward(lowest)] = scale.forward(self.extremes[0])
            if scale.power < 0:
                z[z >= scale.forward(scale.ceiling - scale.shift)] = scale.forward(self.extremes[1])
        return z


def _refit(shared: Any, replicates: range, work: Work) -> Arrays:
    model, rows, draws = shared
    z = model._samples(rows, draws[replicates.start : replicates.stop], work)
    found = model.refit(z, work.silent())
    work.advance(len(replicates))
    return found


def _mean_square(pairs: Floats) -> Floats:
    return np.mean((pairs[0] - pairs[1]) ** 2, axis=1)


def _angle(values: Floats, top: Floats) -> Floats:
    return np.arcsin(np.sqrt(np.clip(divide(values, top, 0.0), 0, 1)))
