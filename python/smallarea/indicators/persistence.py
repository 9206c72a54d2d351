"""Poverty over the waves of a panel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.indicators.compound import Compound, as_part, chosen_figures, columns_of
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.lines import OfMedian
from smallarea.indicators.measures import Measure
from smallarea.runtime.arrays import Flags
from smallarea.runtime.errors import InputError, whole_number

FIGURES = ("chronic", "transient", "never", "entry", "exit")
PLACEHOLDER = "{wave}"


@dataclass(frozen=True)
class Persistence(Compound):
    """Who stays poor, who passes through poverty, and how fast people enter and leave it.

    The survey has one row a person, and a set of columns for each wave.

    Parameters
    ----------
    poverty : list, indicator or str
        Who is poor in each wave, in order of time: columns of zeros and ones, or indicators such
        as `Poverty` and `Multidimensional`. Or just one, with ``{wave}`` in its column names.
    waves : list, optional
        What replaces ``{wave}``, in order of time.
    chronic : int, optional
        The least number of waves in poverty that counts as chronic. By default, all of them.
    figures : str or list of str
        From the shares "chronic", "transient" and "never", and the rates "entry" and "exit" from
        one wave to the next, among those who could.

    Examples
    --------
    >>> import smallarea as sa
    >>> panel = sa.Survey({"income_1": [5, 5, 20, 20], "income_2": [5, 20, 20, 20]})
    >>> spells = sa.Persistence(sa.Poverty("income_{wave}", 10), waves=[1, 2])
    >>> sa.direct(panel, spells).table["estimate"].tolist()
    [0.25, 0.25, 0.5, 0.0, 0.5]
    """

    poverty: Sequence[str | Indicator] | Indicator | str
    waves: Sequence[int | str] | None = None
    chronic: int | None = None
    figures: str | Sequence[str] = FIGURES

    def __post_init__(self) -> None:
        chosen_figures(self.figures, FIGURES)
        count = len(self._parts())
        if count < 2:
            raise InputError(
                "Persistence needs at least two waves: a list with each wave's measure of poverty, "
                f"or one measure with {PLACEHOLDER} in its column names and a list of waves=."
            )
        if self.chronic is not None and whole_number("chronic", self.chronic, least=1) > count:
            raise InputError(f"chronic={self.chronic} is more than the panel's {count} waves.")

    @property
    def columns(self) -> list[str]:
        return columns_of(self._parts())

    def with_lines(self, line_of: Callable[[str, OfMedian], float]) -> Indicator:
        parts = [part.with_lines(line_of) for part in self._parts()]
        return replace(self, poverty=parts, waves=None)

    def _parts(self) -> list[Indicator]:
        given = self.poverty if isinstance(self.poverty, list | tuple) else [self.poverty]
        parts = [as_part(part, "Persistence") for part in given]
        if self.waves is None:
            return parts
        if len(parts) != 1 or not any(PLACEHOLDER in str(name) for name in parts[0].columns):
            raise InputError(
                f"waves= fills in {PLACEHOLDER} in the column names of one measure, as in "
                "sa.Poverty('income_{wave}', 400). A list of measures needs no waves=."
            )
        if isinstance(self.waves, str | int) or len(set(self.waves)) < len(self.waves):
            raise InputError(f"waves= must list each wave once, as in [1, 2], not {self.waves!r}.")
        return [_in_wave(parts[0], str(wave)) for wave in self.waves]

    def _history(self, frame: pd.DataFrame, where: str) -> Flags:
        """A row a wave."""
        return np.array([part.identify(frame, where) for part in self._parts()])

    def _measures(self, frame: pd.DataFrame, where: str) -> list[Measure]:
        poor = self._history(frame, where)
        spells, before, after = poor.sum(axis=0), poor[:-1], poor[1:]
        chronic = spells >= (self.chronic or len(poor))
        terms: dict[str, tuple[Any, Any]] = {
            "chronic": (chronic, 1.0),
            "transient": ((spells > 0) & ~chronic, 1.0),
            "never": (spells == 0, 1.0),
            "entry": ((~before & after).sum(axis=0), (~before).sum(axis=0)),
            "exit": ((before & ~after).sum(axis=0), before.sum(axis=0)),
        }
        figures = chosen_figures(self.figures, FIGURES)
        return self._named([self._figure(figure, *terms[figure]) for figure in figures])


def _in_wave(value: Any, wave: str) -> Any:
    if isinstance(value, str):
        return value.replace(PLACEHOLDER, wave)
    if isinstance(value, Indicator):
        filled = {each.name: _in_wave(getattr(value, each.name), wave) for each in fields(value)}
        return replace(value, **filled)
    if isinstance(value, Mapping):
        return {_in_wave(key, wave): _in_wave(item, wave) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_in_wave(item, wave) for item in value]
    return value
