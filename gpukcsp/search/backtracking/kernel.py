"""Depth-first search with propagation, for an assignment that breaks nothing hard and loses at most an allowance."""

from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.runtime.arrays import Bools, Float64s, Int32s, Int64s, UInt32s, UInt64s
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.search.chance import below, fraction

SOLVED, REFUTED, GAVE_UP = range(3)
_TRAIL, QUEUED, _LOSS, _TICKS, _STAMP, _FRONT = range(6)  # the entries of `marks`
MARKS = 6


class GraphModel(NamedTuple):
    first: Int64s  # each variable's first literal
    variable_of: UInt32s
    start: Int64s  # of each clause's literals
    literals: UInt32s
    first_clause: Int64s  # per constraint
    scope_start: Int64s
    scopes: Int64s
    first_constraint: Int64s  # per variable
    constraints: Int64s
    losses: Int64s  # per case: clauses, and then defaults
    forbidden: Bools


class Propagation(NamedTuple):
    alive: Bools  # per literal
    left: Int64s  # per variable: its living values
    least_loss: Int64s  # per constraint
    queue: Int64s  # a ring of constraints
    is_queued: Bools
    trail: Int64s  # rows (a struck literal, unused) or (~constraint, its earlier least loss)
    supported: Int64s  # per literal: the stamp of the last revision in which a good case had it
    marks: Int64s


class Guide(NamedTuple):
    held: Int64s  # variables
    conflicts: Float64s  # per variable
    phase_bias: float  # the chance that a variable tries its present value first
    decisions: Int64s  # rows (literal, the trail's length before it); after a solution, −1 follows the last


@helper
def _remove(literal: int, model: GraphModel, state: Propagation) -> bool:
    """Strike a value and queue its variable's constraints. False if it was the last one."""
    variable_of, first_constraint, constraints = model.variable_of, model.first_constraint, model.constraints
    alive, left, trail, marks = state.alive, state.left, state.trail, state.marks
    queue, is_queued = state.queue, state.is_queued
    u = variable_of[literal]
    alive[literal], trail[marks[_TRAIL], 0] = False, literal
    left[u] -= 1
    marks[_TRAIL] += 1
    for at in range(first_constraint[u], first_constraint[u + 1]):
        if not is_queued[constraints[uint64(at)]]:
            back = marks[_FRONT] + marks[QUEUED] - len(queue)  # a ring: a negative index wraps round
            is_queued[constraints[uint64(at)]], queue[back] = True, constraints[uint64(at)]
            marks[QUEUED] += 1
    marks[_TICKS] += 4 + first_constraint[u + 1] - first_constraint[u]
    return left[u] > 0


@helper
def _revise(c: int, allowance: int, model: GraphModel, state: Propagation) -> bool:
    """Raise the constraint's least loss, and strike the values that only its bad cases use. False on a dead end.

    A case is bad if it is forbidden, or loses more than the allowance leaves to this constraint.
    """
    first, variable_of, start, literals = model.first, model.variable_of, model.start, model.literals
    first_clause, scope_start, scopes = model.first_clause, model.scope_start, model.scopes
    losses, forbidden, least_loss = model.losses, model.forbidden, state.least_loss
    alive, left, trail, supported, marks = state.alive, state.left, state.trail, state.supported, state.marks
    spare, default = allowance - marks[_LOSS] + least_loss[c], len(start) - 1 + c
    default_open = not forbidden[default] and losses[default] <= spare
    arity, combinations = scope_start[c + 1] - scope_start[c], 1.0
    for at in range(scope_start[c], scope_start[c + 1]):
        combinations *= left[scopes[at]]
    marks[_STAMP] += 1
    marks[_TICKS] += 12 + 3 * (first_clause[c + 1] - first_clause[c])
    least, covered, partial, struck = 1 << 62, 0.0, False, marks[_TRAIL]
    for clause in range(first_clause[c], first_clause[c + 1]):
        begin, end, undecided, last_open = start[uint64(clause)], start[uint64(clause + 1)], 0, 0
        for entry in range(begin, end):
            literal = literals[uint64(entry)]
            if not alive[literal]:
                undecided = -1
                break
            if left[variable_of[literal]] > 1:
                undecided, last_open = undecided + 1, int64(literal)
        if undecided < 0:
            continue
        marks[_TICKS] += 2 * (end - begin)
        covered = combinations if undecided == 0 else covered + 1
        if not forbidden[clause] and losses[clause] <= spare:
            least, partial = min(least, losses[clause]), partial or end - begin < arity
            for entry in range(begin, end):
                supported[literals[uint64(entry)]] = marks[_STAMP]
        elif undecided == 0 or (undecided == 1 and not _remove(last_open, model, state)):
            return False
    if marks[_TRAIL] > struck:
        return True  # the counts are out of date, and the constraint is queued again
    if default_open and (covered < combinations or combinations > 1e15):
        least = min(least, losses[default])
    elif least > spare:
        return False
    elif not partial:
        for at in range(scope_start[c], scope_start[c + 1]):
            for literal in range(first[scopes[at]], first[scopes[at] + 1]):
                if alive[literal] and supported[literal] != marks[_STAMP] and not _remove(literal, model, state):
                    return False
    if least > least_loss[c]:
        trail[marks[_TRAIL], 0], trail[marks[_TRAIL], 1] = ~c, least_loss[c]
        marks[_TRAIL] += 1
        marks[_LOSS] += least - least_loss[c]
        least_loss[c] = least
    return True


