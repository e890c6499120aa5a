"""Greedy descent on nogoods whose weights rise while they stay violated, in the manner of PAWS and NuWLS."""

from typing import Any

from numba import int64, uint64

from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.search.annealing.kernels import BEST_KEY, KEY, note_change, save_best
from gpukcsp.search.chance import below, fraction

CLOCK, CANDIDATES, RAISED, BUMPS, SOFT, HARD = range(3, 9)  # further entries of `marks`; the last two count violations
_SAMPLED = 24


@inlined
def _nominate(variable: int, state: Any) -> None:
    candidates, is_candidate, marks = state[4], state[5], state[10]
    if not is_candidate[variable]:
        is_candidate[variable], candidates[uint64(marks[CANDIDATES])] = True, variable
        marks[CANDIDATES] += 1


@helper
def _switch(literal: int, sign: int, model: Any, state: Any) -> int:
    """As in annealing, with `cost` for gain; it also lists the violated nogoods and the variables that may improve."""
    _, variable_of, start, literals, first_use, uses, hard, key_loss = model
    _, cost, missing, weights, _, _, violated, place, _, _, marks = state
    for at in range(first_use[literal], first_use[literal + 1]):
        clause = uses[uint64(at)]
        before = missing[clause]
        missing[clause] = after = (before ^ literal) - (sign << 32)
        others = after if sign > 0 else before
        if others >> 32 == 1:
            cost[uint64(others & 0xFFFFFFFF)] += sign * weights[clause]
            if sign < 0:
                _nominate(variable_of[uint64(others & 0xFFFFFFFF)], state)
        elif others == 0:
            for entry in range(start[clause], start[clause + 1]):
                other = literals[uint64(entry)]
                if other != literal:
                    cost[other] += sign * weights[clause]
                    if sign > 0:
                        _nominate(variable_of[other], state)
            kind = int64(hard[clause])
            marks[KEY] -= sign * key_loss[clause]
            if sign > 0:
                place[clause], violated[kind, marks[SOFT + kind]] = marks[SOFT + kind], clause
            else:
                moved = violated[kind, marks[SOFT + kind] - 1]
                violated[kind, place[clause]], place[moved] = moved, place[clause]
            marks[SOFT + kind] += sign
    return 4 * (first_use[literal + 1] - first_use[literal])


@helper
def _reweigh(clause: int, change: int, model: Any, state: Any) -> None:
    variable_of, start, literals = model[1], model[2], model[3]
    cost, missing, weights = state[1], state[2], state[3]
    weights[clause] += change
    if missing[clause] == 0:
        for entry in range(start[clause], start[clause + 1]):
            cost[literals[uint64(entry)]] += change
            _nominate(variable_of[literals[uint64(entry)]], state)
    elif missing[clause] >> 32 == 1:
        cost[missing[clause] & 0xFFFFFFFF] += change
        _nominate(variable_of[missing[clause] & 0xFFFFFFFF], state)


@helper
def _best_other(variable: int, first: Any, values: Any, cost: Any, random: Any) -> tuple[int, int]:
    """The cheapest other literal, or −1, and what it saves."""
    base, size = first[variable], first[variable + 1] - first[variable]
    own, chosen, lowest = base + values[variable], -1, 1 << 62
    literal = base + (below(random, size) if size > 2 else 0)  # a random start breaks ties
    for _ in range(size):
        if cost[uint64(literal)] < lowest and literal != own:
            chosen, lowest = literal, cost[uint64(literal)]
        literal = literal + 1 if literal + 1 < base + size else base
    return chosen, cost[own] - lowest


@kernel
def weigh(model: Any, state: Any, best: Any, rules: Any, random: Any, most_ticks: int) -> int:
    first, variable_of, start, literals = model[0], model[1], model[2], model[3]
    values, cost, _, weights, candidates, is_candidate, violated, _, raised, moved_at, marks = state
    floor, increment, soft_cap, decay_period, force, soft_when_infeasible = rules
    ticks = 0
    while ticks < most_ticks and marks[SOFT] + marks[HARD] > 0:
        chosen, saving, seen = -1, 0, 0
        while seen < min(_SAMPLED, marks[CANDIDATES]):
            at = seen if marks[CANDIDATES] <= _SAMPLED else below(random, marks[CANDIDATES])
            u = int64(candidates[at])
            literal, saved = _best_other(u, first, values, cost, random)
            ticks += 6 + first[u + 1] - first[u]
            if saved <= 0:
                marks[CANDIDATES] -= 1
                is_candidate[u], candidates[at] = False, candidates[marks[CANDIDATES]]
                continue
            seen += 1
            if saved > saving or (saved == saving and moved_at[u] < moved_at[variable_of[chosen]]):
                chosen, saving = literal, saved
        if chosen < 0:
            for kind in range(0 if marks[HARD] == 0 or soft_when_infeasible else 1, 2):
                for at in range(marks[SOFT + kind]):
                    clause = int64(violated[kind, at])
                    if kind == 1 or weights[clause] < floor[clause] + soft_cap * increment[clause]:
                        if weights[clause] == floor[clause]:
                            raised[marks[RAISED]] = clause
                            marks[RAISED] += 1
                        _reweigh(clause, increment[clause], model, state)
                        ticks += 6
                ticks += marks[SOFT + kind] + 5
            marks[BUMPS] += 1
            if marks[BUMPS] % decay_period == 0:
                ticks += 6 * marks[RAISED]
                for at in range(marks[RAISED] - 1, -1, -1):
                    clause = int64(raised[at])
                    _reweigh(clause, -increment[clause], model, state)
                    if weights[clause] == floor[clause]:
                        marks[RAISED] -= 1
                        raised[at] = raised[marks[RAISED]]
            if fraction(random) >= force:
                continue
            kind = 1 if marks[HARD] else 0
            clause = int64(violated[kind, below(random, marks[SOFT + kind])])
            for entry in range(start[clause], start[clause + 1]):
                u = int64(variable_of[literals[entry]])
                literal, saved = _best_other(u, first, values, cost, random)
                ticks += 6 + first[u + 1] - first[u]
                older = chosen >= 0 and saved == saving and moved_at[u] < moved_at[variable_of[chosen]]
                if literal >= 0 and (chosen < 0 or saved > saving or older):
                    chosen, saving = literal, saved
            if chosen < 0:
                continue
        u = int64(variable_of[chosen])
        own, values[u] = first[u] + values[u], chosen - first[u]
        marks[CLOCK] += 1
        moved_at[u] = marks[CLOCK]
        note_change(u, best, marks)
        for sign in range(-1, 2, 2):
            ticks += 10 + _switch(own if sign < 0 else chosen, sign, model, state)
        if marks[KEY] > marks[BEST_KEY]:
            save_best(values, best, marks)
    return ticks
