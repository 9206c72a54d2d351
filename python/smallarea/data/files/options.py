"""What a user can say about a file, and what the reader says back."""

from __future__ import annotations

import codecs
import logging
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from smallarea.runtime.errors import InputError, one_of, warn, whole_number

#: A path, a `File`, a pandas or Polars frame, or an Arrow table. A job file gives a path for an
#: argument whose annotation has this name.
Source = Any

#: Hears of whatever was set aside without a doubt, such as a title. `smallarea check` prints it.
NOTES = logging.getLogger("smallarea.files")


@dataclass(frozen=True)
class File:
    """A path with the options for reading it. It goes wherever a path does.

    An option is needed only where the file is ambiguous, and the error then names it.

    Parameters
    ----------
    path : path
    encoding : str, optional
        Such as "cp1251" or "shift_jis".
    separator : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two then separates thousands.
    header : int or list of int, optional
        The line with the column names, counting from 1. The cells of several lines are joined.
    footer : int, optional
        How many rows at the end are not data, blank ones aside. 0 keeps all.
    sheet : str or int, optional
        A workbook's sheet, by name or counting from 1.
    member : str, optional
        The file to read in a zip archive.
    columns : list of str, optional
        The only columns to read.
    text : list of str
        Columns to keep exactly as written, even if they look like numbers.
    missing : list
        Further values that mean unknown in a column of numbers, such as -999.
    zero : list of str
        Marks that mean zero in a column of numbers, such as "-".
    labels : bool or list of str
        Whether, or in which columns, Stata, SPSS and SAS value labels replace their codes.
    catalog : path, optional
        The SAS catalog with the value labels. By default the one beside the file.
    keep_totals : bool
        Keep a row that looks like the total of the others.
    keep_case : bool
        Keep labels apart that differ only in letter case.

    Notes
    -----
    An option that the format cannot use is refused. In Parquet, Stata and other typed files,
    `decimal` and `missing` also turn a column of text into numbers, if it has such marks. A
    `missing` value such as 999.9 matches in single precision too.

    Examples
    --------
    >>> import smallarea as sa
    >>> sa.File("wards.csv", decimal=",", missing=[-999])
    File('wards.csv', decimal=',', missing=(-999,))
    """

    path: Source
    _: KW_ONLY
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | Sequence[int] | None = None
    footer: int | None = None
    sheet: str | int | None = None
    member: str | None = None
    columns: Sequence[str] | None = None
    text: Sequence[str | int] = ()
    missing: Sequence[Any] = ()
    zero: Sequence[str] = ()
    labels: bool | Sequence[str] = True
    catalog: Source | None = None
    keep_totals: bool = False
    keep_case: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(f"A File needs a path, not a {type(self.path).__name__}.")
        for name in ("header", "columns", "text", "missing", "zero", "labels"):
            if not isinstance(value := getattr(self, name), bool | None):
                object.__setattr__(self, name, several(value))
            elif name != "labels" and value is not getattr(File, name):
                raise InputError(f"{name}= takes a value or a list, not {value!r}.")
        one_of("decimal", self.decimal, [None, ".", ","])
        one_of("keep_totals", self.keep_totals, [False, True])
        one_of("keep_case", self.keep_case, [False, True])
        for line in self.header_lines:
            whole_number("header", line, 1)
        if self.footer is not None:
            whole_number("footer", self.footer)
        mark = "," if self.separator is None else self.separator
        if not isinstance(mark, str) or len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
            raise InputError(
                f'separator must be one character, such as ";" or "\\t", not {mark!r}.'
            )
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError):
            raise InputError(f"encoding={self.encoding!r} is not known. Try 'cp1252'.") from None

    @property
    def header_lines(self) -> tuple[int, ...]:
        return () if self.header is None else several(self.header)

    @property
    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        options = {name: value for name, value in vars(self).items() if name != "path"}
        return {name: value for name, value in options.items() if value != getattr(File, name)}

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.given.items())
        return f"File({os.fspath(self.path)!r}{options})"

    def note(self, message: str) -> None:
        NOTES.info("In '%s', %s", Path(self.path).name, message)

    def warn(self, message: str) -> None:
        warn(f"In '{Path(self.path).name}', {message}")

    def advice(self, option: str) -> str:
        """How to give `option`, such as 'decimal=","', in Python and in a job file."""
        name = Path(self.path).name
        in_job = option.replace("=", " = ", 1).replace("True", "true").replace("False", "false")
        return f'sa.File("{name}", {option}), or in a job file {{ path = "{name}", {in_job} }}'


def several(value: Any) -> tuple[Any, ...]:
    """
    >>> several("age"), several(["age", "sex"]), several(3)
    (('age',), ('age', 'sex'), (3,))
    """
    return tuple(value) if hasattr(value, "__iter__") and not isinstance(value, str) else (value,)
