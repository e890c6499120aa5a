"""Sweeps of clause moves, with single moves for the other clauses.

The walk's key is the weight of the kept conjunctions, plus that of the other clauses that hold, which have counters as
in annealing. A movable conjunction that holds without being kept does not count yet, so the true key is no lower.

In a good packing nearly every conjunction contradicts several kept ones, and stays that way for many moves. So sweeps
visit a shortlist of those within reach, which a scan of all renews from time to time.
"""

from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.runtime.arrays import Float64s, Int32s, Int64s, UInt32s, UInt64s
from gpukcsp.runtime.compiled.jit import inlined, kernel
from gpukcsp.search.annealing.kernels import Heat, Layout, Walk, adjust_penalty, affordable_literal, move, softened
from gpukcsp.search.chance import below
from gpukcsp.search.clauses.kept import KeptClauses, MovableClauses, find_victims, give_up, keep, least_loss, sign
from gpukcsp.search.trace import KEY, save_if_best

LISTED, VISITED, TICKS_TO_SCAN, _CHANGED, _REPAIRS = range(5)  # the entries of `counts`
LOST, SWEEPS = range(2)  # the entries of `activity`
_REACH = 12.0  # a conjunction is shortlisted if its move loses at most this many times the temperature
_SWEEPING_PER_SCAN = 4  # in ticks
_LEAST_GAIN = 0.5  # of a move that must not be sideways; keys are whole numbers


class ClauseMoves(NamedTuple):
    movable: MovableClauses
    others: Layout
    other_variables: UInt32s  # those that the other clauses use
    variable_of: UInt32s  # per literal


class ClauseWalk(NamedTuple):
    walk: Walk
    kept: KeptClauses
    shortlist: UInt32s
    changed: UInt32s  # the variables that the move under way has changed
    former_values: Int32s  # and what each had before
    repairs: UInt32s  # the free variables that it may have to change
    counts: Int64s
    activity: Float64s  # the worth that clause moves have lost, and the sweeps made


@inlined
def _change(u: int, literal: int, moves: ClauseMoves, state: ClauseWalk) -> int:
    """A single move that `_undo` can take back. Returns the ticks."""
    at = state.counts[_CHANGED]
    state.changed[at], state.former_values[at] = u, state.walk.trace.values[u]
    state.counts[_CHANGED] += 1
    return move(u, literal, moves.others, state.walk)


@inlined
def _note_if_free(literal: int, moves: ClauseMoves, state: ClauseWalk) -> None:
    u, count = moves.variable_of[literal], state.counts[_REPAIRS]
    if not state.kept.user_count[u] and count < len(state.repairs):
        state.repairs[count] = u
        state.counts[_REPAIRS] += 1


@inlined
def _note_repairs(literal: int, is_true: bool, moves: ClauseMoves, state: ClauseWalk) -> int:
    """List the free variables of the other clauses that this literal has just harmed. Returns the ticks."""
    pairs, longer, counters = moves.others.pairs, moves.others.longer, state.walk.counters
    for at in range(pairs.start[literal], pairs.start[literal + 1]):
        partner = int64(pairs.partners[at])
        u = moves.variable_of[partner]
        if (pairs.weights[at] < 0) == is_true and moves.others.first[u] + state.walk.trace.values[u] == partner:
            _note_if_free(partner, moves, state)
    for at in range(longer.first_use[literal], longer.first_use[literal + 1]):
        clause = longer.uses[at]
        if (counters.weights[clause] < 0) == is_true and counters.missing[clause] >> 32 == (not is_true):
            for entry in range(longer.start[clause], longer.start[clause + 1]):
                _note_if_free(int64(longer.literals[entry]), moves, state)
    return pairs.start[literal + 1] - pairs.start[literal] + longer.first_use[literal + 1] - longer.first_use[literal]


