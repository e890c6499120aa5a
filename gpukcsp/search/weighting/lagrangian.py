"""The Lagrangian relaxation of a set cover: a price for each row, and the core of sets that those prices make cheap.

The prices rise by Barahona and Anbil's volume algorithm. As Caprara, Fischetti and Toth do, it works on the core, and
prices all sets only now and then.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Float64s, Int64s, reduce_rows
from gpukcsp.runtime.compiled.jit import helper, kernel
from gpukcsp.search.weighting.cover_kernel import CoverModel

_SETS_PER_ROW = 8  # in the core on which the prices rise
_ITERATIONS = 50  # between two pricings of all sets
_MOST_ASCENTS = 200
_AVERAGING = 0.05  # the newest subgradient's share of the direction
_FIRST_STEP, _LAST_STEP, _LONGEST_STEP = 0.01, 2e-6, 0.1  # the rise that a step aims at, as a share of the bound
_PATIENCE = 15  # steps that fail before they get shorter
_STEP, _FAILURES = range(2)  # the entries of `marks`


class _Ascent(NamedTuple):
    """Each array but the last has an entry for each row."""

    prices: Float64s
    direction: Float64s
    trial: Float64s
    lack: Float64s  # the subgradient at the trial prices
    marks: Float64s


class Lagrangian:
    """Every cover costs at least `bound`: the sum of the prices, and of the reduced costs that are negative."""

    def __init__(self, model: CoverModel) -> None:
        self._model, rows = model, len(model.row_start) - 1
        cost_per_row = model.cost / np.maximum(np.diff(model.first_row), 1)
        self.prices = reduce_rows(np.minimum, cost_per_row[model.sets], model.row_start, 0)
        self._ascent = _Ascent(
            self.prices.copy(), np.ones(rows), np.zeros(rows), np.zeros(rows), np.array([_FIRST_STEP, 0])
        )
        self.reduced_costs, self._latest_reduced_costs = np.zeros((2, len(model.cost)))
        self.bound = _price_all(model, self.prices, self.reduced_costs)
        self._in_core, self._ascents = self.core(_SETS_PER_ROW), 0

    @property
    def has_converged(self) -> bool:
        return bool(self._ascent.marks[_STEP] < _LAST_STEP) or self._ascents == _MOST_ASCENTS

    def core(self, sets_per_row: int) -> Bools:
        """Return each row's sets of least reduced cost."""
        return _cheapest(self._model, self.reduced_costs, sets_per_row)

    def ascend(self) -> int:
        """Raise the prices for a while, and return the ticks."""
        model, members = self._model, np.flatnonzero(self._in_core)
        _ascend(model, members, self._ascent)
        self._ascents += 1
        bound = _price_all(model, self._ascent.prices, self._latest_reduced_costs)
        self._in_core |= _cheapest(model, self._latest_reduced_costs, _SETS_PER_ROW)
        if bound > self.bound:
            self.bound, self.prices[:], self.reduced_costs[:] = bound, self._ascent.prices, self._latest_reduced_costs
        core_entries = int((model.first_row[members + 1] - model.first_row[members]).sum())
        per_iteration = core_entries // 2 + 2 * len(members) + 2 * len(self.prices)
        return 3 * costs.CALL_TICKS + 2 * len(model.sets) + _ITERATIONS * per_iteration


def _cheapest(model: CoverModel, reduced_costs: Float64s, sets_per_row: int) -> Bools:
    marked = np.zeros(len(reduced_costs), bool)
    _mark_cheapest(model, reduced_costs, np.empty(sets_per_row, np.int64), marked)
    return marked


@helper
def _reduced_cost(own: int, model: CoverModel, prices: Float64s) -> float:
    reduced = 1.0 * model.cost[own]
    for at in range(uint64(model.first_row[own]), uint64(model.first_row[own + 1])):
        reduced -= prices[model.rows[at]]
    return float(reduced)


@kernel
def _price_all(model: CoverModel, prices: Float64s, reduced_costs: Float64s) -> float:
    bound = 0.0
    for price in prices:
        bound += price
    for own in range(len(reduced_costs)):
        reduced_costs[own] = _reduced_cost(own, model, prices)
        bound += min(reduced_costs[own], 0.0)
    return bound


@kernel
def _mark_cheapest(model: CoverModel, reduced_costs: Float64s, cheapest: Int64s, marked: Bools) -> None:
    for row in range(len(model.row_start) - 1):
        count = 0
        for own in model.sets[model.row_start[row] : model.row_start[row + 1]]:
            if count == len(cheapest) and reduced_costs[own] >= reduced_costs[cheapest[count - 1]]:
                continue
            count = min(count + 1, len(cheapest))
            place = count - 1
            while place and reduced_costs[cheapest[place - 1]] > reduced_costs[own]:
                cheapest[place], place = cheapest[place - 1], place - 1
            cheapest[place] = own
        for own in cheapest[:count]:
            marked[own] = True


@helper
def _bound_on(members: Int64s, model: CoverModel, prices: Float64s, lack: Float64s) -> float:
    bound = 0.0
    for row in range(len(prices)):
        bound, lack[row] = bound + prices[row], 1.0
    for own in members:
        reduced = _reduced_cost(own, model, prices)
        if reduced < 0:
            bound += reduced
            for at in range(uint64(model.first_row[own]), uint64(model.first_row[own + 1])):
                lack[model.rows[at]] -= 1
    return bound


@kernel
def _ascend(model: CoverModel, members: Int64s, ascent: _Ascent) -> None:
    prices, direction, trial, lack, marks = ascent
    best = _bound_on(members, model, prices, lack)
    for _ in range(_ITERATIONS):
        total, norm = 0.0, 1e-9
        for row in range(len(prices)):
            total += prices[row]
            norm += direction[row] ** 2 * (prices[row] > 0 or direction[row] > 0)
        for row in range(len(prices)):
            trial[row] = max(0.0, prices[row] + marks[_STEP] * total / norm * direction[row])
        bound, agreement = _bound_on(members, model, trial, lack), 0.0
        for row in range(len(prices)):
            direction[row] += _AVERAGING * (lack[row] - direction[row])
            agreement += direction[row] * lack[row]
        if bound > best:
            best, marks[_FAILURES] = bound, 0
            marks[_STEP] = min(_LONGEST_STEP, marks[_STEP] * (1.1 if agreement >= 0 else 1.0))
            for row in range(len(prices)):
                prices[row] = trial[row]
        else:
            marks[_FAILURES] += 1
            if marks[_FAILURES] == _PATIENCE:
                marks[_STEP], marks[_FAILURES] = 0.66 * marks[_STEP], 0
