"""What real surveys have: later stages, hidden clusters, gaps, empty subgroups and tiny samples."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support import designs


def test_two_stages_give_an_unbiased_variance_over_every_possible_sample():
    values = np.random.default_rng(0).normal(10, 3, (3, 3))
    pairs, totals, variances = list(itertools.combinations(range(3), 2)), [], []
    for towns, *homes in itertools.product(pairs, pairs, pairs):
        rows = [(t, values[t, h]) for t, own in zip(towns, homes, strict=True) for h in own]
        data = pd.DataFrame(rows, columns=["town", "y"]).assign(towns=3, homes=3)
        survey = sa.Survey(data, psu="town", fpc=["towns", "homes"])
        terms = (survey.weight_values * data["y"].to_numpy())[:, None]
        totals.append(terms.sum())
        variances.append(survey.sampling.variance(terms)[0])
    assert np.mean(totals) == pytest.approx(values.sum())
    assert np.mean(variances) == pytest.approx(np.var(totals))


@pytest.mark.parametrize("jackknife", [False, True])
def test_taking_every_cluster_leaves_the_variance_within_them(jackknife):
    y = np.random.default_rng(0).normal(50, 9, 36)
    data = pd.DataFrame({"town": np.arange(36) // 6, "y": y, "w": 15, "towns": 6, "homes": 90})
    as_strata = sa.direct(sa.Survey(data, "w", strata="town", fpc="homes"), sa.Mean("y")).table
    for fpc in ("towns", ["towns", "homes"]):
        survey = sa.Survey(data, "w", psu="town", fpc=fpc)
        table = sa.direct(survey.jackknife() if jackknife else survey, sa.Mean("y")).table
        assert_allclose(table[["mse", "lower"]], as_strata[["mse", "lower"]])
    counted = sa.direct(sa.Survey(data.assign(w=1), "w", psu="town", fpc="towns"), sa.Mean("y"))
    assert counted.table["status"][0] == "fixed by design"


def test_stages_are_checked_and_survive_saving(tmp_path):
    data = pd.DataFrame({"h": list("aaaab"), "town": [1, 1, 2, 2, 3], "N": 9, "M": [5, 5, 7, 8, 4]})
    with pytest.raises(sa.InputError, match=r"'M' must have one value .* varies in '2'"):
        sa.Survey(data, strata="h", psu="town", fpc=["N", "M"])
    with pytest.raises(sa.InputError, match="strata 'b'"):
        sa.Survey(data, strata="h", psu="town", lonely_psu="fail")
    with pytest.raises(sa.InputError, match="Only the last stage"):
        sa.Survey(data, fpc=["N", "M"])
    survey = sa.Survey(
        data.assign(M=8), strata="h", psu="town", fpc=["N", "M"], lonely_psu="average"
    )
    assert survey.psu == "town"
    assert_allclose(survey.weights, [18, 18, 18, 18, 72])
    sa.reweight(survey, sa.Constraints({"h": {"area": ["x"], "a": [3], "b": [4]}})).save(
        tmp_path / "w"
    )
    loaded = sa.load(tmp_path / "w").survey
    assert (loaded.later_fpcs, loaded.lonely_psu) == (("M",), "average")


def test_a_job_names_a_column_for_each_stage(job, tmp_path):
    data = pd.DataFrame({"town": np.arange(12) // 4, "y": np.arange(12.0) ** 2, "N": 5, "M": 10})
    text = """
    method = "direct"
    survey = {data = "homes.csv", psu = ["town"], fpc = ["N", "M"], lonely_psu = "adjust"}
    indicators = [{kind = "total", column = "y"}]
    """
    assert job(text, homes=data).code == 0
    wanted = sa.direct(sa.Survey(data, psu="town", fpc=["N", "M"]), sa.Total("y")).table
    assert_allclose(pd.read_csv(tmp_path / "results/estimates.csv")["mse"], wanted["mse"])


@pytest.mark.parametrize("blurred", [False, True])
def test_replicates_show_how_few_clusters_an_area_has(blurred):
    rng, town = np.random.default_rng(0), np.arange(200 * 3).repeat(8)
    y = rng.normal(0, 4, 600)[town] + rng.normal(0, 4, len(town))
    factors = 1 + 0.5 * rng.choice([-1, 1], (600, 80))[town]
    # Calibrating each replicate gives every record a factor of its own.
    factors *= 1 + blurred * rng.normal(0, 0.01, factors.shape)
    data = pd.DataFrame(factors).add_prefix("r").assign(area=town // 3, y=y)
    survey = sa.Survey(data, area="area", replicates=r"r\d+", replicate_scale="sdr")
    fit = sa.direct(survey, sa.Mean("y"))
    assert fit.details["design"]["degrees_of_freedom"].between(1.7, 2.1).all()
    assert 0.9 <= ((fit.table["lower"] < 0) & (fit.table["upper"] > 0)).mean() <= 0.98
    smoothed = sa.smooth_variances(fit).table
    assert smoothed["mse"].mean() == pytest.approx(16 / 3 + 16 / 24, rel=0.2)


def test_gaps_are_not_taken_for_zeros():
    survey = sa.Survey({"area": "a", "y": [4, np.nan, 6, np.nan], "w": 5}, "w", area="area")
    known = {"areas": {"area": ["a"], "N": [20]}, "size": "N"}
    for kind in (sa.Mean, sa.Total):
        with pytest.raises(sa.InputError, match="gaps as zeros"):
            sa.direct(survey, kind("y", skip_missing=True), **known, estimator="horvitz_thompson")
    total = sa.Total("y", skip_missing=True)
    assert sa.direct(survey, total, **known).table["estimate"][0] == 100
    with pytest.warns(sa.SmallAreaWarning, match="gaps count as zeros"):
        assert sa.direct(survey, total).table["estimate"][0] == 50


def test_a_subgroup_that_a_sampled_area_lacks_has_a_total_of_zero():
    data = {"area": list("aaaabbb"), "sex": list("ffmmfff"), "y": [1, 2, 3, 5, 4, 6, 9], "w": 10}
    survey = sa.Survey(data, "w", area="area")
    fit = sa.direct(survey, sa.Total("y"), sa.Mean("y"), by="sex", areas=["a", "b", "c"])
    rows = fit.table.set_index(fit.keys).sort_index()
    nobody = rows.loc["b", "total(y)", "m"]
    assert (nobody["estimate"], nobody["n"], nobody["reliability"]) == (0, 0, "unreliable")
    assert nobody["upper"] > 40
    assert np.isnan(rows.loc[[("b", "mean(y)", "m"), ("c", "total(y)", "m")], "estimate"]).all()


def test_no_figure_from_a_handful_of_records_is_reliable():
    area = np.repeat(list("abcde"), [1, 4, 9, 10, 60])
    data = pd.DataFrame({"area": area, "y": np.random.default_rng(0).normal(100, 5, len(area))})
    census = {"area": list("abcde"), "N": 1000}
    survey = sa.Survey(data, area="area")
    fit = sa.direct(survey, sa.Mean("y"))
    others = sa.smooth_variances(fit), sa.greg("y ~ 1", survey, census, size="N")
    for result in (fit, fit.rate((40, 60)), fit.benchmark(100, census, size="N"), *others):
        assert result.table["reliability"].tolist() == ["caution"] * 3 + ["reliable"] * 2
    assert (
        fit.aggregate(dict(zip("abcde", "xxxyy", strict=True))).table["reliability"][0]
        == "reliable"
    )


def covered(result, truth):
    table = result.table.dropna(subset="mse")
    return (
        truth[table["area"]]
        .reset_index(drop=True)
        .between(table["lower"].to_numpy(), table["upper"].to_numpy())
        .mean()
    )


def test_smoothed_totals_and_regression_estimates_cover():
    people = designs.population(areas=500, clusters=30, members=4, seed=1)
    survey = designs.survey(people, np.random.default_rng(0), 500 * 4, clustered=True)
    totals = sa.smooth_variances(sa.direct(survey, sa.Total("y")))
    assert 0.925 <= covered(totals, people.groupby("area")["y"].sum()) <= 0.975
    greg = sa.greg("y ~ x + tenure", survey, people)
    smoothed, own = sa.smooth_variances(greg), greg.table["status"] != "synthetic"
    assert 0.925 <= covered(smoothed, people.groupby("area")["y"].mean()) <= 0.975
    assert smoothed.table["mse"][own].std() < greg.table["mse"][own].std()
    assert smoothed.table[~own].equals(greg.table[~own])


@pytest.mark.parametrize("indicator", [sa.Gini("y"), sa.QuintileRatio("y")])
def test_inequality_intervals_allow_for_a_long_tail_that_a_sample_missed(indicator):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"area": np.arange(600).repeat(300), "y": rng.pareto(3, 180_000) + 0.3})
    truth = sa.direct(sa.Survey(people, area="area", psu="area"), indicator).table["estimate"]
    fit = sa.direct(sa.Survey(people[::7], area="area"), indicator)
    assert 0.9 <= covered(fit, truth) <= 0.98
