"""Figures that borrowed records distort: an area's own spread, and its having no case at all."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smallarea as sa
from support.jobs import crosstab

AREAS, PEOPLE = 80, 300


def country(seed=0):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(AREAS), PEOPLE)
    effects = stats.norm.ppf((rng.permutation(AREAS) + 0.5) / AREAS)
    owns = rng.random(len(area)) < rng.uniform(0.2, 0.8, AREAS)[area]
    score = 0.3 * owns + 0.4 * effects[area] + 0.5 * rng.normal(size=len(area))
    columns = {"area": area, "district": area // 2, "owns": np.where(owns, "yes", "no")}
    return pd.DataFrame(columns | {"score": score, "coin": rng.random(len(area))})


def weights_of(people, **design):
    geography = people[["area", "district"]].drop_duplicates()
    survey = sa.Survey(people.groupby("area").head(30), **design)
    return sa.reweight(survey, sa.Constraints({"owns": crosstab(people, "owns")}, geography))


def gini(values):
    return np.abs(np.subtract.outer(*[values.to_numpy()] * 2)).mean() / (2 * values.mean())


SHAPES = {
    "lognormal": lambda people: np.exp(people["score"]),
    "partly negative": lambda people: 0.8 + people["score"],
    "counts, many of them zero": lambda people: np.floor(3 * people["score"].clip(lower=0)),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_top_decile_is_that_within_an_area(shape):
    people = country().assign(y=shape)
    truth, top = people.groupby("area")["y"].quantile(0.9, "higher"), sa.Quantile("y", 0.9)
    weights = weights_of(people, area="area")
    within, pooled = (weights.estimate(top, spread=x).table for x in ("within", "pooled"))
    assert within["estimate"].mean() == pytest.approx(truth.mean(), rel=0.05)
    assert pooled["estimate"].mean() > 1.06 * truth.mean()
    assert truth.between(within["lower"], within["upper"]).mean() >= 0.9


@pytest.mark.parametrize(("level", "by"), [("area", None), ("area", "owns"), ("district", None)])
def test_inequality_is_that_within_a_domain(level, by):
    people = country().assign(y=SHAPES["lognormal"])
    truth = people.groupby([level, *filter(None, [by])])["y"].agg(gini)
    result = weights_of(people, area="area").estimate(sa.Gini("y"), level=level, by=by)
    assert result.table["estimate"].mean() == pytest.approx(truth.mean(), rel=0.03)
    assert "taken out of 'gini(y)'" in result.uncertainty


def test_nothing_is_taken_out_where_areas_do_not_differ():
    weights = weights_of(country().assign(y=lambda people: np.exp(people["coin"])), area="area")
    indicators = sa.Gini("y"), sa.QuintileRatio("y"), sa.Quantile("y", 0.1)
    within, pooled = (weights.estimate(*indicators, spread=x).table for x in ("within", "pooled"))
    assert_allclose(within["estimate"], pooled["estimate"], rtol=0.02)


def test_clusters_are_not_taken_for_areas():
    weights = weights_of(country().assign(y=SHAPES["lognormal"]), psu="area")
    result, pooled = (weights.estimate(sa.Gini("y"), spread=x) for x in ("within", "pooled"))
    assert_allclose(result.table["estimate"], pooled.table["estimate"])
    assert "carry the spread between areas" in result.uncertainty


@pytest.mark.parametrize(
    ("indicator", "true", "end", "limit"),
    [
        (sa.Mean("rare"), lambda g: g["rare"].mean(), "lower", 0),
        (sa.Total("rare"), lambda g: g["rare"].sum(), "lower", 0),
        (sa.Mean("claim"), lambda g: g["claim"].mean(), "lower", 0),
        (sa.Share("rare", 0), lambda g: 1 - g["rare"].mean(), "upper", 1),
    ],
)
def test_an_interval_reaches_the_end_where_an_area_may_have_no_case(indicator, true, end, limit):
    people = country().assign(rare=lambda people: 1 * (people["coin"] < 0.005))
    people["claim"] = people["rare"] * np.exp(people["score"])
    table = weights_of(people, area="area").estimate(indicator).table
    assert (table[end] == limit).all()
    assert true(people.groupby("area")).between(table["lower"], table["upper"]).mean() >= 0.92


def test_a_common_rate_has_the_binomial_interval_of_an_areas_own_people():
    people = country().assign(case=lambda people: 1 * (people["coin"] < 0.05))
    survey = sa.Survey(people, area="area")
    weights = sa.reweight(survey, sa.Constraints({"owns": crosstab(people, "owns")}))
    table = weights.estimate(sa.Mean("case"), icc=0.0).table
    exact = stats.binom.ppf([[0.025], [0.975]], PEOPLE, table["estimate"]).T
    assert_allclose(table[["lower", "upper"]] * PEOPLE, exact, atol=0.75)
