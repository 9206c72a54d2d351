"""The groups of a random effect, and how the census's rows find theirs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.columns import complete, find_column, find_name
from smallarea.runtime.arrays import Ints
from smallarea.runtime.errors import counted, listing, warn
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Keys, Population
from smallarea.unit.survey_design import code_keys


@dataclass(frozen=True)
class Grouping:
    """A group is known by a hash of its codes, which also keys its random numbers."""

    name: str
    #: The columns that tell groups apart, besides the area if `by_area`.
    columns: tuple[str, ...]
    by_area: bool
    #: The groups that the model fits, and each sampled unit's position among them.
    keys: Keys
    labels: np.ndarray
    member: Ints
    #: Whether every sampled group lies within one area.
    is_nested: bool = True
    #: The group's key for each area's key, if each area of the census lies within one group.
    of_areas: pd.Series | None = None
    in_census: bool = True

    @classmethod
    def of(cls, names: Sequence[str], inputs: Inputs, member: Ints | None = None) -> Grouping:
        """The combinations of the survey's columns `names`, unless `member` is finer."""
        sample, area = inputs.sample, inputs.sample.area
        values = [complete(sample.frame, name, "the survey") for name in names]
        the_area = find_column(sample.frame, sample.area_column)
        columns = tuple(n for n, each in zip(names, values, strict=True) if each.name != the_area)
        by_area = len(columns) < len(names)
        of_units = _keys(inputs.surveyed.keys[area] * by_area, sample.frame, columns, "the survey")
        member = pd.factorize(of_units, sort=True)[0] if member is None else member
        first = np.unique(member, return_index=True)[1]
        texts = [each.iloc[first].astype(str).to_numpy(dtype=object) for each in values]
        labels = reduce(lambda left, right: left + ":" + right, texts)
        nested = lies_within(member, area)
        found = cls(":".join(names), columns, by_area, of_units[first], labels, member, nested)
        return found._located(inputs)

    def _located(self, inputs: Inputs) -> Grouping:
        if not self.columns:
            return self._holding(inputs, inputs.keys)
        if all(find_name(inputs.columns, name) is not None for name in self.columns):
            return self._in(inputs)
        area, is_psu = inputs.sample.area, self.columns == (inputs.design.column,)
        codes = _keys(np.zeros(len(area), np.uint64), inputs.sample.frame, self.columns, "")
        if is_psu or not lies_within(area, codes) or len(pd.unique(codes)) == len(pd.unique(area)):
            return replace(self, in_census=False)
        # These hold whole areas, so the survey places its own. Any other gets a group to itself.
        own = inputs.of_sampled(self.keys[self.member[inputs.sample.offsets[:-1]]], np.uint64(0))
        keys = np.where(inputs.sampled >= 0, own, inputs.keys)
        return replace(self._holding(inputs, keys), in_census=False)

    def _in(self, inputs: Inputs) -> Grouping:
        """One pass over the census shows whether it has the sampled groups, and divides areas."""
        missing, is_divided = np.zeros(len(self.keys), bool), False
        missing[self.member[np.isin(inputs.sample.area, inputs.sampled)]] = True
        own = np.zeros(len(inputs.keys), np.uint64)
        for frame, area in inputs.census.batches(self.columns):
            keys = _keys(inputs.keys[area] * self.by_area, frame, self.columns, "the census")
            missing &= ~pd.Index(self.keys).isin(keys)
            own[area] = np.where(own[area] == 0, keys, own[area])
            is_divided |= bool((own[area] != keys).any())
        if missing.any() and inputs.options.census_has_sample:
            warn(
                f"The census lacks {counted(int(missing.sum()), 'group')} of '{self.name}' that "
                f"the survey has: {listing(sorted(self.labels[missing]))}. Their own effects reach "
                "no estimate. Write the codes alike in both, or leave the column out of the census."
            )
        return self if is_divided else self._holding(inputs, own)

    def _holding(self, inputs: Inputs, keys: Keys) -> Grouping:
        """With the census's areas in the groups `keys`, and others where the survey has them."""
        sampled = self.keys[self.member[inputs.sample.offsets[:-1]]]
        both = pd.Series(np.append(keys, sampled), np.append(inputs.keys, inputs.surveyed.keys))
        return replace(self, of_areas=both[~both.index.duplicated()])

    def with_every_area(self, inputs: Inputs) -> Grouping:
        """The areas' own grouping, with the unsampled ones too."""
        keys, first = np.unique(np.append(inputs.keys, inputs.surveyed.keys), return_index=True)
        both = [each.areas.labels.to_numpy(dtype=object) for each in (inputs.census, inputs.sample)]
        member = np.searchsorted(keys, self.keys)[self.member]
        return replace(self, keys=keys, labels=np.concatenate(both)[first], member=member)

    @property
    def is_absent(self) -> bool:
        """Whether nothing says which group a unit of the census is in."""
        return not self.in_census and self.of_areas is None

    def of_rows(self, rows: Population) -> Keys:
        return _keys(rows.keys[rows.area] * self.by_area, rows.frame, self.columns, rows.where)

    def find(self, keys: Keys) -> Ints:
        """Each key's group, or -1 if the survey never saw it."""
        order = np.argsort(self.keys, kind="stable")
        found = order[np.searchsorted(self.keys[order], keys) % len(order)]
        return np.where(self.keys[found] == keys, found, -1)


def lies_within(inner: Ints, outer: Ints | Keys) -> bool:
    """Whether units that share an `inner` group always share an `outer` one.

    >>> lies_within(np.array([0, 1, 1]), np.array([4, 4, 4]))
    True
    """
    parents = np.zeros(inner.max() + 1, outer.dtype)
    parents[inner] = outer
    return bool((parents[inner] == outer).all())


def coincide(one: Ints, other: Ints) -> bool:
    return lies_within(one, other) and lies_within(other, one)


def mixed_keys(keys: Keys, others: Any) -> Keys:
    mixed = keys * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(32))) + np.asarray(others, np.uint64)


def _keys(start: Keys, frame: pd.DataFrame, columns: Sequence[str], where: str) -> Keys:
    codes = (code_keys(complete(frame, name, where)) for name in columns)
    return reduce(mixed_keys, codes, start)
