"""A mixed model's coefficients and effects given a survey, and their values in a census."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.numerics.latent import LatentDraws, LatentFit, LatentPosterior
from smallarea.runtime.arrays import Floats, Ints, divide, floats, u32
from smallarea.unit.fitting.effects import RatedModel
from smallarea.unit.fitting.mixed_terms import MixedDesign
from smallarea.unit.groupings import mixed_keys
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Keys, Population, Purpose, RandomTerm, Spread
from smallarea.unit.survey_design import SurveyDesign, numbered_within
from smallarea.unit.transforms import Transform

#: With fewer cases than this for each term, the posterior is far from normal.
CASES_PER_TERM = 20


@dataclass(frozen=True)
class MixedFit:
    """The point fit of one response, on the scale of its model."""

    mixed: MixedDesign
    design: SurveyDesign
    family: str
    z: Floats
    rated: RatedModel
    point: LatentFit

    @classmethod
    def of(
        cls,
        mixed: MixedDesign,
        inputs: Inputs,
        design: SurveyDesign,
        z: Floats,
        family: str,
        method: str | None = None,
        **options: Any,
    ) -> MixedFit:
        options |= {"family": family, "offset": mixed.offset}
        levels = mixed.weighted(design, z - mixed.offset * (family == "gaussian"))
        rated = RatedModel.of(inputs.sample.x, z, *levels, design, inputs.sampling_rates, **options)
        point = rated.point if rated.point and method is None else rated.model.fit(z, method)
        return cls(mixed, design, family, z, rated, point)

    @property
    def weights(self) -> Floats:
        return self.rated.model.structure.weights

    def predictor(self, leave_out: Any = ()) -> Floats:
        """Each sampled unit's, without the effects of the terms that `leave_out` marks."""
        found = self.point.predictor + self.mixed.offset
        for at in np.flatnonzero(leave_out):
            term = self.mixed.terms[at]
            found -= (term.z(self.mixed.x) * self.point.modes[at][term.grouping.member]).sum(axis=1)
        return found

    def moments(self, eta: Floats) -> tuple[Floats, Floats]:
        """The response's mean at a linear predictor, and that mean's slope."""
        from scipy.special import expit

        if self.family == "gaussian":
            return eta, np.ones(len(eta))
        mean = expit(eta) if self.family == "binomial" else np.exp(eta)
        return mean, mean * (1 - mean) if self.family == "binomial" else mean

    @property
    def shrinkage(self) -> Floats:
        """By sampled area, the share of its intercept's variance that its sample removes."""
        first = np.unique(self.design.area, return_index=True)[1]
        for at, term in enumerate(self.mixed.terms):
            if not term.grouping.columns and term.columns[0] < 0:
                left = self.point.mode_variances[at][term.grouping.member[first], 0, 0]
                return np.clip(1 - divide(left, self.point.covariances[at][0, 0], 1.0), 0, 1)
        return np.zeros(len(first))

    def draw(self, inputs: Inputs, count: int, seed: int, integrated: bool) -> MixedDraws:
        """Unless they are `integrated` out, the variances are fixed at their estimates."""
        model, is_gaussian = self.rated.model, self.family == "gaussian"
        posterior = model.posterior(self.z) if integrated else LatentPosterior.given(self.point)
        found, shifts, spread = self.rated.draw(posterior, count, seed)
        constant = np.zeros(count) if is_gaussian else self._level(found, shifts)
        if inputs.keeps_sample and self.design.is_weighted:
            is_finer = [term.grouping.of_areas is None for term in self.mixed.terms]
            mean, slope = self.moments(self.predictor(is_finer))
            residuals = (self.z - mean) / slope.mean()
            shifts += self.design.complement(residuals, inputs.sampled_populations, self.shrinkage)
        found = replace(found, residual_variance=found.residual_variance * is_gaussian)
        return MixedDraws(self.mixed, seed, found, shifts, spread, constant)

    def _level(self, found: LatentDraws, shifts: Floats) -> Floats:
        """By draw, the shift that gives the sample's expected total its own posterior.

        That is a gamma or a beta, whatever the other parameters. With few cases for each term,
        normal draws lack its skew and overstate a rare rate.
        """
        from scipy.special import betaincinv, gammaincinv, logit

        weights, count, x = self.weights, len(shifts), self.mixed.x
        cases, total, is_rate = weights @ self.z, weights.sum(), self.family == "binomial"
        if (min(cases, total - cases) if is_rate else cases) >= CASES_PER_TERM * self.mixed.fixed:
            return np.zeros(count)
        link = (lambda sums: logit(sums / total)) if is_rate else np.log
        shares = (np.arange(count) + 0.5) / count
        sums = (
            total * betaincinv(cases, total - cases, shares)
            if is_rate
            else gammaincinv(cases, shares)
        )
        slopes, ends = [term.z(x) for term in self.mixed.terms], np.empty((count, 2))
        for at in range(count):
            eta = x[:, : self.mixed.fixed] @ found.beta[at] + shifts[at, self.design.area]
            for term, z, effects in zip(self.mixed.terms, slopes, found.effects, strict=True):
                eta += np.einsum("ik,ik->i", z, effects[at, term.grouping.member])
            ends[at] = [
                link(weights @ self.moments(eta + self.mixed.offset - s)[0]) for s in (0, 0.5)
            ]
        targets = link(sums)[ends[:, 0].argsort().argsort()]
        return 0.5 * (targets - ends[:, 0]) / np.maximum(ends[:, 0] - ends[:, 1], 0.05)


