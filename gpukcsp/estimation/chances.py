"""Limits on the probability of each case of a constraint that follow from a scheme alone, with no samples."""

import numpy as np

from gpukcsp.problem.model import Problem
from gpukcsp.rounding.draws import Draw
from gpukcsp.rounding.schemes import Parts
from gpukcsp.runtime.arrays import Array


def most_chances(problem: Problem, parts: Parts) -> Array:
    """An upper limit for every case: first the clauses, then each constraint's default."""
    clauses = problem.clauses
    least, most = np.zeros((2, len(clauses)))
    for probability, draw in parts:
        if isinstance(draw, Draw):
            low, high = _literal_limits(draw)
            least += probability * clauses.reduce(np.multiply, low)
            most += probability * clauses.reduce(np.multiply, high)
        else:
            most += probability
    by_default = np.maximum(0, 1 - np.bincount(clauses.constraint, least, problem.constraint_count))
    return np.concatenate([most, by_default * problem.default_reachable])


def _literal_limits(draw: Draw) -> tuple[Array, Array]:
    """Factors whose products over a clause's literals lie below and above its probability."""
    by_lot, problem = np.exp(draw.log_chances()), draw.setting.problem
    if draw.pick == "uniform":
        return by_lot, by_lot
    contends = draw.in_head
    if draw.pick == "absolute":  # a zero vector loses to any other
        moves = contends & (draw.setting.squares > 0)
        movers = np.bincount(problem.variable_of[moves], minlength=problem.variable_count)
        contends = moves | (contends & (movers == 0)[problem.variable_of])
    contenders = np.bincount(problem.variable_of[contends], minlength=problem.variable_count)
    surely_wins = contends & (contenders == 1)[problem.variable_of]
    return by_lot * (surely_wins | ~draw.in_head), by_lot * (contends | ~draw.in_head)
