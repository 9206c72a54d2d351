"""The sampling variances of many statistics at once, by linearization or from replicates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse

from smallarea.calibration.solver import replicate, warn_unmet
from smallarea.data.sampling import CANCELED, Sampling, net_variance
from smallarea.data.survey import Survey
from smallarea.design import hidden_clusters
from smallarea.numerics.regression import pseudo_inverse
from smallarea.results.factors import Factors, one_each
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, counted
from smallarea.runtime.executors import spans
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work

#: The most entries of a dense table of coefficients by statistics that are held at once.
BLOCK_ENTRIES = 4_000_000
REPLICATES_PER_CHUNK = 25
#: The most that a result keeps. Past it, calibration is in each MSE but not in the correlations.
KEPT_ENTRIES = 25_000_000

LONELY = {
    "zero": "measured from zero, which overstates it",
    "adjust": "measured from the mean cluster, which overstates it",
    "average": "given the average variance of the others",
    "certainty": "given no variance, which understates it",
}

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

    @classmethod
    def side_by_side(cls, parts: Sequence[Influence]) -> Influence:
        """That of all their statistics, in order."""
        if len(parts) == 1:
            return parts[0]
        own = sparse.hstack([part.own for part in parts], format="csr")
        if not (shared := [part.shared for part in parts if part.shared is not None]):
            return cls(own)
        loadings = [
            sparse.csc_array((0, part.own.shape[1])) if part.shared is None else part.loadings
            for part in parts
        ]
        return cls(own, sparse.hstack(shared, format="csr"), sparse.block_diag(loadings, "csc"))

    def plus(self, shared: Any, loadings: Any) -> Influence:
        """With more shared columns."""
        shared, loadings = sparse.csr_array(shared), sparse.csc_array(loadings)
        if self.shared is not None:
            shared = sparse.hstack([self.shared, shared], format="csr")
            loadings = sparse.vstack([self.loadings, loadings], format="csc")
        return Influence(self.own, shared, loadings)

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
    def supplied(self) -> Floats | None:
        """The replicate weights that came with the survey, if they are in use."""
        replicates = self.survey.replicates if self.method == "replicates" else None
        return None if replicates is None else replicates.supplied

    @cached_property
    def sampling(self) -> Sampling:
        """The clusters whose differences make the variance."""
        survey, sampling = self.survey, self.survey.sampling.leading
        if self.supplied is None or survey.psu is not None:
            return sampling
        hidden = hidden_clusters.clusters_of(self.supplied, survey.design_weights)
        found = Sampling.of(sampling.stratum[sampling.cluster], hidden)
        return replace(found, unsampled=sampling.unsampled)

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
        sampling = self.sampling
        return sampling.unsampled[sampling.stratum][sampling.cluster]

    def linear(self, influences: Sequence[Influence]) -> list[Floats]:
        if self.method == "replicates":
            return self.replicated(influences, joint=False)[0]
        if self.method == "poisson":
            return [_poisson(self.survey.weight_values, each) for each in influences]
        return [_linearized(self.survey, each) for each in influences]

    def linear_and_joint(
        self, influences: Sequence[Influence], others: Sequence[Influence]
    ) -> tuple[list[Floats], list[Factors]]:
        """The variances of `influences`, and the errors of their statistics and the `others`."""
        every = Influence.side_by_side([*influences, *others])
        factors = self.factors(every)
        if every.shared is not None or self.survey.calibrations or self.method != "linearization":
            return self.linear(influences), factors
        found = net_variance(*(each.loadings.T for each in factors))
        return np.split(found, np.cumsum([each.own.shape[1] for each in influences]))[:-1], factors

    def factors(self, influence: Influence) -> list[Factors]:
        """The errors of linear statistics, with a row for each."""
        if self.method == "replicates":
            return self.replicated([influence])[1]
        survey, weights = self.survey, self.survey.weight_values
        blocks: list[tuple[Any, Floats, Any]] = [(influence.own, weights, None)]
        if influence.shared is not None and influence.loadings is not None:
            blocks.append((influence.shared, weights, influence.loadings.T.tocsr()))
        cells = sum(step.matrix.shape[1] for step in survey.calibrations)
        if 0 < cells * influence.own.shape[1] <= KEPT_ENTRIES:
            steps = zip(survey.calibrations[::-1], _residuals(survey, influence)(), strict=True)
            blocks += [(step.matrix, step.after, np.ascontiguousarray(x.T)) for step, x in steps]
        sampling, found = survey.sampling, []
        if survey.psu is None:
            # In the order of the rows, which a what-if's new values do not change.
            records, strata = np.arange(len(survey)), sampling.stratum[sampling.cluster]
            sampling = replace(sampling, cluster=records, stratum=strata)
        for matrix, scale, picks in blocks:
            if self.method == "poisson":
                roots = [_scaled(matrix, np.sqrt(scale * (scale - 1))).T.tocsr()]
            else:
                roots = list(sampling.loadings(_scaled(matrix, scale)))
            for root, source, sign in zip(roots, (self.method, "strata"), (1, -1), strict=False):
                found.append(Factors(root, picks, source, sign=sign))
        return found

    def replicated(
        self, statistics: Sequence[Statistics], *, joint: bool = True
    ) -> tuple[list[Floats], list[Factors]]:
        """From the survey's replicates, or else its jackknife. Each replicate is recalibrated.

        Returns the variances of each set of statistics, and if `joint`, the errors of them all.
        """
        survey = self.survey if self.survey.replicates else self.survey.jackknife()
        assert survey.replicates is not None
        estimates = [statistic(survey.weight_values) for statistic in statistics]
        chunks = spans(len(survey.replicates), REPLICATES_PER_CHUNK)
        shared = (survey, statistics, np.concatenate(estimates), joint)
        parts = self.resources.run(_deviations, shared, chunks, "Replicates")
        warn_unmet(sum(int(part["unmet"][0]) for part in parts), len(survey.replicates))
        plain, scaled, squares = sum(part["sums"] for part in parts) + np.zeros((3, 1))
        factors = [_kept(parts, len(plain))] if joint else []
        if survey.replicates.about_mean:
            center, scales = plain / len(survey.replicates), survey.replicates.scales
            squares = squares - 2 * center * scaled + center**2 * scales.sum()
            picks = one_each(np.zeros(len(center), dtype=np.intp), 1, -center)
            factors += [Factors(np.sqrt(scales)[None], picks, "replicates")] * joint
        ends = np.cumsum([len(each) for each in estimates])[:-1]
        return np.split(np.maximum(squares, 0), ends), factors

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
            "later stages": survey.sampling.stages,
            "the finite population correction": survey.fpc,
            "calibration": survey.calibrations,
        }
        used = ["weights", *(name for name, present in features.items() if present)]
        text = f"Taylor linearization, allowing for {', '.join(used)}"
        stages = survey.sampling.stages or [survey.sampling]
        if lonely := sum(int(stage.is_lonely.sum()) for stage in stages):
            strata = counted(lonely, "stratum", "strata")
            text += f" ({strata} with one cluster {LONELY.get(survey.lonely_psu, LONELY['zero'])})"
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


def _deviations(shared: tuple[Survey, Any, Floats, bool], chunk: range, work: Work) -> Arrays:
    survey, statistics, estimates, joint = shared
    replicates = survey.replicates
    assert replicates is not None
    sums, unmet = np.zeros((3, len(estimates))), 0
    rows: list[Ints] = []
    values: list[Floats] = []
    for index in chunk:
        (weights, met), scale = replicate(survey, index), replicates.scales[index]
        unmet += not met
        deviation = np.concatenate([statistic(weights) for statistic in statistics]) - estimates
        # A replicate that empties a domain says nothing about it.
        deviation[~np.isfinite(deviation)] = 0
        sums += [deviation, scale * deviation, scale * deviation**2]
        if joint:
            # A jackknife's replicate leaves most domains as they were, but for rounding.
            rows.append(np.flatnonzero(np.abs(deviation) > 1e-13 * np.abs(estimates)))
            values.append(np.sqrt(scale) * deviation[rows[-1]])
        work.advance(1)
    return {
        "sums": sums,
        "unmet": np.array([unmet]),
        "counts": np.array([len(each) for each in rows], dtype=np.int64),
        "rows": np.concatenate([np.zeros(0, int), *rows]).astype(np.int32),
        "values": np.concatenate([np.zeros(0), *values]).astype(np.float32),
    }


def _kept(parts: list[Arrays], statistics: int) -> Factors:
    """The replicates' deviations, with a row a statistic."""
    counts, rows, values = (
        np.concatenate([part[name] for part in parts]) for name in ("counts", "rows", "values")
    )
    starts = np.append(0, np.cumsum(counts))
    matrix = sparse.csc_array((values, rows, starts), shape=(statistics, len(counts)))
    is_dense = matrix.nnz > 0.3 * statistics * len(counts)
    loadings = matrix.toarray(order="C") if is_dense else matrix.tocsr().astype(float)
    return Factors(loadings, source="replicates")


