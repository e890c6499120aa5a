"""A walker that anneals by clause moves, and the tables that all such walkers share."""

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.rarity import rare_conjunctions
from gpukcsp.runtime.arrays import Bools, Float64s, Int32s, Int64s, UInt64s, starts_of, winsorised
from gpukcsp.scheduling.task import Found
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.annealing.walker import Walker
from gpukcsp.search.clauses.kept import MovableClauses, nothing_kept
from gpukcsp.search.clauses.kernel import (
    LOST,
    SWEEPS,
    TICKS_TO_SCAN,
    VISITED,
    ClauseMoves,
    ClauseWalk,
    anneal_clauses,
    keep_all,
)

RARE_CHANCE = 1 / 32  # a constraint that a random assignment satisfies more often keeps its counters
_BITS_FOR_UNEQUAL_WEIGHTS = 6  # more would often collide in a word, and fewer would round away too much


def typical(worths: Float64s | Int64s) -> float:
    """A mean that a few heavy clauses do not decide, or they would set the temperature for all."""
    return float(winsorised(worths).mean()) if len(worths) else 0.0


class ClauseModel:
    """The conjunctions that clause moves make true, and single moves for all other clauses."""

    def __init__(self, landscape: Landscape, is_movable: Bools) -> None:
        self.landscape, problem = landscape, landscape.problem
        self.movable, weights = problem.clauses.take(np.flatnonzero(is_movable)), landscape.weights[is_movable]
        variables = landscape.variable_of[self.movable.literals]
        movable = MovableClauses(
            start=self.movable.start.astype(np.uint64),
            variables=variables,
            values=(self.movable.literals - landscape.first[variables]).astype(np.int32),
            weights=weights,
            first_user=starts_of(np.bincount(variables, minlength=problem.variable_count)).astype(np.uint64),
        )
        self.soft, self.hard = landscape.ranking.soft[is_movable], landscape.ranking.hard[is_movable]
        self.typical_bits = 1 if weights.min() == weights.max() else _BITS_FOR_UNEQUAL_WEIGHTS
        self.others = Moves(landscape, np.flatnonzero(~is_movable))
        other_literals = problem.clauses.literals[np.repeat(~is_movable, problem.clauses.lengths)]
        other_variables = np.flatnonzero(np.bincount(landscape.variable_of[other_literals])).astype(np.uint32)
        self.moves = ClauseMoves(movable, self.others.layout, other_variables, landscape.variable_of)
        self.weighing_ticks = 10_000 + len(weights) // 10 + 3 * min(len(weights), problem.variable_count)
        self.scoring_ticks = 5000 + len(problem.clauses.literals) + 3 * len(problem.clauses)
        self.sweep_ticks = self.scoring_ticks + 4 * int(problem.sizes[other_variables].sum())  # with a scan

    @staticmethod
    def of(landscape: Landscape) -> "ClauseModel | None":
        """The rare conjunctions are movable or, where there are none, all clauses of positive weight.

        A common one is better off with a counter, which also sees it come true by the way.
        """
        is_positive = landscape.weights > 0
        is_rare = is_positive & rare_conjunctions(landscape.problem, RARE_CHANCE)
        return ClauseModel(landscape, is_rare if is_rare.any() else is_positive) if is_positive.any() else None


class ClauseWalker(Walker):
    """Its keys leave out the movable conjunctions that hold but are not kept; `best` counts them too."""

    def __init__(self, model: ClauseModel, values: Int32s, random: UInt64s, draws: Float64s) -> None:
        super().__init__(model.others, values, random, draws)
        self._model, movable = model, model.moves.movable
        self._scored: tuple[int, Found] | None = None
        most_changes = len(values) + model.movable.longest
        self._state = ClauseWalk(
            walk=self._walk,
            kept=nothing_kept(movable),
            shortlist=np.zeros(len(movable.weights), np.uint32),
            changed=np.zeros(most_changes, np.uint32),
            former_values=np.zeros(most_changes, np.int32),
            repairs=np.zeros(len(values), np.uint32),
            counts=np.zeros(5, np.int64),
            activity=np.zeros(2),
        )
        holding = np.flatnonzero(model.movable.reduce(np.logical_and, model.landscape.truth(values)))
        keep_all(holding, movable, self._state, self._heat(0.0))
        self._weigh_kept()

    def best(self) -> Found:
        """Scored afresh only after a change, since that takes as long as a scan."""
        if self._scored is None or self._scored[0] != self.best_key:
            values = super().best().values
            self._scored = self.best_key, Found(self._model.landscape.key(values), values)
        return self._scored[1]

    def walk(self, temperature: float, ticks: int) -> int:
        self._state.activity[:] = 0
        unit = max(self.typical_worth / self._model.typical_bits, 1.0)
        spent = anneal_clauses(self._model.moves, self._state, self._heat(temperature), unit, self._random, ticks)
        self._weigh_kept()
        return spent + self._model.weighing_ticks

    def _weigh_kept(self) -> None:
        """A row of a hard table is worth the penalty."""
        kept = np.flatnonzero(self._state.kept.is_kept)
        self._kept_count = len(kept)
        self.typical_worth = typical(self._model.soft[kept] - self._model.hard[kept] * self._walk.penalty[0])

    def soften(self, penalty: float, least_penalty: float, drift: float) -> None:
        super().soften(penalty, least_penalty, drift)
        self._begin_afresh()

    def harden(self) -> None:
        super().harden()
        self._begin_afresh()

    def _begin_afresh(self) -> None:
        """The signatures and the shortlist were made for another penalty, so a scan comes next."""
        self._state.counts[VISITED] = self._state.counts[TICKS_TO_SCAN] = 0
        self._weigh_kept()

    def typical_soft_weight(self) -> float:
        return typical(self._model.soft[self._state.kept.is_kept])

    def loss_rate(self) -> float:
        """What the last call's clause moves lost in a sweep, in typical worths for each kept conjunction."""
        lost, sweeps = self._state.activity[[LOST, SWEEPS]].tolist()
        return lost / sweeps / (self._kept_count * self.typical_worth) if lost and self.typical_worth > 0 else 0.0
