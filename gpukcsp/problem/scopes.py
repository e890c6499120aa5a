"""Which variables each constraint depends on."""

import numpy as np
import scipy.sparse

from gpukcsp.problem.model import Problem


def scopes_of(problem: Problem) -> scipy.sparse.csr_array:
    """[constraints, variables]."""
    clauses = problem.clauses
    parts = (
        np.ones(len(clauses.literals), bool),
        problem.variable_of[clauses.literals],
        clauses.start[problem.first_clause],
    )
    scopes = scipy.sparse.csr_array(parts, (problem.constraint_count, problem.variable_count))
    scopes.sum_duplicates()
    return scopes
