"""Poverty lines that follow the nation's median."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea import _core
from smallarea.runtime.arrays import Floats, floats, u32
from smallarea.runtime.errors import InputError, real_number


@dataclass(frozen=True)
class OfMedian:
    """A poverty line that is a share of the national median.

    The median is weighted as the indicator is, so with ``size="persons"`` it is that of people.
    It is the whole nation's in every area and subgroup, and its own error is in the MSE.

    Parameters
    ----------
    share : float
        0.6 in the European Union, and 0.5 at the OECD.

    Examples
    --------
    The median is 100, so the line is 60.

    >>> import smallarea as sa
    >>> data = {"town": ["Ash", "Ash", "Elm", "Elm", "Elm"], "income": [50, 80, 100, 150, 200]}
    >>> poor = sa.Poverty("income", line=sa.OfMedian(0.6))
    >>> sa.direct(sa.Survey(data, area="town"), poor).table["estimate"].tolist()
    [0.5, 0.0]

    References
    ----------
    Deville (1999), Variance estimation for complex statistics and estimators: linearization and
    residual techniques, Survey Methodology 25.
    """

    share: float

    def __post_init__(self) -> None:
        if not 0 < real_number("The share of the median", self.share) <= 10:
            raise InputError(
                f"OfMedian takes a share such as 0.6, for 60% of the median, not {self.share}."
            )

    def __str__(self) -> str:
        return f"{100 * self.share:.10g}% of median"

    def of(self, values: Floats, weights: Floats) -> tuple[float, Floats]:
        """The line, and its derivative by each value's weight."""
        (median,) = _quantiles(values, weights, 0.5)
        if not median > 0:
            raise InputError(
                f"The national median is {median:g}, so a share of it is no poverty line. Give "
                "line= a number, or leave out the records that have no such value."
            )
        width = bandwidth(values, weights) or median
        heights = np.exp(-(((values - median) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        below = (values < median) + (values == median) / 2
        influence = (np.average(below, weights=weights) - below) / (weights @ heights)
        return self.share * median, self.share * influence


def bandwidth(values: Floats, weights: Floats) -> float:
    """The standard deviation of a kernel by Silverman's rule, at the effective sample size."""
    low, high = _quantiles(values, weights, 0.25, 0.75)
    center = np.average(values, weights=weights)
    deviation = np.sqrt(abs(np.average((values - center) ** 2, weights=weights)))
    effective = weights.sum() ** 2 / (weights @ weights)
    return float(0.9 * (min(deviation, (high - low) / 1.34) or deviation) * effective**-0.2)


def _quantiles(values: Floats, weights: Floats, *shares: float) -> list[float]:
    order = np.argsort(values, kind="stable")
    ordered = floats(values[order]), floats(weights[order]), u32([0, len(values)])
    return [float(_core.ordered_statistic(("quantile", q), *ordered)[0][0]) for q in shares]
