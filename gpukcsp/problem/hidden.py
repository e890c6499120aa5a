"""A last variable that users never see. It always takes the value that is best, given the others."""

import numpy as np

from gpukcsp.problem.clauses import Clauses, Outcomes
from gpukcsp.runtime.arrays import Int64s, Integers, reduce_rows, starts_of


class HiddenVariable:
    def __init__(self, first_literal: Int64s, clauses: Clauses, listed: Outcomes, default: Outcomes) -> None:
        self._first_literal, self.size = first_literal, int(first_literal[-1] - first_literal[-2])
        last_literals = reduce_rows(np.maximum, clauses.literals, clauses.start, 0)
        self.members = np.flatnonzero(last_literals >= first_literal[-2])  # the clauses that test it
        self.values = last_literals[self.members] - first_literal[-2]
        own = clauses.take(self.members)
        others = own.literals[own.literals < first_literal[-2]]
        self.rests = Clauses(starts_of(own.lengths - 1), others, own.constraint)  # which may be empty
        self._gains = listed.gain[self.members] - default.gain[own.constraint]
        self._violations = listed.forbidden[self.members].astype(np.int64) - default.forbidden[own.constraint]

    def completed(self, values: Integers) -> Int64s:
        true = np.zeros(self._first_literal[-1], bool)
        true[self._first_literal[:-2] + values[:-1]] = True
        holds = reduce_rows(np.logical_and, true[self.rests.literals], self.rests.start, True)
        gains, violations = np.zeros(self.size, self._gains.dtype), np.zeros(self.size, np.int64)
        np.add.at(gains, self.values[holds], self._gains[holds])
        np.add.at(violations, self.values[holds], self._violations[holds])
        candidates = np.flatnonzero(violations == violations.min())
        return np.append(values[:-1], candidates[gains[candidates].argmax()]).astype(np.int64)
