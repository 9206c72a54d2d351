"""The posterior of coefficients and effects, with the variance parameters integrated out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smallarea.numerics.latent.effects import Effect
from smallarea.numerics.latent.fit import LatentFit, fit_gaussian
from smallarea.numerics.latent.integration import integrate
from smallarea.numerics.latent.likelihoods import Conditional, Counts, Gaussian, Sites
from smallarea.numerics.latent.marginals import Marginals
from smallarea.numerics.latent.sandwich import score_variance, whitener
from smallarea.numerics.latent.search import curvature, minimize
from smallarea.runtime.arrays import Floats, floats
from smallarea.runtime.errors import InputError

#: No free parameter goes further from zero, so that its exponential is an ordinary number.
FURTHEST = 25.0
#: The lightest nodes are dropped, up to this total weight.
NEGLIGIBLE = 2e-4
#: A node is dear if it works through more records and variables than this.
DEAR = 20_000
#: Of expectation propagation: at a node, and where its gradient is differenced.
LOOSE, TIGHT = 1e-2, 1e-5
NOT_FOUND = "The model's posterior cannot be found. Use fewer terms or effects."


@dataclass(frozen=True)
class LatentDraws:
    """Joint draws, on the first axis of each array. Lists have an item for each effect."""

    beta: Floats
    #: Draws by groups by the effect's terms.
    effects: list[Floats]
    #: A new group's effect is its root times standard normals. A spatial root has two columns.
    roots: list[Floats]
    #: 1 unless it is a parameter.
    residual_variance: Floats


@dataclass(frozen=True)
class _Node:
    theta: Floats
    dispersion: float
    beta: Floats
    root: Floats
    variables: Floats
    #: In single precision, which is ample for a site and halves the memory.
    stored: tuple[np.ndarray, np.ndarray] | None
    #: Kept only with a record or so for each group, where they are small and will be wanted.
    moments: list[Floats] | None

    @classmethod
    def of(cls, theta: Floats, found: Conditional) -> _Node:
        (beta, root), (precision, linear) = found.normal.coefficients(), found.sites
        stored = (precision.astype("f4"), linear.astype("f4")) if found.moments else None
        root, variables = root.reshape(len(beta), len(beta)), found.normal.effects()[0]
        moments = found.moments if len(linear) <= len(variables) else None
        return cls(theta, found.dispersion, beta, root, variables, stored, moments)

    @property
    def sites(self) -> Sites | None:
        return self.stored and (floats(self.stored[0]), floats(self.stored[1]))


@dataclass(frozen=True, eq=False)
class LatentPosterior:
    """A mixture of normals, with one at each node of an integral over the variance parameters."""

    likelihood: Gaussian | Counts
    nodes: list[_Node]
    weights: Floats

    @classmethod
    def of(cls, likelihood: Gaussian | Counts, coarse: bool = False) -> LatentPosterior:
        density = _Density(likelihood)
        count, first = len(density.start), density.objective(density.start)
        if not np.isfinite(first[0]):
            raise InputError(NOT_FOUND)
        values, vectors = curvature(density.objective, density.start, first[1], count, 0.1)
        inverse = vectors / values @ vectors.T
        mode = minimize(density.objective, density.start, inverse, 0.01, start=first)
        shape = curvature(density.objective, mode.point, mode.gradient, count, 0.05)
        records = len(likelihood.offset) * isinstance(likelihood, Counts)
        is_dear = coarse or records + len(likelihood.structure.copies) > DEAR
        weights = integrate(density.at_node, mode.point, *shape, is_dear)
        order = np.argsort(weights, kind="stable")
        kept = np.sort(order[np.cumsum(weights[order]) > NEGLIGIBLE])
        nodes = [node for at in kept if (node := density.nodes[at])]
        return cls(likelihood, nodes, weights[kept] / weights[kept].sum())

    @classmethod
    def given(cls, fit: LatentFit) -> LatentPosterior:
        """With the effects' variances fixed at their estimates, as in empirical best prediction."""
        if (found := fit.likelihood.conditional(fit.theta, fit.sites, LOOSE)) is None:
            raise InputError(NOT_FOUND)
        return cls(fit.likelihood, [_Node.of(fit.theta, found)], np.ones(1))

    @cached_property
    def _variances(self) -> Floats:
        """At each node, the mean of the factor that takes the kernel's variances to the user's."""
        of = self.likelihood
        found = np.array([node.dispersion for node in self.nodes]) * of.unit**2
        if isinstance(of, Gaussian) and not of.known:
            found *= of.freedom() / max(of.freedom() - 2, 1)
        return found

    @cached_property
    def _betas(self) -> Floats:
        of = self.likelihood
        return (
            of.center + of.unit * np.array([n.beta for n in self.nodes])
        ) @ of.structure.to_beta.T

    @property
    def beta(self) -> Floats:
        return self.weights @ self._betas

    @cached_property
    def effects(self) -> list[Floats]:
        """The mean of each effect, with a row for each group."""
        structure, weights = self.likelihood.structure, self.weights * self.likelihood.unit
        means = [np.zeros((len(at.variables), len(at.to_terms))) for at in structure.placements]
        for node, weight in zip(self.nodes, weights, strict=True):
            each = zip(means, structure.placements, structure.roots(node.theta), strict=True)
            for mean, place, root in each:
                mean += weight * node.variables[place.variables] @ root.T
        return means

    @property
    def covariance(self) -> Floats:
        """Of the coefficients."""
        roots = np.array([node.root for node in self.nodes]) @ self.likelihood.structure.to_beta.T
        within = np.einsum("n,nki,nkj->ij", self.weights * self._variances, roots, roots)
        gaps = self._betas - self.beta
        return within + (gaps.T * self.weights) @ gaps

    @property
    def residual_variance(self) -> float:
        return 1.0 if self.likelihood.known else float(self.weights @ self._variances)

    @cached_property
    def roots(self) -> list[Floats]:
        """Each effect's root, as in `LatentDraws`, at every node."""
        each = zip(*(self.likelihood.structure.roots(n.theta) for n in self.nodes), strict=True)
        return [np.sqrt(self._variances)[:, None, None] * np.array(roots) for roots in each]

    @property
    def covariances(self) -> list[Floats]:
        """The mean of each effect's covariance matrix."""
        return [np.einsum("n,nik,njk->ij", self.weights, root, root) for root in self.roots]

    def design_effect(self) -> Floats:
        """As `LatentFit`'s, at the heaviest node. It holds where a point fit would run away."""
        of, node = self.likelihood, self.nodes[np.argmax(self.weights)]
        found = of.conditional(node.theta, node.sites, np.inf)
        assert found is not None, "the integral has been there"
        normal, (precision, linear) = found.normal, found.sites
        scores = (linear - precision * (normal.predictor() + of.offset)) / found.dispersion**0.5
        root = whitener(of.structure, normal)
        return root @ score_variance(of.structure, normal, precision, scores) @ np.linalg.inv(root)

    def marginals(self) -> Marginals:
        """Of each record's linear predictor, without its offset."""
        of = self.likelihood
        moments = np.zeros((3, len(self.nodes), len(of.offset)))
        for at, node in enumerate(self.nodes):
            found = node.moments or _moments(of.conditional(node.theta, node.sites, np.inf))
            moments[: len(found), at] = found
        moments[0] *= of.unit
        moments[0] += of.structure.basis @ of.center - of.unit * of.offset
        moments[1] *= self._variances[:, None]
        return Marginals(self.weights, *moments)

    def draw(
        self, count: int, seed: int | Sequence[int], design_effect: Floats | None = None
    ) -> LatentDraws:
        """A `design_effect` widens the coefficients as a sandwich does."""
        rng, structure = np.random.default_rng(seed), self.likelihood.structure
        places = (np.arange(count) + rng.random()) / count
        chosen = rng.permutation(np.searchsorted(np.cumsum(self.weights)[:-1], places))
        shapes = [place.to_terms.shape for place in structure.placements]
        groups = [effect.count for effect in structure.effects]
        draws = LatentDraws(
            np.empty((count, len(structure.to_beta))),
            [
                np.empty((count, size, terms))
                for size, (terms, _) in zip(groups, shapes, strict=True)
            ],
            [np.empty((count, *shape)) for shape in shapes],
            np.ones(count),
        )
        stretch = None if design_effect is None else _stretch(design_effect, structure.to_beta)
        for at in np.unique(chosen):
            self._fill(draws, np.flatnonzero(chosen == at), self.nodes[at], rng, stretch)
        return replace(draws, beta=draws.beta @ structure.to_beta.T)

    def _fill(
        self,
        draws: LatentDraws,
        rows: np.ndarray,
        node: _Node,
        rng: np.random.Generator,
        stretch: Floats | None,
    ) -> None:
        of, count, terms = self.likelihood, len(rows), len(node.beta)
        normal, deviation = of.normal(node.theta, node.sites), np.full(count, of.unit)
        assert normal is not None, "the integral has been there"
        if isinstance(of, Gaussian) and not of.known:
            deviation *= np.sqrt(
                node.dispersion * of.freedom() / rng.chisquare(of.freedom(), count)
            )
            draws.residual_variance[rows] = deviation**2
        white = rng.standard_normal((terms, count))
        if stretch is not None:
            white = floats(np.linalg.solve(node.root.T, stretch @ node.root.T @ white))
        beta = of.center + of.unit * normal.coefficients()[0]
        draws.beta[rows] = beta + (deviation * white).T @ node.root
        mean, loadings = normal.effects()
        noise = normal.color(rng.standard_normal(len(mean) * count), count).reshape(-1, count)
        noise -= loadings.reshape(len(mean), terms) @ white
        variables = (of.unit * mean[:, None] + deviation * noise).T
        for at, root in enumerate(of.structure.roots(node.theta)):
            own = variables[:, of.structure.placements[at].variables]
            draws.effects[at][rows] = np.einsum("dgk,tk->dgt", own, root)
            draws.roots[at][rows] = deviation[:, None, None] * root


