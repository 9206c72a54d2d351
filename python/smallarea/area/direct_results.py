"""The result of `direct`, or a table like it, as the response of an area-level model."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from smallarea.area.inputs import WHERE, Rows
from smallarea.area.options import ERROR_COLUMNS, Options
from smallarea.area.responses import Response
from smallarea.area.variance_function import VarianceFunction
from smallarea.data.columns import column, find_column, numbers
from smallarea.data.read import Source, read
from smallarea.indicators.measures import UNBOUNDED
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError, alternatives, listing

DIRECT = "the direct estimates"
#: Rows with these statuses hold no observation of their area, or else the truth itself.
NOT_OBSERVED, EXACT = ("synthetic", "unsampled", "empty"), ("fully counted", "fixed by design")


def direct_table(direct: Estimates | Source) -> pd.DataFrame:
    if isinstance(direct, Estimates):
        return direct.table.reset_index(drop=True)
    return read(direct, DIRECT, text=["area", "indicator"])


def from_direct(rows: Rows, name: str, options: Options) -> Response:
    """Variances are not yet screened."""
    for option in (*ERROR_COLUMNS, "n", "exposure"):
        if getattr(options, option) is not None:
            raise InputError(f"direct= brings its own variances and sizes: drop {option}=.")
    direct = options.direct
    if isinstance(direct, Estimates) and direct.method == "synthetic":
        raise InputError("Synthetic estimates observe no area. Give the result of direct or greg.")
    name, table, at = _observed_rows(rows, name, options)

    def aligned(source: pd.DataFrame, heading: str, blank: float = np.nan) -> Floats:
        values = np.full(len(rows), blank)
        values[at] = numbers(source, heading, DIRECT, gaps=True)
        return values

    values, variances = aligned(table, "estimate"), aligned(table, "mse")
    n = aligned(table if "n" in table else table.assign(n=np.nan), "n", 0.0)
    is_exact = np.zeros(len(rows), dtype=bool)
    is_exact[at] = table["status"].isin(EXACT) if "status" in table else False
    source = f"The variance of '{name}'"
    response = Response(name, values, variances, n, source, is_exact=is_exact & (variances == 0))
    if isinstance(direct, Estimates):
        adds = direct.adds(name)
        response = replace(response, bounds=direct.bounds.get(name, UNBOUNDED), adds=adds)
        if direct.errors is not None and len(direct.errors.estimate) == len(direct.table):
            places = np.full(len(rows), -1)
            places[at] = table.index
            response = replace(response, origin=(direct, places))
    if (design := _design(direct, table)) is not None:
        headings = "pooled_variance", "unbiased_variance", "degrees_of_freedom", "weight_sum"
        base, own, freedom, weight_sums = (aligned(design, heading) for heading in headings)
        base = variances if direct.method == "smooth_variances" else base
        kinds = design.get("indicator_kind", design.get("kind", ()))
        response = replace(response, is_count="count" in set(kinds))
        if response.adds == "total":
            # Its pooled variance rises with the very records that raise the total itself.
            base = np.where((base > 0) | (n == 0), 1.0, np.nan)
        elif "kish_size" in design and (weight_sums[at] > 0).all() and options.smooth:
            ratio = _usual_weight_ratio(weight_sums, kish := aligned(design, "kish_size"), n)
            base = base * ratio
            is_finite = response.adds in ("mean", "ratio") and not design["sampling_fraction"].any()
            # Weights that average less than this have been scaled, and do not count people.
            if is_finite and weight_sums[at].sum() > 1.5 * n.sum():
                response = replace(response, estimated_sizes=n * ratio * weight_sums / kish)
    elif _are_of_a_sample(direct) and (n[at] > 0).all():
        base, own, freedom = divide(1, n), variances, np.where(np.isnan(variances), 0, n - 1)
    else:
        return response
    return _with_function(response, base, own, freedom) if options.smooth else response


def _observed_rows(rows: Rows, name: str, options: Options) -> tuple[str, pd.DataFrame, Ints]:
    """The indicator that `name` means, its direct estimates, and each one's row of covariates."""
    table = direct_table(options.direct)
    if "indicator" in table:
        name = _indicator(name, list(table["indicator"].unique()))
        table = table[table["indicator"] == name]
    table = table[column(table, "estimate", DIRECT).notna()]
    if "status" in table:
        is_filled = table["status"].isin(["cut to range", "extrapolated"]) & (table.get("n") == 0)
        table = table[~(table["status"].isin(NOT_OBSERVED) | is_filled)]
    return name, table, _rows_of(rows, table, options.time)


def _design(direct: Estimates | Source, table: pd.DataFrame) -> pd.DataFrame | None:
    """What the survey's design says of each of `table`'s rows, if the result keeps that."""
    if not isinstance(direct, Estimates) or "design" not in direct.details:
        return None
    design = table[direct.keys].merge(direct.details["design"], how="left", on=direct.keys)
    return design if "weight_sum" in design else design.assign(weight_sum=np.nan)


def _are_of_a_sample(direct: Estimates | Source) -> bool:
    """A model's MSEs, unlike a sample's, do not follow the errors of its estimates."""
    return not isinstance(direct, Estimates) or direct.method in ("direct", "greg")


