"""Weights, clusters and few areas, in every unit-level model, against known truth."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.surveys import KNOWN, by_area, households, in_blocks, judged, unevenly

pytestmark = pytest.mark.filterwarnings("ignore:The (area )?variance")
LOW = sa.Poverty("z", 2.6)
#: Each model, with the column whose area means it estimates.
MODELS = {
    "nested_error": (lambda *a, **k: sa.nested_error("z ~ x", *a, **k), "z"),
    "empirical_best": (
        lambda *a, **k: sa.empirical_best("z ~ x", *a, LOW, transform=None, **k),
        "low",
    ),
    "bootstrap": (
        lambda *a, **k: sa.empirical_best("z ~ x", *a, LOW, transform=None, mse="bootstrap", **k),
        "low",
    ),
    "ell": (lambda *a, **k: sa.ell("z ~ x", *a, LOW, transform=None, draws=80, **k), "low"),
    "m_quantile": (lambda *a, **k: sa.m_quantile("z ~ x", *a, LOW, bootstrap=25, **k), "low"),
    "bayes_predict": (
        lambda *a, **k: sa.bayes_predict("z ~ x", *a, LOW, draws=80, warmup=40, **k),
        "low",
    ),
    "logit_mixed": (lambda *a, **k: sa.logit_mixed("low ~ x", *a, **k), "low"),
}
each_model = pytest.mark.parametrize("name", MODELS)


def study(name, trials, **options):
    model, column = MODELS[name]
    results = [model(survey, census, **options) for survey, census, _ in trials]
    return judged(results, [by_area(frame, frame[column]) for *_, frame in trials])


@pytest.fixture(scope="module")
def favoring_low_values():
    frames = [households(seed, areas=90, blocks=8) for seed in range(2)]
    return [
        (unevenly(f, rng, np.where(f["z"] < 2.8, 0.24, 0.08)), f[KNOWN], f) for f, rng in frames
    ]


@each_model
def test_weights_undo_a_design_that_favors_low_values(name, favoring_low_values):
    bias, covered, _ = study(name, favoring_low_values)
    assert abs(bias) < (0.01 if name == "nested_error" else 0.06)
    assert 0.91 < covered < 0.995
    ignored = study(name, favoring_low_values[:1], weighted=False, check=False)[0]
    assert abs(ignored) > (0.04 if name == "nested_error" else 0.3)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "logit_mixed"])
def test_weights_reach_the_variances(name):
    frame, rng = households(2, areas=80, blocks=10)
    survey = unevenly(frame, rng, np.where(frame["e"].abs() > 0.5, 0.3, 0.1))
    fit = MODELS[name][0](survey, frame[KNOWN])
    if name == "m_quantile":
        assert fit.table["estimate"].mean() == pytest.approx(frame["low"].mean(), rel=0.07)
    else:
        assert fit.parameters["unit_variance"] == pytest.approx(0.25, rel=0.07)
    assert "use the survey's weights" in fit.uncertainty


@pytest.mark.parametrize("has_codes", [True, False])
@each_model
def test_a_declared_cluster_reaches_the_intervals(name, has_codes):
    trials, columns = [], KNOWN if has_codes else ["area", "x"]
    for frame, rng in (households(seed, areas=70, each=10, block_sd=0.4) for seed in (3, 4)):
        survey = sa.Survey(in_blocks(frame, rng), area="area", psu="block")
        trials.append((survey, frame[columns], frame))
    assert study(name, trials)[1] > 0.9
    if name in ("nested_error", "logit_mixed"):
        assert study(name, trials, clustered=False)[1] < 0.88


def test_the_censuss_cluster_codes_tell_of_the_unsampled_neighbors():
    frame, rng = households(5, areas=150, blocks=5, area_sd=0.1, block_sd=0.5)
    survey = sa.Survey(in_blocks(frame, rng), area="area", psu="block")
    texts = frame[KNOWN].astype({"block": str})
    known, unknown = (MODELS["empirical_best"][0](survey, c) for c in (texts, frame[["area", "x"]]))
    truth = [by_area(frame, frame["low"])]
    assert judged([known], truth)[2] < 0.92 * judged([unknown], truth)[2]
    assert judged([known], truth)[1] > 0.92
    assert known.parameters["cluster_variance"] == pytest.approx(0.25, rel=0.3)
    simulated = MODELS["empirical_best"][0](survey, texts, closed_form=False)
    gaps = (simulated.table["estimate"] - known.table["estimate"]) / np.sqrt(known.table["mse"])
    assert gaps.abs().max() < 0.2
    assert simulated.table["mse"].sum() == pytest.approx(known.table["mse"].sum(), rel=0.15)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1"])
def test_a_value_that_a_households_members_share(formula):
    frame, rng = households(6, areas=60, blocks=40, each=4, area_sd=0.4, block_sd=0.4)
    frame["y"] = np.exp(frame.groupby("block")["z"].transform("mean"))
    survey = sa.Survey(in_blocks(frame, rng, blocks=5, each=4), area="area", psu="block")
    fit = sa.empirical_best(formula, survey, frame[KNOWN], check=False)
    bias, covered, _ = judged([fit], [by_area(frame, frame["y"])])
    assert abs(bias) < 0.06
    assert covered > 0.88


def test_replicate_weights_show_clusters_that_the_survey_does_not_name():
    frame, rng = households(7, areas=100, each=10, block_sd=0.4)
    records = in_blocks(frame, rng, blocks=4).assign(w=1.0)
    halves = rng.choice([0.5, 1.5], (frame["block"].max() + 1, 30))[records["block"]]
    records = pd.concat([records, pd.DataFrame(halves, records.index).add_prefix("r")], axis=1)
    declared = sa.Survey(records, "w", area="area", replicates=r"r\d+", replicate_scale=4 / 30)
    named, plain = (sa.Survey(records, area="area", psu=psu) for psu in ("block", None))
    found, right, wrong = (
        sa.nested_error("z ~ x", survey, frame).table["mse"].mean()
        for survey in (declared, named, plain)
    )
    assert wrong < 0.7 * found
    assert found == pytest.approx(right, rel=0.3)


def test_one_cluster_an_area_is_not_rated_reliable():
    frame, rng = households(8, block_sd=0.3)
    survey = sa.Survey(in_blocks(frame, rng, blocks=1), area="area", psu="block")
    fit = sa.nested_error("z ~ x", survey, frame)
    assert "reliable" not in set(fit.table["reliability"])
    drawn = MODELS["empirical_best"][0](survey, frame[KNOWN])
    assert judged([drawn], [by_area(frame, frame["low"])])[1] > 0.88


def test_an_area_that_is_nearly_all_sampled_has_the_right_remainder():
    """The few who were left out are the well off, whom the weighted mean does not describe."""
    frame, rng = households(9, areas=120, blocks=5)
    survey = unevenly(frame, rng, np.where(frame["e"] < 0.2, 0.98, 0.6))
    fit, truth = sa.nested_error("z ~ x", survey, frame), by_area(frame, frame["z"])
    bias, covered, _ = judged([fit], [truth])
    assert abs(bias * truth.mean()) < 0.005  # The weighted mean's remainder would be 0.06 off.
    assert covered > 0.92


@pytest.mark.parametrize("name", ["empirical_best", "logit_mixed"])
def test_areas_that_were_sampled_more_do_not_speak_for_the_others(name):
    frame, rng = households(10, areas=200, blocks=5, area_sd=0.3)
    level = frame.groupby("area")["z"].transform("mean")
    survey = unevenly(frame, rng, np.clip(0.06 * np.exp(-4 * (level - 3)), 0.01, 0.5))
    assert (
        abs(judged([MODELS[name][0](survey, frame[KNOWN])], [by_area(frame, frame["low"])])[0])
        < 0.07
    )


@pytest.mark.parametrize("name", ["nested_error", "empirical_best", "logit_mixed"])
def test_intervals_cover_with_few_areas_even_where_the_variance_is_estimated_as_zero(name):
    frames = [households(seed, areas=12, blocks=6, area_sd=0.15) for seed in range(14)]
    surveys = [
        sa.Survey(f.groupby("area").sample(8, random_state=r), area="area") for f, r in frames
    ]
    model, column = MODELS[name]
    results = [model(s, f[KNOWN], check=False) for s, (f, _) in zip(surveys, frames, strict=True)]
    assert any(result.parameters["area_variance"] == 0 for result in results)
    assert judged(results, [by_area(f, f[column]) for f, _ in frames])[1] > 0.92


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_rare_outcome_is_not_overstated_and_its_intervals_reach_zero(is_weighted):
    frame, rng = households(11, areas=150, blocks=5)
    frame["ill"], frame["days"] = (
        1 * (rng.random(len(frame)) < 0.01),
        rng.geometric(0.1, len(frame)) ** 2,
    )
    survey = unevenly(frame, rng, np.where(is_weighted & (frame["z"] < 3), 0.15, 0.07))
    fit = sa.logit_mixed("ill ~ x + days", survey, frame.drop(columns="ill"), check=False)
    national = np.average(survey.data["ill"], weights=survey.weights)
    assert fit.table["estimate"].mean() == pytest.approx(national, rel=0.2)
    assert judged([fit], [by_area(frame, frame["ill"])])[1] > 0.94
    assert (fit.table["lower"] == 0).mean() > 0.8


def test_a_weighted_posterior_redraws_its_copies_after_saving(tmp_path, favoring_low_values):
    survey, census, _ = favoring_low_values[0]
    run = partial(sa.bayes_predict, transform="auto", draws=40, warmup=30, keep_draws=True)
    run("y ~ x", survey, census).save(tmp_path / "saved")
    fit = sa.load(tmp_path / "saved")
    assert_allclose(fit.population(census, 2).groupby("area")["y"].mean(), fit.draws[:, 1])


@each_model
def test_a_census_that_measures_a_covariate_otherwise_is_not_rated_reliable(
    name, favoring_low_values
):
    survey, census, _ = favoring_low_values[0]
    with pytest.warns(sa.SmallAreaWarning, match="may not measure the same thing"):
        fit = MODELS[name][0](survey, census.assign(x=census["x"] - 1))
    assert "reliable" not in set(fit.table["reliability"])
