"""Accuracy and coverage of `mixed_model`.

Each row is 60 synthetic populations of 36 areas, with 12 villages of 25 people in each, and a
survey of about 20 people an area that misses every sixth area. The clustered surveys visit three
villages an area. They and the informative ones oversample people with a low outcome. The estimate
is each area's mean, from 200 draws. "Stated" is the root of the mean MSE over the real one.
"""

from __future__ import annotations

from collections.abc import Iterator

from harness import Row
from mixed_worlds import WORLDS, score


def run() -> Iterator[Row]:
    for name, world in WORLDS.items():
        found = score(world, 60, draws=200, threads=1)
        result = "Covers {covered:.1%}; bias {bias:+.1%}; stated {stated:.2f}".format(**found)
        yield Row(name, result, "92-97%", 0.92 <= found["covered"] <= 0.97)
