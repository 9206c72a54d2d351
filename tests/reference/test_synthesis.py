"""Whole-number populations against Rahman et al.'s example, and optima from integer programming."""

import pandas as pd
import pytest

import smallarea as sa
from support import jobs, reference


def error_of(rows, files, by="area"):
    """The total absolute error, counted afresh from the population's rows."""
    total = 0
    for name, file in files.items():
        wanted = reference.data(file, dtype={"area": str}).set_index("area")
        counted = pd.crosstab(rows[by].astype(str), rows[name].astype(str))
        total += counted.sub(wanted, fill_value=0).abs().sum().sum()
    return total


@pytest.mark.parametrize("start", ["calibrated", "random"])
@pytest.mark.parametrize("objective", ["tae", "rssz"])
@pytest.mark.parametrize("method", ["anneal", "hill_climb", "genetic", "sequential"])
def test_figure_5_of_rahman_et_al(method, objective, start):
    households = pd.DataFrame({"id": list("abcde"), "size": [2, 2, 4, 1, 3]})
    persons = pd.DataFrame({"id": list("aabbccccdeee"), "age": list("AAACAACCAAAC")})
    tables = {
        "size": sa.Table(jobs.wide(Z={"1": 1, "2": 0, "3": 0, "4": 1, "5+": 0}), bands=True),
        "age": jobs.wide(Z={"A": 3, "C": 2}),
    }
    survey, constraints = sa.Survey(households, id="id", persons=persons), sa.Constraints(tables)
    for seed in range(5):
        weights = sa.synthesize(survey, constraints, method, seed, start=start, objective=objective)
        assert list(weights.population()["id"]) == ["c", "d"]


def test_cakemap_reaches_the_integer_optimum_and_proves_it():
    weights = sa.synthesize(*jobs.cakemap("keep"))
    assert error_of(weights.population(columns=list(jobs.CAKEMAP)), jobs.CAKEMAP) == 25_907
    assert weights.fit["tae"].sum() == weights.fit["lower_bound"].sum() == 25_907
    assert weights.fit["optimal"].all()


def test_calm_with_zones_and_tracts_reaches_its_lower_bound():
    weights = sa.synthesize(*jobs.calm())
    tracts = reference.data("calm/crosswalk.csv", dtype=str).set_index("taz")["tract"]
    rows = weights.population().assign(tract=lambda rows: rows["area"].map(tracts))
    assert error_of(rows, jobs.CALM_ZONES) + error_of(rows, jobs.CALM_TRACTS, "tract") == 6
    assert weights.fit["lower_bound"].sum() == 6
    assert len(rows) == 62_041


def test_vancouver_s_open_class_of_sizes_is_met_at_every_seed():
    inputs = jobs.vancouver()
    for seed in range(1, 7):
        assert (sa.synthesize(*inputs, pool="cluster", seed=seed).fit["tae"] == 0).all()


def test_vancouver_households_and_persons_are_met_exactly():
    weights, files = sa.synthesize(*jobs.vancouver(), pool="cluster"), list(jobs.VANCOUVER.items())
    for unit, own in [("household", dict(files[:3])), ("person", dict(files[3:]))]:
        assert error_of(weights.population(unit, columns=list(own)), own) == 0
