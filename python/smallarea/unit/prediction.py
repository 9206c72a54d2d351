"""The one path from a fitted unit-level model to its estimates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from smallarea.data.census import Part
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import counted
from smallarea.runtime.groups import run_sums
from smallarea.runtime.work import Work
from smallarea.unit.census_part import CensusPart, Plan
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Population, Purpose
from smallarea.unit.relative_lines import with_moving_lines
from smallarea.unit.tabulation import Summary, tabulate
from smallarea.unit.transforms import Transform

#: The width of the bins that closed forms use in replicates, in standard deviations of errors.
BIN_WIDTH = 0.125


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
    #: Whether each population that `draw` gives must be measured exactly, however large it is.
    is_exact: bool = False
    #: For closed forms in replicates: coefficients, and the width of bins of their predictions.
    bins: tuple[Floats, float] | None = None
    #: How many units `predict` gives even the smallest area, for an indicator written in Python.
    least_units: int = 0
    #: By response, `SurveyDesign.cluster_noise`, where `draw` cannot tell the census's clusters.
    cluster_noise: Sequence[float] = ()

    @abstractmethod
    def draw(self, rows: Population) -> list[Draws]:
        """For each response, the parameters of these rows in each replicate."""

    @abstractmethod
    def summarize(self, found: Replicates, indicators: list[UnitIndicator]) -> Summary:
        """The estimates, their MSEs and their intervals."""

    def populations(self, rows: Population) -> list[Draws]:
        """`draw`, with the mean effect of each area's clusters, which are not endless in number."""
        batches, units = self.draw(rows), run_sums(rows.counts * rows.sizes, rows.offsets)
        for at in np.flatnonzero(self.cluster_noise).tolist():
            noise = Purpose.CLUSTERS.standardized(self.seed, rows.keys, self.replicates)
            noise = noise * np.sqrt(self.cluster_noise[at] / np.maximum(units, 1))
            batches[at] = replace(batches[at], effects=floats(batches[at].effects + noise))
        return batches

    def extend(self, part: CensusPart) -> CensusPart:
        """The part as the model needs it, such as with terms of its own."""
        return part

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
    #: The predictions: from the survey, which by default are the draws' mean; the same without area
    #: effects; and from each bootstrap sample.
    estimate: Any = None
    synthetic: Any = None
    refitted: Any = None
    #: By domain: the sampled units that the census lacks, and the code from `Draws.failures`.
    unlinked: Floats = field(default_factory=lambda: np.zeros(0))
    failures: Floats = field(default_factory=lambda: np.zeros(0))
    #: By response, the nation's median, where a line follows it.
    medians: dict[str, float] = field(default_factory=dict)


def replicate(model: Model, inputs: Inputs, indicators: list[UnitIndicator]) -> Replicates:
    """Go through the census a part at a time."""
    closed = all(map(model.is_closed, indicators))
    simulates = not closed or (model.replicates > 0 and not model.is_normal)
    plan = Plan.of(inputs, simulates, binned=inputs.is_large and not model.is_exact)
    load = inputs.moments.units if plan.simulates else None
    if any(each.summary is None for each in indicators):
        load = np.maximum(inputs.moments.units, model.least_units)
    # A quantile of a coarser unit needs all its areas at once. A total does not.
    together = None if all(each.is_additive for each in indicators) else inputs.together()
    parts, shared = inputs.census.parts(together, load), (plan, model, indicators)
    resources, whole = inputs.options.resources, dict[str, Any]()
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
    model: Model,
    inputs: Inputs,
    indicators: list[UnitIndicator],
    line_deviation: float = 0.0,
    **attributes: Any,
) -> tuple[Estimates, Replicates]:
    """`attributes` are those of `tabulate`, and `line_deviation` is from `outcomes`."""
    if any(each.relative for each in indicators):
        found = with_moving_lines(partial(replicate, model), inputs, indicators)
        attributes["parameters"] |= {f"median({k})": v for k, v in found.medians.items()}
    else:
        found = replicate(model, inputs, indicators)
    if line_deviation and model.replicates:
        # The outcome was cut at the survey's own line, whose error moves all areas together.
        most = np.where([each.is_average for each in indicators], 1.0, found.weights)[:, None]
        moves = Purpose.DESIGN.standardized(model.seed, np.zeros(1, np.uint64), model.replicates)
        found.truths += (
            line_deviation * moves * found.truths * (1 - divide(found.truths, most, 0.0))
        )
        attributes["uncertainty"] += " It includes the error of the line, which is the survey's."
    attributes["uncertainty"] += inputs.design.note()
    if unlinked := int(found.unlinked[: len(inputs.sampled)].sum()):
        attributes["uncertainty"] += (
            f" For {counted(unlinked, 'sampled unit')} no census row has the same area and "
            "covariates, so their values inform the model but are not counted in their area."
        )
    summary = model.summarize(found, indicators)
    count, errors = len(inputs.sampled), None
    if summary[1] is not None:
        predicted = summary[0][:, None] if found.refitted is None else found.refitted
        with np.errstate(over="ignore", invalid="ignore"):
            errors = np.float32((predicted[:count] - found.truths[:count]).swapaxes(1, 2))
        errors = np.nan_to_num(errors, posinf=0, neginf=0)
    joint = {"replicates": errors, "sizes": found.weights[:count]}
    return tabulate(inputs, indicators, summary, found.synthetic, joint=joint, **attributes), found


