import tomllib

import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
AREAS = [f"0{n}" for n in range(10)]
CENSUS = pd.DataFrame(
    {
        "area": AREAS * 60,
        "tenure": RNG.choice(["own", "rent"], 600),
        "sex": RNG.choice(["f", "m"], 600),
        "age": RNG.integers(20, 80, 600),
    }
)
SURVEY = CENSUS[:120].assign(hh_id=range(120), wt=5.0)
SURVEY["net income"] = RNG.normal(900, 40, 120) + 50 * (SURVEY.index % 10) + SURVEY["age"]
DIRECT = pd.DataFrame({"district": AREAS, "rent": RNG.normal(size=10), "var_income": 0.2})
DIRECT["income"] = RNG.normal(size=10) * 3


@pytest.fixture
def draft(tmp_path, command):
    def run(**frames):
        for name, frame in frames.items():
            frame.to_csv(tmp_path / f"{name}.csv", index=False)
        assert command("init", tmp_path).code == 0
        return tomllib.loads((tmp_path / "job.toml").read_text(encoding="utf-8"))

    return run


@pytest.fixture
def estimates(tmp_path, command):
    def run():
        for action in ("check", "run"):
            outcome = command(action, tmp_path / "job.toml")
            assert outcome.code == 0, outcome.err
        return pd.read_csv(tmp_path / "results" / "estimates.csv", dtype={"area": str})

    return run


def counts(rows, columns):
    return pd.crosstab(rows.rename("area"), columns).reset_index()


def test_a_survey_and_tables_give_a_job_that_runs(draft, estimates):
    region = np.where(CENSUS["area"] < "05", "North", "South")
    job = draft(
        people=SURVEY,
        ts054=counts(CENSUS["area"], CENSUS["tenure"]),
        cross=CENSUS.groupby(["area", "sex", "tenure"]).size().reset_index(name="count"),
        age=counts(pd.Series(region), np.where(CENSUS["age"] < 50, "0-49", "50+")),
        lookup=CENSUS[["area"]].assign(region=region)[:10],
    )
    assert job["survey"] == {"data": "people.csv", "id": "hh_id", "weight": "wt", "area": "area"}
    assert job["constraints"] == {
        "geography": "lookup.csv",
        "tables": {
            "tenure": "ts054.csv",
            "tenure, sex": "cross.csv",
            "age": {"path": "age.csv", "bands": True, "level": "region"},
        },
    }
    assert job["indicators"] == [{"kind": "mean", "column": "net income"}]
    assert set(estimates()["area"]) == set(AREAS)


@pytest.mark.parametrize(
    ("frames", "method", "formula"),
    [
        ({"direct": DIRECT}, "fay_herriot", "income ~ rent"),
        ({"survey": SURVEY, "census": CENSUS}, "estimate", "`net income` ~ age + sex + tenure"),
        ({"survey": SURVEY}, "direct", None),
    ],
)
def test_other_data_gives_its_own_method(draft, estimates, frames, method, formula):
    job = draft(**frames)
    assert (job["method"], job.get("options", {}).get("formula")) == (method, formula)
    assert set(estimates()["area"]) == set(AREAS)


def test_an_empty_folder_gets_a_template_that_names_what_is_missing(draft, command, tmp_path):
    assert draft()["method"] == "reweight"
    assert "fay_herriot" in (tmp_path / "job.toml").read_text()
    assert "survey.csv" in command("check", tmp_path / "job.toml").err


def test_files_that_are_not_used_are_named_in_comments(draft, tmp_path):
    (tmp_path / "broken.csv").write_text("a,b\n1,2,3\n")
    odd = pd.DataFrame({'x\nmethod = "ell"': ["p", "q"], "z": ["r", "s"]})
    assert draft(direct=DIRECT, odd=odd)["method"] == "fay_herriot"
    text = (tmp_path / "job.toml").read_text()
    assert "# Not used: odd.csv" in text
    assert "broken.csv': line 2" in text


def test_a_job_is_never_overwritten(command, tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    assert command("init", tmp_path).code == 2
    assert command("init", tmp_path / "job.toml").code == 2
    assert (tmp_path / "job.toml").read_text() == "mine"


TALLY = CENSUS.groupby(["area", "tenure"]).size().reset_index(name="Observation")
ACROSS = counts(CENSUS["area"], CENSUS["tenure"])


@pytest.mark.parametrize(
    "download",
    [
        TALLY.assign(Unit="Homes", Code=TALLY["tenure"].str.len())[
            ["Unit", "area", "Code", "tenure", "Observation"]
        ].rename(columns={"area": "Ward code", "tenure": "Occupancy (2 categories)"}),
        ACROSS.rename(columns=lambda name: f"Homes: {name}; measures: Value").assign(date=2021),
        ACROSS.set_index("area").rename("W{}".format).T.rename_axis("Occupancy").reset_index(),
    ],
)
def test_a_download_is_recognized_by_its_categories(draft, estimates, download):
    assert draft(people=SURVEY.drop(columns="area"), download=download)["method"] == "reweight"
    assert len(estimates()) == len(AREAS)


@pytest.mark.parametrize(
    ("estimate", "error", "options"),
    [
        ("B1_001E", "B1_001M", {"margin_of_error": "B1_001M", "margin_level": 0.9}),
        ("Pay", "Margin of error (99%)", {"margin_level": 0.99}),
        ("pay", "pay_se", {"standard_error": "pay_se"}),
    ],
)
def test_published_estimates_are_recognized_by_their_errors(
    draft, estimates, estimate, error, options
):
    published = DIRECT[["district", "rent"]].assign(**{estimate: DIRECT["income"], error: 0.8})
    job = draft(published=published)
    assert job["options"]["formula"] == f"{estimate} ~ rent"
    assert options.items() <= job["options"].items()
    assert set(estimates()["area"]) == set(AREAS)
