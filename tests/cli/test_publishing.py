"""What a job lets out: its report, and its `publish` folder."""

import json

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.runtime import toml
from smallarea.runtime.registry import entries
from support import every_job, published
from support.every_job import DIRECT, MEAN, NEIGHBORS, SOUND, SURVEY, TABLES, UNIT_LEVEL

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
INCOME, SAVINGS, ID = 83.271934, 7_654_321.5, 918_273_645
FROM_DIRECT = {"formula": "income ~ x", "data": "covariates.csv", "direct": DIRECT}
SIZE = {"kind": "mean", "column": "size"}
JOBS = SOUND | {
    "fay_herriot": every_job.job(SURVEY, **FROM_DIRECT),
    "select_covariates": every_job.job(SURVEY, **FROM_DIRECT),
    "spatial_fay_herriot": every_job.job(SURVEY, NEIGHBORS, **FROM_DIRECT),
    "temporal_fay_herriot": every_job.job(SURVEY, **FROM_DIRECT)
    | {"steps": {"direct": {"method": "direct", "options": {"by": "time"}} | MEAN}},
    "multivariate_fay_herriot": every_job.job(
        SURVEY, **FROM_DIRECT | {"formula": "income + size ~ x"}
    )
    | {"steps": {"direct": {"method": "direct", "indicators": [*MEAN["indicators"], SIZE]}}},
    "reweight": SOUND["reweight"] | {"estimate": {"own_sample": True}},
    "diagnose": every_job.job(SURVEY, result={"step": "direct"}, direct=DIRECT),
}
NO_ESTIMATES = {
    "match",
    "ipf",
    "reconstruct",
    "calibrate",
    "check_covariates",
    "diagnose",
    "compare",
}


def planted():
    """The town, in which area 12 has one respondent, who has a telltale id, income and employer."""
    frames = every_job.frames()
    survey = frames["survey"]
    lone = survey.loc[(survey["area"] == "12") & (survey["id"] % 3 == 0), "id"].iloc[0]
    frames["survey"] = survey[(survey["area"] != "12") | (survey["id"] == lone)]
    frames["survey"] = frames["survey"].assign(time=survey["id"] % 3)
    frames["covariates"] = frames["areas"][["area", "x"]]
    for name in ("survey", "people", "census", "areas", "years"):
        frame = frames[name] = frames[name].reset_index(drop=True)
        is_lone = frame["id"] == lone if "id" in frame else frame.index == 0
        if name != "census":
            # Spelled in two ways, so that the reader warns of it.
            frame["employer"] = np.where(is_lone, "quokka dental", "Mill")
            frame.loc[[1, 2], "employer"] = "Quokka Dental"
            frame["savings"] = np.where(is_lone, SAVINGS, 10 + frame.index)
        if name in ("survey", "people"):
            frame.loc[is_lone, "income"] = INCOME
        if "id" in frame:
            frame.loc[is_lone, "id"] = ID
    return frames


@pytest.fixture
def run(job):
    def outcome(method, given=None, frames=None, **keys):
        text = toml.document(
            {"method": method, "publish": "public"} | (given or JOBS[method]) | keys
        )
        return job(text, **(frames or planted()))

    return outcome


@pytest.mark.parametrize("method", [entry.name for entry in entries()])
def test_no_method_lets_a_lone_respondent_out(run, method, tmp_path):
    book = [{"path": "book.xlsx", "suppress": False if method == "age" else []}]
    outcome = run(method, **({} if method in NO_ESTIMATES else {"write": book}))
    assert outcome.code == 0, outcome.err
    private, telltales = tmp_path / "results", [INCOME, SAVINGS, ID]
    for name in ("residuals", "areas", "effects"):
        if (private / f"{name}.csv").exists():
            rows = pd.read_csv(private / f"{name}.csv").query("area == 12")
            own = rows.filter(["residual", "fitted", "effect", "direct"]).to_numpy().ravel()
            telltales += [value for value in own if abs(value - np.round(value)) > 1e-9]
    named = json.loads((private / "run.json").read_text())["confidential"]
    assert all(name in outcome.out for name in named)
    assert {path.name for path in private.glob("*.smallarea")} <= set(named)
    assert not list((tmp_path / "public").glob("*.smallarea"))
    unnamed = [path for path in private.iterdir() if path.name not in named]
    for path in [*(tmp_path / "public").iterdir(), *unnamed]:
        text, numbers = published.contents(path)
        assert "quokka" not in text.lower(), path
        assert not [value for value in telltales if published.holds(numbers, value)], path
    assert (tmp_path / "public/report.html").read_text() == (private / "report.html").read_text()


