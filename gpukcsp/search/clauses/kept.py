"""The kept conjunctions: a compatible set, listed for each variable, so that a clause move is priced in O(k).

Each kept conjunction also has a signature, a word with a bit for each `unit` of its worth. A variable's signature is
the OR of those that use it. So the bits of the variables that a move would change give a lower bound on its loss, with
no branch, and most moves are declined on that alone.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from gpukcsp.runtime.arrays import Bools, Float64s, Int32s, Int64s, UInt32s, UInt64s
from gpukcsp.runtime.compiled.jit import bit_count, inlined
from gpukcsp.search.annealing.kernels import Heat, Walk, softened
from gpukcsp.search.trace import KEY

_MOST_BITS = 32


class MovableClauses(NamedTuple):
    start: UInt64s
    variables: UInt32s
    values: Int32s
    weights: Int64s  # positive
    first_user: UInt64s  # per variable: its room in `users`


class KeptClauses(NamedTuple):
    is_kept: Bools
    users: UInt32s  # variable after variable, the kept conjunctions that use it
    user_count: UInt32s  # per variable
    clause_signatures: UInt64s
    variable_signatures: UInt64s
    unit: Float64s  # [1]
    victims: UInt32s  # of the move that was last priced
    is_victim: Bools  # all false between moves


def nothing_kept(clauses: MovableClauses) -> KeptClauses:
    count, variables = len(clauses.weights), len(clauses.first_user) - 1
    return KeptClauses(
        is_kept=np.zeros(count, bool),
        users=np.zeros(len(clauses.variables), np.uint32),
        user_count=np.zeros(variables, np.uint32),
        clause_signatures=np.zeros(count, np.uint64),
        variable_signatures=np.zeros(variables, np.uint64),
        unit=np.full(1, np.inf),
        victims=np.zeros(count, np.uint32),
        is_victim=np.zeros(count, bool),
    )


@inlined
def sign(clause: int, clauses: MovableClauses, kept: KeptClauses, walk: Walk, heat: Heat) -> None:
    """Give a conjunction its signature, and add that to those of its variables."""
    signature, scattered = uint64(0), uint64(clause + 1)
    for _ in range(int64(min(softened(clauses.weights[clause], heat, walk) / kept.unit[0], _MOST_BITS))):
        scattered *= uint64(0x9E3779B97F4A7C15)
        signature |= uint64(1) << (scattered >> uint64(58))
    kept.clause_signatures[clause] = signature
    for entry in range(clauses.start[clause], clauses.start[clause + 1]):
        kept.variable_signatures[clauses.variables[entry]] |= signature


@inlined
def keep(clause: int, clauses: MovableClauses, kept: KeptClauses, walk: Walk, heat: Heat) -> None:
    for entry in range(clauses.start[clause], clauses.start[clause + 1]):
        u = clauses.variables[entry]
        kept.users[clauses.first_user[u] + kept.user_count[u]] = clause
        kept.user_count[u] += 1
    sign(clause, clauses, kept, walk, heat)
    kept.is_kept[clause] = True
    walk.trace.marks[KEY] += clauses.weights[clause]


@inlined
def give_up(clause: int, clauses: MovableClauses, kept: KeptClauses, walk: Walk) -> int:
    """Returns how many users were read."""
    read = 0
    for entry in range(clauses.start[clause], clauses.start[clause + 1]):
        u = clauses.variables[entry]
        kept.user_count[u] -= 1
        last, signature = clauses.first_user[u] + kept.user_count[u], uint64(0)
        for at in range(clauses.first_user[u], last):
            if kept.users[at] == clause:
                kept.users[at] = kept.users[last]
            signature |= kept.clause_signatures[kept.users[at]]
        kept.variable_signatures[u] = signature
        read += 1 + int64(kept.user_count[u])
    kept.is_kept[clause] = False
    walk.trace.marks[KEY] -= clauses.weights[clause]
    return read


@inlined
def least_loss(clause: int, clauses: MovableClauses, kept: KeptClauses, values: Int32s) -> float:
    """Return a lower limit on the loss of making this conjunction true, by the signatures."""
    contradicted = uint64(0)
    for entry in range(clauses.start[clause], clauses.start[clause + uint64(1)]):
        u = clauses.variables[entry]
        contradicted |= kept.variable_signatures[u] * uint64(values[u] != clauses.values[entry])
    return bit_count(contradicted) * kept.unit[0]


@inlined
def find_victims(
    clause: int, most_loss: float, clauses: MovableClauses, kept: KeptClauses, walk: Walk, heat: Heat
) -> int:
    """List the kept conjunctions that this one contradicts. Returns their number, or −1 if they are worth too much."""
    count, loss = 0, 0.0
    for entry in range(clauses.start[clause], clauses.start[clause + 1]):
        u = clauses.variables[entry]
        if walk.trace.values[u] == clauses.values[entry]:
            continue
        for at in range(clauses.first_user[u], clauses.first_user[u] + kept.user_count[u]):
            user = kept.users[at]
            if loss > most_loss:
                break
            if not kept.is_victim[user]:
                kept.is_victim[user], kept.victims[count] = True, user
                loss += softened(clauses.weights[user], heat, walk)
                count += 1
    for at in range(count):
        kept.is_victim[kept.victims[at]] = False
    return count if loss <= most_loss else -1
