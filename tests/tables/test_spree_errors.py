import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.cross_tables import long, totals

WARDS = 40
LABELS = {"area": range(WARDS), "own": ["no", "yes"], "car": ["no", "yes"]}
CENSUS = long(np.full((WARDS, 2, 2), 5_000), **LABELS)
GEOGRAPHY = pd.DataFrame({"area": range(WARDS), "region": np.arange(WARDS) // 10})


def fit(sample, margins=("own", "car"), **options):
    tables = [totals(CENSUS, "area", name) for name in margins]
    return sa.spree(sample, tables, "car", geography=GEOGRAPHY, **options)


def cell(result, indicator="proportion"):
    return result.table.query("indicator == @indicator and own == 'yes' and car == 'yes'")


def test_the_samples_error_is_shared_and_the_areas_own_averages_out():
    """A proportion of a half moves by an eighth of the error in the log odds ratio."""
    sample = long(np.full((2, 2), 50), own=LABELS["own"], car=LABELS["car"])
    result = fit(sample, odds_ratio_sd=0.4)
    shared, own = 4 / 50 / 64, (0.4**2 + 4 / 5_000) / 64
    assert_allclose(cell(result)["mse"], shared + own)
    assert_allclose(cell(result.aggregate("region"))["mse"], shared + own / 10)
    assert_allclose(cell(result.aggregate("region"), "count")["mse"], (shared + own / 10) * 1e10)
    assert_allclose(cell(result.difference(0))["mse"][1:], 2 * own)
    # With both margins fixed, what owners gain the others lose.
    assert_allclose(cell(result.minus({"own": "no"}))["mse"], 4 * (shared + own))


def test_areas_share_the_error_of_their_own_source_alone():
    sample = long(np.full((4, 2, 2), 25), region=range(4), own=LABELS["own"], car=LABELS["car"])
    result = fit(sample, source="region", shrink=False, odds_ratio_sd=0.0)
    gaps = cell(result.difference(0))["mse"].to_numpy()
    assert_allclose(gaps[1:10], 2 * 4 / 5_000 / 64)
    assert_allclose(gaps[10:], 2 * (4 / 25 + 4 / 5_000) / 64)


def test_the_nation_owns_up_to_odds_ratios_that_do_not_add_up():
    """Within areas owning and driving are unrelated, but both are common in the same areas."""
    shares = np.where(np.arange(WARDS) % 2, 0.8, 0.2)
    sides = np.stack([1 - shares, shares], axis=1)
    census = long(10_000 * sides[:, :, None] * sides[:, None, :], **LABELS)
    tables = [totals(census, "area", name) for name in ("own", "car")]
    nation = cell(sa.spree(census, tables, "car").aggregate("all")).iloc[0]
    assert np.sqrt(nation["mse"]) == pytest.approx(abs(nation["estimate"] - 0.68), rel=0.35)
