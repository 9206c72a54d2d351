"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

import smallarea
from smallarea.data.neighbors import Neighbors
from smallarea.data.read import Source
from smallarea.report import opening, payload, style, views, wording
from smallarea.report.contents import Contents
from smallarea.results.disclosure.messages import Messages, public_job
from smallarea.results.disclosure.rule import Rule
from smallarea.results.disclosure.tables import evidence, without_thin_areas
from smallarea.results.estimates import Estimates
from smallarea.results.store import load
from smallarea.runtime import toml
from smallarea.runtime.errors import InputError, one_of, one_or_more, warn
from smallarea.runtime.output import PathLike, whole_file
from smallarea.validate.diagnose import Diagnostics, is_weights, prepare_checks
from smallarea.validate.listening import listening

SCRIPTS = ("common", "table", "download", "chart", "map", "main")
#: Leaving tables out refits every area several times, so a report does it unasked only up to here.
MOST_AREAS_TO_REFIT = 1_000


@dataclass
class Results:
    estimates: Estimates | None = None
    weights: Any = None
    diagnostics: Diagnostics | None = None
    others: list[Any] = field(default_factory=list)

    @classmethod
    def of(cls, given: Sequence[Any]) -> Results:
        results = cls()
        for item in given:
            item = load(item) if isinstance(item, str | os.PathLike) else item
            kinds = {"estimates": isinstance(item, Estimates), "weights": is_weights(item)}
            kinds["diagnostics"] = isinstance(item, Diagnostics)
            kind = next((name for name, is_it in kinds.items() if is_it), None)
            if kind is None:
                results.others.append(item)
            elif getattr(results, kind) in (None, item):
                setattr(results, kind, item)
            else:
                raise InputError(
                    f"A report takes one set of {kind}. To set several results side by side, "
                    "report on what compare returns."
                )
        return results

    @property
    def subjects(self) -> list[Any]:
        return [item for item in (self.estimates, self.weights) if item is not None]


