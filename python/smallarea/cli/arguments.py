"""A job file's tables turned into Python calls, guided by the functions' own signatures."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import smallarea as sa
from smallarea._public import INDICATORS
from smallarea.cli.findings import Findings
from smallarea.cli.job import Arguments
from smallarea.cli.pending import Pending
from smallarea.data.formulas import require_safe
from smallarea.runtime.errors import InputError, alternatives, listing

KINDS = {re.sub(r"(?<!^)(?=[A-Z])", "_", name).lower(): name for name in INDICATORS}
#: Options whose text is never a formula, whatever it holds.
LABELS = ("groups", "level", "levels", "name", "notes", "title", "units")


@dataclass
class Binder:
    """Reads arguments for one job. It notes every input file that it meets."""

    folder: Path
    findings: Findings = field(default_factory=lambda: Findings(is_strict=True))
    #: The results of earlier steps.
    results: dict[str, Any] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)

    def call(self, function: Callable[..., Any], given: Arguments, place: str, **fixed: Any) -> Any:
        arguments = self.arguments(function, given, place, set(fixed)) | fixed
        return self.findings.attempt(function, **arguments)

    def arguments(
        self, function: Callable[..., Any], given: Arguments, place: str, supplied: set[str]
    ) -> Arguments:
        """`given`, checked against the signature, with paths, steps and indicators resolved.

        An argument that has a problem, or is missing, is `UNKNOWN`.
        """
        signature = inspect.signature(function).parameters.values()
        named = {p.name: p for p in signature if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        required = [name for name, p in named.items() if p.default is p.empty]
        missing = [name for name in required if name not in given and name not in supplied]

        def value(name: str) -> Any:
            if name in missing:
                raise InputError(f"{place} needs {listing(missing)}.")
            if name not in named:
                raise InputError(f"{place} has no option '{name}'. {alternatives(name, named)}")
            if name == "executor":
                raise InputError("In a job file, name a Dask cluster with the top key `scheduler`.")
            return self._resolve(given[name], str(named[name].annotation), name)

        return {name: self.findings.attempt(value, name) for name in [*given, *missing]}

    def _resolve(self, value: Any, annotation: str, name: str) -> Any:
        """`annotation` is that of the parameter `name`, and says what its tables and text mean."""
        if type(value) is Pending:
            return value
        is_source = "Source" in annotation
        if isinstance(value, dict) and set(value) == {"step"}:
            return self.step(value["step"])
        if isinstance(value, dict) and "OfMedian" in annotation:
            if set(value) != {"of_median"}:
                raise InputError("A line that follows the median is written { of_median = 0.6 }.")
            return sa.OfMedian(value["of_median"])
        if isinstance(value, dict) and "Indicator" in annotation and "kind" in value:
            return self.indicator(value)
        if isinstance(value, dict) and is_source and isinstance(value.get("path"), str):
            return self.call(sa.File, value, f"The file '{value['path']}'")
        if name == "years" and isinstance(value, dict):
            return {
                year: self.tables(tables, f"[options.years.{year}]")
                for year, tables in value.items()
            }
        if name == "groups" and self._are_labels(value):
            return value
        if isinstance(value, dict):
            return {key: self._resolve(item, annotation, name) for key, item in value.items()}
        if isinstance(value, list):
            return [self._resolve(item, annotation, name) for item in value]
        if isinstance(value, str) and value.endswith(".smallarea") and "Estimates" in annotation:
            return sa.load(self.path(value))
        if isinstance(value, str) and is_source:
            return self.path(value)
        if isinstance(value, str) and name not in LABELS and ("~" in value or "formula" in name):
            require_safe(value)
        return value

    def _are_labels(self, groups: Any) -> bool:
        """Whether `groups` lists each area's group or names a level, and so is no file."""
        is_name = isinstance(groups, str) and not re.search(r"\.[A-Za-z]\w{1,8}$", groups)
        return isinstance(groups, dict) or (is_name and not os.path.exists(self.folder / groups))

    def step(self, name: Any) -> Any:
        if not isinstance(name, str) or name not in self.results:
            raise InputError(f"No earlier step is called '{name}'. Define [steps.{name}] first.")
        return self.results[name]

    def path(self, text: str) -> Path:
        path = self.folder / os.path.expanduser(text)
        if path not in self.files:
            self.files.append(path)
        return path

    def indicator(self, given: Arguments) -> Any:
        kind = str(given.get("kind", "")).lower()
        if kind not in KINDS:
            raise InputError(f"An indicator's kind cannot be '{kind}'. {alternatives(kind, KINDS)}")
        rest = {name: value for name, value in given.items() if name != "kind"}
        return self.call(getattr(sa, KINDS[kind]), rest, f"The indicator '{kind}'")

    def shared_input(self, name: str, given: Arguments) -> Any:
        """The job's survey, constraints or neighbors."""
        if set(given) == {"step"}:
            return self.step(given["step"])
        function = getattr(sa, name.capitalize())
        return self.findings.attempt(function, **self.input_arguments(name, given))

    def input_arguments(self, name: str, given: Arguments) -> Arguments:
        if name != "constraints":
            return self.arguments(getattr(sa, name.capitalize()), given, f"[{name}]", set())
        if not isinstance(given.get("tables"), dict):
            raise InputError("[constraints] needs its tables, under [constraints.tables].")
        rest = {key: value for key, value in given.items() if key != "tables"}
        tables = self.tables(given["tables"], "[constraints.tables]")
        return self.arguments(sa.Constraints, rest, "[constraints]", {"tables"}) | {
            "tables": tables
        }

    def tables(self, given: Any, place: str) -> dict[Any, Any]:
        if not isinstance(given, dict):
            raise InputError(f"{place} lists tables by column, as in age = 'age.csv'.")
        return {_table_key(key): self.table(key, entry) for key, entry in given.items()}

    def table(self, key: str, entry: Any) -> Any:
        is_options = isinstance(entry, dict) and set(entry) != {"step"}
        if is_options and "path" in entry:
            of_file = inspect.signature(sa.File).parameters
            source = {name: value for name, value in entry.items() if name in of_file}
            entry = {name: entry[name] for name in entry if name not in source} | {"source": source}
        return self.call(sa.Table, entry if is_options else {"source": entry}, f"Table '{key}'")


def _table_key(key: str) -> str | tuple[str, ...]:
    return tuple(part.strip() for part in key.split(",")) if "," in key else key
