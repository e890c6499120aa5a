"""Cost shifting on a set cover. Messages stall there, so the Lagrangian relaxation proposes the nogoods' prices."""

import numpy as np

from gpukcsp.bounds.shift import Proof, no_shift
from gpukcsp.bounds.state import Prover, ProverState, network_seconds
from gpukcsp.layouts.network import Network
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s, reduce_rows
from gpukcsp.search.weighting.cover_kernel import cover_model
from gpukcsp.search.weighting.lagrangian import Lagrangian

_FIRST_ASCENTS = 8  # before the first proposal; twice as many come before each next one


def is_cover(network: Network) -> bool:
    """Whether the variables are Boolean, and all else is nogoods that want each variable at the same value.

    Where they are all pairs, messages do as well, and decode better.
    """
    has_tables = len(network.dense.costs) or len(network.listed.row_slots) or len(network.sums.limits)
    if has_tables or np.diff(network.nogoods.start).max(initial=0) <= 2 or (np.diff(network.first) != 2).any():
        return False
    is_used = np.bincount(network.nogoods.literals, minlength=len(network.unary)).reshape(-1, 2) > 0
    least_cost = reduce_rows(np.minimum, _costs_of_leaving(network)[network.nogoods.literals], network.nogoods.start, 0)
    return not is_used.all(axis=1).any() and bool((least_cost <= network.nogood_costs).all())


def _costs_of_leaving(network: Network) -> Int64s:
    """For each literal, what the other value of its variable costs beyond it."""
    return np.maximum(network.unary[np.arange(len(network.unary)) ^ 1] - network.unary, 0)


def cover_prices(state: ProverState) -> Prover:
    """Each literal stands for a set, which is chosen by leaving it."""
    network, ascents = state.network, _FIRST_ASCENTS
    used, sets = np.unique(network.nogoods.literals, return_inverse=True)
    lagrangian = Lagrangian(cover_model(network.nogoods.start, sets, _costs_of_leaving(network)[used]))
    yield Proof(network_seconds(network.entries), state.shared.unshifted.least_loss)
    while not (lagrangian.has_converged or state.is_settled):
        for _ in range(ascents):
            if not lagrangian.has_converged:
                yield Proof(lagrangian.ascend() * costs.TICK_SECONDS)
        yield from state.propose(no_shift(network)._replace(nogood_prices=np.ceil(lagrangian.prices).astype(np.int64)))
        ascents *= 2
