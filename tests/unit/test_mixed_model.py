"""`mixed_model` on synthetic populations, where the truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import smallarea as sa
from mixed_worlds import WORLDS, grid, score

CLUSTERED = WORLDS["Clusters and slopes by region"]
QUICK = {"bootstrap": 60, "draws": 60}


def drawn(world, seed=0):
    rng = np.random.default_rng(seed)
    people = world.population(rng)
    return world.survey(people, rng), people.drop(columns="y"), people


@pytest.mark.parametrize("name", WORLDS)
def test_intervals_cover_the_truth(name):
    # Its coverage is 93%, which a few trials cannot tell from the limit below.
    trials = 30 if "lacks" in name else 5
    found = score(WORLDS[name], trials, bootstrap=100, draws=100)
    assert 0.89 < found["covered"] < 0.995
    assert 0.8 < found["stated"] < 1.3
    assert abs(found["bias"]) < 0.08


@pytest.mark.parametrize("name", ["Informative weights", "Poisson, informative weights"])
def test_the_plain_form_ignores_the_weights_and_says_so(name):
    assert score(WORLDS[name], 2, weighted=False, check=False, **QUICK)["bias"] < -0.15
    survey, census, _ = drawn(world := WORLDS[name])
    options = {"family": world.family, "weighted": False, "check": False, "bootstrap": 0}
    assert (
        "weights were not used"
        in sa.mixed_model(world.formula, survey, census, **options).uncertainty
    )


def test_neighbors_help_the_areas_with_no_sample():
    world = WORLDS["Spatial, binomial"]
    errors = []
    for neighbors in (grid(), None):
        rows = pd.concat([world.trial(seed, neighbors=neighbors, **QUICK) for seed in range(3)])
        errors.append(np.mean((rows["estimate"] - rows["truth"])[rows["n"] == 0] ** 2))
    assert errors[0] < 0.6 * errors[1]


def test_a_declared_psu_is_the_formulas_cluster_effect():
    survey, census, _ = drawn(CLUSTERED)
    options = {"transform": "log", "bootstrap": 0}
    implied = sa.mixed_model("y ~ x + (1 | area)", survey, census, **options)
    for effects in ("(1 | area/village)", "(1 | area) + (1 | village)"):
        stated = sa.mixed_model(f"y ~ x + {effects}", survey, census, **options)
        variances = [each.details["variances"]["variance"] for each in (stated, implied)]
        assert_allclose(*variances, rtol=1e-4)
        assert_allclose(stated.table["estimate"], implied.table["estimate"], rtol=0.01)
    without = sa.mixed_model("y ~ x + (1 | area)", survey, census, clustered=False, **options)
    assert list(without.details["variances"]["group"]) == ["area", "Residual"]


def test_a_linear_mean_is_the_sum_of_coefficients_and_modes():
    """Groups that the survey never saw add nothing, and sampled units keep their values."""
    _, census, people = drawn(CLUSTERED)
    sample = people[(people["area"] % 6 != 4) & (people["trade"] != 3)].sample(900, random_state=0)
    formula = "y ~ x + (1 | village) + (x | area) + (years || trade)"
    result = sa.mixed_model(formula, sa.Survey(sample, area="area"), census, bootstrap=0)
    beta = result.parameters["beta"]
    fitted = beta["Intercept"] + beta["x"] * census["x"]
    for (group, term), rows in result.details["random_effects"].groupby(["group", "term"]):
        effect = census[group].astype(str).map(rows.set_index("level")["effect"]).fillna(0)
        fitted += effect * census.get(term, 1)
    fitted[sample.index] = sample["y"]
    assert_allclose(result.table["estimate"], fitted.groupby(census["area"]).mean(), rtol=1e-8)


def test_closed_forms_agree_with_simulated_units():
    survey, census, _ = drawn(CLUSTERED)
    wanted = sa.Mean("y"), sa.Poverty("y", 12)
    options = {"transform": "log", "errors": "normal", "draws": 600}
    for formula in ("y ~ x + (1 | region) + (1 | area)", "y ~ x + (x | area)"):
        options["clustered"] = "region" in formula
        closed = sa.mixed_model(formula, survey, census, *wanted, **options).table
        ratio = sa.Ratio("y", "one"), sa.Poverty("y", 12, alpha=1e-9)
        slow = sa.mixed_model(formula, survey, census.assign(one=1), *ratio, **options).table
        assert ((closed["estimate"] - slow["estimate"]).abs() / closed["mse"] ** 0.5).max() < 0.15
        assert_allclose(closed["mse"] ** 0.5, slow["mse"] ** 0.5, rtol=0.15)


def test_an_unseen_group_is_shared_by_its_areas_in_every_part(monkeypatch, tmp_path):
    world = WORLDS["Regions and areas"]
    survey, census, _ = drawn(world)
    survey = sa.Survey(survey.data[survey.data["region"] != 0], area="area")
    options = {"transform": "log", "levels": "region", "draws": 200}
    whole = sa.mixed_model(world.formula, survey, census, **options)
    mse = whole.table["mse"]
    assert whole.details["estimates_region"]["mse"][0] > 0.5 * mse[:4].mean()
    assert whole.difference(0).table["mse"][1] < 0.5 * (mse[0] + mse[1])
    monkeypatch.setattr("smallarea.data.census.PARQUET_ROWS", 700)
    census.to_parquet(tmp_path / "census.parquet", row_group_size=600)
    parts = sa.mixed_model(world.formula, survey, tmp_path / "census.parquet", **options)
    assert_frame_equal(parts.table, whole.table)


def test_the_survey_places_its_areas_in_regions_that_the_census_lacks():
    survey, census, _ = drawn(world := WORLDS["Regions and areas"])
    known, lacking = (
        sa.mixed_model(world.formula, survey, each, transform="log", **QUICK).table
        for each in (census, census.drop(columns="region"))
    )
    sampled = known["n"] > 0
    assert_frame_equal(lacking[sampled], known[sampled])
    assert lacking["mse"][~sampled].mean() > 1.5 * known["mse"][~sampled].mean()


def test_slopes_that_the_census_cannot_place_widen_each_units_spread():
    world = replace(CLUSTERED, effects={"area": 0.2, "x|village": 0.9}, hidden=("village",))
    found = score(world, 4, formula="y ~ x + (1 | area) + (x | village)", check=False, **QUICK)
    assert abs(found["bias"]) < 0.08


def test_codes_are_matched_whatever_their_type_and_leftovers_are_named():
    survey, census, _ = drawn(CLUSTERED)

    def run(census):
        return sa.mixed_model(CLUSTERED.formula, survey, census, transform="log", bootstrap=0)

    as_text = run(census.astype({"village": str, "region": float}))
    assert_allclose(as_text.table["estimate"], run(census).table["estimate"], rtol=0.01)
    assert "no census row" not in as_text.uncertainty
    with pytest.warns(sa.SmallAreaWarning, match="lacks 9 groups of 'region'"):
        run(census.assign(region=census["region"] + 100))


def test_zeros_and_any_indicator_at_any_level():
    _, census, people = drawn(WORLDS["Slopes by area"])
    people["y"] *= np.random.default_rng(1).random(len(people)) > 0.15
    survey = sa.Survey(people.sample(1500, random_state=0), area="area")
    wanted = sa.Gini("y"), sa.Quantile("y", 0.5), sa.Poverty("y", sa.OfMedian(0.6))
    options = {"transform": "auto", "levels": ["all", "region"], **QUICK}
    result = sa.mixed_model("y ~ x + (x | area)", survey, census, *wanted, **options)
    truth = sa.direct(sa.Survey(people.assign(all=1), area="all"), *wanted).table
    assert_allclose(result.details["estimates_all"]["estimate"], truth["estimate"], rtol=0.06)
    assert "model of the zeros" in result.uncertainty


@pytest.mark.parametrize(
    ("name", "formula", "message"),
    [
        ("Poisson, overdispersed", "y ~ x + offset(log(years)) + (1 | area)", r"\(1 \| id\)"),
        ("Slopes by area", "y ~ x + (1 | trade)", r"Add \(1 \| area\)"),
    ],
)
def test_a_model_that_the_survey_rejects_is_not_reliable(name, formula, message):
    with pytest.warns(sa.SmallAreaWarning, match=message):
        table = WORLDS[name].trial(0, formula=formula, **QUICK)
    assert "reliable" not in set(table["reliability"])


def test_a_transform_that_the_survey_rejects_is_not_reliable():
    survey, census, _ = drawn(world := WORLDS["Slopes by area"])
    with pytest.warns(sa.SmallAreaWarning, match="skewness"):
        result = sa.mixed_model(world.formula, survey, census, sa.Quantile("y", 0.5), **QUICK)
    assert "reliable" not in set(result.table["reliability"])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_handful_of_cases_keeps_its_national_rate(family):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(900, 6)), columns=list("abcdef"))
    people = people.assign(area=np.arange(900) % 30, y=1 * (np.arange(900) % 113 == 0))
    options = {"family": family, "levels": "all", "finite_population": False, "draws": 200}
    formula, survey = "y ~ a + b + c + d + e + f + (1 | area)", sa.Survey(people, area="area")
    nation = sa.mixed_model(formula, survey, people, **options).details["estimates_all"]
    assert nation["estimate"][0] == pytest.approx(8 / 900, rel=0.03)


def test_a_few_cases_under_weights_do_not_inherit_the_point_fits_runaway():
    """Half the cases lie in one area, so Laplace's variance is huge and its intercept too low."""
    unit = np.arange(30_000)
    people = pd.DataFrame({"area": unit // 200, "x": np.sin(unit)})
    sample = people[unit % 200 < 10].assign(weight=np.resize([10.0, 30.0], 1500), y=0)
    sample.loc[[1, 3, 5, 401, 403, 801], "y"] = 1
    survey, options = sa.Survey(sample, area="area", weight="weight"), {"family": "binomial"}
    for bootstrap in (0, 200):
        rates = sa.mixed_model("y ~ x + (1 | area)", survey, people, bootstrap=bootstrap, **options)
        assert rates.table["estimate"].mean() == pytest.approx(6 * 30 / 30_000, rel=0.2)
    rates = sa.logit_mixed("y ~ x", survey, people)
    assert rates.table["estimate"].mean() == pytest.approx(6 * 30 / 30_000, rel=0.2)


def test_areas_of_very_different_sizes_get_effects_to_match():
    """An area is the mean of its villages, so a small one varies more."""
    villages, stated = np.repeat([1, 40], 40), []
    area = np.repeat(np.arange(80), villages * 20)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=villages.sum()).repeat(20) + rng.normal(size=len(area))
        people = pd.DataFrame({"area": area, "y": y})
        survey = sa.Survey(
            people[area % 2 == 0].groupby("area").sample(15, random_state=0), area="area"
        )
        table = sa.mixed_model("y ~ (1 | area)", survey, people, **QUICK).table
        stated.append(table["mse"][1::2].to_numpy().reshape(2, -1).mean(axis=1))
    small, large = np.mean(stated, axis=0)
    assert small > 4 * large


def test_a_category_with_no_case_is_named():
    survey, census, _ = drawn(world := WORLDS["Crossed, binomial"])
    records = survey.data.assign(y=survey.data["y"] * (survey.data["years"] < 2.9))
    formula = world.formula + " + I(years >= 2.9)"
    with pytest.warns(sa.SmallAreaWarning, match="years >= 2.9.*certainty"):
        sa.mixed_model(formula, sa.Survey(records, area="area"), census, family="binomial", **QUICK)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"clustered": False}, r"no random effect.*\(1 \| area\)"),
        ("y ~ x + (1 | vilage)", {}, "vilage"),
        ("y ~ (y | area)", {}, "'y'.*census|census.*'y'"),
        ("y ~ x + (1 | id)", {}, "one unit"),
        ("y ~ x + (0 | area)", {}, "no terms"),
        ("y ~ x + (1 | area)", {"family": "poisson"}, "for counts"),
        ("y ~ x + (1 | area)", {"family": "binomial"}, "zeros and ones"),
        ("y ~ x + (1 | area)", {"family": "binomial", "method": "reml"}, "maximum likelihood"),
        ("y ~ x + (1 | area)", {"neighbors": 0 * grid()}, "No two areas"),
    ],
)
def test_bad_input_is_refused_before_the_fit(formula, options, message):
    survey, census, _ = drawn(CLUSTERED)
    with pytest.raises(sa.InputError, match=message):
        sa.mixed_model.prepare(formula, survey, census, **options)
