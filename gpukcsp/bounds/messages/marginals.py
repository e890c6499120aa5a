"""For one edge of a table: the least shifted cost of the table with each value of the edge's variable."""

import math
from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.layouts.network import DenseTables, Edges, ListedTables
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.compiled.jit import helper, inlined

ENDLESS = 2**62
_FAINTEST = 24  # halvings of a weight, past which a cost counts for nothing


class MarginalScratch(NamedTuple):
    least: Int64s  # per value: the result
    weights: Int64s  # per value
    outer: Int64s  # sums of shifts over the axes before an edge
    inner: Int64s  # and after it


class ListedState(NamedTuple):
    shift: Int64s  # per slot
    highest: Int64s  # per edge; see network.highest_shifts
    excess: Int64s  # per row; see network.row_excesses
    first_use: Int64s  # per slot
    uses: Int64s  # the rows that test it
    tested_by: Int64s  # per row: the last edge that was seen to test it


@inlined
def _sums_of_shifts(edges: Edges, low: int, high: int, shift: Int64s, sums: Int64s) -> int:
    """Sum the shifts of each row of the axes low..high − 1, and return the number of rows."""
    sums[0], count = 0, 1
    for edge in range(high - 1, low - 1, -1):
        base, size = edges.first_slot[edge], edges.first_slot[edge + 1] - edges.first_slot[edge]
        for value in range(size - 1, -1, -1):
            for at in range(count):
                sums[uint64(value * count + at)] = sums[uint64(at)] + shift[uint64(base + value)]
        count *= size
    return count


@inlined
def _weight(excess: int, bits: int) -> int:
    """About 2^(bits + 1 − excess / 2^bits), straight between the powers of two, which needs only integer vectors."""
    capped = min(excess, _FAINTEST << bits)
    return ((2 << bits) - (capped & ((1 << bits) - 1))) >> (capped >> bits)


@helper
def dense_marginal(dense: DenseTables, edge: int, shift: Int64s, bits: int, scratch: MarginalScratch) -> None:
    """With `bits` above 0 it is a soft minimum, in which a cost that is higher by 2^bits weighs half as much."""
    edges, costs, (least, weights, outer, inner) = dense.edges, dense.costs, scratch
    table, first_slot = edges.table[edge], edges.first_slot[edge]
    base, size = uint64(dense.first_cost[table]), uint64(edges.first_slot[edge + 1] - first_slot)
    outers = uint64(_sums_of_shifts(edges, edges.first_edge[table], edge, shift, outer))
    inners = uint64(_sums_of_shifts(edges, edge + 1, edges.first_edge[table + 1], shift, inner))
    for value in range(size):
        least[value], weights[value] = ENDLESS, 0
    for o in range(outers):
        block, taken = base + o * size * inners, outer[o] + inner[0]
        if inners == 1:  # the values are then adjacent, and the loop over them is the one to vectorise
            for value in range(size):
                least[value] = min(least[value], costs[block + value] - taken)
            continue
        for value in range(size):
            row, lowest = block + value * inners, ENDLESS
            for at in range(inners):
                lowest = min(lowest, costs[row + at] - inner[at])
            least[value] = min(least[value], lowest - outer[o])
    if bits:
        for o in range(outers):
            block, taken = base + o * size * inners, outer[o] + inner[0]
            if inners == 1:
                for value in range(size):
                    weights[value] += _weight(costs[block + value] - taken - least[value], bits)
                continue
            for value in range(size):
                row, floor, total = block + value * inners, least[value] + outer[o], 0
                for at in range(inners):
                    total += _weight(costs[row + at] - inner[at] - floor, bits)
                weights[value] += total
        for value in range(size):
            least[value] -= int64(math.log2(weights[value] / (2 << bits)) * (1 << bits))
    for value in range(size):
        least[value] -= shift[uint64(first_slot) + value]


@inlined
def listed_marginal(listed: ListedTables, edge: int, state: ListedState, least: Int64s) -> int:
    """Up to a constant, for each slot. Returns the same for a value that has no slot."""
    edges, table = listed.edges, listed.edges.table[edge]
    first_slot, end_slot = edges.first_slot[edge], edges.first_slot[edge + 1]
    for slot in range(first_slot, end_slot):
        lowest = ENDLESS
        for use in range(state.first_use[slot], state.first_use[slot + 1]):
            row = uint64(state.uses[uint64(use)])
            lowest = min(lowest, state.excess[row])
            state.tested_by[row] = edge
        least[slot - first_slot] = lowest
    untested = ENDLESS
    for other_row in range(listed.first_row[table], listed.first_row[table + 1]):
        if state.tested_by[uint64(other_row)] != edge:
            untested = min(untested, state.excess[uint64(other_row)] + state.highest[edge])
    for slot in range(first_slot, end_slot):
        least[slot - first_slot] = min(least[slot - first_slot], untested - state.shift[slot])
    return untested


@inlined
def add_to_listed_shift(edges: Edges, edge: int, changes: Int64s, others_open: bool, state: ListedState) -> None:
    """`others_open` says that the variable may take a value that has no slot."""
    first_slot, end_slot = edges.first_slot[edge], edges.first_slot[edge + 1]
    highest = 0 if others_open else -ENDLESS
    for slot in range(first_slot, end_slot):
        state.shift[slot] += changes[slot - first_slot]
        highest = max(highest, state.shift[slot])
    for slot in range(first_slot, end_slot):
        rise = highest - state.highest[edge] - changes[slot - first_slot]
        for use in range(state.first_use[slot], state.first_use[slot + 1]):
            state.excess[uint64(state.uses[uint64(use)])] += rise
    state.highest[edge] = highest
