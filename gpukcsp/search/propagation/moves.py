"""Local search whose every move is an attempt of the solver. Its decisions follow the present model."""

from typing import NamedTuple

import numpy as np
from numba import int64

from gpukcsp.runtime.arrays import Bools, Float64s, Int64s, UInt64s
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.search.chance import fraction
from gpukcsp.search.propagation.activity import Activities, forget_activities, no_activities
from gpukcsp.search.propagation.formula import Formula
from gpukcsp.search.propagation.solver import (
    GIVEN_UP,
    IS_CONTRADICTORY,
    NO_LIMIT,
    PAUSED,
    SATISFIED,
    Solver,
    Tactics,
    backtrack,
    begin,
    search,
    solver_for,
)
from gpukcsp.search.propagation.trail import LOSS, TICKS

# What a move demands. All but the first two avoid one of the model's losses, and may lose as much elsewhere.
_ANY_MODEL, _LESS_LOSS, _NO_HEAVIER_LOSS, _FEW_NEW_LOSSES = range(4)
MODEL_LOSS, MOVE, IS_UNDER_WAY, IS_FINISHED = range(4)  # the entries of `counts`
_CREDIT_DECAY, _CREDIT_WORTH = 0.7, 4  # a move that makes all the improvements gets five times its share
_WIDENING, _NARROWING = 1.05, 0.8  # of the share of losses that are open, after a refutation and after giving up


class Move(NamedTuple):
    demand: int
    is_optimistic: bool  # a decision never brings a loss, even where the model has one
    is_local: bool  # only this attempt's conflicts guide the decisions
    tactics: Tactics


_MOVES = (
    Move(_ANY_MODEL, False, False, Tactics(5000, 30, 0.85, True)),
    Move(_FEW_NEW_LOSSES, True, True, Tactics(100, 100, 0.95, False)),
    Move(_FEW_NEW_LOSSES, False, False, Tactics(100, 100, 0.85, False)),
    Move(_NO_HEAVIER_LOSS, True, False, Tactics(300, 100, 0.85, False)),
    Move(_LESS_LOSS, True, False, Tactics(1000, 100, 0.85, False)),
)


class SolverWalk(NamedTuple):
    solver: Solver
    lasting_order: Activities
    local_order: Activities
    model: Bools
    work: Float64s  # per move, as are the next two: its ticks, each divided by its claim at that time
    credit: Float64s  # its part in the last few improvements
    open_share: Float64s
    counts: Int64s  # the loss is NO_LIMIT while there is no model


def new_walk(formula: Formula) -> SolverWalk:
    count, moves = formula.count, len(_MOVES)
    return SolverWalk(
        solver=solver_for(formula),
        lasting_order=no_activities(count),
        local_order=no_activities(count),
        model=np.zeros(count, bool),
        work=np.zeros(moves),
        credit=np.zeros(moves),
        open_share=np.full(moves, 0.2),
        counts=np.array([NO_LIMIT, 0, 0, 0]),
    )


@inlined
def _order_of(move: Move, walk: SolverWalk) -> Activities:
    return walk.local_order if move.is_local else walk.lasting_order


@inlined
def _holds(code: int, model: Bools) -> bool:
    return bool(model[code >> 1] == code & 1)


@helper
def _write_demands(move: Move, open_share: float, walk: SolverWalk, random: UInt64s) -> int:
    """Draw one of the model's losses by its size, and list it with the others that are to be avoided."""
    rules, demands = walk.solver.rules, walk.solver.demands
    left, mended, count = fraction(random) * walk.counts[MODEL_LOSS], 0, 1
    for code in rules.costly:
        if left >= 0 and _holds(code, walk.model):
            left, mended = left - rules.loss[code], int64(code)
    demands[0] = mended ^ 1
    for code in rules.costly:
        is_closed = (
            rules.loss[code] > rules.loss[mended] if move.demand == _NO_HEAVIER_LOSS else fraction(random) > open_share
        )
        if is_closed and not _holds(code, walk.model):
            demands[count], count = code ^ 1, count + 1
    return count


@helper
def _begin_move(walk: SolverWalk, random: UInt64s) -> None:
    solver, loss = walk.solver, walk.counts[MODEL_LOSS]
    walk.counts[IS_UNDER_WAY] = True
    if loss == NO_LIMIT:
        walk.counts[MOVE] = 0
        begin(NO_LIMIT, 0, solver)
        return
    chosen = 1
    for other in range(2, len(_MOVES)):
        chosen = other if walk.work[other] < walk.work[chosen] else chosen
    move, walk.counts[MOVE] = _MOVES[chosen], chosen
    for boolean in range(len(walk.model)):
        solver.phases[boolean] = walk.model[boolean]
    if move.is_optimistic:
        for code in solver.rules.costly:
            solver.phases[code >> 1] = not code & 1
    if move.is_local:
        forget_activities(walk.local_order)
    if move.demand == _LESS_LOSS:
        begin(loss - 1, 0, solver)
    else:
        begin(loss, _write_demands(move, walk.open_share[chosen], walk, random), solver)
    solver.trail.marks[TICKS] += 50 + len(walk.model) // 4 + 6 * len(solver.rules.costly)


@helper
def _end_move(outcome: int, walk: SolverWalk) -> None:
    solver, counts, chosen = walk.solver, walk.counts, walk.counts[MOVE]
    if outcome == SATISFIED:
        if solver.trail.marks[LOSS] < counts[MODEL_LOSS]:
            for other in range(len(_MOVES)):
                walk.credit[other] = _CREDIT_DECAY * walk.credit[other] + (1 - _CREDIT_DECAY) * (other == chosen)
        counts[MODEL_LOSS] = solver.trail.marks[LOSS]
        for boolean in range(len(walk.model)):
            walk.model[boolean] = solver.trail.truth[2 * boolean + 1] > 0
    elif outcome == GIVEN_UP:
        walk.open_share[chosen] *= _NARROWING
    else:
        walk.open_share[chosen] = min(1.0, walk.open_share[chosen] * _WIDENING)
        counts[IS_FINISHED] = _MOVES[chosen].demand <= _LESS_LOSS or solver.counts[IS_CONTRADICTORY]
    backtrack(0, solver, _order_of(_MOVES[chosen], walk))
    counts[IS_UNDER_WAY] = False


@kernel
def advance(walk: SolverWalk, random: UInt64s, most_ticks: int) -> int:
    """Make moves, and return their ticks. The last one may be left under way."""
    counts, marks = walk.counts, walk.solver.trail.marks
    marks[TICKS] = 0
    while marks[TICKS] < most_ticks and counts[MODEL_LOSS] and not counts[IS_FINISHED]:
        before = marks[TICKS]
        if not counts[IS_UNDER_WAY]:
            _begin_move(walk, random)
        chosen = counts[MOVE]
        outcome = search(walk.solver, _order_of(_MOVES[chosen], walk), _MOVES[chosen].tactics, most_ticks)
        if outcome != PAUSED:
            _end_move(outcome, walk)
        walk.work[chosen] += (marks[TICKS] - before) / (1 + _CREDIT_WORTH * walk.credit[chosen])
    return marks[TICKS]


@kernel
def abandon_move(walk: SolverWalk) -> None:
    backtrack(0, walk.solver, _order_of(_MOVES[walk.counts[MOVE]], walk))
    walk.counts[IS_UNDER_WAY] = False
