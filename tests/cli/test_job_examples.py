"""The job files in docs/jobs.md run as they are printed."""

import re
from pathlib import Path

import pandas as pd
import pytest

from smallarea.cli.run import run_job
from smallarea.examples import country

PAGE = Path(__file__).resolve().parents[2] / "docs" / "jobs.md"
JOBS = re.findall(r"^```toml\n(.*?)^```", PAGE.read_text(), re.S | re.M)


@pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
@pytest.mark.parametrize("text", JOBS, ids=lambda text: text.split('"')[1])
def test_an_example_runs(text, tmp_path):
    place = country(side=6, households=300, sample=1500)
    for name, contents in place.files().items():
        (tmp_path / name.replace("boundaries", "areas")).write_text(contents)
    everyone = place.population.assign(sex=(place.population["id"] % 2).map({0: "f", 1: "m"}))
    tables = {
        "survey": place.survey.merge(everyone[["id", "sex"]]),
        "reform": place.survey[["id"]].assign(income=place.survey["income"] + 2_000),
        "age_by_sex": everyone.value_counts(["area", "age", "sex"]).reset_index(),
        "work": pd.crosstab(everyone["district"], everyone["work"]).reset_index(),
        "covariates": pd.crosstab(
            everyone["area"], everyone["work"], normalize="index"
        ).reset_index(),
    }
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "job.toml").write_text(text)

    run_job(tmp_path / "job.toml", quiet=True)

    estimates = pd.read_csv(tmp_path / "results" / "estimates.csv")
    assert set(estimates["area"]) == set(place.geography["area"])
    assert estimates[["estimate", "mse"]].notna().all(axis=None)
