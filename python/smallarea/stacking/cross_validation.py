"""The candidates' errors on parts of the survey that they did not see, and their weights."""

from __future__ import annotations

import itertools
import warnings

import numpy as np
import pandas as pd

from smallarea.indicators.kinds import Indicator
from smallarea.indicators.relative import weighted_measures
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError, SmallAreaWarning
from smallarea.stacking.candidates import Candidate, Question

#: The weights are averaged over a grid with this many steps from zero to one.
STEPS = 12


def held_out_errors(
    question: Question, candidates: list[Candidate], seed: int
) -> dict[str, Floats]:
    """By scoring indicator: a row for each area of each fold, and a column for each candidate.

    An error is times the root of its cell's effective size. It is NaN where a fit failed.
    """
    records, (areas, area) = question.records, question.records.areas
    scorers = list({each.label: each for each in question.scored_by}.values())
    fold, found = records.folds(question.unsampled, seed), dict[str, list[Floats]]()
    for held in (fold == each for each in np.unique(fold) if (fold != each).any()):
        weights = records.weights * held * records.weights.sum() / (records.weights @ held or 1.0)
        sizes = divide(np.bincount(area, weights) ** 2, np.bincount(area, weights**2), 0.0)
        tables = [_trial(each, scorers, ~held) for each in candidates]
        for scorer in scorers:
            for measure in weighted_measures(scorer, records.frame, "the survey", weights):
                predicted = np.full((len(areas), len(tables)), np.nan)
                for at, table in enumerate(tables):
                    rows = table[table["indicator"] == measure.name]
                    place = areas.find(rows["area"])
                    predicted[place[place >= 0], at] = rows["estimate"].to_numpy()[place >= 0]
                errors = predicted - measure.values(weights, area, len(areas))[:, None]
                errors = (errors * np.sqrt(sizes)[:, None])[sizes > 0]
                found.setdefault(scorer.label, []).append(errors[~np.isnan(errors).all(axis=1)])
    return {name: np.vstack(errors) for name, errors in found.items()}


def _trial(candidate: Candidate, scorers: list[Indicator], kept: np.ndarray) -> pd.DataFrame:
    """A part of the survey may be too thin for a method, or lack a category."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SmallAreaWarning)
        try:
            return pd.concat([result.table for result in candidate.prepare(scorers, kept)()])
        except InputError:
            return pd.DataFrame({"area": [], "indicator": [], "estimate": []})


def stacking_weights(errors: Floats) -> tuple[Floats, Floats]:
    """Each candidate's weight and its root mean squared error.

    The best weights of a few folds are mostly noise, so these are the mean of all weightings, each
    by its likelihood. Candidates that the folds cannot tell apart then share their weight.

    >>> errors = np.random.default_rng(0).normal(size=(400, 2)) * [1, 3]
    >>> stacking_weights(errors)[0].round(1).tolist()
    [0.9, 0.1]
    """
    weights, scores = np.zeros(errors.shape[1]), np.full(errors.shape[1], np.nan)
    tried = np.count_nonzero(~np.isnan(errors), axis=0)
    scored = np.flatnonzero(tried > tried.max() / 2)
    errors = errors[:, scored][~np.isnan(errors[:, scored]).any(axis=1)]
    if not errors.size or not errors.any():
        return np.eye(len(weights))[0], scores
    cuts = np.array([*itertools.combinations_with_replacement(range(STEPS + 1), len(scored) - 1)])
    grid = np.diff(cuts.reshape(max(len(cuts), 1), -1), prepend=0, append=STEPS, axis=1) / STEPS
    products = errors.T @ errors / len(errors)
    heights = -len(errors) / 2 * np.log(np.einsum("gi,ij,gj->g", grid, products, grid) + 1e-300)
    weights[scored] = np.average(grid, axis=0, weights=np.exp(heights - heights.max()))
    scores[scored] = np.sqrt(np.diag(products))
    return weights, scores