@dataclass(frozen=True)
class MixedDraws:
    """Every array has a row a draw."""

    mixed: MixedDesign
    seed: int
    found: LatentDraws
    #: What the survey's design adds to each sampled area, and its deviation in any other.
    shifts: Floats
    spread: Floats
    #: What every unit's predictor gains.
    constant: Floats

    def without_noise(self) -> MixedDraws:
        """With nothing drawn for errors or for new groups, which leaves a linear mean exact."""
        roots, errors = [0 * each for each in self.found.roots], 0 * self.found.residual_variance
        return replace(self, found=replace(self.found, roots=roots, residual_variance=errors))

    @property
    def beta(self) -> Floats:
        """Of all the columns of `MixedDesign.x`."""
        beta = np.pad(self.found.beta, [(0, 0), (0, self.mixed.x.shape[1] - self.mixed.fixed)])
        beta[:, -1] += self.mixed.has_offset
        return beta

    def noise(self, x: Floats, relative: Any = 1.0) -> Floats:
        """Each row's variance from its error, and from any groups that the census lacks."""
        variances = np.full(len(x), self.found.residual_variance.mean()) * relative
        for term, roots in zip(self.mixed.terms, self.found.roots, strict=True):
            if term.grouping.is_absent:
                z, covariance = term.z(x), np.einsum("dik,djk->ij", roots, roots) / len(roots)
                variances += ((z @ covariance) * z).sum(axis=1)
        return variances

    def draws(
        self, rows: Population, transform: Transform, relative: Any = None, **others: Any
    ) -> Draws:
        """`relative` is the variance of each row's error, as a multiple of the usual one."""
        count, beta, terms = len(self.shifts), self.beta[:, None], list[RandomTerm]()
        unseen = Purpose.DESIGN.standardized(self.seed, rows.keys, count) * self.spread[:, None]
        effects = np.where(rows.sampled >= 0, self.shifts[:, rows.sampled], unseen)
        effects += self.constant[:, None]
        variances, is_even = self.found.residual_variance.copy(), relative is None
        for at, term in enumerate(self.mixed.terms):
            if term.grouping.is_absent:
                z = term.z(self.mixed.x)
                roots, squares = self.found.roots[at], z.T @ z / len(z)
                variances += np.einsum("dik,ij,djk->d", roots, squares, roots)
                is_even &= term.is_intercept
            elif term.grouping.of_areas is None:
                terms += self._of_rows(at, rows)
            else:
                values = self._of_groups(at, term.grouping.of_areas.loc[rows.keys].to_numpy())
                for place, own in zip(term.columns, values.transpose(2, 0, 1), strict=True):
                    if place < 0:
                        effects = effects + own
                    else:
                        beta = beta + own[..., None] * (np.arange(beta.shape[-1]) == place)
        if not is_even and variances.any():
            ratios = self.noise(rows.x, 1.0 if relative is None else relative) / variances.mean()
            logs = floats(np.log(np.maximum(ratios, 1e-12))[None])
            others["spread"] = Spread(logs, np.ones((count, 1)), np.inf, 0.0)
        deviations = np.sqrt(variances)[:, None]
        return Draws.of(transform, beta, effects, deviations, seed=self.seed, terms=terms, **others)

    def _of_groups(self, at: int, keys: Keys) -> Floats:
        """By draw, key and coefficient. A new group has the same values wherever it is met."""
        known, roots = self.mixed.terms[at].grouping.find(keys), self.found.roots[at]
        values, new = self.found.effects[at][:, known], keys[known < 0]
        if len(new):
            streams = [mixed_keys(new, (at << 16) + k) for k in range(roots.shape[-1])]
            white = [Purpose.TRUE_EFFECTS.standardized(self.seed, s, len(roots)) for s in streams]
            values[:, known < 0] = np.einsum("dik,kdg->dgi", roots, np.array(white))
        return values

    def _of_rows(self, at: int, rows: Population) -> list[RandomTerm]:
        term = self.mixed.terms[at]
        keys, deviations = term.grouping.of_rows(rows), np.zeros(len(self.shifts))
        if term.grouping.is_nested and len(term.columns) == 1:
            # There may be millions of new groups, which the kernel draws an area at a time.
            group, area, keys = numbered_within(rows.area, keys)
            is_new = term.grouping.find(keys) < 0
            group, keys = _new_last(is_new, area)[group], keys[~is_new]
            deviations = np.abs(self.found.roots[at][:, 0, 0])
        else:
            group, keys = pd.factorize(keys, sort=True)
        values, empty = self._of_groups(at, keys).transpose(2, 0, 1), np.zeros(0)
        return [
            RandomTerm(
                u32(group), floats(own), deviations, slope=empty if i < 0 else floats(rows.x[:, i])
            )
            for i, own in zip(term.columns, values, strict=True)
        ]


def _new_last(is_new: np.ndarray, area: Ints) -> Ints:
    """Numbers for groups in order of area: the known ones, and then each area's new ones."""
    before = np.cumsum(is_new) - is_new
    new = np.count_nonzero(~is_new) + before - before[np.searchsorted(area, area)]
    return np.where(is_new, new, np.cumsum(~is_new) - 1)
