"""Conflict-driven clause learning (CDCL) under a limit on the loss.

No library solver takes such a limit, keeps two sets of activities, or answers within microseconds without the GIL.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from gpukcsp.runtime.arrays import Bools, Int64s, UInt32s
from gpukcsp.runtime.compiled.jit import helper, inlined
from gpukcsp.search.propagation.activity import Activities, decay, pop_most_active, put_back
from gpukcsp.search.propagation.database import (
    END,
    HEADER,
    LEARNT,
    LENGTH,
    Database,
    database_of,
    is_full,
    thin_out,
    watch_both,
)
from gpukcsp.search.propagation.formula import LIMITED, Formula, Implications
from gpukcsp.search.propagation.learning import Analysis, learn, new_analysis
from gpukcsp.search.propagation.trail import (
    HEAD,
    LEVEL,
    LIMIT,
    NEXT_IN_ORDER,
    NO_REASON,
    SIZE,
    TICKS,
    Trail,
    assign,
    decide,
    empty_trail,
    propagate,
)

SATISFIED, REFUTED, GIVEN_UP, PAUSED = range(4)
DEMANDS, CONFLICTS, NEXT_RESTART, RESTARTS, LONGEST, KEPT_LEARNT, IS_CONTRADICTORY = range(7)  # in `counts`
NO_LIMIT = 2**63 - 1
_LEARNT_BETWEEN_THINNINGS = 4000


class Solver(NamedTuple):
    """Level 0 has what the formula forces, and level 1 the limit and the demands."""

    rules: Implications
    database: Database
    trail: Trail
    analysis: Analysis
    phases: Bools  # the value that a decision gives each Boolean
    demands: UInt32s  # codes that must hold in this attempt
    counts: Int64s


class Tactics(NamedTuple):
    most_conflicts: int
    restart_conflicts: int  # times 1, 2, 1, 4, 1, 2, 1, 8 and so on
    decay: float
    follows_longest: bool  # the phases become those of the longest trail without a conflict (target phases)


def solver_for(formula: Formula) -> Solver:
    count, trail = formula.count, empty_trail(formula.count)
    counts, units = np.zeros(IS_CONTRADICTORY + 1, np.int64), np.unique(formula.units)
    counts[IS_CONTRADICTORY] = formula.has_empty_clause or bool((np.diff(units >> 1) == 0).any())
    if not counts[IS_CONTRADICTORY]:
        trail.truth[units], trail.truth[units ^ 1], trail.codes[: len(units)] = 1, -1, units
        trail.marks[SIZE] = len(units)
    trail.marks[LIMIT] = NO_LIMIT
    demands = np.zeros(len(formula.implications.costly) + 1, np.uint32)
    return Solver(
        formula.implications, database_of(formula), trail, new_analysis(count), np.zeros(count, bool), demands, counts
    )


@helper
def backtrack(level: int, solver: Solver, order: Activities) -> None:
    trail, marks = solver.trail, solver.trail.marks
    if marks[LEVEL] <= level:
        return
    kept = trail.saved_marks[level, SIZE]
    for at in range(uint64(kept), uint64(marks[SIZE])):
        code = trail.codes[at]
        trail.truth[code] = trail.truth[code ^ np.uint32(1)] = 0
        put_back(code >> np.uint32(1), order)
    marks[TICKS] += 2 * (marks[SIZE] - kept)
    for mark in range(LEVEL):
        marks[mark] = trail.saved_marks[level, mark]
    marks[LEVEL], marks[HEAD] = level, kept


@helper
def begin(limit: int, demands: int, solver: Solver) -> None:
    """Begin an attempt, with no decision standing. What was learnt under a lower limit is dropped."""
    marks, counts = solver.trail.marks, solver.counts
    if limit > marks[LIMIT]:
        marks[TICKS] += thin_out(False, solver.database)
    marks[LIMIT], counts[DEMANDS] = limit, demands
    counts[CONFLICTS] = counts[NEXT_RESTART] = counts[RESTARTS] = counts[LONGEST] = 0


@inlined
def _assume(solver: Solver) -> bool:
    """Open level 1, and return False if a demand is false."""
    trail, marks = solver.trail, solver.trail.marks
    if trail.truth[LIMITED]:  # learnt clauses have ruled out a limit, but perhaps a lower one than this
        marks[SIZE] = marks[HEAD] = marks[SIZE] - 1
        for at in range(marks[SIZE]):
            if trail.codes[at] == LIMITED ^ 1:
                trail.codes[at] = trail.codes[marks[SIZE]]
    decide(LIMITED, trail)
    for code in solver.demands[: solver.counts[DEMANDS]]:
        if trail.truth[code] < 0:
            return False
        if trail.truth[code] == 0:
            assign(int64(code), NO_REASON, trail)
    return True


@inlined
def _open_boolean(trail: Trail, order: Activities) -> int:
    """The most active one, or else the first: those who write a formula number its main variables first."""
    while order.size[0]:
        boolean = pop_most_active(order)
        trail.marks[TICKS] += 20
        if trail.truth[2 * boolean] == 0:
            return boolean
    while trail.truth[2 * trail.marks[NEXT_IN_ORDER]]:
        trail.marks[NEXT_IN_ORDER] += 1
    return trail.marks[NEXT_IN_ORDER]


@inlined
def _follow_if_longest(solver: Solver) -> None:
    trail = solver.trail
    size = trail.saved_marks[trail.marks[LEVEL] - 1, SIZE]
    if size > solver.counts[LONGEST]:
        solver.counts[LONGEST] = size
        for code in trail.codes[:size]:
            solver.phases[code >> 1] = code & 1
        trail.marks[TICKS] += size // 2


@inlined
def _resolve(conflict: int, solver: Solver, order: Activities) -> None:
    database, trail = solver.database, solver.trail
    backtrack(learn(conflict, solver.rules, database, trail, order, solver.analysis), solver, order)
    clause = database.marks[END]
    if database.words[clause + LENGTH] > 1:
        database.marks[END] += HEADER + database.words[clause + LENGTH]
        database.marks[LEARNT] += 1
        watch_both(clause, database)
    assign(int64(database.words[clause + HEADER]), clause, trail)
    if is_full(database) or database.marks[LEARNT] > solver.counts[KEPT_LEARNT] + _LEARNT_BETWEEN_THINNINGS:
        backtrack(0, solver, order)
        trail.marks[TICKS] += thin_out(True, database)
        solver.counts[KEPT_LEARNT] = database.marks[LEARNT]


@helper
def search(solver: Solver, order: Activities, tactics: Tactics, most_ticks: int) -> int:
    """Go on with the attempt, and return its outcome. If that is SATISFIED, the trail has the model."""
    trail, marks, counts = solver.trail, solver.trail.marks, solver.counts
    while not counts[IS_CONTRADICTORY]:
        conflict = propagate(solver.rules, solver.database, trail)
        if conflict != NO_REASON and marks[LEVEL] <= 1:
            counts[IS_CONTRADICTORY] = marks[LEVEL] == 0
            break
        if conflict != NO_REASON:
            if tactics.follows_longest:
                _follow_if_longest(solver)
            _resolve(conflict, solver, order)
            decay(tactics.decay, order)
            counts[CONFLICTS] += 1
        elif marks[LEVEL] == 0:
            if not _assume(solver):
                break
        elif marks[SIZE] == len(solver.phases):
            return SATISFIED
        elif counts[CONFLICTS] >= tactics.most_conflicts:
            return GIVEN_UP
        elif marks[TICKS] >= most_ticks:
            return PAUSED
        elif counts[CONFLICTS] >= counts[NEXT_RESTART]:
            counts[RESTARTS] += 1
            lowest_bit = counts[RESTARTS] & -counts[RESTARTS]
            counts[NEXT_RESTART] = counts[CONFLICTS] + tactics.restart_conflicts * lowest_bit
            backtrack(1, solver, order)
        else:
            boolean = _open_boolean(trail, order)
            decide(2 * boolean + solver.phases[boolean], trail)
    return REFUTED
