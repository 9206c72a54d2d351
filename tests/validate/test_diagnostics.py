import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import smallarea as sa
from smallarea.validate import constraints
from smallarea.validate.residuals import morans_i, shapiro_wilk
from support import jobs, places


def checks(result, *arguments, **options):
    return sa.diagnose(result, *arguments, **options).table.set_index("check")


def as_estimates(data, values, variance):
    return places.made(data["code"], values, np.sqrt(variance) / values)


def direct_of(data):
    return data.rename(columns={"y": "estimate", "v": "mse"})[["code", "estimate", "mse"]]


def chain(labels):
    return sa.Neighbors({"from": labels[:-1], "to": labels[1:]}, symmetric=True)


def test_browns_statistics_are_those_of_the_paper():
    data = places.area_data(60)
    model, mse = 4 + data["x"], 1.0
    found = sa.diagnose(as_estimates(data, model, mse), direct_of(data)[::-1], independent=True)
    table, line = found.table.set_index("check"), found.details["bias"].iloc[0]

    wald = ((data["y"] - model) ** 2 / (data["v"] + mse)).sum()
    assert table.loc["goodness_of_fit", "statistic"] == pytest.approx(wald)
    assert table.loc["goodness_of_fit", "p_value"] == pytest.approx(stats.chi2.sf(wald, 60))

    ratio = np.sqrt(mse / data["v"])
    z = 1.959964 / (1 + ratio) * np.sqrt(1 + ratio**2)
    apart = ((data["y"] - model).abs() > z * (np.sqrt(mse) + np.sqrt(data["v"]))).sum()
    assert table.loc["coverage", "statistic"] == pytest.approx(1 - apart / 60)
    assert table.loc["coverage", "p_value"] == pytest.approx(stats.binom.sf(apart - 1, 60, 0.05))

    design = np.column_stack([np.ones(60), model])
    inverse = np.linalg.pinv(design)
    beta = inverse @ data["y"]
    scaled = (data["y"] - design @ beta) / (1 - np.diag(design @ inverse))
    covariance, gap = inverse @ np.diag(scaled**2) @ inverse.T, beta - [0, 1]
    p_value = stats.f.sf(gap @ np.linalg.solve(covariance, gap) / 2, 2, 58)
    np.testing.assert_allclose(line[["intercept", "slope"]].astype(float), beta)
    assert line["p_value"] == line["p_value_published"] == pytest.approx(p_value)


def test_shrinkage_is_not_mistaken_for_bias():
    """The best predictor under the true model, which the test as published rejects."""
    data = places.area_data(2_000)
    weight = 4 / (4 + data["v"])
    best = weight * data["y"] + (1 - weight) * (4 + data["x"])
    found = sa.diagnose(as_estimates(data, best, weight * data["v"]), direct_of(data))
    assert found.details["bias"]["p_value_published"].item() < 1e-10
    assert found.doubts.empty


def test_thin_skewed_samples_do_not_condemn_sound_estimates():
    rng = np.random.default_rng(0)
    codes, level = places.codes(400), rng.uniform(20, 60, 400)
    truth = level * (1 + rng.normal(0, 0.05, 400))
    samples = truth[:, None] * rng.lognormal(-0.18, 0.6, (400, 10))
    direct = {
        "area": codes,
        "estimate": samples.mean(1),
        "mse": samples.var(1, ddof=1) / 10,
        "n": 10,
    }
    sound = places.made(codes, level, 0.05)
    assert "coverage" in set(sa.diagnose(sound, direct, known_variances=True).doubts["check"])
    assert sa.diagnose(sound, direct).doubts.empty
    overconfident = places.made(codes, level * (1 + rng.normal(0, 0.15, 400)), 0.05)
    assert {"coverage", "goodness_of_fit"} <= set(
        sa.diagnose(overconfident, direct).doubts["check"]
    )


