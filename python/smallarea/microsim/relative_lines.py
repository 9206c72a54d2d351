"""The error that a poverty line brings when it is estimated from the survey too."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from smallarea.calibration.solver import Link, calibrate_weights
from smallarea.data.sampling import Sampling
from smallarea.indicators.measures import Line, Measure, RatioMeasure
from smallarea.microsim.area_weights import AreaWeights
from smallarea.microsim.between_areas import Regression
from smallarea.runtime.arrays import Floats, Ints, divide, floats


@dataclass(frozen=True)
class LineError:
    #: The derivative of each domain's figure by the line.
    slopes: Floats
    variance: float
    #: With the sampling error of the figure's total in each pool, standardized.
    covariances: Floats

    @classmethod
    def of(
        cls, slopes: Floats, line: Floats, figure: Floats, pool: Ints, design: Sampling
    ) -> LineError:
        """`line` and `figure` are what each record adds to their errors."""
        by_pool = sparse.csr_array((figure, (np.arange(len(pool)), pool)))
        together = design.covariance(sparse.csr_array(line[:, None]), by_pool)[0]
        spread = np.sqrt(design.variance(by_pool))
        return cls(slopes, design.variance(line[:, None])[0], divide(together, spread, 0.0))


def lines_of(measure: Measure) -> tuple[Line, ...]:
    return measure.lines if isinstance(measure, RatioMeasure) else ()


def national_weights(weights: AreaWeights) -> Floats:
    """For a survey that has none of its own: those that meet all the areas' tables together."""
    problem, free = weights.problem, Link.of("raking", None, None)
    cells = problem.linked.matrix, problem.linked.table_of_cell
    return calibrate_weights(*cells, weights.fitted.totals.sum(axis=0), problem.weights, free)[0]


def calibrated(measure: Measure, weights: AreaWeights, national: Floats) -> Measure:
    """With its lines' derivatives taken by the design weights, through `national_weights`."""
    if not isinstance(measure, RatioMeasure) or not measure.lines:
        return measure
    regression = Regression(weights.problem.linked.matrix, national)
    factors, one_pool = divide(national, weights.problem.weights, 0.0), np.zeros(len(national), int)
    lines = (
        replace(line, influence=factors * regression.residuals(line.influence, one_pool))
        for line in measure.lines
    )
    return replace(measure, lines=tuple(lines))


def slopes(
    measures: Sequence[Measure], values: Floats, evaluate: Callable[[list[Measure]], Floats]
) -> list[list[Floats]]:
    """For each measure and each of its lines, the derivative of every domain's figure."""
    asked: list[Measure] = []
    for measure in measures:
        for line in lines_of(measure):
            assert isinstance(measure, RatioMeasure)
            moving = [line.numerator, line.denominator][: 1 + _moves_denominator(measure, line)]
            asked += [replace(measure, numerator=floats(each), lines=()) for each in moving]
    columns = iter(np.nan_to_num(evaluate(asked)).T if asked else ())

    def slope(measure: Measure, line: Line, value: Floats) -> Floats:
        above: Floats = next(columns)
        return above - value * next(columns) if _moves_denominator(measure, line) else above

    return [
        [slope(measure, line, value) for line in lines_of(measure)]
        for measure, value in zip(measures, np.nan_to_num(values).T, strict=True)
    ]


def _moves_denominator(measure: Measure, line: Line) -> bool:
    is_ratio = isinstance(measure, RatioMeasure) and measure.denominator is not None
    return is_ratio and bool(np.nan_to_num(line.denominator).any())
