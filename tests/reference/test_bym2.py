"""BYM2 on North Carolina against 200,000 draws of `benches/bym2_sampler.py`."""

import pandas as pd
import pytest

import smallarea as sa
from bym2_sampler import CASES, FIGURES, north_carolina

pytest.importorskip("geopandas")
pytest.importorskip("libpysal")

PRECISION = {
    "binomial": {"effective_size": "size"},
    "poisson": {"exposure": "size"},
    "gaussian": {"variance": "variance"},
}
#: In posterior deviations. The sampler's own error is 0.003 for a mean, and 0.015 for an end.
TOLERANCES = {"estimate": 0.025, "sd": 0.025, "lower": 0.05, "upper": 0.08}


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_the_samplers(case):
    family, formula, data, neighbors = north_carolina(case)
    options = {"neighbors": neighbors, "structure": "bym2", "family": family, **PRECISION[family]}
    if family == "poisson":
        data["y"] = (data["y"] * data["size"]).round()
    result = sa.spatial_fay_herriot(formula, data, **options)
    sampled = pd.read_csv(FIGURES, index_col=["case", "name"]).loc[case]
    areas = result.table.set_index("area").assign(sd=lambda table: table["mse"] ** 0.5)
    parts = result.details["components"].set_index("parameter").rename(columns={"std_error": "sd"})
    for figure, tolerance in TOLERANCES.items():
        gaps = (pd.concat([areas, parts])[figure] - sampled[figure]) / sampled["sd"]
        assert gaps.count() == (102 if figure in parts else 100)
        assert gaps.abs().max() < tolerance, figure
