"""The error of the imputed totals: a fixed-k bootstrap's variance, and a leave-one-out bias."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.hybrid import variances
from smallarea.hybrid.imputation import Imputed, Resampling
from smallarea.hybrid.sources import Sources
from smallarea.hybrid.variances import AreaBias
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.groups import sums_by

#: Up to this many donors, or predicted cases of a share, an area takes the pooled published bias.
THIN = 5
#: A result keeps every replicate up to this many values, and beyond it this many of a bootstrap's.
MOST_KEPT, FEWEST_KEPT = 10_000_000, 100


@dataclass(frozen=True)
class Errors:
    """The two parts of the MSE, by area and the target's column."""

    variance: Floats
    squared_bias: Floats
    #: By area, column and replicate: the changes behind `variance`, and those of the corrections.
    replicates: np.ndarray | None = None
    #: Each area's bias per unit, as far as its records show it.
    departures: Floats | None = None
    #: The standard deviation of `squared_bias`, which widens the intervals.
    doubt: Floats | float = 0.0
    #: The part of `squared_bias` that all areas have alike.
    common: Floats | float = 0.0


@dataclass(frozen=True)
class Bootstrap:
    """The donors' held-out values, and the replicates of the survey."""

    sources: Sources
    is_published: bool
    #: The donors, in the imputer's order.
    donors: Ints
    held_out: Floats
    resampling: Resampling
    #: The change in the recipients' calibrated total, by the target's column and replicate.
    national: Floats
    #: The same for the number of recipients in scope, and for the corrections to the big data.
    of_scope: Floats
    of_corrections: Floats
    #: The share of a held-out residual's variance that is the donor's own.
    own_share: float

    @classmethod
    def draw(
        cls,
        sources: Sources,
        donors: Ints,
        held_out: Floats,
        noise: float,
        mse: str,
        count: int,
        seed: int,
    ) -> Bootstrap:
        survey, is_published = sources.survey, mse == "published"
        draw = variances.plain_changes if is_published else variances.design_changes
        parts = [sources.imputed_total[1], sources.covered.influence, sources.scope_influence]
        influence = variances.after_calibration(survey, np.column_stack(parts))
        own, changes = [], []
        for change in draw(survey, count, np.random.default_rng([seed, 3])):
            own.append(change[donors].astype(np.float32))
            changes.append(change @ influence)
        # A held-out residual has its neighbors' chance variation as well as the donor's.
        own_share, terms = 1 / (1 + noise), sources.values[donors]
        terms = terms if is_published else (terms - held_out) * np.sqrt(own_share)
        resampling, totals = Resampling(terms, np.column_stack(own)), np.column_stack(changes)
        national, corrections = np.split(totals[:-1], 2)
        return cls(
            sources,
            is_published,
            donors,
            held_out,
            resampling,
            national,
            totals[-1],
            corrections,
            own_share,
        )

    def errors(self, imputed: Imputed) -> Errors:
        return self._published(imputed) if self.is_published else self._pooled(imputed)

    def errors_of_means(self, imputed: Imputed) -> Errors | None:
        """Those of totals about the mean, if the number in scope errs with them."""
        sources = self.sources
        if self.is_published or sources.in_scope.all():
            return None
        weights = sources.survey.weight_values * sources.in_scope
        mean = np.average(sources.values, axis=0, weights=weights)
        centered = replace(self, national=self.national - np.outer(mean, self.of_scope))
        return replace(centered, of_corrections=0 * self.of_corrections)._pooled(imputed, mean)

    def _kept(self, changes: Floats | None, share: Floats, gap: Floats) -> np.ndarray:
        """Each area's `changes`, and its `share` of the national `gap` and of the corrections."""
        counts, count = self.sources.covered.counts, gap.shape[1]
        if share.size * count > MOST_KEPT and self.sources.survey.replicates is None:
            count = min(count, FEWEST_KEPT)
        kept = share[:, :, None] * gap[:, :count]
        if changes is not None:
            kept += changes[:, :, :count]
        if self.of_corrections.any():
            kept += (
                divide(counts, counts.sum(), 0.0)[:, None, None] * self.of_corrections[:, :count]
            )
        return (kept * np.sqrt(gap.shape[1] / count)).astype(np.float32)

    def _published(self, imputed: Imputed) -> Errors:
        sources, changes = self.sources, imputed.replicates
        assert changes is not None
        expected = imputed.sums + changes.sum(axis=2) / np.sqrt(changes.shape[2])
        adjustment, area = imputed.adjustment, sources.area[self.donors]
        predicted = adjustment.scale * self.held_out + adjustment.offset
        sums = sums_by(area, predicted, len(expected))
        gaps = sums - sums_by(area, sources.values[self.donors], len(expected))
        size = sums if sources.target.is_flag else np.bincount(area, minlength=len(sums))[:, None]
        pooled = divide(gaps.sum(axis=0), sums.sum(axis=0), 0.0)
        relative = np.where(size > THIN + 1e-9, divide(gaps, sums, pooled), pooled)
        centered = changes - changes.mean(axis=2, keepdims=True)
        kept = self._kept(centered, 0 * expected, self.national)
        return Errors((centered**2).sum(axis=2), (expected * relative) ** 2, kept, relative)

    def _pooled(self, imputed: Imputed, center: Any = 0.0) -> Errors:
        sources, changes = self.sources, imputed.replicates
        missing = sources.missing
        # Each replicate is calibrated anew: an area takes its share of the gap that opens.
        height = np.maximum(imputed.sums - sources.target.low * missing[:, None], 0)
        by_count = (missing / missing.sum())[:, None]
        by_height = divide(height, height.sum(axis=0), by_count)
        share = np.maximum(by_count, by_height)
        gap = self.national
        if changes is None:
            variance = share**2 * (gap**2).sum(axis=1)
        else:
            gap = self.national - changes.sum(axis=0)
            variance = np.einsum("acr,acr->ac", changes, changes) + share**2 * (gap**2).sum(axis=1)
            variance += 2 * share * np.einsum("acr,cr->ac", changes, gap)
        bias = self._bias(imputed, center)
        squared = replace(bias, noise=bias.noise * self.own_share).squared_error(missing)
        doubt = replace(bias, mean_square=bias.doubt, noise=0 * bias.noise).squared_error(missing)
        kept = self._kept(changes, share, gap)
        common = np.outer(missing**2 * self._unevenness(), bias.mean_square.mean(axis=0))
        return Errors(np.maximum(variance, 0), squared + common, kept, bias.mean, doubt, common)

    def _unevenness(self) -> float:
        """How far the donors' areas are from the recipients', beyond what the design puts down to
        chance. To that extent the areas' biases do not cancel in the national total."""
        from scipy import sparse

        sources, donors = self.sources, self.donors
        survey, wanted = sources.survey, sources.missing / sources.missing.sum()
        share = survey.weight_values[donors] / survey.weight_values[donors].sum()
        terms = sparse.csr_array(
            (share, (donors, sources.area[donors])), (len(survey), len(wanted))
        )
        gaps = terms.sum(axis=0) - wanted
        return max(float(gaps @ gaps - survey.sampling.variance(terms).sum()), 0.0)

    def _bias(self, imputed: Imputed, center: Any) -> AreaBias:
        sources, weights = self.sources, self.sources.survey.weight_values
        areas, donors = len(sources.missing), self.donors
        if sources.is_linked:
            residuals = sources.values[donors] - imputed.adjustment.scale * self.held_out
            residuals = residuals - center * sources.in_scope[donors, None]
            return AreaBias.of(residuals, weights[donors], sources.area[donors], areas)
        # Nobody is known to be a donor, so each area's whole sample is set against its estimate.
        counts, used = sources.population.counts, weights > 0
        residuals = (
            sources.values - ((sources.known + imputed.sums) / counts[:, None])[sources.area]
        )
        magnify = divide(counts, sources.missing, 1e6)
        return AreaBias.of(residuals[used], weights[used], sources.area[used], areas, magnify)
