"""Large-neighbourhood search: the exact optimum over a random part of the problem that has small treewidth.

Where the whole problem is such a part, that is a proof of optimality.
"""

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import parts_needed
from gpukcsp.runtime.limits import memory_budget
from gpukcsp.scheduling.task import Found, Step, Steps, TaskState
from gpukcsp.search.elimination import kernels
from gpukcsp.search.elimination.kernels import Limits

_BYTES_PER_ENTRY = 12  # a cost and an offset


def elimination_bytes() -> float:
    """Return the most that one task's tables take. Under a tight memory limit they are smaller."""
    return min(costs.ELIMINATION_ENTRIES * _BYTES_PER_ENTRY, memory_budget() / 16)


class PrimalGraph:
    """Which variables share a constraint."""

    def __init__(self, landscape: Landscape) -> None:
        graph = (landscape.scopes.T @ landscape.scopes).tocsr()
        self.landscape = landscape
        self.graph = kernels.Graph(graph.indptr.astype(np.int64), graph.indices.astype(np.int32))
        self.model = kernels.IndexedClauses(landscape.first, landscape.variable_of, landscape.index, landscape.weights)
        self.movable = np.flatnonzero(landscape.problem.sizes > 1)

    @staticmethod
    def of(landscape: Landscape) -> "PrimalGraph | None":
        edges = np.square(np.diff(landscape.scopes.indptr).astype(float)).sum()
        return (
            PrimalGraph(landscape)
            if edges <= costs.MOST_ELIMINATION_EDGES and landscape.problem.largest_domain > 1
            else None
        )


def empty_plan(variables: int) -> kernels.Plan:
    adjacent = np.zeros((variables, parts_needed(variables, 64)), np.int64)
    return kernels.Plan(adjacent, np.zeros(variables), np.zeros(variables), *np.zeros((3, variables), np.int64))


class _Optimiser:
    def __init__(self, structure: PrimalGraph, state: TaskState) -> None:
        self._structure, self._random = structure, state.kernel_random()
        self.most = most = min(costs.LARGEST_REGION, len(structure.movable))
        self._region = np.zeros(most, np.int64)
        self._local = np.full(structure.landscape.problem.variable_count, kernels.OUTSIDE, np.int64)
        self._work = empty_plan(most)
        self.entries = int(elimination_bytes() / _BYTES_PER_ENTRY)  # of all tables together
        arena, offsets = np.empty(self.entries, np.int64), np.empty(self.entries, np.int32)
        self._tables = kernels.Buckets(arena, offsets, *np.zeros((5, most), np.int64))

    def improve(self, found: Found, centre: int, most: int, limits: Limits, only_whole: bool = False) -> Step:
        structure, sizes = self._structure, self._structure.landscape.problem.sizes
        count = kernels.choose_region(structure.graph, sizes, centre, most, self._region, self._local, self._random)
        region, values = self._region[:count], found.values.copy()
        free, ticks = kernels.plan(structure.graph, sizes, region, self._local, limits, self._work, self._random)
        whole, rise = free == len(structure.movable), 0
        if whole or not only_whole:
            rise, more = kernels.eliminate(
                structure.model, region, self._local, free, self._work, self._tables, values, self._random
            )
            ticks += more
        self._local[region] = kernels.OUTSIDE
        key = found.key + rise
        return Step(ticks + costs.CALL_TICKS + len(values) // 8, Found(key, values), key if whole else None)


def elimination(structure: PrimalGraph, state: TaskState) -> Steps:
    optimiser, random, problem = _Optimiser(structure, state), state.random, structure.landscape.problem
    smallest_table = 2 * problem.largest_domain**2

    def try_whole(entries: int) -> Steps:
        if optimiser.most == len(structure.movable):
            yield optimiser.improve(
                state.best, structure.movable[0], optimiser.most, Limits(entries, entries, 0.0), only_whole=True
            )

    yield from try_whole(optimiser.entries // 16)
    current, seen_best, failures = state.best, state.best.key, 0
    while True:
        if state.best.key > max(seen_best, current.key):
            current, failures = state.best, 0
        seen_best = state.best.key
        # The longer nothing is found, the larger the neighbourhoods.
        reach = min(12.0, 4 + failures / 8)
        table = int(min(optimiser.entries // 16, max(smallest_table, 16 * 2 ** random.uniform(0, reach))))
        most = int(min(optimiser.most, 2 ** random.uniform(6, 12)))
        centre = int(structure.movable[random.integers(len(structure.movable))])
        limits = Limits(table, min(optimiser.entries, 4 * costs.STEP_TICKS), 4 ** random.uniform(-1.5, 1.5))
        step = optimiser.improve(current, centre, most, limits)
        assert step.found is not None
        failures = 0 if step.found.key > current.key else failures + 1
        current = step.found
        yield step
        if failures > 64 + 8 * len(structure.movable) // optimiser.most:
            yield from try_whole(optimiser.entries)
            state.leave_offspring([current.values])
            values = state.recent if random.random() < 0.7 else state.best.values
            current, failures = Found(structure.landscape.key(values), values), 0
