"""One table beside the survey: what each record adds to each of its cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.calibration.categories import categorize, relabeled
from smallarea.calibration.plain import Plain
from smallarea.data.codes import loosely
from smallarea.data.columns import column, numbers
from smallarea.data.constraints import Constraint
from smallarea.data.geography import Level
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, listing

#: Whole numbers that average no more than this, such as cars, are counts in their own right.
SMALL_COUNT = 10


@dataclass(frozen=True)
class LinkedTable:
    name: str
    level: Level
    labels: list[str]
    #: A row a record and a column a cell.
    matrix: sparse.csr_array | Plain
    #: A row a unit of `level`.
    targets: Floats
    importance: float
    of_persons: bool
    #: Whether it counts each household, or each person, exactly once.
    is_complete: bool
    #: The error that weighs as much as one miscounted record.
    yardstick: float = 1.0
    #: The totals that were published beside suppressed cells, if any.
    published: Floats | None = None


def link_table(survey: Survey, table: Constraint) -> LinkedTable:
    options, survey = table.options, survey.without_idle_gaps()
    personal = [survey.is_of_persons(name, options.unit) for name in table.variables]
    of_persons = options.unit == "person" or any(personal)
    columns = [
        survey.person_column(name) if of_persons else column(survey.data, name, "the survey")
        for name in table.variables
    ]
    build = _numeric_total if _holds_totals(table, columns[0]) else _counts
    return build(survey, table, columns, of_persons)


def _holds_totals(table: Constraint, values: pd.Series) -> bool:
    options, categories = table.options, table.counts.categories
    is_single = len(categories) == 1 and len(categories[0]) == 1
    if options.total and not is_single:
        raise InputError(
            f"As a numeric total, table '{table.name}' needs one column beside its areas, but it "
            f"has {listing(table.counts.cell_labels())}."
        )
    if options.total is not None:
        return options.total
    if not is_single or options.bands or options.recode:
        return False
    is_namesake = loosely(categories[0].text[0]) == loosely(str(values.name))
    is_numeric = pd.api.types.is_numeric_dtype(values)
    return is_numeric and (is_namesake or bool((categories[0].find(values) < 0).all()))


def _numeric_total(
    survey: Survey, table: Constraint, columns: list[pd.Series], of_persons: bool
) -> LinkedTable:
    frame, partial = columns[0].to_frame(), table.options.partial
    values = np.nan_to_num(numbers(frame, columns[0].name, "the survey", gaps=partial))
    by_record: Any = values
    if of_persons:
        by_record = np.bincount(survey.home, values * survey.person_factors, len(survey))
    typical = float(np.average(np.abs(by_record), weights=survey.weight_values))
    is_count = typical == 0 or (typical <= SMALL_COUNT and not (values % 1).any())
    return LinkedTable(
        table.name,
        table.level,
        ["total"],
        sparse.csr_array(by_record[:, None]),
        table.counts.values,
        table.options.importance,
        of_persons,
        is_complete=bool((values == 1).all()) and not partial,
        yardstick=1.0 if is_count else typical,
    )


def _counts(
    survey: Survey, table: Constraint, columns: list[pd.Series], of_persons: bool
) -> LinkedTable:
    counts, options, where = table.counts, table.options, f"table '{table.name}'"
    labels = counts.cell_labels()
    if (negative := np.argwhere(counts.values < 0)).size:
        unit, cell = negative[0]
        areas = listing(counts.units.labels[np.unique(negative[:, 0])])
        raise InputError(
            f"In {where}, counts are negative in {areas}: '{labels[cell]}' is "
            f"{counts.values[unit, cell]:g}. Leave an unknown count blank."
        )
    found = []
    for name, values, categories in zip(table.variables, columns, counts.categories, strict=True):
        values = relabeled(values, name, categories, table, where)
        found.append(categorize(values, categories, where, options.partial))

    shape = [len(categories) for categories in counts.categories]
    inside: Any = np.min(found, axis=0) >= 0 if options.partial else slice(None)
    found = [at[inside] for at in found]
    combination = found[0] if len(found) == 1 else np.ravel_multi_index(found, shape)
    listed = np.ravel_multi_index(list(counts.cells.T), shape)
    # A combination that a long table never mentions has nobody in it anywhere.
    omitted = np.setdiff1d(combination, listed) if len(listed) < np.prod(shape) else listed[:0]
    for at in zip(*np.unravel_index(omitted, shape), strict=True):
        labels.append(", ".join(c.text[i] for c, i in zip(counts.categories, at, strict=True)))
    cell = combination
    if not np.array_equal(listed, np.arange(len(listed))) or omitted.size:
        cell = pd.Index(np.append(listed, omitted)).get_indexer(combination)
    matrix: sparse.csr_array | Plain
    if of_persons or options.partial:
        each = survey.person_factors[inside] if of_persons else np.ones(len(cell))
        records = survey.home if of_persons else np.arange(len(survey))
        matrix = sparse.csr_array((each, (records[inside], cell)), (len(survey), len(labels)))
    else:
        matrix = Plain(cell, len(labels))
    return LinkedTable(
        table.name,
        table.level,
        labels,
        matrix,
        np.pad(counts.values, [(0, 0), (0, len(omitted))]) if omitted.size else counts.values,
        options.importance,
        of_persons,
        is_complete=not options.partial,
        published=counts.totals,
    )
