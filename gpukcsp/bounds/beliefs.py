"""From a shift to a probability for each literal."""

import math

import numpy as np

from gpukcsp.bounds.state import ProverState
from gpukcsp.runtime.arrays import Float64s

_STRAYS = 4.0  # in a sample, on average, at most


def beliefs_of(state: ProverState) -> Float64s | None:
    """A softmax of the regrets, as cold as the bound is tight. None if the shift favours no value over another.

    Values that are equally good on their own often suit each other badly, and variables are drawn independently. So
    the decoded values get a lead, just large enough that a sample strays from them in only a few variables.
    """
    problem, regrets, decoded = state.landscape.problem, state.regrets, state.decoded
    if regrets is None or decoded is None or not regrets.of_literals.any():
        return None
    first, key = problem.first_literal[:-1], state.landscape.key(decoded)
    gap = state.cases.loss_of_key(key) - regrets.least_loss if key >= state.landscape.feasible_floor else math.inf
    if gap < state.cases.grain:  # the decoded assignment is optimal, and so is a solution of the linear program
        return state.landscape.truth(decoded).astype(np.float64)
    energies = regrets.of_literals / max(min(gap, regrets.least_loss) / problem.variable_count, 1.0)
    weights = np.exp(np.minimum.reduceat(energies, first)[problem.variable_of] - energies)
    weights[first + decoded] = 0
    rivals = np.add.reduceat(weights, first)
    lead = 1.0
    while (rivals / (rivals + lead)).sum() > _STRAYS:
        lead *= 2
    weights[first + decoded] = lead
    return weights / (rivals + lead)[problem.variable_of]
