"""The mean squared error of a reweighted estimate, part by part."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from smallarea.indicators.measures import CustomMeasure, Measure, OrderedMeasure, RatioMeasure
from smallarea.microsim.between_areas import Correlation, Regression, within_groups
from smallarea.microsim.domains import Domains, Grouping
from smallarea.microsim.evaluation import stand_in
from smallarea.microsim.mse_parts import Parts
from smallarea.microsim.own_sample import OwnSample
from smallarea.microsim.within_areas import AreaEffects
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.errors import InputError, listing, real_number

#: A subgroup's correlation is expected to be this many times that of everyone.
SUBGROUP_ALLOWANCE = 2.0


def check_stated(stated: dict[str, Any], names: set[str]) -> None:
    """`stated` holds the user's `area_variance` and `icc`: each a number, or a dict by name."""
    covered = []
    for option, value in stated.items():
        by_name = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
        if unknown := set(by_name) - names:
            raise InputError(
                f"{option} names {listing(unknown)}, not one of {listing(sorted(names))}."
            )
        covered.append(set() if value is None else set(by_name))
        for name in covered[-1]:
            real_number(option, by_name[name], 0, 1 if option == "icc" else 1e308)
    if twice := set.intersection(*covered):
        raise InputError(f"Give area_variance or icc, not both, for {listing(sorted(twice))}.")


