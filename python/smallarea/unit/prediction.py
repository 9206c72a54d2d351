"""The one path from a fitted unit-level model to its estimates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smallarea.data.census import Part
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import counted
from smallarea.runtime.work import Work
from smallarea.unit.census_part import CensusPart, Plan
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Population, Purpose
from smallarea.unit.tabulation import Summary, tabulate
from smallarea.unit.transforms import Transform


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A fitted model, which says how populations are drawn from it."""

    transform: Transform
    #: How many populations `draw` gives.
    replicates: int
    seed: int
    #: Whether indicators take their closed forms, where they have them.
    closed_form: bool = False
    #: Whether the populations that `draw` gives have closed forms too.
    is_normal: bool = False
    #: For closed forms in replicates: coefficients, and the width of bins of their predictions.
    bins: tuple[Floats, float] | None = None
    #: How many units `predict` gives even the smallest area, for an indicator written in Python.
    least_units: int = 0

    @abstractmethod
    def draw(self, rows: Population) -> list[Draws]:
        """For each response, the parameters of these rows in each replicate."""

    @abstractmethod
    def summarize(self, found: Replicates, indicators: list[UnitIndicator]) -> Summary:
        """The estimates, their MSEs and their intervals."""

    def observe(self, part: CensusPart) -> Floats:
        """The observed units' values in each replicate."""
        return part.of_observed(part.plan.sample.values)

    def predict(
        self, part: CensusPart, indicators: list[UnitIndicator], observed: Floats
    ) -> Arrays:
        """Any of `Replicates.estimate`, `synthetic` and `refitted`, with a leading axis."""
        return {}

    def is_closed(self, indicator: UnitIndicator) -> bool:
        return self.closed_form and indicator.has_closed_form(self.transform)


@dataclass
class Replicates:
    """The indicators of the whole census, by domain, by replicate if any, and by indicator."""

    weights: Floats
    #: Of the populations that the model drew.
    truths: Floats
    #: The model's own predictions: from the survey, the same without area effects, and from each
    #: bootstrap sample.
    estimate: Any = None
    synthetic: Any = None
    refitted: Any = None
    #: By domain: the sampled units that the census lacks, and the code from `Draws.failures`.
    unlinked: Floats = field(default_factory=lambda: np.zeros(0))
    failures: Floats = field(default_factory=lambda: np.zeros(0))


def replicate(model: Model, inputs: Inputs, indicators: list[UnitIndicator]) -> Replicates:
    """Go through the census a part at a time."""
    closed = all(map(model.is_closed, indicators))
    plan = Plan.of(inputs, simulates=not closed or (model.replicates > 0 and not model.is_normal))
    load = inputs.moments.units if plan.simulates else None
    if any(each.summary is None for each in indicators):
        load = np.maximum(inputs.moments.units, model.least_units)
    # A quantile of a coarser unit needs all its areas at once. A total does not.
    together = None if all(each.is_additive for each in indicators) else inputs.together()
    parts, shared = inputs.census.parts(together, load), (plan, model, indicators)
    resources, whole = inputs.options.resources, {}
    for part in resources.run(_replicate, shared, parts, "Predicting", brief=not plan.simulates):
        domains = part.pop("domains")
        for name in list(part):
            if name not in whole:
                whole[name] = np.zeros((inputs.domains.max() + 1, *part[name].shape[1:]))
            whole[name][domains] += part.pop(name)
    divisor = np.where([each.is_average for each in indicators], whole["weights"], 1.0)
    for name in {"truths", "refitted", "estimate", "synthetic"} & set(whole):
        whole[name] *= divide(1.0, divisor)[:, None]
        whole[name] = whole[name] if name in ("truths", "refitted") else whole[name][:, 0]
    return Replicates(**whole)


def estimate(
    model: Model, inputs: Inputs, indicators: list[UnitIndicator], **attributes: Any
) -> tuple[Estimates, Replicates]:
    """`attributes` are those that `tabulate` takes."""
    found = replicate(model, inputs, indicators)
    if unlinked := int(found.unlinked[: len(inputs.sampled)].sum()):
        attributes["uncertainty"] += (
            f" For {counted(unlinked, 'sampled unit')} no census row has the same area and "
            "covariates, so their values inform the model but are not counted in their area."
        )
    summary = model.summarize(found, indicators)
    return tabulate(inputs, indicators, summary, found.synthetic, **attributes), found


def _replicate(shared: tuple[Plan, Model, list[UnitIndicator]], chunk: Part, work: Work) -> Arrays:
    plan, model, indicators = shared
    part = plan.open(chunk, work)
    found: Arrays = {"domains": part.domains, "weights": part.weights(indicators)}
    if part.links is not None:
        unlinked = np.diff(part.sample.offsets) - np.diff(part.observed.offsets)
        found["unlinked"] = part.by_domain(unlinked, 0)
    observed = model.observe(part)
    truths = np.zeros((model.replicates, len(part.domains), len(indicators)))
    if model.replicates:
        draws, served = model.draw(part.rest), np.ones(len(part.domains), dtype=bool)
        if draws[0].failures is not None:
            found["failures"] = part.by_domain(draws[0].failures, 0)
            served = found["failures"] == 0
        is_closed = [model.is_normal and model.is_closed(each) for each in indicators]
        if at := [i for i, closed in enumerate(is_closed) if closed]:
            truths[..., at] = _totals(model, part, [indicators[i] for i in at], draws[0], observed)
        if at := [i for i, closed in enumerate(is_closed) if not closed]:
            some = [indicators[i] for i in at]
            truths[..., at] = part.add_up(some, part.simulated(some, draws, observed, served))
        truths[:, ~served] = np.nan
    by_draw = model.predict(part, indicators, observed) | {"truths": truths}
    work.advance(len(chunk))
    return found | {name: values.swapaxes(0, 1).copy() for name, values in by_draw.items()}


def _totals(
    model: Model, part: CensusPart, indicators: list[UnitIndicator], draws: Draws, observed: Floats
) -> Floats:
    """An area's total is drawn from its mean and variance, so that none of its units has to be."""
    means, variances = part.expected(indicators, draws, observed, model.bins, with_variance=True)
    noise = Purpose.TRUE_ERRORS.normals(model.seed, part.rest.keys, len(draws))
    noise = noise / np.sqrt(np.mean(noise**2, axis=0))
    # Where values happen to be high, fewer are poor.
    signs = [1 if each.is_linear else -1 for each in indicators]
    return part.by_domain(means + np.sqrt(variances) * noise[..., None] * signs)
