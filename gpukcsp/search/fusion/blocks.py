"""The searches that feed the fusion of spins with parents."""

import itertools

import numpy as np

from gpukcsp.layouts.spins import SpinGraph
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.scheduling.task import Found, Steps, TaskState
from gpukcsp.search.fusion.fuser import MOST_PARENTS, Fuser, Parent
from gpukcsp.search.heat import Gaps
from gpukcsp.search.population.cooling import gaps_near
from gpukcsp.search.population.noise import LANES
from gpukcsp.search.population.walkers import Sweeper

_RUN_SWEEPS = 400  # of the runs that make parents when the annealers have left none
_FINAL_EVERY = 8  # turns, the tournament's leaders meet the best of all
_LEVELS = 32
_FIRST_POOL, _IDLE_GENERATIONS = 28, 8
_FOUNDER_SWEEPS, _FOUNDER_HEAT = 1200, 2.2  # so hot that the hubs still move
_CHILD_SHARE, _CHILD_HEAT = 0.2, 0.35  # the share is of the founders' sweeps
_LEADERS_CLAIM = 4
_CYCLE_SWEEPS, _CYCLE_HEATS = 600, (0.3, 0.6)  # of the temperature at which a run on blocks begins


def block_fusion(graph: SpinGraph, has_hubs: bool, sweeper: Sweeper, state: TaskState) -> Steps:
    """The tournament and thermal cycling share the time. That which last improved the answer gets more of it.

    With hubs, breeding takes the tournament's place. It gains only in the long run, so it always gets more.
    """
    model = sweeper.model
    in_model = gaps_near(sweeper, state.best.values, int(state.random.integers(2**63)))
    gaps = Gaps(in_model.mean / model.scale, in_model.small / model.scale)
    searches = [
        search(graph, sweeper, Fuser(graph, gaps, state), state)
        for search in (_breeding if has_hubs else _tournament, _thermal_cycling)
    ]
    work, leader = [0.0, 0.0], 0
    while True:
        turn = int(work[1] < work[0])
        step = next(searches[turn])
        work[turn] += step.ticks / (_LEADERS_CLAIM if turn == leader else 1)
        if step.found is not None and step.found.key > state.best.key:
            leader = 0 if has_hubs else turn
        yield step


def _breeding(graph: SpinGraph, sweeper: Sweeper, fuser: Fuser, state: TaskState) -> Steps:
    """A genetic search whose children are annealed. It settles the hubs, which freeze early and never move again.

    Unrelated answers differ in so many hubs that they share no useful blocks. A child of two keeps what they agree on.
    """
    degrees, size = np.diff(graph.links.start), _FIRST_POOL
    while True:
        sweeps = int(min(_FOUNDER_SWEEPS, 1 + state.ticks_left / sweeper.sweep_ticks(LANES) / 8))
        children = yield from fuser.anneal(sweeper, sweeps, size, heat=_FOUNDER_HEAT)
        pool, idle = list[Found](), 0
        while idle < _IDLE_GENERATIONS:
            newcomers = [Found(graph.key(values), values) for values in children]
            idle = 0 if not pool or newcomers[0].key > pool[0].key else idle + 1
            pool = sorted(newcomers + pool, key=lambda found: -found.key)[:size]
            yield fuser.step((yield from fuser.fuse(graph, pool[:MOST_PARENTS], 0)))
            crossed = _crossed(np.array([found.values for found in pool]), degrees, state.random)
            children = yield from fuser.anneal(sweeper, 1 + int(_CHILD_SHARE * sweeps), size, crossed, _CHILD_HEAT)
        size = min(LANES, size + size // 2)


def _crossed(pool: Int32s, degrees: Int64s, random: np.random.Generator) -> Int32s:
    """Uniform crossover of random pairs. A cut and its mirror image are the same, so the nearer of the two is taken."""
    first = random.integers(len(pool), size=LANES)
    one, other = pool[first], pool[(first + random.integers(1, max(len(pool), 2), LANES)) % len(pool)]
    differs = one != other
    differs ^= (2 * (differs @ degrees) > degrees.sum())[:, None]
    crossed: Int32s = one ^ (differs & random.integers(2, size=one.shape, dtype=bool))
    return crossed


def _thermal_cycling(graph: SpinGraph, sweeper: Sweeper, fuser: Fuser, state: TaskState) -> Steps:
    """Warm copies of the best answer, cool them, and fuse them with it. Hubs and strong clusters stay frozen."""
    own = state.best
    while True:
        own = max(own, state.best, key=lambda found: found.key)
        sweeps = int(min(_CYCLE_SWEEPS, 1 + state.ticks_left / sweeper.sweep_ticks(LANES) / 4))
        copies = yield from fuser.anneal(
            sweeper, sweeps, MOST_PARENTS - 1, own.values[None], state.random.uniform(*_CYCLE_HEATS)
        )
        own = yield from fuser.fuse(graph, [*(Found(graph.key(values), values) for values in copies), own], 0)
        yield fuser.step(own)


def _tournament(graph: SpinGraph, sweeper: Sweeper, fuser: Fuser, state: TaskState) -> Steps:
    levels: list[list[Parent]] = [[] for _ in range(_LEVELS)]
    own: list[Int32s] = []
    for turn in itertools.count():
        while not fuser.are_enough(levels[0]):
            if not state.offspring and not own:
                sweeps = int(min(_RUN_SWEEPS, 1 + state.ticks_left / sweeper.sweep_ticks(LANES) / 4))
                own = list((yield from fuser.anneal(sweeper, sweeps, LANES)))
            values = state.offspring.popleft() if state.offspring else own.pop(0)
            levels[0].append(fuser.parent(Found(graph.key(values), values)))
        for level, parents in enumerate(levels[:-1]):
            if not fuser.are_enough(parents):
                break
            child = yield from fuser.fuse(graph, [parent.found for parent in parents], level)
            levels[level + 1].append(fuser.parent(child))
            parents.clear()
            yield fuser.step(child)
        if turn % _FINAL_EVERY == 1:
            finalists = [parent.found for level in levels[::-1] for parent in level[::-1]][
                : state.random.integers(3, MOST_PARENTS)
            ]
            yield fuser.step((yield from fuser.fuse(graph, [state.best, *finalists], 1)))
