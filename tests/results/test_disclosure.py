"""The rule for what may leave, judged by what a reader could work out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.results.disclosure.messages import Messages
from smallarea.results.disclosure.residual_bins import in_bins
from smallarea.results.joint import JointErrors
from support import every_job, places, published

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")


def with_levels(n, levels):
    """Totals for areas with samples of `n`, and for each level's units."""
    areas = pd.Index(places.codes(len(n)))
    groups = {name: pd.Series(units, areas) for name, units in levels.items()}
    errors = JointErrors.of(adds={"t": "total"}, levels=groups)
    keys, ones = {"area": areas, "indicator": "t"}, np.ones(len(n))
    fit = sa.Estimates.build(keys, 50 * ones, ones, n=n, errors=errors, method="m", uncertainty="")
    return replace(fit, details={f"estimates_{x}": fit.aggregate(x).table for x in levels}), groups


@pytest.mark.parametrize("seed", range(25))
def test_no_withheld_total_is_a_combination_of_published_ones(seed):
    rng = np.random.default_rng(seed)
    district = np.sort(rng.integers(0, 9, 24))
    levels = {"district": district, "region": district // 3, "nation": 0 * district}
    fit, groups = with_levels(
        rng.choice([1, 4, 9, 9, 9], 24), levels | {"zone": rng.integers(0, 6, 24)}
    )
    shown = fit.suppress([], min_n=5)
    rows, known = list(np.eye(24)), shown.table["estimate"].notna().tolist()
    for name, units in groups.items():
        level = shown.details[f"estimates_{name}"]
        rows += [(units == unit).to_numpy(float) for unit in level["area"]]
        known += level["estimate"].notna().tolist()
    rows, known = np.array(rows), np.array(known)
    rank = np.linalg.matrix_rank(rows[known])
    for at in np.flatnonzero(~known[:24]):
        assert np.linalg.matrix_rank(np.vstack([rows[known], rows[at]])) > rank
    assert known[:24].tolist() == (fit.table["n"] >= 5).tolist()


def test_a_parent_goes_only_where_it_would_tell():
    n = [1, 9, 4, 4, 9, 9, 1, 1, 9]
    shown = with_levels(n, {"district": list("aabbccddd")})[0].suppress([], min_n=5)
    # Two areas of one record each would learn each other's value.
    assert shown.details["estimates_district"]["status"].tolist() == [
        "suppressed",
        "ok",
        "ok",
        "suppressed",
    ]


def test_a_share_is_not_left_as_one_less_the_others():
    tenure = ["own"] * 120 + ["rent"] * 79 + ["boat"] + ["own", "rent", "boat"] * 60
    survey = sa.Survey({"area": ["a"] * 200 + ["b"] * 180, "tenure": tenure}, area="area")
    table = sa.direct(survey, sa.Share("tenure")).suppress().table
    assert table["estimate"].isna().tolist() == [True, False, True, False, False, False]


def test_a_benchmarked_area_is_not_left_as_the_target_less_the_others():
    fit = places.made(places.codes(6), [1, 2, 3, 4, 5, 6], np.array([0.1] * 4 + [0.2, 0.9]))
    areas = {"area": places.codes(6), "region": list("wwweee")}
    moved = fit.benchmark({"w": 6, "e": 15}, areas, region="region", aggregate="sum")
    assert moved.suppress(min_n=0).table["estimate"].isna().tolist() == [False] * 4 + [True] * 2


def lone_town(income=26.13579):
    frames = every_job.frames()
    survey = frames["survey"]
    survey = survey[(survey["area"] != "12") | ~survey["area"].duplicated()].copy()
    survey.loc[survey["area"] == "12", "income"] = income
    return survey, frames["census"]


def test_a_models_estimate_is_published_without_what_would_unshrink_it(tmp_path):
    survey, census = lone_town()
    fit = sa.nested_error("income ~ x", sa.Survey(survey, area="area"), census)
    lone = fit.details["areas"].set_index("area").loc["12"]
    fit.write(tmp_path / "a.xlsx", suppress=True)
    fit.suppress().write(tmp_path / "b.xlsx")
    sa.report(fit, tmp_path / "a.html")
    sa.report([fit, sa.diagnose(fit)], tmp_path / "b.html")
    secrets = [*lone[["direct", "synthetic", "effect", "shrinkage"]], *fit.parameters["beta"]]
    secrets += [fit.parameters["area_variance"], fit.parameters["unit_variance"]]
    for path in tmp_path.iterdir():
        numbers = published.contents(path)[1]
        assert published.holds(numbers, fit.table["estimate"].iloc[-1])
        assert not [value for value in secrets if published.holds(numbers, value)], path.name
    titles = [chart["title"] for chart in published.page_data(tmp_path / "a.html")["charts"]]
    assert {"Against the direct estimates", "Normality of unit residuals"} <= set(titles)
    fit.write(tmp_path / "own.xlsx")
    assert all(published.holds(published.contents(tmp_path / "own.xlsx")[1], x) for x in secrets)


def test_no_finding_changes_with_a_withheld_direct_figure(tmp_path):
    survey, _ = lone_town()
    model, pages = places.made(places.codes(12), np.arange(12) / 2 + 18, 0.1), []
    model = replace(model, table=model.table.assign(n=np.nan))
    for income in (5.0, 500.0):
        survey.loc[survey["area"] == "12", "income"] = income
        direct = sa.direct(sa.Survey(survey, area="area"), sa.Mean("income"), degenerate="textbook")
        pages.append(sa.report(model, tmp_path / "a.html", direct=direct).read_text())
    assert "slope of" in pages[0]
    assert pages[0] == pages[1]


def test_suppress_reaches_the_direct_figures_beside_a_model(tmp_path):
    data = places.area_data().assign(y=lambda x: x["y"] + 50)
    data.loc[0, ["y", "v"]] = 41.98765, 900
    fit = places.fay_herriot(data)
    assert fit.suppress().table["estimate"].notna().all()
    for suppress in (False, True):
        fit.write(tmp_path / "a.xlsx", suppress=suppress)
        sa.report(fit, tmp_path / "a.html", suppress=suppress)
        for path in tmp_path.iterdir():
            assert published.holds(published.contents(path)[1], 41.98765) != suppress


def test_an_estimate_that_is_as_good_as_direct_is_withheld():
    survey, census = lone_town(5_000)
    fit = sa.nested_error("income ~ x", sa.Survey(survey, area="area"), census)
    assert fit.table["estimate"].iloc[-1] == pytest.approx(5_000, rel=0.01)
    assert fit.suppress([]).table["estimate"].isna().tolist() == [False] * 11 + [True]


def test_the_members_of_one_household_are_one_record():
    homes = {"id": range(4), "area": list("abbb"), "income": [9, 1, 2, 3]}
    persons = {"id": [0, 0, 0, 0, 1, 2, 3], "age": range(7)}
    survey = sa.Survey(homes, id="id", area="area", persons=persons)
    shown = sa.direct(survey, sa.Mean("income", unit="person")).suppress([]).table
    assert (shown["n"].tolist(), shown["status"][0], shown["estimate"][1]) == (
        [4, 3],
        "suppressed",
        2,
    )


def test_the_coefficient_of_one_respondents_category_is_withheld(tmp_path):
    frames = every_job.frames()
    survey, census = (frames[name].copy() for name in ("survey", "census"))
    for frame in (survey, census):
        frame.loc[frame["id"] == survey["id"].iloc[0], "tenure"] = "yacht"
    fit = sa.nested_error("income ~ tenure", sa.Survey(survey, area="area"), census)
    assert "yacht" not in sa.report(fit, tmp_path / "a.html").read_text()


def test_binned_residuals_show_the_shape_and_no_unit():
    rng = np.random.default_rng(0)
    fitted = rng.uniform(1, 3, 4_001)
    residual = np.append(fitted[:-1] * rng.normal(size=4_000), 1e6)
    bins = in_bins(pd.DataFrame({"fitted": fitted, "residual": residual}))
    bands, quantiles = bins["residual_bands"], bins["residual_quantiles"]
    np.testing.assert_allclose(bands["upper"] - bands["lower"], 1.42 * bands["fitted"], rtol=0.2)
    assert quantiles["units"].min() >= 10
    assert quantiles["residual"].max() < 10
    assert not np.isin(pd.concat(bins.values()).to_numpy(), [*residual, *fitted]).any()


@pytest.mark.parametrize("secret", ["Roe", "O'Roe", "Roes' Farm", "'t Roe", "x='Roe'", "a', 'Roe"])
def test_a_warning_keeps_only_the_labels_that_are_published(secret):
    screened = Messages([places.made(["Ash", "St John's"], [1, 2], 0.1)], {}).screened
    public = "'y' is low in 'Ash', 'St John's'. Give mode='all'."
    assert screened(public) == public
    assert "Roe" not in screened(f"Units ('{secret}', '7') differ in 'Ash'. Give mode='all'.")
    assert "Roe" not in screened(f"In 'survey.csv', line 5 ({secret}) was taken for a heading.")
