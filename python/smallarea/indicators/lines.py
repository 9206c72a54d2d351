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
        order = np.argsort(values, kind="stable")
        median, ordered = _quantile(values[order], weights[order], 0.5)
        if not median > 0:
            raise InputError(
                f"The national median is {median:g}, so a share of it is no poverty line. Give "
                "line= a number, or leave out the records that have no such value."
            )
        influence = np.empty(len(order))
        # A sample median seldom has exactly half of the weight below it.
        influence[order] = ordered - np.average(ordered, weights=weights[order])
        return self.share * median, self.share * influence


def half_window(values: Floats, weights: Floats, line: float) -> float:
    """How far to move a line each way to see its effect: Silverman's rule, for a flat kernel."""
    order = np.argsort(values, kind="stable")
    low, high = (_quantile(values[order], weights[order], q)[0] for q in (0.25, 0.75))
    center = np.average(values, weights=weights)
    deviation = np.sqrt(abs(np.average((values - center) ** 2, weights=weights)))
    spread = min(deviation, (high - low) / 1.34) or deviation or line
    effective = weights.sum() ** 2 / (weights @ weights)
    return float(min(0.9 * np.sqrt(3) * spread * effective**-0.2, line / 2))


def _quantile(ordered: Floats, weights: Floats, q: float) -> tuple[float, Floats]:
    offsets = u32([0, len(ordered)])
    value, influence = _core.ordered_statistic(
        ("quantile", q), floats(ordered), floats(weights), offsets
    )
    return float(value[0]), influence
