"""Each kind of source for `Neighbors`, turned into area codes and a sparse matrix of weights."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, find_column, numbers
from smallarea.data.files import maps
from smallarea.data.files.spatial_weights import WEIGHTS_SUFFIXES, read_weights
from smallarea.data.read import Source, read
from smallarea.runtime.arrays import Floats, Ints, floats
from smallarea.runtime.errors import InputError, listing, one_of, warn, whole_number

if TYPE_CHECKING:
    from scipy import sparse

WHERE = "the neighbors"
EDGE_NAMES = (("from", "to"), ("focal", "neighbor"), ("source", "target"))


@dataclass(frozen=True)
class Links:
    codes: Codes
    weights: sparse.csr_array
    names_every_area: bool = True


def links_of(
    source: Source,
    area: str | None,
    contiguity: str,
    nearest: int | None,
    coordinates: Sequence[str] | None,
    layer: str | None = None,
) -> Links:
    one_of("contiguity", contiguity, ("queen", "rook"))
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path is not None and maps.is_map(path):
        source = maps.read_map(path, WHERE, lambda rows: _could_name(rows, area), layer)
    elif layer is not None:
        raise InputError("layer= applies only to a file of polygons.")
    is_map = hasattr(source, "geometry") and hasattr(source, "crs")
    if coordinates is not None and (is_map or nearest is None):
        raise InputError("coordinates= goes with nearest= and a table of area, x and y.")
    if contiguity != "queen" and (not is_map or nearest is not None):
        raise InputError("contiguity= applies only to polygons, and not together with nearest=.")
    if is_map:
        return _from_map(source, area, contiguity, nearest)
    if nearest is not None:
        return _from_coordinates(source, area, nearest, coordinates)
    if area is not None:
        raise InputError("area= applies only to polygons, or to coordinates with nearest=.")
    if path is not None and path.suffix.lower() in WEIGHTS_SUFFIXES:
        linked, is_complete = read_weights(path)
        return replace(_from_mapping(linked), names_every_area=is_complete)
    if hasattr(source, "sparse") and not isinstance(source, pd.DataFrame | pd.Series):
        return _from_graph(source)
    if isinstance(source, Mapping) and not any(set(ends) <= set(source) for ends in EDGE_NAMES):
        return _from_mapping(source)
    return _from_table(source)


def _links(codes: Codes, rows: Ints, columns: Ints, weights: Any = 1.0) -> sparse.csr_array:
    from scipy import sparse

    weights = np.broadcast_to(floats(weights), rows.shape)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        wrong = np.unique(rows[~(np.isfinite(weights) & (weights >= 0))])
        raise InputError(
            f"The weights of neighbors must be numbers of zero or more, but those of "
            f"{listing(codes.labels[wrong])} are not."
        )
    if (loops := (rows == columns) & (weights > 0)).any():
        warn(
            f"No area is its own neighbor, so the links from {listing(codes.labels[rows[loops]])} "
            "to themselves are left out."
        )
    keep = (rows != columns) & (weights > 0)
    shape = (len(codes), len(codes))
    return sparse.csr_array((weights[keep], (rows[keep], columns[keep])), shape=shape)


def _from_table(source: Source) -> Links:
    if isinstance(source, np.ndarray) or hasattr(source, "tocsr"):
        raise InputError(
            "A bare matrix does not say which area each row is. Label it: "
            "pandas.DataFrame(matrix, index=codes, columns=codes)."
        )
    if isinstance(source, pd.DataFrame) and _is_square(source.index, source.columns):
        return _from_matrix(source.index, source)
    frame = read(source, WHERE, text=[0, 1, *(name for ends in EDGE_NAMES for name in ends)])
    if frame.shape[1] > 1 and _is_square(frame.iloc[:, 0], frame.columns[1:]):
        return _from_matrix(frame.iloc[:, 0], frame.iloc[:, 1:])
    return _from_edges(frame)


def _is_square(rows: Any, columns: pd.Index) -> bool:
    """Whether these are the two sides of a matrix, even one with a few labels wrong."""
    if len(rows) != len(columns) or not len(rows):
        return False
    return bool((Codes.of(columns, WHERE)[0].find(rows) >= 0).mean() > 0.5)


def _from_matrix(labels: Any, frame: pd.DataFrame) -> Links:
    codes = Codes.distinct(labels, "the rows of the neighbors")
    Codes.distinct(frame.columns, "the columns of the neighbors")
    position = codes.locate(frame.columns, "the columns of the neighbors", "their rows")
    try:
        values = frame.to_numpy(dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"A matrix of neighbors must hold numbers: {error}.") from None
    rows, columns = np.nonzero(values)
    return Links(codes, _links(codes, rows, position[columns], values[rows, columns]))


def _edge_columns(frame: pd.DataFrame) -> tuple[Any, Any, Any]:
    for names in EDGE_NAMES:
        start, end = (find_column(frame, name) for name in names)
        if start is not None and end is not None:
            weight = find_column(frame, "weight")
            others = [name for name in frame.columns if name not in (start, end)]
            if weight is None and len(others) == 1:
                weight = others[0]
            return start, end, weight
    if frame.shape[1] not in (2, 3):
        raise InputError(
            "The neighbors must be edges (from, to and optionally weight) or a square matrix with "
            f"the same labels on both sides, but have {len(frame):,} rows and the columns "
            f"{listing(frame.columns)}."
        )
    return frame.columns[0], frame.columns[1], frame.columns[2] if frame.shape[1] == 3 else None


def _from_edges(frame: pd.DataFrame) -> Links:
    start, end, weight = _edge_columns(frame)
    if isinstance(weight, str) and not weight.strip().casefold().startswith("w"):
        warn(f"The column '{weight}' is taken to hold the links' weights. If so, call it 'weight'.")
    linked = frame[end].notna().to_numpy()
    ends = [frame[start], frame[end][linked]]
    if ends[0].dtype != ends[1].dtype:
        ends = [side.astype(object) for side in ends]
    codes, position = Codes.of(pd.concat(ends, ignore_index=True), f"'{start}' of {WHERE}")
    rows, columns = position[: len(frame)][linked], position[len(frame) :]
    weights = np.ones(len(rows)) if weight is None else amounts(frame[linked], weight, WHERE)
    pairs = rows.astype(np.int64) * len(codes) + columns
    _, first, pair = np.unique(pairs, return_index=True, return_inverse=True)
    if (clash := weights != weights[first][pair]).any():
        twice = zip(codes.labels[rows[clash]], codes.labels[columns[clash]], strict=True)
        raise InputError(
            f"These links appear twice with different weights: {listing(twice)}. Keep one of each."
        )
    matrix = _links(codes, rows[first], columns[first], weights[first])
    return Links(codes, matrix, names_every_area=False)


def _from_mapping(source: Mapping[Any, Any]) -> Links:
    codes = Codes.distinct(list(source), WHERE)
    try:
        each = [v if isinstance(v, Mapping) else dict.fromkeys(v, 1.0) for v in source.values()]
    except TypeError:
        raise InputError("A mapping of neighbors gives a list of them for each area.") from None
    rows = np.repeat(np.arange(len(codes)), [len(linked) for linked in each])
    ends = [end for linked in each for end in linked]
    columns = codes.locate(ends, WHERE, "the mapping's keys")
    return Links(codes, _links(codes, rows, columns, [w for v in each for w in v.values()]))


def _from_graph(graph: Any) -> Links:
    """libpysal's `Graph`, or its older `W`."""
    codes = Codes.distinct(
        graph.id_order if hasattr(graph, "id_order") else graph.unique_ids, WHERE
    )
    links = graph.sparse.tocoo()
    return Links(codes, _links(codes, links.row, links.col, links.data))


