"""The sampling variances of many statistics at once, by linearization or from replicates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from smallarea.calibration.solver import replicate, warn_unmet
from smallarea.data.sampling import CANCELED
from smallarea.data.survey import Survey
from smallarea.numerics.regression import pseudo_inverse
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, counted
from smallarea.runtime.executors import spans
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work

#: The most entries of a dense table of coefficients by statistics that are held at once.
BLOCK_ENTRIES = 4_000_000
REPLICATES_PER_CHUNK = 25

#: Statistics as a function of the records' weights.
Statistics = Callable[[Floats], Floats]
VarianceMethod = Literal["auto", "linearization", "replicates", "poisson"]


@dataclass(frozen=True)
class Influence:
    """The derivative of each statistic (a column) by each record's weight (a row).

    It is ``own + shared @ loadings``: a record bears on its own area, and on all the others only
    through a few coefficients, so records by areas is never dense.
    """

    own: sparse.csr_array
    shared: sparse.csr_array | None = None
    loadings: sparse.csc_array | None = None

    @classmethod
    def within(
        cls, values: Floats, record: Ints, domain: Ints, shape: tuple[int, int]
    ) -> Influence:
        return cls(sparse.csr_array((values, (record, domain)), shape=shape))

    def combined(self, matrix: sparse.sparray) -> Influence:
        """That of ``statistics @ matrix``."""
        loadings = None if self.loadings is None else (self.loadings @ matrix).tocsc()
        return Influence((self.own @ matrix).tocsr(), self.shared, loadings)

    def __call__(self, weights: Floats) -> Floats:
        """The linear stand-ins for the statistics, under other weights."""
        totals = weights @ self.own
        return totals if self.shared is None else totals + (weights @ self.shared) @ self.loadings


@dataclass(frozen=True)
class Variances:
    """A survey, and the way that its variances are to be found."""

    survey: Survey
    method: str
    resources: Resources

    @classmethod
    def of(cls, survey: Survey, method: str, resources: Resources) -> Variances:
        if method == "auto":
            method = "linearization" if survey.replicates is None else "replicates"
        if method == "replicates" and survey.replicates is None:
            raise InputError(
                "The survey has no replicates. Name their columns with Survey(..., replicates=...)"
                " or make them with survey.jackknife()."
            )
        if method == "poisson":
            _require_poisson(survey)
        return cls(survey, method, resources)

    @property
    def degrees_of_freedom(self) -> int:
        if self.method == "replicates" and self.survey.replicates is not None:
            return self.survey.replicates.degrees_of_freedom
        return self.survey.sampling.degrees_of_freedom

    @property
    def unsampled(self) -> Floats:
        """Each record's finite population correction."""
        if self.method == "poisson":
            return 1 - divide(1, self.survey.weight_values, 1.0)
        sampling = self.survey.sampling
        return sampling.unsampled[sampling.stratum][sampling.cluster]

    def linear(self, influences: Sequence[Influence]) -> list[Floats]:
        if self.method == "replicates":
            return self.replicated(influences)
        if self.method == "poisson":
            return [_poisson(self.survey.weight_values, each) for each in influences]
        return [_linearized(self.survey, each) for each in influences]

    def replicated(self, statistics: Sequence[Statistics]) -> list[Floats]:
        """From the survey's replicates, or else its jackknife. Each replicate is recalibrated."""
        survey = self.survey if self.survey.replicates else self.survey.jackknife()
        assert survey.replicates is not None
        estimates = [statistic(survey.weight_values) for statistic in statistics]
        chunks = spans(len(survey.replicates), REPLICATES_PER_CHUNK)
        shared = (survey, statistics, np.concatenate(estimates))
        parts = self.resources.run(_deviations, shared, chunks, "Replicates")
        warn_unmet(sum(int(part["unmet"][0]) for part in parts), len(survey.replicates))
        plain, scaled, squares = sum(part["sums"] for part in parts) + np.zeros((3, 1))
        if survey.replicates.about_mean:
            center = plain / len(survey.replicates)
            squares = squares - 2 * center * scaled + center**2 * survey.replicates.scales.sum()
        return np.split(np.maximum(squares, 0), np.cumsum([len(e) for e in estimates])[:-1])

    def describe(self) -> str:
        survey = self.survey
        if self.method == "poisson":
            return "Poisson sampling, with each weight the inverse of a probability"
        if self.method == "replicates" and survey.replicates is not None:
            kind = "jackknife" if survey.replicates.supplied is None else "supplied"
            text = counted(len(survey.replicates), f"{kind} replicate")
            return text + ", each recalibrated" * bool(survey.calibrations)
        features = {
            "strata": survey.strata,
            "first-stage clusters": survey.psu,
            "the finite population correction": survey.fpc,
            "calibration": survey.calibrations,
        }
        used = ["weights", *(name for name, present in features.items() if present)]
        text = f"Taylor linearization, allowing for {', '.join(used)}"
        sampling = survey.sampling
        if lonely := int(((sampling.sampled == 1) & (sampling.unsampled > 0)).sum()):
            strata = counted(lonely, "stratum", "strata")
            text += f" ({strata} with one cluster measured from zero, which overstates it)"
        return text


