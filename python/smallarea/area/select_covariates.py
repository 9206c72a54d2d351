"""Choosing the covariates of a Fay-Herriot model by an information criterion."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.area.components import METHODS
from smallarea.area.fay_herriot import (
    Estimation,
    Mse,
    model_of,
    plain_fitter,
    prepare_plain,
    requirements,
)
from smallarea.area.inputs import Design, Rows
from smallarea.area.linearization import converge
from smallarea.area.options import (
    ROUGH_STEP,
    BackTransform,
    Family,
    Options,
    Transform,
    WithoutVariance,
)
from smallarea.area.predictions import (
    criteria,
)
from smallarea.area.problem import Problem
from smallarea.area.reporting import report
from smallarea.data.files.options import several
from smallarea.data.formulas import parse_terms, response_of
from smallarea.data.read import Source
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.errors import InputError, alternatives, for_each
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method

#: The most terms whose every subset is tried: by default, and on request.
ALL_BY_DEFAULT, ALL_AT_MOST = 6, 14

Subset = frozenset[str]


@method
def select_covariates(
    formula: str,
    data: Source,
    area: str = "area",
    variance: str | None = None,
    method: Estimation = "reml",
    *,
    criterion: Literal["bic", "aic"] = "bic",
    search: Literal["auto", "all", "stepwise", "forward", "backward"] = "auto",
    keep: Sequence[str] = (),
    direct: Estimates | Source | None = None,
    n: str | None = None,
    transform: Transform | None = None,
    back_transform: Literal[BackTransform, "slud_maiti"] = "corrected",
    shift: float = 0,
    effective_size: str | None = None,
    family: Family | None = None,
    exposure: str | None = None,
    smooth: bool = True,
    standard_error: str | None = None,
    margin_of_error: str | None = None,
    margin_level: float | None = None,
    cv: str | None = None,
    without_variance: WithoutVariance | None = None,
    bounds: Sequence[float] | None = None,
    mse: Mse | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Fit the Fay-Herriot model with the best subset of a formula's terms.

    Candidates are compared by ML, since restricted likelihoods with different covariates are not
    comparable. A category's columns go in or out together, and an interaction needs its parts.
    Options that are not described here are those of `fay_herriot`.

    Parameters
    ----------
    formula : str
        The response and every candidate term.
    method : str
        How the chosen model is fitted.
    criterion : {"bic", "aic"}
    search : {"auto", "all", "stepwise", "forward", "backward"}
        "auto" tries all subsets of up to six terms, and beyond that goes stepwise from both ends.
    keep : list of str
        Terms that every candidate must have.

    Returns
    -------
    Estimates
        Those of the chosen model, whose formula is `parameters["formula"]`.
        `details["selection"]` ranks every candidate that was fitted.

    Notes
    -----
    Collinear subsets are passed over. The MSE leaves out the choice itself.

    References
    ----------
    Marhuenda, Morales and Pardo (2014), Computational Statistics and Data Analysis 70, 268-280.

    Examples
    --------
    >>> import smallarea as sa
    >>> towns = {"area": list("abcdef"), "y": [1, 5, 4, 9, 8, 13], "v": 0.5,
    ...          "rent": [1, 2, 3, 4, 5, 6], "rain": [1, 1, 0, 0, 1, 1]}
    >>> sa.select_covariates("y ~ rent + rain", towns, variance="v").parameters["formula"]
    'y ~ rent'
    """
    options = from_arguments(Options, locals())
    uncertainty, spare = requirements(options)
    problem = Problem.read(Rows.read(data, area), response_of(formula), options)
    candidates = Candidates.of(formula, problem, criterion, keep, spare)
    if search == "all" and (optional := len(candidates.terms) - len(candidates.kept)) > ALL_AT_MOST:
        raise InputError(f"{optional} terms have too many subsets. Use search='stepwise'.")
    if search == "backward" or candidates.kept or candidates.intercept:
        candidates.design(frozenset(candidates.terms) if search == "backward" else candidates.kept)

    def fit() -> Estimates:
        if problem.original.function is not None:
            # Likelihoods compare only on one working response: that of a common mean.
            common = Design.of(
                ["Intercept"], np.ones((len(problem.rows), 1)), problem.response.sampled
            )
            fitter = plain_fitter(problem, common, options, ROUGH_STEP)
            (candidates.problem,), _, _ = converge([problem], fitter)
        design = candidates.design(best := candidates.search(search)).warn_of_remote(problem.rows)
        ((last, fitted),) = prepare_plain(problem, design, options, uncertainty)()
        fitted = replace(
            fitted.remarking("leaves out the choice of covariates"),
            parameters={"formula": candidates.formula(best), **fitted.parameters},
            details={**fitted.details, "selection": candidates.table()},
        )
        return report([(last, fitted)], design, "select_covariates")

    return fit


