"""The Fay-Herriot model for several indicators at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.area.correlated.covariance import Model
from smallarea.area.correlated.effects import ResponseEffects
from smallarea.area.correlated.fitting import fit_grid
from smallarea.area.correlated.grid import plain_variance
from smallarea.area.inputs import Design, Response, Rows, pair_of
from smallarea.area.options import (
    Criterion,
    Options,
    WithoutVariance,
)
from smallarea.area.problem import Fitted, Problem, read_model, stacked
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
        "income")`` or ``"rent, income"``. A pair that is not named has none.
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
    if isinstance(variance, str):
        raise InputError(f"variance= needs a column for each of {listing(names)}.")
    variances, sizes = _by_response("variance", variance, names), _by_response("n", n, names)

    def read(name: str) -> tuple[Problem, Design, Any]:
        own = replace(options, variance=variances[name], n=sizes[name])
        return read_model(f"`{name}` ~ {formulas[name]}", rows, own, spare=1)

    problems, designs, _ = zip(*for_each(read, names), strict=True)
    responses = [problem.response for problem in problems]
    observed, order = np.column_stack([r.sampled for r in responses]), rows.areas.order()
    design, effects = _stacked(designs, names), ResponseEffects(names, bool(correlated))
    sampling = _sampling(rows, names, responses, covariance or {})
    model = Model(
        design.basis[order], sampling[order], observed[order], effects, None, method == "reml"
    )
    values = np.where(observed, np.column_stack([r.direct for r in responses]), 0.0)[order]

    def fit() -> Estimates:
        totals = [
            plain_variance(own.basis[r.sampled], r.variance[r.sampled], r.direct[r.sampled])
            for own, r in zip(designs, responses, strict=True)
        ]
        fitted = _named(fit_grid(model, values, design, np.array(totals), uncertainty), effects)
        if not correlated:
            _check_independence(fitted.influence.residual, names)
        if not covariance:
            fitted = fitted.remarking("the responses' sampling errors to be independent")
        cells, name = np.argsort(order) * len(names), "multivariate_fay_herriot"
        return stacked(
            [p.estimates(fitted.take(cells + at), name) for at, p in enumerate(problems)]
        )

    return fit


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
    return Design(terms, basis, to_terms)


def _sampling(
    rows: Rows, names: list[str], responses: list[Response], covariance: Mapping[Any, str]
) -> Floats:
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
    return sampling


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
