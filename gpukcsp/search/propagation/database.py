"""Clauses in one array, each watched by its first two codes. The learnt ones follow those of the formula."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from gpukcsp.runtime.arrays import Int64s, UInt32s, starts_of
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.search.propagation.formula import LIMITED, Formula

LENGTH, GLUE, HEADER = range(3)  # the words before a clause's codes
GIVEN_END, END, LEARNT, WATCHES_END = range(4)  # the entries of `marks`
_LEARNT_WORDS = 2**21
LEARNT_BYTES = 6 * _LEARNT_WORDS  # with their watches
_SPARE_WATCHES = 2  # for each code, at first
MOST_GLUE = 63


class Database(NamedTuple):
    """The glue of a learnt clause is the number of decision levels in it. It grows while the clause goes unused."""

    words: UInt32s
    watches: UInt32s  # in pairs: a code that may satisfy the clause, and where the clause begins
    lists: UInt32s  # [codes, 3]: where its watches begin and end, and where their room ends
    marks: Int64s


def database_of(formula: Formula) -> Database:
    lengths, codes = formula.long_lengths, 2 * formula.count
    start = starts_of(lengths + HEADER)
    words = np.zeros(start[-1] + _LEARNT_WORDS + 2 * formula.count, np.uint32)
    words[np.arange(len(formula.long_codes)) + HEADER * np.repeat(np.arange(1, len(lengths) + 1), lengths)] = (
        formula.long_codes
    )
    words[start[:-1] + LENGTH] = lengths
    # A full list moves to twice the room, so this cannot run out. Most of it is never touched, and takes no memory.
    watches = np.empty(8 * len(words) + 2 * _SPARE_WATCHES * codes, np.uint32)
    database = Database(words, watches, np.zeros((codes, 3), np.uint32), np.array([start[-1], start[-1], 0, 0]))
    _watch_afresh(database)
    return database


@inlined
def watch(code: int, blocker: int, clause: int, database: Database) -> None:
    watches, lists = database.watches, database.lists
    if lists[code, 1] == lists[code, 2]:
        begin, size, moved = lists[code, 0], int64(lists[code, 1]) - lists[code, 0], database.marks[WATCHES_END]
        for at in range(size):
            watches[uint64(moved + at)] = watches[uint64(begin + at)]
        lists[code, 0], lists[code, 1], lists[code, 2] = moved, moved + size, moved + 2 * size
        database.marks[WATCHES_END] = moved + 2 * size
    end = lists[code, 1]
    watches[end], watches[end + uint64(1)], lists[code, 1] = blocker, clause, end + 2


@inlined
def watch_both(clause: int, database: Database) -> None:
    one, other = database.words[clause + HEADER], database.words[clause + HEADER + 1]
    watch(one, other, clause, database)
    watch(other, one, clause, database)


@kernel
def _watch_afresh(database: Database) -> None:
    words, lists, marks = database.words, database.lists, database.marks
    for code in range(len(lists)):
        lists[code, 2] = 2 * _SPARE_WATCHES
    clause = end = 0
    while clause < marks[END]:
        lists[words[clause + HEADER], 2] += 2
        lists[words[clause + HEADER + 1], 2] += 2
        clause += HEADER + words[clause + LENGTH]
    for code in range(len(lists)):
        lists[code, 0] = lists[code, 1] = end
        end += lists[code, 2]
        lists[code, 2] = end
    marks[WATCHES_END], clause = end, 0
    while clause < marks[END]:
        watch_both(clause, database)
        clause += HEADER + words[clause + LENGTH]


@inlined
def is_full(database: Database) -> bool:
    return database.marks[END] - database.marks[GIVEN_END] >= _LEARNT_WORDS


@helper
def _words_up_to(glue: int, database: Database) -> int:
    words, clause, total = database.words, database.marks[GIVEN_END], 0
    while clause < database.marks[END]:
        size = HEADER + words[clause + LENGTH]
        clause, total = clause + size, total + size * (words[clause + GLUE] <= glue)
    return total


@helper
def thin_out(keeps_limited: bool, database: Database) -> int:
    """Keep the learnt clauses of least glue, in at most half their room. No decision may stand. Returns the ticks."""
    words, marks, most_glue = database.words, database.marks, 0
    while most_glue < MOST_GLUE and 2 * _words_up_to(most_glue + 1, database) <= marks[END] - marks[GIVEN_END]:
        most_glue += 1
    clause = end = marks[GIVEN_END]
    marks[LEARNT] = 0
    while clause < marks[END]:
        size, glue = HEADER + words[clause + LENGTH], words[clause + GLUE]
        is_kept = glue <= most_glue
        for at in range(HEADER, size if is_kept else 0):
            is_kept &= keeps_limited or words[clause + at] != LIMITED ^ 1
        if is_kept:
            for at in range(size):
                words[end + at] = words[clause + at]
            words[end + GLUE] = glue + (glue > 2)
            end, marks[LEARNT] = end + size, marks[LEARNT] + 1
        clause += size
    marks[END] = end
    _watch_afresh(database)
    return 2 * end + 2 * len(database.lists)
