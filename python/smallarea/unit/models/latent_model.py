"""Area and cluster effects drawn given the survey, for `empirical_best` and `logit_mixed`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import find_column
from smallarea.numerics.learners import Learner
from smallarea.numerics.regression import coefficient_table
from smallarea.runtime.arrays import Floats, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.groups import run_sums
from smallarea.unit.bootstrap import NO_MSE
from smallarea.unit.census_part import CensusPart
from smallarea.unit.fitting.calibration import held_to_rate
from smallarea.unit.fitting.effects import EffectDraws
from smallarea.unit.fitting.errors import LogLinearSpread
from smallarea.unit.fitting.learner import one_thread
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Pool, Population, Spread
from smallarea.unit.posterior_model import PosteriorModel
from smallarea.unit.prediction import Model
from smallarea.unit.survey_design import SurveyDesign
from smallarea.unit.transforms import Transform

#: A variance with a larger relative standard error than this is too loosely known to bootstrap.
LOOSE = 0.3
#: By default, a census is drawn until about this many values have been, up to this many times.
DRAWN_VALUES, MOST_DRAWS = 20_000_000, 1_000
#: A larger area is simulated from a systematic sample of this many of its units.
MOST_UNITS = 100_000
LOGIT = Transform("logit")


def draw_count(inputs: Inputs, indicators: list[UnitIndicator], replicates: int, draws: Any) -> int:
    """A small census takes more draws than were asked for, since they cost little."""
    if draws is None:
        most = MOST_DRAWS if all(each.summary for each in indicators) else 200
        draws = np.clip(DRAWN_VALUES / max(inputs.population.sum(), 1), 100, most)
    return max(replicates, int(draws), 2)


def outcome_effects(
    inputs: Inputs, y: Floats, design: SurveyDesign, count: int, seed: int
) -> EffectDraws:
    """The logit model of zeros and ones."""
    from scipy.special import expit

    x = inputs.sample.x
    effects = EffectDraws.fit(
        x, y, design, inputs.sampled_populations, count, seed, family="binomial"
    )
    effects = held_to_rate(effects, x, y)
    if not inputs.keeps_sample:
        return effects
    chance = expit(effects.fitted(x, with_clusters=False))
    # The step in log odds is no longer than at the mean slope, or a rare outcome would overshoot.
    slopes = design.means(chance * (1 - chance))
    slopes = np.maximum(slopes, np.mean(chance * (1 - chance)))[design.area]
    return effects.of_unsampled((y - chance) / slopes, inputs.sampled_populations)


@dataclass(frozen=True, kw_only=True)
class LatentUnitModel(PosteriorModel):
    """``z = f(x) + u + v + s(x) * e``, or for an outcome the log odds ``x'beta + u + v``."""

    effects: EffectDraws
    #: The standardized errors to resample, if they are not normal.
    pool: Floats | None = None
    spread: LogLinearSpread | None = None
    #: For a mass at zero, the logit model of any other value.
    nonzero: EffectDraws | None = None
    #: By draw, how much of an area's effect in that model is also in its amounts.
    coupling: Any = 0.0
    #: Its predictions follow the formula's terms, after a constant.
    learner: Learner | None = None
    #: A model whose published predictor gives the estimates, in place of the draws' mean.
    predictor: Model | None = None

    def populations(self, rows: Population) -> list[Draws]:
        has_codes = find_column(rows.frame, self.effects.design.column or "") is not None
        noise = [self.effects.cluster_noise() * (not has_codes)]
        return Model.populations(replace(self, cluster_noise=noise), rows)

    def extend(self, part: CensusPart) -> CensusPart:
        is_large = run_sums(part.rest.counts, part.rest.offsets).max() > MOST_UNITS
        if is_large and part.plan.simulates and self.predictor is None:
            part = part.thinned(np.full(len(part.areas), MOST_UNITS))
        if self.learner is None:
            return part
        with one_thread():
            found = self.learner.predict(part.rest.x)
        x = np.column_stack([part.rest.x, np.ones(len(found)), found])
        return replace(part, rest=replace(part.rest, x=x))

    def draw(self, rows: Population) -> list[Draws]:
        groups, noise = self.effects.design.groups(rows), dict[str, Any]()
        if self.pool is not None:
            noise["pool"] = Pool.of(self.pool)
        if self.spread is not None:
            _, cluster, unit = self.effects.variances
            cluster = cluster * (groups is None)
            logs = np.log((cluster + unit * self.spread.variances(rows.x)) / (cluster + unit))
            noise["spread"] = Spread(floats(logs[None]), np.ones((self.replicates, 1)), np.inf, 0.0)
        draws = self.effects.draws(rows, self.transform, groups, **noise)
        if self.nonzero is None:
            return [draws]
        nonzero = self.nonzero.draws(rows, LOGIT, groups)
        effects = floats(draws.effects + self.coupling[:, None] * nonzero.effects)
        return [replace(draws, effects=effects, nonzero=[nonzero])]

    def predict(
        self, part: CensusPart, indicators: list[UnitIndicator], observed: Floats
    ) -> Arrays:
        return {} if self.predictor is None else self.predictor.predict(part, indicators, observed)

    def uncertainty(self, assumed: str) -> str:
        if not self.has_mse:
            return NO_MSE
        return (
            f"The MSE and the interval come from {self.replicates:,} populations drawn given the "
            f"survey, each with its own coefficients, variances and effects. They assume "
            f"{assumed}, and that the census is exact."
        )

    def describe(self, inputs: Inputs, residuals: pd.DataFrame) -> dict[str, Any]:
        """Arguments for `tabulate`."""
        names, effects = inputs.sample.predictors.names, self.effects
        at = slice(len(names), None) if self.learner else slice(None)
        names, beta = ["Intercept", "learner"] if self.learner else names, effects.beta[:, at]
        parameters = {"beta": pd.Series(beta.mean(axis=0), names, name="beta")}
        kinds = ("area_variance", "cluster_variance", "unit_variance")
        parameters |= {k: float(v) for k, v in zip(kinds, effects.variances, strict=True) if v}
        details = {"coefficients": coefficient_table(names, beta.mean(axis=0), beta.var(axis=0))}
        if self.nonzero is not None:
            beta = self.nonzero.beta
            table = coefficient_table(
                inputs.sample.predictors.names, beta.mean(axis=0), beta.var(axis=0)
            )
            details["nonzero_coefficients"] = table
        return {
            "parameters": parameters | {"draws": self.replicates},
            "details": details | {"residuals": residuals},
            "by_area": {"shrinkage": inputs.of_sampled(effects.shrinkage, 0.0)},
        }
