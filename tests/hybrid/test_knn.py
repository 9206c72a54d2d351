"""`calibrated_knn` against the paper's formulas worked slowly, and against known truth."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import smallarea as sa
from smallarea.hybrid import imputation, selection
from smallarea.numerics.nearest import Metric
from support.neighbors import distances, population, rank_means, ranked, survey_of, totals

PEOPLE = population()
BIG = PEOPLE[PEOPLE["held"]]
SURVEY = survey_of(PEOPLE)
DONORS = SURVEY.data[~SURVEY.data["held"]]
RECIPIENTS = PEOPLE[~PEOPLE["held"] & ~PEOPLE["id"].isin(DONORS["id"])]
CATEGORY = Metric("hassanat", ("number", "category"), (1, 1))
loose = pytest.mark.filterwarnings("ignore:Some of the Lemma")


def fit(formula, survey=SURVEY, census=PEOPLE, big=BIG, **options):
    return sa.calibrated_knn(formula, survey, census, big, **{"bootstrap": 0} | options)


def points(frame):
    return np.column_stack([frame["age"], frame["group"].map(ord)]).astype(float)


def integrator(name):
    return BIG[name].sum() + (len(PEOPLE) - len(BIG)) * DONORS[name].mean()


@cache
def by_the_paper(name, k=5):
    """The totals, and the two parts of their MSE with the bootstrap at its limit."""
    y, areas = DONORS[name].to_numpy(float), sorted(set(PEOPLE["area"]))
    nearest = ranked(distances(points(RECIPIENTS), points(DONORS), CATEGORY))[:, :k]
    ranks = y[nearest].sum(axis=0)
    gap = integrator(name) - BIG[name].sum() - y.sum() - ranks.mean()
    w = 1 / k + (ranks - ranks.mean()) / ((ranks**2).sum() - ranks.sum() ** 2 / k) * gap
    table = distances(points(DONORS), points(DONORS), CATEGORY)
    np.fill_diagonal(table, np.inf)
    held_out, rows = y[ranked(table)[:, :k]] @ w, []
    for area in areas:
        mine, own = nearest[RECIPIENTS["area"] == area], (DONORS["area"] == area).to_numpy()
        z = np.zeros(len(SURVEY))
        z[: len(y)] = y * np.bincount(mine.ravel(), np.tile(w, len(mine)), len(y))
        thin = (held_out[own].sum() if name == "flag" else own.sum()) <= 5
        used = slice(None) if thin else own
        bias = z.sum() * (held_out - y)[used].sum() / held_out[used].sum()
        known = BIG.loc[BIG["area"] == area, name].sum() + y[own].sum()
        rows.append((known + z.sum(), len(z) * z.var(), bias**2))
    return w, pd.DataFrame(rows, areas, ["total", "variance", "squared_bias"])


@loose
@pytest.mark.parametrize("name", ["flag", "income"])
def test_the_published_method_is_the_papers(name):
    result = fit(f"{name} ~ age + group", k=5, published=True, bootstrap=4_000)
    weights, expected = by_the_paper(name)
    assert_allclose(result.parameters["weights"], weights, atol=1e-10)
    assert_allclose(totals(result), expected["total"], rtol=1e-11)
    parts = result.details["components"]
    assert_allclose(parts["variance"], expected["variance"], rtol=0.08)
    assert_allclose(parts["squared_bias"], expected["squared_bias"], rtol=0.04)


def test_the_default_averages_ties_and_scales_to_the_integrator():
    result = fit("income ~ age + group", k=12, calibration="ratio", records=True)
    table = distances(points(RECIPIENTS), points(DONORS), CATEGORY)
    above = rank_means(table, DONORS["income"].to_numpy(), 12).mean(axis=1)
    low = SURVEY.data["income"].min()
    wanted = integrator("income") - BIG["income"].sum() - DONORS["income"].sum()
    expected = low + (above - low) * (wanted - low * len(above)) / (above - low).sum()
    records = result.details["records"]
    assert records["id"].tolist() == RECIPIENTS["id"].tolist()
    assert_allclose(records["income"], expected, rtol=1e-11)


@loose
@pytest.mark.parametrize("name", ["flag", "income", "band"])
@pytest.mark.parametrize("features", ["x + age", "group", "same"])
@pytest.mark.parametrize("k", [1, 7])
@pytest.mark.parametrize("published", [False, True])
def test_areas_add_up_to_the_integrator(name, features, k, published):
    """With averaged ties, `group` and `same` make every rank's total the same."""
    census = PEOPLE.assign(same=1)
    result = fit(f"{name} ~ {features}", census=census, k=k, published=published, records=True)
    whole = totals(sa.data_integrator(name, SURVEY, PEOPLE, BIG))
    assert_allclose(totals(result).sum(), np.ravel(whole), rtol=1e-12)
    records = result.details["records"].drop(columns="id").set_index("area")
    parts = result.details["components"]
    assert_allclose(records.groupby("area").sum().to_numpy().ravel(), parts["imputed"], atol=1e-9)
    if name == "band":
        assert_allclose(records.sum(axis=1), 1)
    if not published:
        low, high = DONORS[name].agg(["min", "max"]) if name == "income" else (0, 1)
        assert low <= records.min().min() <= records.max().max() <= high


