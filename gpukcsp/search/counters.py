"""For each literal, the weight of the clauses that would hold if its variable took it and nothing else changed.

A clause's counter has the number of its false literals in its high half and their XOR in its low half, which names the
false one when there is only one. Indices are unsigned where it matters, which spares numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from gpukcsp.layouts.landscape import Index
from gpukcsp.runtime.arrays import Bools, Int64s, reduce_rows
from gpukcsp.runtime.compiled.jit import inlined


class Counters(NamedTuple):
    weights: Int64s  # per clause
    missing: Int64s  # per clause: its counter, which is 0 if it holds
    at_stake: Int64s  # per literal


def counters_of(index: Index, weights: Int64s, true: Bools) -> Counters:
    false = ~true[index.literals]
    counts = reduce_rows(np.add, false.astype(np.int64), index.start, 0)
    missing = counts << 32 | reduce_rows(np.bitwise_xor, np.where(false, index.literals, 0), index.start, 0)
    lengths = np.diff(index.start)
    others_false = np.repeat(counts, lengths) - false
    entries = np.flatnonzero(others_false == 0)
    at_stake = np.zeros(len(true), np.int64)
    np.add.at(at_stake, index.literals[entries], np.repeat(weights, lengths)[entries])
    return Counters(weights, missing, at_stake)


@inlined
def lacks_one(counter: int) -> bool:
    return counter >> 32 == 1


@inlined
def lacking(counter: int) -> int:
    """The false literal, where there is only one."""
    return uint64(counter & 0xFFFFFFFF)


@inlined
def recount(clause: int, literal: int, sign: int, index: Index, counters: Counters) -> int:
    """A literal of the clause has become true (sign 1) or false (−1). Returns the counter of its other literals."""
    weights, missing, at_stake = counters
    before = missing[clause]
    missing[clause] = after = (before ^ literal) - (sign << 32)
    others = after if sign > 0 else before
    if lacks_one(others):
        at_stake[lacking(others)] += sign * weights[clause]
    elif others == 0:
        for entry in range(index.start[clause], index.start[clause + 1]):
            at_stake[index.literals[uint64(entry)]] += sign * weights[clause]
        at_stake[literal] -= sign * weights[clause]
    return others
