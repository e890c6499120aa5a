"""The relaxation for constraints on at most two variables.

It asks that Σ_i u_i = v₀, ‖v₀‖ = 1 and ‖u_i‖² = ⟨u_i, v₀⟩, so u_i = (v₀ + v_i)/2 for a unit v_i, and it maximises
Σ w·⟨u_i, u_j⟩. With two values this is the program of Goemans and Williamson.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from gpukcsp.arrays import Array, positions_in, starts_of
from gpukcsp.budget import Effort
from gpukcsp.errors import InputError
from gpukcsp.problem.model import Outcomes, Problem
from gpukcsp.problem.numbers import exact_sum, sum_rounded_up
from gpukcsp.problem.reduction import hard_penalties
from gpukcsp.sdp.mixing import Mixing
from gpukcsp.sdp.program import Solution
from gpukcsp.sdp.spectrum import ROUND_OFF


def solve_pairwise(
    problem: Problem, rank: int | None, effort: Effort, seed: int, report: Callable[[float], None], ceiling: float
) -> Solution:
    clauses = problem.clauses
    if clauses.longest > 2:
        raise InputError(
            f"the pairwise relaxation needs constraints on at most two variables, and one here has {clauses.longest}; "
            "use --sdp lowrank"
        )
    weights, penalty_offset = _penalised_weights(problem)
    scale = float(np.abs(weights).max(initial=0)) or 1.0
    origin = problem.literal_count  # v₀ stands after the literals
    second = np.where(clauses.lengths == 2, clauses.literals[clauses.start[1:] - 1], origin)
    pairs = scipy.sparse.csr_array((weights / scale, (clauses.literals[clauses.start[:-1]], second)), (origin + 1,) * 2)
    row_counts = np.where(problem.sizes > 2, problem.sizes, problem.sizes - 1)
    literals = _literals_from_rows(problem, row_counts)
    matrix = literals.T @ pairs @ literals
    matrix = ((matrix + matrix.T) / 2).tocsr()
    offset, magnitude = exact_sum(problem.default.gain), float(np.abs(weights).sum()) + abs(penalty_offset)

    def as_gain(bound: float) -> float:
        slop = ROUND_OFF * magnitude + 1e-15 * abs(offset) * isinstance(offset, float)
        return sum_rounded_up(offset, penalty_offset, bound * scale, slop) if bound < math.inf else bound

    ascent = Mixing(matrix, row_counts, effort, seed).solve(
        rank, lambda bound: report(as_gain(bound)), (ceiling - offset - penalty_offset) / scale
    )
    value = float(offset + penalty_offset + min(ascent.value, ascent.bound) * scale)
    bound = as_gain(min(ascent.bound, float(abs(matrix).sum())))
    return Solution((literals @ ascent.vectors)[:-1], np.zeros(origin), None, value, bound)


def _penalised_weights(problem: Problem) -> tuple[Array, float]:
    """Clause weights in which a forbidden case is worth the worst case less a penalty, and that choice's constant."""
    forbidden_gain = problem.worst_gains.astype(np.float64) - hard_penalties(problem)
    constraint = problem.clauses.constraint

    def surcharge(outcomes: Outcomes, gains: Array) -> Array:
        return np.where(outcomes.forbidden, gains, 0.0)

    by_default = surcharge(problem.default, forbidden_gain)
    soft = (problem.listed.gain - problem.default.gain[constraint]).astype(np.float64)
    return soft + (surcharge(problem.listed, forbidden_gain[constraint]) - by_default[constraint]), exact_sum(
        by_default
    )


def _literals_from_rows(problem: Problem, row_counts: Array) -> scipy.sparse.csr_array:
    """The map from the unit vectors to the literals' vectors, and then v₀."""
    variable, value = problem.variable_of, positions_in(problem.sizes)
    size, literal = problem.sizes[variable], np.arange(problem.literal_count)
    row = np.where(size == 1, 0, 1 + starts_of(row_counts)[variable] + np.where(size > 2, value, 0))
    entries = np.concatenate([np.where((size == 2) & (value == 1), -0.5, 0.5), np.full(len(literal), 0.5), [1.0]])
    places = (np.concatenate([literal, literal, [len(literal)]]), np.concatenate([row, 0 * row, [0]]))
    return scipy.sparse.csr_array((entries, places), (len(literal) + 1, 1 + int(row_counts.sum())))