@inlined
def _repair(moves: ClauseMoves, state: ClauseWalk, heat: Heat, random: UInt64s) -> int:
    """Let free variables make up for the harm that the changes so far did to other clauses. Returns the ticks."""
    first, values = moves.others.first, state.walk.trace.values
    state.counts[_REPAIRS] = ticks = 0
    for at in range(state.counts[_CHANGED]):
        u = state.changed[at]
        ticks += _note_repairs(first[u] + values[u], True, moves, state)
        ticks += _note_repairs(first[u] + state.former_values[at], False, moves, state)
    for at in range(state.counts[_REPAIRS]):
        free = int64(state.repairs[at])
        better = affordable_literal(free, -_LEAST_GAIN, moves.others, state.walk, heat, random)
        ticks += 3 + first[free + 1] - first[free]
        if better >= 0:
            ticks += _change(free, better, moves, state)
    return ticks


@inlined
def _undo(clause: int, victims: int, moves: ClauseMoves, state: ClauseWalk, heat: Heat) -> int:
    ticks = give_up(clause, moves.movable, state.kept, state.walk)
    for at in range(state.counts[_CHANGED] - 1, -1, -1):
        u = int64(state.changed[at])
        ticks += move(u, moves.others.first[u] + state.former_values[at], moves.others, state.walk)
    for at in range(victims):
        keep(int64(state.kept.victims[at]), moves.movable, state.kept, state.walk, heat)
    return ticks


@inlined
def _try_clause(
    clause: int, allowance: float, moves: ClauseMoves, state: ClauseWalk, heat: Heat, random: UInt64s
) -> int:
    """Make the clause move, unless it loses more than the allowance. Returns the ticks."""
    clauses, kept, walk, marks = moves.movable, state.kept, state.walk, state.walk.trace.marks
    victims = find_victims(clause, softened(clauses.weights[clause], heat, walk) + allowance, clauses, kept, walk, heat)
    ticks = 10 + 2 * int64(clauses.start[clause + 1] - clauses.start[clause])
    if victims < 0:
        return ticks
    save_if_best(walk.trace)
    key_before = marks[KEY]
    for at in range(victims):
        ticks += 10 + 2 * give_up(int64(kept.victims[at]), clauses, kept, walk)
    keep(clause, clauses, kept, walk, heat)
    state.counts[_CHANGED] = 0
    for entry in range(clauses.start[clause], clauses.start[clause + 1]):
        u = int64(clauses.variables[entry])
        if walk.trace.values[u] != clauses.values[entry]:
            ticks += _change(u, moves.others.first[u] + clauses.values[entry], moves, state)
    if len(moves.other_variables):
        ticks += _repair(moves, state, heat, random)
    loss = -softened(marks[KEY] - key_before, heat, walk)
    if loss > allowance:
        return ticks + _undo(clause, victims, moves, state, heat)
    state.activity[LOST] += max(loss, 0.0)
    return ticks


@inlined
def _allowance(at: int, heat: Heat) -> float:
    """A descent makes no sideways moves."""
    return heat.temperature * heat.draws[uint64(at) & uint64(len(heat.draws) - 1)] if heat.temperature else -_LEAST_GAIN


@inlined
def _scan(clauses: MovableClauses, state: ClauseWalk, heat: Heat, unit: float) -> int:
    """Sign the kept conjunctions at their present worth, and renew the shortlist. Returns the ticks."""
    kept, walk, listed = state.kept, state.walk, 0
    kept.unit[0] = unit
    kept.variable_signatures[:] = 0
    for clause in range(len(clauses.weights)):
        if kept.is_kept[clause]:
            sign(clause, clauses, kept, walk, heat)
    for clause in range(uint64(len(clauses.weights))):
        reach = softened(clauses.weights[clause], heat, walk) + _REACH * heat.temperature
        state.shortlist[listed] = clause
        listed += least_loss(clause, clauses, kept, walk.trace.values) <= reach
    ticks = 10 + 3 * len(clauses.weights) + len(clauses.variables) // 3
    state.counts[LISTED], state.counts[TICKS_TO_SCAN] = listed, _SWEEPING_PER_SCAN * ticks
    return ticks


