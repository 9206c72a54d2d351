"""How the variance of an area's effect falls with its population (Fairfield Smith, 1938)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smallarea.runtime.arrays import Floats, divide
from smallarea.unit.survey_design import SurveyDesign

POWERS = np.linspace(0, 1, 6)
#: The rate of the power's exponential prior, and the least power that is worth modeling.
PRIOR_RATE, LEAST_POWER = 2.0, 0.1


@dataclass(frozen=True)
class SizeLaw:
    """The variance goes as the population to minus `power`.

    A large area averages over many villages, schools or firms, and a small one may be just one.
    """

    power: float
    #: The population at which the variance is the model's own, and the range of sampled areas'.
    typical: float
    limits: tuple[float, float]

    @classmethod
    def fit(cls, residuals: Floats, design: SurveyDesign, populations: Floats) -> SizeLaw:
        """The power's posterior mean, given the areas' mean residuals."""
        logs, sizes = np.log(populations), design.independent_sizes(residuals)
        used, means = sizes > 0, design.means(residuals)
        within = sizes @ design.means((residuals - means[design.area]) ** 2)
        within /= max(np.maximum(sizes - 1, 0).sum(), 1e-9)
        center, power = np.average(logs, weights=sizes), 0.0
        if logs.std() > 0.1 and within > 0:
            ratios = np.logspace(-4, 2, 40)
            between = ratios[:, None, None] * np.exp(-POWERS[:, None] * (logs - center)[used])
            variances = within * (between + divide(1.0, sizes[used]))
            gaps = (
                means[used] - np.average(means[used] + 0 * variances, -1, 1 / variances)[..., None]
            )
            heights = -(np.log(variances) + gaps**2 / variances).sum(axis=-1) / 2
            heights += (np.log(ratios) / 2 - np.log1p(ratios))[:, None] - PRIOR_RATE * POWERS
            power = float(np.average(POWERS, weights=np.exp(heights - heights.max()).sum(axis=0)))
        limits = float(populations.min()), float(populations.max())
        return cls(power * (power >= LEAST_POWER), float(np.exp(center)), limits)

    def scales(self, populations: Floats) -> Floats:
        """What multiplies the deviation of each area's effect."""
        return (np.clip(populations, *self.limits) / self.typical) ** (-self.power / 2)
