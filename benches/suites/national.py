"""A national run, from files to report.

`smallarea run` on `national_workload.national`: 200,000 areas of about 125 households, a survey of
100,000 households with their persons, and 150 cells in nine household and three person tables. Each
area draws on its own region of twelve (`pool = "region"`), and all other options are the defaults.
The job reads CSV files, fits, estimates mean income with its MSE and writes the report;
`synthesize` also writes every household to Parquet. CPU time is summed over threads.
`SMALLAREA_REWEIGHT_AREAS` and `SMALLAREA_SYNTHESIZE_AREAS` set other numbers of areas.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from harness import Row, in_fresh_process
from national_workload import national, write_job

POOL = 'options.pool = "region"\n'
EXTRAS = {
    "reweight": POOL,
    "synthesize": POOL + 'write = [{ result = "weights", path = "households.parquet" }]',
}


def prepare(folder: str, areas: int, method: str) -> None:
    write_job(Path(folder), national(areas), method, EXTRAS[method])


def run() -> Iterator[Row]:
    for method in EXTRAS:
        areas = int(os.environ.get(f"SMALLAREA_{method.upper()}_AREAS", 200_000))
        yield Row(f"{method}: areas in this run", f"{areas:,}", "200,000", areas >= 200_000)
        with tempfile.TemporaryDirectory() as folder:
            # Not here, because a child's peak memory starts from its parent's.
            in_fresh_process(prepare, folder, areas, method)
            yield from job(folder, method)


def job(folder: str, method: str) -> Iterator[Row]:
    command = [sys.executable, "-m", "smallarea", "run", f"{folder}/{method}.toml"]
    start = time.perf_counter()
    _, status, used = os.wait4(subprocess.Popen(command, stdout=sys.stderr).pid, 0)
    if status:
        raise RuntimeError(f"the {method} job failed")
    cpu, peak = used.ru_utime + used.ru_stime, used.ru_maxrss / 1024**2
    minutes = (time.perf_counter() - start) / 60
    yield Row(f"{method}: time", f"{minutes:.1f} minutes, and {cpu:,.0f} s of CPU")
    yield Row(f"{method}: peak memory", f"{peak:.1f} GB")
    fit = pd.read_csv(f"{folder}/{method}/fit.csv")
    statuses = ", ".join(f"{n:,} {name}" for name, n in fit["status"].value_counts().items())
    unmet = fit["relative_error"].mean()
    errors = f"mean TAE {fit['tae'].mean():.1f}, or {unmet:.2%}"
    yield Row(f"{method}: fit", f"{statuses}; {errors} of the counts", "0.5%", unmet <= 0.005)
    page = Path(folder, method, "report.html").stat().st_size
    yield Row(f"{method}: report", f"{page / 1e6:.1f} MB")
