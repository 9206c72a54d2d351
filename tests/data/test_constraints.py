import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import smallarea as sa
from smallarea.data.precision import Precision
from support.forms import write

RNG = np.random.default_rng(1)
WIDE = pd.DataFrame(RNG.integers(100, 900, (12, 4)), columns=list("abcd"))
WIDE.insert(0, "area", [f"E{n:02d}" for n in range(12)])
LONG = WIDE.melt("area", var_name="kind", value_name="count")


def table(source, key="kind", **options):
    return sa.Constraints({key: sa.Table(source, **options)}).frame(key)


def assert_is_wide(frame):
    assert_frame_equal(frame, WIDE, check_dtype=False)


def leaving_out(pattern):
    return pytest.warns(sa.SmallAreaWarning, match=f"Left out.*{pattern}")


@pytest.fixture
def file(tmp_path):
    return lambda contents: write(tmp_path / "table.csv", contents)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (WIDE, {}),
        (WIDE.iloc[:, ::-1], {}),
        (WIDE.iloc[:, ::-1].rename(columns={"area": "ward"}), {}),
        (WIDE.set_index("area"), {}),
        (WIDE.set_index("area").rename_axis(None), {}),
        (WIDE.astype(str), {}),
        (WIDE.assign(name="Ash"), {}),
        (WIDE.assign(density=2.5), {"drop": "density"}),
        (WIDE.assign(density=2.5), {"categories": list("dcba")}),
        (WIDE.set_index("area").T.rename_axis("k"), {"areas_in": "columns"}),
        (LONG, {}),
        (LONG.rename(columns={"kind": "Category", "count": "People"}), {}),
        (LONG.assign(code=LONG["kind"].map(ord)).rename(columns={"kind": "Kinds"}), {}),
        (LONG.assign(moe=3).rename(columns={"count": "n1"}), {"rename": {"n1": "count"}}),
        (
            pd.concat([LONG.assign(year=2011, count=0), LONG.assign(year=2021)]),
            {"where": {"year": 2021}},
        ),
        (pd.concat([WIDE, WIDE[:1].assign(area="X")]), {"drop_areas": ["x"]}),
    ],
)
def test_every_layout_gives_the_same_table(source, options):
    assert_is_wide(table(source, **options))


def test_the_code_is_preferred_to_the_name_beside_it(file):
    frame = table(file("Name,Code,a,b\nAsh,101,5,6\nElm,102,7,8\n"))
    assert frame.to_dict("list") == {"area": ["101", "102"], "a": [5, 7], "b": [6, 8]}


def test_a_later_table_is_keyed_by_whichever_column_matches():
    later = WIDE.rename(columns={"area": "ref"})[::-1]
    later.insert(0, "town", list("ABCDEFGHIJKL"))
    assert_is_wide(sa.Constraints({"first": WIDE, "kind": later}).frame("kind"))


def test_a_combination_that_a_long_table_omits_is_zero():
    assert table(LONG[1:]).set_index("area").loc["E00", "a"] == 0


def test_labels_in_a_long_file_stay_as_written(file):
    frame = table(file("area,kind,count\n1,1.1,5\n1,1.10,6\n1,NA,<5\n"))
    assert frame.fillna(-1).to_dict("list") == {"area": ["1"], "1.1": [5], "1.10": [6], "NA": [-1]}


@pytest.mark.parametrize("spelling", ["Own", "own.", "\uff4f\uff57\uff4e"])
def test_a_category_spelled_two_ways_in_a_file_is_one(file, spelling):
    rows = f"Ash,{spelling},1\nAsh,rent,2\nElm,own,3\nelm,rent,4\nOak,own,5\nOak,rent,6\n"
    with pytest.warns(sa.SmallAreaWarning, match="read as one"):
        frame = table(file("area,kind,count\n" + rows))
    assert frame.to_dict("list") == {
        "area": ["Ash", "Elm", "Oak"],
        "own": [1, 3, 5],
        "rent": [2, 4, 6],
    }


def test_a_withheld_count_does_not_upset_the_others(file):
    frame = table(file("area;a;b\nAsh;1.234;0,5\nElm;<5;c\n"))
    assert frame.fillna(-1).to_dict("list") == {
        "area": ["Ash", "Elm"],
        "a": [1234, -1],
        "b": [0.5, -1],
    }


def test_an_area_written_once_above_its_block_is_filled_down(file):
    frame = table(file("area,kind,count\nAsh,a,1\n,b,2\nElm,a,3\n,b,4\n"))
    assert frame.to_dict("list") == {"area": ["Ash", "Elm"], "a": [1, 3], "b": [2, 4]}


def test_a_suppressed_count_is_never_filled_down(file):
    assert np.isnan(table(file("area,car,no_car\nAsh,5,1\nElm,,2\n"), "car").loc[1, "car"])


def test_two_heading_rows_make_a_cross_table(file):
    path = file(",Male,,,Female,,\narea,young,old,Total,young,old,Total\nAsh,1,2,3,4,5,9\n")
    with leaving_out("'Total'"):
        frame = table(path, ("sex", "age"))
    expected = {"Female, old": 5, "Female, young": 4, "Male, old": 2, "Male, young": 1}
    assert frame.iloc[0, 1:].to_dict() == expected


