"""Areas added up into larger ones of the user's own drawing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, find_column
from smallarea.data.read import read
from smallarea.results import series
from smallarea.results.combinations import Rows, combine
from smallarea.results.factors import Factors, diagonal
from smallarea.results.joint import JointErrors, mapped, variances
from smallarea.results.table import EstimateTable
from smallarea.results.targets import ESTIMATES, named, positions, require_additive
from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError, counted, listing, one_of, one_or_more, warn
from smallarea.runtime.groups import runs

GROUPS, SIZES, NATION = "the groups", "the sizes", "all"


@dataclass(frozen=True)
class Weighting:
    """What the user said about how areas add up."""

    #: `area`, any subgroup or time columns, and last the sizes.
    sizes: pd.DataFrame | None
    how: str | None
    indicators: list[str] | None

    @classmethod
    def read(
        cls, sizes: Any, size: str | None, how: str | None, indicator: str | Sequence[str] | None
    ) -> Weighting:
        one_of("how", how, [None, "mean", "sum"])
        chosen = one_or_more(indicator)
        if sizes is None:
            if size is not None:
                raise InputError("size= names a column of sizes=, which was not given.")
            return cls(None, how, chosen or None)
        frame, name = _by_area(sizes, size, SIZES, "size")
        values = amounts(frame, name, SIZES, frame["area"])
        return cls(frame.drop(columns=name).assign(**{"": values}), how, chosen or None)


def groups_of(result: EstimateTable, groups: Any, region: str | None) -> pd.Series | None:
    """`read_groups`, or one of the result's levels by its name. None is the nation."""
    if isinstance(groups, str) and groups == NATION:
        return None
    if isinstance(groups, str) and result.errors is not None and groups in result.errors.levels:
        return result.errors.levels[groups]
    return read_groups(groups, region)


def read_groups(groups: Any, region: str | None) -> pd.Series:
    """The group of each area, by its code. An area may be in several."""
    frame, name = _by_area(groups, region, GROUPS, "region")
    return frame[name].set_axis(pd.Index(frame["area"]))


def _by_area(source: Any, name: str | None, what: str, option: str) -> tuple[pd.DataFrame, Any]:
    """A table with a column `area`, and the name of its column of values."""
    if isinstance(source, Mapping) and all(np.ndim(value) == 0 for value in source.values()):
        source = pd.Series(dict(source))
    if isinstance(source, pd.Series):
        names = ["area", *source.index.names[1:]]
        return source.rename_axis(names).rename("value").reset_index(), "value"
    frame = read(source, what, text=["area", 0, *[name or 1] * (option == "region")])
    key = find_column(frame, "area") or frame.columns[0]
    others = list(frame.columns.drop(key))
    if name is None and len(others) != 1:
        raise InputError(f"Say which column of {what} to use, with {option}=: {listing(others)}.")
    values = column(frame, others[0] if name is None else name, what)
    return frame.assign(area=frame[key], **{str(values.name): values}), values.name


