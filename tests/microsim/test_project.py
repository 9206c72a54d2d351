import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from support.jobs import crosstab, geography_of, town

EVERYONE, PERSONS, SAMPLE, MEMBERS = town(households=150, sample=700)
for frame in (PERSONS, MEMBERS):
    frame["band"] = np.where(frame["age"] < 60, "0-59", "60+")
PERSONS["tract"] = PERSONS["id"].map(EVERYONE.set_index("id")["tract"])
GEOGRAPHY, INCOME = geography_of(EVERYONE), sa.Mean("income")
TRACT = GEOGRAPHY.set_index("area")["tract"]
CAR, TENURE = (crosstab(EVERYONE, name).set_index("area") for name in ("car", "tenure"))
BAND, SEX = (crosstab(PERSONS, name).set_index("area") for name in ("band", "sex"))
GROWTH = np.linspace(0.9, 1.3, 12)[:, None]


def survey(prices=1.0):
    records = SAMPLE.assign(income=SAMPLE["income"] * prices)
    return sa.Survey(records, "weight", "id", "area", persons=MEMBERS)


def tables(**given):
    return sa.Constraints(given, GEOGRAPHY)


def assert_as_by_hand(result, year, constraints, prices=1.0, asked=(INCOME,)):
    by_hand = sa.reweight(survey(prices), constraints).estimate(*asked).table
    found = result.table[result.table["time"] == year].drop(columns="time").reset_index(drop=True)
    pd.testing.assert_frame_equal(found, by_hand, rtol=1e-6)


def sized(table, sizes):
    return table.mul(sizes / table.sum(axis=1), axis=0)


@pytest.mark.parametrize(
    "uprate",
    [
        0.02,
        {2020: 50, 2030: 50 * 1.02**10, 2035: 50 * 1.02**15},
        pd.Series(1.02 ** np.arange(20), range(2020, 2040)),
        {"index": 1.02 ** np.arange(20), "year": range(2020, 2040)},
    ],
)
def test_it_equals_reweighting_each_year_by_hand(uprate):
    later = CAR * [0.8, 1.3]
    years = {2035: tables(car=later, tenure=sized(TENURE, later.sum(axis=1)))}
    years[2030] = tables(car=CAR, tenure=TENURE)
    asked = INCOME, sa.Poverty("income", 25), sa.Gini("income")
    result = sa.project(survey(), years, *asked, uprate={"income": uprate}, base=2020)
    for year, constraints in years.items():
        assert_as_by_hand(result, year, constraints, 1.02 ** (year - 2020), asked)
    assert "projections are taken as given" in result.uncertainty
    assert result.keys == ["area", "indicator", "time"]


def test_tables_are_carried_from_the_latest_year_that_has_them():
    tenure, car = TENURE * [1.2, 1, 0.7], CAR * GROWTH * [0.8, 1.2]
    years = {1: tables(car=CAR, tenure=TENURE), 2: tables(tenure=tenure), 3: {"car": car}}
    result = sa.project(survey(), years, INCOME)
    assert_as_by_hand(result, 2, tables(tenure=tenure, car=sized(CAR, tenure.sum(axis=1))))
    assert_as_by_hand(result, 3, tables(car=car, tenure=sized(tenure, car.sum(axis=1))))
    assert result.details["tables"].query("time == 3")["origin"].tolist() == [
        "given",
        "carried forward",
    ]


@pytest.mark.parametrize(
    "form",
    [
        lambda table: tables(band=sa.Table(table, level="tract")),
        lambda table: {"band": sa.Table(table, level="tract")},
        lambda table: sa.Constraints({"band": table}),
    ],
)
def test_coarser_projections_are_shared_out_and_households_follow(form):
    factors = pd.DataFrame([[1, 1.3], [0.9, 1.1], [1.05, 1.2]], ["T0", "T1", "T2"], BAND.columns)
    projected = (BAND.groupby(TRACT).sum() * factors).rename_axis("tract")
    base = tables(tenure=TENURE, band=BAND, sex=SEX)
    result = sa.project(survey(), {2035: form(projected)}, INCOME, constraints=base, base=2025)
    band = BAND * factors.loc[TRACT].to_numpy()
    growth = band.sum(axis=1) / BAND.sum(axis=1)
    by_hand = tables(tenure=TENURE.mul(growth, axis=0), band=band, sex=SEX.mul(growth, axis=0))
    assert_as_by_hand(result, 2035, by_hand)
    pyramid = result.details["pyramid"].query("time == 2035")
    is_old = pyramid["age"].str.split("-").str[0].astype(int) >= 60
    assert_allclose(pyramid.groupby(is_old)["persons"].sum(), projected.sum())


