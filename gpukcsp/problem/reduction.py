"""Trevisan's reduction: any constraint as a constant plus disjoint conjunctions with weights of one sign."""

from dataclasses import dataclass

import numpy as np

from gpukcsp.problem.clauses import Clauses, Outcomes
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Exact, exact_total
from gpukcsp.problem.trie import complement
from gpukcsp.runtime.arrays import Bools, Float64s, Int64s, reduce_rows, stable_order


@dataclass(frozen=True, eq=False)
class Reduction:
    """gain = offset + Σ weights[C]·[C holds] for every assignment without hard violations. Weights are positive."""

    clauses: Clauses
    weights: Float64s
    offset: Exact
    at_best: Bools  # per clause: its constraint takes its best value when it holds


def all_cases(problem: Problem) -> tuple[Outcomes, Int64s]:
    """The outcome and the constraint of every case: first the clauses, then each constraint's default."""
    outcomes = Outcomes(*(np.concatenate(pair) for pair in zip(problem.listed, problem.default, strict=True)))
    return outcomes, np.concatenate([problem.clauses.constraint, np.arange(problem.constraint_count)])


def cases_as_clauses(problem: Problem, chosen: Bools, most_literals: float = np.inf) -> tuple[Clauses, Int64s] | None:
    """Disjoint conjunctions for the chosen cases, by constraint, and the case that each belongs to.

    None if the default cases would take more than most_literals.
    """
    own, count = problem.clauses, len(problem.clauses)
    with_default = own.take(np.flatnonzero(chosen[count:][own.constraint]))
    rest = complement(with_default, problem.sizes, problem.variable_of, most_literals)
    if rest is None:
        return None
    listed = np.flatnonzero(chosen[:count])
    clauses = own.take(listed).followed_by(rest)
    order = stable_order(clauses.constraint)
    return clauses.take(order), np.concatenate([listed, count + rest.constraint.astype(np.int64)])[order]


def most_reduced_literals(problem: Problem) -> float:
    """An upper limit on the literals of the positive form, without making it."""
    clauses = problem.clauses
    has_default = ~problem.default.forbidden & (
        (problem.default.gain > problem.worst_gains) | (hard_penalties(problem) > 0)
    )
    siblings = clauses.reduce(np.add, problem.sizes[problem.variable_of] - 1) * has_default[clauses.constraint]
    return float((1.0 + siblings) @ clauses.lengths)


def forbids_a_case(problem: Problem) -> Bools:
    """For each constraint. A sum has no cases."""
    listed = reduce_rows(np.logical_or, problem.listed.forbidden, problem.first_clause, False)
    return listed | (problem.default.forbidden & problem.default_reachable)


def hard_penalties(problem: Problem) -> Float64s:
    """A finite price for breaking each constraint: the most soft weight at stake on one of its variables.

    It is 0 for a constraint with no forbidden case.
    """
    if not problem.has_hard_tables:
        return np.zeros(problem.constraint_count)
    clauses, first_clause = problem.clauses, problem.first_clause
    spread = (problem.best_gains - problem.worst_gains).astype(np.float64)
    per_clause = (spread / np.maximum(np.diff(first_clause), 1))[clauses.constraint]
    stake = np.bincount(
        problem.variable_of[clauses.literals], np.repeat(per_clause, clauses.lengths), problem.variable_count
    )
    highest = reduce_rows(np.maximum, clauses.reduce(np.maximum, stake[problem.variable_of]), first_clause, 0)
    typical = stake[stake > 0].mean() if stake.any() else 1.0
    return np.where(forbids_a_case(problem), np.where(highest > 0, highest, typical), 0.0)


def positive_form(problem: Problem) -> Reduction:
    """Each case of a constraint weighs what it gains over the worst case; a forbidden case is worse by its penalty."""
    penalty, worst = hard_penalties(problem), problem.worst_gains
    outcomes, constraint = all_cases(problem)
    weights = (outcomes.gain - worst[constraint]).astype(np.float64) + penalty[constraint]
    written = cases_as_clauses(problem, (weights > 0) & ~outcomes.forbidden)
    assert written is not None
    clauses, case = written
    offset = exact_total(worst) - exact_total(penalty)
    return Reduction(clauses, weights[case], offset, problem.at_best(outcomes, constraint)[case])
