"""Saved results: a versioned zip of a JSON manifest, Parquet tables and NumPy arrays.

Nothing in the file is code. A class is saved by its attributes, so their names are part of the
format: give a new one a default, and to rename one, raise `VERSION` and migrate in `load`.
"""

from __future__ import annotations

import dataclasses
import io
import json
import math
import zipfile
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smallarea
from smallarea._public import HOMES
from smallarea.results.stored_values import KINDS
from smallarea.runtime.errors import InputError, warn
from smallarea.runtime.output import PathLike, whole_file

FORMAT, VERSION = "smallarea", 1

#: Where to find the parts of results. With the public `Saveable` classes, these are all that a file
#: may hold, and their names are part of the format.
CLASSES = {
    "Fitted": "microsim.fractional",
    "Link": "calibration.solver",
    "Linked": "calibration.linking",
    "Pools": "microsim.pools",
    "Problem": "microsim.problem",
    "Search": "microsim.selection",
    "Selection": "microsim.selection",
    "AgeingModel": "microsim.ageing.simulation",
    "LifeEvent": "microsim.ageing.events",
    "Newborns": "microsim.ageing.persons",
    "PersonKinds": "microsim.ageing.persons",
    "RateLookup": "microsim.ageing.schedules",
    "Schedule": "microsim.ageing.schedules",
    "Calibration": "data.survey",
    "Codes": "data.codes",
    "Geography": "data.geography",
    "Factors": "results.factors",
    "JointErrors": "results.joint",
    "Level": "data.geography",
    "Replicates": "data.replicates",
    "Sampling": "data.sampling",
    "Survey": "data.survey",
}


class Saveable:
    def save(self, path: PathLike) -> None:
        """Save the whole result in one file, which `smallarea.load` opens in any later release.

        It can hold survey records, or each one's share of the errors, so it is confidential.
        """
        with whole_file(path) as draft, zipfile.ZipFile(draft, "w") as archive:
            manifest = {"format": FORMAT, "version": VERSION, "written_by": smallarea.__version__}
            manifest["result"] = _Writer(archive).encode(self)
            _put(archive, "manifest.json", json.dumps(manifest, allow_nan=False).encode())


def load(path: PathLike) -> Any:
    """Open a result that its `save` method wrote."""
    if not Path(path).is_file():
        raise InputError(f"There is no file '{path}'.")
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            if manifest["format"] != FORMAT:
                raise ValueError("it has another format")
            if manifest["version"] > VERSION:
                raise InputError(
                    f"'{path}' was saved by smallarea {manifest['written_by']}, in a format newer "
                    "than this release knows. Upgrade smallarea to open it."
                )
            return _decode(manifest["result"], archive)
    except InputError:
        raise
    except (zipfile.BadZipFile, OSError, ValueError, TypeError, LookupError, EOFError) as error:
        raise InputError(f"'{path}' is damaged, or is not a saved result: {error}") from error


def _put(archive: zipfile.ZipFile, name: str, contents: bytes) -> None:
    # A bare ZipInfo has a fixed date, so equal results give equal files.
    archive.writestr(zipfile.ZipInfo(name), contents)


def _attributes(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    cached = {name for name, x in vars(type(value)).items() if isinstance(x, cached_property)}
    return {name: item for name, item in vars(value).items() if name not in cached}


class _Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive

    def encode(self, value: Any) -> Any:
        """JSON for `value`. Anything but a plain scalar or list is `{tag: contents}`."""
        if isinstance(value, np.timedelta64):
            value = pd.Timedelta(value)
        if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
            value = float(value) if isinstance(value, np.floating) else value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"dict": [[self.encode(k), self.encode(v)] for k, v in value.items()]}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            return self._labeled(value)
        for tag, (kind, parts, _) in KINDS.items():
            if isinstance(value, kind):
                return {tag: self.encode(parts(value))}
        if hasattr(value, "tocsr"):
            rows = value.tocsr()
            return {"sparse": self.encode([rows.data, rows.indices, rows.indptr, rows.shape])}
        if isinstance(value, Saveable) or type(value).__name__ in CLASSES:
            attributes = {name: self.encode(item) for name, item in _attributes(value).items()}
            return {"object": [type(value).__name__, attributes]}
        raise InputError(f"Cannot save a value of type {type(value).__name__}: {value!r}.")

    def _name(self, suffix: str) -> str:
        return f"{len(self.archive.filelist)}{suffix}"

    def _array(self, array: np.ndarray) -> Any:
        if array.dtype == object:
            return {"objects": self.encode([array.ravel().tolist(), array.shape])}
        name = self._name(".npy")
        with self.archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
            np.save(member, array, allow_pickle=False)
        return {"array": name}

    def _labeled(self, value: Any) -> Any:
        if isinstance(value, pd.RangeIndex):
            return {"range": self.encode([value.start, value.stop, value.step, value.name])}
        if isinstance(value, pd.Index):
            levels = value.set_names(list(range(value.nlevels))).to_frame(index=False)
            return {"index": [self._columns(levels), self.encode(list(value.names))]}
        if isinstance(value, pd.Series):
            return {
                "series": [self._columns(value.to_frame()), *self.encode([value.index, value.name])]
            }
        return {"frame": [self._columns(value), *self.encode([value.index, value.columns])]}

    def _columns(self, frame: pd.DataFrame) -> Any:
        """Columns by position. Those that Parquet would refuse or change go in apart."""
        labels, frame = frame.columns, frame.set_axis(list(map(str, range(frame.shape[1]))), axis=1)
        objects = [name for name in frame if frame[name].dtype == object]
        apart = [name for name in frame if not _suits_parquet(frame[name])]
        buffer, name = io.BytesIO(), self._name(".parquet")
        pd.DataFrame(frame.drop(columns=apart)).to_parquet(buffer, index=False)
        _put(self.archive, name, buffer.getvalue())
        return [name, objects, {at: self._column(frame[at], labels[int(at)]) for at in apart}]

    def _column(self, values: pd.Series, label: Any) -> Any:
        if isinstance(values.dtype, pd.CategoricalDtype):
            parts = [values.cat.codes.to_numpy(), values.cat.categories, values.cat.ordered]
            return {"categorical": self.encode(parts)}
        if values.dtype.kind != "O":
            return self._array(values.to_numpy())
        try:
            return self.encode(values.tolist())
        except InputError:
            warn(f"Column '{label}' holds objects that only Python knows. It is saved as text.")
            return self.encode(values.astype(object).map(str, na_action="ignore").tolist())


