"""The SAT solvers as provers."""

import math
from collections.abc import Callable

import numpy as np

from gpukcsp.bounds.shift import Proof
from gpukcsp.bounds.state import Prover, ProverState
from gpukcsp.layouts.network import FORBIDDEN
from gpukcsp.runtime import costs
from gpukcsp.runtime.children import ChildWork, reports_of_child
from gpukcsp.runtime.sat import require_sat


def needs_satisfying(state: ProverState) -> bool:
    return state.landscape.problem.has_hard and state.best_loss == math.inf


def satisfying(state: ProverState) -> Prover:
    """Until anyone has an assignment without violations."""

    def wanted() -> bool:
        return not state.budget.timed or state.standing()[0] is None  # with no deadline, the clock must have no say

    return _in_child(state, "satisfying", "satisfy", wanted)


def suits_cores(state: ProverState) -> bool:
    """A core gains about one cost, so the bound that others have reached must not be too many costs high."""
    network = state.network
    if (
        needs_satisfying(state)
        or costs.CHILD_SECONDS + 4 * costs.encoding_seconds(network.entries) > state.seconds_left
    ):
        return False
    every = np.concatenate([network.unary, network.dense.costs, network.listed.costs, network.nogood_costs])
    soft = every[(every > 0) & (every < FORBIDDEN)]
    wanted = state.proven_loss - state.unshifted.least_loss
    return len(soft) > 0 and wanted / soft.mean() * costs.CORE_SECONDS < state.seconds_left


def cores(state: ProverState) -> Prover:
    return _in_child(state, "cores", "find_cores", state.step_is_in_time)


def _in_child(state: ProverState, module: str, function: str, wanted: Callable[[], bool]) -> Prover:
    require_sat()
    yield Proof(costs.CHILD_SECONDS + costs.encoding_seconds(state.network.entries))
    work = ChildWork[Proof](f"gpukcsp.bounds.sat.{module}", function, (state.network,))
    yield from reports_of_child(work, state.budget, wanted)
