import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import smallarea as sa
from smallarea.unit.fitting.gibbs import Sampler
from support.populations import case, scores, true_values

QUICK = {"draws": 40, "warmup": 30}


def terms(frame):
    return np.column_stack([np.ones(len(frame)), frame["x"]])


@pytest.mark.parametrize("responses", [["z"], ["z", "spent"]])
def test_the_per_area_mean_has_the_t_distribution_of_the_paper(responses):
    survey, census = case(areas=2, units=30, each=9, unsampled=0)
    options = {"model": "per_area", "draws": 20_000, "keep_draws": True}
    fit = sa.bayes_predict(f"{' + '.join(responses)} ~ x", survey, census, **options)
    own = survey.data[survey.data["area"] == "01"]
    rest = census[(census["area"] == "01") & ~census["id"].isin(own["id"])]
    x, total, freedom = terms(own), terms(rest).sum(axis=0), 9 - 2 - len(responses) + 1
    for row, response in enumerate(responses):
        beta, (squares,), *_ = np.linalg.lstsq(x, own[response], rcond=None)
        spread = squares / freedom * (len(rest) + total @ np.linalg.solve(x.T @ x, total))
        exact = stats.t(freedom, (own[response].sum() + total @ beta) / 30, np.sqrt(spread) / 30)
        assert stats.kstest(fit.draws[row], exact.cdf).statistic < 0.012
        ends = fit.table.loc[row, ["lower", "upper"]].to_numpy(float)
        assert_allclose(exact.cdf(ends), [0.025, 0.975], atol=0.004)


def integrated_posterior(people, rest):
    """Moments of the variances and of the first area's total, on a grid of the two variances."""
    x, y = terms(people), people["z"].to_numpy()
    same = np.equal.outer(people["area"].to_numpy(), people["area"].to_numpy())
    prior_scale = np.sqrt(np.linalg.lstsq(x, y, rcond=None)[1][0] / len(y))
    units, link, rows = np.geomspace(0.05, 1.5, 120), (people["area"] == "01") * len(rest), []
    for ratio in np.geomspace(1e-7, 1e3, 150):
        inverse = np.linalg.inv(np.eye(len(y)) + ratio * same)
        covariance = np.linalg.inv(x.T @ inverse @ x)
        beta = covariance @ x.T @ inverse @ y
        residuals, pull = y - x @ beta, ratio * link.to_numpy() @ inverse
        deviation = np.sqrt(ratio * units)
        logs = np.linalg.slogdet(inverse)[1] / 2 + np.linalg.slogdet(covariance)[1] / 2
        logs -= (len(y) - 2) / 2 * np.log(units) + residuals @ inverse @ residuals / (2 * units)
        logs += np.log(stats.t.pdf(deviation / prior_scale, 2) * deviation)
        gap = terms(rest).sum(axis=0) - pull @ x
        mean = terms(rest).sum(axis=0) @ beta + pull @ residuals
        spread = len(rest) + ratio * (len(rest) ** 2 - pull @ link) + gap @ covariance @ gap
        rows.append([logs, deviation, units, mean + 0 * units, mean**2 + spread * units])
    logs, *values = np.swapaxes(rows, 0, 1)
    return [np.average(value, weights=np.exp(logs - logs.max())) for value in values]


@pytest.mark.parametrize("effect", [0.0, 0.5])
def test_the_chains_agree_with_numerical_integration(effect):
    survey, census = case(areas=8, units=40, each=6, unsampled=0, effect=effect)
    fit = sa.bayes_predict("z ~ x", survey, census, sa.Total("z"), draws=10_000, chains=50, thin=1)
    own = survey.data[survey.data["area"] == "01"]
    rest = census[(census["area"] == "01") & ~census["id"].isin(own["id"])]
    deviation, unit, total, square = integrated_posterior(survey.data, rest)
    found = np.sqrt(fit.recipe["model"]["area_covariance"]).mean()
    assert found == pytest.approx(deviation, rel=0.025)
    assert fit.parameters["unit_variance"] == pytest.approx(unit, rel=0.01)
    variance = square - total**2
    assert fit.table["estimate"][0] == pytest.approx(own["z"].sum() + total, abs=variance**0.5 / 30)
    assert fit.table["mse"][0] == pytest.approx(variance, rel=0.05)
    assert fit.parameters["r_hat"] < 1.02
    assert fit.parameters["effective_sample_size"] > 1_500


def test_two_responses_recover_their_covariances():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(1_000), 8)
    between, within = np.array([[1.0, -30], [-30, 2_500]]), np.array([[2.0, 70], [70, 10_000]])
    values = rng.multivariate_normal([5, 0], between, 1_000)[area]
    people = pd.DataFrame(values + rng.multivariate_normal([0, 0], within, len(area)))
    people = people.set_axis(["a", "b"], axis=1).assign(area=area)
    census, options = pd.DataFrame({"area": [-1], "people": 20_000}), {"partial_census": True}
    survey = sa.Survey(people, area="area")
    fit = sa.bayes_predict("a + b ~ 1", survey, census, count="people", **options, **QUICK)
    assert_allclose(fit.parameters["area_covariance"], between, rtol=0.2)
    assert_allclose(fit.parameters["unit_covariance"], within, rtol=0.07)
    assert_allclose(fit.population(census)[["a", "b"]].cov(), within, rtol=0.1)


def burdened(frame, weights):
    return np.average(frame["spent"] > 0.1 * frame["income"], weights=weights)


