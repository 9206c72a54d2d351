"""A latent Gaussian model's design, which can be fitted to one set of outcomes after another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from smallarea.numerics.latent.effects import Effect, SpatialEffect
from smallarea.numerics.latent.fit import LatentFit, fit_counts, fit_gaussian
from smallarea.numerics.latent.likelihoods import Counts, Gaussian
from smallarea.numerics.latent.posterior import LatentPosterior
from smallarea.numerics.latent.structure import Structure
from smallarea.runtime.arrays import Floats, floats
from smallarea.runtime.errors import InputError, one_of

FAMILIES = ("gaussian", "binomial", "poisson")


class LatentModel:
    """Outcomes whose linear predictor is `offset + x @ beta` plus random effects.

    Parameters
    ----------
    x : array
        A row for each record, in any order.
    effects : list of Effect or SpatialEffect
    family : {"gaussian", "binomial", "poisson"}
        With the identity, logit and log link.
    weights : array, optional
        Multiply each record's log likelihood, so the caller scales them. A record with no weight
        is only predicted, and its other values are ignored.
    trials : array, optional
        For the binomial family, whose outcomes count successes. Neither need be whole.
    offset : array, optional
        Such as the log of a Poisson exposure.
    variances, relative_variances : array, optional
        For the Gaussian family: the errors' known variances, or their ratios to an unknown one.

    Examples
    --------
    The towns' means have a variance of 16, of which sampling explains 1.

    >>> towns = Effect(np.array([0, 0, 1, 1, 2, 2]), 3)
    >>> fit = LatentModel(np.ones((6, 1)), [towns]).fit([5, 7, 9, 11, 13, 15])
    >>> round(fit.covariances[0].item(), 2), round(fit.residual_variance, 2)
    (15.0, 2.0)

    References
    ----------
    Bates, Mächler, Bolker and Walker (2015), Fitting linear mixed-effects models using lme4.
    Rue, Martino and Chopin (2009), Approximate Bayesian inference for latent Gaussian models.
    Minka (2001), Expectation propagation for approximate Bayesian inference.
    Rabe-Hesketh and Skrondal (2006), Multilevel modelling of complex survey data.
    """

    def __init__(
        self,
        x: Floats,
        effects: Sequence[Effect | SpatialEffect],
        *,
        family: str = "gaussian",
        weights: Floats | None = None,
        trials: Floats | None = None,
        offset: Floats | None = None,
        variances: Floats | None = None,
        relative_variances: Floats | None = None,
    ) -> None:
        self.family = one_of("family", family, FAMILIES)
        spreads = [given for given in (variances, relative_variances) if given is not None]
        if len(spreads) > (family == "gaussian") or (trials is not None and family != "binomial"):
            raise InputError(f"These trials or variances do not suit the {family} family.")
        weights = np.ones(len(x)) if weights is None else floats(weights)
        if trials is not None:
            weights = weights * (trials != 0)
        self._observed = weights > 0
        _require(np.isfinite(weights) & (weights >= 0), "weights must be zero or more")
        _require(self._observed.any(), "data must have a record with some weight")
        self._trials = self._filled(trials, 1.0) if family == "binomial" else None
        self._offset = self._filled(offset, 0.0)
        self._known = variances is not None
        self._variances = self._filled(spreads[0] if spreads else None, 1.0)
        _require(self._variances >= (0 if self._known else 1e-300), "variances must be positive")
        self.structure = Structure(floats(x), effects, weights)

    def _filled(self, values: Any, blank: float) -> Floats:
        filled = np.where(self._observed, blank if values is None else floats(values), blank)
        _require(np.isfinite(filled), "outcomes, trials, offsets and variances must be finite")
        return filled

    def _likelihood(self, outcomes: Any) -> Gaussian | Counts:
        y = self._filled(outcomes, 0.0)
        if self.family == "gaussian":
            found = Gaussian(self.structure, y, self._offset, self._variances, self._known)
            _require(self._known or found.freedom() > 0, "records must outnumber the fixed terms")
            return found
        most = np.inf if self._trials is None else self._trials
        _require((y >= 0) & (y <= most * (1 + 1e-9)), "counts must lie between 0 and their trials")
        return Counts(self.structure, np.minimum(y, most), self._offset, self._trials)

    def fit(self, y: Any, method: str | None = None, start: LatentFit | None = None) -> LatentFit:
        """Estimate the variances, by REML in the Gaussian family unless `method` is "ml".

        `start` is an earlier fit of this model, from which the search resumes.
        """
        likelihood = self._likelihood(y)
        if isinstance(likelihood, Counts):
            one_of("method", method, (None, "ml"))
            return fit_counts(likelihood, start)
        return fit_gaussian(
            likelihood, one_of("method", method, (None, "reml", "ml")) != "ml", start
        )

    def posterior(self, y: Any, *, coarse: bool = False) -> LatentPosterior:
        """Integrate over the variances, under the effects' priors.

        A `coarse` rule has a third of the nodes, which is ample for a few hundred draws.
        """
        return LatentPosterior.of(self._likelihood(y), coarse)


def _require(holds: Any, rule: str) -> None:
    if not np.all(holds):
        raise InputError(f"A mixed model's {rule}.")
