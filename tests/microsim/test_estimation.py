import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.jobs import crosstab, geography_of, matrix_of, town, wide

EVERYONE, PERSONS, SAMPLE, MEMBERS = town()
TABLES = {name: crosstab(EVERYONE, name) for name in ("car", "tenure")}
CONSTRAINTS = sa.Constraints(TABLES, geography_of(EVERYONE))
INCOME = sa.Mean("income")
KINDS = [
    INCOME,
    sa.Total("income"),
    sa.Share("size"),
    sa.Ratio("income", "size"),
    sa.Quantile("income", 0.3),
    sa.Poverty("income", 18, alpha=1),
    sa.Gini("income", size="size"),
    sa.QuintileRatio("income"),
    sa.Mean("age"),
    sa.Quantile("age", 0.5),
]


def fitted(method=sa.reweight, sample=SAMPLE, **design):
    return method(
        sa.Survey(sample, weight="weight", id="id", persons=MEMBERS, **design), CONSTRAINTS
    )


@pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
@pytest.mark.parametrize("method", [sa.reweight, sa.synthesize])
@pytest.mark.parametrize(("level", "unit"), [(None, "05"), ("tract", "T1")])
def test_every_indicator_equals_its_value_under_the_areas_own_weights(method, level, unit):
    weights = fitted(method)
    inside = geography_of(EVERYONE).set_index("area", drop=False)[level or "area"] == unit
    own = SAMPLE.assign(weight=matrix_of(weights)[inside].sum().to_numpy())
    expected = sa.direct(sa.Survey(own, "weight", "id", persons=MEMBERS), *KINDS, by="car")
    table = weights.estimate(*KINDS, by="car", level=level).table.query("area == @unit")
    assert (
        table[["indicator", "car"]].values.tolist()
        == expected.table[["indicator", "car"]].values.tolist()
    )
    assert_allclose(table["estimate"], expected.table["estimate"], rtol=1e-9)


@pytest.mark.parametrize("method", [sa.reweight, sa.synthesize])
def test_a_custom_mean_is_the_mean_with_a_jackknife_error(method):
    weights = fitted(method, area="area")
    custom = weights.estimate(sa.Custom("income", lambda y, w: np.average(y, weights=w)))
    plain = weights.estimate(INCOME, variance="replicates")
    assert "recalibrated" in custom.uncertainty
    assert_allclose(custom.table["estimate"], plain.table["estimate"])
    assert_allclose(custom.details["mse_parts"]["sampling"], plain.details["mse_parts"]["sampling"])


