"""Files of boundaries, each with one layer or several."""

from __future__ import annotations

import glob
import re
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from smallarea.runtime.errors import InputError, alternatives, listing, warn
from smallarea.runtime.extras import require

MAP_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg", ".fgb", ".gml", ".kml", ".zip", ".gdb")


def is_map(path: Path) -> bool:
    return path.suffix.lower() in MAP_SUFFIXES or is_geoparquet(path)


def is_geoparquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as opened:
        if opened.read(4) != b"PAR1":
            return False
    import pyarrow.parquet as pq

    try:
        return b"geo" in (pq.read_schema(path).metadata or {})
    except (OSError, ValueError):
        return False


def read_map(path: Path, what: str, merit: Callable[[Any], Any], layer: str | None = None) -> Any:
    """A GeoDataFrame of `layer`, or else of the layer whose attributes have the most `merit`."""
    if not path.exists():
        raise InputError(f"Cannot read {what}: there is no file '{path}'.")
    geopandas = require("geopandas", "geo", f"Reading '{path}'")
    from shapely.errors import ShapelyError

    copies = ExitStack()
    try:
        if is_geoparquet(path):
            return geopandas.read_parquet(path.absolute())
        local = _plainly_named(path, copies)
        layers = geopandas.list_layers(local).dropna(subset="geometry_type")
        names = layers["name"].tolist()
        if layer is not None and layer not in names:
            raise InputError(f"it has no layer '{layer}'. {alternatives(layer, names)}")
        if layer is None and len(names) > 1:
            merits = [
                (
                    merit(geopandas.read_file(local, layer=name, ignore_geometry=True)),
                    "Poly" in kind,
                )
                for name, kind in zip(names, layers["geometry_type"], strict=True)
            ]
            best = [name for name, m in zip(names, merits, strict=True) if m == max(merits)]
            if (layer := best[0]) and best[1:]:
                warn(
                    f"Of the layers {listing(best)} in '{path.name}', the first was read. For "
                    "another, give geopandas.read_file(path, layer=...), or layer= to Neighbors."
                )
        return geopandas.read_file(local, layer=layer or next(iter(names), None))
    except ShapelyError as error:
        raise InputError(
            f"Cannot read {what} from '{path}': a shape is damaged ({error})."
        ) from error
    except (OSError, ValueError, RuntimeError, InputError) as error:
        # GDAL would go on to propose a driver's prefix, which no path here can have.
        is_unknown = "not recognized as" in str(error)
        cause = "it is damaged, or in no known format of boundaries." if is_unknown else error
        raise InputError(f"Cannot read {what} from '{path}': {cause}") from error
    finally:
        copies.close()


def _plainly_named(path: Path, copies: ExitStack) -> Path:
    """GDAL takes a relative name with a colon for an address, and splits any name at `!`."""
    if not re.search("[!;?]", str(path.absolute())):
        return path.absolute()
    folder = Path(copies.enter_context(TemporaryDirectory()))
    for part in path.parent.glob(f"{glob.escape(path.stem)}.*"):
        copy: Any = shutil.copytree if part.is_dir() else shutil.copyfile
        copy(part, folder / re.sub("[!;?]", "_", part.name))
    return folder / re.sub("[!;?]", "_", path.name)
