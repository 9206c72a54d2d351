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


@pytest.fixture(scope="module")
def with_persons():
    """As `inputs`, with more tables than any search can meet, and weights that rise with income."""
    rng, count = np.random.default_rng(1), 4_000
    homes = pd.DataFrame({name: rng.integers(0, 2 * n, count) for name, n in CELLS.items()})
    homes["size"] = rng.choice([1, 2, 3, 4], count, p=[0.35, 0.35, 0.2, 0.1])
    persons = pd.DataFrame({"id": np.repeat(homes.index, homes["size"])})
    persons = persons.assign(age=rng.integers(0, 20, len(persons)))
    homes = homes.assign(id=homes.index, income=rng.normal(size=count))
    homes["weight"] = np.exp(0.5 * homes["income"])
    draws = (homes.sample(80, weights="weight", replace=True, random_state=at) for at in range(24))
    chosen = pd.concat([draw.assign(area=at) for at, draw in enumerate(draws)], ignore_index=True)
    rows = dict.fromkeys([*CELLS, "size"], chosen) | {"age": chosen.merge(persons, on="id")}
    tables = {name: pd.crosstab(of["area"], of[name]).reset_index() for name, of in rows.items()}
    return sa.Survey(homes, weight="weight", id="id", persons=persons), sa.Constraints(tables)


def test_a_wider_rebuild_fits_better_and_keeps_to_the_survey_s_weights(with_persons):
    fits = [sa.synthesize(*with_persons, patience=steps) for steps in (499, 500, 8_000)]
    swapped, narrow, wide = (weights.fit["tae"].mean() for weights in fits)
    assert wide < narrow < swapped / 2
    # The weighted mean is 0.5 and the unweighted 0, where a rebuild of two thirds would lead.
    assert fits[-1].population()["income"].mean() == pytest.approx(0.5, abs=0.2)
