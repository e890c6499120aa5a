"""The exact optimum over many variables at once, the rest held fixed, by bucket elimination."""

import math
from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.layouts.landscape import Index
from gpukcsp.runtime.arrays import Float64s, Int32s, Int64s, UInt32s, UInt64s
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel, trailing_zeros
from gpukcsp.search.chance import below, fraction

OUTSIDE = -1  # in `local`, for a variable that is held fixed
_OPEN, _HELD = -2, -1  # in `turn`; other entries are places in the elimination order


class Graph(NamedTuple):
    """Which variables share a constraint."""

    start: Int64s
    neighbours: Int32s


class Limits(NamedTuple):
    largest_table: int
    all_entries: int  # of all tables together
    noise: float  # in the choice of variables to hold


class Plan(NamedTuple):
    """An elimination order and its tables' scopes, by places in the region."""

    adjacent: Int64s  # [region, words]: sets of bits
    width: Float64s  # the log of the size of each one's table
    log_size: Float64s
    turn: Int64s
    order: Int64s
    members: Int64s  # scratch


class IndexedClauses(NamedTuple):
    first: Int64s  # each variable's first literal
    variable_of: UInt32s
    clauses: Index
    weights: Int64s


class Buckets(NamedTuple):
    """All but the first two by places in the region."""

    arena: Int64s  # every table
    offsets: Int32s  # scratch
    table_start: Int64s
    stride: Int64s  # in the present table
    tested: Int64s  # the last use of a clause that named this variable
    child: Int64s  # the first of the buckets that send their messages here
    sibling: Int64s  # the next


@inlined
def _has(adjacent: Int64s, row: int, member: int) -> bool:
    return (adjacent[row, member >> 6] >> (member & 63)) & 1 == 1


@inlined
def _insert(adjacent: Int64s, row: int, member: int) -> None:
    adjacent[row, member >> 6] |= 1 << (member & 63)


@inlined
def _delete(adjacent: Int64s, row: int, member: int) -> None:
    adjacent[row, member >> 6] &= ~(1 << (member & 63))


@helper
def choose_region(
    graph: Graph, sizes: Int64s, centre: int, most: int, region: Int64s, local: Int64s, random: UInt64s
) -> int:
    """Up to `most` variables around the centre, in a breadth-first order with some shuffling."""
    start, neighbours = graph
    count = done = 0
    seed = centre
    for _ in range(len(sizes)):
        if count < most and local[seed] == OUTSIDE and sizes[seed] > 1:
            region[count], local[seed] = seed, count
            count += 1
        while done < count < most:
            other = done + below(random, min(count - done, 4))
            region[done], region[other] = region[other], region[done]
            local[region[done]], local[region[other]] = done, other
            begin, degree = start[region[done]], start[region[done] + 1] - start[region[done]]
            shift = below(random, degree)
            for at in range(degree):
                v = neighbours[begin + (at + shift) % degree]
                if count < most and local[v] == OUTSIDE and sizes[v] > 1:
                    region[count], local[v] = v, count
                    count += 1
            done += 1
        if count == most:
            break
        seed = seed + 1 if seed + 1 < len(sizes) else 0
    return count


@helper
def _members(row: Int64s, words: int, out: Int64s) -> int:
    count = 0
    for word in range(words):
        bits = row[word]
        while bits:
            out[count] = word * 64 + trailing_zeros(bits)
            count += 1
            bits &= bits - 1
    return count


@kernel
def plan(
    graph: Graph, sizes: Int64s, region: Int64s, local: Int64s, limits: Limits, work: Plan, random: UInt64s
) -> tuple[int, int]:
    """Eliminate the variable with the smallest table first. While even that is too large, hold a crowded one fixed.

    Returns how many variables stay free, and the ticks. Each one's row of `adjacent` is then its table's other scope.
    """
    start, neighbours = graph
    largest_table, entries_left, noise = limits
    adjacent, width, log_size, turn, order, members = work
    count, words, ticks = len(region), (len(region) + 63) // 64, 0
    for i in range(count):
        log_size[i], turn[i] = math.log(sizes[region[i]]), _OPEN
    for i in range(count):
        width[i] = log_size[i] + 0.3 * fraction(random)  # the noise breaks ties
        for word in range(words):
            adjacent[i, word] = 0
        for at in range(start[region[i]], start[region[i] + 1]):
            j = local[neighbours[at]]
            if j != OUTSIDE and j != i:
                _insert(adjacent, i, j)
                width[i] += log_size[j]
        ticks += start[region[i] + 1] - start[region[i]] + count // 3
    free = 0
    for _ in range(count):
        i, narrowest = 0, math.inf
        for j in range(count):
            if width[j] < narrowest:
                i, narrowest = j, width[j]
        fits = narrowest <= math.log(min(largest_table, entries_left))
        if not fits:
            widest = -1.0
            for j in range(count):
                if turn[j] == _OPEN:
                    crowding = width[j] * (1 + noise * fraction(random))
                    if crowding > widest:
                        i, widest = j, crowding
            ticks += count
        degree = _members(adjacent[i], words, members)
        for at in range(degree):
            j = members[at]
            _delete(adjacent, j, i)
            width[j] -= log_size[i]
            if not fits:
                continue
            for other in range(degree):
                k = members[other]
                if k != j and not _has(adjacent, j, k):
                    _insert(adjacent, j, k)
                    width[j] += log_size[k]
        ticks += degree * (degree if fits else 2)
        width[i], turn[i] = math.inf, free if fits else _HELD
        if fits:
            order[free], entries_left = i, max(1, entries_left - int64(math.exp(narrowest)) - 1)
            free += 1
    return free, ticks


