"""Set covering: keep the cost just below the best, swap sets, and weigh the rows that stay uncovered."""

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Int32s, grouped, reduce_rows
from gpukcsp.scheduling.task import Found, Step, Steps, TaskState
from gpukcsp.search.weighting.cover_kernel import BEST_COST, CHOSEN, COST, UNCOVERED, CoverModel, CoverState, swap

_LEAD = 3  # sets


def weighting_set_up_ticks(nogood_literals: int, literals: int) -> int:
    return 50_000 + 12 * nogood_literals + 10 * literals


class Cover:
    """Each Boolean variable is a set that costs something to choose. Each longer clause is a row that no set covers."""

    def __init__(self, landscape: Landscape, model: CoverModel, choosing: Int32s) -> None:
        self.landscape, self.model, self._choosing = landscape, model, choosing
        self._free_key = landscape.key(choosing) + int(model.cost.sum())

    @staticmethod
    def of(landscape: Landscape) -> "Cover | None":
        """Soft rows count too, if each loses at least what a set in it costs, so that covering it never loses."""
        problem, clauses, weights = landscape.problem, landscape.problem.clauses, landscape.weights
        is_row = clauses.lengths > 1
        if (problem.sizes != 2).any() or not is_row.any() or (weights[is_row] >= 0).any():
            return None
        gains = np.zeros(problem.literal_count, np.int64)
        np.add.at(gains, clauses.literals[clauses.start[:-1][~is_row]], weights[~is_row])
        cost, choosing = np.abs(gains[1::2] - gains[0::2]), (gains[1::2] < gains[0::2]).astype(np.int32)
        if not cost.all():
            return None
        rows = clauses.take(np.flatnonzero(is_row))
        sets = rows.literals >> 1
        if (rows.literals & 1 == choosing[sets]).any() or (
            reduce_rows(np.minimum, cost[sets], rows.start, 0) > -weights[is_row]
        ).any():
            return None
        first_row, order = grouped(sets, problem.variable_count)
        model = CoverModel(
            rows.start, sets.astype(np.uint32), first_row, rows.owners()[order].astype(np.uint32), cost, 1 / cost
        )
        return Cover(landscape, model, choosing)

    def found(self, chosen: Bools, cost: int) -> Found:
        return Found(self._free_key - cost, np.where(chosen, self._choosing, 1 - self._choosing))

    def state_at(self, values: Int32s) -> CoverState:
        model, chosen = self.model, values == self._choosing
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


def covering(cover: Cover, state: TaskState) -> Steps:
    """One long walk, since the weights that it learns are its strength. It moves to a much better answer of others."""
    random, set_up_ticks = (
        state.kernel_random(),
        weighting_set_up_ticks(len(cover.model.sets), len(cover.model.cost)),
    )
    while True:
        walk, own_key = cover.state_at(state.best.values), state.best.key
        yield Step(set_up_ticks)
        while state.best.key <= own_key + _LEAD * cover.model.cost.mean():
            before = int(walk.counts[BEST_COST])
            ticks = swap(cover.model, walk, random, costs.STEP_TICKS)
            found = cover.found(walk.best, int(walk.counts[BEST_COST])) if walk.counts[BEST_COST] < before else None
            own_key = own_key if found is None else max(own_key, found.key)
            yield Step(ticks + costs.CALL_TICKS, found)
