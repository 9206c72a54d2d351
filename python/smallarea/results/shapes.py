"""An interval read as a distribution for the truth, which gives other levels and probabilities."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from smallarea.results import intervals
from smallarea.runtime.arrays import Flags, Floats, divide

#: An interval that leans further than this is no logarithm's, and each side is stretched apart.
MOST_LEAN = 12.0


@dataclass(frozen=True)
class Shape:
    """Each row's interval, continued to other levels on the scale where it is symmetric.

    A step is a distance on that scale: -1 at `lower` and 1 at `upper`.
    """

    estimate: Floats
    lower: Floats
    upper: Floats
    #: The range of the truth.
    low: Floats
    high: Floats
    #: Half of a symmetric interval, which stands in for a side that was cut to the range.
    reach: Floats
    scale: np.ndarray
    freedom: Any = None
    confidence: float = 0.95

    def ends(self, confidence: float) -> tuple[Floats, Floats]:
        if confidence == self.confidence:
            return self.lower, self.upper
        step = intervals.quantile(self.freedom, confidence) / self._quantile
        step, ends = np.broadcast_to(step, len(self.low)), np.empty((2, len(self.low)))
        with np.errstate(all="ignore"):
            for rows, curve in self._curves():
                ends[:, rows] = curve.value(-step[rows]), curve.value(step[rows])
        lower, upper = np.clip(ends, self.low, self.high)
        inside = (self.lower <= self.estimate) & (self.estimate <= self.upper)
        held = np.where(inside, self.estimate, lower), np.where(inside, self.estimate, upper)
        return np.minimum(lower, held[0]), np.maximum(upper, held[1])

    def above(self, threshold: Floats) -> Floats:
        """The probability that the truth is above `threshold`."""
        from scipy import special

        step = np.empty(len(threshold))
        with np.errstate(all="ignore"):
            for rows, curve in self._curves():
                step[rows] = curve.step(np.clip(threshold, self.low, self.high)[rows])
        distance = -step * self._quantile
        if self.freedom is None:
            chance = special.ndtr(distance)
        else:
            chance = special.stdtr(np.clip(np.nan_to_num(self.freedom, nan=1e6), 1, 1e6), distance)
        chance = np.where(self.lower == self.upper, self.estimate > threshold, chance)
        chance = np.where(threshold >= self.high, 0.0, np.where(threshold < self.low, 1.0, chance))
        return np.where(np.isnan(self.lower + self.upper), np.nan, chance)

    @property
    def _quantile(self) -> Any:
        return intervals.quantile(self.freedom, self.confidence)

    def _curves(self) -> Iterator[tuple[Flags, Any]]:
        inside = (self.lower > self.low) & (self.upper < self.high)
        bounded = np.isfinite(self.high - self.low) & (self.lower < self.upper)
        usable = {
            "log": (_Log, inside & np.isfinite(self.low) & (self.lower < self.upper)),
            "logit": (_Logit, inside & bounded),
            "arcsine": (_Arcsine, bounded & ((self.lower > self.low) | (self.upper < self.high))),
            "wilson": (_Wilson, bounded & ((self.lower > self.low) | (self.upper < self.high))),
        }
        left = np.ones(len(self.low), dtype=bool)
        for name, (kind, allowed) in usable.items():
            if (rows := allowed & (self.scale == name)).any():
                left &= ~rows
                yield rows, kind(*(getattr(self, each.name)[rows] for each in fields(_Curve)))
        yield left, _Curve(*(getattr(self, each.name)[left] for each in fields(_Curve)))


@dataclass(frozen=True)
class _Curve:
    """The shifted logarithm through the estimate and both ends."""

    estimate: Floats
    lower: Floats
    upper: Floats
    low: Floats
    high: Floats
    reach: Floats

    def _sides(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The center, the reach down and up, and the log of their ratio where that bends."""
        inside = (self.lower <= self.estimate) & (self.estimate <= self.upper)
        center = np.where(inside, self.estimate, (self.lower + self.upper) / 2)
        down, up = center - self.lower, self.upper - center
        down = np.where(self.lower <= self.low, np.maximum(down, self.reach), down)
        up = np.where(self.upper >= self.high, np.maximum(up, self.reach), up)
        bend = np.log(up / down)
        bends = (np.abs(bend) > 1e-6) & (np.abs(bend) < np.log(MOST_LEAN))
        return center, down, up, np.where(bends, bend, 0.0)

    def value(self, step: Floats) -> Floats:
        center, down, up, bend = self._sides()
        straight = step * np.where(step < 0, down, up)
        return center + divide(up * np.expm1(bend * step), np.expm1(bend), straight)

    def step(self, value: Floats) -> Floats:
        center, down, up, bend = self._sides()
        straight = np.where(
            value == center, 0, (value - center) / np.where(value < center, down, up)
        )
        bent = np.log1p(np.maximum((value - center) / up * np.expm1(bend), -1))
        return divide(bent, bend, straight)

    def _share(self, value: Floats) -> Floats:
        return np.clip((value - self.low) / (self.high - self.low), 0, 1)


class _Log(_Curve):
    def _forward(self, value: Floats) -> Floats:
        return np.log(value - self.low)

    def _back(self, value: Floats) -> Floats:
        return self.low + np.exp(value)

    def _middle_and_half(self) -> tuple[Floats, Floats]:
        lower, upper, estimate = map(self._forward, (self.lower, self.upper, self.estimate))
        is_cut = (self.lower <= self.low) | (self.upper >= self.high)
        middle = np.where(is_cut, estimate, (lower + upper) / 2)
        return middle, np.maximum(upper - middle, middle - lower)

    def value(self, step: Floats) -> Floats:
        middle, half = self._middle_and_half()
        return self._back(middle + half * step)

    def step(self, value: Floats) -> Floats:
        middle, half = self._middle_and_half()
        return (self._forward(value) - middle) / half


class _Logit(_Log):
    def _forward(self, value: Floats) -> Floats:
        return np.log(self._share(value)) - np.log1p(-self._share(value))

    def _back(self, value: Floats) -> Floats:
        return self.low + (self.high - self.low) / (1 + np.exp(-value))


class _Arcsine(_Log):
    def _forward(self, value: Floats) -> Floats:
        return np.arcsin(np.sqrt(self._share(value)))

    def _back(self, value: Floats) -> Floats:
        return self.low + (self.high - self.low) * np.sin(np.clip(value, 0, np.pi / 2)) ** 2


class _Wilson(_Curve):
    """The ends solve ``(x - rate) ** 2 = pull * x * (1 - x)``, so they give both unknowns."""

    def _rate_and_pull(self) -> tuple[Floats, Floats]:
        lower, upper = self._share(self.lower), self._share(self.upper)
        near, far = np.sqrt(lower * upper), np.sqrt((1 - lower) * (1 - upper))
        return near / (near + far), np.maximum((near + far) ** -2 - 1, 1e-300)

    def value(self, step: Floats) -> Floats:
        rate, pull = self._rate_and_pull()
        pull = pull * step**2
        root = np.sign(step) * np.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
        return self.low + (self.high - self.low) * (rate + pull / 2 + root) / (1 + pull)

    def step(self, value: Floats) -> Floats:
        (rate, pull), share = self._rate_and_pull(), self._share(value)
        return np.where(share == rate, 0.0, (share - rate) / np.sqrt(pull * share * (1 - share)))
