"""One indicator's direct estimates and their sampling errors, from the columns of a table."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.area.inputs import WHERE, Rows
from smallarea.area.options import ERROR_COLUMNS, Options
from smallarea.area.variance_function import VarianceFunction
from smallarea.data.columns import column, rows_named
from smallarea.data.read import File, read
from smallarea.indicators.measures import UNBOUNDED, Adds
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Flags, Floats, Ints, divide
from smallarea.runtime.errors import InputError, for_each, real_number, warn

#: How the US Census Bureau marks the margin of a figure that has no sampling error.
CONTROLLED = ("*****", "-555555555", "-555555555.0")


@dataclass(frozen=True)
class Response:
    """One indicator's direct estimates, a value a row. NaN marks a row that has none."""

    name: str
    direct: Floats
    variance: Floats
    n: Floats
    #: What errors call the variances.
    source: str
    bounds: tuple[float, float] = UNBOUNDED
    #: Rows that have a direct estimate which cannot be used.
    set_aside: Flags | bool = False
    #: Rows that have no sampling error.
    is_exact: Flags | bool = False
    #: If there is one, it stands in for `variance`.
    function: VarianceFunction | None = None
    adds: Adds | None = None
    #: The result that it came from, if that has joint errors, and each row's place there or -1.
    origin: tuple[Estimates, Ints] | None = None
    #: Whether it is the mean of a count, such as visits to a doctor.
    is_count: bool = False
    #: Each row's population, where the model is given it.
    sizes: Floats | None = None
    #: The same as the survey estimates it, if the variances have no finite population correction.
    estimated_sizes: Floats | None = None

    @property
    def sampled(self) -> Flags:
        return ~np.isnan(self.direct) & ~np.asarray(self.set_aside)

    @property
    def status(self) -> np.ndarray:
        names = np.array(["unsampled", "ok", "no variance"], dtype=object)
        return names[self.sampled + 2 * np.asarray(self.set_aside)]

    def screened(self, rows: Rows, options: Options, unusable: Flags | None = None) -> Response:
        """Refuse, or set aside, the direct estimates that have no positive variance."""
        present = ~np.isnan(self.direct)
        if (negative := present & (self.variance < 0)).any():
            raise InputError(f"{self.source} is negative in {rows_named(negative, rows.labels)}.")
        if unusable is None:
            # One sampled cluster leaves a variance that is zero but for rounding.
            unusable = ~(self.variance > (1e-14 * self.direct) ** 2)
        if not (unusable := present & unusable & ~np.asarray(self.is_exact)).any():
            return self
        fault = f"{self.source} is zero or blank in {rows_named(unusable, rows.labels)}."
        # A survey's own results often have a few such rows, so there the work goes on.
        usual = "refuse" if options.direct is None else "unsampled"
        if (options.without_variance or usual) == "refuse":
            raise InputError(
                f"{fault} A zero declares the direct estimate exact, so it would never be "
                "smoothed. This often means one sampled cluster, or a rate of 0 or 1. Smooth the "
                "variances first with smooth_variances, model the counts with family=, or pass "
                "without_variance='unsampled'."
            )
        warn(
            f"{fault} Their direct estimates are not used, and their status is 'no variance'. "
            "To use them, smooth the variances first with smooth_variances."
        )
        return replace(self, set_aside=unusable)


def from_columns(rows: Rows, name: str, options: Options) -> Response:
    """Variances are not yet screened. They are blank if only a sample size was given."""
    given = [option for option in ERROR_COLUMNS if getattr(options, option) is not None]
    has_sizes = options.effective_size or options.exposure
    if len(given) > 1:
        raise InputError(f"Give the sampling errors once: as {given[0]}= or as {given[1]}=.")
    if not (given or has_sizes or (options.n and options.family in ("binomial", "poisson"))):
        raise InputError(
            "Name the column of sampling variances with variance= (or standard_error=, "
            "margin_of_error= or cv=), or pass the result of smallarea.direct as direct=."
        )
    kind = given[0] if given else "variance"
    label, is_exact = getattr(options, kind), np.zeros(len(rows), dtype=bool)
    if kind == "margin_of_error":
        margins = column(rows.frame, label, WHERE)
        written = margins
        if isinstance(rows.source, str | os.PathLike | File) and margins.hasnans:
            # The reader takes the mark for a blank.
            written = column(read(rows.source, WHERE, text=[label]), label, WHERE)
        is_exact = written.astype(str).str.strip().isin(CONTROLLED).to_numpy()
        rows = replace(rows, frame=rows.frame.assign(**{margins.name: margins.mask(is_exact)}))
    values, errors, n = for_each(rows.numbers, [name, label, options.n])
    n = np.where(np.isnan(values) & np.isnan(n), 0, n)
    source = f"The {kind.replace('_', ' ')} column '{label}'"
    if kind == "cv" and np.median(np.append(errors[errors > 0], 0)) > 2:
        raise InputError(f"{source} looks like percentages. Divide it by 100.")
    if kind != "variance":
        unit = np.abs(values) if kind == "cv" else 1 / _multiple(options)
        # The sign is kept, so that a code for a missing value is refused.
        errors = np.where(is_exact, 0, errors * np.abs(errors) * unit**2)
    response = Response(name, values, errors, n, source, is_exact=is_exact & ~np.isnan(values))
    return response if options.exposure is None else _per_exposure(response, rows, options.exposure)


def _multiple(options: Options) -> float:
    """The standard errors in one of the given margins."""
    from scipy.special import ndtri

    if options.margin_of_error is None:
        return 1.0
    if options.margin_level is None:
        raise InputError(
            "A margin of error needs its margin_level=: 0.9 in the American Community Survey, "
            "and 0.95 in most other sources."
        )
    return float(ndtri((1 + real_number("margin_level", options.margin_level, 0.5, 0.9999)) / 2))


def _per_exposure(counts: Response, rows: Rows, name: str) -> Response:
    exposure = rows.numbers(name)
    if (wrong := (exposure < 0) | (~(exposure > 0) & (counts.direct > 0))).any():
        raise InputError(
            f"The exposure '{name}' is negative, or has cases but is zero or blank, in "
            f"{rows_named(wrong, rows.labels)}."
        )
    rate, variance = divide(counts.direct, exposure), divide(counts.variance, exposure**2)
    sizes = None if np.isnan(exposure).any() else exposure
    return replace(counts, direct=rate, variance=variance, sizes=sizes, adds="mean")


def effective_sizes(response: Response, rows: Rows, options: Options, is_rate: bool) -> Floats:
    """The independent trials, or the exposure, that each direct estimate is worth."""
    if (name := options.effective_size) is not None:
        is_own = options.direct is not None and name == "n" and "n" not in rows.frame
        return response.n if is_own else rows.numbers(name)
    stated = response.n if options.exposure is None else rows.numbers(options.exposure)
    if np.isnan(response.variance).all():
        return stated
    spread = response.direct * (1 - response.direct * is_rate)
    implied = divide(spread, np.where(response.variance > 0, response.variance, 0))
    if not (shown := implied > 0).any():
        return stated
    # With no case the variance implies no size, so the other areas' design effect stands in.
    stated = stated if (stated[shown] > 0).all() else np.ones(len(stated))
    return np.where(spread == 0, stated * np.median(implied[shown] / stated[shown]), implied)


def read_bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"bounds must be a lower and a higher number, not {bounds!r}.")
    return low, high
