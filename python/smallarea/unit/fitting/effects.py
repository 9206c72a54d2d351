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
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.unit.kernel import Draws, Population, Purpose, RandomTerm
from smallarea.unit.survey_design import SurveyDesign
from smallarea.unit.transforms import Transform

#: The areas' sampling rates join the model if their coefficient is this many standard errors.
INFORMATIVE_RATES = 2.5


@dataclass(frozen=True)
class RatedModel:
    """A `LatentModel` that has the areas' sampling rates as a last term, if they matter.

    Where the areas that were sampled most differ from the rest, their mean is no one else's.
    """

    model: LatentModel
    #: The fit behind the coefficients' design effect, if the design is complex.
    point: LatentFit | None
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
            point = model.fit(z) if design.is_complex else None
        return cls(model, point, terms, logs, np.average(logs**2, weights=1 / rates) ** 0.5)

    def draw(
        self, posterior: LatentPosterior, count: int, seed: int
    ) -> tuple[LatentDraws, Floats, Floats]:
        """Also what the rates add to each sampled area, and its deviation in any other."""
        widening = self.point.design_effect() if self.point else None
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

    @classmethod
    def fit(
        cls,
        x: Floats,
        z: Floats,
        design: SurveyDesign,
        rates: Floats,
        count: int,
        seed: int,
        **options: Any,
    ) -> EffectDraws:
        """`rates` are the areas' sampling fractions, and `options` are those of `LatentModel`."""
        is_gaussian = options.get("family", "gaussian") == "gaussian"
        residuals = design.residuals(x, z - options.get("offset", 0.0))
        weights, effects = design.levels(
            residuals / np.sqrt(options.get("relative_variances", 1.0))
        )
        rated = RatedModel.of(x, z, weights, effects, design, rates, **options)
        found, shifts, spread = rated.draw(rated.model.posterior(z), count, seed)
        (areas, *clusters), deviations = found.effects, np.zeros((count, 3))
        deviations[:, : len(effects)] = np.abs(np.hstack(found.roots)[..., 0])
        deviations[:, 0] = np.hypot(deviations[:, 0], spread)
        deviations[:, 2] = np.sqrt(found.residual_variance) * is_gaussian
        within = clusters[0][..., 0] if clusters else np.zeros((count, 0))
        return cls(design, seed, found.beta, areas[..., 0] + shifts, within, deviations)

    @property
    def variances(self) -> Floats:
        """The posterior means for areas, clusters and errors."""
        return np.mean(self.deviations**2, axis=0)

    @property
    def shrinkage(self) -> Floats:
        """By sampled area, the share of its effect's variance that its sample removes."""
        return np.clip(1 - divide(self.areas.var(axis=0), self.variances[0], 1.0), 0, 1)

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

    def draws(self, rows: Population, transform: Transform, groups: Any, **noise: Any) -> Draws:
        """`groups` is from `SurveyDesign.groups`. Without it, each unit is its own cluster."""
        area, cluster, unit = self.deviations.T
        new = Purpose.TRUE_EFFECTS.standardized(self.seed, rows.keys, len(area)) * area[:, None]
        effects = np.where(rows.sampled >= 0, self.areas[:, rows.sampled], new)
        if groups is None:
            unit = np.hypot(unit, cluster)
        else:
            noise["terms"] = [
                RandomTerm(groups[0], floats(self.clusters[:, groups[1]]), floats(cluster))
            ]
        beta = np.pad(self.beta, [(0, 0), (0, rows.x.shape[1] - self.beta.shape[1])])
        return Draws.of(transform, beta, effects, unit[:, None], seed=self.seed, **noise)
