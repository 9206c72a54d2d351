"""Synthetic tables with random hierarchies, read from their figures alone."""

import ast
import re
from collections import Counter

import pytest

import smallarea as sa
from support.hierarchies import ordinary_table, outcome, random_table


@pytest.mark.parametrize(
    ("options", "tables", "read"),
    [
        ({}, 60, 0.95),
        ({"total": False}, 30, 0.75),
        ({"areas": [6]}, 30, 0.9),
        ({"suppressed": 0.03}, 20, 0.9),
        ({"overlap": True}, 10, 0),
    ],
    ids=str,
)
def test_a_random_hierarchy_is_read_right_or_refused_by_name(options, tables, read):
    outcomes = Counter(outcome(*random_table(seed, **options)) for seed in range(tables))
    assert outcomes["wrong"] == 0
    assert outcomes["read"] >= read * tables


def test_a_table_of_real_categories_loses_no_column_and_no_area():
    # In the last three, some rows come near the sum of others.
    seeds = [*range(120), 1497, 2344, 3814]
    assert {outcome(*ordinary_table(seed)) for seed in seeds} == {"read"}


@pytest.mark.parametrize(
    ("seed", "options", "advice"),
    [(38, {"total": False}, 0), (22, {"total": False}, 1)]
    + [(seed, {"overlap": True}, 0) for seed in (1, 3)],
)
def test_the_advice_of_a_refusal_gives_the_categories(seed, options, advice):
    frame, leaves = random_table(seed, **options)
    with pytest.raises(sa.InputError) as error:
        sa.Constraints({"kind": frame})
    drop = ast.literal_eval(re.findall(r"drop=(\[.*?\])", str(error.value))[advice])
    assert outcome(frame.drop(columns=drop), leaves) == "read"
