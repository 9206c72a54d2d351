"""`check` passes the jobs that `run` carries out, and refuses those that it refuses, alike."""

import re

import pytest

from smallarea.runtime import toml
from smallarea.runtime.registry import entries
from support import every_job
from support.every_job import FAULTS, SOUND

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
GINI = {"indicators": [{"kind": "gini", "column": "income"}]}


@pytest.fixture(scope="module")
def files():
    return {f"{name}.csv": x.to_csv(index=False).encode() for name, x in every_job.frames().items()}


@pytest.fixture
def both(job, tmp_path, monkeypatch, files):
    """The outcomes of `check` and of `run`, for a method's sound job with some changes."""
    monkeypatch.setattr("smallarea.cli.run.write_report", lambda *arguments: None)
    for name, contents in files.items():
        (tmp_path / name).write_bytes(contents)

    def outcomes(method, options=(), **keys):
        given = SOUND[method] | {"options": SOUND[method]["options"] | dict(options)} | keys
        text = toml.document({"method": method} | given)
        return job(text, "check"), job(text, "run")

    return outcomes


def assert_refused_alike(checked, ran, change):
    assert (checked.code, ran.code) == (2, 2), (change, checked.err, ran.err)
    reason = re.search(r"^Error: (.*)", ran.err, re.MULTILINE)[1]
    assert reason in checked.err, change


@pytest.mark.parametrize("entry", entries(), ids=lambda entry: entry.name)
def test_every_method(both, entry):
    checked, ran = both(entry.name)
    assert (checked.code, ran.code) == (0, 0), (checked.err, ran.err)
    faults = [*FAULTS[entry.name], {"nonsense": 1}, *({name: "nonsense"} for name in entry.choices)]
    for fault in faults + [{"threads": 0}] * ("threads" in entry.parameters):
        assert_refused_alike(*both(entry.name, fault), fault)


@pytest.mark.parametrize(
    ("method", "options"),
    [("empirical_best", {"transform": "boxcox"}), ("reweight", {"method": "Raking"})],
)
def test_another_spelling_of_an_option_passes_both(both, method, options):
    assert [outcome.code for outcome in both(method, options)] == [0, 0]


@pytest.mark.parametrize("method", ["reweight", "synthesize"])
def test_a_job_can_use_each_areas_own_sample(both, method, tmp_path):
    assert [outcome.code for outcome in both(method, estimate={"own_sample": True})] == [0, 0]
    assert "gamma" in (tmp_path / "results" / "shrinkage.csv").read_text()


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("reweight", {"estimate": {"by": "street"}}),
        ("reweight", {"estimate": {"level": "county"}}),
        ("reweight", {"estimate": {"icc": 2}}),
        ("reweight", {"estimate": {"own_sample": "yes"}}),
        ("reweight", {"estimate": {"own_sample": True}, "survey": {"data": "survey.csv"}}),
        ("reweight", {"estimate": {"variance": "exact"}}),
        ("reweight", {"estimate": {"data": "areas.csv"}}),
        ("reweight", {"then": [{"call": "integerize", "method": "round"}]}),
        ("reweight", {"then": [{"call": "integerize"}], "estimate": {"by": "street"}}),
        ("reweight", {"then": [{"call": "rate", "limits": "strict"}]}),
        ("reweight", {"write": [{"path": "a.csv", "result": "weights", "columns": ["car"]}]}),
        ("synthesize", {"write": [{"path": "a.txt", "result": "weights"}]}),
        ("synthesize", {"write": [{"path": "a.csv", "result": "weights", "unit": "person"}]}),
        ("synthesize", {"write": [{"path": "a.csv", "result": "weights", "areas": ["99"]}]}),
        ("reweight", {"then": [{"call": "aggregate", "groups": "county"}]}),
        ("reweight", {"then": [{"call": "aggregate", "groups": {"01": "east", "99": "west"}}]}),
        ("reweight", {"then": [{"call": "aggregate", "groups": "all"}], **GINI}),
        ("reweight", {"then": [{"call": "difference", "reference": "99"}]}),
        ("reweight", {"then": [{"call": "exceeds", "threshold": {"mean(wage)": 1}}]}),
        ("reweight", {"then": [{"call": "ranks"}, {"call": "aggregate", "groups": "all"}]}),
        ("reweight", {"then": [{"call": "minus"}]}),
        ("reweight", {"then": [{"call": "ranks", "save_as": "../ranks"}]}),
        ("reweight", {"then": [{"call": "ranks", "save_as": "estimates"}]}),
        (
            "reweight",
            {"indicators": [{"kind": "poverty", "column": "x", "line": {"of_median": 60}}]},
        ),
        ("empirical_best", {"then": [{"call": "aggregate", "groups": "all"}], **GINI}),
        ("fay_herriot", {"then": [{"call": "intervals", "confidence": 90}]}),
        ("fay_herriot", {"then": [{"call": "exceeds", "threshold": "high"}]}),
        ("fay_herriot", {"then": [{"call": "aggregate", "groups": "areas.csv"}]}),
        ("fay_herriot", {"then": [{"call": "minus", "baseline": "absent.smallarea"}]}),
        ("ipf", {"then": [{"call": "suppress"}]}),
        ("ipf", {"write": [{"path": "a.txt"}]}),
        ("match", {"write": [{"path": "a.csv", "result": "estimates"}]}),
        ("calibrate", {"then": [{"call": "jackknife", "group": 3}]}),
        ("fay_herriot", every_job.MEAN),
        ("fay_herriot", every_job.SURVEY),
        ("fay_herriot", {"then": [{"call": "integerize"}]}),
        ("fay_herriot", {"then": [{"call": "benchmark"}]}),
        ("fay_herriot", {"then": [{"call": "benchmark", "target": 20, "method": "rake"}]}),
        ("fay_herriot", {"then": [{"call": "suppress", "ratings": "poor"}]}),
        ("fay_herriot", {"write": [{"path": "a.gpkg"}]}),
        ("fay_herriot", {"write": [{"path": "a.csv", "notes": "Source: a survey"}]}),
        ("fay_herriot", {"report": {"titel": "Incomes"}}),
        ("smooth_variances", {"steps": {"direct": {"method": "direct"}}}),
    ],
)
def test_what_follows_the_fit(both, method, keys):
    assert_refused_alike(*both(method, **keys), keys)
