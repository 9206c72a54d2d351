"""BYM2 from its definition, by dense eigenvalues and Hamiltonian Monte Carlo.

It shares no code with the package. Running this file rewrites the figures that
tests/reference/test_bym2.py holds the package to, for sudden infant deaths in North Carolina's 100
counties (Cressie and Read, 1985; libpysal's `sids2`).
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

FIGURES = Path(__file__).resolve().parents[1] / "tests" / "reference" / "bym2_sampler.csv"
CASES = ("binomial", "poisson", "gaussian", "islands")
CHAINS, WARMUP, STEPS, LEAPS = 100, 300, 2_000, 10


def structured_covariance(adjacency: Any) -> np.ndarray:
    """Of the scaled intrinsic effect, which sums to zero in each component."""
    links = sparse.csr_array(adjacency).toarray()
    covariance = np.eye(len(links))
    count, component = connected_components(links, directed=False)
    for members in (np.flatnonzero(component == each) for each in range(count)):
        if len(members) > 1:
            block = links[np.ix_(members, members)]
            inverse = np.linalg.pinv(np.diag(block.sum(axis=1)) - block, 1e-10)
            covariance[np.ix_(members, members)] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


def share_prior(covariance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The log density of the spatial share, up to a constant. Two thirds lie below one half."""
    excess = np.array([value - 1 for value in np.linalg.eigvalsh(covariance) if value > 1e-9])

    def distance(share: Any) -> Any:
        steps = np.multiply.outer(share, excess)
        return np.sqrt((steps - np.log1p(steps)).sum(axis=-1))

    half, whole = distance(0.5), distance(1.0)
    rate = optimize.brentq(lambda r: np.expm1(-r * half) / np.expm1(-r * whole) - 2 / 3, -5, 5.1)

    def log_density(share: np.ndarray) -> np.ndarray:
        slope = share * (excess**2 / (1 + np.multiply.outer(share, excess))).sum(axis=-1)
        return np.log(slope / distance(share)) - rate * distance(share)

    return log_density


def north_carolina(case: str) -> tuple[str, str, pd.DataFrame, pd.DataFrame]:
    """The family, the formula, a row for each county, and the matrix of neighbors."""
    import geopandas
    import libpysal

    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
    shapes, years = counties.geometry, "79" if case == "poisson" else "74"
    links = np.array([shapes.intersects(shape) for shape in shapes]) & ~np.eye(100, dtype=bool)
    size = counties[f"BIR{years}"].to_numpy(float)
    y, x = counties[f"SID{years}"] / size, counties[f"NWBIR{years}"] / size
    data = pd.DataFrame({"area": counties["NAME"], "y": y, "size": size, "x": x})
    if case == "gaussian":
        # Freeman and Tukey's root of the rate per 1,000, whose variance is known.
        roots = np.sqrt(1000 * y) + np.sqrt(1000 * (y + 1 / size))
        data = data.assign(y=roots, variance=1000 / size)
    if case == "islands":
        # The state is cut in two, three counties are set adrift, and every ninth is withheld.
        part = np.where(np.arange(100) % 33 == 5, np.arange(100), shapes.bounds["minx"] < -82)
        links &= part[:, None] == part
        data["y"] = y.mask(np.arange(100) % 9 == 5)
    formula = "y ~ 1" if case in ("binomial", "gaussian") else "y ~ x"
    neighbors = pd.DataFrame(1.0 * links, data["area"].to_numpy(), data["area"].to_numpy())
    return "binomial" if case == "islands" else case, formula, data, neighbors


