"""Greedy descent on nogoods whose weights rise while they stay violated, in the manner of PAWS and NuWLS."""

from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.layouts.landscape import Index
from gpukcsp.runtime.arrays import Bools, Int64s, UInt32s, UInt64s
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.search.chance import below, fraction
from gpukcsp.search.counters import Counters, lacking, lacks_one, recount
from gpukcsp.search.trace import KEY, Trace, save_if_best, set_value

SOFT, HARD = range(2)  # the kinds of nogood
MOVES, CANDIDATES, RAISED, BUMPS = range(4)  # the entries of `counts`
_SAMPLED = 24
_NONE = -1


class NogoodModel(NamedTuple):
    first: Int64s  # each variable's first literal
    variable_of: UInt32s
    nogoods: Index
    hard: Bools
    key_loss: Int64s  # per nogood


class WeightingState(NamedTuple):
    trace: Trace
    counters: Counters  # what is at stake on a literal is its cost
    candidates: UInt32s  # variables that may have a move that saves
    is_candidate: Bools
    violated: UInt32s  # [kinds, nogoods]
    violations: Int64s  # [kinds]
    place: UInt32s  # of each violated nogood in its list
    raised: UInt32s  # the nogoods that weigh more than their floor
    moved_at: Int64s  # per variable
    counts: Int64s


class Rules(NamedTuple):
    floor: Int64s  # per nogood
    increment: Int64s
    soft_cap: int  # in increments
    decay_period: int  # in bumps
    force: float  # the chance of a forced move after a bump
    soft_when_infeasible: bool


@inlined
def _nominate(variable: int, state: WeightingState) -> None:
    if not state.is_candidate[variable]:
        state.is_candidate[variable] = True
        state.candidates[uint64(state.counts[CANDIDATES])] = variable
        state.counts[CANDIDATES] += 1


@helper
def _switch(literal: int, sign: int, model: NogoodModel, state: WeightingState) -> int:
    """Make a literal true (sign 1) or false (−1), and list the violated nogoods and the variables that may improve."""
    nogoods, violated, violations, place = model.nogoods, state.violated, state.violations, state.place
    for at in range(nogoods.first_use[literal], nogoods.first_use[literal + 1]):
        clause = nogoods.uses[uint64(at)]
        others = recount(clause, literal, sign, nogoods, state.counters)
        if lacks_one(others):
            if sign < 0:
                _nominate(model.variable_of[lacking(others)], state)
        elif others == 0:
            kind = int64(model.hard[clause])
            state.trace.marks[KEY] -= sign * model.key_loss[clause]
            if sign > 0:
                for entry in range(nogoods.start[clause], nogoods.start[clause + 1]):
                    other = nogoods.literals[uint64(entry)]
                    if other != literal:
                        _nominate(model.variable_of[other], state)
                place[clause] = violations[kind]
                violated[kind, violations[kind]] = clause
            else:
                last = violated[kind, violations[kind] - 1]
                violated[kind, place[clause]] = last
                place[last] = place[clause]
            violations[kind] += sign
    return 4 * (nogoods.first_use[literal + 1] - nogoods.first_use[literal])


@helper
def _reweigh(clause: int, change: int, model: NogoodModel, state: WeightingState) -> None:
    nogoods, (weights, missing, cost) = model.nogoods, state.counters
    weights[clause] += change
    if missing[clause] == 0:
        for entry in range(nogoods.start[clause], nogoods.start[clause + 1]):
            literal = nogoods.literals[uint64(entry)]
            cost[literal] += change
            _nominate(model.variable_of[literal], state)
    elif lacks_one(missing[clause]):
        cost[lacking(missing[clause])] += change
        _nominate(model.variable_of[lacking(missing[clause])], state)


@helper
def _best_other(variable: int, first: Int64s, value: int, cost: Int64s, random: UInt64s) -> tuple[int, int]:
    """The cheapest other literal, if there is one, and what it saves."""
    base, size = first[variable], first[variable + 1] - first[variable]
    own, chosen, lowest = base + value, _NONE, 1 << 62
    literal = base + (below(random, size) if size > 2 else 0)  # a random start breaks ties
    for _ in range(size):
        if cost[uint64(literal)] < lowest and literal != own:
            chosen, lowest = literal, cost[uint64(literal)]
        literal = literal + 1 if literal + 1 < base + size else base
    return chosen, cost[own] - lowest


