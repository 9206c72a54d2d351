import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import smallarea as sa
from support import designs


def clustered(strata=(5, 2, 9), seed=0):
    rng = np.random.default_rng(seed)
    rows = [(h, c, 4 * n) for h, n in enumerate(strata) for c in range(n) for _ in range(1 + c % 3)]
    frame = pd.DataFrame(rows, columns=["h", "c", "N"])
    return frame.assign(w=rng.uniform(1, 5, len(frame)), y=rng.normal(5, 2, len(frame)))


def replicate_weights(survey):
    replicates = survey.replicates
    pieces = survey.design_weights, survey.sampling
    return np.array([replicates.weights(index, *pieces) for index in range(len(replicates))])


def jackknife_variance(survey, values):
    return survey.replicates.variance(
        survey.weight_values @ values, replicate_weights(survey) @ values
    )


def test_the_variance_of_a_total_is_the_textbook_one_and_cluster_codes_nest_in_strata():
    data = clustered()
    survey = sa.Survey(data, "w", strata="h", psu="c", fpc="N")
    terms = (data["w"] * data["y"]).to_numpy()
    expected = designs.variance_of_total(terms, data["h"], data["c"], data["N"])
    assert len(survey.sampling.stratum) == 16
    assert survey.sampling.degrees_of_freedom == 13
    assert_allclose(survey.sampling.variance(terms[:, None]), expected)
    column = sparse.csr_array(terms[:, None])
    assert_allclose(survey.sampling.variance(column), expected)
    assert_allclose(survey.sampling.covariance(column, -2 * column), -2 * expected)


def test_the_variance_is_unbiased_over_every_possible_sample():
    values = np.array([1.0, 4, 2, 9, 7, 3])
    totals, variances = [], []
    for chosen in itertools.combinations(values, 3):
        survey = sa.Survey({"y": chosen, "N": 6}, fpc="N")
        totals.append(2 * sum(chosen))
        variances.append(survey.sampling.variance(2 * np.array(chosen)[:, None]))
    assert_allclose(np.mean(variances), np.var(totals))


def test_a_sampling_fraction_and_a_population_size_agree():
    data = clustered().assign(f=0.25)
    by_size, by_fraction = (sa.Survey(data, strata="h", psu="c", fpc=name) for name in ("N", "f"))
    assert_allclose(by_size.sampling.unsampled, 0.75)
    assert_allclose(by_fraction.sampling.unsampled, 0.75)


def test_a_lonely_cluster_is_measured_from_zero_unless_it_was_certain():
    data = pd.DataFrame({"h": [1, 1, 2], "y": [1.0, 3, 5], "f": [0, 0, 1]})
    terms = data[["y"]].to_numpy()
    lonely = sa.Survey(data, strata="h")
    assert_allclose(lonely.sampling.variance(terms), 4 + 25)
    assert_allclose(jackknife_variance(lonely.jackknife(), terms), 4 + 25)
    certain = sa.Survey(data, strata="h", fpc="f")
    assert_allclose(certain.sampling.variance(terms), 4)
    assert_allclose(jackknife_variance(certain.jackknife(), terms), 4)


def test_deleting_each_cluster_gives_the_textbook_weights_and_variance():
    data = clustered()
    survey = sa.Survey(data, "w", strata="h", psu="c", fpc="N").jackknife()
    first = np.where(data["h"] == 0, np.where(data["c"] == 0, 0, 5 / 4), 1) * data["w"]
    assert_allclose(replicate_weights(survey)[0], first)
    expected = designs.variance_of_total(data["w"] * data["y"], data["h"], data["c"], data["N"])
    assert_allclose(jackknife_variance(survey, data["y"].to_numpy()), expected)


@pytest.mark.parametrize("groups", [2, 3, 7])
def test_the_group_jackknife_is_unbiased_even_with_fewer_clusters_than_groups(groups):
    data = clustered().drop_duplicates(["h", "c"])
    survey = sa.Survey(data.assign(w=1), "w", strata="h", psu="c", fpc="N").jackknife(groups)
    # Summed over unit vectors, a quadratic form gives its mean for independent standard values.
    assert_allclose(jackknife_variance(survey, np.eye(len(data))).sum(), 0.75 * len(data))
    assert (replicate_weights(survey) >= 0).all()
    assert_allclose(replicate_weights(survey) @ pd.get_dummies(data["h"]), [[5, 2, 9]] * groups)


def test_a_sorted_file_does_not_pass_for_a_stratified_one():
    values = np.repeat(np.arange(20.0), 100)
    survey = sa.Survey({"id": np.arange(2000), "y": values}, id="id").jackknife()
    assert len(survey.replicates) == 100
    assert 0.6 < jackknife_variance(survey, values) / (2000 * values.var()) < 1.5


