"""The two Bayesian models. Each gives any areas the parameters that their copies are drawn from.

A sample's weights are here those of a pseudo-likelihood, from `SurveyDesign.scaled`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.numerics.chains import convergence
from smallarea.numerics.regression import coefficient_table
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError, listing, warn
from smallarea.runtime.groups import run_sums
from smallarea.runtime.work import working
from smallarea.unit.fitting.gibbs import (
    Sampler,
    decoupled,
    draw_effects,
    inverse_wishart_root,
    transposed,
)
from smallarea.unit.kernel import Population
from smallarea.unit.sample import Sample
from smallarea.unit.tabulation import residual_table

#: Why an area has no copies, by code.
FAILURES = ("", "too few records", "collinear")
#: However few draws are kept, a chain runs this long after its warm-up, so that it can be judged.
SHORTEST_CHAIN = 200
R_HAT_LIMIT = 1.05


@dataclass(frozen=True)
class Parameters:
    """By draw, area and response. `coefficients` and `roots` may have one area, which all share."""

    coefficients: Floats
    effects: Floats
    roots: Floats
    #: By area, a position in `FAILURES`.
    failures: Ints


@dataclass(frozen=True)
class Hierarchical:
    """Draws of the parameters that all areas share. An area's effect is drawn when it is needed."""

    #: By draw, term and response.
    beta: Floats
    area_covariance: Floats
    unit_covariance: Floats

    @classmethod
    def fit(
        cls, sample: Sample, y: Floats, seed: int, progress: bool | None, **lengths: int
    ) -> tuple[Hierarchical, pd.DataFrame]:
        """`lengths` are `draws`, `chains`, `warmup` and `thin`. Also returns the convergence."""
        (x, to_beta), draws = sample.basis(), lengths["draws"]
        start = x.T @ y / len(y)
        residuals = y - x @ start
        spread = np.sqrt(np.mean(residuals**2, axis=0))
        if (exact := spread <= 1e-12 * np.abs(y).max(axis=0)).any():
            raise InputError(
                f"The formula fits {listing(np.array(sample.responses)[exact])} exactly. "
                "Check that the response varies, and is not among its own predictors."
            )
        sampler = Sampler(x, residuals / spread, sample.offsets, sample.weights)
        thin, (beta, area, root) = _run(sampler, seed, progress, **lengths)
        root = root * spread[:, None]
        whole = cls(
            to_beta @ (start + beta * spread),
            area * np.outer(spread, spread),
            root @ transposed(root),
        )
        kept = [a[::thin].reshape(-1, *a.shape[2:])[:draws] for a in vars(whole).values()]
        return cls(*kept), whole._convergence(sample, draws)

    def _convergence(self, sample: Sample, draws: int) -> pd.DataFrame:
        """Of arrays that are still by iteration and chain."""
        responses, (first, second) = sample.responses, np.triu_indices(len(sample.responses))
        names = [_term(term, y, responses) for term in sample.predictors.names for y in responses]
        values = [self.beta.reshape(*self.beta.shape[:2], -1)]
        for level, covariance in [("area", self.area_covariance), ("unit", self.unit_covariance)]:
            values.append(covariance[..., first, second])
            for a, b in zip(first, second, strict=True):
                between = f"{level}_covariance({responses[a]}, {responses[b]})"
                names.append(
                    _term(f"{level}_variance", responses[a], responses) if a == b else between
                )
        table = convergence(np.concatenate(values, axis=-1).swapaxes(0, 1), names)
        table["effective_sample_size"] = table["effective_sample_size"].clip(upper=draws)
        if len(poor := table[~(table["r_hat"] <= R_HAT_LIMIT)]):
            warn(
                f"The chains disagree on {listing(poor['parameter'])} (R-hat up to "
                f"{poor['r_hat'].max():.2f}), so the intervals may be wrong. "
                "Raise warmup= and thin=."
            )
        return table

    def parameters(self, rest: Population, own: Population, y: Floats, seed: int) -> Parameters:
        """For the areas of `rest`, whose sample is `own`, with `y` on the model's scale."""
        offsets = own.offsets.astype(int)
        sizes = run_sums(own.sizes, offsets)
        x_means, y_means = (
            divide(run_sums(values * own.sizes[:, None], offsets), sizes[:, None], 0.0)
            for values in (own.x, y)
        )
        root = floats(np.linalg.cholesky(self.unit_covariance))
        apart, back, variances = decoupled(self.area_covariance, root)
        streams = (_stream(seed, key) for key in rest.keys)
        noise = np.stack([rng.standard_normal(variances.shape) for rng in streams], axis=1)
        gaps = (y_means - x_means @ self.beta) @ apart
        effects = draw_effects(gaps, sizes, variances, noise) @ back
        failures = np.zeros(len(sizes), dtype=np.intp)
        return Parameters(transposed(self.beta)[:, None], effects, root[:, None], failures)

    def describe(self, sample: Sample, y: Floats) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """Parameters and tables at the posterior means. Effects and residuals are by response."""
        terms, responses = sample.predictors.names, sample.responses
        names = [_term(term, response, responses) for response in responses for term in terms]
        flat = transposed(self.beta).reshape(len(self.beta), -1)
        coefficients = coefficient_table(names, flat.mean(axis=0), flat.var(axis=0))
        parameters: dict[str, Any] = {"beta": pd.Series(flat.mean(axis=0), names, name="beta")}
        area, unit = self.area_covariance.mean(axis=0), self.unit_covariance.mean(axis=0)
        for level, covariance in [("area", area), ("unit", unit)]:
            if len(responses) == 1:
                parameters[f"{level}_variance"] = covariance.item()
            else:
                parameters[f"{level}_covariance"] = pd.DataFrame(covariance, responses, responses)
        effects, fitted = self.fitted(sample, y)
        areas, residuals = [], []
        for at, response in enumerate(responses):
            shrinkage = 1 - 1 / (
                1 + run_sums(sample.weights, sample.offsets) * area[at, at] / unit[at, at]
            )
            own = {"n": sample.sizes, "effect": effects[:, at], "shrinkage": shrinkage}
            standardized = (y - fitted)[:, at] / np.sqrt(unit[at, at])
            label = {"response": response} if len(responses) > 1 else {}
            areas.append(pd.DataFrame({"area": sample.areas.labels, **label, **own}))
            residuals.append(residual_table(sample, fitted[:, at], standardized).assign(**label))
        tables = {"effects": areas, "residuals": residuals}
        joined = {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}
        return parameters, {"coefficients": coefficients, **joined}

    def fitted(self, sample: Sample, y: Floats) -> tuple[Floats, Floats]:
        """The areas' effects and the units' fitted values, at the posterior means."""
        beta, area, unit = (draws.mean(axis=0) for draws in vars(self).values())
        apart, back, variances = decoupled(area, np.linalg.cholesky(unit))
        sizes = run_sums(sample.weights, sample.offsets)
        totals = run_sums((y - sample.x @ beta) * sample.weights[:, None], sample.offsets)
        gaps = divide(totals, sizes[:, None], 0.0) @ apart
        effects = draw_effects(gaps, sizes, variances, 0 * gaps) @ back
        return effects, sample.x @ beta + effects[sample.area]


