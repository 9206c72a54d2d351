"""`estimate` on synthetic populations whose truth is known, with each kind of census."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.surveys import KNOWN, by_area, households, in_blocks, judged, unevenly

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")


@cache
def town(seed=0):
    people, rng = households(seed, areas=40, blocks=10)
    people["tenure"] = pd.cut(people["z"], [-9, 2.7, 3.3, 9], labels=["rent", "loan", "own"])
    people = people.astype({"tenure": str}).assign(region=people["area"] // 10)
    return people, unevenly(people, rng, np.where(people["low"], 0.15, 0.05))


def rmse(result, truth):
    return judged([result], [truth])[2]


def weights(result):
    return result.details["candidates"].set_index("candidate")["weight"]


def tables(people):
    people = people.assign(band=np.digitize(people["x"], [-0.7, 0, 0.7]))
    counts = {
        x: people.groupby(["area", x]).size().reset_index(name="count") for x in ("band", "urban")
    }
    return sa.Constraints(counts)


def test_it_beats_direct_estimates_and_covers_under_an_informative_design():
    results, direct, truths = [], [], []
    for people, survey in map(town, range(3)):
        results.append(sa.estimate("y ~ x", survey, people[KNOWN]))
        direct.append(sa.direct(survey, sa.Mean("y")))
        truths.append(by_area(people, people["y"]))
    bias, covered, error = judged(results, truths)
    assert abs(bias) < 0.04
    assert covered > 0.9
    assert error < 0.85 * judged(direct, truths)[2]


@pytest.mark.parametrize(("bend", "best"), [(2.0, "transformed"), (0.0, "linear")])
def test_the_weight_follows_the_model_that_is_right(bend, best):
    people, rng = households(1, areas=60, blocks=5)
    people["x"] += 2 * rng.normal(size=60)[people["area"]]
    noise = rng.standard_exponential(len(people))
    people["y"] = np.exp(people["x"] / bend + people["e"] / 2) if bend else people["x"] ** 2 + noise
    people["x"] = people["x"] if bend else people["x"] ** 2
    result = sa.estimate("y ~ x", unevenly(people, rng, 0.2), people[KNOWN])
    assert weights(result).filter(like=best).sum() > 0.5


def test_the_result_says_what_was_tried_and_chosen(tmp_path):
    people, survey = town()
    result = sa.estimate("low ~ x", survey, people[KNOWN])
    tried = result.details["candidates"]
    assert set(tried["method"]) == {"logit_mixed", "nested_error"}
    assert (tried["error"] > 0).all()
    assert tried["weight"].sum() == pytest.approx(1)
    assert f"{tried['weight'].max():.0%} from a l" in result.uncertainty
    sa.report(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Methods tried" in page
    assert "logistic model" in page


def test_several_indicators_and_levels_agree_with_aggregating():
    people, survey = town()
    wanted = sa.Mean("y"), sa.Poverty("y", sa.OfMedian(0.6)), sa.Gini("y"), sa.Poverty("y", 15)
    result = sa.estimate("y ~ x", survey, people[[*KNOWN, "region"]], *wanted, levels="region")
    assert result.table["indicator"].nunique() == 4
    assert result.table["mse"].gt(0).all()
    stated = result.details["estimates_region"].query("indicator == @wanted[0].label")
    summed = result.aggregate("region", indicator=wanted[0].label).table
    assert_allclose(summed["estimate"], stated["estimate"], rtol=0.01)
    assert_allclose(summed["mse"] ** 0.5, stated["mse"] ** 0.5, rtol=0.3)


def test_a_category_gives_each_share():
    people, survey = town()
    result = sa.estimate("tenure ~ x", survey, people[KNOWN])
    shares = result.table.pivot(index="area", columns="indicator", values="estimate")
    assert_allclose(shares.sum(axis=1), 1, atol=1e-9)
    truth = pd.crosstab(people["area"], people["tenure"], normalize="index")
    assert judged([result], [truth.to_numpy().ravel()])[1] > 0.88


def test_counts_give_what_their_records_give():
    people, survey = town()
    survey = sa.Survey(survey.data.assign(x=survey.data["x"].round()), "w", area="area")
    records = people[["area", "urban"]].assign(x=people["x"].round())
    counts = records.value_counts().reset_index()
    each = sa.estimate("y ~ x + urban", survey, records).table
    counted = sa.estimate("y ~ x + urban", survey, counts, count="count").table
    assert_allclose(counted["estimate"], each["estimate"], rtol=0.03)


def test_a_dot_takes_the_shared_columns_and_useless_ones_do_little_harm():
    people, survey = town()
    rng, truth = np.random.default_rng(99), by_area(people, people["y"])
    noise = {f"noise {at}": rng.normal(size=len(people)) for at in range(25)}
    people = people.assign(**noise, metres=people["x"] ** 2, name=people.index.astype(str))
    records = survey.data.merge(people[["x", "metres", "name", *noise]])
    records["metres"] *= 9
    census = people[["area", "x", "urban", "metres", "name", *noise]]
    result = sa.estimate("y ~ .", sa.Survey(records, "w", area="area"), census)
    assert "x" in set(result.details["coefficients"]["term"])
    assert "'metres' was left out: differs" in result.uncertainty
    assert "'name' was left out" in result.uncertainty
    assert rmse(result, truth) < 1.1 * rmse(sa.estimate("y ~ x", survey, people[KNOWN]), truth)


def test_tables_are_reweighted_to_and_blended_with_area_models():
    people, survey = town()
    records = survey.data.assign(band=np.digitize(survey.data["x"], [-0.7, 0, 0.7]))
    survey, truth = sa.Survey(records, "w", area="area"), by_area(people, people["y"])
    result = sa.estimate("y ~ .", survey, tables(people), levels="all")
    assert set(result.details["candidates"]["method"]) == {"reweight", "fay_herriot"}
    assert result.details["candidates"]["error"].notna().all()
    assert judged([result], [truth])[1] >= 0.875
    assert rmse(result, truth) < rmse(sa.direct(survey, sa.Mean("y")), truth)
    assert result.details["estimates_all"]["estimate"][0] == pytest.approx(truth.mean(), rel=0.08)

    national = sa.estimate("y ~ .", sa.Survey(records, "w"), tables(people))
    assert "the one method that the inputs allow" in national.uncertainty


def test_area_covariates_alone_serve_areas_with_no_sample():
    people, rng = households(2, areas=60, blocks=10, block_sd=0.1)
    areas = people.groupby("area", as_index=False)["fixed"].mean()
    areas["fixed"] += rng.normal(0, 0.1, 60)
    survey = sa.Survey(in_blocks(people[people["area"] % 4 > 0], rng), area="area", psu="block")
    chain = pd.DataFrame({"from": np.r_[0:59, 1:60], "to": np.r_[1:60, 0:59]})
    result = sa.estimate("low ~ fixed", survey, covariates=areas, neighbors=sa.Neighbors(chain))
    assert list(weights(result).index) == ["area model", "spatial", "linear area model"]
    assert judged([result], [by_area(people, people["low"])])[1] > 0.88


class Line:
    def fit(self, x, y, sample_weight=None):
        self.beta = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y, rcond=None)[0]
        return self

    def predict(self, x):
        return np.c_[np.ones(len(x)), x] @ self.beta


def test_a_census_takes_covariates_neighbors_and_a_learner_too():
    people, survey = town()
    areas = people.groupby("area", as_index=False)["fixed"].mean()
    chain = sa.Neighbors(pd.DataFrame({"from": np.r_[0:39, 1:40], "to": np.r_[1:40, 0:39]}))
    options = {"covariates": areas.rename(columns={"fixed": "lights"}), "learner": Line()}
    result = sa.estimate("y ~ x", survey, people[KNOWN], neighbors=chain, **options)
    assert {"learner", "spatial"} < set(weights(result).index)
    truth = by_area(people, people["y"])
    assert rmse(result, truth) < 0.7 * rmse(sa.estimate("y ~ x", survey, people[KNOWN]), truth)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"census": None}, "Give a census"),
        ("wage ~ x", {}, "wage"),
        ("y ~ fixed", {}, "fixed"),
        ("y ~ x", {"levels": "county"}, "county"),
    ],
)
def test_bad_input_is_refused_by_name(formula, options, message):
    people, survey = town()
    with pytest.raises(sa.InputError, match=message):
        sa.estimate(formula, survey, **{"census": people[KNOWN]} | options)
