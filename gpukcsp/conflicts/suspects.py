"""The hard constraints that a conflict may name. Those of one name stand or fall together."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.model import Problem
from gpukcsp.problem.reduction import forbids_a_case
from gpukcsp.problem.variables import is_hashable
from gpukcsp.runtime.arrays import Bools, Int64s, Integers


def hard_constraints(problem: Problem) -> Int64s:
    """A limit on the total cost counts as one more constraint, after the others."""
    is_hard = np.append(forbids_a_case(problem), problem.cost_limit is not None)
    is_hard[problem.sums.constraint] = problem.sums.hard
    return np.flatnonzero(is_hard)


class Conflict(NamedTuple):
    constraints: Int64s  # as `hard_constraints` numbers them
    is_minimal: bool


def evident_conflict(problem: Problem) -> Conflict:
    """For a problem that is proved infeasible: a constraint that cannot hold even alone, or else all of them."""
    hopeless = np.flatnonzero(~problem.satisfiable_alone)
    constraints = hopeless[:1] if len(hopeless) else hard_constraints(problem)
    return Conflict(constraints, is_minimal=len(constraints) == 1)


def named(problem: Problem, constraints: Int64s) -> tuple[list[Hashable], Int64s]:
    """The distinct names of these constraints, and the place of each one's among them."""
    names: list[Hashable] = []
    place_of: dict[Hashable, int] = {}
    places = []
    for constraint in constraints.tolist():
        name = problem.constraint_name(constraint) if constraint < problem.constraint_count else problem.limit_name
        places.append(place_of.setdefault(name if is_hashable(name) else repr(name), len(names)))
        if places[-1] == len(names):
            names.append(name)
    return names, np.array(places, np.int64)


class Suspects:
    """A suspect is all the hard constraints of one name. Sets of suspects are masks."""

    def __init__(self, problem: Problem, as_given: Problem) -> None:
        """problem: `as_given`, perhaps with some variables fixed."""
        self.problem, self._hard = problem, hard_constraints(problem)
        names, places = named(as_given, self._hard)
        self.count = len(names)
        self.of_constraint = np.full(problem.constraint_count + 1, -1)  # −1 for a soft one
        self.of_constraint[self._hard] = places

    def constraints(self, suspects: Bools) -> Int64s:
        return self._hard[suspects[self.of_constraint[self._hard]]]

    def broken_by(self, values: Integers) -> Bools:
        problem, sums, rows = self.problem, self.problem.sums, values[None]
        is_broken = np.append(problem.outcomes(rows).forbidden[0], False)
        is_broken[sums.constraint] = sums.hard & (sums.misses(problem.truth(rows)[0]) > 0)
        if problem.cost_limit is not None:
            is_broken[-1] = problem.over_cost_limit(problem.signed(problem.scores(rows)[0].objective))
        broken = np.zeros(self.count, bool)
        broken[self.of_constraint[is_broken]] = True
        return broken

    def problem_of(self, suspects: Bools) -> Problem:
        """The other hard constraints allow everything. Gains stay only if the limit on their total does."""
        problem, sums = self.problem, self.problem.sums
        stays = np.zeros(problem.constraint_count + 1, bool)
        stays[self.constraints(suspects)] = True
        has_limit, constraint = bool(stays[-1]), problem.clauses.constraint
        listed, default = (
            Outcomes(gain if has_limit else np.zeros(len(gain), np.int64), forbidden & own)
            for (gain, forbidden), own in ((problem.listed, stays[constraint]), (problem.default, stays[:-1]))
        )
        differs = (listed.gain != default.gain[constraint]) | (listed.forbidden != default.forbidden[constraint])
        kept = np.flatnonzero(differs)
        return Problem(
            problem.sizes,
            problem.clauses.take(kept),
            Outcomes(listed.gain[kept], listed.forbidden[kept]),
            default,
            cost_limit=problem.cost_limit if has_limit else None,
            decimals=problem.decimals * has_limit,
            sums=sums.take(np.flatnonzero(np.where(sums.hard, stays[sums.constraint], has_limit))),
        )
