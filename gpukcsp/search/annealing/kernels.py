"""Annealing sweeps over a table of gains that is kept up to date move by move."""

from typing import NamedTuple

from numba import uint64

from gpukcsp.runtime.arrays import Float64s, Int64s, UInt64s
from gpukcsp.runtime.compiled.jit import inlined, kernel
from gpukcsp.search.chance import below
from gpukcsp.search.counters import Counters, recount
from gpukcsp.search.landscape import Index
from gpukcsp.search.spins import Links
from gpukcsp.search.trace import KEY, Trace, save_if_best, set_value


class Layout(NamedTuple):
    first: Int64s  # each variable's first literal
    pairs: Links  # between literals
    longer: Index


class Walk(NamedTuple):
    trace: Trace
    counters: Counters  # of the longer clauses, though what is at stake counts all
    penalty: Float64s  # [1]
    cursor: Int64s  # [1]: the next variable


class Heat(NamedTuple):
    draws: Float64s  # exponential
    temperature: float
    price_bits: int  # a violation takes 2 to this power from a key
    feasible_floor: int
    drift: float
    least_penalty: float


@inlined
def _switch(literal: int, sign: int, layout: Layout, counters: Counters) -> int:
    """Make a literal true (sign 1) or false (−1). Returns the ticks."""
    pairs, longer = layout.pairs, layout.longer
    for at in range(pairs.start[literal], pairs.start[literal + 1]):
        counters.at_stake[pairs.partners[uint64(at)]] += sign * pairs.weights[uint64(at)]
    for at in range(longer.first_use[literal], longer.first_use[literal + 1]):
        recount(longer.uses[uint64(at)], literal, sign, longer, counters)
    uses = longer.first_use[literal + 1] - longer.first_use[literal]
    return pairs.start[literal + 1] - pairs.start[literal] + 4 * uses


@kernel
def anneal(layout: Layout, walk: Walk, heat: Heat, random: UInt64s, most_ticks: int) -> int:
    """Visit the variables in turn. Each takes a random other value among those that lose less than a random allowance.

    A key's part for violations counts as `penalty` each. With a positive `drift` the penalty rises after a sweep that
    ends with violations, and falls after one that ends without.
    """
    trace, counters, penalty, cursor = walk
    first, gain, marks = layout.first, counters.at_stake, trace.marks
    half_price, ticks, u = 1 << (heat.price_bits - 1), 0, cursor[0]
    strictness = 0.5 if heat.temperature == 0 else 0.0  # a descent makes no sideways moves
    while ticks < most_ticks:
        base, size = first[u], first[u + 1] - first[u]
        own = base + trace.values[u]
        allowance = heat.temperature * heat.draws[below(random, len(heat.draws))] - strictness
        chosen, options = own, 0
        for literal in range(base, base + size):
            change = gain[uint64(literal)] - gain[uint64(own)]
            mended = (change + half_price) >> heat.price_bits
            soft_change = change - (mended << heat.price_bits)
            if soft_change + mended * penalty[0] >= -allowance and literal != own:
                options += 1
                if options == 1 or below(random, options) == 0:
                    chosen = literal
        ticks += 3 + size
        if options:
            change = gain[chosen] - gain[own]
            if change < 0:
                save_if_best(trace)
            marks[KEY] += change
            set_value(u, chosen - base, trace)
            ticks += 12 + _switch(own, -1, layout, counters)
            ticks += _switch(chosen, 1, layout, counters)
        u += 1
        if u == len(trace.values):
            u = 0
            factor = 1 + heat.drift if marks[KEY] < heat.feasible_floor else 1 / (1 + 4 * heat.drift)
            penalty[0] = min(max(penalty[0] * factor, heat.least_penalty), 2.0 * half_price)
    cursor[0] = u
    save_if_best(trace)
    return ticks