def aggregate(rows: Rows, groups: pd.Series | None, weighting: Weighting) -> EstimateTable:
    """`groups` of None is the nation."""
    from scipy import sparse

    result, errors, table = rows.result, rows.errors, rows.table
    chosen, is_sum = _chosen(rows, weighting)
    areas, area_of_row = Codes.of(table["area"], "area")
    is_direct = (errors.own_stands_in or bool(errors.size_terms)) and weighting.sizes is None
    labels, member, group = _members(areas, groups, is_direct)

    # An entry for each row of the table in each group that its area lies in.
    kind, kinds = series.kinds(table[result.keys], chosen)
    order = np.flatnonzero(chosen)[np.argsort(area_of_row[chosen], kind="stable")]
    counts = np.bincount(area_of_row[chosen], minlength=len(areas))
    row = order[runs((np.cumsum(counts) - counts)[member], counts[member])]
    cells = np.repeat(group, counts[member]) * len(kinds) + kind[row]
    present = np.bincount(cells, minlength=len(labels) * len(kinds)) > 0
    cell, cells = (np.cumsum(present) - 1)[cells], np.flatnonzero(present)
    keys = kinds.take(cells % len(kinds)).reset_index(drop=True)
    keys.insert(0, "area", labels.take(cells // len(kinds)))

    def summed(values: Any) -> Floats:
        return floats(np.bincount(cell, values, len(keys)))

    def matrix(values: Floats) -> Any:
        used = values != 0
        return sparse.csr_array((values[used], (cell[used], row[used])), (len(keys), len(table)))

    sizes, is_own = _sizes(rows, weighting, row, is_sum)
    estimate, own_status = rows["estimate"][row], table["status"].to_numpy(object)[row]
    is_total = is_sum[row]
    counts_for = np.where(is_total, np.isfinite(estimate) | (sizes != 0), sizes != 0)
    counts_for &= np.isfinite(estimate) | (own_status != "empty")
    sizes = np.where(counts_for, sizes, 0.0)
    whole = summed(sizes)
    weights = np.where(is_total, counts_for, divide(sizes, whole[cell], 0.0))

    status = np.full(len(keys), "ok", dtype=object)
    status[summed(own_status != "unsampled") == 0] = "unsampled"
    status[(summed(weights != 0) == 0) & (status == "ok")] = "empty"
    lacking = np.isnan(estimate) & (weights != 0)
    status[summed(lacking) > 0] = "incomplete"
    if (unknown := lacking & (own_status != "suppressed")).any():
        warn(
            f"There is no estimate for {listing(table['area'].iloc[row[unknown]].unique())}, so "
            f"{counted(len(np.unique(cell[unknown])), 'figure')} of larger areas must stay blank. "
            "Use a method that also predicts unsampled areas."
        )
    # An estimated size that is too large draws the mean toward its own area.
    gaps = estimate - summed(weights * np.nan_to_num(estimate))[cell]
    pull = np.nan_to_num(divide(gaps, whole[cell], 0.0)) * (is_own[row] & ~is_total & counts_for)
    keeps_sizes = np.isfinite(whole).all() or not is_total.all()
    stated: Any = "total" if weighting.how == "sum" else weighting.how
    adding, terms = matrix(weights), mapped(errors.size_terms, matrix(pull))
    if errors.own_stands_in and weighting.sizes is None:
        rows, terms = _as_one_sample(rows, adding, terms)
    derived = JointErrors(
        terms=terms,
        fit=errors.fit,
        adds={name: stated or result.adds(name) for name in keys["indicator"].unique()},
        sizes=whole if keeps_sizes else None,
        size_terms=mapped(errors.size_terms, matrix(floats(is_own[row] & counts_for))),
        freedom_adds=errors.freedom_adds,
        own_stands_in=errors.own_stands_in,
    )
    summing = set(table["indicator"][is_sum].unique())
    bounds = {
        name: (min(low, 0) and -np.inf, max(high, 0) and np.inf) if name in summing else (low, high)
        for name, (low, high) in result.bounds.items()
    }
    n = summed(np.nan_to_num(rows["n"][row]))
    return combine(
        [(rows, adding)],
        keys,
        n=n.astype(np.int64) if (n % 1 == 0).all() else n,
        status=status,
        note="Areas are added up with the errors that they share.",
        bounds=bounds,
        errors=derived,
        evens_out=errors.own_stands_in and weighting.sizes is None,
    )


def _as_one_sample(
    rows: Rows, adding: Any, terms: tuple[Factors, ...]
) -> tuple[Rows, tuple[Factors, ...]]:
    """A larger area keeps only as much of its areas' stand-ins as its own sample does not show."""
    own = [term for term in rows.errors.terms if term.source.startswith("own")]
    if not own:
        return rows, terms
    shown = tuple(term for term in rows.errors.terms if not term.source.startswith("own"))
    count = adding.shape[0]
    lent = variances(mapped(own, adding), count)
    kept = np.maximum(1 - divide(variances([*mapped(shown, adding), *terms], count), lent, 1.0), 0)
    kept[np.diff(adding.indptr) == 1] = 1
    terms += mapped(own, diagonal(np.sqrt(kept)) @ adding)
    return replace(rows, errors=replace(rows.errors, terms=shown)), terms


def _chosen(rows: Rows, weighting: Weighting) -> tuple[Flags, Flags]:
    """Which rows are asked for, and which are totals."""
    names, position = Codes.of(rows.table["indicator"], "indicator")
    wanted: Any = np.arange(len(names))
    if weighting.indicators is not None:
        wanted = names.locate(weighting.indicators, "indicator=", ESTIMATES)
    adds = np.array([rows.result.adds(name) for name in names.labels])
    require_additive(rows.result, names.labels[wanted], "how", weighting.how)
    is_sum = (
        adds == "total" if weighting.how is None else np.full(len(adds), weighting.how == "sum")
    )
    return np.isin(position, wanted), is_sum[position]


def _members(
    areas: Codes, groups: pd.Series | None, is_direct: bool
) -> tuple[pd.Index, Ints, Ints]:
    """The groups' labels, and the area and group of each membership."""
    if groups is None:
        return pd.Index([NATION]), np.arange(len(areas)), np.zeros(len(areas), dtype=np.intp)
    found, placed = areas.find(groups.index), groups.notna().to_numpy()
    if (strange := placed & (found < 0)).any():
        message = areas.leftovers(groups.index[placed], found[placed], GROUPS, ESTIMATES)
        # A direct estimate's weights already stand for the areas that the survey missed.
        if not is_direct or strange.sum() == placed.sum():
            raise InputError(f"{message} Give the groups as a Series whose index is the areas.")
        warn(f"{message} They are taken to be unsampled.")
    if len(absent := areas.labels[np.bincount(found[found >= 0], minlength=len(areas)) == 0]):
        warn(
            f"The groups leave out {counted(len(absent), 'area')}: {listing(absent)}. To leave an "
            "area out on purpose, give it a blank group."
        )
    if not (used := placed & (found >= 0)).any():
        raise InputError("No area has a group.")
    labels, group = Codes.of(groups[used], GROUPS, sort=True)
    pairs = np.unique(group.astype(np.int64) * len(areas) + found[used])
    return labels.labels, pairs % len(areas), pairs // len(areas)


def _sizes(rows: Rows, weighting: Weighting, row: Ints, is_sum: Flags) -> tuple[Floats, Flags]:
    """The size of each of `row`, and for all rows whether the method's own is used."""
    table, own, given = rows.table, rows.errors.sizes, weighting.sizes
    sizes = np.full(len(table), np.nan) if own is None else np.broadcast_to(own, len(table)).copy()
    is_own = np.ones(len(table), dtype=bool)
    needed = np.zeros(len(table), dtype=bool)
    needed[row] = ~is_sum[row]
    if given is not None:
        ratios = [name for name in table["indicator"].unique() if rows.result.adds(name) == "ratio"]
        is_own = (table["indicator"].isin(ratios).to_numpy() | is_sum) & np.isfinite(sizes)
        keys = [key for key in rows.result.keys if key in given]
        split = [key for key in rows.result.keys[2:] if key not in (*keys, "time")]
        if split and (needed & ~is_own).any():
            raise InputError(
                f"The estimates are split by {listing(split)}, so {SIZES} need that column too, "
                "with the size of each subgroup."
            )
        found = positions(table, given, keys, SIZES)
        if (lacking := needed & ~is_own & (found < 0)).any():
            raise InputError(f"There is no size for {named(table.loc[lacking, keys])}.")
        sizes = np.where(is_own, sizes, np.append(given[""].to_numpy(), np.nan)[found])
    elif (lacking := needed & np.isnan(sizes) & np.isfinite(rows["estimate"])).any():
        raise InputError(
            f"'{table['indicator'][lacking].iloc[0]}' adds up in proportion to population, which "
            f"this result of {rows.result.method} does not know. Give sizes=, a Series of each "
            "area's population. If the estimates are totals, give how='sum'."
        )
    return sizes[row], is_own
