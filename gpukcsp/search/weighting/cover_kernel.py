"""The steps of row weighting local search (RWLS, by Gao, Yao, Weise and Li), for sets of any cost."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from gpukcsp.runtime.arrays import Bools, Float64s, Int32s, Int64s, Integers, UInt32s, UInt64s, grouped, owners_of
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.search.chance import below

CHOSEN, UNCOVERED, COST, BEST_COST, MOVES, TICKS = range(6)  # the entries of `counts`
_SAMPLED = 100
_TENURE = 3  # moves for which a new set stays


class CoverModel(NamedTuple):
    row_start: Int64s
    sets: UInt32s  # of each row
    first_row: Int64s
    rows: UInt32s  # of each set
    cost: Int64s
    per_cost: Float64s


def cover_model(row_start: Int64s, sets: Integers, cost: Int64s) -> CoverModel:
    first_row, order = grouped(sets, len(cost))
    rows = owners_of(np.diff(row_start))[order].astype(np.uint32)
    return CoverModel(row_start, sets.astype(np.uint32), first_row, rows, cost, 1 / np.maximum(cost, 1))


class CoverState(NamedTuple):
    chosen: Bools
    best: Bools
    score: Int64s  # the weight that a set would cover, or if it is chosen that it covers alone
    moved_at: Int64s
    may_return: Bools  # something near it has changed since it was dropped
    members: UInt32s  # the chosen sets
    covers: Int32s  # per row: how many of them are in it
    coverers: UInt32s  # their XOR
    weight: Int64s
    uncovered: UInt32s
    place: UInt32s  # of each uncovered row in that list
    counts: Int64s


@inlined
def _credit_row(row: int, amount: int, model: CoverModel, state: CoverState) -> None:
    for at in range(uint64(model.row_start[row]), uint64(model.row_start[row + 1])):
        state.score[model.sets[at]] += amount
    state.counts[TICKS] += 2 + (model.row_start[row + 1] - model.row_start[row]) // 4


@helper
def _flip(own: int, model: CoverModel, state: CoverState) -> None:
    counts, score, kept_score = state.counts, state.score, state.score[own]
    sign = -1 if state.chosen[own] else 1
    for at in range(uint64(model.first_row[own]), uint64(model.first_row[own + 1])):
        row = int64(model.rows[at])
        others = state.covers[row] - (sign < 0)
        if others == 1:
            score[state.coverers[row] ^ (own if sign < 0 else 0)] -= sign * state.weight[row]
        elif others == 0:
            for entry in range(uint64(model.row_start[row]), uint64(model.row_start[row + 1])):
                score[model.sets[entry]] -= sign * state.weight[row]
                state.may_return[model.sets[entry]] = True
            counts[TICKS] += 2 + (model.row_start[row + 1] - model.row_start[row]) // 3
            if sign > 0:
                last = state.uncovered[counts[UNCOVERED] - 1]
                state.uncovered[state.place[row]], state.place[last] = last, state.place[row]
            else:
                state.uncovered[counts[UNCOVERED]], state.place[row] = row, counts[UNCOVERED]
            counts[UNCOVERED] -= sign
        state.covers[row] += sign
        state.coverers[row] ^= own
    counts[MOVES] += 1
    counts[COST] += sign * model.cost[own]
    counts[TICKS] += 10 + model.first_row[own + 1] - model.first_row[own]
    score[own], state.chosen[own], state.moved_at[own], state.may_return[own] = (
        kept_score,
        sign > 0,
        counts[MOVES],
        False,
    )


@helper
def _drop(tenure: int, model: CoverModel, state: CoverState, random: UInt64s) -> None:
    """The set that covers the least for its cost, of a sample. Ties go to the longest unmoved."""
    count, newest = state.counts[CHOSEN], state.counts[MOVES] - tenure
    chosen, least, oldest = below(random, count), 1e300, 0
    for turn in range(min(count, _SAMPLED)):
        at = turn if count <= _SAMPLED else below(random, count)
        own = state.members[uint64(at)]
        loss, moved_at = state.score[own] * model.per_cost[own], state.moved_at[own]
        if (loss < least or (loss == least and moved_at < oldest)) and moved_at <= newest:
            chosen, least, oldest = at, loss, moved_at
    dropped = int64(state.members[chosen])
    state.members[chosen], state.counts[CHOSEN] = state.members[count - 1], count - 1
    state.counts[TICKS] += min(count, _SAMPLED)
    _flip(dropped, model, state)


@helper
def _wanted(model: CoverModel, state: CoverState, random: UInt64s) -> int:
    """The set that covers the most for its cost, in a random uncovered row."""
    row = int64(state.uncovered[below(random, state.counts[UNCOVERED])])
    begin, length = model.row_start[row], model.row_start[row + 1] - model.row_start[row]
    chosen, most = model.sets[begin + below(random, length)], -1.0
    for at in range(uint64(begin), uint64(begin + length)):
        own = model.sets[at]
        gain = state.score[own] * model.per_cost[own]
        if gain >= most and state.may_return[own] and (gain > most or state.moved_at[own] < state.moved_at[chosen]):
            chosen, most = own, gain
    state.counts[TICKS] += 2 + length // 2
    return int64(chosen)


@kernel
def swap(model: CoverModel, state: CoverState, random: UInt64s, most_ticks: int) -> int:
    counts = state.counts
    counts[TICKS] = 0
    while counts[TICKS] < most_ticks:
        while not counts[UNCOVERED]:
            if counts[COST] < counts[BEST_COST]:
                counts[BEST_COST] = counts[COST]
                for own in range(len(state.chosen)):
                    state.best[own] = state.chosen[own]
                counts[TICKS] += len(state.chosen) // 32
            _drop(0, model, state, random)
        if counts[CHOSEN]:
            _drop(_TENURE, model, state, random)
        is_first = True
        while counts[UNCOVERED]:
            wanted = _wanted(model, state, random)
            if counts[COST] + model.cost[wanted] >= counts[BEST_COST] and not is_first:
                break
            while counts[COST] + model.cost[wanted] >= counts[BEST_COST] and counts[CHOSEN]:
                _drop(_TENURE, model, state, random)
            state.members[counts[CHOSEN]], is_first = wanted, False
            counts[CHOSEN] += 1
            _flip(wanted, model, state)
        for at in range(counts[UNCOVERED]):
            row = int64(state.uncovered[at])
            state.weight[row] += 1
            _credit_row(row, 1, model, state)
    return counts[TICKS]
