"""The one reader: a path or a frame in, a pandas frame out."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.files.options import NOTES, File, Source, several
from smallarea.data.files.reading import Reading
from smallarea.runtime.errors import InputError, alternatives, counted, listing, nearest

__all__ = ["File", "Reading", "Source", "read", "read_counts"]


def read(
    source: Source, name: str = "the table", text: Iterable[str | int] = (), **options: Any
) -> pd.DataFrame:
    """Read a table as every method does.

    Parameters
    ----------
    source : path, File or frame
        CSV or TSV (packed or not), Parquet, Arrow, Excel, Stata, SPSS or SAS; a pandas, Polars or
        Arrow frame; or a dict of columns. A frame is taken as it is, and is never changed.
    name : str
        What errors call it.
    text : list of str or int
        Columns of codes, by name or position. In a text file or workbook they stay text even if
        they look like numbers.
    **options
        Those of `File`, such as ``encoding`` and ``decimal``.

    Returns
    -------
    pandas.DataFrame
        With a plain index. A named index becomes a column.

    Examples
    --------
    >>> import smallarea as sa
    >>> path = getfixture("tmp_path") / "wards.csv"
    >>> _ = path.write_text("Rents in 2021\\n\\nward;rent\\n01;1.250,5\\n02;..\\n")
    >>> sa.read(path)
      ward    rent
    0   01  1250.5
    1   02     NaN
    """
    return _read(source, name, several(text), options, counts=False).frame


def read_counts(source: Source, name: str, text: Iterable[str | int] = ()) -> Reading:
    """Read a table of counts. Its totals are left in, and "<5" is a suppressed cell."""
    return _read(source, name, several(text), {}, counts=True)


def _read(
    source: Source, name: str, text: tuple[Any, ...], options: dict[str, Any], counts: bool
) -> Reading:
    if isinstance(source, str | os.PathLike | File):
        known = [option.name for option in fields(File)][1:]
        for option in options.keys() - known:
            raise InputError(f"There is no option '{option}'. {alternatives(option, known)}")
        file = replace(source, **options) if isinstance(source, File) else File(source, **options)
        reading = _read_file(file, name, text, counts)
    elif options:
        raise InputError(f"{listing(options)} applies to a file, but {name} is not one.")
    else:
        reading = Reading(_as_frame(source, name))
    frame = reading.frame
    if counts and frame.index.names == [None] and _has_codes_in_index(frame):
        frame = frame.rename_axis("area")
    labels = [label for label in frame.index.names if label not in (None, *frame.columns)]
    frame = (frame.reset_index(labels) if labels else frame).copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    if isinstance(frame.columns, pd.MultiIndex):
        reading = _joined(frame)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"In {name}, more than one column is called {listing(twice)}.")
    return replace(reading, frame=_without_decimals(frame))


def _without_decimals(frame: pd.DataFrame) -> pd.DataFrame:
    """A database's exact numbers reach pandas as objects, which would pass for categories."""
    for name, kind in zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True):
        if kind == np.dtype(object) or getattr(kind, "type", None) is Decimal:
            values = frame[name]
            if len(values) and isinstance(values.iloc[values.notna().argmax()], Decimal):
                import pyarrow as pa

                from smallarea.data.files.columnar import plain_types

                with suppress(pa.ArrowException, TypeError):
                    table = pa.table({"values": pa.array(values, from_pandas=True)})
                    frame[name] = plain_types(table)["values"].to_pandas()
    return frame


def _has_codes_in_index(frame: pd.DataFrame) -> bool:
    is_numeric = pd.api.types.is_numeric_dtype
    return not is_numeric(frame.index) and all(map(is_numeric, frame.dtypes))


def _joined(frame: pd.DataFrame) -> Reading:
    """Give columns of several levels one name each."""
    headings = [tuple(str(part) for part in parts if part != "") for parts in frame.columns]
    frame.columns = pd.Index([" ".join(parts) for parts in headings])
    return Reading(frame, {" ".join(parts): parts for parts in headings if len(parts) > 1})


def _as_frame(source: Source, name: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame("value" if source.name is None else source.name)
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):
        source = source.collect()
    try:
        if isinstance(source, Mapping):
            return pd.DataFrame(dict(source))
        if hasattr(source, "__arrow_c_stream__"):
            import pyarrow as pa

            from smallarea.data.files.columnar import plain_types

            return plain_types(pa.table(source)).to_pandas()
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"Cannot make a table of {name}: {error}.") from error
    raise InputError(f"Give {name} as a path or a data frame, not a {type(source).__name__}.")


def _read_file(file: File, name: str, text: tuple[Any, ...], counts: bool) -> Reading:
    import pyarrow as pa

    from smallarea.data.files.loading import load

    path = Path(os.path.expanduser(file.path))
    try:
        if not (path.is_file() or path.is_dir()):
            raise InputError(_absence(path))
        reading = load(path, file, text, counts)
        rows, columns = reading.frame.shape
        NOTES.info("'%s': %s of %s.", path.name, counted(rows, "row"), counted(columns, "column"))
        return reading
    except (OSError, pa.ArrowException) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(f"Cannot read {name} from '{path}': {error}") from error
    except InputError as error:
        raise InputError(f"Cannot read {name} from '{path}': {error}") from error.__cause__


def _absence(path: Path) -> str:
    if path.exists():
        return "it is a pipe or a device. Save the table in a file."
    if path.parts and path.parts[0].lower() in ("http:", "https:", "ftp:", "s3:"):
        return "there is no file by that name, and nothing is fetched. Download it first."
    close = nearest(path.name, os.listdir(path.parent)) if path.parent.is_dir() else None
    return "there is no file by that name." + (f" Did you mean '{close}'?" if close else "")
