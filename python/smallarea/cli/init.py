"""`smallarea init`: a first job file, drafted from the files in a folder."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from pandas.api.types import is_scalar

from smallarea.cli.drafts import DRAFTERS, Draft, one_line
from smallarea.cli.folders import MANIFEST
from smallarea.cli.recognition import Found
from smallarea.data.files.containers import DATA_SUFFIXES
from smallarea.data.files.maps import is_geoparquet
from smallarea.data.read import read
from smallarea.runtime.errors import InputError, SmallAreaWarning, listing

PACKED = (".gz", ".bz2", ".xz", ".zip")
BOUNDARIES = (".geojson", ".gpkg", ".shp")
MOST_FILES = 60

TEMPLATE = """\
# A job for smallarea. Paths start from this file's folder. Put in your own files and columns,
# then: smallarea check, and smallarea run.

# "reweight" fits a survey to census tables. For other data, see the end of this file.
method = "reweight"
output = "results"

[survey]
data = "survey.csv"      # A row for each person or household.
# weight = "weight"
# id = "id"
# area = "area"
# A file that needs options to be read: data = { path = "survey.csv", decimal = "," }

# For each column of the survey, a file with a row an area and a column a category.
[constraints.tables]
tenure = "tenure.csv"
# "age, sex" = "age_sex.csv"                       # Columns: area, age, sex, count.
# age = { path = "age.csv", bands = true }         # Headings such as 16-24 and 65+.

# What to estimate. Other kinds: total, share, ratio, quantile, poverty, gini.
[[indicators]]
kind = "mean"
column = "income"

# [report]
# boundaries = "areas.geojson"

# With direct estimates and their variances, a row an area, the whole job is:
#   method = "fay_herriot"
#   [options]
#   formula = "income ~ rent + age"
#   data = "areas.csv"
#   area = "area"
#   variance = "variance"

# With a census of records, keep [survey] with its area, drop the tables and indicators, and give:
#   method = "nested_error"
#   [options]
#   formula = "income ~ age + tenure"
#   census = "census.parquet"
"""


def draft_job(folder: Path) -> None:
    path = folder / "job.toml"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"'{folder}' is a file. Name the folder that has your data.")
    if os.path.lexists(path):
        raise InputError(f"'{path}' already exists, and is left as it is.")
    paths = _listed(folder)
    tables = [path for path in paths if path.suffix.lower() in DATA_SUFFIXES + PACKED]
    files, remarks = _read_all(folder, [path for path in tables if not is_geoparquet(path)])
    beside = [file for file in files if "/" not in file.path]
    drafts = (drafter(some) for drafter in DRAFTERS for some in (beside, files) if some)
    draft = next(filter(None, drafts), None)
    unused = [file for file in files if draft is None or file not in draft.used]
    remarks += [f"Not used: {f.path}, with {listing(f.frame.columns, 8)}." for f in unused]
    drawn = (path for path in paths if path.suffix.lower() in BOUNDARIES or is_geoparquet(path))
    maps = [path.relative_to(folder).as_posix() for path in drawn]
    text = TEMPLATE if draft is None else _text(draft, maps)
    text += "".join(["\n" * bool(remarks), *(f"# {one_line(remark)}\n" for remark in remarks)])
    folder.mkdir(parents=True, exist_ok=True)
    with path.open("x", encoding="utf-8", errors="replace") as job:
        job.write(text)
    if draft is None:
        print("No survey or estimates were recognized there, so the job is a template.")
    else:
        print(f"Found {draft.reason}, so the method is '{draft.method}'.")
    print(*remarks, f"Wrote {path}. Edit it, then run: smallarea check {path}", sep="\n")


def _listed(folder: Path) -> list[Path]:
    """The files in `folder` and just below it, but for hidden ones and earlier results."""
    paths = sorted(folder.glob("*")) + sorted(folder.glob("*/*"))
    return [
        path
        for path in paths
        if path.is_file()
        and not any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        and not (path.parent != folder and (path.parent / MANIFEST).exists())
        and not path.stem.lower().startswith(("readme", "licen", "requirements"))
    ]


def _read_all(folder: Path, paths: list[Path]) -> tuple[list[Found], list[str]]:
    files = []
    remarks = [f"Only the first {MOST_FILES} files were looked at."] * (len(paths) > MOST_FILES)
    for path in paths[:MOST_FILES]:
        name = path.relative_to(folder).as_posix()
        try:
            # Checking the job gives the warnings about those files that it uses.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SmallAreaWarning)
                frame = read(path, "a table")
        except InputError as error:
            remarks.append(str(error).replace(str(path), name))
            continue
        # Lists and the like, as Parquet can hold, cannot be compared.
        frame = frame[[name for name in frame if all(map(is_scalar, frame[name].dropna().head(1)))]]
        if len(frame) and frame.shape[1] > 1:
            files.append(Found(name, frame, path))
    return files, remarks


def _text(draft: Draft, maps: list[str]) -> str:
    if maps:
        draft.section("[report]", boundaries=maps[0])
    start = [
        f"# Drafted by `smallarea init`, which found {draft.reason}.",
        "# Paths start from this file's folder. Review it, then run: smallarea check",
        "",
        f'method = "{draft.method}"',
        'output = "results"',
    ]
    return "\n".join([*start, *draft.lines, ""])
