"""`direct` and then an area-level model, against the truth of synthetic populations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import area_models as models
import smallarea as sa

SIDE, EACH, PEOPLE = 20, 10, 200
AREAS = SIDE * SIDE
OUTCOMES = {
    "rate": lambda rng, level: 1.0 * (rng.random(level.shape) < expit(level - 2.2)),
    "count": lambda rng, level: rng.poisson(np.exp(level - 1.5)),
    "pay": lambda rng, level: np.exp(level + rng.normal(0, 0.9, level.shape)),
}


def world(outcome, seed=0):
    """The sample, the covariates, and each area's true mean."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=AREAS)
    level = np.tile(0.3 * x + rng.normal(0, 0.35, AREAS), (PEOPLE, 1)).T
    values = OUTCOMES[outcome](rng, level)
    records = {"area": np.arange(AREAS).repeat(EACH), "y": values[:, :EACH].ravel()}
    sample = pd.DataFrame(records).assign(w=PEOPLE / EACH, other=rng.normal(size=AREAS * EACH))
    return sample, pd.DataFrame({"area": range(AREAS), "x": x}), values.mean(axis=1)


def direct(sample, *indicators, **options):
    survey = sa.Survey(sample, weight="w", area="area")
    return sa.direct(survey, *(indicators or [sa.Mean("y")]), **options)


def assert_true(table, sample, truth, least=0.9):
    assert table["estimate"].mean() == pytest.approx(sample["y"].mean(), rel=0.03)
    assert least < table["lower"].le(truth).mul(table["upper"].ge(truth)).mean() < 0.995


@pytest.mark.parametrize(
    ("outcome", "options", "family"),
    [
        ("rate", {}, "binomial"),
        ("rate", {"mse": "analytic"}, "binomial"),
        ("rate", {"transform": "none"}, "gaussian"),
        ("rate", {"transform": "arcsine", "effective_size": "n"}, "gaussian"),
        ("count", {}, "poisson"),
        ("pay", {}, "gaussian"),
        ("pay", {"transform": "log", "method": "bayes"}, "gaussian"),
    ],
)
def test_a_low_estimate_gets_no_more_weight_for_its_low_variance(outcome, options, family):
    sample, places, truth = world(outcome)
    fit = sa.fay_herriot("y ~ x", places, direct=direct(sample), **options)
    assert fit.parameters["family"] == family
    assert_true(fit.table, sample, truth)


def test_the_variances_as_given_are_still_to_be_had():
    sample, places, _ = world("pay")
    as_given = sa.fay_herriot("y ~ x", places, direct=direct(sample), smooth=False).table
    assert as_given["estimate"].mean() < 0.9 * sample["y"].mean()


def test_smoothed_variances_and_a_written_table_serve_as_well():
    sample, places, truth = world("pay")
    smoothed = sa.smooth_variances(direct(sample))
    assert_true(
        sa.fay_herriot("y ~ x", places, direct=smoothed, transform="log").table, sample, truth
    )
    sample, places, _ = world("rate")
    fit = sa.fay_herriot("y ~ x", places, direct=direct(sample).table)
    assert fit.parameters["family"] == "binomial"
    assert fit.table["estimate"].mean() == pytest.approx(sample["y"].mean(), rel=0.03)


@pytest.mark.parametrize("structure", ["sar", "bym2"])
def test_spatial_models_of_a_rate(structure):
    sample, places, truth = world("rate")
    options = {"neighbors": models.edges(SIDE), "structure": structure}
    fit = sa.spatial_fay_herriot("y ~ x", places, direct=direct(sample), **options)
    # So few cases say little of the area variance, and one sample's coverage swings with it.
    assert_true(fit.table, sample, truth, least=0.85)


def test_a_panel_of_rates():
    waves = [world("rate", seed=0), world("rate", seed=1)]
    sample, places = (
        pd.concat([w[at].assign(time=t) for t, w in enumerate(waves)]) for at in (0, 1)
    )
    sample["y"] = np.where(sample["other"] > 0, sample["y"], np.tile(waves[0][0]["y"], 2))
    options = {"direct": direct(sample, by="time"), "autocorrelated": False}
    with pytest.warns(sa.SmallAreaWarning, match="boundary"):
        table = sa.temporal_fay_herriot("y ~ x", places, **options).table
    assert table["estimate"].mean() == pytest.approx(sample["y"].mean(), rel=0.03)


