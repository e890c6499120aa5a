"""Assignments of some of the variables, and the problem that is left when those are held."""

from dataclasses import replace

import numpy as np

from gpukcsp.problem.labels import Labelled
from gpukcsp.problem.model import Assignment, Problem
from gpukcsp.problem.restriction import Restriction
from gpukcsp.runtime.arrays import Int32s, Int64s, Integers

UNSET = -1  # in place of a value index


def partial_indices(problem: Problem, assignment: Assignment | None) -> Int64s:
    """Value indices for `problem.with_hidden`. Only a mapping of names can leave variables out."""
    indices = np.full(problem.with_hidden.variable_count, UNSET)
    if isinstance(assignment, Labelled) and problem.labels.are_names(assignment, problem.variable_count):
        chosen = problem.labels.partial_indices([assignment], problem.sizes)[0]
        indices[list(chosen)] = list(chosen.values())
    elif assignment is not None:
        indices[: problem.variable_count] = problem.indices(assignment)
    return indices


class Fixing:
    """`problem` has only the variables that are left with a choice, and all the constraints under their numbers."""

    def __init__(self, given: Problem, values: Int64s) -> None:
        """values: as `partial_indices` returns them."""
        self.problem, self._restriction = given, None
        self._is_free = np.ones(len(values), bool)
        if (values != UNSET).any():
            whole = given.with_hidden
            self._is_free, wanted = (values == UNSET) & (whole.sizes > 1), values[whole.variable_of]
            self._restriction = Restriction(whole, (wanted == UNSET) | (wanted == whole.value_of))
            self.problem = replace(self._restriction.problem, hides_last=whole.hides_last and bool(self._is_free[-1]))

    def narrowed(self, values: Integers) -> Int64s:
        return values[self._is_free].astype(np.int64)

    def widened(self, values: Integers) -> Int32s:
        return values.astype(np.int32, copy=False) if self._restriction is None else self._restriction.widened(values)
