"""Joint errors from area effects that are not predicted, and whose mean a sample has seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.results.factors import Factors, one_each
from smallarea.runtime.arrays import Floats, Ints, divide


@dataclass(frozen=True)
class SeenEffects:
    """Areas in pools. An estimate has the mean effect of its pool, and the truth has its own."""

    codes: pd.Index
    pool: Ints
    #: Each area's share of that mean.
    shares: Floats
    #: The relative sizes of the areas' effects, where those differ.
    spreads: Any = 1.0

    @classmethod
    def of(cls, codes: pd.Index, pool: Ints, sizes: Floats, covered: Floats) -> SeenEffects:
        """By population. `covered` is the share of each area's pool that lies in any of them."""
        return cls(codes, pool, divide(sizes * covered, np.bincount(pool, sizes)[pool], 0.0))

    def as_sampled(self, sampled: Floats, allowed: Floats) -> SeenEffects:
        """Leaning toward the areas' `sampled` shares, as far as those are not due to the design.

        `allowed` is the sum of the squared shares of the pool's clusters. That much of the gap is
        in the sampling variance already. The rest shows clustering that was not declared.
        """
        found = np.bincount(self.pool, (sampled - self.shares) ** 2)[self.pool]
        lean = np.sqrt(np.maximum(1 - divide(allowed, found, 1.0), 0))
        return replace(self, shares=self.shares + lean * (sampled - self.shares))

    def factors(self, scales: Floats, signatures: Floats, source: str) -> list[Factors]:
        """`scales` are standard deviations, with a row an area and a column a figure."""
        if not scales.any():
            return []
        count = len(self.pool)
        spreads = np.where(self.spreads > 0, self.spreads, 1.0)
        of_mean = np.bincount(self.pool, (self.shares * spreads) ** 2)[self.pool]
        left = 1 - 2 * self.shares + of_mean / spreads**2
        # An area that is all of its pool has no others to be measured from.
        is_alone = np.bincount(self.pool, left < 1e-6)[self.pool] > 0
        shares, left = np.where(is_alone, 0, self.shares), np.where(is_alone, 1, left)
        scales = scales / (np.sqrt(left) * spreads)[:, None]
        own = Factors.of_grid(
            one_each(np.arange(count), count, spreads), scales, signatures, source
        )
        own = replace(own, columns=self.codes)
        if not shares.any():
            return [own]
        pools = one_each(self.pool, int(self.pool.max()) + 1)
        means = (pools * -(shares * spreads)[:, None]).T.tocsr()
        return [own, replace(own, loadings=means, picks=own.picks @ pools)]