def test_the_multivariate_model_takes_the_surveys_covariances():
    rng = np.random.default_rng(0)
    area, effects = np.arange(AREAS).repeat(EACH), rng.normal(size=(2, AREAS))
    noise = rng.multivariate_normal([0, 0], [[9, 7.2], [7.2, 9]], len(area)).T
    sample = pd.DataFrame(dict(zip("yz", effects[:, area] + noise, strict=True)) | {"area": area})
    estimates = sa.direct(sa.Survey(sample, area="area"), sa.Mean("y"), sa.Mean("z"))
    fit = sa.multivariate_fay_herriot("y + z ~ 1", {"area": range(AREAS)}, direct=estimates)
    known = sample.groupby("area", as_index=False).mean().assign(v=0.9, c=0.72)
    options = {"variance": ["v", "v"], "covariance": {"y, z": "c"}}
    expected = sa.multivariate_fay_herriot("y + z ~ 1", known, **options).table
    assert_allclose(fit.table["estimate"], expected["estimate"], atol=0.1)
    assert_allclose(fit.table["mse"], expected["mse"], rtol=0.05)


def test_weights_that_follow_the_outcome_leave_no_bias():
    rng = np.random.default_rng(0)
    poor = 1.0 * (rng.random((3_000, 40)) < expit(rng.normal(-1.5, 0.3, (3_000, 1))))
    chance = np.where(poor, 0.2, 0.05)
    area, at = np.nonzero(rng.random(poor.shape) < chance)
    sample = pd.DataFrame({"area": area, "y": poor[area, at], "w": 1 / chance[area, at]})
    estimates = direct(sample)
    assert estimates.table["estimate"].mean() > 1.25 * poor.mean()
    table = sa.fay_herriot("y ~ 1", {"area": range(3_000)}, direct=estimates).table
    assert table["estimate"].mean() == pytest.approx(poor.mean(), rel=0.08)


@pytest.mark.parametrize("outcome", ["rate", "pay"])
@pytest.mark.parametrize("options", [{}, {"neighbors": models.edges(SIDE), "rho": 0.3}])
def test_a_fully_counted_area_keeps_its_figure(outcome, options):
    sample, places, _ = world(outcome)
    sample["people"] = np.where(sample["area"] < 3, EACH, PEOPLE)
    survey = sa.Survey(sample, area="area", strata="area", fpc="people")
    estimates = sa.direct(survey, sa.Mean("y"))
    model = sa.spatial_fay_herriot if options else sa.fay_herriot
    counted = model("y ~ x", places, direct=estimates, **options).table[:3]
    assert_allclose(
        counted[["estimate", "lower", "upper"]].T, [estimates.table["estimate"][:3]] * 3
    )
    assert set(zip(counted["mse"], counted["status"], strict=True)) == {(0, "fully counted")}


def test_totals_of_a_subgroup_count_the_areas_that_sampled_none_of_it():
    sample, places, _ = world("pay")
    estimates = direct(sample.assign(old=sample["other"] > 0.8), sa.Total("y"), by="old")
    chosen = replace(estimates, table=estimates.table.query("old"), errors=None)
    assert (chosen.table["n"] == 0).sum() > 20
    table = sa.fay_herriot("y ~ x", places, direct=chosen).table
    assert table["estimate"].sum() == pytest.approx(chosen.table["estimate"].sum(), rel=0.03)


def test_large_totals_are_not_discounted_for_their_large_variances():
    sample, places, _ = world("pay")
    estimates = direct(sample[sample.index % EACH <= sample["area"] % EACH], sa.Total("y"))
    table = sa.fay_herriot("y ~ x", places, direct=estimates).table
    assert table["estimate"].sum() == pytest.approx(estimates.table["estimate"].sum(), rel=0.02)


