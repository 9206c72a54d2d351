"""Tables of published estimates: their margins of error, counts, and codes for missing values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import area_models as models
import smallarea as sa

DATA = models.areas(np.random.default_rng(0)).assign(se=lambda frame: frame["v"] ** 0.5)
DATA = DATA.assign(moe=1.6448536269514722 * DATA["se"], cv=DATA["se"] / DATA["y"])


@pytest.mark.parametrize(
    "errors",
    [{"standard_error": "se"}, {"margin_of_error": "moe", "margin_level": 0.9}, {"cv": "cv"}],
)
@pytest.mark.parametrize("linked", [{}, {"neighbors": models.edges(8), "rho": 0.5}])
def test_other_measures_of_error_stand_for_the_variance(errors, linked):
    model = sa.spatial_fay_herriot if linked else sa.fay_herriot
    expected = model("y ~ x", DATA, variance="v", **linked).table
    pd.testing.assert_frame_equal(model("y ~ x", DATA, **errors, **linked).table, expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"margin_of_error": "moe"}, "margin_level"),
        (DATA, {"margin_of_error": "moe", "margin_level": 90}, "at most 0.9999"),
        (DATA, {"variance": "v", "cv": "cv"}, "once"),
        (DATA.assign(cv=100 * DATA["cv"]), {"cv": "cv"}, "percentages"),
        (DATA.assign(se=-222222222), {"standard_error": "se"}, "'se' is negative"),
        (DATA, {"variance": "v", "family": "binomial"}, "counts with exposure="),
        (DATA, {"variance": "v", "exposure": "se"}, "needs family"),
        (DATA, {"exposure": "se", "family": "poisson", "transform": "logit"}, "has the log scale"),
    ],
)
def test_a_doubtful_column_is_refused_unfitted(data, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.fay_herriot.prepare("y ~ x", data, **options)


def test_a_file_with_a_controlled_estimate_keeps_it(tmp_path):
    DATA.assign(moe=["*****", *DATA["moe"][1:]]).to_csv(tmp_path / "acs.csv", index=False)
    fit = sa.fay_herriot("y ~ x", tmp_path / "acs.csv", margin_of_error="moe", margin_level=0.9)
    assert fit.table.loc[0, ["estimate", "mse"]].tolist() == pytest.approx([DATA["y"][0], 0])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_an_area_with_no_case_is_evidence(family):
    rng = np.random.default_rng(1)
    rates, people = expit(rng.normal(-4, 0.6, 300)), rng.integers(10, 200, 300)
    data = pd.DataFrame({"area": range(300), "cases": rng.binomial(people, rates), "N": people})
    table = sa.fay_herriot("cases ~ 1", data, family=family, exposure="N").table
    assert table["estimate"].mean() == pytest.approx(rates.mean(), rel=0.08)
    assert 0.92 < table["lower"].le(rates).mul(table["upper"].ge(rates)).mean() < 0.98
    without = table["estimate"][data["cases"] == 0]
    assert without.corr(data["N"], method="spearman") == pytest.approx(-1, abs=0.01)
    share = data["cases"] / people
    spread = share * (1 - share * (family == "binomial"))
    data = data.assign(share=share, v=spread / people)
    for options in ({"effective_size": "N"}, {"n": "N"}, {"variance": "v", "n": "N"}):
        same = sa.fay_herriot("share ~ 1", data, family=family, **options).table
        assert_allclose(same["estimate"], table["estimate"], rtol=1e-5)


@pytest.mark.parametrize("row", [5, 6], ids=["unsampled", "sampled"])
@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"family": "poisson"}])
def test_a_code_for_a_missing_covariate_is_named_and_never_reliable(row, options):
    data = DATA.assign(x=DATA["x"].mask(DATA.index == row, -666666666), v=DATA["v"] / 4)
    with pytest.warns(sa.SmallAreaWarning, match=f"'x' lies far outside.*'{row}'"):
        fit = sa.fay_herriot("y ~ x", data, variance="v", **options)
    assert np.flatnonzero(fit.table["status"] == "extrapolated").tolist() == [row]
    assert fit.rate((90, 99)).table.loc[row, "reliability"] != "reliable"
