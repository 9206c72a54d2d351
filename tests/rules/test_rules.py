"""Every method, put through the rules of docs/architecture.md.

Coverage of intervals needs each method's own model of the truth, so it is tested beside the method.
"""

import multiprocessing
import runpy
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import smallarea as sa

FILES = sorted((Path(__file__).parent / "cases").glob("*.py"))
CASES = {case.name: case for file in FILES for case in runpy.run_path(str(file))["CASES"]}


def each_case(option=None):
    chosen = [case for case in CASES.values() if option is None or option in case.options]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case.name)


@cache
def result_of(name):
    return CASES[name].run(CASES[name].inputs())


def in_order(case, result):
    table = case.table(result)
    keys = list(table.columns[: table.columns.get_loc("estimate")])
    table = table.astype(dict.fromkeys(keys, str))
    return table.sort_values(keys).reset_index(drop=True)


def assert_close(case, result, expected):
    assert_frame_equal(in_order(case, result), expected, rtol=case.tolerance, atol=1e-9)


def assert_same_bits(case, result):
    assert_frame_equal(case.table(result), case.table(result_of(case.name)), check_exact=True)


@each_case()
def test_shuffling_rows_and_columns_changes_nothing(case):
    shuffled = {}
    for seed, (name, frame) in enumerate(case.inputs().items()):
        fixed = int(name in case.keeps_first_column)
        columns = [*frame.columns[:fixed], *frame.columns[fixed:][::-1]]
        shuffled[name] = frame[columns].sample(frac=1, random_state=seed)
    assert_close(case, case.run(shuffled), in_order(case, result_of(case.name)))


@each_case()
def test_numbers_and_their_text_are_one_code(case):
    def run(kinds):
        frames = case.inputs()
        for (name, column), kind in zip(case.area_columns, kinds * 9, strict=False):
            frames[name][column] = frames[name][column].astype(int).astype(kind)
        return case.run(frames)

    assert_close(case, run([int, str, float]), in_order(case, run([str])))


@each_case()
def test_every_area_is_there_and_every_gap_is_explained(case):
    table, (name, column) = case.table(result_of(case.name)), case.area_columns[0]
    assert set(table["area"]) == set(case.inputs()[name][column])
    gaps = table.select_dtypes("number").isna().any(axis=1)
    assert not gaps.any() or (table.loc[gaps, "status"] != "ok").all()


@each_case()
def test_errors_are_stated_and_intervals_stay_in_range(case):
    result = result_of(case.name)
    if not isinstance(result, sa.Estimates):
        assert np.isfinite(case.table(result)["estimate"]).all()
        return
    table = result.table.dropna(subset="mse")
    assert result.uncertainty.endswith(".")
    assert (table["mse"] >= 0).all()
    assert (table["lower"] <= table["upper"]).all()
    for name, (low, high) in result.bounds.items():
        rows = table[table["indicator"] == name]
        assert (rows["lower"] >= low).all()
        assert (rows["upper"] <= high).all()
    assert result.summary()


@each_case()
def test_questions_about_several_areas_are_answered_also_from_a_file(case, tmp_path):
    result = result_of(case.name)
    if not isinstance(result, sa.Estimates):
        return
    result.save(tmp_path / "saved")
    loaded, table = sa.load(tmp_path / "saved"), result.table
    assert not loaded.minus(result).table["mse"].fillna(0).any()

    # A group of one area is that area, whatever gave the correlations.
    areas = table["area"].unique()
    adding = [x for x in table["indicator"].unique() if result.adds(x) not in ("no", "unknown")]
    sizes = None if result.errors.sizes is not None else pd.Series(1.0, areas)
    if adding:
        alone = loaded.aggregate(pd.Series(areas, areas), sizes, indicator=adding).table
        both = alone.merge(table, on=result.keys).dropna(subset="mse_x")
        assert len(both) or table["mse"].isna().all()
        for name in ("estimate", "mse", "lower", "upper"):
            assert_allclose(both[f"{name}_x"], both[f"{name}_y"], rtol=1e-6, atol=1e-9)

    known = table["mse"].notna() & table["estimate"].notna()
    narrow, ranks = loaded.intervals(0.8).table[known], loaded.ranks().table[known]
    assert (
        narrow["upper"] - narrow["lower"] <= (table["upper"] - table["lower"])[known] + 1e-9
    ).all()
    assert ranks["estimate"].between(ranks["lower"], ranks["upper"]).all()
    assert loaded.exceeds(table["estimate"].median()).table["estimate"][known].between(0, 1).all()


@each_case()
def test_a_second_run_gives_the_same_bits_and_leaves_the_inputs_alone(case):
    frames = case.inputs()
    assert_same_bits(case, case.run(frames))
    for name, frame in case.inputs().items():
        assert_frame_equal(frames[name], frame)


@each_case()
def test_a_gap_is_refused_by_name(case):
    frames, (name, column) = case.inputs(), case.needs
    frames[name][column] = frames[name][column].astype(float).mask(frames[name].index == 1)
    with pytest.raises(sa.InputError, match=column):
        case.run(frames)


@each_case()
def test_a_saved_result_opens_whole(case, tmp_path):
    result = result_of(case.name)
    if isinstance(result, pd.DataFrame):
        assert len(result)
        return
    result.save(tmp_path / "saved")
    loaded = sa.load(tmp_path / "saved")
    assert_same_bits(case, loaded)
    assert repr(loaded) == repr(result)


@each_case("threads")
@pytest.mark.parametrize("threads", [1, 3])
def test_threads_do_not_change_the_bits(case, threads):
    assert_same_bits(case, case.run(case.inputs(), threads=threads))


@each_case("executor")
def test_an_executor_does_not_change_the_bits(case):
    with ThreadPoolExecutor(2) as executor:
        assert_same_bits(case, case.run(case.inputs(), executor=executor))


@each_case("progress")
def test_progress_shows_when_asked_for(case, capsys):
    case.run(case.inputs(), progress=True)
    assert "100%" in capsys.readouterr().err


def run_and_compare(name):
    assert_same_bits(CASES[name], CASES[name].run(CASES[name].inputs(), threads=2))


@each_case("threads")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_work_survives_a_fork(case):
    result_of(case.name)
    child = multiprocessing.get_context("fork").Process(target=run_and_compare, args=[case.name])
    child.start()
    child.join(600)
    child.kill()
    assert child.exitcode == 0
