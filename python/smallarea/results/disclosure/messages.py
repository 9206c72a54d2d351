"""Warnings made fit to publish. They quote cells and ids, so only known labels are let through."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any

import pandas as pd

from smallarea.data.codes import text_of
from smallarea.results.table import EstimateTable

WITHHELD = "[withheld]"
#: How every warning of the file reader begins.
_OF_A_FILE = re.compile(r"In '(.+?)', ", re.DOTALL)
#: The parts of a job whose files describe areas, and so hold no respondents.
_OF_AREAS = ("constraints", "neighbors", "report")
#: The arguments that take records, which a job file can spell out in place of a path.
_OF_RECORDS = ("data", "persons", "survey", "donors", "recipients", "big_data", "population")


def public_job(job: Mapping[str, Any], key: str = "") -> Any:
    """A job without any records that it spells out, or the address of its cluster."""
    is_table = bool(job) and all(isinstance(column, list) for column in job.values())
    if key in _OF_RECORDS and is_table:
        return WITHHELD
    kept = {name: value for name, value in job.items() if key or name != "scheduler"}
    return {k: public_job(v, k) if isinstance(v, Mapping) else v for k, v in kept.items()}


@dataclass(frozen=True)
class Messages:
    """Screens messages against what these results and this job publish in any case."""

    results: Sequence[Any]
    job: Mapping[str, Any]

    def screened(self, message: str) -> str:
        """
        >>> Messages([], {"id": "nr"}).screened("'nr' is 'A7', 'O'Neil' in both. Use mode='all'.")
        "'nr' is [withheld] in both. Use mode='all'."
        """
        if found := _OF_A_FILE.match(message):
            public = _texts([self.job.get(part) for part in _OF_AREAS])
            if any(PurePath(text).name == found[1] for text in public):
                return message
            return (
                f"Reading '{found[1]}' needed a guess. The warning may quote the file, so only "
                "the analyst has it."
            )
        if not (unknown := list(self._unknown_quotes(message))):
            return message
        # A label may itself hold quotation marks, so all that lies between goes too.
        return message[: unknown[0]] + WITHHELD + message[unknown[-1] + 1 :]

    def _unknown_quotes(self, message: str) -> Iterator[int]:
        """Where each quotation of an unknown label opens, and where it could close."""
        marks = [found.start() for found in re.finditer("'", message)]
        closing = [at for at in marks if not message[at + 1 : at + 2].isalnum()]
        passed, is_inside = -1, False
        for at in marks:
            if at <= passed:
                continue
            ends, before = [end for end in closing if end > at], message[at - 1 : at]
            known = [end for end in ends if message[at + 1 : end] in self._labels]
            if before.isalnum():
                yield from [at] * (is_inside and at in closing)
            elif known or (before == "=" and ends and message[at + 1 : ends[0]].isidentifier()):
                passed = (known or ends)[0]
            elif ends or is_inside:
                passed, is_inside = ends[0] if ends else at, True
                yield from (at, passed)

    @cached_property
    def _labels(self) -> set[str]:
        named = set(_texts(self.job))
        labels: set[str] = set()
        for result in self.results:
            for table, columns in _keyed_tables(result):
                named |= set(map(str, table.columns))
                for name in filter(table.__contains__, columns):
                    found = map(text_of, table[name].unique())
                    (named if name == "indicator" else labels).update(found)
        # A formula, or the name of an indicator, holds the names of columns.
        words = {word for text in named for word in re.findall(r"[^\W\d]\w*", text)}
        return labels | named | words | {"all", "unreliable", "unrated"}


def _keyed_tables(result: Any) -> Iterator[tuple[pd.DataFrame, list[str]]]:
    """Tables of a result, each with its columns of labels that are no secret."""
    if isinstance(result, EstimateTable):
        yield result.table, [*result.keys, "status"]
    elif type(result).__name__ == "Weights":
        yield result.fit, ["area", "status"]
        yield result.problem.linked.cells, ["level", "table", "category"]
    elif type(result).__name__ == "Comparison":
        yield result.table, ["area", "indicator", "method", "status"]
    elif type(result).__name__ == "FittedTable":
        yield result.fit, list(result.fit.select_dtypes(exclude="number"))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)
