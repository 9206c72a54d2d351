"""Questions put to design-based results, against the same figures found another way."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support import designs

PEOPLE = designs.population(areas=12, clusters=40, members=6)
ZONES = PEOPLE.groupby("area")["id"].min().rank().astype(int) % 3
FIGURES = ["estimate", "mse"]


@cache
def records():
    drawn = designs.draw(PEOPLE, np.random.default_rng(0), 120, clustered=True)
    return drawn.assign(zone=drawn["area"].map(ZONES), raised=drawn["y"] + 2 * drawn["poor"])


def survey(area="area", kind="plain", data=None):
    data = records() if data is None else data
    if kind == "poisson":
        return sa.Survey(data, "weight", "id", area)
    declared = sa.Survey(data, "weight", "id", area, "region", "cluster", "clusters")
    if "calibrated" in kind:
        declared = sa.calibrate(declared, {"tenure": PEOPLE["tenure"].value_counts().to_dict()})
    return declared.jackknife(30, center="mean") if "jackknife" in kind else declared


@pytest.mark.parametrize("kind", ["plain", "poisson", "calibrated", "calibrated jackknife"])
def test_areas_add_up_to_the_direct_estimate_of_their_zone(kind):
    wanted = sa.Total("y"), sa.Mean("y"), sa.Ratio("y", "x"), sa.Poverty("y", sa.OfMedian(0.9))
    options = {"by": "tenure", "variance": "poisson" if kind == "poisson" else "auto"}
    options["degenerate"] = "textbook"
    areas, zones = (sa.direct(survey(a, kind), *wanted, **options) for a in ("area", "zone"))
    found = areas.aggregate(ZONES).table
    assert found[zones.keys].equals(zones.table[zones.keys])
    assert found["n"].equals(zones.table["n"])
    assert_allclose(found["estimate"], zones.table["estimate"])
    if "jackknife" in kind:
        # A jackknife overstates the variance of an area with few clusters, and so of their sum.
        assert (found["mse"] / zones.table["mse"]).between(0.95, 1.35).all()
    else:
        assert_allclose(found["mse"], zones.table["mse"])


@pytest.mark.parametrize("kind", ["plain", "calibrated", "jackknife"])
def test_a_change_in_one_sample_is_the_estimate_of_the_records_changes(kind):
    data = records().assign(gain=records()["raised"] - records()["y"])
    before, after, gain = (
        sa.direct(survey("zone", kind, data), sa.Mean(name)) for name in ("y", "raised", "gain")
    )
    assert_allclose(after.minus(before).table[FIGURES], gain.table[FIGURES], 1e-4)
    both = sa.direct(survey("zone", kind, data), sa.Mean("y"), sa.Mean("raised"))
    assert_allclose(both.minus({"indicator": "mean(y)"}).table[FIGURES], gain.table[FIGURES], 1e-4)


def test_changes_add_up_with_the_degrees_of_freedom_of_the_larger_sample():
    def change(area):
        before, after = (sa.direct(survey(area), sa.Mean(name)) for name in ("y", "raised"))
        return after.minus(before)

    found, wanted = change("area").aggregate("all").table, change(None).table
    assert_allclose(found["upper"] - found["lower"], wanted["upper"] - wanted["lower"], 0.05)


def test_a_rate_whose_sample_did_not_change_may_still_have():
    data = records().assign(still=records()["poor"] * (records()["area"] > "03"))
    before, after = (sa.direct(survey(data=data), sa.Mean(name)) for name in ("poor", "still"))
    table = after.minus(before).table.query("estimate == 0")
    assert len(table) >= 8
    assert (table["upper"] > table["lower"]).all()


def test_a_changed_copy_of_a_survey_is_paired_and_another_sample_is_not():
    def sample(seed):
        drawn = PEOPLE.groupby("area").sample(20, random_state=seed)
        return drawn[["area", "region", "x", "y"]].assign(row=range(240), weight=12)

    def estimate(data):
        return sa.direct(sa.Survey(data, "weight", area="area"), sa.Mean("y"))

    base = estimate(sample(0))
    scaled = estimate(sample(0).eval("y = 1.1 * y")).minus(base)
    assert_allclose(scaled.table["mse"], 0.01 * base.table["mse"])
    with pytest.warns(sa.SmallAreaWarning, match="independent"):
        estimate(sample(1)).minus(base)


def test_the_nation_is_a_baseline_for_what_does_not_add_up():
    areas, nation = (sa.direct(survey(area), sa.Gini("y")) for area in ("zone", None))

    def gaps(weights):
        data = records().assign(weight=weights)
        own, whole = (sa.direct(survey(a, data=data), sa.Gini("y")) for a in ("zone", None))
        return own.table["estimate"].to_numpy() - whole.table["estimate"][0]

    found = areas.minus(nation).table
    assert_allclose(found["estimate"], gaps(records()["weight"]))
    assert (found["mse"] < areas.table["mse"]).all()
    with pytest.raises(sa.InputError, match="levels="):
        areas.difference("all")


def test_a_group_of_tiny_areas_needs_none_of_their_pooled_variances():
    data = records().assign(area=records()["cluster"])
    areas, nation = (sa.direct(survey(a, data=data), sa.Mean("y")) for a in ("area", None))
    assert set(areas.table["status"]) == {"one cluster, variance pooled"}
    ratio = areas.aggregate("all").table["mse"][0] / nation.table["mse"][0]
    assert 1 <= ratio < 1.2


def test_a_custom_indicator_adds_up_once_the_user_says_how():
    total = sa.Custom("y", lambda values, weights: values @ weights)
    fit = sa.direct(survey(), sa.Total("y"), total)
    table = fit.aggregate(ZONES, how="sum").table
    assert_allclose(table[FIGURES][1::2], table[FIGURES][::2], 1e-5)


@pytest.mark.parametrize("method", [sa.greg, sa.synthetic])
def test_a_regression_adds_up_as_its_own_levels_do(method):
    census = PEOPLE.assign(zone=PEOPLE["area"].map(ZONES))
    fit = method("~ x", survey(), census, sa.Mean("y"), sa.Total("y"), levels=["zone", "all"])
    for level in ("zone", "all"):
        found, own = fit.aggregate(level).table, fit.details[f"estimates_{level}"]
        assert_allclose(found["estimate"], own["estimate"])
        if method is sa.greg or level == "all":
            assert (
                (found["mse"] / own["mse"]).between(0.85, 1.15 if method is sa.greg else 1.4).all()
            )
    mixed = (
        sa.composite(sa.direct(survey(), sa.Mean("y"), sa.Total("y")), fit)
        if method is sa.synthetic
        else fit
    )
    assert_allclose(
        mixed.details["estimates_all"]["estimate"][1], mixed.table["estimate"][1::2].sum()
    )


def test_a_relative_line_is_the_nations_and_moves_with_the_incomes():
    data = records().assign(members=records()["id"] % 4 + 1, doubled=2 * records()["y"])
    national = sa.direct(survey(None, data=data), sa.Quantile("y", 0.5, size="members"))
    line = 0.9 * national.table["estimate"][0]

    def estimate(column, line):
        both = [sa.Poverty(column, line, alpha, size="members") for alpha in (0, 1)]
        return sa.direct(survey("zone", data=data), *both, by="tenure").table

    relative = estimate("y", sa.OfMedian(0.9))
    assert_allclose(relative["estimate"], estimate("y", line)["estimate"])
    assert_allclose(estimate("doubled", sa.OfMedian(0.9))[FIGURES], relative[FIGURES])
    assert relative["indicator"][0] == "poverty(y, 90% of median)"


@pytest.mark.parametrize("method", ["direct", "jackknife", "greg", "synthetic", "persistence"])
def test_a_relative_lines_own_error_is_in_the_mse(method):
    """Nationally, a sample that is poor by chance lowers the line too, which steadies the rate."""
    rng, size, line = np.random.default_rng(1), 400, sa.OfMedian(0.8)
    census = pd.DataFrame({"area": ["a"], "x": 0.0, "people": 10**6})

    def draw():
        x, noise = rng.normal(size=size), rng.normal(size=(2, size))
        y = np.exp(0.1 * x + 0.5 * noise[0])
        return pd.DataFrame({"area": "a", "x": x, "y": y, "later": y * np.exp(0.1 * noise[1])})

    def stated(data):
        declared, poor = sa.Survey(data, area="area"), sa.Poverty("y", line)
        if method in ("greg", "synthetic"):
            return getattr(sa, method)("~ x", declared, census, poor, size="people").table["mse"][0]
        if method == "persistence":
            poor = sa.Persistence([poor, sa.Poverty("later", line)], figures="chronic")
        declared = declared.jackknife(40) if method == "jackknife" else declared
        return sa.direct(declared, poor).table["mse"][0]

    y = np.exp(rng.normal(0, np.hypot(0.1, 0.5), (3000, size)))
    waves = [y, y * np.exp(rng.normal(0, 0.1, y.shape))][: 1 + (method == "persistence")]
    rates = np.all([x < 0.8 * np.median(x, axis=1, keepdims=True) for x in waves], 0).mean(axis=1)
    assert rates.var() < 0.7 * rates.mean() * (1 - rates.mean()) / size
    assert np.mean([stated(draw()) for _ in range(8)]) == pytest.approx(rates.var(), rel=0.2)


def test_a_line_that_cannot_be_is_refused():
    with pytest.raises(sa.InputError, match=r"such as 0\.6"):
        sa.OfMedian(60)
    with pytest.raises(sa.InputError, match="median is 0"):
        sa.direct(sa.Survey({"y": [0, 0, 5]}), sa.Poverty("y", sa.OfMedian(0.6)))


def test_other_levels_of_a_rates_interval_are_wilsons():
    fit = sa.direct(sa.Survey({"y": [1] * 3 + [0] * 27}), sa.Mean("y")).intervals(0.9)
    pull = 1.6448536**2 / 29
    ends = (0.1 + pull / 2 + np.array([-1, 1]) * np.sqrt(pull * 0.09 + pull**2 / 4)) / (1 + pull)
    assert_allclose(fit.table[["lower", "upper"]].iloc[0], ends, 1e-5)
