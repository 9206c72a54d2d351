"""What proposes values for the recipients: each rank of neighbour, or each of several learners."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.hybrid.target import Target
from smallarea.numerics.features import Features
from smallarea.numerics.learners import Learner
from smallarea.numerics.nearest import DonorSearch, Neighborhoods, distinct_rows
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError
from smallarea.runtime.work import Work


@dataclass(frozen=True)
class Proposals:
    #: By distinct recipient, then rank or learner, then the target's column.
    values: Floats
    #: Each recipient's row of `values`.
    of_query: Ints
    found: Neighborhoods | None = None


@dataclass(frozen=True)
class Ranks:
    """The `k` nearest donors."""

    search: DonorSearch
    k: int
    ties: str
    values: Floats
    weights: Floats

    @property
    def names(self) -> list[Any]:
        return list(range(1, self.k + 1))

    def find(self, points: Floats, work: Work) -> Arrays:
        """The costly half of proposing, as plain arrays."""
        return self.search.neighborhoods(points, self.k, self.ties, work=work).packed()

    def propose(self, arrays: Arrays) -> Proposals:
        found = Neighborhoods.unpacked(arrays, self.search.cells(self.ties))
        return Proposals(found.means(self.values, self.weights), found.of_query, found)

    def held_out(self, blend: Floats, work: Work) -> tuple[Floats, float]:
        """What each donor would be given if it were not one, and how much of a unit's variance
        its neighbors' own chance puts into that."""
        each = np.arange(len(self.values))
        found = self.search.neighborhoods(self.search.donors, self.k, self.ties, (each, each), work)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(each), 4))
        means = found.means(np.hstack([self.values, signs]), self.weights)
        means = np.einsum("rkc,k->rc", means, blend)[found.of_query]
        return means[:, :-4], float(np.mean(means[:, -4:] ** 2))


@dataclass(frozen=True)
class Ensemble:
    """Learners fitted to the donors. They see numbers as they are, and categories one-hot."""

    names: list[Any]
    learners: list[Learner]
    #: The number of categories of each feature, or 0 for a number.
    levels: list[int]
    target: Target
    donors: Floats
    values: Floats
    weights: Floats
    fold: Ints
    fitted: list[Any]

    @classmethod
    def fit(
        cls,
        learners: list[Learner],
        features: Features,
        target: Target,
        donors: tuple[Floats, Floats, Ints],
    ) -> Ensemble:
        """`donors` is their values, weights and folds."""
        names = [learner.name for learner in learners]
        labels = [f"{n} {at + 1}" if names.count(n) > 1 else n for at, n in enumerate(names)]
        levels = [len(part.categories or ()) for part in features.parts]
        ensemble = cls(labels, learners, levels, target, features.donors(), *donors, [])
        ensemble.fitted.extend(ensemble._fit(np.ones(len(ensemble.donors), dtype=bool)))
        return ensemble

    def find(self, points: Floats, work: Work) -> Arrays:
        firsts, of_query = distinct_rows(points)
        return {"values": self._predict(self.fitted, points[firsts]), "of_query": of_query}

    def propose(self, arrays: Arrays) -> Proposals:
        return Proposals(arrays["values"], arrays["of_query"])

    def held_out(self, blend: Floats, work: Work) -> tuple[Floats, float]:
        """What each donor is given by learners fitted without its fold, whose noise is a bias."""
        values = np.empty((len(self.values), len(self.names), self.target.width))
        for fold in np.unique(self.fold):
            out = self.fold == fold
            values[out] = self._predict(self._fit(~out), self.donors[out])
        return np.einsum("rkc,k->rc", values, blend), 0.0

    def _matrix(self, points: Floats) -> Floats:
        columns = [
            values[:, None] == np.arange(levels) if levels else values
            for values, levels in zip(points.T, self.levels, strict=True)
        ]
        return floats(np.column_stack(columns))

    def _fit(self, used: Any) -> list[Any]:
        """For each learner: a classifier, a constant, or a list with a regressor a column."""
        matrix, values = self._matrix(self.donors[used]), self.values[used]
        weights = self.weights[used] / self.weights[used].mean()
        classes = values[:, 0] if self.target.categories is None else values.argmax(axis=1)
        fitted: list[Any] = []
        for learner in self.learners:
            if not np.ptp(values, axis=0).any():
                fitted.append(values[0])
            elif learner.is_classifier:
                fitted.append(learner.fit(matrix, classes.astype(int), weights))
            else:
                fitted.append([learner.fit(matrix, y, weights) for y in values.T])
        return fitted

    def _predict(self, fitted: list[Any], points: Floats) -> Floats:
        matrix, target = self._matrix(points), self.target
        values = np.zeros((len(points), len(fitted), target.width))
        for at, model in enumerate(fitted):
            if isinstance(model, np.ndarray):
                values[:, at] = model
            elif isinstance(model, list):
                values[:, at] = np.column_stack([one.predict(matrix) for one in model])
            else:
                values[:, at] = model.probabilities(matrix, max(target.width, 2))[
                    :, -target.width :
                ]
        values = np.clip(values, target.low, target.high)
        if target.categories is None:
            return values
        return divide(values, values.sum(axis=2, keepdims=True), self.values.mean(axis=0))


def read_learners(given: Sequence[Any], target: Target, seed: int) -> list[Learner]:
    if not isinstance(given, list | tuple) or not given:
        raise InputError("learners= must be a list, such as ['linear', 'random_forest'].")
    learners = [Learner.of(each, seed) for each in given]
    for learner in learners:
        if learner.is_classifier and not target.is_flag:
            raise InputError(
                f"The learner '{learner.name}' is a classifier, but '{target.name}' is a number. "
                f"Use a regressor, or write C({target.name}) if its values are categories."
            )
    return learners
