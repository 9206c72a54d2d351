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
TransformName = Literal["none", "log", "box_cox", "rank", "auto"]
#: The normal scores at which a rank transform keeps the data, as the Rust kernel expects them.
SCORES = np.linspace(-5, 5, 2_001)


@dataclass(frozen=True)
class Transform:
    """``z = y``, ``log(y + shift)`` or ``((y + shift) ** power - 1) / power``.

    >>> Transform("box_cox", shift=1.0, power=0.5).forward(np.array([8.0])).round(9).tolist()
    [4.0]
    """

    #: A `TransformName`. Or "logit" or "poisson", for the link of zeros and ones or of counts.
    kind: str
    shift: float = 0.0
    #: Zero for the log. For Box-Cox, NaN until it has been estimated.
    power: float = 0.0
    #: The largest `y + shift` that a negative power gives back.
    ceiling: float = math.inf
    #: For "rank": the survey's weighted quantile at each of `SCORES`.
    knots: Floats | None = None

    @classmethod
    def of(
        cls, kind: str | None, shift: float, y: Floats, name: str, power: float | None = None
    ) -> Transform:
        """The user's options, checked against the values `y` of the response `name`."""
        kind = kind or "none"
        shift = real_number("shift", shift)
        if power is not None and kind != "box_cox":
            raise InputError("power= is the parameter of transform='box_cox'.")
        if kind in ("none", "rank", "auto"):
            if shift:
                raise InputError(f"shift= has no effect with transform='{kind}'. Leave it out.")
            return cls(kind)
        if low := int(np.count_nonzero(y + shift <= 0)):
            raise InputError(
                f"'{name}'{f' plus the shift of {shift:g}' if shift else ''} is zero or negative "
                f"in {counted(low, 'record')} of the survey, where the {kind} transform is "
                f"undefined. The lowest value is {y.min():.10g}, so "
                f"shift={math.floor(-y.min()) + 1} or more would do, or transform='auto'."
            )
        if kind == "log":
            return cls(kind, shift)
        power = math.nan if power is None else real_number("power", power, -3, 3)
        return cls(kind, shift, power, CEILING * float(y.max() + shift))

    @classmethod
    def of_ranks(cls, y: Floats, weights: Floats) -> Transform:
        """Each value goes to the normal score of its weighted middle rank."""
        from scipy.special import ndtri

        values, position = np.unique(y[weights > 0], return_inverse=True)
        shares = np.bincount(position, weights[weights > 0]) / weights.sum()
        return cls("rank", knots=np.interp(SCORES, ndtri(shares.cumsum() - shares / 2), values))

    @property
    def is_link(self) -> bool:
        return self.kind in ("logit", "poisson")

    def forward(self, y: Any) -> Floats:
        """Values at or below `-shift` go to minus infinity."""
        if self.kind == "none":
            return np.asarray(y, dtype=float)
        if (knots := self.knots) is not None:
            rising = slice(np.argmax(knots > knots[0]) - 1, np.argmax(knots == knots[-1]) + 1)
            return np.interp(y, knots[rising], SCORES[rising])
        shifted = np.asarray(y, dtype=float) + self.shift
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(shifted > 0, box_cox(np.log(shifted), self.power), -np.inf)

    def inverse(self, z: Any) -> Floats:
        """A Box-Cox value with no inverse gives `-shift`, or under a negative power the ceiling."""
        z = np.asarray(z, dtype=float)
        if self.kind == "none" or self.is_link:
            return z
        if self.knots is not None:
            return np.interp(z, SCORES, self.knots)
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log1p(np.maximum(self.power * z, -1)) / self.power if self.power else z
            shifted = np.exp(logs)
        return (np.minimum(shifted, self.ceiling) if self.power < 0 else shifted) - self.shift

    def parameters(self) -> dict[str, Any]:
        """What a result reports."""
        shift = {} if self.kind in ("none", "rank") else {"shift": self.shift}
        power = {"power": self.power} if self.kind == "box_cox" else {}
        return {"transform": self.kind, **shift, **power}


def box_cox(logs: Any, power: Any) -> Floats:
    """The Box-Cox transform of values whose logarithms are `logs`."""
    return np.where(power == 0, logs, np.expm1(power * logs) / np.where(power == 0, 1, power))
