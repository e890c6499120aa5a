"""Fusing two assignments of any problem, by Kernighan and Lin's passes over the variables on which they differ."""

from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.layouts.terms import Terms
from gpukcsp.runtime.arrays import Bools, Int32s, Int64s, UInt64s
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.search.chance import below
from gpukcsp.search.gains import rest_holds

TICKS, WAITING, FRONTIER = range(3)  # the entries of `counts`
_UNSEEN, _REACHED, _TURNED = range(3)  # a variable in a pass
_BARREN_PASSES = 2


class Keyed(NamedTuple):
    """Terms, and what a violation takes from a key."""

    terms: Terms
    price: int


class BreedingScratch(NamedTuple):
    """Where a child is made. Each array but the last two has an entry for each variable."""

    values: Int32s
    others: Int32s  # the value that the child did not take; its own where the parents agree
    changes: Int64s  # of the key, from taking that other value
    marks: Int32s
    differing: Int32s
    frontier: Int32s
    turned: Int32s
    waiting: Int32s  # variables that may have a better value
    is_waiting: Bools
    gains: Int64s  # per value of one variable
    counts: Int64s


class GenePool(NamedTuple):
    members: Int32s  # [members, variables]
    keys: Int64s


@inlined
def _worth(term: int, keyed: Keyed) -> int:
    worth = keyed.terms.conjunctions.worth
    return worth.soft[term] - worth.hard[term] * keyed.price


@inlined
def _factor(table: int, keyed: Keyed) -> int:
    return -keyed.price if keyed.terms.tables.is_hard[table] else 1


@helper
def _listed_gain(literal: int, keyed: Keyed, scratch: BreedingScratch) -> int:
    """Leave out the tables on pairs."""
    terms, first_term = keyed.terms, keyed.terms.conjunctions.first_term
    gain = terms.unary.soft[literal] - terms.unary.hard[literal] * keyed.price
    for term in range(uint64(first_term[literal]), uint64(first_term[literal + 1])):
        if rest_holds(term, terms, scratch.values):
            gain += _worth(term, keyed)
    scratch.counts[TICKS] += 2 + 2 * (first_term[literal + 1] - first_term[literal])
    return gain


@inlined
def _wake(u: int, scratch: BreedingScratch) -> None:
    if not scratch.is_waiting[u]:
        scratch.is_waiting[u] = True
        scratch.waiting[scratch.counts[WAITING]] = u
        scratch.counts[WAITING] += 1


@helper
def _wake_neighbours(u: int, old_value: int, terms: Terms, scratch: BreedingScratch) -> None:
    conjunctions, tables = terms.conjunctions, terms.tables
    for table in range(tables.first_table[u], tables.first_table[u + 1]):
        _wake(tables.partner[table], scratch)
    for value in (int64(old_value), int64(scratch.values[u])):
        literal = terms.first[u] + value
        for term in range(conjunctions.first_term[literal], conjunctions.first_term[literal + 1]):
            start, length = conjunctions.rest_start[term], conjunctions.rest_length[term]
            for at in range(start, start + length):
                _wake(int64(terms.variable_of[conjunctions.rests[at]]), scratch)
            scratch.counts[TICKS] += length


@helper
def _descend(keyed: Keyed, scratch: BreedingScratch, random: UInt64s) -> int:
    """Give waiting variables their best values until none waits. Returns the rise of the key."""
    terms, tables, values, gains, counts, rise = (
        keyed.terms,
        keyed.terms.tables,
        scratch.values,
        scratch.gains,
        scratch.counts,
        0,
    )
    while counts[WAITING]:
        at = below(random, counts[WAITING])
        u = int64(scratch.waiting[at])
        counts[WAITING] -= 1
        scratch.waiting[at], scratch.is_waiting[u] = scratch.waiting[counts[WAITING]], False
        size = terms.first[u + 1] - terms.first[u]
        for value in range(size):
            gains[value] = _listed_gain(terms.first[u] + value, keyed, scratch)
        for table in range(tables.first_table[u], tables.first_table[u + 1]):
            row, factor = uint64(tables.start[table] + values[tables.partner[table]] * size), _factor(table, keyed)
            if factor == 1:
                for place in range(uint64(size)):
                    gains[place] += tables.entries[row + place]
            else:
                for place in range(uint64(size)):
                    gains[place] += factor * tables.entries[row + place]
            counts[TICKS] += 4 + size // 8
        old, best, ties = int64(values[u]), int64(values[u]), 1
        for value in range(size):
            if gains[value] > gains[best]:
                best, ties = value, 1
            elif gains[value] == gains[best] and value != old:
                ties += 1
                best = value if below(random, ties) == 0 else best
        values[u] = best
        if gains[best] > gains[old]:  # a sideways move wakes nobody, so that this ends
            rise += gains[best] - gains[old]
            _wake_neighbours(u, old, terms, scratch)
    return rise


