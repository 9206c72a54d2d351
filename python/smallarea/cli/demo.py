"""`smallarea demo`: the main job on a synthetic country, scored against its known truth."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from smallarea.cli.run import run_job
from smallarea.examples import country
from smallarea.runtime.errors import InputError

MARK = "# Written by `smallarea demo`. All of its data is synthetic.\n"
UNITS = 'units = "crowns a year"\n'
JOB = f"""{MARK}
method = "reweight"
output = "results"

[survey]
data = "survey.csv"
id = "id"
weight = "weight"
area = "area"

[constraints]
geography = "geography.csv"

[constraints.tables]
age = "age.csv"
size = "size.csv"
tenure = "tenure.csv"
work = "work.csv"

[[indicators]]
kind = "mean"
column = "income"
name = "mean income"

[[indicators]]
kind = "poverty"
column = "income"
line = 18000
name = "poverty rate"

[report]
title = "Income and poverty in a synthetic country"
boundaries = "boundaries.geojson"
{UNITS}"""


def run_demo(folder: Path) -> None:
    job, place = folder / "job.toml", country()
    files = place.files() | {job.name: JOB}
    for name, text in files.items():
        # An earlier release's demo named no units.
        ours = text.encode(), text.replace(UNITS, "").encode()
        if (folder / name).exists() and (folder / name).read_bytes() not in ours:
            raise InputError(
                f"'{folder / name}' is not as the demo writes it, and would be overwritten. "
                "Name a new folder: smallarea demo FOLDER."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_bytes(text.encode())
    print(
        f"A synthetic country: {len(place.population):,} households in {len(place.geography)} "
        f"areas, and a survey of {len(place.survey):,}.\n"
    )
    weights, estimates = run_job(job, quiet=True)
    print(weights.summary(), end="\n\n")

    by_area = place.population.groupby("area")["income"]
    truths = {
        "mean income": by_area.mean(),
        "poverty rate": by_area.agg(lambda y: np.mean(y < 18e3)),
    }
    for name, style in [("mean income", "{:,.0f}"), ("poverty rate", "{:.1%}")]:
        rows = estimates.table[estimates.table["indicator"] == name]
        rows = rows.assign(truth=rows["area"].map(truths[name]))
        shown = rows[["area", "n", "estimate", "lower", "upper", "truth", "reliability"]]
        print(f"{name.capitalize()}:")
        print(shown.iloc[:: len(rows) // 5].to_string(index=False, float_format=style.format))
        covered = rows["truth"].between(rows["lower"], rows["upper"]).mean()
        error = style.format((rows["estimate"] - rows["truth"]).abs().mean())
        print(f"Mean error {error}. The 95% intervals hold the truth in {covered:.0%} of areas.\n")
    print(f"The job is {job}. Open {folder / 'results' / 'report.html'} for the report.")
    print("With a real survey, the other files are confidential where run.json says so.")
