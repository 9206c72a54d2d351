"""Finished results set row against row, and scored against a truth if there is one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.read import Source
from smallarea.results import intervals
from smallarea.runtime.errors import InputError
from smallarea.runtime.registry import is_method
from smallarea.validate import scores
from smallarea.validate.alignment import KeyedValues
from smallarea.validate.study import NOTE_COLUMNS


def side_by_side(
    results: dict[str, Any], truth: Source | None
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The rows of every result, each one's overall figures, and notes on what was left over."""
    for name, result in results.items():
        if callable(result) or is_method(result):
            raise InputError(f"'{name}' is a method. To study it, give population= or draw=.")
    found = {name: KeyedValues.of(result, f"'{name}'") for name, result in results.items()}
    first = next(iter(found.values()))
    if truth is None:
        frame = _every_row([figures.named_like(first)[0] for figures in found.values()])
    else:
        frame = KeyedValues.of(truth, "the truth")
        frame = frame.named_like(first)[0]
    tables, scored, notes = [], [], []
    for name, figures in found.items():
        rows, left_over = figures.rows_for(frame)
        notes += [(name, "note", 0, message) for message in left_over]
        keys = frame.keys.assign(method=name)
        tables.append(pd.concat([keys, _figures_at(figures, rows)], axis=1))
        if truth is not None:
            values = scores.terms(figures, frame)[0]
            known = ~np.isnan(values)
            scored.append(scores.by_row(np.where(known, values, 0), 1.0 * known, 1, "mean"))
    table = pd.concat(tables, ignore_index=True)
    overall = _agreement(table, np.tile(tables[0]["estimate"].to_numpy(), len(tables)))
    if truth is not None:
        table, overall = _with_scores(table, overall, pd.concat(scored, ignore_index=True))
    return table, overall, pd.DataFrame(notes, columns=NOTE_COLUMNS)


def _every_row(results: list[KeyedValues]) -> KeyedValues:
    """The keys that any result has, in order of appearance."""
    names = list(results[0].keys.columns)
    stacked = pd.concat([r.keys for r in results if set(r.keys.columns) == set(names)])
    positions = {}
    for name in names:
        first = Codes.of(results[0].keys[name], f"'{name}'")[0]
        found = first.find(stacked[name])
        unknown = len(first) + Codes.of(stacked[name], f"'{name}'")[1]
        positions[name] = np.where(found < 0, unknown, found)
        for other in results[1:]:
            if name in other.keys and ((shared := first.find(other.keys[name])) < 0).all():
                raise InputError(
                    first.leftovers(other.keys[name], shared, other.name, results[0].name)
                )
    keys = stacked[~pd.DataFrame(positions).duplicated().to_numpy()].reset_index(drop=True)
    return KeyedValues(results[0].name, keys, pd.DataFrame())


def _figures_at(figures: KeyedValues, rows: np.ndarray) -> pd.DataFrame:
    columns = {
        name: figures.take(name, rows) for name in ("estimate", "mse", "lower", "upper", "n")
    }
    table = pd.DataFrame(columns)
    table.insert(2, "cv", intervals.cv(columns["estimate"], columns["mse"]))
    plain = np.where(table.isna().any(axis=1), "incomplete", "ok")
    for name, usual, absent in (("reliability", "unrated", "unrated"), ("status", plain, "absent")):
        given = figures.values[name].to_numpy(object)[rows] if name in figures.values else usual
        table[name] = np.where(rows < 0, absent, given)
    return table


def _agreement(table: pd.DataFrame, baseline: np.ndarray) -> pd.DataFrame:
    """Each method's precision, and its distance from the first."""
    rows = []
    table = table.assign(baseline=baseline)
    for (method, indicator), part in table.groupby(["method", "indicator"], sort=False):
        known = part.dropna(subset="estimate")
        both = known.dropna(subset="baseline")
        varies = (both[["estimate", "baseline"]].nunique() > 1).all()
        rows.append(
            {
                "method": method,
                "indicator": indicator,
                "areas": known["area"].nunique(),
                "mean": known["estimate"].mean(),
                "spread": known["estimate"].std(),
                "median_cv": known["cv"].dropna().median(),
                "reliable": (part["reliability"] == "reliable").mean(),
                "correlation": both["estimate"].corr(both["baseline"]) if varies else np.nan,
                "mean_absolute_difference": (both["estimate"] - both["baseline"]).abs().mean(),
            }
        )
    return pd.DataFrame(rows)


def _with_scores(
    table: pd.DataFrame, overall: pd.DataFrame, scored: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    scored = scored.assign(method=table["method"], indicator=table["indicator"])
    errors = scored[["truth", "bias", "relative_bias", "coverage"]]
    errors = errors.set_axis(["truth", "error", "relative_error", "covered"], axis=1)
    # With one sample there is no telling bias from noise, so squares are pooled over areas.
    pooled = scores.overall(scored).drop(columns=["absolute_relative_bias", "estimated"])
    squares = (scored[["rmse", "relative_rmse"]] ** 2).groupby(
        [scored["method"], scored["indicator"]], sort=False
    )
    pooled[["rmse", "relative_rmse"]] = np.sqrt(squares.mean().to_numpy())
    return pd.concat([table, errors], axis=1), overall.merge(pooled, on=["method", "indicator"])
