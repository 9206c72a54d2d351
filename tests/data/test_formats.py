"""Binary formats, their types, and files that are cut short. All are synthetic."""

import sqlite3
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import smallarea as sa
from smallarea.calibration.categories import range_of

FRAME = pd.DataFrame({"code": ["01", "02", "03"], "name": ["Åby", "Elm", "Oak"], "n": [4, 5, 6]})


def squares(codes):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(at, 0, at + 1, 1) for at in range(len(codes))]
    return geopandas.GeoDataFrame({"code": list(codes)}, geometry=boxes, crs=4326)


def test_a_shapefiles_attributes_are_read_and_a_cut_one_is_refused(tmp_path):
    frame = FRAME.assign(rate=[0.5, np.nan, 2.25])
    squares(frame["code"]).assign(**frame).to_file(tmp_path / "wards.shp")
    path = tmp_path / "wards.dbf"
    pd.testing.assert_frame_equal(sa.read(path), frame, check_dtype=False)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(sa.InputError, match="cut short"):
        sa.read(path)


@pytest.mark.parametrize("options", [{}, {"encoding": "latin-1"}])
def test_a_binary_file_is_never_read_as_text(tmp_path, options):
    database = sqlite3.connect(tmp_path / "wards.csv")
    FRAME.to_sql("wards", database)
    database.close()
    with pytest.raises(sa.InputError, match="binary"):
        sa.read(tmp_path / "wards.csv", **options)


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("lost", [7, 160])
def test_a_cut_transport_file_is_refused(tmp_path, version, lost):
    frame, path = pd.DataFrame(np.ones((100, 3)), columns=list("abc")), tmp_path / "s.xpt"
    pytest.importorskip("pyreadstat").write_xport(frame, path, file_format_version=version)
    assert len(sa.read(path)) == 100
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(sa.InputError, match="cut short"):
        sa.read(path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.gal", "4\n01 1\n02\n02 2\n01 03\n04 0\n\n03 1\n02\n"),
        ("w.gwt", "0 4 wards code\n01 02 1\n02 01 1\n02 03 1\n03 02 1\n"),
    ],
)
def test_files_of_spatial_weights(tmp_path, name, text):
    (path := tmp_path / name).write_text(text)
    matrix = sa.Neighbors(path, islands=["04"]).matrix(["01", "02", "03", "04"]).toarray()
    assert matrix.tolist() == [[0, 1, 0, 0], [0.5, 0, 0.5, 0], [0, 1, 0, 0], [0] * 4]
    path.write_text(text[:-4])
    with pytest.raises(sa.InputError, match="Cannot read"):
        sa.Neighbors(path)


@pytest.mark.parametrize("name", ["map.gpkg", "map.gdb", "map.parquet"])
def test_boundaries_come_from_whichever_layer_has_the_areas(tmp_path, name):
    from smallarea.data.codes import Codes
    from smallarea.results.boundaries import Boundaries

    path, options = tmp_path / name, {}
    if name.endswith("parquet"):
        squares("abc").to_parquet(path)
    else:
        driver, options = {"gpkg": "GPKG", "gdb": "OpenFileGDB"}[name[4:]], {"layer": "wards"}
        squares("NS").to_file(path, layer="regions", driver=driver)
        squares("abc").to_file(path, layer="wards", driver=driver)
    assert Boundaries.of(path, Codes(pd.Index(list("cab")))).area.tolist() == [1, 2, 0]
    assert len(sa.Neighbors(path, **options).edges) == 4


@pytest.mark.parametrize(
    ("label", "limits"),
    [
        ("Under £5,200", (-np.inf, 5200)),
        ("10.000 € - 19.999 €", (10_000, 20_000)),
        ("EUR 1 500 to under EUR 2 000", (1500, 2000)),
        ("$300-$399 ($15,600-$20,799)", (300, 400)),
        ("NZ$50k or more", (50_000, np.inf)),
        ("$5.00 to $9.99", (5, 10)),
        ("AGED 65 AND OVER", (65, np.inf)),
        ("AGE 16 TO 24", (16, 25)),
    ],
)
def test_ranges_of_money(label, limits):
    assert range_of(label) == limits


def test_exact_decimals_are_numbers_unless_they_are_long_codes(tmp_path):
    wide = pa.decimal128(38, 0)
    table = pa.table({"age": pa.array([30, None], wide), "id": pa.array([10**17 + 1, 2], wide)})
    pq.write_table(table, tmp_path / "s.parquet")
    for source in (
        tmp_path / "s.parquet",
        {"age": [Decimal(30), None], "id": table["id"].to_pylist()},
    ):
        frame = sa.read(source)
        assert frame["age"].dtype.kind == "f"
        assert (frame["age"][0], frame["id"][0]) == (30, str(10**17 + 1))


@pytest.mark.parametrize("name", ["s.dta", "s.parquet"])
def test_a_missing_code_matches_in_single_precision(tmp_path, name):
    frame = pd.DataFrame({"x": np.float32([1.5, 99.99, 99_999_999])})
    frame.to_stata(tmp_path / "s.dta", write_index=False)
    frame.to_parquet(tmp_path / "s.parquet")
    assert sa.read(tmp_path / name, missing=[99.99, 99_999_999])["x"].dropna().tolist() == [1.5]


def test_a_parquet_folder_is_read_whole_or_not_at_all(tmp_path):
    FRAME.astype({"n": "Int64"}).to_parquet(tmp_path / "s", partition_cols=["n"])
    (tmp_path / "s" / "n=5").rename(tmp_path / "elsewhere")
    (tmp_path / "s" / "n=5").symlink_to(tmp_path / "elsewhere")
    assert sa.read(tmp_path / "s")["code"].tolist() == ["01", "02", "03"]
    (tmp_path / "elsewhere").rename(tmp_path / "gone")
    with pytest.raises(sa.InputError, match="link to nothing"):
        sa.read(tmp_path / "s")


def test_a_category_that_a_formula_makes_must_be_in_the_survey():
    from smallarea.data.predictors import Predictors

    predictors, _ = Predictors.fit("y ~ C(x // 10)", pd.DataFrame({"x": [1, 12, 25]}), "the survey")
    assert predictors.matrix(pd.DataFrame({"x": [29]}), "the census").tolist() == [[1, 0, 1]]
    with pytest.raises(sa.InputError, match="is '4.* in the census, but never in the survey"):
        predictors.matrix(pd.DataFrame({"x": [29, 44]}), "the census")


@pytest.mark.parametrize(("wards", "kinds"), [([7, 9], [1, 2]), (["Ash", "Elm"], ["own", "rent"])])
def test_a_labeled_column_matches_by_its_labels_or_its_codes(tmp_path, wards, kinds):
    labels = {"ward": {7: "Ash", 9: "Elm"}, "tenure": {1: "own", 2: "rent"}}
    frame = pd.DataFrame({"ward": [9, 9, 9, 7, 7], "tenure": [2, 2, 1, 1, 2]})
    frame.to_stata(tmp_path / "s.dta", write_index=False, value_labels=labels)
    survey, owns = sa.Survey(tmp_path / "s.dta", area="ward"), sa.Share("tenure", kinds[0])
    direct = sa.direct(survey, owns, areas={"ward": wards}).table
    assert direct["estimate"].tolist() == pytest.approx([1 / 2, 1 / 3])
    table = {"area": wards, kinds[0]: [30, 10], kinds[1]: [10, 30]}
    weights = sa.reweight(survey, sa.Constraints({"tenure": table}))
    assert weights.estimate(owns).table["estimate"].tolist() == pytest.approx([0.75, 0.25])
