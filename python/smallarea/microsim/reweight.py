"""A survey reweighted to every small area's tables."""

from __future__ import annotations

from typing import Literal

from smallarea.calibration.solver import Link
from smallarea.data.constraints import Constraints
from smallarea.data.survey import Survey
from smallarea.microsim.fractional import solve
from smallarea.microsim.problem import Problem
from smallarea.microsim.weights import Weights
from smallarea.runtime.errors import counted, listing, warn
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources


@method
def reweight(
    survey: Survey,
    constraints: Constraints,
    method: Literal["gregwt", "raking", "logit", "linear"] = "gregwt",
    bounds: tuple[float, float] | None = None,
    pool: str | None = None,
    *,
    absolute_bounds: tuple[float, float] | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Weights]:
    """Give every survey record a weight in every area, so that the area's tables are reproduced.

    An area whose tables cannot be met keeps its size, gets the least total absolute error that is
    attainable, and is marked "relaxed".

    Parameters
    ----------
    survey : Survey
    constraints : Constraints
    method : {"gregwt", "raking", "logit", "linear"}
        How distance from the design weights is measured. "gregwt" is chi-squared within bounds,
        "raking" is iterative proportional fitting, and "linear" allows negative weights.
    bounds : (float, float), optional
        Limits on a weight over its design weight scaled to the area's size. "logit" needs them.
    pool : str, optional
        A survey column that holds the area, or one of its levels. An area then draws only on the
        records of its own unit.
    absolute_bounds : (float, float), optional
        Limits on the weights themselves.
    threads, executor, progress : optional
        How many threads to use, a `concurrent.futures` executor or Dask client to spread the areas
        over, and whether to show a bar. None of them changes the result.

    Returns
    -------
    Weights

    Examples
    --------
    >>> import smallarea as sa
    >>> survey = sa.Survey({"car": ["yes", "yes", "no"], "income": [40, 20, 10]})
    >>> cars = {"area": ["Ash", "Elm"], "yes": [6, 2], "no": [4, 8]}
    >>> weights = sa.reweight(survey, sa.Constraints({"car": cars}))
    >>> weights.of("Ash").round(6).tolist()
    [3.0, 3.0, 4.0]
    >>> weights.estimate(sa.Mean("income")).table["estimate"].round(6).tolist()
    [22.0, 14.0]

    References
    ----------
    Deville and Särndal (1992), Calibration estimators in survey sampling, JASA 87.

    Rahman, Harding, Tanton and Liu (2010), Methodological issues in spatial microsimulation
    modelling for small area estimation, International Journal of Microsimulation 3.
    """
    problem = Problem.of(survey, constraints, Link.of(method, bounds, absolute_bounds), pool)
    problem.require_attainable_sizes()

    def fit() -> Weights:
        fitted = solve(problem, Resources(threads, executor, progress))
        weights = Weights(method, survey, problem, fitted)
        if len(stopped := weights.fit.loc[weights.fit["status"] == "stopped", "area"]):
            warn(
                f"The search stopped short of the tables in {counted(len(stopped), 'area')}: "
                f"{listing(stopped)}. See `fit` for how far."
            )
        return weights

    return fit
