"""The second-order MSE of predictions whose effects are correlated.

g1 comes from a selected inverse and g2 from a few solves, so both are exact at any size. g3 and the
information are sums over the columns of V. With a spatial effect those are too many, and areas far
apart share one probing vector, with random signs to cancel what each does to the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smallarea.area.correlated.covariance import Covariance, Likelihood, Model, flat, inner, times
from smallarea.runtime.arrays import Flags, Floats, divide
from smallarea.runtime.executors import spans
from smallarea.runtime.work import Work

#: Up to this many direct estimates, every one has a probe to itself and nothing is approximate.
EXACT_UP_TO = 1_000
#: Probes are tripled until that moves no MSE by more than this share.
AGREEMENT = 0.002
#: The numbers in one batch of probes.
BATCH = 1_500_000


@dataclass(frozen=True)
class Errors:
    """Areas by targets."""

    mse: Floats
    #: The sampling variance of g1.
    g1_variance: Floats
    #: Of the parameters, with zeros for those that count as known.
    covariance: Floats
    exact: bool


def analytic(
    point: Likelihood, targets: Floats, *, curved: bool, exact: bool | None, work: Work
) -> Errors:
    """g1 + g2 + 2 g3, less the bias of ML, and if `curved` less g4 (Singh, Shukla and Kundu).

    Half the curvature of g1 over the parameters' covariance is g4 - g3, which is how g4 is found.
    """
    model, covariance = point.model, point.covariance
    g1 = covariance.g1(targets)
    exposure = times(targets, point.unexplained_basis())
    g2 = ((exposure @ point.beta_covariance) * exposure).sum(axis=2)
    moved = covariance.slopes_times(point.weighted)
    estimated = _estimated(model, point.values)

    areas, g3 = int(model.observed.any(axis=1).sum()), None
    exact = model.observed.sum() <= EXACT_UP_TO if exact is None else exact
    colors = 1 if model.precision is None else areas if exact else min(areas, 3)
    while True:
        information, products = _probe(covariance, targets, colors, work)
        # With a lone variance this is the plain model's formula, which ignores the coefficients.
        if estimated.sum() > 1:
            information += _restriction(point, moved)
        spread = _inverse(information, estimated, model.limits[2])
        before, g3 = g3, np.maximum(np.tensordot(products, spread), 0)
        exact = model.precision is None or colors == areas
        if exact or (before is not None and (abs(g3 - before) <= AGREEMENT * (g1 + g2)).all()):
            break
        colors = min(areas, 3 * colors)

    bias = np.zeros(len(spread)) if model.restricted else -spread @ point.lost_traces(moved) / 2
    shift, bend, g1_variance = _sensitivity(point, targets, g1, information, spread, bias)
    corrected = g1 - shift + (-bend / 2 if curved else g3)
    return Errors(np.maximum(corrected, g1 / 2) + g2 + g3, g1_variance, spread, bool(exact))


def _estimated(model: Model, values: Floats) -> Flags:
    """A correlation at its limit counts as known, for no expansion about it would hold."""
    low, high, reach = model.limits
    return model.meaningful(values) & ((reach == np.inf) | ((low < values) & (values < high)))


def _probes(model: Model, colors: int, width: int) -> Iterator[Floats]:
    """A vector for each color and column. Areas are in the order of their codes, as are signs."""
    areas = np.flatnonzero(model.observed.any(axis=1))
    signs = np.ones(len(areas))
    if model.precision is not None:
        areas = areas[np.argsort(model.precision.places()[areas])]
        signs = np.random.default_rng(colors).choice([-1.0, 1.0], len(areas))
    rank, column = np.nonzero(model.observed[areas])
    used, probe = np.unique(rank % colors * model.observed.shape[1] + column, return_inverse=True)
    for span in spans(len(used), width):
        at = (probe >= span.start) & (probe < span.stop)
        vectors = np.zeros((*model.observed.shape, len(span)))
        vectors[areas[rank[at]], column[at], probe[at] - span.start] = signs[rank[at]]
        yield vectors


def _probe(
    covariance: Covariance, targets: Floats, colors: int, work: Work
) -> tuple[Floats, Floats]:
    """tr(V^-1 G_k V^-1 G_l) / 2, and the diagonal of L_k V L_l' for each pair of parameters.

    L_k = (I - G V^-1) G_k V^-1 is the derivative of the predictor's weights.
    """
    model, count = covariance.model, len(covariance.values)
    areas, columns = model.observed.shape
    information, products = np.zeros((count, count)), np.zeros((areas, len(targets), count, count))

    def through(moved: Floats) -> tuple[Floats, Floats]:
        side_by_side = moved.reshape(areas, columns, -1)
        solved, predicted = covariance.solve(side_by_side)
        left = times(targets, side_by_side - predicted)
        return solved.reshape(moved.shape), left.reshape(areas, len(targets), count, -1)

    for vectors in _probes(model, colors, max(1, BATCH // (areas * len(targets) * count))):
        solved, spread = through(covariance.slopes_times(vectors))
        moved = covariance.slopes_times(covariance.solve(vectors)[0])
        information += np.einsum("atkz,atlz->kl", moved, solved) / 2
        products += np.einsum("atkz,atlz->atkl", spread, through(moved)[1])
        work.advance(0)
    return (information + information.T) / 2, products


def _restriction(point: Likelihood, moved: Floats) -> Floats:
    """What turns the information of ML into that of REML, tr(P G_k P G_l) / 2."""
    side_by_side = moved.reshape(*moved.shape[:2], -1)
    solved = point.covariance.solve(side_by_side)[0].reshape(moved.shape)
    single = np.einsum("nkp,nlp->kl", flat(moved) @ point.beta_covariance, flat(solved))
    cross = point.beta_covariance @ inner(point.weighted, side_by_side)
    cross = cross.reshape(len(cross), *moved.shape[2:])
    return np.einsum("pkq,qlp->kl", cross, cross) / 2 - single


def _inverse(information: Floats, estimated: Flags, reach: Floats) -> Floats:
    """The parameters' covariance. A correlation's standard error cannot exceed its range."""
    estimated = estimated & (np.diag(information) > 0)
    block = np.ix_(estimated, estimated)
    scale = np.sqrt(np.diag(information)[estimated])
    sizes, axes = np.linalg.eigh(information[block] / np.outer(scale, scale))
    spread = np.zeros_like(information)
    spread[block] = (axes / np.maximum(sizes, 1e-10)) @ axes.T / np.outer(scale, scale)
    for index, most in enumerate((2 * reach) ** 2):
        if (own := spread[index, index]) > most:
            spread -= np.outer(spread[index], spread[index]) * (own - most) / own**2
    return spread


def _sensitivity(
    point: Likelihood,
    targets: Floats,
    g1: Floats,
    information: Floats,
    spread: Floats,
    bias: Floats,
) -> tuple[Floats, Floats, Floats]:
    """For g1: its slope times `bias`, its curvature times `spread`, and its sampling variance.

    They come from central differences along the principal axes of `spread`.
    """
    model, errors = point.model, np.sqrt(np.maximum(np.diag(spread), 0))
    sizes, axes = np.linalg.eigh(divide(spread, np.outer(errors, errors), 0.0))
    room = np.minimum(
        divide(1.0, np.sqrt(np.abs(np.diag(information))), np.inf),
        model.limits[2] - np.abs(point.values),
    )
    shift, bend, variance = np.zeros((3, *g1.shape))
    for size, axis in zip(sizes[sizes > 1e-12], axes.T[sizes > 1e-12], strict=True):
        direction = np.sqrt(size) * axis * errors
        step = 2e-3 * divide(room, np.abs(direction), np.inf).min()
        above, below = model.each(
            lambda values: Covariance(model, values, prior=False).g1(targets),
            [point.values + step * direction, point.values - step * direction],
        )
        slope = (above - below) / (2 * step)
        shift += slope * (axis @ divide(bias, errors, 0.0)) / np.sqrt(size)
        bend += (above - 2 * g1 + below) / step**2
        variance += slope**2
    return shift, bend, variance