@pytest.mark.parametrize("favoured", [0, 1])
@pytest.mark.parametrize("name", ["flag", "income", "band"])
def test_a_wide_gap_is_closed_within_the_range(name, favoured):
    sample = SURVEY.data.assign(w=np.where(SURVEY.data["flag"] == favoured, 5.0, 1.0))
    survey = sa.Survey(sample, weight="w", id="id", area="area")
    result = fit(f"{name} ~ x", survey, k=3, records=True)
    assert abs(result.parameters["scale"] - 1) > 0.02
    assert_allclose(totals(result).sum().sum(), np.sum(result.parameters["integrator"]), rtol=1e-12)
    imputed = result.details["records"].drop(columns=["id", "area"]).sum()
    assert_allclose(imputed.sum(), result.details["components"]["imputed"].sum(), rtol=1e-10)


def test_means_are_totals_over_the_census_counts():
    table = fit("band ~ x", k=4, bootstrap=50).table.set_index(["indicator", "area"])
    counts = PEOPLE["area"].value_counts().sort_index()
    share, total = table.loc["band=low"], table.loc["total(band=low)"]
    assert_allclose(share["estimate"], total["estimate"] / counts)
    assert_allclose(share["mse"], total["mse"] / counts**2)


def test_the_grid_is_the_papers_loss():
    result = fit("flag ~ age + group", k=[1, 4, 9], seed=3)
    donors = DONORS.sort_values("id")
    fold, y = selection.deal_folds(len(donors), 5, 3), donors["flag"].to_numpy()
    table = distances(points(donors), points(donors), CATEGORY)
    table[fold[:, None] == fold] = np.inf
    grid = result.details["grid"].set_index(["features", "k"])
    assert len(grid) == 9
    for k in (1, 4, 9):
        errors = pd.Series(rank_means(table, y, k).mean(axis=1) - y)
        loss = errors.groupby([fold, donors["area"].to_numpy()]).sum().abs().sum() / len(y)
        assert_allclose(grid.loc[("age + group", k), "loss"], loss)
    chosen = (" + ".join(result.parameters["features"]), result.parameters["k"])
    assert grid["loss"].idxmin() == grid["chosen"].idxmax() == chosen


def test_many_features_are_searched_stepwise():
    rng = np.random.default_rng(0)
    census = PEOPLE.assign(**{f"n{at}": rng.normal(size=len(PEOPLE)) for at in range(7)})
    census["clue"] = census["income"] + rng.normal(0, 0.5, len(census))
    result = fit("income ~ n0 + n1 + n2 + clue + n3 + n4 + n5 + n6", census=census)
    assert result.parameters["features"] == ["clue"]
    assert result.details["grid"]["features"].nunique() == 8 + 1 + 7
    assert len(fit("flag ~ x + age + group + noise").details["grid"]) == 300


@pytest.mark.parametrize("distance", ["euclidean", "manhattan", "gower"])
def test_units_of_features_do_not_matter_to_the_scaled_distances(distance):
    before = fit("income ~ x + age", k=5, distance=distance)
    after = fit(
        "income ~ x + age", census=PEOPLE.assign(x=PEOPLE["x"] * 1e6), k=5, distance=distance
    )
    assert_allclose(totals(after), totals(before), rtol=1e-10)


def test_the_coding_of_unordered_categories_does_not_matter():
    coded = PEOPLE.assign(group=PEOPLE["group"].map({"a": 50, "b": 1, "c": 2}))
    assert_frame_equal(
        fit("flag ~ C(group) + x", census=coded).table, fit("flag ~ group + x").table
    )
    ordered = PEOPLE.assign(
        age=pd.Categorical(PEOPLE["age"].map("vwzyxu".__getitem__), [*"vwzyxu"], True)
    )
    assert_frame_equal(fit("flag ~ age", census=ordered, k=50).table, fit("flag ~ age", k=50).table)


