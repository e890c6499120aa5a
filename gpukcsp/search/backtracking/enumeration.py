"""Further assignments without violations, for a list of the best few, where no single move leads to one.

A solution is settled by the decisions that led to it. So the rest of the space falls into one part for each decision,
in which the earlier ones hold and that one does not (Lawler and Murty). Parts of the best solutions are searched first.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.presolve.presolved import Presolved, presolve_step_seconds
from gpukcsp.presolve.steps import with_one_constant
from gpukcsp.problem.numbers import Number
from gpukcsp.problem.ranking import rank
from gpukcsp.problem.restriction import Restriction
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Bytes, Int32s, Int64s
from gpukcsp.runtime.budget import Effort
from gpukcsp.search.backtracking import kernel
from gpukcsp.search.backtracking.engine import (
    ANY_LOSS,
    LONGEST_BACKTRACKING_TICKS,
    ConstraintGraph,
    backtracking_set_up_ticks,
    descent_ticks,
    far_from_centre,
)

_FIRST_REGION = 256  # variables
_REGION_SHARE = 0.1  # of the effort that is left
_LOYALTY_AFTER_GIVING_UP = 0.9


def enumeration_ticks(clauses: int, variables: int, failures: int) -> int:
    """For one search among the answers for `top`: a few descents at first, and twice as many after each failure."""
    first = costs.STEP_TICKS / 40 + 8 * descent_ticks(clauses, variables)
    return int(min(first * 2 ** min(failures, 20), LONGEST_BACKTRACKING_TICKS))


class Collector(NamedTuple):
    """Whoever keeps the list."""

    best: Callable[[], Int32s]  # it has no violations
    gain_to_beat: Callable[[], Number | None]  # None while any gain will do
    take: Callable[[Int32s], bool]  # whether the list has changed
    has_enough: Callable[[], bool]


class _Solution(NamedTuple):
    values: Int32s
    allowed: Bytes  # the literals of the part in which it was found, as packed bits
    decisions: Int64s  # literals


class _Part(NamedTuple):
    """Sorted as they are to be searched."""

    failures: int  # searches that gave up
    loss: int  # of the parent
    arrival: int
    parent: _Solution
    refuted: int | None  # the place of the parent's decision that does not hold here; None for all its literals


def enumerate_near_best(
    landscape: Landscape, collector: Collector, effort: Effort, random: np.random.Generator
) -> bool:
    """Search ever larger regions around the best answer. Returns whether nothing that the list would take is left."""
    problem, size = landscape.problem, _FIRST_REGION
    set_up_seconds = presolve_step_seconds(len(problem.clauses.literals) + problem.literal_count)
    regions: _Regions | None = None
    while effort.left() > set_up_seconds and not collector.has_enough():
        effort.spend(set_up_seconds)
        if size >= problem.variable_count and (graph := ConstraintGraph.of(landscape)):
            return _Enumeration(graph, collector, random).run(effort)
        regions = regions or _Regions(landscape, collector, random)
        enumeration = regions.around_best(size)
        with effort.portion(_REGION_SHARE) as own:
            if enumeration is None:
                size = max(1, size // 2)
            elif enumeration.run(own) and not enumeration.has_added:
                size *= 2
    return False


class _Regions:
    """Small problems in which all variables keep their best values, but for some that lie close together."""

    def __init__(self, whole: Landscape, collector: Collector, random: np.random.Generator) -> None:
        self._whole, self._collector, self._random = whole, collector, random
        self._in_units = Presolved(whole.problem, whole.ranking).problem  # so that constants add up exactly
        self._degrees = np.bincount(whole.scopes.indices, minlength=whole.problem.variable_count)

    def around_best(self, size: int) -> "_Enumeration | None":
        """Free a region around the best answer. Return None if that many variables are too many to backtrack on."""
        whole, best = self._whole, self._collector.best()
        is_free = np.zeros(len(best), bool)
        is_free[far_from_centre(whole.scopes, self._degrees, self._random)[-size:]] = True
        region = Restriction(self._in_units, is_free[whole.problem.variable_of] | whole.truth(best))
        problem, start = with_one_constant(region.problem), region.narrowed(best)
        assert start is not None
        collector = self._collector._replace(
            best=lambda: start,
            gain_to_beat=self._units_to_beat,
            take=lambda values: self._collector.take(region.widened(values)),
        )
        graph = ConstraintGraph.of(Landscape(problem, rank(problem)))
        return None if graph is None else _Enumeration(graph, collector, self._random)

    def _units_to_beat(self) -> int | None:
        gain, ranking = self._collector.gain_to_beat(), self._whole.ranking
        return None if gain is None else ranking.least_key_above(gain) - ranking.key(0, 0) - 1


class _Enumeration:
    def __init__(self, graph: ConstraintGraph, collector: Collector, random: np.random.Generator) -> None:
        self._network, self._problem = graph, graph.landscape.problem
        self._collector, self._random = collector, random
        self._trail = graph.new_trail()
        self._conflicts = 1.0 + graph.degrees
        self._decisions = np.zeros((self._problem.variable_count + 1, 2), np.int64)
        self._arrivals = itertools.count()
        everything = np.packbits(np.ones(self._problem.literal_count, bool))
        root = _Solution(collector.best(), everything, np.zeros(0, np.int64))
        self._waiting = [_Part(0, 0, next(self._arrivals), root, None)]
        self.has_added = False

    def run(self, effort: Effort) -> bool:
        """Returns whether every part has been searched to its end."""
        while self._waiting and effort.left() > 0 and not self._collector.has_enough():
            part = heapq.heappop(self._waiting)
            if part.refuted and not part.failures:  # parts join one by one, since most are never needed
                heapq.heappush(self._waiting, part._replace(refuted=part.refuted - 1))
            effort.spend(self._search(part) * costs.TICK_SECONDS)
        return not self._waiting

    def _search(self, part: _Part) -> int:
        """Returns the ticks."""
        graph, problem, allowance = self._network, self._problem, self._allowance()
        if allowance < 0:
            self._waiting.clear()
            return 0
        allowed, values = self._literals_of(part), part.parent.values.copy()
        phase_bias = _LOYALTY_AFTER_GIVING_UP if part.failures else 1.0
        verdict, loss, ticks = kernel.backtrack(
            graph.model,
            graph.state_with(allowed.copy(), self._trail),
            kernel.Guide(np.zeros(0, np.int64), self._conflicts, phase_bias, self._decisions),
            allowance,
            values,
            self._random.integers(1, 2**63, 1, np.uint64),
            enumeration_ticks(len(problem.clauses), problem.variable_count, part.failures),
        )
        if verdict == kernel.GAVE_UP:
            heapq.heappush(self._waiting, part._replace(failures=part.failures + 1))
        elif verdict == kernel.SOLVED:
            self.has_added |= self._collector.take(values)
            decisions = self._decisions[: np.argmax(self._decisions[:, 0] < 0), 0].copy()
            if len(decisions):
                solution = _Solution(values, np.packbits(allowed), decisions)
                heapq.heappush(self._waiting, _Part(0, loss, next(self._arrivals), solution, len(decisions) - 1))
        return ticks + backtracking_set_up_ticks(problem.constraint_count, problem.literal_count)

    def _allowance(self) -> int:
        """The most that an assignment may lose, if the list is to take it."""
        gain, ranking = self._collector.gain_to_beat(), self._network.landscape.ranking
        return ANY_LOSS if gain is None else min(ANY_LOSS, self._network.ideal - ranking.least_key_above(gain))

    def _literals_of(self, part: _Part) -> Bools:
        problem, (_, packed, decisions) = self._problem, part.parent
        allowed = np.unpackbits(packed, count=problem.literal_count).view(bool)
        if part.refuted is not None:
            is_decided = np.zeros(problem.variable_count, bool)
            is_decided[problem.variable_of[decisions[: part.refuted]]] = True
            allowed &= ~is_decided[problem.variable_of]
            allowed[decisions[: part.refuted]] = True
            allowed[decisions[part.refuted]] = False
        return allowed
