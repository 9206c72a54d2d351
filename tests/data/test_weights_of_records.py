"""Records of zero weight, and persons with weights of their own."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from support.jobs import crosstab, town
from support.neighbors import population, survey_of

HOMES = pd.DataFrame({"id": range(6), "w": [10, 20, 30, 10, 20, 30], "area": list("AAABBB")})
PERSONS = pd.DataFrame({"id": [0, 0, 1, 2, 3, 4, 4, 5], "pay": [5.0, 1, 4, 2, 8, 3, 9, 6]})
PERSONS = PERSONS.assign(PWGTP=[12, 7, 20, 35, 9, 18, 26, 30], sex=list("fmfmfmfm"))


def test_persons_own_weights_give_what_a_survey_of_persons_does():
    design = {"id": "id", "weight": "w", "area": "area"}
    nested = sa.Survey(HOMES, **design, persons=PERSONS, person_weight="PWGTP")
    flat = sa.Survey(PERSONS.merge(HOMES), weight="PWGTP", area="area", psu="id")
    asked = sa.Mean("pay"), sa.Total("pay"), sa.Quantile("pay", 0.5)
    ours, theirs = (sa.direct(survey, *asked).table for survey in (nested, flat))
    assert ours["indicator"].tolist() == theirs["indicator"].tolist()
    assert ours["estimate"].tolist() == pytest.approx(theirs["estimate"].tolist())
    table = {"area": ["A"], "f": [70], "m": [90]}
    shares = sa.reweight(nested, sa.Constraints({"sex": table})).estimate(sa.Share("sex", "f"))
    assert shares.table["estimate"].tolist() == pytest.approx([70 / 160])


def test_an_unused_weight_among_the_persons_draws_a_warning():
    with pytest.warns(sa.SmallAreaWarning, match="person_weight='PWGTP'"):
        sa.Survey(HOMES, id="id", weight="w", persons=PERSONS)


@pytest.mark.parametrize("area", ["A", None])
def test_a_record_of_zero_weight_may_be_blank(area):
    homes = HOMES.assign(tenure=["own", "rent"] * 3, pay=[5.0, 1, 4, 2, 8, 3])
    blank = pd.concat([pd.DataFrame({"id": [9], "w": [0], "area": [area]}), homes])
    tables = sa.Constraints({"tenure": {"area": ["A", "B"], "own": [6, 2], "rent": [4, 8]}})

    def figures(frame):
        survey = sa.Survey(frame, id="id", weight="w", area="area")
        results = (
            sa.direct(survey, sa.Mean("pay")),
            sa.reweight(survey, tables).estimate(sa.Mean("pay")),
        )
        return np.concatenate([result.table["estimate"] for result in results])

    assert figures(blank) == pytest.approx(figures(homes))


def test_a_question_that_nobody_answered_is_refused_as_such():
    with pytest.raises(sa.InputError, match="No row of the survey has a value for 'pay'"):
        sa.direct(sa.Survey(HOMES.assign(pay=np.nan)), sa.Mean("pay", skip_missing=True))


def test_a_prediction_out_of_range_is_never_rated_reliable():
    rng = np.random.default_rng(3)
    sample = pd.DataFrame({"area": np.arange(400) % 8, "x": rng.uniform(1, 5, 400)})
    sample["y"] = 20 + 3 * sample["x"] + rng.normal(size=8)[sample["area"]] + rng.normal(size=400)
    census = pd.concat([sample] * 3 + [pd.DataFrame({"area": [8] * 50, "x": -99.0})])
    fit = sa.nested_error("y ~ x", sa.Survey(sample, area="area"), census)
    assert fit.table["status"].iloc[-1] == "out of range"
    assert fit.table["reliability"].iloc[-1] != "reliable"


@pytest.mark.parametrize("method", ["integrator", "linked", "em"])
def test_the_hybrid_methods_impute_a_blank_record_of_zero_weight(method):
    people = population(1_500, areas=4, seed=2)
    big, sample = people[people["held"]], survey_of(people, 200).data
    unasked = people[~people["id"].isin(sample["id"])].groupby("held").head(2)
    blank = pd.concat([unasked[["id", "area"]].assign(w=0.0), sample])

    def figures(frame):
        survey = sa.Survey(frame, id="id", weight="w", area="area")
        if method == "integrator":
            return sa.data_integrator("income", survey, people, big).table["estimate"]
        options = {"k": 5, "bootstrap": 20, "membership": method}
        return sa.calibrated_knn("income ~ x", survey, people, big, **options).table["estimate"]

    close = 0.02 if method == "em" else 1e-9
    assert figures(blank).tolist() == pytest.approx(figures(sample).tolist(), rel=close)


def weighted_town():
    """Women weigh twice what their households do, and men half."""
    everyone, persons, sample, members = town(households=60, sample=300)
    shared = members["id"].map(sample.set_index("id")["weight"])
    members = members.assign(own=shared * np.where(members["sex"] == "f", 2, 0.5))
    members["pay"] = np.random.default_rng(0).gamma(9, 1 + members["age"] / 40)
    survey = sa.Survey(
        sample, "weight", "id", "area", psu="id", persons=members, person_weight="own"
    )
    flat = members.merge(sample[["id", "area"]])
    return survey, sa.Survey(flat, "own", area="area", psu="id"), everyone, persons


@pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
@pytest.mark.parametrize("method", [sa.nested_error, sa.empirical_best, sa.estimate])
def test_unit_level_models_weigh_persons_as_a_survey_of_persons_does(method):
    nested, flat, _, persons = weighted_town()
    asked = [] if method is sa.nested_error else [sa.Mean("pay")]
    ours, theirs = (method("pay ~ age + sex", x, persons, *asked).table for x in (nested, flat))
    assert ours["estimate"].tolist() == pytest.approx(theirs["estimate"].tolist(), rel=1e-6)


def test_a_projection_counts_persons_by_their_own_weights():
    survey, _, everyone, persons = weighted_town()
    tables = {"tenure": crosstab(everyone, "tenure"), "sex": crosstab(persons, "sex")}
    result = sa.project(survey, {2030: sa.Constraints(tables)}, sa.Share("sex", "f"))
    sexes = tables["sex"].set_index("area")
    assert result.table["estimate"].tolist() == pytest.approx(list(sexes["f"] / sexes.sum(axis=1)))
    pyramid = result.details["pyramid"].groupby("sex")["persons"].sum()
    assert pyramid.tolist() == pytest.approx(sexes.sum().tolist())


def test_aged_persons_count_once_each_and_a_record_of_zero_weight_may_be_blank():
    homes = pd.concat([HOMES, pd.DataFrame({"id": [9], "w": [0], "area": ["A"]})])
    persons = pd.concat([PERSONS.assign(age=30), pd.DataFrame({"id": [9], "PWGTP": [0]})])
    survey = sa.Survey(homes, "w", "id", persons=persons, person_weight="PWGTP")
    weights = sa.synthesize(survey, sa.Constraints({"area": {"zone": ["Z"], "A": [5], "B": [7]}}))
    with pytest.warns(sa.SmallAreaWarning, match="count once each"):
        aged = sa.age(weights, 1, mortality=0.0)
    people = aged.population(1)
    assert aged.estimate(sa.Total("pay")).table["estimate"].iloc[-1] == people["pay"].sum()
