"""The errors that areas share, against the whole covariance matrix of the best predictor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import area_models as models
import smallarea as sa
from smallarea.results.joint import covariance


def prediction_covariance(x, effects, sampling, seen):
    inverse = np.linalg.inv((effects + sampling)[np.ix_(seen, seen)])
    weights = effects[:, seen] @ inverse
    exposure = x - weights @ x[seen]
    of_beta = exposure @ np.linalg.solve(x[seen].T @ inverse @ x[seen], exposure.T)
    return effects - weights @ effects[seen] + of_beta


def correlations(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def joint(fit):
    return covariance(fit.errors.matched(fit.table).terms, len(fit.table))


def spatial_effects(fit, side):
    filtered = np.eye(side * side) - fit.parameters["rho"] * models.weights(side)
    return fit.parameters["area_variance"] * np.linalg.inv(filtered.T @ filtered)


def expected_for(data, effects):
    x = np.column_stack([np.ones(len(data)), data["x"]])
    return prediction_covariance(x, effects, np.diag(data["v"]), data["y"].notna().to_numpy())


@pytest.mark.parametrize("options", [{}, {"method": "bayes"}, {"bootstrap": 20}])
def test_independent_areas_share_the_error_of_the_coefficients(options):
    data = models.areas(np.random.default_rng(0)).sample(frac=1, random_state=0)
    fit = sa.fay_herriot("y ~ x", data, variance="v", **options)
    expected = expected_for(data, fit.parameters["area_variance"] * np.eye(64))
    np.fill_diagonal(expected, fit.table["mse"])
    assert_allclose(joint(fit), expected, atol=3e-3)


def test_neighbors_share_their_errors():
    data = models.areas(np.random.default_rng(0), 8, 0.7)
    fit = sa.spatial_fay_herriot("y ~ x", data[::-1], variance="v", neighbors=models.edges(8))
    expected = expected_for(data, spatial_effects(fit, 8))[::-1, ::-1]
    assert_allclose(correlations(joint(fit)), correlations(expected), atol=1e-5)


def test_a_region_of_a_large_map_has_nearly_its_exact_error():
    data = models.areas(np.random.default_rng(0), 24, 0.8)
    data["y"] = data["y"].where(data["area"] % 4 == 0)
    fit = sa.spatial_fay_herriot("y ~ x", data, variance="v", neighbors=models.edges(24))
    region = pd.Series(data["area"] // 144 * 4 + data["area"] % 24 // 6)
    averaging = pd.get_dummies(region).to_numpy() / 36
    errors = np.sqrt(fit.table["mse"].to_numpy())
    expected = correlations(expected_for(data, spatial_effects(fit, 24))) * np.outer(errors, errors)
    found = fit.aggregate(region, pd.Series(1, region.index)).table["mse"]
    assert_allclose(found, np.diag(averaging.T @ expected @ averaging), rtol=0.15)


def test_periods_share_their_errors():
    data = models.panel(np.random.default_rng(0), 5, 4, rho=0.6)
    fit = sa.temporal_fay_herriot("y ~ x", data, variance="v", neighbors=models.edges(5))
    rho, lags = fit.parameters["time_rho"], abs(np.arange(4) - np.arange(4)[:, None])
    passing = fit.parameters["time_variance"] * rho**lags / (1 - rho**2)
    effects = np.kron(spatial_effects(fit, 5), np.ones((4, 4))) + np.kron(np.eye(25), passing)
    assert_allclose(correlations(joint(fit)), correlations(expected_for(data, effects)), atol=1e-5)


def test_responses_share_their_errors():
    data = models.pairs(np.random.default_rng(0), 8, 0.6)
    options = {"variance": ["v", "w"], "covariance": {"y, z": "c"}, "correlated": True}
    fit = sa.multivariate_fay_herriot("y + z ~ 1", data, **options)
    spread = np.sqrt(fit.parameters["area_variance"].to_numpy())
    effects = fit.parameters["area_correlation"].to_numpy() * np.outer(spread, spread)
    sampling = sum(
        np.kron(np.diag(data[name]), place)
        for name, place in {"v": np.diag([1, 0]), "w": np.diag([0, 1]), "c": 1 - np.eye(2)}.items()
    )
    seen, x = data[["y", "z"]].notna().to_numpy().ravel(), np.tile(np.eye(2), (64, 1))
    expected = prediction_covariance(x, np.kron(np.eye(64), effects), sampling, seen)
    assert_allclose(correlations(joint(fit)), correlations(expected), atol=1e-5)


def test_a_what_if_in_unsampled_areas_has_only_the_error_of_the_slope():
    data = models.areas(np.random.default_rng(0))
    changed = data.assign(x=data["x"] + data["y"].isna())
    base, what_if = (sa.fay_herriot("y ~ x", frame, variance="v") for frame in (data, changed))
    slope = base.details["coefficients"].iloc[1]
    moved = what_if.minus(base).table[data["y"].isna()]
    assert_allclose(moved["estimate"], slope["estimate"])
    assert_allclose(moved["mse"], slope["std_error"] ** 2, rtol=0.02)


def test_poverty_errs_against_the_mean_in_log_eblup():
    sample, census = models.records(np.random.default_rng(1))
    wanted = sa.Mean("y"), sa.Poverty("y", 8_000)
    fit = sa.log_eblup("y ~ x", sa.Survey(sample, area="area"), census, *wanted)
    assert (np.diag(correlations(joint(fit)), 1)[::2] < -0.95).all()
