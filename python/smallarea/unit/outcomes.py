"""An outcome of zeros and ones, read from the indicators that ask for its rate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smallarea.data.columns import find_column
from smallarea.indicators.binding import require_distinct
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.measures import RatioMeasure
from smallarea.indicators.relative import relative_lines, weighted_measures
from smallarea.runtime.arrays import Floats, divide, floats
from smallarea.runtime.errors import InputError
from smallarea.runtime.groups import run_sums
from smallarea.unit.indicators import UnitIndicator, at_survey_medians, measures_of
from smallarea.unit.inputs import Inputs
from smallarea.unit.sample import Sample


def outcome_of(chosen: list[Indicator], sample: Sample) -> tuple[Floats, str, list[UnitIndicator]]:
    """The zeros and ones to model, what messages call them, and the indicators that count them."""
    y, label, found = sample.y, f"'{sample.responses[0]}'", []
    for given in chosen:
        source = at_survey_medians(given, sample)
        for position, measure in enumerate(measures_of(source, sample.frame)):
            if not isinstance(measure, RatioMeasure) or not _is_rate(measure):
                raise InputError(
                    f"A logit model needs an outcome of zeros and ones, which '{measure.name}' "
                    "does not have. Recode the column, or ask for sa.Poverty(column, line) or "
                    "sa.Share(column, category). To model an amount, use sa.empirical_best."
                )
            if not np.isin(y, (0, 1)).all():
                y, label = floats(measure.numerator), f"'{measure.name}'"
            counts_zeros = np.array_equal(1 - y, measure.numerator)
            if not (counts_zeros or np.array_equal(y, measure.numerator)):
                raise InputError(
                    f"A logit model has one outcome, but {label} and '{measure.name}' are "
                    "different ones. Estimate each in a call of its own."
                )
            summary = ("poverty", 0.5, 0.0) if counts_zeros else ("total", 0.0, 0.0)
            how = position, summary, measure.denominator is not None, 0, measure.adds
            found.append(UnitIndicator(measure.name, measure.bounds, source, *how))
    require_distinct([each.name for each in found])
    return y, label, found


def _is_rate(measure: RatioMeasure) -> bool:
    counts_units = measure.denominator is None or (measure.denominator == 1).all()
    return bool(counts_units and measure.sizes.all() and np.isin(measure.numerator, (0, 1)).all())


def require_variation(sample: Sample, y: Floats, outcome: str) -> None:
    if y.min() == y.max():
        raise InputError(
            f"The outcome {outcome} is {y[0]:g} for every unit of the survey, so there is nothing "
            "to model. Check its definition."
        )
    successes = run_sums(y, sample.offsets)
    if len(successes) < 2:
        raise InputError("The survey has one area, and the area variance needs at least two.")
    if not ((successes > 0) & (successes < sample.sizes)).any():
        raise InputError(
            f"No sampled area has both values of the outcome {outcome}, so the differences "
            "between areas cannot be told from those between units. Use larger areas."
        )


def line_deviation(inputs: Inputs) -> float:
    """How far the error of a line that follows the survey's median moves the outcome's log odds."""
    from scipy import sparse

    sample, survey = inputs.sample, inputs.options.survey
    if (given := next((each for each in inputs.indicators if relative_lines(each)), None)) is None:
        return 0.0
    if given.size and find_column(sample.frame, given.size) is None:
        given = replace(given, size=None)
    measure = weighted_measures(given, sample.frame, "the survey", sample.weights)[0]
    assert isinstance(measure, RatioMeasure)
    whole = sample.weights, np.zeros(len(sample), dtype=np.intp), 1
    rate, slopes = measure.values(*whole)[0], measure.line_slopes(*whole)[0]
    influence = sample.weights * (slopes @ [line.influence for line in measure.lines])
    totals = sparse.csr_array((influence, (sample.records, whole[1])), (len(survey), 1))
    return float(divide(survey.sampling.variance(totals)[0] ** 0.5, rate * (1 - rate), 0.0))
