"""Reweighting.

The share of the 35,000 areas of `workloads.nation` whose true mean income lies in the 95% interval
from `reweight` with default options, for five seeds. Most areas have no sample, and few have two
records.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import smallarea as sa
import workloads
from harness import Row
from suites.reweight import fit


def run() -> Iterator[Row]:
    full, sampling_only = [], []
    for seed in range(5):
        case = workloads.nation(seed=seed)
        estimates = fit(case, "gregwt", None).estimate(sa.Mean("income"))
        table, truth = estimates.table, case.truth.to_numpy()
        full.append(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))
        reach = 1.96 * np.sqrt(estimates.details["mse_parts"]["sampling"])
        sampling_only.append(np.mean(np.abs(table["estimate"] - truth) <= reach))
    mean, each = float(np.mean(full)), ", ".join(f"{share:.1%}" for share in full)
    yield Row("The stated interval", f"{mean:.1%} (by seed: {each})", "90-98%", 0.9 <= mean <= 0.98)
    yield Row("An interval from sampling error alone", f"{np.mean(sampling_only):.1%}")
