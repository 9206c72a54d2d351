"""The mean squared error of a reweighted estimate, part by part."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smallarea.indicators.measures import CustomMeasure, Measure, RatioMeasure
from smallarea.microsim.between_areas import Correlation, Regression, within_groups
from smallarea.microsim.domains import Domains, Grouping
from smallarea.microsim.evaluation import stand_in
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.errors import InputError, listing, real_number


@dataclass(frozen=True)
class Parts:
    """One measure's error in every domain."""

    sampling: Floats
    #: How the domain differs from others with the same tables.
    between: Floats
    #: The chance variation of the domain's own, finite population.
    own: Floats
    #: The square of the bias that cells which gave way would cause.
    misfit: Floats
    degrees_of_freedom: Floats
    correlation: float
    area_variance: float
    #: Where `between` came from, or None if nothing tells.
    source: Grouping | None

    @property
    def mse(self) -> Floats:
        return self.sampling + self.between + self.own + self.misfit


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

    def parts(
        self, measure: Measure, figures: dict[str, Floats], replicated: Floats | None
    ) -> Parts:
        """`figures` are the kernel's, and `replicated` the variance from replicates, if any."""
        domains, weights, regression = self.domains, self._weights, self._regression
        linear, everyone = stand_in(measure), np.zeros(len(weights), dtype=np.intp)
        influence = np.nan_to_num(floats(linear.linearize(weights, everyone, 1)[1]))
        residuals = regression.residuals(influence, domains.problem.pools.of_record)
        national = weights @ linear.by_record(1.0, len(weights))
        is_total = isinstance(linear, RatioMeasure) and linear.denominator is None
        stretch = 1.0 if is_total else divide(national, figures["count"], 0.0)
        # How many records, of all kinds, a domain of this make-up would have.
        records = divide(figures["count"] * weights.sum(), national, 0.0)
        effective = divide(figures["count"] ** 2, figures["count_squares"], 0.0)

        # A regression inside a domain uses up degrees of freedom, and all of them if its weights
        # rest on a few records. The whole survey's residuals make up for that share.
        missed = domains.misfit[1]
        used = np.count_nonzero(weights)
        pooled = np.average(residuals**2, weights=weights) * used / max(used - regression.rank, 1)
        breadth = divide(effective * weights.sum(), national, 0.0).clip(max=used)
        borrowed = np.minimum(divide(regression.rank, breadth, 1.0), 1.0) * pooled * stretch**2
        chance = np.maximum(figures["residual"], 0) + borrowed * np.abs(records)
        unsampled = domains.survey.sampling.unsampled.mean()
        sampling = figures["variance"] + unsampled * borrowed * divide(records**2, breadth, 0.0)
        bias = missed[:, domains.known_cells] @ regression.coefficients(influence) * stretch
        if replicated is not None:
            if isinstance(measure, CustomMeasure):
                rescale = divide(replicated, sampling, 0.0)
                chance, bias = chance * rescale, bias * np.sqrt(rescale)
            sampling = replicated

        correlation, source = self._correlation(measure, residuals)
        between = correlation.value * chance * np.abs(records)
        per_unit = figures["count"] ** 2 if is_total else np.ones(len(domains))
        if (variance := self._stated("area_variance", measure)) is not None:
            between = variance * per_unit
        own = (
            (1 - correlation.value)
            * chance
            * (source is not None and not domains.are_sampled_whole)
        )
        design = min(domains.survey.sampling.degrees_of_freedom, used)
        if replicated is not None and domains.survey.replicates is not None:
            design = domains.survey.replicates.degrees_of_freedom
        mse_variance = between**2 / correlation.degrees_of_freedom + sampling**2 / design
        freedom = divide((sampling + between + own + bias**2) ** 2, mse_variance, np.inf)
        typical = np.median(divide(between, per_unit, 0.0)[figures["count"] != 0].tolist() or [0.0])
        return Parts(sampling, between, own, bias**2, freedom, correlation.value, typical, source)

    def _stated(self, option: str, measure: Measure) -> float | None:
        value = self.stated[option]
        return value.get(measure.name) if isinstance(value, Mapping) else value

    def _correlation(
        self, measure: Measure, residuals: Floats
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
        for grouping in self._groupings:
            group = np.where(self._weights > 0, grouping.group.astype(np.intp), -1)
            if (found := within_groups(residuals, group, pools)) is not None:
                return found, grouping
        return Correlation(0.0), None
