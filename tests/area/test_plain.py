import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import area_models as models
import smallarea as sa
from smallarea.area import components, independent, resampling, scales
from support.dense_area import Dense


@pytest.fixture
def data():
    return models.areas(np.random.default_rng(2))


def fit(data, formula="y ~ x", **options):
    return sa.fay_herriot(formula, data, **{"variance": "v", **options})


@pytest.mark.parametrize("method", ["reml", "ml", "moment"])
def test_a_zero_variance_is_reported_with_its_remedy(data, method):
    flat = data.assign(y=10 + 2 * data["x"])
    with pytest.warns(sa.SmallAreaWarning, match="zero.*adjusted_reml"):
        result = fit(flat, method=method)
    assert result.parameters["area_variance"] == 0
    assert result.parameters["boundary"]
    assert set(result.table["status"]) == {"boundary"}
    assert (result.table["mse"] > 0).all()


@pytest.mark.parametrize("method", ["adjusted_reml", "adjusted_ml", "adjusted_ml_yl", "bayes"])
def test_the_remedies_are_never_zero(data, method):
    result = fit(data.assign(y=10 + 2 * data["x"]), method=method)
    assert result.parameters["area_variance"] > 0
    assert (result.table["mse"] > 0).all()


@pytest.mark.parametrize(("reach", "is_far"), [(14, False), (26, True)])
def test_the_better_of_two_maxima_wins(reach, is_far):
    """Precise areas speak for a small variance, and noisy ones for a large one."""
    y, v = np.array([0.1, -0.1] * 3 + [reach, -reach] * 3), np.repeat([0.001, 30], 6)
    oracle = Dense(lambda at: at * np.eye(12), np.ones((12, 1)), y, np.diag(v))
    grid = np.geomspace(1e-4, 1e4, 400)
    heights = np.array([oracle.log_likelihood(at) for at in grid])
    assert ((heights[1:-1] > heights[2:]) & (heights[1:-1] > heights[:-2])).sum() == 2
    found = fit({"area": range(12), "y": y, "v": v}, "y ~ 1").parameters["area_variance"]
    assert found == pytest.approx(grid[heights.argmax()], rel=0.05)
    assert (found > 1) == is_far


@pytest.mark.parametrize("bad", [0.0, np.nan, 1e-33])
def test_a_zero_variance_is_never_passed_off_as_precision(data, bad):
    data.loc[7, "v"] = bad
    with pytest.raises(sa.InputError, match="'v' is zero or blank in 1 of 64 rows \\('7'\\)"):
        fit(data)
    with pytest.warns(sa.SmallAreaWarning, match="'7'"):
        table = fit(data, without_variance="unsampled").table
    assert table.loc[7, "status"] == "no variance"
    assert_allclose(table["mse"], fit(data.assign(y=data["y"].drop(7))).table["mse"])


def test_an_unsampled_area_gets_the_regression_and_the_whole_area_variance(data):
    result = fit(data)
    row, (intercept, slope) = result.table.loc[5], result.parameters["beta"]
    assert (row["status"], row["n"]) == ("unsampled", 0)
    assert row["estimate"] == pytest.approx(intercept + slope * data.loc[5, "x"])
    assert row["mse"] > result.parameters["area_variance"]


def test_a_huge_common_level_costs_no_accuracy(data):
    moved = fit(data.assign(y=data["y"] + 1e9, x=data["x"] + 1e5)).table
    assert_allclose(moved["mse"], fit(data).table["mse"], rtol=1e-4)


def test_cooks_distance_is_the_move_of_the_coefficients_when_an_area_is_left_out(data):
    data = data.dropna().reset_index(drop=True)
    result = fit(data)
    root = (result.parameters["area_variance"] + data[["v"]].to_numpy()) ** -0.5
    x, y = root * np.c_[np.ones(len(data)), data["x"]], root[:, 0] * data["y"].to_numpy()
    moved = x @ (
        np.linalg.lstsq(x[1:], y[1:], rcond=None)[0] - result.parameters["beta"].to_numpy()
    )
    assert result.details["areas"].loc[0, "cooks_distance"] == pytest.approx(moved @ moved / 2)
    assert result.details["areas"]["leverage"].sum() == pytest.approx(2)