def _replicate(shared: tuple[Plan, Model, list[UnitIndicator]], chunk: Part, work: Work) -> Arrays:
    plan, model, indicators = shared
    part = model.extend(plan.open(chunk, work))
    found: Arrays = {"domains": part.domains, "weights": part.weights(indicators)}
    if part.links is not None:
        unlinked = np.diff(part.sample.offsets) - np.diff(part.observed.offsets)
        found["unlinked"] = part.by_domain(unlinked, 0)
    observed = model.observe(part)
    truths = np.zeros((model.replicates, len(part.domains), len(indicators)))
    means = np.full((1, *truths.shape[1:]), np.nan)
    if model.replicates:
        draws, served = model.populations(part.rest), np.ones(len(part.domains), dtype=bool)
        if draws[0].failures is not None:
            found["failures"] = part.by_domain(draws[0].failures, 0)
            served = found["failures"] == 0
        is_closed = [model.is_normal and model.is_closed(each) for each in indicators]
        if at := [i for i, closed in enumerate(is_closed) if closed]:
            some = [indicators[i] for i in at]
            means[..., at], truths[..., at] = _totals(model, part, some, draws[0], observed)
        if at := [i for i, closed in enumerate(is_closed) if not closed]:
            some = [indicators[i] for i in at]
            truths[..., at] = part.add_up(some, part.simulated(some, draws, observed, served))
            with np.errstate(over="ignore", invalid="ignore"):
                means[..., at] = truths[..., at].mean(axis=0)
        truths[:, ~served] = means[:, ~served] = np.nan
    predicted = {k: v for k, v in model.predict(part, indicators, observed).items() if len(v)}
    by_draw = {"estimate": means, "truths": truths} | predicted
    work.advance(len(chunk))
    return found | {name: values.swapaxes(0, 1).copy() for name, values in by_draw.items()}


def _totals(
    model: Model, part: CensusPart, indicators: list[UnitIndicator], draws: Draws, observed: Floats
) -> tuple[Floats, Floats]:
    """The mean of the totals, and each draw's, which comes from its moments alone."""
    means, variances = part.expected(indicators, draws, observed, model.bins, with_variance=True)
    noise = Purpose.TRUE_ERRORS.standardized(model.seed, part.rest.keys, len(draws))
    totals, units = np.empty_like(means), part.weights(indicators)[: len(part.areas)]
    for at, each in enumerate(indicators):
        # Where values happen to be high, fewer are poor.
        mean, variance, z = means[..., at], variances[..., at], noise if each.is_linear else -noise
        totals[..., at] = mean + np.sqrt(variance) * z
        if (each.is_count or model.transform.is_link) and each.source.size is None:
            # A small count is whole and skewed, which together add about 0.14 to its variance.
            most = np.inf if model.transform.kind == "poisson" else units[:, at]
            deviation = np.sqrt(np.maximum(variance - 0.14, variance / 2))
            skew = (1 - 2 * divide(mean, most, 0.0)) * np.minimum(deviation / 0.2, 1)
            whole = np.clip(np.rint(mean + deviation * z + skew * (z**2 - 1) / 6), 0, most)
            totals[..., at] = np.where((variance > 0) & (variance < 50), whole, totals[..., at])
    return part.by_domain(means.mean(axis=0, keepdims=True)), part.by_domain(totals)
