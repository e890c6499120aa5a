"""Passes over the variables in a fixed order: Kolmogorov's SRMP, a survey of the literals, and decoding."""

import math
from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.bounds.messages.marginals import (
    ENDLESS,
    ListedState,
    MarginalScratch,
    add_to_listed_shift,
    dense_marginal,
    listed_marginal,
)
from gpukcsp.layouts.network import FORBIDDEN, Edges, Network
from gpukcsp.runtime.arrays import Float64s, Int32s, Int64s
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel

_RULED_OUT = 32 * FORBIDDEN
_BROKEN = -1  # a nogood of which a literal is false


class Members(NamedTuple):
    start: Int64s
    members: Int64s


class Incidence(NamedTuple):
    dense_edges: Members  # per variable
    listed_edges: Members  # per variable
    nogoods: Members  # per literal
    variable_of: Int64s


class Messages(NamedTuple):
    unary: Int64s  # shifted
    dense_shift: Int64s
    listed: ListedState
    prices: Int64s  # of the nogoods
    scratch: MarginalScratch
    onward: Int64s  # scratch, per value: the tables that lead on to a variable that is yet to be visited
    ending: Int64s  # and the others
    leads: Float64s  # scratch, per literal of a nogood


@inlined
def _least_of(costs: Int64s, begin: int, end: int) -> int:
    lowest = ENDLESS
    for at in range(begin, end):
        lowest = min(lowest, costs[uint64(at)])
    return lowest


@inlined
def _goes_on(edges: Edges, edge: int, forwards: bool) -> bool:
    """Whether the edge's table has a variable that comes later in this direction."""
    table = edges.table[edge]
    return edge + 1 < edges.first_edge[table + 1] if forwards else edge > edges.first_edge[table]


@helper
def _collect(u: int, network: Network, incidence: Incidence, messages: Messages, bits: int, forwards: bool) -> None:
    """Move to the variable what its tables have learnt from earlier ones, and count its tables."""
    base, size = network.first[u], network.first[u + 1] - network.first[u]
    unary, least, onward, ending = messages.unary, messages.scratch.least, messages.onward, messages.ending
    edges, dense_onward = network.dense.edges, 0
    for at in range(incidence.dense_edges.start[u], incidence.dense_edges.start[u + 1]):
        edge = incidence.dense_edges.members[at]
        dense_onward += _goes_on(edges, edge, forwards)
        if _goes_on(edges, edge, not forwards):
            dense_marginal(network.dense, edge, messages.dense_shift, bits, messages.scratch)
            floor = _least_of(least, 0, size)
            for value in range(size):
                amount = min(least[value] - floor, FORBIDDEN)
                messages.dense_shift[edges.first_slot[edge] + value] += amount
                unary[base + value] += amount
    for value in range(size):
        onward[value] = dense_onward
        ending[value] = incidence.dense_edges.start[u + 1] - incidence.dense_edges.start[u] - dense_onward
    edges = network.listed.edges
    for at in range(incidence.listed_edges.start[u], incidence.listed_edges.start[u + 1]):
        edge = incidence.listed_edges.members[at]
        first_slot, slots = edges.first_slot[edge], edges.first_slot[edge + 1] - edges.first_slot[edge]
        counts = onward if _goes_on(edges, edge, forwards) else ending
        for place in range(slots):
            counts[edges.literal[first_slot + place] - base] += 1
        if _goes_on(edges, edge, not forwards):
            of_others = listed_marginal(network.listed, edge, messages.listed, least)
            floor = of_others if slots < size else _least_of(least, 0, slots)
            for place in range(slots):
                least[place] = min(least[place] - floor, FORBIDDEN)
                unary[edges.literal[first_slot + place]] += least[place]
            add_to_listed_shift(edges, edge, least, slots < size, messages.listed)


