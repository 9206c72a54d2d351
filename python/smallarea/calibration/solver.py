"""The calibration kernel's arguments, and the calibration of one survey to one set of totals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from smallarea import _core
from smallarea.calibration.plain import is_plain
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats, Ints, floats, u32
from smallarea.runtime.errors import InputError, one_of, warn
from smallarea.runtime.work import Work

DISTANCES = {"gregwt": "linear", "raking": "raking", "logit": "logit", "linear": "linear"}
Bounds = tuple[float, float]
#: As shares of the population: what one set of totals is solved to, and what counts as met.
PRECISION, ACCEPTED = 2e-13, 1e-9


@dataclass(frozen=True)
class Link:
    """How multipliers become weights."""

    distance: str
    ratio: Bounds
    absolute: Bounds | None

    @classmethod
    def of(cls, method: str, bounds: Any, absolute_bounds: Any) -> Link:
        one_of("method", method, list(DISTANCES))
        floor = -np.inf if method == "linear" else 0.0
        low, high = (floor, np.inf) if bounds is None else _pair("bounds", bounds, floor)
        if method == "logit" and not -np.inf < low < 1 < high < np.inf:
            raise InputError(
                "method='logit' needs finite bounds on either side of 1, such as bounds=(0.1, 10)."
            )
        absolute = None
        if absolute_bounds is not None:
            absolute = _pair("absolute_bounds", absolute_bounds, floor)
        return cls(DISTANCES[method], (low, high), absolute)

    def limits(self, start: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest weight of records that start from these positive ones."""
        least, most = self.absolute or (-np.inf, np.inf)
        return np.maximum(start * self.ratio[0], least), np.minimum(start * self.ratio[1], most)


def _pair(option: str, bounds: Any, floor: float) -> Bounds:
    try:
        low, high = bounds
        low, high = floor if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low <= high and high > 0 and low < np.inf):
        raise InputError(f"{option} must be (low, high), rising and with high above 0: {bounds!r}.")
    return low, high


@dataclass(frozen=True)
class Targets:
    #: For each level: its targets, its units' parents and their tolerances.
    levels: Sequence[tuple[Floats, Ints, Floats]]
    importance: Floats
    pool: Ints
    scale: Floats
    size: Floats


@dataclass(frozen=True)
class Solution:
    multipliers: Floats
    pool: Ints
    scale: Floats


def make_calibrator(
    matrix: sparse.csr_array,
    table_of_cell: Ints,
    weights: Floats,
    order: Ints,
    pool_of_record: Ints,
    link: Link,
    work: Work,
) -> _core.Calibrator:
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    values = np.empty(0) if is_plain(matrix) else floats(matrix.data)
    rows = (_unsigned(matrix.indptr), _unsigned(matrix.indices), values)
    records = (floats(weights), u32(order), u32(pool_of_record))
    return _core.Calibrator(rows, u32(table_of_cell), records, link, work.silent())


def _unsigned(positions: Ints) -> NDArray[np.uint32]:
    return u32(positions.view(np.uint32) if positions.dtype == np.int32 else positions)


def calibrate_weights(
    matrix: sparse.csr_array, table_of_cell: Ints, totals: Floats, weights: Floats, link: Link
) -> tuple[Floats, Floats, bool]:
    """The calibrated weights, or the closest attainable, their totals, and whether they fit."""
    work, pool = Work(), u32([0])
    order, one_pool = np.arange(len(weights), dtype=np.uint32), np.zeros(len(weights), np.uint32)
    kernel = make_calibrator(matrix, table_of_cell, weights, order, one_pool, link, work)
    reach = kernel.reach(0)
    growth = np.nanmax(np.abs(totals) / np.where(reach > 0, reach, np.inf), initial=1e-3)
    size, scale = floats([(mass := weights.sum()) * growth]), np.ones(1)
    # If a table counts everybody, free weights do not depend on where they start. Start close.
    if link.ratio[0] in (0, -np.inf) and link.ratio[1] == np.inf:
        for table in np.unique(table_of_cell)[::-1]:
            cells = table_of_cell == table
            may_count_all = np.isclose(reach[cells].sum(), mass) and totals[cells].sum() > 0
            if may_count_all and (is_plain(matrix) or (matrix @ floats(cells) == 1).all()):
                scale[0] = totals[cells].sum() / mass
                size = scale * mass
                break

    level = (floats(totals[None, :]), u32([]), PRECISION * size)
    multipliers = kernel.fit(Targets([level], np.ones(len(totals)), pool, scale, size), work)[0]
    after = kernel.weights(Solution(multipliers[None, :], pool, scale), [0])
    reached = kernel.totals(after)
    return after, reached, not (np.abs(reached - totals) > ACCEPTED * size).any()


def replicate(survey: Survey, index: int) -> tuple[Floats, bool]:
    """One replicate's weights, calibrated as the survey was, and whether they meet its totals."""
    assert survey.replicates is not None
    weights, met = survey.replicates.weights(index, survey.design_weights, survey.sampling), True
    for step in survey.calibrations:
        link = Link.of(step.method, step.bounds, step.absolute_bounds)
        weights, _, step_met = calibrate_weights(
            step.matrix, step.table_of_cell, step.totals, weights, link
        )
        met &= step_met
    return weights, met


def replicate_weights(survey: Survey) -> Iterator[Floats]:
    """Each replicate's weights, calibrated as the survey was."""
    if survey.replicates is None:
        raise InputError("The survey has no replicates. Make some with survey.jackknife().")
    unmet = 0
    for index in range(len(survey.replicates)):
        weights, met = replicate(survey, index)
        unmet += not met
        yield weights
    warn_unmet(unmet, len(survey.replicates))


def warn_unmet(unmet: int, count: int) -> None:
    if unmet:
        warn(
            f"{unmet} of {count} replicates cannot meet the calibration's totals, and come as "
            "close as they can. Wider bounds or fewer cells would steady the variance."
        )
