"""The arguments of the Rust census kernels, and calls to them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallarea import _core
from smallarea.runtime.arrays import Floats, Ints, divide, floats, u32
from smallarea.runtime.groups import run_sums
from smallarea.runtime.work import Work
from smallarea.unit.transforms import Transform

Keys = NDArray[np.uint64]
#: "total", "poverty" with its line and alpha, or a statistic with its parameter and whether to
#: interpolate.
Summary = tuple[str, float, float]


class Purpose(IntEnum):
    """What random numbers are for. Each purpose has its own streams."""

    EFFECTS = 1
    ERRORS = 2
    TRUE_EFFECTS = 3
    TRUE_ERRORS = 4
    SAMPLE_ERRORS = 5
    SIGNS = 6
    COMMON_ERRORS = 7
    PARAMETERS = 8
    CLUSTERS = 9
    DESIGN = 10
    SLOPES = 11

    def streams(self, numbers: Any) -> Keys:
        return ((int(self) << 32) + 1 + np.asarray(numbers, dtype=np.int64)).astype(np.uint64)

    def normals(self, seed: int, keys: Keys, count: int) -> Floats:
        """`count` rows of standard normal numbers, with a column for each key."""
        flat = _core.keyed_normals(seed, int(self), np.ascontiguousarray(keys), count)
        return flat.reshape(len(keys), count).T

    def standardized(self, seed: int, keys: Keys, count: int) -> Floats:
        """The same, with each column's mean and variance made exact, which lessens the noise."""
        found = self.normals(seed, keys, count)
        return (found - found.mean(axis=0)) / found.std(axis=0) if count > 3 else found

    def resampled(self, seed: int, keys: Keys, count: int, pool: Floats) -> Floats:
        """The same, with values from `pool`."""
        from scipy.special import ndtr

        return pool[(ndtr(self.normals(seed, keys, count)) * len(pool)).astype(int) % len(pool)]


@dataclass(frozen=True)
class Population:
    """Rows of the census or the survey, grouped by area."""

    x: Floats
    offsets: Ints
    #: A row stands for `counts` units, each with the population weight `sizes`.
    counts: Floats
    sizes: Floats
    #: By area: the key of its random streams, and its position among the sampled areas or -1.
    keys: Keys
    sampled: Ints
    #: The rows' other columns, and what an error calls them.
    frame: pd.DataFrame
    where: str

    def __post_init__(self) -> None:
        vars(self).update(x=np.asfortranarray(self.x), offsets=u32(self.offsets))

    @property
    def columns(self) -> Floats:
        return floats(self.x.T)

    @property
    def area(self) -> Ints:
        return np.repeat(np.arange(len(self.keys)), np.diff(self.offsets))

    def take(self, rows: Ints, **changes: Any) -> Population:
        """Some of the rows, in rising order unless `changes` has their offsets."""
        taken = {name: getattr(self, name).take(rows, axis=0) for name in ("x", "counts", "sizes")}
        taken |= {"frame": self.frame.take(rows), "offsets": np.searchsorted(rows, self.offsets)}
        return replace(self, **taken | changes)


class Pool(NamedTuple):
    """Errors to resample, or to smear over the fitted values, in place of normal ones."""

    #: One row for all draws, or a row for each. `offsets` cut it into strata.
    values: Floats
    offsets: Ints
    #: Each row's stratum, if there are several.
    strata: Ints
    #: To smear sorted errors, the fewest pairs of a row and an error that each area takes.
    pairs: Ints

    @classmethod
    def of(cls, values: Floats, offsets: Any = None, strata: Any = (), pairs: Any = ()) -> Pool:
        offsets = [0, values.shape[-1]] if offsets is None else offsets
        return cls(floats(np.atleast_2d(values)), u32(offsets), u32(strata), u32(pairs))