@dataclass(frozen=True)
class ErrorModel:
    domains: Domains
    stated: dict[str, Any]
    #: Every figure that is asked for.
    measures: Sequence[Measure]
    own_sample: OwnSample | None = None

    @cached_property
    def _wholes(self) -> dict[str, tuple[Measure, int]]:
        """Each indicator on all its subgroups together, and how many those are."""
        wholes = {}
        for name, (first, *others) in groupby(self.measures, lambda measure: measure.name):
            sizes = sum((other.sizes for other in others), first.sizes)
            wholes[name] = replace(first, sizes=sizes), 1 + len(others)
        return wholes

    @cached_property
    def _whole_correlations(self) -> dict[str, float]:
        """Of the indicators that are split into subgroups."""
        split = [stand_in(whole) for whole, count in self._wholes.values() if count > 1]
        return {m.name: self._correlation(m, self._linearized(m)[1], True)[0].value for m in split}

    @cached_property
    def _weights(self) -> Floats:
        pools = self.domains.problem.pools
        return self.domains.problem.weights * np.isin(pools.of_record, pools.of_area)

    @cached_property
    def _regression(self) -> Regression:
        known = np.flatnonzero(self.domains.known_cells)
        return Regression(self.domains.problem.linked.matrix[:, known], self._weights)

    @cached_property
    def _groupings(self) -> list[Grouping]:
        return self.domains.groupings()

    def area_effects(self) -> dict[str, AreaEffects]:
        """By indicator, for the statistics of a distribution whose areas the survey tells apart."""
        domains = self.domains
        grouping = next((each for each in self._groupings if each.are_whole_domains), None)
        if grouping is None or domains.are_sampled_whole:
            return {}
        known = np.flatnonzero(domains.known_cells)
        found = {
            name: AreaEffects.of(whole, domains.problem, self._weights, known, grouping.group)
            for name, (whole, _) in self._wholes.items()
            if isinstance(whole, OrderedMeasure)
        }
        return {name: effects for name, effects in found.items() if effects is not None}

    def with_area_effect(
        self, effects: AreaEffects, measure: OrderedMeasure, values: Floats, parts: Parts
    ) -> tuple[Floats, Parts]:
        """`values` and `parts` are those of the measure with the areas' effects removed."""
        is_stated = any(self._stated(option, measure) is not None for option in self.stated)
        if measure.statistic[0] == "quantile" and not is_stated:
            # The areas' level is allowed for apart, so only what is seen of their shapes is added.
            shape = self._correlation(measure, parts.residuals)[0]
            seen = float(np.clip(divide(shape.moment, shape.value, 0.0), 0, 1))
            parts = replace(
                parts, between=parts.between * seen, between_error=parts.between_error * seen**2
            )
        values, parts = effects.averaged(measure, values, parts, not is_stated, self.own_sample)
        if (variance := self._stated("area_variance", measure)) is not None:
            parts = replace(
                parts, between=variance * (1 - parts.gamma + 0 * values) ** 2, ends=None
            )
        pooled = self._linearized(measure)[1]
        if not is_stated:
            parts = replace(parts, correlation=self._correlation(measure, pooled)[0].value)
        return values, replace(parts, pooled_residuals=pooled)

    def _linearized(self, measure: Measure) -> tuple[Floats, Floats]:
        """Each record's influence on the whole survey's figure, and what the tables leave of it."""
        everyone = np.zeros(len(self._weights), dtype=np.intp)
        influence = np.nan_to_num(floats(measure.linearize(self._weights, everyone, 1)[1]))
        return influence, self._regression.residuals(
            influence, self.domains.problem.pools.of_record
        )

    def parts(self, measure: Measure, moments: dict[str, Floats], errors: Floats | None) -> Parts:
        """`moments` are the kernel's, and `errors` those of the replicates, if there are any."""
        domains, weights, regression = self.domains, self._weights, self._regression
        linear = stand_in(measure)
        influence, residuals = self._linearized(linear)
        national = weights @ linear.by_record(1.0, len(weights))
        is_total = isinstance(linear, RatioMeasure) and linear.denominator is None
        stretch = 1.0 if is_total else divide(national, moments["count"], 0.0)
        # How many records, of all kinds, a domain of this make-up would have.
        records = divide(moments["count"] * weights.sum(), national, 0.0)
        effective = divide(moments["count"] ** 2, moments["count_squares"], 0.0)

        # A regression inside a domain uses up degrees of freedom, and all of them if its weights
        # rest on a few records. The whole survey's residuals make up for that share.
        used = np.count_nonzero(weights)
        pooled = np.average(residuals**2, weights=weights) * used / max(used - regression.rank, 1)
        breadth = divide(effective * weights.sum(), national, 0.0).clip(max=used)
        borrowed = np.minimum(divide(regression.rank, breadth, 1.0), 1.0) * pooled * stretch**2
        chance = np.maximum(moments["residual"], 0) + borrowed * np.abs(records)
        unsampled = domains.survey.sampling.unsampled.mean()
        sampling = moments["variance"] + unsampled * borrowed * divide(records**2, breadth, 0.0)
        coefficients = np.zeros(len(domains.known_cells))
        coefficients[domains.known_cells] = regression.coefficients(influence)
        bias = domains.misfit[1] @ coefficients * stretch
        if errors is not None:
            replicated = np.square(errors).sum(axis=1)
            if isinstance(measure, CustomMeasure):
                rescale = divide(replicated, sampling, 0.0)
                chance, bias = chance * rescale, bias * np.sqrt(rescale)
            sampling = replicated

        correlation, source = self._correlation(measure, residuals)
        between = correlation.value * chance * np.abs(records)
        per_unit = moments["count"] ** 2 if is_total else np.ones(len(domains))
        if (variance := self._stated("area_variance", measure)) is not None:
            between = variance * per_unit
        own = (
            (1 - correlation.value)
            * chance
            * (source is not None and not domains.are_sampled_whole)
        )
        design = min(domains.survey.sampling.degrees_of_freedom, int(used))
        if errors is not None and domains.survey.replicates is not None:
            design = domains.survey.replicates.degrees_of_freedom
        return Parts(
            sampling,
            between,
            own,
            bias,
            between**2 / correlation.degrees_of_freedom,
            design,
            correlation.value,
            source,
            residuals,
            residuals,
            self._usual_case(measure) * np.abs(divide(1, moments["denominator"], 0.0)),
            records,
            stretch,
            chance * np.abs(records),
            errors,
        )

    def _usual_case(self, measure: Measure) -> float:
        if not isinstance(measure, RatioMeasure):
            return 0.0
        amounts = measure.by_record(measure.numerator, len(self._weights))
        cases = self._weights * (amounts > 0)
        has_zeros = (measure.numerator[measure.sizes > 0] == 0).any()
        return float(divide(cases @ amounts, cases.sum(), 0.0) * has_zeros)

    def _stated(self, option: str, measure: Measure) -> float | None:
        value = self.stated[option]
        return value.get(measure.name) if isinstance(value, Mapping) else value

    def _correlation(
        self, measure: Measure, residuals: Floats, is_whole: bool = False
    ) -> tuple[Correlation, Grouping | None]:
        nobody = np.zeros(0, dtype=np.intp)
        for option in ("area_variance", "icc"):
            if (value := self._stated(option, measure)) is not None:
                return Correlation(value * (option == "icc")), Grouping(
                    nobody, f"the given {option}"
                )
        if self.domains.are_sampled_whole:
            return Correlation(0.0), Grouping(nobody, "")
        pools = len(np.unique(self.domains.problem.pools.of_record[self._weights > 0]))
        expected = np.inf
        if not is_whole and (overall := self._whole_correlations.get(measure.name)):
            # A subgroup has few pairs, but what its areas share is seldom far above everyone's.
            inside = measure.by_record(1.0, len(residuals)) > 0
            expected = SUBGROUP_ALLOWANCE * overall * np.average(inside, weights=self._weights)
        # What a cluster's records share would pass for evidence about the rest of their area.
        cluster = None if self.own_sample is None else self.own_sample.clusters
        for grouping in self._groupings:
            group = np.where(self._weights > 0, grouping.group.astype(np.intp), -1)
            if (found := within_groups(residuals, group, pools, expected, cluster)) is not None:
                return found, grouping
        return Correlation(0.0), None