@pytest.mark.parametrize("crossed", [False, True])
def test_projected_margins_are_all_met_whichever_side_is_crossed(crossed):
    def counts(persons, level, together):
        weighted = persons.assign(
            n=1 + (level == "tract") * (persons["age"] / 300 + (persons["sex"] == "f") / 9)
        )
        keys = [("band", "sex")] if together else ["band", "sex"]
        return {
            key: sa.Table(weighted.groupby([level, *np.ravel(key)])["n"].sum().reset_index(), level)
            for key in keys
        }

    years = {0: sa.Constraints(counts(PERSONS, "area", crossed), GEOGRAPHY)}
    years[9] = counts(PERSONS, "tract", not crossed)
    asked = sa.Share("band", "60+"), sa.Share("sex", "f")
    result = sa.project(survey(), years, *asked, level="tract")
    for at, name in enumerate(("band", "sex")):
        wanted = counts(PERSONS, "tract", False)[name].source.pivot(index="tract", columns=name)
        shares = wanted.iloc[:, 1 - at] / wanted.sum(axis=1)
        assert_allclose(result.table.query("time == 9")["estimate"][at::2], shares, rtol=1e-6)
    assert (result.details["fit"]["status"] == "exact").all()


def test_other_bands_replace_the_old_and_the_areas_keep_their_share_of_the_total():
    def by_age(level, edge):
        band = np.where(PERSONS["age"] < edge, f"0-{edge - 1}", f"{edge}+")
        return pd.crosstab(PERSONS[level], band).rename_axis(columns=None)

    years = {0: tables(age=sa.Table(by_age("area", 60), bands=True))}
    years[5] = {"age": sa.Table(by_age("tract", 30) * 1.1, "tract", bands=True)}
    with pytest.warns(sa.SmallAreaWarning, match="'age' is not carried forward to 5"):
        fit = sa.project(survey(), years, INCOME).details["fit"]
    assert_allclose(fit.query("time == 5")["size"], 1.1 * fit.query("time == 0")["size"])
    assert (fit["status"] == "exact").all()


def test_carried_tables_of_amounts_do_not_undo_the_uprating():
    limits = {"low": (0, 20), "high": (20, np.inf)}
    bands = pd.crosstab(EVERYONE["area"], np.where(EVERYONE["income"] < 20, "low", "high"))
    for table in (sa.Table(bands, bands=limits), EVERYONE.groupby("area")[["income"]].sum()):
        years = {0: tables(car=CAR, income=table), 1: {"car": CAR * GROWTH}}
        result = sa.project(survey(), years, INCOME, uprate={"income": 0.5}, base=0)
        before, after = result.table["estimate"].to_numpy().reshape(-1, 2).T
        assert_allclose(after, 1.5 * before)


def test_an_area_that_was_empty_takes_the_nations_shares():
    is_built = (CAR.index != "01")[:, None]
    years = {0: tables(car=CAR * is_built, tenure=TENURE * is_built), 1: {"car": CAR}}
    result = sa.project(survey(), years, sa.Share("tenure")).table.query("area == '01'")
    assert result["status"].tolist() == ["empty", "ok"] * 3
    assert_allclose(result["estimate"][1::2], TENURE[1:].sum() / TENURE[1:].sum().sum(), rtol=1e-6)


def test_a_change_between_years_has_its_own_interval(tmp_path):
    years = {0: tables(car=CAR), 1: tables(car=CAR), 2: tables(car=CAR * [0.8, 1.2])}
    index = {"income": {0: 100, 1: 110, 2: 100}}
    sa.project(survey(), years, INCOME, uprate=index, base=0).save(tmp_path / "saved")
    result = sa.load(tmp_path / "saved")
    first, change = result.table.query("time == 0"), result.minus({"time": 0}).table
    assert_allclose(change.query("time == 1")["mse"], first["mse"] / 100, rtol=1e-3)
    by_hand = [sa.reweight(survey(), years[year]).estimate(INCOME) for year in (2, 0)]
    assert_allclose(
        change.query("time == 2")["mse"], by_hand[0].minus(by_hand[1]).table["mse"], 1e-4
    )
    added = result.aggregate("region").table.query("time == 2")
    assert_allclose(added["mse"], by_hand[0].aggregate("region").table["mse"], rtol=1e-4)


@pytest.mark.parametrize(
    ("years", "options", "message"),
    [
        ({}, {}, "dict by year"),
        ({"soon": {"car": CAR}}, {}, "'soon'"),
        ({1: {"car": CAR}, "1": {"car": CAR}}, {}, "two sets"),
        ({1: {"car": CAR}, 2: {"car": CAR[1:]}}, {}, "table 'car' of 2: '01'"),
        ({1: tables(band=sa.Table(BAND.groupby(TRACT).sum(), "tract"))}, {}, "smallest areas"),
        ({1: {"car": CAR}}, {"uprate": {"income": 0.02}}, "needs base="),
        ({1: {"car": CAR}}, {"uprate": {"pay": 0.02}, "base": 0}, "'pay'"),
        ({1: {"car": CAR}}, {"uprate": {"income": {0: 1, 2: 3}}, "base": 0}, "each year"),
    ],
)
def test_bad_input_is_refused_by_name(years, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.project(survey(), years, INCOME, **options)


def test_a_national_projection_is_shared_out():
    nation = (CAR.sum() * [0.8, 1.3]).to_frame("all").T
    result = sa.project(survey(), {0: tables(car=CAR), 1: {"car": nation}}, INCOME)
    assert_as_by_hand(result, 1, tables(car=CAR * [0.8, 1.3]))
