"""Questions about several areas, against the same algebra on a whole covariance matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, special, stats

import smallarea as sa
from smallarea.results import intervals, standings
from smallarea.results.estimates import grid_keys
from smallarea.results.factors import Factors
from smallarea.results.joint import JointErrors

AREAS = [f"a{at:02}" for at in range(12)]
GROUPS = pd.Series(list("xxxxyyyyyzzz"), AREAS)
SIZES = np.arange(1.0, 13) * 10
KINDS = ["dense", "sparse", "picked", "replicates", "grid"]


def world(kind, seed=0, fit="one", **attributes):
    """Twelve areas by a mean and a total, and the covariance that the errors stand for."""
    rng = np.random.default_rng(seed)
    loadings, own = rng.normal(size=(24, 5)), np.diag(rng.uniform(0.5, 2, 24))
    options = {"fit": fit, "sizes": SIZES.repeat(2), "adds": {"m": "mean", "t": "total"}}
    if kind == "dense":
        errors = JointErrors.of(loadings, **options)
    elif kind == "sparse":
        loadings *= rng.random(loadings.shape) < 0.4
        errors = JointErrors.of(sparse.csr_array(loadings), **options)
    elif kind == "picked":
        picks, long = loadings[:, :2], rng.normal(size=(2, 40)) / 6
        loadings, errors = picks @ long, JointErrors.of(Factors(long, picks), **options)
    elif kind == "replicates":
        draws = loadings @ rng.normal(size=(5, 64)) + rng.normal(size=(24, 64))
        loadings, own = draws / 8, own * 0
        errors = JointErrors.of(replicates=draws.reshape(12, 2, 64), **options)
    else:
        basis, scales, marks = loadings[:12], rng.uniform(1, 2, (12, 2)), rng.normal(size=(2, 3))
        shared = Factors.of_grid(basis, scales, marks, "sampling")
        errors = JointErrors.of(shared, signatures=marks, **options)
        marks = marks / np.linalg.norm(marks, axis=1, keepdims=True)
        loadings = np.kron(basis, marks) * scales.reshape(-1, 1)
        own = np.sqrt(own) @ np.kron(np.eye(12), marks @ marks.T) @ np.sqrt(own)
    covariance = loadings @ loadings.T + own
    keys, estimate = grid_keys(AREAS, ["m", "t"]), rng.normal(50, 6, 24)
    attributes |= {"method": "model", "uncertainty": "Made up.", "errors": errors}
    return sa.Estimates.build(keys, estimate, np.diag(covariance), n=5, **attributes), covariance


def adding(groups=GROUPS):
    member = pd.get_dummies(groups).to_numpy(float).T
    means = member * SIZES / (member @ SIZES)[:, None]
    return np.kron(means, np.diag([1, 0])) + np.kron(member, np.diag([0, 1]))


def assert_is(answer, matrix, estimate, covariance):
    assert_allclose(answer.table["estimate"], matrix @ estimate, atol=1e-10)
    assert_allclose(answer.table["mse"], np.diag(matrix @ covariance @ matrix.T), 1e-6, 1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_sums_and_differences_match_the_whole_matrix(kind, tmp_path):
    fit, covariance = world(kind)
    fit.save(tmp_path / "fit")
    fit, values = sa.load(tmp_path / "fit"), fit.table["estimate"].to_numpy()
    nation = adding(pd.Series("all", AREAS))
    less_nation = np.eye(24) - np.tile(nation, (12, 1))
    less_third = np.eye(24) - np.tile(np.eye(24)[4:6], (12, 1))
    assert_is(fit.aggregate(GROUPS), adding(), values, covariance)
    assert_is(fit.aggregate(GROUPS).aggregate("all"), nation, values, covariance)
    assert_is(fit.difference("all"), less_nation, values, covariance)
    assert_is(fit.difference("a02"), less_third, values, covariance)
    regions = adding() - np.tile(nation, (3, 1))
    assert_is(fit.aggregate(GROUPS).difference("all"), regions, values, covariance)
    chained = fit.difference("all").aggregate(GROUPS, indicator="m")
    assert_is(chained, regions[::2], values, covariance)
    across = np.eye(24)[1::2] - np.eye(24)[::2]
    assert_is(fit.minus({"indicator": "m"}), across, values, covariance)
    assert not fit.minus(sa.load(tmp_path / "fit")).table["mse"].any()


def test_a_few_replicates_give_only_the_correlation():
    fit, covariance = world("replicates")
    stated = np.linspace(1, 9, 24)
    fit = replace(fit, table=fit.table.assign(mse=stated))
    scale = np.sqrt(stated / np.diag(covariance))
    wanted = covariance * np.outer(scale, scale)
    assert_is(fit.aggregate(GROUPS), adding(), fit.table["estimate"], wanted)
    table = fit.aggregate(GROUPS).table
    assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, 64) * table.mse**0.5, 0.5)


def test_minus_pairs_one_fit_and_no_other():
    (base, _), (reform, _) = world("replicates"), world("replicates", seed=1)
    draws = reform.errors.terms[0].loadings - base.errors.terms[0].loadings
    change = reform.minus(base)
    assert_allclose(change.table["mse"], (draws**2).sum(axis=1), 1e-5)
    assert "cancels" in change.uncertainty
    both = reform.aggregate(GROUPS).minus(base.aggregate(GROUPS))
    assert_allclose(change.aggregate(GROUPS).table["mse"], both.table["mse"], 1e-9)
    other = world("replicates", seed=1, fit="two")[0]
    with pytest.warns(sa.SmallAreaWarning, match="independent"):
        apart = other.minus(base)
    assert_allclose(apart.table["mse"], other.table["mse"] + base.table["mse"], 1e-6)
    assert "independent" in apart.uncertainty


def test_own_errors_pair_by_area_code_and_signature():
    def result(areas, mark):
        errors = JointErrors.of(signatures=np.array([mark]), fit="one")
        keys = {"area": areas, "indicator": "y"}
        mse = [{"1": 1.0, "2": 4.0, "3": 9.0}[str(area)] for area in areas]
        return sa.Estimates.build(keys, mse, mse, n=1, method="m", uncertainty="", errors=errors)

    change = result([1, 2], [1.0, 0.0]).minus(result(["3", "2", "1"], [0.8, 0.6]))
    assert_allclose(change.table["mse"], [0.4, 1.6])


@pytest.mark.parametrize("kind", ["dense", "grid"])
def test_a_sorted_or_filtered_table_keeps_its_errors_and_an_edited_one_is_refused(kind):
    fit, _ = world(kind)
    part = replace(fit, table=fit.table[fit.table["area"] < "a04"].sort_values("estimate"))
    found = part.aggregate("all").table.set_index("indicator")["mse"]
    assert_allclose(found[["m", "t"]], fit.aggregate(GROUPS).table["mse"][:2])
    with pytest.raises(sa.InputError, match="have been changed"):
        replace(fit, table=fit.table.iloc[::-1].reset_index(drop=True)).ranks()


def test_groups_may_overlap_leave_areas_out_or_come_in_a_file(tmp_path):
    fit, _ = world("dense")
    whole = fit.aggregate(GROUPS).table
    overlapping = fit.aggregate(pd.concat([GROUPS, pd.Series("zz", AREAS[:4])])).table
    assert_allclose(overlapping["mse"][6:], whole["mse"][:2])
    assert len(fit.aggregate(GROUPS.where(GROUPS == "x")).table) == 2
    with pytest.warns(sa.SmallAreaWarning, match="leave out 8 areas"):
        fit.aggregate(GROUPS[:4])
    with pytest.raises(sa.InputError, match="'a99'"):
        fit.aggregate({**GROUPS, "a99": "x"})
    pd.DataFrame({"code": AREAS, "district": GROUPS, "people": SIZES}).to_csv(
        path := tmp_path / "groups.csv", index=False
    )
    bare = replace(fit, errors=replace(fit.errors, sizes=None))
    assert_frame_equal(bare.aggregate(path, region="district", size="people").table, whole)
    assert_frame_equal(bare.aggregate(GROUPS, pd.Series(SIZES, AREAS)[::-1]).table, whole)
    with pytest.raises(sa.InputError, match="Give sizes="):
        bare.aggregate(GROUPS)
    with pytest.raises(sa.InputError, match="no size for 'a11'"):
        bare.aggregate(GROUPS, pd.Series(SIZES, AREAS)[:-1])
    with pytest.warns(sa.SmallAreaWarning, match="plain mean"):
        assert abs(bare.difference("all", indicator="m").table["estimate"].sum()) < 1e-9


@pytest.mark.parametrize(("adds", "words"), [("no", "levels="), ("unknown", "'mean' or 'sum'")])
def test_what_does_not_add_up_is_refused(adds, words):
    fit, _ = world("dense")
    fit = replace(fit, errors=replace(fit.errors, adds={"m": adds, "t": "total"}))
    sizes = {"area": AREAS, "people": SIZES}
    for ask in (
        lambda: fit.aggregate(GROUPS),
        lambda: fit.difference("all"),
        lambda: fit.benchmark(50, sizes, size="people", indicator="m"),
    ):
        with pytest.raises(sa.InputError, match=words):
            ask()
    assert len(fit.aggregate(GROUPS, indicator="t").table) == 3
    assert len(fit.difference("a00").table) == 24


def test_benchmarking_adds_its_adjustments_and_refreshes_the_levels():
    fit, covariance = world("dense")
    fit = replace(fit, details={"estimates_zone": fit.aggregate(GROUPS).table})
    with pytest.warns(sa.SmallAreaWarning, match="estimates_zone"):
        lost = fit.benchmark(700, indicator="t")
    assert set(lost.details["estimates_zone"]["indicator"]) == {"m"}
    fit = replace(fit, errors=replace(fit.errors, levels={"zone": GROUPS}))
    moved = fit.benchmark(700, indicator="t")
    step = (moved.table["estimate"] - fit.table["estimate"]).to_numpy()
    wanted = covariance + np.outer(step, step)
    assert_is(moved.aggregate("zone"), adding(), moved.table["estimate"], wanted)
    assert_frame_equal(moved.details["estimates_zone"], moved.aggregate(GROUPS).table)
    narrow = fit.intervals(0.8).benchmark(700, indicator="t")
    assert_frame_equal(narrow.table, moved.intervals(0.8).table)


@pytest.mark.parametrize("kind", KINDS)
def test_no_question_gives_away_a_withheld_figure(kind):
    fit, _ = world(kind)
    fit = replace(fit, table=fit.table.assign(n=np.where(fit.table["area"] == "a00", 1, 9)))
    shown = fit.suppress([], min_n=5)
    regions = shown.aggregate(GROUPS).table
    assert regions["status"].tolist() == ["suppressed"] * 2 + ["ok"] * 4
    assert regions[["estimate", "mse", "lower", "upper"]][:2].isna().all(axis=None)
    assert_allclose(regions["mse"][2:], fit.aggregate(GROUPS).table["mse"][2:])
    for answer in (shown.difference("all"), shown.difference("a00")):
        assert answer.table["estimate"].isna().all()
    for answer in (shown.ranks(), shown.exceeds(50), shown.intervals(0.9), fit.minus(shown)):
        assert answer.table[["estimate", "lower", "upper"]][:2].isna().all(axis=None)
    assert shown.ranks().table["upper"].max() == 11
    assert np.isnan(shown.errors.estimate[:2]).all()
    assert not shown.errors.between(np.zeros(24, int), np.arange(24)).any()


def scaled(scale, confidence):
    """Intervals that are symmetric on a scale, made without the code that continues them."""
    rate, reach = np.array([0.0, 0.03, 0.2, 0.5, 0.9]), stats.t.ppf((1 + confidence) / 2, 9)
    signs = np.array([[-1], [1]])
    if scale == "wilson":
        pull = reach**2 / 25
        root = np.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
        return rate, (rate + pull / 2 + signs * root) / (1 + pull)
    if scale == "arcsine":
        angle = np.arcsin(np.sqrt(rate)) + signs * reach * 0.1
        return rate, np.sin(angle.clip(0, np.pi / 2)) ** 2
    rate = rate[1:]
    if scale == "logit":
        return rate, special.expit(special.logit(rate) + signs * reach * 0.4)
    if scale == "log":
        return rate / 9, rate / 10 * np.exp(signs * reach * 0.4)
    return rate, (rate + signs * reach * 0.1).clip(0, 1)


@pytest.mark.parametrize("scale", ["curve", "log", "logit", "arcsine", "wilson"])
def test_other_levels_and_probabilities_follow_the_intervals_own_scale(scale):
    estimate, ends = scaled(scale, 0.95)
    fit = sa.Estimates.build(
        {"area": range(len(estimate)), "indicator": "p"},
        estimate,
        np.full(len(estimate), 0.01),
        n=25,
        interval=tuple(ends),
        degrees_of_freedom=9,
        errors=JointErrors.of(scales={"p": scale}),
        bounds={"p": (0.0, 1.0)},
        method="model",
        uncertainty="",
    )
    for confidence in (0.5, 0.9, 0.99):
        wanted, other = scaled(scale, confidence)[1], fit.intervals(confidence)
        assert_allclose(other.table[["lower", "upper"]].T, wanted, atol=1e-9)
        assert_frame_equal(other.intervals(0.95).table, fit.table, check_exact=True)
        chance = other.exceeds(wanted[1, 1]).table["estimate"][1]
        assert chance == pytest.approx((1 - confidence) / 2)
    assert fit.exceeds(-1).table["estimate"].eq(1).all()
    assert fit.exceeds({"p": 1}).table["estimate"].eq(0).all()


def test_a_level_is_kept_by_later_questions_and_stated_in_the_notes(tmp_path):
    fit = world("dense")[0].intervals(0.9)
    table = fit.aggregate(GROUPS).table
    assert_allclose(table.upper - table.estimate, stats.norm.ppf(0.95) * table.mse**0.5, 1e-5)
    fit.write(tmp_path / "out.xlsx")
    assert (
        "90% interval"
        in pd.read_excel(tmp_path / "out.xlsx", "Notes", engine="calamine").to_string()
    )
    with pytest.raises(sa.InputError, match=r"such as 0\.9"):
        fit.intervals(90)


def test_ranks_count_the_areas_that_differ_significantly():
    fit, covariance = world("dense")
    values, shared = fit.table["estimate"].to_numpy()[::2], covariance[::2, ::2]
    apart = np.sqrt(np.add.outer(np.diag(shared), np.diag(shared)) - 2 * shared + 1e-12)
    beats = np.subtract.outer(values, values) > intervals.NORMAL_QUANTILE * apart
    table = fit.ranks().table[::2]
    assert table["estimate"].tolist() == stats.rankdata(-values).tolist()
    assert table["lower"].tolist() == (1 + beats.sum(axis=0)).tolist()
    assert table["upper"].tolist() == (12 - beats.sum(axis=1)).tolist()
    with pytest.raises(sa.InputError, match="answer to ranks"):
        fit.ranks().aggregate(GROUPS)


def test_many_areas_get_nearly_the_pairwise_ranks_and_a_common_error_moves_none(monkeypatch):
    rng = np.random.default_rng(0)
    own = rng.lognormal(-2, 1, 500)
    errors = JointErrors.of(np.full((500, 1), 3.0))
    keys = {"area": range(500), "indicator": "y"}
    fit = sa.Estimates.build(
        keys, rng.normal(size=500), own + 9, n=1, errors=errors, method="m", uncertainty=""
    )
    exact = fit.ranks().table[["lower", "upper"]]
    monkeypatch.setattr(standings, "MOST_PAIRED", 10)
    quick = fit.ranks().table[["lower", "upper"]]
    assert (quick - exact).abs().max(axis=None) <= 8
    assert (exact["upper"] - exact["lower"]).mean() < 350


def test_a_result_without_joint_errors_says_why_it_cannot_answer():
    fit = replace(world("dense")[0], errors=None)
    for question, arguments in {
        "aggregate": [GROUPS],
        "difference": ["all"],
        "minus": [fit],
        "ranks": [],
        "exceeds": [1],
        "intervals": [0.9],
    }.items():
        with pytest.raises(sa.InputError, match="saved before"):
            getattr(fit, question)(*arguments)


def test_a_doubted_row_is_never_reliable_nor_is_a_sum_that_it_dominates():
    status = np.where(np.arange(24) < 8, "far out", "ok")
    fit, _ = world("dense", status=status, doubts=("far out",))
    for result, doubted in ((fit, 8), (fit.rate((40, 80)), 8), (fit.aggregate(GROUPS), 2)):
        ratings = result.table["reliability"]
        assert set(ratings[:doubted]) == {"caution"}
        assert set(ratings[doubted:]) == {"reliable"}
