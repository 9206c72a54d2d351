"""A run's folders: held by one run at a time, and filled only when all its files are written."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from smallarea.cli.job import Job
from smallarea.runtime.errors import InputError, listing
from smallarea.runtime.locks import exclusive
from smallarea.runtime.output import whole_file

MANIFEST = "run.json"


def folders_of(job: Job, beside: Path) -> tuple[Path, Path | None]:
    """The output folder, and the one to publish in if there is one."""
    output = _folder("output", job.output, beside)
    public = None if job.publish is None else _folder("publish", job.publish, beside)
    if public is not None:
        for name, private in (("output", output), ("the job file", beside)):
            if private.resolve().is_relative_to(public.resolve()):
                raise InputError(
                    f"publish = '{job.publish}' would hold {name}, which is not for publishing. "
                    "Name a folder of its own."
                )
        if (found := _manifest(public)) and not found.get("published"):
            raise InputError(f"publish = '{job.publish}' holds a run's confidential results.")
    if _manifest(output).get("published"):
        raise InputError(f"output = '{job.output}' is a folder that a run published in.")
    return output, public


def _folder(key: str, name: str, beside: Path) -> Path:
    if "\0" in name:
        raise InputError(f"{key} = {name!r} is no name of a folder.")
    folder = beside / os.path.expanduser(name)
    if file := next(filter(Path.is_file, [folder, *folder.parents]), None):
        raise InputError(f"{key} = '{name}' must be a folder, but '{file.name}' is a file.")
    return folder


def work_folder(output: Path) -> Path:
    """Holds a run's checkpoints and drafts, and goes when the run ends well."""
    return output / ".unfinished"


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, and complete any move that an earlier one left."""
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    refusal = f"Another run is writing in '{folder}'. Wait for it to end, or name another folder."
    try:
        with exclusive(folder / ".lock", refusal):
            move_in(folder)
            try:
                yield
            finally:
                with suppress(OSError):
                    work_folder(folder).rmdir()
    finally:
        # A run that wrote nothing leaves no folder.
        with suppress(OSError):
            for each in made:
                each.rmdir()


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / MANIFEST).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def _listed(folder: Path) -> list[str]:
    try:
        names = _manifest(folder)["outputs"]
        return [MANIFEST, *(name for name in names if Path(name).name == name != "..")]
    except (LookupError, TypeError):
        return []


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Yield a folder to write in, which goes if the block fails."""
    draft = work_folder(folder) / "draft"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    try:
        yield draft
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise


def seal(folder: Path, record: dict[str, Any], inputs: list[Path]) -> list[str]:
    """List the draft's files in its manifest, unless they would overwrite what is not ours."""
    draft = work_folder(folder) / "draft"
    names = sorted(file.name for file in draft.iterdir())
    ours, precious = _listed(folder), {path.resolve() for path in inputs}
    foreign = [n for n in (MANIFEST, *names) if n not in ours and os.path.lexists(folder / n)]
    foreign += [name for name in ours if (folder / name).resolve() in precious]
    if foreign:
        raise InputError(
            f"The run would overwrite {listing(foreign)} in '{folder}', which is one of its "
            "inputs or was not written by an earlier run. Move it, or name another folder."
        )
    with whole_file(draft / MANIFEST) as manifest:
        text = json.dumps(record | {"outputs": names}, indent=2, default=str)
        manifest.write_text(text, encoding="utf-8")
    return [*names, MANIFEST]


def move_in(folder: Path) -> None:
    """Move a draft's files into place. Its manifest, written last, vouches for it."""
    draft = work_folder(folder) / "draft"
    if not (names := _listed(draft)):
        return
    for name in set(_listed(folder)) - set(names):
        (folder / name).unlink(missing_ok=True)
    for name in [*names[1:], MANIFEST]:
        if (draft / name).exists():
            (draft / name).replace(folder / name)
    shutil.rmtree(work_folder(folder))
