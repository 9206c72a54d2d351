"""Benchmark targets, matched to the rows of the estimates that make them up."""

from __future__ import annotations

import numbers as numeric
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, complete, find_column, numbers
from smallarea.data.read import Source, read
from smallarea.results.table import EstimateTable
from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError, listing, real_number

DATA, TARGETS, ESTIMATES = "the table of areas", "the targets", "the estimates"


@dataclass(frozen=True)
class Targets:
    #: A row a target: `indicator`, any subgroup or time, and the region.
    keys: pd.DataFrame
    values: Floats
    #: For each row of the estimates that counts toward a target: its position, area, target and
    #: multiplier.
    rows: Ints
    area: np.ndarray
    group: Ints
    weights: Floats

    def sum(self, by_row: Any) -> Floats:
        return floats(np.bincount(self.group, self.weights * by_row, len(self.values)))

    def named(self, flags: Flags) -> str:
        return named(self.keys[flags])

    def areas(self, flags: Flags) -> str:
        return listing(pd.unique(self.area[flags]))

    @classmethod
    def of(
        cls,
        estimates: EstimateTable,
        target: Any,
        data: Source | None,
        size: str | None,
        region: str | None,
        aggregate: str | None,
        indicator: str | None,
        area: str | None,
    ) -> Targets:
        keys = estimates.keys[1:]
        if region is not None and "region" in keys:
            raise InputError("The estimates have their own column 'region'. Rename that subgroup.")
        table, given = _paired(estimates.table, _target_table(target, keys, region), indicator)
        require_additive(estimates, table["indicator"].unique(), "aggregate", aggregate)
        frame = _with_sizes(table, keys, data, size, region, area)
        frame = frame[
            frame["estimate"].notna() | ((frame["size"] > 0) & (frame["status"] != "empty"))
        ]
        if len(lacking := frame.loc[frame["estimate"].isna(), "area"].unique()):
            raise InputError(
                f"There is no estimate for {listing(lacking)}, so the areas cannot add up to the "
                "target. Benchmark a method that also predicts unsampled areas."
            )
        by = keys + ["region"] * (region is not None)
        grouped = frame.groupby(by, sort=False, dropna=False)
        group, groups = (
            grouped.ngroup().to_numpy(),
            frame[by].drop_duplicates().reset_index(drop=True),
        )
        weights = frame["size"].to_numpy()
        if _aggregate(aggregate, size, groups["indicator"], estimates) == "mean":
            weights = divide(weights, np.bincount(group, weights)[group], 0.0)
        rows, areas = frame.index.to_numpy(), frame["area"].to_numpy()
        return cls(groups, _values(groups, given), rows, areas, group, weights)


def named(keys: pd.DataFrame) -> str:
    rows = keys.itertuples(index=False, name=None)
    return listing(row if len(row) > 1 else row[0] for row in rows)


def require_additive(
    estimates: EstimateTable, indicators: Iterable[str], option: str, stated: str | None
) -> None:
    """`stated` is what the user's `option` says: that the figures add up as a mean or a sum."""
    kinds = {name: estimates.adds(name) for name in indicators}
    if names := [name for name, kind in kinds.items() if kind == "no"]:
        raise InputError(
            f"A larger area's {listing(names)} is neither the mean nor the sum of its areas'. "
            "Estimate the larger areas themselves, with the method's levels= (or level=, or the "
            "survey's area=), and choose what does add up with indicator=. For changes between "
            "populations of different sizes, aggregate each first."
        )
    if stated is None and (names := [name for name, kind in kinds.items() if kind == "unknown"]):
        raise InputError(
            f"It is not known whether {listing(names)} adds up over areas. If it is a mean or a "
            f"total, give {option}='mean' or 'sum'. If not, estimate the larger areas themselves, "
            "with the method's levels=."
        )


def _aggregate(
    aggregate: str | None, size: str | None, indicators: pd.Series, estimates: EstimateTable
) -> str:
    totals = indicators.astype(object).map(estimates.adds) == "total"
    if size is not None and aggregate is None and totals.any():
        raise InputError(
            f"'{indicators[totals].iloc[0]}' is a total, which adds up without size=. Leave size= "
            "out, or choose another indicator=."
        )
    if size is None and aggregate != "sum" and not (aggregate is None and totals.all()):
        raise InputError(
            "Means and rates add up in proportion to population: give a table of areas and its "
            "size= column. If the estimates are totals, give aggregate='sum'."
        )
    return aggregate or ("sum" if size is None else "mean")


