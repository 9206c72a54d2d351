"""Ordinary options.

Each case in `benches/cliff_cases.py` adds to a plain job something that real ones have. Its CPU
time on one thread is given as a multiple of a baseline's, timed in the same run: the median and the
range over three seeds. The raking baseline is as many areas of `workloads.nation`.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

import smallarea as sa
from cliff_cases import LARGEST_TAE, TARGETS, continuous_total
from harness import Row


def run() -> Iterator[Row]:
    for case, target in TARGETS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sa.SmallAreaWarning)
            costs = [case(seed) for seed in range(3)]
        low, middle, high = sorted(cost.seconds / cost.baseline for cost in costs)
        result = f"{middle:.3g} times {costs[0].baseline_name} ({low:.3g} to {high:.3g})"
        aim, is_met = f"at most {target:g}", high <= target
        if case in LARGEST_TAE:
            tae = np.array([cost.tae for cost in costs])
            result += f", with a mean TAE of {tae.mean():.1f}"
            aim += f", and a TAE of {LARGEST_TAE[case]}"
            is_met &= tae.max() <= LARGEST_TAE[case]
        elif stopped := max(cost.stopped for cost in costs):
            result += f", with up to {stopped:.1%} of areas `stopped`"
            aim, is_met = f"{aim}, and none `stopped`", False
        yield Row(str(case.__doc__).rstrip("."), result, aim, bool(is_met))
    few, many = (continuous_total(0, records).seconds for records in (20_000, 200_000))
    label = "The income total, with 200,000 records over 20,000"
    yield Row(label, f"{many / few:.1f} times", "linear", many / few <= 10)