def _suits_parquet(values: pd.Series) -> bool:
    import pyarrow as pa

    kind = values.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return pd.api.types.infer_dtype(kind.categories) == "string"
    if isinstance(kind, np.dtype) and kind != np.dtype(object):
        return kind.kind != "c" and kind != np.longdouble
    contents = pd.api.types.infer_dtype(values) if kind == np.dtype(object) else "string"
    # Parquet would give whole numbers with gaps back as floats, and lists as arrays.
    is_whole = contents == "integer" and not values.isna().any()
    if not is_whole and contents not in ("string", "floating", "boolean", "empty", "date", "bytes"):
        return False
    try:
        pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return False
    return True


def _read_columns(stored: Any, archive: zipfile.ZipFile) -> pd.DataFrame:
    name, objects, mixed = stored
    columns = dict(pd.read_parquet(io.BytesIO(archive.read(name))).items())
    for key, items in mixed.items():
        values = _decode(items, archive)
        columns[key] = pd.Series(values, dtype=object if isinstance(values, list) else None)
    columns |= {key: columns[key].astype(object) for key in objects}
    return pd.DataFrame({key: columns[key] for key in sorted(columns, key=int)})


def _decode(stored: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(stored, list):
        return [_decode(item, archive) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((tag, contents),) = stored.items()
    if tag == "array":
        with archive.open(contents) as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    if tag == "object":
        return _restore(contents[0], {k: _decode(v, archive) for k, v in contents[1].items()})
    if tag in ("index", "series", "frame"):
        return _label(tag, _read_columns(contents[0], archive), *_decode(contents[1:], archive))
    parts = _decode(contents, archive)
    if tag == "sparse":
        from scipy import sparse

        return sparse.csr_array(tuple(parts[:3]), shape=parts[3])
    if tag == "objects":
        return np.fromiter(parts[0], dtype=object).reshape(parts[1])
    if tag == "range":
        return pd.RangeIndex(*parts[:3], name=parts[3])
    if tag == "categorical":
        return pd.Categorical.from_codes(parts[0], parts[1], parts[2])
    if tag in KINDS:
        return KINDS[tag][2](*parts)
    return {"float": float, "tuple": tuple, "dict": dict}[tag](parts)


def _label(tag: str, columns: pd.DataFrame, *labels: Any) -> Any:
    if tag == "index":
        if columns.shape[1] > 1:
            return pd.MultiIndex.from_frame(columns, names=labels[0])
        return pd.Index(columns["0"], dtype=columns["0"].dtype).rename(labels[0][0])
    if tag == "series":
        return columns["0"].set_axis(labels[0]).rename(labels[1])
    if columns.shape[1] == 0:
        return pd.DataFrame(index=labels[0], columns=labels[1])
    return columns.set_axis(labels[0]).set_axis(labels[1], axis=1)


def _restore(name: str, attributes: dict[str, Any]) -> Any:
    kind = getattr(import_module(f"smallarea.{(HOMES | CLASSES)[name]}"), name)
    if name not in CLASSES and not issubclass(kind, Saveable):
        raise ValueError(f"{name} is not a result")
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        return kind(**attributes)
    value = object.__new__(kind)
    vars(value).update(attributes)
    return value
