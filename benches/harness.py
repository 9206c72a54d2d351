"""What every benchmark shares: clocks, memory, peers and the table of results."""

from __future__ import annotations

import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

HERE = Path(__file__).resolve().parent
REFERENCE = Path(os.environ.get("SMALLAREA_REFERENCE", HERE.parents[1] / "shared" / "reference"))


@dataclass(frozen=True)
class Row:
    measure: str
    result: str
    target: str = ""
    #: Whether the target was met, if there is one.
    met: bool | None = None


@dataclass(frozen=True)
class Timing:
    cpu: float
    wall: float
    value: Any


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    """The least CPU and wall time of several runs, with BLAS held to one thread."""
    runs = []
    with threadpool_limits(1):
        for _ in range(repeats):
            value = None
            cpu, wall = time.process_time(), time.perf_counter()
            value = work()
            runs.append((time.process_time() - cpu, time.perf_counter() - wall))
    return Timing(min(run[0] for run in runs), min(run[1] for run in runs), value)


def on_two_threads(label: str, work: Callable[[int], Any], target: float) -> tuple[Timing, Row]:
    """The best run of `work` on one thread, and a row for the gain from a second.

    A shared machine's speed drifts, so the gain is the median of 20 pairs of adjacent runs.
    """
    best, gains, walls = None, [], []
    for _ in range(20):
        one, two = (timed(partial(work, threads), 1) for threads in (1, 2))
        best = min(best or one, one, key=lambda run: run.wall)
        gains.append(one.wall / two.wall)
        walls.append(two.wall)
    low, gain, high = statistics.quantiles(gains, method="inclusive")
    result = f"{statistics.median(walls):.1f} s, {gain:.2f}x (quartiles {low:.2f} and {high:.2f})"
    return best, Row(label, result, f"{target}x one thread", gain >= target)


def memory_mb(field: str = "VmHWM") -> float:
    """This process's peak resident memory, or with "VmRSS" its present one. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def hardware() -> str:
    """The cores and the processor, with its widest vector instructions. Linux only."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    name = facts.get("model name", platform.machine()).replace("(R)", "").replace(" Processor", "")
    flags = facts.get("flags", "").split()
    vectors = " (AVX-512)" if "avx512f" in flags else " (AVX2)" if "avx2" in flags else ""
    return f"{len(os.sched_getaffinity(0))} cores of {name}{vectors}"


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a suite's function in a new interpreter, where its memory is its own. JSON only."""
    code = (
        f"import json, sys; from {function.__module__} import {function.__name__} as function; "
        "print(json.dumps(function(*json.loads(sys.argv[1]))))"
    )
    return _last_line([sys.executable, "-c", code, json.dumps(arguments)])


def peer(name: str, script: str, *arguments: Any) -> Any | None:
    """Run benches/peers/`script` in the peer's own environment, and return the JSON that it prints.

    Returns None if the peer is not installed. `make peers` installs them.
    """
    python = HERE / ".peers" / name / "bin" / "python"
    if not python.exists():
        return None
    return _last_line([str(python), str(HERE / "peers" / script), *map(str, arguments)])


def _last_line(command: list[str]) -> Any:
    paths = os.pathsep.join(filter(None, [str(HERE), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths}
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=environment)
    return json.loads(done.stdout.splitlines()[-1])


def table(rows: Sequence[Sequence[Any]]) -> str:
    """In Markdown, with the first row as the heading."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def markdown(rows: list[Row]) -> str:
    """A target is shown only where it is missed."""
    misses = [
        f". **A miss:** the aim is {r.target}" * (r.met is not None and not r.met) for r in rows
    ]
    cells = [(row.measure, row.result + miss) for row, miss in zip(rows, misses, strict=True)]
    return table([("Measure", "Result"), *cells])
