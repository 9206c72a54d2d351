"""`smallarea check`: read a job's inputs and list all their problems, without fitting."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from smallarea.cli.arguments import Binder
from smallarea.cli.check_inputs import checked_constraints, checked_survey
from smallarea.cli.execute import Call, Runner
from smallarea.cli.findings import Findings
from smallarea.cli.folders import folders_of
from smallarea.cli.job import Arguments, load_job
from smallarea.cli.outputs import rehearse
from smallarea.runtime.errors import InputError, counted


def check_job(path: Path) -> None:
    findings = Findings()
    with findings.listening():
        Checker(load_job(path), Binder(path.parent, findings)).check()
    for note in dict.fromkeys(findings.notes):
        print(note)
    sys.stdout.flush()
    for warning in findings.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if findings.problems:
        listed = "".join(f"\n{at}. {text}" for at, text in enumerate(findings.problems, 1))
        raise InputError(f"'{path}' has {counted(len(findings.problems), 'problem')}:{listed}")
    print("No problems found.")


class Checker(Runner):
    """A run that stops each method after its first step, and goes on past every problem."""

    def check(self) -> None:
        job, findings = self.job, self.binder.findings
        findings.attempt(folders_of, job, self.binder.folder)
        rehearse(self)
        if job.steps:
            findings.notes.append("What a step gives is not checked, since that needs a fit.")
        for path in self.binder.files:
            if not path.exists() and not any(str(path) in text for text in findings.problems):
                findings.add(f"There is no file '{path}'.")

    def rehearse(self) -> list[Any]:
        return self._walk(self._prepared)

    def _prepared(self, call: Call) -> Any:
        self.binder.findings.attempt(call.prepare)
        return call.pending()

    def read_input(self, name: str, given: Arguments) -> Any:
        if set(given) == {"step"} or name == "neighbors":
            return super().read_input(name, given)
        checked = checked_survey if name == "survey" else checked_constraints
        return checked(self.binder.findings, self.binder.input_arguments(name, given))
