"""The SAT solver's walk as an engine, for Boolean variables with both hard and soft constraints."""

import contextlib

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.layouts.network import FORBIDDEN, LiteralSets, Network, nogood_network
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s
from gpukcsp.runtime.budget import OutOfTime
from gpukcsp.runtime.children import ChildWork, reports_of_child
from gpukcsp.runtime.sat import encoding_seconds, require_sat
from gpukcsp.scheduling.task import Found, Step, Steps, TaskState
from gpukcsp.search.sat_walk.messages import WalkReport
from gpukcsp.search.weighting.engine import Nogoods

_MEAN_COST = 2**24  # of a soft nogood; the walk needs their losses only roughly


def formula_of(landscape: Landscape) -> Network | None:
    """Write the problem as nogoods alone, so that its CNF has no variables but the problem's own."""
    nogoods = Nogoods.of(landscape) if (landscape.problem.sizes == 2).all() else None
    if nogoods is None or nogoods.model.hard.all():
        return None
    index, soft_costs = nogoods.model.nogoods, np.clip(nogoods.relative_loss * _MEAN_COST, 1, FORBIDDEN - 1)
    nogood_costs = np.where(nogoods.model.hard, FORBIDDEN, soft_costs.astype(np.int64))
    return nogood_network(landscape.first, LiteralSets(index.start, index.literals.astype(np.int64)), nogood_costs)


def sat_walk(landscape: Landscape, formula: Network, state: TaskState) -> Steps:
    require_sat()
    known_key = landscape.feasible_floor - 1  # the best that the child has been told of, or has found

    def better() -> Int32s | None:
        nonlocal known_key
        if state.best.key <= known_key:
            return None
        known_key = state.best.key
        return state.best.values.astype(np.int32)

    start = (formula, int(state.random.integers(2**63)))
    work = ChildWork[WalkReport]("gpukcsp.search.sat_walk.walk", "walk", start)
    starting_seconds = costs.CHILD_SECONDS + encoding_seconds(formula.entries)
    with (
        contextlib.suppress(OutOfTime),
        contextlib.closing(reports_of_child(work, state.budget, reply=better)) as reports,
    ):
        for seconds, values in reports:
            found = None if values is None else Found(landscape.key(values), values)
            known_key = known_key if found is None else max(known_key, found.key)
            yield Step(int((seconds + starting_seconds) / costs.TICK_SECONDS), found)
            starting_seconds = 0.0
