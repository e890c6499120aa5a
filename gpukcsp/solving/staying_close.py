"""What a solve does with `initial`: it fills in what is missing, and in the end changes as little as it can."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from gpukcsp.presolve.presolved import in_units, presolve_step_seconds
from gpukcsp.problem.fixing import UNSET, Fixing
from gpukcsp.problem.joining import joined
from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, Int64s, Integers
from gpukcsp.runtime.budget import Budget
from gpukcsp.search.engines import engine_set_up_seconds
from gpukcsp.solving.side_solves import SideSolver

_COMPLETING_SHARE = 0.1  # of the time limit, or of a default one if that is shorter
_FEWEST_CHANGES_SHARE = 0.15  # of the time limit
_LAYOUTS = 4  # a side solve gets nowhere in less time than so many layouts take
_MOST_RELABELLED_VALUES = 1000


def completed(problem: Problem, initial: Int64s, solver: SideSolver, budget: Budget) -> Int32s:
    """Good values for the variables that `initial` leaves out."""
    fixing = Fixing(problem, initial)
    rest = solver.solve(fixing.problem, budget.within(costs.DEFAULT_SECONDS).share(_COMPLETING_SHARE))
    return fixing.widened(rest.ranked(1)[0][1])


def fewest_changes_seconds(problem: Problem, budget: Budget) -> float:
    """Return the time to keep back from the main search: none if it would not do for a few passes over the clauses."""
    seconds = _FEWEST_CHANGES_SHARE * budget.remaining()
    return seconds if budget.timed and seconds >= _LAYOUTS * presolve_step_seconds(problem.entry_count) else 0.0


def relabelled(problem: Problem, initial: Int64s, best: Int32s) -> Int32s | None:
    """Permute the values so that most agree with `initial`. Where they are colours or sides, that keeps the score."""
    size, named = problem.largest_domain, initial != UNSET
    if size > _MOST_RELABELLED_VALUES or (problem.sizes != size).any():
        return None
    agreements = np.bincount(best[named] * size + initial[named], minlength=size**2).reshape(size, size)
    every_pair = scipy.sparse.csr_array(agreements + 1.0)  # a weight of 0 would be no edge
    return scipy.sparse.csgraph.min_weight_full_bipartite_matching(every_pair, maximize=True)[1][best].astype(np.int32)


def with_fewest_changes(
    problem: Problem, initial: Int64s, starts: Sequence[Integers], solver: SideSolver, budget: Budget
) -> Int32s:
    """Solve again with a reward for each value that stays, all of which together are worth less than any gain.

    The first start is the best answer. If the problem is too large, only the variables that it has changed may move.
    """
    is_too_large = _LAYOUTS * engine_set_up_seconds(problem.entry_count) > budget.remaining()
    is_held = is_too_large & ((starts[0] == initial) | (initial == UNSET))
    fixing = Fixing(problem, np.where(is_held, starts[0], UNSET))
    own, wanted = fixing.problem, fixing.narrowed(initial)
    named = np.flatnonzero(wanted != UNSET)
    rewards = Problem.from_clauses(own.sizes, named[:, None], wanted[named, None])
    both = joined(in_units(own, rank(own), factor=len(named) + 1), rewards)
    return fixing.widened(solver.solve(both, budget, list(map(fixing.narrowed, starts))).ranked(1)[0][1])
