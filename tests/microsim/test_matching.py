import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import smallarea as sa
from smallarea.microsim.matching import pairs as matching_pairs
from support.neighbors import population

PEOPLE = population(900, areas=4).assign(w=lambda frame: 1.0 + frame["id"] % 7)
RECIPIENTS = PEOPLE[:600][["id", "area", "x", "age", "group", "w"]]
DONORS = PEOPLE[600:][["id", "area", "x", "age", "group", "w", "income", "band"]].reset_index(
    drop=True
)
ON = ["x", "age", "group"]


def gower(recipients, donors):
    both = pd.concat([recipients, donors])
    gaps = [
        np.abs(np.subtract.outer(*(side[name].to_numpy() for side in (recipients, donors))))
        / np.ptp(both[name])
        for name in ("x", "age")
    ]
    return (sum(gaps) + (recipients["group"].to_numpy()[:, None] != donors["group"].to_numpy())) / 3


@pytest.mark.parametrize("within", [[], ["area"]])
def test_the_nearest_donor_is_given(within):
    result = sa.match(RECIPIENTS, DONORS, ON, within=within)
    table = gower(RECIPIENTS, DONORS)
    if within:
        table[RECIPIENTS["area"].to_numpy()[:, None] != DONORS["area"].to_numpy()] = np.inf
    given = DONORS.iloc[table.argmin(axis=1)][["income", "band"]].reset_index(drop=True)
    assert_frame_equal(result.table, pd.concat([RECIPIENTS, given], axis=1))
    assert_allclose(result.links["distance"], table.min(axis=1))
    assert result.links["donor"].tolist() == table.argmin(axis=1).tolist()


def test_one_of_the_k_nearest_is_drawn():
    links = sa.match(RECIPIENTS, DONORS, ON, k=3).links
    ranks = (
        gower(RECIPIENTS, DONORS).argsort(axis=1).argsort(axis=1)[np.arange(600), links["donor"]]
    )
    assert_allclose(np.bincount(ranks), [200] * 3, atol=45)


@pytest.mark.parametrize(("method", "on"), [("random", []), ("nearest", ["x"])])
def test_tied_donors_are_drawn_by_weight(method, on):
    donors = {"c": [*"aaaab"], "x": [1, 3, 3, 1, 2], "w": [1, 2, 5, 0, 9], "y": [0, 1, 2, 3, 4]}
    recipients = {"c": ["a"] * 8_000, "x": 2}
    result = sa.match(recipients, donors, on, method=method, within="c", donor_weight="w")
    assert_allclose(np.bincount(result.table["y"]), [1_000, 2_000, 5_000], atol=150)


@pytest.mark.parametrize("method", ["nearest", "random", "constrained"])
def test_order_does_not_matter_even_without_ids(method):
    def run(recipients, donors, **options):
        table = sa.match(recipients, donors, ["age", "group"], method=method, **options).table
        return table.sort_values(["id", "income"], ignore_index=True)

    shuffled = [frame.sample(frac=1, random_state=1) for frame in (RECIPIENTS, DONORS)]
    assert_frame_equal(run(*shuffled), run(RECIPIENTS, DONORS))
    assert not run(RECIPIENTS, DONORS, seed=1).equals(run(RECIPIENTS, DONORS))


@pytest.mark.parametrize("on", [ON, ["age", "group"]])
@pytest.mark.parametrize("within", [[], ["area"]])
def test_constrained_matching_keeps_both_files_weights(on, within):
    recipients, donors = (sa.Survey(frame, weight="w", id="id") for frame in (RECIPIENTS, DONORS))
    result = sa.match(recipients, donors, on, method="constrained", within=within)
    table = result.table.assign(donor=result.links["donor"], everyone=1)
    assert_allclose(table.groupby("id")["w"].sum(), RECIPIENTS["w"], rtol=1e-12)
    key = (within or ["everyone"])[0]
    given = DONORS.assign(everyone=1)
    growth = given[key].map(table.groupby(key)["w"].sum() / given.groupby(key)["w"].sum())
    assert_allclose(table.groupby("donor")["w"].sum(), given["w"] * growth, rtol=1e-9)
    assert len(table) < len(RECIPIENTS) + len(DONORS) * (1 if "x" in on else 1.3)
    if not within:
        assert_allclose(result.fit.query("role == 'donated'")["gap"], 0, atol=1e-12)


