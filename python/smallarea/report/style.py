"""The colors and number formats that the page and the figures share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.runtime.arrays import Floats

#: Yellow through green to blue, darker at every step, so that the order survives color blindness.
RAMP = ["#f3f0b4", "#bfe0ae", "#74c3b4", "#3a9bbb", "#2b68a8", "#22387a"]
#: Blue against amber and rust, which also differ in lightness.
RATINGS = {
    "reliable": "#1f5fae",
    "caution": "#e9a63a",
    "unreliable": "#a8401c",
    "unrated": "#78838f",
}
PALE = {"reliable": "#9cc3e6", "unrated": "#bcc3cb"}
#: Above, not clearly different, and below: purple against green, with no hint of good or bad.
SIDES = ["#6a3d9a", "#d9dde2", "#4fae8a"]
BLANK, INK, MUTED, GRID = "#f1f2f4", "#1c2733", "#5b6673", "#e3e7eb"
LINES = ["#1f5fae", "#e9a63a", "#1c2733", "#56b4e9", "#a8401c", "#009e73", "#cc79a7", "#78838f"]


@dataclass(frozen=True)
class Digits:
    """How a column of numbers is shown.

    >>> Digits(1, percent=True)(0.1234), Digits(0)(12345.6), Digits(2)(-0.001)
    ('12.3%', '12,346', '0.00')
    """

    decimals: int
    percent: bool = False

    @classmethod
    def of(cls, values: Any, errors: Any = (), percent: bool = False) -> Digits:
        """Three digits of a typical value, or more if it takes more to see its error."""
        scale = 100 if percent else 1
        typical, error = _typical(values) * scale, _typical(errors) * scale
        if not typical:
            return cls(0, percent)
        decimals = 2 - math.floor(math.log10(typical))
        if error:
            decimals = min(max(decimals, -math.floor(math.log10(error))), decimals + 3)
        return cls(min(max(decimals, 0), 20), percent)

    @property
    def scale(self) -> int:
        return 100 if self.percent else 1

    def round(self, values: Floats) -> Floats:
        return np.round(values * self.scale, self.decimals) / self.scale

    def __call__(self, value: float) -> str:
        if not math.isfinite(value):
            return "" if math.isnan(value) else str(value).replace("inf", "∞")
        return f"{value * self.scale:z,.{self.decimals}f}{'%' * self.percent}"


def _typical(values: Any) -> float:
    sizes = np.abs(np.asarray(values, dtype=np.float64))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(sizes)) if sizes.size else 0.0