@helper
def _share_out(u: int, network: Network, incidence: Incidence, messages: Messages, forwards: bool) -> None:
    """Give equal shares of the variable's costs to the tables that lead on. One share stays for its nogoods."""
    base, size = network.first[u], network.first[u + 1] - network.first[u]
    unary, share, changes = messages.unary, messages.scratch.weights, messages.scratch.least
    floor = _least_of(unary, base, base + size)
    kept = int64(incidence.nogoods.start[base + size] > incidence.nogoods.start[base])
    for value in range(size):
        shares = max(messages.onward[value], messages.ending[value], 1) + kept
        share[value] = (unary[base + value] - floor) // shares
        unary[base + value] -= share[value] * messages.onward[value]
    edges = network.dense.edges
    for at in range(incidence.dense_edges.start[u], incidence.dense_edges.start[u + 1]):
        edge = incidence.dense_edges.members[at]
        if _goes_on(edges, edge, forwards):
            for value in range(size):
                messages.dense_shift[edges.first_slot[edge] + value] -= share[value]
    edges = network.listed.edges
    for at in range(incidence.listed_edges.start[u], incidence.listed_edges.start[u + 1]):
        edge = incidence.listed_edges.members[at]
        first_slot, slots = edges.first_slot[edge], edges.first_slot[edge + 1] - edges.first_slot[edge]
        if _goes_on(edges, edge, forwards):
            for place in range(slots):
                changes[place] = -share[edges.literal[first_slot + place] - base]
            add_to_listed_shift(edges, edge, changes, slots < size, messages.listed)


@inlined
def _lead(literal: int, begin: int, end: int, unary: Int64s, softness: float) -> float:
    """By how much the literal is cheaper than the soft minimum of its variable's others."""
    rival = min(_least_of(unary, begin, literal), _least_of(unary, literal + 1, end), unary[literal] + FORBIDDEN)
    weight = 0.0
    if softness and end - begin > 2:
        for other in range(begin, end):
            if other != literal and unary[other] - rival < 16 * softness:
                weight += math.exp((rival - unary[other]) / softness)
    return rival - unary[literal] - (softness * math.log(weight) if weight > 1 else 0.0)


@helper
def _price_nogoods(network: Network, incidence: Incidence, messages: Messages, softness: float) -> None:
    """Move each price towards that at which one of the nogood's literals is false, in expectation."""
    (start, literals), unary, leads = network.nogoods, messages.unary, messages.leads
    for nogood in range(len(start) - 1):
        length, smallest, second = start[nogood + 1] - start[nogood], math.inf, math.inf
        for place in range(length):
            literal = literals[uint64(start[nogood] + place)]
            u = uint64(incidence.variable_of[uint64(literal)])
            leads[place] = lead = _lead(literal, network.first[u], network.first[u + uint64(1)], unary, softness)
            smallest, second = min(smallest, lead), min(second, max(smallest, lead))
        if not softness:  # any rise between the two smallest leads is as good, and the middle leaves room for others
            rise = (smallest + min(second, smallest + FORBIDDEN)) / 2
        else:
            rise, falsity = min(max(0.0, smallest - softness * math.log(length)), second), 0.0
            for place in range(length):
                if leads[place] - rise < 16 * softness:
                    falsity += 1 / (1 + math.exp((leads[place] - rise) / softness))
            rise -= softness * math.log(falsity)
        price = min(max(messages.prices[nogood] + int64(rise), 0), network.nogood_costs[nogood])
        if price != messages.prices[nogood]:
            for entry in range(start[nogood], start[nogood + 1]):
                unary[uint64(literals[uint64(entry)])] += price - messages.prices[nogood]
            messages.prices[nogood] = price


@kernel
def pass_messages(network: Network, incidence: Incidence, messages: Messages, bits: int, passes: int) -> None:
    """Forwards and backwards by turns. With `bits` above 0, minima are soft; see dense_marginal."""
    count = len(network.first) - 1
    for number in range(passes):
        forwards = number % 2 == 0
        if len(network.dense.costs) or len(network.listed.costs):
            for step in range(count):
                u = step if forwards else count - 1 - step
                _collect(u, network, incidence, messages, bits, forwards)
                _share_out(u, network, incidence, messages, forwards)
        _price_nogoods(network, incidence, messages, (1 << bits) / math.log(2.0) if bits else 0.0)


