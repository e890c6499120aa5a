"""A problem as the search engines see it: integer keys, and for each literal the clauses that hold it."""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
from numba import uint64

from gpukcsp.layouts.spins import SpinGraph
from gpukcsp.layouts.terms import Terms, terms_of
from gpukcsp.problem.clauses import Clauses
from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import Ranking
from gpukcsp.problem.scopes import scopes_of
from gpukcsp.runtime.arrays import (
    Bools,
    Int32s,
    Int64s,
    Integers,
    UInt32s,
    grouped,
    reduce_rows,
)
from gpukcsp.runtime.compiled.jit import kernel

Feature = Literal["hard constraints", "non-Boolean variables", "clauses on three or more variables", "sums"]
# A new feature must not join this set: each method has to name it, or else declines the problems that have it.
ANY_TABLES: frozenset[Feature] = frozenset(
    {"hard constraints", "non-Boolean variables", "clauses on three or more variables"}
)
WITH_SUMS: frozenset[Feature] = ANY_TABLES | {"sums"}


class Index(NamedTuple):
    """Clauses, both ways round."""

    start: Int64s
    literals: UInt32s
    first_use: Int64s  # per literal
    uses: UInt32s  # clause numbers


class Losses(NamedTuple):
    """The loss of every case, clauses first and then defaults."""

    units: Int64s  # that it loses against its constraint's best
    forbidden: Bools


def index_of(clauses: Clauses, literal_count: int) -> Index:
    first_use, order = grouped(clauses.literals, literal_count)
    return Index(
        clauses.start, clauses.literals.astype(np.uint32), first_use, clauses.owners()[order].astype(np.uint32)
    )


@kernel
def _key(start: Int64s, literals: Int32s, weights: Int64s, true: Bools) -> int:
    key = 0
    for clause in range(len(weights)):
        holds = 1
        for entry in range(start[clause], start[clause + 1]):
            holds &= true[uint64(literals[uint64(entry)])]
        key += holds * weights[clause]
    return key


class Landscape:
    def __init__(self, problem: Problem, ranking: Ranking) -> None:
        self.problem, self.ranking = problem, ranking
        self.weights = ranking.weights
        self.first = problem.first_literal
        self.variable_of = problem.variable_of.astype(np.uint32)
        self.feasible_floor = ranking.feasible_floor

    def truth(self, values: Integers) -> Bools:
        """Return, for each literal, whether it holds."""
        true = np.zeros(self.problem.literal_count, bool)
        true[self.first[:-1] + values] = True
        return true

    def key(self, values: Integers) -> int:
        if "spin_graph" in vars(self) and self.spin_graph:  # once it is laid out, it is far quicker than the clauses
            return self.spin_graph.key(values.astype(np.int32, copy=False))
        clauses, sums, true = self.problem.clauses, self.problem.sums, self.truth(values)
        key = int(_key(clauses.start, clauses.literals, self.weights, true))
        return key - int(sums.charges(sums.misses(true)) @ self.ranking.sum_prices(sums)) if sums else key

    @cached_property
    def index(self) -> Index:
        return index_of(self.problem.clauses, self.problem.literal_count)

    @cached_property
    def scopes(self) -> scipy.sparse.csr_array:
        return scopes_of(self.problem)

    @cached_property
    def terms(self) -> Terms:
        return terms_of(self.problem, self.ranking)

    @cached_property
    def features(self) -> frozenset[Feature]:
        """What a method must support to work on this problem."""
        present: dict[Feature, bool] = {
            "hard constraints": self.problem.has_hard,
            "non-Boolean variables": bool((self.problem.sizes != 2).any()),
            "clauses on three or more variables": self.problem.clauses.longest > 2,
            "sums": bool(self.problem.sums),
        }
        return frozenset(feature for feature, is_present in present.items() if is_present)

    @property
    def is_on_spins(self) -> bool:
        return not self.features

    @cached_property
    def spin_graph(self) -> SpinGraph | None:
        return SpinGraph.of(self.problem, self.ranking) if self.is_on_spins else None

    @cached_property
    def best_units(self) -> Int64s:
        """For each constraint, the soft units of its best case that is not forbidden."""
        problem = self.problem
        best = reduce_rows(np.maximum, *problem.allowed_rows(self.ranking.soft), 0)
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
