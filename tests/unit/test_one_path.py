"""Every unit-level model, through every indicator, transform and level."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.incomes import wide
from support.populations import case, true_values

MODELS = {
    "empirical_best": partial(sa.empirical_best, bootstrap=8, draws=8),
    "ell": partial(sa.ell, draws=30),
    "m_quantile": partial(sa.m_quantile, bootstrap=8),
    "bayes_predict": partial(sa.bayes_predict, draws=40, warmup=30),
}
POOR = sa.Poverty("z", 2.7)
IN_RUST = [
    sa.Mean("z"),
    sa.Total("z", size="members"),
    POOR,
    sa.Poverty("z", 2.7, 1.5, size="members"),
    sa.Quantile("z", 0.4),
    sa.Gini("z"),
    sa.QuintileRatio("z"),
]
OTHERS = [
    sa.Custom("z", lambda values, weights: np.average(values, weights=weights)),
    sa.Ratio("z", "members"),
    sa.Custom("z", lambda values, weights: np.average(values < 2.7, weights=weights), name="poor"),
    sa.Multidimensional([POOR, "crowded"], cutoff=1, figures="headcount"),
    sa.Persistence([POOR, "crowded"], figures="chronic"),
    sa.Poverty("z", "line"),
]
LEVELS = ["half", "all"]


@pytest.fixture(scope="module")
def data():
    survey, people = case(areas=6, units=60, each=25)
    columns = {"half": people["area"] > "03", "line": 2.7, "crowded": 1 * (people["members"] > 3)}
    return survey, people.assign(**columns)


def tables(fit, people):
    """Each level's table, with the census as if that level's units were its areas."""
    yield fit.table, people
    yield fit.details["estimates_half"], people.assign(area=1 * people["half"])
    yield fit.details["estimates_all"], people.assign(area=0)


def assert_near_the_truth(fit, people, indicators):
    for table, units in tables(fit, people):
        assert set(table["status"]) <= {"ok", "unsampled"}
        assert (table["lower"] <= table["estimate"]).all()
        assert (table["estimate"] <= table["upper"]).all()
        scores = (table["estimate"] - true_values(units, *indicators)) / np.sqrt(table["mse"])
        assert np.sqrt(np.mean(scores**2)) < 2.5


@pytest.mark.parametrize("transform", ["none", "log", "box_cox"])
@pytest.mark.parametrize("model", MODELS)
def test_every_model_of_an_amount_takes_everything(data, model, transform):
    survey, people = data
    options = {"transform": transform, "levels": LEVELS, "check": False}
    fit = MODELS[model](
        "z ~ x + kind", survey, people.drop(columns="z"), *IN_RUST, *OTHERS, **options
    )
    assert fit.parameters["transform"] == transform
    assert_near_the_truth(fit, people, IN_RUST + OTHERS)
    for table, _ in tables(fit, people):
        found, error = wide(table), np.sqrt(wide(table, "mse"))
        # The mean and the head count, as Rust and as Python work them out.
        assert (np.abs(found[:, [0, 2]] - found[:, [7, 9]]) < 1.5 * error[:, [0, 2]]).all()
    assert_allclose(wide(fit.details["estimates_all"])[0, 1], wide(fit)[:, 1].sum())


@pytest.mark.parametrize(
    ("method", "response", "indicators"),
    [
        (
            sa.nested_error,
            "z",
            [sa.Mean("z"), sa.Total("z"), sa.Mean("z", size="members", name="a")],
        ),
        (sa.logit_mixed, "ill", [sa.Mean("ill"), sa.Total("ill", size="members"), sa.Share("ill")]),
    ],
)
def test_the_other_models_take_what_makes_sense_for_them(data, method, response, indicators):
    survey, people = data
    fit = method(f"{response} ~ x + kind", survey, people, *indicators, levels=LEVELS)
    assert_near_the_truth(fit, people, indicators)
    with pytest.raises(sa.InputError, match="sa.empirical_best"):
        method(f"{response} ~ x", survey, people, sa.Gini(response))


def test_the_eblup_of_a_sized_total_is_the_empirical_best_one(data):
    wanted = sa.Total("z", size="members"), sa.Mean("z", size="members")
    eblup = sa.nested_error("z ~ x", *data, *wanted, bootstrap=400)
    options = {"transform": "none", "finite_population": True, "bootstrap": 400, "mse": "bootstrap"}
    best = sa.empirical_best("z ~ x", *data, *wanted, **options)
    assert_allclose(eblup.table["estimate"], best.table["estimate"])
    assert_allclose(eblup.table["mse"], best.table["mse"], rtol=0.2)


def test_indicators_may_follow_the_census_whatever_else_is_given_by_name(data):
    survey, people = data
    means = people.groupby("area").agg(n=("x", "size"), x=("x", "mean"))
    by_name = sa.nested_error("z ~ x", survey, means, sa.Total("z"), size="n", method="ML")
    in_order = sa.nested_error("z ~ x", survey, means, "n", "ml", sa.Total("z"))
    pd.testing.assert_frame_equal(by_name.table, in_order.table)


@pytest.mark.parametrize("model", MODELS)
def test_a_census_with_the_sample_linked_is_one_with_the_sample_added(data, model):
    survey, people = data
    rest, run = people[~people["id"].isin(survey.data["id"])], MODELS[model]
    linked = run("z ~ x", survey, people, POOR, sa.Gini("z"), finite_population=True, check=False)
    added = run("z ~ x", survey, rest, POOR, sa.Gini("z"), census_has_sample=False, check=False)
    assert_allclose(linked.table["estimate"], added.table["estimate"], rtol=1e-9)