def test_categories_can_be_renamed_and_merged():
    frame = table(WIDE, categories={"a": "low", "B": "low", "c": "high"})
    assert frame["low"].tolist() == (WIDE["a"] + WIDE["b"]).tolist()
    assert list(frame) == ["area", "high", "low"]


@pytest.mark.parametrize(
    "order", ["T x a b y c d", "a b x c d y T", "x a b y c d T", "c x T a d y b"]
)
def test_subtotals_are_found_from_the_numbers_alone(order):
    sums = WIDE.eval("x = a + b\ny = c + d\nT = x + y").rename(columns={"T": "z"})
    with leaving_out("totals of other categories"):
        assert_is_wide(table(sums[["area", *order.replace("T", "z").split()]]))


def test_a_subtotal_that_was_chosen_with_its_parts_is_not_counted_twice():
    with leaving_out("'x'"):
        assert_is_wide(table(WIDE.eval("x = a + b"), categories=list("abcdx")))


@pytest.mark.parametrize("label", ["Total", "All persons", "total_households", "All", "Insgesamt"])
def test_a_labeled_total_may_be_off_by_rounding(label):
    total = WIDE.iloc[:, 1:].sum(axis=1) + np.resize([4, -3, 0], 12)
    with leaving_out(label):
        assert_is_wide(table(WIDE.assign(**{label: total})))


def test_beside_a_total_subtotals_are_searched_for_in_a_sample_of_areas(monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 90, (5_000, 12))).add_prefix("k")
    frame = frame.assign(Total=frame.sum(axis=1), x=frame["k0"] + frame["k1"]).rename_axis("area")
    rows, evidence = set(), Precision.evidence

    def watched(self, total, *others):
        rows.add(len(total))
        return evidence(self, total, *others)

    monkeypatch.setattr(Precision, "evidence", watched)
    with leaving_out("'Total', 'x'"):
        assert table(frame).shape == (5_000, 13)
    assert max(rows) < 500


def test_a_total_that_does_not_add_up_is_refused_with_the_options():
    short = WIDE.eval("Total = a + b + c + d").drop(columns="d")
    with pytest.raises(sa.InputError, match="'Total' is headed as a total.*remainder="):
        table(short)
    assert_is_wide(table(short, remainder="d"))
    assert "Total" in table(short, subtotals=False)
    with leaving_out("'Total'"):
        assert list(table(short, partial=True)) == ["area", "a", "b", "c"]
    with pytest.raises(sa.InputError, match="more than the total"):
        table(short.assign(Total=100), remainder="d")


def test_a_total_is_kept_for_areas_with_suppressed_cells():
    sums = WIDE.eval("Total = a + b + c + d")
    with leaving_out("'Total'"):
        constraints = sa.Constraints({"kind": sums.assign(a=sums["a"].mask(sums.index == 3))})
    counts = constraints.tables[0].counts
    assert np.isnan(counts.values[3, 0])
    assert counts.totals.tolist() == sums["Total"].tolist()


def test_totals_in_a_long_cross_table_are_left_out():
    cross = pd.concat([LONG.assign(sex="f"), LONG.assign(sex="m", count=LONG["count"] + 7)])
    by_sex = cross.groupby(["area", "sex"], as_index=False)["count"].sum().assign(kind="Total")
    everyone = (
        cross.groupby("area", as_index=False)["count"].sum().assign(kind="Total", sex="Total")
    )
    nation = cross.groupby(["kind", "sex"], as_index=False)["count"].sum().assign(area="Total")
    with leaving_out("'Total'"):
        frame = table(pd.concat([cross, by_sex, everyone, nation]), ("sex", "kind"))
    assert_frame_equal(frame, table(cross, ("sex", "kind")))


def summed(rows, area):
    return pd.DataFrame([{"area": area, **rows.iloc[:, 1:].sum()}])


@pytest.mark.parametrize("direction", [1, -1])
def test_regions_among_their_districts_are_left_out(direction):
    parts = [summed(WIDE, "Country")]
    for name, rows in {"North": WIDE[:5], "Isle": WIDE[5:6], "South": WIDE[6:]}.items():
        parts += [summed(rows, name), rows]
    with leaving_out("totals of other areas"):
        frame = table(pd.concat(parts)[::direction])
    assert_is_wide(frame[::direction].reset_index(drop=True))


def test_a_perturbed_national_total_is_found_wherever_it_stands():
    nation = summed(WIDE, "K99").eval("a = a + 3")
    with leaving_out("'K99'"):
        assert_is_wide(table(pd.concat([WIDE[:4], nation, WIDE[4:]])))