@inlined
def _may_go_on(state: Propagation, most_ticks: int) -> bool:
    trail_has_room = state.marks[_TRAIL] + len(state.alive) + 2 < len(state.trail)
    return state.marks[_TICKS] < most_ticks and trail_has_room


@inlined
def _propagate(model: GraphModel, state: Propagation, conflicts: Float64s, allowance: int, most_ticks: int) -> bool:
    """Empty the queue, if the ticks last. False on a dead end."""
    marks, sound = state.marks, True
    while marks[QUEUED] and _may_go_on(state, most_ticks):
        c = int64(state.queue[marks[_FRONT]])
        marks[_FRONT] = marks[_FRONT] + 1 if marks[_FRONT] + 1 < len(state.queue) else 0
        marks[QUEUED] -= 1
        state.is_queued[c] = False
        if sound and not _revise(c, allowance, model, state):
            sound = False
            for at in range(model.scope_start[c], model.scope_start[c + 1]):
                conflicts[model.scopes[at]] += 1
    return sound


@inlined
def _undo(length: int, model: GraphModel, state: Propagation) -> None:
    """Undo changes until the trail has this length."""
    marks = state.marks
    while marks[_TRAIL] > length:
        marks[_TRAIL] -= 1
        entry, earlier_loss = state.trail[marks[_TRAIL], 0], state.trail[marks[_TRAIL], 1]
        if entry >= 0:
            state.alive[entry] = True
            state.left[model.variable_of[entry]] += 1
        else:
            marks[_LOSS] -= state.least_loss[~entry] - earlier_loss
            state.least_loss[~entry] = earlier_loss


@kernel
def backtrack(
    model: GraphModel,
    state: Propagation,
    guide: Guide,
    allowance: int,
    values: Int32s,
    random: UInt64s,
    most_ticks: int,
) -> tuple[int, int, int]:
    """Returns the verdict, the loss of the assignment left in `values` if there is one, and the ticks.

    The variables in `held` are first given their present values, as far as propagation lets them; a refutation then
    speaks only of that neighbourhood. The others are taken by domain size over conflicts, preferred value first.
    """
    first, variable_of, alive, left, marks = model.first, model.variable_of, state.alive, state.left, state.marks
    held, conflicts, phase_bias, decisions = guide
    depth = taken = 0
    while _may_go_on(state, most_ticks):
        sound = _propagate(model, state, conflicts, allowance, most_ticks)
        if marks[QUEUED]:
            break
        if not sound:
            if depth == 0:
                return REFUTED, 0, marks[_TICKS]
            depth -= 1
            _undo(decisions[depth, 1], model, state)
            _remove(decisions[depth, 0], model, state)
            continue
        while taken < len(held) and (left[held[taken]] == 1 or not alive[first[held[taken]] + values[held[taken]]]):
            taken += 1
        u, lowest = int64(held[taken]) if taken < len(held) else -1, 1e300
        if u < 0:
            for v in range(len(left)):
                if left[v] > 1 and left[v] < lowest * conflicts[v]:
                    u, lowest = v, left[v] / conflicts[v]
            marks[_TICKS] += len(left)
        if u < 0:
            for literal in range(len(alive)):
                if alive[literal]:
                    values[variable_of[literal]] = literal - first[variable_of[literal]]
            decisions[depth, 0] = -1
            return SOLVED, marks[_LOSS], marks[_TICKS]
        chosen = first[u] + values[u]
        if taken == len(held) and fraction(random) >= phase_bias:
            chosen = first[u] + below(random, first[u + 1] - first[u])
        while not alive[chosen]:
            chosen = first[u] + below(random, first[u + 1] - first[u])
        if taken == len(held):
            decisions[depth, 0], decisions[depth, 1] = chosen, marks[_TRAIL]
            depth += 1
        for literal in range(first[u], first[u + 1]):
            if alive[literal] and literal != chosen:
                _remove(literal, model, state)
    return GAVE_UP, 0, marks[_TICKS]
