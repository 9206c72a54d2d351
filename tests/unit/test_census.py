"""A census in Parquet, cut into parts, and read by other processes."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import pytest
from pandas.testing import assert_frame_equal

import smallarea as sa
from smallarea.data import census as census_module
from support import incomes
from support.incomes import FORMULA, LINE

WANTED = sa.Poverty("income", LINE, size="members"), sa.Gini("income")


@pytest.fixture
def small_parts(monkeypatch):
    for name in ("FRAME_ROWS", "PARQUET_ROWS", "SCATTERED_ROWS"):
        monkeypatch.setattr(census_module, name, 400)


def run(survey, census, **options):
    common = {"levels": "region", **options}
    results = [
        sa.nested_error(FORMULA, survey, census, **common),
        sa.empirical_best(FORMULA, survey, census, WANTED[0], bootstrap=4, **common),
        sa.empirical_best(FORMULA, survey, census, *WANTED, bootstrap=4, draws=4, **common),
        sa.ell(FORMULA, survey, census, *WANTED, draws=4, variance_formula="x", **common),
    ]
    return [table for r in results for table in (r.table, r.details["estimates_region"])]


def assert_same(found, expected, **options):
    for left, right in zip(found, expected, strict=True):
        assert_frame_equal(left, right, **options)


@pytest.fixture(scope="module")
def in_one_part():
    return run(*incomes.inputs())


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("layout", ["frame", "sorted", "shuffled", "by area", "by tenure"])
def test_neither_the_parts_nor_the_files_change_the_answer(in_one_part, tmp_path, layout):
    survey, census = incomes.inputs()
    path = tmp_path / "census.parquet"
    if layout.startswith("by "):
        census.to_parquet(path, partition_cols=[layout[3:]])
        (path / "_SUCCESS").touch()
    else:
        rows = census if layout == "sorted" else census.sample(frac=1, random_state=0)
        rows.astype({"area": "category"}).to_parquet(path, row_group_size=500)
    assert_same(run(survey, census if layout == "frame" else path), in_one_part, rtol=1e-10)


@pytest.mark.usefixtures("small_parts")
def test_workers_are_sent_no_rows_and_read_only_their_own(tmp_path):
    census = incomes.inputs()[1]
    census.to_parquet(tmp_path / "census.parquet", row_group_size=150)
    opened = census_module.Census.open(tmp_path / "census.parquet", "area")
    parts = opened.parts()
    assert [[group.index for group in part.source] for part in parts[:2]] == [[0, 1], [2, 3]]
    assert max(len(pickle.dumps(part)) for part in parts) < 1_000
    assert opened.frame is None


@pytest.mark.usefixtures("small_parts")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_other_processes_give_the_same_bits(tmp_path):
    survey, census = incomes.inputs()
    census.to_parquet(tmp_path / "census", partition_cols=["region"])
    expected = run(survey, tmp_path / "census")
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        assert_same(run(survey, tmp_path / "census", executor=executor), expected, check_exact=True)


@pytest.mark.parametrize(
    ("column", "message"), [("x", r"'x' of the census is blank.*'02'"), ("area", "'area'.*blank")]
)
def test_a_gap_in_parquet_is_refused(tmp_path, column, message):
    survey, census = incomes.inputs()
    census.loc[200, column] = None
    census.to_parquet(tmp_path / "census.parquet")
    with pytest.raises(sa.InputError, match=message):
        sa.nested_error(FORMULA, survey, tmp_path / "census.parquet")


def test_a_folder_with_a_stray_or_a_short_file_is_refused(tmp_path):
    survey, census = incomes.inputs()
    with pytest.raises(sa.InputError, match="has no Parquet files"):
        sa.nested_error(FORMULA, survey, tmp_path)
    census[:900].to_parquet(tmp_path / "a.parquet")
    census[900:].drop(columns="x").to_parquet(tmp_path / "b.parquet")
    with pytest.raises(sa.InputError, match=r"b\.parquet' has no column 'x'"):
        sa.nested_error(FORMULA, survey, tmp_path)
    (tmp_path / "notes.txt").write_text("not a table")
    with pytest.raises(sa.InputError, match=r"notes\.txt' as Parquet"):
        sa.nested_error(FORMULA, survey, tmp_path)
