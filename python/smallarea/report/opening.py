"""The report's first words: what was measured, in what units, and from how large a survey."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smallarea.indicators.meanings import IN_UNITS, UNITS, meaning_of_name
from smallarea.report.views import is_share
from smallarea.results.disclosure.rule import sample_size
from smallarea.results.estimates import Estimates
from smallarea.runtime.errors import InputError, alternatives, counted

Units = str | Mapping[str, str] | None


def check_units(units: Any) -> None:
    texts = units.values() if isinstance(units, Mapping) else [units or ""]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"units= is text such as 'euros a year', or a dict of it, not {units!r}.")


def definitions(estimates: Estimates, names: Sequence[Any], units: Units) -> dict[str, str]:
    """What each indicator means. The figures of one, such as its categories, share an entry."""
    known = estimates.about.get("indicators", {})
    found: dict[str, str] = {}
    for name in map(str, names):
        owners = [x for x in known if name == x or name.startswith((f"{x}=", f"{x}."))]
        label = max(owners, key=len, default=name)
        text = known.get(label) or meaning_of_name(name)
        if text is None and len(known) == 1 == estimates.table["indicator"].nunique():
            (text,) = known.values()
        unit = units.get(label) if isinstance(units, Mapping) else units
        scale = f", in {unit or 'the units of the data'}"
        scale = ", as a percentage" if is_share(estimates, name) else scale
        text = (text or f"As measured in the data{IN_UNITS}.").replace(IN_UNITS, scale)
        found.setdefault(label, text.replace(UNITS, f" {unit}" if unit else ""))
    for label in units if isinstance(units, Mapping) else ():
        if label not in (choices := [*found, *known, *estimates.table["indicator"].unique()]):
            raise InputError(f"units= names '{label}'. {alternatives(label, set(choices))}")
    return found


def source(estimates: Estimates) -> str:
    """How large the survey is, if the result knows."""
    about, table = estimates.about, estimates.table
    if not (records := about.get("records") or int(sample_size(estimates))):
        return ""
    size = counted(records, "record")
    if about.get("persons"):
        size = f"{counted(records, 'household')}, with {counted(about['persons'], 'person')}"
    sentence = f"The figures rest on a survey of {size}."
    others = [key for key in estimates.keys if key in ("area", "indicator", "time")]
    n = table["n"].astype(float).groupby([table[key] for key in others], observed=True).sum()
    by_area = n.groupby(level=0, observed=True).max().to_numpy()
    if len(by_area) > 1 and by_area.any():
        sentence += f" The typical area has a sample of {np.median(by_area):,.0f}"
        none = int((by_area == 0).sum())
        sentence += f", and {counted(none, 'area has', 'areas have')} none." if none else "."
    return sentence
