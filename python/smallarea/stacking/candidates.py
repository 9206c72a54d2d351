"""What `estimate` tries: a few of the families' methods, ready for the survey or a part of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.constraints import Constraints
from smallarea.indicators.kinds import Indicator
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Flags
from smallarea.runtime.errors import InputError
from smallarea.runtime.methods import Fit
from smallarea.runtime.registry import Entry
from smallarea.stacking.records import Records
from smallarea.stacking.terms import formula_of, quoted

#: One principal component of the tables is kept for this many sampled areas.
AREAS_PER_COMPONENT = 12


@dataclass(frozen=True)
class Candidate:
    name: str
    method: str
    #: What it is, in plain words.
    description: str
    #: `prepare(indicators, None)` is the method's first step on the whole survey. Given the units
    #: to fit on, its result predicts the indicators of the others, in their areas.
    prepare: Callable[[Sequence[Indicator], Flags | None], Fit[list[Estimates]]]
    serves: Callable[[Indicator], bool] = lambda indicator: True


@dataclass(frozen=True)
class Question:
    """Indicators that have the same candidates, of which the first serves them all."""

    records: Records
    indicators: list[Indicator]
    candidates: list[Candidate]
    #: For each indicator, the one by which the candidates are scored.
    scored_by: list[Indicator]
    #: The share of the areas that have no sample.
    unsampled: float = 0.0
    notes: list[str] = field(default_factory=list)


def step(method: str, arguments: dict[str, Any], indicators: Sequence[Any] = ()) -> Fit[Any]:
    """A method's first step, given those of `arguments` that it takes."""
    entry = Entry(method)
    return entry.prepare({k: v for k, v in arguments.items() if k in entry.parameters}, indicators)


def area_level(
    records: Records, terms: str, table: pd.DataFrame, neighbors: Any, settings: dict[str, Any]
) -> list[Candidate]:
    """`table` has the areas, under the survey's name for them, and their covariates."""

    def candidate(name: str, method: str, description: str, **options: Any) -> Candidate:
        def prepare(indicators: Sequence[Indicator], kept: Flags | None) -> Fit[list[Estimates]]:
            direct = step("direct", {"survey": records.survey(kept)}, indicators)
            given = settings | options | {"data": table, "area": records.source.area}

            def fit() -> list[Estimates]:
                found = direct()
                formulas = (formula_of(name, [terms]) for name in found.table["indicator"].unique())
                return [step(method, given | {"formula": f, "direct": found})() for f in formulas]

            return fit

        return Candidate(name, method, description, prepare)

    blend = "a blend of each area's own sample with a regression on the areas' covariates"
    found = [candidate("area model", "fay_herriot", blend)]
    if neighbors is not None:
        spatial = "an area model in which neighbors borrow from each other"
        found.append(candidate("spatial", "spatial_fay_herriot", spatial, neighbors=neighbors))
    linear = "an area model that is linear, whatever the indicator"
    return [*found, candidate("linear area model", "fay_herriot", linear, family="gaussian")]


def reweighting(records: Records, tables: Constraints, settings: dict[str, Any]) -> Candidate:
    source = records.source

    def prepare(indicators: Sequence[Indicator], kept: Flags | None) -> Fit[list[Estimates]]:
        survey = source
        if kept is not None:
            weights = source.weight_values * (np.bincount(records.records, kept, len(source)) > 0)
            survey = source.changed(design_weights=weights, calibrations=(), replicates=None)
        fit = step("reweight", settings | {"survey": survey, "constraints": tables})
        options = {name: settings[name] for name in ("threads", "executor", "progress")}
        options["own_sample"] = source.area is not None
        return lambda: [fit().estimate(*indicators, **options)]

    description = "the survey reweighted to each area's tables"
    return Candidate("reweighting", "reweight", description, prepare)


def table_covariates(tables: Constraints, area: str, sampled: int) -> pd.DataFrame:
    """The leading principal components of the areas' shares in every table."""
    shares = []
    for table in tables.tables:
        counts = np.nan_to_num(table.counts.values)[table.level.of_area]
        totals = counts.sum(axis=1, keepdims=True)
        overall = counts.sum(axis=0) / max(counts.sum(), 1e-300)
        shares.append(np.where(totals > 0, counts / np.maximum(totals, 1e-300), overall) - overall)
    left, values, _ = np.linalg.svd(
        np.hstack(shares) - np.hstack(shares).mean(axis=0), full_matrices=False
    )
    count = min(int(np.sum(values > 1e-6)), sampled // AREAS_PER_COMPONENT)
    columns = {f"component_{at + 1}": left[:, at] for at in range(count)}
    return pd.DataFrame({area: tables.areas.labels, **columns})


def area_terms(table: pd.DataFrame, sampled: int) -> str:
    """The table's columns of numbers that have no gaps and do not repeat one another."""
    kept, x = list[str](), np.ones((len(table), 1))
    for name, values in table.iloc[:, 1:].select_dtypes("number").dropna(axis=1).items():
        wider = np.column_stack([x, (values - values.mean()) / (values.std() or 1.0)])
        if np.linalg.matrix_rank(wider, 1e-6 * np.sqrt(len(x))) == wider.shape[1]:
            kept, x = [*kept, quoted(name)], wider
    if len(kept) > sampled / 2:
        raise InputError(
            f"The covariates have {len(kept):,} columns of numbers, too many for {sampled:,} "
            "sampled areas. Name some in the formula, or choose them with sa.select_covariates."
        )
    return " + ".join(kept) or "1"


def renamed(indicator: Indicator, **changes: Any) -> Indicator:
    return replace(indicator, name=indicator.label, **changes)
