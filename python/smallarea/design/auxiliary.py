"""Covariates that are known in the sample and, in total, in every area's population."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.data.census import CENSUS, Census
from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, complete, find_name, named_columns
from smallarea.data.geography import Level
from smallarea.data.predictors import Predictors, require_full_rank
from smallarea.data.survey import Survey
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.errors import InputError, listing, quoted
from smallarea.runtime.groups import summing

SURVEY = "the survey"


@dataclass(frozen=True)
class Auxiliary:
    """A linear model whose coefficients differ by group. A part is a group's piece of an area.

    Each group's coefficients solve ``sum(w * h * (y - x @ b)) = 0``, with `h` the `instruments`.
    """

    areas: Codes
    size: Floats
    #: A row a survey record.
    area: Ints
    group: Ints
    covariates: Floats
    instruments: Floats
    #: A row a part.
    part_area: Ints
    part_group: Ints
    part_totals: Floats
    #: What the groups are called in the results and in errors.
    group_names: list[str]
    terms: list[str]
    #: From coefficients on `covariates` to coefficients on `terms`.
    to_terms: Floats

    def __post_init__(self) -> None:
        if (lacking := np.unique(self.area[self.size[self.area] == 0])).size:
            names = listing(self.areas.labels[lacking])
            raise InputError(f"The survey has records in {names}, but the census has nobody.")

    def spread(self, rows: Floats, group: Ints) -> sparse.csr_array:
        """`rows`, each moved to its group's own columns."""
        width = rows.shape[1]
        columns = (group[:, None] * width + np.arange(width)).ravel()
        pieces = (rows.ravel(), columns, np.arange(len(rows) + 1) * width)
        return sparse.csr_array(pieces, shape=(len(rows), len(self.group_names) * width))

    def by_area(self, rows: Floats, group: Ints, area: Ints, factor: Floats) -> sparse.csr_array:
        """The sum of `factor` times the spread `rows` in each area."""
        summing = sparse.csr_array(
            (factor, (area, np.arange(len(area)))), (len(self.size), len(area))
        )
        return summing @ self.spread(rows, group)

    @cached_property
    def means(self) -> sparse.csr_array:
        per_head = divide(1, self.size, 0.0)[self.part_area]
        return self.by_area(self.part_totals, self.part_group, self.part_area, per_head)

    def by_own_area(self) -> Auxiliary:
        names = list(self.areas.text)
        return replace(self, group=self.area, part_group=self.part_area, group_names=names)

    def averaging(self, level: Level) -> sparse.csr_array:
        """The matrix that takes the areas' means to those of a coarser level's units."""
        share = divide(self.size, level.sums(self.size)[level.of_area], 0.0)
        return (summing(level.of_area, len(level.units)) * share).tocsr()

    def at(self, level: Level) -> Auxiliary:
        """The same model, with a coarser level's units as its areas."""
        area, part_area = level.of_area[self.area], level.of_area[self.part_area]
        size = level.sums(self.size)
        return replace(self, areas=level.units, size=size, area=area, part_area=part_area)


def regression(terms: str, survey: Survey, census: Census, region: str | None) -> Auxiliary:
    predictors, matrix = Predictors.fit(f"y ~ {terms}", survey.without_idle_gaps().data, SURVEY)
    draft = _linear(predictors, matrix, survey, census, region)
    for index in range(len(draft.group_names)) if region else ():
        where = f"the survey's {region} '{draft.group_names[index]}'"
        require_full_rank(matrix[draft.group == index], predictors.names, where)
    # On an orthonormal basis the normal equations lose nothing to the covariates' scales.
    to_terms = np.linalg.inv(np.linalg.qr(matrix, mode="r"))
    basis, totals = matrix @ to_terms, draft.part_totals @ to_terms
    return replace(
        draft, covariates=basis, instruments=basis, part_totals=totals, to_terms=to_terms
    )


def ratio(terms: str, survey: Survey, census: Census, region: str | None) -> Auxiliary:
    predictors, matrix = Predictors.fit(f"y ~ {terms} - 1", survey.without_idle_gaps().data, SURVEY)
    if matrix.shape[1] != 1:
        raise InputError(f"A ratio takes one numeric covariate, as in 'y ~ x', not '{terms}'.")
    return replace(
        _linear(predictors, matrix, survey, census, region), instruments=np.ones_like(matrix)
    )


def _linear(
    predictors: Predictors, matrix: Floats, survey: Survey, census: Census, region: str | None
) -> Auxiliary:
    area, (size, totals) = census.locate(survey), census.totals(predictors)
    if (census.rows == 1).all() and (size == 1).all():
        raise InputError(
            "The census has one row an area. If it holds area means, name the column of each "
            "area's population with size=."
        )
    count, (regions, of_area) = len(census.areas), _regions(census, region)
    return Auxiliary(
        areas=census.areas,
        size=size,
        area=area,
        group=of_area[area],
        covariates=matrix,
        instruments=matrix,
        part_area=np.arange(count),
        part_group=of_area,
        part_totals=totals,
        group_names=list(regions.text),
        terms=predictors.names,
        to_terms=np.eye(matrix.shape[1]),
    )


