import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import smallarea as sa
from smallarea.unit import best_prediction
from smallarea.unit.models import nested_model
from support import incomes
from support.incomes import FORMULA, LINE, wide

POVERTY = [sa.Poverty("income", LINE, alpha) for alpha in (0, 1, 2)]
ADDITIVE = [*POVERTY, sa.Mean("income"), sa.Total("income", size="members")]


@pytest.fixture(scope="module")
def data():
    return incomes.inputs()


def best(data, *indicators, **options):
    return sa.empirical_best(FORMULA, *data, *indicators, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shift": 5, "census_has_sample": False},
        {"transform": "none", "check": False},
        {"transform": "box_cox", "weighted": True},
        {"bootstrap_method": "wild"},
    ],
    ids=str,
)
def test_closed_forms_agree_with_simulation(data, options):
    options |= {"bootstrap": 200, "draws": 600, "levels": "region"}
    closed, drawn = (best(data, *ADDITIVE, closed_form=way, **options) for way in (True, False))
    for left, right in [(closed, drawn), (r.details["estimates_region"] for r in (closed, drawn))]:
        error = np.sqrt(wide(left, "mse"))
        assert (np.abs(wide(left) - wide(right)) < 0.1 * error).all()
        assert_allclose((wide(right, "mse") / error**2).mean(axis=0), 1, atol=0.15)


def test_the_head_count_is_the_textbook_formula(data):
    survey, census = data
    fit = best(data, sa.Poverty("income", LINE, size="members"), bootstrap=0, weighted=False)
    beta, between, within = (fit.parameters[k] for k in ("beta", "area_variance", "unit_variance"))

    def mean(frame):
        return beta.iloc[0] + beta["x"] * frame["x"] + beta.iloc[2] * (frame["tenure"] == "rent")

    residuals = (np.log(survey.data["income"]) - mean(survey.data)).groupby(survey.data["area"])
    gamma = census["area"].map(between / (between + within / residuals.size())).fillna(0)
    center = mean(census) + gamma * census["area"].map(residuals.mean()).fillna(0)
    poor = norm.cdf(np.log(LINE), center, np.sqrt(within + between * (1 - gamma)))
    sums = census.assign(poor=poor * census["members"]).groupby("area")[["poor", "members"]].sum()
    assert_allclose(fit.table["estimate"], sums["poor"] / sums["members"], rtol=1e-10)
    assert fit.table["mse"].isna().all()
    assert fit.table["status"].tolist() == ["ok"] * 10 + ["unsampled"] * 2


def test_bins_leave_the_mse_as_it_is(data, monkeypatch):
    binned = best(data, *ADDITIVE, bootstrap=30, levels="all")
    monkeypatch.setattr(nested_model, "BIN_WIDTH", 1e-9)
    exact = best(data, *ADDITIVE, bootstrap=30, levels="all")
    assert_allclose(binned.table["mse"], exact.table["mse"], rtol=5e-3)
    assert_allclose(*(r.details["estimates_all"]["mse"] for r in (binned, exact)), rtol=5e-3)


def test_following_a_sample_of_units_leaves_the_mse_as_it_is(monkeypatch):
    data = incomes.inputs(areas=8, people=4_000)
    wanted = sa.Gini("income"), sa.Quantile("income", 0.25)
    thinned = best(data, *wanted, bootstrap=40, draws=20)
    monkeypatch.setattr(best_prediction, "FOLLOWED_UNITS", 16_000)
    full = best(data, *wanted, bootstrap=40, draws=20)
    assert_allclose((wide(thinned, "mse") / wide(full, "mse")).mean(axis=0), 1, atol=0.05)


@pytest.mark.parametrize("census_has_sample", [True, False])
def test_indicators_in_python_see_the_draws_that_rust_does(data, census_has_sample):
    survey, census = data
    survey = sa.Survey(survey.data.assign(line=LINE, one=1), area="area")
    data = survey, census.assign(line=LINE, one=1)
    pairs = [
        (
            sa.Poverty("income", LINE, 1.5, size="members"),
            sa.Poverty("income", "line", 1.5, size="members"),
        ),
        (sa.Mean("income"), sa.Ratio("income", "one")),
        (sa.Quantile("income", 0.3), sa.Custom("income", lambda y, w: np.quantile(y, 0.3))),
    ]
    options = {"bootstrap": 3, "draws": 4, "closed_form": False, "levels": "region"}
    fit = best(data, *np.ravel(pairs), census_has_sample=census_has_sample, **options)
    assert_allclose(wide(fit, "mse")[:, ::2], wide(fit, "mse")[:, 1::2], rtol=1e-8)
    for table in (fit.table, fit.details["estimates_region"]):
        assert_allclose(wide(table)[:, ::2], wide(table)[:, 1::2], rtol=1e-10)


