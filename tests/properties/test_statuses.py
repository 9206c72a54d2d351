"""A status and a lower bound are claims. HiGHS checks them on small problems of every kind."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import smallarea as sa

LINKS = [
    {"method": "gregwt"},
    {"method": "raking"},
    {"method": "linear"},
    {"method": "gregwt", "bounds": (0.3, 3)},
    {"method": "raking", "bounds": (0.2, 5)},
    {"method": "logit", "bounds": (0, 8)},
    {"method": "linear", "bounds": (None, 2)},
    {"method": "gregwt", "absolute_bounds": (0.01, 30)},
]


@dataclass
class Case:
    """Its matrices are made here from the frames, and not by the package."""

    survey: sa.Survey
    constraints: sa.Constraints
    start: np.ndarray
    #: A row a cell of some unit, and a column a record in an area.
    rows: sparse.csr_array
    targets: np.ndarray
    costs: np.ndarray
    sizes: np.ndarray

    def least_error(self, low, high, whole=False):
        slack = sparse.eye_array(len(self.targets))
        adds_up = sparse.kron(sparse.eye_array(len(self.sizes)), np.ones((1, self.start.shape[1])))
        rows = sparse.block_array([[self.rows, slack, -slack], [adds_up, None, None]])
        wanted, extra = np.append(self.targets, self.sizes), np.zeros(2 * len(self.targets))
        ends = [np.broadcast_to(end, self.start.shape) for end in (low, high)]
        return optimize.milp(
            np.append(np.zeros(self.start.size), np.tile(self.costs, 2)),
            constraints=optimize.LinearConstraint(rows, wanted, wanted),
            bounds=(np.append(ends[0], extra), np.append(ends[1], extra + np.inf)),
            integrality=np.append(np.full(self.start.size, whole), extra),
            options={"mip_rel_gap": 0},
        ).fun


def case(seed, areas=1, records=(8, 40), size=(5, 200), amount=False, ranked=False, unit=1.0):
    """Tables that count a population like the survey, some of them blurred."""
    rng = np.random.default_rng(seed)
    records, sizes = rng.integers(*records), rng.integers(*size, areas)
    data = pd.DataFrame({"id": np.arange(records), "w": rng.lognormal(0, 0.5, records)})
    persons = pd.DataFrame({"id": np.repeat(data["id"], rng.integers(1, 4, records))})
    shares = rng.dirichlet(np.full(records, rng.choice([0.3, 30])), areas)
    truth = rng.multinomial(sizes, shares) if rng.random() < 0.5 else shares * sizes[:, None]
    geography = pd.DataFrame({"area": np.arange(areas), "tract": np.arange(areas) // 2, "top": 0})
    tables, parts = {}, []
    kinds = ["size", *rng.choice(["homes", "persons"], rng.integers(1, 4)), *["sum"] * amount]
    for at, kind in enumerate(kinds):
        name, width, yardstick = f"t{at}", rng.integers(2, 6), 1.0
        frame = persons if kind == "persons" else data
        frame[name] = rng.integers(0, width, len(frame))
        matrix = np.zeros((records, width))
        np.add.at(matrix, (frame["id"], frame[name]), 1)
        if kind == "sum":
            data[name] = rng.lognormal(5, 1, records) - rng.choice([0, 100])
            matrix, yardstick = data[[name]].to_numpy(), np.average(abs(data[name]), weights=data.w)
        level = rng.choice(geography.columns) if at and areas > 1 else "area"
        inside = np.eye(geography[level].max() + 1)[geography[level]].T
        counts = inside @ truth @ matrix
        if at and rng.random() < 0.6:
            blurred = counts * rng.lognormal(0, rng.choice([0.02, 0.8]), counts.shape)
            counts = blurred if kind == "sum" else 3 * np.round(blurred / 3)
        cost = rng.choice([0.1, 1, 7]) if ranked else 1
        wide = pd.DataFrame(counts * unit).rename_axis(level).reset_index()
        options = {"importance": cost, "total": kind == "sum", "subtotals": False}
        tables[name] = sa.Table(wide, level=level, area=level, **options)
        rows = sparse.kron(inside, matrix.T / yardstick)
        parts.append((rows, counts.ravel() * unit / yardstick, np.full(counts.size, cost)))
    rows, targets, costs = zip(*parts, strict=True)
    return Case(
        sa.Survey(data, weight="w", id="id", persons=persons),
        sa.Constraints(tables, geography, reconcile="keep"),
        np.outer(sizes * unit, data["w"] / data["w"].sum()),
        sparse.csr_array(sparse.vstack(rows)),
        np.concatenate(targets),
        np.concatenate(costs),
        sizes * unit,
    )


def check_reweighting(problem, link):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.SmallAreaWarning)
        result = sa.reweight(problem.survey, problem.constraints, **link)
    floor = -np.inf if link["method"] == "linear" else 0
    low, high = link.get("bounds", (None, np.inf))
    least, most = link.get("absolute_bounds", (-np.inf, np.inf))
    low = np.maximum(problem.start * (floor if low is None else low), least)
    high = np.minimum(problem.start * high, most)
    best, scale = problem.least_error(low, high), max(problem.sizes.sum() / 100, 1)

    weights = np.array([result.of(area) for area in range(len(problem.sizes))])
    error = np.abs(problem.rows @ weights.ravel() - problem.targets) @ problem.costs
    bound, status = result.fitted.lower_bounds.sum(), set(result.fit["status"])
    assert bound <= best + 1e-7 * scale
    assert error == pytest.approx(best, rel=1e-5, abs=2e-5 * scale)
    assert np.allclose(weights.sum(axis=1), problem.sizes, rtol=1e-7, atol=1e-6)
    assert ((weights >= low - 1e-9 * scale) & (weights <= high + 1e-9 * scale)).all()
    if best > 1e-4 * scale:
        assert "relaxed" in status
        assert "stopped" not in status
        assert bound == pytest.approx(best, rel=1e-4, abs=1e-5 * scale)
    elif best < 1e-9:
        assert (status, bound) == ({"exact"}, 0)
    return best


@pytest.mark.parametrize("link", LINKS, ids=str)
@pytest.mark.parametrize("areas", [1, 4])
def test_relaxed_has_a_proof_and_the_least_error(link, areas):
    first = 100 * LINKS.index(link) + 10 * areas
    problems = [case(first + at, areas, amount=at % 2, ranked=at > 1) for at in range(4)]
    assert max(check_reweighting(problem, link) for problem in problems) > 0.01


@pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
@pytest.mark.parametrize("amount", [False, True])
@pytest.mark.parametrize("cap", [None, 3])
def test_the_bound_on_whole_numbers_never_exceeds_the_true_optimum(amount, cap):
    bounds = []
    for seed in range(8):
        problem = case(seed, records=(6, 12), size=(2, 12), amount=amount)
        result = sa.synthesize(problem.survey, problem.constraints, max_uses=cap)
        best = problem.least_error(0, cap or np.inf, whole=True)
        bounds.append(result.fit["lower_bound"][0])
        assert bounds[-1] <= best + 1e-6
        assert result.fit["status"][0] != "relaxed" or best > 1e-6
        assert not result.fit["optimal"][0] or result.fit["tae"][0] <= best + 1e-4
    assert max(bounds) > 0
