"""Search by clause learning as an engine. It seeks a first answer without violations, and then ever better ones."""

import itertools
from collections.abc import Iterator

from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import UInt64s
from gpukcsp.scheduling.task import Found, Step, Steps, TaskState
from gpukcsp.search.propagation.formula import Formula
from gpukcsp.search.propagation.moves import IS_FINISHED, MODEL_LOSS, SolverWalk, abandon_move, advance, new_walk
from gpukcsp.search.propagation.solver import NO_LIMIT

_SET_UP_TICKS_PER_CODE = 8
_FIRST_PATIENCE_TICKS, _PATIENCE_GROWTH = 40 * costs.STEP_TICKS, 1.2
_FIRST_PHASE_TICKS = 200 * costs.STEP_TICKS


def propagation(formula: Formula, state: TaskState) -> Steps:
    """The walk moves to every better answer of the other engines, and leaves its own to them.

    No move loses, so it can be trapped. When it stalls it climbs from a new model, and then returns to the best.
    """
    walk, random, phasings = new_walk(formula), state.kernel_random(), itertools.count(state.starts_taken)
    yield Step(costs.CALL_TICKS + _SET_UP_TICKS_PER_CODE * (len(formula.long_codes) + formula.count))
    patience = _FIRST_PATIENCE_TICKS
    while True:
        for from_best in (True, False):
            yield from _climb(formula, walk, state, random, phasings, patience, from_best)
            if walk.counts[IS_FINISHED] or not walk.counts[MODEL_LOSS]:
                return
        patience = int(patience * _PATIENCE_GROWTH)


def _climb(
    formula: Formula,
    walk: SolverWalk,
    state: TaskState,
    random: UInt64s,
    phasings: Iterator[int],
    patience: int,
    from_best: bool,
) -> Steps:
    """Go on until it has not improved for `patience` ticks, nor for as long as it took to get there."""
    landscape, spent, improved_at, next_phasing = formula.landscape, 0, 0, 0
    known_key = landscape.feasible_floor - 1 if from_best else state.best.key
    abandon_move(walk)
    walk.counts[MODEL_LOSS] = NO_LIMIT
    while not walk.counts[IS_FINISHED] and walk.counts[MODEL_LOSS]:
        if state.best.key > known_key:
            abandon_move(walk)
            walk.model[:], known_key = formula.booleans_of(state.best.values), state.best.key
            walk.counts[MODEL_LOSS], improved_at = formula.loss_of(walk.model), spent
        elif spent - improved_at > max(patience, improved_at) and known_key >= landscape.feasible_floor:
            return
        elif walk.counts[MODEL_LOSS] == NO_LIMIT and spent >= next_phasing:
            phasing = next(phasings)
            _set_first_phases(phasing, formula, walk, state)
            next_phasing = spent + _FIRST_PHASE_TICKS * (1 + phasing)
        before = walk.counts[MODEL_LOSS]
        ticks, found = advance(walk, random, costs.STEP_TICKS), None
        spent += ticks
        if walk.counts[MODEL_LOSS] < before:
            values = formula.values_of(walk.model)
            found, improved_at = Found(landscape.key(values), values), spent
            known_key = max(known_key, found.key)
        yield Step(ticks + costs.CALL_TICKS, found)


def _set_first_phases(phasing: int, formula: Formula, walk: SolverWalk, state: TaskState) -> None:
    """The search for a first model starts in turn from all false, from all true, and from an answer of the others."""
    abandon_move(walk)
    other = state.best.values if state.best.key < formula.landscape.feasible_floor else state.next_start()
    walk.solver.phases[:] = phasing % 3 if phasing % 3 < 2 else formula.booleans_of(other)