@pytest.mark.parametrize("kept", [0, 1 << 28])
def test_chunks_and_processes_change_nothing(monkeypatch, kept):
    options = {"k": 6, "bootstrap": 40, "records": True}
    whole = fit("band ~ x + group", **options)
    monkeypatch.setattr(imputation, "BATCH", 200)
    monkeypatch.setattr(imputation, "MOST_KEPT_BYTES", kept)
    with warnings.catch_warnings(), ProcessPoolExecutor(1) as executor:
        warnings.simplefilter("ignore", DeprecationWarning)
        pieces = fit("band ~ x + group", executor=executor, **options)
    assert_frame_equal(pieces.table, whole.table, rtol=1e-6)
    assert_frame_equal(pieces.details["records"], whole.details["records"])


@pytest.mark.parametrize("name", ["flag", "income"])
def test_intervals_cover_the_truth(name):
    people = population(9_000, areas=40, seed=4)
    truth, hits = people.groupby("area")[name].sum().to_numpy(), []
    for seed in range(14):
        survey, big = survey_of(people, 500, seed), people[people["held"]]
        options = {"k": 8, "bootstrap": 100, "statistics": "total"}
        table = fit(f"{name} ~ x + age + group", survey, people, big, **options).table
        hits.append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert 0.92 < np.mean(hits) < 0.99


@pytest.mark.parametrize(
    "design", [{}, {"psu": "village", "fpc": None}, {"strata": "age", "fpc": None}]
)
def test_one_area_has_the_integrators_variance(design):
    people = PEOPLE.assign(area="all", village=(PEOPLE["x"] * 12).round())
    survey = survey_of(people, **design)
    options = {"k": 5, "bootstrap": 3_000, "statistics": "total"}
    result = fit("income ~ x", survey, people, **options)
    assert_allclose(result.table["mse"], result.parameters["integrator_variance"], rtol=0.08)
    replicated = fit("income ~ x", survey.jackknife(), people, **options)
    assert_allclose(
        replicated.table["mse"], replicated.parameters["integrator_variance"], rtol=1e-5
    )


def test_full_coverage_gives_the_truth_with_no_error():
    for big in (PEOPLE, PEOPLE[~PEOPLE["id"].isin(DONORS["id"])]):
        result = fit("income ~ x", big=big, bootstrap=20, records=True)
        assert_allclose(totals(result), PEOPLE.groupby("area")["income"].sum())
        assert_allclose(result.parameters["integrator"], PEOPLE["income"].sum())
        assert (result.table["mse"] == 0).all()
        assert set(result.table["status"]) == {"observed"}
        assert result.details["records"].empty


def test_empty_big_data_leaves_the_survey_alone():
    result = fit("income ~ x", big=BIG[:0], bootstrap=20)
    assert_allclose(totals(result).sum(), SURVEY.data["income"].mean() * len(PEOPLE))


def test_a_share_that_no_donor_has_is_not_called_certain():
    people = PEOPLE.assign(flag=PEOPLE["flag"] * PEOPLE["held"])
    result = fit("flag ~ x", survey_of(people), people, people[people["held"]], bootstrap=20)
    assert_allclose(totals(result), people.groupby("area")["flag"].sum())
    assert (result.table["upper"] > result.table["estimate"]).all()
    assert_allclose(result.table["lower"], result.table["estimate"])


def test_ids_of_other_types_link():
    expected = fit("flag ~ age", k=3).table
    text = PEOPLE.assign(id="p" + PEOPLE["id"].astype(str))
    loosely = text[text["held"]].assign(id=lambda frame: frame["id"].str.upper() + " ")
    assert_frame_equal(fit("flag ~ age", survey_of(text), text, loosely, k=3).table, expected)
    mixed = {"census": PEOPLE.astype({"id": str}), "big": BIG.astype({"id": float})}
    assert_frame_equal(fit("flag ~ age", k=3, **mixed).table, expected)


def test_gaps_matter_only_where_a_distance_is_needed():
    covered = PEOPLE.assign(x=PEOPLE["x"].mask(PEOPLE["held"]))
    assert_frame_equal(fit("flag ~ x", census=covered).table, fit("flag ~ x").table)
    for id in (RECIPIENTS["id"].iloc[0], DONORS["id"].iloc[0]):
        for name in ("x", "group"):
            census = PEOPLE.assign(**{name: PEOPLE[name].mask(PEOPLE["id"] == id)})
            with pytest.raises(sa.InputError, match=f"'{name}' of the census is blank.*'{id}'"):
                fit("flag ~ x + group", census=census)


