"""Calibrating one survey.

The job that rimpy and leafblower are made for: the records of `workloads.nation`, from equal
weights, raked to one set of shares in eight tables with 60 cells. With a cap, no weight may pass
five times the mean. Times are CPU time on one thread, from a frame in memory to weights, with
categories in the form that each package takes fastest. rimpy 0.3.1 has its default tolerance, and
leafblower 0.1.0 is asked for shares within 1e-6.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import smallarea as sa
import workloads
from harness import Row, peer, timed

RECORDS, CAP = 1_000_000, 5.0


def run() -> Iterator[Row]:
    case = workloads.nation(200, RECORDS)
    counts = {name: table.iloc[:10, 1:].sum() for name, table in case.tables.items()}
    shares = {name: count / count.sum() for name, count in counts.items()}
    frame = case.survey[list(shares)].astype("category")
    totals = {name: (share * RECORDS).to_dict() for name, share in shares.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "records.npz")
        arrays = {name: frame[name].cat.codes.to_numpy(np.int64) for name in shares}
        arrays |= {f"{name}_shares": share.to_numpy() for name, share in shares.items()}
        np.savez(path, **arrays)
        for label, cap in [("No cap", None), (f"A cap of {CAP:g}", CAP)]:
            yield from compare(label, frame, totals, cap, path)


def compare(
    label: str, frame: pd.DataFrame, totals: dict, cap: float | None, path: Path
) -> Iterator[Row]:
    ours = timed(lambda: sa.calibrate(sa.Survey(frame), totals, "raking", (0, cap)))
    fit = ours.value.calibrations[-1].fit
    worst = (fit["total"] - fit["target"]).abs().max() / RECORDS
    yield Row(f"{label}: smallarea", f"{ours.cpu:.2f} s; worst share {worst:.0e}")
    for name in ("rimpy", "leafblower"):
        if (found := peer(name, "raking_peers.py", name, path, cap or 0)) is None:
            yield Row(f"{label}: {name}", "not installed")
            continue
        seconds, worst = found
        result = f"{seconds:.2f} s, {seconds / ours.cpu:.1f}x ours; worst share {worst:.0e}"
        yield Row(f"{label}: {name}", result, "slower than ours", seconds > ours.cpu)
