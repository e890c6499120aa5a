"""From a shift to a probability for each literal."""

import math

import numpy as np

from gpukcsp.bounds.desk import Desk
from gpukcsp.runtime.arrays import Float64s


def beliefs_of(desk: Desk) -> Float64s | None:
    """A softmax of the regrets, as cold as the bound is tight. None if the shift favours no value over another."""
    problem, regrets, decoded = desk.landscape.problem, desk.regrets, desk.decoded
    if regrets is None or decoded is None or not regrets.of_literals.any():
        return None
    key, chosen = desk.landscape.key(decoded), problem.first_literal[:-1] + decoded
    feasible = key >= desk.landscape.feasible_floor
    gap = desk.cases.loss_of_key(key) - regrets.least_loss if feasible else math.inf
    if gap < desk.cases.grain:  # the decoded assignment is optimal, and so is a solution of the linear program
        return desk.landscape.truth(decoded).astype(np.float64)
    temperature = max(min(gap, regrets.least_loss) / problem.variable_count, 1.0)
    energies = regrets.of_literals / temperature
    energies[chosen] -= 1  # so that ties break in ways that suit each other
    energies -= np.minimum.reduceat(energies, problem.first_literal[:-1])[problem.variable_of]
    weights = np.exp(-energies)
    return weights / np.add.reduceat(weights, problem.first_literal[:-1])[problem.variable_of]