def leaving(count):
    return PEOPLE.drop(DONORS["id"][:count] - 1_000).drop(RECIPIENTS.index)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"big": leaving(0)}, "too few donors: 0 of"),
        ({"big": leaving(4)}, "too few donors: 4 of.*5 folds"),
        ({"big": leaving(12), "k": 13}, "too few donors: 12 of.*k=13"),
        ({"big": leaving(12), "k": [2, 10]}, "trying k=10 needs 13"),
        ({"big": pd.concat([BIG, BIG[:1]])}, f"more often: '{BIG['id'].iloc[0]}'"),
        ({"census": pd.concat([PEOPLE, PEOPLE[:1]])}, "census's id 'id'.*more often: '1000'"),
        (
            {"census": PEOPLE.drop(DONORS["id"][:1] - 1_000)},
            "1 id .* of the survey cannot be found",
        ),
        (
            {"big": pd.concat([BIG, BIG[:1].assign(id=7)])},
            "big data cannot be found.*'7'.*over_cov",
        ),
        ({"big": BIG.drop(columns="flag")}, "no column 'flag' in the big data"),
        ({"big": BIG.assign(flag="yes")}, "must hold numbers"),
        ({"census": PEOPLE.assign(x=np.inf)}, "'x' of the census is infinite"),
        ({"survey": SURVEY.data}, "Expected a Survey"),
        ({"survey": sa.Survey(SURVEY.data, area="area")}, "linked by the survey's id"),
        ({"survey": sa.Survey(SURVEY.data, id="id")}, "column of areas"),
        ({"formula": "flag ~ log(x)"}, "plain columns"),
        ({"formula": "flag ~ x + flag"}, "'flag' more than once"),
        ({"formula": "flag ~ agee"}, "Did you mean 'age'"),
        ({"k": 0}, "k must be a whole number"),
        ({"k": 2.5}, "k must be a whole number"),
        ({"distance": "cosine"}, "distance='cosine'"),
        ({"bootstrap": 1}, "no variance"),
        ({"learners": ["linear"], "k": 3}, "cannot go with learners"),
        ({"membership": "em", "over_coverage": True}, "needs linked records"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(sa.InputError, match=message):
        fit(**{"formula": "flag ~ x"} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"big": BIG.assign(flag=1 - BIG["flag"])}, "disagree on 'flag'.*measurement_error"),
        ({"big": leaving(9), "formula": "flag ~ x"}, "Only 9 donors"),
        ({"survey": survey_of(PEOPLE.assign(area="01"))}, "different areas"),
        (
            {
                "census": PEOPLE.assign(
                    group=PEOPLE["group"].mask(PEOPLE.index == RECIPIENTS.index[0], "z")
                )
            },
            "No donor has 'z'",
        ),
    ],
)
def test_doubtful_input_is_named(changes, message):
    with pytest.warns(sa.SmallAreaWarning, match=message):
        fit(**{"formula": "flag ~ group", "k": 2} | changes)


def test_an_integrator_out_of_reach_is_reported():
    people = pd.DataFrame({"id": range(14), "area": "a", "x": 1, "y": [1] + [0] * 13, "w": 1.0})
    survey = sa.Survey(people[:12].assign(w=[100] + [1] * 11), weight="w", id="id", area="area")
    with pytest.warns(sa.SmallAreaWarning, match="do not add up"):
        assert totals(fit("y ~ x", survey, people, people[:0], k=2)).item() == 3


def test_jobs(job, tmp_path):
    text = """
        method = "{}"
        [survey]
        data = "survey.csv"
        id = "id"
        weight = "w"
        area = "area"
        fpc = "N"
        [options]
        formula = "income ~ x + C(age)"
        census = "census.csv"
        big_data = "big.csv"
    """
    frames = {"survey": SURVEY.data, "census": PEOPLE, "big": BIG}
    learners = 'learners = ["linear", {kind = "tree", max_depth = 3}]'
    for method, more, expected in [
        (
            "calibrated_knn",
            learners,
            fit("income ~ x + C(age)", learners=["linear", {"kind": "tree", "max_depth": 3}]),
        ),
        ("data_integrator", "", sa.data_integrator("income", SURVEY, PEOPLE, BIG)),
        ("calibrated_knn", "k = [3, 9]\nrecords = true", fit("income ~ x + C(age)", k=[3, 9])),
    ]:
        outcome = job(text.format(method) + more, **frames)
        assert outcome.code == 0, outcome.err
        table = pd.read_csv(tmp_path / "results" / "estimates.csv")
        assert_allclose(table["estimate"], expected.table["estimate"])
    assert len(pd.read_csv(tmp_path / "results" / "records.csv")) == len(RECIPIENTS)


def test_a_census_on_disk_gives_what_its_frame_does(tmp_path, monkeypatch):
    monkeypatch.setattr("smallarea.data.census.FRAME_ROWS", 100)
    PEOPLE.to_parquet(tmp_path / "census.parquet", row_group_size=300)
    on_disk, in_memory = (
        fit("group ~ age", census=census, k=3, records=True)
        for census in (tmp_path / "census.parquet", PEOPLE)
    )
    assert_frame_equal(on_disk.table, in_memory.table)
    assert_frame_equal(on_disk.details["records"], in_memory.details["records"])
