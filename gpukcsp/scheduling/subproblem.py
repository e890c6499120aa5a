"""A problem that tasks work on, with the way back to its parent. Subproblems can be chained."""

import math
from collections import deque

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.numbers import Number
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, Integers
from gpukcsp.scheduling.task import Found

NO_KEY = -(2**63)  # that of `best` until there is an answer


class Subproblem:
    """Keys, values and gains are in its own terms. A bound of −∞ says that every assignment has a violation.

    Tasks may read it on any thread. Only the scheduler changes it, or the pipeline between the scheduler's runs.
    A kind of subproblem overrides the four conversions at the end.
    """

    def __init__(self, landscape: Landscape, parent: "Subproblem | None" = None) -> None:
        self.landscape = landscape
        self.parent = parent
        self.best = Found(NO_KEY, np.zeros(landscape.problem.variable_count, np.int32))
        self.found_by = ""
        self.ceiling = landscape.ideal_key  # no assignment without violations has a higher key
        self.gain_bound: Number = math.inf  # proved here, or in a subproblem of this one
        self.bound_by = ""
        self.inherited_bound: Number = math.inf  # the parent's; it is approximate, and only guides the provers
        self.starts: list[Int32s] = []  # for the engines, best first
        self.offspring: deque[Int32s] = deque(maxlen=4 * costs.starts_to_keep(len(self.best.values)))
        self.recent: Int32s | None = None  # the latest offspring
        self._sent_answer, self._sent_bound = self.best, self.gain_bound
        self._parents_answer: Found | None = None  # the last that was taken over

    @property
    def is_feasible(self) -> bool:
        """Whether an assignment without violations is known."""
        return self.best.key >= self.landscape.feasible_floor

    @property
    def is_solved(self) -> bool:
        return self.best.key >= self.ceiling and self.is_feasible

    def offer(self, found: Found, method: str) -> bool:
        """Keep an assignment if it is the best so far, and return whether it is."""
        if found.key <= self.best.key:
            return False
        self.best, self.found_by = found, method
        return True

    def offer_values(self, values: Int32s, method: str) -> None:
        self.offer(Found(self.landscape.key(values), values), method)

    def lower_ceiling(self, key: int, method: str) -> None:
        self.ceiling = min(self.ceiling, key)
        gain_bound = self.landscape.ranking.gain_bound(key)
        self.tighten(-math.inf if gain_bound is None else gain_bound, method)

    def tighten(self, gain_bound: Number, method: str) -> None:
        if gain_bound < self.gain_bound:
            self.gain_bound, self.bound_by = gain_bound, method

    def add_offspring(self, best_first: list[Int32s]) -> None:
        if best_first:
            self.recent = best_first[0]
            self.offspring.extendleft(reversed(best_first))

    def exchange(self) -> None:
        """Carry a new answer and bound up to the whole problem, and bring down those that were found elsewhere."""
        if self.best is not self._sent_answer:
            self._sent_answer = self.best
            self._send_answer()
        if self.gain_bound < self._sent_bound:
            self._sent_bound = self.gain_bound
            self._send_bound()
        self._receive()

    def _send_answer(self) -> None:
        if self.parent is not None:
            before = self.parent.best
            self.parent.offer_values(self.widened(self.best.values), self.found_by)
            if self.parent.best is not before:
                self._parents_answer = self.parent.best

    def _send_bound(self) -> None:
        if self.parent is not None:
            self.parent.tighten(self.widened_bound(self.gain_bound), self.bound_by)

    def _receive(self) -> None:
        parent = self.parent
        if parent is None:
            return
        parent.exchange()
        self.inherited_bound = self.narrowed_bound(min(parent.gain_bound, parent.inherited_bound))
        if parent.best is not self._parents_answer and parent.best.key > NO_KEY:
            self._parents_answer = parent.best
            if (values := self.narrowed(parent.best.values)) is not None:
                self.offer_values(values, parent.found_by)

    def inherit_starts(self) -> None:
        """Start the engines from the best assignment, and from those of the parent's starts that lie in here."""
        self.exchange()
        narrowed = map(self.narrowed, self.parent.starts if self.parent else self.starts)
        distinct = {values.tobytes(): values for values in (self.best.values, *narrowed) if values is not None}
        self.starts = list(distinct.values())

    def narrowed(self, values: Integers) -> Int32s | None:
        """Convert an assignment of the parent. None if it lies outside this subproblem."""
        return values.astype(np.int32)

    def widened(self, values: Int32s) -> Int32s:
        """Convert an assignment to one of the parent."""
        return values

    def narrowed_bound(self, gain_bound: Number) -> Number:
        """Convert a bound of the parent. The result may be approximate."""
        return gain_bound

    def widened_bound(self, gain_bound: Number) -> Number:
        """Convert a bound to one that holds for the whole of the parent."""
        return gain_bound