@inlined
def _visit_shortlist(moves: ClauseMoves, state: ClauseWalk, heat: Heat, random: UInt64s, most_ticks: int) -> int:
    """Go on to the end of the sweep, or until the ticks are used. Returns the ticks."""
    clauses, kept, walk, counts = moves.movable, state.kept, state.walk, state.counts
    visit_ticks = 5 + len(clauses.variables) // (3 * len(clauses.weights))
    at, listed, ticks, first_draw = counts[VISITED], counts[LISTED], 10, below(random, len(heat.draws))
    while at < listed and ticks < most_ticks:
        clause = uint64(state.shortlist[uint64(at)])
        if not kept.is_kept[clause]:
            allowance = _allowance(first_draw + at, heat)
            worth = softened(clauses.weights[clause], heat, walk)
            if least_loss(clause, clauses, kept, walk.trace.values) <= worth + allowance:
                ticks += _try_clause(int64(clause), allowance, moves, state, heat, random)
        at, ticks = at + 1, ticks + visit_ticks
    state.activity[SWEEPS] += (at - counts[VISITED]) / max(listed, 1)
    counts[VISITED] = at if at < listed else 0
    return ticks


@inlined
def _visit_variables(moves: ClauseMoves, state: ClauseWalk, heat: Heat, random: UInt64s, most_ticks: int) -> int:
    """Single moves, at most one for each variable of the other clauses. A variable that moves loses all its users."""
    clauses, kept, walk, first, ticks = moves.movable, state.kept, state.walk, moves.others.first, 0
    for _ in range(len(moves.other_variables)):
        u = int64(moves.other_variables[walk.cursor[0]])
        allowance, first_user = _allowance(below(random, len(heat.draws)), heat), clauses.first_user[u]
        for at in range(first_user, first_user + kept.user_count[u]):
            allowance -= softened(clauses.weights[kept.users[at]], heat, walk)
        chosen = affordable_literal(u, allowance, moves.others, walk, heat, random)
        ticks += 3 + first[u + 1] - first[u] + int64(kept.user_count[u])
        if chosen >= 0:
            save_if_best(walk.trace)
            while kept.user_count[u]:
                ticks += 10 + 2 * give_up(int64(kept.users[first_user]), clauses, kept, walk)
            ticks += move(u, chosen, moves.others, walk)
        walk.cursor[0] = (walk.cursor[0] + 1) % len(moves.other_variables)
        if ticks >= most_ticks:
            break
    return ticks


@kernel
def keep_all(chosen: Int64s, clauses: MovableClauses, state: ClauseWalk, heat: Heat) -> None:
    """These conjunctions must hold, and none may be kept yet."""
    for clause in chosen:
        keep(clause, clauses, state.kept, state.walk, heat)
    save_if_best(state.walk.trace)


@kernel
def anneal_clauses(
    moves: ClauseMoves, state: ClauseWalk, heat: Heat, unit: float, random: UInt64s, most_ticks: int
) -> int:
    """Single moves get at most as many ticks as clause moves. The number of the draws must be a power of two.

    unit: the worth of a signature's bit, from the next scan on.
    """
    counts, ticks = state.counts, 0
    while ticks < most_ticks:
        if counts[TICKS_TO_SCAN] <= 0 and counts[VISITED] == 0:
            ticks += _scan(moves.movable, state, heat, unit)
        spent = _visit_shortlist(moves, state, heat, random, max(most_ticks - ticks, most_ticks // 2 + 20))
        spent += _visit_variables(moves, state, heat, random, spent)
        if counts[VISITED] == 0:
            adjust_penalty(state.walk, heat)
        counts[TICKS_TO_SCAN] -= spent
        ticks += spent
    save_if_best(state.walk.trace)
    return ticks
