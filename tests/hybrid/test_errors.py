"""The size of the stated errors, and how they add up over the areas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.neighbors import population, survey_of


def study(samples, area_sd, leaving=None, k=8):
    """By statistic: the coverage, and the mean MSE over the mean squared error."""
    rng, scores = np.random.default_rng(0), []
    for seed in range(samples):
        area, x = rng.integers(30, size=9_000), rng.normal(size=9_000)
        y = 20 + 3 * (x + rng.normal(0, area_sd, 30)[area] + rng.normal(size=9_000))
        present = rng.random(9_000) >= (rng.uniform(*leaving, 30)[area] if leaving else 0)
        people = pd.DataFrame({"id": range(9_000), "area": area, "x": x, "y": y, "here": present})
        options = {"bootstrap": 60, "in_scope": leaving and "here"}
        big = people[rng.random(9_000) < 0.45]
        fit = sa.calibrated_knn("y ~ x", survey_of(people, 700, seed), people, big, k, **options)
        truth = people[present].groupby("area")["y"].agg(["sum", "mean"]).to_numpy().ravel()
        table = fit.table.assign(squared=(fit.table["estimate"] - truth) ** 2)
        scores.append(table.assign(covered=(table["lower"] <= truth) & (truth <= table["upper"])))
    means = pd.concat(scores).groupby("indicator")[["covered", "mse", "squared"]].mean()
    return means["covered"], means["mse"] / means["squared"]


@pytest.mark.parametrize("k", [1, 8])
def test_the_mse_is_not_several_times_too_large_where_areas_barely_differ(k):
    covered, ratio = study(12, 0.1, k=k)
    assert (covered > 0.92).all()
    assert ratio.between(0.8, 2).all()


def test_areas_that_lose_units_at_different_rates_have_true_errors():
    covered, ratio = study(12, 0.15, leaving=(0.02, 0.25))
    assert (covered > 0.92).all()
    assert ratio.between(0.75, 1.8).all()


def test_a_survey_of_a_few_areas_leaves_their_bias_in_the_nation():
    people = population(12_000, areas=40)
    sample = people[people["area"] <= "08"].sample(600, random_state=0)
    survey, big = sa.Survey(sample, id="id", area="area"), people[people["held"]]
    nation = sa.calibrated_knn("income ~ x", survey, people, big, 8).aggregate("all").table
    as_if_spread = sa.data_integrator("income", survey, people, big).table
    assert (nation["mse"] > 1.5 * as_if_spread["mse"]).all()


@pytest.mark.parametrize("name", ["income", "band"])
@pytest.mark.parametrize("options", [{"k": 6}, {"learners": ["tree"]}])
def test_the_areas_add_up_to_the_integrator_and_its_error(name, options):
    people = population(6_000, areas=12)
    survey, big = survey_of(people, 600), people[people["held"]]
    areas = sa.calibrated_knn(f"{name} ~ x", survey, people, big, bootstrap=400, **options)
    found, wanted = (
        areas.aggregate("all").table,
        sa.data_integrator(name, survey, people, big).table,
    )
    assert_allclose(found["estimate"], wanted["estimate"])
    assert_allclose(found["mse"], wanted["mse"], 0.35)


def test_the_integrators_mean_allows_for_the_estimated_number_in_scope():
    people = population(20_000).assign(here=np.random.default_rng(0).random(20_000) > 0.15)
    big = people[people["held"]]
    fits = [
        sa.data_integrator("income", survey_of(people, 600, seed), 20_000, big, in_scope="here")
        for seed in range(40)
    ]
    means = pd.DataFrame([fit.table.iloc[1] for fit in fits])
    error = means["estimate"] - people.loc[people["here"], "income"].mean()
    assert means["mse"].mean() == pytest.approx((error**2).mean(), rel=0.45)
