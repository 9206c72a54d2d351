"""The random terms of a mixed model, checked against a survey and a census."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.data.columns import find_name
from smallarea.data.formulas import columns_of
from smallarea.data.neighbors import Neighbors
from smallarea.data.predictors import Predictors
from smallarea.data.random_terms import MixedTerms
from smallarea.numerics.latent import Effect, Graph, SpatialEffect
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError
from smallarea.unit.groupings import Grouping, coincide, lies_within
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Population
from smallarea.unit.survey_design import SurveyDesign

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Term:
    """Coefficients that vary together between groups."""

    grouping: Grouping
    names: tuple[str, ...] = (INTERCEPT,)
    #: Each one's column in `MixedDesign.x`, or -1 for an intercept.
    columns: tuple[int, ...] = (-1,)
    graph: Graph | None = None

    @property
    def is_intercept(self) -> bool:
        return self.columns == (-1,)

    def z(self, x: Floats) -> Floats:
        return np.where(np.array(self.columns) < 0, 1.0, x[:, self.columns])

    def effect(self, x: Floats) -> Effect | SpatialEffect:
        if self.graph is not None:
            return SpatialEffect(self.grouping.member, self.graph)
        columns = None if self.is_intercept else self.z(x)
        return Effect(self.grouping.member, len(self.grouping.keys), columns)


@dataclass(frozen=True)
class MixedDesign:
    terms: list[Term]
    #: The sample's fixed terms, then the columns of each of `extras`, of which any offset is last.
    x: Floats
    extras: list[Predictors]
    fixed: int
    has_offset: bool

    @classmethod
    def of(cls, parts: MixedTerms, inputs: Inputs, family: str, neighbors: Any) -> MixedDesign:
        sample, terms, extras = inputs.sample, list[Term](), list[Predictors]()
        columns, groupings = [sample.x], dict[frozenset[str], Grouping]()

        def encoded(text: str) -> tuple[tuple[str, ...], tuple[int, ...]]:
            predictors, matrix = Predictors.fit(f"y ~ {text}", sample.frame, "the survey")
            names, first = tuple(predictors.names), sum(each.shape[1] for each in columns)
            if names != (INTERCEPT,):
                extras.append(predictors)
                columns.append(matrix)
            return names, tuple(-1 if n == INTERCEPT else first + i for i, n in enumerate(names))

        for given in parts.random:
            if (key := frozenset(given.groups)) not in groupings:
                groupings[key] = Grouping.of(given.groups, inputs)
            names, at = ((INTERCEPT,), (-1,)) if given.terms == "1" else encoded(given.terms)
            _require_estimable(groupings[key], len(names), len(sample), family)
            blocks = [(names, at)]
            if not given.correlated:
                blocks = [((name,), (place,)) for name, place in zip(names, at, strict=True)]
            known = [term.names for term in terms if term.grouping is groupings[key]]
            terms += [Term(groupings[key], *block) for block in blocks if block[0] not in known]
        if parts.offset is not None and len(encoded(f"0 + I({parts.offset})")[0]) != 1:
            raise InputError(f"The offset '{parts.offset}' must be one column of numbers.")
        terms = _with_clusters(terms, inputs)
        if neighbors is not None:
            terms = _with_neighbors(terms, inputs, Neighbors.of(neighbors))
        if not terms:
            raise InputError(
                "The formula has no random effect. Add one, as in "
                f"'{parts.fixed} + (1 | {sample.area_column})'."
            )
        return cls(terms, np.hstack(columns), extras, sample.x.shape[1], parts.offset is not None)

    @property
    def area_term(self) -> int | None:
        """The position of the areas' own intercept, if it is independent of all else."""
        found = (
            at
            for at, term in enumerate(self.terms)
            if term.is_intercept and term.graph is None and not term.grouping.columns
        )
        return next(found, None)

    @property
    def has_closed_forms(self) -> bool:
        """They can follow effects of whole areas, with either slopes or one level of clusters."""
        slopes = [term.grouping for term in self.terms if not term.is_intercept]
        groupings = [term.grouping for term in self.terms]
        finer = [each for each in groupings if each.in_census and each.of_areas is None]
        if slopes:
            return not finer and all(each.of_areas is not None for each in slopes)
        return len(finer) <= 1 and all(each.is_nested for each in finer)

    @property
    def offset(self) -> Floats:
        return self.x[:, -1] if self.has_offset else np.zeros(len(self.x))

    def extended(self, rows: Population) -> Population:
        """Census rows with all the columns of `x`."""
        added = [each.matrix(rows.frame, rows.where) for each in self.extras]
        return replace(rows, x=np.hstack([rows.x, *added])) if added else rows

    def weighted(self, design: SurveyDesign, z: Floats) -> tuple[Floats, list[Any]]:
        """The units' weights and the effects of a `LatentModel`."""
        effects: list[Any] = [term.effect(self.x) for term in self.terms]
        if not design.is_weighted and design.replicates is None:
            return design.weights, effects
        weights, levels = design.levels(design.residuals(self.x[:, : self.fixed], z))
        if (cluster := design.cluster) is None or (copies := levels[-1].weights) is None:
            return weights, effects
        own = [
            at
            for at, each in enumerate(effects)
            if self.terms[at].grouping.columns and coincide(cluster, each.groups)
        ]
        # Clusters can stand for others like them only if every effect treats a cluster as whole.
        if not own or not all(lies_within(cluster, each.groups) for each in effects):
            return weights * copies[cluster], effects
        ordered = np.empty(len(copies))
        ordered[effects[own[0]].groups] = copies[cluster]
        effects[own[0]] = replace(effects[own[0]], weights=ordered)
        return weights, effects


