"""The shortcuts for a column of lines and for a large census, against the slow way."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.unit import inputs
from support.incomes import wide
from support.populations import case


def written_out(alpha, size=None):
    """A poverty measure as a user's own function, which is applied to every simulated unit."""

    def measure(frame, weights):
        gap = np.maximum(1 - frame["income"] / frame["line"], 0)
        return np.average((gap > 0) * gap**alpha, weights=weights)

    return sa.Custom(["income", "line"], measure, (0, 1), size=size, name=f"own {alpha}")


@pytest.fixture(scope="module")
def lined():
    survey, people = case(areas=5, units=120, each=20)
    return survey, people.assign(line=np.random.default_rng(0).uniform(8, 30, len(people)))


@pytest.mark.parametrize("method", [sa.ell, sa.m_quantile, sa.bayes_predict])
def test_a_column_of_lines_is_measured_as_it_is_written_out(lined, method):
    options = {"bootstrap": 4} if method is sa.m_quantile else {"draws": 40}
    run = partial(method, "income ~ x", *lined, transform="log", check=False, **options)
    ours = sa.Poverty("income", "line"), sa.Poverty("income", "line", 1.5, size="members")
    found = wide(run(*ours, written_out(0), written_out(1.5, "members")))
    assert_allclose(found[:, :2], found[:, 2:], rtol=1e-9)


@pytest.mark.parametrize(("transform", "shift"), [("none", 0), ("log", 0), ("log", 6)])
def test_closed_forms_take_a_column_of_lines(lined, transform, shift):
    survey, people = lined
    options = {"transform": transform, "shift": shift, "check": False, "finite_population": True}
    run = partial(sa.empirical_best, "income ~ x", survey, mse="bootstrap", **options)
    wanted = [sa.Poverty("income", "line", alpha) for alpha in (0, 1, 2)]
    closed, drawn = run(people, *wanted), run(people, *wanted, closed_form=False, draws=1_500)
    assert_allclose(wide(closed), wide(drawn), rtol=0.03)
    assert_allclose(wide(closed, "mse").mean(axis=0), wide(drawn, "mse").mean(axis=0), rtol=0.2)
    fixed = run(people, *(sa.Poverty("income", 15, alpha) for alpha in (0, 1, 2)))
    level = run(people.assign(line=15), *wanted)
    for figure in ("estimate", "mse"):
        assert_allclose(wide(level, figure), wide(fixed, figure), rtol=1e-6)


def test_a_line_of_zero_has_nobody_below_it_and_no_gap(lined):
    survey, people = lined
    people = people.assign(line=people["line"] * (people["area"] != "02"))
    run = partial(sa.empirical_best, "income ~ x", survey, people, bootstrap=0, check=False)
    for closed_form in (True, False):
        assert wide(run(sa.Poverty("income", "line"), closed_form=closed_form))[1, 0] == 0
    with pytest.raises(sa.InputError, match="positive line, and 'line' holds zeros"):
        run(sa.Poverty("income", "line", 1))


@pytest.fixture(scope="module")
def large():
    survey, people = case(areas=6, units=1_500, each=30)
    people = people[(people["area"] != "06") | (people["id"] % 9 == 0)]
    return survey, people.assign(half=people["area"] > "03", odd=people["area"].astype(int) % 2)


def test_histograms_give_the_order_statistics_of_a_full_sort(large, monkeypatch):
    wanted = [
        sa.Gini("income"),
        sa.Gini("income", size="members", name="of persons"),
        sa.Quantile("income", 0.5),
        sa.Quantile("income", 0.97, size="members"),
        sa.QuintileRatio("income"),
    ]
    options = {"levels": ["half", "odd", "all"], "bootstrap": 6, "draws": 6, "mse": "bootstrap"}
    run = partial(sa.empirical_best, "income ~ x", *large, *wanted, check=False, **options)
    exact = run()
    monkeypatch.setattr(inputs, "LARGE_CENSUS", 0)
    binned = run()
    assert not np.array_equal(wide(binned), wide(exact))
    for level in ("half", "odd", "all", None):
        ours, slow = (wide(fit.details.get(f"estimates_{level}", fit)) for fit in (binned, exact))
        assert_allclose(ours[:, :2], slow[:, :2], rtol=5e-5)
        assert_allclose(ours[:, 2:], slow[:, 2:], rtol=1e-10)
    assert_allclose(wide(binned, "mse"), wide(exact, "mse"), rtol=0.01)


def test_a_posterior_in_closed_form_is_that_of_its_copies(large, monkeypatch):
    monkeypatch.setattr(inputs, "LARGE_CENSUS", 0)
    wanted = sa.Poverty("income", 12), sa.Poverty("income", 12, 1), sa.Mean("income")
    options = {"transform": "log", "draws": 400, "warmup": 30, "thin": 1, "check": False}
    run = partial(sa.bayes_predict, "income ~ x", *large, *wanted, **options)
    closed, copies = run(), run(keep_draws=True)
    errors = np.sqrt(copies.table["mse"])
    assert 0 < (np.abs(closed.table["estimate"] - copies.table["estimate"]) / errors).max() < 0.1
    assert (np.abs(closed.table["upper"] - copies.table["upper"]) / errors).mean() < 0.15
    assert_allclose(closed.table["mse"], copies.table["mse"], rtol=0.15)
    copy = closed.population(large[1], 3)
    assert_allclose(copy.groupby("area")["income"].mean(), copies.draws[2::3, 2])
