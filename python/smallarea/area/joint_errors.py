"""The `JointErrors` of an area-level model's result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smallarea.area.predictions import Fitted
from smallarea.area.problem import Part, Problem
from smallarea.results.factors import Factors, fingerprint, one_each
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Floats, divide, floats


def interleaved(arrays: list[Any]) -> Any:
    """Several indicators' values, area by area, or None if any has none."""
    if any(each is None for each in arrays):
        return None
    return arrays[0] if len(arrays) == 1 else np.column_stack(arrays).ravel()


def joint_errors(parts: Sequence[Part], own: Floats) -> JointErrors:
    """Their pattern on the model's scale, which is later matched to each row's MSE."""
    problems, first = [problem for problem, _ in parts], parts[0][1]
    signs = floats([-1.0 if problem.scale.is_falling else 1.0 for problem in problems])
    terms = {id(term): term for _, fitted in parts for term in fitted.shared}.values()
    numbers = [np.ravel(first.parameters[name]) for name in ("beta", "area_variance")]
    limits = None
    if any(p.scale.name != "original" and p.scale.bounds != p.response.bounds for p in problems):
        ends = np.tile([problem.scale.bounds for problem in problems], (len(problems[0].rows), 1))
        limits = ends[:, 0], ends[:, 1]
    names = first.parameters["beta"].index
    shared, signatures = [_for_rows(term, parts, signs) for term in terms], signs[:, None]
    # A what-if that changes only unsampled areas leaves the fit as it was.
    fits = [fingerprint(np.concatenate(numbers).astype(np.float32), *names)]
    problem = problems[0]
    if len(parts) == 1 and first.has_own_errors and first.has_mse and problem.original.origin:
        # Two outcomes of one sample share its sampling errors, and their other errors are taken
        # to be as closely related as their residuals are.
        order, series = problem.rows.areas.order(), np.zeros(len(own), np.int32)
        residuals = np.nan_to_num(first.influence.residual[order]) + 1e-12
        signatures = residuals[None] / np.linalg.norm(residuals)
        shared = [replace(term, signatures=signatures, series=series) for term in shared]
        sampling, own, sample = _sampling_errors(problem, first, own)
        fits = [fingerprint(each, *names, problem.original.sampled[order]) for each in sample]
        shared += sampling
    return JointErrors.of(
        *shared,
        own=own,
        signatures=signatures if first.has_own_errors else None,
        fit=fits,
        adds={p.original.name: p.original.adds for p in problems if p.original.adds},
        sizes=interleaved([problem.original.sizes for problem in problems]),
        scales={p.original.name: p.scale.intervals for p in problems},
        limits=limits,
    )


def _sampling_errors(
    problem: Problem, fitted: Fitted, own: Floats
) -> tuple[list[Factors], Floats, tuple[str, ...]]:
    """The part of `own` that is the direct estimates' error, the rest, and their fingerprints."""
    assert problem.original.origin is not None
    direct, places = problem.original.origin
    assert direct.errors is not None
    errors, variance = direct.errors.matched(direct.table), direct.table["mse"].to_numpy()[places]
    part = np.minimum(fitted.influence.shrinkage**2 * problem.response.variance, own)
    part = np.where(problem.response.sampled & (variance > 0), part, 0.0)
    picks = one_each(
        places.clip(0), len(direct.table), np.sqrt(np.nan_to_num(divide(part, variance)))
    )
    return [term.mapped(picks).pruned() for term in errors.terms], own - part, errors.fit


def own_errors(fitted: Fitted) -> Floats:
    mse = fitted.prediction.mse
    if not fitted.has_own_errors:
        return np.zeros(len(mse))
    shared: Any = sum(np.einsum("ij,ij->i", t.loadings, t.loadings) for t in fitted.shared)
    if fitted.shared and fitted.places is not None:
        shared = shared[fitted.places]
    return np.maximum(mse - shared, 0)


def _for_rows(term: Factors, parts: Sequence[Part], signs: Floats) -> Factors:
    """A source of error of some of the fits, with a row for each of the table's."""
    if len(parts) == 1 and parts[0][1].places is None and signs[0] > 0:
        return term
    count = len(parts[0][0].rows)
    places = [np.arange(count) if fit.places is None else fit.places for _, fit in parts]
    has_it = [any(term is each for each in fit.shared) for _, fit in parts]
    return term.mapped(one_each(interleaved(places), len(term), np.tile(signs * has_it, count)))