def _term(name: str, response: str, responses: list[str]) -> str:
    return name if len(responses) == 1 else f"{response}: {name}"


def _stream(seed: int, key: Any) -> np.random.Generator:
    return np.random.default_rng([seed, int(key)])


def _run(
    sampler: Sampler,
    seed: int,
    progress: bool | None,
    *,
    draws: int,
    chains: int,
    warmup: int,
    thin: int,
) -> tuple[int, list[Floats]]:
    """The thinning used, and each part of the state by iteration and chain."""
    rng, kept = np.random.default_rng(seed), math.ceil(draws / chains)
    thin = max(thin, math.ceil(SHORTEST_CHAIN / kept))
    state, states = sampler.start(rng, chains), []
    with working("Running the chains", warmup + kept * thin, progress=progress) as work:
        for _ in range(warmup + kept * thin):
            state = sampler.step(rng, state)
            states.append(vars(state).values())
            work.advance(1)
    return thin, [np.stack(part) for part in zip(*states[warmup:], strict=True)]


@dataclass(frozen=True)
class PerArea:
    """Rahman, Harding, Tanton and Liu's model: a regression of its own for each area.

    Under their prior the prediction is matrix-t whatever the errors' degrees of freedom, so it is
    drawn exactly: an inverse Wishart covariance, then normal coefficients, then normal errors.
    """

    draws: int

    def parameters(self, rest: Population, own: Population, y: Floats, seed: int) -> Parameters:
        shape = self.draws, len(rest.keys), y.shape[1]
        coefficients = np.zeros((*shape, rest.x.shape[1]))
        roots, failures = np.zeros((*shape, y.shape[1])), np.zeros(shape[1], dtype=np.intp)
        for area, key in enumerate(rest.keys):
            rows = slice(*rest.offsets[area : area + 2])
            units = slice(*own.offsets[area : area + 2])
            wanted = rest.x[rows][rest.counts[rows] > 0]
            if not len(wanted):
                continue
            used = np.flatnonzero(own.sizes[units]) + units.start
            drawn = self._draw(own.x[used], y[used], own.sizes[used], wanted, _stream(seed, key))
            if isinstance(drawn, str):
                failures[area] = FAILURES.index(drawn)
            else:
                coefficients[:, area], roots[:, area] = drawn
        return Parameters(coefficients, np.zeros(shape), roots, failures)

    def _draw(
        self, x: Floats, y: Floats, weights: Floats, wanted: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats] | str:
        """Terms may be collinear in the sample if they are so in the `wanted` rows too."""
        if len(x) <= y.shape[1] + 1:
            return "too few records"
        x, y = x * np.sqrt(weights)[:, None], y * np.sqrt(weights)[:, None]
        lengths = np.maximum(np.abs(x).max(axis=0), np.abs(wanted).max(axis=0))
        lengths[lengths == 0] = 1
        left, values, right = np.linalg.svd(x / lengths, full_matrices=False)
        rank = np.count_nonzero(values > 1e-10 * values[0])
        left, values, right = left[:, :rank], values[:rank], right[:rank]
        if len(x) <= rank + y.shape[1]:
            return "too few records"
        residuals, scaled = y - left @ (left.T @ y), wanted / lengths
        upper: Any = np.linalg.qr(residuals, mode="r")
        is_exact = (np.abs(np.diag(upper)) <= 1e-11 * np.linalg.norm(y, axis=0)).any()
        if is_exact or np.abs(scaled - scaled @ right.T @ right).max() > 1e-7:
            return "collinear"
        scale = np.broadcast_to(upper.T, (self.draws, *upper.shape))
        roots = inverse_wishart_root(rng, max(weights.sum() - rank, y.shape[1] + 1), scale)
        noise = roots @ rng.standard_normal((self.draws, y.shape[1], rank))
        return (y.T @ left + noise) / values @ right / lengths, roots
