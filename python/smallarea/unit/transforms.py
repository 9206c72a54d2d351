"""The scale on which a response is modeled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, counted, real_number

#: Under a negative power a model value can map to infinity, so values stop at this multiple of
#: the survey's largest.
CEILING = 10.0
TransformName = Literal["none", "log", "box_cox"]


@dataclass(frozen=True)
class Transform:
    """``z = y``, ``log(y + shift)`` or ``((y + shift) ** power - 1) / power``.

    >>> Transform("box_cox", shift=1.0, power=0.5).forward(np.array([8.0])).round(9).tolist()
    [4.0]
    """

    #: "none", "log" or "box_cox". Or "logit", for the log odds of zeros and ones.
    kind: str
    shift: float = 0.0
    #: Zero for the log. For Box-Cox, NaN until it has been estimated.
    power: float = 0.0
    #: The largest `y + shift` that a negative power gives back.
    ceiling: float = math.inf

    @classmethod
    def of(
        cls, kind: str | None, shift: float, y: Floats, name: str, power: float | None = None
    ) -> Transform:
        """The user's options, checked against the values `y` of the response `name`."""
        kind = kind or "none"
        shift = real_number("shift", shift)
        if power is not None and kind != "box_cox":
            raise InputError("power= is the parameter of transform='box_cox'.")
        if kind == "none":
            if shift:
                raise InputError("shift= has no effect without a transform. Leave it out.")
            return cls(kind)
        if low := int(np.count_nonzero(y + shift <= 0)):
            raise InputError(
                f"'{name}'{f' plus the shift of {shift:g}' if shift else ''} is zero or negative "
                f"in {counted(low, 'record')} of the survey, where the {kind} transform is "
                f"undefined. The lowest value is {y.min():.10g}, so "
                f"shift={math.floor(-y.min()) + 1} or more would do."
            )
        if kind == "log":
            return cls(kind, shift)
        power = math.nan if power is None else real_number("power", power, -3, 3)
        return cls(kind, shift, power, CEILING * float(y.max() + shift))

    def forward(self, y: Any) -> Floats:
        """Values at or below `-shift` go to minus infinity."""
        if self.kind == "none":
            return np.asarray(y, dtype=float)
        shifted = np.asarray(y, dtype=float) + self.shift
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(shifted > 0, box_cox(np.log(shifted), self.power), -np.inf)

    def inverse(self, z: Any) -> Floats:
        """A Box-Cox value with no inverse gives `-shift`, or under a negative power the ceiling."""
        z = np.asarray(z, dtype=float)
        if self.kind in ("none", "logit"):
            return z
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log1p(np.maximum(self.power * z, -1)) / self.power if self.power else z
            shifted = np.exp(logs)
        return (np.minimum(shifted, self.ceiling) if self.power < 0 else shifted) - self.shift

    def parameters(self) -> dict[str, Any]:
        """What a result reports."""
        shift = {} if self.kind == "none" else {"shift": self.shift}
        power = {"power": self.power} if self.kind == "box_cox" else {}
        return {"transform": self.kind, **shift, **power}


def box_cox(logs: Any, power: Any) -> Floats:
    """The Box-Cox transform of values whose logarithms are `logs`."""
    return np.where(power == 0, logs, np.expm1(power * logs) / np.where(power == 0, 1, power))
