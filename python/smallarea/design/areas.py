"""Tables that list every area, and a census, matched to a survey."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.area_means import term_means
from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, find_column
from smallarea.data.predictors import Predictors
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, listing
from smallarea.runtime.executors import spans
from smallarea.runtime.groups import sums_by

CENSUS = "the census"
CENSUS_ROWS_AT_ONCE = 500_000


def area_table(source: Source, survey: Survey, where: str) -> tuple[pd.DataFrame, Any]:
    """The table and its column of areas: the one named as in the survey, "area", or the first."""
    _ = survey.areas
    if isinstance(source, pd.Series) and source.index.name is not None:
        source = source.rename("size" if source.name is None else source.name).reset_index()
    if isinstance(source, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        source = pd.DataFrame({survey.area: list(source)})
    table = read(source, where, text=[str(survey.area), "area"])
    found = (find_column(table, name) for name in (survey.area, "area"))
    return table, next((name for name in found if name is not None), table.columns[0])


def listed_areas(
    table: pd.DataFrame, name: Any, survey: Survey, where: str
) -> tuple[Codes, Ints, Ints]:
    """The table's areas in sorted order, each row's, and each survey record's."""
    codes, of_row = Codes.of(table[name], f"'{name}' of {where}", sort=True)
    sampled, of_record = survey.areas
    advice = "It must hold every sampled area."
    place = codes.locate(sampled.labels, f"the survey's area '{survey.area}'", where, advice)
    return codes, of_row, place[of_record]


@dataclass(frozen=True)
class Census:
    """Records, counts by pattern, or a row an area."""

    table: pd.DataFrame
    area_column: Any
    areas: Codes
    of_row: Ints
    of_record: Ints
    #: The population that each row stands for.
    counts: Floats
    has_means: bool

    @classmethod
    def read(cls, source: Source, survey: Survey, size: str | None, count: str | None) -> Census:
        if size is not None and count is not None:
            raise InputError("Give size= for a table of area means or count= for counts, not both.")
        table, name = area_table(source, survey, CENSUS)
        areas, of_row, of_record = listed_areas(table, name, survey, CENSUS)
        if size is not None and len(areas) < len(table):
            raise InputError(
                f"With size=, the census has one row of means for each area, but it repeats "
                f"{listing(areas.labels[np.bincount(of_row) > 1])}. "
                "For counts by pattern, use count=."
            )
        stated = size if count is None else count
        counts = np.ones(len(table)) if stated is None else amounts(table, stated, CENSUS)
        return cls(table, name, areas, of_row, of_record, counts, size is not None)

    def regions(self, name: str | None) -> tuple[Codes, Ints]:
        """The broad areas, and each area's."""
        if name is None:
            return Codes(pd.Index(["all"])), np.zeros(len(self.areas), dtype=np.intp)
        codes, of_row = Codes.of(column(self.table, name, CENSUS), f"'{name}'", sort=True)
        of_area = np.zeros(len(self.areas), dtype=np.intp)
        of_area[self.of_row] = of_row
        if (split := np.unique(self.of_row[of_area[self.of_row] != of_row])).size:
            raise InputError(
                f"Each area must lie in one '{name}', but {listing(self.areas.labels[split])} "
                "lies in more than one."
            )
        return codes, of_area

    def totals(self, predictors: Predictors) -> Floats:
        """The sum of each term in each area."""
        count = len(self.areas)
        if self.has_means:
            labels = self.areas.labels[self.of_row]
            by_row = self.counts[:, None] * term_means(self.table, self.counts, predictors, labels)
            return sums_by(self.of_row, by_row, count)
        totals = np.zeros((count, len(predictors.names)))
        for span in spans(len(self.table), CENSUS_ROWS_AT_ONCE):
            at = slice(span.start, span.stop)
            table = self.table.iloc[at]
            rows = predictors.matrix(table, CENSUS, table.index + 1)
            totals += sums_by(self.of_row[at], rows * self.counts[at, None], count)
        return totals
