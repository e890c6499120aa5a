"""The parts of a problem that share no constraint."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.presolve.steps import part_of
from gpukcsp.problem.model import Problem
from gpukcsp.runtime.arrays import Bools


class Part(NamedTuple):
    variables: Bools  # of the whole problem
    problem: Problem


def parts_of(problem: Problem, scopes: scipy.sparse.csr_array, most: int) -> list[Part]:
    """Smallest first; none if it is all of a piece. Small components share a part if there would be over `most`."""
    count, lengths = problem.variable_count, np.diff(scopes.indptr)
    tests = np.flatnonzero(lengths)
    head = np.zeros(problem.constraint_count, np.int64)
    head[tests] = scopes.indices[scopes.indptr[tests]]
    star = scipy.sparse.csr_array((scopes.data, (np.repeat(head, lengths), scopes.indices)), (count, count))
    components, component = scipy.sparse.csgraph.connected_components(star, directed=False)
    if components < 2 or most < 2:
        return []
    sizes = np.bincount(component[head], np.diff(problem.clauses.start[problem.first_clause]), components) + 1
    order = np.argsort(sizes, kind="stable")
    ends = np.cumsum(sizes[order])
    part = np.empty(components, np.int64)
    part[order] = np.arange(components) if components <= most else np.ceil(ends / ends[-1] * most)
    numbers = np.unique(part)
    return [
        Part(variables := part[component] == number, part_of(problem, variables, np.flatnonzero(variables[head])))
        for number in (numbers if len(numbers) > 1 else ())
    ]
