import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.jobs import crosstab

AREAS, PEOPLE, MEAN = 40, 150, sa.Mean("y")


def world(seed, villages=False):
    """Areas differ by far more than their table shows. The last five have no sample."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(AREAS), PEOPLE)
    village, owns = np.arange(len(area)) // 5, rng.random(len(area)) < 0.3 + area / 100
    y = 50 + 5 * owns + 4 * rng.normal(size=AREAS)[area] + 6 * rng.normal(size=len(area))
    y += 6 * villages * rng.normal(size=len(area))[village]
    everyone = pd.DataFrame({"area": area, "village": village, "y": y}).rename_axis("id")
    everyone = everyone.assign(tenure=np.where(owns, "own", "rent")).reset_index()
    chosen = rng.random(len(area))[village if villages else everyone["id"]] < 0.12
    return everyone, everyone[chosen & (area < AREAS - 5)]


def fitted(everyone, sample, method=sa.reweight, pool=None, **design):
    geography = pd.DataFrame({"area": range(AREAS), "region": np.arange(AREAS) % 4})
    tables = sa.Constraints({"tenure": crosstab(everyone, "tenure")}, geography)
    return method(sa.Survey(sample, id="id", **{"area": "area"} | design), tables, pool=pool)


def test_it_agrees_with_the_nested_error_model():
    everyone, sample = world(0)
    ours = fitted(everyone, sample).estimate(MEAN, own_sample=True).table
    model = sa.nested_error("y ~ tenure", sa.Survey(sample, area="area"), everyone).table
    assert_allclose(ours["estimate"], model["estimate"], atol=0.5)
    assert_allclose(ours["mse"], model["mse"], rtol=0.3)


@pytest.mark.parametrize("villages", [False, True])
@pytest.mark.parametrize("method", [sa.reweight, sa.synthesize])
def test_errors_shrink_and_stay_true(method, villages):
    indicators = MEAN, sa.Total("y"), sa.Poverty("y", 50), sa.Quantile("y", 0.5)
    scores, gains, regions = [], [], []
    for seed in range(8):
        everyone, sample = world(seed, villages)
        y = everyone.groupby("area")["y"]
        truth = np.column_stack([y.mean(), y.sum(), y.agg(lambda v: (v < 50).mean()), y.median()])
        weights = fitted(everyone, sample, method, psu="village" if villages else None)
        results = [weights.estimate(*indicators, own_sample=own) for own in (True, False)]
        errors = [r.table["estimate"].to_numpy().reshape(truth.shape) - truth for r in results]
        scores.append(errors[0] ** 2 / results[0].table["mse"].to_numpy().reshape(truth.shape))
        gains.append(np.square(errors).mean(axis=1))
        added = results[0].aggregate("region", indicator=results[0].table["indicator"][0]).table
        regions += list(
            (added["estimate"] - truth[:, 0].reshape(-1, 4).mean(0)) ** 2 / added["mse"]
        )
    assert_allclose(np.sqrt(np.mean(scores, axis=(0, 1))), 1, atol=0.2)
    assert 0.7 < np.sqrt(np.mean(regions)) < 1.3
    assert (np.divide(*np.mean(gains, axis=0)) < (0.85 if villages else 0.45)).all()


def test_an_area_without_a_sample_keeps_its_figure_and_a_census_gives_the_truth():
    everyone, sample = world(1)
    weights = fitted(everyone, pd.concat([sample[sample["area"] > 0], everyone[:PEOPLE]]))
    own, plain = weights.estimate(MEAN, own_sample=True), weights.estimate(MEAN)
    assert_allclose(own.table[["estimate", "mse"]][-5:], plain.table[["estimate", "mse"]][-5:])
    assert own.table["estimate"][0] == pytest.approx(everyone["y"][:PEOPLE].mean())
    assert own.details["shrinkage"]["gamma"].iloc[[0, -1]].tolist() == pytest.approx([1, 0])
    assert_allclose(own.details["mse_parts"].iloc[:, 2:].sum(axis=1), own.table["mse"])


@pytest.mark.parametrize("variance", ["linearization", "replicates"])
def test_the_nation_has_the_error_of_the_whole_sample(variance):
    everyone, _ = world(2)
    weights = fitted(everyone, everyone.sample(600, random_state=0))
    own, plain = (weights.estimate(MEAN, own_sample=x, variance=variance) for x in (True, False))
    errors = [result.aggregate("all").table["mse"][0] ** 0.5 for result in (own, plain)]
    assert 0.7 * errors[1] < errors[0] < 1.05 * errors[1]


def test_a_what_if_pairs_with_its_baseline():
    everyone, sample = world(3)
    weights = fitted(everyone, sample)
    before = weights.estimate(MEAN, own_sample=True)
    after = weights.estimate(MEAN, own_sample=True, data=sample[["id"]].assign(y=sample["y"] * 1.1))
    change = after.minus(before).table
    assert_allclose(change["estimate"], before.table["estimate"] / 10)
    assert_allclose(change["mse"], before.table["mse"] / 100, rtol=1e-3)


def test_it_takes_subgroups_levels_inequality_and_stated_variances():
    everyone, sample = world(4)
    weights = fitted(everyone, sample.sample(frac=1, random_state=0))
    asked = MEAN, sa.Gini("y"), sa.Poverty("y", sa.OfMedian(0.7)), sa.Quantile("y", 0.1)
    for options in ({"by": "tenure"}, {"level": "region"}, {"icc": 0.3}, {"area_variance": 1.0}):
        table = weights.estimate(*asked, own_sample=True, **options).table
        assert table["estimate"].between(table["lower"], table["upper"]).all()
        in_order = fitted(everyone, sample).estimate(*asked, own_sample=True, **options).table
        assert_allclose(table[["estimate", "mse"]], in_order[["estimate", "mse"]], atol=1e-9)


def test_areas_that_borrow_nothing_are_left_alone():
    everyone, _ = world(5)
    weights = fitted(everyone, everyone.groupby("area").head(30), pool="area")
    assert weights.estimate(MEAN, own_sample=True).table.equals(weights.estimate(MEAN).table)


def test_it_needs_area_codes_and_residuals():
    with pytest.raises(sa.InputError, match="which area each record lies in"):
        fitted(*world(0), area=None).estimate(MEAN, own_sample=True)
    custom = sa.Custom("y", lambda y, w: np.average(y, weights=w))
    with pytest.raises(sa.InputError, match="call of its own"):
        fitted(*world(0)).estimate(custom, own_sample=True)
