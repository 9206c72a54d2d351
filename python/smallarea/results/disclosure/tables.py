"""The tables of any result that may leave, under a rule."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from smallarea.results.disclosure.exposure import is_thin
from smallarea.results.disclosure.messages import Messages
from smallarea.results.disclosure.residual_bins import in_bins
from smallarea.results.disclosure.rule import Rule, has_withheld
from smallarea.results.table import EstimateTable
from smallarea.runtime.arrays import Flags

Tables = dict[str, pd.DataFrame]
#: What a model says of each area, and the direct figures beside it.
OF_MODEL = ["synthetic", "effect", "shrinkage", "residual", "leverage", "cooks_distance"]
OF_SAMPLE = ["direct", "direct_variance", "test_variance", "direct_cv", "z"]
#: Checks whose figures are sums over the areas' direct estimates, or name one's residual.
OF_DIRECT = ["bias", "calibration", "goodness_of_fit", "influence", "morans_i", "outliers"]
OF_DIRECT += ["normality", "constant_variance"]
#: The columns of a comparison from which an area's figure follows.
IN_UNITS = ["estimate", "truth", "mse", "lower", "upper", "error", "bias", "rmse"]
IN_UNITS += ["mean_absolute_error", "interval_width"]


def released(rule: Rule, result: Any, outputs: Tables | None = None) -> Tables:
    """What may leave of a result's `outputs()`, which a caller that has them can pass."""
    if isinstance(result, EstimateTable):
        shown = rule.release(result)
        return {"estimates": shown.table, **shown.details}
    outputs = result.outputs() if outputs is None else outputs
    # A table that the user made, or a result of their own class, is theirs to judge.
    screen = _SCREENS.get(type(result).__name__)
    return outputs if screen is None else screen(rule, result, outputs)


def without_thin_samples(rule: Rule, areas: pd.DataFrame) -> pd.DataFrame:
    """The areas as `diagnose` is to see them, so that no finding rests on a withheld figure."""
    hidden = _has_thin_sample(rule, areas) | areas["estimate"].isna().to_numpy()
    figures = areas.columns.intersection([*OF_SAMPLE, *OF_MODEL])
    return areas.assign(**{name: areas[name].mask(hidden) for name in figures})


def _has_thin_sample(rule: Rule, areas: pd.DataFrame) -> Flags:
    if "n" in areas:
        return is_thin(areas["n"], rule.least)
    # Where sample sizes are not known, a lone record shows by lacking the variance of the others.
    lacks = areas["direct_variance"].isna().to_numpy()
    return lacks & areas["direct"].notna().to_numpy() & (rule.least > 1 and not lacks.all())


def evidence(
    rule: Rule, outputs: Tables, shown: EstimateTable | None = None, *, saw_all: bool = True
) -> Tables:
    """From the outputs of `diagnose`, beside the estimates that are `shown`, if there are any.

    `saw_all` is false for checks that were run without the withheld figures.
    """
    is_cut = shown is not None and has_withheld(shown.table)
    is_stale = is_cut and saw_all
    is_cut &= bool(rule.ratings or rule.min_n) or saw_all
    kept = _only(outputs, "diagnostics", "areas", "bias", "calibration", "tables", "left_out")
    kept |= _only(outputs, "misfits", "left_out_cells")
    if (areas := kept.get("areas")) is not None:
        thin = _has_thin_sample(rule, areas)
        is_stale |= bool(areas["direct"][thin].notna().any())
        hidden = thin | rule.unfit_direct(areas, shown.limits if shown else EstimateTable.limits)
        if hidden.any():
            kept["areas"] = areas[~hidden].drop(columns=OF_MODEL, errors="ignore")
    if is_stale:
        kept["diagnostics"] = _verdicts_alone(kept["diagnostics"])
    dropped = ["bias", "calibration"] * (is_cut or is_stale) + ["areas"] * is_cut
    kept = {name: table for name, table in kept.items() if name not in dropped}
    return kept | (in_bins(outputs["residuals"]) if "residuals" in outputs else {})


def _verdicts_alone(checks: pd.DataFrame) -> pd.DataFrame:
    hidden = checks["check"].isin(OF_DIRECT) & checks["verdict"].isin(["ok", "doubt"])
    hidden &= checks["subject"] != "model"
    finding = "The figures are withheld, since they could reveal an area with very few records."
    return checks.assign(
        statistic=checks["statistic"].mask(hidden),
        p_value=checks["p_value"].mask(hidden),
        finding=checks["finding"].mask(hidden, finding),
    )


def without_thin_areas(rule: Rule, fit: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """A total that is fitted from one or two records is their value."""
    thin = fit["area"][is_thin(fit["effective_size"].round(), rule.least)]
    is_shown = ~cells["area"].isin(thin)
    return cells if is_shown.all() else cells[is_shown]


def _only(outputs: Tables, *names: str) -> Tables:
    return {name: table for name, table in outputs.items() if name in names}


def _of_weights(rule: Rule, result: Any, outputs: Tables) -> Tables:
    kept = _only(outputs, "fit", "reconciled", "unmet_cells")
    if "unmet_cells" in kept:
        kept["unmet_cells"] = without_thin_areas(rule, result.fit, kept["unmet_cells"])
    return kept


def _of_matches(rule: Rule, result: Any, outputs: Tables) -> Tables:
    """The mean of a column that does not vary is a donor's value."""
    fit = outputs["fit"]
    varies = (fit["donor_sd"] > 0) & (fit["matched_sd"] > 0) & (result.donors >= rule.least)
    moments = ["donor_mean", "matched_mean", "donor_sd", "matched_sd"]
    return {"fit": fit.assign(**{name: fit[name].where(varies) for name in moments})}


def _of_aged(rule: Rule, result: Any, outputs: Tables) -> Tables:
    pyramid = outputs["pyramid"].assign(age=outputs["pyramid"]["age"] // 5 * 5)
    banded = pyramid.groupby(["time", "sex", "age"], as_index=False, observed=True)["persons"].sum()
    return {"events": outputs["events"], "pyramid": banded}


def _of_comparison(rule: Rule, result: Any, outputs: Tables) -> Tables:
    """Any of the methods may be direct, and a study's truth may be that of one unit."""
    kept, table = _only(outputs, "overall", "comparison", "history", "notes"), result.table
    n = table["n"].astype(float) if "n" in table else np.full(len(table), np.nan)
    hidden = is_thin(n, rule.least) | (n < (rule.min_n or 0))
    if "reliability" in table:
        hidden |= table["reliability"].isin(rule.ratings)
    if hidden.any() or (result.replicates and rule.least > 1):
        table = table.drop(columns=IN_UNITS, errors="ignore")
        figures = table.columns.intersection(["cv", "relative_error"])
        kept["comparison"] = table.assign(**{name: table[name].mask(hidden) for name in figures})
    if "notes" in kept:
        screened = kept["notes"]["message"].map(Messages([result], {}).screened)
        kept["notes"] = kept["notes"].assign(message=screened)
    return kept


_SCREENS: dict[str, Callable[[Rule, Any, Tables], Tables]] = {
    "AgedPopulation": _of_aged,
    "Comparison": _of_comparison,
    "Diagnostics": lambda rule, _, outputs: evidence(rule, outputs),
    "FittedTable": lambda rule, _, outputs: _only(
        outputs, "table", "fit", "reconciled", "trace", "history", "steps"
    ),
    "Matches": _of_matches,
    "Survey": lambda rule, _, outputs: _only(outputs, "fit"),
    "Weights": _of_weights,
}