@helper
def extend(offsets: Int32s, count: int, size: int, stride: int) -> int:
    """Add a slowest axis to a list of offsets."""
    for value in range(1, size):
        for at in range(count):
            offsets[uint64(value * count + at)] = offsets[uint64(at)] + value * stride
    return count * size


@inlined
def _maximise(table: Int64s, size: int, random: UInt64s) -> None:
    """In each row of this size, leave the maximum in column 0 and its column in column 1. Ties break at random."""
    for row in range(0, len(table), size):
        winner, ties = 0, 1
        for value in range(1, size):
            lead = table[uint64(row + value)] - table[uint64(row + winner)]
            if lead > 0:
                winner, ties = value, 1
            elif lead == 0:
                ties += 1
                if below(random, ties) == 0:
                    winner = value
        table[row] = table[row + winner]
        table[row + 1] = winner


@helper
def eliminate(
    model: IndexedClauses,
    region: Int64s,
    local: Int64s,
    free: int,
    work: Plan,
    tables: Buckets,
    values: Int32s,
    random: UInt64s,
) -> tuple[int, int]:
    """Give the free variables their best values, breaking ties at random. Returns the rise in the key, and the ticks.

    A bucket's table has its own variable as the fastest axis and then its scope, in the order of the region.
    """
    first, variable_of, (start, literals, first_use, uses), weights = model
    adjacent, turn, order, members = work.adjacent, work.turn, work.order, work.members
    arena, offsets, table_start, stride, tested, child, sibling = tables
    words, used, before, after, ticks = (len(region) + 63) // 64, 0, 0, 0, 0
    for i in range(len(region)):
        child[i], stride[i], tested[i] = -1, 0, -1
        if turn[i] == _HELD:
            for step in range(free):
                _delete(adjacent, order[step], i)
    for step in range(free):
        i = order[step]
        u = region[i]
        own_size = first[u + 1] - first[u]
        degree, size, parent = _members(adjacent[i], words, members), own_size, -1
        stride[i] = 1
        for at in range(degree):
            j = members[at]
            stride[j], size = size, size * (first[region[j] + 1] - first[region[j]])
            if parent < 0 or turn[j] < turn[parent]:
                parent = j
        table_start[i], table, used = used, arena[used : used + size], used + size
        for at in range(size):
            table[at] = 0
        for use in range(first_use[first[u]], first_use[first[u + 1]]):
            clause = int64(uses[use])
            base, belongs, holds, named = 0, True, True, 0
            for entry in range(start[clause], start[clause + 1]):
                v = variable_of[literals[entry]]
                value, j = literals[entry] - first[v], local[v]
                holds = holds and value == values[v]
                if j == OUTSIDE or turn[j] == _HELD:
                    belongs = value == values[v]  # or it is false for good
                else:
                    belongs = turn[j] >= step  # or an earlier bucket took it
                    base += value * stride[j]
                    tested[j] = use
                    named += 1
                if not belongs:
                    break
            ticks += 4
            if belongs:
                before += weights[clause] if holds else 0
                offsets[0], count = base, 1
                if named <= degree:  # the clause leaves some of the table's variables untested
                    for at in range(degree):
                        j = members[at]
                        if tested[j] != use:
                            count = extend(offsets, count, first[region[j] + 1] - first[region[j]], stride[j])
                for at in range(count):
                    table[uint64(offsets[at])] += weights[clause]
                ticks += count + degree
        j = child[i]
        while j >= 0:  # add each child's message: its table's maximum over its own variable, kept in its first column
            child_size = first[region[j] + 1] - first[region[j]]
            count, offsets[0] = 1, 0
            for at in range(degree + 1):
                k = members[at - 1] if at else i
                count = extend(
                    offsets,
                    count,
                    first[region[k] + 1] - first[region[k]],
                    _stride_in(k, j, adjacent, first, region, child_size),
                )
            for at in range(size):
                table[at] += arena[uint64(table_start[j] + offsets[at])]
            ticks += size
            j = sibling[j]
        _maximise(table, own_size, random)
        ticks += 2 * size + 30
        if parent >= 0:
            sibling[i], child[parent] = child[parent], i
        else:
            after += table[0]
    for step in range(free - 1, -1, -1):
        i = order[step]
        row, size = table_start[i], first[region[i] + 1] - first[region[i]]
        for at in range(_members(adjacent[i], words, members)):
            v = region[members[at]]
            row, size = row + values[v] * size, size * (first[v + 1] - first[v])
        values[region[i]] = arena[row + 1]
    return after - before, ticks


@helper
def _stride_in(k: int, j: int, adjacent: Int64s, first: Int64s, region: Int64s, stride: int) -> int:
    """The stride of variable k in bucket j's table, or 0 if it is not there."""
    if not _has(adjacent, j, k):
        return 0
    for word in range((k >> 6) + 1):
        bits = adjacent[j, word]
        while bits and word * 64 + trailing_zeros(bits) < k:
            v = region[word * 64 + trailing_zeros(bits)]
            stride *= first[v + 1] - first[v]
            bits &= bits - 1
    return stride
