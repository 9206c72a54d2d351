"""What an area-level model's fit holds, before it is labeled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.area.inputs import Design
from smallarea.numerics.regression import coefficient_table
from smallarea.results import intervals
from smallarea.results.factors import Factors
from smallarea.runtime.arrays import Floats, Ints, divide

#: With fewer degrees of freedom the linearization behind them says little.
LEAST_FREEDOM = 4.0


@dataclass(frozen=True)
class Prediction:
    """A model's answer for every row, on the model's scale."""

    mean: Floats
    synthetic: Floats
    #: The variance that would be left if the parameters were known.
    g1: Floats
    mse: Floats
    #: The sampling variance of `g1`, which widens the interval.
    g1_variance: Floats | None = None
    #: Where the method gives these itself.
    interval: tuple[Floats, ...] | None = None
    original_estimate: Floats | None = None
    original_mse: Floats | None = None

    @property
    def freedom(self) -> Floats | None:
        """Satterthwaite's degrees of freedom."""
        if self.g1_variance is None:
            return None
        return np.maximum(divide(2 * self.mse**2, self.g1_variance, np.inf), LEAST_FREEDOM)

    def multiple(self) -> Any:
        """The standard errors in half a 95% interval."""
        freedom = self.freedom
        return intervals.quantile() if freedom is None else _student(1 / freedom)


def _student(inverse_freedom: Floats) -> Floats:
    """Interpolated, because the exact quantile would take longer than the whole fit."""
    from scipy.special import stdtrit

    nodes = np.linspace(1e-12, 1 / LEAST_FREEDOM, 12)
    return np.polynomial.Polynomial.fit(nodes, stdtrit(1 / nodes, 0.975), 6)(inverse_freedom)


@dataclass(frozen=True)
class Influence:
    """How each direct estimate sits in the fit. NaN marks a row that has none."""

    #: The weight of the row's own direct estimate.
    shrinkage: Floats
    residual: Floats
    leverage: Floats
    cooks_distance: Floats


@dataclass(frozen=True)
class Fitted:
    """A fitted model, before its predictions are labeled."""

    prediction: Prediction
    influence: Influence
    parameters: dict[str, Any]
    details: dict[str, pd.DataFrame]
    uncertainty: str
    has_mse: bool = True
    #: Of the rows that have a direct estimate.
    status: str = "ok"
    #: Held back, because a fit may be only one step of several.
    warnings: tuple[str, ...] = ()
    #: The errors that the model's predictions share, and which prediction each row is, if they
    #: have been rearranged. `has_own_errors` if the rest of each MSE is the row's alone.
    shared: tuple[Factors, ...] = ()
    places: Ints | None = None
    has_own_errors: bool = True
    #: The coefficients of the basis, their covariance, and how each prediction moves with them.
    regression: tuple[Floats, Floats, Floats] | None = None
    #: Of a model on a grid: its variance parameters, and its predictions as areas by targets.
    values: Floats | None = None
    on_grid: Prediction | None = None

    def remarking(self, remark: str) -> Fitted:
        """With more said of its MSE, if it has one."""
        sentence = f"{self.uncertainty.removesuffix('.')}, and {remark}."
        return replace(self, uncertainty=sentence) if self.has_mse else self

    def take(self, predictions: Ints, cells: Ints | None = None) -> Fitted:
        """Pick from the flattened arrays. `cells` are for an influence laid out otherwise."""
        influence = _take(self.influence, predictions if cells is None else cells)
        prediction = _take(self.prediction, predictions)
        return replace(self, prediction=prediction, influence=influence, places=predictions)


def _take(arrays: Any, at: Ints) -> Any:
    def pick(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(pick, value))
        return None if value is None else value.ravel()[at]

    return replace(arrays, **{name: pick(value) for name, value in vars(arrays).items()})


def coefficients(
    design: Design, beta: Floats, covariance: Floats
) -> tuple[pd.Series, pd.DataFrame]:
    """The coefficients of the formula's terms and their table, from those of the basis."""
    beta, covariance = design.to_terms @ beta, design.to_terms @ covariance @ design.to_terms.T
    return pd.Series(beta, index=design.terms), coefficient_table(design.terms, beta, covariance)


def criteria(log_likelihood: float, parameters: int, count: int) -> dict[str, float]:
    """From the ordinary likelihood, so that models with different covariates can be compared."""
    return {
        "log_likelihood": float(log_likelihood),
        "aic": float(2 * parameters - 2 * log_likelihood),
        "bic": float(parameters * np.log(count) - 2 * log_likelihood),
    }


def coefficient_factors(exposure: Floats, covariance: Floats) -> Factors:
    """The errors that come of the coefficients'. `exposure` has a row for each prediction."""
    sizes, axes = np.linalg.eigh(covariance)
    # The symmetric root is the same for a what-if, whatever signs the axes take.
    return Factors(exposure @ (axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T), source="beta")
