"""The paper's relaxation in low-rank form, by L-BFGS on the feasible set.

X = (1 − η)·(UUᵀ + diag σ²) + η·I/d is exactly feasible. The learned σ puts slack where the rank falls short. The
even share η keeps the objective smooth, and falls level by level. Steps are in float32 as far as that holds the
share; the solution and the certificate are in float64.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpukcsp.errors import InputError, Warn
from gpukcsp.relaxation.paper.certificate import Certifier, Multipliers
from gpukcsp.relaxation.paper.lbfgs import History
from gpukcsp.relaxation.paper.manifold import Manifold
from gpukcsp.relaxation.paper.objective import Evaluation, Objective, clause_values
from gpukcsp.relaxation.paper.program import Program, Solution
from gpukcsp.relaxation.spectrum import random_starts, uses_whole_rank
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s, rounded_up
from gpukcsp.runtime.budget import Budget, Effort, OutOfTime, clock
from gpukcsp.runtime.limits import memory_budget, require_memory, surviving_lack_of_memory
from gpukcsp.runtime.threads import Pool

TOLERANCE = 2e-3  # the gap between value and bound at which a solve ends
# Multipliers fit the vectors, and are wild in the directions that a short rank leaves out. A large share tames them.
_SHORT_RANK_SHARE = 0.6
_COARSE_SHARES = (0.3, 0.1)  # these levels only lead the way: their value is too far off to be worth a certificate
_FINE_SHARES = (0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
_LEAST_SINGLE_SHARE = 1e-3  # in float32
_TIGHTENED_SHARE = 1e-3  # from here down, the gap is more the multipliers' fault than the level's
PLANNED_STEPS = 250  # the rank is chosen to leave time for this many
WANTED_RANK_PER_LITERAL = 0.3
SHORT_RANK = 2  # a rank is short while its square is below this many times the literals
LOW_RANK_CERTIFICATE_SHARE = 0.1  # one on the way may take this much
LOW_RANK_TIGHTENING_SHARE = 0.3
BYTES_PER_LOW_RANK_ENTRY = 220  # of the point: its copies, gradients and the history


def step_overhead_seconds(literals: int, rank: int, largest_domain: int) -> float:
    """One step's cost outside the clauses."""
    return 7e-4 + literals * rank * (4e-8 + largest_domain * 5e-10)


def low_rank_reserve_seconds(allowed: float, certificate: float, step: float) -> float:
    """Kept back for the solution in float64, and for the last certificates unless they would take most of the time."""
    return 3 * step + (0 if certificate > 0.6 * allowed else min(0.25 * allowed, 4 * certificate + 0.05 * allowed))


class _State(NamedTuple):
    point: Tensor
    share: float
    value: float
    gradient: Tensor
    evaluation: Evaluation


@dataclass
class _Climb:
    state: _State
    best: _State
    reserve: float  # seconds kept back for the last certificate
    certified: _State | None = None
    tame: _State | None = None  # the top of the level for a short rank

    def move_to(self, state: _State) -> None:
        self.state = state
        self.consider(state)

    def consider(self, state: _State) -> None:
        if state.value > self.best.value:
            self.best = state


def checked_rank(rank: int, largest_domain: int, literal_count: int) -> int:
    if rank < largest_domain:
        raise InputError(f"the rank must be at least the largest domain size, {largest_domain}, not {rank}")
    fits = int(memory_budget() / BYTES_PER_LOW_RANK_ENTRY / max(literal_count, 1))
    require_memory(BYTES_PER_LOW_RANK_ENTRY * float(literal_count) * rank, f"rank {rank}", f"use a --rank below {fits}")
    return rank


