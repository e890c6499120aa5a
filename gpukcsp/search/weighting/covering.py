"""The search for a cover: keep the cost just below the best, swap sets, and weigh the rows that stay uncovered."""

import itertools
from collections.abc import Generator

from gpukcsp.runtime import costs
from gpukcsp.scheduling.task import Step, Steps, TaskState
from gpukcsp.search.weighting.cover import Cover
from gpukcsp.search.weighting.cover_kernel import BEST_COST, swap
from gpukcsp.search.weighting.lagrangian import Lagrangian

_LEAD = 3  # sets
_CORE_SETS_PER_ROW = (10, 40)
_LARGEST_CORE = 0.5  # of the sets
_PRICING_SHARE = 0.25  # of the task's time, at most
_STEPS_OF_A_TURN, _STEPS_OF_THE_LEADER = 4, 24


def weighting_set_up_ticks(nogood_literals: int, literals: int) -> int:
    return 50_000 + 12 * nogood_literals + 10 * literals


def covering(cover: Cover, state: TaskState) -> Steps:
    """Walks on the cores and on all sets take turns. That which last improved the answer has the longest."""
    cores = yield from _cores(cover, state)
    walks = [_walk(each, state) for each in (*cores, cover)]
    leader = walks[0]
    for walk in itertools.cycle(walks):
        for step in itertools.islice(walk, _STEPS_OF_THE_LEADER if walk is leader else _STEPS_OF_A_TURN):
            if step.found is not None and step.found.key > state.best.key:
                leader = walk
            yield step


def _cores(cover: Cover, state: TaskState) -> Generator[Step, None, list[Cover]]:
    """Where there are many more sets than rows, few of them are of use."""
    if len(cover.model.row_start) > _LARGEST_CORE * len(cover.model.cost):
        return []
    lagrangian, ticks_left = Lagrangian(cover.model), _PRICING_SHARE * state.ticks_left
    while not lagrangian.has_converged and ticks_left > 0:
        ticks = lagrangian.ascend()
        ticks_left -= ticks
        yield Step(ticks)
    cores = map(lagrangian.core, _CORE_SETS_PER_ROW)
    return [cover.among(in_core) for in_core in cores if in_core.mean() <= _LARGEST_CORE]


def _walk(cover: Cover, state: TaskState) -> Steps:
    """One long walk, since the weights that it learns are its strength. It moves to a much better answer of others."""
    random, lead = state.kernel_random(), _LEAD * cover.model.cost.mean()
    while True:
        walk, own_key = cover.state_at(state.best.values), state.best.key
        yield Step(weighting_set_up_ticks(len(cover.model.sets), len(cover.model.cost)))
        while state.best.key <= own_key + lead:
            before = int(walk.counts[BEST_COST])
            ticks = swap(cover.model, walk, random, costs.STEP_TICKS)
            found = cover.found(walk.best, int(walk.counts[BEST_COST])) if walk.counts[BEST_COST] < before else None
            own_key = own_key if found is None else max(own_key, found.key)
            yield Step(ticks + costs.CALL_TICKS, found)
