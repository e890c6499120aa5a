"""The linear program as a prover. It suits sparse hard constraints, on which messages stall."""

import contextlib

from gpukcsp.bounds.check import refutes
from gpukcsp.bounds.shift import Proof, Proposal
from gpukcsp.bounds.state import Prover, ProverState
from gpukcsp.layouts.network import FORBIDDEN
from gpukcsp.runtime import costs
from gpukcsp.runtime.children import ChildWork, reports_of_child


def suits_linear_program(state: ProverState) -> bool:
    network = state.network
    if costs.linear_program_seconds(network.entries) > state.seconds_left:
        return False
    return bool((network.nogood_costs >= FORBIDDEN).any())


def linear_program(state: ProverState) -> Prover:
    work = ChildWork[Proposal](
        "gpukcsp.bounds.linear.simplex", "propose_shifts", (state.network, int(state.random.integers(2**32)))
    )
    yield Proof(costs.CHILD_SECONDS)
    with contextlib.closing(reports_of_child(work, state.budget, state.step_is_in_time)) as reports:
        for seconds, shift, is_refutation in reports:
            yield Proof(seconds)
            if not is_refutation:
                yield from state.propose(shift)
            elif refutes(state.network, shift):
                yield Proof(costs.check_seconds(state.network.entries), FORBIDDEN)
