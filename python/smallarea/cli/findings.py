"""What `smallarea check` finds, gathered so that one problem does not hide the next."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from smallarea.cli.pending import UNKNOWN, is_known
from smallarea.data.files.options import NOTES
from smallarea.runtime.errors import InputError, Undecided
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
        self.problems += [text for text in dict.fromkeys(problems) if text not in self.problems]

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
        level = NOTES.level
        NOTES.addFilter(self._take)
        NOTES.setLevel(logging.INFO)
        try:
            with listening() as heard:
                yield
        finally:
            NOTES.removeFilter(self._take)
            NOTES.setLevel(level)
        self.warnings = list(dict.fromkeys(heard))

    def _take(self, record: logging.LogRecord) -> bool:
        self.notes.append(record.getMessage())
        return False
