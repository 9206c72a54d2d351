"""Jobs that go years ahead, from their files to their reports."""

import pandas as pd
import pytest

from smallarea.runtime import toml
from support.every_job import SOUND, frames

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")


@pytest.fixture
def run(job, tmp_path):
    for name, frame in frames().items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)

    def folder(method, **keys):
        text = toml.document({"method": method} | SOUND[method] | keys)
        for command in ("check", "run"):
            outcome = job(text, command)
            assert outcome.code == 0, outcome.err
        return tmp_path / "results"

    return folder


def test_a_projection_and_its_change(run):
    folder = run("project", then=[{"call": "minus", "baseline": {"time": 2025}, "save_as": "rise"}])
    first = pd.read_csv(folder / "estimates.csv").query("time == 2025")["estimate"]
    rise = pd.read_csv(folder / "rise.csv")["estimate"]
    assert rise.tolist() == pytest.approx((first * (1.02**5 - 1)).tolist(), rel=1e-4)
    assert "Population in 2030" in (folder / "report.html").read_text()


def test_ageing_writes_its_events_and_its_persons(run):
    folder = run("age", write=[{"path": "persons.parquet", "result": "agedpopulation", "step": 1}])
    assert pd.read_csv(folder / "events.csv").query("year == 2025")["deaths"].sum() == 30
    assert len(pd.read_parquet(folder / "persons.parquet")) == 480 - 30
    assert "Population in 2027" in (folder / "report.html").read_text()
