"""Weights as rows, made a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from smallarea.data.codes import Codes
from smallarea.data.columns import column, row_hashes
from smallarea.data.survey import Survey
from smallarea.microsim.area_weights import AreaWeights
from smallarea.results.columns import to_arrow
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, one_of, one_or_more, warn
from smallarea.runtime.executors import spans
from smallarea.runtime.groups import runs

BATCH_ROWS = 250_000


class SyntheticPopulation:
    """The households or persons that whole-number weights stand for.

    They are numbered from 1, by area code and then by record id, so ids do not depend on the order
    of any input, or on which areas are asked for.
    """

    def __init__(self, weights: AreaWeights, unit: str, columns: Sequence[str] | None) -> None:
        self.survey = weights.survey
        self.of_persons = one_of("unit", unit, ["household", "person"]) == "person"
        if self.of_persons and self.survey.persons is None:
            raise InputError("unit='person' needs a survey with persons=.")
        frame = self.survey.persons if self.of_persons else self.survey.data
        assert frame is not None
        if columns is not None:
            names = one_or_more(columns)
            frame = frame[[column(frame, name, "the survey").name for name in names]]
        if weights.selection is None:
            raise InputError(
                "These weights are fractions, not households. Call .integerize() on them first, "
                "or use sa.synthesize."
            )
        if self.of_persons and self.survey.person_weight is not None:
            warn(
                "A population has whole households, so its persons count once each. Their totals "
                "differ from the fitted ones, which follow person_weight=."
            )
        self.counts, self.areas = weights.selection.counts, weights.geography.areas
        own = ["area", "household_id", *["person_id"] * self.of_persons]
        self.attributes = frame.rename(columns=make_way(list(frame.columns), own))
        self.rank = np.argsort(self.survey.order)
        self.members = np.bincount(self.survey.home, minlength=len(self.survey))
        self.households = weights.selection.spread[:, 0].astype(np.int64)
        self.first_household = first_ids(self.areas, self.households)
        self.rows = self.households
        if self.of_persons:
            self.rows = self.counts @ self.members.astype(np.int32)
            self.by_home = members_in_order(self.survey)

    def keys(self, areas: Ints) -> tuple[Ints, dict[str, Ints], Ints]:
        """For each row of these areas: its area, its ids, and its row of `attributes`."""
        counts = self.counts[areas]
        area = np.repeat(np.arange(len(areas)), np.diff(counts.indptr))
        order = np.argsort(area * len(self.rank) + self.rank[counts.indices])
        record = np.repeat(counts.indices[order], counts.data[order])
        ids = {"household_id": runs(self.first_household[areas], self.households[areas])}
        if self.of_persons:
            members, first_member = self.members[record], np.cumsum(self.members) - self.members
            ids["household_id"] = np.repeat(ids["household_id"], members)
            ids["person_id"] = runs(first_ids(self.areas, self.rows)[areas], self.rows[areas])
            record = self.by_home[runs(first_member[record], members)]
        return np.repeat(areas, self.rows[areas]), ids, record

    def frame(self, areas: Ints) -> pd.DataFrame:
        area, ids, record = self.keys(areas)
        keys = pd.DataFrame({"area": self.areas.labels.take(area), **ids})
        return pd.concat([keys, self.attributes.take(record).reset_index(drop=True)], axis=1)

    def batches(self, areas: Ints) -> Iterator[pa.Table]:
        labels, attributes = _label_array(self.areas.labels), to_arrow(self.attributes)
        batch = (np.cumsum(self.rows[areas]) - self.rows[areas]) // BATCH_ROWS
        for some in np.split(areas, np.flatnonzero(np.diff(batch)) + 1):
            area, ids, record = self.keys(some)
            columns = {name: attributes[name].take(record) for name in attributes.column_names}
            yield pa.table({"area": labels.take(area), **ids, **columns})


def members_in_order(survey: Survey) -> Ints:
    """The persons by household, in an order that shuffling rows or columns does not change."""
    persons: Any = survey.persons
    contents = persons[sorted(persons.columns, key=str)]
    return np.lexsort((row_hashes(contents), survey.home))


def first_ids(areas: Codes, per_area: Ints) -> Ints:
    """Of each area, when units are numbered from 1 in order of area code."""
    order, first = areas.order(), np.empty(len(per_area), dtype=np.int64)
    first[order] = np.cumsum(per_area[order]) - per_area[order] + 1
    return first


def make_way(names: list[Any], taken: list[str]) -> dict[Any, str]:
    """New names for the survey's columns that clash with the population's own."""
    renamed = {}
    for name in set(names) & set(taken):
        renamed[name] = f"survey_{name}"
        while renamed[name] in names:
            renamed[name] = f"survey_{renamed[name]}"
    return renamed


def _label_array(labels: pd.Index) -> pa.ChunkedArray:
    return to_arrow(pd.DataFrame({"area": labels}))["area"]


def batches(
    weights: AreaWeights, unit: str, columns: Sequence[str] | None, areas: Ints
) -> Iterator[pa.Table]:
    """The population, or for fractions a row for each area and record that has a weight."""
    if weights.selection is not None or unit != "household" or columns is not None:
        yield from SyntheticPopulation(weights, unit, columns).batches(areas)
        return
    survey, labels = weights.survey, _label_array(weights.geography.areas.labels)
    ids = _label_array(survey.ids.labels)
    name = str(survey.id or "record")
    name = make_way([name], ["area", "weight"]).get(name, name)
    for span in spans(len(areas), max(4 * BATCH_ROWS // len(survey), 1)):
        rows = weights._rows(areas[span].tolist())
        area, record = np.nonzero(rows)
        keys = {"area": labels.take(areas[span][area]), name: ids.take(record)}
        yield pa.table(keys | {"weight": rows[area, record]})
