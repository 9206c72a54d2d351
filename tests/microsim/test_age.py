from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import smallarea as sa
from support.years import FERTILITY, HEALTH, MIGRATION, MORTALITY, RATES, VITAL, weights

IDS = ["area", "household_id", "person_id"]


def test_the_start_is_the_synthetic_population():
    assert_frame_equal(sa.age(weights(), 2, **RATES).population(0), weights().population("person"))


def test_it_matches_the_cohort_component_expectation():
    start, ages = weights(3_000), np.arange(100)
    persons = start.population("person")
    expected = np.array([np.bincount(persons["age"][persons["sex"] == x], None, 100) for x in "fm"])
    dying = MORTALITY.pivot(index="sex", columns="age", values="rate").to_numpy()[:, :100]
    for _ in range(10):
        births = expected[0, 15:30].sum() * 0.12 + expected[0, 30:45].sum() * 0.08
        older = expected * ((1 - dying) * (1 - np.where(ages < 40, 0.06, 0.02)) + 0.03)
        expected = np.column_stack([births * np.array([1, 1.05]) / 2.05, older[:, :-1]])
    found = []
    for seed in range(30):
        last = sa.age(start, 10, **VITAL, seed=seed).pyramid.query("time == 10")
        found.append(last.pivot(index="sex", columns="age", values="persons").fillna(0))
    errors = (np.mean(found, axis=0) - expected) / (np.std(found, axis=0, ddof=1) / 30**0.5)
    assert np.abs(errors).max() < 4.5
    assert 0.8 < errors.std() < 1.25
    assert np.sum(found) / 30 == pytest.approx(expected.sum(), rel=0.002)


def test_states_follow_their_markov_chain():
    aged = sa.age(weights(3_000), 4, transitions={"health": HEALTH})
    before, after = (aged.population(step)["health"] for step in (0, 4))
    found = pd.crosstab(before, after, normalize="index")[["good", "poor", "care"]]
    chain = np.array([[0.85, 0.1, 0.05], [0.2, 0.8, 0], [0, 0, 1]])
    assert_allclose(found, np.linalg.matrix_power(chain, 4)[:2], atol=0.01)
    assert aged.events["health=care"].sum() == (after == "care").sum()


@settings(max_examples=10, deadline=None)
@given(rates=st.lists(st.floats(0, 1), min_size=4, max_size=4), seed=st.integers(0, 2**32))
def test_each_areas_people_balance(rates, seed):
    moves = {"direction": ["out", "in"], "rate": rates[2:]}
    aged = sa.age(weights(), 2, mortality=rates[0], fertility=rates[1], migration=moves, seed=seed)
    events, persons = aged.events.set_index(["year", "area"]), list(map(aged.population, range(3)))
    change = events["births"] - events["deaths"] + events["net_migration"]
    assert (events["start"] + change == events["end"]).all()
    for year in range(2):
        before, after, own = persons[year], persons[year + 1], events.loc[year]
        counts = {
            "start": before,
            "end": after,
            "households": after.drop_duplicates("household_id"),
            "births": after[after["age"] == 0],
        }
        for name, rows in counts.items():
            assert (rows["area"].value_counts().reindex(own.index, fill_value=0) == own[name]).all()
        stayed = before.merge(after, on=[*IDS, "sex"])
        assert (stayed["age_y"] == stayed["age_x"] + 1).all()
        assert len(stayed) == (own["start"] - own["deaths"] - own["departures"]).sum()
        assert after["person_id"].is_unique
        assert (after.groupby("household_id")["area"].nunique() == 1).all()


def test_babies_join_their_mothers_and_inherit_what_is_asked():
    fertility = {"age": [30], "language": ["south"], "rate": [1]}
    fertility = pd.concat(
        [pd.DataFrame(fertility), pd.DataFrame(fertility).assign(language="north", rate=0)]
    )
    aged = sa.age(weights(), 1, fertility=fertility, inherit="language")
    mothers = aged.population(0).query("age == 30 and sex == 'f' and language == 'south'")
    babies = aged.population(1, columns=["age", "language", "id", "tenure"]).query("age == 0")
    assert len(babies)
    for name in ("household_id", "language", "id"):
        assert babies[name].tolist() == mothers[name].tolist()


