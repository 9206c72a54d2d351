"""One response on the scale of its model, and the `Estimates` made from its predictions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.area.inputs import Design, Response, Rows, read_response
from smallarea.area.options import Options
from smallarea.area.scales import Arcsine, Scale, scale_of
from smallarea.data.codes import Codes
from smallarea.data.formulas import response_of
from smallarea.data.neighbors import Neighbors
from smallarea.indicators.measures import UNBOUNDED
from smallarea.numerics.regression import coefficient_table
from smallarea.results import intervals
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, together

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
    original_mse: Floats | None = None

    def multiple(self) -> Any:
        """Standard errors in half a 95% interval: Student's t, with Satterthwaite's freedom."""
        if self.g1_variance is None:
            return intervals.quantile()
        freedom = divide(2 * self.mse**2, self.g1_variance, np.inf)
        return _student(1 / np.maximum(freedom, LEAST_FREEDOM))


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

    def remarking(self, remark: str) -> Fitted:
        """With more said of its MSE, if it has one."""
        sentence = f"{self.uncertainty.removesuffix('.')}, and {remark}."
        return replace(self, uncertainty=sentence) if self.has_mse else self

    def take(self, predictions: Ints, cells: Ints | None = None) -> Fitted:
        """Pick from the flattened arrays. `cells` are for an influence laid out otherwise."""
        influence = _take(self.influence, predictions if cells is None else cells)
        return replace(self, prediction=_take(self.prediction, predictions), influence=influence)


def _take(arrays: Any, at: Ints) -> Any:
    def pick(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(pick, value))
        return None if value is None else value.ravel()[at]

    return replace(arrays, **{name: pick(value) for name, value in vars(arrays).items()})


@dataclass(frozen=True)
class Problem:
    """One response's direct estimates, as given and on the scale of their model."""

    rows: Rows
    scale: Scale
    original: Response
    #: On the model's scale.
    response: Response

    @classmethod
    def read(cls, rows: Rows, name: str, options: Options) -> Problem:
        scale, effective_size, direct = scale_of(options), options.effective_size, options.direct
        if effective_size is None:
            original = read_response(rows, name, options).screened(rows, options)
            return cls(rows, scale, original, scale.forward(original, rows))
        if not isinstance(scale, Arcsine):
            raise InputError("effective_size= applies only with transform='arcsine'.")
        stand_in = options.variance or (effective_size if direct is None else None)
        original = read_response(rows, name, replace(options, variance=stand_in))
        own = direct is not None and effective_size == "n" and "n" not in rows.frame
        size = original.n if own else rows.numbers(effective_size)
        if options.variance is None and direct is None:
            binomial = divide(original.direct * (1 - original.direct), size)
            original = replace(original, variance=np.abs(binomial))
        original = replace(original, source=f"The effective size '{effective_size}'")
        original = original.screened(rows, options, unusable=~(size > 0))
        return cls(rows, scale, original, scale.forward(original, rows, size))

    def estimates(self, fit: Fitted, method: str, *, complete: bool = True) -> Estimates:
        """Bring the predictions back to the original scale, and label them."""
        original, bounds, prediction = self.original, self.response.bounds, fit.prediction
        estimate, mse, (lower, upper) = self._back(prediction)
        inside, status = np.clip(estimate, *bounds), original.status
        status[original.sampled | (fit.status == "stopped")] = fit.status
        # The interval follows a clipped estimate, or it might be cut down to a point.
        moved = inside - estimate
        status[moved != 0] = "cut to range"
        keys, synthetic = self.rows.keys(original.name), self.scale.inverse(prediction.synthetic)
        areas = keys.assign(
            direct=original.direct,
            direct_variance=np.where(original.sampled, original.variance, np.nan),
            synthetic=synthetic,
            effect=self.scale.inverse(prediction.mean) - synthetic,
            **vars(fit.influence),
        )
        is_whole = (original.n == np.round(original.n)).all()
        return Estimates.build(
            keys,
            inside,
            mse if fit.has_mse else None,
            n=original.n.astype(np.int64) if is_whole else original.n,
            status=status,
            interval=(lower + moved, upper + moved) if fit.has_mse else None,
            method=method,
            uncertainty=fit.uncertainty,
            parameters=fit.parameters,
            details={**fit.details, "areas": areas},
            bounds={} if bounds == UNBOUNDED else {original.name: bounds},
            complete=complete,
        )

    def _back(self, prediction: Prediction) -> tuple[Floats, Floats, Any]:
        scale, mean, mse = self.scale, prediction.mean, prediction.original_mse
        estimate = scale.estimate(mean, prediction.g1, prediction.mse)
        if mse is None:
            mse = scale.mse(estimate, mean, prediction.mse)
        if (ends := prediction.interval) is None:
            reach = prediction.multiple() * np.sqrt(prediction.mse)
            ends = mean - reach, mean + reach
        lower, upper = (scale.inverse(end + (scale.center(mean) - mean)) for end in ends)
        return estimate, mse, (np.minimum(lower, upper), np.maximum(lower, upper))


def read_model(
    formula: str, rows: Rows, options: Options, spare: int
) -> tuple[Problem, Design, Any]:
    """The response, the covariates, and any `neighbor_weights`."""
    problem, terms, weights = together(
        lambda: Problem.read(rows, response_of(formula), options),
        lambda: rows.terms(formula),
        lambda: neighbor_weights(rows.areas, options),
    )
    return problem, Design.of(terms[0], terms[1], problem.response.sampled, spare), weights


def neighbor_weights(areas: Codes, options: Options) -> Any:
    """Their sparse matrix, in the order of the areas' codes, or None without neighbors."""
    if options.neighbors is not None:
        return Neighbors.of(options.neighbors).matrix(Codes(areas.labels[areas.order()]))
    if options.rho is not None or options.structure != "sar":
        raise InputError("rho= and structure= describe spatial effects, which need neighbors=.")
    return None


def stacked(parts: list[Estimates]) -> Estimates:
    """Several indicators of the same areas as one result, area by area."""

    def by_area(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    return replace(
        parts[0],
        table=by_area(part.table for part in parts),
        details=parts[0].details | {"areas": by_area(part.details["areas"] for part in parts)},
        bounds={name: limits for part in parts for name, limits in part.bounds.items()},
    )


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
