"""Fusion for any problem: a pool of local optima breeds until it is stale, and is followed by a larger one."""

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.layouts.terms import Terms
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s
from gpukcsp.scheduling.task import Found, Step, Steps, TaskState
from gpukcsp.search.fusion.kernels import TICKS, BreedingScratch, GenePool, Keyed, breed, settle

_FIRST_SIZE = 12
_GROWTH = 2.5
_STALE_CHILDREN = 4  # for each member, without a gain
_TICKS_PER_COUNT = 2  # the kernels' reads are scattered


def largest_pool(variables: int) -> int:
    return min(1024, 2**24 // variables)


class _Breeder:
    def __init__(self, landscape: Landscape, terms: Terms, state: TaskState) -> None:
        self._keyed, self._state = Keyed(terms, landscape.ranking.violation_price), state
        self._sizes, self._random = landscape.problem.sizes, state.kernel_random()
        count = len(self._sizes)
        values, others, marks, differing, frontier, turned, waiting = np.zeros((7, count), np.int32)
        changes, gains = np.zeros(count, np.int64), np.zeros(landscape.problem.largest_domain, np.int64)
        self._scratch = BreedingScratch(
            values,
            others,
            changes,
            marks,
            differing,
            frontier,
            turned,
            waiting,
            np.zeros(count, bool),
            gains,
            np.zeros(3, np.int64),
        )
        self.ticks = 0

    def _step(self, pool: GenePool, member: int) -> Step:
        counts = self._scratch.counts
        ticks, counts[TICKS] = _TICKS_PER_COUNT * int(counts[TICKS]) + 3 * costs.CALL_TICKS, 0
        self.ticks += ticks
        key = int(pool.keys[member])
        return Step(ticks, Found(key, pool.members[member].copy()) if key > self._state.best.key else None)

    def admit(self, values: Int32s, pool: GenePool, member: int) -> Step:
        known = self._state.best
        self._scratch.values[:] = known.values
        pool.keys[member] = known.key + settle(self._keyed, self._scratch, values.astype(np.int32), self._random)
        pool.members[member] = self._scratch.values
        return self._step(pool, member)

    def fill(self, pool: GenePool) -> Steps:
        """From the starts, with anything from a few of their values to all of them drawn afresh."""
        random = self._state.random
        for member in range(len(pool.keys)):
            kept = random.random(len(self._sizes)) > random.uniform(0.1, 1.5)
            yield self.admit(np.where(kept, self._state.next_start(), random.integers(self._sizes)), pool, member)

    def _take_offspring(self, pool: GenePool) -> Steps:
        """Another engine's answer joins the pool, and a copy of it meets the best of all at once."""
        member, best = int(pool.keys.argmin()), self._state.best
        yield self.admit(self._state.offspring.popleft(), pool, member)
        pair = GenePool(
            np.array([best.values, pool.members[member]], np.int32), np.array([best.key, pool.keys[member]])
        )
        breed(self._keyed, pair, self._scratch, self._random, costs.STEP_TICKS)
        yield self._step(pair, int(pair.keys.argmax()))

    def breed_until_stale(self, pool: GenePool) -> Steps:
        barren = 0
        while barren < _STALE_CHILDREN * len(pool.keys):
            if self._state.offspring:
                yield from self._take_offspring(pool)
            children, gains = breed(
                self._keyed, pool, self._scratch, self._random, costs.STEP_TICKS // _TICKS_PER_COUNT
            )
            barren = 0 if gains else barren + children
            yield self._step(pool, int(pool.keys.argmax()))


def pool_fusion(landscape: Landscape, terms: Terms, state: TaskState) -> Steps:
    breeder, count, size = _Breeder(landscape, terms, state), landscape.problem.variable_count, float(_FIRST_SIZE)
    while True:
        pool, before = GenePool(np.zeros((int(size), count), np.int32), np.zeros(int(size), np.int64)), breeder.ticks
        yield from breeder.fill(pool)
        yield from breeder.breed_until_stale(pool)
        # The best of all comes in last, or the whole pool would soon be like it.
        yield breeder.admit(state.best.values, pool, int(pool.keys.argmin()))
        yield from breeder.breed_until_stale(pool)
        affordable = (state.ticks_left / (breeder.ticks - before)) ** 0.75  # a larger pool also needs more generations
        size = max(_FIRST_SIZE, min(size * min(_GROWTH, affordable), largest_pool(count)))