def _scaled(matrix: Any, by_row: Floats) -> sparse.csr_array:
    rows = matrix.tocsr()
    entries = rows.data * np.repeat(by_row, np.diff(rows.indptr)), rows.indices, rows.indptr
    return sparse.csr_array(entries, shape=rows.shape, copy=True)


def _poisson(weights: Floats, influence: Influence) -> Floats:
    factor, own, shared = weights * (weights - 1), influence.own, influence.shared
    variance = factor @ (own * own)
    if shared is None:
        return variance
    weighted, loadings = _scaled(shared, factor).T, influence.loadings
    reach = 2 * (weighted @ own) + (weighted @ shared) @ loadings
    return np.maximum(variance + (loadings * reach).sum(axis=0), 0)


def _residuals(survey: Survey, influence: Influence) -> Callable[..., list[Floats]]:
    """Calibration replaces the influence by its residual (Deville and Särndal, 1992).

    The function gives some statistics' loadings on each calibration's cells, the last one's first.
    """
    final, regressions = survey.weight_values, []
    blocks = [] if influence.shared is None else [(influence.shared, final)]
    for step in reversed(survey.calibrations):
        carried = [step.before * divide(after, step.after, 1.0) for _, after in blocks]
        crossed = [_scaled(step.matrix, c).T @ b for c, (b, _) in zip(carried, blocks, strict=True)]
        own = _scaled(step.matrix, step.before * divide(final, step.after, 1.0)).T @ influence.own
        if influence.shared is not None:
            own = own + crossed.pop(0) @ influence.loadings
        gram = (_scaled(step.matrix, step.before).T @ step.matrix).toarray()
        regressions.append((pseudo_inverse(gram), own.tocsc(), crossed))
        blocks.append((step.matrix, step.after))

    def loadings(at: slice = slice(None)) -> list[Floats]:
        parts: list[Floats] = []
        for inverse, own, crossed in regressions:
            earlier = sum(cross @ part for cross, part in zip(crossed, parts, strict=True))
            parts.append(-inverse @ (own[:, at].toarray() + earlier))
        return parts

    return loadings


