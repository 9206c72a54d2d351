"""Rates, M-quantiles and Bayesian prediction.

`workloads.incomes`: a synthetic census of 2 million people in 400 areas, and a survey of 6,000.
Each method runs on one thread, from the frames to the finished table. Its CPU time is also given in
units of one `workloads.numpy_census_draw`, which simulates the census once.
The methods run in one process, so each can reuse memory that the one before it freed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import smallarea as sa
import workloads
from harness import Row, memory_mb, reset_peak_memory, timed

FORMULA = "income ~ x1 + x2 + x3 + x4"
POVERTY = sa.Poverty("income", 8_000), sa.Poverty("income", 8_000, alpha=1)


def jobs() -> tuple[float, dict[str, Callable[..., sa.Estimates]]]:
    """The baseline's CPU time, and each job awaiting its `threads`."""
    survey, census = workloads.incomes(2_000_000, 400, 6_000)
    given = FORMULA, sa.Survey(survey, area="area"), census
    return timed(lambda: workloads.numpy_census_draw(census)).cpu, {
        "`logit_mixed`, head count, 200 replicates": partial(sa.logit_mixed, *given, POVERTY[0]),
        "`m_quantile`, head count and gap, 200 replicates": partial(
            sa.m_quantile, *given, *POVERTY, transform="log"
        ),
        "`bayes_predict`, head count and gap, 200 copies": partial(
            sa.bayes_predict, *given, *POVERTY, transform="log", draws=200
        ),
    }


def run() -> Iterator[Row]:
    draw, full = jobs()
    yield Row("One NumPy draw of the census", f"{draw:.2f} s")
    for name, job in full.items():
        reset_peak_memory()
        before, cpu = memory_mb("VmRSS"), timed(partial(job, threads=1), repeats=1).cpu
        extra = memory_mb() - before
        yield Row(name, f"{cpu:.1f} s, or {cpu / draw:.0f} draws; {extra:.0f} MB above the census")
