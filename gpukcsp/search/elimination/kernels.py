"""The exact optimum over many variables at once, the rest held fixed, by bucket elimination."""

import math
from typing import Any

from numba import int64, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from gpukcsp.runtime.compiled.jit import helper, kernel
from gpukcsp.search.chance import below, fraction

OUTSIDE = -1  # in `local`, for a variable that is held fixed
_OPEN, _HELD = -2, -1  # in `turn`; other entries are places in the elimination order


@kernel
def choose_region(graph: Any, sizes: Any, centre: int, most: int, region: Any, local: Any, random: Any) -> int:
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
def _members(row: Any, words: int, out: Any) -> int:
    count = 0
    for word in range(words):
        bits = row[word]
        while bits:
            out[count] = word * 64 + trailing_zeros(bits)
            count += 1
            bits &= bits - 1
    return count


@kernel
def plan(graph: Any, sizes: Any, region: Any, local: Any, limits: Any, work: Any, random: Any) -> tuple[int, int]:
    """Eliminate the variable with the smallest table first. While even that is too large, hold a crowded one fixed.

    Returns how many variables stay free, and the ticks. Each one's row of `adjacent` is then its table's other scope.
    """
    start, neighbours = graph
    largest_table, room, noise = limits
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
                adjacent[i, j >> 6] |= 1 << (j & 63)
                width[i] += log_size[j]
        ticks += start[region[i] + 1] - start[region[i]] + count // 3
    free = 0
    for _ in range(count):
        i, narrowest = 0, math.inf
        for j in range(count):
            if width[j] < narrowest:
                i, narrowest = j, width[j]
        fits = narrowest <= math.log(min(largest_table, room))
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
            adjacent[j, i >> 6] &= ~(1 << (i & 63))
            width[j] -= log_size[i]
            for other in range(degree if fits else 0):
                k = members[other]
                if k != j and not adjacent[j, k >> 6] >> (k & 63) & 1:
                    adjacent[j, k >> 6] |= 1 << (k & 63)
                    width[j] += log_size[k]
        ticks += degree * (degree if fits else 2)
        width[i], turn[i] = math.inf, free if fits else _HELD
        if fits:
            order[free], room = i, max(1, room - int64(math.exp(narrowest)) - 1)
            free += 1
    return free, ticks


@helper
def _extend(offsets: Any, count: int, size: int, stride: int) -> int:
    """Add a slowest axis to a list of offsets."""
    for value in range(1, size):
        for at in range(count):
            offsets[uint64(value * count + at)] = offsets[uint64(at)] + value * stride
    return count * size


@kernel
def eliminate(
    model: Any, region: Any, local: Any, free: int, work: Any, tables: Any, values: Any, random: Any
) -> tuple[int, int]:
    """Give the free variables their best values, breaking ties at random. Returns the rise in the key, and the ticks.

    A bucket's table has its own variable as the fastest axis and then its scope, in the order of the region.
    """
    first, variable_of, start, literals, first_use, uses, weights = model
    adjacent, _, _, turn, order, members = work
    arena, offsets, table_start, stride, tested, child, sibling = tables
    words, used, before, after, ticks = (len(region) + 63) // 64, 0, 0, 0, 0
    for i in range(len(region)):
        child[i], stride[i], tested[i] = -1, 0, -1
        if turn[i] == _HELD:
            for step in range(free):
                adjacent[order[step], i >> 6] &= ~(1 << (i & 63))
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
                if (value != values[v]) if j == OUTSIDE or turn[j] == _HELD else turn[j] < step:
                    belongs = False  # it is false for good, or an earlier bucket took it
                    break
                if j != OUTSIDE and turn[j] != _HELD:
                    base, tested[j], named = base + value * stride[j], use, named + 1
            ticks += 4
            if belongs:
                before += weights[clause] if holds else 0
                offsets[0], count = base, 1
                for at in range(degree if named <= degree else 0):
                    j = members[at]
                    if tested[j] != use:
                        count = _extend(offsets, count, first[region[j] + 1] - first[region[j]], stride[j])
                for at in range(count):
                    table[uint64(offsets[at])] += weights[clause]
                ticks += count + degree
        j = child[i]
        while j >= 0:  # add each child's message: its table's maximum over its own variable, kept in its first column
            child_size = first[region[j] + 1] - first[region[j]]
            count, offsets[0] = 1, 0
            for at in range(degree + 1):
                k = members[at - 1] if at else i
                count = _extend(
                    offsets,
                    count,
                    first[region[k] + 1] - first[region[k]],
                    _stride_in(k, j, adjacent, first, region, child_size),
                )
            for at in range(size):
                table[at] += arena[uint64(table_start[j] + offsets[at])]
            ticks += size
            j = sibling[j]
        for row in range(0, size, own_size):  # leave the maximum in column 0 and the best value in column 1
            winner, ties = 0, 1
            for value in range(1, own_size):
                lead = table[uint64(row + value)] - table[uint64(row + winner)]
                ties = 1 if lead > 0 else ties + (lead == 0)
                if lead > 0 or (lead == 0 and below(random, ties) == 0):
                    winner = value
            table[row], table[row + 1] = table[row + winner], winner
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
def _stride_in(k: int, j: int, adjacent: Any, first: Any, region: Any, stride: int) -> int:
    """The stride of variable k in bucket j's table, or 0 if it is not there."""
    if not adjacent[j, k >> 6] >> (k & 63) & 1:
        return 0
    for word in range((k >> 6) + 1):
        bits = adjacent[j, word]
        while bits and word * 64 + trailing_zeros(bits) < k:
            v = region[word * 64 + trailing_zeros(bits)]
            stride *= first[v + 1] - first[v]
            bits &= bits - 1
    return stride
