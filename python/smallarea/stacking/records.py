"""A survey as one table of units, which can be cut into folds and given new columns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import find_column
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Flags, Floats, Ints

FOLDS = 3
#: The names of our own columns, which no formula can clash with.
WEIGHT, HOUSEHOLD = "(weight)", "(household)"


@dataclass(frozen=True)
class Records:
    """The survey's records, or its persons if they have the response."""

    source: Survey
    frame: pd.DataFrame
    #: Each unit's record in `source`.
    records: Ints
    psu: str | None
    #: Each fold's survey is declared once, for all the candidates.
    _parts: dict[bytes | None, Survey] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(cls, survey: Survey, response: str) -> Records:
        frame, psu = survey.data, survey.psu
        records: Ints = np.arange(len(survey))
        if find_column(frame, response) is None and survey.is_of_persons(response):
            assert survey.persons is not None
            shared = frame.drop(columns=survey.persons.columns, errors="ignore").take(survey.home)
            frame = pd.concat([survey.persons, shared.reset_index(drop=True)], axis=1)
            records, psu = survey.home, psu or HOUSEHOLD
            frame[HOUSEHOLD] = np.argsort(survey.order)[records]
        weights = survey.weight_values[records]
        weights = weights if frame is survey.data else weights * survey.person_factors
        return cls(survey, frame.assign(**{WEIGHT: weights}), records, psu)

    @property
    def weights(self) -> Floats:
        return self.frame[WEIGHT].to_numpy()

    @property
    def areas(self) -> tuple[Codes, Ints]:
        return self.source.areas[0], self.source.areas[1][self.records]

    def assign(self, **columns: Any) -> Records:
        return replace(self, frame=self.frame.assign(**columns))

    def survey(self, kept: Flags | None = None) -> Survey:
        """With the new columns. The whole keeps all of its design, and a part its clusters."""
        key = None if kept is None else kept.tobytes()
        if key not in self._parts:
            self._parts[key] = self._declared(kept)
        return self._parts[key]

    def _declared(self, kept: Flags | None) -> Survey:
        source = self.source
        if kept is None and source.persons is None:
            return source.changed(data=self.frame)
        frame = self.frame if kept is None else self.frame[kept]
        frame = frame.assign(**{WEIGHT: frame[WEIGHT] * self.weights.sum() / frame[WEIGHT].sum()})
        return Survey(frame, WEIGHT, area=source.area, strata=source.strata, psu=self.psu)

    def folds(self, unsampled: float, seed: int) -> Ints:
        """Each unit's fold. An area's clusters are dealt out in turn, and never split.

        A share `unsampled` of the areas is held out whole, as that share of the census must be
        predicted with no sample.
        """
        rng, area = np.random.default_rng(seed), self.areas[1]
        cluster = self.source.sampling.cluster[self.records].astype(np.int64)
        clusters = cluster.max() + 1
        pairs, group = np.unique(
            area * clusters + rng.permutation(clusters)[cluster], return_inverse=True
        )
        home = pairs // clusters
        is_dealt = rng.random(home.max() + 1) >= unsampled
        turn = (np.arange(len(home)) - np.searchsorted(home, home)) * is_dealt[home]
        return ((rng.permutation(home.max() + 1)[home] + turn) % FOLDS)[group]
