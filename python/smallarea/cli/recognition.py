"""What the tables in a folder seem to be, judged by how their columns match one another."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from smallarea.data.codes import loosely, text_of
from smallarea.data.columns import find_column, plain_name
from smallarea.data.constraints import Constraints, Table
from smallarea.data.read import read_counts
from smallarea.data.roles import COUNT_NAMES, meant
from smallarea.runtime.errors import InputError, SmallAreaWarning

#: A column with more distinct values than this is no set of categories.
MOST_CATEGORIES = 200
WEIGHT = r"(.*[_.])?(weights?|wgt|wt|pw|wgtp|pwgtp)|w"
ID = r"(.*[_.])?id|hhid|pid|serial(no)?"
AREA = (
    r"(.*[_.]|small)?(area|domain|district|county|zone|ward|municipality|prov(ince)?)"
    r"([_.]?(code|id))?"
)
OUTCOME = r".*(income|earn|wage|spend|expend|consum|rent|poor|poverty).*|y"
SERIAL = r".*(num|number|code|region|cluster)|fpc|rep.*\d+"
VARIANCE = r"v|psi|(.*[_.])?(var|variance|vardir|mse)([_.].*)?"
#: How a measure of sampling error is headed, by the option that takes it.
ERRORS = {
    "margin_of_error": r"(?i)margins?[ _]of[ _]error|(^|[\W_])moe([\W_]|$)|\u00b1|\+/-",
    "standard_error": r"(?i)standard[ _]error|(^|[\W_])(se|std[ _.]?err(or)?)([\W_]|$)",
}
STRATA, PSU, TIME = r"strat(a|um)", r"psu", r"time|year|period|wave"


@dataclass(eq=False)
class Found:
    """A file that reads as a table."""

    #: From the folder, with forward slashes.
    path: str
    frame: pd.DataFrame
    source: Path
    _values: dict[Any, set[str]] = field(default_factory=dict)

    @cached_property
    def stem(self) -> str:
        return Path(self.path).name.partition(".")[0]

    @cached_property
    def numeric(self) -> list[Any]:
        return list(self.frame.select_dtypes("number").columns)

    @cached_property
    def headings(self) -> set[str]:
        return {loosely(text_of(name)) for name in self.frame.columns}

    @cached_property
    def categorical(self) -> list[Any]:
        start = self.frame.head(20_000)
        return [
            name for name in start.columns[:2_000] if 1 < start[name].nunique() <= MOST_CATEGORIES
        ]

    def values(self, name: Any) -> set[str]:
        if name not in self._values:
            distinct = self.frame[name].dropna().unique()
            self._values[name] = {loosely(text_of(value)) for value in distinct}
        return self._values[name]

    @cached_property
    def descriptions(self) -> Mapping[Any, tuple[str, ...]]:
        """For each column with more than one heading, all of them."""
        if len(self.frame) > 500_000:
            return {}
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            return read_counts(self.source, "a table").headings
        return {}

    def mentions(self, labels: list[str]) -> bool:
        """Whether each of `labels` is a heading, or a part of just one."""
        names = self.frame.columns[:2_000]
        return all(len(meant(label, names, self.descriptions)) == 1 for label in labels)

    def named(self, pattern: str, among: Any = None) -> Any | None:
        """The first column whose whole name fits `pattern`."""
        names = self.frame.columns if among is None else among
        return next((n for n in names if re.fullmatch(pattern, plain_name(n))), None)

    @cached_property
    def key(self) -> Any:
        """The column that its areas would be in."""
        return find_column(self.frame, "area") or self.frame.columns[0]

    @cached_property
    def id(self) -> Any | None:
        return self.named(
            ID, [name for name in self.frame.columns[:20] if self.frame[name].is_unique]
        )

    def column_within(self, codes: set[str], besides: Any = ()) -> Any | None:
        """A column whose values are all among `codes`. Small numbers match by chance."""
        names = [name for name in self.categorical if name not in besides]
        names = [name for name in names if name not in self.numeric]
        named = self.named(AREA)
        candidates = [named, *names] if named is not None else names
        return next((name for name in candidates if self.values(name) <= codes), None)


@dataclass(frozen=True)
class Match:
    """A table of counts of some of a survey's columns."""

    table: Found
    variables: tuple[Any, ...]
    #: Whether its headings are ranges of a numeric column.
    bands: bool = False
    #: Whether only the file's name says so.
    doubtful: bool = False
    #: The options of `Table` that it needs.
    options: dict[str, Any] = field(default_factory=dict)
    #: Its areas, if they are not just the values of the table's key.
    units: set[str] | None = None

    @property
    def areas(self) -> set[str]:
        return self.table.values(self.table.key) if self.units is None else self.units


def match(table: Found, records: Found) -> Match | None:
    if table is records or not table.numeric or table.named(WEIGHT) is not None:
        return None
    plain = _plain_match(table, records)
    if plain is not None and not plain.doubtful and (found := _as_read(plain, records)):
        return found
    tried = (_as_read(guess, records) for guess in _guesses(table, records))
    return next(filter(None, tried), plain)


