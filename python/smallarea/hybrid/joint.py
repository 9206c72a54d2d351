"""How the errors of the areas' totals and means move together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.hybrid.sources import Sources
from smallarea.results.factors import Factors, diagonal, fingerprint, one_each
from smallarea.runtime.arrays import Floats, divide


@dataclass(frozen=True)
class Shared:
    """The parts of one statistic's MSE that areas share, by area and the target's column."""

    #: And then by replicate. Their squares add up to the sampling variance.
    replicates: np.ndarray
    #: The squared errors that cancel over the nation, because the areas are calibrated to it.
    departures: Floats
    #: Those that every area has alike.
    common: Floats
    #: A row a column: the areas' mean residuals, which tell how two targets' departures agree.
    signatures: Floats


def factors(sources: Sources, parts: list[Shared], scales: Floats) -> list[Factors]:
    """`scales` is by area, statistic and column, and turns a total's error into the row's."""
    from scipy import sparse

    areas, _, shown = scales.shape
    area, statistic, column = np.unravel_index(np.arange(scales.size), scales.shape)
    block = np.array([0 if part is parts[0] else 1 for part in parts])[statistic]
    distinct = parts[: block.max() + 1]
    picks = one_each(
        (block * areas + area) * shown + column, len(distinct) * areas * shown, scales.ravel()
    )
    loadings = [part.replicates[:, :shown].reshape(areas * shown, -1) for part in distinct]
    found = [
        Factors(loadings[0] if len(loadings) == 1 else np.vstack(loadings), picks, "replicates")
    ]

    def by_row(name: str) -> Any:
        roots = np.stack([np.sqrt(getattr(part, name)[:, :shown]) for part in parts], axis=1)
        return (roots * scales).reshape(areas, -1)

    if (common := by_row("common")).any():
        found.append(Factors(common.reshape(-1, 1), source="common"))
    weights = sources.missing if sources.missing.any() else sources.covered.counts
    share = divide(weights, weights.sum(), 0.0)
    if areas > 1 and (spread := by_row("departures")).any():
        spread *= np.sqrt(divide(1, 1 - share, 0.0))[:, None]
        signatures = np.vstack([part.signatures[:shown] for part in parts])
        source = f"departures of {fingerprint(sources.population.areas.keys())}"
        own = Factors.of_grid(diagonal(np.ones(areas)), spread, signatures, source)
        # Each area gives back its share of what they all depart by, in totals.
        flat = scales.reshape(areas, -1)
        assert own.series is not None
        back = one_each(own.series, flat.shape[1], -(share[:, None] * flat).ravel())
        found += [
            own,
            replace(own, loadings=sparse.csr_array(divide(spread, flat, 0.0).T), picks=back),
        ]
    return found
