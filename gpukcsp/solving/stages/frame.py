"""The problem that polish and the provers work on: the presolved one, or the whole. Here is the way back from it."""

import math
from fractions import Fraction

import numpy as np

from gpukcsp.errors import Warn
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.presolve.presolved import Presolved
from gpukcsp.presolve.values import Infeasible
from gpukcsp.problem.model import Score
from gpukcsp.problem.numbers import Number
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s, Int32s, Integers
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.scheduling.task import Found
from gpukcsp.search.weighting.cover import Cover
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.result import BoundBy
from gpukcsp.solving.stages.scoring import score_by_key


class Frame:
    """The whole problem. Values, scores and gains that pass through a frame are in its own landscape's terms."""

    def __init__(self, whole: Landscape, incumbent: Incumbent) -> None:
        self.landscape = self.whole = whole
        self.incumbent = incumbent

    def narrowed(self, values: Integers) -> Int32s:
        return values.astype(np.int32)

    def widened_beliefs(self, beliefs: Float64s) -> Float64s:
        return beliefs

    def offer(self, values: Integers, score: Score | None = None) -> None:
        self.incumbent.offer(values, score)

    def offer_found(self, found: Found) -> None:
        self.offer(found.values, score_by_key(self.landscape.problem, self.landscape.ranking, found.values, found.key))

    def tighten(self, gain_bound: Number | None, by: BoundBy) -> None:
        self.incumbent.tighten(gain_bound, by)

    def standing(self) -> tuple[Number | None, Number]:
        return self.incumbent.standing()

    def best_values(self) -> Int32s:
        """Only once there is an answer."""
        return self.narrowed(self.incumbent.ranked(1)[0][1])

    def best(self) -> Found:
        """Only once there is an answer without violations."""
        (score, values), ranking = self.incumbent.ranked(1)[0], self.whole.ranking
        if self.landscape is self.whole and ranking.exact:
            return Found(ranking.feasible_key(int(self.whole.problem.signed(score.objective))), values)
        values = self.narrowed(values)
        return Found(self.landscape.key(values), values)


class PresolvedFrame(Frame):
    def __init__(self, whole: Landscape, incumbent: Incumbent, presolved: Presolved) -> None:
        super().__init__(whole, incumbent)
        self._presolved, self.landscape = presolved, Landscape(presolved.problem, rank(presolved.problem))

    def narrowed(self, values: Integers) -> Int32s:
        return self._presolved.narrowed(values)

    def widened_beliefs(self, beliefs: Float64s) -> Float64s:
        return self._presolved.widened_beliefs(beliefs)

    def offer(self, values: Integers, score: Score | None = None) -> None:
        problem, ranking, wide = self.whole.problem, self.whole.ranking, self._presolved.widened(values)
        if score is None or score.hard_violations:
            self.incumbent.offer(wide)
        else:
            self.incumbent.offer(wide, score_by_key(problem, ranking, wide, ranking.key(int(score.objective), 0)))

    def tighten(self, gain_bound: Number | None, by: BoundBy) -> None:
        self.incumbent.tighten(None if gain_bound is None else self.whole.ranking.most_gain(math.floor(gain_bound)), by)

    def standing(self) -> tuple[Number | None, Number]:
        gain, gain_bound = self.incumbent.standing()
        return None if gain is None else self._in_units(gain), self._in_units(gain_bound)

    def _in_units(self, gain: Number) -> Number:
        """Roughly, unless the ranking is exact."""
        scale = self.whole.ranking.scale
        return gain if gain == -math.inf else round((Fraction(gain) - Fraction(scale.offset)) / Fraction(scale.unit))


def presolved_frame(whole: Landscape, incumbent: Incumbent, budget: Budget, warn: Warn) -> Frame:
    """The whole, if presolve gains little. It keeps one optimum, and so is of no use for a list of the best."""
    problem, effort = whole.problem, Effort(budget.share(costs.PRESOLVE_SHARE), costs.UNTIMED_PRESOLVE_SECONDS)
    if incumbent.infeasible or costs.presolve_step_seconds(len(problem.clauses.literals)) > effort.left():
        return Frame(whole, incumbent)
    try:
        with surviving_lack_of_memory("presolve", warn):
            presolved = Presolved(problem, whole.ranking)
            presolved.shrink(effort, keeps_clauses=Cover.of(whole) is not None)
            smaller = presolved.problem
            if smaller.literal_count < (1 - costs.LEAST_PRESOLVE_GAIN) * problem.literal_count:
                frame = PresolvedFrame(whole, incumbent, presolved)
                frame.tighten(smaller.trivial_gain_bound if smaller.satisfiable_alone.all() else None, "presolve")
                if not smaller.variable_count:
                    frame.offer(np.zeros(0, np.int32))
                return Frame(whole, incumbent) if incumbent.infeasible else frame
    except Infeasible:
        incumbent.tighten(None, "presolve")
    return Frame(whole, incumbent)