@inlined
def _adjust(v: int, amount: int, scratch: BreedingScratch) -> None:
    scratch.changes[v] += amount
    if amount and scratch.marks[v] == _UNSEEN:
        scratch.marks[v] = _REACHED
        scratch.frontier[scratch.counts[FRONTIER]] = v
        scratch.counts[FRONTIER] += 1


@helper
def _switch_terms(literal: int, sign: int, keyed: Keyed, scratch: BreedingScratch) -> None:
    """A literal has become true (sign 1) or false (−1)."""
    terms, conjunctions, values, others = keyed.terms, keyed.terms.conjunctions, scratch.values, scratch.others
    for term in range(uint64(conjunctions.first_term[literal]), uint64(conjunctions.first_term[literal + 1])):
        start, lacking, false = conjunctions.rest_start[term], 0, 0
        end = start + conjunctions.rest_length[term]
        for at in range(uint64(start), uint64(end)):
            v = terms.variable_of[conjunctions.rests[at]]
            value = conjunctions.rests[at] - terms.first[v]
            if value != values[v]:
                lacking, false = int64(v), false + (1 if value == others[v] else 2)
                if false > 1:
                    break
        if false == 1:
            _adjust(lacking, sign * _worth(term, keyed), scratch)
        elif false == 0:
            for at in range(uint64(start), uint64(end)):
                v = terms.variable_of[conjunctions.rests[at]]
                if others[v] != values[v]:
                    _adjust(int64(v), -sign * _worth(term, keyed), scratch)
    scratch.counts[TICKS] += 3 * (conjunctions.first_term[literal + 1] - conjunctions.first_term[literal])


@helper
def _turn(u: int, keyed: Keyed, scratch: BreedingScratch) -> None:
    """Take the other parent's value."""
    terms, tables, values, others = keyed.terms, keyed.terms.tables, scratch.values, scratch.others
    old, new, size = values[u], others[u], terms.first[u + 1] - terms.first[u]
    values[u], others[u], scratch.changes[u] = new, old, -scratch.changes[u]
    _switch_terms(terms.first[u] + old, -1, keyed, scratch)
    _switch_terms(terms.first[u] + new, 1, keyed, scratch)
    for table in range(uint64(tables.first_table[u]), uint64(tables.first_table[u + 1])):
        v = uint64(tables.partner[table])
        if values[v] != others[v]:
            own_row, other_row = tables.start[table] + values[v] * size, tables.start[table] + others[v] * size
            with_other = tables.entries[uint64(other_row + new)] - tables.entries[uint64(other_row + old)]
            with_own = tables.entries[uint64(own_row + new)] - tables.entries[uint64(own_row + old)]
            _adjust(int64(v), (with_other - with_own) * _factor(table, keyed), scratch)
    scratch.counts[TICKS] += 8 + 3 * (tables.first_table[u + 1] - tables.first_table[u])


@helper
def _chain(seed: int, keyed: Keyed, scratch: BreedingScratch) -> int:
    """Turn a connected set one by one, always the best of those reached, and keep the best beginning of that."""
    counts, frontier, changes = scratch.counts, scratch.frontier, scratch.changes
    frontier[0], counts[FRONTIER] = seed, 1
    length, kept, rise, best_rise = 0, 0, 0, 0
    while counts[FRONTIER]:
        best = 0
        for at in range(1, counts[FRONTIER]):
            if changes[uint64(frontier[at])] > changes[uint64(frontier[best])]:
                best = at
        u = int64(frontier[best])
        counts[TICKS] += counts[FRONTIER] // 2
        counts[FRONTIER] -= 1
        frontier[best], scratch.marks[u], scratch.turned[length] = frontier[counts[FRONTIER]], _TURNED, u
        rise, length = rise + changes[u], length + 1
        _turn(u, keyed, scratch)
        if rise >= best_rise:
            kept, best_rise = length, rise
    for at in range(length - 1, kept - 1, -1):
        _turn(int64(scratch.turned[at]), keyed, scratch)
    return best_rise


