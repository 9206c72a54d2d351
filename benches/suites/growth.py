"""Growth of time and memory.

CPU time on one thread, and peak memory above the inputs, when one dimension of a job grows tenfold.
Microsimulation uses `national_workload.national` with no pools, and includes a mean with its MSE.
Poverty mapping uses `workloads.incomes`, for the head count with 200 bootstrap replicates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from importlib import import_module

import smallarea as sa
import workloads
from harness import in_fresh_process, memory_mb, reset_peak_memory, table, timed
from national_workload import HOUSEHOLD_CELLS, PERSON_CELLS, national

#: Loaded first, so that they are not counted.
LIBRARIES = ["formulaic", "scipy.optimize", "smallarea.microsim.estimation"]
AREAS, RECORDS, PEOPLE = 400, 10_000, 1_000_000


def measured(work: Callable[[], object]) -> list[float]:
    for module in LIBRARIES:
        import_module(module)
    reset_peak_memory()
    before = memory_mb("VmRSS")
    return [timed(work, 1).cpu, memory_mb() - before]


def microsimulation(method: str, areas: int, records: int) -> list[float]:
    frames = national(areas, records)

    def work() -> object:
        survey = sa.Survey(frames["survey"], "weight", "id", "area", persons=frames["persons"])
        tables = {name: frames[name] for name in HOUSEHOLD_CELLS | PERSON_CELLS}
        weights = getattr(sa, method)(survey, sa.Constraints(tables), threads=1)
        return weights.estimate(sa.Mean("income"), threads=1)

    return measured(work)


def poverty(people: int) -> list[float]:
    survey, census = workloads.incomes(people)
    survey, poor = sa.Survey(survey, weight="weight", area="area"), sa.Poverty("income", 8_000)
    formula = "income ~ x1 + x2 + x3 + x4"
    return measured(lambda: sa.empirical_best(formula, survey, census, poor, threads=1))


def line(name: str, change: str, base: list[float], grown: list[float]) -> list[str]:
    times = f"{base[0]:.1f} s to {grown[0]:.1f} s ({grown[0] / base[0]:.1f}x)"
    return [name, change, times, f"{base[1]:.0f} MB to {grown[1]:.0f} MB"]


def run() -> Iterator[str]:
    lines = [["Method", "What grows", "Time", "Memory"]]
    for method in ("reweight", "synthesize"):
        base = in_fresh_process(microsimulation, method, AREAS, RECORDS)
        grown = in_fresh_process(microsimulation, method, 10 * AREAS, RECORDS)
        lines.append(line(method, f"Areas, from {AREAS:,}, with {RECORDS:,} records", base, grown))
        grown = in_fresh_process(microsimulation, method, AREAS, 10 * RECORDS)
        lines.append(line(method, f"Records, from {RECORDS:,}, with {AREAS:,} areas", base, grown))
    base, grown = (in_fresh_process(poverty, people) for people in (PEOPLE, 10 * PEOPLE))
    lines.append(line("empirical_best", f"Census, from {PEOPLE:,} people", base, grown))
    yield table(lines)
