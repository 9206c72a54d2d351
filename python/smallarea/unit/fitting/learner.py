"""A machine learning model in place of the linear predictor (Krennmair and Schmid, 2022)."""

from __future__ import annotations

from typing import Any

import numpy as np

from smallarea.numerics.learners import Learner
from smallarea.runtime.arrays import Floats
from smallarea.unit.survey_design import SurveyDesign

FOLDS = 5
#: Surveys are small and noisy, so boosting takes short steps with shallow trees.
BOOSTING = {"kind": "boosting", "learning_rate": 0.06, "max_leaf_nodes": 6, "early_stopping": False}
#: The most that the predictions are stretched to fit the outcomes that they did not see.
STEEPEST = 1.25


def learner_of(given: Any, seed: int) -> Learner | None:
    return None if given is None else Learner.of(BOOSTING if given == "boosting" else given, seed)


def one_thread() -> Any:
    """A learner's own threads gain nothing on a survey, and fight ours over a census."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "openmp")


def cross_fitted(
    learner: Learner, x: Floats, z: Floats, effects: Floats, design: SurveyDesign, seed: int
) -> tuple[Learner, Floats, float]:
    """The learner fitted to `z` less `effects`, its out-of-fold predictions, and their slope.

    A fold holds whole clusters. Residuals from a model that saw them would be too small, and so
    would the area effects and the MSE that are made from them.
    """
    weights, target = design.shares * design.effective_sizes[design.area], z - effects
    weights = np.where(np.isclose(weights, 1.0), 1.0, weights)
    group = np.arange(len(z)) if design.cluster is None else design.cluster
    fold = np.random.default_rng(seed).permutation(group.max() + 1)[group] % FOLDS
    predictions, used = np.zeros(len(z)), weights > 0
    with one_thread():
        for held in (fold == each for each in np.unique(fold)):
            train = used & ~held
            fitted = learner.fit(x[train], target[train], weights[train])
            predictions[held] = fitted.predict(x[held])
        whole = learner.fit(x[used], target[used], weights[used])
    centered = predictions - np.average(predictions, weights=weights)
    slope = (weights * centered) @ target / (float(weights @ centered**2) or 1.0)
    return whole, predictions, float(np.clip(slope, 0, STEEPEST))
