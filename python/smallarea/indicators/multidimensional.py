"""Disadvantage in several dimensions at once (Alkire and Foster, 2011)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.indicators.compound import Compound, as_part, chosen_figures, columns_of
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.lines import OfMedian
from smallarea.indicators.measures import Measure
from smallarea.runtime.arrays import Flags, Floats, floats
from smallarea.runtime.errors import InputError, alternatives, listing, real_number

USUAL_FIGURES = ("headcount", "intensity", "adjusted_headcount", "sum_score", "contribution")
FIGURES = (*USUAL_FIGURES, "censored_headcount")
#: Three ninths must reach a cutoff of one third.
SLACK = 1e-9


@dataclass(frozen=True)
class Multidimensional(Compound):
    """Poverty as a weighted count of deprivations, grouped in domains.

    Parameters
    ----------
    domains : dict or list
        Each domain's deprivations: columns of zeros and ones, or yes-or-no indicators such as
        ``Poverty("income", 400)``. In a plain list, each deprivation is a domain of its own.
    cutoff : float
        A record is poor if its score, from 0 to 1, is at least this.
    weights : dict, optional
        Every domain's relative weight. By default they are equal.
    indicator_weights : dict, optional
        Relative weights within a domain, by column or by indicator name. Any other has weight 1.
    figures : str or list of str
        From "headcount", "intensity", "adjusted_headcount", "sum_score", "contribution" (one for
        each domain) and "censored_headcount" (one for each deprivation).

    Examples
    --------
    Two of four people are poor, with scores of 1 and 1/2.

    >>> import smallarea as sa
    >>> people = sa.Survey({"ill": [1, 1, 0, 0], "jobless": [1, 0, 0, 0]})
    >>> index = sa.Multidimensional(["ill", "jobless"], cutoff=0.5)
    >>> sa.direct(people, index).table["estimate"].tolist()[:3]
    [0.5, 0.75, 0.375]
    """

    domains: Mapping[str, Sequence[str | Indicator] | str | Indicator] | Sequence[str | Indicator]
    cutoff: float = 1 / 3
    weights: Mapping[str, float] | None = None
    indicator_weights: Mapping[str, float] | None = None
    figures: str | Sequence[str] = USUAL_FIGURES

    def __post_init__(self) -> None:
        if real_number("cutoff", self.cutoff, 0, 1) == 0:
            raise InputError(
                "cutoff=0 would make everyone poor. For any deprivation at all, use a small number."
            )
        chosen_figures(self.figures, FIGURES)
        self._shares()

    @property
    def columns(self) -> list[str]:
        return columns_of([part for parts in self._parts().values() for part in parts])

    def identify(self, frame: pd.DataFrame, where: str) -> Flags:
        return self._poor(self._scores(self._deprived(frame, where)))

    def with_lines(self, line_of: Callable[[str, OfMedian], float]) -> Indicator:
        listed = self._parts().items()
        return replace(self, domains={k: [p.with_lines(line_of) for p in v] for k, v in listed})

    def _parts(self) -> dict[str, list[Indicator]]:
        owner, given = "Multidimensional", self.domains
        if isinstance(given, Mapping):
            listed = {k: v if isinstance(v, list | tuple) else [v] for k, v in given.items()}
            parts = {str(k): [as_part(part, owner) for part in v] for k, v in listed.items()}
            every = [part for members in parts.values() for part in members]
        else:
            every = [
                as_part(p, owner) for p in (given if isinstance(given, list | tuple) else [given])
            ]
            parts = {part.label: [part] for part in every}
        if not parts or not all(parts.values()):
            raise InputError("Multidimensional needs domains, each with at least one deprivation.")
        if (labels := pd.Index([part.label for part in every])).has_duplicates:
            twice = listing(labels[labels.duplicated()].unique())
            raise InputError(f"Multidimensional counts {twice} more than once. List each once.")
        return parts

    def _shares(self) -> dict[str, Floats]:
        """By domain, its deprivations' weights. Together they sum to one."""
        parts = self._parts()
        labels = [part.label for members in parts.values() for part in members]
        inner = _checked("indicator_weights", self.indicator_weights or {}, labels)
        outer = _checked("weights", self.weights or dict.fromkeys(parts, 1), list(parts))
        if missing := [name for name in parts if name not in outer]:
            raise InputError(
                f"weights= must give every domain a weight, but lacks {listing(missing)}."
            )
        shares = {}
        for name, members in parts.items():
            relative = floats([inner.get(part.label, 1) for part in members])
            shares[name] = relative / relative.sum() * outer[name] / sum(outer.values())
        return shares

    def _deprived(self, frame: pd.DataFrame, where: str) -> dict[str, Flags]:
        """By domain, a row a deprivation."""
        return {
            name: np.array([part.identify(frame, where) for part in members])
            for name, members in self._parts().items()
        }

    def _scores(self, deprived: dict[str, Flags]) -> dict[str, Floats]:
        return {name: shares @ deprived[name] for name, shares in self._shares().items()}

    def _poor(self, scores: dict[str, Floats]) -> Flags:
        total = np.sum(list(scores.values()), axis=0)
        return (total >= self.cutoff - SLACK) & (total > 0)

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        deprived = self._deprived(frame, where)
        scores = self._scores(deprived)
        poor, score = self._poor(scores), np.minimum(np.sum(list(scores.values()), axis=0), 1)
        censored, most = poor * score, float(len(scores))
        measures = []
        for figure in chosen_figures(self.figures, FIGURES):
            if figure == "contribution":
                measures += [
                    self._figure(f"{figure}={name}", poor * part, censored)
                    for name, part in scores.items()
                ]
            elif figure == "censored_headcount":
                measures += [
                    self._figure(f"{figure}={part.label}", poor & flags)
                    for name, members in self._parts().items()
                    for part, flags in zip(members, deprived[name], strict=True)
                ]
            elif figure == "intensity":
                measures.append(self._figure(figure, censored, poor, (self.cutoff - SLACK, 1.0)))
            elif figure == "sum_score":
                measures.append(self._figure(figure, most * score, bounds=(0.0, most)))
            else:
                measures.append(self._figure(figure, poor if figure == "headcount" else censored))
        return self._named(measures)


def _checked(option: str, weights: Mapping[str, float], known: list[str]) -> dict[str, float]:
    if not isinstance(weights, Mapping):
        raise InputError(f"Give {option}= by name, as in {{'{known[0]}': 2}}, not {weights!r}.")
    for name, weight in weights.items():
        if str(name) not in known:
            raise InputError(
                f"{option}= names '{name}', which is not used. {alternatives(name, known)}"
            )
        if real_number(f"The weight of '{name}'", weight, low=0) == 0:
            raise InputError(
                f"The weight of '{name}' is zero. Leave it out of the domains instead."
            )
    return {str(name): float(weight) for name, weight in weights.items()}