def test_the_analyst_keeps_every_figure_and_min_n_can_publish_it(run, tmp_path):
    assert "Quokka" in run("direct").err
    for folder, is_there in (("results", True), ("public", False)):
        numbers = published.contents(tmp_path / folder / "estimates.csv")[1]
        assert published.holds(numbers, INCOME) == is_there
    assert pd.read_csv(tmp_path / "public/estimates.csv")["estimate"].count() == 11
    run("direct", report={"min_n": 1})
    for name in ("estimates.csv", "report.html"):
        assert published.holds(published.contents(tmp_path / "public" / name)[1], INCOME)


def test_the_strictest_option_covers_the_whole_folder(run, tmp_path):
    writes = [{"path": "own.csv", "min_n": 0}, {"path": "press.csv", "min_n": 12}]
    assert run("direct", write=writes).code == 0
    own = pd.read_csv(tmp_path / "results/own.csv")
    assert own["estimate"].notna().all()
    for name in ("estimates.csv", "own.csv", "press.csv"):
        shown = pd.read_csv(tmp_path / "public" / name)["estimate"]
        assert shown.notna().tolist() == (own["n"] >= 12).tolist()
    column = published.page_data(tmp_path / "public/report.html")["series"][0]["columns"][0]
    assert np.isnan(published.unpack(column["values"])).tolist() == (own["n"] < 12).tolist()


def test_answers_set_aside_cannot_be_subtracted(run, tmp_path):
    groups = {f"{at:02}": "west" if at <= 6 else "east" for at in range(1, 13)}
    then = [
        {"call": "aggregate", "groups": groups, "save_as": "halves"},
        {"call": "aggregate", "groups": "all", "save_as": "nation"},
        {"call": "difference", "reference": "all", "save_as": "gaps"},
        {"call": "ranks", "save_as": "ranks"},
        {"call": "rate", "limits": [80, 90], "save_as": "rated"},
    ]
    assert run("direct", then=then).code == 0

    def shown(name):
        return (
            pd.read_csv(tmp_path / f"public/{name}.csv").dropna(subset="estimate")["area"].tolist()
        )

    assert (shown("halves"), shown("nation"), shown("gaps")) == (["west"], [], [])
    assert shown("ranks") == shown("rated") == list(range(1, 12))
    assert pd.read_csv(tmp_path / "results/nation.csv")["estimate"].notna().all()


def test_populations_stay_where_they_are_and_are_named(run, tmp_path):
    outcome = run("synthesize", write=[{"path": "homes.csv", "result": "weights"}])
    assert "homes.csv" in outcome.out.partition("Confidential")[2]
    assert (tmp_path / "results/homes.csv").exists()
    assert not (tmp_path / "public/homes.csv").exists()


def test_records_spelled_out_in_a_job_are_not_published(run, tmp_path):
    survey = {"data": {"area": list("aaabbb"), "income": [INCOME, 2, 3, 4, 5, 7]}, "area": "area"}
    assert run("direct", MEAN | {"survey": survey}).code == 0
    for path in (tmp_path / "public").iterdir():
        assert not published.holds(published.contents(path)[1], INCOME)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"publish": "results"}, "would hold output"),
        ({"publish": "."}, "would hold"),
        ({"output": "public/private"}, "would hold output"),
        ({"publish": "survey.csv"}, "is a file"),
        ({"publish": "results", "output": "other"}, "confidential results"),
        ({"publish": "other", "output": "public"}, "published in"),
    ],
)
def test_the_two_folders_are_kept_apart(run, keys, message, tmp_path):
    run("direct")
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    outcome = run("direct", **keys)
    assert (outcome.code, message in outcome.err) == (2, True)
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before


def test_a_subgroup_of_one_respondent_is_withheld_in_every_area(run, tmp_path):
    frames = planted()
    frames["survey"]["group"] = np.where(frames["survey"]["id"] == ID, "rare", "common")
    given = {"survey": {"data": "survey.csv"}} | TABLES | MEAN
    later = {"years": {"2030": {"car": "car.csv"}}, "base": 2025, "by": "group"}
    for method, keys in (
        ("reweight", {"estimate": {"by": "group"}}),
        ("project", {"options": later}),
    ):
        assert run(method, given | keys, frames).code == 0
        assert published.holds(published.contents(tmp_path / "results/estimates.csv")[1], INCOME)
        table = pd.read_csv(tmp_path / "public/estimates.csv")
        assert table["estimate"].isna().tolist() == (table["group"] == "rare").tolist()


@pytest.mark.parametrize("level", ["Region/Nation", "../up", "a~b ü" + "é" * 200])
def test_a_level_of_any_name_gets_a_file_in_each_folder(run, level, tmp_path):
    frames = planted()
    frames["census"] = frames["census"].rename(columns={"tract": level})
    given = every_job.job(SURVEY, **UNIT_LEVEL, levels=[level])
    assert run("nested_error", given, frames, write=[{"path": "a.xlsx"}]).code == 0
    for folder in ("results", "public"):
        (path,) = (tmp_path / folder).glob("estimates_*")
        assert sa.read(path)["area"].tolist() == ["T0", "T1", "T2"]
    assert len(list(tmp_path.iterdir())) == len(frames) + 3