@pytest.mark.parametrize(
    "columns",
    [
        {"a": [10, 20, 30], "b": [10, 20, 30], "c": [20, 40, 60]},
        {"a": [13, 26, 39], "b": [27, 54, 81], "c": [61, 122, 183]},
        {"a": [1, 2, 0], "b": [2, 1, 4], "c": [3, 3, 4]},
        {"m": [4012, 3377, 2950], "f": [4012, 3377, 2950]},
        {"none": [51, 12, 40], "some": [20, 33, 9], "all": [8, 14, 30]},
        {"none": [2, 3, 4], "some": [11, 9, 14], "all": [12, 9, 14]},
        {"NE": [5, 9, 4], "SE": [8, 1, 7]},
        {"a": [0, 0, 0], "b": [0, 0, 0]},
    ],
)
def test_a_coincidence_is_not_a_total(columns):
    frame = pd.DataFrame({"area": ["x", "y", "z"], **columns})
    assert_frame_equal(table(frame), frame, check_like=True, check_dtype=False)


@pytest.mark.parametrize(("cells", "most"), [(1, 4), (1, 3000), (2, 3), (2, 400), (5, 2)])
def test_chance_makes_no_totals_among_many_areas(cells, most):
    frame = pd.DataFrame(np.random.default_rng(most).integers(0, most, (20_000, cells)))
    assert table(frame.rename_axis("area")).shape == (20_000, cells + 1)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (pd.concat([WIDE, WIDE[:1]]), {}, "'E00' appears more than once"),
        (pd.concat([LONG.assign(year=1), LONG.assign(year=2)]), {}, "'year'.*where="),
        (WIDE.assign(area=WIDE["area"].mask(WIDE.index == 3)), {}, "no code.*row 4"),
        (WIDE.assign(area=WIDE["area"].mask(WIDE.index == 11)), {}, "no area code"),
        (WIDE.astype(str).assign(b=["about 5", *"12345678901"]), {}, "'b'.*'about 5'.*'E00'"),
        (WIDE.assign(b="45%"), {}, "'b'.*must hold numbers"),
        (WIDE.assign(b=np.inf), {}, "infinite"),
        (WIDE.eval("Total = a + b\nd = Total - c")[["area", "Total", *"abcd"]], {}, "as a total"),
        (WIDE[["area"]], {}, "no counts"),
        (WIDE, {"area": "ward"}, "no column 'ward'"),
        (WIDE, {"drop": ["e"]}, "no 'e' to drop"),
        (WIDE, {"drop_areas": ["E99"]}, "'E99'"),
        (WIDE, {"categories": ["e"]}, "no 'e'"),
        (WIDE, {"layout": "long"}, "no column 'kind'"),
        (WIDE, {"remainder": "e"}, "with a total"),
        (WIDE, {"level": "tract"}, "geography="),
        (WIDE, {"column": ["sex", "age"]}, "no column 'sex', 'age'"),
        (WIDE.iloc[:, ::-1].rename(columns={"area": "ref"}), {}, "area="),
        (WIDE.assign(area=list("ABCDEFGHIJKL"), a=range(1, 13)), {}, "area numbers"),
    ],
)
def test_a_faulty_table_is_refused_in_its_own_labels(source, options, cause):
    with pytest.raises(sa.InputError, match=cause):
        table(source, **options)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (WIDE[1:], "'E00'.*row of zeros"),
        (WIDE.replace({"E00": "E0O"}), "'E00' for 'E0O'"),
        (pd.concat([WIDE, WIDE[:1].assign(area="e00")]), "appears more than once"),
    ],
)
def test_tables_must_cover_the_same_areas(other, cause):
    with pytest.raises(sa.InputError, match=cause):
        sa.Constraints({"first": WIDE, "second": other})


GEOGRAPHY = pd.DataFrame({"zone": WIDE["area"], "Tract": np.repeat(["01", "02", "03"], 4)})
TRACTS = pd.DataFrame({"tract": ["03", "01", "02"], "n": [3, 1, 2]})


def test_a_coarser_table_follows_its_level():
    tables = {"n": sa.Table(TRACTS, level="tract"), "kind": WIDE}
    constraints = sa.Constraints(tables, geography=GEOGRAPHY[::-1])
    assert constraints.areas.labels.tolist() == WIDE["area"].tolist()
    assert constraints.frame("n").to_dict("list") == {"Tract": ["01", "02", "03"], "n": [1, 2, 3]}
    assert constraints.tables[0].level.of_area.tolist() == [0] * 4 + [1] * 4 + [2] * 4


@pytest.mark.parametrize(
    ("geography", "cause"),
    [
        (pd.concat([GEOGRAPHY, GEOGRAPHY[:1].assign(Tract="02")]), "'E00' lies in '01', '02'"),
        (GEOGRAPHY[1:], "'E00'"),
        (pd.concat([GEOGRAPHY, GEOGRAPHY[:1].assign(zone="E77")]), "'E77'"),
        (GEOGRAPHY.assign(Tract=GEOGRAPHY["Tract"].mask(GEOGRAPHY.index == 2)), "blank.*'E02'"),
        (GEOGRAPHY[:0], "empty"),
    ],
)
def test_a_faulty_geography_is_refused(geography, cause):
    with pytest.raises(sa.InputError, match=cause):
        sa.Constraints({"kind": WIDE}, geography=geography)
