"""Parquet and Arrow, whose columns have types already."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from smallarea.data.columns import named_columns
from smallarea.data.files import limits
from smallarea.data.files.containers import Data
from smallarea.data.files.options import File
from smallarea.data.files.parts import parquet_files
from smallarea.runtime.errors import InputError


def read_parquet(data: Data, file: File) -> pa.Table:
    from pyarrow import parquet

    opened = parquet.ParquetFile(pa.BufferReader(data))
    names = _chosen(opened.schema_arrow, file)
    about = opened.metadata
    limits.check_shape(about.num_rows, len(names))
    unpacked = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    limits.check_bytes(unpacked * len(names) // max(len(opened.schema_arrow), 1))
    return opened.read(None if file.columns is None else names)


def read_arrow(data: Data, file: File) -> pa.Table:
    table = pa.ipc.open_file(pa.BufferReader(data)).read_all()
    return table if file.columns is None else table.select(_chosen(table.schema, file))


def read_folder(folder: Path, file: File) -> pa.Table:
    """Parquet files that make one table. Subfolders such as `region=01` give columns of codes."""
    from pyarrow import dataset

    parts = parquet_files(folder)
    if not parts:
        raise InputError("it is a folder, with no Parquet files. Give the path of a file.")
    folders = (name for part in parts for name in part.relative_to(folder).parts[:-1])
    keys = list(dict.fromkeys(name.split("=")[0] for name in folders if "=" in name))
    hive = dataset.partitioning(pa.schema([(key, pa.string()) for key in keys]), flavor="hive")
    paths = [part.as_posix() for part in parts]
    options = {"partitioning": hive, "partition_base_dir": folder.as_posix()}
    whole = dataset.dataset(paths, **options)
    fragments = list(whole.get_fragments())
    for fragment in fragments[1:]:
        if set(fragment.physical_schema.names) != set(fragments[0].physical_schema.names):
            raise InputError(f"'{fragment.path}' and '{paths[0]}' have different columns.")
    # A column that is blank or whole throughout one file may have a wider type in the next.
    schemas = [whole.schema, *(fragment.physical_schema for fragment in fragments)]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    whole = dataset.dataset(paths, _without_pandas_types(schema, keys), **options)
    names = _chosen(whole.schema, file)
    limits.check_shape(whole.count_rows(), len(names))
    return whole.to_table(None if file.columns is None else names)


def _without_pandas_types(schema: pa.Schema, names: list[str]) -> pa.Schema:
    """pandas notes each column's type, which no longer holds once that is read another way."""
    if (noted := schema.pandas_metadata) is None:
        return schema
    noted["columns"] = [
        entry | {"pandas_type": "unicode", "numpy_type": "object", "metadata": None}
        if entry["name"] in names
        else entry
        for entry in noted["columns"]
    ]
    return schema.with_metadata(schema.metadata | {b"pandas": json.dumps(noted)})


def plain_types(table: pa.Table) -> pa.Table:
    """Without the types that pandas would hold as Python objects, or not at all."""

    def plain(values: Any) -> Any:
        if pa.types.is_string_view(kind := values.type):
            return pa.large_string()
        if not pa.types.is_decimal(kind):
            return kind
        if kind.scale or kind.precision <= 15:
            return pa.float64()
        # Databases give every whole number 38 digits. Only those that need over 15 are codes.
        ends = pc.min_max(values).as_py().values()
        return pa.int64() if all(abs(end or 0) < 10**15 for end in ends) else pa.large_string()

    changed = []
    for at, name in enumerate(table.column_names):
        if (kind := plain(table.column(at))) != table.column(at).type:
            table = table.set_column(at, name, table.column(at).cast(kind))
            changed.append(name)
    if changed:
        return table.replace_schema_metadata(_without_pandas_types(table.schema, changed).metadata)
    return table


def _chosen(schema: pa.Schema, file: File) -> list[str]:
    if file.columns is None:
        return list(schema.names)
    return named_columns(schema.names, file.columns, "the file")
