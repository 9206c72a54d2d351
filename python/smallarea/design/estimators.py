"""The direct estimator of one measure in every domain, with its variance and interval."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smallarea.design.domains import Domains
from smallarea.design.variances import Influence, Statistics
from smallarea.indicators.measures import Line, Measure, OrderedMeasure, RatioMeasure
from smallarea.results import intervals
from smallarea.results.factors import Factors, fingerprint, one_each
from smallarea.results.joint import Scale
from smallarea.runtime.arrays import Flags, Floats, Ints, divide, floats

#: A spread below this share of the estimate is rounding error.
ROUNDING = 1e-10
#: The most that an interval on the log scale reaches up.
LONGEST_REACH = 10.0
#: The length of the sketches that correlate two results' pooled variances.
SKETCH = 512
#: How the status of a domain that cannot show its own variance begins.
CAUSES = ("no variation", "one cluster")
DESIGN_COLUMNS = ["clusters", "weight_sum", "effective_size", "degrees_of_freedom"]
DESIGN_COLUMNS += ["textbook_variance", "unbiased_variance", "pooled_variance"]
DESIGN_COLUMNS += ["kish_size", "sampling_fraction"]


@dataclass(frozen=True)
class Recomputed:
    """A measure in every domain, as a function of the records' weights."""

    measure: Measure
    #: Each unit's record, which is a slice where the units are the records.
    record: Ints | slice
    domain: Ints
    count: int
    #: That of estimated poverty lines, which move linearly as any quantile does.
    of_lines: Influence | None

    def __call__(self, weights: Floats) -> Floats:
        values = self.measure.values(weights[self.record], self.domain, self.count)
        return values if self.of_lines is None else values + self.of_lines(weights)


@dataclass(frozen=True)
class SamplingErrors:
    """The MSE, interval and status of each domain's estimate."""

    mse: Floats
    lower: Floats
    upper: Floats
    status: np.ndarray
    #: The table of the same name in the results' details.
    design: dict[str, Any]
    #: Of the interval, and what it multiplies the MSE by.
    freedom: Floats
    inflation: Floats


