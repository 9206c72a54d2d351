"""The portable path gives the same answers as the processor's widest instructions."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.testing import assert_frame_equal

import smallarea as sa

TESTS = Path(__file__).parents[1]


def tables():
    """The result of every method that runs in Rust."""
    files = sorted((TESTS / "rules" / "cases").glob("*.py"))
    cases = [case for file in files for case in runpy.run_path(str(file))["CASES"]]
    found = {c.name: c.table(c.run(c.inputs())) for c in cases if "threads" in c.options}
    return found | {"a wide rebuild": rebuilt()}


def rebuilt():
    """Those cases are too easy to need one."""
    rng = np.random.default_rng(0)
    records = pd.DataFrame(rng.integers(0, 16, (2_000, 10))).add_prefix("t")
    chosen = records.sample(200, random_state=0).assign(area=np.arange(200) % 2)
    counts = {name: pd.crosstab(chosen["area"], chosen[name]).reset_index() for name in records}
    weights = sa.synthesize(sa.Survey(records), sa.Constraints(counts))
    assert weights.fit["tae"].min() > 7
    return weights.population()


def test_the_portable_path_agrees_with_the_vector_one(tmp_path):
    environment = os.environ | {
        "SMALLAREA_SIMD": "portable",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, __file__, tmp_path / "portable"], env=environment, check=True)
    portable = pd.read_pickle(tmp_path / "portable")
    for name, table in tables().items():
        assert_frame_equal(portable[name], table, check_exact=True, obj=name)


if __name__ == "__main__":
    pd.to_pickle(tables(), sys.argv[1])
