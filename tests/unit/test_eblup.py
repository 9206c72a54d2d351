import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.unit.fitting.nested import NestedModel
from support import incomes
from support.incomes import FORMULA


def design(sizes, seed=0):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(sizes)), sizes)
    x = np.column_stack([np.ones(len(area)), rng.normal(size=len(area))])
    return rng, area, x, np.append(0, np.cumsum(sizes))


def dense_likelihood(x, area, y, ratio, method):
    v = np.eye(len(y)) + ratio * (area[:, None] == area)
    products = x.T @ np.linalg.solve(v, x)
    residuals = y - x @ np.linalg.solve(products, x.T @ np.linalg.solve(v, y))
    freedom = len(y) - x.shape[1] * (method == "reml")
    deviance = freedom * (
        np.log(2 * np.pi * residuals @ np.linalg.solve(v, residuals) / freedom) + 1
    )
    extra = np.linalg.slogdet(products)[1] * (method == "reml")
    return -(deviance + np.linalg.slogdet(v)[1] + extra) / 2


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_best_of_several_maxima_is_found(method):
    rng, area, x, offsets = design([1, 1, 1, 12, 12])
    responses = rng.normal(size=(40, len(area))) * np.where(area < 3, 3, 1)
    fits = NestedModel(x, offsets, method).fit(responses)
    several = 0
    for y, fit in zip(responses, (fits[row] for row in range(40)), strict=True):
        curve = [dense_likelihood(x, area, y, r, method) for r in [0, *np.logspace(-2, 2.5, 15)]]
        several += (np.diff(np.sign(np.diff([-np.inf, *curve]))) < 0).sum() > 1
        ratio = fit.area_variance / fit.unit_variance
        assert fit.log_likelihood == pytest.approx(dense_likelihood(x, area, y, ratio, method))
        assert fit.log_likelihood >= max(curve) - 1e-9
    assert several


def test_the_pseudo_eblup_adds_up_to_the_regression_estimate_of_the_total():
    """You and Rao's self-benchmarking, for weights that add up to each area's size."""
    frame, census = incomes.frames(unsampled=0)
    frame["weight"] *= 150 / frame.groupby("area")["weight"].transform("sum")
    survey = sa.Survey(frame, area="area", weight="weight")
    fit = sa.nested_error("income ~ x", survey, census, weighted=True, finite_population=False)
    shortfall = census["x"].sum() - frame["weight"] @ frame["x"]
    total = frame["weight"] @ frame["income"] + shortfall * fit.parameters["beta"]["x"]
    assert 150 * fit.table["estimate"].sum() == pytest.approx(total)
    assert (
        "weights were not used"
        in sa.nested_error("income ~ x", survey, census, weighted=False).uncertainty
    )
    assert "weights were not used" not in fit.uncertainty


def test_records_counts_means_and_the_unsampled_rest_are_one_census():
    frame, census = incomes.frames()
    frame["x"], census["x"] = frame["x"].round(), census["x"].round()
    survey = sa.Survey(frame, area="area")
    means = census.assign(rent=census["tenure"] == "rent").groupby("area")
    means = means.agg(n=("x", "size"), x=("x", "mean"), **{"tenure=rent": ("rent", "mean")})
    expected = sa.nested_error(FORMULA, survey, census).table
    for other, options in [
        (means, {"size": "n"}),
        (census.value_counts(["area", "x", "tenure"]).reset_index(), {"count": "count"}),
        (census.drop(index=frame.index), {"census_has_sample": False}),
    ]:
        pd.testing.assert_frame_equal(
            sa.nested_error(FORMULA, survey, other, **options).table, expected
        )


def test_the_mean_of_a_transformed_term_is_never_guessed():
    survey, census = incomes.inputs()
    means = census.groupby("area").agg(n=("x", "size"), members=("members", "mean"))
    with pytest.raises(sa.InputError, match=r"Add a column called 'log\(members\)'"):
        sa.nested_error("income ~ log(members)", survey, means, size="n")


def test_a_fully_sampled_area_is_known_exactly():
    frame, census = incomes.frames()
    census = pd.concat([frame[frame["area"] == "01"], census[census["area"] != "01"]])
    first = sa.nested_error(FORMULA, sa.Survey(frame, area="area"), census).table.iloc[0]
    assert first["estimate"] == pytest.approx(frame["income"][:10].mean())
    assert first["mse"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "ml"}, {"weighted": True}, {"bootstrap": 30, "bootstrap_method": "wild"}],
    ids=str,
)
def test_the_mse_is_true_for_areas_and_regions(options):
    frame, census = incomes.frames(areas=900, people=25, sample=6, unsampled=200)
    area, rng = census["area"].astype(int) - 1, np.random.default_rng(1)
    census["region"], (squares, stated) = area % 200, np.zeros((2, 1_100))
    for seed in range(3):
        census["y"] = census["x"] + rng.normal(0, 0.7, 900)[area] + rng.normal(size=len(area))
        survey = sa.Survey(frame.assign(y=census["y"]), area="area", weight="weight")
        fit = sa.nested_error("y ~ x", survey, census, levels="region", seed=seed, **options)
        table = pd.concat([fit.table, fit.details["estimates_region"]])
        truth = pd.concat([census["y"].groupby(level).mean() for level in (area, census["region"])])
        squares += (table["estimate"].to_numpy() - truth.to_numpy()) ** 2
        stated += table["mse"].to_numpy()
    for rows, tolerance in [(slice(700), 0.1), (slice(700, 900), 0.2), (slice(900, None), 0.2)]:
        assert stated[rows].sum() / squares[rows].sum() == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_analytic_mse_estimates_what_a_bootstrap_of_it_shows(method):
    """The bootstrap leaves out one of the two g3 terms, so it is a little the smaller."""
    survey, census = incomes.inputs(areas=60, people=30)
    analytic, resampled = (
        sa.nested_error(
            FORMULA, survey, census, method=method, bootstrap=replicates, weighted=False
        ).table["mse"]
        for replicates in (None, 1_000)
    )
    assert 1 < analytic.sum() / resampled.sum() < 1.04


def test_a_variance_of_zero_is_reported_and_nothing_is_rated_reliable():
    survey = sa.Survey({"area": list("aabbcc"), "y": [10, 12] * 3}, area="area")
    with pytest.warns(sa.SmallAreaWarning, match="estimated as zero"):
        fit = sa.nested_error("y ~ 1", survey, {"area": list("abc"), "n": 99}, size="n")
    assert fit.parameters["area_variance"] == 0
    assert set(fit.table["reliability"]) == {"unrated"}


@pytest.mark.parametrize(
    ("formula", "sample", "message"),
    [
        ("income ~ x", 1, "within areas cannot be estimated"),
        ("income ~ area", 10, "between areas cannot be estimated"),
        ("income ~ I(2 * income)", 10, "fits the survey exactly"),
    ],
)
def test_a_model_that_the_survey_cannot_identify_is_refused(formula, sample, message):
    survey, census = incomes.inputs(sample=sample, unsampled=0)
    with pytest.raises(sa.InputError, match=message):
        sa.nested_error(formula, survey, census, check=False)
