"""Amounts that are not lognormal: zeros, losses, steps, uneven spread and curves."""

import numpy as np
import pytest

import smallarea as sa
from support.surveys import KNOWN, by_area, households, judged, unevenly


def best(frame, rng, *indicators, formula="y ~ x", **options):
    survey = sa.Survey(frame.groupby("area").sample(25, random_state=rng), area="area")
    return sa.empirical_best(formula, survey, frame[KNOWN], *indicators, draws=100, **options)


SHAPES = {
    "normal": (lambda f, rng: f["z"] - 3, "none"),
    "lognormal": (lambda f, rng: np.exp(2 * f["z"]), "log"),
    "losses": (lambda f, rng: np.exp(f["z"]) - 12, "log"),
    "squares": (lambda f, rng: (f["z"] - 0.5) ** 2, "box_cox"),
    "two tails": (lambda f, rng: np.sinh(2 * (f["z"] - 3)), "rank"),
    "zeros": (lambda f, rng: f["y"] * (rng.logistic(size=len(f)) < 3 * f["fixed"] - 8), "log"),
    "steps": (lambda f, rng: np.clip(np.round(3 * f["z"]), 6, 12), None),
    "long low tail": (lambda f, rng: np.exp(f["fixed"] - rng.exponential(0.6, len(f))), None),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_auto_finds_the_scale_and_gives_right_means_and_rates(shape):
    frame, rng = households(0, areas=120, blocks=8)
    frame["y"], kind = SHAPES[shape][0](frame, rng), SHAPES[shape][1]
    line = frame["y"].quantile(0.35) + 0.01
    fit = best(frame, rng, sa.Mean("y"), sa.Poverty("y", line), transform="auto")
    assert kind in (None, fit.parameters["transform"])
    assert ("nonzero_coefficients" in fit.details) == (shape == "zeros")
    for at, values in enumerate([frame["y"], frame["y"] < line]):
        rows, truth = fit.table[at::2], by_area(frame, values)
        assert abs(rows["estimate"].mean() - truth.mean()) < 0.05 * values.std()
        assert ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean() > 0.88


def test_zeros_get_a_part_of_their_own_under_a_shifted_log():
    frame, rng = households(1, areas=100, blocks=8)
    frame["y"] *= 1_000 * (rng.random(len(frame)) > 0.08)
    bias, covered, _ = judged([best(frame, rng, shift=1)], [by_area(frame, frame["y"])])
    assert abs(bias) < 0.04
    assert covered > 0.9
    with pytest.warns(sa.SmallAreaWarning, match="transform='auto'|as zero"):
        published = best(frame, rng, shift=1, errors="normal")
    assert judged([published], [by_area(frame, frame["y"])])[0] > 1
    assert "reliable" not in set(published.table["reliability"])


def test_prediction_follows_residuals_that_are_not_normal():
    frame, rng = households(2, areas=120, blocks=8)
    frame["y"] = np.exp(
        frame["fixed"] + np.where(rng.random(len(frame)) < 0.1, 4, 0.5) * frame["e"]
    )
    poor, truth = sa.Poverty("y", 10), [by_area(frame, frame["y"] < 10)]
    followed, normal = (best(frame, 0, poor, errors=errors) for errors in ("auto", "normal"))
    assert abs(judged([followed], truth)[0]) < 0.08
    assert judged([normal], truth)[0] > 0.3


def test_the_spread_follows_the_covariates():
    frame, _ = households(3, areas=80, blocks=10)
    frame["y"] = np.exp(frame["fixed"] + (0.6 + frame["urban"]) * frame["e"])
    gini = sa.Gini("y")
    truth = [gini.measures(frame)[0].values(np.ones(len(frame)), frame["area"].to_numpy(), 80)]
    options = {"formula": "y ~ x + urban", "bootstrap": 40}
    followed, normal = (best(frame, 0, gini, errors=e, **options) for e in ("auto", "normal"))
    bias, covered, error = judged([followed], truth)
    assert abs(bias) < 0.03
    assert covered > 0.88
    assert error < 0.6 * judged([normal], truth)[2]


def test_counts_that_are_mostly_zero_or_one_give_means_but_no_reliable_quantile():
    frame, rng = households(4, areas=100, blocks=8, area_sd=0.5)
    frame["y"] = rng.poisson(np.exp(frame["z"] - 3.8))
    bias, covered, _ = judged([best(frame, rng, transform="auto")], [by_area(frame, frame["y"])])
    assert abs(bias) < 0.08
    assert covered > 0.88
    with pytest.warns(sa.SmallAreaWarning, match="One value of 'y'"):
        assert not best(frame, rng, sa.Quantile("y", 0.9), transform="auto").complete


def test_small_areas_vary_more_where_the_survey_shows_it():
    frame, rng = households(5, areas=150, blocks=30, each=10, area_sd=0.03, block_sd=0.5)
    frame = frame[frame["block"] % 30 < np.where(frame["area"] % 2, 2, 30)]
    survey = unevenly(frame, rng, np.where(frame["area"] % 2, 0.2, 0.03))
    table = sa.empirical_best("z ~ x", survey, frame[KNOWN], transform="auto", draws=100).table
    truth = by_area(frame, frame["z"])
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    assert min(covered[::2].mean(), covered[1::2].mean()) > 0.88
    assert table["mse"][::2].mean() < 0.7 * table["mse"][1::2].mean()


def test_a_learner_finds_a_curve_and_keeps_honest_intervals():
    neighbors = pytest.importorskip("sklearn.neighbors")
    frame, rng = households(6, areas=80, blocks=8, area_sd=0.15)
    frame["x"] += rng.normal(0, 0.7, 80)[frame["area"]]
    frame["y"] = frame["fixed"] + 1.5 * np.cos(2 * frame["x"]) + frame["e"]
    truth, options = [by_area(frame, frame["y"])], {"transform": "none", "check": False}
    linear = judged([best(frame, 0, **options)], truth)[2]
    # The second has no residual at all on the records that it has seen.
    for learner in ("boosting", neighbors.KNeighborsRegressor(20, weights="distance")):
        _, covered, error = judged([best(frame, 0, learner=learner, **options)], truth)
        assert error < 0.65 * linear
        assert covered > 0.88
    with pytest.raises(sa.InputError, match="no learner="):
        best(frame, 0, learner="ridge", mse="bootstrap")