class Target:
    """The posterior of log sd, logit phi, the coefficients, and white noise in the eigenbasis."""

    def __init__(self, case: str) -> None:
        self.family, formula, data, neighbors = north_carolina(case)
        self.areas, covariance = data["area"], structured_covariance(neighbors.to_numpy())
        values, self.vectors = np.linalg.eigh(covariance)
        self.excess, self.share_prior = np.maximum(values, 0) - 1, share_prior(covariance)
        # The force need not be exact, since the test of each move is.
        self.odds = np.linspace(-10, 10, 201)
        self.force = np.gradient(self.share_prior(expit(self.odds)), self.odds)
        self.x = np.c_[np.ones(100), data["x"] - data["x"].mean()][:, : 1 + ("x" in formula)]
        self.y, self.size = (
            data["y"].fillna(0).to_numpy(),
            (data["size"] * data["y"].notna()).values,
        )
        self.limit, self.level = 1.0, np.log(np.average(self.y, weights=self.size))
        if self.family == "gaussian":
            self.size = 1 / data["variance"].to_numpy()
            trust = 1 / (data["variance"] + data["variance"].median())
            self.level = np.average(self.y, weights=trust)
            self.limit = 4 * np.sqrt(np.average((self.y - self.level) ** 2, weights=trust))

    def at(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log density less the prior of phi, the force, and each area's mean outcome."""
        sd, phi, z = np.exp(point[:, :1]), expit(point[:, 1:2]), point[:, -100:]
        root = np.sqrt(1 + phi * self.excess)
        eta = self.level + point[:, 2:-100] @ self.x.T + (sd * root * z) @ self.vectors.T
        if self.family == "gaussian":
            mean, cumulant = eta, eta**2 / 2
        elif self.family == "poisson":
            mean = cumulant = np.exp(eta)
        else:
            mean, cumulant = expit(eta), np.log1p(np.exp(eta))
        score, rate = self.size * (self.y - mean), -np.log(0.01) / self.limit
        pull = sd * (score @ self.vectors)
        prior = np.log(sd * phi * (1 - phi)) - rate * sd
        value = (self.y * eta - cumulant) @ self.size - (z**2).sum(axis=1) / 2 + prior[:, 0]
        of_sd = (pull * root * z).sum(axis=1, keepdims=True) + 1 - rate * sd
        of_phi = (pull * z * self.excess / root).sum(axis=1, keepdims=True) * phi * (1 - phi) / 2
        of_phi += 1 - 2 * phi + np.interp(point[:, 1:2], self.odds, self.force)
        return value, np.c_[of_sd, of_phi, score @ self.x, pull * root - z], mean


def sample(case: str) -> pd.DataFrame:
    """Posterior summaries of each county, the variance and phi, with each mean's chain error."""
    target, rng = Target(case), np.random.default_rng(0)
    point = rng.normal(0, 0.1, (CHAINS, 102 + target.x.shape[1])) - np.eye(102 + len(target.x.T))[0]
    scales, length, kept = np.full(point.shape[1], 0.1), 0.1, []
    value, slope, mean = target.at(point)
    for step in range(-WARMUP, STEPS):
        first = rng.normal(size=point.shape)
        stride = length * scales * rng.uniform(0.3, 1.3, (CHAINS, 1))
        trial, momentum, force = point, first, slope
        with np.errstate(all="ignore"):
            for _ in range(LEAPS):
                momentum = momentum + stride * force / 2
                trial = trial + stride * momentum
                height, force, means = target.at(trial)
                momentum = momentum + stride * force / 2
            gain = target.share_prior(expit(trial[:, 1])) - target.share_prior(expit(point[:, 1]))
            gain += height - value + (first**2 - momentum**2).sum(axis=1) / 2
        # Where phi is lost in rounding, its density comes out infinite.
        moves = (np.log(rng.random(CHAINS)) < gain) & np.isfinite(gain)
        for old, new in ((point, trial), (value, height), (slope, force), (mean, means)):
            old[moves] = new[moves]
        if step < 0:
            length *= np.exp(0.5 * (moves.mean() - 0.9))
            scales = 0.9 * scales + 0.1 * point.std(axis=0)
        else:
            kept.append(np.c_[mean, np.exp(2 * point[:, 0]), expit(point[:, 1])].astype("float32"))
    draws = np.array(kept)
    by_chain, flat = draws.mean(axis=0, dtype=float), draws.reshape(-1, 102)
    summaries = {
        "estimate": by_chain.mean(axis=0),
        "sd": flat.std(axis=0, dtype=float),
        "lower": np.quantile(flat, 0.025, axis=0),
        "upper": np.quantile(flat, 0.975, axis=0),
        "chain_error": by_chain.std(axis=0, ddof=1) / np.sqrt(CHAINS),
    }
    return pd.DataFrame(
        {"case": case, "name": [*target.areas, "area_variance", "phi"], **summaries}
    )


if __name__ == "__main__":
    pd.concat(map(sample, CASES)).to_csv(FIGURES, index=False, float_format="%.5g")
