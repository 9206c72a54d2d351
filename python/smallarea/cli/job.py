"""The job file's layout."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from smallarea.runtime.errors import InputError, alternatives

Arguments = dict[str, Any]


class Step(BaseModel):
    """One call of a method. Every table's keys are the Python arguments of the same name."""

    model_config = ConfigDict(extra="forbid", strict=True)

    method: str
    survey: Arguments | None = None
    constraints: Arguments | None = None
    neighbors: Arguments | None = None
    options: Arguments = {}
    indicators: list[Arguments] = []
    #: Calls on the result, such as `benchmark`, each named by its key `call`.
    then: list[Arguments] = []
    #: For `Weights.estimate`.
    estimate: Arguments = {}


class Job(Step):
    output: str = "results"
    #: A further folder, for only what may be published.
    publish: str | None = None
    #: Earlier calls, whose results an argument can name as `{step = "name"}`.
    steps: dict[str, Step] = {}
    #: Further files for the result to write in the output folder, such as "households.parquet".
    write: list[Arguments] = []
    report: Arguments = {}
    threads: int | None = None
    #: The address of a Dask scheduler.
    scheduler: str | None = None


def load_job(path: Path) -> Job:
    if not path.is_file():
        raise InputError(f"There is no job file '{path}'. `smallarea init` drafts one.")
    contents = path.read_bytes()
    encoding = "utf-16" if contents[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return Job.model_validate(tomllib.loads(contents.decode(encoding)))
    except UnicodeDecodeError:
        raise InputError(f"Cannot read '{path}'. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"'{path}' is not valid TOML: {error}. Put text in quotes, and write paths with /."
        ) from None
    except ValidationError as error:
        problems = "\n".join(f"  {_explain(problem)}" for problem in error.errors())
        raise InputError(f"In '{path}':\n{problems}") from None


def _explain(problem: Any) -> str:
    place = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return (
            f"'{place}' is not a known key. {alternatives(problem['loc'][-1], Job.model_fields)} "
            "A method's own arguments go under [options]."
        )
    return f"'{place}': {problem['msg'].lower()}."
