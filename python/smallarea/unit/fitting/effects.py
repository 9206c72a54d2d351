"""Draws of the coefficients and of the area and cluster effects, given a survey."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.numerics.latent import (
    Effect,
    LatentDraws,
    LatentFit,
    LatentModel,
    LatentPosterior,
    SpatialEffect,
)
from smallarea.runtime.arrays import Flags, Floats, divide, floats
from smallarea.runtime.groups import run_sums
from smallarea.unit.fitting.size_law import SizeLaw
from smallarea.unit.kernel import Draws, Population, Purpose, RandomTerm
from smallarea.unit.survey_design import SurveyDesign
from smallarea.unit.transforms import Transform

#: The areas' sampling rates join the model if their coefficient is this many standard errors.
INFORMATIVE_RATES = 2.5
#: The range of a coefficient's design effect. A sandwich beyond it rests on a few odd records.
DESIGN_EFFECTS = (0.5, 2.5)
#: The least variance within clusters, as a share of the whole, that the search can tell from none.
LEAST_WITHIN = 0.0025


@dataclass(frozen=True)
class RatedModel:
    """A `LatentModel` that has the areas' sampling rates as a last term, if they matter.

    Where the areas that were sampled most differ from the rest, their mean is no one else's.
    """

    model: LatentModel
    #: Whether the coefficients have a design effect.
    is_complex: bool
    terms: int
    #: By sampled area, the last term. Then its deviation among all areas.
    logs: Floats
    deviation: float

    @classmethod
    def of(
        cls,
        x: Floats,
        z: Floats,
        weights: Floats,
        effects: Sequence[Effect | SpatialEffect],
        design: SurveyDesign,
        rates: Floats,
        **options: Any,
    ) -> RatedModel:
        logs = -np.log(rates)
        logs -= np.average(logs, weights=1 / rates)
        extra, terms = logs[design.area], x.shape[1]
        point: LatentFit | None = None
        if design.is_weighted and design.residuals(x, extra).std() > 1e-3 and len(logs) > terms + 5:
            model = LatentModel(np.column_stack([x, extra]), effects, weights=weights, **options)
            point = model.fit(z)
        if point is None or point.beta[-1] ** 2 < INFORMATIVE_RATES**2 * point.covariance[-1, -1]:
            model = LatentModel(x, effects, weights=weights, **options)
        deviation = np.average(logs**2, weights=1 / rates) ** 0.5
        return cls(model, design.is_complex, terms, logs, deviation)

    def draw(
        self, posterior: LatentPosterior, count: int, seed: int
    ) -> tuple[LatentDraws, Floats, Floats]:
        """Also what the rates add to each sampled area, and its deviation in any other."""
        widening = None
        if self.is_complex:
            values, vectors = np.linalg.eig(posterior.design_effect())
            values = np.clip(values.real, *DESIGN_EFFECTS)
            widening = np.real(vectors * values @ np.linalg.pinv(vectors))
        found = posterior.draw(count, [seed, Purpose.PARAMETERS], widening)
        # Centering the draws on the exact means rids the estimates of most simulation noise.
        pairs = zip([found.beta, *found.effects], [posterior.beta, *posterior.effects], strict=True)
        beta, *effects = (each - each.mean(axis=0) + mean for each, mean in pairs)
        slope = beta[:, self.terms :].sum(axis=1)
        found = replace(found, beta=beta[:, : self.terms], effects=effects)
        return found, slope[:, None] * self.logs, np.abs(slope) * self.deviation


@dataclass(frozen=True)
class EffectDraws:
    """Draws from the posterior of ``x @ beta + u + v``. Every array has a row a draw."""

    design: SurveyDesign
    seed: int
    beta: Floats
    #: A column for each sampled area, and for each sampled cluster.
    areas: Floats
    clusters: Floats
    #: The deviations of new areas, of new clusters and of the errors.
    deviations: Floats
    #: The mean effect of a new area.
    constant: Floats
    size_law: SizeLaw

    @classmethod
    def fit(
        cls,
        x: Floats,
        z: Floats,
        design: SurveyDesign,
        populations: Floats,
        count: int,
        seed: int,
        **options: Any,
    ) -> EffectDraws:
        """`populations` are those of the sampled areas, and `options` are for `LatentModel`."""
        is_gaussian = options.get("family", "gaussian") == "gaussian"
        varies = np.ptp(x - x[np.searchsorted(design.area, design.area)], axis=0) > 0
        if is_gaussian and design.cluster is not None and varies.any():
            return cls._with_marginal_slopes(
                x, varies, z, design, populations, count, seed, options
            )
        residuals = design.residuals(x, z - options.get("offset", 0.0))
        if is_gaussian and design.cluster is not None:
            z = z + _jitter(residuals, design)
        weights, effects = design.levels(
            residuals / np.sqrt(options.get("relative_variances", 1.0))
        )
        law = SizeLaw.fit(residuals, design, populations)
        if law.power:
            effects[0] = replace(effects[0], columns=law.scales(populations)[design.area, None])
        rates = np.bincount(design.area) / populations
        rated = RatedModel.of(x, z, weights, effects, design, rates, **options)
        posterior = rated.model.posterior(z, coarse=len(effects) > 1)
        found, shifts, spread = rated.draw(posterior, count, seed)
        (areas, *clusters), deviations = found.effects, np.zeros((count, 3))
        deviations[:, : len(effects)] = np.abs(np.hstack(found.roots)[..., 0])
        deviations[:, 0] = np.hypot(deviations[:, 0], spread)
        deviations[:, 2] = np.sqrt(found.residual_variance) * is_gaussian
        within = clusters[0][..., 0] if clusters else np.zeros((count, 0))
        areas = areas[..., 0] * law.scales(populations) + shifts
        # A unit is likelier to lie in a large cluster, and large clusters may differ from the rest.
        mean = (
            np.average(within.mean(axis=0)[design.cluster], weights=design.weights)
            if clusters
            else 0.0
        )
        drawn = found.beta, areas + mean, within - mean, deviations, np.full(count, mean)
        return cls(design, seed, *drawn, law)

    @classmethod
    def _with_marginal_slopes(
        cls,
        x: Floats,
        varies: Flags,
        z: Floats,
        design: SurveyDesign,
        populations: Floats,
        count: int,
        seed: int,
        options: dict[str, Any],
    ) -> EffectDraws:
        """The slopes of the terms that vary in an area come from a fit with no cluster effects.

        With them, only differences within clusters would count. Those may say little of a census:
        the members of a household share its income, whatever their schooling.
        """
        areas, weights = Effect(design.area, len(populations)), design.scaled(x, z)
        marginal = LatentModel(x, [areas], weights=weights, **options).fit(z)
        slopes, root = (
            marginal.beta[varies],
            np.linalg.cholesky(marginal.covariance[varies][:, varies]),
        )
        keys = np.arange(len(slopes), dtype=np.uint64)
        errors = Purpose.SLOPES.standardized(seed, keys, count) @ root.T
        others = x[:, ~varies] if (~varies).any() else np.ones((len(z), 1))
        options = options | {"offset": x[:, varies] @ slopes}
        found = cls.fit(others, z, design, populations, count, seed, **options)
        # A draw of the slopes moves the other coefficients and the effects as the fit would.
        means = np.column_stack([design.means(term) for term in x[:, varies].T])
        levels = others[np.searchsorted(design.area, np.arange(len(means)))]
        trust = np.sqrt(found.shrinkage + 0.01)[:, None]
        shared = np.linalg.lstsq(levels * trust, means * trust, rcond=None)[0]
        moves = errors @ (found.shrinkage[:, None] * (means - levels @ shared)).T
        beta, constant = np.zeros((count, len(varies))), found.beta - errors @ shared.T
        beta[:, varies], beta[:, ~varies] = (
            slopes + errors,
            constant[:, : np.count_nonzero(~varies)],
        )
        constant = constant[:, 0] * varies.all()
        areas = found.areas - moves + constant[:, None]
        return replace(found, beta=beta, areas=areas, constant=found.constant + constant)

    @property
    def variances(self) -> Floats:
        """The posterior means for areas, clusters and errors."""
        return np.mean(self.deviations**2, axis=0)

    @property
    def shrinkage(self) -> Floats:
        """By sampled area, the share of its effect's variance that its sample removes."""
        return np.clip(
            1 - divide(np.var(self.areas - self.constant[:, None], axis=0), self.variances[0], 1.0),
            0,
            1,
        )

    def cluster_noise(self) -> float:
        """As `SurveyDesign.cluster_noise`, for a census that lacks the clusters' codes."""
        cluster = self.design.cluster
        return (
            0.0
            if cluster is None
            else self.variances[1] * (np.bincount(cluster)[cluster].mean() - 1)
        )

    def fitted(self, x: Floats, *, with_clusters: bool = True) -> Floats:
        """Each sampled unit's mean linear predictor."""
        found = x @ self.beta.mean(axis=0) + self.areas.mean(axis=0)[self.design.area]
        if with_clusters and self.design.cluster is not None:
            found += self.clusters.mean(axis=0)[self.design.cluster]
        return found

    def of_unsampled(self, residuals: Floats, populations: Floats) -> EffectDraws:
        """For the units that were not sampled, who differ where the design is informative."""
        shift = self.design.complement(residuals, populations, self.shrinkage)
        return replace(self, areas=self.areas + shift)

    def rescaled(self, center: float, unit: float) -> EffectDraws:
        """For the linear predictor less `center`, over `unit`."""
        scaled = {name: getattr(self, name) / unit for name in ("beta", "clusters", "deviations")}
        moved = {name: (getattr(self, name) - center) / unit for name in ("areas", "constant")}
        return replace(self, **scaled, **moved)

    def draws(self, rows: Population, transform: Transform, groups: Any, **noise: Any) -> Draws:
        """`groups` is from `SurveyDesign.groups`. Without it, each unit is its own cluster."""
        area, cluster, unit = self.deviations.T
        new = Purpose.TRUE_EFFECTS.standardized(self.seed, rows.keys, len(area)) * area[:, None]
        new *= self.size_law.scales(run_sums(rows.counts * rows.sizes, rows.offsets))
        new += self.constant[:, None]
        effects = np.where(rows.sampled >= 0, self.areas[:, rows.sampled], new)
        if groups is None:
            unit = np.hypot(unit, cluster)
        else:
            noise["terms"] = [
                RandomTerm(groups[0], floats(self.clusters[:, groups[1]]), floats(cluster))
            ]
        beta = np.pad(self.beta, [(0, 0), (0, rows.x.shape[1] - self.beta.shape[1])])
        return Draws.of(transform, beta, effects, unit[:, None], seed=self.seed, **noise)


def _jitter(residuals: Floats, design: SurveyDesign) -> Any:
    """A little noise, where the units of each cluster have one value between them."""
    assert design.cluster is not None
    gaps = (
        residuals
        - (np.bincount(design.cluster, residuals) / np.bincount(design.cluster))[design.cluster]
    )
    lacking = LEAST_WITHIN * residuals.var() - gaps @ gaps / (len(gaps) - design.cluster.max() - 1)
    return np.random.default_rng(0).normal(0, np.sqrt(lacking), len(gaps)) if lacking > 0 else 0.0
