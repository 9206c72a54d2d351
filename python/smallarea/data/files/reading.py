"""A table that has been read, with what a frame alone would lose."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from smallarea.runtime.arrays import Flags
from smallarea.runtime.errors import InputError, listing


@dataclass(frozen=True)
class Reading:
    frame: pd.DataFrame
    #: For each column with more than one heading, all of them.
    headings: Mapping[Any, tuple[str, ...]] = field(default_factory=dict)
    #: The same columns as they were written, if they were written as text.
    written: pd.DataFrame | None = None

    @cached_property
    def numeric(self) -> set[Any]:
        """The columns of numbers."""
        kinds = self.frame.dtypes.tolist()
        numeric = set(filter(pd.api.types.is_numeric_dtype, set(kinds)))
        return {n for n, kind in zip(self.names, kinds, strict=True) if kind in numeric}

    @cached_property
    def names(self) -> list[Any]:
        return self.frame.columns.tolist()

    def labels(self, name: Any) -> pd.Series:
        """A column as codes: "1.10" and "NA" are as the file has them."""
        if name not in self._taken:
            self._taken[name] = (self.frame if self.written is None else self.written)[name]
        return self._taken[name]

    @cached_property
    def _taken(self) -> dict[Any, pd.Series]:
        return {}

    def of_rows(self, rows: Flags) -> Reading:
        return self._changed(lambda frame: frame[rows].reset_index(drop=True))

    def renamed(self, names: Mapping[Any, Any]) -> Reading:
        headings = {name: parts for name, parts in self.headings.items() if name not in names}
        reading = replace(
            self._changed(lambda frame: frame.rename(columns=names)), headings=headings
        )
        if reading.frame.columns.has_duplicates:
            raise InputError(f"rename= gives two columns one name: {listing(names.values())}.")
        return reading

    def with_labels(self, name: Any, labels: pd.Series) -> Reading:
        def put(frame: pd.DataFrame) -> pd.DataFrame:
            frame = frame.copy(deep=False)
            frame[name] = labels.reset_index(drop=True)
            return frame

        return self._changed(put)

    def _changed(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Reading:
        written = None if self.written is None else change(self.written)
        return replace(self, frame=change(self.frame), written=written)
