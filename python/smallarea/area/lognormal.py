"""An area's indicators as functions of its mean logarithm, if its values are lognormal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from smallarea.area.predictions import Fitted
from smallarea.area.scales import Log, RateScale, Scale
from smallarea.data.columns import plain_name
from smallarea.indicators.kinds import Indicator, Mean, Poverty, Quantile, Total
from smallarea.indicators.measures import Measure
from smallarea.results.factors import Factors
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, real_number


@dataclass(frozen=True, kw_only=True)
class Lognormal(Scale):
    """The scale on which an indicator is normal: the mean logarithm plus `offset`."""

    offset: Floats
    #: The derivative of `offset` by the logarithm of the variance within areas.
    elasticity: Floats

    def shifted(self, fitted: Fitted, freedom: Floats, line_error: float) -> Fitted:
        """The fit on this scale.

        Its MSE gains the errors of a variance of `freedom` degrees, and of the log poverty line.
        """
        logs = fitted.prediction
        of_spread = self._sensitivity(logs.mean) * np.sqrt(2 / freedom)
        mean, mse = logs.mean + self.offset, logs.mse + of_spread**2 + line_error
        wider = np.sqrt(mse / logs.mse)
        prediction = replace(
            logs,
            mean=mean,
            synthetic=logs.synthetic + self.offset,
            mse=mse,
            interval=logs.interval
            and tuple(mean + (end - logs.mean) * wider for end in logs.interval),
        )
        # The areas whose variance is the pooled one share its error.
        loadings = {"unit variance": of_spread * (freedom == freedom.max())}
        loadings |= {"line": np.full(len(mean), line_error**0.5)} if line_error else {}
        order = slice(None) if fitted.places is None else np.argsort(fitted.places)
        added = [Factors(each[order, None], source=name) for name, each in loadings.items()]
        return replace(fitted, prediction=prediction, shared=(*fitted.shared, *added))

    def _sensitivity(self, mean: Floats) -> Floats:
        return self.elasticity


@dataclass(frozen=True, kw_only=True)
class Amount(Lognormal, Log):
    """A mean or a quantile, or with `sizes` a total."""

    sizes: Any = 1.0

    @property
    def bounds(self) -> tuple[float, float]:
        return float(np.min((0.0 - self.shift) * self.sizes)), np.inf

    def inverse(self, values: Floats) -> Floats:
        return super().inverse(values) * self.sizes

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        first, second = super().moments(mean, variance)
        return first * self.sizes, second * self.sizes**2


@dataclass(frozen=True, kw_only=True)
class Shortfall(Lognormal, RateScale):
    """A Foster-Greer-Thorbecke measure, which falls as the mean logarithm rises."""

    line: float
    alpha: float
    spread: Floats

    is_falling = True

    def inverse(self, values: Floats) -> Floats:
        poor = ndtr((np.log(self.line + self.shift) - values) / self.spread)
        if not self.alpha:
            return poor
        nodes, weights = np.polynomial.legendre.leggauss(32)
        amounts = np.exp(values + self.spread * ndtri(poor * (nodes[:, None] + 1) / 2)) - self.shift
        return poor * (weights / 2 @ np.maximum(1 - amounts / self.line, 0) ** self.alpha)

    def _sensitivity(self, mean: Floats) -> Floats:
        return (np.log(self.line + self.shift) - mean) / 2


def lognormal_of(
    indicator: Indicator,
    measure: Measure,
    response: str,
    shift: float,
    within: Floats,
    sizes: Floats | None,
) -> Lognormal:
    """`within` is the variance of each area's logarithms, and `sizes` its population."""
    label, spread = indicator.label, np.sqrt(within)
    columns = list(map(plain_name, indicator.columns))
    if columns != [plain_name(response)] or indicator.size or indicator.unit == "person":
        raise InputError(
            f"'{label}' must read only the response '{response}', with no size= or unit=. "
            "For more, use empirical_best."
        )
    if isinstance(indicator, Total) and sizes is None:
        raise InputError(f"'{label}' needs the areas' populations: a census, with count= or size=.")
    if isinstance(indicator, Mean | Total):
        factor = sizes if isinstance(indicator, Total) else 1.0
        return Amount(shift=shift, offset=within / 2, elasticity=within / 2, sizes=factor)
    if isinstance(indicator, Quantile):
        offset = ndtri(indicator.q) * spread
        return Amount(shift=shift, offset=offset, elasticity=offset / 2)
    if isinstance(indicator, Poverty):
        given = [line.value for line in getattr(measure, "lines", ())] or [indicator.line]
        line, zero = real_number("line", given[0], low=1e-9 - shift), 0 * within
        return Shortfall(
            shift=shift,
            offset=zero,
            elasticity=zero,
            line=line,
            alpha=indicator.alpha,
            spread=spread,
        )
    raise InputError(
        f"log_eblup models only each area's level, so it cannot give '{label}'. It takes Mean, "
        "Total, Quantile and Poverty. For others, use empirical_best."
    )
