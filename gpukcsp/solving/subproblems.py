"""The kinds of subproblem in a solve: the whole, the presolved problem, its components, and its pruned form."""

import math
from fractions import Fraction

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.presolve.components import Part
from gpukcsp.presolve.presolved import Presolved
from gpukcsp.problem.model import Problem, Score
from gpukcsp.problem.numbers import Number
from gpukcsp.problem.ranking import rank, score_by_key
from gpukcsp.problem.restriction import Restriction
from gpukcsp.runtime.arrays import Bools, Int32s, Integers
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.solving.incumbent import Incumbent


def _landscape_of(problem: Problem) -> Landscape:
    return Landscape(problem, rank(problem))


class WholeProblem(Subproblem):
    """The end of every chain: it trades with the incumbent.

    Without polish the answer must be a drawn sample, so `sends_answers` keeps back those that provers come upon.
    """

    def __init__(self, problem: Problem, incumbent: Incumbent, sends_answers: bool) -> None:
        """problem: the incumbent's, or a form of it with the same scores."""
        super().__init__(_landscape_of(problem))
        incumbent.allow_round_off(self.landscape.ranking)
        self.incumbent = incumbent
        self._sends_answers = sends_answers
        self._received: Score | None = None

    def _send_answer(self) -> None:
        if self._sends_answers:
            (key, values), landscape = self.best, self.landscape
            self.incumbent.offer(values, self.found_by, score_by_key(landscape.problem, landscape.ranking, values, key))

    def _send_bound(self) -> None:
        self.incumbent.tighten(None if self.gain_bound == -math.inf else self.gain_bound, self.bound_by)

    def _receive(self) -> None:
        incumbent = self.incumbent
        self.inherited_bound = incumbent.standing()[1]
        if incumbent.best is not self._received:
            self._received = incumbent.best
            self.offer_values(incumbent.ranked(1)[0][1].astype(np.int32), incumbent.found_by)
            self._sent_answer = self.best


class OtherForm(Subproblem):
    """The same assignments with the same scores: with tables in place of its parent's sums, or the reverse."""

    def __init__(self, parent: Subproblem, problem: Problem) -> None:
        super().__init__(_landscape_of(problem), parent)


class PresolvedProblem(Subproblem):
    """Its gains are the soft units of its parent. It keeps one optimum, and so is of no use for a list of the best."""

    def __init__(self, parent: Subproblem, presolved: Presolved) -> None:
        super().__init__(_landscape_of(presolved.problem), parent)
        self.presolved = presolved
        self._parents_ranking = parent.landscape.ranking

    def narrowed(self, values: Integers) -> Int32s:
        return self.presolved.narrowed(values)

    def widened(self, values: Int32s) -> Int32s:
        return self.presolved.widened(values)

    def narrowed_bound(self, gain_bound: Number) -> Number:
        if gain_bound in (math.inf, -math.inf):
            return gain_bound
        scale = self._parents_ranking.scale
        return round((Fraction(gain_bound) - Fraction(scale.offset)) / Fraction(scale.unit))

    def widened_bound(self, gain_bound: Number) -> Number:
        return gain_bound if gain_bound == -math.inf else self._parents_ranking.most_gain(math.floor(gain_bound))


class PrunedProblem(Subproblem):
    """Only the literals that could be part of an assignment better than the parent's best, whose own are all alive."""

    def __init__(self, parent: Subproblem, alive: Bools) -> None:
        self._restriction = Restriction(parent.landscape.problem, alive)
        super().__init__(_landscape_of(self._restriction.problem), parent)
        outside_bound = parent.landscape.ranking.gain_bound(parent.best.key)
        assert outside_bound is not None
        self._outside_bound = outside_bound

    def narrowed(self, values: Integers) -> Int32s | None:
        return self._restriction.narrowed(values)

    def widened(self, values: Int32s) -> Int32s:
        return self._restriction.widened(values)

    def widened_bound(self, gain_bound: Number) -> Number:
        return max(gain_bound, self._outside_bound)


class Component(Subproblem):
    """A part that shares no constraint with its siblings, so that their answers and their bounds add up."""

    def __init__(self, parent: Subproblem, part: Part, siblings: list["Component"]) -> None:
        super().__init__(_landscape_of(part.problem), parent)
        self.size = len(part.problem.clauses.literals) + 1
        self._whole = parent
        self._variables = part.variables
        self._siblings = siblings
        self.lower_ceiling(self.ceiling, "search")

    def narrowed(self, values: Integers) -> Int32s:
        return values[self._variables].astype(np.int32)

    def widened(self, values: Int32s) -> Int32s:
        wide = self._whole.best.values.copy()
        wide[self._variables] = values
        return wide

    def narrowed_bound(self, gain_bound: Number) -> Number:
        return math.inf

    def widened_bound(self, gain_bound: Number) -> Number:
        bounds = [sibling.gain_bound for sibling in self._siblings]
        if -math.inf in bounds:
            return -math.inf
        total = sum(map(Fraction, bounds))
        return math.floor(total) if self._whole.landscape.problem.integral else math.nextafter(float(total), math.inf)


def components_of(parent: Subproblem, parts: list[Part]) -> list[Component]:
    components: list[Component] = []
    for part in parts:
        components.append(Component(parent, part, components))
    return components
