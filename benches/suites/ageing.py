"""Dynamic ageing.

Ten years for 20 million synthetic persons in 30,000 areas, with deaths by age and sex, births,
departures and arrivals by age, and one column of transitions. The baseline is a vectorised NumPy
loop of the same steps over compact arrays, which also counts each area's events and households.
Times are CPU time on one thread. Ours is the whole call, from tables and weights; the baseline's
leaves out making its arrays. Memory is the peak of a new process, with the weights that it loads.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
from harness import Row, in_fresh_process, memory_mb, timed

AREAS, HOUSEHOLDS, YEARS = 30_000, 267, 10
AGES = np.arange(120)
DYING = np.minimum(np.outer([2.5e-5, 4e-5], 1.1**AGES), 1)
BEARING = 0.11 * np.exp(-(((AGES - 30) / 8) ** 2)) * (AGES >= 15) * (AGES < 50)
MOVING = 0.01 + 0.06 * np.exp(-(((AGES - 25) / 10) ** 2))
#: The chance of changing health, from good and from poor.
CHANGING = np.array([0.002 + AGES / 3_000, 0.1 + 0 * AGES])


def population() -> sa.Weights:
    country = sa.examples.country(side=6, sample=10_000)
    members = country.persons[country.persons["id"].isin(country.survey["id"])]
    survey = sa.Survey(
        country.survey.drop(columns="age"), "weight", "id", persons=members.drop(columns="area")
    )
    rng = np.random.default_rng(0)
    sizes = rng.integers(HOUSEHOLDS // 2, HOUSEHOLDS * 3 // 2 + 1, AREAS)
    counts = rng.multinomial(sizes, rng.dirichlet([8] * 4, AREAS))
    table = pd.DataFrame(counts, columns=["1", "2", "3", "4+"]).rename_axis("area")
    geography = pd.DataFrame({"area": range(AREAS), "district": np.arange(AREAS) // 100})
    constraints = sa.Constraints({"size": table.reset_index()}, geography)
    return sa.reweight(survey, constraints, "raking").integerize("trs")


def rates() -> dict[str, Any]:
    def both(values: Any, **columns: list[str]) -> pd.DataFrame:
        labels = {name: np.repeat(pair, len(AGES)) for name, pair in columns.items()}
        return pd.DataFrame({"age": np.tile(AGES, 2), "rate": np.ravel(values), **labels})

    ends = {"from": ["good", "poor"], "to": ["poor", "good"]}
    return {
        "mortality": both(DYING, sex=["female", "male"]),
        "fertility": {"age": AGES, "rate": BEARING},
        "migration": both([MOVING, MOVING], direction=["out", "in"]),
        "transitions": {"health": both(CHANGING, **ends)},
    }


def ours(path: str, aligned: bool) -> dict[str, float]:
    weights = sa.load(path)
    align = {"deaths": {"total": [250_000]}, "births": {"total": [220_000]}} if aligned else None
    run = timed(
        lambda: sa.age(weights, YEARS, **rates(), align=align, threads=1), 1 if aligned else 2
    )
    totals = run.value.pyramid.groupby("time")["persons"].sum()
    return {
        "cpu": run.cpu,
        "memory": memory_mb(),
        "start": int(totals[0]),
        "end": int(totals[YEARS]),
    }


def baseline(path: str) -> dict[str, float]:
    weights, parts = sa.load(path), []
    for areas in np.array_split(np.arange(AREAS), 30):
        rows = weights.population("person", areas=areas, columns=["age", "sex", "health"])
        ids = {
            name: rows[name].to_numpy(np.int32) for name in ("area", "household_id", "person_id")
        }
        flags = {
            "sex": rows["sex"] == "male",
            "health": rows["health"] == "poor",
            "age": rows["age"],
        }
        parts.append(ids | {name: values.to_numpy(np.uint8) for name, values in flags.items()})
    persons = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    run = timed(lambda: numpy_years(persons), 1)
    return {"cpu": run.cpu, "memory": memory_mb(), "end": run.value}


def numpy_years(persons: dict[str, np.ndarray]) -> int:
    rng, events = np.random.default_rng(0), []
    next_person, next_household = (int(persons[x].max()) + 1 for x in ("person_id", "household_id"))
    tables = (DYING, np.array([BEARING, 0 * BEARING]), MOVING, CHANGING)
    dying, bearing, moving, changing = (x.astype(np.float32).ravel() for x in tables)
    for _ in range(YEARS):
        age, area, count = persons["age"], persons["area"], len(persons["age"])
        by_sex, by_health = (persons[x] * np.uint8(len(AGES)) + age for x in ("sex", "health"))
        chances = dying[by_sex], bearing[by_sex], *[moving[age]] * 2, changing[by_health]
        dies, bears, leaves, arrives, changes = (rng.random(count, np.float32) < x for x in chances)
        leaves &= ~dies
        stays = ~(dies | leaves)
        changes &= stays
        hits = [np.flatnonzero(x) for x in (bears, arrives, dies, leaves, changes)]
        events.append([np.bincount(area[x], minlength=AREAS) for x in hits])
        babies, arrivals = ({name: x[at] for name, x in persons.items()} for at in hits[:2])
        babies["sex"] = (rng.random(len(hits[0])) < 1.05 / 2.05).astype(np.uint8)
        babies["age"][:], babies["health"][:] = 0, 0
        homes, at, copied = np.unique(
            arrivals["household_id"], return_inverse=True, return_counts=True
        )
        is_moved = (copied == np.bincount(persons["household_id"])[homes])[at]
        arrivals["household_id"][is_moved] = next_household + at[is_moved]
        next_household += len(homes)
        arrivals["age"] += 1
        for new in (babies, arrivals):
            new["person_id"] = np.arange(
                next_person, next_person := next_person + len(new["age"]), dtype=np.int32
            )
        persons["health"] ^= changes
        age += 1
        for name, values in persons.items():
            persons[name] = np.concatenate([values[stays], babies[name], arrivals[name]])
        area_of_household = np.full(next_household, AREAS, dtype=np.int32)
        area_of_household[persons["household_id"]] = persons["area"]
        events.append(np.bincount(area_of_household))
    return len(persons["age"])


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        population().save(path := f"{folder}/weights")
        free, aligned = (in_fresh_process(ours, path, x) for x in (False, True))
        plain = in_fresh_process(baseline, path)
    gain, gap = plain["cpu"] / free["cpu"], free["end"] / plain["end"] - 1
    yield Row("Persons at the start and the end", f"{free['start']:,} and {free['end']:,}")
    yield Row("The end, against NumPy's", f"{gap:+.3%}", "within 0.1%", abs(gap) < 0.001)
    yield Row("NumPy", f"{plain['cpu']:.1f} s, {plain['memory']:,.0f} MB")
    yield Row("`age`", f"{free['cpu']:.1f} s, {gain:.1f}x", "5x", gain >= 5)
    yield Row("Its memory", f"{free['memory']:,.0f} MB", "under 2 GB", free["memory"] < 2_000)
    result = f"{aligned['cpu']:.1f} s, {aligned['memory']:,.0f} MB"
    yield Row(
        "With national totals of births and deaths", result, "under 2 GB", aligned["memory"] < 2_000
    )