def test_bayes_equals_brute_force_integration():
    data = models.areas(np.random.default_rng(1), 4)
    x, y, v = np.c_[np.ones(16), data["x"]], data["y"].to_numpy(), data["v"].to_numpy()
    seen, grid = ~np.isnan(y), np.geomspace(1e-7, 1e4, 500)
    oracle = Dense(lambda at: at * np.eye(16), x, y, np.diag(v))
    weights = grid * np.exp([oracle.log_likelihood(at) for at in grid])
    weights /= weights.sum()
    means, variances = np.zeros((2, len(grid), 16))
    for row, at in enumerate(grid):
        # With the coefficients integrated out, the truths have this precision.
        covariance = np.linalg.inv((np.eye(16) - x @ np.linalg.pinv(x)) / at + np.diag(seen / v))
        means[row], variances[row] = covariance @ np.nan_to_num(y / v), np.diag(covariance)
    table = fit(data, method="bayes").table
    assert_allclose(table["estimate"], weights @ means, rtol=1e-6)
    assert_allclose(table["mse"], weights @ (variances + (means - weights @ means) ** 2), rtol=1e-4)
    for end, share in {"lower": 0.025, "upper": 0.975}.items():
        below = weights @ stats.norm.cdf(table[end].to_numpy(), means, np.sqrt(variances))
        assert_allclose(below, share, atol=1e-5)


def test_the_jackknife_equals_refitting_without_each_area():
    data = models.areas(np.random.default_rng(5), 4).dropna().reset_index(drop=True)

    def predict(rows):
        parameters = fit(rows).parameters
        gamma = parameters["area_variance"] / (parameters["area_variance"] + data["v"])
        synthetic = parameters["beta"]["Intercept"] + parameters["beta"]["x"] * data["x"]
        return np.array([synthetic + gamma * (data["y"] - synthetic), gamma * data["v"]])

    whole = predict(data)
    gaps = np.array([predict(data.drop(row)) - whole for row in data.index])
    expected = whole[1] + (len(data) - 1) * (gaps[:, 0] ** 2 - gaps[:, 1]).mean(axis=0)
    assert_allclose(fit(data, mse="jackknife").table["mse"], expected)


@pytest.mark.parametrize("mse", ["jackknife", "bootstrap", "double_bootstrap"])
def test_with_many_areas_every_mse_agrees(mse, monkeypatch):
    monkeypatch.setattr(resampling, "DELETE_ONE_UP_TO", 250)
    data = models.areas(np.random.default_rng(0), 20)
    result = fit(data, mse=mse)
    ratio = result.table["mse"] / fit(data).table["mse"]
    assert ratio.mean() == pytest.approx(1, abs=0.01)
    # The jackknife's term grows with the area's own residual.
    assert_allclose(ratio, 1, rtol=0.1 if mse == "jackknife" else 0.04)
    assert ("200 groups" in result.uncertainty) == (mse == "jackknife")


@pytest.mark.parametrize("method", components.METHODS)
@pytest.mark.parametrize("mse", ["jackknife", "double_bootstrap"])
def test_refits_from_condensed_sums_equal_those_from_every_area(mse, method, monkeypatch):
    rng = np.random.default_rng(3)
    data = models.areas(rng)
    data = data.assign(y=data["y"] + 1e6, v=data["v"] * rng.lognormal(0, 2.5, len(data)))
    options = {"mse": mse, "method": method} | ({} if mse == "jackknife" else {"bootstrap": 10})
    slow = fit(data, **options).table["mse"]
    monkeypatch.setattr(independent, "CONDENSED_FROM", 0)
    assert_allclose(fit(data, **options).table["mse"], slow, rtol=1e-6)


def test_the_double_bootstrap_finds_the_second_order_term(data):
    analytic = fit(data).table["mse"][data["y"].notna()].mean()
    single, double = (
        fit(data, mse=mse, bootstrap=1500).table["mse"][data["y"].notna()].mean()
        for mse in ("bootstrap", "double_bootstrap")
    )
    assert abs(double - analytic) < (analytic - single) / 2


