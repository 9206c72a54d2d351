"""A whole-number population, taken through the years by rates of life events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smallarea.data.columns import column, find_column
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.microsim.ageing.events import Tables
from smallarea.microsim.ageing.persons import Newborns, PersonKinds, own_columns
from smallarea.microsim.ageing.result import AgedPopulation
from smallarea.microsim.ageing.schedules import Grid
from smallarea.microsim.ageing.simulation import AgeingModel, first_run, head_counts, starts
from smallarea.microsim.problem import REMOTE_CHUNKS
from smallarea.microsim.weights import Weights
from smallarea.numerics.chunks import gather
from smallarea.runtime.errors import (
    InputError,
    alternatives,
    one_or_more,
    real_number,
    together,
    warn,
    whole_number,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of

MOST_YEARS = 500
#: Few enough to checkpoint, and enough to keep every thread busy.
CHUNK_PERSONS = 2_000_000


@method
def age(
    weights: Weights,
    years: int,
    *,
    mortality: Source | float | None = None,
    fertility: Source | float | None = None,
    migration: Source | float | None = None,
    transitions: Mapping[str, Source] | None = None,
    align: Mapping[str, Source] | None = None,
    seed: int = 0,
    base: int | None = None,
    inherit: str | Sequence[str] = (),
    female: Any = None,
    sex_ratio: float = 1.05,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[AgedPopulation]:
    """Age a synthetic population a year at a time, by births, deaths, moves and changes of state.

    Events happen to those alive at the start of a year, at their age then. Everyone is then a year
    older, babies join their mothers' households at age 0, and empty households go.

    Parameters
    ----------
    weights : Weights
        Whole numbers, as from `synthesize`. The survey's persons need `age` in years, and `sex`. In
        a survey without `persons`, each record is a person.
    years : int
        The number of yearly steps.
    mortality, fertility, migration : path, frame or float, optional
        A `rate`, the chance in a year, by any of `age`, `sex`, `year`, the area or a level, and
        other columns of the persons or households. Ages and years may be ranges such as "85+".
        Fertility is that of women, and is zero outside the span of the table's ages. Migration is
        the chance of leaving, but where `direction` is "in" it is the arrivals for each resident.
    transitions : dict, optional
        For a column of the persons, a table of `from`, `to` and `rate`, by the same conditions.
    align : dict, optional
        For "births", "deaths", "departures", "arrivals" or a column of `transitions`, a table with
        each year's `total`, by the same conditions. A column's needs `to`, and may have `from`. A
        total is whole, and holds in every year that its row covers.
    seed : int
    base : int, optional
        The first year. By default the earliest in any table, or else 0.
    inherit : list of str
        The columns that a baby has from its mother. It copies others from a youngest survey person.
    female : optional
        The label of women in `sex`, if that is not plain.
    sex_ratio : float
        Boys born for each girl.
    threads, executor, progress : optional
        As in `reweight`.

    Returns
    -------
    AgedPopulation

    Examples
    --------
    >>> import smallarea as sa
    >>> survey = sa.Survey({"age": [30, 89], "sex": ["f", "m"]})
    >>> sexes = sa.Constraints({"sex": {"area": ["Ash"], "f": [2], "m": [3]}})
    >>> mortality = {"age": ["0-89", "90+"], "rate": [0, 1]}
    >>> aged = sa.age(sa.synthesize(survey, sexes), 2, mortality=mortality, base=2025)
    >>> aged.events[["year", "start", "deaths", "end"]].to_numpy().tolist()
    [[2025, 5, 0, 5], [2026, 5, 3, 2]]
    >>> aged.population(2)["age"].tolist()
    [32, 32]

    References
    ----------
    Ballas, Clarke and Wiemers (2005), Building a dynamic spatial microsimulation model for Ireland,
    Population, Space and Place 11.

    Li and O'Donoghue (2014), Evaluating binary alignment methods in microsimulation models, Journal
    of Artificial Societies and Social Simulation 17.
    """
    vital = {"mortality": mortality, "fertility": fertility, "migration": migration}
    tables, years, seed, sex_ratio, *_ = together(
        lambda: Tables.read(vital, transitions, align),
        lambda: whole_number("years", years),
        lambda: seed_of(seed),
        lambda: real_number("sex_ratio", sex_ratio, low=0),
        lambda: real_number("years", whole_number("years", years), high=MOST_YEARS),
    )
    base = tables.first_year(years) if base is None else whole_number("base", base)
    if not isinstance(weights, Weights) or weights.selection is None:
        raise InputError(
            "Only whole persons can be aged. Give the result of sa.synthesize, or call "
            ".integerize() on that of sa.reweight."
        )
    survey, geography = weights.survey.without_idle_gaps(), weights.geography
    if survey.person_weight is not None:
        warn(
            "Whole households are aged, so their persons count once each. Their totals differ "
            "from the fitted ones, which follow person_weight=."
        )
    names = one_or_more(inherit)
    inherited = [column(own_columns(survey), name, "the persons").name for name in names]
    persons = PersonKinds.of(survey, years, _columns(tables, weights, inherited))
    grid = Grid(base + np.arange(years), geography, persons)
    newborns, mothers = Newborns.none(), None
    if "births" in tables.vital:
        mothers = persons.female(female, tables.mothers())
        newborns = Newborns.of(survey, persons, inherited, mothers, sex_ratio)
    events, shared = tables.events(grid, mothers), tables.shared_level(grid)
    model = AgeingModel(events, persons, newborns, geography, shared, years, base, seed)

    def fit() -> AgedPopulation:
        remote = max(head_counts(weights)[0].sum() / REMOTE_CHUNKS, 1)
        length = CHUNK_PERSONS if executor is None else min(CHUNK_PERSONS, remote)
        chunks, resources = starts(weights, shared, length), Resources(threads, executor, progress)
        parts = resources.run(first_run, model, chunks, "Ageing", sizes=chunks.sizes)
        pyramids = np.sum([part["pyramids"] for part in parts], axis=0)
        return AgedPopulation(weights, model, gather(parts, "counts", chunks.batches), pyramids)

    return fit


def _is_a_place(survey: Survey, name: str) -> bool:
    """Whether a column with several values is the same throughout each of the survey's areas."""
    if survey.area is None or len(survey) < 2 * len(survey.areas[0]) + 20:
        return False
    values = survey.data[name]
    return values.nunique() > 1 and values.groupby(survey.areas[1]).nunique().max() == 1


