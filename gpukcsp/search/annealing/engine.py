"""Simulated annealing from the given starts, in ever longer runs, at temperatures read off the instance."""

import itertools

import numpy as np

from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.annealing.walkers import Dice, GainWalker, SpinWalker, Walker
from gpukcsp.search.landscape import Board, Engine, Landscape, Step

_DRAWS = 2**14
_GENTLE_RUNS = 4  # cool enough to stay in the basin that rounding found
_STAGES = 40
_LAST_MOMENT = 0.96  # of the whole search: the other engines still get to see the last run's result


def annealing(moves: Moves, board: Board) -> Engine:
    problem, random = moves.landscape.problem, board.random
    spins = moves.spin_graph is not None
    draws = random.exponential(size=_DRAWS + problem.variable_count if spins else _DRAWS)
    sweep_ticks = costs.sweep_ticks(problem.literal_count)
    planned, record = 30.0 * sweep_ticks + 2 * moves.set_up_ticks, None
    for run in itertools.count():
        start, dice = board.next_start(), Dice(board.kernel_random(), draws)
        walker = (
            SpinWalker(moves.spin_graph, moves.spins(start), dice)
            if moves.spin_graph
            else GainWalker(moves, start, dice)
        )
        yield Step(moves.set_up_ticks)
        yield from descend(walker, sweep_ticks)
        hot, cold = temperatures(moves.landscape, walker)
        if run < _GENTLE_RUNS:
            hot, cold = hot * 0.2, min(cold, hot * 0.05)
        else:
            hot *= 0.4 if spins else 2 ** random.uniform(-2, 0.5)
            cold = min(cold, hot / 3)
        if isinstance(walker, GainWalker) and problem.has_hard:
            penalty = hot * 2 ** random.uniform(1, 4)
            walker.soften(penalty, least_penalty=cold, drift=float(random.choice([0.001, 0.01, 0.1])))
        # A run that could not be followed by a longer one takes all the time that is left.
        last = 4 * planned > board.ticks_left and board.progress < 0.7
        yield from _cool(walker, board, hot, cold, np.inf if last else planned, sweep_ticks)
        if isinstance(walker, GainWalker):
            walker.harden()
        yield from descend(walker, sweep_ticks)
        board.recent = walker.best()
        if run >= _GENTLE_RUNS - 1 and walker.best_key != record:  # meeting the record again says runs are long enough
            planned = planned * (4 if spins else 1.3)
        planned = min(planned, max(board.ticks_left, 30 * sweep_ticks))
        record = walker.best_key if record is None else max(record, walker.best_key)


def descend(walker: Walker, sweep_ticks: int) -> Engine:
    unimproved = 0
    while unimproved < sweep_ticks:
        before = walker.key
        spent = walker.walk(0.0, min(costs.STEP_TICKS, 2 * sweep_ticks))
        unimproved = 0 if walker.key > before else unimproved + spent
        yield Step(spent + costs.CALL_TICKS, walker.best())


def _cool(walker: Walker, board: Board, hot: float, cold: float, planned: float, sweep_ticks: int) -> Engine:
    began, spent, reported = board.progress, 0, walker.best_key
    while True:
        by_clock = (board.progress - began) / (_LAST_MOMENT - began) if began < _LAST_MOMENT - 0.01 else 0.0
        done = max(spent / planned, by_clock)
        if done >= 1:
            return
        # Geometric over a wide range of weights; over a narrow one, closer to linear, which lingers where it matters.
        geometric, linear = hot * (cold / hot) ** done, hot + (cold - hot) * done
        temperature = linear if hot < 15 * cold else geometric
        ticks = (
            walker.walk(temperature, int(min(costs.STEP_TICKS, max(sweep_ticks, planned / _STAGES)))) + costs.CALL_TICKS
        )
        spent += ticks
        yield Step(ticks, walker.best() if walker.best_key > reported else None)
        reported = walker.best_key


def temperatures(landscape: Landscape, walker: Walker) -> tuple[float, float]:
    """A temperature that melts this local optimum, and one at which little moves, from what single moves lose."""
    changes = walker.changes()
    violations, units = landscape.ranking.split(changes)
    legal = violations == landscape.ranking.base_violations
    losses = np.where(legal & (units < 0), -units, np.inf)
    gaps: Float64s = np.minimum.reduceat(losses, landscape.first[:-1])
    gaps = gaps[np.isfinite(gaps)]
    if landscape.problem.has_hard:  # moves that break a hard constraint still show the scale of the soft ones
        gaps = np.concatenate([gaps, np.abs(units[~legal & (units > 0)])])
    if not len(gaps):
        return 1.0, 0.1
    return float(gaps.mean()), float(np.quantile(gaps, 0.1, method="lower")) / 8
