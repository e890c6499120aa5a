"""A walker that anneals by clause moves, and the tables that all such walkers share."""

import numpy as np

from gpukcsp.problem.rarity import rare_conjunctions
from gpukcsp.runtime.arrays import Bools, Float64s, Int32s, UInt64s, starts_of
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.annealing.walker import Walker
from gpukcsp.search.clauses.kept import KEPT, KEPT_KEY, MovableClauses, nothing_kept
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
from gpukcsp.search.landscape import Found, Landscape

RARE_CHANCE = 1 / 32  # a constraint that a random assignment satisfies more often keeps its counters
_BITS_FOR_UNEQUAL_WEIGHTS = 6  # more would often collide in a word, and fewer would round away too much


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
            bits=1 if weights.min() == weights.max() else _BITS_FOR_UNEQUAL_WEIGHTS,
        )
        self.others = Moves(landscape, np.flatnonzero(~is_movable))
        other_literals = problem.clauses.literals[np.repeat(~is_movable, problem.clauses.lengths)]
        other_variables = np.flatnonzero(np.bincount(landscape.variable_of[other_literals])).astype(np.uint32)
        self.moves = ClauseMoves(movable, self.others.layout, other_variables, landscape.variable_of)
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

    def best(self) -> Found:
        values = super().best().values
        return Found(self._model.landscape.key(values), values)

    def walk(self, temperature: float, ticks: int) -> int:
        self._state.activity[:] = 0
        return anneal_clauses(self._model.moves, self._state, self._heat(temperature), self._random, ticks)

    def harden(self) -> None:
        """The signatures and the shortlist were made for another penalty, so a scan comes next."""
        super().harden()
        self._state.counts[VISITED] = self._state.counts[TICKS_TO_SCAN] = 0

    def mean_worth(self, penalty: float | None = None) -> float:
        """Of a kept conjunction, where a row of a hard table is worth the penalty; by default the walk's own."""
        count, key = self._state.kept.totals[[KEPT, KEPT_KEY]].tolist()
        ranking = self._model.landscape.ranking
        violations, units = ranking.split(key)
        mended = ranking.base_violations - violations
        return float(units + mended * (self._walk.penalty[0] if penalty is None else penalty)) / max(count, 1)

    def loss_rate(self) -> float:
        """What the last call's clause moves lost in a sweep, as a share of the worth that is kept."""
        lost, sweeps = self._state.activity[[LOST, SWEEPS]].tolist()
        kept_worth = self.mean_worth() * int(self._state.kept.totals[KEPT])
        return lost / sweeps / kept_worth if lost and kept_worth > 0 else 0.0
