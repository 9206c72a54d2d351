"""The BYM2 area effect of Riebler, Sørbye, Simpson and Rue (2016).

An area's effect is `sd * (sqrt(1 - phi) * v + sqrt(phi) * u)`, where `v` is independent and `u` is
the scaled intrinsic autoregression. So `sd` is the whole effect's deviation on any map, and `phi`
is the share of its variance that neighbors have in common.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from smallarea.numerics.latent import LatentPosterior


def bym2_components(posterior: LatentPosterior) -> pd.DataFrame:
    """The posterior mean and deviation of `area_variance` and `phi`."""
    parts = posterior.roots[0][:, 0] ** 2
    values = np.c_[parts.sum(axis=1), parts[:, 1] / parts.sum(axis=1)]
    mean = posterior.weights @ values
    error = np.sqrt(posterior.weights @ (values - mean) ** 2)
    return pd.DataFrame(
        {"parameter": ["area_variance", "phi"], "estimate": mean, "std_error": error}
    )
