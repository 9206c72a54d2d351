"""One response on the scale of its model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.area.direct_results import from_direct
from smallarea.area.inputs import Design, Rows
from smallarea.area.options import Options
from smallarea.area.predictions import Fitted
from smallarea.area.responses import Response, effective_sizes, from_columns, read_bounds
from smallarea.area.scales import Arcsine, Scale, scale_of
from smallarea.area.variance_function import VarianceFunction
from smallarea.data.codes import Codes
from smallarea.data.columns import rows_named
from smallarea.data.formulas import response_of
from smallarea.data.neighbors import Neighbors
from smallarea.runtime.arrays import Floats, divide
from smallarea.runtime.errors import InputError, one_of, together

#: The share of a usual sampling variance that a fully counted area is fitted with.
NEARLY_EXACT = 1e-8


@dataclass(frozen=True)
class Problem:
    """One response's direct estimates, as given and on the scale of their model."""

    rows: Rows
    scale: Scale
    original: Response
    #: On the model's scale.
    response: Response
    family: str = "gaussian"
    #: Once it is linearized: the trials, or the exposure, that each direct estimate is worth.
    effective_sizes: Any = None

    @classmethod
    def read(cls, rows: Rows, name: str, options: Options) -> Problem:
        one_of("smooth", options.smooth, [True, False])
        one_of("ridge", options.ridge, [None, True, False])
        if options.margin_level is not None and options.margin_of_error is None:
            raise InputError("margin_level= is the level of margin_of_error=, which was not given.")
        original = (from_columns if options.direct is None else from_direct)(rows, name, options)
        if options.bounds is not None:
            original = replace(original, bounds=read_bounds(options.bounds))
        scale = scale_of(options, family := _family(original, options))
        if options.exposure is not None and family == "gaussian":
            raise InputError("exposure= needs family='binomial' or family='poisson'.")
        if options.effective_size is not None and family == "gaussian":
            if not isinstance(scale, Arcsine):
                raise InputError("effective_size= applies with family=, or transform='arcsine'.")
            if options.direct is None or not options.smooth:
                return cls._on_known_angles(rows, original, scale, options)
        original = _with_variance_function(original, rows, options, family)
        if original.function is not None:
            original = original.screened(rows, options, unusable=~(original.function.base > 0))
            return cls.linearized(rows, scale, original, family)
        original = original.screened(rows, options)
        return cls(rows, scale, original, scale.forward(_nearly_exact(original), rows))

    @classmethod
    def _on_known_angles(
        cls, rows: Rows, original: Response, scale: Arcsine, options: Options
    ) -> Problem:
        size = effective_sizes(original, rows, options, is_rate=True)
        if np.isnan(original.variance).all():
            binomial = divide(original.direct * (1 - original.direct), size)
            original = replace(original, variance=np.abs(binomial))
        original = replace(original, source=f"The effective size '{options.effective_size}'")
        original = original.screened(rows, options, unusable=~(size > 0))
        return cls(rows, scale, original, scale.forward(original, rows, size))

    @classmethod
    def linearized(cls, rows: Rows, scale: Scale, original: Response, family: str) -> Problem:
        """With a first working response, about a level halfway from each estimate to the mean."""
        if not original.sampled.any():
            raise InputError(f"No area has a direct estimate of '{original.name}'.")
        assert original.function is not None
        is_linear = scale.name not in ("log", "logit") or bool(scale.shift)
        original = replace(original, function=replace(original.function, is_linear=is_linear))
        draft = cls(rows, scale, original, scale.require_range(original, rows), family)
        seen = np.where(original.sampled, original.direct, np.nan)
        start = scale.link(np.nan_to_num(seen + np.nanmean(seen), nan=2 * np.nanmean(seen)) / 2)
        return draft.about(start, np.zeros(len(start)), start)[0]

    def about(self, mean: Floats, g1: Floats, synthetic: Floats) -> tuple[Problem, Floats]:
        """The working response, linearized about these predictions.

        Its variances give each estimate a pull on the coefficients that its own error does not
        affect. Also returns by what factor they differ from those at the predicted levels.
        """
        scale, original, seen = self.scale, self.original, self.original.sampled
        assert original.function is not None
        direct = np.where(seen, original.direct, np.nan)
        # A row with no estimate may be far out of range.
        mean, g1, synthetic = (x.clip(x[seen].min(), x[seen].max()) for x in (mean, g1, synthetic))
        effects = np.full(len(mean), np.mean(((mean - synthetic) ** 2 + g1)[seen]))
        if type(scale) is Scale:
            # Effects of one variance go with weights that do not follow the covariates either.
            effects, synthetic = effects + synthetic[seen].var(), 0 * mean + synthetic[seen].mean()
        posterior, prior = scale.moments(mean, g1), scale.moments(synthetic, effects)
        before, after = original.function.variances(direct, prior, posterior)
        slope, prior_slope = scale.slope(mean, g1), scale.slope(synthetic, effects)
        working = before / (slope * prior_slope)
        if type(scale) is Scale:
            working = np.where(original.is_exact, NEARLY_EXACT * working, working)
        response = replace(
            self.response, direct=mean + (direct - posterior[0]) / slope, variance=working
        )
        problem = replace(self, original=replace(original, variance=after), response=response)
        problem = replace(problem, effective_sizes=prior_slope / before)
        return problem, after * prior_slope / (before * slope)