def _moments(found: Conditional | None) -> list[Floats]:
    assert found is not None, "the integral has been there"
    return found.moments or [found.normal.predictor(), found.normal.predictor_variances()]


def _stretch(design_effect: Floats, to_beta: Floats) -> Floats:
    """Its square root, for the coefficients of the basis.

    It never narrows them: a category with no case has no residuals, yet is far from certain.
    """
    values, vectors = np.linalg.eig(np.linalg.solve(to_beta, design_effect @ to_beta))
    return np.real(vectors * np.sqrt(np.maximum(values.real, 1)) @ np.linalg.inv(vectors))


class _Density:
    """The posterior of the free parameters."""

    def __init__(self, likelihood: Gaussian | Counts) -> None:
        self.likelihood, structure = likelihood, likelihood.structure
        self.parts = [
            (effect, place.parameters)
            for effect, place in zip(structure.effects, structure.placements, strict=True)
        ]
        self.nodes: list[_Node | None] = []
        self.latest: Sites | None = None
        # The factor is relative to the residual deviation, where there is one.
        total, deviations = 1.0, [0.4] * len(self.parts)
        if isinstance(likelihood, Gaussian):
            fit = fit_gaussian(likelihood, True, None)
            total = fit.dispersion**-0.5
            deviations = [max(np.abs(fit.theta[own]).max(), 0.1 * total) for _, own in self.parts]
            usual = [Effect.LIMIT] * len(self.parts)
        else:
            usual = [effect.LIMIT for effect in structure.effects]
        self.limits = [
            total * (limit if effect.limit is None else effect.limit / likelihood.unit)
            for effect, limit in zip(structure.effects, usual, strict=True)
        ]
        starts = zip(structure.effects, deviations, strict=True)
        self.start = np.array([x for effect, deviation in starts for x in effect.free(deviation)])

    def _prior(self, point: Floats) -> Floats:
        """The factor's entries, and then the log prior."""
        free, theta, log_prior = point.tolist(), [], 0.0
        for (effect, own), limit in zip(self.parts, self.limits, strict=True):
            theta += effect.factor(free[own])
            log_prior += effect.log_prior(free[own], limit)
        return np.array([*theta, log_prior])

    def _at(
        self, point: Floats, sites: Sites | None, tolerance: float
    ) -> tuple[Floats, Conditional] | None:
        if np.abs(point).max(initial=0) > FURTHEST:
            return None
        prior = self._prior(point)
        found = self.likelihood.conditional(prior[:-1], sites, tolerance)
        return None if found is None else (prior, found)

    def objective(self, point: Floats) -> tuple[float, Floats]:
        if not (pair := self._at(point, self.latest, TIGHT)):
            return np.inf, np.zeros(len(point))
        prior, found = pair
        self.latest = found.sites
        slopes = np.append(found.gradient()[self.likelihood.structure.entries], 1.0)
        moved = [self._prior(point + step) - prior for step in 1e-6 * np.eye(len(point))]
        gradient = np.reshape(moved, (len(point), len(prior))) @ slopes / 1e-6
        return -found.log_likelihood - prior[-1], -gradient

    def at_node(self, point: Floats, near: Sequence[int]) -> float:
        if not (pair := self._at(point, self._guess(near), LOOSE)):
            self.nodes.append(None)
            return -np.inf
        prior, found = pair
        self.nodes.append(_Node.of(prior[:-1], found))
        return found.log_likelihood + prior[-1]

    def _guess(self, near: Sequence[int]) -> Sites | None:
        """The neighbor's sites, moved as they were by a parallel step, which saves sweeps."""
        nodes = [self.nodes[at] for at in near] if self.nodes else [None]
        own, *step = (node.sites if node else None for node in nodes)
        if not own or not step or not all(step):
            return own or self.latest
        change = np.diff(floats(step), axis=0)[0]
        precision, linear = own + change * (change[0] > -own[0] / 2)
        return precision, linear
