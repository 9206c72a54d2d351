import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.populations import case, scores, true_values

FIGURES = [
    sa.Mean("income"),
    sa.Poverty("income", 15),
    sa.Poverty("income", 15, 1.5, size="members"),
    sa.Quantile("income", 0.3),
    sa.Gini("income"),
]


def terms(frame):
    return np.column_stack([np.ones(len(frame)), frame["x"], frame["kind"] == "rent"])


def textbook_line(x, y, order):
    beta = np.linalg.lstsq(x, y, rcond=None)[0]
    for _ in range(80):
        residuals = y - x @ beta
        limit = 1.345 * np.median(np.abs(residuals)) / 0.6745
        weights = np.where(residuals > 0, order, 1 - order) / np.maximum(np.abs(residuals), limit)
        beta = np.linalg.solve(x.T * weights @ x, x.T * weights @ y)
    return beta


def smeared(units, observed, beta, residuals):
    """Every unobserved unit with every residual, and the observed ones as they are."""
    rest = units[~units["id"].isin(observed["id"])]
    pairs = rest.loc[rest.index.repeat(len(residuals))]
    pairs = pairs.assign(income=np.exp(np.add.outer(terms(rest) @ beta, residuals)).ravel())
    weights = np.append(np.full(len(pairs), 1 / len(residuals)), np.ones(len(observed)))
    whole, group = pd.concat([pairs, observed]), np.zeros(len(weights), dtype=int)
    return [figure.measures(whole)[0].values(weights, group, 1)[0] for figure in FIGURES]


@pytest.mark.parametrize(
    ("units", "adjusted", "tolerance"), [(60, True, 1e-7), (900, True, 4e-3), (150, False, 4e-3)]
)
def test_figures_are_those_of_every_unit_with_every_residual(units, adjusted, tolerance):
    """The smallest case has few enough pairs to take them all, and the others use the lattice."""
    survey, census = case(areas=6, units=units, each=20)
    options = {"transform": "log", "bias_adjusted": adjusted, "bootstrap": 0}
    fit = sa.m_quantile("income ~ x + kind", survey, census, *FIGURES, **options)
    people, orders = survey.data, fit.details["effects"].set_index("area")["order"]
    x, y, area = terms(people), people["z"].to_numpy(), people["area"].to_numpy()
    lines = {code: textbook_line(x, y, orders.get(code, 0.5)) for code in census["area"].unique()}
    own = y - (x * [lines[code] for code in area]).sum(axis=1)
    reach = 3 * fit.parameters["scale"]
    pooled = own + (np.sqrt(20 / 19) - 1) * np.clip(own, -reach, reach)
    expected = []
    for code, rows in census.groupby("area"):
        residuals = own[area == code] if adjusted else pooled
        residuals = residuals if code in orders else y - x @ lines[code]
        expected.append(smeared(rows, people[area == code], lines[code], residuals))
    found = fit.table["estimate"].to_numpy().reshape(6, -1)
    assert_allclose(found[:, 0], np.array(expected)[:, 0], rtol=1e-7)
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 4)


def test_interpolated_lines_of_many_areas_are_nearly_the_refitted_ones():
    survey, census = case(areas=450, units=12, each=4, unsampled=0)
    fit = sa.m_quantile("z ~ x + kind", survey, census, bias_adjusted=True, bootstrap=0)
    x, y = terms(survey.data), survey.data["z"].to_numpy()
    for at in range(0, 450, 45):
        code, order = fit.details["effects"].loc[at, ["area", "order"]]
        beta, own = textbook_line(x, y, order), survey.data["area"] == code
        mean = (
            terms(census[census["area"] == code]).mean(axis=0) @ beta + (y - x @ beta)[own].mean()
        )
        assert fit.table["estimate"][at] == pytest.approx(mean, abs=1e-3)


def test_area_means_give_what_the_records_do():
    survey, census = case()
    means = census.groupby("area").agg(x=("x", "mean"), people=("x", "size")).reset_index()
    by_record = sa.m_quantile("z ~ x", survey, census, sa.Mean("z"), sa.Total("z"), bootstrap=30)
    by_mean = sa.m_quantile(
        "z ~ x", survey, means, sa.Mean("z"), sa.Total("z"), size="people", bootstrap=30
    )
    pd.testing.assert_frame_equal(by_mean.table, by_record.table, rtol=1e-7)
    with pytest.raises(sa.InputError, match="area means"):
        sa.m_quantile("z ~ x", survey, means, sa.Gini("z"), size="people")


def contaminated(rng, size):
    return rng.normal(0, np.where(rng.random(size) < 0.05, 5.0, 0.5))


def test_with_outliers_the_mean_beats_the_eblup():
    survey, census = case(areas=100, units=400, errors=contaminated)
    truth = true_values(census, sa.Mean("z"))

    def rmse(fit):
        return np.sqrt(np.mean((fit.table["estimate"] - truth) ** 2))

    robust = sa.m_quantile("z ~ x + kind", survey, census, bootstrap=0)
    assert rmse(robust) < 0.9 * rmse(sa.nested_error("z ~ x + kind", survey, census))
    options = {"bias_adjusted": True, "bootstrap": 0}
    limited = sa.m_quantile("z ~ x + kind", survey, census, residual_limit=3, **options)
    assert rmse(limited) < 0.7 * rmse(sa.m_quantile("z ~ x + kind", survey, census, **options))


@pytest.mark.parametrize(
    ("response", "errors", "options"),
    [
        ("income", None, {"transform": "log"}),
        ("income", None, {"transform": "log", "bias_adjusted": True}),
        ("z", contaminated, {}),
    ],
)
def test_intervals_cover_and_the_mse_is_the_actual_one(response, errors, options):
    line = 15 if response == "income" else 2.7
    figures = [sa.Mean(response), sa.Poverty(response, line), sa.Quantile(response, 0.5)]

    def method(survey, census, seed):
        settings = {"bootstrap": 20, "seed": seed, "check": False, **options}
        return sa.m_quantile(f"{response} ~ x + kind", survey, census, *figures, **settings)

    coverage, ratio = scores(method, figures, 2, areas=200, units=60, unsampled=15, errors=errors)
    assert coverage.between(0.91, 0.98).all()
    # Dividing by the MSE of 20 replicates gives 20 / 18 on average.
    assert ratio.between(0.8, 1.4).all()


def test_skewed_and_fanned_residuals_are_warned_of():
    survey, census = case(areas=60, each=30)
    with pytest.warns(sa.SmallAreaWarning, match="below the survey's.*bias_adjusted=True"):
        sa.m_quantile("income ~ x", survey, census, bootstrap=0)
    with pytest.warns(sa.SmallAreaWarning, match="grow with its fitted values"):
        fit = sa.m_quantile("income ~ x", survey, census, sa.Poverty("income", 15), bootstrap=0)
    assert not fit.complete


@pytest.mark.parametrize(
    ("formula", "indicator", "options", "message"),
    [
        ("ill ~ 1", sa.Mean("ill"), {}, "no scale"),
        ("z ~ x", sa.Mean("z"), {"tuning": 0}, "tuning"),
        ("z ~ x", sa.Mean("z"), {"transform": "sqrt"}, "transform"),
    ],
)
def test_what_it_cannot_do_is_refused(formula, indicator, options, message):
    survey, census = case()
    mostly_well = survey.data.assign(ill=survey.data["ill"] * (survey.data["x"] > 1))
    with pytest.raises(sa.InputError, match=message):
        sa.m_quantile(formula, sa.Survey(mostly_well, area="area"), census, indicator, **options)
