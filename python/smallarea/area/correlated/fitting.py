"""A grid of direct estimates fitted, from the first guess to the errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.area.correlated import mse
from smallarea.area.correlated.bootstrap import bootstrap
from smallarea.area.correlated.covariance import Likelihood, Model, flat, times
from smallarea.area.correlated.influence import influence
from smallarea.area.correlated.joint_errors import shared_errors
from smallarea.area.correlated.optimize import ROUGH, ascend, maximize
from smallarea.area.inputs import Design
from smallarea.area.options import ROUGH_STEP, Uncertainty
from smallarea.area.predictions import Fitted, Influence, Prediction, coefficients, criteria
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import listing


def fit_grid(
    model: Model,
    direct: Floats,
    design: Design,
    totals: Floats,
    options: Uncertainty | None,
    *,
    start: Fitted | None = None,
    targets: Floats | None = None,
    curved: bool = False,
    exact: bool | None = None,
) -> Fitted:
    """The predictions are areas by `targets`: combinations of the columns, at first the columns.

    `design.basis` is orthonormal over the observed cells. `totals` is a guess at the variance of
    each column's effects. With no `options` the fit is a rough step, from `start` if there is one.
    """
    targets = np.eye(direct.shape[1]) if targets is None else targets
    # A large common level would otherwise swamp the residuals in rounding.
    rough = np.tensordot(direct, model.basis, 2)
    level = model.basis @ rough
    direct, is_rough = (direct - level) * model.observed, options is None
    options = options or ROUGH_STEP
    with options.resources.working("Fitting", 2) as work:
        model = replace(model, threads=work.threads)
        if start is not None and start.values is not None and start.status == "ok":
            maximum = ascend(Likelihood(model, direct, start.values), ROUGH**2)
        else:
            maximum = maximize(model, direct, totals)
        point, errors = maximum.point, None
        work.advance(1)
        if options.method != "none":
            errors = mse.analytic(point, targets, curved=curved, exact=exact, work=work)
        work.advance(1)
    g1 = np.maximum(point.covariance.g1(targets), 0)
    error = g1 if errors is None else errors.mse
    if options.replicates:
        error = bootstrap(point, targets, g1, options)
    synthetic = (level + point.synthetic) @ targets.T
    mean, g1_variance = synthetic + point.effect @ targets.T, 0 * g1
    beta, table = coefficients(design, rough + point.beta, point.beta_covariance)
    values = {p.name: float(v) for p, v in zip(model.parameters, point.values, strict=True)}
    count = len(beta) + int((model.limits[0] < model.limits[1]).sum())
    warnings = _limit_warnings(point)
    parameters: dict[str, Any] = {
        "beta": beta,
        **values,
        **criteria(point.ordinary, count, int(model.observed.sum())),
        "boundary": bool(warnings),
        "converged": maximum.converged,
    }
    if not maximum.converged:
        warnings.append(
            "The search for the variance parameters stopped short of a maximum, so the status is "
            "'stopped'. The data may not be able to tell them apart: try a simpler model."
        )
    exposure = flat(times(targets, point.unexplained_basis()))
    approximate = errors is not None and not errors.exact and not options.replicates
    prediction = Prediction(
        mean, synthetic, g1, error, errors.g1_variance if errors else g1_variance
    )
    return Fitted(
        prediction,
        Influence(*np.zeros((4, *direct.shape))) if is_rough else influence(point),
        parameters,
        {"coefficients": table, "components": _components(point, errors)},
        options.describe(", with its smallest term approximated to within 1%" * approximate),
        has_mse=errors is not None,
        status=_status(point, maximum.converged),
        warnings=tuple(warnings),
        shared=shared_errors(point, targets, exposure) if errors else (),
        has_own_errors=False,
        regression=(rough + point.beta, point.beta_covariance, exposure),
        values=point.values,
        on_grid=prediction,
    )


def _status(point: Likelihood, converged: bool) -> str:
    variances = [parameter.owner is None for parameter in point.model.parameters]
    return "stopped" if not converged else "ok" if point.values[variances].any() else "boundary"


def _limit_warnings(point: Likelihood) -> list[str]:
    warnings = []
    model, values = point.model, point.values
    low, high, _ = model.limits
    stuck = model.meaningful(values) & ((values <= low) | (values >= high))
    pairs = [(p, value) for p, value, at in zip(model.parameters, values, stuck, strict=True) if at]
    if zeros := [parameter.name for parameter, _ in pairs if parameter.owner is None]:
        warnings.append(
            f"A variance ({listing(zeros)}) is estimated as zero, on the boundary, so that part of "
            "the model drops out and the MSE may be too small. Try a simpler model, such as "
            "fay_herriot with method='adjusted_reml', whose variance is always positive."
        )
    for parameter, value in pairs:
        if parameter.owner is not None:
            warnings.append(
                f"'{parameter.name}' is estimated at its limit of {value:.3g}, on the boundary, "
                "and the MSE takes it as known. The data says little about it, or a trend is "
                "missing from the formula."
            )
    return warnings


def _components(point: Likelihood, errors: mse.Errors | None) -> pd.DataFrame:
    variances = np.zeros(len(point.values)) if errors is None else np.diag(errors.covariance)
    return pd.DataFrame(
        {
            "parameter": [parameter.name for parameter in point.model.parameters],
            "estimate": point.values,
            "std_error": np.sqrt(np.where(variances > 0, variances, np.nan)),
        }
    )
