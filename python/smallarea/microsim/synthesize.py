"""Whole-number populations by combinatorial optimisation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np

from smallarea.data.constraints import Constraints
from smallarea.data.survey import Survey
from smallarea.microsim.floors import whole_size
from smallarea.microsim.fractional import solve
from smallarea.microsim.problem import Problem
from smallarea.microsim.selection import Search, free_link, select
from smallarea.microsim.weights import Weights
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, counted, listing, real_number, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of


@method
def synthesize(
    survey: Survey,
    constraints: Constraints,
    method: Literal["anneal", "hill_climb", "genetic", "sequential"] = "anneal",
    seed: int = 0,
    pool: str | None = None,
    *,
    start: Literal["calibrated", "random"] = "calibrated",
    objective: Literal["tae", "rssz"] = "tae",
    max_uses: int | None = None,
    acceptable: float | Mapping[str, float] | None = None,
    patience: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Weights]:
    """Fill every area with whole survey records, so that its tables are met as well as they can be.

    Each area gets exactly its size, rounded to the nearest whole number with a half going up.
    `fit` gives a proven `lower_bound` on its error, and says whether the result is `optimal`.

    Parameters
    ----------
    survey : Survey
    constraints : Constraints
    method : {"anneal", "hill_climb", "genetic", "sequential"}
        The search. "sequential" fits one table at a time.
    seed : int
        Another seed gives another, equally good, population.
    pool : str, optional
        As in `reweight`.
    start : {"calibrated", "random"}
        The first selection: a balanced draw on the raked weights, or the textbook random draw.
    objective : {"tae", "rssz"}
        Total absolute error, or the relative sum of squared Z-scores. Both heed importance. That is
        each cell's squared error over ``max(E * (1 - E / N), 1)``, over the table's 5% critical
        chi-squared.
    max_uses : int, optional
        How often one record may appear in one area.
    acceptable : float or dict by table, optional
        The error in each table, beyond the unavoidable, at which the search may stop. By default
        none, and a hundredth of one record's worth for a numeric total.
    patience : int, optional
        The steps without a better fit after which an area's search ends. By default up to 4,000,
        and as few as 30 where steps are dear and the area is still far from its bound. From 500 up,
        dozens of households at a time are chosen afresh where single swaps stall, which counts as
        1,200 steps. For an area that is left far away, that search widens in proportion.
    threads, executor, progress : optional
        As in `reweight`.

    Returns
    -------
    Weights
        Whole numbers. `population` and `write` give them as rows.

    Examples
    --------
    >>> import smallarea as sa
    >>> survey = sa.Survey({"car": ["yes", "no", "no"], "pet": ["cat", "cat", "dog"]})
    >>> cars = {"area": ["Ash"], "yes": [2], "no": [4]}
    >>> pets = {"area": ["Ash"], "cat": [3], "dog": [3]}
    >>> sa.synthesize(survey, sa.Constraints({"car": cars, "pet": pets})).of("Ash").tolist()
    [2, 1, 3]

    References
    ----------
    Voas and Williamson (2000), An evaluation of the combinatorial optimisation approach to the
    creation of synthetic microdata, International Journal of Population Geography 6.
    """
    max_uses = None if max_uses is None else min(whole_number("max_uses", max_uses, 1), 2**31)
    patience = None if patience is None else min(whole_number("patience", patience, 1), 2**62)
    problem = Problem.of(survey, constraints, free_link(max_uses), pool)
    _require_enough_records(problem, max_uses)
    by_cell = _by_cell(acceptable, problem)
    search = Search(method, start, seed_of(seed), objective, max_uses, patience, by_cell)
    resources = Resources(threads, executor, progress)

    def fit() -> Weights:
        fitted = solve(problem, resources)
        return Weights(method, survey, problem, fitted, select(problem, fitted, search, resources))

    return fit


def _require_enough_records(problem: Problem, max_uses: int | None) -> None:
    if max_uses is None:
        return
    pools, size = problem.pools, problem.linked.size
    supply = np.bincount(pools.of_record, problem.record_sizes * (problem.weights > 0))[
        pools.of_area
    ]
    wanted = np.maximum(size, whole_size(size))
    if (short := wanted > supply * max_uses).any():
        names = problem.linked.geography.areas.labels[short]
        raise InputError(
            f"max_uses={max_uses} leaves too few records to fill {counted(len(names), 'area')}: "
            f"{listing(names)}. It must be at least {np.ceil(wanted / supply).max():.0f}."
        )


def _by_cell(acceptable: float | Mapping[str, float] | None, problem: Problem) -> Floats | None:
    tables = problem.linked.cells["table"]
    if acceptable is None:
        return None
    by_table = acceptable if isinstance(acceptable, Mapping) else dict.fromkeys(tables, acceptable)
    if unknown := set(by_table) - set(tables):
        raise InputError(
            f"acceptable names {listing(unknown)}, not one of {listing(tables[1:].unique())}."
        )
    return np.array([real_number("acceptable", by_table.get(name, 0), low=0) for name in tables])
