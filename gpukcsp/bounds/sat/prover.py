"""The SAT solvers as provers."""

import math
from collections.abc import Callable

import numpy as np

from gpukcsp.bounds.desk import Desk, Prover
from gpukcsp.bounds.shift import Proof
from gpukcsp.layouts.network import FORBIDDEN
from gpukcsp.runtime import costs
from gpukcsp.runtime.children import ChildWork, reports_of_child
from gpukcsp.runtime.sat import require_sat


def needs_satisfying(desk: Desk) -> bool:
    return desk.landscape.problem.has_hard and desk.best_loss == math.inf


def satisfying(desk: Desk) -> Prover:
    """Until anyone has an assignment without violations."""

    def wanted() -> bool:
        return not desk.budget.timed or desk.standing()[0] is None  # with no deadline, the clock must have no say

    return _in_child(desk, "satisfying", "satisfy", wanted)


def suits_cores(desk: Desk) -> bool:
    """A core gains about one cost, so the bound that others have reached must not be too many costs high."""
    network = desk.network
    if needs_satisfying(desk) or costs.CHILD_SECONDS + 4 * costs.encoding_seconds(network.entries) > desk.seconds_left:
        return False
    every = np.concatenate([network.unary, network.dense.costs, network.listed.costs, network.nogood_costs])
    soft = every[(every > 0) & (every < FORBIDDEN)]
    wanted = desk.proven_loss - desk.unshifted.least_loss
    return len(soft) > 0 and wanted / soft.mean() * costs.CORE_SECONDS < desk.seconds_left


def cores(desk: Desk) -> Prover:
    return _in_child(desk, "cores", "find_cores", desk.step_is_in_time)


def _in_child(desk: Desk, module: str, function: str, wanted: Callable[[], bool]) -> Prover:
    require_sat()
    yield Proof(costs.CHILD_SECONDS + costs.encoding_seconds(desk.network.entries))
    work = ChildWork[Proof](f"gpukcsp.bounds.sat.{module}", function, (desk.network,))
    yield from reports_of_child(work, desk.budget, wanted)
