"""`estimate`.

CPU time on one thread, for the whole call. The real studies are those of
[the scoreboard](accuracy.md#the-scoreboard), with one sample under each design. The large census,
and the draw that is its unit, are those of [poverty mapping](#poverty-mapping).
"""

from __future__ import annotations

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

import smallarea as sa
from harness import Row, timed
from populations import Case
from suites.poverty import FORMULA, POVERTY, cost
from suites.real_populations import one_call, scored
from workloads import incomes, numpy_census_draw


def run() -> Iterator[Row]:
    survey, census = incomes()
    declared = sa.Survey(survey, area="area", weight="weight")
    draw = timed(lambda: numpy_census_draw(census))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.SmallAreaWarning)
        whole = timed(lambda: sa.estimate(FORMULA, declared, census, *POVERTY, threads=1), 1)
    is_met = whole.cpu <= 100 * draw.cpu
    yield Row("A census of 10 million", cost(whole, draw), "at most 100 draws", is_met)
    seconds = defaultdict(list)

    def clocked(case: Case) -> pd.DataFrame:
        start, table = time.process_time(), one_call(case)
        seconds[case.study.name].append(time.process_time() - start)
        return table

    timed(lambda: scored(clocked, 1), 1)
    low, middle, high = np.quantile([np.mean(each) for each in seconds.values()], [0, 0.5, 1])
    result = f"{middle:.1f} s, and from {low:.1f} to {high:.1f} s"
    yield Row("A real study", result, "under 2 s", high < 2)
