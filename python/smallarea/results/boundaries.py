"""Areas' polygons, matched to their codes. GeoJSON needs no optional package."""

from __future__ import annotations

import gc
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import column, find_column
from smallarea.data.files.maps import read_map
from smallarea.data.read import Source
from smallarea.runtime.arrays import Flags, Floats, Ints
from smallarea.runtime.errors import InputError, counted, listing, warn

WHERE = "the boundaries"
NOT_POLYGONS = "The boundaries must be polygons, but hold a {}."
_DEGREES = re.compile(r"CRS84$|EPSG:.*\b4326$", re.I)


@dataclass(frozen=True)
class Rings:
    """Closed outlines, one after another, in the order of their features."""

    points: Floats
    lengths: Ints
    feature: Ints
    is_hole: Flags


@dataclass(frozen=True)
class Boundaries:
    properties: pd.DataFrame
    #: A GeoSeries, or a list of GeoJSON geometries.
    shapes: Any
    #: The column of area codes.
    key: Any
    #: Each feature's position among the areas, or -1. An area may have several features.
    area: Ints
    #: The coordinate system that a GeoJSON file names, if it is not longitude and latitude.
    named_crs: str | None = None

    @classmethod
    def of(cls, source: Source, areas: Codes, key: str | None = None) -> Boundaries:
        """`source` is a file, a GeoDataFrame or GeoJSON. By default `key` is found by its codes."""
        properties, shapes, crs = _read(source, areas, key)
        if key is None:
            key = _find_key(properties, areas)
        codes = column(properties, key, WHERE)
        found = np.where(codes.notna(), areas.find(codes), -1)
        if (found < 0).all():
            raise InputError(areas.leftovers(codes, found, f"'{key}' of {WHERE}", "the results"))
        unmapped = areas.labels[np.bincount(found[found >= 0], minlength=len(areas)) == 0]
        extra = codes[found < 0].fillna("(blank)").unique() if (found < 0).any() else []
        problems = [
            f"There is no {lacks} for {counted(len(labels), 'area')}{place}: {listing(labels)}."
            for lacks, place, labels in (
                ("boundary", "", unmapped),
                ("result", " on the map", extra),
            )
            if len(labels)
        ]
        if problems:
            warn(" ".join(problems))
        return cls(properties, shapes, codes.name, found, crs)

    def names(self, name: str | None = None) -> pd.Series | None:
        """Each feature's name, from the column `name`, or else from the only likely one."""
        if name is not None:
            return column(self.properties, name, WHERE)
        others = self.properties.drop(columns=self.key)
        likely = [c for c in others.columns if re.search(r"(name|nm)$", str(c), re.I)]
        # A file often names each area's parents too, but those names repeat.
        likely = [c for c in likely if others[c].nunique() > len(others) / 2]
        return others[find_column(others[likely], "name") or likely[0]] if likely else None

    def rings(self) -> Rings:
        if isinstance(self.shapes, list):
            return _rings_of_json(self.shapes)
        import shapely

        parts, feature = shapely.get_parts(self.shapes.to_numpy(), return_index=True)
        if (others := ~np.isin(shapely.get_type_id(parts), (3, 6))).all() and len(parts):
            raise InputError(NOT_POLYGONS.format(parts[0].geom_type))
        # Repaired shapes are often collections of polygons and stray lines.
        parts, inner = shapely.get_parts(parts[~others], return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        points, lengths = shapely.get_coordinates(rings), shapely.get_num_coordinates(rings)
        return Rings(points, lengths, feature[~others][inner][part], np.diff(part, prepend=-1) == 0)

    def in_degrees(self, points: Floats) -> bool:
        if (crs := getattr(self.shapes, "crs", None)) is not None:
            return bool(crs.is_geographic)
        return bool((np.abs(points) <= (360, 90)).all())

    def of_areas(self, areas: int) -> list[Any]:
        """A GeoJSON geometry for each area, or None, in the source's own coordinates."""
        shapes = self.shapes
        if not isinstance(shapes, list):
            import shapely

            shapes = [text and json.loads(text) for text in shapely.to_geojson(shapes.to_numpy())]
        polygons: list[list[Any]] = [[] for _ in range(areas)]
        for area, shape in zip(self.area, shapes, strict=True):
            if area >= 0:
                polygons[area] += _polygons(shape)
        return [{"type": "MultiPolygon", "coordinates": p} if p else None for p in polygons]

    @property
    def crs(self) -> Any:
        """None for longitude and latitude as GeoJSON has them, and for an unknown system."""
        return self.named_crs or getattr(self.shapes, "crs", None)


def _read(source: Source, areas: Codes, key: str | None) -> tuple[pd.DataFrame, Any, str | None]:
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source), areas, key)
    if hasattr(source, "geometry") and hasattr(source, "crs"):
        frame = pd.DataFrame(index=source.index)
        if source.ndim == 2:
            frame = pd.DataFrame(source.drop(columns=source.geometry.name))
        index = source.index
        is_labeled = index.names != [None] or not isinstance(index, pd.RangeIndex)
        is_labeled &= not set(index.names) & set(frame.columns)
        # Row numbers that a filter left behind are not codes.
        is_labeled &= frame.empty or index.names != [None] or index.dtype.kind not in "iu"
        return frame.reset_index(drop=not is_labeled), source.geometry, None
    features = source.get("features") if isinstance(source, Mapping) else None
    if not isinstance(features, list) or not all(isinstance(f, Mapping) for f in features):
        raise InputError(
            "Give the boundaries as a GeoDataFrame, or as a file of polygons with their area "
            "codes: a GeoJSON FeatureCollection, a GeoPackage, a shapefile, GeoParquet or a "
            "geodatabase."
        )
    rows = [({"id": f["id"]} if "id" in f else {}) | (f.get("properties") or {}) for f in features]
    crs = ((source.get("crs") or {}).get("properties") or {}).get("name")
    crs = None if crs is None or _DEGREES.search(crs) else crs
    return pd.DataFrame(rows), [feature.get("geometry") for feature in features], crs


