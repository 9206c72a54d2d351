"""The `Estimates` of `calibrated_knn`, with its parameters and tables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import column
from smallarea.hybrid import data_integrator, reporting
from smallarea.hybrid.imputation import Imputed
from smallarea.hybrid.imputers import Ranks
from smallarea.hybrid.joint import Shared
from smallarea.hybrid.mse import Errors
from smallarea.hybrid.options import Options
from smallarea.hybrid.sources import Sources
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.results.factors import fingerprint
from smallarea.results.pairing import sample_fingerprints
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError
from smallarea.runtime.frames import widened

#: However little the survey shows of the areas' spread, intervals are no wider than Student's here.
FEWEST_DEGREES = 6.0


@dataclass(frozen=True)
class Fitted:
    imputed: Imputed
    errors: Errors | None
    grid: pd.DataFrame | None
    #: Those of the means, as totals, if they are not the totals' own.
    of_means: Errors | None = None


def result_of(
    sources: Sources, fit: Fitted | None, options: Options, wanted: list[str]
) -> Estimates:
    nothing = np.zeros_like(sources.known)
    sums = nothing if fit is None else fit.imputed.sums
    errors = (fit and fit.errors) or Errors(nothing, nothing)
    if not options.bootstrap:
        errors = Errors(nothing + np.nan, nothing + np.nan)
    unseen = nothing
    if options.bootstrap and options.mse != "published":
        unseen = reporting.unseen_error(sources)
    found = {"total": _mse(sources, errors, unseen, of_means=False)}
    found["mean"] = found["total"]
    if not sources.in_scope.all():
        found["mean"] = _mse(sources, (fit and fit.of_means) or errors, unseen, of_means=True)
    errors = replace(errors, squared_bias=errors.squared_bias + unseen)
    drawn = options.seed, options.bootstrap, options.mse, sources.survey.sampling.cluster
    parameters = data_integrator.national_parameters(sources)
    details = {"components": _components(sources, sums, errors)}
    if fit is not None:
        parameters = _parameters(fit, sources) | parameters
        details |= {"weights": _weights(fit.imputed, sources)}
        details |= {} if fit.grid is None else {"grid": fit.grid}
    if options.records:
        details["records"] = _records(sources, fit.imputed if fit else None)
    return reporting.assemble(
        sources,
        sources.known + sums,
        {name: found[name][0] for name in wanted},
        None if options.mse == "published" else [found[name][2] for name in wanted],
        [shared for name in wanted if (shared := found[name][1]) is not None],
        [fingerprint(mark, *drawn) for mark in sample_fingerprints(sources.survey)],
        method="calibrated_knn",
        uncertainty=_uncertainty(sources, options),
        parameters=parameters,
        details=details,
        complete=options.mse != "published",
    )


def _mse(
    sources: Sources, errors: Errors, unseen: Floats, *, of_means: bool
) -> tuple[Floats, Shared | None, Floats]:
    """The MSE, what areas share of it, and its degrees of freedom."""
    bias = errors.squared_bias + unseen
    mse = errors.variance + bias + sources.covered.error_beside(bias, sources.missing, of_means)
    freedom = np.maximum(divide(2 * mse**2, np.square(errors.doubt), np.inf), FEWEST_DEGREES)
    freedom = np.fmin(freedom, data_integrator.freedom(sources))
    if errors.replicates is None or errors.departures is None:
        return mse, None, freedom
    sampling = np.einsum("acr,acr->ac", errors.replicates, errors.replicates, dtype=float)
    common = unseen + errors.common
    departures = np.maximum(mse - sampling - common, 0)
    return mse, Shared(errors.replicates, departures, common, errors.departures.T), freedom


def _parameters(fit: Fitted, sources: Sources) -> dict[str, Any]:
    plan, adjustment = fit.imputed.plan, fit.imputed.adjustment
    parameters: dict[str, Any] = {"k": plan.imputer.k} if isinstance(plan.imputer, Ranks) else {}
    if fit.grid is not None:
        parameters["loss"] = float(fit.grid.loc[fit.grid["chosen"], "loss"].iloc[0])
    return parameters | {
        "features": plan.features.names,
        "weights": pd.Series(plan.weights, plan.imputer.names, name="weight"),
        "scale": adjustment.scale,
        "offset": reporting.by_column(sources, adjustment.offset),
    }


def _weights(imputed: Imputed, sources: Sources) -> pd.DataFrame:
    imputer, target = imputed.plan.imputer, sources.target
    member = "rank" if isinstance(imputer, Ranks) else "learner"
    totals = dict(zip(target.names("total"), imputed.totals.T, strict=False))
    return pd.DataFrame({member: imputer.names, "weight": imputed.plan.weights, **totals})


def _components(sources: Sources, imputed: Floats, errors: Errors) -> pd.DataFrame:
    target, areas = sources.target, sources.population.areas
    counts = {
        "population": sources.population.counts,
        "covered": sources.covered.counts,
        "donors": np.bincount(sources.area[sources.donors], minlength=len(areas)),
        "recipients": sources.missing,
    }
    figures = {
        "big_data": sources.covered.totals,
        "observed": sources.by_area(sources.values),
        "imputed": imputed,
        "variance": errors.variance,
        "squared_bias": errors.squared_bias,
        "correction_mse": sources.covered.error_beside(errors.squared_bias, sources.missing),
    }
    return widened(
        grid_keys(areas.labels, target.names("total")),
        **{name: values.astype(np.int64).repeat(target.shown) for name, values in counts.items()},
        **{name: values[:, : target.shown].ravel() for name, values in figures.items()},
    )


def _records(sources: Sources, imputed: Imputed | None) -> pd.DataFrame:
    """The recipients in the census's order, with a column for each of the target's."""
    population, rows, name = sources.population, sources.recipients, sources.survey.id
    values = np.zeros((0, sources.target.width))
    if imputed is not None and imputed.values is not None:
        values = imputed.values[np.argsort(imputed.plan.rows)]
    keys: dict[str, Any] = {"area": population.areas.labels[population.area_of[rows]]}
    if sources.mass is None:
        keys = {str(name): column(population.frame, name, "the census").array[rows], **keys}
    else:
        keys = {"row": rows + 1, **keys, "share_missed": sources.mass[rows]}
    if taken := keys.keys() & set(sources.target.labels):
        raise InputError(f"The records have their own column '{taken.pop()}'. Rename the target.")
    return pd.DataFrame(keys | dict(zip(sources.target.labels, values.T, strict=False)))


def _uncertainty(sources: Sources, options: Options) -> str:
    if not options.bootstrap:
        return "The MSE was not estimated, because bootstrap=0."
    ending = reporting.corrections_made(sources)
    if not sources.missing.any():
        return f"Every unit is in the big data or the survey, so the MSE has no imputation{ending}"
    if options.mse == "published":
        return (
            f"The MSE is as published: a fixed-k bootstrap of {options.bootstrap:,} replicates "
            "and each area's leave-one-out bias, pooled in thin areas, which leaves out the "
            f"calibration's error and most of a thin area's bias{ending}"
        )
    own = sources.survey.replicates
    draws = f"{len(own) if own else options.bootstrap:,} {'survey' if own else 'bootstrap'}"
    return (
        f"The MSE is the variance of the calibrated imputation over {draws} replicates, plus each "
        f"area's squared bias on held-out records, shrunk towards that of all areas{ending}"
    )
