"""Population since the last census, from registered births and deaths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, find_column
from smallarea.data.read import Source, read
from smallarea.results.estimates import Estimates
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError, listing, real_number
from smallarea.runtime.methods import Fit, method

WHERE = "the table of areas"


@method
def demographic(
    data: Source,
    *,
    population: str,
    total: float | str,
    births: Sequence[str] | None = None,
    deaths: Sequence[str] | None = None,
    symptoms: Mapping[str, Sequence[str]] | None = None,
    area: str | None = None,
    region: str | None = None,
) -> Fit[Estimates]:
    """Update each area's population by the vital rates method.

    An area's birth rate is taken to have moved since the census as its region's did, so its births
    now imply its population. So do its deaths, and the estimate is their average.

    Parameters
    ----------
    data : path or frame
        One row an area. The areas make up the whole of their region.
    population : str
        Column with the population at the census.
    total : float or str
        The population of all the areas now, or a column with that of each one's region.
    births, deaths : pair of str
        Columns with the number of events in the census year and now.
    symptoms : dict, optional
        More such pairs by name, such as school enrollments.
    area : str, optional
        Column of area codes. By default "area", or else the first.
    region : str, optional
        Column of the larger areas.

    Returns
    -------
    Estimates
        ``details["symptoms"]`` has each symptom's own estimate.

    References
    ----------
    Bogue (1950), Journal of the American Statistical Association 45, 149-163.

    Examples
    --------
    The region's birth rate is unchanged, so half as many births again mean half as many people.

    >>> import smallarea as sa
    >>> towns = {"area": ["Ash", "Elm"], "people": 1000, "born_0": 20, "born_1": [30, 20]}
    >>> fit = sa.demographic(towns, population="people", births=("born_0", "born_1"), total=2500)
    >>> fit.table["estimate"].round().tolist()
    [1500.0, 1000.0]
    """
    pairs = _pairs(births, deaths, symptoms)
    frame = read(
        data, WHERE, text=[key for key in (area, region, "area") if key] + [0] * (not area)
    )
    name = area or find_column(frame, "area") or frame.columns[0]
    labels = Codes.distinct(column(frame, name, WHERE), f"'{name}'").labels
    home: Ints
    regions, home = Codes(pd.Index(["all"])), np.zeros(len(frame), dtype=np.intp)
    if region is not None:
        regions, home = Codes.of(column(frame, region, WHERE), f"'{region}'")

    def regional(values: Floats) -> Floats:
        return floats(np.bincount(home, values))[home]

    base = amounts(frame, population, WHERE, labels)
    growth = divide(_totals(frame, total, regions, home, labels), regional(base))
    implied, chance = (np.empty((len(pairs), len(frame))) for _ in range(2))
    for index, pair in enumerate(pairs.values()):
        then, now = (amounts(frame, each, WHERE, labels) for each in pair)
        expected = then * divide(regional(now), regional(then))
        implied[index] = base * growth * divide(now, expected)
        chance[index] = divide(1, then) + divide(1, np.maximum(now, 1))
    known = np.isfinite(implied)
    used = known.sum(axis=0)
    estimate = divide(np.where(known, implied, 0).sum(axis=0), used, base * growth)
    drift = _drift(implied, chance, estimate)
    relative = divide(np.where(known, chance + drift, 0).sum(axis=0), used**2)
    status = np.select(
        [base == 0, used == 0, estimate == 0, used < len(pairs)],
        ["empty at the census", "regional growth", "no events now", "symptom left out"],
        "ok",
    )
    scale = np.where(estimate > 0, estimate, base * growth)
    by_symptom = pd.DataFrame(dict(zip(pairs, implied, strict=True)))
    return partial(
        Estimates.build,
        {"area": labels, "indicator": "population"},
        np.where(base > 0, estimate, np.nan),
        np.where(base > 0, relative * scale**2, np.nan),
        n=0,
        status=status,
        errors=JointErrors.of(adds={"population": "total"}),
        method="demographic",
        uncertainty=(
            "The MSE allows for chance in the counts of events and for disagreement between the "
            "symptoms; it omits errors that they share, such as a census miscount or a change in "
            "an area's age structure."
        ),
        parameters={"drift_variance": drift},
        details={"symptoms": pd.concat([pd.DataFrame({"area": labels}), by_symptom], axis=1)},
        bounds={"population": (0.0, np.inf)},
        complete=False,
    )


def _pairs(
    births: Sequence[str] | None,
    deaths: Sequence[str] | None,
    symptoms: Mapping[str, Sequence[str]] | None,
) -> dict[str, Sequence[str]]:
    pairs = {k: v for k, v in (("births", births), ("deaths", deaths)) if v is not None}
    if symptoms is not None and (
        not isinstance(symptoms, Mapping) or {*pairs, "area"} & {*symptoms}
    ):
        raise InputError("Give each of symptoms= a name of its own: {'pupils': ['then', 'now']}.")
    pairs |= symptoms or {}
    if not pairs:
        raise InputError("Give births= or deaths=, each as two columns: census year, then now.")
    for name, pair in pairs.items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"Give {name} as two columns, census year and then now, not {pair!r}.")
    return pairs


def _totals(
    frame: pd.DataFrame, total: float | str, regions: Codes, home: Ints, labels: pd.Index
) -> Floats:
    if not isinstance(total, str):
        if len(regions) > 1:
            raise InputError("With region=, total= must name a column of each region's population.")
        return np.full(len(frame), real_number("total", total, low=1e-9))
    values, stated = amounts(frame, total, WHERE, labels), np.zeros(len(regions))
    stated[home] = values
    if (varies := np.unique(home[stated[home] != values])).size:
        raise InputError(
            f"Column '{total}' must hold the whole region's population now, but varies within "
            f"{listing(regions.labels[varies])}. If there are several regions, give region=."
        )
    return values


def _drift(implied: Floats, chance: Floats, estimate: Floats) -> float:
    """The relative variance by which an area's rates depart from the region's trend.

    It is the disagreement between the symptoms, beyond what Poisson counts would explain.
    """
    usable = np.isfinite(implied).all(axis=0) & (estimate > 0)
    if len(implied) < 2 or not usable.any():
        return 0.0
    noise = chance[:, usable].mean(axis=0)
    excess = (implied[:, usable] / estimate[usable]).var(axis=0, ddof=1) - noise
    drift = 0.0
    for _ in range(20):
        drift = max(float(np.average(excess, weights=1 / (drift + noise) ** 2)), 0.0)
    return drift
