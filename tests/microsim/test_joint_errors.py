import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.jobs import crosstab, geography_of, town

EVERYONE, _, SAMPLE, _ = town(areas=16, households=200, sample=800)
CONSTRAINTS = sa.Constraints(
    {name: crosstab(EVERYONE, name) for name in ("car", "tenure")}, geography_of(EVERYONE)
)
INCOME, POOR = sa.Mean("income"), sa.Poverty("income", sa.OfMedian(0.8))
METHODS = pytest.mark.parametrize("method", [sa.reweight, sa.synthesize])


def fitted(method=sa.reweight, sample=SAMPLE, pool=None, weight="weight", **design):
    return method(sa.Survey(sample, weight, "id", **design), CONSTRAINTS, pool=pool)


def errors_of(result):
    return np.sqrt(result.table["mse"].to_numpy())


@METHODS
def test_areas_add_up_to_the_estimates_for_their_level(method):
    weights = fitted(method)
    indicators = INCOME, sa.Total("income"), sa.Ratio("income", "size"), POOR
    added = weights.estimate(*indicators, by="car").aggregate("tract")
    whole = weights.estimate(*indicators, by="car", level="tract")
    assert_allclose(added.table["estimate"], whole.table["estimate"])
    assert_allclose(errors_of(added), errors_of(whole), rtol=0.15)


@pytest.mark.parametrize("pool", [None, "region", "area"])
def test_shared_sampling_error_agrees_with_refitted_replicates(pool):
    survey = sa.Survey(SAMPLE, "weight", "id")
    linear, replicated = (
        sa.reweight(each, CONSTRAINTS, pool=pool).estimate(INCOME, POOR)
        for each in (survey, survey.jackknife(100))
    )
    for question in (lambda r: r, lambda r: r.aggregate("tract"), lambda r: r.difference("all")):
        squares = [
            question(r).table.groupby("indicator")["mse"].mean() for r in (linear, replicated)
        ]
        assert_allclose(*np.sqrt(squares), rtol=0.2)


@METHODS
@pytest.mark.parametrize("indicator", [INCOME, sa.Quantile("income", 0.5)])
def test_a_what_if_pairs_with_its_baseline_after_saving(method, indicator, tmp_path):
    weights = fitted(method, area="area")
    weights.estimate(indicator).save(tmp_path / "before.smallarea")
    before = sa.load(tmp_path / "before.smallarea")
    shifted, scaled = (
        weights.estimate(indicator, data=SAMPLE[["id"]].assign(income=values)).minus(before)
        for values in (SAMPLE["income"] + 5, SAMPLE["income"] * 1.1)
    )
    assert_allclose(shifted.table["estimate"], 5)
    assert errors_of(shifted).max() < 1e-3 * errors_of(before).min()
    assert_allclose(errors_of(scaled), 0.1 * errors_of(before), rtol=1e-3)


def test_another_survey_is_no_baseline_of_the_same_fit():
    first, second = (fitted(sample=half).estimate(INCOME) for half in (SAMPLE[:400], SAMPLE[400:]))
    with pytest.warns(sa.SmallAreaWarning, match="independent"):
        change = first.minus(second)
    assert_allclose(change.table["mse"], first.table["mse"] + second.table["mse"])


def test_a_survey_of_few_areas_passes_their_effects_to_all_the_others():
    """The mean of 12 areas, from a sample of 4 others, has 1/4 + 1/12 of an effect's variance."""
    sample = EVERYONE[EVERYONE["tract"] == "T0"].assign(weight=4.0)
    result = fitted(sample=sample, area="area").estimate(INCOME, area_variance=100.0)
    others = pd.Series(["seen"] * 4 + ["unseen"] * 12, result.table["area"])
    one_area = 1 + 1 / 4
    assert result.aggregate(others).table["mse"].iloc[1] == pytest.approx(
        100 * (1 / 4 + 1 / 12) / one_area, rel=0.05
    )


def test_a_relative_line_is_the_nations_and_moves_with_a_what_if():
    weights = fitted(area="area")
    ordered = SAMPLE.sort_values("income")
    half = np.searchsorted(ordered["weight"].cumsum(), ordered["weight"].sum() / 2)
    fixed = weights.estimate(sa.Poverty("income", 0.8 * ordered["income"].iloc[half]))
    before = weights.estimate(POOR)
    assert_allclose(before.table["estimate"], fixed.table["estimate"])
    doubled = weights.estimate(POOR, data=SAMPLE[["id"]].assign(income=2 * SAMPLE["income"]))
    assert_allclose(doubled.minus(before).table[["estimate", "mse"]], 0, atol=1e-9)


def test_a_survey_without_weights_takes_its_median_from_the_tables():
    renters = EVERYONE["tenure"] == "rent"
    lopsided = EVERYONE[renters | (EVERYONE["id"] % 5 == 0)]
    nation = fitted(sample=lopsided, weight=None).estimate(POOR).aggregate("all").table.iloc[0]
    truth = (EVERYONE["income"] < 0.8 * EVERYONE["income"].median()).mean()
    assert nation["estimate"] == pytest.approx(truth, abs=0.02)
