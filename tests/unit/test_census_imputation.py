import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import smallarea as sa
from support import incomes
from support.incomes import FORMULA, LINE, wide


def clustered(errors, seed=0):
    """A census of 20 areas of 30 clusters of 12, and a survey of every other cluster."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(600), 12)
    census = pd.DataFrame({"area": cluster // 30, "village": cluster % 30})
    census["x"], census["odd"] = rng.random(len(census)), census["area"] % 2
    census["y"] = 1 + 2 * census["x"] + rng.normal(0, 0.5, 600)[cluster] + errors(rng, census)
    return sa.Survey(census[cluster % 2 == 0], area="area"), census


def normal(rng, census):
    return rng.normal(size=len(census))


def test_the_coefficients_are_those_of_generalized_least_squares():
    survey, census = incomes.inputs()
    fit = sa.ell("income ~ x", survey, census, sa.Mean("income"), draws=2, weighted=False)
    frame, found = survey.data, fit.parameters
    area, x = frame["area"].to_numpy(), np.column_stack([np.ones(len(frame)), frame["x"]])
    v = found["unit_variance"] * np.eye(len(x)) + found["area_variance"] * (area[:, None] == area)
    covariance = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    assert_allclose(found["beta"], covariance @ x.T @ np.linalg.solve(v, np.log(frame["income"])))
    assert_allclose(fit.details["coefficients"]["std_error"], np.sqrt(np.diag(covariance)))


def test_clusters_give_the_mean_and_variance_that_the_model_implies():
    survey, census = clustered(normal)
    options = {"transform": None, "cluster": "village", "draws": 300, "levels": "all"}
    fit = sa.ell("y ~ x", survey, census, sa.Mean("y"), sa.Poverty("y", 1), **options)
    beta, between, within = (
        fit.parameters[k] for k in ("beta", "cluster_variance", "unit_variance")
    )
    assert_allclose([between, within], [0.25, 1], atol=0.06)
    mean = beta["Intercept"] + beta["x"] * census["x"]
    expected = pd.DataFrame({"mean": mean, "poor": norm.cdf(1, mean, np.sqrt(between + within))})
    errors = (wide(fit) - expected.groupby(census["area"]).mean()) / np.sqrt(wide(fit, "mse") / 300)
    assert (errors.abs() < 4).all(axis=None)
    of_cluster = between + within / 12
    assert wide(fit, "mse")[:, 0].mean() == pytest.approx(of_cluster * (1 / 30 + 1 / 300), rel=0.06)
    whole = fit.details["estimates_all"]["mse"][0]
    assert whole == pytest.approx(of_cluster * (1 / 600 + 1 / 300), rel=0.25)
    assert not fit.complete


def test_the_surveys_psu_serves_as_its_cluster():
    survey, census = clustered(normal)
    renamed = sa.Survey(
        survey.data.rename(columns={"village": "psu"}), area="area", psu="psu", strata="area"
    )
    options = {"transform": None, "cluster": "village", "draws": 3}
    tables = (sa.ell("y ~ x", s, census, sa.Mean("y"), **options).table for s in (survey, renamed))
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("errors", "option"),
    [
        (lambda rng, c: normal(rng, c) * (1 + 2 * (c["area"] % 2)), {"variance_formula": "odd"}),
        (lambda rng, c: 2 * (rng.exponential(size=len(c)) - 1), {"errors": "resampled"}),
    ],
    ids=["heteroskedastic", "skewed"],
)
def test_modeling_the_errors_removes_most_of_the_error_in_a_tail(errors, option):
    survey, census = clustered(errors)
    truth = (census["y"] < -1.5).groupby(census["area"]).mean().to_numpy()
    common = {"transform": None, "cluster": "village", "draws": 40, "check": False}
    plain, modeled = (
        sa.ell("y ~ x", survey, census, sa.Poverty("y", -1.5), **common, **extra).table["estimate"]
        for extra in ({}, option)
    )
    assert np.abs(modeled - truth).mean() < 0.4 * np.abs(plain - truth).mean()


def test_weights_correct_a_sample_that_favors_high_values():
    _, census = clustered(normal)
    chance = np.where(census["y"] > 2, 0.8, 0.2)
    chosen = census.assign(w=1 / chance)[np.random.default_rng(1).random(len(census)) < chance]
    survey, options = (
        sa.Survey(chosen, area="area", weight="w"),
        {"transform": None, "check": False},
    )
    plain, weighted = (
        sa.ell("y ~ x", survey, census, sa.Mean("y"), draws=50, weighted=way, **options)
        .table["estimate"]
        .mean()
        for way in (False, True)
    )
    assert plain - census["y"].mean() > 0.4
    assert abs(weighted - census["y"].mean()) < 0.1


def test_intervals_cover_but_the_empirical_best_predictor_is_closer():
    survey, census = incomes.inputs(areas=400, people=60)
    truth, poor = (
        (census["income"] < LINE).groupby(census["area"].astype(int)).mean(),
        sa.Poverty("income", LINE),
    )
    imputed = sa.ell(FORMULA, survey, census, poor, transform="box_cox", draws=100).table
    best = sa.empirical_best(FORMULA, survey, census, poor, bootstrap=0).table
    truth = truth.to_numpy()
    assert 0.92 < ((imputed["lower"] <= truth) & (truth <= imputed["upper"])).mean() < 0.98
    assert np.std(best["estimate"] - truth) < 0.6 * np.std(imputed["estimate"] - truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "village"}, "no column 'village' in the census"),
        ({"cluster": "x"}, "cannot be told apart"),
        ({"variance_formula": "age"}, "no column 'age'"),
        ({"errors": "t"}, "errors='t'"),
        ({"draws": 1}, "at least 2"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.ell(FORMULA, *incomes.inputs(), sa.Mean("income"), **options)