def test_rates_may_depend_on_the_year_the_level_and_the_household():
    cells = pd.MultiIndex.from_product([[2025, 2026], ["R0", "R1"], ["rent", "buy", "own"]])
    table = cells.to_frame(index=False, name=["year", "region", "tenure"])
    table["rate"] = table.eval("year == 2026 and region == 'R1' and tenure == 'rent'") * 1.0
    aged = sa.age(weights(), 2, mortality=table)
    before = aged.population(1, columns="tenure")
    kept = before.query("not (area >= '09' and tenure == 'rent')")
    assert len(kept) < len(before) == len(aged.population(0))
    assert aged.population(2)["person_id"].tolist() == kept["person_id"].tolist()
    assert aged.events["year"].unique().tolist() == [2025, 2026]


ALIGN = {
    "deaths": pd.DataFrame({"year": [0, 0, 1, 1], "sex": list("fmfm"), "total": [70, 5, 0, 90]}),
    "fertility": pd.DataFrame({"tract": ["T0", "T1", "T2"], "total": [3, 40, 11]}),
    "migration": pd.DataFrame({"area": "03", "direction": ["in", "out"], "total": [25, 7]}),
    "health": pd.DataFrame({"to": ["care", "poor"], "total": [33, 400]}),
}


def test_every_total_is_met_exactly():
    aged = sa.age(weights(), 2, **RATES, align=ALIGN)
    events = aged.events.assign(tract=lambda x: (x["area"].astype(int) - 1) // 4)
    assert events.groupby(["year", "tract"])["births"].sum().tolist() == [3, 40, 11] * 2
    assert events.query("area == '03'")["net_migration"].tolist() == [18, 18]
    totals = events.groupby("year")[["deaths", "health=care", "health=poor"]].sum()
    assert totals.to_numpy().tolist() == [[75, 33, 400], [90, 33, 400]]
    dying = sa.age(weights(), 2, mortality=MORTALITY, align={"deaths": ALIGN["deaths"]})
    sexes = np.array([dying.population(x)["sex"].value_counts()[["f", "m"]] for x in range(3)])
    assert (-np.diff(sexes, axis=0)).tolist() == [[70, 5], [0, 90]]


def test_alignment_keeps_relative_risks():
    risks = {"age": ["0-19", "20-49", "50-88", "89+"], "rate": [0, 0.01, 0.04, 1]}
    aged = sa.age(weights(3_000), 1, mortality=risks, align={"deaths": {"total": [12_000]}})
    before = aged.population(0)
    died = ~before["person_id"].isin(aged.population(1)["person_id"])
    rates = died.groupby(np.digitize(before["age"], [20, 50, 89])).mean()
    assert (died.sum(), rates[0], rates[3]) == (12_000, 0, 1)
    assert rates[2] / rates[1] == pytest.approx(4, rel=0.08)


@pytest.mark.parametrize("align", [None, {"births": ALIGN["fertility"]}, ALIGN])
def test_any_split_and_a_saved_file_give_the_same_persons(align, tmp_path):
    aged = sa.age(weights(), 2, **RATES, align=align, threads=1)
    with ThreadPoolExecutor(2) as executor:
        split = sa.age(weights(), 2, **RATES, align=align, executor=executor)
    split.save(tmp_path / "aged")
    loaded, everyone = sa.load(tmp_path / "aged"), aged.population()
    assert_frame_equal(loaded.events, aged.events)
    assert_frame_equal(loaded.population(2), everyone)
    some = everyone[everyone["area"] == "06"].reset_index(drop=True)
    assert_frame_equal(aged.population(areas="06"), some)
    assert aged.population(areas=[]).empty
    aged.write(tmp_path / "persons.parquet")
    assert_frame_equal(pd.read_parquet(tmp_path / "persons.parquet"), everyone, check_dtype=False)
    assert not sa.age(weights(), 2, **RATES, align=align, seed=1).events.equals(aged.events)


def test_intervals_cover_other_runs():
    asked = sa.Mean("age"), sa.Share("health", "care")
    found = sa.age(weights(), 5, **RATES).estimate(*asked, steps=5, start_error=False)
    table, nation = found.table, found.aggregate("all").table
    covered, whole = [], []
    for seed in range(1, 26):
        persons = sa.age(weights(), 5, **RATES, seed=seed).population()
        persons = persons.assign(care=persons["health"] == "care")
        truth = persons.groupby("area")[["age", "care"]].mean().to_numpy().ravel()
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
        whole.append(persons[["age", "care"]].mean().to_numpy())
    assert 0.92 < np.mean(covered) < 0.98
    assert_allclose(nation["mse"] ** 0.5, np.std(whole, axis=0), rtol=0.5)


def test_estimates_start_from_the_weights_own():
    asked = sa.Mean("income"), sa.Gini("income"), sa.Share("health"), sa.Poverty("income", 20)
    aged = sa.age(weights(), 2, **RATES, base=2025)
    found = aged.estimate(*asked, sa.Poverty("income", sa.OfMedian(0.8), name="relative"), runs=3)
    first = found.table.query("time == 2025").merge(
        weights().estimate(*asked, spread="pooled").table, on=["area", "indicator"]
    )
    assert len(first) == 12 * 5
    assert_allclose(first["estimate_x"], first["estimate_y"])
    assert_allclose(first["mse_x"], first["mse_y"])
    change, parts = found.minus({"time": 2025}).table, found.details["mse_parts"]
    assert_allclose(change["mse"], parts.query("time > 2025")["runs"], rtol=1e-4, atol=1e-12)


def test_persons_are_counted_by_band_and_level():
    aged = sa.age(weights(), 3)
    found = aged.estimate(by=["age_band", "sex"], age_bands=[18, 65], level="region", runs=2)
    persons = aged.population()
    groups = [persons["area"] >= "09", np.digitize(persons["age"], [18, 65]), "sex"]
    last = found.table.query("time == 3")
    assert last["estimate"].tolist() == persons.groupby(groups).size().tolist()
    assert last["age_band"].unique().tolist() == ["0-17", "18-64", "65+"]


def test_a_policy_is_paired_with_its_baseline():
    base, policy = (
        sa.age(weights(), 3, **VITAL | {"mortality": MORTALITY.assign(rate=MORTALITY["rate"] * k)})
        for k in (1, 0.95)
    )
    base, policy = (each.estimate(steps=3, runs=10) for each in (base, policy))
    change = policy.minus(base).table
    assert change["estimate"].mean() > 0
    assert change["mse"].mean() < 0.3 * base.details["mse_parts"]["runs"].mean()


def test_a_survey_of_persons_with_numbered_sexes():
    survey = sa.Survey({"age": [0, 25, 25], "sex": [1, 1, 2], "pay": [0, 10, 20]})
    start = sa.synthesize(survey, sa.Constraints({"sex": {"area": ["A"], "1": [40], "2": [30]}}))
    aged = sa.age(start, 1, fertility={"sex": [2], "rate": [1]}, sex_ratio=0)
    babies = aged.population().query("age == 0")
    assert (len(babies), set(babies["sex"]), set(babies["pay"])) == (30, {2}, {0})
    assert aged.estimate(sa.Total("pay"), runs=2).table["estimate"].nunique() == 1
    with pytest.raises(sa.InputError, match="female="):
        sa.age(start, 1, fertility=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"mortality": MORTALITY.assign(rate=MORTALITY["rate"] * 9)},
            "mortality, the rate is outside",
        ),
        ({"fertility": FERTILITY.assign(rate=-0.1)}, "fertility.*age=15-29"),
        ({"mortality": MORTALITY.query("age < 90")}, "No row of mortality.*year=1, age=90, sex="),
        ({"mortality": MORTALITY.query("sex == 'f'")}, "No row of mortality.*sex=m"),
        ({"mortality": {"year": [2025], "rate": [0.1]}}, "No row of mortality.*year=2026"),
        ({"mortality": {"tract": ["T0"], "rate": [0.1]}}, "No row of mortality.*tract=T1"),
        ({"fertility": FERTILITY.assign(age=["15-19", "30-44"])}, "No row of fertility.*age=2"),
        ({"mortality": {"age": ["0-50", "50+"], "rate": [0, 0]}}, "two rows.*0-50"),
        ({"mortality": {"age": ["old"], "rate": [0]}}, "'old'"),
        ({"mortality": {"helth": ["good"], "rate": [0]}}, "'helth'.*'health'"),
        ({"mortality": {"area": ["99"], "rate": [0]}}, "'99'"),
        ({"migration": MIGRATION.assign(direction="up")}, "'up'"),
        ({"transitions": {"health": HEALTH.assign(rate=0.6)}}, "health=good add up to 1.2"),
        ({"transitions": {"health": HEALTH.replace("good", "god").iloc[:2]}}, "'god'"),
        ({"transitions": {"health": HEALTH.assign(age="0-50")}}, "No row of transitions"),
        ({"transitions": {"tenure": HEALTH}}, "'tenure' describes households"),
        ({"align": {"deaths": {"total": [1]}}}, "totals for 'deaths'"),
        ({"fertility": 0.1, "align": {"births": {"total": [1.5]}}}, "whole numbers"),
        ({"mortality": 0, "align": {"deaths": {"total": [1]}}}, "only 0 persons"),
        ({"mortality": 0.1, "align": {"deaths": {"sex": ["x"], "total": [1]}}}, "sex=x cannot"),
        (
            {"fertility": FERTILITY, "align": {"births": {"area": ["02"], "total": [900]}}},
            "900 for area=02 cannot be met in year 0",
        ),
    ],
)
def test_bad_tables_are_refused_by_name(options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.age(weights(), 2, **options)


def test_other_mistakes_are_named():
    fractions = sa.reweight(
        weights().survey, sa.Constraints({"car": {"area": [1], "yes": [1], "no": [1]}})
    )
    with pytest.raises(sa.InputError, match="integerize"):
        sa.age(fractions, 1)
    with pytest.raises(sa.InputError, match="from 0 to 1, not 2030"):
        sa.age(weights(), 1).population(2030)
    unplaced = sa.Constraints({"car": {"area": ["01"], "yes": [9], "no": [9]}})
    with pytest.raises(sa.InputError, match="where a record was sampled"):
        sa.age(
            sa.synthesize(weights().survey, unplaced), 1, mortality={"tract": ["T0"], "rate": [0]}
        )
    with pytest.warns(sa.SmallAreaWarning, match="nobody arrives"):
        sa.age(weights(), 1, migration=0.1)


def test_equal_moves_in_and_out_keep_the_number_of_households():
    aged = sa.age(weights(3_000), 3, migration={"direction": ["in", "out"], "rate": 0.05})
    assert aged.events.query("year == 2")["households"].sum() == pytest.approx(36_000, rel=0.01)


@pytest.mark.parametrize("rate", [0.0004, 1 / 128, 0.3, 0.999])
def test_many_events_each_have_their_own_rate(rate):
    states = [f"s{at}" for at in range(10)]
    changes = {"from": "north", "to": states, "rate": 0.05}
    aged = sa.age(weights(3_000), 1, mortality=rate, transitions={"language": changes})
    events, north = aged.events.sum(numeric_only=True), aged.population(0)["language"] == "north"
    found = events[["deaths", *(f"language={state}" for state in states)]].to_numpy()
    persons = np.array([len(north), *[north.sum()] * 10])
    chances = np.array([rate, *[0.05 * (1 - rate)] * 10])
    assert (abs(found - persons * chances) < 4 * np.sqrt(persons * chances * (1 - chances))).all()
