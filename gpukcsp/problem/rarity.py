"""Conjunctions of positive weight that a random assignment seldom satisfies: those that are worth packing."""

import numpy as np

from gpukcsp.problem.clauses import Clauses
from gpukcsp.problem.model import Problem
from gpukcsp.runtime.arrays import Bools, Float64s, winsorised


def random_chances(problem: Problem, clauses: Clauses) -> Float64s:
    """For each of these clauses, the probability that a random assignment satisfies it."""
    return clauses.reduce(np.multiply, 1.0 / problem.sizes[problem.variable_of])


def rare_conjunctions(problem: Problem, most_chance: float) -> Bools:
    """The clauses on several variables that beat their constraint's default, where it is beaten at most this often."""
    clauses, listed, default = problem.clauses, problem.listed, problem.default
    if float(problem.largest_domain) ** -clauses.longest > most_chance:
        return np.zeros(len(clauses), bool)
    beats_default = default.forbidden[clauses.constraint] | (listed.gain > default.gain[clauses.constraint])
    is_positive = beats_default & ~listed.forbidden
    positive = clauses.take(np.flatnonzero(is_positive))
    chances = np.bincount(positive.constraint, random_chances(problem, positive), problem.constraint_count)
    return is_positive & (clauses.lengths > 1) & (chances <= most_chance)[clauses.constraint]


def stake_share(problem: Problem, clauses: Clauses, counted: Float64s | float = 1.0) -> float:
    """These clauses' share of the soft weight at stake, each as far as it is counted.

    The clauses of one constraint split its stake. A few vast weights elsewhere do not make the share small.
    """
    stakes = (problem.best_gains - problem.worst_gains).astype(np.float64)
    if not stakes.any():
        return 0.0
    parts = counted / np.bincount(clauses.constraint)[clauses.constraint]
    cut_down = np.minimum(stakes, winsorised(stakes[stakes > 0]).max())
    return max(float((own[clauses.constraint] * parts).sum() / own.sum()) for own in (stakes, cut_down))
