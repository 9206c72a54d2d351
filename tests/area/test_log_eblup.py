import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import area_models as models
import smallarea as sa


@pytest.fixture
def inputs():
    return models.records(np.random.default_rng(1), 8, rho=0.5)


def fit(sample, census=None, **options):
    weight = "w" if "w" in sample else None
    return sa.log_eblup("y ~ x", sa.Survey(sample, area="area", weight=weight), census, **options)


@pytest.mark.parametrize("is_spatial", [False, True])
def test_the_published_estimator_follows_the_papers_equations(inputs, is_spatial):
    sample, census = inputs
    logs = np.log(sample["y"]).groupby(sample["area"])
    means = census.assign(y=logs.mean(), v=logs.var() / logs.size())
    linked = {"neighbors": models.edges(8)} if is_spatial else {}
    model = sa.spatial_fay_herriot if is_spatial else sa.fay_herriot
    theta, v = model("y ~ x", means, variance="v", **linked).table[["estimate", "mse"]].to_numpy().T
    result = fit(sample, census, back_transform="published", unit_variance="area", **linked)
    assert_allclose(result.table["estimate"], np.exp(theta + v / 2), rtol=1e-6)
    assert_allclose(result.table["mse"], np.exp(v) * np.expm1(v) * np.exp(2 * theta), rtol=1e-6)
    assert "reliable" not in set(result.table["reliability"])


def test_the_correction_removes_the_published_shortfall():
    sample, census = models.records(np.random.default_rng(0), 30)
    published, corrected = (
        fit(sample, census, back_transform=way).table["estimate"].sum() / census["truth"].sum()
        for way in ("published", "corrected")
    )
    assert published == pytest.approx(np.exp(-0.17), abs=0.025)
    assert corrected == pytest.approx(1, abs=0.025)


def test_a_census_may_be_records_counts_or_means(inputs):
    sample, census = inputs
    low, high = census.assign(x=census["x"] - 2, times=1), census.assign(x=census["x"] + 1, times=2)
    expected = fit(sample, census).table["estimate"]
    assert_allclose(fit(sample, pd.concat([low, high, high])).table["estimate"], expected)
    assert_allclose(fit(sample, pd.concat([low, high]), count="times").table["estimate"], expected)
    assert_allclose(fit(sample).table["estimate"], expected[~models.unsampled(census["area"])])


def test_weights_count_by_their_proportions(inputs):
    sample, census = inputs
    weighted = sample.assign(w=np.where(sample.index == 4, 0, 1000))
    assert_allclose(fit(weighted, census).table["mse"], fit(sample.drop(4), census).table["mse"])


def test_an_area_with_one_record_is_not_taken_as_exact(inputs):
    sample, census = inputs
    shrinkage = fit(sample[1:], census, unit_variance="area").details["areas"].loc[0, "shrinkage"]
    assert 0 < shrinkage < 0.5


def test_values_without_a_logarithm_are_counted_and_a_shift_is_offered(inputs):
    sample, census = inputs
    sample.loc[[0, 1], "y"] = [0, -40]
    with pytest.raises(sa.InputError, match="2 of 264 rows.*shift=41"):
        fit(sample, census)
    assert fit(sample, census, shift=2000).bounds == {"y": (-2000, np.inf)}


def test_a_census_that_lacks_a_sampled_area_is_refused(inputs):
    sample, census = inputs
    with pytest.raises(sa.InputError, match="cannot be found in the census: '3'"):
        fit(sample, census.drop(3))


def test_indicators_of_a_lognormal_population_are_estimated_and_covered():
    rng = np.random.default_rng(3)
    x = rng.normal(size=150)
    area = np.repeat(np.arange(150), 2_000)
    logs = (1 + 0.3 * x + rng.normal(0, 0.2, 150))[area] + rng.normal(0, 0.7, len(area))
    people = pd.DataFrame({"area": area, "x": x[area], "y": np.exp(logs)})
    wanted = [sa.Total("y"), sa.Quantile("y", 0.9), sa.Poverty("y", 2), sa.Poverty("y", 2, 1)]
    survey = sa.Survey(people.groupby("area").head(15), area="area")
    table = sa.log_eblup("y ~ x", survey, people, *wanted, method="ml").table
    truth = sa.direct(sa.Survey(people, area="area"), *wanted).table["estimate"]
    ratios = table["estimate"].groupby(table["indicator"]).sum()
    assert_allclose(ratios / truth.groupby(table["indicator"]).sum(), 1, atol=0.06)
    assert 0.91 < truth.between(table["lower"], table["upper"]).mean() < 0.98


@pytest.mark.parametrize(
    ("indicator", "message"),
    [(sa.Gini("y"), "cannot give"), (sa.Mean("x"), "only the response"), (sa.Total("y"), "size=")],
)
def test_an_indicator_that_the_model_cannot_give_is_refused_unfitted(inputs, indicator, message):
    sample, census = inputs
    with pytest.raises(sa.InputError, match=message):
        sa.log_eblup.prepare("y ~ x", sa.Survey(sample, area="area"), census, indicator)


def test_every_spatial_structure_reaches_the_arithmetic_mean(inputs):
    sar, bym2 = (fit(*inputs, neighbors=models.edges(8), structure=x) for x in ("sar", "bym2"))
    assert bym2.table["estimate"].sum() == pytest.approx(sar.table["estimate"].sum(), rel=0.02)
