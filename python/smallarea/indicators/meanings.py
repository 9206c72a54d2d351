"""Each indicator in plain words, for readers of a report."""

from __future__ import annotations

import re
from typing import Any

from smallarea.indicators import kinds
from smallarea.indicators.lines import OfMedian
from smallarea.indicators.multidimensional import Multidimensional
from smallarea.indicators.persistence import Persistence

#: Where the units go, once a report knows them: as ", in euros", and as " euros" after an amount.
IN_UNITS, UNITS = "{in units}", "{units}"


def meaning(indicator: kinds.Indicator) -> str:
    """
    >>> meaning(kinds.Poverty("income", 18_000, unit="person"))
    'The percentage of persons with income below the poverty line of 18,000{units}.'
    """
    weighted = f" Each record counts by its {indicator.size}." if indicator.size else ""
    return f"{_phrase(indicator)}.{weighted}"


def meaning_of_name(name: str) -> str | None:
    """What a default name tells, for a result that keeps no more."""
    if found := re.fullmatch(r"(mean|total|gini)\((.+)\)", name):
        kind: Any = {"mean": kinds.Mean, "total": kinds.Total, "gini": kinds.Gini}[found[1]]
        return meaning(kind(found[2]))
    if found := re.fullmatch(r"poverty\((.+), (\d+\.?\d*)(?:, alpha=(\d+))?\)", name):
        return meaning(kinds.Poverty(found[1], float(found[2]), int(found[3] or 0)))
    return None


def _phrase(indicator: kinds.Indicator) -> str:
    who = f" of {indicator.unit}s" if indicator.unit else ""
    columns = ", ".join(map(str, indicator.columns))
    match indicator:
        case kinds.Mean():
            return f"The average of {columns}{IN_UNITS}"
        case kinds.Total():
            return f"The total of {columns}{IN_UNITS}"
        case kinds.Share(category=None):
            return f"The percentage{who} in each category of {columns}"
        case kinds.Share():
            return f"The percentage{who} whose {columns} is {indicator.category}"
        case kinds.Ratio():
            return f"The total of {indicator.numerator} divided by that of {indicator.denominator}"
        case kinds.Quantile():
            return f"The {columns} that {100 * indicator.q:g}%{who} do not exceed{IN_UNITS}"
        case kinds.Poverty(alpha=0):
            return f"The percentage{who} with {_below(indicator)}"
        case kinds.Poverty():
            power = f", to the power {indicator.alpha:g}" * (indicator.alpha != 1)
            return (
                f"The average shortfall of {_below(indicator)}, as a percentage of the line{power}"
                ", with none for those above it"
            )
        case kinds.Gini():
            return f"How unequal {columns} is, from 0 (all have the same) to 1 (one has it all)"
        case kinds.QuintileRatio():
            return f"The {columns} of the top fifth, as a multiple of that of the bottom fifth"
        case Multidimensional():
            return (
                f"Poverty as being deprived in at least {100 * indicator.cutoff:.3g}% of these, "
                f"by weight: {_parts(indicator)}"
            )
        case Persistence():
            return f"Who stays in, enters and leaves poverty over time, by: {_parts(indicator)}"
    return f"The analyst's own measure of {columns}"


def _below(poverty: kinds.Poverty) -> str:
    if isinstance(poverty.line, OfMedian):
        line = f"of {100 * poverty.line.share:.10g}% of the national median"
    elif isinstance(poverty.line, str):
        line = f"given by {poverty.line}"
    else:
        line = f"of {poverty.line:,.10g}{UNITS}"
    return f"{poverty.column} below the poverty line {line}"


def _parts(compound: Multidimensional | Persistence) -> str:
    parts = compound._parts()
    listed = [x for some in parts.values() for x in some] if isinstance(parts, dict) else parts
    return "; ".join(_below(x) if isinstance(x, kinds.Poverty) else x.label for x in listed)
