"""Stages, differences and relative lines against R's survey 4, on a synthetic sample."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa

FIRST_STAGE = {"weight": "w", "strata": "stratum", "psu": "town"}
STAGES = {"strata": "stratum", "psu": ["town", "street"]}


@cache
def people():
    """Three strata, of which the last has all its towns. Areas cut across the towns."""
    rng, rows = np.random.default_rng(4), []
    for stratum, (taken, towns) in enumerate([(14, 40), (10, 16), (6, 6)], 1):
        for town in range(1, taken + 1):
            streets, level = rng.integers(5, 12), rng.normal(0, 0.15)
            for street in range(1, 1 + rng.integers(3, 6)):
                asked, homes = rng.integers(8, 16), rng.integers(20, 50)
                area = 1 + (town + rng.integers(2)) % 4
                for y in rng.lognormal(3 + level + 0.1 * area, 0.5, asked).round(4):
                    rows.append([stratum, town, street, towns, streets, homes, area, y])
    columns = ["stratum", "town", "street", "towns", "streets", "homes", "area", "y"]
    frame = pd.DataFrame(rows, columns=columns).rename_axis("id").reset_index()
    return frame.assign(w=rng.integers(5, 20, len(frame)), sex=rng.choice(["f", "m"], len(frame)))


def of_r(name):
    return json.loads(Path(__file__).with_name("figures_of_r.json").read_text())[name]


def survey_of(design, area="area"):
    options = {
        "two": STAGES | {"weight": "w", "fpc": ["towns", "streets"]},
        "three": STAGES | {"fpc": ["towns", "streets", "homes"]},
    }
    survey = sa.Survey(people(), id="id", area=area, **options.get(design, FIRST_STAGE))
    if design == "calibrated":
        return sa.calibrate(survey, {"sex": {"f": 9000, "m": 8000}})
    return survey.jackknife() if design == "jackknife" else survey


def both(result, rows=slice(None)):
    return result.table[["estimate", "mse"]][rows].to_numpy().T.ravel()


@pytest.mark.parametrize("design", ["one", "two", "three", "calibrated", "jackknife"])
def test_areas_and_their_differences_agree_with_svycontrast(design):
    means, totals = (sa.direct(survey_of(design), kind("y")) for kind in (sa.Mean, sa.Total))
    assert_allclose(both(means), of_r(f"{design} mean"), 1e-9)
    assert_allclose(both(totals), of_r(f"{design} total"), 1e-9)
    assert_allclose(both(means.difference(1), slice(1, 4)), of_r(f"{design} less first"), 1e-6)
    region = means.aggregate({1: "a", 2: "a", 3: None, 4: None})
    if design == "jackknife":
        # R recomputes the larger area in each replicate, and we add its areas' replicates.
        assert 1 <= both(region)[1] / of_r("jackknife first two")[1] < 1.3
        return
    assert_allclose(both(means.difference("all")), of_r(f"{design} less all"), 1e-9)
    assert_allclose(both(region), of_r(f"{design} first two"), 1e-9)


@pytest.mark.parametrize("rule", ["adjust", "average", "certainty"])
def test_a_stratum_with_one_cluster_is_treated_as_in_r(rule):
    lone = people().query("stratum != 2 or town == 1")
    survey = sa.Survey(lone, **FIRST_STAGE, lonely_psu=rule)
    found = [both(sa.direct(survey, kind("y"))) for kind in (sa.Total, sa.Mean)]
    assert_allclose(np.concatenate(found), of_r(f"lonely {rule}"), 1e-9)
    totals = sa.direct(sa.Survey(lone, area="area", **FIRST_STAGE, lonely_psu=rule), sa.Total("y"))
    assert_allclose(both(totals.aggregate("all")), found[0], 1e-9)


def test_a_relative_line_agrees_with_the_published_linearization():
    poor = sa.Poverty("y", sa.OfMedian(0.6))
    tables = [sa.direct(survey_of("one", area), poor).table for area in ("area", None)]
    table, (rates, variances, fixed) = pd.concat(tables), np.reshape(of_r("poverty"), (3, 5))
    assert_allclose(table["estimate"], rates, 1e-9)
    # The two differ only in how they estimate densities, which is little beside the line's effect.
    assert_allclose(np.sqrt(table["mse"]), np.sqrt(variances), 0.1)
    assert np.abs(table["mse"] - variances).sum() < 0.25 * np.abs(fixed - variances).sum()


if __name__ == "__main__":
    print(people().to_csv(index=False))
