import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support import jobs

EVERYONE, _, SAMPLE, _ = jobs.town()
REFORM = SAMPLE[["id"]].assign(income=SAMPLE["income"] + 4 * (SAMPLE["tenure"] == "rent"))
FRAMES = {
    "survey": SAMPLE,
    "tenure": jobs.crosstab(EVERYONE, "tenure"),
    "geography": jobs.geography_of(EVERYONE),
    "reform": REFORM,
}
JOB = """
method = "reweight"
survey = { data = "survey.csv", id = "id", area = "area", weight = "weight" }
constraints = { geography = "geography.csv", tables = { tenure = "tenure.csv" } }
indicators = [{ kind = "poverty", column = "income", line = { of_median = 0.8 } }]
"""
POOR = sa.Poverty("income", sa.OfMedian(0.8))


@pytest.fixture(scope="module")
def results():
    survey = sa.Survey(SAMPLE, "weight", "id", "area")
    weights = sa.reweight(survey, sa.Constraints({"tenure": FRAMES["tenure"]}, FRAMES["geography"]))
    return weights.estimate(POOR), weights.estimate(POOR, data=REFORM)


def assert_written(path, expected):
    columns = ["estimate", "mse", "lower", "upper"]
    assert_allclose(pd.read_csv(path)[columns], expected.table[columns], atol=1e-9)


def test_one_fit_answers_every_question_as_python_does(job, tmp_path, results):
    before, after = results
    text = """
    estimate = { data = "reform.csv" }
    then = [
      { call = "minus", save_as = "change" },
      { call = "aggregate", groups = "tract", save_as = "tracts" },
      { call = "aggregate", groups = "geography.csv", region = "region", save_as = "regions" },
      { call = "difference", reference = "03", save_as = "gaps" },
      { call = "ranks", save_as = "ranks" },
      { call = "exceeds", threshold = 0.2, save_as = "chances" },
      { call = "intervals", confidence = 0.9 },
    ]
    """
    for action in ("check", "run"):
        outcome = job(JOB + text, action, **FRAMES)
        assert outcome.code == 0, outcome.err
    expected = {
        "change": after.minus(before),
        "tracts": after.aggregate("tract"),
        "regions": after.aggregate("region"),
        "gaps": after.difference("03"),
        "ranks": after.ranks(),
        "chances": after.exceeds(0.2),
        "estimates": after.intervals(0.9),
    }
    for name, answer in expected.items():
        assert_written(tmp_path / f"results/{name}.csv", answer)


@pytest.mark.parametrize("baseline", ['{ step = "before" }', '"before.smallarea"'])
def test_a_baseline_is_a_step_or_a_saved_result(job, tmp_path, results, baseline):
    before, after = results
    before.save(tmp_path / "before.smallarea")
    text = f"""
    estimate = {{ data = "reform.csv" }}
    then = [{{ call = "minus", baseline = {baseline} }}, {{ call = "aggregate", groups = "tract" }}]
    [steps.before]
    method = "reweight"
    {JOB.splitlines()[-1]}
    """
    for action in ("check", "run"):
        outcome = job(JOB + text, action, **FRAMES)
        assert outcome.code == 0, outcome.err
    assert_written(tmp_path / "results/estimates.csv", after.minus(before).aggregate("tract"))


@pytest.mark.parametrize("question", ['"ranks"', '"exceeds", threshold = 0.2'])
def test_an_answer_without_an_error_of_its_own_is_reported(job, tmp_path, question):
    outcome = job(JOB + f"then = [{{ call = {question} }}]", **FRAMES)
    assert outcome.code == 0, outcome.err
    assert (tmp_path / "results/report.html").exists()
