"""The best assignments near some good ones, for a list of the top few."""

import heapq
import itertools

import numpy as np

from gpukcsp.problem.leaders import Leaders
from gpukcsp.problem.numbers import INT64_SAFE
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s
from gpukcsp.runtime.budget import Effort
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.landscape import Landscape


def neighbours(landscape: Landscape, assignments: list[Int32s], count: int, effort: Effort) -> list[Int32s]:
    """The best `count` assignments that single moves reach from these, never going below the last one kept."""
    moves, problem = Moves(landscape), landscape.problem
    kept = Leaders[int](count)
    waiting: list[tuple[int, int, Int32s]] = []  # a heap, best first
    arrivals = itertools.count()

    def add(key: int, values: Int32s) -> None:
        if kept.add(key, values):
            heapq.heappush(waiting, (-key, next(arrivals), values))

    for values in assignments:
        if effort.left() <= 0:
            return []
        add(landscape.key(values), values.astype(np.int32))
    while waiting and effort.left() > 0:
        loss, _, values = heapq.heappop(waiting)
        if values not in kept:
            break
        counters, _ = moves.table(values)
        changes = moves.changes(values, counters.at_stake)
        changes[landscape.first[:-1] + values] = -INT64_SAFE  # staying is no move
        effort.spend(moves.set_up_ticks * costs.TICK_SECONDS)
        for literal in np.argsort(-changes, kind="stable")[: min(count, len(changes) - len(values))].tolist():
            key = int(changes[literal]) - loss
            if not kept.would_take(key):
                break
            moved, variable = values.copy(), problem.variable_of[literal]
            moved[variable] = literal - landscape.first[variable]
            add(key, moved)
    return [values for _, values in kept.best_first()]
