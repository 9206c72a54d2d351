"""IPF.

Times are CPU seconds on one thread, for the whole call with its checks. humanleague stops at an
absolute error of 1e-8, so `sa.ipf` and ipfn get the relative tolerance that guarantees as much.
For many areas a peer is run in a loop or on one array, whichever is faster; its time there is
scaled up from the first 20,000 areas (humanleague) or 200 (ipfn). Memory is the growth of the peak
resident size during the call, in a fresh process, over the size of the fitted table. The data are
synthetic.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
from harness import Row, in_fresh_process, memory_mb, peer, reset_peak_memory, timed
from table_workloads import TABLES, Margins, largest_error, tolerance, workload

TITLES = {
    "areas": "100,000 areas of 4 x 3 x 2",
    "three-way": "250 x 200 x 200",
    "two-way": "4,000 x 2,500",
}
PEER_AREAS = {"humanleague": 20_000, "ipfn": 200}


def fit(name: str, seed: np.ndarray, margins: Margins, **options: Any) -> sa.FittedTable:
    by = 0 if name == "areas" else None
    return sa.ipf(seed, margins, by, tolerance=tolerance(margins), **{"threads": 1} | options)


def memory_ratio(name: str) -> float:
    seed, margins = workload(name)
    sa.ipf(np.ones((2, 2)), {0: [1, 1]})
    reset_peak_memory()
    before = memory_mb("VmRSS")
    fit(name, seed, margins)
    return (memory_mb() - before) / (8 * math.prod(TABLES[name][0]) / 2**20)


def as_frames(seed: np.ndarray, margins: Margins) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    sizes = dict(zip(["area", "age", "tenure", "car"], TABLES["areas"][0], strict=True))
    labels = [pd.Index([f"{n} {at}" for at in range(size)], name=n) for n, size in sizes.items()]

    def long(axes: tuple[int, ...], values: np.ndarray) -> pd.DataFrame:
        cells = pd.MultiIndex.from_product([labels[axis] for axis in axes])
        return cells.to_frame(index=False).assign(count=values.ravel())

    return long((1, 2, 3), seed), [long(*margin) for margin in margins.items()]


def rows_for(name: str) -> Iterator[Row]:
    title, (seed, margins) = TITLES[name], workload(name)
    ours = timed(lambda: fit(name, seed, margins))
    table, exact = ours.value.array, (ours.value.fit["status"] == "exact").all()
    error = largest_error(table, margins)
    yield Row(f"{title}: smallarea", f"{ours.cpu:.3f} s, error {error:.0e}", "all exact", exact)
    times = []
    for other, areas in PEER_AREAS.items():
        if (theirs := peer(other, "ipf_peers.py", other, name, areas)) is None:
            yield Row(f"{title}: {other}", "not installed")
            continue
        times.append(theirs["seconds"])
        agrees = np.allclose(theirs["corner"], table.ravel()[:1000], rtol=1e-6)
        result = f"{theirs['seconds']:,.1f} s, error {theirs['error']:.0e}"
        yield Row(f"{title}: {other}", result, "the same cells", agrees)
    if times:
        ratio = min(times) / ours.cpu
        yield Row(f"{title}: speed over the faster peer", f"{ratio:.0f}x", "10x", ratio >= 10)
    if name == "areas":
        frames, options = as_frames(seed, margins), {"tolerance": tolerance(margins), "threads": 1}
        labeled = timed(lambda: sa.ipf(*frames, by="area", **options).table, 2).cpu
        speed = f", {min(times) / labeled:.0f}x the faster peer on arrays" if times else ""
        yield Row(f"{title}: long frames with text labels, in and out", f"{labeled:.2f} s{speed}")
        whole = timed(lambda: fit(name, seed, margins, integer=True), 1)
        share = (whole.value.fit["status"] == "exact").mean()
        yield Row(f"{title}: whole numbers", f"{whole.cpu:.1f} s, {share:.3%} of areas exact")
    memory = in_fresh_process(memory_ratio, name)
    yield Row(f"{title}: memory over the table's size", f"{memory:.2f}x", "3x", memory <= 3)


def run() -> Iterator[Row]:
    for name in TABLES:
        yield from rows_for(name)
