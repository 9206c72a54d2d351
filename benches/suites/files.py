"""Reading files and tables.

A synthetic census is written as CSV and read back. The two baselines make none of the checks on
codes, decimal marks, footnotes and totals. Times are CPU times, summed over threads.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import smallarea as sa
import workloads
from harness import Row, timed

PEOPLE = 10_000_000


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return [*_census(Path(folder, "census.csv")), *_tables()]


def _census(path: Path) -> list[Row]:
    census = workloads.incomes(PEOPLE)[1].round(4)
    pyarrow.csv.write_csv(pa.Table.from_pandas(census), path)
    total = census["income"].sum()
    del census
    ours = timed(lambda: sa.read(path)["income"].sum(), 1)
    bare = timed(lambda: pyarrow.csv.read_csv(path).to_pandas()["income"].sum(), 1)
    pandas = timed(lambda: pd.read_csv(path)["income"].sum(), 1)
    assert abs(ours.value - total) <= 1e-9 * total
    size = f"{PEOPLE:,} rows by 6 columns, {path.stat().st_size / 1e6:.0f} MB"
    return [
        Row(f"`sa.read` of a CSV file of {size}", f"{ours.cpu:.1f} s of CPU"),
        Row("The same, over `pyarrow.csv.read_csv`", f"{ours.cpu / bare.cpu:.2f} times"),
        Row("The same, over `pandas.read_csv`", f"{ours.cpu / pandas.cpu:.2f} times"),
    ]


def _wide(areas: int, categories: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    means = rng.lognormal(0, 0.3, (areas, 1)) * rng.gamma(3, 20, categories)
    codes = pd.Index([f"E{n:08d}" for n in range(areas)], name="area")
    return {"kind": pd.DataFrame(rng.poisson(means), codes).add_prefix("k").reset_index()}


def _tables() -> list[Row]:
    tables = workloads.nation(records=100).tables
    shuffled = {
        name: t.sample(frac=1, random_state=at) for at, (name, t) in enumerate(tables.items())
    }
    cases = {
        "35,000 areas by 8 tables, rows in one order": tables,
        "35,000 areas by 8 tables, rows shuffled": shuffled,
        "24 areas by 30 categories": _wide(24, 30),
        "500 areas by 400 categories": _wide(500, 400),
        "200,000 areas by 10 categories": _wide(200_000, 10),
    }
    return [
        Row(
            f"`Constraints` from frames, {name}",
            f"{timed(lambda given=given: sa.Constraints(given), 5).cpu * 1e3:.0f} ms of CPU",
        )
        for name, given in cases.items()
    ]
