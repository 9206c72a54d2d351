"""Poverty mapping.

The data is `workloads.incomes`: a synthetic census of 10 million people in 2,000 areas, and a
survey of 30,000. A time runs from labeled frames to the finished table, checks included, in CPU
seconds with BLAS on one thread. A "draw" is the time of one `workloads.numpy_census_draw` on the
same census; the textbook bootstrap needs 10,000 of them. Every MSE has 200 replicates unless the
row says otherwise. Rows marked "a tenth" have a tenth of the people, the areas and the sample.
The gain from two threads on the whole census is the median of 20 pairs of runs. Peers are timed
on a second call, and svy-sae 0.4.1 makes 50 draws. The EB predictor of samplics fails at its
defaults.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import smallarea as sa
from harness import (
    Row,
    Timing,
    in_fresh_process,
    memory_mb,
    on_two_threads,
    peer,
    reset_peak_memory,
    timed,
)
from workloads import incomes, numpy_census_draw

FORMULA = "income ~ x1 + x2 + x3 + x4"
POVERTY = sa.Poverty("income", 8_000), sa.Poverty("income", 8_000, alpha=1)
INEQUALITY = sa.Gini("income"), *(sa.Quantile("income", q) for q in (0.1, 0.5, 0.9))


def best(survey: pd.DataFrame, census: Any, *indicators: Any, **options: Any) -> sa.Estimates:
    declared = sa.Survey(survey, area="area", weight="weight")
    return sa.empirical_best(FORMULA, declared, census, *indicators, **options)


def cost(timing: Timing, draw: Timing) -> str:
    return f"{timing.cpu:.2f} s, {timing.cpu / draw.cpu:.1f} draws"


def extra_memory(folder: str, on_disk: bool) -> float:
    """The peak above what the process held with its libraries and inputs loaded."""
    best(*incomes(5_000, 10, 500), *POVERTY, bootstrap=2)
    survey, path = pd.read_parquet(Path(folder) / "survey.parquet"), Path(folder) / "census.parquet"
    census = path if on_disk else pd.read_parquet(path).copy()
    pa.default_memory_pool().release_unused()
    reset_peak_memory()
    before = memory_mb("VmRSS")
    best(survey, census, *POVERTY, threads=2)
    return memory_mb() - before


def weighted_and_clustered(survey: pd.DataFrame, census: pd.DataFrame) -> Callable[[], Any]:
    """Each area has 50 villages, coded in the census, and the survey visits three."""
    rng = np.random.default_rng(0)
    village = survey["area"] * 50 + survey.groupby("area").cumcount() % 3
    effects = np.exp(rng.normal(0, 0.15, village.max() + 1))[village]
    weights = survey["weight"] * rng.uniform(0.5, 1.5, len(survey))
    survey = survey.assign(village=village, weight=weights, income=survey["income"] * effects)
    census = census.assign(village=census["area"] * 50 + np.arange(len(census)) % 50)
    declared = sa.Survey(survey, area="area", weight="weight", psu="village")
    return lambda: sa.empirical_best(FORMULA, declared, census, *POVERTY, threads=1)


def national_rows() -> Iterator[Row]:
    survey, census = incomes()
    draw = timed(lambda: numpy_census_draw(census))
    yield Row("One NumPy draw of the census", f"{draw.cpu:.2f} s")
    one, gain = on_two_threads(
        "The same, two threads", lambda n: best(survey, census, *POVERTY, threads=n), 1.8
    )
    yield Row("Head count and gap", cost(one, draw), "at most 60 draws", one.cpu <= 60 * draw.cpu)
    yield gain
    complex_design = timed(weighted_and_clustered(survey, census), 1)
    yield Row(
        "The same with unequal weights and clusters",
        cost(complex_design, draw),
        "at most 30 draws",
        complex_design.cpu <= 30 * draw.cpu,
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "census.parquet"
        survey.to_parquet(Path(folder) / "survey.parquet")
        census.to_parquet(path)
        extra = in_fresh_process(extra_memory, folder, False)
        yield Row("The same, memory above the census", f"{extra:.0f} MB", "1 GB", extra <= 1_024)
        streamed = timed(lambda: best(survey, path, *POVERTY, threads=1), 1)
        extra = in_fresh_process(extra_memory, folder, True)
        yield Row(
            "The same, from Parquet", f"{cost(streamed, draw)}; {extra:.0f} MB, no census held"
        )


def tenth_rows() -> Iterator[Row]:
    survey, census = incomes(1_000_000, 200, 3_000)
    declared, draw = sa.Survey(survey, area="area"), timed(lambda: numpy_census_draw(census))
    one, two = (timed(lambda n=n: best(survey, census, *INEQUALITY, threads=n), 1) for n in (1, 2))
    yield Row("Gini and three quantiles, a tenth", cost(one, draw))
    yield Row("The same, two threads over one", f"{one.wall / two.wall:.2f} times")
    for label, work in {
        "Box-Cox": lambda: best(survey, census, *POVERTY, transform="box_cox"),
        "wild bootstrap": lambda: best(survey, census, *POVERTY, bootstrap_method="wild"),
        "`ell` with 200 draws": lambda: sa.ell(FORMULA, declared, census, *POVERTY),
    }.items():
        yield Row(f"Head count and gap, {label}, a tenth", cost(timed(work, 1), draw))


def peer_rows() -> Iterator[Row]:
    census = incomes(25_000, 50, 1)[1]
    survey = census.sample(1_000, random_state=0).sort_index().assign(weight=25.0)
    rest, logs = census.drop(index=survey.index), survey.assign(income=np.log(survey["income"]))

    def head_count(replicates: int) -> sa.Estimates:
        return best(survey, census, POVERTY[0], bootstrap=replicates, threads=1)

    def means(_: int) -> sa.Estimates:
        return sa.nested_error(FORMULA, sa.Survey(logs, area="area"), census)

    cases = {
        "samplics, EBLUP of means": ("samplics", means, 0),
        "svy-sae, head count, no MSE": ("svy_sae", head_count, 0),
        "svy-sae, head count, 50 replicates": ("svy_sae", head_count, 50),
    }
    with tempfile.TemporaryDirectory() as folder:
        survey.to_csv(Path(folder) / "survey.csv")
        rest.to_csv(Path(folder) / "rest.csv")
        for label, (name, model, replicates) in cases.items():
            theirs = peer(name, "unit_level.py", model.__name__, folder, replicates)
            ours, result = timed(partial(model, replicates)), "not installed"
            if theirs is not None:
                gap = np.abs(ours.value.table["estimate"] - theirs["estimates"]).max()
                result = (
                    f"{theirs['cpu']:.2f} s against our {ours.cpu:.2f} s, "
                    f"{theirs['cpu'] / ours.cpu:.0f} times; estimates within {gap:.1g}"
                )
            yield Row(f"25,000 people: {label}", result)


def run() -> Iterator[Row]:
    best(*incomes(5_000, 10, 500), *POVERTY, bootstrap=2)
    yield from national_rows()
    yield from tenth_rows()
    yield from peer_rows()