def test_a_true_model_raises_few_doubts():
    fits = (places.fay_herriot(places.area_data(80, seed)) for seed in range(12))
    tables = pd.concat(checks(fit, neighbors=chain(places.codes(80))) for fit in fits)
    assert set(tables["verdict"]) <= {"ok", "note", "doubt"}
    assert (tables["verdict"] == "doubt").sum() <= 3


@pytest.mark.parametrize(
    ("scale", "shift", "mse", "doubted"),
    [(1, 2, 4, {"bias", "calibration"}), (2, -9, 4, {"bias"}), (1, 0, 0.01, {"coverage"})],
)
def test_faults_are_found(scale, shift, mse, doubted):
    data = places.area_data(400)
    wrong = as_estimates(data, scale * (4 + data["x"]) + shift, mse)
    assert doubted <= set(sa.diagnose(wrong, direct_of(data)).doubts["check"])


def test_calibration_finds_the_region_that_is_off():
    data = places.area_data(200).assign(region=["north", "south"] * 100, size=range(100, 300))
    model = data["truth"] + 3 * (data["region"] == "south")
    by_code = data.set_index("code").iloc[::-1]
    options = {"sizes": by_code["size"], "regions": by_code[["region"]]}
    found = sa.diagnose(as_estimates(data, model, 1), direct_of(data), **options)
    south = data[data["region"] == "south"]
    ratio = (south["y"] @ south["size"]) / (model[south.index] @ south["size"])
    assert found.details["calibration"]["ratio"][1] == pytest.approx(ratio)
    assert "'south'" in found.doubts.set_index("check").loc["calibration", "finding"]


def test_an_outlier_and_its_influence_are_named():
    data = places.area_data(40)
    data.loc[6, ["x", "y"]] = 16, -20
    table = checks(places.fay_herriot(data))
    for check in ("outliers", "influence"):
        assert table.loc[check, "verdict"] == "doubt"
        assert "'07'" in table.loc[check, "finding"]


def test_a_missed_spatial_pattern_is_found():
    data = places.area_data(80)
    data["y"] += 6 * np.sin(np.arange(80) / 6)
    fit = places.fay_herriot(data.sample(frac=1, random_state=0))
    assert checks(fit, neighbors=chain(places.codes(80))).loc["morans_i", "verdict"] == "doubt"
    assert checks(fit).loc["morans_i", "verdict"] == "not run"


def test_morans_moments_are_those_of_every_permutation():
    rng = np.random.default_rng(0)
    dense = rng.uniform(size=(6, 6)) * (rng.uniform(size=(6, 6)) < 0.6) * (1 - np.eye(6))
    values = rng.lognormal(size=6)
    orders = np.array(list(itertools.permutations(values - values.mean())))
    every = 6 / dense.sum() * ((orders @ dense) * orders).sum(1) / (orders**2).sum(1)
    found = morans_i(values, sparse.csr_array(dense))
    np.testing.assert_allclose(found, [every[0], every.mean(), every.var()])


@pytest.mark.parametrize("count", [12, 13, 50, 4_000])
def test_shapiro_wilk_agrees_with_scipy(count):
    values = np.sort(np.random.default_rng(count).standard_t(12, count))
    np.testing.assert_allclose(shapiro_wilk(values), stats.shapiro(values), rtol=1e-4)


def test_skewed_and_uneven_unit_residuals_raise_doubts():
    rng = np.random.default_rng(0)
    fitted = rng.uniform(1, 9, 6_000)
    units = {"area": "01", "fitted": fitted, "residual": fitted * (rng.exponential(size=6_000) - 1)}
    found = sa.diagnose(places.made(["01"], [1], 0.1, details={"residuals": pd.DataFrame(units)}))
    assert found.doubts["check"].tolist() == ["unit_normality", "constant_variance"]


def test_z_scores_can_be_checked_with_a_pencil():
    target, fitted = np.array([[20, 80, 0, np.nan]]), np.array([[28.0, 70, 2, 9]])
    z = constraints.z_scores(target, fitted)
    np.testing.assert_allclose(z, [[2, -2.5, 2 / np.sqrt(0.99), np.nan]])
    row = constraints.by_table([constraints.tally("t", target, fitted, z)]).iloc[0]
    assert (row["tae"], row["standardized_error"], row["misfit_cells"]) == (20, 0.2, 3)


