"""The tables of a unit-level result: the areas', each coarser level's, and the fit's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import find_column
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.results.factors import fingerprint
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Floats
from smallarea.runtime.frames import widened
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs
from smallarea.unit.sample import Sample

MOST_RESIDUALS = 5_000
#: Estimates, their MSEs and their intervals, each by domain and indicator.
Summary = tuple[Floats, Floats | None, tuple[Floats, Floats] | None]


def tabulate(
    inputs: Inputs,
    indicators: list[UnitIndicator],
    summary: Summary,
    synthetic: Floats | None = None,
    by_area: Mapping[str, Any] | None = None,
    *,
    joint: Mapping[str, Any],
    shared: Sequence[Any] = (),
    **attributes: Any,
) -> Estimates:
    """Make the result, whose own are the `attributes`.

    `by_area` has more columns for ``details["areas"]``. `shared` and `joint` are the arguments of
    `JointErrors.of`, for the areas.
    """
    (estimate, mse, interval), names = summary, [each.name for each in indicators]
    attributes["bounds"] = {each.name: each.bounds for each in indicators}
    differs = inputs.options.check and (inputs.comparison["status"] != "ok").any()
    attributes["complete"] = bool(attributes.get("complete", True) and not differs)
    if differs:
        attributes["uncertainty"] += " The survey's and the census's covariates differ."
    n, (low, high) = inputs.by_domain(inputs.n), np.array([each.bounds for each in indicators]).T
    findings = {
        "empty": (inputs.by_domain(inputs.population) == 0)[:, None],
        "undefined": ~np.isfinite(estimate + (0 if mse is None else mse)),
        "out of range": (estimate < low - 1e-12) | (estimate > high + 1e-12),
        "unsampled": (n == 0)[:, None],
    }
    status = np.select(list(findings.values()), list(findings), "ok").astype(object)
    if findings["out of range"].any():
        attributes["doubts"] = (*attributes.get("doubts", ()), "out of range")

    def at(labels: pd.Index, first: int, errors: JointErrors | None = None) -> Estimates:
        rows = slice(first, first + len(labels))
        return Estimates.build(
            grid_keys(labels, names),
            estimate[rows],
            None if mse is None else mse[rows],
            n=n[rows].astype(np.int64).repeat(len(names)),
            status=status[rows].ravel(),
            interval=interval and (interval[0][rows], interval[1][rows]),
            errors=errors,
            **attributes,
        )

    labels, sample, count = inputs.census.areas.labels, inputs.sample, len(inputs.sampled)
    # What a what-if may change, which is the census and the indicators, is left out.
    options = [v for v in attributes["parameters"].values() if isinstance(v, str)]
    fit = sample.x, sample.values, inputs.design.weights, inputs.design.cluster, options
    errors = JointErrors.of(
        *shared,
        fit=fingerprint(*fit, attributes["method"], inputs.options.seed),
        adds={each.name: each.adds for each in indicators},
        levels={v.name: pd.Series(v.units.labels[v.of_area], labels) for v in inputs.levels},
        **joint,
    )
    result = at(labels, 0, errors)
    columns = _direct_estimates(indicators, inputs)
    if synthetic is not None:
        columns["synthetic"] = synthetic[:count].ravel()
        columns["effect"] = result.table["estimate"].to_numpy() - columns["synthetic"]
    columns |= {name: np.repeat(values, len(names)) for name, values in (by_area or {}).items()}
    areas = widened(result.table.iloc[:, : len(result.keys)], **columns)
    details = {**result.details, "covariates": inputs.comparison, "areas": areas}
    for level, domains in zip(inputs.levels, inputs.domains[1:], strict=True):
        details[f"estimates_{level.name}"] = at(level.units.labels, domains.min()).table
    return replace(result, details=details)


def residual_table(sample: Sample, fitted: Floats, standardized: Floats) -> pd.DataFrame:
    """At most `MOST_RESIDUALS` units, evenly spaced by residual, so the distribution survives."""
    count = int(np.count_nonzero(~np.isnan(standardized)))
    ranks = np.linspace(0, count - 1, min(count, MOST_RESIDUALS)).round().astype(int)
    kept = np.sort(np.argsort(standardized, kind="stable")[ranks])
    area = sample.areas.labels[sample.area[kept]]
    return pd.DataFrame({"area": area, "fitted": fitted[kept], "residual": standardized[kept]})


def _direct_estimates(indicators: list[UnitIndicator], inputs: Inputs) -> dict[str, Floats]:
    """The survey's own estimates and their linearized variances, by census area and indicator.

    They are NaN where the survey lacks a column, and a variance is NaN instead of zero.
    """
    from scipy import sparse

    sample, survey, count = inputs.sample, inputs.options.survey, len(inputs.sample.areas)
    found = np.full((2, count, len(indicators)), np.nan)
    for at, each in enumerate(indicators):
        needed = [
            find_column(sample.frame, c) for c in [*each.source.columns, each.source.size] if c
        ]
        if None in needed or any(sample.frame[name].hasnans for name in needed):
            continue
        measure = each.source.measures(sample.frame)[each.position]
        found[0, :, at], influence = measure.linearize(sample.weights, sample.area, count)
        if influence is not None:
            entries = np.nan_to_num(sample.weights * influence), (sample.records, sample.area)
            variance = survey.sampling.variance(sparse.csr_array(entries, (len(survey), count)))
            found[1, :, at] = np.where((variance > 0) & (sample.sizes > 1), variance, np.nan)
    direct, variance = (inputs.of_sampled(values, np.nan).ravel() for values in found)
    return {"direct": direct, "direct_variance": variance}
