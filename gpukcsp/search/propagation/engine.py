"""Search by clause learning as an engine. It seeks a first answer without violations, and then ever better ones."""

import itertools

from gpukcsp.runtime import costs
from gpukcsp.scheduling.task import Found, Step, Steps, TaskState
from gpukcsp.search.propagation.formula import Formula
from gpukcsp.search.propagation.moves import IS_FINISHED, MODEL_LOSS, SolverWalk, abandon_move, advance, new_walk
from gpukcsp.search.propagation.solver import NO_LIMIT

_SET_UP_TICKS_PER_CODE = 8
_FIRST_PHASE_TICKS = 200 * costs.STEP_TICKS


def propagation(formula: Formula, state: TaskState) -> Steps:
    """The walk moves to every better answer of the other engines, and leaves its own to them."""
    landscape, walk, random = formula.landscape, new_walk(formula), state.kernel_random()
    yield Step(costs.CALL_TICKS + _SET_UP_TICKS_PER_CODE * (len(formula.long_codes) + formula.count))
    known_key, phasings, ticks_until_phasing = landscape.feasible_floor - 1, itertools.count(state.starts_taken), 0
    while not walk.counts[IS_FINISHED] and walk.counts[MODEL_LOSS]:
        if state.best.key > known_key:
            abandon_move(walk)
            walk.model[:], known_key = formula.booleans_of(state.best.values), state.best.key
            walk.counts[MODEL_LOSS] = formula.loss_of(walk.model)
        elif walk.counts[MODEL_LOSS] == NO_LIMIT and ticks_until_phasing <= 0:
            phasing = next(phasings)
            _set_first_phases(phasing, formula, walk, state)
            ticks_until_phasing = _FIRST_PHASE_TICKS * (1 + phasing)
        before = walk.counts[MODEL_LOSS]
        ticks, found = advance(walk, random, costs.STEP_TICKS), None
        if walk.counts[MODEL_LOSS] < before:
            values = formula.values_of(walk.model)
            found = Found(landscape.key(values), values)
            known_key = max(known_key, found.key)
        ticks_until_phasing -= ticks
        yield Step(ticks + costs.CALL_TICKS, found)


def _set_first_phases(phasing: int, formula: Formula, walk: SolverWalk, state: TaskState) -> None:
    """The search for a first model starts in turn from all false, from all true, and from the least broken answer."""
    abandon_move(walk)
    walk.solver.phases[:] = phasing % 3 if phasing % 3 < 2 else formula.booleans_of(state.best.values)
