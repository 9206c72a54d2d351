"""Iterative proportional fitting of a table of any number of dimensions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.constraints import Constraints
from smallarea.data.read import Source
from smallarea.runtime.errors import InputError, one_of, real_number, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources
from smallarea.tables.agreement import reconcile_margins, reconcile_mode
from smallarea.tables.demands import Demands
from smallarea.tables.engine import Settings, first_steps, solve
from smallarea.tables.fitted import FittedTable
from smallarea.tables.from_arrays import array_problem
from smallarea.tables.from_frames import frame_problem
from smallarea.tables.margins import area_columns
from smallarea.tables.problem import Problem

FORBIDDEN_ADVICE = (
    "Give smoothing= to fill the seed's zeros, merge categories, or give forbidden='relax' to fit "
    "the rest."
)


@method
def ipf(
    seed: Source | None,
    margins: Sequence[Source] | Mapping[Any, Source] | Constraints,
    by: str | Sequence[str] | int | None = None,
    *,
    geography: Source | None = None,
    count: str = "count",
    reconcile: Literal["scale", "keep"] | None = None,
    smoothing: float = 0.0,
    impossible: Source | None = None,
    forbidden: Literal["refuse", "relax"] = "refuse",
    blanks: Literal["refuse", "free"] = "refuse",
    integer: bool = False,
    random_seed: int = 0,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
    trace: bool = False,
    steps: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[FittedTable]:
    """Scale a table until it meets known margins, keeping its odds ratios.

    Parameters
    ----------
    seed : path, frame, Survey, array or None
        A long table: a column for each variable, and `count`. A cell that it leaves out stays
        empty. With the column `by`, or a level of `geography`, it has a table for each area or
        group. A survey is cross-tabulated with its weights. None is a flat seed. An array may be a
        SciPy sparse one.
    margins : list, dict or Constraints
        Long tables of any of the seed's variables. One without the column `by` spans areas: those
        of a level that it has, or else all. In a dict by variable, tables may also be wide. With an
        array, ``{axes: array}``. A dict's values may also be a `Table` or ``{category: count}``. A
        combination that a long table omits is zero.
    by : str, list of str or int, optional
        The column or the axis of areas. An array that is the seed for all has length one on that
        axis, or lacks it.
    geography : path or frame, optional
        First column the areas, then one column for each level above.
    count : str
        The name of the column of counts.
    reconcile : {None, "scale", "keep"}
        For totals that disagree, as in `Constraints`. Later margins give way to earlier ones.
    smoothing : float
        Replaces every zero or absent cell of the seed. By default they are structural zeros.
    impossible : path, frame or array, optional
        Combinations of any variables that stay zero even so. With an array, a mask.
    forbidden : {"refuse", "relax"}
        What to do when a margin needs cells that are all zero in the seed.
    blanks : {"refuse", "free"}
        What to do with a blank in a margin, such as a suppressed count.
    integer : bool
        Round to whole numbers that keep the margins. One or two margins are always kept exactly. A
        fractional target is rounded up or down.
    random_seed : int
        For that rounding.
    tolerance : float
        The largest error in any margin, as a share of its target.
    max_iterations : int
        The most cycles through the margins.
    trace : bool
        Record each area's errors after each cycle.
    steps : int
        Keep the cells after each of this many first steps. A step scales to one margin.
    threads, executor, progress : optional
        Where the work runs, and whether it shows.

    Returns
    -------
    FittedTable

    Notes
    -----
    An area's status is judged on its final cells, and any that miss are named in one warning. The
    error of a margin that spans areas is shared equally among them.

    - "exact": every margin is within `tolerance` of its target.
    - "empty": the area has nobody.
    - "relaxed": the margins provably cannot all be met with this seed, or no whole numbers were
      found that meet them. The first margin of the areas holds, as far as the zeros allow.
    - "stopped": `max_iterations` ran out, and the table is as the last cycle left it.

    Examples
    --------
    >>> import numpy as np
    >>> import smallarea as sa
    >>> sa.ipf(np.ones((2, 2)), {0: [10, 30], 1: [20, 20]}).array
    array([[ 5.,  5.],
           [15., 15.]])

    References
    ----------
    Deming and Stephan (1940), On a least squares adjustment of a sampled frequency table when the
    expected marginal totals are known, Annals of Mathematical Statistics 11.
    """
    demands = Demands(
        smoothing=real_number("smoothing", smoothing, 0),
        impossible=impossible,
        blanks=blanks == "free",
        integer=bool(one_of("integer", integer, [False, True])),
        copies=8 * whole_number("steps", steps),
    )
    settings = Settings.of(
        tolerance,
        max_iterations,
        strict=forbidden == "refuse",
        trace=bool(one_of("trace", trace, [False, True])),
        whole=whole_number("random_seed", random_seed) % 2**64 if integer else None,
    )
    if not _is_array(seed, margins):
        problem = frame_problem(seed, margins, area_columns(by, margins), geography, count, demands)
    elif geography is None:
        problem = array_problem(seed, margins, by, demands)
    else:
        raise InputError("geography= needs labels, so give the seed and margins as long frames.")
    problem, reconciled = reconcile_margins(problem, reconcile_mode(reconcile, margins))

    def fit() -> FittedTable:
        found = solve(problem, settings, FORBIDDEN_ADVICE, Resources(threads, executor, progress))
        cells = problem.present(found.cells.astype(np.int64) if integer else found.cells)
        result = FittedTable(**cells, fit=found.fit, reconciled=reconciled, trace=found.trace)
        return replace(result, steps=_steps(problem, result, steps)) if steps else result

    return fit


def _is_array(seed: Any, margins: Any) -> bool:
    if seed is None:
        keys = list(margins) if isinstance(margins, Mapping) else []
        return any(not isinstance(part, str) for key in keys for part in np.ravel([key]).tolist())
    return isinstance(seed, np.ndarray | list | tuple) or hasattr(seed, "tocoo")


def _steps(problem: Problem, result: FittedTable, count: int) -> pd.DataFrame:
    tables = {}
    for step, cells in enumerate(first_steps(problem, count)):
        margin = problem.margins[step % len(problem.margins)]
        tables[step + 1, margin.name] = replace(result, **problem.present(cells)).table
    if taken := {"step", "margin"} & set(result.table.columns):
        raise InputError(f"steps= adds its own column '{taken.pop()}'. Rename yours.")
    return pd.concat(tables, names=["step", "margin"]).reset_index([0, 1]).reset_index(drop=True)