def test_step_quantiles_and_gini_are_those_of_the_indicators(data):
    def through_python(indicator):
        def value(y, weights):
            measure = indicator.measures(pd.DataFrame({"income": y}))[0]
            return measure.values(weights, np.zeros(len(y), dtype=int), 1)[0]

        return sa.Custom("income", value, name=f"python {indicator.label}")

    own = [sa.Quantile("income", 0.1), sa.QuintileRatio("income"), sa.Gini("income")]
    found = wide(
        best(data, *own, *map(through_python, own), bootstrap=0, draws=1, interpolate=False)
    )
    assert_allclose(found[:, :3], found[:, 3:], rtol=1e-12)


def test_counts_stand_for_repeated_records():
    frame, census = incomes.frames(people=700)
    frame["x"], census["x"] = frame["x"].round(), census["x"].round()
    survey, counts = sa.Survey(frame, area="area"), census.value_counts(["area", "x", "tenure"])
    wanted, options = [POVERTY[1], sa.Gini("income")], {"bootstrap": 5, "draws": 5}
    counted = best((survey, counts.reset_index()), *wanted, count="count", **options)
    pd.testing.assert_frame_equal(counted.table, best((survey, census), *wanted, **options).table)
    halves = survey, (counts + 0.5).reset_index()
    assert np.isfinite(best(halves, POVERTY[0], count="count", **options).table["mse"]).all()
    with pytest.raises(sa.InputError, match="whole numbers"):
        best(halves, *wanted, count="count", **options)


def test_coarser_levels_come_from_the_same_draws(data):
    wanted, options = [POVERTY[0], ADDITIVE[-1], sa.Gini("income")], {"bootstrap": 8, "draws": 8}
    geography = data[1][["area", "region"]].drop_duplicates().assign(twin=lambda g: "t" + g["area"])
    fit = best(data, *wanted, geography=geography, **options)
    pd.testing.assert_frame_equal(fit.table, best(data, *wanted, **options).table)
    for figure in ("estimate", "mse"):
        assert_allclose(wide(fit.details["estimates_twin"], figure), wide(fit, figure))
    regions, areas = wide(fit.details["estimates_region"]), wide(fit).reshape(4, 3, 3)
    assert_allclose(regions[:, 0], areas[..., 0].mean(axis=0))
    assert_allclose(regions[:, 1], areas[..., 1].sum(axis=0))
    assert (regions[:, 2] > areas[..., 2].mean(axis=0)).all()


def test_a_fully_sampled_area_is_known_exactly(data):
    survey, census = data
    census = census.assign(units=(census["area"] != "01").astype(int))
    wanted, options = (
        [POVERTY[1], sa.Gini("income")],
        {"census_has_sample": False, "count": "units"},
    )
    fit = best((survey, census), *wanted, bootstrap=5, draws=3, **options)
    truth = sa.direct(sa.Survey(survey.data[:10]), *wanted)
    assert_allclose(wide(fit)[0], truth.table["estimate"])
    assert_allclose(wide(fit, "mse")[0], 0, atol=1e-25)


@pytest.mark.parametrize("power", [-0.4, 0.0, 0.5])
def test_the_box_cox_power_is_recovered(power):
    frame, census = incomes.frames(areas=40, people=100, sample=100)
    z = np.log(frame["income"]) - 3.5
    frame["income"] = (1 + 0.6 * power * z) ** (1 / power) if power else np.exp(z)
    fit = best(
        (sa.Survey(frame, area="area"), census), POVERTY[0], transform="box_cox", bootstrap=0
    )
    assert fit.parameters["power"] == pytest.approx(power, abs=0.1)


def test_intervals_cover_the_truth_for_every_kind_of_indicator():
    wanted = [*POVERTY[:2], sa.Mean("income"), sa.Gini("income"), sa.Quantile("income", 0.5)]
    covered, squares, stated = [], 0, 0
    for seed in range(4):
        survey, census = incomes.inputs(areas=200, people=200, sample=8, seed=seed)
        fit = best((survey, census), *wanted, bootstrap=40, draws=40, seed=seed, check=False)
        area = census["area"].astype(int).to_numpy() - 1
        truth = np.column_stack(
            [i.measures(census)[0].values(np.ones(len(area)), area, 200) for i in wanted]
        )
        covered.append((wide(fit, "lower") <= truth) & (truth <= wide(fit, "upper")))
        squares, stated = (
            squares + ((wide(fit) - truth) ** 2).sum(0),
            stated + wide(fit, "mse").sum(0),
        )
    assert_allclose(np.mean(covered, axis=(0, 1)), 0.945, atol=0.03)
    assert_allclose(stated / squares, 1, atol=0.25)