def test_weights_are_checked_table_by_table():
    weights = places.weights()
    found = sa.diagnose(weights)
    assert found.details["tables"]["tae"].sum() == pytest.approx(weights.fit["tae"].sum())
    assert "'03'" in found.doubts.set_index("check").loc["area_fit", "finding"]
    # From age alone, half of the old have a car: 35, 25 and 10, against 40, 20 and 50.
    assert found.details["left_out"].set_index("table").loc["car", "tae"] == pytest.approx(100)
    assert "left_out" not in sa.diagnose(weights, leave_out=False).details


@pytest.mark.parametrize("level", ["area", "tract"])
def test_a_sample_of_refits_gives_those_areas_what_all_the_refits_do(monkeypatch, level):
    everyone, _, sample, _ = jobs.town(areas=40, households=20)
    tables = {name: jobs.crosstab(everyone, name) for name in ("car", "size")}
    tables["tenure"] = sa.Table(jobs.crosstab(everyone, "tenure", level), level=level)
    weights = sa.reweight(sa.Survey(sample), sa.Constraints(tables, jobs.geography_of(everyone)))
    whole = sa.diagnose(weights, leave_out="sample").details["left_out_cells"]
    assert whole["table"].nunique() == 3
    monkeypatch.setattr(constraints, "TRIFLING_ENTRIES", 0)
    monkeypatch.setattr(constraints, "LEAST_AREAS", 6)
    found = sa.diagnose(weights, leave_out="sample")
    some = found.details["left_out_cells"]
    both = some.merge(whole, on=["area", "table", "category"])
    assert 0 < len(both) == len(some) < len(whole) / 3
    np.testing.assert_allclose(both["fitted_x"], both["fitted_y"], atol=1e-5)
    assert "in a sample of" in " ".join(found.table["finding"])


@pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
def test_weights_are_scored_in_blocks_as_their_cells_would_be(monkeypatch):
    everyone, _, sample, _ = jobs.town()
    car = jobs.crosstab(everyone, "car")
    tables = {
        "car": car.assign(yes=car["yes"].mask(car.index == 2)),
        "size": jobs.crosstab(everyone, "size"),
        "income": everyone.groupby("area", as_index=False)["income"].sum(),
        "tenure": sa.Table(jobs.crosstab(everyone, "tenure", "tract"), level="tract"),
    }
    tables = sa.Constraints(tables, jobs.geography_of(everyone))
    weights = sa.reweight(sa.Survey(sample), tables, bounds=(0.9, 1.1))
    cells = weights.cells().dropna(subset="target").astype({"table": str})
    size = cells.groupby(["table", "area"], observed=True)["target"].transform("sum")
    share = np.clip(cells["target"] / size, 1 / size, 1 - 1 / size)
    z = cells["error"] / np.sqrt(size * share * (1 - share))

    monkeypatch.setattr(sa.Weights, "cells", None)
    monkeypatch.setattr(constraints, "BLOCK_CELLS", 10)
    monkeypatch.setattr(constraints, "MOST_MISFITS", 7)
    found = sa.diagnose(weights, leave_out=False).details
    by_table = found["tables"].set_index("table").sort_index()
    for column, values, how in [
        ("cells", z, "count"),
        ("total", cells["target"], "sum"),
        ("tae", cells["error"].abs(), "sum"),
        ("mean_squared_z", z**2, "mean"),
        ("largest_z", z.abs(), "max"),
        ("misfit_cells", z.abs() > 1.959964, "sum"),
    ]:
        np.testing.assert_allclose(by_table[column], values.groupby(cells["table"]).agg(how))
    assert by_table["misfit_cells"].sum() > 7
    worst = cells.assign(z=z).loc[z.abs().nlargest(7).index, found["misfits"].columns]
    assert found["misfits"].iloc[:, :4].to_numpy().tolist() == worst.iloc[:, :4].to_numpy().tolist()
    np.testing.assert_allclose(found["misfits"].iloc[:, 4:], worst.iloc[:, 4:])


