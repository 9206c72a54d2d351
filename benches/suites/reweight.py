"""Reweighting a nation.

`workloads.nation`: 35,000 areas, 20,000 records and 60 cells, every cell met to 1e-6. Times are CPU
time an area on one thread, from frames to fitted weights. The baseline and the peers, which fit an
area at a time, are timed on the first areas. Two threads are timed on all areas, by the clock, as
the median of 20 pairs of runs.
"""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import smallarea as sa
import workloads
from harness import HERE, Row, in_fresh_process, memory_mb, on_two_threads, peer, timed

BASELINE_AREAS, PEER_AREAS = 200, 5


def fit(case: workloads.Nation, method: str, threads: int | None = 1) -> sa.Weights:
    survey = sa.Survey(case.survey, weight="weight", id="id", area="area")
    constraints = sa.Constraints(case.tables, case.geography)
    return sa.reweight(survey, constraints, method, threads=threads)


def baseline(case: workloads.Nation) -> float:
    return timed(lambda: workloads.numpy_raking(case, BASELINE_AREAS), 2).cpu / BASELINE_AREAS


def peak_memory() -> float:
    fit(workloads.nation(), "gregwt", None).estimate(sa.Mean("income"))
    return memory_mb()


def write_areas(case: workloads.Nation, folder: Path, areas: int) -> None:
    case.survey.to_csv(folder / "survey.csv", index=False)
    for name, table in case.tables.items():
        table[:areas].to_csv(folder / f"{name}.csv", index=False)


def has_r_packages() -> bool:
    """Debian's r-cran-survey and r-cran-mass."""
    command = ["Rscript", "-e", "library(survey); library(MASS)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def peer_times(case: workloads.Nation) -> Iterator[tuple[str, float | None]]:
    with tempfile.TemporaryDirectory() as folder:
        write_areas(case, Path(folder), PEER_AREAS)
        yield "svy, raking", peer("svy", "svy_raking.py", folder)
        seconds = None
        if has_r_packages():
            command = ["Rscript", str(HERE / "peers" / "survey_raking.R"), folder]
            seconds = float(subprocess.check_output(command))
        yield "R survey, raking", seconds


def run() -> Iterator[Row]:
    case = workloads.nation()
    areas, slow = len(case.geography), baseline(case)
    yield Row("NumPy raking (baseline)", f"{slow * 1e6:,.0f} µs")
    for name, seconds in peer_times(case):
        yield Row(name, "not installed" if seconds is None else f"{seconds * 1e6:,.0f} µs")
    for method, target in [("raking", 40), ("gregwt", 10)]:
        one, gain = on_two_threads(f"{method}: two threads", partial(fit, case, method), 1.8)
        ratio, worst = slow * areas / one.cpu, one.value.cells()["error"].abs().max()
        result = f"{one.cpu / areas * 1e6:.0f} µs, {ratio:.0f}x faster; worst cell {worst:.0e}"
        yield Row(method, result, f"{target}x", ratio >= target and worst <= 1e-6)
        mean = timed(lambda one=one: one.value.estimate(sa.Mean("income"), threads=1), 1)
        ratio = mean.cpu / one.cpu
        yield Row(
            f"{method}: a mean with its MSE", f"{ratio:.1f}x the fit", "at most 3x", ratio <= 3
        )
        yield gain
    peak = in_fresh_process(peak_memory)
    yield Row("Peak memory, with the data and a mean", f"{peak:.0f} MB", "1 GB", peak < 1000)
