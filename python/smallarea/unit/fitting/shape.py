"""A first fit of the nested-error model, and the shape that its residuals show."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smallarea.runtime.arrays import Floats
from smallarea.unit.fitting.errors import LogLinearSpread, is_normal
from smallarea.unit.fitting.nested import NestedFit, NestedModel
from smallarea.unit.fitting.transform_choice import resolved
from smallarea.unit.inputs import Inputs
from smallarea.unit.survey_design import SurveyDesign
from smallarea.unit.transforms import Transform

#: A response is tied if one value has this share of the weight.
TIED = 0.35


@dataclass(frozen=True)
class Shape:
    """A first fit with area effects alone, and what its residuals show."""

    #: With no weight on the zeros, if they have a part of their own.
    design: SurveyDesign
    has_zeros: bool
    transform: Transform
    z: Floats
    nested: NestedModel
    fit: NestedFit
    residuals: Floats
    spread: LogLinearSpread | None = None
    is_normal: bool = True
    #: Whether so many values are the same that no transform could spread them out.
    is_tied: bool = False

    @classmethod
    def of(
        cls, inputs: Inputs, given: Transform, method: str, has_zeros: bool, of_means: bool = False
    ) -> Shape:
        """`of_means` says that only means and totals are wanted."""
        sample, design, y = inputs.sample, inputs.design, inputs.sample.y
        if has_zeros:
            design, y = design.within(y != 0), np.where(y == 0, np.median(y[y != 0]), y)
        ties = np.bincount(np.unique(y, return_inverse=True)[1], design.weights)
        if (is_tied := bool(ties.max() > TIED * ties.sum())) and of_means and given.kind == "auto":
            given = Transform("none")
        transform = resolved(given, sample.x, y, design, method)
        nested = NestedModel.of(sample.x, z := transform.forward(y), design, method)
        fit = nested.fit(z)
        residuals = z - sample.x @ fit.beta - fit.effects[sample.area]
        return cls(design, has_zeros, transform, z, nested, fit, residuals, is_tied=is_tied)

    def examined(self, x: Floats) -> Shape:
        weights = self.nested.precisions
        spread = LogLinearSpread.fit(x, self.residuals, weights)
        scores = self.residuals / np.sqrt(1.0 if spread is None else spread.variances(x))
        return replace(self, spread=spread, is_normal=is_normal(scores, weights))

    @property
    def is_published(self) -> bool:
        return self.is_normal and self.spread is None and not self.has_zeros

    @property
    def is_mapped(self) -> bool:
        """Whether simulated values are mapped to the survey's distribution."""
        return not self.is_tied and (self.transform.kind == "rank" or not self.is_normal)

    @property
    def assumptions(self) -> str:
        errors = "normal errors" if self.is_normal else "errors shaped like the survey's residuals"
        spread = " whose spread follows the covariates" * (self.spread is not None)
        return f"normal effects, {errors}{spread}" + ", a logit model of the zeros" * self.has_zeros