def _could_name(attributes: pd.DataFrame, area: str | None) -> bool:
    name = find_column(attributes, area or "area")
    return name is not None and attributes[name].is_unique


def _map_codes(shapes: Any, area: str | None) -> Codes:
    frame = pd.DataFrame(index=shapes.index)
    if shapes.ndim == 2:
        frame = pd.DataFrame(shapes.drop(columns=shapes.geometry.name))
    labeled = shapes.index.name is not None or not pd.api.types.is_integer_dtype(shapes.index)
    if area is not None:
        values = column(read(frame), area, "the polygons")
    elif labeled or frame.columns.empty:
        values = shapes.index
    else:
        values = frame[find_column(frame, "area") or frame.columns[0]]
    return Codes.distinct(values, f"the polygons' areas ('{values.name}'; choose with area=)")


def _from_map(shapes: Any, area: str | None, contiguity: str, nearest: int | None) -> Links:
    import shapely

    codes, geometry = _map_codes(shapes, area), shapes.geometry.to_numpy()
    if (blank := shapely.is_missing(geometry) | shapely.is_empty(geometry)).any():
        raise InputError(f"These areas have no shape: {listing(codes.labels[blank])}.")
    if nearest is not None:
        points = shapely.get_coordinates(shapely.centroid(geometry))
        on_globe = shapes.crs is not None and shapes.crs.is_geographic
        return _nearest(codes, _on_sphere(points) if on_globe else points, nearest)
    if (shapely.get_dimensions(geometry) == 0).all():
        raise InputError("Points have no borders. Link them with nearest=.")
    geometry = shapely.make_valid(geometry)
    rows, columns = shapely.STRtree(geometry).query(geometry, predicate="intersects")
    rows, columns = rows[rows < columns], columns[rows < columns]
    if contiguity == "rook":
        along = shapely.length(shapely.intersection(geometry[rows], geometry[columns])) > 0
        rows, columns = rows[along], columns[along]
    return Links(codes, _links(codes, np.r_[rows, columns], np.r_[columns, rows]))


def _on_sphere(degrees: Floats) -> Floats:
    """Chords rank distances as great circles do."""
    east, north = np.radians(degrees).T
    return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def _from_coordinates(
    source: Source, area: str | None, nearest: int, coordinates: Sequence[str] | None
) -> Links:
    frame = read(source, "the centroids", text=[0 if area is None else area])
    name = area or find_column(frame, "area") or frame.columns[0]
    labels = column(frame, name, "the centroids")
    others = [other for other in frame.columns if other != labels.name]
    axes = list(coordinates or (others if len(others) == 2 else ("x", "y")))
    if len(axes) != 2:
        raise InputError(f"coordinates= names two columns, x and y, not {coordinates!r}.")
    points = np.column_stack([numbers(frame, x, "the centroids", labels=labels) for x in axes])
    return _nearest(Codes.distinct(labels, "the centroids' areas"), points, nearest)


def _nearest(codes: Codes, points: Floats, count: int) -> Links:
    from scipy.spatial import KDTree

    if whole_number("nearest", count, least=1) >= len(codes):
        raise InputError(f"nearest={count} needs more than the {len(codes):,} areas there are.")
    tree = KDTree(points)
    # Taking every tie keeps the order of the rows out of the answer.
    reach = tree.query(points, [count + 1])[0][:, 0] * (1 + 1e-9)
    within = tree.query_ball_point(points, reach)
    rows = np.repeat(np.arange(len(codes)), [len(found) for found in within])
    columns = np.concatenate(within)
    return Links(codes, _links(codes, rows[rows != columns], columns[rows != columns]))