def test_equal_files_are_paired_one_to_one_at_least_distance():
    result = sa.match(RECIPIENTS[:300], DONORS, ON, method="constrained")
    table = gower(RECIPIENTS[:300], DONORS)
    assert sorted(result.links["donor"]) == list(range(300))
    assert (result.table["weight"] == 1).all()
    best = table[optimize.linear_sum_assignment(table)].sum()
    assert_allclose(result.links["distance"].sum(), best)


def test_exact_matching_goes_by_codes():
    donors = {"id": ["7", "07", "8"], "year": [1, 1, 2], "tax": [10, 20, 30]}
    recipients = {"id": [8.0, 7.0, 7.0, 8.0], "year": [2, 1, 1, 1]}
    with pytest.raises(sa.InputError, match=r"1 recipient.*\('8.0', '1'\).*donors: \('07', '1'\)"):
        sa.match(recipients, donors, ["id", "year"], method="exact")
    result = sa.match(recipients, donors, ["id", "year"], method="exact", unmatched="keep")
    assert result.table["tax"].tolist() == [30, 10, 10, pd.NA]
    assert result.links["status"].tolist() == ["ok", "ok", "ok", "unmatched"]
    assert "2 of 3 donors used" in result.summary()


def test_the_check_compares_the_two_files():
    result = sa.match(RECIPIENTS, DONORS, ["x", "age"])
    fit, table = result.fit.set_index("column"), result.table
    assert_allclose(fit.loc["income", "gap"], stats.ks_2samp(table["income"], DONORS["income"])[0])
    assert_allclose(fit.loc["x", "gap"], stats.ks_2samp(RECIPIENTS["x"], DONORS["x"])[0])
    shares = table["band"].value_counts(normalize=True) - DONORS["band"].value_counts(
        normalize=True
    )
    assert_allclose(fit.loc["band", "gap"], shares.abs().sum() / 2)
    assert_allclose(fit.loc["income", "matched_sd"], table["income"].std(ddof=0))
    change = table[["x", "age"]].corrwith(table["income"]) - DONORS[["x", "age"]].corrwith(
        DONORS["income"]
    )
    assert_allclose(fit.loc["income", "correlation_gap"], change.abs().max())


def test_pooled_imputations_cover_the_truth():
    """One imputation treats 400 values as its own, when they come from 80 donors."""
    rng, hits = np.random.default_rng(0), []

    def mean(frame):
        keys, y = {"area": ["all"], "indicator": ["y"]}, frame["y"]
        return sa.Estimates.build(
            keys, y.mean(), y.var() / len(y), n=len(y), method="", uncertainty=""
        )

    for seed in range(30):
        x = rng.normal(size=480)
        donors = {"x": x[:80], "y": x[:80] + rng.normal(0, 2, 80)}
        result = sa.match({"x": x[80:]}, donors, "x", k=5, imputations=5, seed=seed)
        rows = [mean(result.completed(1)).table.iloc[0], result.pool(mean).table.iloc[0]]
        hits.append([row["lower"] <= 0 <= row["upper"] for row in rows])
    single, pooled = np.mean(hits, axis=0)
    assert single < 0.75
    assert pooled >= 0.86


def test_pooling_keeps_the_wide_interval_of_a_small_sample():
    rng = np.random.default_rng(0)
    towns = {"town": np.repeat(["Ash", "Elm"], 4), "x": rng.normal(size=8)}
    donors = {"x": rng.normal(size=30), "y": rng.normal(size=30)}

    def mean(frame):
        return sa.direct(sa.Survey(frame, area="town"), sa.Mean("x"))

    pooled, ends = sa.match(towns, donors, "x", imputations=3).pool(mean), ["lower", "upper"]
    assert_allclose(pooled.table[ends], mean(towns).table[ends])


def test_every_chunk_of_an_imputation_sees_the_same_resample(monkeypatch):
    options = {"within": "area", "imputations": 2, "columns": "income"}
    whole = sa.match(RECIPIENTS, DONORS, ON, **options)
    monkeypatch.setattr(matching_pairs, "BATCH", 70)
    assert_frame_equal(sa.match(RECIPIENTS, DONORS, ON, **options).table, whole.table)
    assert not whole.completed(1).equals(whole.completed(2))


