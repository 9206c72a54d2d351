"""Synthetic tables with random hierarchies, read from their figures alone."""

import warnings

import numpy as np
import pandas as pd

import smallarea as sa


def hierarchy(rng, leaves, depth=0):
    """Each column as the leaves that it adds up, and whether it is a leaf itself."""
    if len(leaves) == 1:
        return [(leaves, False)] * (rng.random() < 0.08) + [(leaves, True)]
    cuts = rng.choice(np.arange(1, len(leaves)), min(rng.integers(1, 5), len(leaves) - 1), False)
    below = [c for part in np.split(leaves, np.sort(cuts)) for c in hierarchy(rng, part, depth + 1)]
    return [(leaves, False)] * (depth == 0 or rng.random() < 0.7) + below


def published(rng, counts):
    way = rng.integers(4)
    if way == 1:
        return np.maximum(counts + rng.integers(-3, 4, counts.shape) * (counts > 0), 0)
    base = (1, 1, 3, 5)[way]
    return (counts + rng.integers(0, base, counts.shape)) // base * base


def random_table(seed):
    """The table, and the leaves of each of its columns."""
    rng = np.random.default_rng(seed)
    areas, leaves = rng.choice([12, 30, 100, 600]), rng.integers(3, 20)
    means = np.exp(rng.uniform(np.log(15), np.log(2000), leaves))
    counts = rng.poisson(
        means * rng.lognormal(0, 0.4, (areas, 1)) * rng.gamma(6, 1 / 6, (areas, leaves))
    )
    columns = hierarchy(rng, np.arange(leaves))
    order = [np.arange(len(columns)), np.arange(len(columns))[::-1], rng.permutation(len(columns))]
    columns = [columns[at][0] for at in order[rng.integers(3)]]
    names = [f"V{n}" for n in rng.choice(9000, len(columns), replace=False)]
    values = published(rng, np.column_stack([counts[:, c].sum(axis=1) for c in columns]))
    frame = pd.DataFrame(values, columns=names)
    frame.insert(0, "area", [f"Z{n:04d}" for n in range(areas)])
    return frame, dict(zip(names, map(list, columns), strict=True))


def outcome(seed):
    frame, leaves = random_table(seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            table = sa.Constraints({"kind": frame}).frame("kind")
    except sa.InputError as error:
        return "refused" if any(f"'{name}'" in str(error) for name in leaves) else "wrong"
    finest = [[leaf] for leaf in max(leaves.values(), key=len)]
    is_right = sorted(leaves[name] for name in table.columns[1:]) == finest
    return "read" if is_right and len(table) == len(frame) else "wrong"


def test_a_random_hierarchy_is_read_right_or_refused_by_name():
    outcomes = [outcome(seed) for seed in range(120)]
    assert "wrong" not in outcomes
    assert outcomes.count("read") >= 0.95 * len(outcomes)