@pytest.mark.parametrize(("model", "unsampled"), [("hierarchical", 25), ("per_area", 0)])
def test_credible_intervals_cover(model, unsampled):
    figures = [
        sa.Mean("spent"),
        sa.Poverty("income", 15, 1),
        sa.Gini("income"),
        sa.Ratio("spent", "income"),
    ]

    def method(survey, census, seed):
        options = {"transform": {"income": "log"}, "draws": 79, "warmup": 50, "seed": seed}
        formula = "income + spent ~ x + kind"
        return sa.bayes_predict(formula, survey, census, *figures, model=model, **options)

    coverage, _ = scores(method, figures, 1, areas=400, units=50, each=20, unsampled=unsampled)
    assert coverage.between(0.92, 0.98).all()


@pytest.mark.parametrize("has_sample", [True, False])
@pytest.mark.parametrize("model", ["hierarchical", "per_area"])
def test_the_written_copies_are_those_behind_the_estimates(tmp_path, model, has_sample):
    survey, people = case(areas=4, units=30, unsampled=0)
    census = people if has_sample else people[~people["id"].isin(survey.data["id"])]
    figures = [
        sa.Gini("income", size="members"),
        sa.Custom(["income", "spent"], burdened),
        sa.Poverty("spent", "members"),
        sa.Total("spent"),
    ]
    options = {"transform": {"income": "log"}, "shift": {"income": 2}, "keep_draws": True, **QUICK}
    options |= {"model": model, "census_has_sample": has_sample}
    sa.bayes_predict("income + spent ~ x", survey, census, *figures, **options).save(tmp_path / "s")
    fit = sa.load(tmp_path / "s")
    fit.write(tmp_path / "copies.parquet", census=census, copies=3, keep="id")
    copies = pd.read_parquet(tmp_path / "copies.parquet")
    for number, copy in copies.groupby("copy"):
        assert sorted(copy["id"]) == sorted(people["id"])
        assert_allclose(true_values(copy, *figures), fit.draws[:, number - 1], rtol=1e-9)
        observed = copy[copy["observed"]].sort_values("id")
        assert_allclose(observed["income"], survey.data.sort_values("id")["income"])
    third = copies[copies["copy"] == 3].drop(columns="copy").reset_index(drop=True)
    assert_frame_equal(fit.population(census, 3, keep="id"), third, check_dtype=False)


def test_copies_do_not_depend_on_the_order_of_the_census():
    survey, census = case(areas=4, units=30)
    fit = sa.bayes_predict("z ~ kind", survey, census, **QUICK)
    shuffled = census.sample(frac=1, random_state=0)
    assert_frame_equal(fit.population(shuffled, keep="id"), fit.population(census, keep="id"))
    with pytest.raises(sa.InputError, match="more than the 40 drawn"):
        fit.population(census, 41)
    with pytest.raises(sa.InputError, match="give census= again"):
        fit.write("copies.csv", copies=2)


def test_areas_that_the_per_area_model_cannot_serve_say_why():
    survey, census = case(areas=5)
    people = survey.data
    only_owners = (people["area"] != "02") | (people["kind"] == "own")
    people = pd.concat([people[only_owners & (people["area"] != "03")], census.iloc[160:163]])
    # Where the census has no renters either, the term is not needed.
    census, people = (
        f.assign(kind=f["kind"].mask(f["area"] == "04", "own")) for f in (census, people)
    )
    with pytest.warns(sa.SmallAreaWarning, match="3 of 5 areas: '02', '03', '05'"):
        fit = sa.bayes_predict(
            "z ~ x + kind", sa.Survey(people, area="area"), census, model="per_area", levels="all"
        )
    few = "too few records"
    assert fit.table["status"].tolist() == ["ok", "collinear", few, "ok", few]
    assert fit.table["estimate"].notna().tolist() == [True, False, False, True, False]
    assert fit.details["estimates_all"]["status"].tolist() == ["undefined"]
    copy = fit.population(census)
    assert copy["z"].isna().equals(copy["area"].isin(["02", "03", "05"]) & ~copy["observed"])


def test_chains_that_disagree_are_warned_of(monkeypatch):
    monkeypatch.setattr(Sampler, "_area", lambda self, rng, area, *rest: area)
    with pytest.warns(sa.SmallAreaWarning, match="chains disagree.*area_variance"):
        assert not sa.bayes_predict("z ~ x", *case(), **QUICK).complete


def test_skewed_residuals_are_warned_of():
    with pytest.warns(sa.SmallAreaWarning, match="skewness.*transform='log'"):
        sa.bayes_predict("income ~ x", *case(each=40), sa.Poverty("income", 15), **QUICK)


@pytest.mark.parametrize(
    ("formula", "indicators", "options", "message"),
    [
        ("z + z ~ x", [], {}, "twice"),
        ("z ~ x", [sa.Share("z")], {}, "no categories"),
        ("z ~ x", [], {"transform": {"y": "log"}}, "the responses are 'z'"),
        ("z ~ x", [], {"draws": 5}, "at least 40"),
        ("z ~ x + z", [], {}, "fits 'z' exactly"),
        ("z ~ x", [sa.Ratio("z", "rooms")], {}, "no column 'rooms' in the census"),
        ("z ~ poly(x, 11)", [], {"model": "per_area", "check": False}, "12 of 12 areas"),
    ],
)
def test_what_it_cannot_do_is_refused(formula, indicators, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.bayes_predict(formula, *case(), *indicators, **options)


def test_the_per_area_model_says_when_its_intervals_are_in_doubt():
    options = {"model": "per_area", "draws": 200}
    survey, census = case(areas=3, each=6, unsampled=0)
    assert sa.bayes_predict("z ~ x", survey, census, **options).complete
    fit = sa.bayes_predict("income ~ x", survey, census, transform="log", **options)
    assert not fit.complete
    assert "fewer than 10 records" in fit.uncertainty
    assert_allclose(fit.table["mse"] ** 0.5 * 3.92, fit.table.eval("upper - lower"), rtol=1e-4)