def census_columns(parts: MixedTerms, area: str) -> tuple[list[str], list[str]]:
    """Those that the census must have besides the fixed terms', and those that it may."""
    texts = [term.terms for term in parts.random] + [f"I({parts.offset})"] * bool(parts.offset)
    needed = [name for text in texts if text != "1" for name in columns_of(text)]
    groups = [name for term in parts.random for name in term.groups if not find_name([area], name)]
    return list(dict.fromkeys(needed)), list(dict.fromkeys(groups))


def _require_estimable(grouping: Grouping, width: int, units: int, family: str) -> None:
    count, name = len(grouping.keys), grouping.name
    if not width:
        raise InputError(f"The random effect of '{name}' has no terms. For an intercept, write 1.")
    if count < 2:
        raise InputError(f"The survey has one group of '{name}', and a variance needs two.")
    if count == units and family != "poisson":
        raise InputError(
            f"Every group of '{name}' has one unit in the survey, so the differences between "
            "groups cannot be told from those between units. Remove that effect."
        )


def _with_clusters(terms: list[Term], inputs: Inputs) -> list[Term]:
    """A declared `psu` is an effect within areas, unless the formula has it."""
    design, sample = inputs.design, inputs.sample
    if design.cluster is None or design.column is None:
        return terms
    declared = design.cluster, inputs.options.survey.sampling.cluster[sample.records]
    given = [t.grouping.member for t in terms if t.grouping.columns and INTERCEPT in t.names]
    if any(coincide(member, clusters) for member in given for clusters in declared):
        return terms
    grouping = Grouping.of([design.column, sample.area_column], inputs, design.cluster)
    return [*terms, Term(grouping)]


def _with_neighbors(terms: list[Term], inputs: Inputs, neighbors: Neighbors) -> list[Term]:
    """The areas' intercepts become BYM2, or gain it if they are tied to slopes."""
    areas = Grouping.of([inputs.sample.area_column], inputs).with_every_area(inputs)
    links = neighbors.matrix(areas.labels, subset=inputs.options.partial_census)
    others = [term for term in terms if term.grouping.columns or not term.is_intercept]
    return [Term(areas, graph=Graph(links)), *others]
