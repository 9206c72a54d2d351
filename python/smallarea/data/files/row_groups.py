"""A Parquet file or folder, read a few rows at a time."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from smallarea.data.files.parts import data_files, parquet_files
from smallarea.runtime.errors import InputError

BATCH_ROWS = 1 << 18


@dataclass(frozen=True)
class RowGroup:
    path: str
    index: int
    rows: int
    #: The columns that folders such as ``region=north`` stand for.
    constants: dict[str, Any]

    def batches(self, columns: list[str]) -> Iterator[Any]:
        """Arrow tables of `columns`."""
        import pyarrow as pa

        from smallarea.data.files.columnar import plain_types

        stored = [name for name in columns if name not in self.constants]
        with _opened(self.path) as file:
            if missing := [name for name in stored if name not in file.schema_arrow.names]:
                raise InputError(f"The census file '{self.path}' has no column '{missing[0]}'.")
            for batch in file.iter_batches(BATCH_ROWS, [self.index], stored, use_threads=False):
                arrays = {name: batch[name] for name in stored}
                for name in set(columns) - set(stored):
                    arrays[name] = pa.repeat(self.constants[name], batch.num_rows)
                yield plain_types(pa.table({name: arrays[name] for name in columns}))


def is_parquet(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source)
    return path.is_dir() or (path.is_file() and path.suffix.lower() in (".parquet", ".pq"))


def row_groups(source: Any, only_parquet: bool) -> tuple[list[RowGroup], list[str]]:
    """Every row group that has rows, and the names of the columns."""
    root = Path(source).resolve()
    files = (data_files if only_parquet else parquet_files)(root) if root.is_dir() else [root]
    if not files:
        raise InputError(f"Cannot read the census: the folder '{root}' has no Parquet files.")
    constants = _partition_values([file.relative_to(root).parts[:-1] for file in files])
    groups: list[RowGroup] = []
    names: dict[str, None] = {}
    for path, known in zip(files, constants, strict=True):
        with _opened(str(path)) as file:
            stored, metadata = file.schema_arrow.names, file.metadata
        known = {name: value for name, value in known.items() if name not in stored}
        names |= dict.fromkeys([*stored, *known])
        for index in range(metadata.num_row_groups):
            if rows := metadata.row_group(index).num_rows:
                groups.append(RowGroup(str(path), index, rows, known))
    return groups, list(names)


def _partition_values(folders: list[tuple[str, ...]]) -> list[dict[str, Any]]:
    """A column is of whole numbers only if all its values are, so that "01" stays a code."""
    pairs = [[part.split("=", 1) for part in parts if "=" in part] for parts in folders]
    texts = [{unquote(name): unquote(value) for name, value in found} for found in pairs]
    whole = re.compile(r"0|-?[1-9]\d{0,14}")
    coded = {name for found in texts for name, text in found.items() if not whole.fullmatch(text)}

    def value(name: str, text: str) -> Any:
        if text == "__HIVE_DEFAULT_PARTITION__":
            return None
        return text if name in coded else int(text)

    return [{name: value(name, text) for name, text in found.items()} for found in texts]


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read the census from '{path}' as Parquet: {error}") from error
