"""How the errors of correlated predictions move together, in a size that is linear in the areas."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from smallarea.area.correlated.covariance import Likelihood
from smallarea.area.predictions import coefficient_factors
from smallarea.results.factors import Factors, one_each
from smallarea.runtime.arrays import Floats
from smallarea.runtime.executors import spans

#: The columns that stand for the spatial errors. A region's variance is then within about 10%.
PROBES = 192


def shared_errors(point: Likelihood, targets: Floats, exposure: Floats) -> tuple[Factors, ...]:
    """Those of the coefficients, of each area's own effects and of the spatial effect.

    The rows are areas by targets. The last two are the parts of g1.
    """
    covariance, areas = point.covariance, len(point.model.observed)
    terms = [coefficient_factors(exposure, point.beta_covariance)]
    effects = covariance.effects
    if effects.any():
        sizes, axes = np.linalg.eigh(effects - effects @ covariance.inverse @ effects)
        roots = (
            targets @ (axes * np.sqrt(np.maximum(sizes, 0))[:, None, :]) @ axes.transpose(0, 2, 1)
        )
        blocks = sparse.bsr_array((roots, np.arange(areas), np.arange(areas + 1)))
        terms.append(Factors(blocks.tocsr(), source="area effects"))
    if covariance.precision is not None:
        reach = targets.sum(axis=1) - covariance.sums @ (targets @ effects).T
        picks = one_each(np.arange(areas).repeat(len(targets)), areas, reach.ravel())
        terms.append(Factors(_spatial_root(point), picks * covariance.variance**0.5, "spatial"))
    return tuple(terms)


def _spatial_root(point: Likelihood) -> np.ndarray:
    """A few columns whose outer product stands for the inverse of K.

    Innovations far apart share a column, with random signs to cancel what each does to the others.
    So neighbors' covariances are nearly exact, and with few areas all are.
    """
    assert point.covariance.precision is not None
    areas = point.covariance.precision.size
    signs, width = np.random.default_rng(0).choice([-1.0, 1.0], areas), min(areas, PROBES)
    root, column = np.empty((areas, width), dtype=np.float32), np.arange(areas) % width
    for span in spans(width, 32):
        probes = signs[:, None] * (column[:, None] == np.array(span))
        root[:, span.start : span.stop] = point.covariance.joint.solve(probes, forward=False)
    return root
