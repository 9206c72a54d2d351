"""The survey's persons as the kernel takes them: an age, and a kind that codes all else."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes, loosely
from smallarea.data.columns import column, complete, find_column, named_columns, numbers, rows_named
from smallarea.data.survey import Survey
from smallarea.microsim.population import members_in_order
from smallarea.runtime.arrays import Ints, u32
from smallarea.runtime.errors import InputError, listing, warn

OLDEST = 150
MOST_KINDS = 1 << 22
FEMALE = {"f", "female", "females", "w", "woman", "women", "girl"}
#: Babies draw on this many donors, which repeat in proportion to their weights.
DONORS = 1_024


def own_columns(survey: Survey) -> pd.DataFrame:
    """In a survey without persons, each record is a person who lives alone."""
    return survey.data if survey.persons is None else survey.persons


def homes_of(survey: Survey) -> Ints:
    return np.arange(len(survey)) if survey.persons is None else survey.home


@dataclass(frozen=True)
class PersonKinds:
    """A kind is a number with a digit for each column that rates depend on. Sex is the first."""

    states: dict[str, Codes]
    age_column: str
    #: One more than any age that can be reached.
    ages: int
    #: For each survey person.
    age: Ints
    kind: Ints
    #: The survey's persons by household, where each household's begin, and its place in order.
    members: Ints
    first_member: Ints
    rank: Ints

    @classmethod
    def of(cls, survey: Survey, years: int, columns: Mapping[str, Sequence[Any]]) -> PersonKinds:
        """`columns` has, for each column beside sex, any states that persons may enter."""
        own, where = own_columns(survey), "the survey" if survey.persons is None else "the persons"
        ages = numbers(own, "age", where)
        if (wrong := (ages < 0) | (ages > OLDEST) | (ages % 1 != 0)).any():
            raise InputError(
                f"Column 'age' of {where} must be whole years from 0 to {OLDEST}, but is "
                f"{ages[wrong][0]:g} in {rows_named(wrong)}."
            )
        states, kind, stride = {}, np.zeros(len(own), dtype=np.int64), 1
        for name, entered in ({column(own, "sex", where).name: ()} | dict(columns)).items():
            is_own = find_column(own, name) is not None
            values = complete(own, name, where) if is_own else survey.person_column(name)
            codes = Codes.of(values, f"'{name}'", sort=True)[0]
            if len(entered) and (new := codes.find(entered) < 0).any():
                added = Codes.of(pd.Index(entered)[new], f"'{name}'", sort=True)[0].labels
                codes = Codes(codes.labels.append(_like(added, codes.labels)))
            states[name], kind = codes, kind + stride * codes.find(values)
            if (stride := stride * len(codes)) > MOST_KINDS:
                raise InputError(
                    f"The columns {listing(states, 12)} have over {MOST_KINDS:,} combinations. "
                    "Put any amounts among them into bands first."
                )
        sizes = np.bincount(homes_of(survey), minlength=len(survey))
        members = np.arange(len(own)) if survey.persons is None else members_in_order(survey)
        arrays = ages, kind, members, np.append(0, np.cumsum(sizes)), np.argsort(survey.order)
        return cls(
            states, column(own, "age", where).name, int(ages.max()) + years + 1, *map(u32, arrays)
        )

    def __len__(self) -> int:
        return math.prod(map(len, self.states.values()))

    @property
    def sex_column(self) -> str:
        return next(iter(self.states))

    @property
    def sexes(self) -> int:
        return len(self.states[self.sex_column])

    @property
    def sex_of_kind(self) -> Ints:
        return u32(self.digit(self.sex_column))

    def named(self, heading: str) -> str:
        """The column that a table's heading spells."""
        return named_columns(self.states, [heading], "the persons")[0]

    def stride(self, name: str) -> int:
        return math.prod(map(len, list(self.states.values())[: list(self.states).index(name)]))

    def digit(self, name: str, kinds: Any = None) -> Ints:
        """The state in one column of these kinds, or of every kind."""
        kinds = np.arange(len(self)) if kinds is None else kinds
        return kinds // self.stride(name) % len(self.states[name])

    def female(self, label: Any, mothers: Sequence[Any]) -> int:
        """The code of `label`, or else of the sex that is so named, or that alone gives birth."""
        sexes = self.states[self.sex_column]
        if label is not None:
            return int(sexes.locate([label], "female=", f"column '{self.sex_column}'")[0])
        named = np.flatnonzero(sexes.text.map(loosely).isin(FEMALE))
        for found in (named, np.unique(sexes.find(mothers))):
            if len(found) == 1 and found[0] >= 0:
                return int(found[0])
        raise InputError(f"Say which of the sexes {listing(sexes.labels)} is female, with female=.")


def _like(added: pd.Index, labels: pd.Index) -> pd.Index:
    """States read from a file are text, though the column that they join may hold numbers."""
    as_numbers = pd.Index(pd.to_numeric(added, errors="coerce"))
    return as_numbers if labels.dtype.kind in "iuf" and as_numbers.notna().all() else added


@dataclass(frozen=True)
class Newborns:
    """A baby's kind is the sum of the parts that it has from a donor, its mother and its sex."""

    donors: Ints
    of_donor: Ints
    of_mother: Ints
    #: A girl's part, and a boy's.
    of_sex: tuple[int, int]
    girls: float

    @classmethod
    def of(
        cls, survey: Survey, persons: PersonKinds, inherit: list[str], female: int, ratio: float
    ) -> Newborns:
        """Donors are the survey's youngest persons. `ratio` is of boys to girls."""
        own, sex = own_columns(survey), persons.sex_column
        home, sexes = homes_of(survey)[persons.members], persons.states[sex]
        ordered = persons.members[np.argsort(persons.rank[home], kind="stable")]
        weights = survey.weight_values[homes_of(survey)[ordered]]
        youngest = persons.age[ordered][weights > 0].min()
        mass = np.cumsum(weights * (persons.age[ordered] == youngest))
        donors = ordered[np.searchsorted(mass, (np.arange(DONORS) + 0.5) / DONORS * mass[-1])]
        design = (survey.household, survey.id, survey.weight, survey.area)
        copied = [x for x in own if x not in (sex, persons.age_column, *inherit, *design)]
        if youngest > 4 and copied:
            warn(
                f"The survey's youngest persons are {youngest}, and babies copy {listing(copied)} "
                "from them. Name any that come from the mother in inherit=."
            )
        of_donor, of_mother = np.zeros(DONORS, np.int64), np.zeros(len(persons), np.int64)
        for name in list(persons.states)[1:]:
            if name in copied:
                of_donor += persons.digit(name, persons.kind[donors]) * persons.stride(name)
            else:
                of_mother += persons.digit(name) * persons.stride(name)
        others = np.flatnonzero(np.arange(len(sexes)) != female)
        if not others.size:
            raise InputError(f"Everyone's '{sex}' is '{sexes.labels[0]}', so boys have no label.")
        male = others[np.bincount(persons.kind % len(sexes))[others].argmax()]
        return cls(u32(donors), u32(of_donor), u32(of_mother), (female, int(male)), 1 / (1 + ratio))

    @classmethod
    def none(cls) -> Newborns:
        return cls(u32([]), u32([]), u32([]), (0, 0), 0.0)
