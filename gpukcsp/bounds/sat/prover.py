"""The SAT solvers as provers."""

from collections.abc import Callable

import numpy as np

from gpukcsp.bounds.shift import Proof
from gpukcsp.bounds.state import Prover, ProverState
from gpukcsp.layouts.network import FORBIDDEN
from gpukcsp.problem.model import Problem
from gpukcsp.runtime import costs
from gpukcsp.runtime.children import ChildWork, reports_of_child
from gpukcsp.runtime.sat import encoding_seconds, require_sat
from gpukcsp.scheduling.task import Declined

_BYTES_PER_LITERAL = 200  # in Python's lists, and in the solver with its learnt clauses
CORE_SECONDS = 0.01  # hoped for


def sat_bytes(problem: Problem) -> float:
    return costs.CHILD_BYTES + _BYTES_PER_LITERAL * (len(problem.clauses.literals) + problem.literal_count)


def satisfying(state: ProverState) -> Prover:
    """Seek an assignment without violations, until any method has one."""

    def is_wanted() -> bool:
        return not (state.task.budget.timed and state.shared.subproblem.is_feasible)

    return _in_child(state, "satisfying", "satisfy", is_wanted)


def cores(state: ProverState) -> Prover:
    """A core gains about one cost, so the bound that others have reached must not be too many costs high."""
    network, seconds_left = state.network, state.task.seconds_left
    if costs.CHILD_SECONDS + 4 * encoding_seconds(network.entries) > seconds_left:
        raise Declined("its clauses would take too long to write")
    every = np.concatenate([network.unary, network.dense.costs, network.listed.costs, network.nogood_costs])
    soft = every[(every > 0) & (every < FORBIDDEN)]
    if not len(soft):
        raise Declined("there are no soft costs")
    if (state.shared.proven_loss - state.shared.unshifted.least_loss) / soft.mean() * CORE_SECONDS >= seconds_left:
        raise Declined("it could not catch up with the bound in time")
    return unsatisfiable_cores(state)


def unsatisfiable_cores(state: ProverState) -> Prover:
    return _in_child(state, "cores", "find_cores", state.step_is_in_time)


def _in_child(state: ProverState, module: str, function: str, wanted: Callable[[], bool]) -> Prover:
    require_sat()
    yield Proof(costs.CHILD_SECONDS + encoding_seconds(state.network.entries))
    work = ChildWork[Proof](f"gpukcsp.bounds.sat.{module}", function, (state.network,))
    yield from reports_of_child(work, state.task.budget, wanted)
