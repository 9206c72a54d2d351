"""Tables written for other programs."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from smallarea.results.columns import simple, to_arrow
from smallarea.results.workbook import write_workbook
from smallarea.runtime.errors import InputError
from smallarea.runtime.output import PathLike, whole_file

if TYPE_CHECKING:
    import pyarrow as pa

#: Rows written at once. Arrow cannot hold more than 2 GB of text in one piece.
BATCH_ROWS = 1 << 20
#: Text that a spreadsheet would run as a formula, unless it is only a sign or a signed number.
_FORMULA = r"^(\s*[=@+-]|[\t\r])"
_NUMBER = r"^ *[+-]((\d[\d,]*\.?\d*|\.\d+)([eE][+-]?\d+)?%?)? *$"


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """As .csv, .parquet or .xlsx."""
    if Path(path).suffix.lower() == ".xlsx":
        write_workbook({Path(path).stem: table}, path)
    else:
        whole = to_arrow(table)
        starts = range(0, max(len(whole), 1), BATCH_ROWS)
        write_batches((whole.slice(start, BATCH_ROWS) for start in starts), path)


def write_batches(batches: Iterable[pa.Table], path: PathLike) -> None:
    """Stream one or more tables of one layout into a .csv or .parquet file."""
    from pyarrow import csv, parquet

    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise InputError(f"Cannot write '{path}'. End its name in .csv or .parquet.")
    make_writer = csv.CSVWriter if suffix == ".csv" else parquet.ParquetWriter
    # Arrow would read a name as an address, with its own meaning for `~` and `:`.
    with whole_file(path) as draft, draft.open("wb") as file:
        writer = None
        try:
            for batch in batches:
                batch = _inert(simple(batch)) if suffix == ".csv" else batch
                writer = writer or make_writer(file, batch.schema)
                writer.write_table(batch)
            if writer is not None:
                writer.close()
        except BaseException:
            # It would otherwise try again when it is collected, and print that failure too.
            for _ in range(2 * (writer is not None)):
                with suppress(OSError, ValueError):
                    writer.close()  # type: ignore[union-attr]
            raise


def _inert(table: pa.Table) -> pa.Table:
    """Put an apostrophe before any label that a spreadsheet would run."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def guard(values: pa.Array) -> pa.Array:
        if pa.types.is_dictionary(values.type):
            return pa.DictionaryArray.from_arrays(values.indices, guard(values.dictionary))
        if pa.types.is_string_view(values.type):
            return guard(values.cast(pa.large_string()))
        if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
            risky = pc.match_substring_regex(values, _FORMULA)
            if pc.any(risky).as_py():
                risky = pc.and_not(risky, pc.match_substring_regex(values, _NUMBER))
                return pc.if_else(risky, pc.utf8_replace_slice(values, 0, 0, "'"), values)
        return values

    names = guard(pa.array(table.column_names, pa.string())).to_pylist()
    return pa.table([guard(values.combine_chunks()) for values in table.columns], names=names)
