"""A problem as the provers see it: whole costs, none negative, whose sum is an assignment's loss.

Child processes import this, so it needs only NumPy.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpukcsp.runtime.arrays import Bools, Int64s, owners_of, ranges, starts_of

LOSS_BITS = 42  # no assignment without violations loses more than 2 to this power
FORBIDDEN = 2 ** (LOSS_BITS + 1)  # the cost of a violation; a bound stays true when a cost is lowered


class Edges(NamedTuple):
    """An edge joins a table to one of its variables, in rising order. It has a slot for each literal that is tested."""

    first_edge: Int64s  # per table
    table: Int64s  # per edge
    variable: Int64s  # per edge
    first_slot: Int64s  # per edge
    literal: Int64s  # per slot


class DenseTables(NamedTuple):
    """Every row, with the last variable as the fastest axis. Tables of one shape are adjacent."""

    edges: Edges
    first_cost: Int64s  # per table
    costs: Int64s
    first_of_shape: Int64s  # the first table of each shape


class ListedTables(NamedTuple):
    """A table costs the least of its rows that hold. Its last row tests nothing, and so always holds."""

    edges: Edges
    first_row: Int64s  # per table
    costs: Int64s  # per row
    row_start: Int64s
    row_slots: Int64s


class LiteralSets(NamedTuple):
    start: Int64s
    literals: Int64s


class SumRows(NamedTuple):
    """A load costs nothing within its limits, and its full cost at the least or the most that it can be.

    In between it costs at least in proportion, and just so unless the row `is_stepwise`.
    """

    start: Int64s
    literals: Int64s
    amounts: Int64s
    limits: Int64s  # [rows, 2]: low and high, as are the next two
    reaches: Int64s  # how far a load can be beyond that limit
    costs: Int64s  # at that distance; FORBIDDEN for a hard row
    is_stepwise: Bools


_NOTHING, _NO_PAIRS = np.zeros(0, np.int64), np.zeros((0, 2), np.int64)
NO_SUM_ROWS = SumRows(np.zeros(1, np.int64), _NOTHING, _NOTHING, _NO_PAIRS, _NO_PAIRS, _NO_PAIRS, np.zeros(0, bool))


class Network(NamedTuple):
    first: Int64s  # each variable's first literal
    unary: Int64s  # per literal
    dense: DenseTables
    listed: ListedTables
    nogoods: LiteralSets
    nogood_costs: Int64s  # paid if all of its literals hold
    sums: SumRows = NO_SUM_ROWS

    @property
    def entries(self) -> int:
        """The size of it all."""
        parts = (self.unary, self.dense.costs, self.listed.row_slots, self.nogoods.literals, self.sums.literals)
        return sum(map(len, parts))


class Shape(NamedTuple):
    """The dense tables of one shape."""

    tables: range
    costs: Int64s  # [tables, *sizes]
    slots: list[Int64s]  # for each axis, [tables, size]


def shapes_of(dense: DenseTables) -> Iterator[Shape]:
    edges = dense.edges
    for begin, end in itertools.pairwise(dense.first_of_shape.tolist()):
        sizes = np.diff(edges.first_slot[edges.first_edge[begin] : edges.first_edge[begin + 1] + 1]).tolist()
        costs = dense.costs[dense.first_cost[begin] : dense.first_cost[end]].reshape(-1, *sizes)
        first_edges = edges.first_edge[begin:end, None]
        slots = [edges.first_slot[first_edges + axis] + np.arange(size) for axis, size in enumerate(sizes)]
        yield Shape(range(begin, end), costs, slots)


class DenseRows(NamedTuple):
    table: Int64s
    costs: Int64s
    start: Int64s
    slots: Int64s


def dense_rows(dense: DenseTables, least: int, most: int) -> DenseRows:
    """The rows whose costs lie in this range."""
    nothing = np.zeros(0, np.int64)
    tables, costs, lengths, slots = [nothing], [nothing], [nothing], [nothing]
    for shape in shapes_of(dense):
        chosen = (shape.costs >= least) & (shape.costs <= most)
        table, *values = np.nonzero(chosen)
        tables.append(table + shape.tables.start)
        costs.append(shape.costs[chosen])
        lengths.append(np.full(len(table), len(values)))
        slots.append(np.stack([axis[table, value] for axis, value in zip(shape.slots, values, strict=True)], 1).ravel())
    return DenseRows(
        np.concatenate(tables), np.concatenate(costs), starts_of(np.concatenate(lengths)), np.concatenate(slots)
    )


def forbidden_pairs(network: Network) -> Int64s:
    """[pairs, 2]: literals of different variables that cannot both hold."""
    nogoods, rows = network.nogoods, dense_rows(network.dense, FORBIDDEN, FORBIDDEN)
    listed = nogoods.start[:-1][(np.diff(nogoods.start) == 2) & (network.nogood_costs >= FORBIDDEN)]
    in_tables = rows.start[:-1][np.diff(rows.start) == 2]
    both = np.arange(2)
    return np.concatenate(
        [nogoods.literals[listed[:, None] + both], network.dense.edges.literal[rows.slots[in_tables[:, None] + both]]]
    )


def sets_among(sets: LiteralSets, chosen: Int64s) -> LiteralSets:
    lengths = np.diff(sets.start)[chosen]
    return LiteralSets(starts_of(lengths), sets.literals[ranges(sets.start[:-1][chosen], lengths)])


def variable_of(network: Network) -> Int64s:
    return owners_of(np.diff(network.first)).astype(np.int64)
