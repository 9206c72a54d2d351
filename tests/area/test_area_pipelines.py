"""From a survey's direct estimates to a model, in Python and from job files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import area_models as models
import smallarea as sa


@pytest.fixture
def frames():
    rng = np.random.default_rng(2)
    truth = models.panel(rng, rho=0.5)
    truth["truth"] -= 2 * truth["x"]
    truth["x"] = rng.normal(size=49).repeat(5)
    people = truth.dropna().loc[lambda frame: frame.index.repeat(6), ["area", "time", "truth", "x"]]
    people["pay"] = people.pop("truth") + rng.normal(0, 1.5, len(people))
    people["poor"] = np.where(people["pay"] + rng.normal(0, 3, len(people)) < 10, "yes", "no")
    return {
        "people": people.rename(columns={"time": "year"}),
        "places": truth[["area", "x"]].drop_duplicates(),
        "edges": models.edges(7),
    }


def test_direct_estimates_go_straight_in(frames):
    direct = sa.direct(sa.Survey(frames["people"], area="area"), sa.Mean("pay"), sa.Share("poor"))
    places = frames["places"].iloc[::-1].assign(pay=0)
    joined = places.merge(direct.table.query("indicator == 'mean(pay)'"), how="left")
    by_hand = sa.fay_herriot("estimate ~ x", joined, variance="mse", n="n").table
    table = sa.fay_herriot("pay ~ x", places, direct=direct, smooth=False).table
    pd.testing.assert_frame_equal(table, by_hand.assign(indicator="mean(pay)"))
    options = {"direct": direct, "transform": "arcsine", "effective_size": "n"}
    rates = sa.fay_herriot("`poor=yes` ~ x", places, method="adjusted_reml", **options)
    assert rates.bounds == {"poor=yes": (0, 1)}
    with pytest.raises(sa.InputError, match="Choose from 'poor=no', 'poor=yes'"):
        sa.fay_herriot("poor ~ x", places, direct=direct)
    with pytest.raises(sa.InputError, match="cannot be found in the data: '0'"):
        sa.fay_herriot("pay ~ x", places[:-1], direct=direct)


def test_a_direct_estimate_without_a_variance_is_set_aside(frames):
    people = frames["people"].reset_index(drop=True)
    people = people[(people["area"] > 0) | (people.index == 0)]
    direct = sa.direct(sa.Survey(people, area="area"), sa.Mean("pay"), degenerate="textbook")
    with pytest.warns(sa.SmallAreaWarning, match="'0'.*smooth_variances"):
        table = sa.fay_herriot("pay ~ x", frames["places"], direct=direct).table
    assert table.loc[0, ["status", "n"]].tolist() == ["no variance", 1]


def test_several_indicators_go_into_the_multivariate_model(frames):
    people = frames["people"].assign(rent=frames["people"]["pay"].to_numpy()[::-1])
    direct = sa.direct(sa.Survey(people, area="area"), sa.Mean("pay"), sa.Mean("rent"))
    both = sa.multivariate_fay_herriot("pay + rent ~ x", frames["places"], direct=direct).table
    alone = sa.fay_herriot("mean(rent) ~ x", frames["places"], direct=direct).table
    assert_allclose(both.query("indicator == 'mean(rent)'")["estimate"], alone["estimate"], 2e-3)


def test_subgroups_are_not_mistaken_for_areas(frames):
    direct = sa.direct(sa.Survey(frames["people"], area="area"), sa.Mean("pay"), by="year")
    with pytest.raises(sa.InputError, match="one subgroup at a time"):
        sa.fay_herriot("pay ~ x", frames["places"], direct=direct)


JOB = """
method = "{method}"
output = "results"

[survey]
data = "people.csv"
area = "area"

{neighbors}

[steps.direct]
method = "direct"
indicators = [{{kind = "mean", column = "pay"}}]
options = {{{by}}}

[options]
formula = "pay ~ x"
data = "places.csv"
direct = {{step = "direct"}}
{options}
"""


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fay_herriot", {"transform": "log", "mse": "jackknife"}),
        ("select_covariates", {"criterion": "aic"}),
        ("spatial_fay_herriot", {"structure": "car", "rho": 0.5}),
        ("temporal_fay_herriot", {"time": "year", "changes": [[2020, 2024]]}),
    ],
)
def test_a_job_goes_from_the_survey_to_the_model(job, tmp_path, frames, method, options):
    by = {"by": "year"} if "time" in options else {}
    linked = {"neighbors": frames["edges"]} if method.startswith(("spatial", "temporal")) else {}
    text = JOB.format(
        method=method,
        neighbors='[neighbors]\nsource = "edges.csv"' * bool(linked),
        by='by = "year"' * bool(by),
        options="\n".join(f"{name} = {value!r}" for name, value in options.items()),
    )
    outcome = job(text, **frames)
    assert outcome.code == 0, outcome.err
    direct = sa.direct(sa.Survey(frames["people"], area="area"), sa.Mean("pay"), **by)
    expected = getattr(sa, method)("pay ~ x", frames["places"], direct=direct, **linked, **options)
    written = pd.read_csv(tmp_path / "results" / "estimates.csv")
    assert len(written) == 49 * (5 if by else 1)
    assert_allclose(written[["estimate", "mse"]], expected.table[["estimate", "mse"]], rtol=1e-6)


def test_log_eblup_runs_from_a_job(job, tmp_path):
    sample, census = models.records(np.random.default_rng(1), rho=0.5)
    text = """
        method = "log_eblup"
        output = "results"
        survey = {data = "sample.csv", area = "area"}
        neighbors = {source = "edges.csv"}
        options = {formula = "y ~ x", census = "census.csv"}
    """
    outcome = job(text, sample=sample, census=census, edges=models.edges(8))
    assert outcome.code == 0, outcome.err
    assert len(pd.read_csv(tmp_path / "results" / "estimates.csv")) == 64


def test_the_multivariate_model_runs_from_a_job(job, tmp_path):
    text = """
        method = "multivariate_fay_herriot"
        output = "results"
        [options]
        formula = ["y ~ x", "z ~ x"]
        data = "data.csv"
        variance = {y = "v", z = "w"}
        covariance = {"y, z" = "c"}
    """
    outcome = job(text, data=models.pairs(np.random.default_rng(0)))
    assert outcome.code == 0, outcome.err
    assert len(pd.read_csv(tmp_path / "results" / "estimates.csv")) == 128


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("select_covariates", {"keep": 3}),
        ("temporal_fay_herriot", {"periods": 3}),
        ("temporal_fay_herriot", {"changes": 3}),
        ("multivariate_fay_herriot", {"formula": "y + truth ~ x", "variance": 3}),
    ],
)
def test_a_number_in_place_of_a_list_is_refused_unfitted(method, options):
    data = models.panel(np.random.default_rng(0))
    data = data if "temporal" in method else data.query("time == 2020")
    with pytest.raises(sa.InputError):
        getattr(sa, method).prepare(data=data, **{"formula": "y ~ x", "variance": "v"} | options)