def _linearized(survey: Survey, influence: Influence) -> Floats:
    """The residuals are dense, so their variance is expanded into that of the sparse part, that of
    the few shared columns, and the covariance of the two.
    """
    sampling, final = survey.sampling, survey.weight_values
    terms = _scaled(influence.own, final)
    variance = sampling.variance(terms)
    blocks = [] if influence.shared is None else [(influence.shared, final)]
    blocks += [(step.matrix, step.after) for step in reversed(survey.calibrations)]
    if not blocks:
        return variance
    shared = sparse.hstack([_scaled(*block) for block in blocks], format="csr")
    among, terms = sampling.covariance(shared, shared), terms.tocsc()
    of_cells = _residuals(survey, influence)
    for span in spans(len(variance), max(BLOCK_ENTRIES // shared.shape[1], 1)):
        at = slice(span.start, span.stop)
        parts = [] if influence.loadings is None else [influence.loadings[:, at].toarray()]
        loadings = np.vstack([*parts, *of_cells(at)])
        apart = variance[at] + (loadings * (among @ loadings)).sum(axis=0)
        whole = apart + 2 * (loadings * sampling.covariance(shared, terms[:, at])).sum(axis=0)
        variance[at] = np.where(whole > CANCELED * apart, whole, 0.0)
    return variance