def _usual_weight_ratio(weight_sums: Floats, kish: Floats, n: Floats) -> Floats:
    """Each area's typical weight as it would usually be, over what its sample happened to have.

    Where the weights depend on the outcome, a few light records make a biased mean that looks
    precise. Counting it by its sum of weights takes that bias out of the regression. So each
    typical weight is pulled towards the others', as far as chance within areas explains the gap.
    """
    logs, seen = np.log(weight_sums / kish), (weight_sums > 0) & (n > 0)
    within = divide((n**2 / kish - n)[seen].sum(), (n - 1)[seen].sum(), 0.0)
    gaps, noise = logs - np.average(logs[seen], weights=n[seen]), divide(max(within, 0), n)
    # A few records understate the chance, and a wrong pull costs little, so it counts twice.
    between = max(np.average((gaps**2 - 2 * noise)[seen], weights=n[seen]), 0)
    return np.exp(-gaps * divide(noise, between + noise, 0.0))


def _with_function(response: Response, base: Floats, own: Floats, freedom: Floats) -> Response:
    values, seen = response.direct, ~np.isnan(response.direct)
    # A lone cluster whose variance the user chose not to pool is left out, as asked.
    usable = seen & (base > 0) & ((freedom > 0) | (response.variance > 0) | (response.n == 0))
    if not usable.any() or np.ptp(values[seen]) == 0:
        return response
    is_rate = response.bounds == (0, 1) and response.adds != "no"
    if response.bounds == UNBOUNDED and (values[seen] >= 0).all() and (values[seen] <= 1).all():
        # A table has no bounds to show a rate, but a rate's variance does.
        binomial = (values * (1 - values) / response.n)[usable].sum()
        is_rate = not response.name.startswith("total(") and np.nansum(own[usable]) > binomial / 2
    size = np.maximum(response.n, 1)
    typical = np.median((base * size)[usable]) / size
    base = np.where(usable, base, np.where(response.is_exact | ~seen, typical, np.nan))
    freedom = np.where(usable & (own >= 0), freedom, 0.0)
    if not (freedom * np.nan_to_num(own)).any():
        own, freedom = response.variance, floats(usable & (response.variance > 0))
        if not freedom.any():
            return response
    function = VarianceFunction(base, is_rate, np.nan_to_num(own), freedom)
    return replace(response, function=function)


def sampling_correlations(responses: list[Response]) -> Floats | None:
    """Between the indicators' sampling errors within an area, pooled over the areas.

    Each area's own would be as noisy as its variances, and often singular.
    """
    origins = [response.origin for response in responses if response.origin]
    if not origins:
        return None
    direct, position = origins[0][0], np.array([places for _, places in origins])
    assert direct.errors is not None
    errors, correlations = direct.errors.matched(direct.table), np.eye(len(responses))
    mse, n = (np.nan_to_num(direct.table[x].to_numpy(dtype=float)) for x in ("mse", "n"))
    # A pooled variance stands in where the sample shows none, and then shows no covariance either.
    shown = ~direct.table["status"].str.startswith(("no variation", "one cluster")).to_numpy(bool)
    for i, j in zip(*np.triu_indices(len(responses), 1), strict=True):
        first, second = position[[i, j]][:, (position[[i, j]] >= 0).all(axis=0)]
        weights = n[first] * shown[first] * shown[second]
        spread = np.sqrt((weights @ mse[first]) * (weights @ mse[second]))
        shared = divide(weights @ errors.between(first, second), spread, 0.0)
        correlations[i, j] = correlations[j, i] = shared
    # Shares that add up to one are singular, so they are taken to be nearly so.
    lift = max(0.02 - np.linalg.eigvalsh(correlations)[0], 0)
    return (correlations + lift * np.eye(len(responses))) / (1 + lift)


def _indicator(response: str, known: list[str]) -> str:
    """The indicator of that name, or else the only one of that column.

    >>> _indicator("pay", ["mean(pay)", "mean(payment)"])
    'mean(pay)'
    """
    if response in known:
        return response
    mention = re.compile(rf"\({re.escape(response)}[,)]|^{re.escape(response)}=")
    found = [name for name in known if mention.search(str(name))]
    if response == "estimate" and not found:
        found = known
    if len(found) == 1:
        return found[0]
    advice = f"Choose from {listing(found, 12)}." if found else alternatives(response, known)
    raise InputError(
        f"The formula's response '{response}' does not name one indicator of {DIRECT}. {advice}"
    )


def direct_periods(table: pd.DataFrame, time: str) -> pd.Series:
    return column(
        table, time if find_column(table, time) or "time" not in table else "time", DIRECT
    )


def _rows_of(rows: Rows, table: pd.DataFrame, time: str | None) -> Ints:
    """The row of covariates that goes with each direct estimate."""
    advice = "Every direct estimate needs a row of covariates."
    cells = rows.areas.locate(column(table, "area", DIRECT), f"area in {DIRECT}", WHERE, advice)
    labels = table["area"].to_numpy()
    if rows.periods is not None and time is not None:
        times = direct_periods(table, time)
        periods = rows.periods.locate(times, f"'{time}' in {DIRECT}", WHERE, advice)
        cells = cells * len(rows.periods) + periods
        labels = pd.MultiIndex.from_arrays([labels, times])
    if (twice := pd.Index(cells).duplicated()).any():
        raise InputError(
            f"There is more than one direct estimate for {listing(dict.fromkeys(labels[twice]))}. "
            "If they are for subgroups, fit one subgroup at a time."
        )
    at = pd.Index(rows.cells).get_indexer(cells)
    if (at < 0).any():
        raise InputError(f"The data has no row for {listing(labels[at < 0])}. {advice}")
    return at