def _require_poisson(survey: Survey) -> None:
    if survey.psu or survey.fpc or survey.calibrations:
        raise InputError(
            "variance='poisson' takes records as drawn one by one with their weights alone, so "
            "it cannot allow for psu=, fpc= or calibration. Use variance='linearization'."
        )
    weights = survey.weight_values
    if ((weights > 0) & (weights < 1)).any() or weights.max() == 1:
        raise InputError(
            "variance='poisson' needs weights that are inverse probabilities: none below 1, and "
            "not all 1. Use variance='linearization'."
        )


def _deviations(shared: tuple[Survey, Any, Floats], chunk: range, work: Work) -> Arrays:
    survey, statistics, estimates = shared
    replicates = survey.replicates
    assert replicates is not None
    sums, unmet = np.zeros((3, len(estimates))), 0
    for index in chunk:
        (weights, met), scale = replicate(survey, index), replicates.scales[index]
        unmet += not met
        deviation = np.concatenate([statistic(weights) for statistic in statistics]) - estimates
        # A replicate that empties a domain says nothing about it.
        deviation[~np.isfinite(deviation)] = 0
        sums += [deviation, scale * deviation, scale * deviation**2]
        work.advance(1)
    return {"sums": sums, "unmet": np.array([unmet])}


def _scaled(matrix: Any, by_row: Floats) -> sparse.csr_array:
    return sparse.diags_array(by_row, format="csr") @ matrix


def _poisson(weights: Floats, influence: Influence) -> Floats:
    factor, own, shared = weights * (weights - 1), influence.own, influence.shared
    variance = factor @ (own * own)
    if shared is None:
        return variance
    weighted, loadings = _scaled(shared, factor).T, influence.loadings
    reach = 2 * (weighted @ own) + (weighted @ shared) @ loadings
    return np.maximum(variance + (loadings * reach).sum(axis=0), 0)


def _linearized(survey: Survey, influence: Influence) -> Floats:
    """Calibration replaces the influence by its residual (Deville and Särndal, 1992).

    The residuals are dense, so their variance is expanded into that of the sparse part, that of
    the few shared columns, and the covariance of the two.
    """
    sampling, final = survey.sampling, survey.weight_values
    terms = _scaled(influence.own, final)
    variance = sampling.variance(terms)
    blocks = [] if influence.shared is None else [(influence.shared, final)]
    regressions = []
    for step in reversed(survey.calibrations):
        carried = [step.before * divide(after, step.after, 1.0) for _, after in blocks]
        crossed = [_scaled(step.matrix, c).T @ b for c, (b, _) in zip(carried, blocks, strict=True)]
        own = _scaled(step.matrix, step.before * divide(final, step.after, 1.0)).T @ influence.own
        gram = (_scaled(step.matrix, step.before).T @ step.matrix).toarray()
        regressions.append((pseudo_inverse(gram), own.tocsc(), crossed))
        blocks.append((step.matrix, step.after))
    if not blocks:
        return variance
    shared = sparse.hstack([_scaled(*block) for block in blocks], format="csr")
    among, terms = sampling.covariance(shared, shared), terms.tocsc()
    for span in spans(len(variance), max(BLOCK_ENTRIES // shared.shape[1], 1)):
        at = slice(span.start, span.stop)
        parts = [] if influence.loadings is None else [influence.loadings[:, at].toarray()]
        for inverse, own, crossed in regressions:
            earlier = sum(cross @ part for cross, part in zip(crossed, parts, strict=True))
            parts.append(-inverse @ (own[:, at].toarray() + earlier))
        loadings = np.vstack(parts)
        apart = variance[at] + (loadings * (among @ loadings)).sum(axis=0)
        whole = apart + 2 * (loadings * sampling.covariance(shared, terms[:, at])).sum(axis=0)
        variance[at] = np.where(whole > CANCELED * apart, whole, 0.0)
    return variance
