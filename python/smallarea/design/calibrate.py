"""A survey's weights, adjusted to known population totals."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.calibration.linking import Linked, link
from smallarea.calibration.solver import Link, calibrate_weights
from smallarea.data.constraints import Constraints, Table
from smallarea.data.survey import Calibration, Survey, as_survey
from smallarea.runtime.errors import InputError, warn
from smallarea.runtime.methods import Fit, method

WHOLE = "the population"


@method
def calibrate(
    survey: Survey,
    totals: Mapping[Any, Any],
    method: Literal["gregwt", "raking", "logit", "linear"] = "gregwt",
    bounds: tuple[float, float] | None = None,
    *,
    absolute_bounds: tuple[float, float] | None = None,
    reconcile: Literal["scale", "keep"] | None = None,
    relax: bool = False,
) -> Fit[Survey]:
    """Change the weights as little as possible so that they reproduce known totals.

    Parameters
    ----------
    survey : Survey
    totals : dict
        For each column of the survey or of its persons, ``{category: count}``, or for a numeric
        column its total. A tuple of columns takes ``{(category, category): count}``.
    method : {"gregwt", "raking", "logit", "linear"}
        The distance. "gregwt" is "linear" with no negative weight. "logit" needs `bounds`.
    bounds : (float, float), optional
        Limits on each new weight over its old one.
    absolute_bounds : (float, float), optional
        Limits on the new weights themselves.
    reconcile : {None, "scale", "keep"}
        For counts that add up to different totals, as in `Constraints`.
    relax : bool
        Where the totals cannot be met, warn and come as close as possible instead of refusing.

    Returns
    -------
    Survey
        With the new weights. Its standard errors allow for the calibration.

    References
    ----------
    Deville and Särndal (1992), Journal of the American Statistical Association 87, 376-382.

    Examples
    --------
    >>> import smallarea as sa
    >>> survey = sa.Survey({"sex": ["f", "f", "m"], "w": [1, 3, 4]}, weight="w")
    >>> sa.calibrate(survey, {"sex": {"f": 8, "m": 6}}).weights.round(6).tolist()
    [2.0, 6.0, 6.0]
    """
    survey, how = as_survey(survey), Link.of(method, bounds, absolute_bounds)
    if not isinstance(totals, Mapping) or not totals:
        raise InputError("Give totals as a dict, such as {'sex': {'f': 510, 'm': 490}}.")
    tables = {key: _as_table(key, known) for key, known in totals.items()}
    linked = link(survey, Constraints(tables, reconcile=reconcile), needs_size=False)
    before = survey.weight_values
    if how.absolute and (clashes := int(np.greater(*how.limits(before[before > 0])).sum())):
        raise InputError(f"bounds and absolute_bounds leave no weight for {clashes:,} records.")
    return partial(_calibrated, survey, linked, method, how, relax)


def _calibrated(survey: Survey, linked: Linked, method: str, how: Link, relax: bool) -> Survey:
    problem = linked.matrix, linked.table_of_cell, (targets := linked.targets[0][0])
    after, reached, met = calibrate_weights(*problem, survey.weight_values, how)
    yardstick = linked.cells["yardstick"]
    fit = linked.cells[["table", "category"]].assign(
        target=targets * yardstick, total=reached * yardstick
    )
    if not met:
        message = _shortfall(fit, yardstick, how)
        if not relax:
            raise InputError(f"{message} Give relax=True to accept the closest weights.")
        warn(message)
    step = Calibration(*problem, method, how.ratio, how.absolute, survey.weight_values, after, fit)
    return survey.changed(calibrations=(*survey.calibrations, step))


def _as_table(key: Any, known: Any) -> Table:
    # A job file has no tuples, and writes a cross-table's key as "age,sex".
    if isinstance(key, str) and "," in key and isinstance(known, Mapping) and _is_nested(known):
        key = tuple(part.strip() for part in key.split(","))
    if isinstance(known, numbers.Real) and np.isfinite(float(known)):
        return Table(pd.DataFrame({WHOLE: [WHOLE], "sum": [known]}), area=WHOLE, total=True)
    if not isinstance(known, Mapping | pd.Series) or not len(known):
        raise InputError(
            f"The total for '{key}' must be a number or {{category: count}}: {known!r}."
        )
    variables = list(key) if isinstance(key, tuple) else [key]
    rows = _flattened(known)
    if any(len(row) != len(variables) + 1 or pd.isna(row[-1]) for row in rows):
        raise InputError(f"Each total for {key!r} needs one category for each column, and a count.")
    frame = pd.DataFrame([(*row, WHOLE) for row in rows], columns=[*variables, "(count)", WHOLE])
    return Table(frame, column=variables, area=WHOLE, layout="long", total=False)


def _is_nested(known: Mapping[Any, Any]) -> bool:
    return any(isinstance(value, Mapping) for value in known.values())


def _flattened(known: Any) -> list[tuple[Any, ...]]:
    rows = []
    for label, value in known.items():
        labels = label if isinstance(label, tuple) else (label,)
        rest = _flattened(value) if isinstance(value, Mapping) else [(value,)]
        rows += [(*labels, *tail) for tail in rest]
    return rows


def _shortfall(fit: pd.DataFrame, yardstick: pd.Series, how: Link) -> str:
    gaps = (fit["total"] - fit["target"]).abs() / yardstick
    worst = fit.loc[gaps[gaps > 1e-6 * gaps.max()].nlargest(3).index]
    cells = "; ".join(
        f"'{row.table}' {row.category} reaches {row.total:,.8g} of {row.target:,.8g}"
        for row in worst.itertuples()
    )
    limits = f"bounds={how.ratio}" + (
        f" and absolute_bounds={how.absolute}" if how.absolute else ""
    )
    return (
        f"The totals cannot all be met within {limits}. At best, {cells}. "
        "Widen the bounds, or merge thin categories."
    )