@helper
def _survey_variable(u: int, network: Network, incidence: Incidence, messages: Messages, regrets: Int64s) -> None:
    base, size = network.first[u], network.first[u + 1] - network.first[u]
    least, by_value, edges = messages.scratch.least, messages.scratch.weights, network.listed.edges
    floor = _least_of(messages.unary, base, base + size)
    for literal in range(base, base + size):
        regrets[literal] = messages.unary[literal] - floor
    for at in range(incidence.dense_edges.start[u], incidence.dense_edges.start[u + 1]):
        dense_marginal(network.dense, incidence.dense_edges.members[at], messages.dense_shift, 0, messages.scratch)
        _add_regrets(least, size, regrets, base)
    for at in range(incidence.listed_edges.start[u], incidence.listed_edges.start[u + 1]):
        edge = incidence.listed_edges.members[at]
        of_others = listed_marginal(network.listed, edge, messages.listed, least)
        for value in range(size):
            by_value[value] = of_others
        for slot in range(edges.first_slot[edge], edges.first_slot[edge + 1]):
            by_value[edges.literal[slot] - base] = least[slot - edges.first_slot[edge]]
        _add_regrets(by_value, size, regrets, base)


@inlined
def _add_regrets(marginal: Int64s, size: int, regrets: Int64s, base: int) -> None:
    floor = _least_of(marginal, 0, size)
    for value in range(size):
        regrets[base + value] = min(regrets[base + value] + min(marginal[value] - floor, FORBIDDEN), ENDLESS)


@helper
def _settle(chosen: int, network: Network, incidence: Incidence, messages: Messages, undecided: Int64s) -> None:
    """Rule out the other values of the chosen literal's variable."""
    u, changes = incidence.variable_of[chosen], messages.scratch.least
    for at in range(incidence.dense_edges.start[u], incidence.dense_edges.start[u + 1]):
        edge, edges = incidence.dense_edges.members[at], network.dense.edges
        for slot in range(edges.first_slot[edge], edges.first_slot[edge + 1]):
            if edges.literal[slot] != chosen:
                messages.dense_shift[slot] -= _RULED_OUT
    for at in range(incidence.listed_edges.start[u], incidence.listed_edges.start[u + 1]):
        edge, edges, has_slot = incidence.listed_edges.members[at], network.listed.edges, False
        for slot in range(edges.first_slot[edge], edges.first_slot[edge + 1]):
            has_slot = has_slot or edges.literal[slot] == chosen
            changes[slot - edges.first_slot[edge]] = 0 if edges.literal[slot] == chosen else -_RULED_OUT
        add_to_listed_shift(edges, edge, changes, not has_slot, messages.listed)
    for literal in range(network.first[u], network.first[u + 1]):
        for at in range(incidence.nogoods.start[literal], incidence.nogoods.start[literal + 1]):
            nogood = incidence.nogoods.members[at]
            still_open = literal == chosen and undecided[nogood] != _BROKEN
            undecided[nogood] = undecided[nogood] - 1 if still_open else _BROKEN


@kernel
def survey(
    network: Network, incidence: Incidence, messages: Messages, regrets: Int64s, undecided: Int64s, values: Int32s
) -> None:
    """For each literal, its regret: how much more than the bound any assignment with it must lose.

    Unless `values` is empty, each variable in turn takes its best value given the earlier ones, which spoils the
    messages and the regrets. `undecided` starts as the nogoods' lengths.
    """
    for u in range(len(network.first) - 1):
        _survey_variable(u, network, incidence, messages, regrets)
        if not len(values):
            continue
        chosen = network.first[u]
        for literal in range(network.first[u], network.first[u + 1]):
            for at in range(incidence.nogoods.start[literal], incidence.nogoods.start[literal + 1]):
                nogood = incidence.nogoods.members[at]
                if undecided[nogood] == _BROKEN:
                    regrets[literal] -= messages.prices[nogood]
                elif undecided[nogood] == 1:
                    regrets[literal] += network.nogood_costs[nogood] - messages.prices[nogood]
            if regrets[literal] < regrets[chosen]:
                chosen = literal
        values[u] = chosen - network.first[u]
        _settle(chosen, network, incidence, messages, undecided)
