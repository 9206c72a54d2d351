"""What tells that two results rest on one sample, so that they can be paired."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.data.survey import Survey
from smallarea.results.factors import fingerprint

#: A column is known by its first records, and only so many columns are looked at.
FIRST_RECORDS, MOST_COLUMNS = 500, 40


def sample_fingerprints(survey: Survey) -> tuple[str, ...]:
    """Surveys share one if they have the same design and agree in a column of the records' own.

    So a what-if that changes some columns is still the same sample. Two samples of one design
    are not, though they may agree in weights, row numbers and what describes their areas.
    """
    sampling, replicates = survey.sampling, survey.replicates
    deleted_in = None if replicates is None else replicates.deleted_in
    design = fingerprint(
        survey.weight_values,
        sampling.stratum[sampling.cluster],
        *(stage.cluster for stage in sampling.stages or [sampling] if survey.psu),
        sampling.scale,
        replicates and replicates.scales,
        None if deleted_in is None else deleted_in[sampling.leading.cluster],
        None if not replicates or replicates.supplied is None else replicates.supplied[:, :100],
    )
    head = survey.data.iloc[:FIRST_RECORDS]
    first = np.zeros(len(head), dtype=np.intp)
    if survey.area is not None:
        _, starts, area = np.unique(survey.areas[1][: len(head)], True, True)
        first = starts[area]
    columns = [name for name in head if name not in (survey.strata, survey.psu, survey.fpc)]
    marks, whole = [], []
    for name in sorted(columns, key=str)[:MOST_COLUMNS]:
        values = head[name].to_numpy()
        values = values if values.dtype.kind in "biuf" else _as_text(values)
        whole.append(fingerprint(design, values))
        if _is_of_records(values, first):
            marks.append(whole[-1])
    return (fingerprint(design, whole), *marks)


def _as_text(values: np.ndarray) -> np.ndarray:
    try:
        return values.astype(str)
    except ValueError:  # Lists, or bytes that are no text.
        return np.array(list(map(str, values)))


def _is_of_records(values: np.ndarray, first_of_area: np.ndarray) -> bool:
    if not ((values != values[first_of_area]) & ~pd.isna(values)).any():
        return False
    if values.dtype.kind in "iuf":
        return bool(np.diff(values.astype(float), 2).any())
    return not (values[1:] >= values[:-1]).all()
