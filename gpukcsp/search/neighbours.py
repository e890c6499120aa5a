"""The best assignments near some good ones, for a list of the top few."""

import heapq
import itertools

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.leaders import Leaders
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import INT64_SAFE
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s
from gpukcsp.runtime.budget import Effort
from gpukcsp.scheduling.task import Found
from gpukcsp.search.annealing.moves import Moves


def neighbours(landscape: Landscape, assignments: list[Int32s], count: int, effort: Effort) -> list[Found]:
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
        if problem.hidden is not None:  # it follows each move, which a table of gains cannot foresee
            moved_keys = [landscape.key(_moved(problem, values, literal)) for literal in range(landscape.first[-2])]
            changes[: len(moved_keys)] = np.array(moved_keys, np.int64) + loss
            changes[len(moved_keys) :] = -INT64_SAFE
        changes[landscape.first[:-1] + values] = -INT64_SAFE  # staying is no move
        effort.spend(moves.set_up_ticks * costs.TICK_SECONDS)
        for literal in np.argsort(-changes, kind="stable")[: min(count, len(changes) - len(values))].tolist():
            key = int(changes[literal]) - loss
            if not kept.would_take(key) or changes[literal] == -INT64_SAFE:
                break
            add(key, _moved(problem, values, literal))
    return [Found(key, values) for key, values in kept.best_first()]


def _moved(problem: Problem, values: Int32s, literal: int) -> Int32s:
    moved, variable = values.copy(), problem.variable_of[literal]
    moved[variable] = literal - problem.first_literal[variable]
    return moved if problem.hidden is None else problem.hidden.completed(moved).astype(np.int32)
