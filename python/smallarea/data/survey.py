"""A survey and its design, declared once for every method."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from smallarea.data import replicates as replication
from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, find_column, numbers, row_hashes, rows_named
from smallarea.data.read import Source, read
from smallarea.data.replicates import Replicates
from smallarea.data.sampling import Lonely, Sampling
from smallarea.data.stages import Stage, implied_weights, stages_of, with_implied_stage
from smallarea.runtime.arrays import Flags, Floats, Ints, divide
from smallarea.runtime.errors import InputError, alternatives, counted, listing, one_of, warn

if TYPE_CHECKING:
    from scipy import sparse

#: Names such as PWGTP, perwt and person_weight.
_PERSON_WEIGHT = re.compile(r"(?i)(?!birth|body).*(weight|wgt|wght|wt)p?|p?w|(wt|wgt).*")


@dataclass(frozen=True)
class Calibration:
    """One calibration of a survey, with all that is needed to repeat it on a replicate."""

    #: A row a record and a column a cell.
    matrix: sparse.csr_array
    table_of_cell: Ints
    totals: Floats
    method: str
    bounds: tuple[float, float] | None
    absolute_bounds: tuple[float, float] | None
    before: Floats
    after: Floats
    #: A row a cell: table, category, target, total.
    fit: pd.DataFrame


class Survey:
    """A sample, with its weights and design.

    Parameters
    ----------
    data : path or frame
        One row a record: a person, or a household if `persons` is given.
    weight : str, optional
        Column of design weights. Without it they follow from `fpc`, or else are all 1.
    id : str, optional
        Column of distinct record ids.
    area : str, optional
        Column of small area codes.
    strata : str, optional
        Column of strata.
    psu : str or list of str, optional
        Column of first-stage clusters, or one for each stage. Codes may repeat across strata.
    fpc : str or list of str, optional
        Column with each stratum's number of clusters in the population, or its sampling fraction. A
        list goes on to each cluster's number of units at the next stage. The last stage may be the
        records themselves, with no column in `psu`. Values are fractions if none exceeds 1.
    persons : path or frame, optional
        One row for each member of a household. Members share their household's weight, unless
        `person_weight` gives their own. A person whose household is not in `data` is refused. A
        household may have no persons.
    household : str, optional
        The column of `persons` that holds `id`. By default it has the same name.
    replicates : list of str, or str, optional
        Columns of replicate weights, or a regular expression that matches their whole names.
    replicate_scale : float, list of float or str
        What multiplies the replicates' squared deviations, or "jackknife", "bootstrap", "brr" or
        "sdr" (successive differences, as in the American Community Survey). For ``R`` replicates
        those are ``(R - 1) / R``; ``1 / R``, or ``1 / (R - 1)`` about the mean; ``1 / R``; and ``4
        / R``, which is also Fay's method with a factor of 0.5.
    replicate_center : {"estimate", "mean"}
        What the replicates' deviations are measured from. R's `survey` uses the mean by default.
    lonely_psu : {"zero", "adjust", "average", "certainty", "fail"}
        A stratum with one cluster is measured from zero, or from the mean cluster; is given the
        other strata's average variance, or none; or is refused. For a mean the first two agree. A
        jackknife and reweighting measure "adjust" from zero.
    person_weight : str, optional
        The column of `persons` with each one's own weight. Calibration, replicates and reweighting
        move it in proportion to their household's.

    Examples
    --------
    >>> import smallarea as sa
    >>> sa.Survey({"id": ["a", "b"], "w": [10, 30]}, weight="w", id="id").weights.to_dict()
    {'a': 10.0, 'b': 30.0}
    """

    #: The columns of the stages after the first.
    later_psus: tuple[str, ...] = ()
    later_fpcs: tuple[str, ...] = ()
    lonely_psu: Lonely = "zero"
    person_weight: str | None = None

    def __init__(
        self,
        data: Source,
        weight: str | None = None,
        id: str | None = None,
        area: str | None = None,
        strata: str | None = None,
        psu: str | Sequence[str] | None = None,
        fpc: str | Sequence[str] | None = None,
        persons: Source | None = None,
        household: str | None = None,
        *,
        replicates: Sequence[str] | str | None = None,
        replicate_scale: Any = None,
        replicate_center: str = "estimate",
        lonely_psu: Lonely = "zero",
        person_weight: str | None = None,
    ) -> None:
        psus, fpcs = (
            list(names) if isinstance(names, list | tuple) else [names] * (names is not None)
            for names in (psu, fpc)
        )
        if len(fpcs) > len(psus) + 1:
            raise InputError(
                f"fpc= names {counted(len(fpcs), 'stage')}, and psu= the clusters of {len(psus)}. "
                "Only the last stage can do without a column of clusters."
            )
        self.lonely_psu = one_of("lonely_psu", lonely_psu, get_args(Lonely))
        keys = [key for key in (id, area, strata, *psus) if key is not None]
        self.data = read(data, "the survey", text=keys).copy()
        if self.data.empty:
            raise InputError("The survey has no records.")
        self.weight, self.id, self.area, self.strata, self.psu, self.fpc = (
            None if name is None else column(self.data, name, "the survey").name
            for name in (weight, id, area, strata, *(psus[:1] or [None]), *(fpcs[:1] or [None]))
        )
        self.later_psus, self.later_fpcs = (
            tuple(column(self.data, name, "the survey").name for name in names[1:])
            for names in (psus, fpcs)
        )
        unplaced = self._take_unplaced()
        self.ids = Codes(pd.RangeIndex(len(self)))
        if self.id is not None:
            self.ids = Codes.distinct(self.data[self.id], f"the survey's id '{self.id}'")
        #: The weights before any calibration.
        self.design_weights = np.ones(len(self)) if weight is None else self._amounts(weight)
        if weight is None and fpcs:
            self.design_weights = implied_weights(self._stages())
        if not self.design_weights.any():
            raise InputError(f"Every weight in column '{weight}' of the survey is zero.")
        self.calibrations: tuple[Calibration, ...] = ()
        self.replicates = self._supplied(replicates, replicate_scale, replicate_center)
        self.persons: pd.DataFrame | None = None
        self.household = household
        #: The position of each person's household.
        self.home: Ints = np.zeros(0, dtype=np.intp)
        if persons is not None:
            self._add_persons(persons, unplaced)
            self._weigh_persons(person_weight)
        elif household is not None or person_weight is not None:
            option = "person_weight" if household is None else "household"
            raise InputError(f"{option}= names a column of persons=, which was not given.")
        if self.area is not None:
            _ = self.areas
        if strata or psus or fpcs:
            _ = self.sampling

    def __len__(self) -> int:
        return len(self.data)

    def __repr__(self) -> str:
        parts = [
            counted(len(self), "record"),
            f"weights summing to {self.weight_values.sum():,.6g}",
        ]
        parts += [counted(len(self.persons), "person")] if self.persons is not None else []
        parts += [counted(len(self.areas[0]), "area")] if self.area else []
        parts += [counted(len(self.sampling.stratum), "cluster")] if self.psu else []
        parts += [counted(len(self.replicates), "replicate")] if self.replicates else []
        return f"<Survey: {', '.join(parts + ['calibrated'] * bool(self.calibrations))}>"

    @property
    def weight_values(self) -> Floats:
        return self.calibrations[-1].after if self.calibrations else self.design_weights

    @property
    def weights(self) -> pd.Series:
        """Each record's weight, by id, after any calibration."""
        index = self.ids.labels.rename(self.id)
        return pd.Series(self.weight_values, index=index, name="weight", copy=True)

    @property
    def person_factors(self) -> Floats:
        """Each person's weight over their household's."""
        if self.person_weight is None or self.persons is None:
            return np.ones(len(self.home))
        own = numbers(self.persons, self.person_weight, "the persons")
        return divide(own, self.design_weights[self.home], 0.0)

    def without_idle_gaps(self) -> Survey:
        """For methods that weigh every record: one of zero weight has stand-ins for its blanks."""
        if not (idle := self.design_weights == 0).any() and self.person_weight is None:
            return self
        persons = self.persons
        if persons is not None:
            persons = _stood_in(persons, idle[self.home] | (self.person_factors == 0))
        return self.changed(data=_stood_in(self.data, idle), persons=persons)

    @cached_property
    def areas(self) -> tuple[Codes, Ints]:
        """The sampled areas in sorted order, and each record's position among them."""
        if self.area is None:
            raise InputError("The survey has no areas. Name their column: Survey(..., area=...).")
        return Codes.of(self.data[self.area], f"the survey's area '{self.area}'", sort=True)

    @cached_property
    def order(self) -> Ints:
        """The records in an order that shuffling rows or columns does not change."""
        if self.id is not None:
            return self.ids.order()
        contents = self.data[sorted(self.data.columns, key=str)].copy(deep=False)
        for name in filter(None, (self.area, self.strata, self.psu, *self.later_psus)):
            contents[name] = Codes.of(self.data[name], f"'{name}'", sort=True)[1]
        return np.argsort(row_hashes(contents))

    @cached_property
    def sampling(self) -> Sampling:
        stages = self._stages()
        if self.psu and self.fpc and self.weight and len(stages) == 1:
            stages = with_implied_stage(stages, self.design_weights, lambda: np.argsort(self.order))
        return Sampling.in_stages(stages)

    def _stages(self) -> list[Sampling]:
        def codes(name: str | None) -> Ints:
            if name is None:
                return np.argsort(self.order)
            return Codes.of(self.data[name], f"'{name}'", sort=True)[1]

        within: Any = np.broadcast_to("all", len(self))
        stratum: Ints = np.zeros(len(self), dtype=np.intp)
        if self.strata is not None:
            within, stratum = self.data[self.strata], codes(self.strata)
        declared: list[Stage] = []
        for psu, fpc in zip_longest((self.psu, *self.later_psus), (self.fpc, *self.later_fpcs)):
            sizes = None if fpc is None else self._amounts(fpc)
            noun = "clusters" if declared else "strata"
            declared.append(Stage(codes(psu), within, noun, sizes, fpc))
            within = psu and self.data[psu]
        return stages_of(stratum, declared, self.lonely_psu)

    def jackknife(self, groups: int | None = None, *, center: str = "estimate") -> Survey:
        """The same survey with jackknife replicates, which methods then use for variances.

        By default each cluster is deleted in turn, or with more than 500 clusters each of 100
        groups. Every replicate is calibrated as the survey was, before or after this call.
        `center` is "estimate", or "mean" for the mean of the replicates.
        """
        about_mean = one_of("center", center, ["estimate", "mean"]) == "mean"
        return self.changed(replicates=replication.jackknife(self.sampling, groups, about_mean))

    def outputs(self) -> dict[str, pd.DataFrame]:
        """The tables that a job writes, by file name."""
        tables = {"weights": self.weights.rename_axis(self.id or "record").reset_index()}
        return tables | ({"fit": self.calibrations[-1].fit} if self.calibrations else {})

    def changed(self, **attributes: Any) -> Survey:
        """A copy that shares everything else."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def is_of_persons(self, name: str, unit: str | None = None) -> bool:
        """Whether `name` is to be read from the persons. `unit` settles a name that both have."""
        one_of("unit", unit, [None, "household", "person"])
        in_records = find_column(self.data, name) is not None
        in_persons = self.persons is not None and find_column(self.persons, name) is not None
        if not (in_records or (in_persons and unit != "household")):
            known = [*self.data.columns, *(() if self.persons is None else self.persons.columns)]
            where = "the survey's households" if in_persons else "the survey"
            raise InputError(f"There is no column '{name}' in {where}. {alternatives(name, known)}")
        if in_records and in_persons and unit is None:
            raise InputError(
                f"Both the households and the persons have a column '{name}'. "
                "Say which is meant with unit='household' or unit='person'."
            )
        return in_persons and unit != "household"

    def person_column(self, name: str) -> pd.Series:
        """A column with a value a person: their own, or else their household's."""
        if self.persons is None:
            raise InputError("unit='person' needs a survey with persons=.")
        if find_column(self.persons, name) is not None:
            return column(self.persons, name, "the persons")
        return column(self.data, name, "the survey").iloc[self.home].reset_index(drop=True)

    def _amounts(self, name: str) -> Floats:
        return amounts(self.data, name, "the survey", self.ids.labels if self.id else None)

    def _supplied(
        self, names: Sequence[str] | str | None, scale: Any, center: str
    ) -> Replicates | None:
        about_mean = one_of("replicate_center", center, ["estimate", "mean"]) == "mean"
        if names is None:
            if scale is not None:
                raise InputError("replicate_scale= needs replicates=, the replicate columns.")
            return None
        if not isinstance(names, Iterable):
            raise InputError(f"replicates= names the columns of replicate weights, not {names!r}.")
        if isinstance(names, str):
            try:
                pattern = re.compile(names)
            except re.error as error:
                raise InputError(
                    f"replicates={names!r} is no regular expression: {error}"
                ) from None
            names = [c for c in self.data.columns if pattern.fullmatch(str(c)) and c != self.weight]
            if len(names) < 2:
                raise InputError(
                    f"replicates='{pattern.pattern}' matches {counted(len(names), 'column')}. It "
                    "is a regular expression for whole names, as in 'rep.*'."
                )
        if (listed := pd.Index(names)).has_duplicates:
            raise InputError(
                f"replicates= names {listing(listed[listed.duplicated()])} more than once."
            )
        weights = np.array([numbers(self.data, name, "the survey") for name in names])
        replicates = replication.supplied(weights, scale, about_mean)
        sizes = weights.sum(axis=1) / self.design_weights.sum()
        if (sizes <= 0).any():
            raise InputError(
                f"The replicate weights {listing(listed[sizes <= 0])} sum to zero or less."
            )
        if not 0.45 < sizes.mean() < 2.2:
            raise InputError(
                f"The replicate weights sum to {sizes.mean():.3g} times the survey's weights. Name "
                "the survey's weight=, and if the replicates are factors, multiply them by it."
            )
        return replicates

    def _take_unplaced(self) -> pd.DataFrame:
        """Remove the records of zero weight that have no area, stratum or cluster."""
        design = [name for name in (self.area, self.strata, self.psu, self.fpc) if name is not None]
        gaps = np.any([self.data[name].isna().to_numpy() for name in design], axis=0)
        if self.weight is None or not gaps.any():
            return self.data[:0]
        gaps = gaps & (numbers(self.data, self.weight, "the survey", gaps=True) == 0)
        unplaced, self.data = self.data[gaps], self.data[~gaps].reset_index(drop=True)
        return unplaced

    def _weigh_persons(self, name: str | None) -> None:
        assert self.persons is not None
        if name is None:
            for other in self.persons.select_dtypes("number"):
                own, shared = self.persons[other].to_numpy(float), self.design_weights[self.home]
                if _PERSON_WEIGHT.fullmatch(str(other)) and not np.allclose(own, shared):
                    warn(
                        f"The persons' column '{other}' looks like a weight, but is not used: each "
                        f"has their household's. To use it, give person_weight='{other}'."
                    )
                    break
            return
        self.person_weight = str(column(self.persons, name, "the persons").name)
        own = amounts(self.persons, name, "the persons")
        if (stranded := (own > 0) & (self.design_weights[self.home] == 0)).any():
            # As those who live in institutions are: they count, and their placeholder does not.
            raise InputError(
                f"'{name}' is above zero in {rows_named(stranded)} of the persons, whose "
                "households have no weight. Remove them, or make a Survey of the persons alone."
            )

    def _add_persons(self, source: Source, unplaced: pd.DataFrame) -> None:
        if self.id is None:
            raise InputError("A survey with persons needs id=, the column of household ids.")
        key = self.id if self.household is None else self.household
        self.persons = read(source, "the persons", text=[key]).copy()
        homes = column(self.persons, key, "the persons")
        self.household = homes.name
        if len(unplaced):
            placed = Codes.of(unplaced[self.id].dropna(), "the ids")[0].find(homes) < 0
            self.persons, homes = self.persons[placed].reset_index(drop=True), homes[placed]
        self.home = self.ids.locate(
            homes,
            f"the persons' column '{key}'",
            f"the households' ids '{self.id}'",
            "Every person needs a household. Check that both files write ids the same way.",
        )


def _stood_in(frame: pd.DataFrame, idle: Flags) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name in frame.columns[frame[idle].isna().any()]:
        gaps = frame[name].isna().to_numpy()
        if len(donors := np.flatnonzero(~gaps & ~idle)):
            frame[name] = frame[name].mask(gaps & idle, frame[name].iloc[donors[0]])
    return frame


def as_survey(survey: Any) -> Survey:
    """Refuse a bare table, whose weights and design would otherwise be ignored in silence."""
    if not isinstance(survey, Survey):
        raise InputError(
            f"Expected a Survey, not a {type(survey).__name__}. "
            "Declare it first: sa.Survey(data, weight=..., area=...)."
        )
    return survey
