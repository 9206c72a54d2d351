"""The parts of a reweighted estimate's mean squared error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smallarea.microsim.domains import Grouping
from smallarea.microsim.relative_lines import LineError
from smallarea.runtime.arrays import Floats, divide, floats


@dataclass(frozen=True)
class Parts:
    """One measure's error in every domain."""

    sampling: Floats
    #: How the domain differs from others with the same tables.
    between: Floats
    #: The chance variation of the domain's own, finite population.
    own: Floats
    #: What cells that gave way would cause.
    bias: Floats
    #: The variance of the estimate of `between`.
    between_error: Floats
    #: Of `sampling`.
    design_freedom: float
    correlation: float
    #: Where `between` came from, or None if nothing tells.
    source: Grouping | None
    #: For each record, what the tables leave of its linearized value.
    residuals: Floats
    #: The same before any spread between areas was taken out.
    pooled_residuals: Floats
    #: What one more unit with a usual value above zero would add to the figure.
    one_case: Floats
    #: How many records, of all kinds, the domain would have, and what turns the total of their
    #: residuals into a change in the figure.
    records: Floats
    stretch: Any
    #: The variance that the figure would have if all those records shared one residual.
    record_variance: Floats
    #: Each replicate's error, scaled so that their squares add up to `sampling`.
    replicates: Floats | None = None
    lines: tuple[LineError, ...] = ()
    #: What the lines' errors add to `sampling`, which may be less than nothing.
    line: Any = 0.0
    #: The error from not knowing how much spread lies between areas.
    narrowing: Any = 0.0
    #: How far whole numbers moved the estimate from the fractional one.
    selection: Any = 0.0
    #: The weight of the domain's own sample, and the error that this brings by itself.
    gamma: Any = 0.0
    noise: Any = 0.0
    #: Its loading on the sampling error of the pool's mean, and what that adds to `sampling`.
    pool: Any = 0.0
    pool_variance: Any = 0.0
    #: The interval, if it is found on another scale.
    ends: tuple[Floats, Floats] | None = None

    def scaled(self, slope: Floats) -> Parts:
        """Those of a function of the figure, which has this slope in each domain."""
        powers = {"sampling": 2, "between": 2, "own": 2, "between_error": 4}
        powers |= {"bias": 1, "selection": 1, "noise": 2, "pool": 1, "pool_variance": 2}
        changed = {name: getattr(self, name) * slope**power for name, power in powers.items()}
        replicates = None if self.replicates is None else self.replicates * slope[:, None]
        return replace(self, replicates=replicates, **changed)

    @property
    def split(self) -> dict[str, Floats]:
        sampling = np.maximum(self.sampling + self.pool_variance + self.line, 0) + self.narrowing**2
        model = {"between": self.between, "own": self.own, "misfit": self.bias**2}
        optional = {"selection": self.selection**2, "own_sample": self.noise}
        return {"sampling": sampling, **model} | {k: v + 0 * sampling for k, v in optional.items()}

    @cached_property
    def mse(self) -> Floats:
        return floats(sum(self.split.values()))

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """Satterthwaite's."""
        split = self.split
        spread = self.between_error + split["sampling"] ** 2 / self.design_freedom
        return divide((self.mse - split["selection"]) ** 2, spread, np.inf)
