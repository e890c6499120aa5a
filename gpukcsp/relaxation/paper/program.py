"""The paper's program for one problem, laid out for its solvers.

Eliminating z_C leaves, for each clause, the Gram matrix G of all vectors of its variables and the indicator b of its
literals among them. The best ‖z_C‖² is 1 / bᵀG⁻¹b = min{yᵀGy : bᵀy = 1}.
"""

from typing import NamedTuple

import numpy as np

from gpukcsp.problem.model import Problem
from gpukcsp.problem.reduction import positive_form
from gpukcsp.problem.scale import at_unit_size
from gpukcsp.runtime.arrays import Bools, Float64s, Int32s, Int64s, groups_of, ranges
from gpukcsp.runtime.limits import require_memory

BYTES_PER_PROGRAM_ENTRY = 50  # of the clauses' blocks in the paper's program


class Group(NamedTuple):
    """The clauses whose variables have `width` values in all."""

    clauses: Int64s  # [count]
    rows: Int32s  # [count, width]: every literal of the clause's variables
    wanted: Bools  # [count, width]: b
    weights: Float64s  # [count], scaled


class Program:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.reduction = positive_form(problem)
        clauses = self.reduction.clauses
        self.weights, self.scale = at_unit_size(self.reduction.weights, self.reduction.offset)
        widths = clauses.reduce(np.add, problem.sizes[problem.variable_of])
        require_memory(
            BYTES_PER_PROGRAM_ENTRY * float(widths.sum()),
            "the paper's relaxation of this problem",
            "use --sdp none",
        )
        self.groups = []
        for width, members in groups_of(widths):
            literals = clauses.take(members).literals
            variables = problem.variable_of[literals]
            sizes = problem.sizes[variables]
            rows = ranges(problem.first_literal[variables], sizes).astype(np.int32)
            wanted = (rows == np.repeat(literals, sizes)).reshape(-1, width)
            self.groups.append(Group(members, rows.reshape(-1, width), wanted, self.weights[members]))

    def literal_loads(self) -> Float64s:
        """Each clause's weight, shared equally among its literals."""
        clauses = self.reduction.clauses
        shares = np.repeat(self.weights / clauses.lengths, clauses.lengths)
        return np.bincount(clauses.literals, shares, self.problem.literal_count).astype(np.float64)


class Solution(NamedTuple):
    """What a solver found, as gains."""

    rows: Float64s  # [literals, rank]
    slack: Float64s  # [literals]
    clause_values: Float64s | None
    value: float | None
    bound: float