class LowRank:
    def __init__(self, program: Program, device: torch.device, pool: Pool, effort: Effort, seed: int) -> None:
        self.program, self.effort, problem = program, effort, program.problem
        self.objective = Objective(program, device, pool)
        self.manifold = Manifold(problem, device, pool)
        self.certifier = Certifier(program, random_starts(seed, problem.fingerprint))
        self.bound = self.certifier.simple_bound
        self.steps = 0
        self.pace = 1.0  # the device's time for a step, as a share of the model's
        self._random = np.random.default_rng(seed)
        self._even = self.objective.tensor(1.0 / problem.sizes[problem.variable_of])
        self._preconditioner = self.objective.tensor(1 / self.certifier.scales[problem.variable_of, None])

    def step_seconds(self, rank: int) -> float:
        problem = self.program.problem
        return self.objective.seconds(rank) + step_overhead_seconds(problem.literal_count, rank, problem.largest_domain)

    def measure_pace(self) -> None:
        """Time a step on this device. The first one also loads its kernels."""
        rank = self.affordable_rank(0, 0)
        point = self.random_point(rank)
        for _ in range(2):
            began = clock.now()
            self.evaluate(point, _COARSE_SHARES[0], self.effort.budget)
        self.pace = (clock.now() - began) / self.step_seconds(rank)

    def affordable_rank(self, wanted: float, steps: int) -> int:
        problem = self.program.problem
        least = max(problem.largest_domain, min(costs.USEFUL_RANK, problem.literal_count))
        most = min(
            wanted, problem.literal_count, memory_budget() / BYTES_PER_LOW_RANK_ENTRY / problem.literal_count / 2
        )
        rank = rounded_up(least, 8)
        while rank < most and steps * self.pace * self.step_seconds(rank + 8) < self.effort.left():
            rank += 8
        return min(rank, problem.literal_count)

    def solve(
        self, rank: int | None, report: Callable[[float], None], warn: Warn, ceiling: float = math.inf
    ) -> Solution:
        """Stop early once the value passes the gain `ceiling`, above which a bound is of no use."""
        problem, effort = self.program.problem, self.effort
        grows = rank is None
        rank = rank or self.affordable_rank(WANTED_RANK_PER_LITERAL * problem.literal_count, PLANNED_STEPS)
        checked_rank(rank, problem.largest_domain, problem.literal_count)
        shares = (_SHORT_RANK_SHARE,) * (rank**2 < SHORT_RANK * problem.literal_count) + _COARSE_SHARES + _FINE_SHARES
        # The first evaluation always runs to its end, so that there is something to return.
        first = self.evaluate(self.random_point(rank), shares[0], Budget())
        reserve = low_rank_reserve_seconds(effort.seconds, self.certifier.seconds, self.step_seconds(rank))
        climb = _Climb(first, first, reserve)
        with contextlib.suppress(OutOfTime), surviving_lack_of_memory("the relaxation", warn):
            for share in shares:
                if effort.left() <= climb.reserve:
                    break
                if share != climb.state.share:
                    point = climb.state.point if share >= _LEAST_SINGLE_SHARE else self._in_float64(climb.state.point)
                    climb.state = self.evaluate(point, share, effort.budget)
                climb.move_to(self.ascend(climb.state, climb.reserve))
                if self.program.scale.gain(climb.best.value) > ceiling:
                    return self.solution(climb.best, warn)
                if share == _SHORT_RANK_SHARE:
                    climb.tame = climb.state
                if share in _FINE_SHARES:
                    self._certify_and_widen(climb, grows, report)
                if self.bound - climb.best.value <= TOLERANCE * climb.best.value:
                    break
            if climb.state.share > _FINE_SHARES[0]:  # time ran out, and the point is often worth more at a fine level
                climb.consider(self.evaluate(climb.state.point, _FINE_SHARES[0], effort.budget))
        solution = self.solution(climb.best, warn)  # before the certificates, which may use up the time
        with surviving_lack_of_memory("the certificate", warn):
            self._certify_at_last(climb)
        return solution._replace(bound=self.program.scale.gain_bound(self.bound))

    def _certify_at_last(self, climb: _Climb) -> None:
        last = None if climb.certified is climb.state or climb.tame is climb.state else climb.state
        for state in (climb.tame, last):
            is_closed = self.bound - climb.best.value <= TOLERANCE * climb.best.value
            affordable = self.certifier.least_seconds < self.effort.left() + costs.ALWAYS_AFFORDABLE_SECONDS
            if state is not None and affordable and not (is_closed or self.effort.budget.stop.is_set()):
                self.certify(state, tighten=state is climb.state)

    def _in_float64(self, point: Tensor) -> Tensor:
        return point if point.dtype == torch.float64 else self.manifold.nearby(point.double())

    def _certify_and_widen(self, climb: _Climb, grows: bool, report: Callable[[float], None]) -> None:
        """While the gap looks like the rank's fault and there is time, raise the rank and climb on."""
        share = climb.state.share
        while self.certifier.seconds < LOW_RANK_CERTIFICATE_SHARE * self.effort.left():
            climb.certified = state = climb.state
            gap = self.certify(state, tighten=share <= _TIGHTENED_SHARE)
            report(self.program.scale.gain_bound(self.bound))
            rank = state.point.shape[1] - 1
            wider = self.affordable_rank(1.5 * rank, PLANNED_STEPS // 2) if grows else rank
            if gap < 5 * share + TOLERANCE or wider <= rank or not uses_whole_rank(_to_numpy(state.point[:, :-1])):
                return
            widened = self.evaluate(self._widened(state.point, wider), share, self.effort.budget)
            climb.move_to(self.ascend(widened, climb.reserve))

    def random_point(self, rank: int) -> Tensor:
        start = np.c_[self._random.standard_normal((len(self._even), rank)), np.full(len(self._even), rank**0.5)]
        return self.manifold.nearby(self.objective.tensor(start).float())

    def evaluate(self, point: Tensor, share: float, budget: Budget) -> _State:
        vectors, diagonal = self._factors(point, share)
        evaluation = self.objective(vectors, diagonal, budget)
        self.effort.spend(self.step_seconds(vectors.shape[1]))
        by_private = evaluation.diagonal * point[:, -1] * (2 * (1 - share))
        gradient = torch.cat([evaluation.pull * (2 * math.sqrt(1 - share)), by_private[:, None]], dim=1)
        return _State(point, share, float(evaluation.value), self.manifold.tangent(point, gradient), evaluation)

    def _factors(self, point: Tensor, share: float) -> tuple[Tensor, Tensor]:
        return point[:, :-1] * math.sqrt(1 - share), point[:, -1].square() * (1 - share) + share * self._even.to(
            point.dtype
        )

    def ascend(self, state: _State, reserve: float) -> _State:
        """Climb at one level until progress is small beside what the level itself costs."""
        history, values = History(self._preconditioner), [state.value]
        allowed = self.effort.left() - reserve
        with contextlib.suppress(OutOfTime):
            while allowed > 0:
                spent = 1 - (self.effort.left() - reserve) / max(allowed, 1e-9)
                trial = self._step_from(state, history) if spent < 1 else None
                if trial is None:
                    break
                history.add(trial.point - state.point, state.gradient - trial.gradient)
                state = trial
                values.append(state.value)
                self.steps += 1
                # A level that has had much of the time must be gaining fast to keep it.
                window, patience = (10, 0.01) if spent < 0.3 else (min(10, 2 + len(values) // 8), 0.1)
                gain = values[-1] - values[-1 - window] if len(values) > window else math.inf
                if gain < patience * state.share * state.value or len(values) > 2000:
                    break
        return state

    def _step_from(self, state: _State, history: History) -> _State | None:
        """A higher state along the next direction, found by backtracking; None if there is none."""
        direction = self.manifold.tangent(state.point, history.direction(state.gradient))
        slope = float(torch.dot(direction.flatten(), state.gradient.flatten()))
        if not slope > torch.finfo(direction.dtype).eps * state.value:
            return None
        longest_move = 0.5 * math.sqrt(self.program.problem.variable_count)
        length = min(1.0, longest_move / float(direction.norm()))
        for _ in range(12):
            point = self.manifold.nearby(torch.add(state.point, direction, alpha=length))
            trial = self.evaluate(point, state.share, self.effort.budget)
            if trial.value >= state.value + 1e-4 * length * slope:
                return trial
            parabola = slope * length / (2 * (slope * length - (trial.value - state.value)))
            length *= min(0.5, parabola) if parabola > 0.05 else 0.05
        return None

    def certify(self, state: _State, tighten: bool) -> float:
        """Lower the bound with this state's multipliers; return the relative gap that is left."""
        vectors, diagonal = map(_to_numpy, self._factors(state.point, state.share))
        mixes = [_to_numpy(mix) for mix in state.evaluation.mixes]
        multipliers = self.certifier.first_guess(vectors, diagonal, _to_numpy(state.evaluation.pull), mixes)
        self.prove(multipliers, state.value, tighten)
        return self.bound / state.value - 1

    def prove(self, multipliers: Multipliers, value: float, tighten: bool) -> None:
        accuracy = 0.25 * TOLERANCE * value
        self.bound = min(self.bound, self.certifier.bound(multipliers, accuracy, self.effort))
        if tighten and self.bound > (1 + TOLERANCE) * value:
            tighter = self.certifier.tightened(
                multipliers, (1 + 0.9 * TOLERANCE) * value, self.effort, LOW_RANK_TIGHTENING_SHARE
            )
            if tighter is not multipliers:
                self.bound = min(self.bound, self.certifier.bound(tighter, accuracy, self.effort))

    def _widened(self, point: Tensor, rank: int) -> Tensor:
        noise = self._random.standard_normal((len(point), rank + 1 - point.shape[1]))
        extra = self.objective.tensor(noise * 0.1 / math.sqrt(noise.shape[1])) * self._even.sqrt()[:, None]
        return self.manifold.nearby(torch.cat([point[:, :-1], extra.to(point.dtype), point[:, -1:]], dim=1))

    def solution(self, state: _State, warn: Warn = lambda _: None) -> Solution:
        if state.point.dtype != torch.float64:
            state = state._replace(point=self._in_float64(state.point))
            with surviving_lack_of_memory("valuing the vectors in float64", warn):
                state = self.evaluate(state.point, state.share, Budget())
        vectors, diagonal = map(_to_numpy, self._factors(state.point, state.share))
        values = clause_values(self.program, state.evaluation)
        value, bound = self.program.scale.gain(state.value), self.program.scale.gain_bound(self.bound)
        return Solution(vectors, np.sqrt(diagonal), values, value, bound)


def _to_numpy(tensor: Tensor) -> Float64s:
    return tensor.cpu().numpy().astype(np.float64, copy=False)
