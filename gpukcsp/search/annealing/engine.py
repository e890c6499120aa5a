"""Simulated annealing of one walker from the given starts, in ever longer runs."""

import itertools

import numpy as np

from gpukcsp.runtime import costs
from gpukcsp.scheduling.task import Step, Steps, TaskState
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.annealing.walker import Walker

_DRAWS = 2**14
_GENTLE_RUNS = 4  # cool enough to stay in the basin that rounding found
_STAGES = 40


def walker_sweep_ticks(literals: int) -> int:
    return 4 * literals + 100


def annealing(moves: Moves, state: TaskState) -> Steps:
    problem, random = moves.landscape.problem, state.random
    draws, sweep_ticks = random.exponential(size=_DRAWS), walker_sweep_ticks(problem.literal_count)
    planned, record = 30.0 * sweep_ticks + 2 * moves.set_up_ticks, None
    for run in itertools.count():
        walker = Walker(moves, state.next_start(), state.kernel_random(), draws)
        yield Step(moves.set_up_ticks)
        yield from descend(walker, sweep_ticks)
        gaps = walker.gaps()
        if run < _GENTLE_RUNS:
            hot, cold = gaps.mean * 0.2, min(gaps.small / 8, gaps.mean * 0.05)
        else:
            hot = gaps.mean * 2 ** random.uniform(-2, 0.5)
            cold = min(gaps.small / 8, hot / 3)
        if problem.has_hard:
            penalty = hot * 2 ** random.uniform(1, 4)
            walker.soften(penalty, least_penalty=cold, drift=float(random.choice([0.001, 0.01, 0.1])))
        yield from _cool(walker, state, hot, cold, np.inf if state.is_last_run(planned) else planned, sweep_ticks)
        walker.harden()
        yield from descend(walker, sweep_ticks)
        state.leave_offspring([walker.best().values])
        if run >= _GENTLE_RUNS - 1 and walker.best_key != record:  # meeting the record again says runs are long enough
            planned *= 1.3
        planned = min(planned, max(state.ticks_left, 30 * sweep_ticks))
        record = walker.best_key if record is None else max(record, walker.best_key)


def descend(walker: Walker, sweep_ticks: int) -> Steps:
    unimproved = 0
    while unimproved < sweep_ticks:
        before = walker.key
        spent = walker.walk(0.0, min(costs.STEP_TICKS, 2 * sweep_ticks))
        unimproved = 0 if walker.key > before else unimproved + spent
        yield Step(spent + costs.CALL_TICKS, walker.best())


def _cool(walker: Walker, state: TaskState, hot: float, cold: float, planned: float, sweep_ticks: int) -> Steps:
    began, spent, reported = state.progress, 0, walker.best_key
    while (done := max(spent / planned, state.share_done_since(began))) < 1:
        # Geometric over a wide range of weights; over a narrow one, closer to linear, which lingers where it matters.
        geometric, linear = hot * (cold / hot) ** done, hot + (cold - hot) * done
        temperature = linear if hot < 15 * cold else geometric
        stage_ticks = int(min(costs.STEP_TICKS, max(sweep_ticks, planned / _STAGES)))
        ticks = walker.walk(temperature, stage_ticks) + costs.CALL_TICKS
        spent += ticks
        yield Step(ticks, walker.best() if walker.best_key > reported else None)
        reported = walker.best_key