@dataclass
class Candidates:
    """The subsets of a formula's terms, and the fits of those that have been tried."""

    problem: Problem
    criterion: str
    spare: int
    left: str
    #: Each term as it is written in a formula, and its factors.
    terms: dict[str, frozenset[str]]
    intercept: bool
    kept: Subset = frozenset()
    #: None for a subset that cannot be fitted.
    fits: dict[Subset, dict[str, Any] | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls, formula: str, problem: Problem, criterion: str, keep: Sequence[str], spare: int
    ) -> Candidates:
        left, right = formula.split("~")
        factors = [
            [_written(factor) for factor in term.factors] for term in parse_terms(right.strip())
        ]
        terms = {":".join(parts): frozenset(parts) for parts in factors if parts != ["1"]}
        # A gap or a misspelling must be refused, and not merely lose the contest.
        alone = [f"{left} ~ 0 + {factor}" for factor in sorted(frozenset().union(*terms.values()))]
        for_each(problem.rows.terms, alone)
        plain_names = {name.replace("`", ""): name for name in terms}
        keep = [str(name).replace("`", "") for name in several(keep)]
        for name in keep:
            if name not in plain_names:
                raise InputError(f"keep= names no term '{name}'. {alternatives(name, plain_names)}")
        needed = [terms[plain_names[name]] for name in keep]
        kept = frozenset(name for name in terms if any(terms[name] <= parts for parts in needed))
        return cls(problem, criterion, spare, left.strip(), terms, ["1"] in factors, kept)

    def formula(self, subset: Subset) -> str:
        names = ["0"] * (not self.intercept) + [name for name in self.terms if name in subset]
        return f"{self.left} ~ {' + '.join(names) or '1'}"

    def design(self, subset: Subset) -> Design:
        terms, matrix = self.problem.rows.terms(self.formula(subset))
        return Design.of(terms, matrix, self.problem.response.sampled, self.spare)

    def search(self, search: str) -> Subset:
        optional = [name for name in self.terms if name not in self.kept]
        if search == "all" or (search == "auto" and len(optional) <= ALL_BY_DEFAULT):
            subsets = (itertools.combinations(optional, size) for size in range(len(optional) + 1))
            return min(
                (self.kept | set(some) for some in itertools.chain(*subsets)), key=self.score
            )
        everything = frozenset(self.terms)
        starts = {"forward": [self.kept], "backward": [everything]}.get(search)
        ends = [self._descend(start, search) for start in starts or [self.kept, everything]]
        return min(ends, key=self.score)

    def _descend(self, subset: Subset, search: str) -> Subset:
        while True:
            best = min([subset, *self._moves(subset, search)], key=self.score)
            if best == subset:
                return subset
            subset = best

    def _moves(self, subset: Subset, search: str) -> Iterator[Subset]:
        for name in self.terms:
            if name not in self.kept and search != ("forward" if name in subset else "backward"):
                yield subset ^ {name}

    def score(self, subset: Subset) -> float:
        if subset not in self.fits:
            self.fits[subset] = self._fit(subset)
        fit = self.fits[subset]
        # Rounded, so that of two equivalent models the first wins whatever the order of the rows.
        return np.inf if fit is None else round(fit[self.criterion], 8)

    def _fit(self, subset: Subset) -> dict[str, Any] | None:
        absent = [parts for name, parts in self.terms.items() if name not in subset]
        if any(parts < self.terms[name] for parts in absent for name in subset):
            return None
        problem, formula = self.problem, self.formula(subset)
        try:
            design = self.design(subset)
        except InputError:
            return None
        model = model_of(problem.response, design, METHODS["ml"], slice(None))
        regression, count = model.regress(), len(design.terms)
        scores = criteria(regression.log_likelihood()[0], count + 1, int(model.sampled.sum()))
        sizes = {"coefficients": count, "area_variance": regression.variance[0]}
        return {"formula": formula, **sizes, **scores}

    def table(self) -> pd.DataFrame:
        ranked = (self.fits[subset] for subset in sorted(self.fits, key=self.score))
        return pd.DataFrame([fit for fit in ranked if fit is not None])


def _written(factor: Any) -> str:
    if factor.eval_method.value == "lookup":
        return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
    is_plain = factor.eval_method.value == "literal" or re.fullmatch(r"[\w.]+\(.*\)", factor.expr)
    return factor.expr if is_plain else f"{{{factor.expr}}}"
