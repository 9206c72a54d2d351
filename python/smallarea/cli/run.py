"""`smallarea run`: a job, from its files to its results."""

from __future__ import annotations

import hashlib
import json
import os
import platform
import shutil
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import smallarea as sa
from smallarea.cli.arguments import Binder
from smallarea.cli.execute import Runner
from smallarea.cli.folders import drafting, folders_of, held, move_in, seal, work_folder
from smallarea.cli.job import Job, load_job
from smallarea.cli.outputs import REPORT, rehearse, write_report, write_results
from smallarea.cli.publish import confidential, published_record, require_no_inputs, write_public
from smallarea.data.files.parts import companions, data_files, parquet_files
from smallarea.runtime.checkpoints import Checkpoints, checkpointing
from smallarea.runtime.errors import InputError, SmallAreaWarning, counted
from smallarea.runtime.extras import require

NOT_INPUTS = ("output", "publish", "write")
#: The keys that say where a job runs and what it writes, and so change no chunk.
BESIDE_THE_FIT = ("threads", "scheduler", "output", "publish", "report", "write")
ADVICE_ON_PUBLISHING = 'Publish the report, or add publish = "FOLDER" to the job for tables too.'


def run_job(path: Path, quiet: bool = False) -> list[Any]:
    job = load_job(path)
    output, public = folders_of(job, path.parent)
    with held(output), held(public) if public else nullcontext():
        record = describe_run(job, path)
        checkpoints = _checkpoints(output, record)
        with _noted_warnings(record["warnings"]), _cluster(job) as executor:
            runner = Runner(job, Binder(path.parent), executor)
            rehearse(runner)
            with checkpointing(checkpoints):
                results = runner.run()
            files = _write(results, runner, record, output, public)
    if not quiet:
        if checkpoints.reused:
            print(f"Resumed: {counted(checkpoints.reused, 'chunk')} came from an earlier run.\n")
        for result in results:
            print(result.summary() if hasattr(result, "summary") else result, end="\n\n")
        for folder, names in files.items():
            print(f"Wrote {', '.join(names)} in {folder}")
        if names := record["confidential"]:
            advice = f"Publish only {public}." if public else ADVICE_ON_PUBLISHING
            print(f"Confidential, as survey records can be read from them: {', '.join(names)}.")
            print(advice)
    return results


def _write(
    results: list[Any], runner: Runner, record: dict[str, Any], output: Path, public: Path | None
) -> dict[Path, list[str]]:
    """The files of each folder. None is moved in until all are written."""
    inputs, files = runner.binder.files, {}
    with drafting(output) as draft, drafting(public) if public else nullcontext() as shown:
        written = write_results(results, runner, draft)
        write_report(results, runner, draft / REPORT, record)
        record["confidential"] = confidential(written, results, runner, record)
        if public and shown:
            require_no_inputs(public, inputs)
            write_public(written, results, runner, draft / REPORT, record, shown)
        files[output] = seal(output, record, inputs)
        if public:
            files[public] = seal(public, published_record(record, results), inputs)
    for folder in files:
        move_in(folder)
    return files


def describe_run(job: Job, path: Path) -> dict[str, Any]:
    """All that is needed to repeat a run: versions, options and the hash of each input."""
    options = job.model_dump(exclude_unset=True)
    versions = {"smallarea": sa.__version__, "python": platform.python_version()}
    versions |= {name: import_module(name).__version__ for name in ("numpy", "pandas", "scipy")}
    given = {key: value for key, value in options.items() if key not in NOT_INPUTS}
    inputs = {}
    for text in _texts(given):
        with suppress(OSError, ValueError, RuntimeError):
            if (source := path.parent / os.path.expanduser(text)).exists() and text.strip("./~ "):
                inputs[text] = _digest(source)
    record = {"format": 1, "job_file": path.name, "versions": versions, "job": options}
    return record | {"inputs": inputs, "warnings": []}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _digest(source: Path) -> str:
    """A file's SHA-256, or for an input of several files that of a list of theirs."""
    if source.is_dir():
        folder, parts = source, parquet_files(source) or data_files(source)
    elif beside := companions(source):
        folder, parts = source.parent, [source, *beside]
    else:
        return _sha256(source)
    listed = "".join(f"{part.relative_to(folder)} {_sha256(part)}\n" for part in parts)
    return hashlib.sha256(os.fsencode(listed)).hexdigest()


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _checkpoints(output: Path, record: dict[str, Any]) -> Checkpoints:
    """The chunks of earlier tries at this very run. Those of any other are discarded."""
    job = {key: value for key, value in record["job"].items() if key not in BESIDE_THE_FIT}
    inputs = {text: record["inputs"].get(text) for text in _texts(job)}
    identity = json.dumps([record["versions"], job, inputs], default=str)
    folder = work_folder(output) / f"chunks-{hashlib.sha256(identity.encode()).hexdigest()[:24]}"
    for other in work_folder(output).glob("chunks-*"):
        if other != folder:
            print("The job or its inputs changed since the unfinished run, so it starts afresh.")
            shutil.rmtree(other)
    return Checkpoints(folder)


@contextmanager
def _noted_warnings(notes: list[str]) -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, SmallAreaWarning):
                notes.append(str(message))
            show(message, category, *where, **more)

        warnings.showwarning = note
        yield


@contextmanager
def _cluster(job: Job) -> Iterator[Any]:
    if job.scheduler is None:
        yield None
        return
    distributed = require("distributed", "dask", "`scheduler`")
    try:
        client = distributed.Client(job.scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler '{job.scheduler}': {error}") from None
    with client:
        try:
            yield client
        except (CancelledError, distributed.KilledWorker) as error:
            raise ConnectionError(
                f"The cluster at '{job.scheduler}' lost a part of the work ({type(error).__name__})"
                ". Run the job again to go on from the parts that were finished."
            ) from None
