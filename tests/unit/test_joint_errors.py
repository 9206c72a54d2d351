"""Lines that follow the median, and questions about several areas, of the unit-level models."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.surveys import KNOWN, by_area, households, judged

MODELS = {
    "empirical_best": partial(sa.empirical_best, bootstrap=100),
    "auto": partial(sa.empirical_best, transform="auto", draws=100, bootstrap=100),
    "ell": partial(sa.ell, draws=100),
    "m_quantile": partial(sa.m_quantile, transform="log", bootstrap=20),
    "bayes_predict": partial(sa.bayes_predict, transform="log", draws=100, warmup=40),
}
RELATIVE = sa.Poverty("y", sa.OfMedian(0.6))


@pytest.fixture(scope="module")
def data():
    frame, rng = households(0, areas=70, blocks=6, area_sd=0.3)
    survey = sa.Survey(frame.groupby("area").sample(20, random_state=rng), area="area")
    return survey, frame[KNOWN].assign(half=frame["area"] % 2), frame


@pytest.mark.parametrize("name", [*MODELS, "logit_mixed"])
def test_a_relative_line_is_the_nations(data, name):
    survey, census, frame = data
    fit = MODELS.get(name, sa.logit_mixed)("y ~ x", survey, census, RELATIVE)
    bias, covered, _ = judged([fit], [by_area(frame, frame["y"] < 0.6 * frame["y"].median())])
    assert abs(bias) < 0.1
    assert covered > 0.88
    assert fit.table["indicator"][0] == "poverty(y, 60% of median)"


def test_each_copy_is_cut_at_its_own_median(data, tmp_path):
    survey, census, _ = data
    gap = sa.Poverty("y", sa.OfMedian(0.6), 1, name="gap")
    fit = MODELS["bayes_predict"]("y ~ x", survey, census, RELATIVE, gap, levels="all", draws=40)
    fit.write(tmp_path / "copies.parquet", census=census, copies=40)
    copies = [y for _, y in pd.read_parquet(tmp_path / "copies.parquet").groupby("copy")["y"]]
    gaps = np.array([np.maximum(1 - y / (0.6 * y.median()), 0) for y in copies])
    exact, nation = (
        np.array([(gaps > 0).mean(axis=1), gaps.mean(axis=1)]),
        fit.details["estimates_all"],
    )
    assert fit.parameters["median(y)"] == pytest.approx(
        np.mean([y.median() for y in copies]), rel=2e-3
    )
    assert_allclose(nation["estimate"], exact.mean(axis=1), rtol=5e-3)
    assert_allclose(nation["mse"], exact.var(axis=1), rtol=0.3)


def test_the_line_moves_with_a_what_ifs_incomes(data):
    survey, census, _ = data
    richer = census.assign(x=census["x"] + 4)
    before, after = (
        sa.empirical_best("y ~ x", survey, c, RELATIVE, check=False) for c in (census, richer)
    )
    assert after.parameters["median(y)"] > 3 * before.parameters["median(y)"]
    assert_allclose(after.table["estimate"], before.table["estimate"], rtol=5e-3)
    with pytest.raises(sa.InputError, match="only some areas"):
        sa.empirical_best("y ~ x", survey, census, RELATIVE, partial_census=True)


def test_a_relative_line_inside_another_indicator(data):
    survey, census, _ = data
    both = sa.Multidimensional([RELATIVE, "urban"], cutoff=1, figures="headcount")
    fit = MODELS["ell"]("y ~ x", survey, census, both, draws=20)
    fixed = sa.Poverty("y", 0.6 * fit.parameters["median(y)"])
    both = sa.Multidimensional([fixed, "urban"], cutoff=1, figures="headcount")
    assert_allclose(
        fit.table["estimate"],
        MODELS["ell"]("y ~ x", survey, census, both, draws=20).table["estimate"],
    )


@pytest.mark.parametrize("name", [*MODELS, "nested_error"])
def test_aggregate_gives_the_levels_own_table_and_a_what_if_is_paired(data, name):
    survey, census, _ = data
    run = partial(MODELS.get(name, sa.nested_error), "y ~ x", survey, check=False)
    fit = run(census, levels="half")
    regions, own = fit.aggregate(pd.Series(np.arange(70) % 2)).table, fit.details["estimates_half"]
    assert_allclose(regions[["estimate", "mse"]], own[["estimate", "mse"]], rtol=1e-4)
    change = run(census.assign(x=census["x"] + 0.1), finite_population=False).minus(
        run(census, finite_population=False)
    )
    assert (change.table["mse"] < 0.05 * fit.table["mse"]).all()
    assert (change.table["lower"] > 0).all()
