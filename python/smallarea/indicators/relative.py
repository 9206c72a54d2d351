"""Indicators whose poverty lines are estimated from the survey that they are applied to."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from smallarea.indicators.kinds import Indicator, Mean
from smallarea.indicators.lines import OfMedian, bandwidth
from smallarea.indicators.measures import Line, Measure, RatioMeasure
from smallarea.runtime.arrays import Floats, Ints, floats


def relative_lines(indicator: Indicator) -> list[tuple[str, OfMedian]]:
    """The column and the rule of each line of `indicator` that follows a median."""
    found: dict[tuple[str, OfMedian], float] = {}
    indicator.with_lines(lambda *key: found.setdefault(key, 1.0))
    return list(found)


def weighted_measures(
    indicator: Indicator,
    frame: pd.DataFrame,
    where: str,
    weights: Floats,
    records: Ints | None = None,
) -> list[Measure]:
    """The measures on the units in `frame`. `weights` are those of their `records`."""
    if not (rules := relative_lines(indicator)):
        return [replace(measure, records=records) for measure in indicator.measures(frame, where)]

    def at(lines: dict[tuple[str, OfMedian], float]) -> list[RatioMeasure]:
        measures = indicator.with_lines(lambda *key: lines[key]).measures(frame, where)
        return [replace(m, records=records) for m in measures if isinstance(m, RatioMeasure)]

    values, influences, windows = {}, {}, {}
    for key in rules:
        name, rule = key
        mean = Mean(name, name=indicator.label, size=indicator.size)
        (amount,) = replace(mean, skip_missing=indicator.skip_missing).measures(frame, where)
        assert isinstance(amount, RatioMeasure)
        amount = replace(amount, records=records)
        mass = amount.of_units(weights) * amount.sizes
        values[key], influence = rule.of(amount.numerator, mass)
        influences[key] = amount.by_record(influence, len(weights))
        # Moving the line this far each way is a flat kernel of that bandwidth.
        windows[key] = min(
            3**0.5 * bandwidth(amount.numerator, mass) or values[key], values[key] / 2
        )

    measures = at(values)
    for key, step in windows.items():
        raised, lowered = (at(values | {key: values[key] + move}) for move in (step, -step))
        for index, (high, low) in enumerate(zip(raised, lowered, strict=True)):
            above = (high.numerator - low.numerator) / (2 * step)
            below = (floats(high.denominator) - floats(low.denominator)) / (2 * step)
            line = Line(values[key], influences[key], above, below)
            measures[index] = replace(measures[index], lines=(*measures[index].lines, line))
    return list(measures)
