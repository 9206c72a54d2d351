"""The statuses and bounds of whole-number populations, against integer programming by HiGHS."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import smallarea as sa

pytestmark = pytest.mark.filterwarnings("ignore")
AREAS = ["A", "B"]


@dataclass
class Case:
    survey: sa.Survey
    tables: dict
    #: For each table, what each record adds to its cells, and its targets.
    rows: dict
    targets: dict
    sizes: np.ndarray
    cap: int | None


def draw_case(rng, kind):
    """Two areas of a few households. About half of the tables count a selection that exists."""
    records, sizes = rng.integers(6, 11), rng.integers(2, 7, 2)
    uses = rng.multinomial(sizes, np.ones(records) / records)
    data = pd.DataFrame({"id": np.arange(records), "income": rng.uniform(1, 9, records)})
    persons = pd.DataFrame({"id": np.repeat(data["id"], rng.integers(1, 4, records))})
    rows = {}
    for name, frame in [("a", data), ("b", data), ("c", persons if kind == "persons" else data)]:
        frame[name] = rng.permutation(np.arange(len(frame)) % 3)
        rows[name] = pd.crosstab(frame["id"], frame[name]).to_numpy(float)
    targets = {name: uses @ row for name, row in rows.items()}
    for name in ("b", "c"):
        if rng.random() < 0.4:
            targets[name] = (
                rng.multinomial(targets[name].sum(axis=1).astype(int), [1 / 3] * 3) * 1.0
            )
    if kind == "fractions":
        targets = {name: t * rng.choice([1, 1.13], (2, 1)) for name, t in targets.items()}
    if kind == "disagreeing":
        targets["b"] = np.maximum(targets["b"] + rng.integers(-1, 2, (2, 3)), 0)
    tables = {
        name: sa.Table(pd.DataFrame(t).assign(area=AREAS), importance=rng.choice([1, 1, 4]))
        for name, t in targets.items()
    }
    if kind == "total":
        rows["income"] = data[["income"]].to_numpy()
        targets["income"] = uses @ rows["income"] * rng.choice([1, 1, 1.4], (2, 1))
        totals = pd.DataFrame({"area": AREAS, "income": targets["income"][:, 0]})
        tables["income"] = sa.Table(totals, total=True)
    if kind == "nested":
        targets["c"] = targets["c"].sum(axis=0, keepdims=True)
        tables["c"] = sa.Table(pd.DataFrame(targets["c"]).assign(tract="T"), level="tract")
    survey = sa.Survey(data, id="id", persons=persons if kind == "persons" else None)
    sizes = np.floor(targets["a"].sum(axis=1) + 0.5)
    return Case(survey, tables, rows, targets, sizes, rng.choice([None, 2]))


def least_error(case, areas, names, units):
    """The least TAE in the tables `names`, over whole selections for these areas together."""
    blocks, wanted = [], []
    for name in names:
        row, target = case.rows[name].T / units[name], case.targets[name] / units[name]
        is_shared = len(target) == 1
        blocks.append(
            np.tile(row, len(areas)) if is_shared else linalg.block_diag(*[row] * len(areas))
        )
        wanted.append(target[0] if is_shared else target[areas].ravel())
    matrix, wanted = np.vstack(blocks), np.concatenate(wanted)
    cells, counts = matrix.shape
    sizes = np.kron(np.eye(len(areas)), np.ones(counts // len(areas)))
    equations = np.block(
        [[matrix, np.eye(cells), -np.eye(cells)], [sizes, np.zeros((len(areas), 2 * cells))]]
    )
    is_count = np.arange(counts + 2 * cells) < counts
    sides = np.append(wanted, case.sizes[areas])
    return optimize.milp(
        ~is_count,
        integrality=is_count,
        bounds=optimize.Bounds(0, np.where(is_count, case.cap or np.inf, np.inf)),
        constraints=optimize.LinearConstraint(equations, sides, sides),
        options={"mip_rel_gap": 0},
    ).fun


def fits(case, kind):
    """Each way to whole numbers. The feeble ones end short of fits that exist."""
    geography = pd.DataFrame({"area": AREAS, "tract": "T"}) if kind == "nested" else None
    inputs = case.survey, sa.Constraints(case.tables, geography, reconcile="keep")
    options = {"max_uses": case.cap, "threads": 1}
    yield sa.synthesize(*inputs, **options)
    yield sa.synthesize(*inputs, start="random", acceptable=50, **options)
    yield sa.synthesize(*inputs, "hill_climb", objective="rssz", patience=1, **options)
    if case.cap is None:
        yield sa.reweight(*inputs, "raking", threads=1).integerize("trs", threads=1)


@pytest.mark.parametrize("kind", ["persons", "total", "fractions", "disagreeing", "nested"])
def test_statuses_and_bounds_are_true(kind):
    rng, seen = np.random.default_rng(list(kind.encode())), set()
    for _ in range(6):
        case = draw_case(rng, kind)
        results = list(fits(case, kind))
        units = results[0].problem.linked.cells.groupby("table")["yardstick"].first()
        own = [name for name, target in case.targets.items() if len(target) == 2]
        least = np.array([least_error(case, [area], own, units) for area in (0, 1)])
        in_group = least_error(case, [0, 1], case.rows, units) if kind == "nested" else least
        for weights in results:
            fit, status = weights.fit, weights.fit["status"].to_numpy()
            uses = np.array([weights.of(area) for area in AREAS])
            errors = [
                abs(uses @ case.rows[name] - case.targets[name]) / units[name] for name in own
            ]
            tae = np.hstack(errors).sum(axis=1)
            assert fit["tae"].to_numpy() == pytest.approx(tae)
            # `fit` replaces a bound above the error by the error, so this reads it as computed.
            assert (weights.selection.lower_bounds <= least + 1e-5).all()
            assert (tae <= least + 1e-4)[fit["optimal"]].all()
            assert (tae < 1e-4)[status == "exact"].all()
            assert np.broadcast_to(in_group > 1e-7, 2)[status == "relaxed"].all()
            assert (weights.selection.lower_bounds < 1e-6)[status == "stopped"].all()
            seen |= set(status)
    assert "relaxed" in seen
    assert kind in ("fractions", "disagreeing") or seen == {"exact", "relaxed", "stopped"}
