import multiprocessing
import os
import runpy
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import smallarea as sa
from smallarea.runtime.executors import run_chunks
from smallarea.runtime.work import Work
from support import incomes, jobs, kernels

FILES = sorted((Path(__file__).parents[1] / "rules" / "cases").glob("*.py"))
CASES = [c for file in FILES for c in runpy.run_path(str(file))["CASES"] if "executor" in c.options]


@pytest.fixture(scope="module")
def client():
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    settings = {
        "distributed.comm.timeouts.connect": "300s",
        "distributed.comm.timeouts.tcp": "300s",
        # On a timer, this drops the spare copies of inputs, which are then delivered again.
        "distributed.scheduler.active-memory-manager.start": False,
    }
    with (
        dask.config.set(settings),
        LocalCluster(2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_dask_cluster_gives_the_same_bits(case, client):
    alone, spread = case.run(case.inputs()), case.run(case.inputs(), executor=client)
    assert_frame_equal(case.table(spread), case.table(alone), check_exact=True)


def test_a_clusters_workers_read_their_own_parts_of_a_census(client, tmp_path, monkeypatch):
    for name in ("FRAME_ROWS", "PARQUET_ROWS", "SCATTERED_ROWS"):
        monkeypatch.setattr(f"smallarea.data.census.{name}", 400)
    survey, census = incomes.inputs()
    census.to_parquet(tmp_path / "census", partition_cols=["region"])
    given = incomes.FORMULA, survey, tmp_path / "census"
    wanted = sa.Poverty("income", incomes.LINE, size="members"), sa.Gini("income")
    for fit in (
        partial(sa.nested_error, *given),
        partial(sa.empirical_best, *given, *wanted, bootstrap=4, draws=4),
        partial(sa.ell, *given, *wanted, draws=4, variance_formula="x"),
    ):
        alone, spread = fit(levels="region"), fit(levels="region", executor=client)
        assert_frame_equal(spread.table, alone.table, check_exact=True)
        regions = (each.details["estimates_region"] for each in (spread, alone))
        assert_frame_equal(*regions, check_exact=True)


def test_a_job_file_can_name_the_scheduler(client, job, tmp_path):
    everyone, _, sample, _ = jobs.town()
    text = """
    method = "synthesize"
    survey.data = "survey.csv"
    constraints.tables.car = "car.csv"
    indicators = [{ kind = "gini", column = "income" }]
    """
    job(text, survey=sample, car=jobs.crosstab(everyone, "car"))
    alone = pd.read_csv(tmp_path / "results/estimates.csv")
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert job(f"scheduler = '{client.scheduler.address}'\n{text}").code == 0
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
    assert_frame_equal(pd.read_csv(tmp_path / "results/estimates.csv"), alone, check_exact=True)


def test_the_bits_survive_a_worker_being_killed(client, tmp_path):
    country = sa.examples.country(side=12, households=100, sample=1_000)
    inputs = sa.Survey(country.survey, id="id"), sa.Constraints(country.tables)
    workers = client.run(os.getpid).values()
    client.register_plugin(kernels.DiesAtWork(tmp_path / "victim"), name="dies")
    spread = sa.synthesize(*inputs, executor=client)
    victim = int((tmp_path / "victim").read_text())
    client.wait_for_workers(2, timeout=300)
    assert set(workers) - set(client.run(os.getpid).values()) == {victim}
    assert_frame_equal(spread.population(), sa.synthesize(*inputs).population(), check_exact=True)


def test_shared_inputs_reach_each_worker_once(client):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        for executor in (client, processes):
            parts = run_chunks(
                kernels.report, kernels.Stamped(), range(30), [1] * 30, label="", executor=executor
            )
            assert [part["chunk"] for part in parts] == list(range(30))
            assert len({(int(p["worker"]), int(p["stamp"])) for p in parts}) <= 2


def test_anything_else_is_refused_as_an_executor():
    with pytest.raises(sa.InputError, match="Dask client"):
        run_chunks(kernels.report, None, [0], [1], label="", executor="dask")


def out_of_reach():
    """Half of each record would fit. No two whole ones do, and no bound shows it."""
    survey = sa.Survey({"a": list("xxyy"), "b": list("xyxy"), "c": list("xyyx")})
    return survey, sa.Constraints({name: jobs.wide(Z={"x": 1, "y": 1}) for name in "abc"})


def test_a_thread_that_works_by_itself_can_be_stopped_and_used_again(monkeypatch):
    survey, tables = out_of_reach()
    expected = sa.synthesize(survey, tables, threads=1).fit

    def advance(units):
        if not threading.current_thread().name.startswith("lent"):
            raise TimeoutError

    @contextmanager
    def watched(*_):
        yield Work(1, advance)

    with ThreadPoolExecutor(1, "lent") as pool:
        with monkeypatch.context() as patch:
            patch.setattr("smallarea.runtime.executors.working", watched)
            endless = pool.submit(sa.synthesize, survey, tables, patience=np.iinfo(np.int64).max)
            assert isinstance(endless.exception(), TimeoutError)
        for threads in (1, 2, 1):
            again = pool.submit(sa.synthesize, survey, tables, threads=threads).result()
            assert_frame_equal(again.fit, expected, check_exact=True)


def test_ctrl_c_stops_work_that_would_never_end():
    survey, tables = out_of_reach()
    assert sa.synthesize(survey, tables).fit["status"][0] == "stopped"

    ended = threading.Event()

    def press():
        """Half a second of work, however long a busy machine takes over it."""
        due = time.process_time() + 0.5
        while not ended.wait(0.05):
            if time.process_time() > due:
                return signal.raise_signal(signal.SIGINT)

    threading.Thread(target=press).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            sa.synthesize(survey, tables, patience=np.iinfo(np.int64).max)
    finally:
        ended.set()
