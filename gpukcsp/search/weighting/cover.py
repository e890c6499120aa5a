"""A problem read as a set cover."""

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime.arrays import Bools, Int32s, Int64s, reduce_rows
from gpukcsp.scheduling.task import Found
from gpukcsp.search.weighting.cover_kernel import (
    BEST_COST,
    CHOSEN,
    COST,
    UNCOVERED,
    CoverModel,
    CoverState,
    cover_model,
)


class Cover:
    """Each Boolean variable is a set that costs something to choose. Each longer clause is a row that no set covers."""

    def __init__(self, landscape: Landscape, model: CoverModel, variables: Int64s, declining: Int32s) -> None:
        """variables: of the model's sets. declining: the assignment that chooses none."""
        self.landscape, self.model, self._variables, self._declining = landscape, model, variables, declining
        self._free_key = landscape.key(self._values_of(np.ones(len(variables), bool))) + int(model.cost.sum())

    @staticmethod
    def of(landscape: Landscape) -> "Cover | None":
        """Soft rows count too, if each loses at least what a set in it costs, so that covering it never loses.

        A variable whose better value also keeps its rows, as a forced set does, stays at that value.
        """
        problem, clauses, weights = landscape.problem, landscape.problem.clauses, landscape.weights
        is_row = clauses.lengths > 1
        if (problem.sizes != 2).any() or not is_row.any() or (weights[is_row] >= 0).any():
            return None
        rows, losses = clauses.take(np.flatnonzero(is_row)), -weights[is_row]
        is_used = np.bincount(rows.literals, minlength=problem.literal_count).reshape(-1, 2) > 0
        if is_used.all(axis=1).any():
            return None
        gains = np.zeros(problem.literal_count, np.int64)
        np.add.at(gains, clauses.literals[clauses.start[:-1][~is_row]], weights[~is_row])
        lead = gains[1::2] - gains[0::2]
        cost, choosing = np.abs(lead), np.where(lead == 0, is_used[:, 1], lead < 0).astype(np.int32)
        is_kept = reduce_rows(np.logical_or, rows.literals & 1 == choosing[rows.literals >> 1], rows.start, False)
        rows, losses = rows.take(np.flatnonzero(~is_kept)), losses[~is_kept]
        sets = rows.literals >> 1
        if not len(rows) or (reduce_rows(np.minimum, cost[sets], rows.start, 0) > losses).any():
            return None
        is_useful = np.bincount(sets, minlength=len(cost)) > 0
        model = cover_model(rows.start, (np.cumsum(is_useful) - 1)[sets], cost[is_useful])
        return Cover(landscape, model, np.flatnonzero(is_useful), 1 - choosing)

    def among(self, is_kept: Bools) -> "Cover":
        """The cover of these sets alone. Each row must have one of them."""
        model, stays = self.model, is_kept[self.model.sets]
        row_start = np.append(0, np.cumsum(stays))[model.row_start]
        smaller = cover_model(row_start, (np.cumsum(is_kept) - 1)[model.sets[stays]], model.cost[is_kept])
        return Cover(self.landscape, smaller, self._variables[is_kept], self._declining)

    def chosen_in(self, values: Int32s) -> Bools:
        return np.not_equal(values, self._declining)[self._variables]

    def _values_of(self, chosen: Bools) -> Int32s:
        values = self._declining.copy()
        values[self._variables[chosen]] ^= 1
        return values

    def found(self, chosen: Bools, cost: int) -> Found:
        return Found(self._free_key - cost, self._values_of(chosen))

    def state_at(self, values: Int32s) -> CoverState:
        model, chosen = self.model, self.chosen_in(values)
        count, rows = len(chosen), len(model.row_start) - 1
        covers = reduce_rows(np.add, chosen[model.sets].astype(np.int32), model.row_start, 0)
        tells = np.repeat(covers, np.diff(model.row_start)) == chosen[model.sets]
        walk = CoverState(
            chosen=chosen,
            best=chosen.copy(),
            score=np.bincount(model.sets[tells], minlength=count),
            moved_at=np.zeros(count, np.int64),
            may_return=np.ones(count, bool),
            members=np.zeros(count, np.uint32),
            covers=covers,
            coverers=reduce_rows(np.bitwise_xor, model.sets * chosen[model.sets], model.row_start, 0),
            weight=np.ones(rows, np.int64),
            uncovered=np.zeros(rows, np.uint32),
            place=np.zeros(rows, np.uint32),
            counts=np.zeros(6, np.int64),
        )
        members, uncovered = np.flatnonzero(chosen), np.flatnonzero(covers == 0)
        walk.members[: len(members)], walk.uncovered[: len(uncovered)] = members, uncovered
        walk.place[uncovered] = np.arange(len(uncovered))
        walk.counts[[CHOSEN, UNCOVERED, COST, BEST_COST]] = (
            len(members),
            len(uncovered),
            model.cost[chosen].sum(),
            model.cost.sum() + 1,
        )
        return walk
