"""Synthetic tables with random hierarchies and meaningless headings, and how each is read."""

import warnings

import numpy as np
import pandas as pd

import smallarea as sa


def hierarchy(rng, leaves, depth=0, repeats=0.08):
    """Each column as the leaves that it adds up. The first is the total."""
    if len(leaves) == 1:
        return [leaves] * (1 + (rng.random() < repeats))
    cuts = rng.choice(np.arange(1, len(leaves)), min(rng.integers(1, 5), len(leaves) - 1), False)
    parts = np.split(leaves, np.sort(cuts))
    below = [column for part in parts for column in hierarchy(rng, part, depth + 1, repeats)]
    return [leaves] * (depth == 0 or rng.random() < 0.7) + below


def published(rng, counts):
    """As they are, perturbed, or randomly rounded to threes or fives."""
    way = rng.integers(4)
    if way == 1:
        return np.maximum(counts + rng.integers(-3, 4, counts.shape) * (counts > 0), 0)
    base = (1, 1, 3, 5)[way]
    return (counts + rng.integers(0, base, counts.shape)) // base * base


def random_table(seed, areas=(12, 30, 100, 600), total=True, suppressed=0.0, overlap=False):
    """The table, and the leaves of each of its columns. An overlap has none."""
    rng = np.random.default_rng(seed)
    areas, leaves = rng.choice(areas), rng.integers(3, 20)
    means = np.exp(rng.uniform(np.log(15), np.log(2000), leaves))
    counts = rng.poisson(
        means * rng.lognormal(0, 0.4, (areas, 1)) * rng.gamma(6, 1 / 6, (areas, leaves))
    )
    columns = hierarchy(rng, np.arange(leaves))[not total :]
    values = [counts[:, column].sum(axis=1) for column in columns]
    if overlap:
        columns.append([])
        chances = rng.uniform(0.1, 0.9, leaves) if rng.random() < 0.5 else rng.uniform(0.1, 0.9)
        values.append(rng.binomial(counts, chances * rng.uniform(0.9, 1.1, (areas, 1))).sum(axis=1))
    order = [np.arange(len(columns)), np.arange(len(columns))[::-1], rng.permutation(len(columns))]
    order = order[rng.integers(3)]
    names = [f"V{n}" for n in rng.choice(9000, len(columns), replace=False)]
    frame = pd.DataFrame(published(rng, np.column_stack(values)[:, order]), columns=names)
    frame = frame.mask(rng.random(frame.shape) < suppressed)
    frame.insert(0, "area", [f"Z{n:04d}" for n in range(areas)])
    return frame, {name: list(map(int, columns[at])) for name, at in zip(names, order, strict=True)}


def ordinary_table(seed):
    """Real categories and nothing else, from few and steady to many and varied."""
    rng = np.random.default_rng(seed)
    areas, columns = rng.choice([2, 3, 4, 6, 10, 25, 120]), rng.choice([2, 3, 4, 5, 8, 12, 24])
    means = rng.choice([3, 20, 150, 3000]) * rng.lognormal(0, rng.choice([0.2, 0.6, 1.2]), columns)
    variety = rng.choice([3, 30, 3000])
    means = means * rng.lognormal(0, rng.choice([0.05, 0.5]), (areas, 1))
    counts = rng.poisson(means * rng.gamma(variety, 1 / variety, (areas, columns)))
    frame = pd.DataFrame(published(rng, counts)).add_prefix("V")
    leaves = {name: [at] for at, name in enumerate(frame)}
    frame.insert(0, "area", [f"Z{n:04d}" for n in range(areas)])
    return frame, leaves


def outcome(frame, leaves):
    """One of "read", "refused" by name, "warned" of two equal columns, and "wrong"."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = sa.Constraints({"kind": frame}).frame("kind")
    except sa.InputError as error:
        return "refused" if any(f"'{name}'" in str(error) for name in leaves) else "wrong"
    finest = [[leaf] for leaf in sorted(set().union(*leaves.values()))]
    kept = sorted(leaves[name] for name in table.columns[1:])
    if len(table) != len(frame) or set(map(tuple, kept)) != set(map(tuple, finest)):
        return "wrong"
    is_warned = any("agree in every area" in str(each.message) for each in caught)
    return "read" if kept == finest else "warned" if is_warned else "wrong"
