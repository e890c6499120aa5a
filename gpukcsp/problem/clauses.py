"""Conjunctions of literals in flat arrays, and what they are worth."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpukcsp.problem.numbers import Weights
from gpukcsp.runtime.arrays import Bools, Entry, Int32s, Int64s, owners_of, ranges, reduce_rows, starts_of


class Outcomes(NamedTuple):
    """What a constraint is worth in each of several cases. A forbidden case has gain 0."""

    gain: Weights
    forbidden: Bools


@dataclass(frozen=True, eq=False)
class Clauses:
    """Clause c is the conjunction of literals[start[c]:start[c + 1]], on distinct variables, and is never empty.

    Literal number first_literal[u] + i says that variable u takes its value i.
    """

    start: Int64s  # [clauses + 1]
    literals: Int32s
    constraint: Int32s  # [clauses]: the user's constraint that each came from

    def __len__(self) -> int:
        return len(self.constraint)

    @cached_property
    def lengths(self) -> Int64s:
        return np.diff(self.start)

    @cached_property
    def longest(self) -> int:
        return int(self.lengths.max(initial=0))

    def owners(self) -> Int32s:
        """The clause of each entry of `literals`."""
        return owners_of(self.lengths)

    def take(self, chosen: Int64s) -> "Clauses":
        lengths = self.lengths[chosen]
        literals = self.literals[ranges(self.start[:-1][chosen], lengths)]
        return Clauses(starts_of(lengths), literals, self.constraint[chosen])

    def followed_by(self, other: "Clauses") -> "Clauses":
        return Clauses(
            np.concatenate([self.start, self.start[-1] + other.start[1:]]),
            np.concatenate([self.literals, other.literals]),
            np.concatenate([self.constraint, other.constraint]),
        )

    def reduce(self, operation: np.ufunc, per_literal: NDArray[Entry]) -> NDArray[Entry]:
        """For each clause, the reduction of per_literal over its literals."""
        return reduce_rows(operation, per_literal[self.literals], self.start, 0)
