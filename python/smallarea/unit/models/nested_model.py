"""The nested-error model, which `nested_error` and `empirical_best` share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.numerics.regression import coefficient_table
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import warn
from smallarea.runtime.work import Work
from smallarea.unit.best_prediction import best_prediction
from smallarea.unit.bootstrap import BootstrapModel
from smallarea.unit.census_part import CensusPart
from smallarea.unit.fitting.nested import NestedFit, NestedModel
from smallarea.unit.fitting.shape import Shape
from smallarea.unit.fitting.transform_choice import climb_power
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Pool, Population, Purpose
from smallarea.unit.prediction import BIN_WIDTH
from smallarea.unit.survey_design import HIDDEN_CLUSTERS
from smallarea.unit.tabulation import residual_table
from smallarea.unit.transforms import box_cox

#: The wild bootstrap sorts residuals into strata of about this size, and at most this many.
STRATUM_UNITS, STRATA = 100, 20
VarianceMethod = Literal["reml", "ml"]
BootstrapMethod = Literal["parametric", "wild"]


@dataclass(frozen=True, kw_only=True)
class NestedErrorModel(BootstrapModel):
    """``z = x'beta + u + e``, with a normal effect `u` for each area."""

    refits_are_brief = True
    design: NestedModel
    fit: NestedFit
    z: Floats
    #: Whether each replicate estimates its own Box-Cox power.
    free_power: bool = False
    #: For the wild bootstrap: the residuals with both signs, grouped in strata of the prediction,
    #: and the predictions at which the strata meet.
    wild: tuple[Floats, Ints, Floats] | None
    #: The simulated censuses behind an estimate with no closed form.
    draws: int = 0
    #: By sampled area, how far the unsampled units' effect lies from the whole area's.
    complement: Floats

    @classmethod
    def of(cls, inputs: Inputs, shape: Shape, is_wild: bool, **settings: Any) -> NestedErrorModel:
        sample, fit, design = inputs.sample, shape.fit, inputs.design
        complement = design.complement(shape.residuals, inputs.sampled_populations, fit.shrinkage)
        return cls(
            transform=shape.transform,
            seed=inputs.options.seed,
            is_normal=not is_wild,
            bins=(fit.beta, BIN_WIDTH * float(np.sqrt(fit.unit_variance))),
            extremes=(sample.y.min(), sample.y.max()),
            excess_noise=design.excess_noise(shape.residuals),
            cluster_noise=[design.cluster_noise(shape.residuals)],
            design=shape.nested,
            fit=fit,
            z=shape.z,
            wild=_strata(sample.x @ fit.beta, shape.residuals) if is_wild else None,
            complement=complement * inputs.keeps_sample,
            **settings,
        ).bootstrapped(inputs)

    def draw(self, rows: Population) -> list[Draws]:
        fit, pool = self.fit, None
        if self.wild is not None:
            strata = np.searchsorted(self.wild[2], np.einsum("ij,j->i", rows.x, fit.beta))
            pool = Pool.of(*self.wild[:2], strata)
        effects = Purpose.TRUE_EFFECTS.normals(self.seed, rows.keys, self.replicates)
        parameters = fit.beta, effects * np.sqrt(fit.area_variance), np.sqrt(fit.unit_variance)
        return [Draws.of(self.transform, *parameters, seed=self.seed, pool=pool)]

    def refit(self, z: Floats, work: Work) -> Arrays:
        powers = np.full(len(z), self.transform.power)
        if self.free_power:
            logs = np.log(self.transform.inverse(z) + self.transform.shift)
            powers = climb_power(self.design, logs, self.transform.power, 1e-3)
            z = box_cox(logs, powers[:, None])
        return vars(self.design.fit(z)) | {"powers": powers}

    def predict(
        self, part: CensusPart, indicators: list[UnitIndicator], observed: Floats
    ) -> Arrays:
        return best_prediction(self, self._predictive, part, indicators, observed, self.draws)

    def _predictive(self, rows: Population) -> tuple[Draws, Floats]:
        def stacked(name: str, at: Any = ..., synthetic: float = 1.0) -> Floats:
            first = np.asarray((vars(self.fit) | {"powers": self.transform.power})[name])[at]
            refits = [self.refits[name][:, at]] if self.refits else []
            return np.concatenate([[first, synthetic * first], *refits])

        effects, gamma = (
            stacked(name, rows.sampled, 0.0) * (rows.sampled >= 0)
            for name in ("effects", "shrinkage")
        )
        effects[0] += np.append(self.complement, 0.0)[rows.sampled]
        parameters = stacked("beta"), effects, np.sqrt(stacked("unit_variance"))[:, None]
        fits = Draws.of(self.transform, *parameters, powers=stacked("powers"), seed=self.seed)
        return fits, stacked("area_variance")[:, None] * (1 - gamma)

    def describe(self, inputs: Inputs, uncertainty: str, **parameters: Any) -> dict[str, Any]:
        """Arguments for `tabulate`."""
        sample, fit, design = inputs.sample, self.fit, self.design
        names, fitted = sample.predictors.names, sample.x @ fit.beta + fit.effects[sample.area]
        residuals = self.z - fitted
        if at_zero := bool(fit.area_variance == 0):
            warn(
                "The variance between areas is estimated as zero, so every estimate is synthetic. "
                "Nothing is rated reliable. sa.bayes_predict averages over that variance."
            )
            uncertainty += " The variance between areas is estimated as zero."
        if hidden := inputs.design.hides_clusters:
            uncertainty += HIDDEN_CLUSTERS
        spread = np.sqrt(fit.area_variance + divide(fit.unit_variance, design.sizes))
        gaps = design.area_means(residuals) + fit.effects
        return {
            "uncertainty": uncertainty,
            "complete": not (at_zero or hidden),
            "parameters": {
                "beta": pd.Series(fit.beta, index=names, name="beta"),
                "area_variance": float(fit.area_variance),
                "unit_variance": float(fit.unit_variance),
                "log_likelihood": float(fit.log_likelihood),
                "method": design.method,
                **parameters,
            },
            "details": {
                "coefficients": coefficient_table(names, fit.beta, design.covariance(fit)),
                "residuals": residual_table(sample, fitted, residuals / residuals.std()),
            },
            "by_area": {
                "shrinkage": inputs.of_sampled(fit.shrinkage, 0.0),
                "residual": inputs.of_sampled(gaps / spread, np.nan),
            },
        }


def _strata(fitted: Floats, residuals: Floats) -> tuple[Floats, Ints, Floats]:
    """Strata meet halfway between distinct predictions, so that equal ones stay together."""
    order = np.argsort(fitted, kind="stable")
    fitted, residuals = fitted[order], (residuals[order] - residuals.mean()) / residuals.std()
    least = max(STRATUM_UNITS, len(fitted) // STRATA)
    starts = [0]
    for start in np.flatnonzero(np.diff(fitted) > 1e-9 * np.abs(fitted).max()) + 1:
        if start - starts[-1] >= least and len(fitted) - start >= least // 2:
            starts.append(int(start))
    edges = np.array(starts[1:], dtype=np.intp)
    pools = [np.sort(np.append(piece, -piece)) for piece in np.split(residuals, edges)]
    offsets = 2 * np.array([*starts, len(fitted)])
    return np.concatenate(pools), offsets, (fitted[edges - 1] + fitted[edges]) / 2
