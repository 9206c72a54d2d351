"""What `smallarea check` finds, gathered so that one problem does not hide the next."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from smallarea.data.files.options import NOTES
from smallarea.runtime.errors import InputError, Undecided
from smallarea.cli.pending import UNKNOWN, is_known
from smallarea.validate.listening import listening


@dataclass
class Findings:
    #: Whether the first problem is raised, as in a run.
    is_strict: bool = False
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, *problems: str) -> None:
        if self.is_strict and problems:
            raise InputError(*problems)
        for problem in problems:
            _append(self.problems, problem)

    def note(self, message: str) -> None:
        _append(self.notes, message)

    def attempt(self, work: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        """What `work` returns, or `UNKNOWN` if it finds a problem or lacks an input."""
        try:
            return work(*arguments, **options) if is_known([arguments, options]) else UNKNOWN
        except (InputError, Undecided) as error:
            self.add(*error.args)
            return UNKNOWN

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Gather warnings, and the reader's notes."""
        handler, level = _Noting(self), NOTES.level
        NOTES.addHandler(handler)
        NOTES.setLevel(logging.INFO)
        try:
            with listening() as heard:
                yield
        finally:
            NOTES.removeHandler(handler)
            NOTES.setLevel(level)
        self.warnings = list(dict.fromkeys(heard))


class _Noting(logging.Handler):
    def __init__(self, findings: Findings) -> None:
        super().__init__()
        self.findings = findings

    def emit(self, record: logging.LogRecord) -> None:
        self.findings.note(record.getMessage())


def _append(messages: list[str], message: str) -> None:
    if message not in messages:
        messages.append(message)
