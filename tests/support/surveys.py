"""Synthetic populations, sampled as real surveys are: unevenly, and in clusters."""

import numpy as np
import pandas as pd

import smallarea as sa

KNOWN = ["area", "block", "x", "urban"]


def households(seed, areas=50, blocks=15, each=20, area_sd=0.2, block_sd=0.0):
    """`z` has area and block effects and the error `e`, and `y` is its exponential."""
    rng, count = np.random.default_rng(seed), areas * blocks * each
    area, block = np.arange(count) // (blocks * each), np.arange(count) // each
    frame = pd.DataFrame({"area": area, "block": block, "x": rng.normal(size=count)})
    frame["urban"] = 1 * (rng.random(count) < rng.beta(0.7, 0.7, areas)[area])
    effects = rng.normal(0, area_sd, areas)[area] + rng.normal(0, block_sd, areas * blocks)[block]
    frame["fixed"], frame["e"] = 3 + 0.3 * frame["x"] + effects, rng.normal(0, 0.5, count)
    frame["z"] = frame["fixed"] + frame["e"]
    return frame.assign(y=np.exp(frame["z"]), low=1 * (frame["z"] < 2.6)), rng


def unevenly(frame, rng, chance, **declared):
    taken = rng.random(len(frame)) < (chance := np.broadcast_to(chance, len(frame)))
    return sa.Survey(frame[taken].assign(w=1 / chance[taken]), "w", area="area", **declared)


def in_blocks(frame, rng, blocks=3, each=8):
    chosen = frame.drop_duplicates("block").groupby("area").sample(blocks, random_state=rng)
    records = frame[frame["block"].isin(chosen["block"])]
    return records.groupby("block").sample(each, random_state=rng)


def judged(results, truths):
    """Over several runs: the relative bias, the intervals' coverage and the RMSE."""
    table, truth = pd.concat([r.table for r in results]), np.concatenate(truths)
    covered = (table["lower"] <= truth + 1e-9) & (truth - 1e-9 <= table["upper"])
    errors = table["estimate"].to_numpy() - truth
    return errors.mean() / truth.mean(), covered.mean(), np.sqrt(np.mean(errors**2))


def by_area(frame, values):
    return pd.Series(np.asarray(values, float)).groupby(frame["area"].to_numpy()).mean().to_numpy()
