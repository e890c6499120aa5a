"""Random and planted instances."""

import numpy as np

from gpukcsp.errors import InputError, checked_seed, real_number, whole_number
from gpukcsp.problem.model import Problem
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.limits import require_domains, require_memory


def generate(
    variables: int,
    domain: int,
    arity: int,
    clauses: int,
    *,
    planted: float = 0.0,
    max_weight: int = 1,
    seed: int | None = None,
) -> tuple[Problem, Int64s]:
    """A problem of random conjunctions, each on `arity` distinct variables, and a hidden assignment.

    The fraction `planted` of the clauses is made to hold under the hidden assignment, which is returned as value
    indices. Weights are uniform in 1..max_weight.
    """
    variables, domain = whole_number("the number of variables", variables, 1), whole_number("the domain", domain, 1)
    arity, clauses = whole_number("the arity", arity, 1, variables), whole_number("the number of clauses", clauses)
    max_weight = whole_number("the largest weight", max_weight, 1)
    planted = real_number("the planted fraction", planted)
    if not 0 <= planted <= 1:
        raise InputError(f"the planted fraction must lie between 0 and 1, not {planted}")
    require_domains(variables, variables * domain)
    require_memory(costs.BYTES_PER_BUILT_LITERAL * clauses * arity, f"generating {clauses} clauses")
    random = np.random.default_rng(checked_seed(seed))
    hidden = random.integers(domain, size=variables)
    scopes = np.zeros((clauses, arity), np.int64)
    for column, highest in enumerate(range(variables - arity, variables)):  # Floyd's sampling without replacement
        drawn = random.integers(highest + 1, size=clauses)
        scopes[:, column] = np.where((scopes[:, :column] == drawn[:, None]).any(axis=1), highest, drawn)
    scopes.sort(axis=1)
    values = random.integers(domain, size=(clauses, arity))
    chosen = random.permutation(clauses)[: round(planted * clauses)]
    values[chosen] = hidden[scopes[chosen]]
    weights = random.integers(1, max_weight + 1, size=clauses)
    return Problem.from_clauses(np.full(variables, domain), scopes, values, weights), hidden
