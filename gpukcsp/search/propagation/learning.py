"""From a conflict to a clause with one code of the last level (the first unique implication point)."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from gpukcsp.runtime.arrays import Int8s, Int64s, UInt32s
from gpukcsp.runtime.compiled.jit import helper, inlined
from gpukcsp.search.propagation.activity import Activities, bump
from gpukcsp.search.propagation.database import END, GLUE, HEADER, LENGTH, MOST_GLUE, Database
from gpukcsp.search.propagation.formula import LIMITED, Implications
from gpukcsp.search.propagation.trail import BY_CODE, BY_LIMIT, CLASH, LEVEL, LIMIT, NO_REASON, SIZE, TICKS, Trail

_SEEN, _NEEDED = 1, 2  # a Boolean that is in the clause or follows from it; one that is known not to follow
_DEEPEST = 200  # reasons that are followed back from one code


class Analysis(NamedTuple):
    mark: Int8s  # per Boolean
    marked: UInt32s
    causes: UInt32s  # the false codes of one reason
    path: Int64s  # [depth, 2]: a Boolean, and how many codes of its reason have been looked at
    level_stamp: Int64s  # per level: the last count of levels that met it
    stamps: Int64s  # one entry


def new_analysis(count: int) -> Analysis:
    return Analysis(
        mark=np.zeros(count, np.int8),
        marked=np.zeros(count, np.uint32),
        causes=np.zeros(count + 2, np.uint32),
        path=np.zeros((_DEEPEST + 1, 2), np.int64),
        level_stamp=np.zeros(count + 1, np.int64),
        stamps=np.zeros(1, np.int64),
    )


@inlined
def _glue_of(clause: int, database: Database, trail: Trail, analysis: Analysis) -> int:
    analysis.stamps[0] += 1
    glue = demanded = 0
    for at in range(uint64(clause + HEADER), uint64(clause + HEADER + database.words[clause + LENGTH])):
        level = trail.level[database.words[at] >> 1]
        glue += analysis.level_stamp[level] != analysis.stamps[0] and level > 1
        analysis.level_stamp[level] = analysis.stamps[0]
        demanded += level == 1
    return min(glue + demanded // 8, MOST_GLUE)


@inlined
def _list_losses(room: int, rules: Implications, trail: Trail, causes: UInt32s) -> int:
    """List the earliest losses that pass this room, less those that it is passed without."""
    paid = count = 0
    while room >= 0:
        room, paid = room - rules.loss[trail.paid[paid]], paid + 1
    for at in range(paid - 1, -1, -1):
        if room + rules.loss[trail.paid[at]] < 0:
            room += rules.loss[trail.paid[at]]
        else:
            causes[count], count = trail.paid[at] ^ 1, count + 1
    causes[count] = LIMITED ^ 1
    return count + 1


@inlined
def _list_causes(
    code: int, reason: int, rules: Implications, database: Database, trail: Trail, analysis: Analysis
) -> int:
    """List the codes of the reason for this code, or of a conflict if it is negative, and return their number."""
    causes, words = analysis.causes, database.words
    if reason == BY_LIMIT:
        return _list_losses(trail.marks[LIMIT] - (rules.loss[code ^ 1] if code >= 0 else 0), rules, trail, causes)
    if reason <= BY_CODE:
        causes[0], causes[1] = BY_CODE - reason, trail.marks[CLASH]
        return 1 + (code < 0)
    if words[reason + GLUE] > 2:
        words[reason + GLUE] = min(words[reason + GLUE], _glue_of(reason, database, trail, analysis))
    for at in range(words[reason + LENGTH]):
        causes[at] = words[uint64(reason + HEADER + at)]
    return int64(words[reason + LENGTH])


@inlined
def _follows(root: int, marked: int, database: Database, trail: Trail, analysis: Analysis) -> tuple[bool, int]:
    """Say whether the rest of the clause forces this Boolean. Also returns how many are marked now."""
    mark, path, depth = analysis.mark, analysis.path, 0
    path[0, 0], path[0, 1] = root, 0
    while depth >= 0:
        boolean, looked_at = path[depth, 0], path[depth, 1]
        reason = int64(trail.reason[boolean])
        has_level = analysis.level_stamp[trail.level[boolean]] == analysis.stamps[0]
        if reason in (NO_REASON, BY_LIMIT) or depth == _DEEPEST or not has_level:
            break
        if looked_at == (1 if reason <= BY_CODE else database.words[reason + LENGTH]):
            if depth:
                mark[boolean], analysis.marked[marked], marked = _SEEN, boolean, marked + 1
            depth -= 1
            continue
        cause = (BY_CODE - reason if reason <= BY_CODE else int64(database.words[reason + HEADER + looked_at])) >> 1
        path[depth, 1] += 1
        trail.marks[TICKS] += 2
        if cause == boolean or mark[cause] == _SEEN or trail.level[cause] == 0:
            continue
        if mark[cause] == _NEEDED:
            break
        depth += 1
        path[depth, 0], path[depth, 1] = cause, 0
    for step in range(1, depth + 1):
        mark[path[step, 0]], analysis.marked[marked], marked = _NEEDED, path[step, 0], marked + 1
    return depth < 0, marked


@helper
def learn(
    conflict: int, rules: Implications, database: Database, trail: Trail, order: Activities, analysis: Analysis
) -> int:
    """Write the clause after the last one, with the code that it forces first. Returns the level at which it does."""
    words, mark, clause = database.words, analysis.mark, database.marks[END]
    first, length, marked, unresolved = clause + HEADER, 1, 0, 0
    code, reason, place = -1, conflict, trail.marks[SIZE]
    while code < 0 or unresolved:
        count = _list_causes(code, reason, rules, database, trail, analysis)
        trail.marks[TICKS] += 10 + 2 * count
        for cause in analysis.causes[:count]:
            boolean = int64(cause >> 1)
            if not mark[boolean] and trail.level[boolean] > 0:
                mark[boolean], analysis.marked[marked], marked = _SEEN, boolean, marked + 1
                bump(boolean, order)
                if trail.level[boolean] == trail.marks[LEVEL]:
                    unresolved += 1
                else:
                    words[first + length], length = cause, length + 1
        place -= 1
        while not mark[trail.codes[place] >> 1]:
            place -= 1
        code, unresolved = int64(trail.codes[place]), unresolved - 1
        reason = int64(trail.reason[code >> 1])
    words[first], words[clause + LENGTH] = code ^ 1, length

    words[clause + GLUE] = _glue_of(clause, database, trail, analysis)
    kept, back_level = 1, 0
    for at in range(1, length):
        cause = words[first + at]
        follows, marked = _follows(int64(cause >> 1), marked, database, trail, analysis)
        if not follows:
            words[first + kept], kept = cause, kept + 1
            if trail.level[cause >> 1] > back_level:
                back_level = int64(trail.level[cause >> 1])
                words[first + kept - 1], words[first + 1] = words[first + 1], cause
    words[clause + LENGTH] = kept
    for boolean in analysis.marked[:marked]:
        mark[boolean] = 0
    trail.marks[TICKS] += 8 * marked
    return back_level
