"""Totals by area, turned into `Estimates`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smallarea.hybrid.joint import Shared, factors
from smallarea.hybrid.sources import Sources
from smallarea.results import intervals
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError, one_of, warn


def read_statistics(statistics: str | Sequence[str]) -> list[str]:
    names: list[Any] = list(statistics) if isinstance(statistics, list | tuple) else [statistics]
    if not names:
        raise InputError("statistics= is empty. Give 'total', 'mean' or both.")
    return list(dict.fromkeys(one_of("statistics", name, ["total", "mean"]) for name in names))


def unseen_error(sources: Sources) -> Floats:
    """A squared error for each column in which no donor differs, as the variance is then zero.

    For a share, the interval comes to about the rule of three.
    """
    target, missing = sources.target, sources.missing[:, None]
    if not missing.any():
        return np.zeros((len(missing), target.width))
    flat = np.ptp(sources.values[sources.donors], axis=0) == 0
    if flat.any() and not target.is_flag:
        warn(
            f"Every donor has the same '{target.name}', so the error of imputing it cannot be "
            "measured and is left out."
        )
    expected = missing * 1.5 / (len(sources.donors) + 1)
    return (expected**2 + expected) * (flat & target.is_flag)


def by_column(sources: Sources, values: Floats) -> float | pd.Series:
    """A national figure for `parameters`."""
    if sources.target.categories is None:
        return float(values[0])
    return pd.Series(values[: sources.target.shown], sources.target.categories.labels)


def corrections_made(sources: Sources) -> str:
    """The end of the sentence on uncertainty."""
    if not sources.is_linked:
        return "; the sources are not linked, so the national total is the survey's own."
    names = {"measurement": "measurement error", "over_coverage": "over-coverage"}
    made = [text for name, text in names.items() if name in sources.parameters]
    if not made:
        return "; it takes the big data's values and links as free of error."
    return f", and the error of correcting {' and '.join(made)}; it takes the links as right."


def assemble(
    sources: Sources,
    totals: Floats,
    mse: dict[str, Floats],
    freedom: Any,
    shared: Sequence[Shared] = (),
    fit: Sequence[str] = (),
    **attributes: Any,
) -> Estimates:
    """`totals`, and each statistic's `mse` as a total, are by area and the target's column."""
    target, areas, statistics = sources.target, sources.population.areas, list(mse)
    sizes = sources.sizes(totals)[:, None]
    exact = sources.covered.mse.sum(axis=1) == 0
    floor, ceiling = np.full_like(totals, -np.inf), np.full_like(totals, np.inf)
    if not target.is_signed:
        # What has been counted is certain, whatever the rest may be.
        floor = np.minimum(np.where(exact[:, None], sources.known, 0.0), totals)
    if target.is_flag:
        ceiling = np.maximum(
            np.where(exact[:, None], sources.known + sources.missing[:, None], sizes), totals
        )

    def by_row(values: Any) -> Floats:
        """By area, statistic and column."""
        each = values if isinstance(values, list) else [values] * len(statistics)
        return np.stack([np.broadcast_to(x, totals.shape)[:, : target.shown] for x in each], axis=1)

    divisors = by_row([sizes if name == "mean" else 1.0 for name in statistics])
    estimate, floor, ceiling = (divide(by_row(x), divisors) for x in (totals, floor, ceiling))
    error = divide(by_row(list(mse.values())), divisors**2)
    freedom = by_row(freedom) if isinstance(freedom, list) else freedom
    lower, upper = intervals.symmetric(estimate, error, freedom)
    kinds: Any = {name: each for each in statistics for name in target.names(each)}
    n = np.bincount(sources.area, minlength=len(areas))
    cases = [sizes[:, 0] <= 0, (sources.missing == 0) & exact, n == 0]
    status = np.select(cases, ["empty", "observed", "unsampled"], "ok").astype(object)
    errors = JointErrors.of(
        *(factors(sources, list(shared), divide(1, divisors, 0.0)) if shared else ()),
        fit=fit,
        adds=kinds,
        sizes=by_row(sizes),
        limits=(floor, ceiling),
        max_freedom=shared[0].replicates.shape[2] if shared else np.inf,
    )
    return Estimates.build(
        grid_keys(areas.labels, list(kinds)),
        estimate,
        error,
        n=n.repeat(len(kinds)),
        status=status.repeat(len(kinds)),
        interval=(np.maximum(lower, floor), np.minimum(upper, ceiling)),
        degrees_of_freedom=freedom,
        errors=errors,
        bounds={name: target.bounds(kind) for name, kind in kinds.items()},
        **attributes,
    )
