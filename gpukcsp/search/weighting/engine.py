"""Local search with dynamic constraint weights, on the problem written as nogoods."""

import numpy as np

from gpukcsp.problem.clauses import Clauses
from gpukcsp.problem.reduction import cases_as_clauses
from gpukcsp.runtime.arrays import Array
from gpukcsp.search.annealing.kernels import BEST_KEY
from gpukcsp.search.annealing.walkers import missing_and_gains, new_record, truth_of
from gpukcsp.search.landscape import STEP_TICKS, Board, Engine, Found, Landscape, Step, index_of
from gpukcsp.search.weighting import kernel as weighting_kernel

_UNIT = 1024  # a hard nogood's increment; a soft one's is in proportion to its loss


class Nogoods:
    """Every case that is worse than its constraint's best, as conjunctions that should not hold."""

    def __init__(self, landscape: Landscape, clauses: Clauses, case: Array) -> None:
        losses, forbidden, _ = landscape.losses
        self.landscape, self.index = landscape, index_of(clauses, len(landscape.variable_of))
        self.hard, self.loss = forbidden[case], losses[case]
        # A forbidden case has gain 0 in the objective, whatever its constraint's best is.
        problem = landscape.problem
        weight = np.concatenate([landscape.weights, np.zeros(problem.constraint_count, np.int64)])
        self.key_loss = landscape.best_keys[clauses.constraint] - weight[case]
        soft = self.loss[~self.hard]
        self.relative = self.loss / (soft.mean() if len(soft) else 1)

    @staticmethod
    def of(landscape: Landscape) -> "Nogoods | None":
        """None where this form would be much larger than the problem, as for long conjunctions and sparse tables."""
        problem = landscape.problem
        losses, forbidden, _ = landscape.losses
        reachable = np.concatenate([np.ones(len(problem.clauses), bool), problem.default_reachable])
        written = cases_as_clauses(
            problem, reachable & (forbidden | (losses > 0)), 50_000 + 3 * len(problem.clauses.literals)
        )
        return None if written is None or not len(written[1]) else Nogoods(landscape, *written)


def weighting(nogoods: Nogoods, board: Board) -> Engine:
    landscape, random, hard = nogoods.landscape, board.random, nogoods.hard
    count, variables = len(hard), landscape.problem.variable_count
    model = (landscape.first, landscape.variable_of, *nogoods.index, hard, nogoods.key_loss)
    set_up_ticks = 50_000 + 12 * len(nogoods.index.literals) + 10 * len(landscape.variable_of)
    patience = 2 * STEP_TICKS + 10 * set_up_ticks
    while True:
        values = board.best.values.copy() if random.random() < 0.3 else board.next_start()
        # No one setting suits every kind of problem, so each run draws its own.
        scale = 2 ** random.uniform(-3, 1) if hard.any() else 1.0
        increment = np.where(hard, _UNIT, np.ceil(nogoods.relative * _UNIT * scale)).astype(np.int64)
        floor = increment * np.where(hard, 1, int(random.choice([0, 1] if hard.any() else [1, 1, 4, 16])))
        decay_period = int(random.choice([4, 10, 30, 100, 1000, 2**40]))
        soft_cap, force = int(random.choice([3, 30, 1000, 2**20])), float(random.choice([0.01, 0.1, 1.0]))
        rules = (floor, increment, soft_cap, decay_period, force, bool(random.random() < 0.3))

        weights = floor.copy()
        missing, cost = missing_and_gains(nogoods.index, weights, truth_of(landscape, values))
        violated, place = np.zeros((2, count), np.uint32), np.zeros(count, np.uint32)
        key = landscape.key(values)
        marks = np.array([key, key, 0, 0, variables, 0, 0, 0, 0])
        for kind in range(2):
            own = np.flatnonzero((missing == 0) & (hard == kind))
            violated[kind, : len(own)], place[own], marks[weighting_kernel.SOFT + kind] = (
                own,
                np.arange(len(own)),
                len(own),
            )
        candidates = (np.arange(variables, dtype=np.uint32), np.ones(variables, bool))
        ages = np.zeros(variables, np.int64)
        state = (values, cost, missing, weights, *candidates, violated, place, np.zeros(count, np.uint32), ages, marks)
        record, kernel_random, idle = new_record(values), board.kernel_random(), 0
        yield Step(set_up_ticks)
        while idle < patience:
            ticks = weighting_kernel.weigh(model, state, record, rules, kernel_random, STEP_TICKS)
            improved, key = marks[BEST_KEY] > key, int(marks[BEST_KEY])
            idle = 0 if improved else idle + max(ticks, STEP_TICKS)
            yield Step(ticks + 10_000, Found(key, record[0].copy()) if improved else None)
        patience = int(patience * 1.1)
