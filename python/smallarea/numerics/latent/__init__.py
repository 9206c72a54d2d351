"""The latent Gaussian model behind mixed models and BYM2, for every family."""

from smallarea.numerics.latent.effects import Effect, SpatialEffect
from smallarea.numerics.latent.fit import LatentFit
from smallarea.numerics.latent.graph import Graph
from smallarea.numerics.latent.marginals import Marginals
from smallarea.numerics.latent.model import LatentModel
from smallarea.numerics.latent.posterior import LatentDraws, LatentPosterior

__all__ = [
    "Effect",
    "Graph",
    "LatentDraws",
    "LatentFit",
    "LatentModel",
    "LatentPosterior",
    "Marginals",
    "SpatialEffect",
]
