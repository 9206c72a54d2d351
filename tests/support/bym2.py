"""BYM2 from its definition, by dense eigenvalues."""

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components


def archipelago():
    """A mainland of 36 areas, a road of 30, a triangle, a pair and two islands."""
    road = [sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1]) for n in (6, 30, 2)]
    parts = [sparse.kronsum(road[0], road[0]), road[1], 1 - np.eye(3), road[2], np.zeros((2, 2))]
    return sparse.csr_array(sparse.block_diag(parts))


def structured_covariance(adjacency):
    """Of the scaled intrinsic effect, which sums to zero in each component."""
    links = adjacency.toarray()
    covariance = np.eye(len(links))
    count, component = connected_components(links, directed=False)
    for members in (np.flatnonzero(component == each) for each in range(count)):
        if len(members) > 1:
            block = links[np.ix_(members, members)]
            inverse = np.linalg.pinv(np.diag(block.sum(axis=1)) - block, 1e-10)
            covariance[np.ix_(members, members)] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


def share_cdf(covariance):
    """The prior distribution function of the spatial share, which is 2/3 at one half."""
    excess = np.array([value - 1 for value in np.linalg.eigvalsh(covariance) if value > 1e-9])

    def cdf(share, rate):
        steps = np.multiply.outer(np.append(share, 1.0), excess)
        mass = np.expm1(-rate * np.sqrt((steps - np.log1p(steps)).sum(axis=1)))
        return mass[:-1] / mass[-1]

    rate = optimize.brentq(lambda rate: cdf(0.5, rate)[0] - 2 / 3, -5, 5.1)
    return lambda share: cdf(share, rate)
