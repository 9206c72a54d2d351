"""One area against another or the nation, and one result against its baseline."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.indicators.measures import Adds, Bounds
from smallarea.results import series
from smallarea.results.combinations import Rows, combine
from smallarea.results.factors import one_each
from smallarea.results.joint import JointErrors, mapped
from smallarea.results.regions import NATION, Weighting, aggregate
from smallarea.results.table import EstimateTable
from smallarea.results.targets import ESTIMATES, named, positions
from smallarea.runtime.arrays import Flags, Floats, Ints, divide
from smallarea.runtime.errors import InputError, alternatives, listing, warn

BASELINE = "the baseline"


def difference(rows: Rows, reference: Any, weighting: Weighting) -> EstimateTable:
    table, keys = rows.table, rows.result.keys
    areas, area = Codes.of(table["area"], "area")
    chosen = np.arange(len(table))
    if weighting.indicators is not None:
        names, position = Codes.of(table["indicator"], "indicator")
        wanted = names.locate(weighting.indicators, "indicator=", ESTIMATES)
        chosen = np.flatnonzero(np.isin(position, wanted))
    if (found := areas.find([reference])[0]) >= 0:
        kind = series.kinds(table[keys])[0]
        own = np.full(kind.max() + 1, -1)
        own[kind[area == found]] = np.flatnonzero(area == found)
        other, partner, what = rows, own[kind[chosen]], f"that of '{areas.labels[found]}'"
        if (partner < 0).any():
            lacking = named(table.loc[chosen[partner < 0], keys[1:]].drop_duplicates())
            raise InputError(f"'{reference}' has no row for {lacking}. Choose another reference.")
    elif reference == NATION:
        other, what = nation(rows, weighting)
        kind = series.kinds(pd.concat([other.table[keys], table[keys].iloc[chosen]]))[0]
        partner = kind[len(other) :]
    else:
        raise InputError(
            f"There is no area '{reference}'. {alternatives(reference, areas.labels[:2_000])} "
            f"The reference is one area's code, or '{NATION}'."
        )
    is_reference = area[chosen] == found
    note = f"Each figure is the area's less {what}, allowing for the errors that they share."
    result = _subtract(rows, chosen, other, partner, is_reference, note, are_paired=False)
    assert result.errors is not None
    # The reference would be taken from a sum once for each area.
    adds: Any = {name: how.replace("total", "no") for name, how in result.errors.adds.items()}
    return replace(result, errors=replace(result.errors, adds=adds))


def nation(rows: Rows, weighting: Weighting) -> tuple[Rows, str]:
    """The figures of all the areas together, and what to call them."""
    what, names = "the nation's", weighting.indicators or rows.table["indicator"].unique()
    averages = weighting.how != "sum" and any(rows.result.adds(name) != "total" for name in names)
    if averages and rows.errors.sizes is None and weighting.sizes is None:
        rows, what = replace(rows, errors=replace(rows.errors, sizes=1.0)), "the average area's"
        warn(
            f"This result of {rows.result.method} does not know the areas' populations, so "
            f"'{NATION}' is their plain mean. For the national figure, give sizes=."
        )
    return Rows.of(aggregate(rows, None, weighting), "A difference"), what


def minus(rows: Rows, baseline: Rows) -> EstimateTable:
    ours, theirs = rows.table, baseline.table
    shared = []
    for key in baseline.result.keys:
        lone = theirs[key].nunique() == 1
        if key not in ours.columns[: len(rows.result.keys)] and not lone:
            raise InputError(f"The baseline is split by '{key}', and the estimates are not.")
        # One year, or the nation, is the baseline of all. Lone indicators may differ in name.
        stands_for_all = key == "time" or (key == "area" and theirs[key].iloc[0] == NATION)
        if key in ours and not (lone and (stands_for_all or _is_lone_name(ours, key))):
            shared.append(key)
    if split := [k for k in rows.result.keys[2:] if k not in (*baseline.result.keys, "time")]:
        warn(f"The baseline is not split by {listing(split)}, so it is the same for each subgroup.")
    partner = positions(ours, theirs, shared, BASELINE)
    if (partner < 0).any():
        lacking = named(ours.loc[partner < 0, shared].drop_duplicates())
        raise InputError(
            f"The baseline has no row for {lacking}. Both need the same areas and subgroups, and "
            "the same name= for each indicator."
        )
    are_paired = not set(rows.errors.fit).isdisjoint(baseline.errors.fit) or any(
        one.shares_with(other) for one in rows.errors.terms for other in baseline.errors.terms
    )
    note = "Each figure is a change from a baseline of the same fit, so their common error cancels."
    if not are_paired:
        note = (
            "Each figure is a change from a baseline of another fit, whose errors are taken to be "
            "independent. If both rest on one survey, that overstates the error."
        )
        warn(
            "The baseline is not from the same fit, so the two are treated as independent. To pair "
            "a what-if with its baseline, use the same survey, model and seed."
        )
    everything = np.arange(len(ours))
    return _subtract(rows, everything, baseline, partner, everything < 0, note, are_paired)


def _is_lone_name(table: pd.DataFrame, key: str) -> bool:
    return key == "indicator" and table[key].nunique() == 1


def minus_own(rows: Rows, baseline: Mapping[str, Any]) -> EstimateTable:
    """Every other row less the one with these values, such as those of a year or a subgroup."""
    table, keys = rows.table, rows.result.keys
    is_base = np.ones(len(table), dtype=bool)
    for key, value in baseline.items():
        if key not in keys:
            raise InputError(f"The estimates are not split by '{key}'. {alternatives(key, keys)}")
        codes, position = Codes.of(table[key], key)
        is_base &= position == codes.locate([value], BASELINE, f"'{key}' of {ESTIMATES}")[0]
    if is_base.all():
        raise InputError("Every row is the baseline. Name one of several, as in {'time': 2020}.")
    chosen, bases = np.flatnonzero(~is_base), np.flatnonzero(is_base)
    others = [key for key in keys if key not in baseline]
    found = positions(table.iloc[chosen], table.iloc[bases], others, BASELINE)
    if (found < 0).any():
        lacking = named(table.loc[chosen[found < 0], others].drop_duplicates())
        raise InputError(f"The baseline has no row for {lacking}.")
    where = ", ".join(f"{key}={value}" for key, value in baseline.items())
    note = f"Each figure is less that for {where}, allowing for the errors that they share."
    return _subtract(rows, chosen, rows, bases[found], chosen < 0, note, "indicator" in baseline)


def _as_one_of_a_pair(rows: Rows) -> Rows:
    """Both variances come from the same records, and so does the correlation between them."""
    errors = rows.errors
    freedom = errors.freedom if errors.paired_freedom is None else errors.paired_freedom
    return replace(rows, errors=replace(errors, freedom=freedom, freedom_adds=False))


def _unseen_changes(rows: Rows, chosen: Ints, change: Floats, mse: Floats) -> Floats:
    """Where nobody in a rate's sample changed, as many may have as in other areas."""
    kind = series.kinds(rows.table[rows.result.keys].iloc[chosen])[0]
    n, is_open = rows["n"][chosen], ((rows.shape.scale == "wilson") & (rows["mse"] > 0))[chosen]
    typical = divide(np.bincount(kind, np.nan_to_num(mse * n)), np.bincount(kind, np.isfinite(mse)))
    return np.nan_to_num(divide(typical[kind], n, 0.0)) * (is_open & (np.abs(change) < 1e-12))