def test_the_wild_bootstrap_follows_errors_that_grow_with_the_prediction():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(100), 20)
    noisy = area % 2
    y = 10 * noisy + rng.normal(0, 1, 100)[area] + rng.normal(size=len(area)) * (1 + 2 * noisy)
    survey = sa.Survey({"area": area, "noisy": noisy, "y": y}, area="area")
    census = {"area": range(100), "noisy": np.arange(100) % 2, "units": 100}
    ratios = {}
    for kind in ("parametric", "wild"):
        options = {"transform": None, "count": "units", "bootstrap_method": kind, "bootstrap": 50}
        mse = sa.empirical_best("y ~ noisy", survey, census, sa.Mean("y"), **options).table["mse"]
        ratios[kind] = mse[1::2].mean() / mse[::2].mean()
    assert ratios["parametric"] == pytest.approx(1, abs=0.2)
    assert ratios["wild"] > 3


@pytest.mark.filterwarnings("ignore:The residuals")
def test_income_of_zero_under_a_log_is_refused_with_the_count_and_a_shift_that_works(data):
    frame = data[0].data.copy()
    frame.loc[:2, "income"] = [0, -7.5, -1]
    data = sa.Survey(frame, area="area"), data[1]
    with pytest.raises(sa.InputError, match=r"zero or negative in 3 records.*shift=8 "):
        best(data, POVERTY[0])
    assert np.isfinite(best(data, POVERTY[0], shift=8, bootstrap=0).table["estimate"]).all()


@pytest.mark.parametrize("method", [sa.empirical_best, sa.ell])
def test_a_transform_that_leaves_skewed_residuals_is_warned_of(method):
    data = incomes.inputs(people=60, sample=60)
    with pytest.warns(sa.SmallAreaWarning, match="skewness.*transform='log'"):
        method(FORMULA, *data, POVERTY[0], transform="none")
    method(FORMULA, *data, sa.Mean("income"), transform="none")


def test_multidimensional_poverty_joins_modeled_income_to_the_censuss_own_columns(data):
    census = data[1].assign(crowded=(data[1]["members"] > 3).astype(int))
    both = sa.Multidimensional([POVERTY[0], "crowded"], cutoff=1, figures="headcount")
    among_crowded = sa.Poverty("income", LINE, size="crowded")
    found = wide(
        best((data[0], census), both, among_crowded, bootstrap=0, draws=5, closed_form=False)
    )
    assert_allclose(found[:, 0], found[:, 1] * census.groupby("area")["crowded"].mean())


def test_a_line_outside_the_range_of_the_transform_leaves_nobody_poor(data):
    fit = best(data, sa.Poverty("income", 0), sa.Poverty("income", 1e-300, 1), bootstrap=2)
    assert (fit.table[["estimate", "mse"]] == 0).all(axis=None)


@pytest.mark.parametrize(
    ("indicators", "options", "message"),
    [
        ([sa.Mean("x")], {}, "does not use what the formula predicts"),
        ([sa.Share("income")], {}, "logit_mixed"),
        ([sa.Mean("income", unit="person")], {}, "has unit='person'"),
        ([sa.Mean("income")] * 2, {}, "More than one indicator"),
        ([sa.Mean("income", size="heads")], {}, "no column 'heads' in the census"),
        (POVERTY, {"transform": "sqrt"}, "transform='sqrt'"),
        (POVERTY, {"transform": "none", "shift": 1}, "no effect"),
        (POVERTY, {"power": 0.5}, "box_cox"),
        (POVERTY, {"bootstrap": -1}, "bootstrap must be"),
        (POVERTY, {"bootstrap_method": "tame"}, "bootstrap_method='tame'"),
        (POVERTY, {"levels": "tenure"}, "more than once"),
    ],
)
def test_bad_options_are_refused(data, indicators, options, message):
    with pytest.raises(sa.InputError, match=message):
        best(data, *indicators, **options)


def test_the_default_indicator_is_the_mean(data):
    mean = best(data, sa.Mean("income"), bootstrap=0)
    assert best(data, bootstrap=0).table.equals(mean.table)
