"""Pools so large that passes and regressions take their short cuts in single precision."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smallarea as sa

HOUSEHOLDS, AREAS = 5_000, 11
CELLS = {"a": 12, "b": 9, "c": 6}
PERSON_CELLS = {"p": 14, "q": 8}


def population():
    """Each area counts households of mostly two classes, so that most weights end at zero."""
    rng = np.random.default_rng(0)
    group = rng.integers(0, 8, HOUSEHOLDS)
    home = np.repeat(np.arange(HOUSEHOLDS), rng.integers(1, 5, HOUSEHOLDS))
    chances = rng.dirichlet(np.full(8, 0.3), AREAS)[:, group]
    uses = rng.multinomial(120, chances / chances.sum(axis=1, keepdims=True))
    frames, tables, columns = [], {}, []
    for ids, sizes in ((np.arange(HOUSEHOLDS), CELLS), (home, PERSON_CELLS)):
        frames.append(pd.DataFrame({"id": ids}))
        for name, cells in sizes.items():
            shares = rng.dirichlet(np.full(cells, 0.5), 8).cumsum(axis=1)[group[ids], :-1]
            frames[-1][name] = codes = (rng.random((len(ids), 1)) > shares).sum(axis=1)
            columns.append(np.zeros((HOUSEHOLDS, cells)))
            np.add.at(columns[-1], (ids, codes), 1)
            tables[name] = pd.DataFrame(uses @ columns[-1]).rename_axis("area").reset_index()
    records = frames[0].assign(
        weight=rng.lognormal(0, 0.3, HOUSEHOLDS), income=rng.normal(900 + 40 * group, 150)
    )
    survey = sa.Survey(records, weight="weight", id="id", persons=frames[1])
    return survey, tables, np.hstack(columns), uses


SURVEY, TABLES, MATRIX, USES = population()
INCOME = sa.Mean("income")


def sampling(weights, *indicators):
    parts = weights.estimate(*indicators).details["mse_parts"]
    return parts["sampling"].to_numpy()[:: len(indicators)]


@pytest.fixture(scope="module", params=["gregwt", "raking"])
def weights(request):
    return sa.reweight(SURVEY, sa.Constraints(TABLES), request.param)


def test_the_weights_meet_the_tables_and_are_the_closest_that_do(weights):
    assert (USES @ MATRIX == 0).any()
    assert (weights.fit["status"] == "exact").all()
    for area in range(AREAS):
        found, targets = weights.of(area).to_numpy(), USES[area] @ MATRIX
        assert_allclose(found @ MATRIX, targets, rtol=0, atol=1e-6)
        assert weights.fit["max_weight"][area] == pytest.approx(found.max(), rel=1e-12)
        ratios, is_open = found / weights.start(area).to_numpy(), MATRIX @ (targets == 0) == 0
        used = ratios > 0
        predictors = ratios[used] if weights.method == "gregwt" else np.log(ratios[used])
        fitted = MATRIX @ np.linalg.lstsq(MATRIX[used], predictors, rcond=None)[0]
        assert_allclose(fitted[used], predictors, atol=1e-9)
        assert (fitted[is_open & ~used] < 1e-9).all()


def test_an_iterated_regression_gives_the_variance_of_a_factorized_one(weights):
    together = sampling(weights, INCOME, sa.Total("income"), sa.Mean("weight"))
    alone = sampling(weights, INCOME)
    assert_allclose(alone, together, rtol=1e-5)
    assert not np.array_equal(alone, together)


def test_what_a_table_fixes_still_has_no_error(weights):
    assert sampling(weights, sa.Share("a", 3)).max() < 1e-15


def test_an_area_has_the_same_bits_beside_other_areas(weights):
    few = {name: table[table["area"].isin([2, 7])] for name, table in TABLES.items()}
    apart = sa.reweight(SURVEY, sa.Constraints(few), weights.method)
    assert_array_equal(apart.of(7), weights.of(7))
    assert_array_equal(sampling(apart, INCOME), sampling(weights, INCOME)[[2, 7]])


def test_a_hard_area_has_the_same_bits_in_whichever_lane_is_free():
    def fit(first):
        tables = {name: table[first:] for name, table in TABLES.items() if name in CELLS}
        return sa.reweight(SURVEY, sa.Constraints(tables), bounds=(0.5, 2), threads=1)

    every, last = fit(0), fit(AREAS - 1)
    assert (every.fit["status"] == "relaxed").all()
    assert_array_equal(last.of(AREAS - 1), every.of(AREAS - 1))
