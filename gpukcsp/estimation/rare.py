"""Probabilities of conjunctions without counting: closed forms where a draw is a product, and splitting otherwise."""

import math
from typing import NamedTuple

import numpy as np

from gpukcsp.estimation.intervals import log_mean_interval
from gpukcsp.estimation.splitting import LOG_FLOOR, Contest
from gpukcsp.problem.clauses import Clauses
from gpukcsp.rounding.draws import Draw
from gpukcsp.rounding.schemes import Parts
from gpukcsp.runtime.arrays import Array
from gpukcsp.runtime.budget import Budget
from gpukcsp.runtime.threads import Pool

_REPEATS = (6, 10, 14)  # more are run only while the interval is wide
_NARROW = math.log(1.3)
_WIDEST = math.log(10)
_NEGLIGIBLE = math.log(1e-4)


class Resolved(NamedTuple):
    log_probability: float
    log_half_width: float
    method: str


def closed_form(parts: Parts, clauses: Clauses) -> Array | None:
    """Each conjunction's log probability, if every part of the mixture is a product."""
    total = np.full(len(clauses), -np.inf)
    for probability, draw in parts:
        if not isinstance(draw, Draw) or draw.pick != "uniform":
            return None
        total = np.logaddexp(total, math.log(probability) + clauses.reduce(np.add, draw.log_chances()))
    return total


def by_splitting(
    parts: Parts, clauses: Clauses, seed: list[int], confidence: float, pool: Pool, budget: Budget
) -> Resolved | None:
    """The probability that one of these disjoint conjunctions holds; None if it cannot be resolved."""
    known, contests = -math.inf, []
    for probability, draw in parts:
        if not isinstance(draw, Draw):  # greedy and cmm look at the whole problem before they settle a clause
            return None
        by_lot = math.log(probability) + clauses.reduce(np.add, draw.log_chances())
        for clause in np.flatnonzero(by_lot > -np.inf):
            literals = clauses.literals[clauses.start[clause] : clauses.start[clause + 1]]
            literals = literals[draw.in_head[literals]]
            if draw.pick == "uniform" or not len(literals):
                known = float(np.logaddexp(known, by_lot[clause]))
            elif not (contest := Contest(draw, literals)).impossible:
                contests.append((float(by_lot[clause]), contest))
    if not contests:
        return Resolved(known, 0.0, "exact")

    def repeat(number: int) -> float:
        """NaN if a part that could matter was not resolved."""
        total, unknown = known, -math.inf
        for place, (by_lot, contest) in enumerate(contests):
            own = contest.log_probability(
                int(np.random.SeedSequence([*seed, number, place]).generate_state(1)[0]), budget
            )
            if own is None:
                unknown = float(np.logaddexp(unknown, by_lot + LOG_FLOOR))
            else:
                total = float(np.logaddexp(total, by_lot + own))
        return total if unknown < total + _NEGLIGIBLE else math.nan

    estimates: list[float] = []
    for count in _REPEATS:
        estimates += pool.map(repeat, range(len(estimates), count))
        if np.isnan(estimates).any():
            return None
        log_mean, half_width = log_mean_interval(np.array(estimates), confidence)
        if half_width < _NARROW:
            break
    return Resolved(log_mean, half_width, "splitting") if half_width < _WIDEST else None