def test_a_synthetic_row_is_no_observation():
    sample, places, _ = world("pay")
    survey = sa.Survey(sample[sample["area"] < 300].merge(places), weight="w", area="area")
    greg = sa.greg("y ~ x", survey, places.assign(people=PEOPLE), size="people")
    areas = sa.fay_herriot("y ~ x", places, direct=greg).details["areas"]
    assert areas["direct"].isna().tolist() == [False] * 300 + [True] * 100


def test_idle_covariates_cost_less_with_the_ridge_and_a_strong_one_keeps_its_slope():
    rng, errors = np.random.default_rng(0), []
    formula = "y ~ a + b + c + d + e + f + g + h"
    for _ in range(6):
        places = pd.DataFrame(rng.normal(size=(30, 8)), columns=list("abcdefgh"))
        truth, noise = rng.normal(0, 0.5, 30), rng.normal(size=30)
        places = places.assign(area=range(30), y=truth + noise, v=1.0)
        fits = (
            sa.fay_herriot(formula, places, variance="v", method="bayes", ridge=ridge)
            for ridge in (True, False)
        )
        errors.append([((fit.table["estimate"] - truth) ** 2).mean() for fit in fits])
    assert np.mean(errors, axis=0)[0] < 0.75 * np.mean(errors, axis=0)[1]
    steep = places.assign(y=places["y"] + 20 * places["a"])
    fit = sa.fay_herriot(formula, steep, variance="v", method="bayes", ridge=True)
    assert fit.parameters["beta"]["a"] == pytest.approx(20, abs=0.7)


@pytest.mark.parametrize("options", [{}, {"mse": "analytic"}])
def test_a_category_with_no_case_is_not_pulled_up_to_the_others(options):
    sample, places, _ = world("rate")
    estimates = direct(sample.assign(y=sample["y"] * (sample["area"] % 4 > 0)))
    places = places.assign(kind=places["area"] % 4)
    table = sa.fay_herriot("y ~ x + C(kind)", places, direct=estimates, **options).table
    assert table["estimate"][places["kind"] == 0].mean() < 0.01


def test_log_eblup_models_the_means_of_values_that_are_not_lognormal():
    sample, places, truth = world("pay")
    sample["y"] *= 20_000 * (sample["other"] < 1.28)
    survey = sa.Survey(sample, weight="w", area="area")
    fit = sa.log_eblup("y ~ x", survey, places, shift=1)
    assert "not lognormal" in fit.uncertainty
    assert_true(fit.table, sample, 18_000 * truth)
    with pytest.warns(sa.SmallAreaWarning, match="not lognormal"):
        median = sa.log_eblup("y ~ x", survey, places, sa.Quantile("y", 0.5), shift=1)
    assert not median.complete


def test_log_eblup_allows_for_clusters():
    rng = np.random.default_rng(0)
    village, level = np.arange(3 * AREAS).repeat(5), rng.normal(0, 0.3, AREAS)
    logs = level[village // 3] + rng.normal(0, 0.4, 3 * AREAS)[village]
    sample = {"area": village // 3, "village": village, "y": rng.lognormal(logs, 0.3)}
    fit = sa.log_eblup("y ~ 1", sa.Survey(sample, area="area", psu="village"))
    assert fit.parameters["unit_variance"] == pytest.approx(0.25, rel=0.08)
    truth = np.exp(level + 0.25 / 2)
    assert 0.92 < fit.table["lower"].le(truth).mul(fit.table["upper"].ge(truth)).mean() < 0.98


def test_log_eblup_takes_a_line_that_follows_the_median():
    sample, places, _ = world("pay")
    survey = sa.Survey(sample, weight="w", area="area")
    lines = sa.OfMedian(0.6), 0.6 * sample["y"].median()
    moving, fixed = (sa.log_eblup("y ~ x", survey, places, sa.Poverty("y", x)).table for x in lines)
    assert_allclose(moving["estimate"], fixed["estimate"], rtol=2e-3)
    assert (moving["mse"] > fixed["mse"]).all()
