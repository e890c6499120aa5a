"""The linear program of a network, and the shift that its duals stand for.

There is a chance x for each literal, a chance y for each row of a table, and an excess s for each soft nogood:

    Σ x = 1 for each variable        Σ y = 1 for each table        Σ y ≤ x over the rows that test a slot
    Σ x − s ≤ length − 1 for each nogood                           Σ x ≤ 1 for each clique
    low ≤ Σ amount·x + reach·under − reach·over ≤ high for each sum; only a soft one has those two columns

A variable with two values has one column. Forbidden pairs enter only within cliques.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from gpukcsp.bounds.shift import Shift
from gpukcsp.layouts.network import FORBIDDEN, LiteralSets, Network, dense_rows, sets_among, variable_of
from gpukcsp.runtime.arrays import Bools, Float64s, Int64s, owners_of, positions_in, reduce_rows

_LARGEST_AMOUNT = 2.0**60
_LEAST_COST = 1e-3  # as HiGHS sees it; its tolerance is absolute, and it takes costs below 1e-7 for 0
_LARGEST_RAY_AMOUNT = 2.0**32  # so that rounding loses little, and no sum of amounts reaches FORBIDDEN
_LARGEST_PLAIN_AMOUNT = 2**20  # a row with larger ones is divided by a power of two


def _unit_of(positive_costs: Float64s) -> float:
    return float(min(positive_costs.mean(), positive_costs.min() / _LEAST_COST)) if len(positive_costs) else 1.0


def membership(start: Int64s, members: Int64s, width: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(members)), members, start), (len(start) - 1, width))


def _one_each(members: Int64s, width: int) -> scipy.sparse.csr_array:
    return membership(np.arange(len(members) + 1), members, width)


class LinearProgram:
    """Minimise costs·z with 0 ≤ z ≤ 1 and `lower` ≤ matrix·z ≤ `upper`."""

    def __init__(self, network: Network, unit: float | None = None) -> None:
        """unit: the loss that costs 1; by default one that suits HiGHS."""
        self._network = network
        dense, listed, rows = network.dense, network.listed, dense_rows(network.dense, 0, FORBIDDEN - 1)
        dense_slots, dense_tables = len(dense.edges.literal), len(dense.first_cost) - 1
        slot_literals = np.concatenate([dense.edges.literal, listed.edges.literal])
        row_table = np.concatenate([rows.table, dense_tables + owners_of(np.diff(listed.first_row))])
        row_start = np.concatenate([rows.start, rows.start[-1] + listed.row_start[1:]])
        tests = membership(row_start, np.concatenate([rows.slots, dense_slots + listed.row_slots]), len(slot_literals))

        lengths, soft = np.diff(network.nogoods.start), network.nogood_costs < FORBIDDEN
        self._nogoods = np.flatnonzero(soft | (lengths != 2))
        nogoods, soft_places = sets_among(network.nogoods, self._nogoods), np.flatnonzero(soft[self._nogoods])
        sizes, literals = np.diff(network.first), len(network.unary)
        sums, loads, (excesses, soft_sides) = network.sums, self._load_rows(), self._excess_columns()
        blocks = [
            [-_one_each(slot_literals, literals), tests.T, None, None],
            [membership(*nogoods, literals), None, -_one_each(soft_places, len(self._nogoods)).T, None],
            [loads, None, None, excesses],
            [None, _one_each(row_table, dense_tables + len(listed.first_row) - 1).T, None, None],
            [membership(network.first, np.arange(literals), literals)[np.flatnonzero(sizes != 2)], None, None, None],
        ]
        matrix = scipy.sparse.block_array(blocks, format="csr")
        limits = np.concatenate([np.zeros(len(slot_literals)), np.diff(nogoods.start) - 1])
        low, high = np.where(sums.reaches > 0, sums.limits * self._row_scales[:, None], [-np.inf, np.inf]).T
        ones = np.ones(matrix.shape[0] - len(limits) - len(low))
        all_costs = np.concatenate(
            [network.unary, rows.costs, listed.costs, network.nogood_costs[soft], sums.costs[soft_sides]]
        )
        self._expansion, self._constant = self._substitution(len(all_costs))
        self.matrix = matrix @ self._expansion
        self.lower = np.concatenate([np.full(len(limits), -np.inf), low, ones]) - matrix @ self._constant
        self.upper = np.concatenate([limits, high, ones]) - matrix @ self._constant
        self._allowed = allowed = all_costs < FORBIDDEN
        self._finite_costs = finite = np.where(allowed, all_costs, 0).astype(np.float64)
        self._unit = unit or _unit_of(finite[finite > 0])
        self.costs = np.where(allowed, finite, float(FORBIDDEN)) @ self._expansion / self._unit
        self._is_whole = np.arange(len(all_costs)) < literals
        self._is_whole[len(all_costs) - len(soft_sides[0]) :] = sums.is_stepwise[soft_sides[0]]

    @cached_property
    def _row_scales(self) -> Float64s:
        sums = self._network.sums
        largest = reduce_rows(np.maximum, np.abs(sums.amounts), sums.start, 1)
        # A soft row's reach is a coefficient too, and a limit that no load comes near can make it vast.
        largest = np.maximum(largest, sums.reaches.max(axis=1) // _LARGEST_PLAIN_AMOUNT)
        return np.where(largest > _LARGEST_PLAIN_AMOUNT, 2.0 ** -np.floor(np.log2(largest)), 1.0)

    def _load_rows(self) -> scipy.sparse.csr_array:
        sums = self._network.sums
        amounts = sums.amounts * np.repeat(self._row_scales, np.diff(sums.start))
        return scipy.sparse.csr_array(
            (amounts, sums.literals, sums.start), (len(sums.limits), len(self._network.unary))
        )

    def _excess_columns(self) -> tuple[scipy.sparse.csr_array, tuple[Int64s, ...]]:
        """With the row and the side of each."""
        sums = self._network.sums
        rows, sides = np.nonzero((sums.costs < FORBIDDEN) & (sums.reaches > 0))
        entries = np.where(sides, -1.0, 1.0) * sums.reaches[rows, sides] * self._row_scales[rows]
        return scipy.sparse.csr_array((entries, (rows, np.arange(len(rows)))), (len(sums.limits), len(rows))), (
            rows,
            sides,
        )

    @property
    def whole_columns(self) -> Int64s:
        """Where these are 0 or 1, the program's least cost is an assignment's loss."""
        return np.unique(self._expansion.indices[self._is_whole]).astype(np.int64)

    def finite_costs(self) -> tuple[Float64s, float]:
        """Those of the columns, and a constant, where what is forbidden is ruled out by `column_limits`."""
        return self._finite_costs @ self._expansion / self._unit, float(
            self._finite_costs @ self._constant
        ) / self._unit

    def column_limits(self, alive: Bools) -> tuple[Float64s, Float64s]:
        """The lower and upper ones that rule out all other literals, and all that is forbidden."""
        is_out = ~self._allowed
        is_out[: len(alive)] |= ~alive
        lower, upper, columns = np.zeros(len(self.costs)), np.ones(len(self.costs)), self._expansion.indices
        lower[columns[is_out & (self._constant > 0)]], upper[columns[is_out & (self._constant == 0)]] = 1, 0
        return lower, upper

    def literal_columns(self, chances: Float64s) -> Float64s:
        """The first columns of a solution with these chances."""
        return chances[self._constant[: len(chances)] == 0]

    def regrets(self, reduced_costs: Float64s) -> Float64s:
        """What each literal costs beyond its variable's cheapest, by the duals."""
        network = self._network
        own = np.where(self._constant > 0, 0, reduced_costs[self._expansion.indices])[: len(network.unary)]
        return own - np.minimum.reduceat(own, network.first[:-1])[variable_of(network)]

    def _substitution(self, width: int) -> tuple[scipy.sparse.csr_array, Float64s]:
        """(x, y, s) = expansion·z + constant."""
        sizes = np.diff(self._network.first)
        implied = np.zeros(width, bool)
        implied[: sizes.sum()] = (sizes[variable_of(self._network)] == 2) & (positions_in(sizes) == 0)
        column = np.cumsum(~implied) - 1 + implied
        entries = (np.where(implied, -1.0, 1.0), column, np.arange(width + 1))
        return scipy.sparse.csr_array(entries, (width, int((~implied).sum()))), implied.astype(np.float64)

    def clique_rows(self, cliques: LiteralSets) -> tuple[scipy.sparse.csr_array, Float64s]:
        """Return the cliques' rows, and their upper limits."""
        members = membership(*cliques, len(self._constant))
        return members @ self._expansion, 1 - members @ self._constant

    def chances(self, solution: Float64s) -> Float64s:
        return (self._expansion @ solution + self._constant)[: len(self._network.unary)]

    def shift_of(self, duals: Float64s, cliques: LiteralSets) -> Shift:
        """The cliques' duals follow those of the program's own rows."""
        return self._shift_by(np.nan_to_num(duals) * self._unit, cliques)

    def refutation_of(self, ray: Float64s, cliques: LiteralSets) -> Shift:
        """Make a shift from a dual ray, which has a direction and no size."""
        return self._shift_by(ray * (_LARGEST_RAY_AMOUNT / np.abs(ray).max(initial=1e-300)), cliques)

    def _shift_by(self, row_amounts: Float64s, cliques: LiteralSets) -> Shift:
        network = self._network
        amounts = np.rint(np.clip(row_amounts, -_LARGEST_AMOUNT, 0)).astype(np.int64)
        counts = [len(network.dense.edges.literal), len(network.listed.edges.literal), len(self._nogoods)]
        dense, listed, of_nogoods, _ = np.split(amounts, np.cumsum(counts))
        sum_prices = -row_amounts[sum(counts) :][: len(self._row_scales)] * self._row_scales
        prices = np.zeros(len(network.nogood_costs), np.int64)
        prices[self._nogoods] = -of_nogoods
        return Shift(dense, listed, prices, cliques, -amounts[len(self.upper) :], sum_prices)
