"""Where a refusal proposes an option, that option gives the table."""

import ast
import json
import re

import pandas as pd
import pytest

import smallarea as sa
from smallarea.data.files import limits
from support.formats import archive, ods

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
TABLE = {"area": ["Ash", "Elm"], "own": [1682, 2325], "rent": [952, 1070]}
TEXT = "area,own,rent\nAsh,1682,952\nElm,2325,1070\n"
LONG = pd.DataFrame(TABLE).melt("area", var_name="kind", value_name="count")


def proposed(error, option):
    """The first value that is spelled out for `option`."""
    found = re.search(rf"""{option}=(\{{.*?\}}|\[.*?\]|".*?"|\d+)""", str(error.value))
    return ast.literal_eval(found[1])


def read(source, **options):
    return sa.Constraints({"kind": sa.Table(source, **options)}).frame("kind").to_dict("list")


@pytest.mark.parametrize(
    ("contents", "option"),
    [
        (b"area;own;rent\nAsh;1.682;952\nElm;2.325;1.070\n", "decimal"),
        (ods([list(TABLE), ["Ash", "1.682", 952], ["Elm", "2.325", "1.070"]]), "decimal"),
        (archive({"a.csv": TEXT, "b.csv": TEXT}), "member"),
        (f"{TEXT}Oak\n".encode(), "footer"),
    ],
    ids=["text", "workbook", "archive", "footnote"],
)
def test_a_files_option(tmp_path, contents, option):
    (path := tmp_path / "table").write_bytes(contents)
    with pytest.raises(sa.InputError) as error:
        read(path)
    assert read(sa.File(path, **{option: proposed(error, option)})) == TABLE


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,682", "2,325"], {"decimal": "."}, [1682, 2325]),
        (["1682", "withheld"], {"missing": ["withheld"]}, [1682, -1]),
    ],
)
def test_options_for_text_work_in_a_typed_file_too(tmp_path, cells, options, expected):
    pd.DataFrame(TABLE | {"own": cells}).to_parquet(path := tmp_path / "table.parquet")
    with pytest.raises(sa.InputError, match=f"{next(iter(options))}="):
        read(path)
    assert pd.Series(read(sa.File(path, **options))["own"]).fillna(-1).tolist() == expected


def test_fewer_columns_bring_a_text_file_within_the_limit(tmp_path, monkeypatch):
    def check_shape(rows, columns):
        if rows * columns > 5:
            raise sa.InputError("Choose fewer with columns=.")

    monkeypatch.setattr(limits, "check_shape", check_shape)
    (path := tmp_path / "table.csv").write_text(TEXT)
    with pytest.raises(sa.InputError, match="columns="):
        sa.read(path)
    assert sa.read(path, columns=["area", "own"]).shape == (2, 2)


def test_a_second_choice_of_rows_keeps_the_first():
    years = pd.concat([LONG.assign(year=2011, count=1), LONG.assign(year=2021)])
    frame = pd.concat([years.assign(basis="usual"), years.assign(basis="present", count=2)])
    with pytest.raises(sa.InputError) as error:
        read(frame, where={"basis": "usual"})
    assert read(frame, where=proposed(error, "where")) == TABLE


def test_an_area_that_the_first_table_lacks_can_be_dropped():
    longer = pd.concat([pd.DataFrame(TABLE), pd.DataFrame({"area": ["Oak"], "own": 3, "rent": 4})])
    with pytest.raises(sa.InputError, match="'Oak'.*drop_areas="):
        sa.Constraints({"first": TABLE, "kind": longer})
    both = sa.Constraints({"first": TABLE, "kind": sa.Table(longer, drop_areas="Oak")})
    assert both.frame("kind").to_dict("list") == TABLE


@pytest.mark.parametrize(
    ("name", "text"), [("w.gal", "2\ra 1\rb\rb 1\ra\r"), ("w.gwt", "2\ra b 1\rb a 1\r")]
)
def test_neighbors_may_have_any_line_ends(tmp_path, name, text):
    (tmp_path / name).write_text(text, newline="")
    assert sa.Neighbors(tmp_path / name).edges["to"].tolist() == ["b", "a"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damaged_boundaries_are_refused_as_such(tmp_path):
    ring = [[float("nan"), 0], [1, 0], [1, 1], [0, 0]]
    shape = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    for text in (json.dumps({"type": "FeatureCollection", "features": [shape]}), "```"):
        (tmp_path / "map.geojson").write_text(text)
        with pytest.raises(sa.InputError, match="is damaged"):
            sa.Neighbors(tmp_path / "map.geojson")