@helper
def _fuse(keyed: Keyed, scratch: BreedingScratch, random: UInt64s) -> int:
    """Fuse `values` with `others`, and return the rise of the key."""
    values, others, differing, count = scratch.values, scratch.others, scratch.differing, 0
    for u in range(len(values)):
        if values[u] != others[u]:
            place = below(random, count + 1)
            differing[count], count = differing[place], count + 1
            differing[place] = u
            scratch.changes[u] = _change(u, others[u], keyed, scratch)
    rise, barren = 0, 0
    while barren < _BARREN_PASSES and count:
        before, shift = rise, below(random, count)
        for at in range(count):
            scratch.marks[differing[at]] = _UNSEEN
        for at in range(count):
            u = int64(differing[(at + shift) % count])
            if scratch.marks[u] == _UNSEEN:
                rise += _chain(u, keyed, scratch)
        barren = 0 if rise > before else barren + 1
    return rise


@kernel
def settle(keyed: Keyed, scratch: BreedingScratch, target: Int32s, random: UInt64s) -> int:
    """Move `values` to the target and on to a local optimum. Returns the rise of the key."""
    values, rise = scratch.values, 0
    for u in range(len(values)):
        if target[u] != values[u]:
            rise += _change(u, target[u], keyed, scratch)
            values[u] = target[u]
        _wake(u, scratch)
    return rise + _descend(keyed, scratch, random)


@helper
def _change(u: int, value: int, keyed: Keyed, scratch: BreedingScratch) -> int:
    """Return the change of the key, if u took this value."""
    terms, tables, values = keyed.terms, keyed.terms.tables, scratch.values
    base, size = terms.first[u], terms.first[u + 1] - terms.first[u]
    change = _listed_gain(base + value, keyed, scratch) - _listed_gain(base + values[u], keyed, scratch)
    for table in range(tables.first_table[u], tables.first_table[u + 1]):
        row = tables.start[table] + values[tables.partner[table]] * size
        change += (tables.entries[row + value] - tables.entries[row + values[u]]) * _factor(table, keyed)
    scratch.counts[TICKS] += 4 * (tables.first_table[u + 1] - tables.first_table[u])
    return change


@kernel
def breed(keyed: Keyed, pool: GenePool, scratch: BreedingScratch, random: UInt64s, most_ticks: int) -> tuple[int, int]:
    """Fuse random pairs. A child takes the place of its nearer parent unless it is worse, which keeps the pool varied.

    Returns the number of children, and of those that were better than the parent that they replaced.
    """
    (members, keys), values, counts = pool, scratch.values, scratch.counts
    children, gains = 0, 0
    while counts[TICKS] < most_ticks and children < len(keys):
        one = below(random, len(keys))
        other = (one + 1 + below(random, len(keys) - 1)) % len(keys)
        for u in range(len(values)):
            values[u], scratch.others[u] = members[one, u], members[other, u]
        key = keys[one] + _fuse(keyed, scratch, random)
        from_one, from_other = 0, 0
        for u in range(len(values)):
            from_one += values[u] != members[one, u]
            from_other += values[u] != members[other, u]
        nearer = one if from_one <= from_other else other
        for u in range(len(values)):
            if values[u] != members[nearer, u]:
                _wake(u, scratch)
                _wake_neighbours(u, members[nearer, u], keyed.terms, scratch)
        key += _descend(keyed, scratch, random)
        if key >= keys[nearer] and min(from_one, from_other) > 0:
            gains += key > keys[nearer]
            keys[nearer] = key
            for u in range(len(values)):
                members[nearer, u] = values[u]
        children, counts[TICKS] = children + 1, counts[TICKS] + 20 + 2 * len(values)
    return children, gains