class RandomTerm(NamedTuple):
    """A random effect besides the area's, such as a cluster's."""

    #: Each row's group: a column of `given`, or counting on from those, a new group of its area.
    groups: Ints
    #: By draw: the effects of the groups that the model drew, and the deviation of new ones.
    given: Floats
    deviations: Floats
    #: New effects of variance one to resample. Empty for normal ones.
    pool: Floats = np.zeros(0)
    #: What multiplies each row's effect. Empty for an intercept.
    slope: Floats = np.zeros(0)


class Spread(NamedTuple):
    """The errors' variance: `error_components.VarianceModel`, or with no bound log-linear."""

    #: A row a term, and the coefficients by draw.
    z: Floats
    alpha: Floats
    bound: float
    residual_variance: float


@dataclass(frozen=True)
class Draws:
    """A model's parameters for one response, in each of a batch of populations.

    A unit's value is ``transform.inverse(x @ beta + effects + deviations * error)``.
    """

    transform: Transform
    powers: Floats
    #: By draw, area and term. There may be one area, which all share.
    beta: Floats
    #: By draw and area, and for `deviations` by source of noise, which responses may share.
    effects: Floats
    deviations: Floats
    #: Draws with one stream have the same errors.
    streams: Keys
    seed: int = 0
    pool: Pool | None = None
    terms: list[RandomTerm] = field(default_factory=list)
    spread: Spread | None = None
    #: For a mass at zero, one logit model of whether a value is anything else.
    nonzero: list[Draws] = field(default_factory=list)
    #: By area, a code that is not zero where the model has nothing to draw from.
    failures: Ints | None = None

    @classmethod
    def of(
        cls, transform: Transform, beta: Any, effects: Any, deviations: Any, **others: Any
    ) -> Draws:
        """Everything is repeated to fit the shape of `effects`, and leading axes are by draw."""
        count = len(effects)
        beta = beta if np.ndim(beta) == 3 else np.expand_dims(beta, -2)
        deviations = deviations if np.ndim(deviations) == 3 else np.expand_dims(deviations, -1)
        return cls(
            transform,
            floats(np.broadcast_to(others.pop("powers", transform.power), count)),
            floats(np.broadcast_to(beta, (count, *beta.shape[-2:]))),
            floats(effects),
            floats(np.broadcast_to(deviations, (*np.shape(effects), deviations.shape[-1]))),
            others.pop("streams", Purpose.TRUE_ERRORS.streams(np.arange(count))),
            **others,
        )

    def __len__(self) -> int:
        return len(self.powers)

    def __getitem__(self, at: slice) -> Draws:
        arrays = ("powers", "beta", "effects", "deviations", "streams")
        pool, spread = self.pool, self.spread
        return replace(
            self,
            **{name: getattr(self, name)[at] for name in arrays},
            pool=pool._replace(values=pool.values[at]) if pool and len(pool.values) > 1 else pool,
            terms=[t._replace(given=t.given[at], deviations=t.deviations[at]) for t in self.terms],
            spread=spread and spread._replace(alpha=spread.alpha[at]),
            nonzero=[part[at] for part in self.nonzero],
        )

    def widened(self, variances: Floats) -> Draws:
        """With these variances, by draw and area, added to the errors'."""
        return replace(self, deviations=floats(np.sqrt(self.deviations**2 + variances[..., None])))


def cells(rows: Population, draws: Draws) -> tuple[Population, Draws, Ints]:
    """For closed forms, `draws` with its one normal term folded into the effects and the errors.

    Each given group becomes a cell, and so does the rest of each area. There the new groups' mean
    effect joins the area's, and the rest of them the errors. Also returns each cell's area.
    """
    (term,), area, areas = draws.terms, rows.area, len(rows.keys)
    groups, given = term.groups.astype(np.intp), term.given.shape[1]
    cell, owner = np.where(groups < given, areas + groups, area), np.zeros(areas + given, np.intp)
    owner[:areas], owner[cell] = np.arange(areas), area
    # An area has no more new groups than rows, so this numbers them through all areas.
    new = rows.offsets[area] + np.maximum(groups - given, 0)
    masses = np.bincount(new, rows.counts * (groups >= given), len(area))
    crowding = divide(run_sums(masses**2, rows.offsets), run_sums(masses, rows.offsets) ** 2, 0.0)
    mean = Purpose.CLUSTERS.standardized(draws.seed, rows.keys, len(draws)) * np.sqrt(crowding)
    effects = draws.effects[:, owner] + np.hstack([term.deviations[:, None] * mean, term.given])
    left = np.outer(term.deviations**2, np.append(np.maximum(1 - crowding, 0), np.zeros(given)))
    folded = replace(
        draws, effects=floats(effects), deviations=draws.deviations[:, owner], terms=[]
    )
    offsets = np.append(0, np.cumsum(np.bincount(cell, minlength=len(owner))))
    order = np.argsort(cell.astype(np.min_scalar_type(len(owner))), kind="stable")
    regrouped = rows.take(order, offsets=offsets, keys=rows.keys[owner])
    return regrouped, folded.widened(left), owner


