"""A synthetic town with persons, to take through the years."""

from functools import cache

import numpy as np
import pandas as pd

import smallarea as sa
from support.jobs import crosstab, geography_of, town

MORTALITY = pd.DataFrame(
    [
        (age, sex, min(0.002 * k * 1.05**age, 1))
        for age in range(130)
        for sex, k in [("f", 1), ("m", 1.5)]
    ],
    columns=["age", "sex", "rate"],
)
FERTILITY = pd.DataFrame({"age": ["15-29", "30-44"], "rate": [0.12, 0.08]})
MIGRATION = pd.DataFrame(
    {"direction": ["out", "out", "in"], "age": ["0-39", "40+", "0+"], "rate": [0.06, 0.02, 0.03]}
)
HEALTH = pd.DataFrame(
    {"from": ["good", "good", "poor"], "to": ["poor", "care", "good"], "rate": [0.1, 0.05, 0.2]}
)
VITAL = {"mortality": MORTALITY, "fertility": FERTILITY, "migration": MIGRATION}
RATES = VITAL | {"transitions": {"health": HEALTH}}


@cache
def weights(households=100):
    everyone, persons, sample, members = town(households=households, sample=400)
    members = members.assign(health=np.where(members.index % 4, "good", "poor"))
    members["language"] = np.where(members.index % 3, "north", "south")
    survey = sa.Survey(sample, "weight", "id", "area", persons=members)
    tables = {"tenure": crosstab(everyone, "tenure"), "sex": crosstab(persons, "sex")}
    return sa.synthesize(survey, sa.Constraints(tables, geography_of(everyone)))
