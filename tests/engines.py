"""Running one engine alone, and comparing what it says with enumeration."""

import itertools

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.scheduling.task import Found, TaskState
from gpukcsp.search.engines import Engines


def best_key_found(problem, name, steps):
    """Checks each step on the way. Returns that key and the optimal one, or None if the engine does not suit."""
    landscape = Landscape(problem, rank(problem))
    start_engine = Engines(landscape).prepare(name) if problem.entry_count and problem.largest_domain > 1 else None
    if start_engine is None:
        return None
    optimum = max(landscape.key(np.array(values)) for values in itertools.product(*map(range, problem.sizes)))
    start = np.zeros(problem.variable_count, np.int32)
    state = TaskState([start], Found(landscape.key(start), start), [1])
    state.ticks_left = 1e9
    for step in itertools.islice(start_engine(state), steps):
        if step.found is not None:
            assert step.found.key == landscape.key(step.found.values)
            state.best = max(state.best, step.found, key=lambda found: found.key)
        assert step.ceiling is None or optimum < landscape.feasible_floor or step.ceiling >= optimum
        if state.best.key == optimum and name in ("weighting", "population", "fusion", "exchanges") and steps > 6:
            break
    return state.best.key, optimum