def test_checks_that_cannot_run_say_why():
    table = checks(places.made(["a", "b"], [1, 2], 0.1))
    assert table["verdict"].tolist() == ["not run"]
    assert "direct=" in table["finding"].item()


def test_bad_input_is_refused():
    fit = places.fay_herriot(places.area_data())
    for arguments, options, message in [
        ([fit.table], {}, "but got DataFrame"),
        ([[fit, fit]], {}, "use compare"),
        ([fit, places.made(["x"], [1], 0.1)], {}, "cannot be found"),
        ([fit], {"sizes": pd.Series({"01": 5})}, "'02'"),
        ([fit], {"alpha": 5}, "alpha"),
        ([places.weights(), fit], {}, "checking estimates"),
    ]:
        with pytest.raises(sa.InputError, match=message):
            sa.diagnose(*arguments, **options)


STEP = """
[steps.model]
method = "fay_herriot"
options = {formula = "y ~ x", data = "areas.csv", area = "code", variance = "v"}
"""


def test_a_job_diagnoses_a_step(job, tmp_path):
    text = f'method = "diagnose"\noptions.result = {{step = "model"}}\n{STEP}'
    assert job(text, areas=places.area_data()).code == 0
    assert "goodness_of_fit" in set(pd.read_csv(tmp_path / "results/diagnostics.csv")["check"])


def test_a_job_scores_a_step_against_a_truth(job, tmp_path):
    data = places.area_data()
    text = 'method = "compare"\n[options]\ntruth = "truth.csv"\nmethods.model = {step = "model"}\n'
    assert job(text + STEP, areas=data, truth=data[["code", "truth"]]).code == 0
    error = (places.fay_herriot(data).table["estimate"] - data["truth"]).abs().mean()
    overall = pd.read_csv(tmp_path / "results/overall.csv")
    assert overall["mean_absolute_error"].item() == pytest.approx(error)


def test_a_job_runs_a_study(job, tmp_path):
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(20), 50)
    x = rng.normal(size=20)[area]
    y = 30 + 4 * x + rng.normal(size=20)[area] + rng.normal(0, 6, 1000)
    text = """
    method = "compare"
    indicators = [{kind = "mean", column = "y"}]
    [options]
    population = "people.csv"
    area = "area"
    strata = "area"
    sample = 8
    replicates = 6
    methods.direct = "direct"
    methods.model = {method = "fay_herriot", formula = "direct ~ x"}
    """
    assert job(text, people=pd.DataFrame({"area": area, "x": x, "y": y})).code == 0
    direct, model = pd.read_csv(tmp_path / "results/overall.csv")["relative_rmse"]
    assert model < 0.8 * direct


@pytest.mark.parametrize("noise", [0.9, 1.0, 1.25, 1.6])
def test_a_verdict_agrees_with_its_words(noise):
    rng, labels = np.random.default_rng(0), places.codes(60)
    model = places.made(labels, np.linspace(10, 20, 60), 1e-3)
    for _ in range(5):
        values = 15 + (np.linspace(-5, 5, 60) + rng.normal(0, 1, 60)) * noise
        direct = pd.DataFrame({"area": labels, "estimate": values, "mse": 1.0})
        checks = sa.diagnose(model, direct).table.set_index("check")
        for check, pattern in [
            ("goodness_of_fit", r"average ([\d.]+) .* up to ([\d.]+\d)"),
            ("coverage", r"ones in (\d+) .* up to (\d+)"),
        ]:
            found, most = map(float, re.search(pattern, checks.loc[check, "finding"]).groups())
            assert (checks.loc[check, "verdict"] == "ok") == (found <= most)
        slope, low, high = map(float, re.findall(r"\d\.\d\d", checks.loc["bias", "finding"])[:3])
        assert checks.loc["bias", "verdict"] == "doubt" or low <= slope <= high
