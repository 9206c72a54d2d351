"""Whole households for tables that single swaps cannot meet."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa

CELLS = {"a": 12, "b": 10, "c": 9, "d": 8, "e": 6, "f": 5, "g": 4}


@pytest.fixture(scope="module")
def inputs():
    """The tables count 80 different records for each area, so an exact fit exists."""
    rng = np.random.default_rng(0)
    records = pd.DataFrame({name: rng.integers(0, n, 3_000) for name, n in CELLS.items()})
    chosen = pd.concat(records.sample(80, random_state=at).assign(area=at) for at in range(12))
    chosen = chosen.reset_index(drop=True)
    tables = {name: pd.crosstab(chosen["area"], chosen[name]).reset_index() for name in CELLS}
    return sa.Survey(records), sa.Constraints(tables)


@pytest.mark.parametrize("max_uses", [None, 1])
def test_rebuilds_meet_tables_that_swaps_do_not(inputs, max_uses):
    weights = sa.synthesize(*inputs, max_uses=max_uses)
    swapped = sa.synthesize(*inputs, max_uses=max_uses, patience=499)
    assert weights.fit["tae"].mean() < 0.5 < 1.5 < swapped.fit["tae"].mean()
    assert (weights.fit["size"] == 80).all()
    assert max_uses is None or weights.fit["max_weight"].max() == 1


def test_rebuilds_depend_on_the_seed_and_not_on_the_threads(inputs):
    first, again, other = (
        sa.synthesize(*inputs, seed=seed, threads=threads).population()
        for seed, threads in [(1, 1), (1, 2), (2, 2)]
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_a_rebuilt_rounding_is_still_down_or_up(inputs):
    fractions = sa.reweight(*inputs, "raking")
    rounded = fractions.integerize()
    assert rounded.fit["tae"].mean() < 0.5
    assert all((rounded.of(area) - fractions.of(area)).abs().max() < 1 for area in range(12))
