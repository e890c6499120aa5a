"""Annealing sweeps over a table of gains that is kept up to date move by move."""

from typing import NamedTuple

from numba import uint64

from gpukcsp.layouts.landscape import Index
from gpukcsp.layouts.spins import Links
from gpukcsp.runtime.arrays import Float64s, Int64s, UInt64s
from gpukcsp.runtime.compiled.jit import inlined, kernel
from gpukcsp.search.chance import below
from gpukcsp.search.counters import Counters, recount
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
    draws: Float64s  # of the noise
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


@inlined
def softened(change: int, heat: Heat, walk: Walk) -> float:
    """A change in the key, with each violation at the walk's penalty in place of its price."""
    mended = (change + (1 << (heat.price_bits - 1))) >> heat.price_bits
    return change - (mended << heat.price_bits) + mended * walk.penalty[0]


@inlined
def affordable_literal(u: int, allowance: float, layout: Layout, walk: Walk, heat: Heat, random: UInt64s) -> int:
    """A random other literal of u among those that lose no more than the allowance; −1 if there is none."""
    gain, own = walk.counters.at_stake, layout.first[u] + walk.trace.values[u]
    chosen, options = -1, 0
    for literal in range(layout.first[u], layout.first[u + 1]):
        if softened(gain[uint64(literal)] - gain[uint64(own)], heat, walk) >= -allowance and literal != own:
            options += 1
            if options == 1 or below(random, options) == 0:
                chosen = literal
    return chosen


@inlined
def move(u: int, literal: int, layout: Layout, walk: Walk) -> int:
    """Give u another of its literals. Returns the ticks."""
    trace, counters = walk.trace, walk.counters
    own = layout.first[u] + trace.values[u]
    trace.marks[KEY] += counters.at_stake[literal] - counters.at_stake[own]
    set_value(u, literal - layout.first[u], trace)
    ticks = 12 + _switch(own, -1, layout, counters)
    return ticks + _switch(literal, 1, layout, counters)


@inlined
def adjust_penalty(walk: Walk, heat: Heat) -> None:
    """With a positive `drift` it rises after a sweep that ends with violations, and falls after one without."""
    factor = 1 + heat.drift if walk.trace.marks[KEY] < heat.feasible_floor else 1 / (1 + 4 * heat.drift)
    walk.penalty[0] = min(max(walk.penalty[0] * factor, heat.least_penalty), float(1 << heat.price_bits))


@kernel
def anneal(layout: Layout, walk: Walk, heat: Heat, random: UInt64s, most_ticks: int) -> int:
    """Visit the variables in turn. Each takes a random other value of those that lose less than a random allowance."""
    trace, first, gain = walk.trace, layout.first, walk.counters.at_stake
    ticks, u = 0, walk.cursor[0]
    strictness = 0.5 if heat.temperature == 0 else 0.0  # a descent makes no sideways moves
    while ticks < most_ticks:
        allowance = heat.temperature * heat.draws[below(random, len(heat.draws))] - strictness
        chosen = affordable_literal(u, allowance, layout, walk, heat, random)
        ticks += 3 + first[u + 1] - first[u]
        if chosen >= 0:
            if gain[chosen] < gain[first[u] + trace.values[u]]:
                save_if_best(trace)
            ticks += move(u, chosen, layout, walk)
        u += 1
        if u == len(trace.values):
            u = 0
            adjust_penalty(walk, heat)
    walk.cursor[0] = u
    save_if_best(trace)
    return ticks
