"""Estimates made ready for readers: what is withheld, the notes that go with them, and the file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import smallarea
from smallarea.data.read import Source
from smallarea.results import layers, series, workbook
from smallarea.results.disclosure.rule import Rule
from smallarea.results.table import SUPPRESSED, EstimateTable, Result
from smallarea.results.write import write_table
from smallarea.runtime.errors import InputError, counted, listing, one_or_more
from smallarea.runtime.output import PathLike

COLUMNS = {
    "estimate": "The estimate for the area.",
    "mse": "Its mean squared error. The square root is the standard error.",
    "cv": "The standard error as a share of the estimate (the coefficient of variation).",
    "lower, upper": "The ends of a {level}% interval.",
    "n": "The number of survey records behind the estimate.",
    "status": "Anything unusual about the row, or 'ok'.",
}


def suppress(
    self: Result, ratings: str | Sequence[str] = "unreliable", *, min_n: float | None = None
) -> Result:
    """Blank the estimates that are not fit to publish. Their rows stay, with status "suppressed".

    Direct figures from fewer than three records go too, and any figure that would give a blank one
    away by subtraction. No question answers with a withheld figure: a sum or difference that needs
    one is blank. What `save` writes is still confidential, so publish what `write` makes.

    Parameters
    ----------
    ratings : str or list of str
        Which of "unreliable", "caution" and "unrated" to withhold. "caution" implies "unreliable".
    min_n : float, optional
        Also withhold the rows with a smaller sample. It replaces the limit of three.
    """
    return Rule.of(ratings, min_n).withhold(self)


def rating_rule(estimates: EstimateTable) -> str:
    low, high = estimates.limits
    first = f"reliable below {low:g}%" if estimates.complete else f"unrated below {low:g}%"
    rule = f"By its coefficient of variation (CV), an estimate is {first}, to be used with caution "
    rule += f"from {low:g}% to {high:g}%, and unreliable above that."
    if estimates.min_reliable_n:
        rule += f" None from fewer than {estimates.min_reliable_n:g} records is rated reliable."
    if estimates.doubts:
        rule += f" None with the status {listing(estimates.doubts, 20)} is rated reliable."
    if not estimates.complete:
        rule += " None is rated reliable, because the errors leave out a main source."
    return rule


def confidentiality(estimates: EstimateTable) -> str:
    """What was done to keep respondents secret, for estimates that went through the rule."""
    if (estimates.min_records or 0) <= 1:
        return ""
    return (
        f"To keep respondents secret, no direct figure from fewer than {estimates.min_records:g} "
        "records is shown, nor any figure or part of a model that would give one away."
    )


def notes_on(estimates: EstimateTable, own: str | Sequence[str] = ()) -> workbook.Notes:
    """What a reader of the table needs to know, by topic."""
    table = estimates.table
    level = f"{100 * estimates.confidence:g}"
    own = one_or_more(own)
    notes = [("Note" if len(own) == 1 else f"Note {at}", str(x)) for at, x in enumerate(own, 1)]
    notes += [("Contents", estimates.heading), ("Uncertainty", estimates.uncertainty)]
    notes.append(("Reliability", rating_rule(estimates)))
    for topic, name in (("Rows by reliability", "reliability"), ("Rows by status", "status")):
        counts = table[name].value_counts().items()
        notes.append((topic, ", ".join(f"{count:,} {value}" for value, count in counts if count)))
    if hidden := int((table["status"] == SUPPRESSED).sum()):
        note = (
            f"Withheld as not fit to publish: {counted(hidden, 'estimate')}. A blank is not zero."
        )
        notes.append(("Suppression", note))
    if secrecy := confidentiality(estimates):
        notes.append(("Confidentiality", secrecy))
    notes += [(f"Column {name}", meaning.format(level=level)) for name, meaning in COLUMNS.items()]
    notes += [(f"Parameter {k}", str(v)) for k, v in estimates.parameters.items() if np.isscalar(v)]
    return [*notes, ("Written by", f"smallarea {smallarea.__version__}")]


def write(
    self: EstimateTable,
    path: PathLike,
    boundaries: Source | None = None,
    *,
    area: str | None = None,
    suppress: bool | str | Sequence[str] = False,
    min_n: float | None = None,
    wide: bool = False,
    notes: str | Sequence[str] = (),
) -> None:
    """Write the table for another program.

    Parameters
    ----------
    path : path
        Ending in .csv, .parquet, .xlsx (with a sheet of notes), .gpkg or .geojson.
    boundaries : path or GeoDataFrame, optional
        The areas' polygons, for .gpkg and .geojson.
    area : str, optional
        The boundaries' column of area codes. By default, the one whose values match.
    suppress, min_n
        Withhold estimates, as `Estimates.suppress` does. True means "unreliable". With either,
        the file holds only what may be published.
    wide : bool
        A row for each area, with the indicators side by side.
    notes : str or list of str
        Your own notes, such as the source, to go first among those of .xlsx, .gpkg and .geojson.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (known := (".csv", ".parquet", ".xlsx", *layers.SUFFIXES)):
        raise InputError(f"Cannot write '{path}'. End its name in one of {', '.join(known)}.")
    if suffix in layers.SUFFIXES and boundaries is None:
        raise InputError(f"A {suffix} file needs the areas' polygons. Give boundaries=.")
    if suffix not in layers.SUFFIXES and (boundaries is not None or area is not None):
        raise InputError(f"A {suffix} file cannot hold boundaries. Write .gpkg or .geojson.")
    if notes and suffix in (".csv", ".parquet"):
        raise InputError(f"A {suffix} file cannot hold notes. Write .xlsx.")
    rule = Rule.of(suppress, min_n)
    is_for_readers = suppress is not False or min_n is not None or self.min_records is not None
    shown = rule.release(self) if is_for_readers else self
    table = series.widen(shown.table, shown.keys) if wide else shown.table
    if suffix in layers.SUFFIXES:
        layers.write_layer(table, path, boundaries, area, notes_on(shown, notes))
    elif suffix == ".xlsx":
        details = {name: part for name, part in shown.details.items() if workbook.fits(part)}
        long = [(f"Sheet {n}", "Left out: too long.") for n in shown.details if n not in details]
        sheets = {"estimates": table, **details}
        workbook.write_workbook(sheets, path, [*notes_on(shown, notes), *long])
    else:
        write_table(table, path)