#: A response and its fit.
Part = tuple[Problem, Fitted]


def _family(response: Response, options: Options) -> str:
    """The one asked for, or else the one that suits a survey's indicator."""
    is_free = options.transform is None and options.effective_size is None
    if options.family is None and is_free and response.function is not None:
        return (
            "binomial"
            if response.function.is_rate
            else "poisson"
            if response.is_count
            else "gaussian"
        )
    return options.family or "gaussian"


def _with_variance_function(
    response: Response, rows: Rows, options: Options, family: str
) -> Response:
    function, is_rate = response.function, family != "poisson"
    if options.effective_size is None and family == "gaussian":
        return response
    if options.effective_size is None and function is not None:
        return replace(response, function=replace(function, is_rate=is_rate))
    if (negative := response.variance < 0).any():
        raise InputError(f"{response.source} is negative in {rows_named(negative, rows.labels)}.")
    scale_of(options, family).require_range(response, rows)
    size = effective_sizes(response, rows, options, is_rate)
    size = np.where(response.is_exact, np.nanmax(size, initial=0), size)
    # The function measures a power from the mean level.
    base = divide(1.0 if is_rate else np.nanmean(response.direct), size)
    function = VarianceFunction(base, is_rate, power=1.0)
    return replace(response, function=function, source="The effective sample size")


def _nearly_exact(response: Response) -> Response:
    """A variance of zero would break the fit, so a tiny one stands in for it."""
    if not np.any(response.is_exact):
        return response
    others = response.variance[response.sampled & (response.variance > 0)]
    usual = np.median(others) if others.size else np.nanvar(response.direct) or 1.0
    variance = np.where(response.is_exact, NEARLY_EXACT * usual, response.variance)
    return replace(response, variance=variance)


def read_model(
    formula: str, rows: Rows, options: Options, spare: int
) -> tuple[Problem, Design, Any]:
    """The response, the covariates, and any `neighbor_weights`."""
    problem, terms, weights = together(
        lambda: Problem.read(rows, response_of(formula), options),
        lambda: rows.terms(formula),
        lambda: neighbor_weights(rows.areas, options),
    )
    design = Design.of(terms[0], terms[1], problem.response.sampled, spare)
    return problem, design.warn_of_remote(rows), weights


def neighbor_weights(areas: Codes, options: Options) -> Any:
    """Their sparse matrix, in the order of the areas' codes, or None without neighbors."""
    if options.neighbors is not None:
        return Neighbors.of(options.neighbors).matrix(Codes(areas.labels[areas.order()]))
    if options.rho is not None or options.structure != "sar":
        raise InputError("rho= and structure= describe spatial effects, which need neighbors=.")
    return None
