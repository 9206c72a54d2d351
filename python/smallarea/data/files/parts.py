"""The files behind one path: the parts of a folder, and those that are read along with a file."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from smallarea.runtime.errors import InputError

SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")


def data_files(folder: Path) -> list[Path]:
    """Writers of Parquet folders start the names of their own bookkeeping with "_" or "."."""
    return sorted(_walk(folder, ()))


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Links are followed, since a partition may lie on another disk."""
    if (real := folder.resolve()) in above:
        raise InputError(f"'{folder}' is a link to a folder that holds it.")
    for path in folder.iterdir():
        if path.name[0] in "_.":
            continue
        if path.is_dir():
            yield from _walk(path, (*above, real))
        elif path.is_file():
            yield path
        elif not path.exists():
            raise InputError(f"'{path}' is a link to nothing, so part of the table is missing.")


def parquet_files(folder: Path) -> list[Path]:
    """Hive and Athena give theirs no extension, so the contents count too."""

    def is_parquet(path: Path) -> bool:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"

    return [path for path in data_files(folder) if path.suffix == ".parquet" or is_parquet(path)]


def sas_catalog(path: Path) -> Path | None:
    beside = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    return next((catalog for catalog in beside if catalog.is_file()), None)


def companions(path: Path) -> list[Path]:
    """The files beside `path` that change what is read from it."""
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if ".shp" in suffixes:
        beside = sorted(other for other in path.parent.iterdir() if other.stem == path.stem)
        return [other for other in beside if other.suffix.lower() in SHAPEFILE_PARTS]
    if ".dbf" in suffixes and path.with_suffix(".cpg").is_file():
        return [path.with_suffix(".cpg")]
    catalog = sas_catalog(path) if {".sas7bdat", ".xpt"} & set(suffixes) else None
    return [catalog] if catalog else []