def _guesses(table: Found, records: Found) -> Iterator[Match]:
    """How a download might count the records' values: in its columns, or in parts of headings."""
    worded = [name for name in records.categorical if name not in records.numeric]
    worded = [name for name in worded if records.named(AREA, [name]) is None]
    down: dict[Any, Any] = {}
    for name in table.categorical[:40]:
        for variable in worded:
            values = records.values(variable)
            if len(values & table.values(name)) >= max(2, 0.7 * len(values)):
                down.setdefault(variable, name)
    if down and len(set(down.values())) == len(down):
        rename = {name: key for key, name in down.items() if plain_name(name) != plain_name(key)}
        yield Match(table, tuple(down), options={"rename": rename} if rename else {})
        yield Match(table, tuple(down), options={"areas_in": "columns"})
    for variable in worded:
        labels = [text_of(value) for value in records.frame[variable].dropna().unique()]
        if not down and len(table.numeric) >= len(labels) and table.mentions(labels):
            yield Match(table, (variable,), options={"categories": {x: x for x in labels}})


def _as_read(guess: Match, records: Found) -> Match | None:
    """`guess` with its areas, if the table does read that way."""
    table = Table(guess.table.source, **guess.options)
    try:
        with warnings.catch_warnings(action="ignore", category=SmallAreaWarning):
            found = Constraints({guess.variables: table})
    except InputError:
        return None
    areas = {loosely(text) for text in found.areas.text}
    # Read the wrong way round, a table has its categories for areas.
    if any(areas & records.values(name) for name in guess.variables if name not in records.numeric):
        return None
    return replace(guess, units=areas)


def _plain_match(table: Found, records: Found) -> Match | None:
    """A table that has nothing but areas, the records' own names or values, and counts."""
    frame = table.frame
    counts = [name for name in table.numeric if str(name).casefold() in COUNT_NAMES]
    shared = [
        n for n in records.categorical if find_column(frame, n) not in (None, table.key, *counts)
    ]
    if shared and not frame[table.key].is_unique and frame.shape[1] == len(shared) + 2:
        last = [
            n for n in table.numeric if n != table.key and find_column(records.frame, n) is None
        ]
        return Match(table, tuple(shared)) if counts or last else None
    if not frame[table.key].is_unique:
        return None
    namesakes = [
        n
        for n in records.frame.columns
        if re.search(rf"(^|[\W_]){re.escape(str(n).lower())}$", table.stem.lower())
    ]
    namesakes.sort(key=lambda name: -len(str(name)))

    def fit(name: Any) -> tuple[bool, bool, float]:
        common = len(records.values(name) & table.headings)
        share = common / len(records.values(name) | table.headings)
        return common >= max(2, 0.7 * len(records.values(name))), name in namesakes, share

    best = max(records.categorical, key=fit, default=None)
    if best is not None and fit(best)[0]:
        return Match(table, (best,))
    if not namesakes or len(frame.columns) - len(table.numeric) > 2:
        return None
    name = namesakes[0]
    ranges = all(
        re.search(r"\d", str(heading)) for heading in table.numeric if heading != table.key
    )
    is_total = name in records.numeric and frame.shape[1] == 2
    bands = name in records.numeric and ranges and not is_total
    return Match(table, (name,), bands=bands, doubtful=not (bands or is_total))


def published_error(data: Found) -> tuple[Any, dict[str, Any]] | None:
    """An estimate that is published with a measure of its error, and the options that say so."""
    pairs = []
    for at, name in enumerate(data.numeric[:500]):
        said = " ".join([str(name), *data.descriptions.get(name, ())[-1:]])
        option = next((key for key, words in ERRORS.items() if re.search(words, said)), None)
        twin = str(name)[:-1] + "E"
        if re.search(r"\dP?M$", str(name)) and twin in data.numeric:
            pairs.append((twin, {"margin_of_error": name, "margin_level": 0.9}))
        elif option is not None and at:
            stem = re.sub(ERRORS[option], "", str(name)).strip(" _.")
            estimate = find_column(data.frame[data.numeric], stem) or data.numeric[at - 1]
            level = re.search(r"\b(90|95|99) ?%", said)
            margin = {"margin_level": int(level[1]) / 100 if level else 0.95}
            pairs.append(
                (estimate, {option: name} | (margin if option == "margin_of_error" else {}))
            )
    known = [int((data.frame[next(iter(error.values()))] > 0).sum()) for _, error in pairs]
    return pairs[known.index(max(known))] if pairs else None


def is_error(data: Found, name: Any) -> bool:
    said = " ".join([str(name), *data.descriptions.get(name, ())[-1:]])
    return any(re.search(words, said) for words in (*ERRORS.values(), r"^\S*\dP?M\b"))


def household_column(persons: Found, households: Found) -> Any | None:
    """The column of `persons` that points at every one of `households`."""
    if households.id is None or len(persons.frame) <= len(households.frame):
        return None
    ids = households.values(households.id)
    names = [
        n for n in persons.frame.columns[:20] if re.search(r"id|household|hh|serial", plain_name(n))
    ]
    return next(
        (n for n in names if persons.values(n) <= ids and len(persons.values(n)) > 0.9 * len(ids)),
        None,
    )


def geography_of(areas: set[str], files: list[Found]) -> Found | None:
    """A file with each area in its first column, and at least one larger area beside it."""
    for file in files:
        frame = file.frame
        if frame.shape[1] > 1 and len(frame) == len(areas) == len(
            file.values(frame.columns[0]) & areas
        ):
            coarser = [frame[name].nunique() < len(frame) / 2 + 1 for name in frame.columns[1:]]
            is_lookup = re.search(r"geog|crosswalk|lookup", file.stem.lower())
            if any(coarser) and (is_lookup or not set(file.numeric) - {frame.columns[0]}):
                return file
    return None