def _read_file(path: Path, areas: Codes, key: str | None) -> Any:
    def merit(layer: pd.DataFrame) -> tuple[int, int]:
        """The most areas that one column names, and then the fewest features."""
        names = [name for name in layer if key is None or name == find_column(layer, key)]
        held = (len(set(areas.find(layer[name].astype(str)).tolist()) - {-1}) for name in names)
        return max(held, default=0), -len(layer)

    if path.suffix.lower() not in (".geojson", ".json") or not path.is_file():
        return read_map(path, WHERE, merit)
    try:
        return _parse(path.read_bytes())
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read {WHERE} from '{path}': {error}") from error


def _parse(contents: bytes) -> Any:
    """Searching millions of new lists for cycles would take longer than the parsing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        return json.loads(contents)
    finally:
        if was_on:
            gc.enable()


def _find_key(properties: pd.DataFrame, areas: Codes) -> Any:
    """The column that holds the most codes. Two that would give different maps are refused."""
    found, matched = {}, {}
    for name, values in properties.items():
        if not values.map(lambda value: isinstance(value, list | dict | np.ndarray)).any():
            found[name] = areas.find(values)
            matched[name] = len(np.unique(found[name][found[name] >= 0]))
    if not any(matched.values()):
        examples = [f"'{name}' (such as '{properties[name].iloc[0]}')" for name in list(found)[:8]]
        raise InputError(
            f"No column of {WHERE} holds the areas' codes, such as {listing(areas.labels[:2])}. "
            f"Its columns are: {', '.join(examples) or 'none'}."
        )
    # A column of row numbers can match numeric codes as well as the right one does, or better.
    close = [name for name, count in matched.items() if count >= max(matched.values()) / 2]
    if (named := find_column(properties[close], "area")) is not None:
        return named
    best = max(close, key=lambda name: matched[name])
    rivals = [c for c in close if ((found[c] != found[best]) & (found[c] >= 0)).any()]
    if rivals:
        raise InputError(
            f"More than one column of {WHERE} could hold the areas' codes: "
            f"{listing([best, *rivals])}. Name the right one with area=."
        )
    return best


def _polygons(shape: Any) -> list[Any]:
    kind = shape.get("type") if isinstance(shape, Mapping) else None
    if kind == "GeometryCollection":
        parts = [part for part in shape["geometries"] if "Polygon" in part["type"]]
        return [polygon for part in parts for polygon in _polygons(part)]
    if kind not in (None, "Polygon", "MultiPolygon"):
        raise InputError(NOT_POLYGONS.format(kind))
    coordinates = [] if kind is None else shape.get("coordinates") or []
    return [polygon for polygon in ([coordinates] if kind == "Polygon" else coordinates) if polygon]


def _rings_of_json(shapes: list[Any]) -> Rings:
    points: list[float] = []
    rows = []
    try:
        for feature, shape in enumerate(shapes):
            for polygon in _polygons(shape):
                for at, ring in enumerate(polygon):
                    points += [x for point in ring for x in (point[0], point[1])]
                    rows += [(len(ring), feature, at > 0)] if ring else []
        coordinates = np.array(points, dtype=np.float64).reshape(-1, 2)
    except InputError:
        raise
    except (TypeError, ValueError, LookupError) as error:
        raise InputError(f"The boundaries have a malformed polygon: {error}.") from error
    lengths, owner, is_hole = np.array(rows, dtype=np.intp).reshape(-1, 3).T
    return Rings(coordinates, lengths, owner, is_hole.astype(bool))
