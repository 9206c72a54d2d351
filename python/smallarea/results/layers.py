"""A table joined to its boundaries, for a geographic information system."""

from __future__ import annotations

import io
import json
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.read import Source
from smallarea.results.boundaries import Boundaries
from smallarea.results.columns import simple, to_arrow
from smallarea.results.workbook import Notes
from smallarea.runtime.errors import InputError, listing, warn
from smallarea.runtime.extras import require
from smallarea.runtime.output import PathLike, whole_file

SUFFIXES = (".geojson", ".gpkg")
#: SQLite's limit, less a GeoPackage's own two.
MOST_COLUMNS = 1_998


def write_layer(
    table: pd.DataFrame, path: PathLike, boundaries: Source, key: str | None, notes: Notes
) -> None:
    """A feature for each row. One whose area has no boundary has no geometry."""
    areas, position = Codes.of(table["area"], "the areas")
    matched = Boundaries.of(boundaries, areas, key)
    is_json = Path(path).suffix.lower() == ".geojson"
    shapes = matched.of_areas(len(areas))
    with whole_file(path) as draft:
        if is_json:
            _write_geojson(table, _in_degrees(matched, shapes), position, draft, notes)
        else:
            _write_geopackage(table, _series(matched, shapes).take(position), draft, notes)


def _series(matched: Boundaries, shapes: list[Any]) -> Any:
    geopandas = require("geopandas", "geo", "Writing a GeoPackage, or changing coordinates,")
    from shapely.geometry import shape

    crs = matched.crs
    if (
        crs is None
        and isinstance(matched.shapes, list)
        and matched.in_degrees(matched.rings().points)
    ):
        crs = "EPSG:4326"
    return geopandas.GeoSeries([given and shape(given) for given in shapes], crs=crs)


def _in_degrees(matched: Boundaries, shapes: list[Any]) -> list[Any]:
    """GeoJSON is always longitude and latitude."""
    if matched.crs is not None:
        moved = _series(matched, shapes).to_crs("EPSG:4326")
        return [None if shape is None else shape.__geo_interface__ for shape in moved]
    if not matched.in_degrees(matched.rings().points):
        warn(
            "The boundaries name no coordinate system and are not in degrees, so other programs "
            "will misplace this GeoJSON. Set their `crs` first."
        )
    return shapes


def _write_geojson(
    table: pd.DataFrame, shapes: list[Any], position: np.ndarray, path: Path, notes: Notes
) -> None:
    texts = [json.dumps(shape, separators=(",", ":")) for shape in shapes]
    # JSON has no infinity.
    numeric = table.select_dtypes("float")
    table = table.assign(**{name: v.where(np.isfinite(v)) for name, v in numeric.items()})
    batches = simple(to_arrow(table)).to_batches(10_000)
    rows = (row for batch in batches for row in batch.to_pylist())
    with path.open("w", encoding="utf-8") as file:
        file.write(f'{{"type":"FeatureCollection","notes":{json.dumps(dict(notes))},"features":[')
        for at, row in enumerate(rows):
            file.write(",\n" if at else "\n")
            properties = json.dumps(row, ensure_ascii=False, default=str)
            file.write(f'{{"type":"Feature","properties":{properties},')
            file.write(f'"geometry":{texts[position[at]]}}}')
        file.write("\n]}\n")


def _write_geopackage(table: pd.DataFrame, shapes: Any, path: Path, notes: Notes) -> None:
    import geopandas
    import pyogrio

    names = pd.Index([*map(str, table.columns), "fid", "geom", "geometry"])
    if (clash := names.str.lower().duplicated(keep=False)[: table.shape[1]]).any():
        raise InputError(
            f"A GeoPackage cannot have a column {listing(table.columns[clash])}: it ignores "
            "letter case, and keeps 'fid' and 'geom' for itself. Rename it."
        )
    if table.shape[1] > MOST_COLUMNS:
        raise InputError(f"A GeoPackage holds {MOST_COLUMNS:,} columns at most. Use wide=False.")
    layer = geopandas.GeoDataFrame(simple(to_arrow(table)).to_pandas(), geometry=shapes.array)
    # In memory, because GDAL gives its own meaning to `!`, `.zip` and more in a path.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.write_dataframe(layer, contents := io.BytesIO(), layer="estimates", driver="GPKG")
    path.write_bytes(_with_notes(contents.getvalue(), notes))


def _with_notes(package: bytes, notes: Notes) -> bytes:
    import sqlite3

    with closing(sqlite3.connect(":memory:")) as database:
        database.deserialize(package)
        database.executescript(
            "CREATE TABLE notes (fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, topic TEXT, "
            "note TEXT); INSERT INTO gpkg_contents (table_name, data_type, identifier) "
            "VALUES ('notes', 'attributes', 'notes');"
        )
        rows = [(topic, str(note)) for topic, note in notes]
        database.executemany("INSERT INTO notes (topic, note) VALUES (?, ?)", rows)
        database.commit()
        return database.serialize()
