"""How well clause moves suit a problem, by its structure."""

import numpy as np

from gpukcsp.problem.model import Problem
from gpukcsp.problem.rarity import random_chances, rare_conjunctions, stake_share
from gpukcsp.search.clauses.walker import RARE_CHANCE

_SLOPELESS_DENSITY = 0.004  # on random problems, single moves do as well from about ten times this density on
_HARD_TABLES_SUITABILITY = 0.15  # propagation may well do more with them
_LEAST_SUITABILITY = 0.02


def suitability_of_clause_moves(problem: Problem) -> float:
    """From 0 to 1: the share of the soft weight, or of the hard constraints, that hides its slope from single moves.

    A conjunction's density is the number of satisfied ones that a variable would have in a random assignment, if all
    were as likely as this one. It counts in full up to a density, and in inverse proportion above that.
    """
    is_rare = rare_conjunctions(problem, RARE_CHANCE)
    if not is_rare.any():
        return 0.0
    rare = problem.clauses.take(np.flatnonzero(is_rare))
    uses = np.bincount(problem.variable_of[rare.literals])
    density = random_chances(problem, rare) * uses[uses > 0].mean()
    counted = _SLOPELESS_DENSITY / np.maximum(density, _SLOPELESS_DENSITY)
    of_soft = stake_share(problem, rare, counted)

    is_hard = problem.default.forbidden.copy()
    is_hard[problem.clauses.constraint[problem.listed.forbidden]] = True
    hard_shares = is_hard[rare.constraint] / np.bincount(rare.constraint)[rare.constraint] / max(is_hard.sum(), 1)
    suitability = max(of_soft, _HARD_TABLES_SUITABILITY * float((hard_shares * counted).sum()))
    return suitability if suitability >= _LEAST_SUITABILITY else 0.0