def _subtract(
    rows: Rows,
    chosen: Ints,
    other: Rows,
    partner: Ints,
    is_reference: Flags,
    note: str,
    are_paired: bool,
) -> EstimateTable:
    """The `chosen` rows less their partners. A reference less itself is exactly nothing."""
    table, errors = rows.table.iloc[chosen], rows.errors
    status = table["status"].to_numpy(dtype=object, copy=True)
    theirs = other.table["status"].to_numpy(dtype=object)[partner]
    no_baseline = np.isnan(other["estimate"][partner]) & np.isfinite(rows["estimate"][chosen])
    status[no_baseline] = "no baseline"
    status[is_reference & (status == "ok") & (theirs == "ok")] = "reference"

    sizes = None if errors.sizes is None else np.broadcast_to(errors.sizes, len(rows))[chosen]
    pairs = pd.DataFrame({"ours": table["indicator"].to_numpy()}).assign(
        theirs=other.table["indicator"].to_numpy()[partner], moved=False
    )
    same_area = table["area"].to_numpy() == other.table["area"].to_numpy()[partner]
    if sizes is not None and np.ndim(other.errors.sizes) and same_area.all():
        pairs["moved"] = ~np.isclose(sizes, other.errors.sizes[partner], 1e-6, 0, equal_nan=True)
    adds: dict[str, Adds] = {}
    bounds: dict[str, Bounds] = {}
    for name, base, moved in pairs.drop_duplicates().sort_values("moved").itertuples(index=False):
        kind = rows.result.adds(name)
        # With other weights, a mean of changes is not the change in the mean.
        is_alike = kind == other.result.adds(base) and (kind == "total" or not moved)
        adds[name] = kind if is_alike else "no"
        (low, high), (least, most) = (
            each.result.bounds.get(label, (-np.inf, np.inf))
            for each, label in ((rows, name), (other, base))
        )
        known = bounds.get(name, (np.inf, -np.inf))
        bounds[name] = min(low - most, known[0]), max(high - least, known[1])
    picks = one_each(chosen, len(rows))
    derived = JointErrors(
        fit=errors.fit,
        adds=adds,
        sizes=sizes,
        levels=errors.levels,
        size_terms=mapped(errors.size_terms, picks),
        own_stands_in=errors.own_stands_in and other.errors.own_stands_in and bool(same_area.all()),
        freedom_adds=errors.freedom_adds and other.errors.freedom_adds,
    )
    is_of_sample = are_paired and errors.freedom_adds and same_area.all()
    if are_paired:
        rows, other = (_as_one_of_a_pair(each) for each in (rows, other))
    return combine(
        [(rows, picks), (other, one_each(partner, len(other), -1.0))],
        table[rows.result.keys],
        n=np.minimum(table["n"].to_numpy(), other.table["n"].to_numpy()[partner])
        if rows.result.min_reliable_n
        else table["n"].to_numpy(),
        status=status,
        note=note,
        bounds=bounds,
        errors=derived,
        unseen=partial(_unseen_changes, rows, chosen) if is_of_sample else None,
    )
