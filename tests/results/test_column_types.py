"""Whatever a survey's column holds, it can be saved and written."""

import datetime as dt
import enum
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import smallarea as sa
from support import jobs, places

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
DAYS = pd.to_datetime(["2020-01-01", "2021-06-01"])
LABELS = {
    "cut": pd.cut([20, 50], [0, 30, 60, 99]),
    "cut_dates": pd.cut(DAYS, pd.to_datetime(["2019", "2021", "2023"])),
    "intervals": pd.interval_range(0, 2).array,
    "interval_objects": pd.interval_range(0, 2).astype(object),
    "periods": DAYS.to_period("Q").array,
    "period_categories": pd.Categorical(DAYS.to_period("M")),
    "number_categories": pd.Categorical([2, 1], [2, 1, 0], ordered=True),
    "mixed_categories": pd.Categorical([1, "5+"]),
    "times": DAYS.tz_localize("Europe/Paris"),
    "dates": DAYS.date,
    "clock": [dt.time(9), dt.time(17, 30)],
    "durations": pd.to_timedelta([1, 2], "D"),
    "mixed": [dt.date(2020, 1, 1), "never"],
    "flags": pd.array([True, False], "boolean"),
    "half": np.array([1.5, 2.5], np.float16),
    "huge": [10**30, 7],
    "bytes": [b"\xff", b"a"],
    "uuids": [UUID(int=1), UUID(int=2)],
    "arrow": pd.array(["a", "b"], pd.ArrowDtype(pa.string())),
}
OTHERS = {
    "pairs": [(1, "a"), (2, "b")],
    "lists": [[1], [2, 3]],
    "records": [{}, {}],
    "sets": [{1}, {2}],
    "complex": np.array([1j, 2]),
    "sparse": pd.arrays.SparseArray([0.0, 1.0]),
    "mixed_decimals": ["none", Decimal("1.10")],
}


def records(**columns):
    kinds = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
    frame = kinds.take([0, 1] * 6).reset_index(drop=True)
    return frame.assign(area=list("ab") * 3 + list("ba") * 3, car=list("yn") * 6, y=np.arange(12.0))


def population_of(frame):
    return sa.synthesize(sa.Survey(frame), sa.Constraints({"car": jobs.wide(Z={"y": 2, "n": 2})}))


def test_a_survey_is_saved_whole_and_its_population_written(tmp_path):
    weights = population_of(records(**LABELS, **OTHERS))
    weights.save(tmp_path / "a.smallarea")
    loaded, given = sa.load(tmp_path / "a.smallarea").survey.data, weights.survey.data
    stored_otherwise = {name: given[name].tolist() for name in ("sparse", "arrow")}
    assert all(loaded[name].tolist() == values for name, values in stored_otherwise.items())
    pd.testing.assert_frame_equal(*(x.assign(**stored_otherwise) for x in (loaded, given)))
    for name, read in (("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)):
        weights.write(tmp_path / name)
        assert set(read(tmp_path / name)["cut"]) == {"(0, 30]", "(30, 60]"}
    assert set(pd.read_csv(tmp_path / "a.csv")["periods"]) == {"2020Q1", "2021Q2"}


def test_objects_that_only_python_knows_are_saved_as_text_aloud(tmp_path):
    weights = population_of(records(color=list(enum.Enum("Color", "RED BLUE"))))
    with pytest.warns(sa.SmallAreaWarning, match="'color'.*as text"):
        weights.save(tmp_path / "a.smallarea")
    assert sa.load(tmp_path / "a.smallarea").survey.data["color"][0] == "Color.RED"


@pytest.mark.parametrize("kind", LABELS)
def test_subgroups_of_any_type_reach_every_format(kind, tmp_path):
    fit = sa.direct(sa.Survey(records(group=LABELS[kind]), area="area"), sa.Mean("y"), by="group")
    fit.save(tmp_path / "a.smallarea")
    pd.testing.assert_frame_equal(sa.load(tmp_path / "a.smallarea").table, fit.table)
    for suffix in (".geojson", ".gpkg"):
        fit.write(tmp_path / f"a{suffix}", places.squares(["a", "b"]))
    for suffix, read in (("csv", pd.read_csv), ("parquet", pd.read_parquet), ("xlsx", sheet)):
        fit.write(tmp_path / f"a.{suffix}", min_n=2)
        assert read(tmp_path / f"a.{suffix}")["group"].value_counts().tolist() == [2, 2]
    assert sa.report(fit, tmp_path / "a.html").read_text().count("<option>") == 2


def sheet(path):
    return pd.read_excel(path, engine="calamine")
