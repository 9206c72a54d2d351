import inspect
import re

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea._public import METHODS

RNG = np.random.default_rng(0)
AREAS = list("ABCDEFGH")
SURVEY = pd.DataFrame(
    {
        "id": range(40),
        "area": AREAS * 5,
        "weight": 10.0,
        "tenure": RNG.choice(["own", "rent"], 40),
        "car": ["yes", "yes", "no", "no"] * 10,
        "age": RNG.integers(20, 80, 40),
        "income": RNG.integers(100, 900, 40),
    }
)
TENURE = pd.DataFrame({"area": AREAS, "own": 600, "rent": 400})
CAR = pd.DataFrame({"area": AREAS, "yes": 700, "no": 300})
DIRECT = pd.DataFrame({"area": AREAS, "y": RNG.normal(size=8), "v": 0.5, "x": RNG.normal(size=8)})
REWEIGHT = """
method = "reweight"
[survey]
data = "survey.csv"
id = "id"
weight = "weight"
[constraints.tables]
tenure = "tenure.csv"
car = "car.csv"
"""


def assert_problems(outcome, *patterns):
    problems = re.findall(r"^\d+\. (.*)", outcome.err, re.MULTILINE)
    assert (outcome.code, len(problems)) == (2, len(patterns)), outcome.err
    for pattern in patterns:
        assert any(re.search(pattern, problem) for problem in problems), (pattern, problems)


def test_a_sound_job_is_described_and_nothing_is_fitted(job, tmp_path, monkeypatch):
    monkeypatch.setattr("smallarea.microsim.reweight.solve", None)
    outcome = job(REWEIGHT, "check", survey=SURVEY, tenure=TENURE, car=CAR.assign(Total=1000))
    assert outcome.code == 0
    assert "'car': 8 by 2 counts, which add up to 8,000" in outcome.out
    assert "No problems" in outcome.out
    assert outcome.err.count("Warning: Left out of table 'car': 'Total'") == 1
    assert not (tmp_path / "results").exists()


FAULTS = """
age = "absent.csv"
income = { path = "tenure.csv", colour = 1 }
area = "short.csv"
[options]
method = "rakin"
pol = "area"
[[indicators]]
kind = "mean"
column = "incme"
[[indicators]]
kind = "average"
[estimate]
levels = "x"
"""


def test_every_problem_of_a_microsimulation_is_listed_at_once(job):
    survey = SURVEY.assign(id=1, weight=-1.0).replace({"rent": "rnet"})
    car = CAR.rename(columns={"no": "none"})
    outcome = job(REWEIGHT + FAULTS, "check", survey=survey, tenure=TENURE, car=car, short=CAR[1:])
    assert_problems(
        outcome,
        "id 'id' must appear once",
        "'weight'.*negative",
        "'rnet'",
        "'car'.*'no'",
        "absent.csv",
        "'colour'",
        "table 'area': 'A'",
        "'rakin'",
        "Did you mean 'pool'",
        "Did you mean 'income'",
        "'average'",
        "Did you mean 'level'",
    )


def test_each_table_whose_totals_disagree_is_listed(job):
    ages = pd.DataFrame({"area": AREAS, "0-49": 10, "50+": 10})
    text = REWEIGHT + 'age = { path = "ages.csv", bands = true }'
    outcome = job(text, "check", survey=SURVEY, tenure=TENURE, car=CAR.assign(no=900), ages=ages)
    assert_problems(outcome, "totals of table 'car'", "totals of table 'age'")


AREA_LEVEL = """
method = "{method}"
[options]
formula = "y ~ x + z"
data = "direct.csv"
variance = "{variance}"
"""


def test_every_column_of_an_area_level_job_is_checked(job):
    text = AREA_LEVEL.format(method="fay_herriot", variance="w")
    data = DIRECT.assign(x=DIRECT["x"].mask(DIRECT.index == 1), y="high")
    outcome = job(text + 'mse = "exact"', "check", direct=data)
    assert_problems(outcome, "'x'.*'B'", "column 'z'", "column 'w'", "'high'", "'exact'")


def test_variances_predictors_and_neighbors_are_checked(job):
    text = AREA_LEVEL.format(method="spatial_fay_herriot", variance="v")
    edges = pd.DataFrame({"from": ["A", "Q"], "to": ["Q", "A"]})
    data = DIRECT.assign(z=2 * DIRECT["x"], v=[0.0] + [0.5] * 7)
    outcome = job(text + '[neighbors]\nsource = "edges.csv"', "check", direct=data, edges=edges)
    assert_problems(outcome, "zero or blank.*'A'", "collinear", "'Q'")


UNIT_LEVEL = """
method = "empirical_best"
[survey]
data = "survey.csv"
area = "area"
[options]
formula = "income ~ age + tenure"
census = "census.csv"
[[indicators]]
kind = "mean"
column = "income"
"""


def test_a_survey_and_its_census_are_checked_together(job):
    outcome = job(UNIT_LEVEL, "check", survey=SURVEY, census=SURVEY[["area", "id"]])
    assert_problems(outcome, "'age' in the census", "'tenure' in the census")
    survey = SURVEY.assign(income=SURVEY["income"] - 500)
    outcome = job(UNIT_LEVEL, "check", survey=survey, census=SURVEY.replace({"own": "free"}))
    assert_problems(outcome, "shift", "'free'")


STEPS = """
method = "fay_herriot"
[survey]
data = "survey.csv"
area = "area"
[steps.first]
method = "direct"
indicators = [{ kind = "mean", column = "COLUMN" }]
[options]
formula = "estimate ~ x"
data = "direct.csv"
direct = { step = "STEP" }
"""


def test_steps_are_checked_without_being_run(job):
    sound = STEPS.replace("COLUMN", "income").replace("STEP", "first")
    assert job(sound, "check", survey=SURVEY, direct=DIRECT).code == 0
    assert_problems(job(STEPS, "check"), "'COLUMN'", "'STEP'")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_its_options_and_files_checked(job, method):
    parameters = inspect.signature(getattr(sa, method)).parameters.values()
    files = [p.name for p in parameters if "Source" in str(p.annotation)]
    options = "".join(f'{name} = "{name}.csv"\n' for name in files)
    outcome = job(f'method = "{method}"\n[options]\nnonsense = 1\n{options}', "check")
    assert outcome.code == 2
    for name in ["no option 'nonsense'", *(f"{name}.csv" for name in files)]:
        assert name in outcome.err


def test_a_job_can_give_a_file_its_options(job, tmp_path):
    TENURE.assign(own="1.000", rent=0).to_csv(tmp_path / "tenure.csv", sep=";", index=False)
    assert_problems(job(REWEIGHT, "check", survey=SURVEY, car=CAR), 'decimal = ","')
    text = REWEIGHT.replace('"tenure.csv"', '{ path = "tenure.csv", decimal = "," }')
    assert job(text, "check").code == 0