@pytest.mark.parametrize("design", [{}, {"psu": "cluster", "strata": "region"}])
def test_linearization_agrees_with_the_recalibrated_jackknife(design):
    survey = sa.Survey(SAMPLE.assign(cluster=SAMPLE["id"] // 4), weight="weight", **design)
    indicators = [INCOME, sa.Gini("income"), sa.Poverty("income", 18)]
    linear, replicated = (
        sa.reweight(each, CONSTRAINTS, "raking").estimate(*indicators).table["mse"]
        for each in (survey, survey.jackknife())
    )
    assert_allclose(np.sqrt(linear), np.sqrt(replicated), rtol=0.1)


def test_what_a_table_fixes_has_no_error():
    table = fitted(area="area").estimate(sa.Share("car", "yes")).table
    assert_allclose(table["estimate"], TABLES["car"]["yes"] / 40)
    assert table["mse"].max() < 1e-15


def test_without_area_codes_nothing_is_rated_reliable_and_the_reason_is_given():
    estimates = fitted().estimate(INCOME)
    assert "sampling error only" in estimates.uncertainty
    assert set(estimates.table["reliability"]) == {"unrated"}


@pytest.mark.parametrize(
    ("design", "options", "source"),
    [
        ({"area": "area"}, {}, "area codes 'area'"),
        ({"psu": "area"}, {}, "clusters 'area'"),
        ({}, {"icc": 0.05}, "given icc"),
        ({}, {"area_variance": {"mean(income)": 4.0}}, "given area_variance"),
    ],
)
def test_variation_between_areas_comes_from_codes_clusters_or_the_user(design, options, source):
    estimates = fitted(**design).estimate(INCOME, **options)
    assert source in estimates.uncertainty
    assert set(estimates.table["reliability"]) == {"reliable"}
    between = estimates.details["mse_parts"]["between"]
    assert (between == 4).all() if "area_variance" in options else (between > 0).all()


def test_area_codes_of_a_coarser_level_do_not_make_small_areas_reliable():
    weights = fitted(area="tract")
    assert not weights.estimate(INCOME).complete
    assert weights.estimate(INCOME, level="tract").complete


def test_an_area_that_uses_its_own_sample_has_the_calibrated_direct_error():
    tables = {name: wide(all=EVERYONE[name].value_counts().to_dict()) for name in TABLES}
    survey = sa.Survey(SAMPLE.assign(where="all"), weight="weight")
    estimates = sa.reweight(survey, sa.Constraints(tables), pool="where").estimate(INCOME)
    totals = {name: EVERYONE[name].value_counts() for name in TABLES}
    expected = sa.direct(sa.calibrate(survey, totals), INCOME).table
    assert estimates.complete
    assert_allclose(estimates.table[["estimate", "n"]], expected[["estimate", "n"]])
    assert_allclose(estimates.table["mse"], expected["mse"], rtol=0.04)


def test_a_relaxed_area_owns_up_to_its_bias():
    weights = sa.reweight(sa.Survey(SAMPLE), CONSTRAINTS, bounds=(0.9, 1.1))
    table = weights.estimate(sa.Share("car", "yes")).table
    truth = TABLES["car"]["yes"] / 40
    assert "relaxed" in set(table["status"])
    assert (table["mse"] >= (table["estimate"] - truth) ** 2 - 1e-9).all()


def test_what_if_values_are_matched_by_id():
    weights = fitted(area="area")
    raised = SAMPLE[["id"]].assign(income=SAMPLE["income"] + 5).iloc[::-1]
    before, after = weights.estimate(INCOME).table, weights.estimate(INCOME, data=raised).table
    assert_allclose(after["estimate"], before["estimate"] + 5)
    assert_allclose(after["mse"], before["mse"], rtol=1e-6)
    with pytest.raises(sa.InputError, match=str(raised["id"].iloc[0])):
        weights.estimate(INCOME, data=raised[1:])


def test_reliability_follows_the_chosen_limits():
    estimates = fitted(area="area").estimate(sa.Poverty("income", 14))
    for limits, (low, high) in [("16.5/33.3", (0.165, 0.333)), ((40, 60), (0.4, 0.6))]:
        table = estimates.rate(limits).table
        expected = pd.cut(
            table["cv"], [0, low, high, np.inf], labels=["reliable", "caution", "unreliable"]
        )
        assert list(table["reliability"]) == list(expected)


@pytest.mark.parametrize("method", [sa.reweight, sa.synthesize])
def test_intervals_cover_the_truth_of_a_synthetic_country(method):
    covered = []
    indicators = {
        sa.Mean("income", name="mean"): "mean",
        sa.Total("income", name="total"): "sum",
        sa.Quantile("income", 0.5, name="median"): "median",
        sa.Poverty("income", 18_000, name="poor"): lambda y: (y < 18_000).mean(),
    }
    for seed in range(4):
        country = sa.examples.country(side=15, households=300, sample=6_000, seed=seed)
        survey = sa.Survey(country.survey, weight="weight", area="area")
        weights = method(survey, sa.Constraints(country.tables, country.geography))
        for options, keys in [({}, ["area"]), ({"by": "tenure"}, ["area", "tenure"])]:
            groups = country.population.groupby(keys)["income"]
            truth = pd.concat({each.name: groups.agg(how) for each, how in indicators.items()})
            truth = truth.rename("truth").rename_axis(["indicator", *keys]).reset_index()
            table = weights.estimate(*indicators, **options).table.merge(truth)
            held = table["truth"].between(table["lower"], table["upper"])
            covered.append(table.assign(held=held, split=len(keys)))
    rates = pd.concat(covered).groupby(["indicator", "split"])["held"].mean()
    assert rates.between(0.90, 0.985).all(), rates


def test_what_if_data_cannot_pass_for_a_column_of_the_persons():
    persons = {"id": [1, 1, 2], "pay": [1, 2, 3]}
    survey = sa.Survey({"id": [1, 2], "car": ["yes", "no"]}, id="id", persons=persons)
    weights = sa.reweight(survey, sa.Constraints({"car": {"area": ["A"], "yes": [2], "no": [2]}}))
    with pytest.raises(sa.InputError, match="'pay' describes persons"):
        weights.estimate(sa.Mean("pay", unit="person"), data={"id": [1, 2], "pay": [9, 9]})


def test_an_indicator_takes_a_variance_or_a_correlation_however_they_are_given():
    with pytest.raises(sa.InputError, match=r"not both, for 'mean\(income\)'"):
        fitted(sa.reweight).estimate(INCOME, icc=0.5, area_variance={"mean(income)": 0.0})


def test_replicates_of_a_large_pool_agree_with_fitting_each_from_the_start():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.integers(0, 4, (3_000, 3)), columns=list("abc"))
    data = data.assign(y=data.sum(axis=1) + rng.normal(size=3_000), w=rng.uniform(1, 3, 3_000))
    columns = {f"r{at}": data["w"] * rng.choice([0.5, 1.5], 3_000) for at in range(4)}
    counts = {name: rng.multinomial(300, [0.1, 0.2, 0.3, 0.4], 5) for name in "abc"}
    tables = sa.Constraints(
        {k: pd.DataFrame(v).reset_index(names="area") for k, v in counts.items()}
    )

    def estimates(weight, **design):
        survey = sa.Survey(data.assign(**columns), weight=weight, **design)
        return sa.reweight(survey, tables).estimate(sa.Mean("y"))

    found = estimates("w", replicates=list(columns), replicate_scale=1.0)
    gaps = [estimates(name).table["estimate"] - found.table["estimate"] for name in columns]
    assert_allclose(found.details["mse_parts"]["sampling"], np.square(gaps).sum(axis=0), rtol=0.01)
