"""Scales on which a model can be fitted, and the way back from each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from smallarea.area.inputs import Rows
from smallarea.area.options import Options
from smallarea.area.responses import Response
from smallarea.data.columns import rows_named
from smallarea.indicators.measures import UNBOUNDED
from smallarea.results.joint import Scale as IntervalScale
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError, one_of, real_number

RIGHT_ANGLE = np.pi / 2


@dataclass(frozen=True)
class Scale:
    """The direct estimates' own scale. Subclasses are the transformations."""

    #: How a prediction comes back: "corrected", "naive", or for logs "crude" or "slud_maiti".
    back_transform: str = "corrected"
    #: Added before logs are taken.
    shift: float = 0.0

    name = "original"
    #: The scale on which its intervals are symmetric, and whether `inverse` falls.
    intervals: ClassVar[IntervalScale] = "curve"
    is_falling = False

    @property
    def bounds(self) -> tuple[float, float]:
        return UNBOUNDED

    def forward(self, response: Response, rows: Rows) -> Response:
        """The response on this scale, with variances by the delta method."""
        return response

    def link(self, values: Floats) -> Floats:
        return values

    def inverse(self, values: Floats) -> Floats:
        return values

    def slope(self, mean: Floats, variance: Floats) -> Floats:
        """The mean derivative of `inverse` at a normal variable."""
        return np.ones(len(mean))

    def require_range(self, response: Response, rows: Rows) -> Response:
        """For a linearized response, which may lie on the ends of the range."""
        (low, high), values = self.bounds, response.direct
        advice = f"Values must be rates from {low:g} to {high:g}, or counts with exposure=."
        advice = advice if high < np.inf else f"Values must be at least {low:g}."
        self._require((values >= low) & (values <= high), response, rows, advice)
        if not low < (typical := values[response.sampled].mean()) < high:
            raise InputError(
                f"'{response.name}' is {typical:g} in every area, which the {self.name} scale "
                "cannot take. Use the direct estimates' own intervals."
            )
        return self._moved(response, values, response.variance)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of `inverse` of a normal variable."""
        return mean, variance

    def center(self, mean: Floats) -> Floats:
        """Where errors are measured from."""
        return mean

    def estimate(self, mean: Floats, g1: Floats, mse: Floats) -> Floats:
        """`g1` is the variance that would be left if the parameters were known."""
        if self.back_transform == "naive":
            return self.inverse(mean)
        return self.moments(mean, mse if self.back_transform == "crude" else g1)[0]

    def mse(self, estimate: Floats, mean: Floats, mse: Floats) -> Floats:
        """The error of `estimate`, if the truth on this scale is normal about the prediction."""
        if self.back_transform == "crude":
            return (estimate + self.shift) ** 2 * mse
        expected, variance = self.moments(self.center(mean), mse)
        return variance + (expected - estimate) ** 2

    def _require(self, inside: np.ndarray, response: Response, rows: Rows, advice: str) -> None:
        if (outside := ~inside & response.sampled).any():
            raise InputError(
                f"The {self.name} scale cannot take the value of '{response.name}' in "
                f"{rows_named(outside, rows.labels)}. {advice}"
            )

    def _moved(self, response: Response, direct: Floats, variance: Floats) -> Response:
        bounds = max(self.bounds[0], response.bounds[0]), min(self.bounds[1], response.bounds[1])
        return replace(response, direct=direct, variance=variance, bounds=bounds)


class Log(Scale):
    name = intervals = "log"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0 - self.shift, np.inf

    def forward(self, response: Response, rows: Rows) -> Response:
        least = response.direct[response.sampled].min(initial=np.inf)
        advice = (
            f"Values must be positive, so pass a shift above {0 - least:g}: shift={1 - least:g}."
        )
        self._require(response.direct + self.shift > 0, response, rows, advice)
        direct = np.where(response.sampled, response.direct + self.shift, np.nan)
        return self._moved(response, np.log(direct), response.variance / direct**2)

    def link(self, values: Floats) -> Floats:
        return np.log(values + self.shift)

    def inverse(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(values) - self.shift

    def slope(self, mean: Floats, variance: Floats) -> Floats:
        return np.exp(mean + variance / 2)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            expected = np.exp(mean + variance / 2)
            return expected - self.shift, expected**2 * np.expm1(variance)


class RateScale(Scale):
    """A scale for rates, whose moments come by Gauss-Hermite quadrature."""

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        spread = np.sqrt(variance)
        # The integrand's poles come closer as the spread grows.
        count = int(np.clip(12 + 16 * np.max(spread) ** 2, 12, 150))
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        middle = self.inverse(mean)
        first = second = np.zeros_like(middle)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            gap = self.inverse(mean + node * spread) - middle
            first, second = first + weight * gap, second + weight * gap**2
        return middle + first, np.maximum(second - first**2, 0)


class Logit(RateScale):
    name = intervals = "logit"

    def forward(self, response: Response, rows: Rows) -> Response:
        advice = "Values must lie strictly between 0 and 1. The arcsine scale allows both ends."
        self._require((response.direct > 0) & (response.direct < 1), response, rows, advice)
        rate = np.where(response.sampled, response.direct, np.nan)
        variance = response.variance / (rate * (1 - rate)) ** 2
        return self._moved(response, np.log(rate / (1 - rate)), variance)

    def inverse(self, values: Floats) -> Floats:
        from scipy.special import expit

        return expit(values)

    def link(self, values: Floats) -> Floats:
        return np.log(values / (1 - values))

    def slope(self, mean: Floats, variance: Floats) -> Floats:
        # By symmetry, from the nearer end, where a small rate keeps its digits.
        rate, spread = self.moments(-np.abs(mean), variance)
        return np.maximum(rate * (1 - rate) - spread, 1e-12)


class Arcsine(RateScale):
    """Angles beyond 0 and a right angle count as rates of 0 and 1."""

    name = intervals = "arcsine"

    def forward(self, response: Response, rows: Rows, size: Floats | None = None) -> Response:
        advice = "Values must be rates from 0 to 1, not percentages."
        self._require((response.direct >= 0) & (response.direct <= 1), response, rows, advice)
        rate = np.where(response.sampled, response.direct, np.nan)
        if size is None:
            advice = "A rate of 0 or 1 implies no sample size: name a column with effective_size=."
            self._require((rate > 0) & (rate < 1), response, rows, advice)
            size = divide(rate * (1 - rate), response.variance)
        return self._moved(response, np.arcsin(np.sqrt(rate)), divide(0.25, size))

    def inverse(self, values: Floats) -> Floats:
        return np.sin(self.center(values)) ** 2

    def link(self, values: Floats) -> Floats:
        return np.arcsin(np.sqrt(values))

    def slope(self, mean: Floats, variance: Floats) -> Floats:
        above, below = (self.moments(mean + step, variance)[0] for step in (1e-3, -1e-3))
        return np.maximum((above - below) / 2e-3, 1e-4)

    def center(self, mean: Floats) -> Floats:
        # Far beyond an end, all the mass would fall on it and pass for an exact answer.
        return np.clip(mean, 0, RIGHT_ANGLE)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        spread = np.sqrt(np.maximum(variance, 1e-60))
        twice, four_times = (_clipped_cosine(k, mean, spread) for k in (2, 4))
        return np.clip((1 - twice) / 2, 0, 1), np.maximum((1 + four_times) / 2 - twice**2, 0) / 4


def _clipped_cosine(k: int, mean: Floats, spread: Floats) -> Floats:
    """E cos(k t) for a normal t clipped to the first quadrant."""
    from scipy.special import ndtr, wofz

    whole = np.exp(-((k * spread) ** 2) / 2) * np.cos(k * mean)

    def above(edge: float) -> tuple[Floats, Floats]:
        z = (edge - mean) / spread
        side = np.where(z < 0, -1.0, 1.0)
        faddeeva = wofz(side * (k * spread + 1j * z) / np.sqrt(2))
        tail = (np.exp(-(z**2) / 2 + 1j * k * edge) * faddeeva).real / 2
        return np.where(z < 0, whole - tail, tail), ndtr(-z)

    (from_zero, positive), (from_end, beyond) = above(0.0), above(RIGHT_ANGLE)
    return from_zero - from_end + (1 - positive) + np.cos(k * RIGHT_ANGLE) * beyond


SCALES = {None: Scale, "none": Scale, "log": Log, "logit": Logit, "arcsine": Arcsine}


LINKS = {"binomial": "logit", "poisson": "log"}


def scale_of(options: Options, family: str) -> Scale:
    link = LINKS.get(family, options.transform)
    if options.transform not in (None, link) or (options.shift and family in LINKS):
        raise InputError(f"family='{family}' has the {link} scale. Drop transform= and shift=.")
    kind, way = SCALES[link], options.back_transform
    if kind is Scale and way != "corrected":
        raise InputError("back_transform= applies only together with transform=.")
    if real_number("shift", options.shift) and kind is not Log:
        raise InputError("shift= applies only together with transform='log'.")
    if kind is not Log:
        one_of("back_transform", way, ("corrected", "naive"))
    return kind(way, float(options.shift))
