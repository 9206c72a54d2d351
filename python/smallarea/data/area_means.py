"""A census that has only each area's size and the means of a formula's terms."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.data.columns import find_column, numbers
from smallarea.data.predictors import Predictors
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError


def term_means(
    frame: pd.DataFrame, sizes: Floats, predictors: Predictors, labels: pd.Index
) -> Floats:
    """A row for each of `frame`'s, and a column a term. An empty area's may be blank, and are 0."""
    filled, means = sizes > 0, np.zeros((len(frame), len(predictors.names)))
    frame, labels = frame[filled], labels[filled]
    for at, term in enumerate(predictors.names):
        if term == "Intercept":
            means[filled, at] = 1
        else:
            name = term if term in predictors.columns else _column_of(term, frame)
            means[filled, at] = numbers(frame, name, "the census", labels=labels)
    return means


def _column_of(term: str, frame: pd.DataFrame) -> str:
    """The mean of log(x) is not the log of the mean, so every term needs its own column."""
    for name in (term, _as_share(term)):
        if find_column(frame, name) is not None:
            return name
    raise InputError(
        f"A census of means needs the area's mean of every term, and the mean of '{term}' does not "
        f"follow from other means. Add a column called '{name}', or give census records or counts "
        "(count=)."
    )


def _as_share(term: str) -> str:
    """
    >>> _as_share("C(tenure)[T.rent]"), _as_share("log(x)")
    ('tenure=rent', 'log(x)')
    """
    name, bracket, category = term.partition("[")
    if not bracket or not category.endswith("]") or "[" in category:
        return term
    name = name[2:-1] if name.startswith("C(") else name
    return f"{name}={category[:-1].removeprefix('T.')}"