@inlined
def _greedy_move(model: NogoodModel, state: WeightingState, random: UInt64s) -> tuple[int, int]:
    """The best of a sample of the moves that save, if there is one, and the ticks. Ties go to the longest unmoved."""
    first, candidates, counts, moved_at = model.first, state.candidates, state.counts, state.moved_at
    chosen, saving, seen, ticks = _NONE, 0, 0, 0
    while seen < min(_SAMPLED, counts[CANDIDATES]):
        at = seen if counts[CANDIDATES] <= _SAMPLED else below(random, counts[CANDIDATES])
        u = int64(candidates[at])
        literal, saved = _best_other(u, first, state.trace.values[u], state.counters.at_stake, random)
        ticks += 6 + first[u + 1] - first[u]
        if saved <= 0:
            counts[CANDIDATES] -= 1
            state.is_candidate[u] = False
            candidates[at] = candidates[counts[CANDIDATES]]
            continue
        seen += 1
        if saved > saving or (saved == saving and moved_at[u] < moved_at[model.variable_of[chosen]]):
            chosen, saving = literal, saved
    return chosen, ticks


@inlined
def _bump(model: NogoodModel, state: WeightingState, rules: Rules) -> int:
    """Raise the weights of the violated nogoods, and now and then lower all that were raised. Returns the ticks."""
    weights, counts, raised, ticks = state.counters.weights, state.counts, state.raised, 0
    first_kind = SOFT if state.violations[HARD] == 0 or rules.soft_when_infeasible else HARD
    for kind in range(first_kind, HARD + 1):
        for at in range(state.violations[kind]):
            clause = int64(state.violated[kind, at])
            if kind == HARD or weights[clause] < rules.floor[clause] + rules.soft_cap * rules.increment[clause]:
                if weights[clause] == rules.floor[clause]:
                    raised[counts[RAISED]] = clause
                    counts[RAISED] += 1
                _reweigh(clause, rules.increment[clause], model, state)
                ticks += 6
        ticks += state.violations[kind] + 5
    counts[BUMPS] += 1
    if counts[BUMPS] % rules.decay_period == 0:
        ticks += 6 * counts[RAISED]
        for at in range(counts[RAISED] - 1, -1, -1):
            clause = int64(raised[at])
            _reweigh(clause, -rules.increment[clause], model, state)
            if weights[clause] == rules.floor[clause]:
                counts[RAISED] -= 1
                raised[at] = raised[counts[RAISED]]
    return ticks


@inlined
def _forced_move(model: NogoodModel, state: WeightingState, random: UInt64s) -> tuple[int, int]:
    """The best move that mends a random violated nogood, if there is one, and the ticks."""
    first, nogoods, moved_at = model.first, model.nogoods, state.moved_at
    kind = HARD if state.violations[HARD] else SOFT
    clause = int64(state.violated[kind, below(random, state.violations[kind])])
    chosen, saving, ticks = _NONE, 0, 0
    for entry in range(nogoods.start[clause], nogoods.start[clause + 1]):
        u = int64(model.variable_of[nogoods.literals[entry]])
        literal, saved = _best_other(u, first, state.trace.values[u], state.counters.at_stake, random)
        ticks += 6 + first[u + 1] - first[u]
        if literal == _NONE:
            continue
        if chosen == _NONE or saved > saving or (saved == saving and moved_at[u] < moved_at[model.variable_of[chosen]]):
            chosen, saving = literal, saved
    return chosen, ticks


@kernel
def weigh(model: NogoodModel, state: WeightingState, rules: Rules, random: UInt64s, most_ticks: int) -> int:
    ticks = 0
    while ticks < most_ticks and state.violations[SOFT] + state.violations[HARD] > 0:
        chosen, spent = _greedy_move(model, state, random)
        ticks += spent
        if chosen == _NONE:
            ticks += _bump(model, state, rules)
            if fraction(random) < rules.force:
                chosen, spent = _forced_move(model, state, random)
                ticks += spent
        if chosen == _NONE:
            continue
        u = int64(model.variable_of[chosen])
        own = model.first[u] + state.trace.values[u]
        set_value(u, chosen - model.first[u], state.trace)
        state.counts[MOVES] += 1
        state.moved_at[u] = state.counts[MOVES]
        ticks += 10 + _switch(own, -1, model, state)
        ticks += 10 + _switch(chosen, 1, model, state)
        save_if_best(state.trace)
    return ticks
