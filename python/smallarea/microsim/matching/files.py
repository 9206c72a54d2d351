"""The two files of a match, and the classes that they share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, complete, row_hashes
from smallarea.data.read import Source, read
from smallarea.data.survey import Survey
from smallarea.numerics.features import Rows
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, counted, listing


@dataclass(frozen=True)
class File:
    frame: pd.DataFrame
    #: What the user knows it as.
    where: str
    id: Any
    weight: Any
    ids: Codes
    weights: Floats
    #: Each record's, if a `Survey` declares them.
    clusters: Ints | None = None

    @classmethod
    def read(cls, source: Source, where: str, id: Any, weight: Any, keys: Sequence[str]) -> File:
        """A `Survey` brings its own id and weights."""
        weights = clusters = None
        if isinstance(source, Survey):
            clusters = None if source.psu is None else source.sampling.cluster
            if weight is None:
                weight, weights = source.weight, source.weight_values
            source, id = source.data, source.id if id is None else id
        frame = read(source, where, text=[*keys, *([] if id is None else [id])])
        if frame.empty:
            raise InputError(f"There are no records in {where}.")
        id, weight = (None if c is None else column(frame, c, where).name for c in (id, weight))
        ids = Codes(pd.RangeIndex(len(frame)))
        if id is not None:
            ids = Codes.distinct(frame[id], f"the id '{id}' of {where}")
        if weights is None:
            labels = None if id is None else ids.labels
            weights = (
                np.ones(len(frame)) if weight is None else amounts(frame, weight, where, labels)
            )
        if not weights.any():
            raise InputError(f"Every weight in column '{weight}' of {where} is zero.")
        return cls(frame, where, id, weight, ids, weights, clusters)

    @cached_property
    def order(self) -> Ints:
        """The records in an order that shuffling rows or columns does not change."""
        if self.id is not None:
            return self.ids.order()
        contents = self.frame[sorted(self.frame.columns, key=str)]
        return np.argsort(row_hashes(contents))

    def rows(self, at: Ints) -> Rows:
        return Rows(self.frame, self.where, at, None if self.id is None else self.frame[self.id])


@dataclass(frozen=True)
class Classes:
    """The combinations of some columns that the donors have, numbered in sorted order."""

    names: Sequence[str]
    #: For each donor who can give.
    of_donor: Ints
    #: For each recipient, or -1 if no donor is like it.
    of_recipient: Ints

    @classmethod
    def of(cls, names: Sequence[str], recipients: File, donors: File, giving: Ints) -> Classes:
        own, theirs = np.zeros(len(giving), np.int64), np.zeros(len(recipients.frame), np.int64)
        for name in names:
            given = complete(donors.frame, name, donors.where).iloc[giving]
            codes, position = Codes.of(given, f"'{name}'", sort=True)
            found = codes.find(complete(recipients.frame, name, recipients.where))
            wanted = np.where((found < 0) | (theirs < 0), -1, theirs * len(codes) + found)
            known, own = np.unique(own * len(codes) + position, return_inverse=True)
            theirs = pd.Index(known).get_indexer(wanted)
        return cls(names, own, theirs)

    def labels(self, file: File, rows: Any) -> list[Any]:
        """The distinct combinations in some rows, as the user wrote them."""
        table = pd.DataFrame({n: column(file.frame, n, file.where).iloc[rows] for n in self.names})
        combinations = table.drop_duplicates().itertuples(index=False, name=None)
        return [each if len(each) > 1 else each[0] for each in combinations]

    def unused(self) -> Ints:
        """The positions of the donors whose class has no recipient."""
        return np.flatnonzero(~np.isin(self.of_donor, self.of_recipient))

    def require_matched(self, recipients: File, donors: File, giving: Ints) -> None:
        if not (lacking := np.flatnonzero(self.of_recipient < 0)).size:
            return
        message = (
            f"For {counted(lacking.size, 'recipient')}, no donor has the same "
            f"{listing(self.names)}: {listing(self.labels(recipients, lacking))}."
        )
        if (unused := self.unused()).size:
            message += f" Unmatched in the donors: {listing(self.labels(donors, giving[unused]))}."
        if lacking.size == len(recipients.frame):
            raise InputError(f"{message} Check that both files write the codes the same way.")
        raise InputError(f"{message} Merge classes, or give unmatched='keep' to leave them blank.")
