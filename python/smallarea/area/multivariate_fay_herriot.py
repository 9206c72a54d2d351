"""The Fay-Herriot model for several indicators at once."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.area.correlated.covariance import Model
from smallarea.area.correlated.effects import ResponseEffects
from smallarea.area.correlated.fitting import fit_grid
from smallarea.area.correlated.grid import plain_variance
from smallarea.area.direct_results import sampling_correlations
from smallarea.area.inputs import Design, Rows, pair_of
from smallarea.area.linearization import fit_problems
from smallarea.area.options import (
    ERROR_COLUMNS,
    BackTransform,
    Criterion,
    Family,
    Options,
    Transform,
    Uncertainty,
    WithoutVariance,
)
from smallarea.area.predictions import (
    Fitted,
)
from smallarea.area.problem import Problem, read_model
from smallarea.area.reporting import report
from smallarea.area.responses import Response
from smallarea.data.columns import rows_named
from smallarea.data.formulas import split_formula
from smallarea.data.read import Source
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError, alternatives, for_each, listing, warn
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method

Columns = Mapping[str, str] | Sequence[str]


@method
def multivariate_fay_herriot(
    formula: str | Sequence[str],
    data: Source,
    area: str = "area",
    variance: Columns | None = None,
    covariance: Mapping[Any, str] | None = None,
    method: Criterion = "reml",
    *,
    correlated: bool = False,
    direct: Estimates | Source | None = None,
    n: str | Columns | None = None,
    mse: Literal["analytic", "bootstrap", "none"] | None = None,
    family: Family | None = None,
    exposure: str | None = None,
    smooth: bool = True,
    standard_error: Columns | None = None,
    margin_of_error: Columns | None = None,
    margin_level: float | None = None,
    cv: Columns | None = None,
    transform: Transform | None = None,
    back_transform: BackTransform = "corrected",
    shift: float = 0,
    bounds: Sequence[float] | None = None,
    without_variance: WithoutVariance | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Steady several indicators together, so that each borrows from the others.

    Options that are not described here are those of `fay_herriot`.

    Parameters
    ----------
    formula : str or list of str
        Responses that share their predictors, as in ``"rent + income ~ age"``, or several such
        formulas. An area may lack a direct estimate of any response.
    variance : dict or list
        The column of sampling variances for each response, by name or in the formula's order.
    covariance : dict, optional
        The column of sampling covariances for each pair of responses, keyed by ``("rent",
        "income")`` or ``"rent, income"``. A pair that is not named has none. With `direct` they
        come from the survey.
    method : {"reml", "ml"}
    correlated : bool
        Whether an area's effects on the responses are correlated too. If not, this is the first
        model of Benavent and Morales.
    mse : {"analytic", "bootstrap", "none"}, optional

    Returns
    -------
    Estimates
        A row for each area and response. `parameters` has `beta` (by ``"response:term"``),
        `area_variance` (by response) and `area_correlation`.

    Notes
    -----
    ``details["components"]`` holds the factors of the effects' covariance ``L D L'``: each
    response's variance given those before it, and its loadings on them.

    References
    ----------
    Benavent and Morales (2016), Computational Statistics and Data Analysis 94, 372-390.

    Examples
    --------
    With nothing to link them, the responses are fitted as if apart.

    >>> import smallarea as sa
    >>> towns = {"area": list("abc"), "y": [8, 10, 12], "z": [4, 0, 2], "v": 1.0}
    >>> fit = sa.multivariate_fay_herriot("y + z ~ 1", towns, variance=["v", "v"])
    >>> fit.table["estimate"].round(2).tolist()
    [8.5, 3.5, 10.0, 0.5, 11.5, 2.0]
    """
    options = from_arguments(Options, locals())
    uncertainty = options.uncertainty(("analytic", "bootstrap"))
    rows, formulas = Rows.read(data, area), _formulas(formula)
    names = list(formulas)
    columns = {
        key: _by_response(key, getattr(options, key), names) for key in (*ERROR_COLUMNS, "n")
    }

    def read(name: str) -> tuple[Problem, Design, Any]:
        own = replace(options, **{key: each[name] for key, each in columns.items()})
        return read_model(f"`{name}` ~ {formulas[name]}", rows, own, spare=1)

    problems, designs, _ = zip(*for_each(read, names), strict=True)
    observed = np.column_stack([problem.response.sampled for problem in problems])
    design, effects = _stacked(designs, names), ResponseEffects(names, bool(correlated))
    originals = [problem.original for problem in problems]
    pooled = None if covariance else sampling_correlations(originals)
    given = _correlations(rows, names, originals, covariance or {})
    correlations, order = given if pooled is None else pooled, rows.areas.order()

    def fitter(
        responses: list[Response], asked: Uncertainty | None, start: Fitted | None
    ) -> list[Fitted]:
        values = np.where(observed, np.column_stack([r.direct for r in responses]), 0.0)[order]
        errors = np.where(observed, np.column_stack([r.variance for r in responses]), 0.0) ** 0.5
        sampling = (correlations * errors[:, :, None] * errors[:, None, :])[order]
        model = Model(
            design.basis[order], sampling, observed[order], effects, None, method == "reml"
        )
        totals = np.array(list(map(plain_variance, designs, responses)))
        fitted = _named(fit_grid(model, values, design, totals, asked, start=start), effects)
        if asked and not correlated:
            _check_independence(fitted.influence.residual, names)
        if not covariance and pooled is None:
            fitted = fitted.remarking("the responses' sampling errors to be independent")
        return [fitted.take(np.argsort(order) * len(names) + at) for at in range(len(names))]

    return lambda: report(
        fit_problems(problems, fitter, uncertainty), design, "multivariate_fay_herriot"
    )


