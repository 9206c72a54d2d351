"""A mixed model's coefficients and effects given a survey, and their values in a census."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.numerics.latent import LatentDraws, LatentFit, LatentPosterior
from smallarea.runtime.arrays import Floats, Ints, divide, floats, u32
from smallarea.runtime.groups import run_sums
from smallarea.unit.fitting.calibration import CASES_PER_TERM
from smallarea.unit.fitting.effects import RatedModel
from smallarea.unit.fitting.mixed_terms import MixedDesign
from smallarea.unit.fitting.size_law import SizeLaw
from smallarea.unit.groupings import mixed_keys
from smallarea.unit.inputs import Inputs
from smallarea.unit.kernel import Draws, Keys, Population, Purpose, RandomTerm, Spread
from smallarea.unit.survey_design import SurveyDesign, numbered_within
from smallarea.unit.transforms import Transform


@dataclass(frozen=True)
class MixedFit:
    """The point fit of one response, on the scale of its model."""

    mixed: MixedDesign
    design: SurveyDesign
    family: str
    z: Floats
    rated: RatedModel
    point: LatentFit
    #: How the deviation of the areas' intercept falls with their size, if it does.
    law: SizeLaw | None = None

    @classmethod
    def of(
        cls,
        mixed: MixedDesign,
        inputs: Inputs,
        design: SurveyDesign,
        z: Floats,
        family: str,
        method: str | None = None,
        law: SizeLaw | None = None,
        **options: Any,
    ) -> MixedFit:
        options |= {"family": family, "offset": mixed.offset}
        weights, effects = mixed.weighted(design, z - mixed.offset * (family == "gaussian"))
        if law is not None and (at := mixed.area_term) is not None:
            scales = law.scales(inputs.sampled_populations)[design.area, None]
            effects[at] = replace(effects[at], columns=scales)
        rates = inputs.sampling_rates
        rated = RatedModel.of(inputs.sample.x, z, weights, effects, design, rates, **options)
        point = rated.model.fit(z, method)
        return cls(mixed, design, family, z, rated, point, law)

    def adapted(self, inputs: Inputs, **options: Any) -> MixedFit:
        """Fitted again with these options of `LatentModel`, and any law of the areas' sizes."""
        law = None
        if self.mixed.area_term is not None:
            is_own = np.arange(len(self.mixed.terms)) == self.mixed.area_term
            is_finer = [term.grouping.of_areas is None for term in self.mixed.terms]
            residuals = self.z - self.moments(self.predictor(is_own | is_finer))[0]
            law = SizeLaw.fit(residuals, self.design, inputs.sampled_populations)
            law = law if law.power else None
        if law is None and not options:
            return self
        return self.of(self.mixed, inputs, self.design, self.z, self.family, law=law, **options)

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

    @property
    def has_few_cases(self) -> bool:
        """Then the posterior is far from normal, and the point fit may be far from its center."""
        cases = self.weights @ self.z
        if self.family == "binomial":
            cases = min(cases, self.weights.sum() - cases)
        return bool(self.family != "gaussian" and cases < CASES_PER_TERM * self.mixed.fixed)

    def draw(self, inputs: Inputs, count: int, seed: int, integrated: bool) -> MixedDraws:
        """Unless they are `integrated` out, the variances are fixed at their estimates."""
        if integrated or self.has_few_cases:
            posterior = self.rated.model.posterior(self.z)
        else:
            posterior = LatentPosterior.given(self.point)
        found, shifts, spread = self.rated.draw(posterior, count, seed)
        shrinkage = self._shrinkage(found)
        if self.law is not None and (at := self.mixed.area_term) is not None:
            areas = self.mixed.terms[at].grouping.member[inputs.sample.offsets[:-1]]
            found.effects[at][:, areas, 0] *= self.law.scales(inputs.sampled_populations)
        constant, complement = np.zeros(count), np.zeros(len(inputs.sample.areas))
        if self.has_few_cases:
            constant = self._level(found, shifts)
        if inputs.keeps_sample and self.design.is_weighted:
            terms = zip(self.mixed.terms, found.effects, strict=True)
            of_areas = [x.mean(axis=0) * (term.grouping.of_areas is not None) for term, x in terms]
            eta = self._eta(
                found.beta.mean(axis=0), of_areas, shifts.mean(axis=0) + constant.mean()
            )
            mean, slope = self.moments(eta)
            moves = self.design.complement(self.z - mean, inputs.sampled_populations, shrinkage)
            # Where a rare outcome is common, a far smaller shift of the link makes the same move.
            complement = moves / np.maximum(self.design.means(slope), slope.mean())
        errors = found.residual_variance * (self.family == "gaussian")
        found = replace(found, residual_variance=errors)
        return MixedDraws(self.mixed, seed, found, shifts, spread, constant, complement, self.law)

    def _shrinkage(self, found: LatentDraws) -> Floats:
        """As `shrinkage`, but with the variance that the draws give the areas' intercept."""
        if self.family == "gaussian" or (at := self.mixed.area_term) is None:
            return self.shrinkage
        first = np.unique(self.design.area, return_index=True)[1]
        left = found.effects[at][:, self.mixed.terms[at].grouping.member[first], 0].var(axis=0)
        return np.clip(1 - divide(left, np.mean(found.roots[at] ** 2), 1.0), 0, 1)

    def _eta(self, beta: Floats, effects: list[Floats], shifts: Floats) -> Floats:
        """Each sampled unit's linear predictor under one draw."""
        x = self.mixed.x
        eta = x[:, : len(beta)] @ beta + self.mixed.offset + shifts[self.design.area]
        for term, own in zip(self.mixed.terms, effects, strict=True):
            eta += np.einsum("ik,ik->i", term.z(x), own[term.grouping.member])
        return eta

    def _level(self, found: LatentDraws, shifts: Floats) -> Floats:
        """By draw, the shift that gives the sample's expected total its own posterior.

        That is a gamma or a beta, whatever the other parameters. Normal draws lack its skew, and
        overstate a rare rate.
        """
        from scipy.special import betaincinv, gammaincinv, logit

        cases, total, count = self.weights @ self.z, self.weights.sum(), len(shifts)
        shares, ends = (np.arange(count) + 0.5) / count, np.empty((count, 2))
        for at in range(count):
            eta = self._eta(found.beta[at], [each[at] for each in found.effects], shifts[at])
            ends[at] = [self.weights @ self.moments(eta - step)[0] for step in (0, 0.5)]
        if self.family == "binomial":
            ends, targets = logit(ends / total), logit(betaincinv(cases, total - cases, shares))
        else:
            ends, targets = np.log(ends), np.log(gammaincinv(cases, shares))
        targets = targets[ends[:, 0].argsort().argsort()]
        return floats(0.5 * (targets - ends[:, 0]) / np.maximum(ends[:, 0] - ends[:, 1], 0.05))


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
    #: By sampled area alone, how the units that were not sampled differ from the whole.
    complement: Floats
    law: SizeLaw | None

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
        effects = np.where(
            rows.sampled >= 0, (self.shifts + self.complement)[:, rows.sampled], unseen
        )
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
                if self.law is not None and at == self.mixed.area_term:
                    scales = self.law.scales(run_sums(rows.counts * rows.sizes, rows.offsets))
                    values *= np.where(rows.sampled >= 0, 1.0, scales)[:, None]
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
