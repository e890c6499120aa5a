"""A problem as the search engines see it: integer keys, and for each literal the clauses that hold it."""

from collections import deque
from collections.abc import Generator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.problem.clauses import Clauses
from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import Ranking
from gpukcsp.problem.scopes import scopes_of
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import (
    Bools,
    Int32s,
    Int64s,
    Integers,
    UInt32s,
    UInt64s,
    grouped,
    reduce_rows,
    starts_of,
)
from gpukcsp.runtime.budget import Budget
from gpukcsp.search.spins import SpinGraph
from gpukcsp.search.terms import Terms, terms_of

_LAST_MOMENT = 0.96  # of the whole search


class Found(NamedTuple):
    key: int
    values: Int32s  # [variables]


class Step(NamedTuple):
    """What one short call of an engine did."""

    ticks: int  # work, in units of about costs.TICK_SECONDS
    found: Found | None = None
    ceiling: int | None = None  # proved: no assignment without violations has a higher key


Engine = Generator[Step, None, None]


class Index(NamedTuple):
    """Clauses, both ways round."""

    start: Int64s
    literals: UInt32s
    first_use: Int64s  # per literal
    uses: UInt32s  # clause numbers


class Losses(NamedTuple):
    """For every case, clauses first and then defaults."""

    units: Int64s  # that it loses against its constraint's best
    forbidden: Bools


def index_of(clauses: Clauses, literal_count: int) -> Index:
    first_use, order = grouped(clauses.literals, literal_count)
    return Index(
        clauses.start, clauses.literals.astype(np.uint32), first_use, clauses.owners()[order].astype(np.uint32)
    )


class Landscape:
    def __init__(self, problem: Problem, ranking: Ranking) -> None:
        self.problem, self.ranking = problem, ranking
        self.weights = ranking.weights
        self.first = problem.first_literal
        self.variable_of = problem.variable_of.astype(np.uint32)
        self.feasible_floor = ranking.feasible_floor

    def truth(self, values: Integers) -> Bools:
        """For each literal."""
        true = np.zeros(self.problem.literal_count, bool)
        true[self.first[:-1] + values] = True
        return true

    def key(self, values: Integers) -> int:
        return int(self.weights[self.problem.clauses.reduce(np.logical_and, self.truth(values))].sum())

    @cached_property
    def index(self) -> Index:
        return index_of(self.problem.clauses, self.problem.literal_count)

    @cached_property
    def scopes(self) -> scipy.sparse.csr_array:
        return scopes_of(self.problem)

    @cached_property
    def terms(self) -> Terms:
        return terms_of(self.problem, self.ranking)

    @property
    def is_on_spins(self) -> bool:
        problem = self.problem
        return problem.clauses.longest <= 2 and not problem.has_hard and bool((problem.sizes == 2).all())

    @cached_property
    def spin_graph(self) -> SpinGraph | None:
        return SpinGraph.of(self.problem, self.ranking) if self.is_on_spins else None

    @cached_property
    def best_units(self) -> Int64s:
        """For each constraint, the soft units of its best case that is not forbidden."""
        problem, allowed = self.problem, ~self.problem.listed.forbidden
        counts = np.bincount(problem.clauses.constraint[allowed], minlength=problem.constraint_count)
        best = reduce_rows(np.maximum, self.ranking.soft[allowed], starts_of(counts), 0)
        return np.where(problem.default_reachable & ~problem.default.forbidden, np.maximum(best, 0), best)

    @cached_property
    def best_keys(self) -> Int64s:
        """That case's part in the key, for constraints that have clauses."""
        varies = np.diff(self.problem.first_clause) > 0
        return self.best_units + (self.problem.default.forbidden & varies) * self.ranking.violation_price

    @cached_property
    def ideal_key(self) -> int:
        """If nothing is lost."""
        return int(self.best_keys.sum())

    @cached_property
    def losses(self) -> Losses:
        problem, best = self.problem, self.best_units
        forbidden = np.concatenate([problem.listed.forbidden, problem.default.forbidden | ~problem.default_reachable])
        units = np.concatenate([best[problem.clauses.constraint] - self.ranking.soft, best])
        return Losses(np.where(forbidden, 0, units), forbidden)


class Board:
    """What one lane's engines know: where to start, the best so far, and how much of the run is over."""

    def __init__(self, starts: list[Int32s], best: Found, seed: list[int], budget: Budget | None = None) -> None:
        self.random, self.budget = np.random.default_rng(seed), budget or Budget()
        self.starts, self.best = starts, best
        self.recent = best.values  # the latest assignment that a run ended on
        self.offspring: deque[Int32s] = deque(maxlen=2 * costs.starts_to_keep(len(best.values)))  # for fusion to take
        self.progress = 0.0
        self.ticks_left = 0.0  # for the engine that is running
        self.step_ticks = float(costs.STEP_TICKS)  # what that engine gets through in a turn
        self._taken = 0

    def next_start(self) -> Int32s:
        self._taken += 1
        return self.starts[(self._taken - 1) % len(self.starts)].copy()

    def leave_offspring(self, assignments: list[Int32s]) -> None:
        """Best first."""
        self.recent = assignments[0]
        self.offspring.extendleft(reversed(assignments))

    def is_last_run(self, planned_ticks: float) -> bool:
        """A run that could not be followed by a longer one takes all the time that is left."""
        return 4 * planned_ticks > self.ticks_left and self.progress < 0.7

    def share_done_since(self, began: float) -> float:
        """Of a run that began at this progress and must end in time for the other engines to see its result."""
        return (self.progress - began) / (_LAST_MOMENT - began) if began < _LAST_MOMENT - 0.01 else 0.0

    def kernel_random(self) -> UInt64s:
        return self.random.integers(1, 2**63, 1, np.uint64)
