"""A saved `Posterior` draws the very copies that it drew in the release that saved it.

copies/ holds results in format version 1, of synthetic data, each beside its seventh copy.
"""

from pathlib import Path

import pandas as pd
import pytest

import smallarea as sa


@pytest.mark.parametrize("model", ["hierarchical", "per_area"])
def test_a_saved_posterior_redraws_its_copies(model):
    path = Path(__file__).with_name("copies") / model
    expected, result = pd.read_parquet(f"{path}.parquet"), sa.load(f"{path}.smallarea")
    census = expected.drop(columns=["income", "spent", "observed"]).sort_values("id")
    found = result.population(census, 7, keep="id")
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-11)