def _formulas(formula: str | Sequence[str]) -> dict[str, str]:
    """Each response's terms."""
    given: list[Any] = list(formula) if isinstance(formula, list | tuple) else [formula]
    pairs = [(name, split_formula(text)[1]) for text in given for name in split_formula(text)[0]]
    if len(pairs) < 2 or len(dict(pairs)) < len(pairs):
        raise InputError(
            "A multivariate model needs two or more different responses, as in "
            f"'rent + income ~ age', not {formula!r}."
        )
    return dict(pairs)


def _by_response(option: str, given: str | Columns | None, names: list[str]) -> dict[str, Any]:
    is_one = given is not None and not isinstance(given, Collection)
    if is_one or (isinstance(given, str) and option != "n"):
        raise InputError(f"{option}= needs a column for each of {listing(names)}.")
    if given is None or isinstance(given, str):
        return dict.fromkeys(names, given)
    if len(given) != len(names) or (isinstance(given, Mapping) and set(given) != set(names)):
        raise InputError(
            f"{option}= needs one column for each of {listing(names)}, but has {listing(given)}. "
            "Covariances go in covariance=, keyed by their pairs of responses."
        )
    return dict(given) if isinstance(given, Mapping) else dict(zip(names, given, strict=True))


def _stacked(designs: Sequence[Design], names: list[str]) -> Design:
    """One design whose basis is areas by responses by every response's terms."""
    ends = np.cumsum([0, *(len(design.terms) for design in designs)])
    basis = np.zeros((len(designs[0].basis), len(designs), ends[-1]))
    to_terms, terms = np.zeros((ends[-1], ends[-1])), []
    for index, (name, design) in enumerate(zip(names, designs, strict=True)):
        own = slice(ends[index], ends[index + 1])
        basis[:, index, own], to_terms[own, own] = design.basis, design.to_terms
        terms += [f"{name}:{term}" for term in design.terms]
    return Design(terms, basis, to_terms, np.any([d.is_remote for d in designs], axis=0), [])


def _correlations(
    rows: Rows, names: list[str], responses: list[Response], covariance: Mapping[Any, str]
) -> Floats:
    """Of each area's sampling errors."""
    if not isinstance(covariance, Mapping):
        raise InputError("covariance= maps pairs of responses to columns: {'rent, income': 'c'}.")
    seen = set()
    variances = np.column_stack([np.where(r.sampled, r.variance, 0.0) for r in responses])
    sampling = variances[:, :, None] * np.eye(len(names))
    for key, source in covariance.items():
        for name in (pair := pair_of(key)):
            if name not in names:
                raise InputError(f"'{name}' is not a response. {alternatives(name, names)}")
        i, j = sorted(map(names.index, pair))
        if i == j or (i, j) in seen:
            raise InputError(f"covariance= must name two different responses once, unlike {key!r}.")
        seen.add((i, j))
        values = np.where(responses[i].sampled & responses[j].sampled, rows.numbers(source), 0.0)
        if (blank := np.isnan(values)).any():
            raise InputError(f"The column '{source}' is blank in {rows_named(blank, rows.labels)}.")
        sampling[:, i, j] = sampling[:, j, i] = values
    spread = np.sqrt(variances)
    correlations = divide(sampling, spread[:, :, None] * spread[:, None, :], np.eye(len(names)))
    if seen and (wrong := np.linalg.eigvalsh(correlations)[:, 0] < 1e-10).any():
        raise InputError(
            f"The sampling covariances are too large for the variances in "
            f"{rows_named(wrong, rows.labels)}. Check that each column goes with its pair; and if "
            "some responses add up to another, or to one, leave one of them out."
        )
    return correlations


def _check_independence(residuals: Floats, names: list[str]) -> None:
    """Against sampling covariances that are taken as known, a wrong zero shrinks the variances."""
    seen, values = ~np.isnan(residuals) * 1.0, np.nan_to_num(residuals)
    z = divide(values.T @ values, np.sqrt(seen.T @ seen), 0.0)
    if pairs := [(names[i], names[j]) for i, j in np.argwhere(np.triu(np.abs(z), 1) > 3)]:
        warn(
            f"The residuals of {listing(pairs)} are correlated, which this model rules out, so "
            "its MSE may be too small. Pass correlated=True."
        )


def _named(fit: Fitted, effects: ResponseEffects) -> Fitted:
    """The fit, with the effects' covariance in place of the factors that it was fitted by."""
    names, components = effects.names, fit.details["components"]
    covariance = effects.matrices(components["estimate"].to_numpy())[0]
    spread = np.sqrt(np.diag(covariance))
    correlation = divide(covariance, np.outer(spread, spread), np.eye(len(names)))
    parameters = fit.parameters | {
        "area_variance": pd.Series(spread**2, index=names),
        "area_correlation": pd.DataFrame(correlation, index=names, columns=names),
    }
    factors = set(components["parameter"])
    return replace(fit, parameters={k: v for k, v in parameters.items() if k not in factors})
