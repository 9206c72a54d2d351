"""What the three methods that predict only an area's unobserved units have in common."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.populations import case

METHODS = {
    "logit_mixed": partial(sa.logit_mixed, bootstrap=10),
    "m_quantile": partial(sa.m_quantile, bootstrap=10),
    "bayes_predict": partial(sa.bayes_predict, draws=40, warmup=30),
}
each_method = pytest.mark.parametrize("name", METHODS)


def response(name):
    return "ill" if name == "logit_mixed" else "z"


def run(name, terms, survey, census, *indicators, **options):
    if isinstance(survey, pd.DataFrame):
        survey = sa.Survey(survey, area="area")
    return METHODS[name](f"{response(name)} ~ {terms}", survey, census, *indicators, **options)


@pytest.fixture(scope="module")
def frames():
    survey, census = case(each=15, effect=0.5)
    return survey.data, census


@each_method
def test_a_census_with_or_without_the_sample_as_records_counts_or_parquet(name, frames, tmp_path):
    survey, census = frames
    rest = census[~census["id"].isin(survey["id"])]
    counts = census.groupby(["area", "kind"]).size().reset_index(name="people")
    rest.to_parquet(tmp_path / "rest.parquet")
    whole = run(name, "kind", survey, census).table
    added = run(name, "kind", survey, tmp_path / "rest.parquet", census_has_sample=False).table
    counted = run(name, "kind", survey, counts, count="people").table
    assert_allclose(added["estimate"], whole["estimate"], rtol=1e-9)
    assert_allclose(counted["estimate"], whole["estimate"], rtol=1e-9)


@each_method
def test_an_area_that_was_wholly_sampled_is_known_exactly(name, frames):
    survey, census = frames
    first = census[census["area"] == "01"]
    survey = pd.concat([first, survey[survey["area"] != "01"]])
    mean = sa.Mean(response(name), size="members")
    row = run(name, "x", survey, census.astype({"x": "float32"}), mean).table.iloc[0]
    exact = np.average(first[response(name)], weights=first["members"])
    assert_allclose(row[["estimate", "lower", "upper"]].to_numpy(float), exact)
    assert row["mse"] < 1e-20


@each_method
def test_sampled_units_that_the_census_lacks_are_counted_in_the_note(name, frames):
    survey, census = frames
    fit = run(name, "x", survey.assign(x=survey["x"] + 0.001 * (survey["area"] == "02")), census)
    assert "For 15 sampled units no census row" in fit.uncertainty


@each_method
def test_levels_add_up_and_an_empty_area_is_explained(name, frames):
    survey, census = frames
    census = census.assign(people=1 * (census["area"] != "12"), half=census["area"] > "06")
    figures = sa.Mean(response(name)), sa.Total(response(name))
    fit = run(name, "x", survey, census, *figures, count="people", levels=["half", "all"])
    assert fit.table["status"].tolist()[-2:] == ["empty", "empty"]
    totals = fit.table["estimate"].to_numpy()[1::2]
    halves = [totals[:6].sum() / 480, totals[:6].sum(), totals[6:].sum() / 400, totals[6:].sum()]
    assert_allclose(fit.details["estimates_half"]["estimate"], halves)
    assert 0 < fit.details["estimates_all"]["mse"][0] < fit.table["mse"][::2].mean()


@each_method
def test_the_scale_of_a_covariate_and_the_case_of_a_code_do_not_matter(name, frames):
    survey, census = (frame.assign(area="a" + frame["area"]) for frame in frames)
    before = run(name, "x + kind", survey, census).table
    survey, census = (frame.assign(x=frame["x"] * 1e7 + 1e9) for frame in (survey, census))
    after = run(name, "x + kind", survey.assign(area=survey["area"].str.upper()), census).table
    assert_allclose(after["estimate"], before["estimate"], rtol=1e-5)
    # Unobserved units take their random numbers in another order.
    assert after["mse"].sum() == pytest.approx(before["mse"].sum(), rel=0.3)


@each_method
@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("x + I(2 * x)", lambda census: census, r"'I\(2 \* x\)' is determined by 'x'"),
        ("kind", lambda census: census.replace({"rent": "squat"}), "'squat'"),
        ("x", lambda census: census.drop(columns="x"), "no column 'x' in the census"),
        ("x", lambda census: census.assign(x=census["x"].shift()), "'x' of the census is blank"),
        ("x", lambda census: census.groupby("area").head(3), "more units than the census"),
    ],
)
def test_bad_covariates_are_named(name, frames, terms, change, message):
    with pytest.raises(sa.InputError, match=message):
        run(name, terms, frames[0], change(frames[1]))


@each_method
def test_a_sampled_area_that_the_census_lacks_is_named(name, frames):
    survey, census = frames
    with pytest.warns(sa.SmallAreaWarning, match="'03'"):
        assert len(run(name, "x", survey, census[census["area"] != "03"]).table) == 11


@each_method
def test_an_indicator_of_another_column_is_refused(name, frames):
    with pytest.raises(sa.InputError, match="does not use what the formula predicts"):
        run(name, "x", *frames, sa.Mean("spent"))


@pytest.mark.parametrize("name", ["m_quantile", "bayes_predict"])
def test_a_log_of_negative_values_is_refused(name, frames):
    survey, census = frames
    with pytest.raises(sa.InputError, match="in 1 record.*shift=5"):
        run(
            name,
            "x",
            survey.assign(z=survey["z"].abs().shift(fill_value=-4)),
            census,
            transform="log",
        )


JOB = """
method = "{name}"
[survey]
data = "survey.csv"
area = "area"
[options]
formula = "{response} ~ x + kind"
census = "census.csv"
{options}
[[indicators]]
kind = "mean"
column = "{response}"
"""
COPIES = """
[[write]]
path = "copies.csv"
census = "census.csv"
copies = 2
keep = ["id"]
"""


@each_method
def test_a_job_gives_what_python_does(name, frames, job, tmp_path):
    options = "\n".join(f"{key} = {value}" for key, value in METHODS[name].keywords.items())
    text = JOB.format(name=name, response=response(name), options=options)
    outcome = job(text + COPIES * (name == "bayes_predict"), survey=frames[0], census=frames[1])
    assert outcome.code == 0, outcome.err
    written = pd.read_csv(tmp_path / "results" / "estimates.csv")
    assert_allclose(written["estimate"], run(name, "x + kind", *frames).table["estimate"])
    if name == "bayes_predict":
        copies = pd.read_csv(tmp_path / "results" / "copies.csv")
        assert list(copies) == ["copy", "area", "x", "kind", "id", "z", "observed"]
        assert len(copies) == 2 * len(frames[1])
