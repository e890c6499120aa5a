"""The best assignments and the best bound so far, which every stage feeds and any moment can read."""

import contextlib
import copy
import logging
import math
import sys
import threading
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from typing import Literal

import numpy as np

from gpukcsp.layouts.network import LOSS_BITS
from gpukcsp.problem.fixing import UNSET
from gpukcsp.problem.leaders import Leaders
from gpukcsp.problem.model import Problem, Score
from gpukcsp.problem.numbers import Number, sum_rounded_up
from gpukcsp.problem.ranking import Ranking
from gpukcsp.runtime.arrays import Int32s, Int64s, Integers
from gpukcsp.runtime.budget import clock
from gpukcsp.solving.result import BoundBy, Record

log = logging.getLogger("gpukcsp")

_REAL_TOLERANCE = 1e-8
_KIND_OF_PROOF: dict[str, BoundBy] = {  # any other method is an engine, and proves by search
    "trivial": "trivial",
    "presolve": "presolve",
    "sdp": "sdp",
    "free_shift": "shifting",
    "shifting": "shifting",
    "linear": "shifting",
    "buckets": "buckets",
    "sat": "sat",
    "cores": "sat",
    "highs": "highs",
}


class Incumbent:
    def __init__(
        self,
        problem: Problem,
        keep: int,
        target: Number | None,
        began: float,
        wanted_gap: float | None = None,
        initial: Int64s | None = None,
    ) -> None:
        """initial: value indices, or UNSET. Of equally good answers, the one that changes fewer of them leads."""
        self.problem = problem
        self.initial = initial
        self._target = target
        self._wanted_gap = wanted_gap
        self._began = began
        self._lock = threading.Lock()
        self.best: Score | None = None
        self._best_merit: tuple[int, Number, int] | None = None
        self._leaders = Leaders[tuple[int, Number, int]](keep)  # by fewest violations, gain, and fewest changes
        self.lacks_no_answer = False  # proved: no other assignment without violations belongs among those kept
        self.history: list[Record] = []
        self.infeasible = not problem.satisfiable_alone.all()
        self.gain_bound: Number = problem.trivial_gain_bound
        self.found_by = self._proved_by = "trivial"
        self.better_answers, self.better_bounds = Counter[str](), Counter[str]()  # by method
        self._lowest_gain = problem.lowest_gain
        self._round_off = self._smallest_weight = 0.0
        self.tighten(self.gain_bound, "trivial")
        self._note()

    def allow_round_off(self, ranking: Ranking) -> None:
        """With real weights a proof carries round-off, so `optimal` must hold up to that much."""
        if not self.problem.integral:
            self._round_off = 4 * float(ranking.scale.error) + self._fixed_point_error()
            problem = self.problem
            sizes = np.abs(
                np.concatenate([problem.listed.gain, problem.default.gain, problem.sums.losses.astype(float)])
            )
            self._smallest_weight = float(sizes[sizes > 0].min(initial=1))

    def _fixed_point_error(self) -> float:
        """The provers round each constraint's costs down."""
        spread = float(self.problem.trivial_gain_bound - self._lowest_gain)
        return math.ldexp(8 * self.problem.constraint_count * spread, -LOSS_BITS)

    def offer(self, values: Integers, method: str, score: Score | None = None) -> bool:
        """A score that comes from a key is trusted only while one answer is kept, which is scored again at the end."""
        if self.problem.hidden is not None:
            values, score = self.problem.hidden.completed(values), None
        if score is None or self._leaders.count > 1:
            score = self.problem.score(values)
        return self.take([values], [score], method)

    def take(self, rows: Iterable[Integers], scores: Iterable[Score], method: str) -> bool:
        """Take assignments that were scored exactly, and return whether any was kept."""
        problem, kept = self.problem, False
        with self._lock:
            for values, score in zip(rows, scores, strict=True):
                merit = (-score.hard_violations, problem.signed(score.objective), -self.changes_in(values))
                kept |= self._leaders.add(merit, values)
                if self._best_merit is not None and merit <= self._best_merit:
                    continue
                is_tie = self._best_merit is not None and merit[:2] == self._best_merit[:2]
                self._best_merit, self.best, self.found_by = merit, score, method
                self.better_answers[method] += 1
                if is_tie:
                    log.info("%s finds as good an answer with %s change(s)", method, -merit[2])
                else:
                    self._note()
                    violations = f", with {score.hard_violations} hard violations" * bool(score.hard_violations)
                    log.info("%s improves the answer to %s%s", method, score.objective, violations)
        return kept

    def changes_in(self, values: Integers) -> int:
        """The number of variables that differ from `initial`."""
        return 0 if self.initial is None else int(np.count_nonzero((values != self.initial) & (self.initial != UNSET)))

    @property
    def last_feasible_gain(self) -> Number | None:
        """The gain of the last answer, if as many are kept as were asked for and none has violations."""
        with self._lock:
            merit = self._leaders.merit_to_beat
        return None if merit is None or merit[0] else merit[1]

    def make_sure_of_an_answer(self) -> None:
        if self.best is None:
            self.offer(np.zeros(self.problem.variable_count, np.int64), "trivial")

    def ranked(self, count: int | None = None) -> list[tuple[Score, Int32s]]:
        with self._lock:
            leaders = self._leaders.best_first(count)
        return [(Score(self.problem.signed(merit[1]), -merit[0]), values) for merit, values in leaders]

    def tighten(self, gain_bound: Number | None, method: str) -> None:
        """Take a proved limit on the gain of feasible assignments; None proves that there are none."""
        if gain_bound is not None:
            gain_bound = self.problem.rounded_bound(gain_bound)
        with self._lock:
            if self.infeasible:
                return
            is_first = not self.better_bounds  # the trivial bound, which may itself show that nothing is feasible
            if gain_bound is not None and gain_bound >= self.gain_bound and not is_first:
                return
            self._proved_by = method
            self.better_bounds[method] += 1
            if gain_bound is not None and gain_bound < self.gain_bound:
                self.gain_bound = gain_bound
                self._note()
                log.info("%s improves the bound to %s", method, self.bound)
            hopeless = self.gain_bound < self._lowest_gain or self.problem.over_cost_limit(self.gain_bound)
            self.infeasible = gain_bound is None or hopeless
            if self.infeasible:
                log.info("%s proves that the hard constraints cannot all hold", method)

    def bound_the_rest(self, gain_bound: Number | None, method: str) -> None:
        """Take a limit, as `tighten` does, that holds for all assignments but those that were scored and taken."""
        gain, last = self.standing()[0], self.last_feasible_gain
        if gain is not None and not self.problem.integral:
            gain = math.nextafter(gain, math.inf)  # a score is rounded to the nearest float
        self.tighten(max((it for it in (gain, gain_bound) if it is not None), default=None), method)
        if gain_bound is None or self.problem.over_cost_limit(gain_bound):
            self.lacks_no_answer = True
        elif last is not None:
            self.lacks_no_answer |= self._meets(last, self.problem.rounded_bound(gain_bound))

    @property
    def bound_by(self) -> BoundBy:
        return _KIND_OF_PROOF.get(self._proved_by, "search")

    @property
    def improvements(self) -> int:
        """How often the answer or the bound has improved."""
        return len(self.history) + self.infeasible

    def proof(self) -> tuple[Number | None, str]:
        """Return the bound and its method, as `tighten` takes them."""
        with self._lock:
            return None if self.infeasible else self.gain_bound, self._proved_by

    def standing(self) -> tuple[Number | None, Number]:
        """The best gain without violations, and the bound on it, which is −∞ if there can be none."""
        best = self.best
        gain = None if best is None or best.hard_violations else self.problem.signed(best.objective)
        return gain, -math.inf if self.infeasible else self.gain_bound

    def snapshot(self) -> "Incumbent":
        """A copy to read, whose best score and bound are of one moment."""
        with self._lock:
            return copy.copy(self)

    def final(self) -> tuple["Incumbent", list[tuple[Score, Int32s]]]:
        """A copy that no stage can reach, and its answers, with the best one scored again from scratch."""
        with self._lock:
            final = copy.copy(self)
            final._lock, final.history, final._leaders = threading.Lock(), list(self.history), self._leaders.copy()
            final.better_answers, final.better_bounds = self.better_answers.copy(), self.better_bounds.copy()
        final.make_sure_of_an_answer()
        ranked = final.ranked()
        with contextlib.suppress(MemoryError):
            final.best = self.problem.score(ranked[0][1])
            ranked[0] = (final.best, ranked[0][1])
        return final, ranked

    def _note(self) -> None:
        best, violations = self.best or (None, None)
        self.history.append(
            Record(seconds=clock.now() - self._began, best=best, hard_violations=violations, bound=self.bound)
        )

    @property
    def bound(self) -> Number:
        """For an infeasible problem any number would do; this one also holds for assignments with violations."""
        if self.infeasible:
            return self.problem.signed(sum_rounded_up(np.maximum(self.problem.best_gains, 0)))
        return self.problem.signed(self.gain_bound)

    @property
    def gap(self) -> float | None:
        gain, gain_bound = self.standing()[0], self.gain_bound
        if gain is None or (gain == 0 and gain_bound != 0):
            return None
        ratio = abs((Fraction(gain_bound) - Fraction(gain)) / Fraction(gain or 1))
        return float(ratio) if ratio < sys.float_info.max else sys.float_info.max

    @property
    def status(self) -> Literal["optimal", "feasible", "infeasible", "unknown"]:
        best = self.best
        if best is None or best.hard_violations:
            return "infeasible" if self.infeasible else "unknown"
        return "optimal" if self._meets(self.problem.signed(best.objective), self.gain_bound) else "feasible"

    @property
    def top_is_exact(self) -> bool:
        last = self.last_feasible_gain
        return self.lacks_no_answer or (last is not None and self._meets(last, self.gain_bound))

    def _meets(self, gain: Number, gain_bound: Number) -> bool:
        tolerance = min(self._round_off, _REAL_TOLERANCE * max(abs(gain), self._smallest_weight))
        if not self.problem.integral:
            tolerance += 2 * math.ulp(gain)  # a score is rounded to the nearest float, and a bound upwards
        return gain_bound - gain <= tolerance

    def reason_to_stop(self) -> Literal["optimal", "target", "gap"] | None:
        if self.status == "optimal":
            return "optimal"
        gain, _ = self.standing()
        if gain is not None and self._target is not None and gain >= self.problem.signed(self._target):
            return "target"
        gap = None if self._wanted_gap is None else self.gap
        return "gap" if gap is not None and self._wanted_gap is not None and gap <= self._wanted_gap else None
