"""The report's plain statement of what was estimated, and how far to trust it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from smallarea.report.views import UNMET, View
from smallarea.results.estimates import Estimates
from smallarea.results.intervals import RATINGS
from smallarea.results.table import SUPPRESSED
from smallarea.runtime.errors import counted, listing
from smallarea.validate.checks import percent

MICROSIMULATION = "spatial microsimulation, which reweights a survey to match each area's tables"
METHODS = {
    "estimate": "a blend of methods, weighted by how well each predicts data that it has not seen",
    "direct": "direct estimation, which uses only each area's own sample",
    "smooth_variances": "direct estimation, with variances smoothed across areas",
    "demographic": "demographic estimation, which updates a census by each area's vital rates",
    "select_covariates": "the Fay-Herriot model, with covariates chosen from the data",
    "greg": "regression estimation, which adjusts each area's sample to known totals",
    "synthetic": "synthetic estimation, which applies wider rates to each area's population",
    "composite": "composite estimation, which blends a direct and a synthetic estimate",
    "fay_herriot": "the Fay-Herriot model, which blends each area's sample with a regression",
    "spatial_fay_herriot": "a spatial Fay-Herriot model, in which areas borrow from neighbors",
    "temporal_fay_herriot": "a Fay-Herriot model in which areas borrow from other periods",
    "multivariate_fay_herriot": "a Fay-Herriot model in which indicators borrow from each other",
    "log_eblup": "a mixed model on the log scale",
    "nested_error": "a nested-error model, fitted to survey records and applied to a census",
    "empirical_best": "empirical best prediction, which applies a survey's model to a census",
    "ell": "the ELL method, which imputes a survey's outcome to every census record",
    "m_quantile": "M-quantile regression, fitted to survey records and applied to a census",
    "logit_mixed": "a logistic mixed model, fitted to survey records and applied to a census",
    "mixed_model": "a mixed model, fitted to survey records and applied to a census",
    "spree": "structure-preserving estimation, which fits a survey's pattern to each area's tables",
    "data_integrator": "data integration, which adds a survey's estimate of what big data misses",
    "bayes_predict": "Bayesian prediction of the unsampled population",
    "project": "static ageing, which reweights a survey to each year's projected tables",
    "age": "dynamic ageing, which takes a synthetic population through births, deaths and moves",
    "calibrated_knn": "nearest-neighbor imputation, calibrated to a survey and a big data set",
} | dict.fromkeys(
    ["reweight", "synthesize", "gregwt", "raking", "logit", "linear", "anneal"], MICROSIMULATION
)
CHECKS = {
    "morans_i": "Spatial pattern",
    "table_fit": "Fit to a table",
    "area_fit": "Fit of areas",
    "left_out": "Table left out",
    "unit_normality": "Normality",
}


def what(estimates: Estimates, names: list[Any]) -> str:
    splits = [str(key) for key in estimates.keys if key not in ("area", "indicator")]
    by = f", by {' and '.join(splits)}" if splits else ""
    areas = counted(estimates.table["area"].nunique(), "area")
    return f"This report estimates {counted(len(names), 'indicator')} in {areas}{by}."


def how(estimates: Estimates) -> str:
    family = re.split(r"\W", estimates.method)[0]
    return f"The method is {METHODS.get(family, estimates.method)}."


def verdict(estimates: Estimates, doubts: int) -> str:
    """The one sentence for a reader who reads no other."""
    table = estimates.table
    given = table[table["estimate"].notna() | (table["status"] == SUPPRESSED)]
    if len(given) and given["estimate"].isna().all():
        return "Every estimate is withheld."
    if given["mse"].isna().all() and (given["reliability"] == "unrated").all():
        return "No errors were estimated, so there is no telling how far to trust these figures."
    if not estimates.complete:
        return (
            "Treat these figures as indicative. Their intervals leave out a main source of error, "
            "and so are too narrow."
        )
    good = int(((given["reliability"] == "reliable") & given["estimate"].notna()).sum())
    if good == len(given):
        sentence = "Every estimate is precise enough to be rated reliable"
    elif not good:
        sentence = "No estimate is precise enough to be rated reliable"
    else:
        sentence = f"{good:,} of {counted(len(given), 'estimate')} ({percent(good / len(given))}) "
        sentence += f"{'is' if good == 1 else 'are'} precise enough to be rated reliable"
    if doubts:
        link = "but" if good else "and"
        sentence += f", {link} {counted(doubts, 'check raises a doubt', 'checks raise doubts')}"
    return f"{sentence}."


def contrast(view: View) -> str:
    """A map's colors always differ, so say how much of that stands out from the noise."""
    rows = view.rows.dropna(subset=["estimate", "lower", "upper"])
    if len(rows) < 2:
        return ""
    middle = view.rows["estimate"].median()
    above, below = int((rows["lower"] > middle).sum()), int((rows["upper"] < middle).sum())
    lead = f"The median area has {view.digits(middle)}."
    if not above + below:
        return f"{lead} Every interval includes that, so differences between areas may be noise."
    return (
        f"{lead} The interval lies wholly above that in {counted(above, 'area')} and wholly below "
        f"it in {below:,}. The other {len(rows) - above - below:,} cannot be told apart from it."
    )


def caveats(estimates: Estimates | None, weights: Any) -> Iterator[str]:
    """The areas that a reader should know about."""
    if estimates is not None:
        table = estimates.table
        usual = table["status"].isin(["ok", "exact", *(UNMET if weights is not None else [])])
        for status, rows in table[~usual].groupby("status", sort=False, observed=True):
            areas = rows["area"].unique()
            if status == SUPPRESSED:
                yield f"Withheld as not fit to publish: {counted(len(rows), 'estimate')}."
            else:
                yield f"Marked '{status}' in {counted(len(areas), 'area')}: {listing(areas, 3)}."
    if weights is not None:
        missed = weights.fit[weights.fit["status"].isin(UNMET)].sort_values("tae", ascending=False)
        if len(missed):
            yield (
                f"The weights do not meet the tables in {counted(len(missed), 'area')}: "
                f"{listing(missed['area'], 3)}."
            )


def of_weights(weights: Any) -> tuple[str, str]:
    """What the weights are, and the verdict on them."""
    filled = weights.fit[weights.fit["status"] != "empty"]
    exact = int((filled["status"] == "exact").sum())
    return (
        f"This report describes weights for {counted(len(weights.survey), 'survey record')} in "
        f"{counted(len(weights.fit), 'area')}. The method is {MICROSIMULATION}. A good fit does "
        "not show that other outcomes will be well estimated.",
        f"The weights meet the tables exactly in {exact:,} of "
        f"{counted(len(filled), 'inhabited area')}.",
    )


def ratings(table: pd.DataFrame, names: list[Any]) -> dict[str, list[tuple[str, int]]]:
    """For each indicator, how many of its estimates have each rating, or are withheld."""
    rating = table["reliability"].where(table["estimate"].notna()).astype(object)
    rating = rating.mask(table["status"] == SUPPRESSED, "withheld")
    counts = rating.groupby(table["indicator"], observed=True).value_counts().to_dict()
    return {
        str(name): [(x, counts[name, x]) for x in (*RATINGS, "withheld") if counts.get((name, x))]
        for name in names
    }
