"""Solves a reweighting problem, a chunk of areas at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smallarea.calibration.solver import Solution
from smallarea.microsim.problem import Chunk, Problem, Records
from smallarea.numerics.chunks import gather
from smallarea.runtime.arrays import Floats, Ints, divide, floats
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work

#: A replicate meets the tables to this share of the error that it starts from, so its estimates
#: are off by about this share of a standard error. With a small pool, full precision costs little.
REPLICATE_PRECISION, SMALL_POOL = 5e-3, 2_000


@dataclass(frozen=True)
class Fitted:
    """Every area's weights, as multipliers, and what they come to."""

    #: A row an area and a column a cell.
    multipliers: Floats
    totals: Floats
    #: A row an area: the weights' sum, sum of squares, least and greatest.
    spread: Floats
    #: For each unit of the top level, a proven floor under the weighted error inside it.
    lower_bounds: Floats
    #: The passes over the survey that each area took.
    passes: Ints

    def solution(self, problem: Problem) -> Solution:
        return Solution(self.multipliers, problem.pools.of_area, problem.scale)


def solve_chunk(records: Records, chunk: Chunk, work: Work) -> Arrays:
    # Success is judged on these totals, which are worked out afresh from the final weights.
    arrays, passes = records.kernel(work).fit_and_summarize(chunk.targets, work)
    multipliers, totals, spread, lower_bounds = arrays
    return {
        "multipliers": multipliers.reshape(len(chunk.areas), -1),
        "totals": totals.reshape(len(chunk.areas), -1),
        "spread": spread.reshape(-1, 4),
        "lower_bounds": lower_bounds,
        "passes": passes,
    }


def solve(problem: Problem, resources: Resources) -> Fitted:
    chunks = problem.chunks(remote=resources.executor is not None)
    sizes = [len(chunk.areas) for chunk in chunks]
    parts = resources.run(solve_chunk, problem.records, chunks, "Reweighting", sizes=sizes)
    by_area = ["multipliers", "totals", "spread", "passes"]
    return Fitted(
        **{name: gather(parts, name, [chunk.areas for chunk in chunks]) for name in by_area},
        lower_bounds=gather(parts, "lower_bounds", [chunk.units[-1] for chunk in chunks]),
    )


def solve_replicate(
    problem: Problem, multipliers: Floats, weights: Floats, work: Work
) -> tuple[Records, Solution]:
    """`problem` under other design weights, starting from its own `multipliers`."""
    records, pools = problem.records.reweighted(weights, work), problem.pools
    scale, by_pool = problem.scale_of(weights), problem.by_pool

    # The standard deviation of the change in a pool's total weight, as a share of it.
    noise = divide(np.sqrt(by_pool((weights - problem.weights) ** 2)), by_pool(weights), 0.0)
    noise *= by_pool(floats(problem.weights > 0)) > SMALL_POOL
    allowed = REPLICATE_PRECISION * noise[pools.of_area] * problem.linked.size
    found = np.empty_like(multipliers)
    for chunk in problem.local_chunks:
        levels = list(chunk.targets.levels)
        # A coarser table needs precise children, and gains nothing from loose ones.
        if len(levels) == 1:
            levels[0] = (*levels[0][:2], np.maximum(levels[0][2], allowed[chunk.areas]))
        targets, start = (
            replace(chunk.targets, levels=levels, scale=scale[chunk.areas]),
            multipliers[chunk.areas],
        )
        refitted = records.kernel(work).refit(targets, start, work.silent())
        found[chunk.areas] = refitted.reshape(start.shape)
    return records, Solution(found, pools.of_area, scale)