@dataclass(frozen=True)
class Estimator:
    """The direct estimator of a measure, whose own `records` is None, in each of `domains`."""

    measure: Measure
    domains: Domains
    #: The domains that the survey looked for and found nobody in, whose total is zero.
    is_nothing: Any = False
    #: The finite population correction of the areas that those lie in.
    nothing_unsampled: Any = 1.0

    @cached_property
    def linearized(self) -> tuple[Floats, Floats | None]:
        """The estimate in each domain, and each unit's influence on its own."""
        domains = self.domains
        estimate, influence = self.measure.linearize(self._weights, domains.domain, len(domains))
        is_defined = np.isfinite(estimate) & ((domains.n > 0) | self.is_nothing)
        estimate = np.where(is_defined, estimate, np.nan)
        if influence is not None and isinstance(self.measure, OrderedMeasure):
            # A sample quantile seldom has exactly its share of the weight below it.
            drift = divide(domains.sum(self._weights * influence), domains.size, 0.0)
            influence = influence - drift[domains.domain] * self.measure.sizes
        return estimate, influence

    @property
    def estimate(self) -> Floats:
        return self.linearized[0]

    @cached_property
    def influence(self) -> Influence | None:
        values = self.linearized[1]
        return None if values is None else self._with_lines(self.spread_out(values))

    @property
    def _lines(self) -> tuple[Line, ...]:
        return self.measure.lines if isinstance(self.measure, RatioMeasure) else ()

    def _with_lines(self, influence: Influence) -> Influence:
        if not isinstance(self.measure, RatioMeasure) or not self._lines:
            return influence
        slopes = self.measure.line_slopes(self._weights, self.domains.domain, len(self.domains))
        return influence.plus(np.column_stack([line.influence for line in self._lines]), slopes.T)

    @property
    def size_terms(self) -> Floats:
        """What each unit adds, per unit of weight, to its domain's weight in a larger one."""
        below = self.measure.denominator if isinstance(self.measure, RatioMeasure) else None
        return self.measure.sizes * (1.0 if below is None else below)

    def signatures(self) -> Floats:
        """For each pool, a short sketch of its units' residuals that keeps the angles between."""
        domains, pools = self.domains, int(self.domains.pool.max()) + 1
        if self.influence is None:
            return np.random.default_rng(int(fingerprint(self.estimate), 16)).normal(
                size=(pools, SKETCH)
            )
        unit = np.arange(len(domains.record))
        signs = np.random.default_rng(0).integers(0, 2, len(unit)) * 2 - 1
        values = np.nan_to_num(self._unit_values) * (domains.mass != 0) * signs
        bins = domains.pool[domains.domain] * SKETCH + unit % SKETCH
        return floats(np.bincount(bins, values, pools * SKETCH)).reshape(pools, SKETCH)

    @property
    def kind(self) -> str:
        """What a model of them may assume: "binary", "count", "mean", "total", "other"."""
        if self.is_binary:
            return "binary"
        if isinstance(self.measure, RatioMeasure) and self.measure.adds == "mean":
            values = self.measure.numerator
            # A count whose variance is far from its mean behaves as an amount does.
            is_poisson = values.mean() / 2 < values.var() < 2 * values.mean()
            if values.min() == 0 and is_poisson and not (values % 1).any():
                return "count"
        return {"total": "total", "mean": "mean", "ratio": "mean"}.get(self.measure.adds, "other")

    @property
    def scale(self) -> Scale:
        is_rate = isinstance(self.measure, RatioMeasure) and self.measure.bounds == (0, 1)
        return "wilson" if is_rate else "curve"

    @property
    def is_total(self) -> bool:
        return isinstance(self.measure, RatioMeasure) and self.measure.denominator is None

    @property
    def is_recomputed(self) -> bool:
        """Whether replicates compute it afresh. Those of a jackknife fail on a quantile."""
        if isinstance(self.measure, OrderedMeasure):
            return self.measure.statistic[0] == "gini" and self._has_replicates
        return self._has_replicates or self.influence is None

    @property
    def statistics(self) -> Statistics:
        if self.influence is not None and not self.is_recomputed:
            return self.influence
        domains = self.domains
        lines = self._with_lines(self.spread_out(0 * self._weights)) if self._lines else None
        is_plain = np.array_equal(domains.record, np.arange(len(domains.variances.survey)))
        record = slice(None) if is_plain else domains.record
        return Recomputed(self.measure, record, domains.domain, len(domains), lines)

    @property
    def _has_replicates(self) -> bool:
        return self.domains.variances.method == "replicates"

    @cached_property
    def _weights(self) -> Floats:
        return self.domains.variances.survey.weight_values[self.domains.record]

    @cached_property
    def is_binary(self) -> bool:
        measure = self.measure
        if not isinstance(measure, RatioMeasure) or measure.bounds != (0, 1):
            return False
        return bool(((measure.numerator == 0) | (measure.numerator == measure.denominator)).all())

    def spread_out(self, values: Floats) -> Influence:
        domains = self.domains
        shape = (len(domains.variances.survey), len(domains))
        return Influence.within(values, domains.record, domains.domain, shape)

    @cached_property
    def _unit_values(self) -> Floats:
        """Values whose domain means vary as the estimate does, or for a total, as its mean does."""
        values = divide(self.linearized[1], self.measure.sizes, 0.0)
        return values if self.is_total else values * self.domains.size[self.domains.domain]

    def _uncalibrated(self, values: Floats, wanted: Flags | None = None) -> Floats:
        """The variance of the total of the units' `values`, in the `wanted` domains or in all."""
        domains, survey = self.domains, self.domains.variances.survey
        units = slice(None) if wanted is None else wanted[domains.domain]
        entries = self._weights[units] * values[units], domains.record[units], domains.domain[units]
        return survey.sampling.variance(Influence.within(*entries, (len(survey), len(domains))).own)

    def _is_zero(self, variance: Floats) -> Flags:
        return variance <= (ROUNDING * self.estimate) ** 2 * self.domains.of_clusters

    def degenerate(self, textbook: Floats) -> Flags:
        """Where the sample cannot show its own variance, which does not make it exact."""
        domains = self.domains
        empty = self._is_zero(textbook)
        if self.influence is not None:
            terms = self._weights * floats(self.linearized[1])
            by_cluster = domains.sum_cells(domains.by_cell(terms) ** 2)
            flat = self._is_zero(by_cluster) | (by_cluster <= ROUNDING**2 * domains.sum(terms**2))
            # Supplied replicates may hide clusters, so a zero from them proves nothing.
            if empty.any() and domains.variances.supplied is None:
                # Strata or calibration can truly fix an estimate whose values vary.
                spread = domains.sum((domains.mass * domains.centered(self._unit_values)) ** 2)
                plain = self._uncalibrated(floats(self.linearized[1]), empty)
                fixed = (domains.strata > 1) | ~self._is_zero(plain)
                empty &= ~(fixed & (spread > ROUNDING**2 * domains.sum(terms**2)))
            empty |= flat
        return (empty | ((domains.clusters == 1) & (not self.is_total))) & (domains.unsampled > 0)

    def _components(self, textbook: Floats) -> tuple[Floats, Floats]:
        domains = self.domains
        if self.influence is None:
            usable = (domains.clusters > 1) & np.isfinite(self.estimate)
            each = divide(textbook, domains.of_clusters * domains.unsampled, 0.0)
            pooled = divide(domains.over_pool(each * usable), domains.over_pool(floats(usable)))
            return pooled, np.zeros(len(domains))
        between, within = domains.components(self._unit_values)
        lacking = ~(between + within > self._noise())
        if lacking.any() and len(domains) > 1:
            whole = Estimator(self.measure, domains.merged())
            overall = whole._components(textbook)
            between, within = (
                np.where(lacking, *pair) for pair in zip(overall, (between, within), strict=True)
            )
        return between, within

    def _noise(self) -> float:
        scale = divide(self.estimate, self.domains.size) if self.is_total else self.estimate
        return float((ROUNDING * np.abs(np.nan_to_num(scale)).max()) ** 2)

    def pooled(self, textbook: Floats) -> tuple[Floats, Floats]:
        """The variance that a typical domain would have with this one's sample, and the number of
        independent units that this sample is worth."""
        domains = self.domains
        between, within = self._components(textbook)
        unit = between + within
        known = unit > self._noise()
        correlation = np.where(known, divide(between, unit), 1.0)
        shape = correlation * domains.of_clusters + (1 - correlation) * domains.of_units
        if self.is_binary:
            # With no event in the whole survey, half of one stands in.
            rate = 0.5 / (domains.n.sum() + 1)
            unit, known = np.where(known, unit, rate * (1 - rate)), np.ones_like(known)
        variance = np.where(known, unit, np.nan) * shape * domains.unsampled
        if self.is_total:
            mean = np.nansum(self.estimate) / (domains.size.sum() or 1)
            means = divide(
                self._pool_sum(np.nan_to_num(self.estimate)), self._pool_sum(domains.size)
            )
            of_size = self._uncalibrated(self.measure.sizes)
            # A count of the population itself varies only as the sample's size does.
            variance = np.where(known | (mean == 0), variance, 0.0)
            variance = variance * domains.size**2 + means**2 * of_size
        if np.any(self.is_nothing):
            # Finding nobody is about as uncertain as finding one typical cluster.
            terms = domains.by_cell(self._weights * floats(self.linearized[1])) ** 2
            typical = divide(
                self._pool_sum(domains.sum_cells(terms)), self._pool_sum(floats(domains.clusters))
            )
            variance = np.where(self.is_nothing, typical * self.nothing_unsampled, variance)
        return variance, divide(1, shape * domains.unsampled)

    def _pool_sum(self, by_domain: Floats) -> Floats:
        return floats(np.bincount(self.domains.pool, by_domain))[self.domains.pool]

    def errors(
        self, textbook: Floats, policy: str, suspect: Flags | bool = False
    ) -> SamplingErrors:
        """`suspect` marks more domains whose `textbook` variance is not to be believed."""
        domains, defined = self.domains, np.isfinite(self.estimate)
        textbook = np.where(defined, textbook, np.nan)
        degenerate = (self.degenerate(textbook) | suspect) & defined
        pooled, effective = self.pooled(textbook)
        pooled = np.where(defined, pooled, np.nan)
        degenerate &= pooled != 0
        stand_in = {
            "pooled": pooled + textbook * bool(self._lines),
            "blank": pooled * np.nan,
            "textbook": textbook,
        }[policy]
        mse = np.where(degenerate, stand_in, textbook)
        exact = ~degenerate & self._is_zero(textbook)
        mse[exact] = 0

        status = np.full(len(domains), "ok", dtype=object)
        status[exact] = "fixed by design"
        for flags, cause in zip((degenerate, domains.clusters == 1), CAUSES, strict=True):
            status[degenerate & flags] = cause
            if policy == "pooled":
                status[degenerate & flags & np.isfinite(pooled)] = f"{cause}, variance pooled"
        status[~defined] = "undefined"
        status[(domains.sum(self._weights != 0) == 0) & ~defined] = "unsampled"

        shortfall: Any = 1.0
        if not self.is_total:
            shortfall = domains.replicate_shortfall if self.is_recomputed else domains.shortfall
        is_pooled = degenerate & (policy == "pooled")
        lower, upper, *basis = self._interval(mse, is_pooled, shortfall, effective)
        freedom = np.where(domains.clusters > 1, domains.degrees_of_freedom, 0.0)
        sizes = domains.clusters, domains.size, effective, freedom
        variances = textbook, textbook * shortfall, pooled
        sample = divide(1, domains.of_units), 1 - domains.unsampled
        design = dict(zip(DESIGN_COLUMNS, sizes + variances + sample, strict=True))
        return SamplingErrors(mse, lower, upper, status, design, *basis)

    def _interval(
        self, mse: Floats, is_pooled: Flags, shortfall: Any, effective: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Its ends, its degrees of freedom, and what it multiplies the MSE by."""
        domains, estimate = self.domains, self.estimate
        most = domains.variances.degrees_of_freedom
        of_pool = self._pool_sum(np.maximum(domains.clusters - 1.0, 0))
        freedom = np.where(
            is_pooled, np.where(of_pool > 0, of_pool, most), domains.degrees_of_freedom
        )
        inflation = np.where(is_pooled, 1.0, shortfall)
        widened, basis = mse * inflation, (freedom, inflation)
        if isinstance(self.measure, OrderedMeasure) and self.measure.statistic[0] != "quantile":
            return *self._inequality_interval(widened, freedom), *basis
        if not (isinstance(self.measure, RatioMeasure) and self.measure.bounds == (0, 1)):
            return *intervals.symmetric(estimate, widened, freedom), *basis
        if self.is_binary:
            # Among independent units, the rate itself gives the variance.
            independent = domains.are_independent
            freedom, widened = (
                np.where(independent, np.inf, freedom),
                np.where(independent, mse, widened),
            )
        rate = np.clip(estimate, 1e-12, 1 - 1e-12)
        by_size = is_pooled & (self.is_binary | (rate != estimate))
        widened = np.where(by_size, rate * (1 - rate) / effective, widened)
        lower, upper = intervals.wilson(rate, widened, freedom)
        return np.minimum(lower, estimate), np.maximum(upper, estimate), freedom, inflation

    def _inequality_interval(self, mse: Floats, freedom: Floats) -> tuple[Floats, Floats]:
        """On the log scale, since the standard error grows with the inequality.

        A sample that misses the long tail has too low an estimate and too low a variance, so the
        upper end takes at least the relative variance that is typical of the other domains.
        """
        assert isinstance(self.measure, OrderedMeasure)
        domains, estimate, center = self.domains, self.estimate, self.estimate
        if is_gini := self.measure.statistic[0] == "gini":
            # Each unit is also compared with itself, so a small sample's Gini is too low.
            kept = (1 - domains.of_units * domains.unsampled) * (domains.n > 1)
            center, mse = estimate * divide(1, kept, 1.0), mse * divide(1, kept, 1.0) ** 2
        relative, base = divide(mse, center**2), domains.of_clusters * domains.unsampled
        each = divide(relative, base)
        usable = np.isfinite(each) & (domains.clusters > 1)
        typical = divide(
            domains.over_pool(np.where(usable, each, 0.0)), domains.over_pool(floats(usable)), 0.0
        )
        down = intervals.quantile(freedom) * np.sqrt(relative)
        up = np.fmax(down, intervals.quantile() * np.sqrt(typical * base))
        clear = (center > 0) & ((down < 1) | (not is_gini)) & np.isfinite(down)
        lower, upper = intervals.symmetric(center, mse, freedom)
        lower = np.where(clear, center * np.exp(-down), lower)
        upper = np.where(clear, center * np.exp(np.minimum(up, LONGEST_REACH)), upper)
        return np.minimum(lower, estimate), upper


def sampling_errors(
    estimators: list[Estimator], policy: str, others: list[Influence]
) -> tuple[list[SamplingErrors], list[Factors]]:
    """Each estimator's variance and interval, with one pass over any replicates.

    The factors have a row for each domain of each estimator, and then for the `others`.
    """
    variances = estimators[0].domains.variances
    if variances.method == "replicates":
        found, factors = variances.replicated([*(each.statistics for each in estimators), *others])
    else:
        influences = [each.influence or each.spread_out(0 * each._weights) for each in estimators]
        found, factors = variances.linear_and_joint(influences, others)
        if custom := [at for at, each in enumerate(estimators) if each.influence is None]:
            jackknifed, (deviations, *_) = variances.replicated(
                [estimators[at].statistics for at in custom]
            )
            for at, variance in zip(custom, jackknifed, strict=True):
                found[at] = variance
            owner = np.repeat(np.arange(len(estimators)), [len(x.domains) for x in estimators])
            rows = np.flatnonzero(np.isin(owner, custom))
            factors.append(deviations.mapped(one_each(rows, len(factors[0])).T.tocsr()))
    pairs = zip(estimators, found, strict=False)
    return [estimator.errors(variance, policy) for estimator, variance in pairs], factors


def scaled(errors: SamplingErrors, factor: Floats) -> SamplingErrors:
    """The same for the estimate times `factor`."""
    design = {k: v * factor**2 if k.endswith("variance") else v for k, v in errors.design.items()}
    ends = {"lower": errors.lower * factor, "upper": errors.upper * factor}
    return replace(errors, mse=errors.mse * factor**2, design=design, **ends)
