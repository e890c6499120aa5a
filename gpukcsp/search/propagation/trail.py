"""The codes that hold, in the order in which they were decided or forced, and unit propagation."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from gpukcsp.runtime.arrays import Int8s, Int32s, Int64s, UInt32s
from gpukcsp.runtime.compiled.jit import helper, inlined
from gpukcsp.search.propagation.database import HEADER, LENGTH, Database, watch
from gpukcsp.search.propagation.formula import LIMITED, Implications

# A reason is where a clause begins, or one of these, or BY_CODE less the false code of a binary clause.
NO_REASON, BY_LIMIT, BY_CODE = -1, -2, -3
# The entries of `marks`. AFFORDED counts the costly codes that the limit has been checked against.
# Those before LEVEL are saved with each decision, and come back when it is undone.
SIZE, LOSS, PAID, AFFORDED, NEXT_IN_ORDER, LEVEL, HEAD, LIMIT, CLASH, TICKS = range(10)


class Trail(NamedTuple):
    truth: Int8s  # per code: 1, −1, or 0 while it is open
    codes: UInt32s
    paid: UInt32s  # those of them that have a loss
    level: Int32s  # per Boolean
    reason: Int32s
    saved_marks: Int64s  # [levels, LEVEL]
    marks: Int64s


def empty_trail(count: int) -> Trail:
    return Trail(
        truth=np.zeros(2 * count, np.int8),
        codes=np.zeros(count, np.uint32),
        paid=np.zeros(count, np.uint32),
        level=np.zeros(count, np.int32),
        reason=np.zeros(count, np.int32),
        saved_marks=np.zeros((count + 1, LEVEL), np.int64),
        marks=np.zeros(TICKS + 1, np.int64),
    )


@inlined
def assign(code: int, reason: int, trail: Trail) -> None:
    marks, boolean = trail.marks, uint64(code >> 1)
    trail.truth[uint64(code)], trail.truth[uint64(code ^ 1)] = 1, -1
    trail.level[boolean], trail.reason[boolean] = marks[LEVEL], reason
    trail.codes[uint64(marks[SIZE])] = code
    marks[SIZE] += 1


@inlined
def decide(code: int, trail: Trail) -> None:
    for mark in range(LEVEL):
        trail.saved_marks[trail.marks[LEVEL], mark] = trail.marks[mark]
    trail.marks[LEVEL] += 1
    assign(code, NO_REASON, trail)


@inlined
def _implies(code: int, implied: int, trail: Trail) -> bool:
    """Return False if the implied code is false. It is then the other half of the clash."""
    truth = trail.truth[uint64(implied)]
    if truth == 0:
        assign(implied, BY_CODE - (code ^ 1), trail)
    elif truth < 0:
        trail.marks[CLASH] = implied
    return truth >= 0


@inlined
def _visit_watches(false: int, database: Database, trail: Trail) -> int:
    """Return a clause whose codes are all false, or NO_REASON."""
    words, watches, truth, one = database.words, database.watches, trail.truth, uint64(1)
    kept = at = uint64(database.lists[false, 0])
    end, conflict, visited = uint64(database.lists[false, 1]), NO_REASON, 0
    trail.marks[TICKS] += int64(end - at) >> 2
    while at < end:
        blocker, clause = watches[at], watches[at + one]
        at += uint64(2)
        if truth[blocker] <= 0 and conflict == NO_REASON:
            first = clause + uint64(HEADER)
            blocker, visited = words[first] ^ words[first + one] ^ np.uint32(false), visited + 1
            if truth[blocker] <= 0:
                other, last = first + uint64(2), first + words[clause + uint64(LENGTH)]
                while other < last and truth[words[other]] < 0:
                    other += one
                visited += int64(other - first) >> 4
                if other < last:
                    words[first], words[first + one], words[other] = blocker, words[other], false
                    watch(words[first + one], blocker, clause, database)
                    continue
                if truth[blocker] < 0:
                    conflict = int64(clause)
                else:
                    assign(int64(blocker), int64(clause), trail)
        watches[kept], watches[kept + one] = blocker, clause
        kept += uint64(2)
    database.lists[false, 1] = kept
    trail.marks[TICKS] += 5 * visited
    return conflict


@helper
def propagate(rules: Implications, database: Database, trail: Trail) -> int:
    """Assign all that is forced. Returns the reason of a conflict, or NO_REASON."""
    marks, is_limited = trail.marks, trail.truth[LIMITED] > 0
    while marks[HEAD] < marks[SIZE]:
        code = trail.codes[uint64(marks[HEAD])]
        marks[HEAD] += 1
        if rules.loss[code]:
            trail.paid[marks[PAID]] = code
            marks[PAID] += 1
            marks[LOSS] += rules.loss[code]
        if is_limited and marks[LOSS] > marks[LIMIT]:
            return BY_LIMIT
        begin, end = rules.first_implied[code], rules.first_implied[code + uint64(1)]
        marks[TICKS] += 8 + int64(end - begin + rules.last_rival[code] - rules.first_rival[code]) // 2
        for at in range(begin, end):
            if not _implies(int64(code), int64(rules.implied[at]), trail):
                return BY_CODE - (int64(code) ^ 1)
        for rival in range(int64(rules.first_rival[code]), int64(rules.last_rival[code])):
            if rival != code >> 1 and not _implies(int64(code), 2 * rival, trail):
                return BY_CODE - (int64(code) ^ 1)
        conflict = _visit_watches(code ^ np.uint32(1), database, trail)
        if conflict != NO_REASON:
            return conflict
        while is_limited and marks[HEAD] == marks[SIZE] and marks[AFFORDED] < len(rules.costly):
            costly = int64(rules.costly[marks[AFFORDED]])
            if marks[LOSS] + rules.loss[costly] <= marks[LIMIT]:
                break
            marks[AFFORDED] += 1
            marks[TICKS] += 1
            if trail.truth[costly] == 0:
                assign(costly ^ 1, BY_LIMIT, trail)
    return NO_REASON