def test_groups_do_not_depend_on_row_order_or_on_how_codes_are_written():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"area": rng.integers(1, 30, 90), "y": rng.normal(size=90)})
    other = data.astype({"area": str}).sample(frac=1, random_state=0)[["y", "area"]]
    one, two = (
        jackknife_variance(sa.Survey(frame, area="area").jackknife(5), frame["y"].to_numpy())
        for frame in (data, other)
    )
    assert_allclose(one, two)


@pytest.mark.parametrize(
    ("scale", "center", "expected"),
    [
        ("jackknife", "estimate", 20 * 2 / 3),
        ("brr", "estimate", 20 / 3),
        ("sdr", "estimate", 80 / 3),
        ("bootstrap", "mean", 8 / 2),
        ([1, 0.5, 2], "estimate", 34),
    ],
)
def test_supplied_replicates(scale, center, expected):
    data = {"y": [1, 2], "w": 2, "w1": [2, 2], "w2": [2, 3], "w3": [4, 3]}
    options = {"replicates": r"w\d*", "replicate_scale": scale, "replicate_center": center}
    assert_allclose(
        sa.direct(sa.Survey(data, "w", **options), sa.Total("y")).table["mse"], expected
    )


def test_persons_find_their_household_whatever_the_type_of_its_id():
    persons = {"home": ["7", "3.0", "7"], "age": [40, 30, 8]}
    survey = sa.Survey({"id": [3, 7], "rent": [5, 9]}, id="id", persons=persons, household="home")
    assert survey.home.tolist() == [1, 0, 1]
    assert survey.person_column("rent").tolist() == [9, 5, 9]
    assert "3 persons" in repr(survey)


def test_the_callers_frame_and_the_survey_cannot_change_each_other():
    data = pd.DataFrame({"w": [1.0, 2.0]})
    survey = sa.Survey(data, "w")
    data.loc[0, "w"] = 9
    weights = survey.weights
    weights.iloc[1] = 7
    assert survey.weights.tolist() == [1, 2]
    assert survey.jackknife().replicates is not None
    assert survey.replicates is None


DATA = {"id": ["a", "b", "c"], "w": [1, 2, 3], "h": [1, 1, 2], "r": 1}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"w": [1, -2, 3]}, {"weight": "w", "id": "id"}, "negative.*'b'"),
        ({"w": [1, None, 3]}, {"weight": "w"}, "'w'.*blank"),
        ({"w": 0}, {"weight": "w"}, "Every weight"),
        ({}, {"weight": "ww"}, "Did you mean 'w'"),
        ({"id": ["a", "a", "c"]}, {"id": "id"}, "appear more often: 'a'"),
        ({"h": [1, None, 2]}, {"area": "h"}, "no code for.*'h'"),
        ({}, {"strata": "h", "fpc": "w"}, "varies in '1'"),
        ({"w": [1.5, 1.5, 9]}, {"strata": "h", "fpc": "w"}, "less than the number"),
        ({}, {"id": "id", "persons": {"id": ["a", "z"]}}, "cannot be found.*'z'"),
        ({}, {"id": "id", "persons": {"id": ["a", None]}}, "blank"),
        ({}, {"persons": {"id": ["a"]}}, "needs id="),
        ({}, {"household": "id"}, "persons="),
        ({}, {"replicates": ["w", "r"]}, "replicate_scale"),
        ({}, {"replicates": ["w", "r"], "replicate_scale": [1, 2, 3]}, "replicate_scale"),
        ({}, {"replicates": ["w", "w"], "replicate_scale": 1}, "'w' more than once"),
        ({}, {"replicates": "rep.*", "replicate_scale": 1}, "matches 0 columns"),
        ({}, {"replicates": "(", "replicate_scale": 1}, "regular expression"),
        ({"r": 0}, {"replicates": ["w", "r"], "replicate_scale": 1}, "'r'.*zero"),
        (
            {"w": 500, "r": [0, 1.5, 1.5], "s": [1.5, 0, 1.5]},
            {"weight": "w", "replicates": ["r", "s"], "replicate_scale": 1},
            "multiply",
        ),
    ],
)
def test_a_bad_survey_is_refused(changes, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.Survey(DATA | changes, **options)


@pytest.mark.parametrize("groups", [1, 4, 2.5])
def test_an_impossible_jackknife_is_refused(groups):
    with pytest.raises(sa.InputError, match="groups"):
        sa.Survey(DATA).jackknife(groups)
