"""The Fay-Herriot model with spatially correlated area effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from smallarea.area.correlated.effects import Effects
from smallarea.area.correlated.grid import Grid
from smallarea.area.fay_herriot import plain_fitter
from smallarea.area.inputs import Design, Rows
from smallarea.area.latent import prepare_latent
from smallarea.area.linearization import fit_problems
from smallarea.area.options import (
    ROUGH_STEP,
    BackTransform,
    Criterion,
    Family,
    Options,
    Structure,
    Transform,
    Uncertainty,
    WithoutVariance,
)
from smallarea.area.problem import Part, Problem, read_model
from smallarea.area.reporting import report
from smallarea.area.ridge import regularized
from smallarea.data.neighbors import Neighbors
from smallarea.data.read import Source
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.errors import InputError, one_of
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method

MSE_METHODS = ("analytic", "bootstrap", "nonparametric_bootstrap")


@method
def spatial_fay_herriot(
    formula: str,
    data: Source,
    area: str = "area",
    variance: str | None = None,
    neighbors: Neighbors | Source | None = None,
    method: Criterion = "reml",
    *,
    structure: Literal[Structure, "bym2"] = "sar",
    rho: float | None = None,
    direct: Estimates | Source | None = None,
    n: str | None = None,
    mse: Literal["analytic", "bootstrap", "nonparametric_bootstrap", "posterior", "none"]
    | None = None,
    exact: bool | None = None,
    transform: Transform | None = None,
    back_transform: BackTransform = "corrected",
    shift: float = 0,
    effective_size: str | None = None,
    family: Family | None = None,
    exposure: str | None = None,
    smooth: bool = True,
    ridge: bool | None = None,
    standard_error: str | None = None,
    margin_of_error: str | None = None,
    margin_level: float | None = None,
    cv: str | None = None,
    without_variance: WithoutVariance | None = None,
    bounds: Sequence[float] | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Steady area estimates by a regression and by their neighbors.

    Options that are not described here are those of `fay_herriot`.

    Parameters
    ----------
    neighbors : Neighbors
        Or anything that `Neighbors` takes.
    method : {"reml", "ml"}
    structure : {"sar", "car", "bym2"}
        Simultaneous or conditional autoregression, or the Bayesian mixture of an independent and an
        intrinsic effect, which suits `family`.
    rho : float, optional
        Fix the spatial correlation instead of estimating it. Zero gives `fay_herriot`.
    mse : {"analytic", "bootstrap", "nonparametric_bootstrap", "none"}, optional
    exact : bool, optional
        Whether the smallest term of the analytic MSE is exact, at a cost that is quadratic in the
        number of areas. By default it is up to 1,000 direct estimates. Otherwise the MSE is within
        1% of exact.

    Returns
    -------
    Estimates
        `parameters` also has `rho`, and its `area_variance` is that of the innovations.
        `details["components"]` gives their standard errors. Under "bym2", `area_variance` is that
        of the whole effect, and `phi` its spatial share.

    References
    ----------
    Pratesi and Salvati (2008), Statistical Methods and Applications 17, 113-141.
    Riebler, Sørbye, Simpson and Rue (2016), Statistical Methods in Medical Research 25, 1145-1165.

    Examples
    --------
    Fir has no sample, and leans towards its neighbor Elm.

    >>> import smallarea as sa
    >>> towns = {"area": ["Ash", "Oak", "Elm", "Fir"], "y": [6, 10, 14, None], "v": 1.0}
    >>> road = sa.Neighbors({"Ash": ["Oak"], "Oak": ["Ash", "Elm"], "Elm": ["Oak", "Fir"],
    ...                      "Fir": ["Elm"]})
    >>> fit = sa.spatial_fay_herriot("y ~ 1", towns, variance="v", neighbors=road, rho=0.5)
    >>> bool(fit.table["estimate"].iloc[3] > 12)
    True
    """
    if neighbors is None:
        raise InputError("A spatial model needs neighbors=. Without them, use fay_herriot.")
    options = from_arguments(Options, locals())
    uncertainty = spatial_uncertainty(options)
    problem, design, weights = read_model(formula, Rows.read(data, area), options, spare=2)
    fit = prepare_spatial(problem, design, weights, options, uncertainty)
    return lambda: report(regularized(fit(), design, options), design, "spatial_fay_herriot")


def spatial_uncertainty(options: Options) -> Uncertainty:
    if options.structure != "bym2":
        one_of("method", options.method, ("reml", "ml"))
        return options.uncertainty(MSE_METHODS)
    if (
        options.rho is not None
        or options.exact is not None
        or options.method not in ("reml", "bayes")
    ):
        raise InputError(
            "structure='bym2' integrates over its parameters. Drop rho=, exact= and method=."
        )
    return options.uncertainty(("posterior",))


def prepare_spatial(
    problem: Problem, design: Design, weights: Any, options: Options, uncertainty: Uncertainty
) -> Fit[list[Part]]:
    if options.structure == "bym2":
        pilot = plain_fitter(problem, design, replace(options, method="reml"), ROUGH_STEP)
        return prepare_latent(problem, design, weights, options, pilot)
    grid = Grid(problem, design)
    fitter = grid.fitter(grid.model(Effects(), weights, options), np.eye(1), True, options.exact)
    return partial(fit_problems, [problem], fitter, uncertainty)
