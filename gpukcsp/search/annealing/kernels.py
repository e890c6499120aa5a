"""Annealing sweeps over a table of gains that is kept up to date move by move.

gain[l] is the weight of the clauses that would hold if l's variable took l and nothing else changed. Indices are
unsigned where it matters, which spares numba's test for negative ones.
"""

from typing import Any

from numba import int64, uint64

from gpukcsp.runtime.compiled.jit import inlined, kernel
from gpukcsp.search.chance import below

KEY, BEST_KEY, UNSAVED, CURSOR = range(4)  # the entries of `marks`


@inlined
def _switch(literal: int, sign: int, pairs: Any, longer: Any, gain: Any, missing: Any) -> int:
    """Make a literal true (sign 1) or false (−1). `missing` has each long clause's count of false literals in its
    high half and their XOR in its low half, which names the false one when there is only one.
    """
    pair_start, partners, pair_weights = pairs
    start, literals, first_use, uses, weights = longer
    for at in range(pair_start[literal], pair_start[literal + 1]):
        gain[partners[uint64(at)]] += sign * pair_weights[uint64(at)]
    for at in range(first_use[literal], first_use[literal + 1]):
        clause = uses[uint64(at)]
        before = missing[clause]
        missing[clause] = after = (before ^ literal) - (sign << 32)
        others = after if sign > 0 else before
        if others >> 32 == 1:
            gain[uint64(others & 0xFFFFFFFF)] += sign * weights[clause]
        elif others == 0:
            for entry in range(start[clause], start[clause + 1]):
                gain[literals[uint64(entry)]] += sign * weights[clause]
            gain[literal] -= sign * weights[clause]
    return pair_start[literal + 1] - pair_start[literal] + 4 * (first_use[literal + 1] - first_use[literal])


@inlined
def save_best(values: Any, best: Any, marks: Any) -> None:
    """Copy only what changed since the last save."""
    best_values, unsaved, is_unsaved = best
    for at in range(marks[UNSAVED]):
        best_values[unsaved[at]], is_unsaved[unsaved[at]] = values[unsaved[at]], False
    marks[BEST_KEY], marks[UNSAVED] = marks[KEY], 0


@inlined
def note_change(variable: int, best: Any, marks: Any) -> None:
    _, unsaved, is_unsaved = best
    if not is_unsaved[variable]:
        is_unsaved[variable], unsaved[marks[UNSAVED]] = True, variable
        marks[UNSAVED] += 1


@kernel
def anneal(first: Any, pairs: Any, longer: Any, state: Any, best: Any, heat: Any, random: Any, most_ticks: int) -> int:
    """Visit the variables in turn. Each takes a random other value among those that lose less than a random allowance.

    A key's part for violations, `price` each, counts as `penalty` each. With a positive `drift` the penalty rises
    after a sweep that ends with violations, and falls after one that ends without.
    """
    values, gain, missing, marks, penalty = state
    allowances, temperature, price_bits, feasible_floor, drift, least_penalty = heat
    half, ticks, u = 1 << (price_bits - 1), 0, marks[CURSOR]
    while ticks < most_ticks:
        base, size = first[u], first[u + 1] - first[u]
        own = base + values[u]
        allowance = temperature * allowances[below(random, len(allowances))] - 0.5 * (temperature == 0)
        chosen, options = own, 0
        for literal in range(base, base + size):
            change = gain[uint64(literal)] - gain[uint64(own)]
            mended = (change + half) >> price_bits
            if change - (mended << price_bits) + mended * penalty[0] >= -allowance and literal != own:
                options += 1
                if options == 1 or below(random, options) == 0:
                    chosen = literal
        ticks += 3 + size
        if options:
            change = gain[chosen] - gain[own]
            if change < 0 and marks[KEY] > marks[BEST_KEY]:
                save_best(values, best, marks)
            marks[KEY] += change
            values[u] = chosen - base
            note_change(u, best, marks)
            ticks += (
                12 + _switch(own, -1, pairs, longer, gain, missing) + _switch(chosen, 1, pairs, longer, gain, missing)
            )
        u += 1
        if u == len(values):
            u = 0
            factor = 1 + drift if marks[KEY] < feasible_floor else 1 / (1 + 4 * drift)
            penalty[0] = min(max(penalty[0] * factor, least_penalty), 2.0 * half)
    marks[CURSOR] = u
    if marks[KEY] > marks[BEST_KEY]:
        save_best(values, best, marks)
    return ticks


@kernel
def anneal_spins(couplings: Any, state: Any, best_values: Any, allowances: Any, random: Any, most_ticks: int) -> int:
    """The same for Boolean variables in pairs and no hard constraints. field[u] is gain(u = 1) − gain(u = 0).

    `allowances` is already scaled by the temperature, and is read in order from a random place.
    """
    start, neighbours, strengths = couplings
    values, field, marks = state
    key, ticks, count = marks[KEY], 0, len(values)
    while ticks < most_ticks:
        shift = uint64(below(random, len(allowances) - count))
        for u in range(count):
            sign = 1 - 2 * int64(values[u])
            change = sign * field[u]
            if change + allowances[shift + uint64(u)] >= 0:
                key += change
                values[u] ^= 1
                for at in range(start[u], start[u + 1]):
                    field[neighbours[uint64(at)]] += sign * strengths[uint64(at)]
                ticks += 8 + (start[u + 1] - start[u]) // 2
        ticks += 4 + count // 2
        if key > marks[BEST_KEY]:
            marks[BEST_KEY] = key
            for u in range(count):
                best_values[u] = values[u]
    marks[KEY] = key
    return ticks
