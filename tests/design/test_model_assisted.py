"""`greg` and `synthetic` against their formulas, written out densely."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support import designs

PEOPLE = designs.population(areas=4, clusters=40, members=3)
DATA = designs.draw(PEOPLE, np.random.default_rng(1), 80, clustered=True)
DATA = DATA.assign(weight=DATA["weight"] * (2 + DATA["id"] % 3) / 3).reset_index(drop=True)
DESIGN = {"weight": "weight", "strata": "region", "psu": "cluster", "fpc": "clusters"}
SURVEY = sa.Survey(DATA, area="area", **DESIGN)
INSIDE, Y = pd.get_dummies(DATA["area"]).to_numpy(dtype=float), DATA["y"].to_numpy()
X = np.column_stack([np.ones(len(DATA)), DATA["x"]])
MEANS = PEOPLE.groupby("area", as_index=False).agg(x=("x", "mean"), size=("x", "size"))
POPULATION = np.column_stack([np.ones(4), MEANS["x"]])


def beta(weights):
    return np.linalg.solve(X.T @ (weights[:, None] * X), X.T @ (weights * Y))


def modified_direct(weights, divisor=None):
    residuals = (weights * (Y - X @ beta(weights))) @ INSIDE
    return POPULATION @ beta(weights) + residuals / (divisor or weights @ INSIDE)


def own_regressions(weights):
    return np.array([row @ beta(weights * a) for row, a in zip(POPULATION, INSIDE.T, strict=True)])


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({}, modified_direct),
        ({"estimator": "horvitz_thompson"}, lambda weights: modified_direct(weights, 120)),
        ({"coefficients": "area"}, own_regressions),
    ],
)
def test_greg_and_its_variance(options, formula):
    table = sa.greg("y ~ x", SURVEY, MEANS, size="size", **options).table
    assert set(table["status"]) == {"ok"}
    assert_allclose(table["estimate"], formula(SURVEY.weight_values))
    assert_allclose(table["mse"], designs.numerical_variance(formula, DATA), rtol=1e-6)
    replicated = sa.greg("y ~ x", SURVEY.jackknife(), MEANS, size="size", **options).table
    assert_allclose(replicated["mse"], table["mse"])


def test_greg_under_poisson_sampling():
    weights = SURVEY.weight_values
    nudges = 1e-5 * np.eye(len(weights))
    slopes = np.array([modified_direct(weights + h) - modified_direct(weights - h) for h in nudges])
    survey = sa.Survey(DATA, "weight", area="area")
    table = sa.greg("y ~ x", survey, PEOPLE, variance="poisson").table
    assert_allclose(table["mse"], weights * (weights - 1) @ (slopes / 2e-5) ** 2, rtol=1e-5)


def test_coefficients_have_design_based_errors():
    fit = sa.synthetic("y ~ x", SURVEY, PEOPLE)
    assert_allclose(fit.parameters["beta"][["Intercept", "x"]], beta(SURVEY.weight_values))
    expected = designs.numerical_variance(beta, DATA)
    assert_allclose(fit.details["coefficients"]["std_error"] ** 2, expected, rtol=1e-6)
    assert_allclose(fit.table["estimate"], POPULATION @ fit.parameters["beta"])


def test_ratio_synthetic_by_region():
    sums = DATA[["y", "x"]].mul(DATA["weight"], axis=0).groupby(DATA["region"]).sum()
    expected = MEANS["x"] * np.tile(sums["y"] / sums["x"], 2)
    fit = sa.synthetic("y ~ x", SURVEY, PEOPLE, method="ratio", region="region")
    assert_allclose(fit.table["estimate"], expected)
    assert fit.parameters["beta"].index.tolist() == ["north: x", "south: x"]


def test_every_form_of_census_gives_one_answer():
    counts = PEOPLE.groupby(["area", "tenure"], as_index=False).size()
    wide = counts.pivot(index="area", columns="tenure", values="size").reset_index()
    shares = pd.DataFrame({"area": wide["area"], "tenure=rent": wide["rent"] / 120, "N": 120})
    expected = sa.synthetic("y ~ tenure", SURVEY, PEOPLE).table[["estimate", "mse"]]
    for census, options in [
        (counts, {"count": "size"}),
        (shares, {"size": "N"}),
        (PEOPLE, {"method": "poststratified"}),
        (counts, {"method": "poststratified", "count": "size"}),
        (wide, {"method": "poststratified"}),
    ]:
        table = sa.synthetic("y ~ tenure", SURVEY, census, **options).table
        assert_allclose(table[["estimate", "mse"]], expected, rtol=1e-7)


def test_indicators_totals_and_areas_without_sample_or_people():
    census = pd.concat([MEANS, pd.DataFrame({"area": ["05", "06"], "x": 5, "size": [10, 0]})])
    indicators = sa.Mean("y"), sa.Total("y"), sa.Poverty("y", 15)
    fit = sa.greg("~ x", SURVEY, census, *indicators, size="size")
    means, totals, rates = (fit.table[start::3] for start in range(3))
    assert means["status"].tolist() == ["ok"] * 4 + ["synthetic", "empty"]
    assert_allclose(totals["estimate"], np.nan_to_num(means["estimate"]) * census["size"])
    assert_allclose(totals["mse"], np.nan_to_num(means["mse"]) * census["size"] ** 2)
    synthetic = sa.synthetic("~ x", SURVEY, census, indicators[2], size="size").table
    assert_allclose(rates[["estimate", "mse"]].iloc[4], synthetic[["estimate", "mse"]].iloc[4])


def test_the_scale_of_a_covariate_does_not_matter():
    survey = sa.Survey(DATA.assign(x=1e9 + 1e6 * DATA["x"]), area="area", **DESIGN)
    far = sa.greg("y ~ x", survey, MEANS.assign(x=1e9 + 1e6 * MEANS["x"]), size="size").table
    near = sa.greg("y ~ x", SURVEY, MEANS, size="size").table
    assert_allclose(far[["estimate", "mse"]], near[["estimate", "mse"]], rtol=1e-7)


def test_a_rate_of_zero_is_not_precise_and_a_rate_stays_in_range():
    data = DATA.assign(poor=DATA["poor"] * (DATA["area"] != "01"))
    survey = sa.Survey(data, area="area", **DESIGN)
    census = MEANS.assign(x=[DATA["x"][DATA["area"] == "01"].min(), 50, *MEANS["x"][2:]])
    table = sa.greg("poor ~ x", survey, census, size="size").table
    assert table["status"][:2].tolist() == ["no variation, variance pooled", "cut to range"]
    assert table["estimate"][1] == 0


def test_a_small_sample_falls_back_on_pooled_coefficients():
    data = DATA[(DATA["area"] != "01") | (DATA.groupby("area").cumcount() < 9)]
    survey = sa.Survey(data, area="area", **DESIGN)
    own, pooled = (
        sa.greg("y ~ x", survey, PEOPLE, coefficients=c).table for c in ("area", "pooled")
    )
    assert own["status"].tolist() == ["pooled coefficients", "ok", "ok", "ok"]
    assert own["estimate"][0] == pooled["estimate"][0]


@pytest.mark.parametrize("options", [{}, {"coefficients": "area"}])
def test_a_coarser_level_of_greg_adds_up_its_areas_with_their_covariances(options):
    census = PEOPLE.drop(PEOPLE.index[:30])
    fit = sa.greg("y ~ x", SURVEY, census, levels=["region", "all"], **options)
    sizes = pd.crosstab(census["region"], census["area"])
    shares = sizes.div(sizes.sum(axis=1), axis=0).to_numpy()
    regions = fit.details["estimates_region"]
    assert regions["area"].tolist() == ["north", "south"]
    assert_allclose(regions["estimate"], shares @ fit.table["estimate"])
    formula = own_regressions if options else modified_direct
    textbook = designs.numerical_variance(lambda weights: shares @ formula(weights), DATA)
    # What is added undoes the shortfall of residuals about each area's own mean.
    assert_allclose(regions["mse"] / textbook, 1.06, atol=0.06)
    assert fit.details["estimates_all"]["n"].tolist() == [len(DATA)]


def test_the_synthetic_total_of_all_areas_is_the_national_greg():
    geography = PEOPLE[["area", "region"]].drop_duplicates()
    fit = sa.synthetic("y ~ x", SURVEY, PEOPLE, sa.Total("y"), levels="all", geography=geography)
    whole = fit.details["estimates_all"]
    assert_allclose(whole["estimate"], fit.table["estimate"].sum())
    variance = designs.numerical_variance(lambda w: 120 * POPULATION.sum(axis=0) @ beta(w), DATA)
    assert_allclose(whole["mse"], variance, rtol=1e-6)
    assert whole["reliability"].tolist() == ["reliable"]


@pytest.mark.parametrize("method", ["regression", "poststratified"])
def test_a_census_on_disk_gives_what_its_frame_does(method, tmp_path, monkeypatch):
    monkeypatch.setattr("smallarea.data.census.FRAME_ROWS", 100)
    PEOPLE.sample(frac=1, random_state=0).to_parquet(tmp_path / "census", partition_cols=["region"])
    on_disk, in_memory = (
        sa.greg("y ~ tenure", SURVEY, census, method=method, region="region").table
        for census in (tmp_path / "census", PEOPLE)
    )
    pd.testing.assert_frame_equal(on_disk, in_memory)


def test_a_bias_that_the_survey_cannot_show_is_not_passed_over():
    fit = sa.synthetic("y ~ x", SURVEY, PEOPLE.assign(own=PEOPLE["area"]), region="own")
    assert not fit.complete
    assert "omits the bias" in fit.uncertainty
    assert "reliable" not in set(fit.table["reliability"])
    with pytest.raises(sa.InputError, match="omits the bias"):
        sa.composite(sa.direct(SURVEY, sa.Mean("y")), fit)


WIDE = pd.DataFrame({"area": MEANS["area"], "own": 60, "rent": 60})
POST = {"method": "poststratified"}


@pytest.mark.parametrize(
    ("formula", "census", "options", "message"),
    [
        ("y ~ x", MEANS[1:], {"size": "size"}, "cannot be found in the census: '01'"),
        ("y ~ x", PEOPLE, {"size": "x"}, "repeats"),
        ("y ~ x", MEANS, {}, "size="),
        ("y ~ log(x)", MEANS, {"size": "size"}, "column called 'log\\(x\\)'"),
        ("y ~ x + I(2 * x)", PEOPLE, {}, "collinear"),
        ("y ~ tenure", PEOPLE.replace("rent", "squat"), {}, "'squat'"),
        ("y ~ tenure", PEOPLE.replace("rent", "squat"), POST, "'squat'"),
        ("y ~ tenure", WIDE.assign(squat=3), POST, "no category of the survey: 'squat'"),
        ("y ~ tenure", WIDE.drop(columns="own"), POST, "without one: 'own'"),
        ("y ~ tenure + region", PEOPLE.assign(region="north"), POST | {"region": "x"}, "one 'x'"),
        ("y ~ area + region", PEOPLE.assign(region="north"), POST, "area=02, region=north"),
        ("y ~ x + tenure", PEOPLE, {"method": "ratio"}, "one numeric covariate"),
        ("y ~ x", PEOPLE, {"estimator": "horvitz_thompson"}, "ratio"),
    ],
)
def test_bad_inputs_are_refused(formula, census, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.synthetic(formula, SURVEY, census, **options)


@pytest.mark.parametrize(
    ("indicator", "message"),
    [
        (sa.Gini("y"), "neither a mean nor a total"),
        (sa.Mean("poor"), "No indicator reads"),
        (sa.Mean("y", size="x"), "size="),
    ],
)
def test_indicators_that_a_linear_model_cannot_give_are_refused(indicator, message):
    with pytest.raises(sa.InputError, match=message):
        sa.greg("y ~ x", SURVEY, PEOPLE, indicator)


def test_an_empty_area_needs_no_means():
    survey = sa.Survey({"town": "Ash", "x": [0, 1, 2, 3], "y": [1, 2, 2, 5]}, area="town")
    census = {"town": ["Ash", "Elm"], "x": [1.0, None], "people": [10, 0]}
    table = sa.greg("y ~ x", survey, census, size="people").table
    assert table["status"].tolist() == ["ok", "empty"]