def test_gaps_that_are_passed_on_are_named():
    with pytest.warns(sa.SmallAreaWarning, match="blank in 'income'"):
        sa.match(RECIPIENTS, DONORS.assign(income=DONORS["income"].mask(DONORS["age"] == 1)), ON)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"on": []}, "needs on="),
        ({"on": ["income"]}, "no column 'income' in the recipients"),
        ({"donors": DONORS[DONORS["area"] != "02"], "within": "area"}, "same 'area': '02'"),
        ({"donors": DONORS[:0]}, "no records in the donors"),
        ({"donors": DONORS[list(RECIPIENTS)]}, "no column that the recipients lack"),
        ({"recipients": RECIPIENTS.assign(x=np.nan)}, "'x' of the recipients is blank"),
        ({"recipients": RECIPIENTS.assign(x="tall")}, "must hold numbers"),
        ({"columns": ["w"]}, "already have 'w'"),
        ({"k": 100, "within": "area"}, "fewer than k=100 donors in '0"),
        ({"k": 2, "method": "random"}, "k= is for"),
        ({"method": "exact", "on": "age"}, "appear more often"),
        ({"method": "exact", "on": "id", "unmatched": "keep"}, "write the codes the same way"),
        ({"method": "exact", "imputations": 3}, "one answer"),
        (
            {
                "method": "constrained",
                "weight": "w",
                "recipients": RECIPIENTS.assign(w=RECIPIENTS["age"] - 1),
            },
            "'w' of the recipients is zero",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(sa.InputError, match=message):
        sa.match(**{"recipients": RECIPIENTS, "donors": DONORS, "on": ON} | changes)


def test_a_job(job, tmp_path):
    text = """
        method = "match"
        [options]
        recipients = "recipients.csv"
        donors = "donors.csv"
        on = ["x", "age", "group"]
        within = ["area"]
        method = "constrained"
        weight = "w"
    """
    outcome = job(text, recipients=RECIPIENTS, donors=DONORS)
    assert outcome.code == 0, outcome.err
    table = pd.read_csv(tmp_path / "results" / "matched.csv")
    assert_allclose(table.groupby("id")["w"].sum(), RECIPIENTS["w"])
    assert len(pd.read_csv(tmp_path / "results" / "fit.csv")) == 6


@pytest.mark.parametrize("ages", [2_000, 12], ids=["distinct", "tied"])
def test_the_draw_among_the_nearest_undoes_oversampling(ages):
    rng = np.random.default_rng(0)
    is_ill = rng.random(2_000) < 0.6
    donors = {"age": rng.integers(ages, size=2_000), "ill": 1 * is_ill, "w": 6.0 - 5 * is_ill}
    recipients = {"age": rng.integers(ages, size=4_000)}
    fused = sa.match(recipients, donors, "age", k=30, donor_weight="w").table
    assert fused["ill"].mean() == pytest.approx(np.average(is_ill, weights=donors["w"]), abs=0.025)


def spending(file):
    return sa.direct(sa.Survey(file, "weight", area="town", psu="id"), sa.Mean("y"))


def files(clusters):
    rng = np.random.default_rng(0)
    village = np.arange(120) % clusters
    donors = {"x": rng.normal(size=120), "y": rng.normal(size=clusters)[village], "v": village}
    recipients = {"id": range(1_000), "town": np.arange(1_000) % 4, "x": rng.normal(size=1_000)}
    return pd.DataFrame(recipients).assign(weight=1.0), pd.DataFrame(donors)


@pytest.mark.parametrize(("method", "clusters"), [("constrained", 120), ("nearest", 12)])
def test_pooled_towns_share_the_donors_sampling_error(method, clusters):
    recipients, donors = files(clusters)
    survey = sa.Survey(donors, psu="v" if clusters < 120 else None)
    fused = sa.match(recipients, survey, "x", method=method, columns="y", imputations=25)
    nation = fused.pool(spending).aggregate("all").table
    of_donors = sa.direct(survey, sa.Mean("y")).table["mse"][0]
    assert 0.6 < nation["mse"][0] / of_donors < 1.8


def test_imputations_from_the_same_donors_are_never_rated_reliable():
    recipients, donors = files(120)
    fused = sa.match(recipients, donors, "x", method="constrained", imputations=2, resample=False)
    pooled = fused.pool(spending)
    assert not pooled.complete
    assert "resample=True" in pooled.uncertainty
