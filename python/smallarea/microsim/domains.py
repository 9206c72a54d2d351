"""The units that estimates are made for, and what the survey can say of how they differ."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.data.geography import Level, parents
from smallarea.data.survey import Survey
from smallarea.microsim.assessment import Misses
from smallarea.microsim.pools import matching_levels
from smallarea.microsim.problem import Problem
from smallarea.runtime.arrays import Flags, Floats, Ints
from smallarea.runtime.groups import summing


@dataclass(frozen=True)
class Grouping:
    """Survey records grouped as the domains are, or as nearly as the survey allows."""

    #: Each record's group, or -1.
    group: Ints
    #: What the groups are, for the statement of uncertainty.
    description: str
    #: Whether they are no coarser than the domains.
    is_fine_enough: bool = True
    #: Whether they are no finer, so that their differences lie outside any one domain.
    are_whole_domains: bool = False


@dataclass(frozen=True)
class Domains:
    level: Level
    survey: Survey
    problem: Problem
    totals: Floats

    def __len__(self) -> int:
        return len(self.level.units)

    @cached_property
    def size(self) -> Floats:
        return self.level.sums(self.problem.linked.size)

    @cached_property
    def pool(self) -> Ints:
        """The pool of each domain's largest area."""
        order, pool = np.argsort(self.problem.linked.size), np.zeros(len(self), dtype=np.intp)
        pool[self.level.of_area[order]] = self.problem.pools.of_area[order]
        return pool

    @cached_property
    def known_cells(self) -> Flags:
        """The cells whose tables are given at this level, or at a finer one."""
        linked = self.problem.linked
        inside = [parents(level, self.level) is not None for level in linked.levels]
        return np.repeat(inside, [targets.shape[1] for targets in linked.targets])

    @cached_property
    def misfit(self) -> tuple[Flags, Floats]:
        """A row a domain: the cells that calibration holds fixed, and the error in each."""
        linked = self.problem.linked
        fixed = np.zeros((len(self), len(linked.cells)), dtype=bool)
        missed = np.zeros(fixed.shape)
        for at, (level, span) in enumerate(zip(linked.levels, linked.spans, strict=True)):
            if (domain := parents(level, self.level)) is None:
                continue
            misses = Misses.of(linked, self.totals, at)
            units, unmet = misses.units, misses.unmet[misses.units]
            touched, inside = np.unique(domain[units], return_inverse=True)
            upward, sizes = summing(inside, len(touched)), linked.summed(at, linked.size)[units]
            loose = (unmet | np.isnan(linked.targets[at][units])) * sizes[:, None]
            fixed[:, span] = True
            fixed[touched, span] = upward @ loose <= self.size[touched, None] / 2
            missed[touched, span] = upward @ (misses.errors * unmet)
        return fixed, missed

    @cached_property
    def _survey_level(self) -> Level | None:
        """The level of the geography that the survey's area codes belong to."""
        if self.survey.area is None:
            return None
        geography, codes = self.problem.linked.geography, self.survey.areas[0].labels
        named = geography.find(self.survey.area)
        if named is not None and (named.units.find(codes) >= 0).any():
            return named
        return next(iter(matching_levels(codes, geography)), None)

    @cached_property
    def home(self) -> Ints | None:
        """Each record's own domain, or -1, if the survey tells."""
        if (own := self._survey_level) is not None and (up := parents(own, self.level)) is not None:
            codes, position = self.survey.areas
            return np.append(up, -1)[own.units.find(codes.labels)][position]
        pools = self.problem.pools
        if pools.level is not None and (up := parents(pools.level, self.level)) is not None:
            return np.append(up, -1)[pools.of_record]
        return None

    @cached_property
    def are_sampled_whole(self) -> bool:
        """Whether each domain draws on its own records alone, so that nothing is borrowed."""
        pools = self.problem.pools
        if pools.level is not None and parents(pools.level, self.level) is not None:
            return True
        return len(self) == 1 and self.home is not None and bool((self.home == 0).all())

    def groupings(self) -> list[Grouping]:
        """The ways to measure how domains differ, best first."""
        survey, found = self.survey, []
        is_smallest = self.level is self.problem.linked.geography.levels[0]
        if survey.area is not None:
            codes, own = f"the survey's area codes '{survey.area}'", self._survey_level
            if own is not None and self.home is not None and not is_smallest:
                found.append(
                    Grouping(self.home, f"{codes}, grouped by {self.level.name}", True, True)
                )
            if own is None:
                codes += ", none of which is an area of the tables"
            elif outside := int((own.units.find(survey.areas[0].labels) < 0).sum()):
                codes += f", {outside:,} of which are not in the tables"
            is_fine = own is None or parents(own, self.level) is not None
            are_whole = is_smallest if own is None else parents(self.level, own) is not None
            found.append(Grouping(survey.areas[1], codes, is_fine, are_whole))
        if survey.psu is not None:
            found.append(Grouping(survey.sampling.cluster, f"the survey's clusters '{survey.psu}'"))
        return sorted(found, key=lambda grouping: not grouping.is_fine_enough)