def _paired(
    table: pd.DataFrame, given: pd.DataFrame, chosen: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of the indicators to adjust, and their targets."""
    table, (names, position) = (
        table.reset_index(drop=True),
        Codes.of(table["indicator"], "indicator"),
    )
    wanted: Ints = np.arange(len(names))
    if chosen is not None:
        wanted = names.locate([chosen], "indicator=", ESTIMATES)
    if "indicator" in given:
        found = names.find(given["indicator"])
        if len(wanted) == given["indicator"].nunique() == 1 and (found < 0).all():
            # Methods name a lone indicator differently, so two lone ones are taken to be the same.
            given = given.drop(columns="indicator")
        elif chosen is None:
            advice = "Give both the same name=, choose one with indicator=, or give region=."
            wanted = names.locate(given["indicator"], TARGETS, ESTIMATES, advice)
    return table[np.isin(position, wanted)], given


def _target_table(target: Any, keys: list[str], region: str | None) -> pd.DataFrame:
    """`estimate`, `region` if there are regions, and those of `keys` that the targets have."""
    if isinstance(target, numeric.Real):
        if region is not None:
            raise InputError("With region=, give a target for each region, as in {'North': 120}.")
        return pd.DataFrame({"estimate": [real_number("target", target)]})
    if isinstance(target, Mapping | pd.Series) and all(np.isscalar(v) for _, v in target.items()):
        key = "indicator" if region is None else "region"
        values = [real_number(f"The target of '{name}'", value) for name, value in target.items()]
        return pd.DataFrame({key: [name for name, _ in target.items()], "estimate": values})
    is_result = hasattr(target, "uncertainty")
    frame = target.table if is_result else read(target, TARGETS, text=[region or "area", "area"])
    if is_result and (extra := [key for key in target.keys[1:] if key not in keys]):
        raise InputError(f"The targets are split by {listing(extra)}, and the estimates are not.")
    columns = {key: frame[key] for key in keys if key in frame}
    if region is not None:
        name = "area" if find_column(frame, region) is None and "area" in frame else region
        columns["region"] = complete(frame, name, TARGETS)
    name = "target" if "estimate" not in frame and "target" in frame else "estimate"
    return pd.DataFrame(columns | {"estimate": numbers(frame, name, TARGETS, gaps=True)})


def positions(left: pd.DataFrame, right: pd.DataFrame, keys: list[str], what: str) -> Ints:
    """For each row of `left`, the row of `right` with the same codes, or -1."""
    ours, theirs = [np.zeros(len(left), dtype=int)], [np.zeros(len(right), dtype=int)]
    for key in keys:
        codes, positions = Codes.of(right[key], f"'{key}' of {what}")
        ours.append(codes.find(left[key]))
        theirs.append(positions)
    index = pd.MultiIndex.from_arrays(theirs)
    if index.has_duplicates:
        twice = named(right.loc[index.duplicated(), keys]) if keys else "the whole"
        advice = " If they are regional, give region=." if what == TARGETS else ""
        raise InputError(f"In {what}, there is more than one row for {twice}.{advice}")
    return index.get_indexer(pd.MultiIndex.from_arrays(ours))


def _with_sizes(
    table: pd.DataFrame,
    keys: list[str],
    data: Source | None,
    size: str | None,
    region: str | None,
    area: str | None,
) -> pd.DataFrame:
    if size is None and region is None:
        if data is not None:
            raise InputError("Say which column of the table to use, with size= or region=.")
        return table.assign(size=1.0)
    if data is None:
        raise InputError("size= and region= name columns of a table of areas. Give it as data=.")
    frame = read(data, DATA, text=[key for key in (area, region, "area") if key] + [0] * (not area))
    name = area or find_column(frame, "area") or frame.columns[0]
    shared = [key for key in keys if key in frame]
    listed = frame[shared].assign(area=column(frame, name, DATA))
    sizes = np.ones(len(frame)) if size is None else amounts(frame, size, DATA, listed["area"])
    advice = "Both must cover the same areas, or they cannot add up to the target."
    Codes.of(listed["area"], f"'{name}'")[0].locate(
        table["area"], ESTIMATES, f"'{name}' of {DATA}", advice
    )
    Codes.of(table["area"], "area")[0].locate(listed["area"][sizes > 0], DATA, ESTIMATES, advice)
    row = positions(table, listed, ["area", *shared], DATA)
    if (row < 0).any():
        raise InputError(
            f"There is no row in {DATA} for {named(table.loc[row < 0, ['area', *shared]])}."
        )
    if size is not None and (split := [k for k in keys[1:] if k not in (*shared, "time")]):
        raise InputError(
            f"The estimates are split by {listing(split)}, so {DATA} needs that column too, with "
            "the size of each subgroup."
        )
    table = table.assign(size=sizes[row])
    if region is None:
        return table
    regions, home = Codes.of(column(frame, region, DATA), f"'{region}'")
    return table.assign(region=regions.labels[home[row]])


def _values(groups: pd.DataFrame, given: pd.DataFrame) -> Floats:
    shared = [key for key in groups if key in given]
    if open_keys := [key for key in groups if key not in shared and groups[key].nunique() > 1]:
        advice = " or choose one with indicator=" if "indicator" in open_keys else ""
        raise InputError(
            f"The estimates differ by {listing(open_keys)}, and the targets do not. Give a table "
            f"of targets with that column{advice}."
        )
    row = positions(groups, given, shared, TARGETS)
    values = np.append(given["estimate"].to_numpy(), np.nan)[row]
    if "region" in given:
        regions = Codes.of(groups["region"], "region")[0]
        regions.locate(
            given.loc[given["estimate"].notna(), "region"], TARGETS, f"the regions of {DATA}"
        )
    if (lacking := np.isnan(values)).any():
        raise InputError(f"There is no target for {named(groups[lacking])}.")
    return values