def _regions(census: Census, name: str | None) -> tuple[Codes, Ints]:
    """The broad areas, and each area's."""
    of_area = np.zeros(len(census.areas), dtype=np.intp)
    if name is None:
        return Level.whole(census.areas).units, of_area
    codes, of_place = Codes.of(column(census.places, name, CENSUS), f"'{name}'", sort=True)
    area = census.areas.find(census.places.iloc[:, 0])
    of_area[area] = of_place
    if (split := np.unique(area[of_area[area] != of_place])).size:
        raise InputError(
            f"Each area must lie in one '{name}', but {listing(census.areas.labels[split])} "
            "lies in more than one."
        )
    return codes, of_area


def poststrata(terms: str, survey: Survey, census: Census, region: str | None) -> Auxiliary:
    """Every combination of the columns in `terms` is a group with its own mean."""
    names = _plain_columns(terms)
    coded = [
        Codes.of(complete(survey.without_idle_gaps().data, n, SURVEY), f"'{n}'", sort=True)
        for n in names
    ]
    regions, of_area = _regions(census, region)
    home = census.locate(survey)
    if len(names) == 1 and find_name(census.reader.columns, names[0]) is None:
        area, *found, counts = _wide_counts(names[0], coded[0][0], census)
    elif census.reader.has_means:
        raise InputError("Post-strata need counts, not means. Name their column with count=.")
    else:
        area, *found, counts = _long_counts(names, [codes for codes, _ in coded], census)
    levels = [regions, *(codes for codes, _ in coded)]
    shape = [len(level) for level in levels]
    of_record = np.ravel_multi_index([of_area[home], *(at for _, at in coded)], shape)
    of_part = np.ravel_multi_index([of_area[area], *found], shape)
    cells, group = np.unique(np.concatenate([of_record, of_part]), return_inverse=True)
    texts = [
        level.text[at] for level, at in zip(levels, np.unravel_index(cells, shape), strict=True)
    ]
    labels = [
        ", ".join(f"{n}={text}" for n, text in zip([region, *names], row, strict=True) if n)
        for row in zip(*texts, strict=True)
    ]
    ones = np.ones((len(survey), 1))
    return Auxiliary(
        areas=census.areas,
        size=floats(np.bincount(area, counts, len(census.areas))),
        area=home,
        group=group[: len(survey)],
        covariates=ones,
        instruments=ones,
        part_area=area,
        part_group=group[len(survey) :],
        part_totals=counts[:, None],
        group_names=labels,
        terms=["mean"],
        to_terms=np.eye(1),
    )


def _plain_columns(terms: str) -> list[str]:
    pieces = [piece.strip() for piece in terms.replace("*", "+").replace(":", "+").split("+")]
    pieces = [p[2:-1] if p.startswith("C(") and p.endswith(")") else p for p in pieces]
    return list(dict.fromkeys(piece.strip("` ") for piece in pieces))


def _long_counts(names: list[str], categories: list[Codes], census: Census) -> tuple[Any, ...]:
    """The area, each category and the count of every cell that has people."""
    shape, counts = [len(census.areas), *map(len, categories)], []
    advice = "The survey cannot estimate such a post-stratum. Merge it with another."
    for frame, area in census.batches(names):
        held = (units := census.reader.counts(frame)) > 0
        found = [
            codes.locate(complete(frame, n, CENSUS)[held], f"'{n}' in {CENSUS}", SURVEY, advice)
            for n, codes in zip(names, categories, strict=True)
        ]
        cell = np.ravel_multi_index([area[held], *found], shape)
        counts.append(pd.Series(units[held]).groupby(cell).sum())
    cells = pd.concat(counts)
    return *np.unravel_index(cells.index, shape), cells.to_numpy()


def _wide_counts(name: str, categories: Codes, census: Census) -> tuple[Any, ...]:
    """From a table with a column for each category, headed "3", "educ3", "educ_3" or "educ=3"."""
    if (census.rows > 1).any():
        named_columns(census.reader.columns, [name], CENSUS)
    table, of_row = census.records(census.reader.columns)
    headings = [c for c in table.columns if c not in census.places]
    sizes = census.reader.counts(table)
    bare = [str(c).removeprefix(name).lstrip("=_ .") if str(c) != name else c for c in headings]
    found = np.where(
        categories.find(headings) >= 0, categories.find(headings), categories.find(bare)
    )
    if not (found >= 0).any():
        column(table, name, CENSUS)
    numeric = np.array([pd.api.types.is_numeric_dtype(table[c]) for c in headings])
    strays = [c for c, stray in zip(headings, numeric & (found < 0), strict=True) if stray]
    strays = [c for c in strays if table[c].any() and not np.array_equal(table[c], sizes)]
    lacking = categories.labels[np.bincount(found[found >= 0], minlength=len(categories)) != 1]
    if strays or len(lacking):
        raise InputError(
            f"The census must have one column of counts for each category of {quoted(name)}. "
            f"Categories without one: {listing(lacking) or 'none'}. "
            f"Columns that are no category of the survey: {listing(strays) or 'none'}."
        )
    used = np.flatnonzero(found >= 0)
    counts = np.concatenate([amounts(table, headings[at], CENSUS) for at in used])
    area, category = np.tile(of_row.astype(np.intp), len(used)), np.repeat(found[used], len(table))
    return area[counts > 0], category[counts > 0], counts[counts > 0]


MODELS = {"regression": regression, "ratio": ratio, "poststratified": poststrata}
