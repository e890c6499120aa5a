"""The generated problems on which the kernels are timed, and on which their work is counted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.generators import generate
from gpukcsp.problem.model import Problem
from gpukcsp.relaxation.model import Relaxation, relaxation_of
from gpukcsp.relaxation.paper.program import Solution


class Shape(NamedTuple):
    """Random clauses, and the rank of the vectors that are rounded."""

    variables: int
    domain: int
    arity: int
    clauses: int
    rank: int

    def problem(self, max_weight: int = 1) -> Problem:
        return generate(self.variables, self.domain, self.arity, self.clauses, max_weight=max_weight, seed=1)[0]

    def __str__(self) -> str:
        return f"n={self.variables:,} d={self.domain} k={self.arity} m={self.clauses:,} rank {self.rank}"


SHAPES = (Shape(1000, 4, 4, 20_000, 64), Shape(500, 16, 4, 20_000, 64), Shape(2000, 2, 4, 50_000, 32))


def random_relaxation(problem: Problem, rank: int, slack: float = 0.0) -> Relaxation:
    """Make feasible vectors that have no value, since speed does not depend on what they are worth."""
    n, d = problem.variable_count, problem.largest_domain
    rows = np.linalg.qr(np.random.default_rng(0).normal(size=(n, rank, d)))[0].transpose(0, 2, 1).reshape(n * d, rank)
    private = np.full(n * d, (slack / d) ** 0.5)
    bound = float(problem.trivial_gain_bound)
    return relaxation_of(problem, "vectors", Solution(rows * ((1 - slack) / d) ** 0.5, private, None, None, bound))


def random_cut(vertices: int = 2000, edges: int = 20_000) -> Problem:
    random = np.random.default_rng(1)
    first = random.integers(vertices, size=edges)
    ends = np.c_[first, (first + random.integers(1, vertices, edges)) % vertices]
    return Problem.from_clauses([2] * vertices, ends.repeat(2, axis=0), np.tile([[0, 1], [1, 0]], (edges, 1)))


def spin_glass(count: int = 2000) -> Problem:
    return Problem.from_qubo(np.triu(np.random.default_rng(1).choice([-1, 1], (count, count)), 1), spin=True)


def dense_clauses() -> Problem:
    return generate(200, 4, 4, 5000, seed=1)[0]


ANNEALED: dict[str, Callable[[], Problem]] = {  # one for each kind of sweep
    "Max-Cut, 2,000 vertices, 20,000 edges": random_cut,
    "dense ±1 spin glass, n=2,000": spin_glass,
    "n=200 d=4 k=4 m=5,000": dense_clauses,
}