def report(
    result: Any,
    path: PathLike,
    boundaries: Source | None = None,
    *,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    area: str | None = None,
    name: str | None = None,
    names: Source | None = None,
    indicators: str | Sequence[str] | None = None,
    suppress: bool | str | Sequence[str] = False,
    min_n: float | None = None,
    weights: Any = None,
    direct: Source | None = None,
    neighbors: Neighbors | Source | None = None,
    leave_out: bool | None = None,
    warnings: Sequence[Any] | None = None,
    run: Mapping[str, Any] | None = None,
    units: str | Mapping[str, str] | None = None,
) -> Path:
    """Write one self-contained web page: the estimates, and how far to trust them.

    It holds no survey record, and no direct figure from fewer than three unless `min_n` is lower.

    Parameters
    ----------
    result : Estimates, Weights, another result, a frame, or a list of these
        A `Diagnostics` in the list replaces the checks that the report would run.
    path : path
        Ending in .html.
    boundaries : path or GeoDataFrame, optional
        The areas' polygons, for the maps.
    title, notes : str, optional
        Your own heading, and paragraphs such as the source of the data.
    area, name : str, optional
        The boundaries' columns of area codes and area names, where they are not obvious.
    names : path, frame or dict, optional
        The areas' names, as a table of area and name.
    indicators : list of str, optional
        Which to show, and in what order.
    suppress, min_n
        Withhold estimates, as `Estimates.suppress` does. True means "unreliable".
    weights : Weights, optional
        The weights behind the estimates, whose fit is then checked too.
    direct, neighbors, leave_out
        As in `diagnose`. By default `leave_out` is "sample" for up to 1,000 areas, and else False.
    warnings : list of str, optional
        The warnings that the run gave. By default, those of `run`.
    run : dict, optional
        The contents of a job's run.json, which say how to repeat it.
    units : str or dict by indicator, optional
        What amounts and poverty lines are in, such as "euros a year".

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import smallarea as sa
    >>> towns = pd.DataFrame({"town": ["Ash", "Elm", "Oak"], "y": [8, 10, 12], "v": 1.0})
    >>> fit = sa.fay_herriot("y ~ 1", towns, area="town", variance="v")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sa.report(fit, f"{folder}/towns.html", title="Three towns").name
    'towns.html'
    """
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (
        ".html",
        ".htm",
    ):
        raise InputError(
            f"A report is a web page, so end its name in .html, not {str(path)[:80]!r}."
        )
    if boundaries is None and (area is not None or name is not None):
        raise InputError("area= and name= are columns of boundaries=, which is missing.")
    given = list(result) if isinstance(result, list | tuple) else [result]
    if not given:
        raise InputError("There is nothing to report on: the list of results is empty.")
    rule = Rule.of(suppress, min_n)
    opening.check_units(units)
    one_of("leave_out", leave_out, [None, True, False, "sample"])
    results = Results.of(given if weights is None else [*given, weights])
    if results.estimates is None:
        are_frames = all(isinstance(item, pd.DataFrame) for item in given)
        if indicators is not None or (are_frames and rule != Rule()):
            raise InputError(
                "indicators=, suppress= and min_n= apply to estimates, and there are none."
            )
    contents = Contents(rule.after(results.estimates), has_maps=boundaries is not None)
    with listening() as heard:
        shown = results.estimates and contents.rule.release(results.estimates)
        checks = _check(results, shown, contents.rule, direct, neighbors, leave_out)
        contents.diagnostics = checks and _screened(checks, results, shown, contents.rule)
        _gather(contents, results, shown, indicators, units)
        if boundaries is not None:
            contents.add_boundaries(boundaries, area, name)
        if names is not None:
            contents.add_names(names)
    earlier = (run or {}).get("warnings") if warnings is None else warnings
    said = [str(getattr(item, "message", item)) for item in [*one_or_more(earlier), *heard]]
    job = public_job((run or {}).get("job", {}))
    said = list(map(Messages([*results.subjects, *results.others], job).screened, said))
    page = _render(
        contents,
        job,
        title=title or "Small area estimates",
        notes=one_or_more(notes),
        warnings=list(dict.fromkeys(said)),
        warnings_known=earlier is not None,
        method=getattr(results.estimates or results.weights, "method", None),
        run=run,
    )
    with whole_file(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    for message in dict.fromkeys(heard):
        warn(message)
    return Path(path)


def _check(
    results: Results,
    shown: Estimates | None,
    rule: Rule,
    direct: Any,
    neighbors: Any,
    leave_out: Any,
) -> Diagnostics | None:
    """The checks see the model's own tables, but no figure that is withheld."""
    subjects = results.subjects
    if results.diagnostics is not None or not subjects:
        if direct is not None or leave_out is not None:
            raise InputError("direct= and leave_out= are for checks that this report will not run.")
        return results.diagnostics
    if leave_out is None:
        is_small = results.weights is None or len(results.weights.fit) <= MOST_AREAS_TO_REFIT
        leave_out = is_small and "sample"
    if shown is not None:
        subjects[0] = replace(subjects[0], table=shown.table)
    return prepare_checks(subjects, direct, neighbors=neighbors, leave_out=leave_out, rule=rule)()


def _screened(
    checks: Diagnostics, results: Results, shown: Estimates | None, rule: Rule
) -> Diagnostics:
    tables = evidence(rule, checks.outputs(), shown, saw_all=results.diagnostics is not None)
    if results.weights is not None:
        for name in {"misfits", "left_out_cells"} & set(tables):
            tables[name] = without_thin_areas(rule, results.weights.fit, tables[name])
    return Diagnostics(tables.pop("diagnostics"), tables)


def _gather(
    contents: Contents, results: Results, shown: Estimates | None, indicators: Any, units: Any
) -> None:
    shares = []
    if shown is not None and results.estimates is not None:
        contents.add_estimates(shown, results.estimates, indicators, units)
        shares = [name for name in shown.bounds if views.is_share(shown, name)]
    if results.weights is not None:
        contents.add_weights(results.weights)
    contents.caveats = list(wording.caveats(shown, results.weights))
    if (checks := contents.diagnostics) is not None:
        contents.add_evidence(checks, shares)
        contents.verdict = contents.verdict or checks.heading
    for other in results.others:
        contents.add_other(other)


def _asset(name: str) -> str:
    return (files("smallarea.report") / "assets" / name).read_text(encoding="utf-8")


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["check"] = lambda name: wording.CHECKS.get(name, payload.heading(name))
    environment.filters["doubts_first"] = lambda rows: sorted(
        rows, key=lambda row: (row.verdict != "doubt", row.verdict == "not run")
    )
    environment.filters["thousands"] = "{:,}".format
    return environment.from_string(_asset("page.html"))


def _render(contents: Contents, job: Mapping[str, Any], **text: Any) -> str:
    colors = {"ratings": style.RATINGS, "ink": style.INK, "muted": style.MUTED, "grid": style.GRID}
    data = json.dumps(contents.data | {"colors": colors}, separators=(",", ":"), allow_nan=False)
    return _template().render(
        page=contents,
        job=toml.document(job),
        version=smallarea.__version__,
        colors=style.RATINGS,
        css=_asset("page.css"),
        script="\n".join(_asset(f"{name}.js") for name in SCRIPTS),
        # With no "<" left, no label can end the script element that holds it.
        data=data.replace("<", "\\u003c"),
        **text,
    )