def at_one_line(
    rows: Population, draws: Draws, lines: Floats, alpha: float
) -> tuple[Population, Draws]:
    """For closed forms, the same poverty measure with a line of 1 in place of each row's own.

    The line becomes a last term with a coefficient of 1, and the depth's scale joins the sizes.
    """
    if draws.transform.kind == "log":
        shifted = lines + draws.transform.shift
        offset, scale = -np.log(np.where(shifted > 0, shifted, 1.0)), divide(shifted, lines, 1.0)
        sizes = rows.sizes * (shifted > 0) * np.abs(scale) ** alpha
    else:
        offset, sizes = 1 - lines, rows.sizes * divide(1.0, lines, 1.0) ** alpha
    beta = np.concatenate([draws.beta, np.ones((*draws.beta.shape[:2], 1))], axis=2)
    return (
        replace(rows, x=np.vstack([rows.x.T, offset]).T, sizes=sizes),
        replace(draws, transform=Transform(draws.transform.kind), beta=beta),
    )


def values(population: Population, draws: Draws, work: Work) -> tuple[Ints, Floats, Floats]:
    """Each simulated unit's row and weight, and its values with a row a draw."""
    rows, weights, flat = _core.census_values(population, draws, work.silent())
    return rows.astype(np.intp), weights, flat.reshape(len(draws), len(rows))


def summaries(
    population: Population,
    draws: Draws,
    observed: tuple[Ints, Floats, Floats],
    domains: tuple[Ints, Ints],
    wanted: list[Any],
    work: Work,
    divisors: Any = (),
    binned: bool = False,
) -> Floats:
    """By draw, domain and summary.

    Each row's simulated values are divided by its entry in `divisors`. If `binned`, a large
    domain's order statistics come from a histogram.
    """
    known = u32(observed[0]), floats(observed[1]), floats(observed[2])
    sets, how = (u32(domains[0]), u32(domains[1])), (wanted, floats(divisors), binned)
    flat = _core.census_summaries(population, draws, known, sets, how, work.silent())
    return flat.reshape(-1, len(draws), len(wanted)).transpose(1, 0, 2)


def expectations(
    population: Population, draws: Draws, wanted: list[Any], with_variance: bool, work: Work
) -> Floats:
    """Totals' means and variances, each by draw, area and summary."""
    forms = [None if kind == "total" else (line, int(alpha)) for kind, line, alpha in wanted]
    flat = _core.census_expectations(population, draws, forms, with_variance, work.silent())
    return flat.reshape(-1, len(draws), len(wanted), 2).transpose(3, 1, 0, 2)


def bins(rows: Population, beta: Floats, width: float, work: Work) -> tuple[Population, Floats]:
    """Rows merged where ``x @ beta`` is close, and each area's covariance of `x` within bins."""
    lengths, (x, weights, squares, within) = _core.census_bins(rows, [*beta], width, work.silent())
    sizes, offsets = divide(squares, weights, 1.0), np.cumsum([0, *lengths])
    x, counts = x.reshape(len(beta), -1).T, divide(weights, sizes, 0.0)
    binned = replace(rows, x=x, offsets=offsets, counts=counts, sizes=sizes)
    return binned, within.reshape(-1, len(beta), len(beta))
