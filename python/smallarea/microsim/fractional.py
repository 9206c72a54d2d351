"""Solves a reweighting problem, a chunk of areas at a time."""

from __future__ import annotations

from dataclasses import dataclass

from smallarea.calibration.solver import Solution
from smallarea.microsim.problem import Chunk, Problem, Records
from smallarea.numerics.chunks import gather
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work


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
    kernel, targets = records.kernel(work), chunk.targets
    multipliers, lower_bounds, passes = kernel.fit(targets, work)
    multipliers = multipliers.reshape(len(chunk.areas), -1)
    # Success is judged on totals worked out afresh from the final weights.
    solution = Solution(multipliers, targets.pool, targets.scale)
    totals, spread = kernel.summarize(solution, work.silent())
    return {
        "multipliers": multipliers,
        "totals": totals.reshape(multipliers.shape),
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
