"""The best assignments and the best bound so far, which every stage feeds and any moment can read."""

import copy
import math
import threading
from typing import Literal

import numpy as np

from gpukcsp.arrays import Array
from gpukcsp.budget import clock
from gpukcsp.problem.model import Problem, Score
from gpukcsp.problem.numbers import Number, exact_total, sum_rounded_up
from gpukcsp.problem.ranking import Ranking
from gpukcsp.result import Record

_REAL_TOLERANCE = 1e-8


class Incumbent:
    def __init__(self, problem: Problem, keep: int, target: Number | None, began: float) -> None:
        self.problem, self._keep, self._target, self._began = problem, keep, target, began
        self._lock = threading.Lock()
        self.ranked: list[tuple[Score, Array]] = []
        self.history: list[Record] = []
        self.infeasible = not problem.satisfiable_alone.all()
        self.gain_bound: Number = problem.trivial_gain_bound
        self._lowest_gain = exact_total(problem.worst_gains)
        self._round_off = self._smallest_weight = 0.0
        self.tighten(self.gain_bound)
        self._note()

    def allow_round_off(self, ranking: Ranking) -> None:
        """With real weights a proof carries round-off, so `optimal` must hold up to that much."""
        if not self.problem.integral:
            self._round_off = 4 * float(ranking.scale.error)
            self._smallest_weight = float(
                np.abs(ranking.soft[ranking.soft != 0]).min(initial=2**62) * ranking.scale.unit
            )

    def offer(self, values: Array, score: Score | None = None) -> None:
        score = score or self.problem.score(values)
        with self._lock:
            before = self.best
            if not any(score == known and np.array_equal(values, other) for known, other in self.ranked):
                self.ranked = sorted([*self.ranked, (score, values)], key=lambda it: self.problem.order_of(it[0]))[
                    : self._keep
                ]
            if self.best != before:
                self._note()

    def tighten(self, gain_bound: Number | None) -> None:
        """Take a proved limit on the gain of feasible assignments; None proves that there are none."""
        with self._lock:
            if gain_bound is not None and gain_bound < self.gain_bound:
                self.gain_bound = math.floor(gain_bound) if self.problem.integral else gain_bound
                self._note()
            hopeless = self.gain_bound < self._lowest_gain or self.problem.over_cost_limit(self.gain_bound)
            self.infeasible |= gain_bound is None or hopeless

    def rescored(self, fallback: Array) -> "Incumbent":
        """A copy that no stage can reach, with every assignment scored again from scratch."""
        with self._lock:
            final = copy.copy(self)
            final._lock, final.history = threading.Lock(), list(self.history)
        scored = [(self.problem.score(values), values) for _, values in final.ranked]
        final.ranked = sorted(scored, key=lambda it: self.problem.order_of(it[0]))
        if not scored:
            final.offer(fallback)
        return final

    def _note(self) -> None:
        best, violations = self.best or (None, None)
        self.history.append(
            Record(seconds=clock.now() - self._began, best=best, hard_violations=violations, bound=self.bound)
        )

    @property
    def best(self) -> Score | None:
        return self.ranked[0][0] if self.ranked else None

    @property
    def bound(self) -> Number:
        """For an infeasible problem any number would do; this one also holds for assignments with violations."""
        problem = self.problem
        return problem.signed(sum_rounded_up(np.maximum(problem.best_gains, 0)) if self.infeasible else self.gain_bound)

    @property
    def status(self) -> Literal["optimal", "feasible", "infeasible", "unknown"]:
        best = self.best
        if best is None or best.hard_violations:
            return "infeasible" if self.infeasible else "unknown"
        gain = self.problem.signed(best.objective)
        tolerance = min(self._round_off, _REAL_TOLERANCE * max(abs(gain), self._smallest_weight))
        if not self.problem.integral:
            tolerance += 2 * math.ulp(gain)  # a score is rounded to the nearest float, and a bound upwards
        return "optimal" if self.gain_bound - gain <= tolerance else "feasible"

    def reason_to_stop(self) -> Literal["optimal", "target"] | None:
        best, problem = self.best, self.problem
        if self.status == "optimal":
            return "optimal"
        if best is None or best.hard_violations or self._target is None:
            return None
        return "target" if problem.signed(best.objective) >= problem.signed(self._target) else None
