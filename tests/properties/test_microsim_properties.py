"""What the mathematics guarantees, on small random problems."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import smallarea as sa
from support import calibration_oracle as oracle

pytestmark = pytest.mark.filterwarnings("ignore:No survey record")


@dataclass
class Problem:
    codes: np.ndarray
    weights: np.ndarray
    targets: list
    importance: np.ndarray

    @property
    def size(self):
        return self.targets[0].sum()

    @property
    def start(self):
        return self.weights * self.size / self.weights.sum()

    @property
    def matrix(self):
        return np.hstack([np.eye(len(t))[c] for c, t in zip(self.codes, self.targets, strict=True)])

    @property
    def costs(self):
        return np.repeat(self.importance, list(map(len, self.targets)))

    def error(self, weights):
        return np.abs(np.asarray(weights) @ self.matrix - np.concatenate(self.targets)) @ self.costs

    def inputs(self):
        data = pd.DataFrame({f"t{at}": code for at, code in enumerate(self.codes)})
        tables = {
            f"t{at}": sa.Table(pd.DataFrame([t]).assign(area="Z"), importance=self.importance[at])
            for at, t in enumerate(self.targets)
        }
        return sa.Survey(data.assign(w=self.weights), weight="w"), sa.Constraints(
            tables, reconcile="keep"
        )


@st.composite
def problems(draw, records=(8, 30), size=(1, 200), feasible=False, ranked=False):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    records, size = draw(st.integers(*records)), draw(st.integers(*size))
    widths = rng.integers(2, 5, draw(st.integers(2, 4)))
    codes = np.array([rng.integers(0, width, records) for width in widths])
    weights = rng.lognormal(0, 0.5, records)
    truth = weights * rng.uniform(0.6, 1.6, records)
    targets = [
        np.bincount(code, truth * size / truth.sum(), width)
        if feasible
        else rng.multinomial(size, rng.dirichlet(np.ones(width))).astype(float)
        for code, width in zip(codes, widths, strict=True)
    ]
    importance = rng.choice([0.5, 1.0, 7.0], len(widths)) if ranked else np.ones(len(widths))
    return Problem(codes, weights, targets, importance)


@given(problems(feasible=True))
def test_raking_is_iterative_proportional_fitting(problem):
    expected = oracle.raked(problem.codes, problem.targets, problem.weights, sweeps=1_500)
    assert_allclose(sa.reweight(*problem.inputs(), "raking").of("Z"), expected, rtol=1e-5)


@given(problems(feasible=True), st.sampled_from([(0, np.inf), (0.37, 2.7)]))
def test_gregwt_solves_its_quadratic_programme(problem, bounds):
    targets = np.concatenate(problem.targets)
    expected = oracle.least_chi_squared(problem.matrix, targets, problem.start, *bounds)
    assert_allclose(sa.reweight(*problem.inputs(), bounds=bounds).of("Z"), expected, rtol=1e-4)


@settings(max_examples=120)
@given(
    problems(ranked=True),
    st.sampled_from(
        [
            *[("gregwt", None), ("raking", None), ("gregwt", (0.3, 3))],
            *[("raking", (0.2, 5)), ("logit", (0.1, 6)), ("logit", (0, 8))],
        ]
    ),
)
def test_tables_that_cannot_be_met_get_the_least_attainable_error(problem, choice):
    result = sa.reweight(*problem.inputs(), *choice)
    weights, (low, high) = (
        result.of("Z").to_numpy(),
        np.outer(choice[1] or (0, np.inf), problem.start),
    )
    targets = np.concatenate(problem.targets)
    least = oracle.least_error(problem.matrix, targets, problem.size, problem.costs, low, high)
    assert problem.error(weights) == pytest.approx(least, rel=1e-4, abs=1e-4)
    assert weights.sum() == pytest.approx(problem.size, rel=1e-6)
    assert ((weights >= low * (1 - 1e-12)) & (weights <= high * (1 + 1e-12))).all()
    assert result.fit["status"][0] == ("relaxed" if least > 1e-6 else "exact")


@settings(max_examples=120)
@given(problems(records=(3, 8), size=(1, 5)) | problems(records=(3, 8), size=(1, 5), ranked=True))
def test_synthesis_matches_brute_force_and_its_bound_never_exceeds_it(problem):
    records = len(problem.weights)
    choices = itertools.combinations_with_replacement(range(records), int(problem.size))
    counts = np.array([np.bincount(choice, minlength=records) for choice in choices])
    result = sa.synthesize(*problem.inputs())
    assert result.of("Z").sum() == problem.size
    assert problem.error(result.of("Z")) == problem.error(counts).min()
    plain = np.abs(counts @ problem.matrix - np.concatenate(problem.targets)).sum(axis=1)
    assert result.selection.lower_bounds[0] <= plain.min()


@settings(max_examples=40)
@given(problems(size=(1, 16)) | problems(size=(1, 16), feasible=True), st.sampled_from([None, 2]))
def test_synthesis_matches_integer_programming_with_caps_and_fractions(problem, cap):
    targets, size = np.concatenate(problem.targets), round(problem.size)
    least = oracle.least_error(problem.matrix, targets, size, high=cap or np.inf, whole=True)
    result = sa.synthesize(*problem.inputs(), max_uses=cap)
    assert result.fit["tae"][0] == pytest.approx(least, abs=1e-4)
    assert result.selection.lower_bounds[0] <= least + 1e-4
    assert result.of("Z").max() <= (cap or size)


@given(problems(), st.sampled_from(["trs", "balanced"]), st.integers(0, 99))
def test_integerizing_rounds_every_weight_and_keeps_the_size(problem, method, seed):
    fractions = sa.reweight(*problem.inputs())
    whole = fractions.integerize(method, seed).of("Z")
    assert whole.sum() == problem.size
    assert (np.abs(whole - fractions.of("Z")) < 1).all()
