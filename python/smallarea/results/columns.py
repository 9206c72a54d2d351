"""Columns of any pandas type, as types that Arrow and the file formats have."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    import pyarrow as pa


def to_arrow(table: pd.DataFrame) -> pa.Table:
    """A column that Parquet cannot hold, such as labels of mixed types, becomes text."""
    import pyarrow as pa

    return pa.table({str(name): _column(values) for name, values in table.items()})


def _column(values: pd.Series) -> Any:
    import pyarrow as pa

    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels, codes = _simple(_column(pd.Series(values.cat.categories))), values.cat.codes
        labels = labels.combine_chunks() if isinstance(labels, pa.ChunkedArray) else labels
        positions = pa.array(codes.to_numpy(), mask=codes.to_numpy() < 0)
        return pa.DictionaryArray.from_arrays(positions, labels, ordered=values.cat.ordered)
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return _text(values)
    is_empty_record = pa.types.is_struct(array.type) and not array.type.num_fields
    return _text(values) if is_empty_record else array


def _text(values: pd.Series) -> pa.Array:
    import pyarrow as pa

    known = values.notna().to_numpy()
    texts = [
        str(value) if is_known else None for value, is_known in zip(values, known, strict=True)
    ]
    return pa.array(texts, pa.large_string())


def simple(table: pa.Table) -> pa.Table:
    """For CSV and maps, which have no intervals, periods, durations, bytes or lists: as text."""
    import pyarrow as pa

    return pa.table([_simple(values) for values in table.columns], names=table.column_names)


def _simple(values: Any) -> Any:
    import pyarrow as pa

    kind, types = values.type, pa.types
    if types.is_float16(kind):
        return values.cast(pa.float32())
    if isinstance(kind, pa.BaseExtensionType) or types.is_duration(kind):
        return _text(pa.chunked_array([values]).to_pandas())
    is_bytes = types.is_binary(kind) or types.is_large_binary(kind)
    if is_bytes or types.is_fixed_size_binary(kind) or types.is_nested(kind):
        return _text(pd.Series(list(map(_readable, values.to_pylist())), dtype=object))
    return values


def _readable(value: Any) -> Any:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