def _columns(tables: Tables, weights: Weights, inherited: list[str]) -> dict[str, list[Any]]:
    """Those that events read or change, by the survey's names, with the states that are entered."""
    survey, own = weights.survey, own_columns(weights.survey)
    columns: dict[str, list[Any]] = {name: [] for name in inherited}
    for table in tables:
        for heading in table.person_columns(weights.geography):
            name = find_column(own, heading) or find_column(survey.data, heading)
            if name is None:
                known = [*own, *survey.data, "year", *(x.name for x in weights.geography.levels)]
                raise InputError(
                    f"Column '{heading}' of {table.name} is not a column of the survey, or a level "
                    f"of the geography. {alternatives(heading, known)}"
                )
            if name in survey.data and _is_a_place(survey, name):
                raise InputError(
                    f"Column '{heading}' of {table.name} is where a record was sampled, not where "
                    "its copies live. Make it a level of the tables' geography."
                )
            columns[name] = []
    for heading, table in tables.transitions.items():
        if find_column(own, heading) is None and find_column(survey.data, heading) is not None:
            raise InputError(f"transitions= changes persons, but '{heading}' describes households.")
        entered = column(table.conditions, "to", table.name).unique()
        columns[column(own, heading, "the persons").name] = list(entered)
    unchanging = {find_column(own, "sex"), find_column(own, "age")}
    return {name: columns[name] for name in sorted(columns, key=str) if name not in unchanging}
