"""The result of dynamic ageing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import column
from smallarea.indicators.kinds import Indicator
from smallarea.microsim.ageing import estimation
from smallarea.microsim.ageing.events import VITAL
from smallarea.microsim.ageing.persons import own_columns
from smallarea.microsim.ageing.simulation import AgeingModel, described, head_counts, starts
from smallarea.microsim.population import BATCH_ROWS, first_ids, make_way
from smallarea.microsim.weights import Weights
from smallarea.results.columns import to_arrow
from smallarea.results.estimates import Estimates, Text
from smallarea.results.store import Saveable
from smallarea.results.write import write_batches
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import InputError, counted, one_or_more, whole_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.output import PathLike
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work, thread_count

IDS = ["area", "household_id", "person_id"]


def _as_batch(frame: pd.DataFrame) -> Any:
    """Every batch of a file needs the same types, whatever values it happens to hold."""
    return to_arrow(frame.astype({name: "string" for name in frame if frame[name].dtype == object}))


@dataclass(frozen=True, eq=False, repr=False)
class AgedPopulation(Saveable):
    """One run of a population through the years. Its persons are worked out when asked for.

    Attributes
    ----------
    events : pandas.DataFrame
        A row for each `area` and `year`: the persons at its `start`, `births`, `deaths`,
        `arrivals`, `departures`, `net_migration`, the persons and `households` at its `end`, and
        those who entered each state, as ``column=state``.
    pyramid : pandas.DataFrame
        The `persons` in all the areas together, by `time`, `sex` and `age`.
    """

    weights: Weights
    model: AgeingModel
    #: Those of `simulation.Run`.
    counts: Ints
    pyramids: Ints

    @cached_property
    def events(self) -> pd.DataFrame:
        model, counts = self.model, self.counts.astype(np.int64)
        found = {event.name: counts[..., at].ravel() for at, event in enumerate(model.events)}
        persons = np.column_stack([head_counts(self.weights)[0], counts[..., -2]])
        table = {
            "area": model.geography.areas.labels.repeat(model.years),
            "year": np.tile(model.base + np.arange(model.years), len(counts)),
            "start": persons[:, :-1].ravel(),
            **{name: found.pop(name, 0) for name in VITAL},
        }
        table["net_migration"] = table["arrivals"] - table["departures"]
        ends = {"end": persons[:, 1:].ravel(), "households": counts[..., -1].ravel()}
        return pd.DataFrame(table | ends | found)

    @cached_property
    def pyramid(self) -> pd.DataFrame:
        (step, sex, age), kinds = np.nonzero(self.pyramids), self.model.persons
        sexes = kinds.states[kinds.sex_column].labels
        keys = {"time": self.model.base + step, "sex": sexes.take(sex), "age": age}
        return pd.DataFrame(keys | {"persons": self.pyramids[step, sex, age]})

    def population(
        self,
        step: int | None = None,
        *,
        areas: Sequence[Any] | None = None,
        columns: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """A row for each person after `step` years, by default the last.

        A row has `area`, `household_id` and `person_id`, then `columns` of the survey's persons or
        households: by default all the persons'. Ids are those of `Weights.population`, and last
        for life. Newcomers are numbered after everyone who was there at the start.
        """
        return pd.concat(self._frames(step, areas, columns), ignore_index=True)

    def write(
        self,
        path: PathLike,
        step: int | None = None,
        *,
        areas: Sequence[Any] | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        """Stream `population` to a .parquet or .csv file, without holding it in memory."""
        write_batches(map(_as_batch, self._frames(step, areas, columns)), path)

    def _step(self, step: Any) -> int:
        step = None if step is None else whole_number("step", step)
        if step is not None and step > self.model.years:
            raise InputError(
                f"A step is a number of years from 0 to {self.model.years}, not {step}."
            )
        return self.model.years if step is None else step

    def _frames(self, step: Any, areas: Any, columns: Any) -> Iterator[pd.DataFrame]:
        step, model, survey = self._step(step), self.model, self.weights.survey
        own, chosen = own_columns(survey), self.weights._chosen(areas)
        listed = list(own) if columns is None else one_or_more(columns)
        frames = (own if survey.is_of_persons(x, "person") else survey.data for x in listed)
        names = [
            column(frame, x, "the survey").name for frame, x in zip(frames, listed, strict=True)
        ]
        ids, work = self._first_ids(), Work(thread_count(None))
        for start in starts(self.weights, model.shared, BATCH_ROWS, chosen):
            (found,) = model.run(start, 0, [step], work).persons
            kept = np.flatnonzero(np.isin(found["area"], chosen))
            for rows in np.split(kept, range(BATCH_ROWS, len(kept), BATCH_ROWS)):
                yield self._frame({field: x[rows] for field, x in found.items()}, names, ids)

    def _frame(
        self, persons: dict[str, Any], names: list[str], ids: dict[str, Any]
    ) -> pd.DataFrame:
        survey, area = self.weights.survey, persons["area"]
        keys = {"area": self.model.geography.areas.labels.take(area)}
        for name, (local, held, first, later) in ids.items():
            is_new = persons[local] >= held[area]
            keys[name] = np.where(is_new, later[area], first[area]) + persons[local]
        own = own_columns(survey)
        values = described(self.model, own[[name for name in names if name in own]], persons)
        for name in names:
            # A baby's donor is from another of the survey's households.
            source = survey.id if name == survey.household else name
            if name == survey.household or name not in own:
                values[name] = survey.data[source].take(persons["home"]).reset_index(drop=True)
        renamed = make_way(names, IDS)
        return pd.DataFrame(keys | {renamed.get(name, name): values[name] for name in names})

    def _first_ids(self) -> dict[str, tuple[str, Ints, Ints, Ints]]:
        """The kernel's number, and by area how many there were and what to add to old and new."""
        areas, (persons, households) = self.model.geography.areas, head_counts(self.weights)
        added = {e.name: self.counts[..., at].sum(1) for at, e in enumerate(self.model.events)}
        births, arrivals = (added.get(x, 0 * persons).astype(int) for x in ("births", "arrivals"))
        kinds = {
            "household_id": ("household", households, arrivals),
            "person_id": ("id", persons, births + arrivals),
        }
        return {
            name: (local, held, first_ids(areas, held), first_ids(areas, new) + held.sum() - held)
            for name, (local, held, new) in kinds.items()
        }

    def estimate(
        self,
        *indicators: Indicator,
        by: str | Sequence[str] | None = None,
        level: str | None = None,
        steps: int | Sequence[int] | None = None,
        age_bands: Sequence[int] | None = None,
        runs: int = 20,
        start_error: bool = True,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Estimate indicators in every area and year, as their means over several runs.

        Parameters
        ----------
        *indicators : Indicator
            By default, the number of persons.
        by, level : optional
            As in `Weights.estimate`.
        steps : list of int, optional
            The numbers of years after which to estimate. By default all, from 0.
        age_bands : list of int, optional
            The ages at which bands begin. Persons then have a column `age_band`.
        runs : int
            How many runs to make. The first is this one.
        start_error : bool
            Whether to add the error that each figure had at the start, from `Weights.estimate`.
        threads, executor, progress : optional
            As in `reweight`.
        """
        runs, bands = whole_number("runs", runs, least=2), estimation.band_starts(age_bands)
        listed: Any = range(self.model.years + 1) if steps is None else np.ravel(steps).tolist()
        if not (kept := sorted(set(map(self._step, listed)))):
            raise InputError("steps= is empty. Give numbers of years, as in steps=[0, 10].")
        options = estimation.Options(by, level, kept, bands, runs, start_error)
        resources = Resources(threads, executor, progress)
        found = estimation.estimate(self.weights, self.model, indicators, options, resources)
        return found._described({"survey": self.weights.survey, "indicators": indicators})

    def outputs(self) -> dict[str, pd.DataFrame]:
        """The tables that a job writes, by file name."""
        return {"events": self.events, "pyramid": self.pyramid}

    def summary(self) -> Text:
        """The change in the whole population, and its components."""
        model, (first, *_, last) = self.model, self.pyramids.sum(axis=(1, 2))[[0, -1]]
        events = ", ".join(f"{n:,} {name}" for name, n in self.events[list(VITAL)].sum().items())
        areas = counted(len(model.geography.areas), "area")
        return Text(
            f"age: {counted(model.years, 'year')} in {areas}, from {first:,} persons to {last:,}.\n"
            f"Events: {events}."
        )

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self.events.to_string(index=False, max_rows=10)}"