def test_real_threads_give_the_same_bits():
    data = pd.concat([models.areas(np.random.default_rng(0))] * 200).assign(area=range(12_800))
    one, two = (fit(data, bootstrap=16, threads=threads).table for threads in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_no_replicates_means_no_mse(data):
    result = fit(data, bootstrap=0)
    assert result.table[["mse", "lower"]].isna().all(axis=None)
    assert "not estimated" in result.uncertainty


@pytest.mark.parametrize("scale", [scales.Log(), scales.Logit(), scales.Arcsine()])
@pytest.mark.parametrize(("mean", "spread"), [(0.7, 0.1), (0.05, 0.2), (1.7, 0.3), (-0.4, 1.5)])
def test_back_transformed_moments_equal_their_integrals(scale, mean, spread):
    t = np.linspace(mean - 12 * spread, mean + 12 * spread, 20_001)
    density, values = stats.norm.pdf(t, mean, spread), scale.inverse(t)
    first = integrate.trapezoid(density * values, t)
    second = integrate.trapezoid(density * (values - first) ** 2, t)
    assert_allclose(np.ravel(scale.moments(np.array([mean]), spread**2)), [first, second], 1e-6)


def test_a_shift_moves_only_the_origin(data):
    shifted = fit(data.assign(y=data["y"] - 20), transform="log", shift=20).table
    plain = fit(data, transform="log").table
    columns = ["estimate", "mse", "lower"]
    assert_allclose(shifted[columns] + np.array([20, 0, 20]), plain[columns])


def test_bounds_hold_and_leave_an_interval(data):
    table = fit(data, bounds=(9, 100)).table
    assert (table["status"] == "cut to range").any()
    assert (table["lower"] >= 9).all()
    assert (table["upper"] > table["estimate"]).all()


def test_noisy_covariates_lose_their_attenuation():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 900)), rng.multivariate_normal([0, 0], [[2, 1], [1, 2]], 900) / 3
    data = pd.DataFrame(x.T + noise, columns=["a", "b"]).assign(area=range(900), v=1.0)
    data = data.assign(y=2 * x[0] + x[1] + rng.normal(size=900) * 1.5, e=2 / 9, c=1 / 9)
    errors = {"a": "e", "b": "e", "a, b": "c"}
    naive = fit(data, "y ~ a + b").details["coefficients"][1:]
    corrected = fit(data, "y ~ a + b", covariate_variance=errors, mse="none")
    table = corrected.details["coefficients"][1:]
    assert (abs(table["estimate"] - [2, 1]) < 2.5 * table["std_error"]).all()
    assert (abs(naive["estimate"] - [2, 1]) > 4 * naive["std_error"]).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(twice=2e6 * d["x"]), {"formula": "y ~ x + twice"}, "'twice'"),
        (lambda d: d.assign(g=d["y"].isna()), {"formula": "y ~ C(g)"}, "have a direct estimate"),
        (lambda d: d.assign(v=-d["v"]), {}, "negative"),
        (lambda d: d.assign(area=d["area"] // 2), {}, "appear more often"),
        (lambda d: d[:2], {}, "at least 3 direct estimates"),
        (lambda d: d.assign(y=d["y"] - 9), {"transform": "log"}, "rows.*shift="),
        (lambda d: d, {"transform": "arcsine"}, "not percentages"),
        (lambda d: d.assign(y=1 * (d["y"] > 9)), {"transform": "arcsine"}, "effective_size="),
        (lambda d: d.assign(y=1 * (d["y"] > 9)), {"transform": "logit"}, "strictly"),
        (lambda d: d, {"variance": None}, "variance="),
        (lambda d: d, {"method": "REML2"}, "not known"),
        (lambda d: d, {"method": "bayes", "bootstrap": 9}, "no bootstrap"),
        (lambda d: d, {"mse": "analytic", "bootstrap": 9}, "uses none"),
        (lambda d: d, {"effective_size": "v"}, "arcsine"),
        (lambda d: d, {"covariate_variance": {"z": "v"}}, "not a term"),
        (lambda d: d.assign(e=9.0), {"covariate_variance": {"x": "e"}}, "as large as"),
        (lambda d: d.assign(g=d.index == 3), {"formula": "y ~ g", "mse": "jackknife"}, "'3'"),
    ],
)
def test_bad_input_is_refused(data, change, options, message):
    with pytest.raises(sa.InputError, match=message):
        fit(change(data), **options)
