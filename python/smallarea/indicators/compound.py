"""What indicators made from other indicators have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from smallarea.indicators.kinds import Indicator, Mean
from smallarea.indicators.measures import Bounds, Measure
from smallarea.runtime.errors import InputError, one_of, one_or_more


def as_part(part: Any, owner: str) -> Indicator:
    """A column of zeros and ones, or an indicator that says yes or no for each record."""
    if isinstance(part, str):
        return Mean(part, name=part)
    if not isinstance(part, Indicator):
        raise InputError(
            f"{owner} is made from columns of zeros and ones, or from indicators such as "
            f"sa.Poverty('income', 400), not from {part!r}."
        )
    if part.size or part.unit or part.skip_missing:
        raise InputError(f"Give size=, unit= and skip_missing= to {owner}, not to '{part.label}'.")
    return part


def columns_of(parts: Sequence[Indicator]) -> list[str]:
    return list(dict.fromkeys(name for part in parts for name in part.columns))


def chosen_figures(figures: str | Sequence[str], known: Sequence[str]) -> list[str]:
    names = one_or_more(figures)
    if not names:
        raise InputError(f"figures= needs at least one of {', '.join(known)}.")
    return [one_of("figures", name, known) for name in dict.fromkeys(names)]


@dataclass(frozen=True)
class Compound(Indicator):
    """Its figures are named ``label.figure``. A lone figure takes `name` as it is."""

    def _default_name(self) -> str:
        return type(self).__name__.lower()

    def _figure(
        self, figure: str, numerator: Any, denominator: Any = 1.0, bounds: Bounds = (0.0, 1.0)
    ) -> Measure:
        measure = self._ratio(numerator, denominator, bounds, f"{self.label}.{figure}")
        # Sample sizes then count only those whom the figure describes, such as the poor.
        return replace(measure, sizes=measure.sizes * (denominator > 0))

    def _named(self, measures: list[Measure]) -> list[Measure]:
        if self.name and len(measures) == 1:
            return [replace(measures[0], name=self.name)]
        return measures
