"""Large-neighbourhood search: the exact optimum over a random part of the problem that has small treewidth.

Where the whole problem is such a part, that is a proof of optimality.
"""

from collections.abc import Generator

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import parts_needed
from gpukcsp.runtime.limits import memory_budget
from gpukcsp.scheduling.task import Found, Step, Steps, TaskState
from gpukcsp.search.elimination import kernels
from gpukcsp.search.elimination.neighbourhoods import Neighbourhoods, RegionLimits, improve

_BYTES_PER_EDGE = 16  # while the graph is built
_BYTES_PER_ENTRY = 12  # a cost and an offset
LARGEST_REGION = 2048  # variables that one elimination frees
ELIMINATION_ENTRIES = 2**24  # of its tables; pages are only touched when used
MOST_ELIMINATION_EDGES = 5e7


def elimination_bytes() -> float:
    """Return the most that one task's tables take. Under a tight memory limit they are smaller."""
    return min(ELIMINATION_ENTRIES * _BYTES_PER_ENTRY, memory_budget() / 16)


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
        fits = edges <= min(MOST_ELIMINATION_EDGES, memory_budget() / 8 / _BYTES_PER_EDGE)
        return PrimalGraph(landscape) if fits and landscape.problem.largest_domain > 1 else None


def empty_plan(variables: int) -> kernels.Plan:
    adjacent = np.zeros((variables, parts_needed(variables, 64)), np.int64)
    return kernels.Plan(adjacent, np.zeros(variables), np.zeros(variables), *np.zeros((3, variables), np.int64))


def _neighbourhoods(graph: PrimalGraph, entries: int) -> Neighbourhoods:
    sizes, most = graph.landscape.problem.sizes, min(LARGEST_REGION, len(graph.movable))
    arena, offsets = np.empty(entries, np.int64), np.empty(entries, np.int32)
    return Neighbourhoods(
        graph=graph.graph,
        clauses=graph.model,
        sizes=sizes,
        movable=graph.movable,
        region=np.zeros(most, np.int64),
        local=np.full(len(sizes), kernels.OUTSIDE, np.int64),
        work=empty_plan(most),
        tables=kernels.Buckets(arena, offsets, *np.zeros((5, most), np.int64)),
    )


def elimination(graph: PrimalGraph, state: TaskState) -> Steps:
    landscape, entries = graph.landscape, int(elimination_bytes() / _BYTES_PER_ENTRY)
    space, kernel_random = _neighbourhoods(graph, entries), state.kernel_random()
    of_parts = RegionLimits(
        smallest_table=2 * landscape.problem.largest_domain**2,
        largest_table=entries // 16,
        all_entries=min(entries, 4 * costs.STEP_TICKS),
        most_failures=64 + 8 * len(graph.movable) // len(space.region),
        only_whole=False,
    )

    def improved(start: Found, limits: RegionLimits, failures: int) -> Generator[Step, None, tuple[Found, int]]:
        values = start.values.copy()
        rise, ticks, failures, is_whole = improve(space, limits, values, failures, kernel_random, costs.STEP_TICKS)
        found = Found(start.key + rise, values)
        yield Step(ticks + costs.CALL_TICKS + len(values) // 8, found, found.key if is_whole else None)
        return found, failures

    def try_whole(table: int) -> Steps:
        if len(space.region) == len(graph.movable):
            yield from improved(
                state.best, of_parts._replace(largest_table=table, all_entries=table, only_whole=True), 0
            )

    yield from try_whole(entries // 16)
    current, seen_best, failures = state.best, state.best.key, 0
    while True:
        if state.best.key > max(seen_best, current.key):
            current, failures = state.best, 0
        seen_best = state.best.key
        current, failures = yield from improved(current, of_parts, failures)
        if failures > of_parts.most_failures:
            yield from try_whole(entries)
            values = state.recent if state.random.random() < 0.7 else state.best.values
            state.leave_offspring([current.values])
            current, failures = Found(landscape.key(values), values), 0
