"""Annealing by clause moves from the best answer, in ever longer runs.

The temperature at which a packing melts depends on how its conjunctions overlap. So the schedule sets how much of the
kept weight a sweep may lose, and the temperature follows by feedback.
"""

import numpy as np

from gpukcsp.runtime import costs
from gpukcsp.scheduling.task import Step, Steps, TaskState
from gpukcsp.search.annealing.engine import descend
from gpukcsp.search.clauses.walker import ClauseModel, ClauseWalker, typical

_DRAWS = 2**14
_FIRST_LOSS_RATE, _LAST_LOSS_RATE = 0.06, 0.0015
_FIRST_TEMPERATURE, _HIGHEST_TEMPERATURE = 0.2, 1.0  # times the typical worth of a kept conjunction
_STAGES = 200
_FIRST_RUN_SWEEPS = 30
_RUN_GROWTH = 3


def clause_moves(model: ClauseModel, state: TaskState) -> Steps:
    landscape, random = model.landscape, state.random
    # Logistic noise takes a tie half of the time. If it always did, a sweep would undo its own swaps.
    draws, planned = random.logistic(size=_DRAWS), float(_FIRST_RUN_SWEEPS * model.sweep_ticks)
    typical_weight = typical(np.abs(landscape.ranking.soft[landscape.ranking.soft != 0]))
    while True:
        walker = ClauseWalker(model, state.best.values.copy(), state.kernel_random(), draws)
        yield Step(model.others.set_up_ticks + model.scoring_ticks)
        yield from descend(walker, model.sweep_ticks)
        scale = max(walker.typical_soft_weight(), typical_weight, 1.0)
        if landscape.problem.has_hard:
            penalty, drift = scale * 2 ** random.uniform(0, 2), float(random.choice([0.001, 0.01]))
            walker.soften(penalty, least_penalty=scale / 4, drift=drift)
        yield from _cool(walker, model, state, scale, np.inf if state.is_last_run(planned) else planned)
        walker.harden()
        yield from descend(walker, model.sweep_ticks)
        state.leave_offspring([walker.best().values])
        planned = min(_RUN_GROWTH * planned, max(state.ticks_left, _FIRST_RUN_SWEEPS * model.sweep_ticks))


def _cool(walker: ClauseWalker, model: ClauseModel, state: TaskState, scale: float, planned: float) -> Steps:
    """`scale` stands in for the typical worth while nothing of worth is kept."""
    began, spent, reported, temperature = state.progress, 0, walker.best_key, _FIRST_TEMPERATURE
    stage_ticks = int(np.clip(min(planned, state.ticks_left) / _STAGES, 4 * costs.CALL_TICKS, costs.STEP_TICKS))
    while (done := max(spent / planned, state.share_done_since(began))) < 1:
        worth = walker.typical_worth if walker.typical_worth > 0 else scale
        ticks = walker.walk(temperature * worth, stage_ticks) + costs.CALL_TICKS
        wanted_rate = _FIRST_LOSS_RATE * (_LAST_LOSS_RATE / _FIRST_LOSS_RATE) ** done
        temperature = min(temperature * _correction(walker.loss_rate() / wanted_rate), _HIGHEST_TEMPERATURE)
        found = None
        if walker.best_key > max(reported, state.best.key):
            found, reported, ticks = walker.best(), walker.best_key, ticks + model.scoring_ticks
        spent += ticks
        yield Step(ticks, found)


def _correction(excess: float) -> float:
    """For the temperature, where sweeps lose this many times the wanted rate. The rate is about its fifth power."""
    return min(max(excess, 0.6), 3.0) ** -0.1
