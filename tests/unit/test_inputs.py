"""What every unit-level method does with its survey and census."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support import incomes
from support.incomes import FORMULA, LINE

POOR = sa.Poverty("income", LINE)
METHODS = {
    "nested_error": sa.nested_error,
    "empirical_best": lambda *a, **k: sa.empirical_best(
        *a, POOR, sa.Gini("income"), bootstrap=3, draws=3, **k
    ),
    "ell": lambda *a, **k: sa.ell(*a, POOR, sa.Gini("income"), draws=3, **k),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@each_method
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.drop(columns="x"), "no column 'x' in the census"),
        (lambda c: c.drop(columns="area"), "no column 'area' in the census"),
        (
            lambda c: c.assign(x=c["x"].mask(c.index == 6)),
            r"'x' of the census is blank in 1 of 1,800 rows \(7\)",
        ),
        (lambda c: c.replace({"tenure": {"own": "squat"}}), "'tenure' in the census.*'squat'"),
        (lambda c: c.assign(area=c["area"].astype(int)), "leading zeros"),
        (lambda c: c.assign(area="Z" + c["area"]), "No area is in both"),
        (lambda c: c.groupby("area").head(3), "more units than the census in '01'"),
        (lambda c: c[:0], "no rows"),
    ],
)
def test_a_faulty_census_is_refused_by_name(method, spoil, message):
    survey, census = incomes.inputs()
    with pytest.raises(sa.InputError, match=message):
        method(FORMULA, survey, spoil(census))


@each_method
def test_a_sampled_area_that_the_census_lacks_is_named_and_still_informs_the_fit(method):
    survey, census = incomes.inputs()
    whole, rest = method(FORMULA, survey, census).table, census[census["area"] != "03"]
    with pytest.warns(sa.SmallAreaWarning, match="cannot be found in the census: '03'"):
        method(FORMULA, survey, rest)
    partial = method(FORMULA, survey, rest, partial_census=True).table
    pd.testing.assert_frame_equal(partial, whole[whole["area"] != "03"].reset_index(drop=True))


@each_method
def test_an_empty_area_says_so_and_its_region_goes_on(method):
    survey, census = incomes.inputs()
    census["units"] = (census["area"] != "12").astype(int)
    fit = method(FORMULA, survey, census, count="units", levels="region")
    assert set(fit.table.loc[fit.table["estimate"].isna(), "area"]) == {"12"}
    assert set(fit.table.loc[fit.table["area"] == "12", "status"]) == {"empty"}
    without = method(FORMULA, survey, census[census["area"] != "12"], levels="region")
    regions = (result.details["estimates_region"]["estimate"] for result in (fit, without))
    assert_allclose(*regions)


@each_method
def test_collinear_terms_are_named(method):
    frame, census = incomes.frames()
    survey = sa.Survey(frame.assign(twice=2 * frame["x"]), area="area")
    with pytest.raises(sa.InputError, match="'twice' is determined by 'x'"):
        method("income ~ x + twice", survey, census.assign(twice=2 * census["x"]))


@each_method
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_scale_of_a_covariate_does_not_matter(method, unit):
    tables = []
    for scale in (1, unit):
        frame, census = (
            f.assign(x=f["x"] * scale, z=f["members"] / scale) for f in incomes.frames()
        )
        tables.append(method("income ~ x + z", sa.Survey(frame, area="area"), census).table)
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_persons_are_the_units_when_they_have_the_response():
    frame, census = incomes.frames()
    frame["home"] = np.arange(len(frame)) // 2
    homes = frame[["home", "area"]].drop_duplicates()
    persons = frame.drop(columns=["area", "weight"])
    nested = sa.Survey(homes, id="home", area="area", persons=persons)
    tables = (
        sa.nested_error(FORMULA, s, census).table for s in (nested, sa.Survey(frame, area="area"))
    )
    pd.testing.assert_frame_equal(*tables)
    with pytest.raises(sa.InputError, match="a row for each person"):
        sa.empirical_best(FORMULA, nested, census, sa.Mean("income", unit="household"))


@pytest.mark.parametrize(
    ("change", "status"),
    [(lambda x: x, "ok"), (lambda x: x + 1, "mean differs"), (lambda x: x * 12, "spread differs")],
)
def test_covariates_that_differ_are_found_and_warned_of_before_a_fit(change, status):
    survey, census = incomes.inputs()
    census["x"] = change(census["x"] - census["x"].mean()) + census["x"].mean()
    table = sa.check_covariates(FORMULA, survey, census).set_index("term")
    assert table["status"].to_dict() == {"x": status, "tenure[T.rent]": "ok"}
    assert table.loc["x", "survey_mean"] == pytest.approx(
        np.average(survey.data["x"], weights=survey.weights)
    )
    outside = ~census["x"].between(survey.data["x"].min(), survey.data["x"].max())
    assert table.loc["x", "outside"] == pytest.approx(outside.mean())
    if status != "ok":
        with pytest.warns(sa.SmallAreaWarning, match="may not measure the same thing: 'x'"):
            sa.nested_error(FORMULA, survey, census)
    assert (
        sa.nested_error(FORMULA, survey, census, check=False).details["covariates"]["status"][0]
        == status
    )


def test_a_sample_crowded_into_unusual_areas_is_no_difference():
    frame, census = (
        f.assign(x=f["x"] + f["area"].astype(int)) for f in incomes.frames(unsampled=8)
    )
    assert set(sa.check_covariates(FORMULA, sa.Survey(frame, area="area"), census)["status"]) == {
        "ok"
    }


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("nested_error", "bootstrap = 5"),
        (
            "empirical_best",
            'transform = "box_cox"\nbootstrap = 5\nbootstrap_method = "wild"\ndraws = 5',
        ),
        ("ell", 'variance_formula = "x"\nerrors = "resampled"\ndraws = 5'),
        ("check_covariates", None),
    ],
)
def test_every_method_runs_from_a_job_file(job, tmp_path, method, options):
    frame, census = incomes.frames()
    census.to_parquet(tmp_path / "census.parquet")
    text = f"""
        method = "{method}"
        output = "results"
        survey = {{ data = "survey.csv", area = "area" }}
        [options]
        formula = "{FORMULA}"
        census = "census.parquet"
    """
    text += f'levels = ["region"]\n{options}\n' if options else ""
    if method in ("empirical_best", "ell"):
        text += '[[indicators]]\nkind = "poverty"\ncolumn = "income"\nline = 20\nsize = "members"'
    outcome = job(text, survey=frame)
    assert outcome.code == 0, outcome.err
    written = {path.stem: pd.read_csv(path) for path in (tmp_path / "results").glob("*.csv")}
    if options:
        assert (len(written["estimates"]), len(written["estimates_region"])) == (12, 3)
    assert any("survey_mean" in table for table in written.values())
