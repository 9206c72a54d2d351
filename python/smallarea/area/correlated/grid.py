"""The rows of the data laid out as areas by columns, and the model that goes with them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from smallarea.area import components
from smallarea.area.correlated.covariance import Model
from smallarea.area.correlated.effects import SPATIAL_LIMIT, Effects
from smallarea.area.correlated.fitting import fit_grid
from smallarea.area.correlated.precision import Precision
from smallarea.area.inputs import Design
from smallarea.area.linearization import Fitter
from smallarea.area.options import Options, Uncertainty
from smallarea.area.predictions import Fitted
from smallarea.area.problem import Problem
from smallarea.area.responses import Response
from smallarea.data.codes import Codes
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import real_number, warn


def on_grid(values: np.ndarray, cells: Ints, shape: tuple[int, int]) -> np.ndarray:
    """A value for each row of the data, put in its cell. The other cells hold zeros."""
    grid = np.zeros((shape[0] * shape[1], *values.shape[1:]), dtype=values.dtype)
    grid[cells] = values
    return grid.reshape(*shape, *values.shape[1:])


def plain_variance(design: Design, response: Response) -> float:
    """A first guess at the effects' variance: the plain model's, kept off zero."""
    seen = response.sampled
    sampling = response.variance[seen]
    sample = components.Sample(design.basis[seen], sampling, response.direct[None, seen])
    fitted = components.fit(sample, components.METHODS["reml"]).variance[0]
    return float(fitted or np.median(sampling) / 10)


class Grid:
    """One response as areas by periods. Areas are in the order of their codes."""

    def __init__(self, problem: Problem, design: Design) -> None:
        self.response, self.design, rows = problem.response, design, problem.rows
        order = rows.areas.order()
        self.areas = Codes(rows.areas.labels[order])
        self.shape = len(order), 1 if rows.periods is None else len(rows.periods)
        #: Each row's area and period.
        self.area_of: Ints = np.argsort(order)[rows.area_of]
        self.period_of: Ints = rows.cells - rows.area_of * self.shape[1]
        self.cells: Ints = self.area_of * self.shape[1] + self.period_of

    def _observed(self, values: Floats) -> Floats:
        return on_grid(np.where(self.response.sampled, values, 0.0), self.cells, self.shape)

    def _sampling(self, response: Response) -> Floats:
        return self._observed(response.variance)[:, :, None] * np.eye(self.shape[1])

    def fitter(self, model: Model, targets: Floats, curved: bool, exact: bool | None) -> Fitter:
        """The first of `targets` are the periods themselves."""

        def fit(
            responses: list[Response], uncertainty: Uncertainty | None, start: Fitted | None
        ) -> list[Fitted]:
            (response,) = responses
            fitted = fit_grid(
                replace(model, sampling=self._sampling(response)),
                self._observed(response.direct),
                self.design,
                np.full(self.shape[1], plain_variance(self.design, response)),
                uncertainty,
                start=start,
                targets=targets,
                curved=curved,
                exact=exact,
            )
            return [fitted.take(self.area_of * len(targets) + self.period_of, self.cells)]

        return fit

    def model(self, effects: Effects, weights: Any, options: Options) -> Model:
        """`weights` are the neighbors', if there are any."""
        precision, rho = None, None
        if weights is not None:
            precision = Precision(weights, options.structure, self.areas)
            rho = _fixed_rho(options.rho, precision)
        return Model(
            on_grid(self.design.basis, self.cells, self.shape),
            self._sampling(self.response),
            on_grid(self.response.sampled, self.cells, self.shape),
            effects,
            precision,
            options.method == "reml",
            rho,
        )


def _fixed_rho(rho: float | None, precision: Precision) -> float | None:
    if rho is not None:
        limit = SPATIAL_LIMIT * precision.reach
        return real_number("rho", rho, -limit, limit)
    if precision.weights.nnz:
        return None
    warn("Every area is an island, so rho is set to zero and the area effects are independent.")
    return 0.0
